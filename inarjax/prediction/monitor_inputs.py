"""From the arguments of `Fit.monitor` to a `Monitor`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.inputs.regressors import Columns as Covariates
from inarjax.panels.panel import CLOSED, Panel
from inarjax.prediction.continuation import (
    Continued,
    continued,
    future_covariates,
    read_newer,
    wanted_columns,
)
from inarjax.prediction.monitoring import Monitor, Sensitivity


def _with_future(panel: Panel, start: Int[np.ndarray, " series"], future: Covariates) -> Panel:
    """The panel with these values of its covariates from `start` on, and without closed periods."""

    def extended(known: np.ndarray, ahead: np.ndarray) -> Float[np.ndarray, "series time"]:
        whole = np.zeros((len(panel), max(start.max() + ahead.shape[1], known.shape[1])))
        whole[:, : known.shape[1]] = known
        np.put_along_axis(whole, start[:, None] + np.arange(ahead.shape[1]), ahead, 1)
        return whole

    if CLOSED in future:
        closed = extended(np.zeros((len(panel), 0)), future[CLOSED])
        panel = panel._without(closed[:, : panel.shape[1]] > 0)
    own = {n: extended(panel.covariates[n], ahead) for n, ahead in future.items() if n != CLOSED}
    return replace(panel, covariates={**panel.covariates, **own})


def monitor_of(
    joined: Continued,
    sensitivity: Sensitivity,
    exog: Any = None,
    exposure: Any = None,
    closed: Any = None,
    **layout: Any,
) -> Monitor:
    panel, start = joined.estimates.panel, joined.fitted.panel.lengths
    if (steps := int((panel.lengths - start).max())) < 1:
        last = "" if panel.time is None else f", {panel.time.label(int(start.max()) - 1)}"
        raise InputError(f"the newer data have no period after the last that was fitted{last}")
    regressors = joined.fitted.spec.regressors
    names = [n for n in wanted_columns(regressors, exposure, closed) if n in joined.new.covariates]
    carried = joined.carried(names, start[:, None] + np.arange(steps)) if names else None
    future = future_covariates(joined.fitted, steps, exog, exposure, layout, closed, carried)
    for name in regressors.names[len(regressors.given) :]:
        del future[name]  # the panel has the built-in terms already, shared by all series
    estimates = replace(joined.estimates, panel=_with_future(panel, start, future))
    return Monitor(estimates, joined.fitted, sensitivity)


def make_monitor(
    estimates: Estimates,
    newer: Any,
    sensitivity: Sensitivity,
    exog: Any = None,
    exposure: Any = None,
    closed: Any = None,
    **layout: Any,
) -> Monitor:
    names = wanted_columns(estimates.spec.regressors, exposure, closed) if exog is None else []
    joined = continued(estimates, read_newer(newer, names, layout))
    monitor = monitor_of(joined, sensitivity, exog, exposure, closed, **layout)
    monitor._warn()
    return monitor
