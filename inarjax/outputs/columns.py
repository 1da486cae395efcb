"""Estimates as the columns of a table."""

from __future__ import annotations

from typing import Any

import numpy as np

from inarjax.estimation.estimates import Estimates
from inarjax.families.linked import INTERCEPT
from inarjax.models.status import STATUS_NAMES, Status
from inarjax.panels.panel import Panel
from inarjax.thinnings import DEFAULT

Columns = dict[str, np.ndarray]
_ALWAYS = ("alpha", "mu", "phi")


def series_names(panel: Panel) -> np.ndarray:
    names = map(str, range(len(panel))) if panel.names is None else panel.names
    return np.fromiter(names, object, len(panel))


def shaped(values: np.ndarray, panel: Panel) -> Any:
    """Values with a row for each series as users get them: read-only, or without that axis."""
    if panel.single:
        return values[0].copy() if values.ndim > 1 else values[:1].tolist()[0]
    view = values.view()
    view.flags.writeable = False
    return view


def with_ids(columns: Columns, panel: Panel, rows: np.ndarray | slice = slice(None)) -> Columns:
    """`series` first and a long table's own id columns last, for joining results to the data."""
    table = {"series": series_names(panel)[rows], **columns}
    for name, values in panel.ids.items():
        if name != "series":
            table[f"{name}_id" if name in table else name] = values[rows]
    return table


def family_names(estimates: Estimates) -> np.ndarray:
    names = np.array([model.family.name for model in estimates.spec.models], object)
    unchosen = np.isnan(estimates.llf) & (estimates.status > Status.OK) & (len(names) > 1)
    return np.where(unchosen, np.array("auto", object), names[estimates.choice])


def model_columns(estimates: Estimates) -> Columns:
    """The family; and the thinning, unless it is the usual one."""
    columns, thinning = {"family": family_names(estimates)}, estimates.spec.models[0].thinning
    if thinning != DEFAULT:
        columns["thinning"] = np.full(len(estimates), thinning.name, object)
    return columns


def fit_columns(estimates: Estimates) -> Columns:
    names, blank = estimates.spec.names, np.full(len(estimates), np.nan)
    values = dict(zip(names, estimates.params.T, strict=True))
    errors = dict(zip(names, estimates.bse.T, strict=True))
    if INTERCEPT in values:
        with np.errstate(over="ignore", invalid="ignore"):
            values["mu"] = np.exp(values[INTERCEPT])
            errors["mu"] = values["mu"] * errors[INTERCEPT]
    columns = {
        **model_columns(estimates),
        "method": np.full(len(estimates), estimates.spec.method, object),
        "status": STATUS_NAMES[estimates.status],
        "message": estimates.message,
        "nobs": estimates.nobs,
        **{name: values.get(name, blank) for name in _ALWAYS},
        **{f"{name}_se": errors.get(name, blank) for name in _ALWAYS},
        "llf": estimates.llf,
        "aic": estimates.criterion("aic"),
        "bic": estimates.criterion("bic"),
    }
    for name in names:
        if name not in _ALWAYS:
            columns |= {name: values[name], f"{name}_se": errors[name]}
    return with_ids(columns, estimates.panel)
