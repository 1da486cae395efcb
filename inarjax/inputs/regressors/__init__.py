"""What a model knows besides the counts: covariates, seasons, closed periods and launches."""

from inarjax.inputs.regressors.attaching import attach
from inarjax.inputs.regressors.given import Columns, as_column, as_columns, column_names
from inarjax.inputs.regressors.terms import Regressors

__all__ = ["Columns", "Regressors", "as_column", "as_columns", "attach", "column_names"]
