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

from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from inarjax.models.open_periods import Thinnings
from inarjax.numerics import complex_logs
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting.timeline import NEGLIGIBLE, Timeline
from inarjax.runtime.schedule import Rows, check_for_interrupt

_CELLS_AT_ONCE, _TERMS_AT_ONCE = 1 << 20, 1 << 15
_CELLS_IN_CACHE = 1 << 17
_CELLS_OF_A_SERIES = 1 << 22

Points = Complex[np.ndarray, " m"]
Values = Complex[np.ndarray, "*shape"]


def _product(one: Values | None, other: Values) -> Values:
    """Of two generating functions, each less 1 and the result too. None stands for 1."""
    return other if one is None else one + other + one * other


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
                    unit = _product(unit, line.model.thinning.unit_pgf(units[distance - lag], *own))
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
                unit = _product(unit, line.model.thinning.unit_pgf(child, *own))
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


class _PeriodRecursion:
    """The same sums where U depends on the period, so that each sum needs its own.

    They are in order of `end`, so those under way in a period are a slice. They lie on the last
    axis, where NumPy's loops are long however few the points are.

    Attributes:
        descendants: For earlier periods, the factors of U that later ones have given so far.
        adjoints: A, for each level.
    """

    def __init__(self, line: Timeline, series: Rows, end: Rows, span: int, w: Points) -> None:
        self.line, self.series, self.end, self.span, self.w = line, series, end, span, w[:, None]
        self.feedback = line.feedback if line.feeds_back[series].any() else None
        self.result = np.zeros((len(w), len(series)), complex)
        self.descendants: dict[int, Values] = {}
        if self.feedback is not None:
            self.adjoints = np.zeros((len(self.feedback.gains), *self.result.shape), complex)

    def _unit(self, t: int, sums: slice) -> Values:
        """U[t] - 1."""
        series, later = self.series[sums], self.descendants.pop(t, None)
        unit = None if later is None else later[:, sums]
        if self.feedback is not None and (feed := self.feedback.feed[series, t]).any():
            exponent = self.adjoints[..., sums].sum(0)
            unit = _product(unit, complex_logs.expm1(exponent if feed.all() else exponent * feed))
        unit = np.zeros_like(self.result[:, sums]) if unit is None else unit
        inside = slice(self.end[sums].searchsorted(t + self.span))
        unit[:, inside] = _product(unit[:, inside], self.w * ~self.line.closed[series[inside], t])
        return unit

    def _pass_back(self, t: int, sums: slice, factor: Values) -> None:
        if t not in self.descendants:
            self.descendants[t] = np.zeros_like(self.result)
            self.descendants[t][:, sums] = factor
        else:
            self.descendants[t][:, sums] = _product(self.descendants[t][:, sums], factor)

    def _add_innovations(self, t: int, sums: slice, unit: Values) -> None:
        line, series = self.line, self.series[sums]
        if self.feedback is None:
            self.result[:, sums] += line.arrivals.log(line.law[series, t], unit.T.copy()).T
            return
        first, *others = line.arrivals.params[:, line.law[series, t]]
        per_mean = line.model.law._log_pgf(unit, np.zeros(len(first)), *others)
        self.result[:, sums] += line.arrivals.mean[line.law[series, t]] * per_mean
        for adjoint, gain, discount in zip(
            self.adjoints[..., sums], *self.feedback[1:], strict=True
        ):
            adjoint *= discount[series, t]
            adjoint += gain[series, t] * per_mean

    def log_pgf(self) -> Complex[np.ndarray, "sums m"]:
        line, end = self.line, self.end
        reach = int(line.memory[self.series].max()) + self.span
        first = int((line.counts[np.unique(self.series)] != 0).any(0).argmax())
        for t in range(end[-1], first - 1, -1):
            check_for_interrupt()
            sums = slice(*end.searchsorted([t, t + reach + 1]))
            series = self.series[sums]
            random, paused = line.random[series, t], line.paused[series, t]
            if not (t in self.descendants or random.any() or paused.any()):
                continue
            unit = self._unit(t, sums)
            if not random.all() and (known := np.nan_to_num(line.counts[series, t])).any():
                self.result[:, sums] += known * complex_logs.log1p(unit)
            if paused.any():
                self._pass_back(t - 1, sums, unit * paused)
            if random.any():
                unit = unit if random.all() else unit * random
                self._add_innovations(t, sums, unit)
                for distance, own in line.thinnings_at(series, t):
                    if t - distance >= first:
                        survivors = line.model.thinning.unit_pgf(unit, *own)
                        self._pass_back(t - distance, sums, survivors)
        return self.result.T


def _in_batches(
    line: Timeline, series: Rows, end: Rows, span: int, w: Points, floor: np.ndarray
) -> Complex[np.ndarray, "sums m"]:
    """Series go together if they have like memory, so that none waits for a longer one."""
    result = np.empty((len(series), len(w)), complex)
    by_memory = np.lexsort((series, line.memory[series]))
    held = min(max(line.model.lags), line.counts.shape[1]) // 8 + 4  # arrays, in rough terms
    for feeds_back in (False, True):
        chosen = ~line.homogeneous & (line.feeds_back == feeds_back)
        order = by_memory[chosen[series[by_memory]]]
        for batch in batches(np.full(len(order), held * len(w)), _CELLS_IN_CACHE):
            sums = order[batch][np.argsort(end[order[batch]], kind="stable")]
            result[sums] = _PeriodRecursion(line, series[sums], end[sums], span, w).log_pgf()
    order = by_memory[line.homogeneous[series[by_memory]]]
    starts = np.r_[np.flatnonzero(np.diff(series[order], prepend=-1)), len(order)]
    depth = np.minimum(line.memory[series[order[starts[:-1]]]] + span, line.counts.shape[1])
    for batch in batches((depth + np.diff(starts)) * len(w), _CELLS_AT_ONCE):
        sums = order[starts[batch.start] : starts[batch.stop]]
        recursion = _HomogeneousRecursion(line, series[sums], end[sums], span, w)
        result[sums] = recursion.log_pgf(floor[sums])
    return result


def log_pgf(
    line: Timeline, series: Rows, end: Rows, span: int, w: Points, floor: Float[np.ndarray, " sums"]
) -> Complex[np.ndarray, "sums m"]:
    """log E[(1 + w)^sum] for the sums of the `span` counts that end in each period `end`.

    Each term only lowers its real part, so once that is below `floor` the rest may be left out.
    """
    pieces = np.array_split(w, -(-len(w) * line.counts.shape[1] // _CELLS_OF_A_SERIES))
    return np.hstack([_in_batches(line, series, end, span, part, floor) for part in pieces])
