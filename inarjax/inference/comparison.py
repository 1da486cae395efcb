"""Several models side by side, on the same observations."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import product
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from inarjax.errors import InputError
from inarjax.estimation.batch import estimate
from inarjax.estimation.estimates import TIE, Estimates
from inarjax.estimation.options import ChoiceOptions
from inarjax.estimation.request import Request
from inarjax.inference.hypotheses import adjust_for_fdr, against_poisson, poisson_counterpart
from inarjax.inputs.regressors import Regressors
from inarjax.models.model import Model, as_lags
from inarjax.models.status import STATUS_NAMES, Status, announce
from inarjax.outputs import writing
from inarjax.outputs.columns import Columns, family_names, with_ids
from inarjax.panels.panel import Panel
from inarjax.runtime.options import lists_options
from inarjax.thinnings import DEFAULT, as_thinning


def comparison_columns(panel: Panel, regressors: Regressors, request: Request) -> Columns:
    lags, criterion = request.options["lags"], request.options["criterion"]
    several = isinstance(lags, list | tuple) and not all(isinstance(lag, Integral) for lag in lags)
    choices = dict.fromkeys(as_lags(each, or_none=True) for each in (lags if several else [lags]))
    listed = request.options["thinning"]
    listed = listed if isinstance(listed, list | tuple) and listed else [listed]
    thinnings = list(dict.fromkeys(map(as_thinning, listed)))
    ma = request.options["ma"]
    waits = list(dict.fromkeys(ma)) if isinstance(ma, list | tuple) and ma else [ma]
    specs = [
        request.changed(lags=each, thinning=thinning, ma=ma).specify(regressors, "auto")
        for each, thinning, ma in product(choices, thinnings, waits)
        # INARMA has one lag and binomial thinning, and stands beside the other models.
        if not ma or all(waits) or (1,) not in choices or (each, thinning) == ((1,), thinnings[0])
    ]
    if regressors.censors and not all(spec.filters for spec in specs):
        raise InputError("compare is not supported with a model that imputes the censored counts")
    given = {*specs[0].given, *(lag for each in choices for lag in each)}
    shared = replace(specs[0], given=tuple(sorted(given)))

    @cache
    def fitted(model: Model) -> Estimates:
        return estimate(panel, replace(shared, models=(model,)), request.execution)

    def describe(model: Model) -> Columns:
        fit = fitted(model)
        lr, pvalue = against_poisson(fit, fitted(poisson_counterpart(fit.spec).models[0]))
        return {
            "family": family_names(fit),
            "thinning": np.full(len(panel), model.thinning.name, object),
            "lags": np.full(len(panel), " ".join(map(str, model.lags or [0])), object),
            "ma": np.full(len(panel), model.ma),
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
    if thinnings == [DEFAULT]:
        del table["thinning"]
    if not any(waits):
        del table["ma"]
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


@lists_options(ChoiceOptions)
def compare(data: Any, **options: Unpack[ChoiceOptions]) -> Any:
    """A data frame with a row for each series and model: AIC, BIC and the LR test against Poisson.

    `best` marks each series' lowest `criterion`. `lags` may be a list of lists, such as
    [[1], [1, 12]]; every model then explains only the counts that all of them can. `thinning` may
    be a list of operators, and `ma=[False, True]` adds INARMA(1, 1).

    Args:
        data: As in `fit`.
        {options}
    """
    request = Request.of(ChoiceOptions, options)
    panel, regressors = request.load(data)
    columns = comparison_columns(panel, regressors, request)
    return writing.to_frame(columns, panel.frame_kind)
