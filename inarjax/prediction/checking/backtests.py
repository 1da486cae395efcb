"""Rolling-origin evaluation, with every origin of every series in one batch."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Unpack

import numpy as np
from jaxtyping import Float

from inarjax.errors import FitWarning, InputError, one_of, whole_number
from inarjax.estimation.batch import estimate
from inarjax.estimation.options import EstimatorOptions
from inarjax.estimation.presets import USUAL_FAMILY
from inarjax.estimation.request import Request
from inarjax.estimation.specification import Execution, Specification
from inarjax.families import FamilyLike
from inarjax.likelihood.sample import MAX_COUNT
from inarjax.models.status import Status, announce, warn_of
from inarjax.outputs import writing
from inarjax.outputs.columns import Columns, with_ids
from inarjax.panels.panel import CENSORED, CLOSED, Panel
from inarjax.prediction.checking.histograms import histogram_forecasts
from inarjax.prediction.forecasting.forecasts import (
    Forecast,
    forecast_from,
    horizon,
    proportions,
    quantile_columns,
)
from inarjax.prediction.forecasting.sums import added_up, grouping, sums_of_counts
from inarjax.prediction.laws.inversion import TOL
from inarjax.prediction.laws.scores import Scores, scores
from inarjax.prediction.remarks import CAVEATS
from inarjax.runtime.options import lists_options
from inarjax.runtime.schedule import Rows


def _marks(found: Scores) -> Columns:
    log_score = -np.log(np.maximum(found.probability, TOL))
    return {"log_score": log_score, "brier_score": found.brier, "rps": found.rps}


@dataclass(frozen=True)
class _Evaluation:
    """What a forecaster knows and is judged on. There is a row for each origin of each series.

    Attributes:
        pasts: The counts up to each origin.
        actual: What followed: each step, or their total.
        bounds: Where that is NaN because the count is censored, the least that it can be.
        span: The periods in a total; None if steps are scored.
        quantiles: Those whose pinball loss is measured.
        levels: Those of the intervals whose coverage is measured.
    """

    pasts: Panel
    actual: Float[np.ndarray, "origins targets"]
    bounds: Float[np.ndarray, "origins targets"]
    span: int | None
    quantiles: list[float]
    levels: list[float]

    def measures(self, predicted: Columns, found: Scores) -> Columns:
        """For each forecast; all are NaN where one is. A censored count has only a log score."""
        y = self.actual.ravel()
        measures = {"rmse": (y - predicted["mean"]) ** 2, **_marks(found)}
        for q in self.quantiles:
            error = y - predicted[f"q{q:.12g}"]
            measures[f"loss_q{q:.12g}"] = np.maximum(q * error, (q - 1) * error)
        for level in self.levels:
            inside = (predicted[f"lo{level:.12g}"] <= y) & (y <= predicted[f"hi{level:.12g}"])
            measures[f"coverage{level:.12g}"] = inside
        for q in self.quantiles if self.span else ():
            measures[f"above_q{q:.12g}"] = y > predicted[f"q{q:.12g}"]
        ends = [predicted[name] for name in quantile_columns(self.quantiles, self.levels)]
        lacking = np.isnan([found.rps, *ends]).any(0)
        censored = ~np.isnan(self.bounds.ravel())
        measures = {
            name: np.where(lacking | censored, np.nan, each) for name, each in measures.items()
        }
        measures["log_score"][censored] = -np.log(np.maximum(found.tail[censored], TOL))
        return measures

    @cached_property
    def baseline(self) -> Columns:
        wanted = quantile_columns(self.quantiles, self.levels)
        seen = np.fmax(self.actual, self.bounds)
        return self.measures(*histogram_forecasts(self.pasts, seen, self.span or 1, wanted))


class Backtest:
    """Forecasts from past origins beside what then happened, from `inarjax.backtest`."""

    def __init__(
        self, panel: Panel, columns: Columns, measures: Columns, evaluation: _Evaluation
    ) -> None:
        self._panel, self._columns, self._measures = panel, columns, measures
        self._evaluation = evaluation

    def __repr__(self) -> str:
        found = self._scores("all")
        unscored = np.count_nonzero(~np.isnan(self._columns["y"])) - found["n"][0]
        lost = f", {unscored:,} not scored" if unscored else ""
        what = "totals" if self._evaluation.span else "forecasts"
        return f"<Backtest: {found['n'][0]:,} {what} scored{lost}, mean RPS {found['rps'][0]:.4g}>"

    def to_frame(self) -> Any:
        """One row for each series, origin and step: the forecast, the count `y` and its scores."""
        return writing.to_frame(self._columns, self._panel.frame_kind)

    def _scores(self, by: str, baseline: bool = False) -> Columns:
        steps = self._columns["step"]
        rivals = [self._measures, *([self._evaluation.baseline] if baseline else [])]
        scored = ~np.isnan([each["rps"] for each in rivals]).any(0)
        group = {
            "all": np.zeros_like(steps),
            "step": steps - steps[0],
            "series": np.arange(len(steps)) // (len(steps) // len(self._panel)),
        }[one_of(by, "by", ("all", "step", "series"))]
        size = group.max() + 1
        rows = np.repeat(np.arange(size), len(rivals))
        columns: Columns = {"step": steps[rows]} if by == "step" else {}
        if baseline:
            columns["forecaster"] = np.tile(np.array(["model", "histogram"], object), size)
        columns["n"] = np.bincount(group[scored], minlength=size)[rows]
        with np.errstate(invalid="ignore"):
            for name in self._measures:
                own = ~np.isnan([each[name] for each in rivals]).any(0)
                own &= True if name == "log_score" else scored
                sums = [np.bincount(group[own], each[name][own], size) for each in rivals]
                columns[name] = (
                    np.stack(sums, 1).ravel() / np.bincount(group[own], None, size)[rows]
                )
        columns["rmse"] = np.sqrt(columns["rmse"])
        return with_ids(columns, self._panel, rows) if by == "series" else columns

    def scores(
        self, *, by: Literal["all", "step", "series"] = "all", baseline: bool = False
    ) -> Any:
        """Mean scores, RMSE, quantile losses and interval coverage, as a data frame.

        With `baseline`, each row is followed by one for the series' own histogram of past counts
        or totals, and both are over the forecasts that both could make.
        """
        return writing.to_frame(self._scores(by, baseline), self._panel.frame_kind)


def _windows(matrix: np.ndarray, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return matrix[rows[:, None], positions].astype(float)


def _warn(
    panel: Panel, forecasts: list[tuple[Rows, Forecast]], messages: np.ndarray, unscored: np.ndarray
) -> None:
    """`unscored` has a row for each origin of each series, and each forecast has some of those."""
    windows = len(unscored) // len(panel)
    origins = {"not scored in full": set(np.flatnonzero(unscored.any(1)).tolist())}
    for kind in CAVEATS:
        origins[kind] = {int(rows[at]) for rows, f in forecasts for at in f._concerns()[kind]}
    if (first := next((min(rows) for rows in origins.values() if rows), None)) is None:
        return
    detail = f"to_frame() has each message, such as {panel.name(first // windows)!r}: "
    detail += messages[first * unscored.shape[1]]
    if lost := np.count_nonzero(unscored):
        what = "totals" if forecasts[0][1]._summed else "counts"
        advice = "compare models only on the rows that all of them score"
        detail = f"the scores leave out {lost:,} observed {what}, so {advice}; {detail}"
    counts = {kind: len({row // windows for row in rows}) for kind, rows in origins.items()}
    warn_of("backtest", len(panel), counts, detail)


def _warn_of_censoring(count: int, added_up: bool) -> None:
    remedy = "backtest single steps, and " * added_up
    warnings.warn(
        f"backtest: {count:,} of the counts to be scored are censored. Scores that leave them out "
        f"favour low forecasts, so {remedy}compare models by log_score, which takes each as the "
        "least that it can be",
        FitWarning,
        stacklevel=4,
    )


def _pasts(panel: Panel, rows: np.ndarray, ends: np.ndarray, window: int | None) -> Panel:
    """Each origin is a series of its own that stops there, so later counts cannot reach its fit."""
    pasts = [panel.values[row][:end] for row, end in zip(rows.tolist(), ends.tolist(), strict=True)]
    if window is not None:
        # Earlier periods stay as missing ones, so that trend and season keep their positions.
        pasts = [np.where(np.arange(-len(past), 0) < -window, np.nan, past) for past in pasts]
    return replace(panel.take(rows), values=tuple(pasts), single=False)


def _in_groups(
    forecast: Forecast, actual: np.ndarray, pasts: Panel, groups: Rows, outline: Panel
) -> tuple[Forecast, np.ndarray, np.ndarray]:
    """The sums' forecast, outcome and past. A series that lacks either of the first is left out."""
    observed = ~np.isnan(actual)
    whole = (observed | ~observed.any(0)).all(1) & ~np.isnan(forecast._mean).any(1)
    groups, size = np.where(whole, groups, -1), len(outline)
    outline = replace(outline, values=sums_of_counts(pasts, groups, size), single=False)
    sums = np.where(np.isin(range(size), groups)[:, None], added_up(actual, groups, size), np.nan)
    return forecast._sums(groups, outline), sums, np.asarray(outline.values)


def run_backtest(
    panel: Panel,
    spec: Specification,
    h: int,
    n_windows: int,
    step_size: int | None,
    quantiles: Any,
    levels: Any,
    execution: Execution,
    total: bool = False,
    window: int | None = None,
    sum: bool = False,
    by: Any = None,
) -> Backtest:
    summed = grouping(panel, by) if sum or by is not None else None
    window = None if window is None else whole_number(window, "window", 2)
    steps, windows = horizon(h), whole_number(n_windows, "n_windows", 1)
    stride = steps if step_size is None else whole_number(step_size, "step_size", 1)
    quantiles, levels = proportions(quantiles, "quantile"), proportions(levels, "level")
    if (held_out := steps + stride * (windows - 1)) >= panel.shape[1]:
        raise InputError(
            f"h = {steps} with n_windows = {windows} holds out {held_out:,} periods, "
            f"but the data have only {panel.shape[1]:,}"
        )
    rows = np.repeat(np.arange(len(panel)), windows)
    ends = np.maximum(panel.lengths[:, None] - held_out + stride * np.arange(windows), 0).ravel()
    pasts = _pasts(panel, rows, ends, window)
    ahead = ends[:, None] + np.arange(steps)
    future = {name: _windows(matrix, rows, ahead) for name, matrix in panel.covariates.items()}
    counts, histories = panel.block(np.arange(len(panel))), pasts
    if panel._closed is not None:
        future[CLOSED] = panel._closed[rows[:, None], ahead]
        if total or summed:  # a closed period adds nothing to either
            counts = np.where(panel._closed, 0, counts)
            histories = _pasts(replace(panel, values=counts), rows, ends, window)
    actual = _windows(counts, rows, ahead)
    actual[(actual < 0) | (actual > MAX_COUNT) | (np.floor(actual) < actual)] = np.nan
    censored = (future.pop(CENSORED, 0) == 1) & (actual == actual)
    bounds = np.where(censored & (not total and not summed), actual, np.nan)
    actual[censored] = np.nan
    actual = actual.sum(1, keepdims=True) if total else actual
    if censored.any():
        _warn_of_censoring(int(censored.sum()), total or bool(summed))

    # Where series learn from each other or are added up, each origin is a panel of its own.
    origins = windows if spec.coupled or summed else 1
    forecasts, outcomes, sums, tables, marks = [], [], [], [], []
    for own in np.arange(len(rows)).reshape(-1, origins).T:
        estimates = estimate(pasts.take(own) if origins > 1 else pasts, spec, execution)
        if (estimates.status == Status.INVALID).all() and own[-1] == len(rows) - 1:
            announce(estimates.panel, estimates.status, estimates.message)
        known = {name: values[own] for name, values in future.items()}
        forecast, outcome = forecast_from(estimates, steps, known), actual[own]
        forecast = Forecast(forecast._predictive, steps=forecast) if total else forecast
        if summed:
            forecast, outcome, past = _in_groups(forecast, outcome, histories.take(own), *summed)
            sums.append(past)
        forecast._quiet = True  # the backtest warns once, of everything
        seen = outcome if total or summed else np.fmax(outcome, bounds[own])
        marks.append(forecast._apply(scores, seen, (len(Scores._fields),)))
        tables.append(forecast._table(quantiles, levels))
        forecasts.append((own[0] + origins * np.arange(len(outcome)), forecast))
        outcomes.append(outcome)
    if summed:
        panel, ends = summed[1], np.tile(ends.reshape(-1, windows).max(0), len(summed[1]))
        histories = Panel(tuple(past for group in zip(*sums, strict=True) for past in group))

    def in_order(parts: Sequence[np.ndarray]) -> np.ndarray:
        """By series, then by origin."""
        return np.stack([each.reshape(-1, actual.shape[1]) for each in parts], 1).ravel()

    y, found = in_order(outcomes), Scores(*map(in_order, zip(*marks, strict=True)))
    predicted = {name: in_order([table[name] for table in tables]) for name in tables[0]}
    actual = y.reshape(-1, actual.shape[1])
    bounds = np.full(actual.shape, np.nan) if total or summed else bounds
    evaluation = _Evaluation(histories, actual, bounds, steps if total else None, quantiles, levels)
    measures = evaluation.measures(predicted, found)
    unscored = np.isnan(measures["rps"]).reshape(actual.shape) > np.isnan(actual)
    _warn(panel, forecasts, predicted["message"], unscored)
    cutoff = np.repeat(ends - 1, actual.shape[1])
    columns = {
        "series": predicted["series"],
        "cutoff": cutoff if panel.time is None else panel.time.at(cutoff),
        **predicted,
        "y": y,
        **{name: measures[name] for name in _marks(found)},
    }
    return Backtest(panel, columns, measures, evaluation)


@lists_options(EstimatorOptions)
def backtest(
    data: Any,
    family: FamilyLike = USUAL_FAMILY,
    *,
    h: int = 1,
    n_windows: int = 1,
    step_size: int | None = None,
    window: int | None = None,
    total: bool = False,
    sum: bool = False,
    by: Any = None,
    quantiles: float | Sequence[float] = (0.5, 0.95),
    levels: float | Sequence[float] = (0.8, 0.95),
    **options: Unpack[EstimatorOptions],
) -> Backtest:
    """Refit at past origins, forecast `h` steps from each, and score against what happened.

    The last window ends with the data. Each fit, and each choice of family, sees only the counts
    up to its origin. Covariates are taken as known in advance.

    Args:
        data: As in `fit`.
        family: As in `fit`.
        h: The horizon.
        n_windows: The number of origins.
        step_size: The periods between origins; `h` by default.
        window: Fit on only this many periods before each origin, and not on all of them.
        total: Score the sum over the horizon, and the share of sums above each quantile.
        sum: Score the sum over the series. At each origin it leaves out those that have no
            forecast, or that lack a count to score.
        by: Score such sums within groups, as in `Forecast.sum`.
        quantiles: The quantiles to report and score.
        levels: The levels of the intervals whose coverage is measured.
        {options}
    """
    request = Request.of(EstimatorOptions, options)
    panel, regressors = request.load(data)
    spec = request.specify(regressors, family)
    asked = h, n_windows, step_size, quantiles, levels
    return run_backtest(panel, spec, *asked, request.execution, total, window, sum, by)
