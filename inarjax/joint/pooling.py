"""Pooling: each series' parameters are drawn toward the panel's, by amounts that the data choose.

On the scales of `roles`, series i has the parameters y[i] = m[i] + d[i]. Its centre m[i] is the
panel's values v, some with a slope in the log of its mean count, and its deviation d[i] has a
normal prior with standard deviations `spreads`. The seasonal centres have one about 0, with
`season`. The estimates are the mode of

    sum over i of (loglik[i](y[i]) - |d[i] / spreads|^2 / 2)  -  |seasonal v / season|^2 / 2.

Newton's method finds it. The Hessian has an arrow shape, so a Schur complement eliminates the
deviations series by series, and a step costs time linear in the panel. Between steps, each spread
moves to where Laplace's approximation of the evidence is highest: this is empirical Bayes.

This module decides when to step, to change the spreads and to stop. `pooled_step` makes one step,
from the series' side in `pooled_block` and the panel's in `prior`. `roles` says
which parameters have a spread or a slope, and `candidates` what tied and own constants are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from inarjax.joint.map_reduce import MapReduce, Part, mapped
from inarjax.joint.pooled_block import TOLERANCE, PooledBlock, Start
from inarjax.joint.pooled_step import Move, NewtonStep
from inarjax.joint.prior import Prior
from inarjax.joint.roles import COSTLY_PANEL, WIDE_SPREAD, Roles
from inarjax.joint.starts import start_for
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.memory import release_freed_arrays

# These change a result.
_MOST_STEPS = 100  # several times what a search needs. After them the status is `not_converged`.
# The factors by which the spreads may change, in turn. They narrow, so that the changes end.
_REACHES = (4, 4, 4, 2, 2, 2, 1.5, 1.5)
# Far from the mode the Hessian misleads, and the outer products of the scores are safer (Berndt,
# Hall, Hall and Hausman). They serve a cold start's first steps, and the step after a short one.
_BHHH_STEPS = 3
_CUT_SHORT = 0.2  # the length of a step that was shortened twice
# The decrement, and twice a change in log-likelihood, are like chi-square statistics. Limits on
# them allow so much more than is expected, for the panel's own values and for chance.
_MARGIN = 10
_ROUGH_DECREMENT = 0.5  # for each series: enough to compare fits, once the last step is allowed for
_OPTIMISM = 4  # a search is given up only if so many times the promised gain would not do


class Pooled(NamedTuple):
    """A pooled fit.

    Attributes:
        blocks: The parts, with what was found for their series.
        errors: The standard errors of the prior's values.
        evidence: Laplace's approximation to the log of the marginal likelihood.
        held_back: Whether a spread would grow if its role allowed.
    """

    blocks: MapReduce
    prior: Prior
    errors: Float[np.ndarray, " k+slopes"]
    evidence: float
    held_back: bool


class _State(NamedTuple):
    """The search at a point.

    Attributes:
        newton: The step from there.
        steps: How many were taken.
        bhhh: Whether the scores' outer products stand in for the Hessian there.
        length: The share of the last step that the line search allowed.
        reaches: One for each change of the spreads that is still allowed.
        was_settled: The panel's values and spreads were final before the last step, too.
        stable: The spreads were reconsidered there and stayed, or can change no more.
        dropped: A spread became 0 there.
        hopeless: The evidence will not reach what it has to beat.
    """

    newton: NewtonStep
    steps: int
    bhhh: bool
    length: float
    reaches: tuple[float, ...]
    was_settled: bool = False
    stable: bool = False
    dropped: bool = False
    hopeless: bool = False


@dataclass(frozen=True)
class _Search:
    """For so many `series`, from a start that is `cold` unless an earlier fit gave it."""

    series: int
    cold: bool
    to_beat: float
    rough: bool

    def init(self, blocks: MapReduce, prior: Prior) -> _State:
        newton = NewtonStep.at(blocks, prior)
        return self._reconsidered(_State(newton, 0, self.cold, 1.0, _REACHES))

    def step(self, state: _State) -> _State:
        steps = state.steps + 1
        early = self.cold and steps < _BHHH_STEPS
        misled = state.length < _CUT_SHORT and not state.bhhh
        bhhh = early or misled
        move = self._move(state, bhhh)
        newton = NewtonStep.at(move.blocks, move.prior)
        later = _State(newton, steps, bhhh, move.length, state.reaches, self.settled(state))
        return self._reconsidered(later)

    def terminate(self, state: _State) -> bool:
        converged = self.settled(state) and (self.rough or not state.newton.unsettled)
        stalled = state.bhhh and state.length == 0  # even BHHH's step went nowhere
        return converged or stalled or state.hopeless or state.steps == _MOST_STEPS

    def settled(self, state: _State) -> bool:
        """Whether the panel's values and spreads are final. That takes the exact Hessian."""
        if state.bhhh:
            return False
        if self.rough:
            return state.newton.decrement < _ROUGH_DECREMENT * self.series
        return state.stable and state.newton.panel_decrement < TOLERANCE

    def _move(self, state: _State, bhhh: bool) -> Move:
        # Series that are within the tolerance take one more step, unless that is costly.
        polished = state.was_settled or self.series > COSTLY_PANEL
        if polished and self.settled(state) and not bhhh:
            return state.newton.of_the_unsettled().line_search(bhhh)
        if not state.dropped:
            return state.newton.line_search(bhhh)
        # Deviations that fitted only noise had each gained half a chi-square on one degree.
        allowed_loss = (self.series + _MARGIN) / 2
        return state.newton.without_dropped_deviations(bhhh, allowed_loss)

    def _reconsidered(self, state: _State) -> _State:
        """With better spreads. Laplace's approximation can judge them only near the mode."""
        newton = state.newton
        # A series within a standard error of its mode adds about 1 to the decrement.
        near_the_mode = newton.decrement < self.series + _MARGIN
        if near_the_mode and self._is_hopeless(newton):
            return state._replace(hopeless=True)
        if not state.reaches:
            return state._replace(stable=True)
        if not near_the_mode:
            return state
        better = newton.best_spreads(newton.prior, state.reaches[0])
        before = newton.prior.all_spreads
        after = better.all_spreads
        if (after == before).all():
            return state._replace(stable=True)
        return state._replace(
            newton=NewtonStep.at(newton.blocks, better),
            reaches=state.reaches[1:],
            dropped=((after == 0) & (before > 0)).any(),
        )

    def _is_hopeless(self, newton: NewtonStep) -> bool:
        if self.to_beat == -np.inf:
            return False
        promised = newton.decrement / 2
        return newton.evidence() + _OPTIMISM * promised + _MARGIN < self.to_beat

    def result(self, state: _State) -> Pooled:
        newton = state.newton
        blocks, prior, quadratic = newton.blocks, newton.prior, newton.quadratic
        own = prior.roles.field("own")
        if own.any():
            # An own constant's centre is made from the series' counts. Its tight prior would count
            # them twice in the standard errors, so those take a wide one.
            prior = replace(prior, spreads=np.where(own, WIDE_SPREAD, prior.spreads))
            blocks, quadratic = blocks.each(methodcaller("under", prior))
        cov, held = prior.cov(quadratic)
        parts = mapped(blocks, methodcaller("finished", prior, cov, held, self.settled(state)))
        errors = np.where(held, np.nan, np.sqrt(abs(np.diag(cov))))
        evidence = newton.evidence()
        if self.rough:  # the step that is left, and what it would gain
            prior = replace(prior, values=newton.ahead.values)
            evidence += newton.decrement / 2
        return Pooled(parts, prior, errors, evidence, _is_held_back(newton))


def _is_held_back(newton: NewtonStep) -> bool:
    """Whether tied constants would part if they could. Any others are not held back."""
    roles = newton.prior.roles
    if roles.untied == roles or roles.field("own").any():
        return False
    freed = newton.best_spreads(replace(newton.prior, roles=roles.untied), _REACHES[0])
    return bool((freed.spreads > roles.field("most")).any())


def pool(
    model: Model,
    roles: Roles,
    blocks: MapReduce,
    start: Callable[[Part], Vectors],
    earlier: Prior | None = None,
    to_beat: float = -np.inf,
    rough: bool = False,
) -> Pooled | None:
    """The pooled fit of the parts in `blocks`.

    Args:
        start: Gives a part's first parameters.
        earlier: The prior of the fit that those come from, if any. Its spreads are tried first.
        to_beat: The evidence of a rival.
        rough: Stop once the series are within a standard error of the mode, on average.

    Returns:
        None if the start gives the data no probability, or the evidence stays well below `to_beat`.
    """
    release_freed_arrays()
    cold = earlier is None
    blocks, sums = blocks.each(lambda part: Start.of(roles, part, start(part)))
    prior = Prior.near(roles, sums)
    if earlier is not None:
        prior = prior.with_spreads_of(earlier)
    blocks, impossible = blocks.each(partial(PooledBlock.at, model, prior, cold))
    if impossible:
        return None

    search = _Search(sums.series, cold, to_beat, rough)
    state = search.init(blocks, prior)
    while not search.terminate(state):
        state = search.step(state)
    return None if state.hopeless else search.result(state)


def refitted(model: Model, found: Pooled, blocks: MapReduce) -> Pooled | None:
    """From the mode that was `found`, for blocks that have changed a little."""
    return pool(model, found.prior.roles, blocks, partial(start_for, model, model), found.prior)
