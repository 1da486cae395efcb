"""Exact forecasts from a hidden state: INARMA's pool, or a last count that is censored.

The forward filter gives the law of the last count X and of the units S that wait. Every unit then
starts a branching process. Going back in time, let p and q be the generating functions of what is
yet to be counted from a unit in the pool, and from a count's unit by its survivors:

    u = z[t] q,    p <- ma p + (1 - ma) u,    q <- G(p),

with G that of a unit's survivors, and z[t] the argument in a period that counts and else 1. The
result is E[p^S q^X], times each period's generating function of the innovations at u.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from inarjax.likelihood.hidden import Tables
from inarjax.likelihood.sample import censored_cells, prepare, screen_counts
from inarjax.models.general import MA
from inarjax.models.model import Model
from inarjax.numerics import complex_logs
from inarjax.numerics.linalg import Vectors
from inarjax.panels.panel import Panel
from inarjax.prediction.forecasting.series_laws import LACKING, SeriesLaws
from inarjax.prediction.forecasting.timeline import Timeline
from inarjax.prediction.imputed import as_recorded
from inarjax.prediction.laws.inversion import MAX_MEAN, Laws
from inarjax.prediction.remarks import Remark
from inarjax.runtime.schedule import Rows, check_for_interrupt

_NEGLIGIBLE = 1e-18  # a state's probability
BEYOND_THE_FILTER = "its hidden counts spread beyond the exact filter's tables: fit with level=True"


class HiddenState(NamedTuple):
    """A series' possible states after its last count, which was in the period before `first`."""

    first: int
    counts: Float[np.ndarray, " states"]
    waiting: Float[np.ndarray, " states"]
    chances: Float[np.ndarray, " states"]

    def drawn(self, paths: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        chosen = rng.choice(len(self.chances), paths, p=self.chances)
        return self.waiting[chosen].astype(np.int64), self.counts[chosen]


def ends_hidden(model: Model, panel: Panel, rows: Rows) -> Bool[np.ndarray, " rows"]:
    """Whether a series' last count leaves its state unknown."""
    values = screen_counts(as_recorded(panel), rows)[0]
    if (censored := censored_cells(panel, rows, values)) is None or not model.lags:
        return np.full(len(rows), model.ma)
    last = -1 - (values[:, ::-1] >= 0).argmax(1)
    return censored[np.arange(len(rows)), last] | model.ma


def hidden_states(
    model: Model, params: Vectors, panel: Panel, rows: Rows
) -> list[HiddenState | None]:
    """None where the filter's tables are too small."""
    if not len(rows):
        return []
    sample = prepare(as_recorded(panel), rows, model)[0]
    firsts = sample.values.shape[1] - (sample.values[:, ::-1] >= 0).argmax(1)
    states: list[HiddenState | None] = [None] * len(rows)
    for places, found in Tables.of(model, sample).laws(params):
        for at, joint in zip(places.tolist(), np.moveaxis(found.last, -1, 0), strict=True):
            if not np.isclose(joint.sum(), 1):
                continue
            counts, waiting = np.nonzero(joint > _NEGLIGIBLE)
            chances = joint[counts, waiting]
            if len(joint) == 1:
                counts = counts + int(sample.values[at, firsts[at] - 1])
            states[at] = HiddenState(
                firsts[at], 1.0 * counts, 1.0 * waiting, chances / chances.sum()
            )
    return states


@dataclass(frozen=True)
class ByFilter:
    """For one series, whose units' fates are independent."""

    row: int
    state: HiddenState
    line: Timeline
    ma: float
    steps: int
    tol: float

    @classmethod
    def of(
        cls,
        model: Model,
        params: Vectors,
        row: int,
        state: HiddenState,
        line: Timeline,
        *rest: float,
    ) -> ByFilter:
        ma = params[model.names.index(MA.name), 0] if model.ma else 0.0
        return cls(row, state, line, ma, *rest)  # type: ignore[arg-type]

    @property
    def cells(self) -> int:
        return 3 * len(self.state.chances) + 16 * self.line.counts.size

    def _backwards(self) -> Iterator[tuple[int, Rows, np.ndarray]]:
        """Each open period, with its innovations' law and its thinning's parameters."""
        assert self.line.thinning is not None
        for t in np.flatnonzero(~self.line.closed[0])[::-1].tolist():
            check_for_interrupt()
            yield t, self.line.law[0, t, None], self.line.thinning[:, 0, t]

    def _moments(self, counted: Bool[np.ndarray, "targets periods"]) -> tuple[np.ndarray, ...]:
        """The same recursion, for the mean and the variance of each part."""
        line, ma = self.line, self.ma
        mean, variance, pool, pool_var, kept, kept_var = np.zeros((6, len(counted)))
        for t, law, thinning in self._backwards():
            unit = counted[:, t] + kept
            mean += line.arrivals.mean[law] * unit
            variance += line.arrivals.mean[law] * kept_var + line.arrivals.variance[law] * unit**2
            pool_var = ma * pool_var + (1 - ma) * kept_var + ma * (1 - ma) * (pool - unit) ** 2
            pool = ma * pool + (1 - ma) * unit
            kept = thinning[0] * pool
            kept_var = (
                thinning[0] * pool_var + line.model.thinning.variance(1.0, *thinning) * pool**2
            )
        _, counts, waiting, chances = self.state
        given = np.outer(pool, waiting) + np.outer(kept, counts)
        variance += pool_var * (chances @ waiting) + kept_var * (chances @ counts)
        variance += (given - (given @ chances)[:, None]) ** 2 @ chances
        return mean + given @ chances, variance

    def _log_pgf(
        self, counted: Bool[np.ndarray, "targets periods"], w: Complex[np.ndarray, " m"]
    ) -> Complex[np.ndarray, "targets m"]:
        """At z = 1 + w. The generating functions are held less 1 too, which keeps their digits."""
        line = self.line
        logs, pool, kept = np.zeros((3, len(counted), len(w)), complex)
        for t, law, thinning in self._backwards():
            unit = np.where(counted[:, t, None], w + kept + w * kept, kept)
            logs += line.arrivals.log(law, unit.reshape(1, -1)).reshape(unit.shape)
            pool = self.ma * pool + (1 - self.ma) * unit
            kept = line.model.thinning.unit_pgf(pool, *thinning)
        _, counts, waiting, chances = self.state
        for own, p, q in zip(logs, complex_logs.log1p(pool), complex_logs.log1p(kept), strict=True):
            less_1 = complex_logs.expm1(np.outer(waiting, p) + np.outer(counts, q))
            own += complex_logs.log1p(chances @ less_1)
        return logs

    def laws(self, total: bool) -> SeriesLaws:
        line, periods = self.line, self.line.counts.shape[1]
        counted = np.eye(self.steps, periods, periods - self.steps, bool)
        counted = counted.any(0, keepdims=True) if total else counted
        mean, variance = self._moments(counted)
        lacking = np.logical_or.accumulate(line.lacks_covariates[0] & ~line.closed[0])
        mean[(counted & lacking).any(1) | ~(mean <= MAX_MEAN)] = np.nan

        def log_pgf(targets: Rows, w: np.ndarray) -> np.ndarray:
            return self._log_pgf(counted[targets], w)

        laws = Laws(mean, variance, log_pgf, False, self.tol)
        result = SeriesLaws.one_each(np.array([self.row]), laws, [])
        remarks = [Remark(self.row, kind, LACKING) for _, _, kind in result.incomplete()]
        return result._replace(remarks=remarks)


def from_the_law_of_the_count(line: Timeline, state: HiddenState) -> Timeline:
    """For `by_matrix`."""
    return replace(line, start=np.bincount(state.counts.astype(int), state.chances)[None])
