"""Rolling-origin evaluation, with every origin of every series in one batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from inarjax.errors import InputError, one_of, whole_number
from inarjax.estimation.batch import estimate
from inarjax.estimation.options import EstimatorOptions
from inarjax.estimation.request import Request
from inarjax.estimation.specification import Execution, Specification
from inarjax.families import FamilyLike
from inarjax.likelihood.sample import MAX_COUNT
from inarjax.models.status import Status, announce, warn_of
from inarjax.outputs import writing
from inarjax.outputs.columns import Columns, with_ids
from inarjax.panels.panel import Panel
from inarjax.prediction import caveats
from inarjax.prediction.forecasts import Forecast, horizon, proportions, quantile_columns
from inarjax.prediction.inversion import TOL
from inarjax.prediction.outlook import Outlook
from inarjax.prediction.scores import Scores, scores
from inarjax.runtime.options import lists_options


class Backtest:
    """Forecasts from past origins beside what then happened, from `inarjax.backtest`."""

    def __init__(self, panel: Panel, columns: Columns, measures: Columns) -> None:
        self._panel, self._columns, self._measures = panel, columns, measures

    def __repr__(self) -> str:
        found = self._scores("all")
        unscored = np.count_nonzero(~np.isnan(self._columns["y"])) - found["n"][0]
        lost = f", {unscored:,} not scored" if unscored else ""
        return (
            f"<Backtest: {found['n'][0]:,} forecasts scored{lost}, mean RPS {found['rps'][0]:.4g}>"
        )

    def to_frame(self) -> Any:
        """One row for each series, origin and step: the forecast, the count `y` and its scores."""
        return writing.to_frame(self._columns, self._panel.frame_kind)

    def _scores(self, by: str) -> Columns:
        steps, scored = self._columns["step"], ~np.isnan(self._measures["rps"])
        group = {
            "all": np.zeros_like(steps),
            "step": steps - 1,
            "series": np.arange(len(steps)) // (len(steps) // len(self._panel)),
        }[one_of(by, "by", ("all", "step", "series"))]
        size = group.max() + 1
        columns: Columns = {"n": np.bincount(group[scored], minlength=size)}
        with np.errstate(invalid="ignore"):
            for name, values in self._measures.items():
                columns[name] = np.bincount(group[scored], values[scored], size) / columns["n"]
        columns["rmse"] = np.sqrt(columns["rmse"])
        if by == "series":
            return with_ids(columns, self._panel)
        return {"step": np.arange(1, size + 1), **columns} if by == "step" else columns

    def scores(self, *, by: Literal["all", "step", "series"] = "all") -> Any:
        """Mean scores, RMSE, quantile losses and interval coverage, as a data frame."""
        return writing.to_frame(self._scores(by), self._panel.frame_kind)


def _windows(matrix: np.ndarray, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return matrix[rows[:, None], positions].astype(float)


def _warn(panel: Panel, forecast: Forecast, windows: int, unscored: np.ndarray) -> None:
    """`forecast` and `unscored` have a row for each origin of each series."""
    concerns = forecast._concerns()
    origins = {
        "not scored in full": set(np.flatnonzero(unscored.any(1)).tolist()),
        **{kind: concerns[kind] for kind in (caveats.OUT_OF_RANGE, caveats.DOUBTFUL_FIT)},
    }
    if (first := next((min(rows) for rows in origins.values() if rows), None)) is None:
        return
    detail = f"to_frame() has each message, such as {panel.name(first // windows)!r}: "
    detail += forecast._messages()[first]
    if lost := np.count_nonzero(unscored):
        advice = "compare models only on the rows that all of them score"
        detail = f"the scores leave out {lost:,} observed counts, so {advice}; {detail}"
    counts = {kind: len({row // windows for row in rows}) for kind, rows in origins.items()}
    warn_of("backtest", len(panel), counts, detail)


def run_backtest(
    panel: Panel,
    spec: Specification,
    h: int,
    n_windows: int,
    step_size: int | None,
    quantiles: Any,
    levels: Any,
    execution: Execution,
) -> Backtest:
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
    # Each origin is a series of its own that stops there, so later counts cannot reach its fit.
    pasts = tuple(
        panel.values[row][:end] for row, end in zip(rows.tolist(), ends.tolist(), strict=True)
    )
    estimates = estimate(replace(panel.take(rows), values=pasts, single=False), spec, execution)
    if (estimates.status == Status.INVALID).all():
        announce(estimates.panel, estimates.status, estimates.message)

    ahead = ends[:, None] + np.arange(steps)
    future = {name: _windows(matrix, rows, ahead) for name, matrix in panel.covariates.items()}
    forecast = Forecast(Outlook(estimates, steps, TOL, future))
    actual = _windows(panel.block(np.arange(len(panel))), rows, ahead)
    actual[(actual < 0) | (actual > MAX_COUNT) | (np.floor(actual) < actual)] = np.nan

    forecast._quiet = True  # the backtest warns once, of everything
    found = Scores(
        *forecast._apply(scores, actual, (len(Scores._fields),)).reshape(-1, actual.size)
    )
    predicted, y = forecast._table(quantiles, levels), actual.ravel()
    # Every measure is a mean over the same forecasts: those that have them all.
    ends_of = [predicted[name] for name in quantile_columns(quantiles, levels)]
    lacking = np.isnan([found.rps, *ends_of]).any(0)
    marks = {
        name: np.where(lacking, np.nan, values)
        for name, values in (
            ("log_score", -np.log(np.maximum(found.probability, TOL))),
            ("brier_score", found.brier),
            ("rps", found.rps),
        )
    }
    _warn(panel, forecast, windows, (lacking & ~np.isnan(y)).reshape(actual.shape))
    cutoff = np.repeat(ends - 1, steps)
    columns = {
        "series": predicted["series"],
        "cutoff": cutoff if panel.time is None else panel.time.at(cutoff),
        **predicted,
        "y": y,
        **marks,
    }
    measures = {"rmse": np.where(lacking, np.nan, y - predicted["mean"]) ** 2, **marks}
    for q in quantiles:
        error = y - predicted[f"q{q:.12g}"]
        measures[f"loss_q{q:.12g}"] = np.maximum(q * error, (q - 1) * error)
    for level in levels:
        inside = (predicted[f"lo{level:.12g}"] <= y) & (y <= predicted[f"hi{level:.12g}"])
        measures[f"coverage{level:.12g}"] = inside.astype(float)
    return Backtest(panel, columns, measures)


@lists_options(EstimatorOptions)
def backtest(
    data: Any,
    family: FamilyLike = "poisson",
    *,
    h: int = 1,
    n_windows: int = 1,
    step_size: int | None = None,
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
        quantiles: The quantiles to report and score.
        levels: The levels of the intervals whose coverage is measured.
        {options}
    """
    request = Request.of(EstimatorOptions, options)
    panel, regressors = request.load(data)
    spec = request.specify(regressors, family)
    return run_backtest(panel, spec, h, n_windows, step_size, quantiles, levels, request.execution)
