"""The recursion of `branching` where U depends on the period, so that each sum needs its own.

Sums go back from their ends side by side, on the last axis. It is one code for NumPy and for a
program, which gets its complex numbers `Split`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from inarjax.likelihood import fast_paths
from inarjax.models import innovations
from inarjax.models.model import Model
from inarjax.numerics import complex_logs
from inarjax.numerics.lanes import Array, either, namespace, picked, possibly, repeat, shared
from inarjax.numerics.split_complex import Split
from inarjax.optimize.effort import feedback_has_come_to_repay
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting.timeline import Timeline
from inarjax.runtime.padding import padded
from inarjax.runtime.schedule import Rows, check_for_interrupt, compiling, tile_scale
from inarjax.runtime.tiles import Tiled, in_tiles

Values = Any  # complex, with the shape (points, sums): NumPy's, or `Split`
Cells = Float[Array, " cells"]

# These change only speed.
_CELLS_IN_NUMPY = 1 << 14  # points times sums, whose arrays then stay in the cache
_POINTS, _LANES = 4, 128  # of a program's tile. Small counts need only a few points.
_TILES_IN_A_CALL = 64
_LEAST_CELLS = 1 << 15  # of a program's `_Periods`, so that most jobs need only one program


def product(one: Values | None, other: Values) -> Values:
    """Of two generating functions, each less 1 and the result too. None stands for 1."""
    return other if one is None else one + other + one * other


class _Periods(NamedTuple):
    """A cell for each period of each series. Before a series' first is one that adds nothing.

    Attributes:
        counted: 1 unless the period is closed.
        known: The count, or 0. None if known counts have no descendants.
        random, paused, feed: 1 where the timeline's flag is set.
        law: Without feedback, which of the timeline's `arrivals` it has.
        own: With feedback, the innovations' mean and then their other parameters.
        thinnings: For each distance, alpha and the thinning's other parameters.
    """

    counted: Cells
    known: Cells | None
    random: Cells
    paused: Cells | None
    thinnings: tuple[tuple[Cells, ...], ...]
    law: Int[Array, " cells"] | None = None
    own: tuple[Cells, ...] = ()
    feed: Cells | None = None
    gains: tuple[Cells, ...] = ()
    discounts: tuple[Cells, ...] = ()

    @classmethod
    def of(cls, line: Timeline, feeds_back: bool) -> _Periods:
        def cells(values: np.ndarray, first: Any = 0.0) -> Cells:
            result = np.empty((len(values), values.shape[1] + 1), np.result_type(first))
            result[:, 0], result[:, 1:] = first, values
            return result.ravel()

        def parameter(values: np.ndarray) -> Cells:
            return cells(values, values[:, 0])

        paused = cells(line.paused) if line.paused.any() else None
        thinnings = tuple(tuple(map(parameter, own)) for _, own in line.thinnings)
        known = cells(np.nan_to_num(line.counts)) if thinnings or paused is not None else None
        flags = cells(~line.closed), known, cells(line.random), paused
        if not feeds_back:
            return cls(*flags, thinnings, law=parameter(line.law))
        assert line.feedback is not None
        feed, gains, discounts = line.feedback
        own = line.arrivals.mean[line.law], *line.arrivals.params[1:, line.law]
        return cls(
            *flags,
            thinnings,
            own=tuple(map(parameter, own)),
            feed=cells(feed),
            gains=tuple(map(cells, gains)),
            discounts=tuple(map(cells, discounts)),
        )


class _Sums(NamedTuple):
    """Each one's `first` and `last` cell, and the real and imaginary parts of its points `w`.

    They go back by at most so many `steps`, and add up the counts of the first `span` of those.
    """

    first: Int[Array, " sums"]
    last: Int[Array, " sums"]
    steps: Int[Array, " sums"]
    span: Int[Array, " sums"]
    w: Float[Array, "2 points #sums"]


class _State(NamedTuple):
    """The terms so far; A for each level; and what later periods gave to U of the next earlier."""

    result: Values
    adjoints: tuple[Values, ...]
    descendants: tuple[Values | None, ...]


@dataclass(frozen=True)
class _Recursion:
    """The thinnings reach back by these `distances`. Without feedback it needs the `arrivals`."""

    model: Model
    distances: tuple[int, ...]
    arrivals: innovations.Pgf | None = None

    def _with_innovations(self, state: _State, now: _Periods, unit: Values) -> _State:
        if self.arrivals is not None:
            assert now.law is not None
            terms = self.arrivals.log(now.law, unit.T.copy()).T
            return state._replace(result=state.result + terms)
        mean, *others = now.own
        per_mean = shared(self.model.law._log_pgf(shared(unit), 0 * now.random, *others))
        levels = zip(state.adjoints, now.gains, now.discounts, strict=True)
        adjoints = tuple(discount * old + gain * per_mean for old, gain, discount in levels)
        return state._replace(result=state.result + mean * per_mean, adjoints=adjoints)

    def _step(self, state: _State, now: _Periods, counted: Values | None) -> _State:
        """One period back. `counted` is what a unit adds by itself there, less 1."""
        unit, *earlier = *state.descendants, None
        if now.feed is not None and possibly(now.feed):
            exponent = _masked(reduce(add, state.adjoints), now.feed)
            unit = product(unit, complex_logs.expm1(shared(exponent)))
        if counted is not None:
            unit = product(unit, counted)
        if unit is None:
            return state._replace(descendants=tuple(earlier))

        if now.known is not None:
            state = state._replace(result=_with_known(state.result, now.known, unit))
        if now.paused is not None:
            earlier[0] = product(earlier[0], unit * now.paused)
        if possibly(now.random):
            unit = _masked(unit, now.random)
            state = self._with_innovations(state, now, unit)
            for distance, own in zip(self.distances, now.thinnings, strict=True):
                survivors = self.model.thinning.unit_pgf(unit, *own)
                earlier[distance - 1] = product(earlier[distance - 1], survivors)
        return state._replace(descendants=tuple(earlier))

    def __call__(self, periods: _Periods, sums: _Sums) -> Float[Array, "2 points sums"]:
        """The real and imaginary parts of the log generating functions."""
        xp = namespace(sums.w)
        w = sums.w[0] + 1j * sums.w[1] if xp is np else Split(*sums.w)
        zero = w * xp.zeros(len(sums.last))

        def step(back: Array, state: _State) -> _State:
            check_for_interrupt()
            cells = xp.maximum(sums.last - back, sums.first)
            now = jax.tree.map(lambda each: picked(each, cells), periods)
            inside = back < sums.span
            return self._step(state, now, w * (now.counted * inside) if possibly(inside) else None)

        depth = max(self.distances, default=int(periods.paused is not None))
        descendants = (None if xp is np else zero,) * depth
        start = _State(zero, (zero,) * len(periods.gains), descendants)
        result = repeat(sums.steps.max(), step, start).result
        return xp.stack([result.real, result.imag])


def _with_known(result: Values, counts: Cells, unit: Values) -> Values:
    return either(
        (counts > 0).any(), lambda: result + counts * complex_logs.log1p(unit), lambda: result
    )


def _masked(values: Values, mask: Cells) -> Values:
    return values if namespace(mask) is np and mask.all() else values * mask


class PeriodRecursion:
    """For the series of a timeline that have feedback, or for those that have none."""

    def __init__(self, line: Timeline, feeds_back: bool) -> None:
        distances = tuple(distance for distance, _ in line.thinnings)
        self._line, self._periods = line, _Periods.of(line, feeds_back)
        self._recursion = _Recursion(line.model, distances, None if feeds_back else line.arrivals)
        reach = max(distances, default=0)
        self._has_program = feeds_back and fast_paths.has_feedback_program(line.model, reach)

    def log_pgf(
        self, series: Rows, end: Rows, span: int, w: Complex[np.ndarray, " m"]
    ) -> Complex[np.ndarray, "sums m"]:
        """Of the sums of the `span` counts that end in each period `end`."""
        line = self._line
        earliest = (line.counts != 0).argmax(1)[series]
        steps = np.minimum(end - earliest, line.memory[series] + span) + 1
        order = np.argsort(steps, kind="stable")  # so that no sum waits for a longer one
        first = series * (line.counts.shape[1] + 1)
        lanes = np.stack([first, first + 1 + end, steps, np.full(len(end), span)])[:, order]
        points = np.stack([w.real, w.imag])
        compiles = self._has_program and (
            compiling(fast_paths.FEEDBACK) or feedback_has_come_to_repay(int(steps.sum()) * len(w))
        )
        found = (self._compiled if compiles else self._in_numpy)(lanes.astype(np.int32), points)
        result = np.empty((len(series), len(w)), complex)
        result.real[order], result.imag[order] = found
        return result

    def _in_numpy(
        self, lanes: Int[np.ndarray, "4 sums"], points: Float[np.ndarray, "2 m"]
    ) -> Float[np.ndarray, "2 sums m"]:
        parts = [
            self._recursion(self._periods, _Sums._make([*lanes[:, some], points[..., None]]))
            for some in batches(np.full(lanes.shape[1], points.shape[1]), _CELLS_IN_NUMPY)
        ]
        return np.concatenate(parts, 2).swapaxes(1, 2)

    def _compiled(
        self, lanes: Int[np.ndarray, "4 sums"], points: Float[np.ndarray, "2 m"]
    ) -> Float[np.ndarray, "2 sums m"]:
        """Each sum takes a lane for every few of the points."""
        count, cells = lanes.shape[1], len(self._periods.counted)
        groups = np.moveaxis(in_tiles(points, _POINTS), 0, -1)
        spread = _Sums._make([*np.repeat(lanes, groups.shape[-1], 1), np.tile(groups, count)])
        tiles = jax.tree.map(lambda each: in_tiles(each, _LANES * tile_scale()), spread)
        size = max(4 ** int(np.ceil(np.log2(cells) / 2)), _LEAST_CELLS)
        periods = jax.tree.map(lambda each: padded(each, {0: size}, "unset"), self._periods)
        found = np.concatenate([*Tiled(self._recursion, _TILES_IN_A_CALL)(periods, tiles)])
        by_lane = found.transpose(1, 0, 3, 2).reshape(2, -1, _POINTS)[:, : len(spread.last)]
        return by_lane.reshape(2, count, -1)[..., : points.shape[1]]
