"""Generating functions of future counts, from the model's branching structure.

Take a sum of future counts, and let U[t] be the generating function of what one unit counted in
period t adds to it: itself, if t is in the sum, and its descendants. With G the generating function
of one unit's survivors under the thinning, and F[t] that of the innovations,

    U[t] = s^[t is in the sum] * product over the lags of G(U[t + lag])
    log E[s^sum] = sum over known counts of X[t] log U[t] + sum over the others of log F[t](U[t])

A unit has no descendant in a period whose count is known. A paused period has neither survivors
nor innovations, and passes the units of the period before it on as they are.

With a moving level a unit also raises later means. For infinitely divisible innovations,
log F[t] = mean[t] log F, so that brings an independent batch of further units, and U[t] gains the
factor exp(sum over the levels of A[t]), where A[t - 1] = discount[t] A[t] + gain[t] log F(U[t]).

Every `unit` here is U - 1, at s = 1 + w, since large counts need its digits near 0.
"""

from __future__ import annotations

from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from inarjax.models.open_periods import Thinnings
from inarjax.numerics import complex_logs
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting.period_recursion import PeriodRecursion, product
from inarjax.prediction.forecasting.timeline import NEGLIGIBLE, Timeline
from inarjax.runtime.schedule import Rows, check_for_interrupt

_CELLS_AT_ONCE, _TERMS_AT_ONCE = 1 << 20, 1 << 15
_CELLS_OF_A_SERIES = 1 << 22

Points = Complex[np.ndarray, " m"]


def _thinnings(line: Timeline, place: Any) -> Thinnings:
    """Each lag that has survivors, with the thinning's parameters of the series at `place`."""
    pairs = zip(line.model.lags, line.model.by_lag(line.params[(slice(None), *place)]), strict=True)
    return [(lag, own) for lag, own in pairs if own[0].any()]


class _HomogeneousRecursion:
    """For sums of the `span` counts that end in period `end`, each for one of `series`.

    U depends only on the distance from `end`, so all the sums of a series share it.

    Attributes:
        members: The distinct series; `member` says which of them each sum is for.
        ahead: The periods from each sum's last known count to its end.
        units: U - 1 for each distance and member. The last entry stands for all that are farther.
        sizes: The largest real or imaginary part of each; 0 if that cannot change a probability.
    """

    def __init__(self, line: Timeline, series: Rows, end: Rows, span: int, w: Points) -> None:
        self.line, self.series, self.end = line, series, end
        self.members, self.member = np.unique(series, return_inverse=True)
        self.ahead = end - line.origin[series]
        self.last = np.zeros(len(self.members), int)
        np.maximum.at(self.last, self.member, end)
        self.units, self.sizes = self._units(span, w)

    def _units(self, span: int, w: Points) -> tuple[np.ndarray, np.ndarray]:
        line, members = self.line, self.members
        nothing = np.zeros((len(members), len(w)), complex)
        units: list[np.ndarray] = []
        thinnings, sizes, latest = _thinnings(line, (members, None)), [], 0
        for distance in range(self.ahead.max()):
            check_for_interrupt()
            unit = None
            if distance < span:
                unit = nothing + w * (span == 1 or ~line.closed[members, -1 - distance, None])
            for lag, own in thinnings:
                if lag <= distance:
                    unit = product(unit, line.model.thinning.unit_pgf(units[distance - lag], *own))
            units.append(nothing if unit is None else unit)
            size = complex_logs.largest_part(units[distance])
            load = line.load[members, (self.last - distance).clip(0)]
            sizes.append(size * (size * load > NEGLIGIBLE))
            latest = distance if sizes[-1].any() else latest
            if distance >= max(latest + max(line.model.lags), span):
                break
        return np.stack([*units[: latest + 1], nothing]), np.array(sizes[: latest + 1])

    def _steady_arrivals(self) -> np.ndarray:
        """With one law throughout, each sum has only one term more than the one before."""
        line, terms, units = self.line, np.zeros_like(self.units), self.units[:-1]
        farthest = self.last - line.origin[self.members]
        needed = (self.sizes > 0) & (farthest > np.arange(len(units))[:, None])
        # Within a total, the units soon stop changing.
        same = np.zeros_like(needed)
        same[1:] = needed[1:] & (self.sizes[1:] == self.sizes[:-1])
        same[1:][same[1:]] = (units[1:][same[1:]] == units[:-1][same[1:]]).all(1)
        pairs = np.nonzero(needed & ~same)
        for batch in batches(np.full(len(pairs[0]), units.shape[2]), _TERMS_AT_ONCE):
            place = pairs[0][batch], pairs[1][batch]
            laws = line.law[self.members[place[1]], -1]
            terms[place] = line.arrivals.log(laws, units[place], self.sizes[place])
        for distance in np.flatnonzero(same.any(1)):
            terms[distance, same[distance]] = terms[distance - 1, same[distance]]
        return terms.cumsum(0)[np.minimum(self.ahead, len(terms)) - 1, self.member]

    def _terms(self, sums: Rows, distances: Rows) -> Complex[np.ndarray, "terms m"]:
        """log F(U), for the innovations at these distances before these sums' ends."""
        line, laws, members = self.line, self.line.arrivals, self.member[sums]
        law = line.law[self.series[sums], self.end[sums] - distances]
        if not (laws.family._divisible and (laws.cost[law] == 0).all()):
            return laws.log(law, self.units[distances, members], self.sizes[distances, members])
        # A series' terms at one distance are multiples of the same one.
        pairs, like = np.unique(distances * len(self.members) + members, return_inverse=True)
        place = np.divmod(pairs, len(self.members))
        own = self.members[place[1]]
        terms = line.standard.log(own, self.units[place], self.sizes[place])[like]
        terms *= (laws.mean[law] / line.standard.mean[own][like])[:, None]
        return terms

    def _varying_arrivals(self, floor: Float[np.ndarray, " sums"]) -> np.ndarray:
        line, (_, _, points) = self.line, self.units.shape
        distances = np.arange(len(self.sizes))[:, None]
        load = line.load[self.series, (self.end - distances).clip(0)]
        needed = (self.sizes[:, self.member] * load > NEGLIGIBLE) & (self.ahead > distances)
        result, first = np.zeros((len(self.series), points), complex), 0
        while first < len(needed):
            # Several distances go together if they have few terms, as NumPy's calls take time.
            rest = needed[first : 2 * first + 1] & ~(result.real.max(1) < floor)
            for batch in batches(rest.sum(1) * points, _TERMS_AT_ONCE):
                offsets, sums = np.nonzero(rest[batch])
                if not len(sums):
                    continue
                terms = self._terms(sums, first + batch.start + offsets)
                edges = np.flatnonzero(np.diff(offsets, prepend=-1, append=-1))
                for start, stop in pairwise(edges.tolist()):
                    every = stop - start == len(result)
                    result[slice(None) if every else sums[start:stop]] += terms[start:stop]
            first = 2 * first + 1
        return result

    def _add_the_past(self, result: np.ndarray) -> None:
        """The terms of the known counts, and of the innovations in gaps between them."""
        line, origin = self.line, self.line.origin[self.series]
        in_gaps: dict[int, np.ndarray] = {}
        for back in range(origin.max() + 1):
            in_gaps.pop(back - max(line.model.lags) - 1, None)
            counts = np.where(origin >= back, line.counts[self.series, origin - back], 0)
            if not len(sums := np.flatnonzero(counts != 0)):
                continue
            series, counts, unit = self.series[sums], counts[sums], np.zeros_like(result[sums])
            for lag, own in _thinnings(line, (series, None)):
                if lag > back:
                    distance = np.clip(self.ahead[sums] - (lag - back), -1, len(self.units) - 1)
                    child = self.units[distance, self.member[sums]]
                elif back - lag in in_gaps:
                    child = in_gaps[back - lag][sums]
                else:
                    continue
                unit = product(unit, line.model.thinning.unit_pgf(child, *own))
            result[sums] += np.nan_to_num(counts)[:, None] * complex_logs.log1p(unit)
            if (gap := np.isnan(counts)).any():
                law = line.law[series[gap], origin[sums[gap]] - back]
                result[sums[gap]] += line.arrivals.log(law, unit[gap])
                in_gaps[back] = np.zeros_like(result)
                in_gaps[back][sums[gap]] = unit[gap]

    def log_pgf(self, floor: Float[np.ndarray, " sums"]) -> Complex[np.ndarray, "sums m"]:
        steady = self.line.shift is None
        result = self._steady_arrivals() if steady else self._varying_arrivals(floor)
        self._add_the_past(result)
        return result


class Branching:
    """The generating functions of sums of a timeline's future counts."""

    def __init__(self, line: Timeline) -> None:
        self._line = line
        self._by_period = cache(partial(PeriodRecursion, line))

    def _in_batches(
        self, series: Rows, end: Rows, span: int, w: Points, floor: np.ndarray
    ) -> Complex[np.ndarray, "sums m"]:
        """Series go together if they have like memory, so that none waits for a longer one."""
        line, result = self._line, np.empty((len(series), len(w)), complex)
        for feeds_back in (False, True):
            chosen = ~line.homogeneous & (line.feeds_back == feeds_back)
            if len(sums := np.flatnonzero(chosen[series])):
                result[sums] = self._by_period(feeds_back).log_pgf(series[sums], end[sums], span, w)
        order = np.flatnonzero(line.homogeneous[series])
        order = order[np.lexsort((series[order], line.memory[series[order]]))]
        starts = np.r_[np.flatnonzero(np.diff(series[order], prepend=-1)), len(order)]
        depth = np.minimum(line.memory[series[order[starts[:-1]]]] + span, line.counts.shape[1])
        for batch in batches((depth + np.diff(starts)) * len(w), _CELLS_AT_ONCE):
            sums = order[starts[batch.start] : starts[batch.stop]]
            recursion = _HomogeneousRecursion(line, series[sums], end[sums], span, w)
            result[sums] = recursion.log_pgf(floor[sums])
        return result

    def log_pgf(
        self, series: Rows, end: Rows, span: int, w: Points, floor: Float[np.ndarray, " sums"]
    ) -> Complex[np.ndarray, "sums m"]:
        """log E[(1 + w)^sum] for the sums of the `span` counts that end in each period `end`.

        Each term only lowers its real part, so once that is below `floor` the rest may be left out.
        """
        pieces = np.array_split(w, -(-len(w) * self._line.counts.shape[1] // _CELLS_OF_A_SERIES))
        return np.hstack([self._in_batches(series, end, span, part, floor) for part in pieces])
