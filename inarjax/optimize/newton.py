"""Newton's method with a backtracking line search, as pure functions of a state.

With gradient g and information H, the step is d = H^-1 g within the constraints (see `step`). A
length t is accepted under Armijo's condition, f(z + t d) - f(z) >= 1e-4 t g.d, and otherwise
shortened by quadratic interpolation. A search ends when the squared Newton decrement, g.d, is below
`TOLERANCE`. It is twice the gain that the quadratic model predicts.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.derivatives import Derivatives
from inarjax.likelihood.objective import Objective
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
from inarjax.optimize.discontinuities import Discontinuities, meet_discontinuity
from inarjax.optimize.space import Charts, Frame, Space
from inarjax.optimize.step import newton_step

Numbers = Float[Array, " n"]
Flags = Bool[Array, " n"]

# The squared distance to the maximum, in standard errors, at which a series is done.
TOLERANCE = 1e-12
# Where rounding hides any further gain, or the maximum is at infinity, this much may be promised.
_TOLERANCE_AT_STALL = 1e-7
_SHORTEST = 1e-10
_MOST_REFUSALS = 20  # in a round; more means that the search is creeping up on a jump or a kink
BETTER = 1e-7  # a later start must gain this much, so that rounding never picks the winner
_NEARLY_THERE = 0.02  # from here the quadratic model foretells the end of a search
_FAR_BELOW = 300.0  # a start further below a known maximum is not worth the log domain
# Between rounds each lane takes the chart that suits where it has got to.
_ROUNDS, _STEPS_IN_A_ROUND = 16, 15
_PAST_A_KINK = 1e-8  # what may be lost in passing a kink, where the likelihood is continuous
_ARMIJO = 1e-4
_DRIFT = 0.05  # a slope that moves this far for no gain is on its way to infinity


class SearchState(NamedTuple):
    """The best point so far, and the next step to try.

    Attributes:
        series: Which of the data's series each lane fits.
        known: A value from an earlier start. A search that is heading for no more is given up.
        chart, z: The point, as coordinates in one of the space's charts.
        derivatives: Of the log-likelihood in `z`.
        step, length: The next trial point is z + length * step.
        steps: The steps accepted so far.
        refusals: The trial points refused in this round.
        fresh: The point has not been evaluated yet.
        going, converged: Whether the search goes on; and if not, whether it reached a maximum.
    """

    series: Int[Array, " n"]
    known: Numbers
    chart: Charts
    z: Vectors
    derivatives: Derivatives
    step: Vectors
    length: Numbers
    steps: Numbers
    refusals: Numbers
    fresh: Flags
    going: Flags
    converged: Flags
    discontinuities: Discontinuities | None


def begin(
    space: Space, series: Int[Array, " n"], start: Vectors, known: Numbers, wanted: Flags
) -> SearchState:
    xp, (chart, z) = namespace(start), space.enter(start)
    zero, still = xp.zeros(len(series)), xp.zeros(z.shape)
    derivatives = Derivatives(zero - np.inf, still, linalg.outer(still, still))
    return SearchState(
        series,
        known,
        chart,
        z,
        derivatives,
        still,
        zero + 1,
        zero,
        zero,
        wanted,
        wanted,
        zero > 0,
        Discontinuities.none(space, z),
    )


def _trial(space: Space, search: SearchState) -> tuple[Vectors, Frame, Numbers]:
    """The next point to evaluate, and the value below which it is of no interest."""
    trial = shared(space.settle(search.chart, search.z + search.step * search.length))
    value = search.derivatives.value
    to_beat = namespace(value).where(
        search.fresh, search.known - _FAR_BELOW, value - _rounding(value)
    )
    return trial, space.frame(search.chart, trial), to_beat


def _rounding(value: Numbers) -> Numbers:
    return 2e-13 * (abs(value) + 10)


def _judge(
    space: Space,
    data: Sample | None,
    search: SearchState,
    trial: Vectors,
    frame: Frame,
    found: Derivatives,
) -> tuple[SearchState, Flags]:
    """Accept the trial point, or shorten the step. Also where it was accepted."""
    xp, value, found = namespace(trial), search.derivatives.value, space.pull_back(frame, found)
    slope, rounding = (
        linalg.dot(search.derivatives.gradient, search.step) * search.length,
        _rounding(value),
    )
    finite = xp.isfinite(
        shared(found.value + add_up(found.gradient) + add_up(add_up(found.hessian)))
    )
    gain = xp.where(finite, found.value - value, -np.inf)
    # A full step may gain less than rounding shows; a shortened one must prove itself.
    needed = _ARMIJO * slope - xp.where(search.length == 1, rounding, 0)
    if search.discontinuities is not None:
        needed = xp.where(search.discontinuities.probing, -_PAST_A_KINK, needed)
    good = finite & (search.fresh | (gain >= needed))
    refusals = search.refusals + ~good
    shrink = xp.where(finite, xp.clip(slope / (2 * (slope - gain)), 0.1, 0.5), 0.5)
    hidden = (slope < rounding) | (refusals > _MOST_REFUSALS) | search.fresh
    z, derivatives = choose(good, (trial, found), (search.z, search.derivatives))
    later = search._replace(
        z=z,
        derivatives=derivatives,
        length=shared(xp.where(good, 1, xp.where(hidden, 0, search.length * shrink))),
        steps=search.steps + (good & ~search.fresh),
        refusals=refusals,
    )
    if (discontinuities := search.discontinuities) is not None and data is not None:
        refused = (
            search.going
            & ~(good | search.fresh | discontinuities.probing)
            & (search.chart == space.discontinuous)
        )
        met, passing = meet_discontinuity(
            space, data, discontinuities, search.series, z, search.step, search.length, refused
        )
        retreat = ~good & (discontinuities.near_side > 0)
        length = xp.where(
            retreat, discontinuities.near_side, xp.where(discontinuities.probing, 1, later.length)
        )
        length, at_a_discontinuity = (
            xp.where(met.probing, passing, length),
            met.probing | discontinuities.probing,
        )
        steps, refusals = choose(
            at_a_discontinuity,
            (search.steps + met.probing, search.refusals),
            (later.steps, refusals),
        )
        later = later._replace(
            length=length,
            steps=steps,
            refusals=refusals,
            discontinuities=met._replace(probing=met.probing | retreat),
        )
    return later, good


def _next_round(
    space: Space, search: SearchState, params: Vectors, due: Flags, blocked: Flags
) -> SearchState:
    going = search.going & ~(due & space.diverged(params))
    if space.discontinuous is not None:
        params = space.frame(search.chart, search.z).params
        inside = search.chart == space.discontinuous
        due, blocked = due | blocked | inside, blocked | inside
    chart, z = space.enter(params, blocked)
    moved = due & going & (chart != search.chart)
    if search.discontinuities is not None:
        search = search._replace(discontinuities=search.discontinuities.forgotten(moved, -np.inf))
    now = search.chart, search.z, search.step, search.length
    chart, z, step, length = choose(moved, (chart, z, 0.0, 1.0), now)
    return search._replace(chart=chart, z=z, step=step, length=length, fresh=moved, going=going)


def _plan_step(space: Space, search: SearchState, frame: Frame) -> tuple[Vectors, Numbers]:
    normals, (_, gradient, hessian) = space.of_edges("normal", search.chart), search.derivatives
    room = space.room(search.chart, normals, search.z)
    if search.discontinuities is not None:
        normals, room = map(
            namespace(room).concatenate,
            zip((normals, room), search.discontinuities.as_edges(search.z), strict=True),
        )
    return newton_step(search.z, gradient, -hessian, room, normals, space.fixed_normals(frame))


def _decide(
    space: Space,
    search: SearchState,
    good: Flags,
    params: Vectors,
    step: Vectors,
    decrement: Numbers,
) -> SearchState:
    """Whether to go on, and if so with this step or in another chart."""
    xp, value, discontinuities = namespace(step), search.derivatives.value, search.discontinuities
    stalled = lenient = search.length <= _SHORTEST
    if space.covariates:
        lenient = stalled | (largest(abs(space.betas(step))) > _DRIFT)
    converged = (decrement <= xp.where(lenient, _TOLERANCE_AT_STALL, TOLERANCE)) & (value > -np.inf)
    # A step that an edge cuts short can gain all of the decrement, not just half.
    beaten = (decrement < _NEARLY_THERE) & (value + 1.2 * decrement < search.known + BETTER)
    going = (decrement > 0) & ~(converged | stalled | beaten)
    if discontinuities is not None:
        # Since a discontinuity was met, its other side may have become the better one.
        again = (
            converged
            & ~(beaten | discontinuities.probing)
            & (value > discontinuities.settled + BETTER)
        )
        again &= smallest(discontinuities.as_edges(search.z)[1]) == 0
        step = xp.where(discontinuities.probing, search.step, xp.where(again, 0, step))
        going, converged = (
            going | again | discontinuities.probing,
            converged & ~(again | discontinuities.probing),
        )
        search = search._replace(
            discontinuities=discontinuities.forgotten(again, value),
            length=xp.where(again, 1, search.length),
        )
    going &= search.going & (search.steps < _ROUNDS * _STEPS_IN_A_ROUND)
    due = going & good & ~search.fresh & (search.steps % _STEPS_IN_A_ROUND == 0)
    search = search._replace(
        step=step,
        refusals=xp.where(due, 0, search.refusals),
        fresh=xp.zeros_like(due),
        going=going,
        converged=converged,
    )
    return (
        _next_round(space, search, params, due, ~good)
        if discontinuities is not None or possibly(due)
        else search
    )


def iterate(space: Space, objective: Objective, data: Any, search: SearchState) -> SearchState:
    """One evaluation, and the next step, for lanes that are going."""
    trial, frame, to_beat = _trial(space, search)
    found = objective(data, search.series, frame.params, search.going, to_beat)
    discontinuous = None if space.discontinuous is None else data
    search, good = _judge(space, discontinuous, search, trial, frame, found)
    return _decide(space, search, good, frame.params, *_plan_step(space, search, frame))
