"""Several models side by side, on the same observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from numbers import Integral
from typing import Any, Literal, Unpack

import numpy as np

from inarjax import tables
from inarjax.columns import Columns, family_names, with_ids
from inarjax.estimates import TIE, Estimates
from inarjax.estimation import estimate
from inarjax.families import FamilyLike
from inarjax.inference.hypotheses import adjust_for_fdr, against_poisson, poisson_counterpart
from inarjax.inputs import FileOptions
from inarjax.model import Model, as_lags
from inarjax.panel import Panel
from inarjax.regressors import Regressors
from inarjax.request import load_panel, specify
from inarjax.status import STATUS_NAMES, Status, announce


def comparison_columns(
    panel: Panel, regressors: Regressors, candidates: Any, lags: Any, criterion: str
) -> Columns:
    several = isinstance(lags, list | tuple) and not all(isinstance(lag, Integral) for lag in lags)
    choices = dict.fromkeys(map(as_lags, lags if several else [lags]))
    specs = [
        specify(regressors, "auto", candidates=candidates, lags=each, criterion=criterion)
        for each in choices
    ]
    shared = replace(specs[0], given=tuple(sorted({lag for each in choices for lag in each})))

    @cache
    def fitted(model: Model) -> Estimates:
        return estimate(panel, replace(shared, models=(model,)))

    def describe(model: Model) -> Columns:
        fit = fitted(model)
        lr, pvalue = against_poisson(fit, fitted(poisson_counterpart(fit.spec).models[0]))
        return {
            "family": family_names(fit),
            "lags": np.full(len(panel), " ".join(map(str, model.lags)), object),
            "status": fit.status,
            "message": fit.message,
            "nobs": fit.nobs,
            "llf": fit.llf,
            "aic": fit.criterion("aic"),
            "bic": fit.criterion("bic"),
            "lr": lr,
            "pvalue": pvalue,
            "pvalue_fdr": adjust_for_fdr(pvalue),
        }

    parts = [describe(model) for spec in specs for model in spec.models]
    table = {name: np.stack([part[name] for part in parts], 1) for name in parts[0]}
    scores = np.nan_to_num(table[criterion], nan=np.inf)
    near = (scores <= scores.min(1, keepdims=True) + TIE) & ~np.isnan(table[criterion])
    table["best"] = near & (near.cumsum(1) == 1)
    status = table["status"].min(1)
    announce(
        panel, np.where(status < Status.NOT_CONVERGED, Status.OK, status), table["message"][:, 0]
    )
    table["status"] = STATUS_NAMES[table["status"]]
    flat = {name: column.ravel() for name, column in table.items()}
    return with_ids(flat, panel, np.repeat(np.arange(len(panel)), len(parts)))


def compare(
    data: Any,
    *,
    candidates: Sequence[FamilyLike] | None = None,
    lags: int | Sequence[int] | Sequence[Sequence[int]] = 1,
    criterion: Literal["aic", "bic"] = "aic",
    exog: Any = None,
    exposure: Any = None,
    trend: bool = False,
    season: float | None = None,
    harmonics: int = 1,
    **layout: Unpack[FileOptions],
) -> Any:
    """A data frame with a row for each series and model: AIC, BIC and the LR test against Poisson.

    `best` marks each series' lowest `criterion`. `lags` may be a list of lists, such as
    [[1], [1, 12]]; every model then explains only the counts that all of them can. The other
    arguments are those of `fit`.
    """
    panel, regressors = load_panel(
        data,
        exog=exog,
        exposure=exposure,
        trend=trend,
        season=season,
        harmonics=harmonics,
        **layout,
    )
    columns = comparison_columns(panel, regressors, candidates, lags, criterion)
    return tables.to_frame(columns, panel.frame_kind)
