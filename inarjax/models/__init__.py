"""A family with its lags and covariates: its parameters, its draws and how its fit can end."""
