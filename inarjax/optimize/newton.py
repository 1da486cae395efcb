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

# These change a result.
# The squared distance to the maximum, in standard errors, at which a series is done.
TOLERANCE = 1e-12
# Where rounding hides any further gain, or the maximum is at infinity, this much may be promised.
_TOLERANCE_AT_STALL = 1e-7
_SHORTEST = 1e-10  # a step's length, below which it moves nothing but the last digits
_MOST_REFUSALS = 20  # in a round; more means that the search is creeping up on a jump or a kink
BETTER = 1e-7  # a later start must gain this much, so that rounding never picks the winner
# Between rounds each lane takes the chart that suits where it has got to. Most need only one round.
_STEPS_IN_A_ROUND = 15
_ROUNDS = 16
_PAST_A_KINK = 1e-8  # what may be lost in passing a kink, where the likelihood is continuous
_ARMIJO = 1e-4  # the customary share of the promised gain (Nocedal and Wright)
_SHRINKING = 0.1, 0.5  # the customary safeguards on interpolating a shorter step
_DRIFT = 0.05  # a slope that moves this far for no gain is on its way to infinity

# These change only speed, by giving up a start that will not beat a known maximum.
_NEARLY_THERE = 0.02  # a decrement from which the quadratic model foretells the end of a search
# A step gains half the decrement, or all of it if an edge cuts it short. This leaves a margin.
_MOST_GAIN = 1.2
_FAR_BELOW = 300.0  # a start further below is not worth the log domain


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
        discontinuities: The jumps and kinks that it has met, if the model has any.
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
    """The first trial point is the start itself: a step of 0 from a value of -inf."""
    xp = namespace(start)
    chart, z = space.enter(start)
    zero = xp.zeros(len(series))
    no_step = xp.zeros(z.shape)
    return SearchState(
        series=series,
        known=known,
        chart=chart,
        z=z,
        derivatives=Derivatives(zero - np.inf, no_step, linalg.outer(no_step, no_step)),
        step=no_step,
        length=zero + 1,
        steps=zero,
        refusals=zero,
        fresh=wanted,
        going=wanted,
        converged=zero > 0,
        discontinuities=Discontinuities.none(space, z),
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
    """The error of a log-likelihood: a thousand units in its last place, and more near 0."""
    return 2e-13 * (abs(value) + 10)


def _line_search(
    search: SearchState, trial: Vectors, found: Derivatives
) -> tuple[SearchState, Flags]:
    """Accept the trial point, or shorten the step. Also where it was accepted."""
    xp = namespace(trial)
    value = search.derivatives.value
    rounding = _rounding(value)
    promised = linalg.dot(search.derivatives.gradient, search.step) * search.length
    finite = found.finite
    gain = xp.where(finite, found.value - value, -np.inf)
    # A full step may gain less than rounding shows; a shortened one must prove itself.
    needed = _ARMIJO * promised - xp.where(search.length == 1, rounding, 0)
    if search.discontinuities is not None:
        needed = xp.where(search.discontinuities.probing, -_PAST_A_KINK, needed)
    accepted = finite & (search.fresh | (gain >= needed))

    refusals = search.refusals + ~accepted
    parabolas_peak = promised / (2 * (promised - gain))
    shrink = xp.where(finite, xp.clip(parabolas_peak, *_SHRINKING), _SHRINKING[1])
    futile = (promised < rounding) | (refusals > _MOST_REFUSALS) | search.fresh
    z, derivatives = choose(accepted, (trial, found), (search.z, search.derivatives))
    later = search._replace(
        z=z,
        derivatives=derivatives,
        length=shared(xp.where(accepted, 1, xp.where(futile, 0, search.length * shrink))),
        steps=search.steps + (accepted & ~search.fresh),
        refusals=refusals,
    )
    return later, accepted


def _probe_discontinuity(
    space: Space, data: Sample, search: SearchState, later: SearchState, accepted: Flags
) -> SearchState:
    """Overrule the line search, which went from `search` to `later`, where a step crossed a plane.

    The next trial is just beyond that plane; and if that is refused too, just short of it.
    """
    xp = namespace(accepted)
    known = search.discontinuities
    assert known is not None
    in_chart = search.going & (search.chart == space.discontinuous)
    refused = in_chart & ~(accepted | search.fresh | known.probing)
    met, beyond = meet_discontinuity(
        space, data, known, search.series, later.z, search.step, search.length, refused
    )
    retreats = ~accepted & (known.near_side > 0)
    length = xp.where(known.probing, 1, later.length)
    length = xp.where(retreats, known.near_side, length)
    length = xp.where(met.probing, beyond, length)
    # Meeting a plane counts as one step, however its probes end.
    probes = met.probing | known.probing
    return later._replace(
        length=length,
        steps=xp.where(probes, search.steps + met.probing, later.steps),
        refusals=xp.where(probes, search.refusals, later.refusals),
        discontinuities=met._replace(probing=met.probing | retreats),
    )


def _next_round(
    space: Space, search: SearchState, params: Vectors, due: Flags, blocked: Flags
) -> SearchState:
    """Move the lanes that are `due` to the chart that suits them, or end those that have diverged.

    A `blocked` one, whose step was refused, may enter the chart that has discontinuities at once.
    """
    going = search.going & ~(due & space.diverged(params))
    if space.discontinuous is not None:
        params = space.frame(search.chart, search.z).params
        blocked = blocked | (search.chart == space.discontinuous)
        due = due | blocked
    chart, z = space.enter(params, blocked)
    moved = due & going & (chart != search.chart)
    if search.discontinuities is not None:
        search = search._replace(discontinuities=search.discontinuities.forgotten(moved, -np.inf))
    now = search.chart, search.z, search.step, search.length
    chart, z, step, length = choose(moved, (chart, z, 0.0, 1.0), now)
    return search._replace(chart=chart, z=z, step=step, length=length, fresh=moved, going=going)


def _plan_step(space: Space, search: SearchState, frame: Frame) -> tuple[Vectors, Numbers]:
    """Newton's step within the edges, and its squared decrement."""
    normals = space.of_edges("normal", search.chart)
    room = space.room(search.chart, normals, search.z)
    if search.discontinuities is not None:
        xp = namespace(room)
        planes, room_to_planes = search.discontinuities.as_edges(search.z)
        normals = xp.concatenate([normals, planes])
        room = xp.concatenate([room, room_to_planes])
    _, gradient, hessian = search.derivatives
    return newton_step(search.z, gradient, -hessian, room, normals, space.fixed_normals(frame))


def _terminate(space: Space, search: SearchState, step: Vectors, decrement: Numbers) -> SearchState:
    """With the next `step`, and with whether each lane has converged or goes on."""
    xp = namespace(step)
    value = search.derivatives.value
    stalled = search.length <= _SHORTEST
    lenient = stalled
    if len(unbounded := np.flatnonzero(space.unbounded)):
        lenient = stalled | (largest(abs(step[unbounded])) > _DRIFT)
    tolerance = xp.where(lenient, _TOLERANCE_AT_STALL, TOLERANCE)
    converged = (decrement <= tolerance) & (value > -np.inf)
    beaten = (decrement < _NEARLY_THERE) & (value + _MOST_GAIN * decrement < search.known + BETTER)
    going = (decrement > 0) & ~(converged | stalled | beaten)

    if (planes := search.discontinuities) is not None:
        # Since a plane was met, its other side may have become the better one.
        on_a_plane = smallest(planes.as_edges(search.z)[1]) == 0
        has_gained = value > planes.settled + BETTER
        again = converged & on_a_plane & has_gained & ~(beaten | planes.probing)
        step = xp.where(planes.probing, search.step, xp.where(again, 0, step))
        going |= again | planes.probing
        converged &= ~(again | planes.probing)
        length = xp.where(again, 1, search.length)
        search = search._replace(discontinuities=planes.forgotten(again, value), length=length)
    going &= search.going & (search.steps < _ROUNDS * _STEPS_IN_A_ROUND)
    return search._replace(step=step, going=going, converged=converged)


def iterate(space: Space, objective: Objective, data: Any, search: SearchState) -> SearchState:
    """One evaluation, and the next step, for lanes that are going."""
    trial, frame, to_beat = _trial(space, search)
    found = objective(data, search.series, frame.params, search.going, to_beat)
    later, accepted = _line_search(search, trial, space.pull_back(frame, found))
    has_planes = space.discontinuous is not None
    if has_planes:
        later = _probe_discontinuity(space, data, search, later, accepted)
    later = _terminate(space, later, *_plan_step(space, later, frame))

    xp = namespace(trial)
    stepped = later.going & accepted & ~later.fresh
    round_ends = stepped & (later.steps % _STEPS_IN_A_ROUND == 0)
    refusals = xp.where(round_ends, 0, later.refusals)
    later = later._replace(refusals=refusals, fresh=xp.zeros_like(stepped))
    if has_planes or possibly(round_ends):
        return _next_round(space, later, frame.params, round_ends, ~accepted)
    return later
