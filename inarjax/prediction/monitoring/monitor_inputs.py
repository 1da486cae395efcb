"""From the arguments of `Fit.monitor` to a `Monitor`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.inputs.notes import Notes
from inarjax.inputs.regressors.attaching import set_aside
from inarjax.inputs.regressors.effects import check_periods
from inarjax.inputs.regressors.later import Later, with_later
from inarjax.inputs.regressors.supplied import Supplied
from inarjax.panels.panel import CENSORED, EXPOSURE, FACTOR
from inarjax.prediction.continuation import Continued, continued, read_newer
from inarjax.prediction.departures.review import reviewed
from inarjax.prediction.factor_filter import with_factor_read
from inarjax.prediction.forecasting.forecast_inputs import (
    doubt_availability,
    supplied_for,
    values_ahead,
)
from inarjax.prediction.imputed import with_counts_imputed
from inarjax.prediction.monitoring.monitor import Monitor, Sensitivity


def _as_reviewed(
    estimates: Estimates, fitted: Estimates, steps: int
) -> tuple[Estimates, Estimates]:
    """Both, with the departures that the fitted counts show. A newer one is what alarms are for."""
    review, panel = reviewed(fitted, steps), estimates.panel
    if review.exposure is not None:
        ahead = np.arange(panel.shape[1]) - fitted.panel.lengths[:, None]
        own = np.take_along_axis(review.exposure, ahead.clip(0, steps - 1), 1)
        exposure = np.where(ahead < 0, 1, own) * panel.covariates.get(EXPOSURE, 1)
        panel = replace(panel, covariates={**panel.covariates, EXPOSURE: exposure})
    return replace(estimates, panel=panel, params=review.estimates.params), review.estimates


def monitor_of(
    joined: Continued, sensitivity: Sensitivity, later: Later, supplied: Supplied, notes: Notes
) -> Monitor:
    """What is `supplied` wins over the columns of the newer counts."""
    panel, fitted = joined.estimates.panel, joined.fitted.panel
    if (steps := int((panel.lengths - fitted.lengths).max())) < 1:
        last = "" if panel.time is None else f", {panel.time.label(fitted.shape[1] - 1)}"
        raise InputError(f"the newer data have no period after the last that was fitted{last}")
    named = replace(fitted, names=panel.names, ids=panel.ids)
    table = supplied.on(named, fitted.shape[1], steps)
    columns = values_ahead(named, later, table, joined.new.covariates, notes)
    panel = set_aside(with_later(panel, columns, fitted.lengths), later.regressors)
    estimates, before = replace(joined.estimates, panel=panel), with_counts_imputed(joined.fitted)
    if estimates.factor is not None and CENSORED in panel.covariates:  # their laws need the factor
        read = with_counts_imputed(with_factor_read(estimates, joined.fitted)).panel
        covariates = {**read.covariates, FACTOR: panel.covariates[FACTOR]}
        estimates = replace(estimates, panel=replace(read, covariates=covariates))
    else:
        estimates = with_counts_imputed(estimates)
    if estimates.spec.departures:
        return Monitor(*_as_reviewed(estimates, before, steps), sensitivity)
    return Monitor(estimates, before, sensitivity)


def make_monitor(
    estimates: Estimates,
    newer: Any,
    sensitivity: Sensitivity,
    exog: Any = None,
    exposure: Any = None,
    closed: Any = None,
    available: Any = None,
    censored: Any = None,
    **layout: Any,
) -> Monitor:
    later, notes = Later.of(estimates.spec.regressors, closed, available, censored), Notes()
    joined = continued(estimates, read_newer(newer, estimates.panel, later, layout), later)
    supplied = supplied_for(joined.estimates.panel, later, exog, exposure, layout, notes)
    check_periods(supplied, joined.estimates.panel, joined.fitted.panel.shape[1], notes)
    doubt_availability(joined, later, notes)
    monitor = monitor_of(joined, sensitivity, later, supplied, notes)
    notes.warn()
    monitor._warn()
    return monitor
