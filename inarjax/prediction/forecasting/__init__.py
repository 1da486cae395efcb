"""The predictive laws of future counts."""
