"""Forecasts of a general model whose parameters follow the counts: from simulated paths.

The first step's parameters are known at the origin, so its law is exact.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from inarjax.models.general import GeneralModel
from inarjax.models.general_paths import drawn_paths, filtered, has_sampler
from inarjax.models.open_periods import distances
from inarjax.numerics.linalg import Vectors
from inarjax.panels.panel import Panel
from inarjax.prediction.forecasting.by_filter import HiddenState
from inarjax.prediction.forecasting.by_simulation import PATHS, BySimulation, stream_of
from inarjax.prediction.forecasting.series_laws import LACKING_OR_OUTSIDE
from inarjax.prediction.forecasting.timeline import Future, Timeline, course_ahead, last_whole
from inarjax.prediction.laws.one_step import ObservedTransitions, conditional_moments
from inarjax.prediction.laws.tabulated import TabulatedLaws

_WITH_A_SAMPLER = 10_000  # paths. A family without one costs a table for each, and gets `PATHS`.
_REACHES = 12, 48  # standard deviations about the mean, within which the first law is sought
_WIDEST = 1 << 17  # counts, of that law
_LOST = 1e-10  # the probability that it may leave out
_CELLS_TOGETHER = 1 << 22
_FOR_A_MEMORY = "the parameters follow the counts"
_FOR_A_HIDDEN_STATE = "the last count leaves the state hidden"
_FOR_A_THINNING = "this thinning has no closed form here"


class OneSeries:
    """One of the panel's series, with a parameter vector or with several to average over.

    Attributes:
        origin: The first period of the forecast.
        first: The first that must be drawn, which is earlier if the last counts are missing.
        states: For each parameter vector, if the last count leaves the state hidden.
    """

    def __init__(
        self,
        model: GeneralModel,
        params: Vectors,
        panel: Panel,
        row: int,
        future: Future,
        steps: int,
        states: Sequence[HiddenState] = (),
    ) -> None:
        self.model, self.params, self.row, self.steps = model, params, row, steps
        rows = np.full(params.shape[1], row)
        self.course, self.closed = course_ahead(model, panel, rows, future, steps)
        self.origin = self.first = self.course.counts.shape[1] - steps
        self.states = states
        if states:
            self.first = states[0].first
        elif model.required:
            past = np.s_[:1, : self.origin]
            found = last_whole(model.period_model, self.course.counts[past], self.closed[past])
            self.first = int(found[0][0])

    def paths(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "count steps"]:
        """The counts that are shown. If any path cannot go on, all are NaN from that step."""
        each, closed = -(-count // self.params.shape[1]), self.closed
        given = self.model, self.params, self.course, self.first, each, rng
        hidden: Any = tuple(
            map(np.array, zip(*(s.drawn(each, rng) for s in self.states), strict=True))
        )
        drawn = drawn_paths(*given, closed, self.model.skipped(closed), hidden or None)
        drawn = drawn[..., -self.steps :]
        drawn = drawn.swapaxes(0, 1).reshape(-1, self.steps)[:count] * ~closed[0, -self.steps :]
        return np.where(np.isnan(drawn).any(0), np.nan, drawn)

    def timeline(self) -> Timeline:
        """From `first` on, for a model without a memory."""
        local = filtered(self.model, self.params, self.course)[1][..., self.first :]
        local = np.where(self.model.allows(local), local, np.nan)
        unknown, closed = np.full(local.shape[1:], np.nan), self.closed[:, self.first :]
        return Timeline.varying(self.model.period_model, local, unknown, closed)

    def first_law(self) -> TabulatedLaws | None:
        """None after a gap, in a closed period, for several parameter vectors, or if too wide."""
        model, t = self.model, self.origin
        if self.first < t or self.closed[0, t] or self.params.shape[1] > 1 or self.states:
            return None
        local = filtered(model, self.params, self.course.until(t + 1))[1][..., t]
        if not model.allows(local).all():
            return None
        period = model.period_model
        reaches = distances(period.lags, period.skipped(self.closed))
        sources = [t - np.broadcast_to(each, self.closed.shape)[0, t] for each in reaches]
        before = np.nan_to_num([[self.course.counts[0, s] if s >= 0 else 0 for s in sources]])
        thinning, own, _ = period.split(local)
        one = ObservedTransitions(period, thinning, own, before.astype(int), np.zeros(1, int))
        (mean,), (variance,) = conditional_moments(one)
        for reach in np.array(_REACHES) * (1 + np.sqrt(variance)):
            if not reach < _WIDEST:
                break
            counts = np.arange(max(int(mean - reach), 0), int(mean + reach) + 1)[None]
            weights = np.nan_to_num(np.exp(one.log_pmf(np.zeros(1, int), counts)))
            if abs(weights.sum() - 1) < _LOST:
                return TabulatedLaws.of(counts * 1.0, weights)
        return None

    def laws(self) -> tuple[TabulatedLaws, TabulatedLaws, str]:
        """Of each step and of the total; and what is said of them."""
        exact = self.first_law()
        if exact is not None and self.steps == 1:
            return exact, exact, ""
        count = _WITH_A_SAMPLER if has_sampler(self.model.family) else PATHS
        paths = self.paths(count, stream_of(self.course.counts[0]))
        steps = TabulatedLaws.of_draws(paths.T[exact is not None :])
        which = "" if exact is None else " after the first step"
        reason = _FOR_A_MEMORY if self.model.remembers else _FOR_A_THINNING
        reason = _FOR_A_HIDDEN_STATE if self.states else reason
        return (
            steps if exact is None else TabulatedLaws.joined([exact, steps]),
            TabulatedLaws.of_draws(paths.sum(1)[None]),
            f"simulated: from {count:,} paths{which}, since {reason}",
        )


def by_recursion(series: Iterator[OneSeries]) -> Iterator[BySimulation]:
    """For as many series at a time as fit in memory, at the width of the widest."""
    found: list[tuple[int, TabulatedLaws, TabulatedLaws, str]] = []

    def together() -> BySimulation:
        rows, steps, totals, texts = zip(*found, strict=True)
        found.clear()
        laws = TabulatedLaws.joined(steps), TabulatedLaws.joined(totals)
        return BySimulation(
            np.array(rows), *laws, texts, f"the counts explode, {LACKING_OR_OUTSIDE}"
        )

    for one in series:
        laws = one.laws()
        widest = max(each.support.size for each in (laws[0], *(own[1] for own in found)))
        if found and widest * (len(found) + 1) > _CELLS_TOGETHER:
            yield together()
        found.append((one.row, *laws))
    if found:
        yield together()
