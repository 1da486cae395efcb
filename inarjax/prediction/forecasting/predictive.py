"""The predictive laws of a panel's next counts, and paths drawn from them.

| The model                                                      | Method          |
|----------------------------------------------------------------|-----------------|
| Independent units, and divisible innovations if it has a level | `by_branching`  |
| Else one lag, no feedback, and counts of a few hundred         | `by_matrix`     |
| Anything else                                                  | `by_simulation` |
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.estimation.estimates import Estimates
from inarjax.inference.bootstrap import refit_replicas
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.panels.panel import CLOSED, take_rows
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting import caveats
from inarjax.prediction.forecasting.by_branching import ByBranching
from inarjax.prediction.forecasting.by_matrix import by_matrix
from inarjax.prediction.forecasting.by_simulation import PATHS, BySimulation, draw_paths
from inarjax.prediction.forecasting.caveats import Remark
from inarjax.prediction.forecasting.series_laws import ForecastMethod, SeriesLaws
from inarjax.prediction.forecasting.timeline import Future, Timeline, timeline_of
from inarjax.prediction.laws.inversion import TOL, Laws
from inarjax.runtime.schedule import Rows, map_blocks

_TABLES_AT_ONCE, _LAWS_AT_ONCE, _DRAWS_AT_ONCE = 1 << 23, 1 << 16, 1 << 22
_CELLS_KEPT = 1 << 25  # between questions, for the whole panel

# (laws, which one each query is about, its count or level) -> answers, on the last axis.
# Or the name of such a method of the laws.
Question = Callable[[Laws, Rows, np.ndarray], Any] | Literal["pmf", "cdf", "sf", "ppf", "mode"]


class ForecastMoments(NamedTuple):
    """A target is one step, or the total of the steps."""

    mean: Float[np.ndarray, "series targets"]
    variance: Float[np.ndarray, "series targets"]
    remarks: list[Remark]


@dataclass(frozen=True)
class PredictiveLaws:
    """Forecasts start after each series of `estimates.panel`.

    Attributes:
        steps: The horizon.
        tol: The error allowed in a probability.
        future: Every covariate's values in the next `steps` periods, and which are `CLOSED`.
        draws: Parameter vectors to average over, with shape (series, draws, k).
    """

    estimates: Estimates
    steps: int
    tol: float = TOL
    future: Future = field(default_factory=dict)
    draws: np.ndarray | None = None
    # By block of series, so that no history is filtered, and no path drawn, a second time.
    _kept: dict[bytes, list[ForecastMethod]] = field(default_factory=dict, init=False, repr=False)

    @property
    def copies(self) -> int:
        return 1 if self.draws is None else self.draws.shape[1]

    def take(self, rows: Rows) -> PredictiveLaws:
        return replace(
            self,
            estimates=self.estimates.take(rows),
            future={name: take_rows(ahead, rows) for name, ahead in self.future.items()},
            draws=None if self.draws is None else self.draws[rows],
        )

    def _timeline(self, model: Model, rows: Rows, params: np.ndarray) -> Timeline:
        """Of these series, with a line for each parameter draw."""
        if self.draws is not None:
            columns = self.estimates.spec.columns(model)
            params = self.draws[rows][..., columns].reshape(-1, model.size).T
        return timeline_of(model, params, self.estimates.panel, rows, self.future, self.steps)

    def _constants(self, block: Rows) -> tuple[Rows, Float[np.ndarray, "n steps"]]:
        """The series that never changed, and their next counts."""
        rows = block[self.estimates.status[block] == Status.CONSTANT]
        count = np.fmax.reduce(self.estimates.panel.block(rows), axis=1, initial=0, dtype=float)
        opened: Bool[np.ndarray, "*n steps"] = np.ones(self.steps, bool)
        return rows, count[:, None] * (
            ~self.future[CLOSED][rows] if CLOSED in self.future else opened
        )

    def _methods(self, rows: Rows, line: Timeline) -> Iterator[ForecastMethod]:
        """For these series, as many at a time as fit in memory."""
        panel, steps = self.estimates.panel, self.steps
        lines = np.arange(len(line.counts)).reshape(-1, self.copies)

        def some(places: Rows) -> tuple[Rows, Timeline]:
            return rows[places], line.take(lines[places].ravel())

        branches = line.branches[lines].all(1)
        exact, rest = np.flatnonzero(branches), np.flatnonzero(~branches)
        tables = np.nan_to_num(line.cost, posinf=0).sum(1)[lines[exact]].sum(1)
        for batch in batches(tables / _TABLES_AT_ONCE + self.copies * steps / _LAWS_AT_ONCE, 1):
            yield ByBranching(panel, *some(exact[batch]), steps, self.tol)
        for method in by_matrix(*some(rest), steps, self.tol) if len(rest) else ():
            rest = rest[~np.isin(rows[rest], method.rows)]
            yield method
        for batch in batches(np.full(len(rest), PATHS * steps), _DRAWS_AT_ONCE):
            yield BySimulation.of(panel, *some(rest[batch]), steps)

    def _laws(self, block: Rows, total: bool) -> Iterator[SeriesLaws]:
        """Of the series in the block that have a forecast."""
        rows, counts = self._constants(block)
        if len(rows):
            yield SeriesLaws.one_each(rows, Laws.at(counts.sum(1) if total else counts.ravel()), [])
        if (key := block.tobytes()) in self._kept:
            yield from (method.laws(total) for method in self._kept[key])
            return
        kept, room = [], _CELLS_KEPT * len(block) / len(self.estimates)
        for model, rows, params in self.estimates.groups(block):
            for method in self._methods(rows, self._timeline(model, rows, params)):
                if (room := room - method.cells) >= 0:
                    kept.append(method)
                yield method.laws(total)
        if room >= 0:
            self._kept[key] = kept

    def _run(self, work: Callable[[Rows], Any]) -> list[Any]:
        cost = (self.estimates.panel.lengths + self.steps) * self.copies
        blocks = map_blocks(work, cost, self.estimates.device, label="Forecasting")
        return [result for _, result in blocks]

    def moments(self, total: bool, with_caveats: bool = False) -> ForecastMoments:
        """The moments of each step, or of the total over the steps, and what to say of them."""
        estimates = self.estimates
        mean, variance = np.full((2, len(estimates), 1 if total else self.steps), np.nan)

        def work(block: Rows) -> list[Remark]:
            remarks: list[Remark] = []
            unfitted = block
            for part in self._laws(block, total):
                mean[part.rows] = part.mean[part.law]
                variance[part.rows] = part.laws.variance[part.law]
                remarks, unfitted = remarks + part.remarks, np.setdiff1d(unfitted, part.rows)
            if not with_caveats:
                return remarks
            missing = [Remark(r, caveats.MISSING, estimates.message[r]) for r in unfitted.tolist()]
            known = self.draws is None
            doubts = caveats.about(
                estimates, block, (mean[block], variance[block]), self.future, known
            )
            return [*missing, *doubts, *remarks]

        return ForecastMoments(
            mean, variance, [remark for each in self._run(work) for remark in each]
        )

    def ask(
        self, question: Question, values: np.ndarray, total: bool, answers: tuple[int, ...] = ()
    ) -> np.ndarray:
        """`values` ends in the axes (series, targets). `answers` are axes to put in front."""
        result = np.full((*answers, *values.shape), np.nan)

        def work(block: Rows) -> None:
            for part in self._laws(block, total):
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

    def paths(
        self, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count series steps"]:
        """Joint draws of the next counts; NaN from a series' first step that cannot be drawn."""
        result = np.full((len(self.estimates), count, self.steps), np.nan)
        rows, counts = self._constants(np.arange(len(self.estimates)))
        result[rows] = counts[:, None]
        for model, rows, params in self.estimates.groups():
            line = self._timeline(model, rows, params).take(np.arange(len(rows) * self.copies))
            result[rows] = draw_paths(line, self.copies, self.steps, count, rng)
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
