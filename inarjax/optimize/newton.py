"""A safeguarded Newton method with backtracking, as pure functions of a state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.jets import Jet
from inarjax.likelihood.sample import Sample
from inarjax.numerics import linalg
from inarjax.numerics.lanes import (
    Array,
    add_up,
    choose,
    largest,
    namespace,
    possibly,
    shared,
    smallest,
)
from inarjax.numerics.linalg import Vectors
from inarjax.numerics.regions import region
from inarjax.optimize.space import Charts, Frame, Space
from inarjax.optimize.step import newton_step
from inarjax.optimize.walls import Walls, meet_wall

Numbers = Float[Array, " n"]
Flags = Bool[Array, " n"]

# The squared distance to the maximum, in standard errors, at which a series is done.
TOLERANCE = 1e-12
# Where rounding hides any further gain, or the maximum is at infinity, this much may be promised.
_TOLERANCE_AT_STALL = 1e-7
_SHORTEST = 1e-10
_MOST_REFUSALS = 20  # in a round; more means that the climb is creeping up on a jump or a kink
BETTER = 1e-7  # a later start must gain this much, so that rounding never picks the winner
_NEARLY_THERE = 0.02  # from here the quadratic model foretells the end of a climb
_FAR_BELOW = 300.0  # a start further below a known maximum is not worth the log domain
# Between rounds each lane takes the chart that suits where it has got to.
_ROUNDS, _STEPS_IN_A_ROUND = 16, 15
_PAST_A_KINK = 1e-8  # what may be lost in passing a wall at which the likelihood is continuous
_DRIFT = 0.05  # a slope that moves this far for no gain is on its way to infinity


class Climb(NamedTuple):
    """The best point so far, and the next step to try. A `fresh` point awaits its first jet."""

    series: Int[Array, " n"]
    known: Numbers  # a climb that is heading for no more than this is given up
    chart: Charts
    z: Vectors
    jet: Jet
    step: Vectors
    length: Numbers
    steps: Numbers
    refusals: Numbers
    fresh: Flags
    going: Flags
    converged: Flags
    walls: Walls | None


def begin(
    space: Space, series: Int[Array, " n"], start: Vectors, known: Numbers, wanted: Flags
) -> Climb:
    xp, (chart, z) = namespace(start), space.enter(start)
    zero, still = xp.zeros(len(series)), xp.zeros(z.shape)
    jet = Jet(zero - np.inf, still, linalg.outer(still, still))
    return Climb(
        series,
        known,
        chart,
        z,
        jet,
        still,
        zero + 1,
        zero,
        zero,
        wanted,
        wanted,
        zero > 0,
        Walls.none(space, z),
    )


@region
def _trial(space: Space, climb: Climb) -> tuple[Vectors, Frame, Numbers]:
    """The next point to evaluate, and the value below which it is of no interest."""
    trial = shared(space.settle(climb.chart, climb.z + climb.step * climb.length))
    value = climb.jet.value
    to_beat = namespace(value).where(
        climb.fresh, climb.known - _FAR_BELOW, value - _rounding(value)
    )
    return trial, space.frame(climb.chart, trial), to_beat


def _rounding(value: Numbers) -> Numbers:
    return 2e-13 * (abs(value) + 10)


@region
def _judge(
    space: Space, data: Sample | None, climb: Climb, trial: Vectors, frame: Frame, found: Jet
) -> tuple[Climb, Flags]:
    """Accept the trial point, or shorten the step. Also where it was accepted."""
    xp, value, found = namespace(trial), climb.jet.value, space.pull_back(frame, found)
    slope, rounding = linalg.dot(climb.jet.gradient, climb.step) * climb.length, _rounding(value)
    finite = xp.isfinite(
        shared(found.value + add_up(found.gradient) + add_up(add_up(found.hessian)))
    )
    gain = xp.where(finite, found.value - value, -np.inf)
    # A full step may gain less than rounding shows; a shortened one must prove itself.
    needed = 1e-4 * slope - xp.where(climb.length == 1, rounding, 0)
    if climb.walls is not None:
        needed = xp.where(climb.walls.probing, -_PAST_A_KINK, needed)
    good = finite & (climb.fresh | (gain >= needed))
    refusals = climb.refusals + ~good
    shrink = xp.where(finite, xp.clip(slope / (2 * (slope - gain)), 0.1, 0.5), 0.5)
    hidden = (slope < rounding) | (refusals > _MOST_REFUSALS) | climb.fresh
    z, jet = choose(good, (trial, found), (climb.z, climb.jet))
    later = climb._replace(
        z=z,
        jet=jet,
        length=shared(xp.where(good, 1, xp.where(hidden, 0, climb.length * shrink))),
        steps=climb.steps + (good & ~climb.fresh),
        refusals=refusals,
    )
    if (walls := climb.walls) is not None and data is not None:
        refused = (
            climb.going & ~(good | climb.fresh | walls.probing) & (climb.chart == space.walled)
        )
        met, passing = meet_wall(
            space, data, walls, climb.series, z, climb.step, climb.length, refused
        )
        retreat = ~good & (walls.near_side > 0)
        length = xp.where(retreat, walls.near_side, xp.where(walls.probing, 1, later.length))
        length, at_a_wall = xp.where(met.probing, passing, length), met.probing | walls.probing
        steps, refusals = choose(
            at_a_wall, (climb.steps + met.probing, climb.refusals), (later.steps, refusals)
        )
        later = later._replace(
            length=length,
            steps=steps,
            refusals=refusals,
            walls=met._replace(probing=met.probing | retreat),
        )
    return later, good


def _next_round(space: Space, climb: Climb, params: Vectors, due: Flags, blocked: Flags) -> Climb:
    going = climb.going & ~(due & space.diverged(params))
    if space.walled is not None:
        params = space.frame(climb.chart, climb.z).params
        inside = climb.chart == space.walled
        due, blocked = due | blocked | inside, blocked | inside
    chart, z = space.enter(params, blocked)
    moved = due & going & (chart != climb.chart)
    if climb.walls is not None:
        climb = climb._replace(walls=climb.walls.forgotten(moved, -np.inf))
    now = climb.chart, climb.z, climb.step, climb.length
    chart, z, step, length = choose(moved, (chart, z, 0.0, 1.0), now)
    return climb._replace(chart=chart, z=z, step=step, length=length, fresh=moved, going=going)


@region
def _plan_step(space: Space, climb: Climb, frame: Frame) -> tuple[Vectors, Numbers]:
    normals, (_, gradient, hessian) = space.of_edges("normal", climb.chart), climb.jet
    room = space.room(climb.chart, normals, climb.z)
    if climb.walls is not None:
        normals, room = map(
            namespace(room).concatenate,
            zip((normals, room), climb.walls.as_edges(climb.z), strict=True),
        )
    return newton_step(climb.z, gradient, -hessian, room, normals, space.fixed_normals(frame))


@region
def _decide(
    space: Space, climb: Climb, good: Flags, params: Vectors, step: Vectors, promise: Numbers
) -> Climb:
    """Whether to go on, and if so with this step or in another chart."""
    xp, value, walls = namespace(step), climb.jet.value, climb.walls
    stalled = lenient = climb.length <= _SHORTEST
    if space.covariates:
        lenient = stalled | (largest(abs(space.betas(step))) > _DRIFT)
    converged = (promise <= xp.where(lenient, _TOLERANCE_AT_STALL, TOLERANCE)) & (value > -np.inf)
    # A step that an edge cuts short can gain all of its promise, not just half.
    beaten = (promise < _NEARLY_THERE) & (value + 1.2 * promise < climb.known + BETTER)
    going = (promise > 0) & ~(converged | stalled | beaten)
    if walls is not None:
        # Since a wall was met, its other side may have become the better one.
        again = converged & ~(beaten | walls.probing) & (value > walls.settled + BETTER)
        again &= smallest(walls.as_edges(climb.z)[1]) == 0
        step = xp.where(walls.probing, climb.step, xp.where(again, 0, step))
        going, converged = going | again | walls.probing, converged & ~(again | walls.probing)
        climb = climb._replace(
            walls=walls.forgotten(again, value), length=xp.where(again, 1, climb.length)
        )
    going &= climb.going & (climb.steps < _ROUNDS * _STEPS_IN_A_ROUND)
    due = going & good & ~climb.fresh & (climb.steps % _STEPS_IN_A_ROUND == 0)
    climb = climb._replace(
        step=step,
        refusals=xp.where(due, 0, climb.refusals),
        fresh=xp.zeros_like(due),
        going=going,
        converged=converged,
    )
    return (
        _next_round(space, climb, params, due, ~good)
        if walls is not None or possibly(due)
        else climb
    )


def iterate(space: Space, objective: Callable[..., Jet], data: Any, climb: Climb) -> Climb:
    """One evaluation, and the next step, for lanes that are going."""
    trial, frame, to_beat = _trial(space, climb)
    found = objective(data, climb.series, frame.params, climb.going, to_beat)
    walled = None if space.walled is None else data
    climb, good = _judge(space, walled, climb, trial, frame, found)
    return _decide(space, climb, good, frame.params, *_plan_step(space, climb, frame))
