"""What lies ahead of each series: its distributions, and paths drawn from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.estimation.estimates import Estimates
from inarjax.inference.bootstrap import refit_replicas
from inarjax.models.innovations import law_of
from inarjax.models.model import Model
from inarjax.models.paths import continue_paths, drawable
from inarjax.models.status import Status
from inarjax.numerics import complex_logs
from inarjax.panels.panel import CLOSED
from inarjax.prediction import branching, caveats, sampled
from inarjax.prediction.batching import batches
from inarjax.prediction.inversion import MAX_MEAN, TOL, Laws
from inarjax.prediction.moments import moments
from inarjax.prediction.timeline import Timeline, timeline_of
from inarjax.runtime.schedule import Rows, map_blocks

TOO_WIDE = "the counts spread too widely to resolve"
_APPROXIMATE = (
    "approximate: a gap within the last lags is bridged without the counts that follow it"
)
_LACKING = "a covariate or the exposure is missing in a period that the forecast needs"
_DEAD = -45.0  # a log pgf this far below that of a point mass at the mean is as good as -inf
_TABLES_OF_A_SERIES, _TABLES_AT_ONCE = 1 << 25, 1 << 23
_LAWS_AT_ONCE, _DRAWS_AT_ONCE = 1 << 16, 1 << 22

# (laws, which one each query is about, its count or level) -> answers, on the last axis.
# Or the name of such a method of the laws.
Question = Callable[[Laws, Rows, np.ndarray], Any] | Literal["pmf", "cdf", "sf", "ppf", "mode"]


class Remark(NamedTuple):
    row: int
    kind: str  # what a warning counts it as; empty if it needs no warning
    text: str


class Overview(NamedTuple):
    mean: Float[np.ndarray, "series targets"]
    variance: Float[np.ndarray, "series targets"]
    remarks: list[Remark]


class _Part(NamedTuple):
    """Some series' distributions. Targets that have the same one share it."""

    rows: Rows
    laws: Laws
    law: Int[np.ndarray, "rows targets"]
    mean: Float[np.ndarray, " laws"]  # also where a law cannot be inverted
    remarks: list[Remark]


def _until_first(faults: Bool[np.ndarray, "n periods"]) -> Bool[np.ndarray, "n periods"]:
    return ~np.logical_or.accumulate(faults, axis=1)


@dataclass(frozen=True)
class Outlook:
    """Forecasts start after each series of `estimates.panel`.

    Attributes:
        future: Every covariate's values in the next `steps` periods, and which are `CLOSED`.
        draws: Parameter vectors to average over, with shape (series, draws, k).
    """

    estimates: Estimates
    steps: int
    tol: float = TOL
    future: Mapping[str, Float[np.ndarray, "series steps"]] = field(default_factory=dict)
    draws: np.ndarray | None = None

    @property
    def copies(self) -> int:
        return 1 if self.draws is None else self.draws.shape[1]

    def take(self, rows: Rows) -> Outlook:
        return replace(
            self,
            estimates=self.estimates.take(rows),
            future={name: ahead[rows] for name, ahead in self.future.items()},
            draws=None if self.draws is None else self.draws[rows],
        )

    def _timeline(self, model: Model, rows: Rows, params: np.ndarray) -> Timeline:
        """Of these series, each once for every parameter draw."""
        if self.draws is not None:
            params = (
                self.draws[rows][..., self.estimates.spec.columns(model)].reshape(-1, model.size).T
            )
        return timeline_of(model, params, self.estimates.panel, rows, self.future, self.steps)

    def _constants(self, block: Rows) -> tuple[Rows, Float[np.ndarray, " n"]]:
        rows = block[self.estimates.status[block] == Status.CONSTANT]
        return rows, np.fmax.reduce(
            self.estimates.panel.block(rows), axis=1, initial=0, dtype=float
        )

    def _by_series(self, values: np.ndarray) -> np.ndarray:
        """Summed over the parameter draws."""
        return values.reshape(-1, self.copies, values.shape[1]).sum(1)

    def _part(self, rows: Rows, line: Timeline, total: bool) -> _Part:
        copies, periods = self.copies, line.counts.shape[1]
        targets, span = (1, self.steps) if total else (self.steps, 1)
        # With one law throughout, the steps beyond a series' memory are all alike.
        steady = line.homogeneous & (line.shift is None)
        memory = np.where(steady, line.memory, targets).reshape(-1, copies).max(1)
        distinct = np.broadcast_to(np.minimum(memory + 1, targets), len(rows))
        first = np.cumsum(distinct) - distinct
        law = first[:, None] + np.minimum(np.arange(targets), distinct[:, None] - 1)
        series = np.repeat(np.arange(len(rows)), distinct)
        end = np.arange(len(series)) - first[series] + periods - targets

        # A fault in one period touches only the targets from there on.
        given = _until_first(self._by_series(line.lacks_covariates) > 0)
        finite = _until_first(self._by_series(line.overflows) > 0)
        affordable = self._by_series(line.cost).cumsum(1) <= _TABLES_OF_A_SERIES
        line.arrivals.forgo(line.law[~np.repeat(affordable, copies, 0) & (line.cost > 0)])

        def each_draw(sums: Rows, draws: Rows) -> tuple[Timeline, Rows, Rows, int]:
            lines = (series[sums] * copies + draws[:, None]).ravel()
            return line, lines, np.tile(end[sums], len(draws)), span

        def log_pgf(sums: Rows, w: np.ndarray) -> np.ndarray:
            floor = _DEAD + mean[sums] * complex_logs.log1p(w).real.min()
            if copies == 1:
                return branching.log_pgf(*each_draw(sums, np.arange(1)), w, floor)
            mixed = []
            for batch in batches(np.full(copies, len(sums) * len(w)), 16 * _LAWS_AT_ONCE):
                draws = np.arange(copies)[batch]
                logs = branching.log_pgf(*each_draw(sums, draws), w, np.tile(floor, len(draws)))
                logs = logs.reshape(-1, len(sums), len(w))
                peak = logs.real.max(0)
                mixed.append(peak + complex_logs.log(complex_logs.exp(logs - peak).sum(0) / copies))
                mixed = [reduce(complex_logs.logaddexp, mixed)]
            return mixed[0]

        found = moments(line, int(end.max()) + 1, periods - span if total else None)
        means, variances = found[:, series[:, None] * copies + np.arange(copies), end[:, None]]
        mixed = means.mean(1), variances.mean(1) + means.var(1)
        mean, variance = np.where((given & finite)[series, end], mixed, np.nan)
        usable = affordable[series, end] & (mean <= MAX_MEAN) & np.isfinite(variance)

        remarks = [Remark(row, "", _APPROXIMATE) for row in rows[line.bridged[::copies]].tolist()]
        for at in np.flatnonzero(~usable[law].all(1)):
            target = usable[law[at]].argmin()
            reason = f"{TOO_WIDE}: fit a simpler model, or forecast fewer steps"
            if not given[at, end[law[at, target]]]:
                reason = self._lacking(rows[at], periods - int(given[at].argmin()))
            kind = caveats.MISSING if np.isnan(mean[law[at, 0]]) else caveats.PARTIAL
            where = f"from step {target + 1} " if target else ""
            remarks.append(Remark(int(rows[at]), kind, where + reason))
        smooth = line.model.law.smooth
        laws = Laws(np.where(usable, mean, np.nan), variance, log_pgf, smooth, self.tol)
        return _Part(rows, laws, law, mean, remarks)

    def _lacking(self, row: int, from_the_end: int) -> str:
        """Why a series cannot be forecast past a period that lacks a covariate."""
        if from_the_end <= self.steps:
            return _LACKING
        panel = self.estimates.panel
        position = int(panel.lengths[row]) + self.steps - from_the_end
        period = f"position {position}" if panel.time is None else panel.time.label(position)
        return (
            f"it has no count for {period}, and a covariate or the exposure is missing there too: "
            "add that period to a dated exog= / --future"
        )

    def _closing(self, part: _Part, total: bool) -> _Part:
        """A closed period shows 0."""
        if CLOSED not in self.future or not (closed := self.future[CLOSED][part.rows]).any():
            return part
        if total:
            closed = closed.all(1, keepdims=True)
        mean, variance = np.r_[part.laws.mean, 0], np.r_[part.laws.variance, 0]
        law = np.where(closed, len(part.mean), part.law)
        laws = replace(part.laws, mean=mean, variance=variance)
        return _Part(part.rows, laws, law, np.r_[part.mean, 0], part.remarks)

    def _parts(self, block: Rows, total: bool) -> Iterator[_Part]:
        """The series that have a forecast, as many at a time as fit in memory."""
        rows, level = self._constants(block)
        if len(rows):
            shut = self.future[CLOSED][rows].sum(1) if CLOSED in self.future else 0
            level = level * (self.steps - shut if total else 1)
            law = np.repeat(np.arange(len(rows))[:, None], 1 if total else self.steps, axis=1)
            yield self._closing(_Part(rows, Laws.at(level), law, level, []), total)
        for model, rows, params in self.estimates.groups(block):
            line = self._timeline(model, rows, params)
            tables = self._by_series(np.nan_to_num(line.cost, posinf=0)).sum(1)
            weights = tables / _TABLES_AT_ONCE + self.copies * self.steps / _LAWS_AT_ONCE
            lines = np.arange(len(line.counts)).reshape(-1, self.copies)
            exact = line.branches[lines].all(1)
            for batch in batches(weights[exact], 1):
                part = self._part(rows[exact][batch], line.take(lines[exact][batch].ravel()), total)
                yield self._closing(part, total)
            for batch in batches(
                np.full(len(rows[~exact]), sampled.PATHS * self.steps), _DRAWS_AT_ONCE
            ):
                yield self._simulated(
                    rows[~exact][batch], line.take(lines[~exact][batch].ravel()), total
                )

    def _simulated(self, rows: Rows, line: Timeline, total: bool) -> _Part:
        # A fixed seed gives every question the same paths.
        paths = self._drawn(line, sampled.PATHS, np.random.default_rng(0))
        paths *= ~line.closed[:: self.copies, None, -self.steps :]
        paths = paths.sum(2, keepdims=True) if total else paths
        laws = sampled.Sampled.of(paths.swapaxes(1, 2).reshape(-1, sampled.PATHS))
        law = np.arange(len(laws.mean)).reshape(len(rows), -1)
        remarks = [Remark(row, "", sampled.SIMULATED) for row in rows.tolist()]
        for at in np.flatnonzero(np.isnan(laws.mean[law]).any(1)):
            kind = caveats.MISSING if np.isnan(laws.mean[law[at, 0]]) else caveats.PARTIAL
            remarks.append(Remark(int(rows[at]), kind, f"{_LACKING}, or {TOO_WIDE}"))
        return _Part(rows, laws, law, laws.mean, remarks)

    def _run(self, work: Callable[[Rows], Any]) -> list[Any]:
        cost = (self.estimates.panel.lengths + self.steps) * self.copies
        return [
            result
            for _, result in map_blocks(work, cost, self.estimates.device, label="Forecasting")
        ]

    def overview(self, total: bool) -> Overview:
        """The moments of each step, or of the total over the steps, and what to say of them."""
        estimates = self.estimates
        mean, variance = np.full((2, len(estimates), 1 if total else self.steps), np.nan)

        def work(block: Rows) -> list[Remark]:
            remarks: list[Remark] = []
            unfitted = block
            for part in self._parts(block, total):
                mean[part.rows], variance[part.rows] = (
                    part.mean[part.law],
                    part.laws.variance[part.law],
                )
                remarks, unfitted = remarks + part.remarks, np.setdiff1d(unfitted, part.rows)
            if total:
                return remarks
            found = {
                caveats.MISSING: ((row, estimates.message[row]) for row in unfitted.tolist()),
                caveats.OUT_OF_RANGE: caveats.out_of_range(estimates, block, mean[block]),
                caveats.DOUBTFUL_FIT: caveats.doubtful_fits(estimates, block),
            }
            return [Remark(r, kind, text) for kind in found for r, text in found[kind]] + remarks

        return Overview(mean, variance, [remark for each in self._run(work) for remark in each])

    def ask(
        self, question: Question, values: np.ndarray, total: bool, answers: tuple[int, ...] = ()
    ) -> np.ndarray:
        """`values` ends in the axes (series, targets). `answers` are axes to put in front."""
        result = np.full((*answers, *values.shape), np.nan)

        def work(block: Rows) -> None:
            for part in self._parts(block, total):
                asked = values[..., part.rows, :]
                answer = (
                    getattr(type(part.laws), question) if isinstance(question, str) else question
                )
                found = answer(
                    part.laws, np.broadcast_to(part.law, asked.shape).ravel(), asked.ravel()
                )
                result[..., part.rows, :] = np.reshape(found, (*answers, *asked.shape))

        if values.size:
            self._run(work)
        return result

    def _drawn(
        self, line: Timeline, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "series count steps"]:
        model, each = line.model, -(-count // self.copies)
        result = np.full((len(line.counts) // self.copies, count, self.steps), np.nan)
        wide = ~drawable(model.law, law_of(model.law, line.arrivals.params))[line.law]
        faults = wide & line.random | line.lacks_covariates
        sound = _until_first(self._by_series(faults) > 0)
        if not len(able := np.flatnonzero(sound[:, -self.steps])):
            return result
        line = line.take((able[:, None] * self.copies + np.arange(self.copies)).ravel())
        periods, shift = line.counts.shape[1], line.shift
        if shift is not None:  # what is drawn after a fault is dropped, so any law will do
            shift = np.where(sound[able, -periods:].repeat(self.copies, 0), shift, shift[:, :1])
        start = np.zeros((len(line.counts), each, max(model.lags)), np.int64)
        given = shift, line.counts, line.feedback, line.paused
        drawn = continue_paths(model, line.params, start, periods, rng, *given)
        drawn = drawn[..., -self.steps :].reshape(len(able), self.copies, each, self.steps)
        drawn = drawn.swapaxes(1, 2).reshape(len(able), -1, self.steps)[:, :count]
        result[able] = np.where(sound[able, None, -self.steps :], drawn, np.nan)
        return result

    def paths(
        self, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count series steps"]:
        """Joint draws of the next counts; NaN from a series' first step that cannot be drawn."""
        result = np.full((len(self.estimates), count, self.steps), np.nan)
        rows, level = self._constants(np.arange(len(self.estimates)))
        result[rows] = level[:, None, None]
        for model, rows, params in self.estimates.groups():
            line = self._timeline(model, rows, params).take(np.arange(len(rows) * self.copies))
            result[rows] = self._drawn(line, count, rng)
        if CLOSED in self.future:
            result *= ~self.future[CLOSED][:, None]
        return result.swapaxes(0, 1)


def parameter_draws(
    estimates: Estimates, count: int, seed: int
) -> Float[np.ndarray, "series count k"]:
    """Bootstrap refits, which respect edges as draws from a normal law would not."""
    draws = np.repeat(estimates.params[:, None], count, axis=1)
    for model, rows, refits in refit_replicas(estimates, count, seed):
        columns = estimates.spec.columns(model)
        sound = model.admits(np.moveaxis(refits, -1, 0))[..., None]
        place = np.ix_(rows, np.arange(count), columns)
        draws[place] = np.where(sound, refits, draws[place])
    return draws
