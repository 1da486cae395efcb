"""Give a panel a model's covariates, and take from it the counts that the model leaves out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.regressors.categories import Coded, Given, as_numbers, categories_of, expanded
from inarjax.inputs.regressors.closures import marked, on_dates
from inarjax.inputs.regressors.given import (
    as_column,
    carried,
    column_names,
    dated_columns,
    given_columns,
    is_dated,
)
from inarjax.inputs.regressors.launches import before_launch
from inarjax.inputs.regressors.terms import Regressors
from inarjax.panels.panel import EXPOSURE, Panel


def _given(panel: Panel, exog: Any) -> Given:
    if names := column_names(exog):
        return carried(panel, names)
    if panel.time is not None and is_dated(exog):
        table = exog if hasattr(exog, "columns") else exog.to_frame(exog.name or "x1")
        own = map(str, getattr(table, "column_names", table.columns))
        names = tuple(name for name in own if name not in ("ds", "unique_id", *panel.ids))
        return dated_columns(table, names, panel, 0, panel.shape[1], {})
    if exog is None or (isinstance(exog, list | tuple) and not exog):
        return {}
    return given_columns(exog, panel.shape)


def _categories(panel: Panel, given: Given, known: Regressors) -> dict[str, tuple[str, ...]]:
    categories = dict(known.categories)
    if unknown := [name for name in categories if name not in given]:
        raise InputError(f"categorical names {unknown[0]!r}, which is not among the covariates")
    for name, column in given.items():
        if (name in categories or isinstance(column, Coded)) and not categories.get(name):
            observed = ~np.isnan(panel.block(np.arange(len(panel))))
            categories[name] = categories_of(name, column, observed)
    return categories


def set_aside(panel: Panel, regressors: Regressors, marks: Any = None) -> Panel:
    """The panel without its counts in closed periods, nor its zeros before a launch."""
    if regressors.closed or marks is not None:
        closed = on_dates(regressors.closed, panel.time, np.arange(panel.shape[1]))
        if marks is not None:
            closed = closed | marked(marks, panel.shape)
        closed = np.broadcast_to(closed, panel.shape)
        panel = replace(panel._without(closed), _closed=closed)
    return panel._without(before_launch(panel)) if regressors.launches else panel


def attach(
    panel: Panel, exog: Any, exposure: Any, built_in: Regressors, marks: Any = None
) -> tuple[Panel, Regressors]:
    """The panel with exactly the model's covariates, built-in ones included.

    A categorical covariate that `built_in` lists without categories gets those of the data.
    `marks` are closed periods as an array.
    """
    given = _given(panel, exog)
    categories = _categories(panel, given, built_in)
    columns = expanded(given, categories)
    regressors = replace(
        built_in, given=tuple(columns), exposure=None, categories=tuple(categories.items())
    )
    if isinstance(exposure, str):
        columns[EXPOSURE] = as_numbers(exposure, carried(panel, (exposure,))[exposure])
        regressors = replace(regressors, exposure=exposure)
    elif exposure is not None:
        columns[EXPOSURE] = as_column(exposure, "exposure", panel.shape)
        regressors = replace(regressors, exposure="exposure")
    if regressors.trend or regressors.season:
        terms = regressors.built_in(np.arange(panel.shape[1]))
        columns |= {name: np.broadcast_to(term, panel.shape) for name, term in terms.items()}
    if regressors.closed_by is not None:
        (marks,) = carried(panel, (regressors.closed_by,)).values()
    panel = replace(panel, covariates=columns, _labels={})
    return set_aside(panel, regressors, marks), regressors
