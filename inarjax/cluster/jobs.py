"""What is done with each partition, on a worker."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from inarjax.errors import InputWarning
from inarjax.estimation.batch import estimate
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.specification import Execution, Specification
from inarjax.inference.hypotheses import adjust_for_fdr
from inarjax.inputs.notes import Notes
from inarjax.inputs.reading import read_covariates
from inarjax.inputs.regressors import attach
from inarjax.inputs.regressors.closures import excuse_absent_rows
from inarjax.inputs.regressors.later import Later
from inarjax.inputs.regressors.launches import doubt_launches
from inarjax.inputs.regressors.supplied import Supplied
from inarjax.outputs.columns import Columns, fit_columns
from inarjax.panels.panel import EXPOSURE, Panel
from inarjax.prediction.continuation import continued, from_the_end_of
from inarjax.prediction.forecasting.forecast_inputs import with_future
from inarjax.prediction.forecasting.forecasts import Forecast, forecast_from
from inarjax.prediction.monitoring.monitor import Sensitivity
from inarjax.prediction.monitoring.monitor_inputs import monitor_of
from inarjax.runtime.schedule import on_one_thread

if TYPE_CHECKING:
    from inarjax.inputs.layouts.partitions import Calendar


def _frame(columns: Columns, keep: bool = True) -> Any:
    import pandas as pd

    text = {name: "string" for name, values in columns.items() if values.dtype == object}
    return pd.DataFrame(columns).astype(text)[: None if keep else 0]


def _tell(notes: Notes) -> None:
    from distributed import warn

    if notes.doubts:
        # From a worker, this reaches the client.
        warn(f"In one partition: {' '.join(notes.doubts)}", InputWarning)


def _stand_in(calendar: Calendar, rows: Any, spec: Specification) -> Estimates:
    """For a partition without rows: one series with no name and no fit, to show the columns."""
    shape = (1, calendar.placed.length)
    ids = {name: np.zeros(1, rows[name].to_numpy().dtype) for name in calendar.options.id_col}
    covariates = dict.fromkeys([*spec.regressors.names, EXPOSURE], np.zeros(shape))
    panel = Panel(np.full(shape, np.nan), ("",), ids, calendar.placed.axis, covariates)
    return Estimates.empty(spec, panel, 1)


class Fitted(NamedTuple):
    estimates: Estimates
    real: bool  # the partition had rows


@dataclass(frozen=True)
class Fitting:
    spec: Specification
    execution: Execution
    calendar: Calendar
    supplied: Supplied
    doubts_launches: bool

    def panel(self, rows: Any) -> Panel | None:
        if (panel := self.calendar.panel(rows, notes := Notes())) is not None:
            regressors = self.spec.regressors
            excuse_absent_rows(panel, regressors.closed, notes)
            panel = attach(panel, regressors.sources, self.supplied, regressors, notes)[0]
            if self.doubts_launches:
                doubt_launches(panel, notes)
        _tell(notes)
        return panel

    def estimates(self, rows: Any) -> Fitted:
        """Of a partition's rows, unless they have been fitted together with the others."""
        if isinstance(rows, Fitted):
            return rows
        if (panel := self.panel(rows)) is None:
            return Fitted(_stand_in(self.calendar, rows, self.spec), False)
        return Fitted(estimate(panel, self.spec, self.execution), True)

    @on_one_thread()
    def __call__(self, rows: Any) -> Any:
        estimates, real = self.estimates(rows)
        return _frame(fit_columns(estimates), real)


def _own_future(rows: Any, panel: Panel, names: list[str], layout: dict[str, Any]) -> Panel:
    if len(rows) and (found := read_covariates(rows, panel, layout, names)) is not None:
        return found
    nothing, time = np.full((1, 1), np.nan), panel.time
    time = time and replace(time, start=time.start + time.step * panel.shape[1], length=1)
    return Panel(nothing, ("",), time=time, covariates=dict.fromkeys(names, nothing))


@dataclass(frozen=True)
class Forecasting:
    fitting: Fitting
    steps: int
    total: bool
    quantiles: Any
    levels: Any
    supplied: Supplied  # the covariates ahead, besides those that each partition brings
    layout: dict[str, Any]

    def _forecast(self, fitted: Fitted, ahead: Any) -> Forecast:
        estimates, real = fitted
        later, supplied, notes = Later.of(estimates.spec.regressors), self.supplied, Notes()
        if ahead is not None:
            own = _own_future(ahead, estimates.panel, later.wanted(), self.layout)
            supplied = replace(supplied, tables=(*supplied.tables, own))
        estimates, future = with_future(estimates, self.steps, later, supplied, notes)
        if real:
            _tell(notes)
        return forecast_from(estimates, self.steps, future)

    def table(self, forecast: Forecast, real: bool = True) -> Any:
        forecast._quiet = True  # the table has each message
        return _frame(forecast._table(self.quantiles, self.levels), real)

    @on_one_thread()
    def kept(self, rows: Any, ahead: Any = None) -> Forecast | None:
        """Of each step, for a sum. None for a partition without rows."""
        fitted = self.fitting.estimates(rows)
        return self._forecast(fitted, ahead) if fitted.real else None

    @on_one_thread()
    def __call__(self, rows: Any, ahead: Any = None) -> Any:
        fitted = self.fitting.estimates(rows)
        forecast = self._forecast(fitted, ahead)
        if self.total:
            forecast = Forecast(forecast._predictive, steps=forecast)
        return self.table(forecast, fitted.real)


@dataclass(frozen=True)
class Monitoring:
    fitting: Fitting
    calendar: Calendar  # of the newer counts
    sensitivity: Sensitivity

    @on_one_thread()
    def __call__(self, rows: Any, newer: Any) -> Any:
        new = self.calendar.panel(newer, notes := Notes())
        estimates, real = self.fitting.estimates(newer[:0] if new is None else rows)
        if new is None:
            new = _stand_in(self.calendar, newer, estimates.spec).panel
            unknown = dict.fromkeys(self.calendar.options.exog, new.values)
            new = replace(new, covariates=unknown)  # type: ignore[arg-type]
        later = Later.of(estimates.spec.regressors)
        excuse_absent_rows(new, later.closures.dates, notes)
        if real:
            new = from_the_end_of(estimates.panel, new, self.calendar.options, notes)
        joined = continued(estimates, new, later, strict=False)
        monitor = monitor_of(joined, self.sensitivity, later, self.fitting.supplied, notes)
        if len(newer):
            _tell(notes)
        return _frame(monitor._table())


def adjust_across_partitions(rows: Any) -> Any:
    """`rows` hold all the series in some periods."""
    adjusted = rows.groupby("ds")["tail_probability"].transform(
        lambda tails: adjust_for_fdr(tails.to_numpy())
    )
    return rows.assign(pvalue_fdr=adjusted.to_numpy(float))
