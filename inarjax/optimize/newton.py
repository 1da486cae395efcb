"""A batched Newton method with backtracking. Finished series are retired at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.likelihood.jets import Jet
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.space import Space
from inarjax.optimize.step import Normals, newton_step
from inarjax.runtime.schedule import Rows

# (which series, their coordinates, the values to beat) -> the jet in those coordinates
Evaluate = Callable[[Rows, Vectors, Float[np.ndarray, " n"]], Jet]

# The squared distance to the maximum, in standard errors, at which a series is done.
TOLERANCE = 1e-12
# Where rounding hides any further gain, this much may still be promised.
_TOLERANCE_AT_STALL = 1e-7
_SHORTEST = 1e-10
_MOST_REFUSALS = 20  # more means that the climb is creeping up on a jump or a kink
BETTER = 1e-7  # a later start must gain this much, so that rounding never picks the winner
_NEARLY_THERE = 0.02  # from here the quadratic model foretells the end of a climb
_FAR_BELOW = 300.0  # a start further below a known maximum is not worth the log domain


class Climb(NamedTuple):
    z: Vectors
    jet: Jet
    promise: Float[np.ndarray, " n"]  # twice the gain that one more step would give
    converged: Bool[np.ndarray, " n"]
    unfinished: Bool[np.ndarray, " n"]  # out of steps, but still rising


def _is_finite(jet: Jet) -> Bool[np.ndarray, " n"]:
    return np.isfinite(jet.value + jet.gradient.sum(0) + jet.hessian.sum((0, 1)))


def climb(
    evaluate: Evaluate,
    space: Space,
    z: Vectors,
    fixed: Normals,
    known: Float[np.ndarray, " n"],
    max_steps: int,
) -> Climb:
    """Maximise from z. A climb that is heading for no more than `known` is given up."""
    count = z.shape[1]
    z = space.settle(z.copy())
    jet = Jet(*map(np.array, evaluate(np.arange(count), z, known - _FAR_BELOW)))
    jet.value[~_is_finite(jet)] = -np.inf
    step, promise, length = np.zeros_like(z), np.full(count, np.inf), np.ones(count)
    steps, refusals = np.zeros((2, count), int)
    going = np.isfinite(jet.value)
    moved = np.flatnonzero(going)
    while True:
        if len(moved):
            here = z[:, moved]
            step[:, moved], promise[moved] = newton_step(
                here,
                jet.gradient[:, moved],
                -jet.hessian[..., moved],
                space.room(here),
                space.normals,
                fixed[..., moved],
            )
            length[moved] = 1
        # A step that an edge cuts short can gain all of its promise, not just half.
        beaten = (promise < _NEARLY_THERE) & (jet.value + 1.2 * promise < known + BETTER)
        going &= ~beaten & (promise > TOLERANCE) & (length > _SHORTEST) & (steps < max_steps)
        if not len(rows := np.flatnonzero(going)):
            break

        move = step[:, rows] * length[rows]
        trial = space.settle(z[:, rows] + move)
        value, slope = jet.value[rows], (jet.gradient[:, rows] * move).sum(0)
        rounding = 2e-13 * (np.abs(value) + 10)
        found = evaluate(rows, trial, value - rounding)
        gain = np.where(_is_finite(found), found.value - value, -np.inf)
        # A full step may gain less than rounding shows; a shortened one must prove itself.
        good = gain >= 1e-4 * slope - np.where(length[rows] == 1, rounding, 0)
        moved = rows[good]
        z[:, moved] = trial[:, good]
        for old, new in zip(jet, found, strict=True):
            old[..., moved] = new[..., good]
        steps[moved] += 1
        shrink = np.where(np.isfinite(gain), np.clip(slope / (2 * (slope - gain)), 0.1, 0.5), 0.5)
        refusals[rows] += ~good
        hidden = (slope < rounding) | (refusals[rows] > _MOST_REFUSALS)
        length[rows] *= np.where(good, 1, np.where(hidden, 0, shrink))

    stalled = length <= _SHORTEST
    converged = promise <= np.where(stalled, _TOLERANCE_AT_STALL, TOLERANCE)
    return Climb(z, jet, promise, converged, np.isfinite(promise) & ~(converged | stalled | beaten))
