"""Moments and generating functions of future counts, from the model's branching structure.

A unit counted in period t is counted again in t + lag with probability alpha, independently for
each lag. So what one unit adds to any sum of future counts has a law that follows from those of
later periods. The sum has one such share for each known count, and a random number of them for
the innovations of each unknown one. One walk back through the periods serves both the moments and
the generating function: they differ only in their `Terms`.

With a moving level a unit also raises later means. If the innovations are divisible, that brings
an independent batch of further units, so the same walk still holds.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from inarjax.models import innovations
from inarjax.models.model import Model
from inarjax.numerics import complex_logs
from inarjax.predictors import Feedback
from inarjax.runtime.schedule import Rows

_NEGLIGIBLE = 1e-18
_CELLS_AT_ONCE = 1 << 18
_CELLS_OF_A_SERIES = 1 << 22


def batches(weights: Float[np.ndarray, " n"], most: float) -> Iterator[slice]:
    """Consecutive runs that weigh about `most` at most, or else hold one heavier item."""
    ends, start = np.cumsum(weights), 0
    while start < len(weights):
        reach = ends[start] - weights[start] + most
        stop = max(int(np.searchsorted(ends, reach, "right")), start + 1)
        yield slice(start, stop)
        start = stop


@dataclass(frozen=True)
class Timeline:
    """Recent and future periods. `counts` is NaN where unknown; before the first, all are 0."""

    model: Model
    params: Float[np.ndarray, "k n"]
    counts: Float[np.ndarray, "n periods"]
    shift: Float[np.ndarray, "n periods"] | None
    arrivals: innovations.Pgf
    law: Int[np.ndarray, "n periods"]  # which of `arrivals` each period has
    feedback: Feedback | None = None
    closed: Bool[np.ndarray, "n steps"] | None = None  # the last periods that a total leaves out

    @classmethod
    def of(
        cls,
        model: Model,
        params: np.ndarray,
        counts: np.ndarray,
        shift: np.ndarray | None,
        feedback: Feedback | None = None,
    ) -> Timeline:
        if shift is not None:
            # A known period needs no law, so it shares that of the first unknown one.
            first = np.take_along_axis(shift, np.isnan(counts).argmax(1)[:, None], 1)
            shift = np.where(np.isnan(counts), shift, first)
        distinct, law = innovations.distinct_laws(model.period_laws(params, shift))
        law = np.broadcast_to(law.reshape(len(counts), -1), counts.shape)
        arrivals = innovations.Pgf(model.law, distinct)
        return cls(model, params, counts, shift, arrivals, law, feedback)

    def take(self, rows: Rows) -> Timeline:
        """These series, without the early periods that none of them needs."""
        kept = np.s_[rows, int((self.counts[rows] != 0).any(0).argmax()) :]
        used, law = np.unique(self.law[kept], return_inverse=True)
        return replace(
            self,
            params=self.params[:, rows],
            counts=self.counts[kept],
            shift=None if self.shift is None else self.shift[kept],
            closed=None if self.closed is None else self.closed[rows],
            arrivals=self.arrivals.take(used),
            law=law.reshape(len(rows), -1),
            feedback=None if self.feedback is None else self.feedback.take(*kept),
        )

    def counted(self, series: Rows, distance: int, span: int) -> Bool[np.ndarray, "series 1"] | int:
        """Whether a total takes in the period at this distance from its end."""
        return 1 if self.closed is None or span == 1 else ~self.closed[series, -1 - distance, None]

    @property
    def alphas(self) -> Float[np.ndarray, "lags n"]:
        return self.model.alphas(self.params)

    @property
    def bridged(self) -> Bool[np.ndarray, " n"]:
        """Where a known count follows an unknown one."""
        return (np.isnan(self.counts[:, :-1]) & ~np.isnan(self.counts[:, 1:])).any(1)

    @property
    def lacks_covariates(self) -> Bool[np.ndarray, "n periods"]:
        return np.isnan(self.counts) & (self.shift is not None and ~(self.shift < np.inf))

    @property
    def overflows(self) -> Bool[np.ndarray, "n periods"]:
        return np.isnan(self.counts) & ~np.isfinite(self.arrivals.variance)[self.law]

    @cached_property
    def cost(self) -> Float[np.ndarray, "n periods"]:
        """The size of the table, if any, that each period is the first to need."""
        new = np.diff(self.law, axis=1, prepend=-1) != 0
        return np.where(new, self.arrivals.cost[self.law], 0)

    @cached_property
    def standard(self) -> innovations.Pgf:
        """With covariates, each series' innovations where log mu is 0."""
        own = self.model.split(self.params)[1]
        return innovations.Pgf(self.model.law, np.vstack([np.zeros_like(own[0]), own[1:]]))

    @cached_property
    def fed(self) -> Bool[np.ndarray, " n"]:
        """Where counts to come move the level."""
        return np.zeros(len(self.counts), bool) if self.feedback is None else self.feedback.acts

    @property
    def exact(self) -> Bool[np.ndarray, " n"]:
        family = self.model.law
        return ~self.fed | (family._divisible & family._has_pgf(*self.model.split(self.params)[1]))

    @cached_property
    def origin(self) -> Int[np.ndarray, " n"]:
        """The last period whose count is known, or -1."""
        return np.where(np.isnan(self.counts), -1, np.arange(self.counts.shape[1])).max(1)

    @cached_property
    def load(self) -> Float[np.ndarray, " n"]:
        """About the most units that any period brings."""
        size = (self.arrivals.mean + np.sqrt(self.arrivals.variance))[self.law]
        return 1 + np.nan_to_num(np.fmax(size, self.counts), posinf=0).max(1)

    @cached_property
    def memory(self) -> Int[np.ndarray, " n"]:
        """After this many periods, nothing that went before matters."""
        survival = np.clip(self.alphas.sum(0), 1e-300, 1 - 1e-12)
        generations = np.ceil(np.log(_NEGLIGIBLE / self.load) / np.log(survival))
        return max(self.model.lags) * np.minimum(generations, 1 << 30).astype(np.int64)


class Terms(Protocol):
    """A way to describe what one unit adds to a sum. Zeros describe a unit that adds nothing."""

    counted: np.ndarray  # a unit that adds 1

    def thinned(self, alpha: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """`unit` with probability alpha, and else nothing."""

    def joined(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """A unit that adds both."""

    def of_known(self, count: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The share of `count` units, in a form in which independent shares add up."""

    def of_arrivals(self, laws: innovations.Pgf, which: Rows, unit: np.ndarray) -> np.ndarray:
        """The same for a random number of units."""

    def as_unit(self, share: np.ndarray) -> np.ndarray:
        """A unit that adds this share."""


class Moments:
    """The mean and the variance."""

    counted = np.array([1.0, 0.0])

    def thinned(self, alpha: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return alpha * (unit + (1 - alpha) * unit[:, :1] ** 2 * [0, 1])

    def joined(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return one + other

    def of_known(self, count: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return count * unit

    def of_arrivals(self, laws: innovations.Pgf, which: Rows, unit: np.ndarray) -> np.ndarray:
        result = laws.mean[which, None] * unit
        result[:, 1] += laws.variance[which] * unit[:, 0] ** 2
        return result

    def as_unit(self, share: np.ndarray) -> np.ndarray:
        return share


@dataclass
class Generating:
    """A unit's generating function less 1, and the log of a share's, at 1 + `counted`."""

    counted: Complex[np.ndarray, " m"]

    def thinned(self, alpha: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return alpha * unit

    def joined(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return one + other + one * other

    def of_known(self, count: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return count * complex_logs.log1p(unit)

    def of_arrivals(self, laws: innovations.Pgf, which: Rows, unit: np.ndarray) -> np.ndarray:
        return laws.log(which, unit)

    def as_unit(self, share: np.ndarray) -> np.ndarray:
        return complex_logs.expm1(share)


class _Walk:
    """Sums of the `span` counts that end in period `end`, each for one of `series`."""

    def __init__(self, line: Timeline, series: Rows, end: Rows, span: int, terms: Terms) -> None:
        self.line, self.series, self.end, self.terms = line, series, end, terms
        self.members, self.member = np.unique(series, return_inverse=True)
        self.open = end - line.origin[series]  # the unknown periods that follow the last known one
        self.units, self.matters = self._units(span)

    def _units(self, span: int) -> tuple[np.ndarray, np.ndarray]:
        """For a unit of each series, by its distance from `end`; and whether it can matter."""
        line, terms, lags = self.line, self.terms, self.line.model.lags
        counted = np.tile(terms.counted, (len(self.members), 1))
        alphas, load = line.alphas[:, self.members, None], line.load[self.members]
        units: list[np.ndarray] = []
        matters, latest = [], 0
        for distance in range(self.open.max()):
            unit = counted * line.counted(self.members, distance, span) if distance < span else None
            for lag, alpha in zip(lags, alphas, strict=True):
                if lag <= distance:
                    child = terms.thinned(alpha, units[distance - lag])
                    unit = child if unit is None else terms.joined(unit, child)
            units.append(0 * counted if unit is None else unit)
            matters.append(np.abs(units[-1].view(float)).max(1) * load > _NEGLIGIBLE)
            latest = distance if matters[-1].any() else latest
            if distance >= max(latest + max(lags), span):
                break
        return np.stack([*units[: latest + 1], 0 * counted]), np.array(matters[: latest + 1])

    def _steady_arrivals(self) -> np.ndarray:
        """With one law throughout, each sum has only one share more than the one before."""
        line, shares = self.line, np.zeros_like(self.units)
        farthest = np.zeros(len(self.members), int)
        np.maximum.at(farthest, self.member, self.open)
        for distance, matters in enumerate(self.matters):
            rows = np.flatnonzero(matters & (farthest > distance))
            if distance:  # within a total, the units soon stop changing
                same = (self.units[distance, rows] == self.units[distance - 1, rows]).all(1)
                shares[distance, rows[same]], rows = shares[distance - 1, rows[same]], rows[~same]
            if len(rows):
                shares[distance, rows] = self.terms.of_arrivals(
                    line.arrivals, line.law[self.members[rows], -1], self.units[distance, rows]
                )
        return shares.cumsum(0)[np.minimum(self.open, len(shares)) - 1, self.member]

    def _varying_arrivals(self, floor: Float[np.ndarray, " sums"]) -> np.ndarray:
        line, laws = self.line, self.line.arrivals
        result = np.zeros_like(self.units[0], shape=(len(self.series), self.units.shape[2]))
        alive = np.ones(len(result), bool)
        for distance, matters in enumerate(self.matters):
            if distance.bit_count() == 1:  # now and then
                alive = ~(result.real.max(1) < floor)
            if not len(
                sums := np.flatnonzero(alive & matters[self.member] & (self.open > distance))
            ):
                continue
            law, member = line.law[self.series[sums], self.end[sums] - distance], self.member[sums]
            if laws.family._divisible and (scaled := laws.cost[law] == 0).any():
                # A series' shares at one distance are then multiples of the same one.
                rows, like = np.unique(member[scaled], return_inverse=True)
                own, unit = self.members[rows], self.units[distance, rows]
                factor = laws.mean[law[scaled]] / line.standard.mean[own][like]
                shares = self.terms.of_arrivals(line.standard, own, unit)
                result[sums[scaled]] += factor[:, None] * shares[like]
                sums, law, member = sums[~scaled], law[~scaled], member[~scaled]
            if len(sums):
                result[sums] += self.terms.of_arrivals(laws, law, self.units[distance, member])
        return result

    def _add_the_past(self, result: np.ndarray) -> None:
        """The shares of the known counts, and of the innovations in gaps between them."""
        line, terms, origin = self.line, self.terms, self.line.origin[self.series]
        in_gaps: dict[int, np.ndarray] = {}
        for back in range(origin.max() + 1):
            in_gaps.pop(back - max(line.model.lags) - 1, None)
            counts = np.where(origin >= back, line.counts[self.series, origin - back], 0)
            if not len(sums := np.flatnonzero(counts != 0)):
                continue
            series, counts, unit = self.series[sums], counts[sums], np.zeros_like(result[sums])
            for lag, alpha in zip(line.model.lags, line.alphas[:, series, None], strict=True):
                if lag > back:
                    distance = np.clip(self.open[sums] - (lag - back), -1, len(self.units) - 1)
                    child = self.units[distance, self.member[sums]]
                    unit = terms.joined(unit, terms.thinned(alpha, child))
                elif back - lag in in_gaps:
                    unit = terms.joined(unit, terms.thinned(alpha, in_gaps[back - lag][sums]))
            result[sums] += terms.of_known(np.nan_to_num(counts)[:, None], unit)
            if (gap := np.isnan(counts)).any():
                law = line.law[series[gap], origin[sums[gap]] - back]
                result[sums[gap]] += terms.of_arrivals(line.arrivals, law, unit[gap])
                in_gaps[back] = np.zeros_like(result)
                in_gaps[back][sums[gap]] = unit[gap]

    def total(self, floor: Float[np.ndarray, " sums"]) -> np.ndarray:
        result = (
            self._steady_arrivals() if self.line.shift is None else self._varying_arrivals(floor)
        )
        self._add_the_past(result)
        return result


class _FedWalk(_Walk):
    """With feedback a unit's share depends on its period, so no two sums have it in common."""

    def __init__(self, line: Timeline, series: Rows, end: Rows, span: int, terms: Terms) -> None:
        self.line, self.series, self.end, self.terms = line, series, end, terms
        self.member, self.open, self.span = np.arange(len(series)), end - line.origin[series], span

    def total(self, floor: Float[np.ndarray, " sums"]) -> np.ndarray:
        line, terms, counted = self.line, self.terms, self.terms.counted
        assert line.feedback is not None
        result = np.zeros((len(self.series), len(counted)), counted.dtype)
        self.units = np.zeros((self.open.max() + 1, *result.shape), counted.dtype)
        # What one unit in each level's sum adds, for the sums that are still open.
        sums, levels = (
            self.member,
            np.zeros((len(line.feedback.gains), *result.shape), counted.dtype),
        )
        for distance in range(self.open.max()):
            if not (still := self.open[sums] > distance).all():
                sums, levels = sums[still], levels[:, still]
            series, period = self.series[sums], self.end[sums] - distance
            feed, gains, discounts = (each[..., series, period, None] for each in line.feedback)
            unit = terms.as_unit(levels.sum(0) * feed) if distance else np.zeros_like(result)
            if distance < self.span:
                unit = terms.joined(unit, counted * line.counted(series, distance, self.span))
            for lag, alpha in zip(line.model.lags, line.alphas[:, series, None], strict=True):
                if lag <= distance and alpha.any():
                    unit = terms.joined(
                        unit, terms.thinned(alpha, self.units[distance - lag, sums])
                    )
            self.units[distance, sums] = unit
            share = terms.of_arrivals(line.standard, series, unit)
            result[sums] += line.arrivals.mean[line.law[series, period], None] * share
            levels = discounts * levels + gains * share
        self._add_the_past(result)
        return result


def _describe(
    line: Timeline, series: Rows, end: Rows, span: int, terms: Terms, floor: np.ndarray
) -> np.ndarray:
    """Walk the series in batches of like memory, so that none waits for a longer one."""
    result = np.empty((len(series), len(terms.counted)), terms.counted.dtype)
    fed = np.flatnonzero(line.fed[series])
    for batch in batches((end[fed] + 2) * result.shape[1], 4 * _CELLS_AT_ONCE):
        sums = fed[batch]
        result[sums] = _FedWalk(line, series[sums], end[sums], span, terms).total(floor[sums])
    order = np.lexsort((series, line.memory[series]))
    order = order[~line.fed[series[order]]]
    starts = np.r_[np.flatnonzero(np.diff(series[order], prepend=-1)), len(order)]
    depth = np.minimum(line.memory[series[order[starts[:-1]]]] + span, line.counts.shape[1])
    for batch in batches((depth + np.diff(starts)) * result.shape[1], _CELLS_AT_ONCE):
        sums = order[starts[batch.start] : starts[batch.stop]]
        result[sums] = _Walk(line, series[sums], end[sums], span, terms).total(floor[sums])
    return result


def moments(line: Timeline, series: Rows, end: Rows, span: int) -> Float[np.ndarray, "sums 2"]:
    """The mean and variance of the sum of the `span` counts that end in each period `end`."""
    return _describe(line, series, end, span, Moments(), np.full(len(series), -np.inf))


def log_pgf(
    line: Timeline,
    series: Rows,
    end: Rows,
    span: int,
    w: Complex[np.ndarray, " m"],
    floor: Float[np.ndarray, " sums"],
) -> Complex[np.ndarray, "sums m"]:
    """The logs of the same sums' generating functions, at 1 + w.

    Shares only lower them, so where one is below its `floor` the rest may be left out.
    """
    pieces = np.array_split(w, -(-len(w) * line.counts.shape[1] // _CELLS_OF_A_SERIES))
    return np.hstack(
        [_describe(line, series, end, span, Generating(part), floor) for part in pieces]
    )
