"""`Forecast`: whole-number predictive distributions with SciPy's method names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from inarjax.errors import InputError, proportion, whole_number
from inarjax.estimation.estimates import Estimates
from inarjax.inference.bootstrap import check_replications
from inarjax.joint.factor import PATHS
from inarjax.models.paths import generator
from inarjax.models.pure_calls import as_floats
from inarjax.models.status import STATUS_NAMES, warn_of
from inarjax.optimize.effort import forecast_effort
from inarjax.outputs import writing
from inarjax.outputs.columns import Columns, shaped, with_ids
from inarjax.panels.panel import Panel
from inarjax.prediction.departures.review import reviewed
from inarjax.prediction.forecasting.caveats import TOO_WIDE
from inarjax.prediction.forecasting.double_counting import GroupCounts, totals_among
from inarjax.prediction.forecasting.forecast_inputs import forecast_inputs
from inarjax.prediction.forecasting.predictive import PredictiveLaws, Question, parameter_draws
from inarjax.prediction.forecasting.sums import GroupLaws, for_each_series, grouping
from inarjax.prediction.forecasting.timeline import Future
from inarjax.prediction.imputed import with_counts_imputed
from inarjax.prediction.laws.inversion import Laws, Values
from inarjax.prediction.laws.windows import CDF, SUMMED_CDF
from inarjax.prediction.remarks import (
    CAVEATS,
    COUNTED_TWICE,
    INHERITED,
    METHOD,
    MISSING,
    PARTIAL,
    READINGS,
    Remark,
)
from inarjax.runtime.schedule import Rows
from inarjax.theory.truncation import check_tol

MAX_STEPS = 10_000
MAX_DRAWS = 100_000_000


def proportions(values: Any, name: str) -> list[float]:
    listed = [values] if np.ndim(values) == 0 else values
    return list(dict.fromkeys(proportion(value, name) for value in listed))


def quantile_columns(quantiles: Any, levels: Any) -> dict[str, float]:
    """The name and the quantile of each column that these ask for."""
    wanted = {f"q{q:.12g}": q for q in proportions(quantiles, "quantile")}
    for level in proportions(levels, "level"):
        wanted |= {f"lo{level:.12g}": (1 - level) / 2, f"hi{level:.12g}": (1 + level) / 2}
    return wanted


def _expected_excess(laws: Laws, which: Rows, stock: Values) -> Values:
    """E[max(X - k, 0)] = E[X] - k + the integral of the distribution function up to k."""
    whole = np.floor(np.clip(stock, -1, 1e18))
    cdf, summed = laws.cumulated(which, whole, (CDF, SUMMED_CDF))
    excess = laws.mean[which] - stock + summed - cdf * (whole + 1 - np.maximum(stock, whole))
    return np.where(cdf > 1 - laws.tol, 0, np.maximum(excess, 0))


def remarks_on_sums(doubted: Rows, counted_twice: Iterable[tuple[int, str]]) -> list[Remark]:
    """For groups with so many `doubted` series."""
    text = "of its series' forecasts are doubtful: see their messages"
    counts = enumerate(doubted.tolist())
    remarks = [Remark(group, INHERITED, f"{count:,} {text}") for group, count in counts if count]
    return remarks + [Remark(group, COUNTED_TWICE, text) for group, text in counted_twice]


class Forecast:
    """The distribution of each future count, from `Fit.forecast`.

    Results have shape (h,) for one series and (series, h) for a panel; after `total()` the last
    axis is gone. As in SciPy, an array argument broadcasts against that shape. A series that
    cannot be forecast gives NaN. `message` says why, and what else to know before trusting one.
    """

    def __init__(
        self, predictive: PredictiveLaws, *, steps: Forecast | None = None, total: bool = False
    ) -> None:
        """Given the forecast of the `steps`, this is their total, with their caveats."""
        self._predictive, self._panel = predictive, predictive.estimates.panel
        self._summed, self._quiet = total or steps is not None, False
        self._mean, self._variance, self._remarks = predictive.moments(
            self._summed, not self._summed
        )
        if steps is not None:
            rows = {remark.row for remark in self._remarks}
            self._remarks[:0] = [
                remark
                for remark in steps._remarks
                if remark.kind in (*CAVEATS, *READINGS, INHERITED)
                or (remark.kind == MISSING and remark.row not in rows)
            ]

    def _concerns(self) -> dict[str, set[int]]:
        """The series that a warning counts, by kind."""
        kinds = MISSING, PARTIAL, *CAVEATS
        return {kind: {each.row for each in self._remarks if each.kind == kind} for kind in kinds}

    def _warn(self, concerns: dict[str, set[int]]) -> None:
        if (first := next((min(found) for found in concerns.values() if found), None)) is not None:
            detail = self._messages()[first]
            if not self._panel.single:
                detail = f"each has a message, such as {self._panel.name(first)!r}: {detail}"
            counts = {kind: len(found) for kind, found in concerns.items()}
            warn_of("totals" if self._summed else "forecasts", len(self._panel), counts, detail)

    def _incomplete(self) -> set[int]:
        concerns = self._concerns()
        return concerns[MISSING] | concerns[PARTIAL]

    def _explain(self, failed: np.ndarray) -> None:
        """Leave no NaN without a message. `failed` ends in the axes (series, targets)."""
        somewhere = failed.any((*range(failed.ndim - 2), -1))
        if rows := set(np.flatnonzero(somewhere).tolist()) - self._incomplete():
            text = f"for some of what was asked, {TOO_WIDE}: use the mean and variance"
            self._remarks += [Remark(row, PARTIAL, text) for row in sorted(rows)]
            if not self._quiet:
                self._warn({PARTIAL: rows})

    def __repr__(self) -> str:
        what = "total over" if self._summed else "each of"
        steps = " to ".join(
            map(str, dict.fromkeys([self._steps()[:, -1].min(), self._steps().max()]))
        )
        return f"<Forecast: {len(self._panel):,} series, {what} {steps} steps>"

    def _shaped(self, values: np.ndarray) -> Any:
        values = values[..., 0, :] if self._panel.single else values
        return (values[..., 0] if self._summed else values).copy()[()]

    def _apply(
        self, question: Question, values: np.ndarray, answers: tuple[int, ...] = ()
    ) -> np.ndarray:
        """`values` ends in the axes (series, targets)."""
        result = self._predictive.ask(question, values, self._summed, answers)
        self._explain(np.isnan(result) & ~np.isnan(values))
        return result

    def _quantiles(self, levels: Sequence[float]) -> np.ndarray:
        return self._apply("ppf", np.reshape(levels, (-1, 1, 1)) + np.zeros(self._mean.shape))

    def _evaluate(self, method: Question, value: Any, name: str) -> Any:
        values, own = as_floats(value, name), np.shape(self.mean())
        try:
            full = np.broadcast_shapes(values.shape, own)
            values = np.broadcast_to(values, full).reshape(
                *full[: len(full) - len(own)], *self._mean.shape
            )
        except ValueError:
            raise InputError(
                f"{name} has shape {np.shape(value)}, which does not broadcast against "
                f"{own}; for a grid give it the shape {(np.size(value), *[1] * len(own))}"
            ) from None
        return self._shaped(self._apply(method, values))

    def mean(self) -> Any:
        """The expected count."""
        return self._shaped(self._mean)

    def var(self) -> Any:
        """The variance."""
        return self._shaped(self._variance)

    def std(self) -> Any:
        """The standard deviation."""
        return np.sqrt(self.var())

    def pmf(self, k: ArrayLike) -> Any:
        """P(X = k)."""
        return self._evaluate("pmf", k, "k")

    def cdf(self, k: ArrayLike) -> Any:
        """P(X <= k)."""
        return self._evaluate("cdf", k, "k")

    def sf(self, k: ArrayLike) -> Any:
        """P(X > k): the chance of exceeding k."""
        return self._evaluate("sf", k, "k")

    def ppf(self, q: ArrayLike) -> Any:
        """The smallest whole number k with P(X <= k) >= q."""
        proportions(np.unique(as_floats(q, "quantile")).tolist(), "quantile")
        return self._evaluate("ppf", q, "q")

    def median(self) -> Any:
        """`ppf(0.5)`."""
        return self.ppf(0.5)

    def mode(self) -> Any:
        """The most likely count; the smallest, where several tie."""
        return self._shaped(self._apply("mode", self._mean))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Whole numbers that enclose the count with at least this probability, ends included."""
        outside = (1 - proportion(level, "level")) / 2
        low, high = self._quantiles([outside, 1 - outside])
        return self._shaped(low), self._shaped(high)

    def shortage(self, stock: ArrayLike) -> Any:
        """E[max(X - stock, 0)]: the expected demand that this stock leaves unmet."""
        return self._evaluate(_expected_excess, stock, "stock")

    def _leads(self, steps: Any) -> np.ndarray:
        if np.ndim(steps) or isinstance(steps, Mapping):
            steps = for_each_series(steps, self._panel, "steps")
        leads, most = as_floats(steps, "steps"), self._predictive.steps
        if len(wrong := leads[~((leads >= 1) & (leads <= most) & (leads == np.floor(leads)))]):
            raise InputError(
                f"steps must be whole numbers from 1 to the horizon, {most:,}, not {wrong[0]:g}"
            )
        return np.broadcast_to(leads.astype(int), len(self._panel))

    def total(self, steps: Any = None) -> Forecast:
        """The distribution of the sum over the horizon, with its serial dependence.

        Args:
            steps: Sum only the first so many: one lead time, or one for each series.
        """
        if self._summed:
            if steps is not None:
                raise InputError("this is a total already: give steps to the forecast it came from")
            return self
        predictive = self._predictive
        if steps is not None:
            predictive = replace(predictive, leads=self._leads(steps))
        total = Forecast(predictive, steps=self)
        total._warn({PARTIAL: total._incomplete() - self._incomplete()})
        return total

    def sum(self, by: Any = None) -> Forecast:
        """The distribution of the sum over the series, as a forecast of its own.

        With `common=True` it allows for their moving together. Otherwise it takes them as
        independent, and its `message` says so.

        Args:
            by: Sum within groups, in order of appearance: the name of an id column, a list of
                them, or a label for each series.
        """
        result = self._sums(*grouping(self._panel, by))
        result._warn(result._concerns())
        return result

    def _doubted(self, groups: Rows, count: int) -> Rows:
        """How many series of each group have a caveat."""
        doubted = np.zeros(len(groups), bool)
        doubted[[each.row for each in self._remarks if each.kind in CAVEATS]] = True
        return np.bincount(groups[doubted & (groups >= 0)], minlength=count)

    def _sums(self, groups: Rows, outline: Panel) -> Forecast:
        result = Forecast(GroupLaws.of(self._predictive, groups, outline), total=self._summed)
        twice = totals_among(self._panel, groups, GroupCounts.of(self._panel, groups, len(outline)))
        result._remarks += remarks_on_sums(self._doubted(groups, len(outline)), twice)
        return result

    def rvs(self, size: int = 1, *, seed: int | np.random.Generator | None = None) -> Any:
        """`size` sample paths, on a new first axis. The same `seed` gives the same paths."""
        each = self._predictive.draws_in_a_path
        if whole_number(size, "size", 1) * each > MAX_DRAWS:
            raise InputError(
                f"size = {size:,} asks for {size * each:,} counts, above the limit of "
                f"{MAX_DRAWS:,}: draw them in several calls"
            )
        with np.errstate(all="ignore"):
            paths = self._predictive.paths(size, generator(seed))
        self._explain(np.isnan(paths))
        return self._shaped(paths.sum(2, keepdims=True) if self._summed else paths)

    def _steps(self) -> np.ndarray:
        """Each target's last step, counted from 1."""
        if (leads := self._predictive.leads) is not None:
            return leads[:, None]
        steps = np.arange(1, self._predictive.steps + 1)[-self._mean.shape[1] :]
        return np.broadcast_to(steps, self._mean.shape)

    def _periods(self, steps: np.ndarray | None = None) -> np.ndarray:
        positions = self._panel.lengths[:, None] - 1 + (self._steps() if steps is None else steps)
        return positions if self._panel.time is None else self._panel.time.at(positions)

    @property
    def ds(self) -> Any:
        """The periods forecast, as dates or else as positions; for a total, the last of them."""
        return self._shaped(self._periods())

    def _messages(self) -> np.ndarray:
        texts: dict[int, list[str]] = {}
        for remark in self._remarks:
            texts.setdefault(remark.row, []).append(remark.text)
        messages = np.full(len(self._panel), "", object)
        messages[list(texts)] = ["; ".join(each) for each in texts.values()]
        if self._predictive.draws is not None:
            note = f"simulated: averaged over {self._predictive.copies} draws of the parameters"
            made = ~np.isnan(self._mean[:, 0])
            messages[made] += np.where(messages[made] == "", note, f"; {note}").astype(object)
        return messages

    @property
    def status(self) -> Any:
        """The status of each series' fit."""
        return shaped(STATUS_NAMES[self._predictive.estimates.status], self._panel)

    @property
    def message(self) -> Any:
        """Why a series has no forecast, or one that is doubtful or not exact. Otherwise empty."""
        return shaped(self._messages(), self._panel)

    def _table(self, quantiles: Any = (0.5, 0.95), levels: Any = ()) -> Columns:
        wanted = quantile_columns(quantiles, levels)
        found = self._quantiles(list(wanted.values()))  # first, as it may add to the messages
        series, targets = self._mean.shape
        rows = np.repeat(np.arange(series), targets)
        columns = {
            "ds": self._periods().ravel(),
            "step": self._steps().ravel(),
            "status": STATUS_NAMES[self._predictive.estimates.status[rows]],
            "message": self._messages()[rows],
            "mean": self._mean.ravel(),
            "var": self._variance.ravel(),
            **{name: values.ravel() for name, values in zip(wanted, found, strict=True)},
        }
        return with_ids(columns, self._panel, rows)

    def _warn_of_hidden_messages(self) -> None:
        """For a table that has no column for them. Each kind of remark is shown once."""
        remarks = [each for each in self._remarks if each.kind != METHOD]
        examples: dict[str, str] = {}
        for row, kind, text in remarks:
            named = text if self._panel.single else f"{self._panel.name(row)!r}: {text}"
            examples.setdefault(kind or text, named)
        counts = {"with a message that it cannot show": len({each.row for each in remarks})}
        detail = f"{'; '.join(examples.values())}. The usual table has every message"
        warn_of("the long table", len(self._panel), counts, detail)

    def _long_table(self, quantiles: Any, levels: Any) -> Columns:
        wanted = sorted({round(q, 12) for q in quantile_columns(quantiles, levels).values()})
        values = np.moveaxis(self._quantiles(wanted), 0, -1).ravel()
        cells = {
            "origin_date": self._periods(0 * self._steps()),
            "horizon": self._steps(),
            "target_end_date": self._periods(),
        }
        columns = {
            **{name: np.repeat(each, len(wanted)) for name, each in cells.items()},
            "output_type": np.full(len(values), "quantile", object),
            "output_type_id": np.tile(wanted, self._mean.size),
            "value": values,
        }
        if self._summed:
            spans = [f"total of steps 1 to {last}" for last in self._steps().ravel()]
            columns["target"] = np.repeat(np.array(spans, object), len(wanted))
        self._warn_of_hidden_messages()
        rows = np.repeat(np.arange(len(self._panel)), self._mean.shape[1] * len(wanted))
        return with_ids(columns, self._panel, rows)

    def to_frame(
        self,
        *,
        quantiles: float | Sequence[float] = (0.5, 0.95),
        levels: float | Sequence[float] = (),
        long: bool = False,
    ) -> Any:
        """One row for each series and step, with these quantiles and intervals at these levels.

        With `long` there is a row for each quantile too, in the columns that hubverse uses.
        Those have no place for a caveat, which a warning gives instead. A total's rows say what
        they are in one more column, `target`.
        """
        table = (self._long_table if long else self._table)(quantiles, levels)
        return writing.to_frame(table, self._panel.frame_kind)


def horizon(h: Any) -> int:
    if (steps := whole_number(h, "h, the horizon,", 1)) > MAX_STEPS:
        raise InputError(f"h, the horizon, is {steps:,}, above the limit of {MAX_STEPS:,}")
    return steps


def forecast_from(estimates: Estimates, steps: int, future: Future, **options: Any) -> Forecast:
    """After each series of the panel, as its own counts warrant. `options` are for the laws."""
    estimates = with_counts_imputed(estimates)
    review = reviewed(estimates, steps)
    options |= {"future": review.exposed(future), "fitted": estimates}
    if estimates.spec.models[0].predictor.levels:
        paths = 0 if estimates.factor is None else PATHS
        options["effort"] = forecast_effort(len(estimates), steps, paths, estimates.device)
    forecast = Forecast(PredictiveLaws(review.estimates, steps, **options))
    forecast._remarks[:0] = review.remarks
    return forecast


def make_forecast(
    estimates: Estimates,
    h: int,
    *,
    data: Any = None,
    exog: Any = None,
    exposure: Any = None,
    closed: Any = None,
    available: Any = None,
    censored: Any = None,
    replications: int = 0,
    seed: int | None = 0,
    tol: float = 1e-12,
    **layout: Any,
) -> Forecast:
    steps, tol, draws = horizon(h), check_tol(tol), None
    given = data, exog, exposure, closed, available, censored
    if layout and all(each is None for each in given):
        raise InputError(f"{', '.join(layout)} describes data= or exog=, and neither was given")
    estimates, future = forecast_inputs(estimates, steps, layout, *given)
    if check_replications(estimates, replications, 0):
        draws = parameter_draws(estimates, replications, int(generator(seed).integers(1 << 62)))
    # A whole number is kept, so that 0 gives the paths that backtests and Dask use.
    root = int(generator(seed).integers(1 << 62))
    root = int(seed) if isinstance(seed, int | np.integer) else root
    forecast = forecast_from(estimates, steps, future, tol=tol, draws=draws, seed=root)
    forecast._warn(forecast._concerns())
    return forecast
