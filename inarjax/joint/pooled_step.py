"""One Newton step of the pooled search, for the whole panel: planning it, and taking it."""

from __future__ import annotations

from operator import methodcaller
from typing import NamedTuple

import numpy as np

from inarjax.joint.map_reduce import MapReduce, summed
from inarjax.joint.prior import Prior, Quadratic

# These change a result.
_LENGTHS = 3.0 ** -np.arange(9)  # to try in turn. Below 1e-4 of the step, the search has stalled.
_ROUNDING = 1e-6  # in the panel's log-posterior. A step may lose so much.


class Move(NamedTuple):
    """Where a line search ended: `PooledBlock`s, their prior, and the step's `length`, or 0."""

    blocks: MapReduce
    prior: Prior
    length: float


class NewtonStep(NamedTuple):
    """The step from a point.

    Attributes:
        blocks: `SteppingBlock`s, which hold the step for each series' deviations.
        prior, ahead: The panel's values at the point, and after the whole step.
        quadratic: The Schur complement, whose maximum is at `ahead`.
        panel_decrement: The squared Newton decrement of those values.
        decrement: That, plus every series' own. It is twice the gain that the step promises.
        unsettled: The number of series whose own is above the tolerance.
        alone: Only those take the step.
    """

    blocks: MapReduce
    prior: Prior
    ahead: Prior
    quadratic: Quadratic
    panel_decrement: float
    decrement: float
    unsettled: int
    alone: bool = False

    @classmethod
    def at(cls, blocks: MapReduce, prior: Prior) -> NewtonStep:
        """Eliminate the deviations, solve for the panel's values, and substitute back."""
        blocks, quadratic = blocks.each(methodcaller("eliminated", prior))
        ahead, panel_decrement = prior.stepped(quadratic)
        blocks, (own, unsettled) = blocks.each(methodcaller("with_step", prior, ahead))
        decrement = panel_decrement + own
        return cls(blocks, prior, ahead, quadratic, panel_decrement, decrement, unsettled)

    def of_the_unsettled(self) -> NewtonStep:
        """With the panel's values where they are, so that no other series is evaluated again."""
        blocks, _ = self.blocks.each(methodcaller("with_step", self.prior, self.prior))
        return self._replace(blocks=blocks, ahead=self.prior, alone=True)

    def evidence(self) -> float:
        """Laplace's approximation to the log of the marginal likelihood."""
        prior = self.prior  # the function may be sent to a worker, and must not take `self` along
        return summed(self.blocks, lambda block: block.elimination.evidence(prior)) - prior.penalty

    def best_spreads(self, prior: Prior, reach: float) -> Prior:
        """The `prior` with the spreads of the highest evidence, as far as `reach` allows."""
        prior = prior.with_best_season(self.quadratic, reach)
        if not len(prior.roles.banded):
            return prior
        ahead = self.ahead
        evidence, series = summed(
            self.blocks,
            lambda block: (block.elimination.evidence_of_spreads(ahead), len(block.decrement)),
        )
        return prior.with_best_spreads(evidence, reach, series)

    def _moved(self, length: float, bhhh: bool) -> tuple[Move, float]:
        """Also the gain in the log-posterior."""
        trial = self.prior.toward(self.ahead, length)
        moved = methodcaller("moved", self.prior, trial, length, bhhh, self.alone)
        blocks, gain = self.blocks.each(moved)
        return Move(blocks, trial, length), gain - (trial.penalty - self.prior.penalty)

    def line_search(self, bhhh: bool) -> Move:
        """Backtrack until the log-posterior does not fall."""
        for length in _LENGTHS:
            move, gain = self._moved(length, bhhh)
            if gain > -_ROUNDING:
                return move
        return Move(self.blocks, self.prior, 0)

    def without_dropped_deviations(self, bhhh: bool, allowed_loss: float) -> Move:
        """In place of a line search, when a spread has just become 0.

        Its deviations must go whatever that costs. The step is taken along with that, unless the
        two together lose more than is allowed.
        """
        move, gain = self._moved(1, bhhh)
        if gain > -allowed_loss - _ROUNDING:
            return move
        move, gain = self._moved(0, bhhh)
        if gain > -np.inf:
            return move._replace(length=1)  # not cut short: the Hessian is not to blame
        return Move(self.blocks, self.prior, 0)
