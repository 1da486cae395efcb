"""One block's part in the pooled search: all that is done series by series.

The notation is that of `pooling`. With H[i] the information of series i and P[i] the precision of
its prior, the block eliminates each deviation d[i] and reports, summed over its series,

    the gradient g - H (H + P)^-1 g    and the information H - H (H + P)^-1 H

in the centres: a Schur complement. Given the panel's step, it then solves for each series' own.
In each step a `PooledBlock` becomes an `EliminatedBlock`, a `SteppingBlock`, and a `PooledBlock` at
the next point. Each change also returns something that adds up over the blocks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.joint.map_reduce import Part
from inarjax.joint.prior import Prior, Quadratic, StartSums, Volumes
from inarjax.joint.roles import Roles
from inarjax.joint.shrinkage import Posterior, Stack, times
from inarjax.joint.starts import volumes
from inarjax.likelihood.prepared import Prepared
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.lanes import choose
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.optimum import STOPPED_SHORT, Optimum
from inarjax.runtime.schedule import Rows

Each = Float[np.ndarray, " n"]

# These change a result.
TOLERANCE = 0.04  # of a squared Newton decrement: the mode is within a fifth of a standard error
_LONGEST_STEP = 1.5  # in any coordinate. On a log scale a quadratic model holds no farther.
# Beyond this many standard deviations the prior widens, so that a wild series pulls on no other.
_OUTLYING = 4.0
_FAR_OUT = 3.0  # on a log scale, a factor of 20: more than the error of any moment estimate
_HARMLESS_SHORTFALL = 0.1  # in log-likelihood. A step that misses its forecast by less is sound.


class Start(NamedTuple):
    """Where a block's series begin, before the panel has centres."""

    part: Part
    volumes: Volumes
    y: Vectors

    @classmethod
    def of(cls, roles: Roles, part: Part, params: Vectors) -> tuple[Start, StartSums]:
        start = cls(part, np.log(volumes(part.sample)), roles.from_params(params))
        return start, StartSums.of(start.y, start.volumes)


class Expansion(NamedTuple):
    """Each series' log-likelihood to second order. It is -inf where any of this is not finite."""

    value: Each
    gradient: Vectors
    information: Stack

    def updated(self, series: Rows, new: Expansion) -> Expansion:
        if len(series) == len(self.value):
            return new
        value, gradient, information = (each.copy() for each in self)
        value[series], gradient[:, series], information[series] = new
        return Expansion(value, gradient, information)


@dataclass(frozen=True)
class PooledBlock:
    """Some series at a point.

    Attributes:
        rows: Those of the series in what is `prepared`.
        volumes: The log of each series' mean count.
        y: Their parameters, on the scales of the roles.
        expansion: Of their log-likelihoods in `y`.
        damping: The share of its own Newton step that each series takes.
    """

    part: Part
    prepared: Prepared
    rows: Rows
    volumes: Volumes
    y: Vectors
    expansion: Expansion
    damping: Each

    @classmethod
    def at(cls, model: Model, prior: Prior, cold: bool, start: Start) -> tuple[PooledBlock, int]:
        """Also the number of series that have no probability there.

        A `cold` start is only rough. So it is pulled in to where it is no outlier, unless it is so
        far out that roughness cannot be the cause.
        """
        centres = prior.centres(start.volumes)
        spreads = prior.spreads[:, None]
        deviations = start.y - centres
        if cold:
            limit = np.where(abs(deviations) > _FAR_OUT, np.inf, _OUTLYING * spreads)
            deviations = np.clip(deviations, -limit, limit)
        y = centres + np.where(spreads > 0, deviations, 0)

        part = start.part
        whole, rows = part.drawn_from or (part.sample, np.arange(len(part.sample)))
        prepared = Prepared.of(model, whole, score_products=True)
        expansion = _expansion(prepared, rows, prior.roles, y, bhhh=cold)
        block = cls(part, prepared, rows, start.volumes, y, expansion, np.ones(len(rows)))
        return block, int(np.isinf(expansion.value).sum())

    def deviations(self, prior: Prior) -> Vectors:
        return self.y - prior.centres(self.volumes)

    def eliminated(self, prior: Prior) -> tuple[EliminatedBlock, Quadratic]:
        """Also the block's share of the Schur complement."""
        usual = prior.spreads[:, None]
        widened = np.maximum(usual, abs(self.deviations(prior)) / _OUTLYING)
        spreads = np.where(usual > 0, widened, 0)
        posterior = Posterior.of(self.expansion.information, spreads)
        block = EliminatedBlock(self, spreads, posterior)
        gradient = posterior.schur_gradient(block.gradient_at_centres(prior))
        return block, prior.summed(gradient, posterior.schur_information, self.volumes)


def _expansion(prepared: Prepared, rows: Rows, roles: Roles, y: Vectors, bhhh: bool) -> Expansion:
    """In `y`, by the chain rule. BHHH takes the scores' outer products for the information."""
    params, slopes, curvatures = roles.to_params(y)
    if not len(rows):  # a block may give a sample no series, and these are then empty
        return Expansion(params[0], params, np.zeros((0, len(y), len(y))))
    found = prepared.with_score_products(bhhh)(rows, params)
    information = np.multiply(found.hessian.transpose(2, 0, 1), 1 if bhhh else -1, order="C")
    for at in np.flatnonzero((slopes != 1).any(1)):
        information[:, at] *= slopes[at, :, None]
        information[:, :, at] *= slopes[at, :, None]
        if not bhhh:
            information[:, at, at] -= found.gradient[at] * curvatures[at]
    gradient = found.gradient * slopes
    finite = np.isfinite(found.value + gradient.sum(0) + information.sum((1, 2)))
    return Expansion(np.where(finite, found.value, -np.inf), gradient, information)


class EliminatedBlock(NamedTuple):
    """A block whose deviations are expressed in the centres.

    Attributes:
        spreads: Each series' prior standard deviations: the panel's, or wider for an outlier.
        posterior: The normal approximation for the deviations.
    """

    point: PooledBlock
    spreads: Vectors
    posterior: Posterior

    def gradient_at_centres(self, prior: Prior) -> Vectors:
        """Of the quadratic model of each log-likelihood, where its deviations are 0."""
        change = times(self.posterior.information, self.point.deviations(prior))
        return self.point.expansion.gradient + change

    def penalty(self, deviations: Vectors) -> Each:
        """Minus the log of the prior's density, but for a constant."""
        standardised = deviations / np.where(self.spreads > 0, self.spreads, np.inf)
        return (standardised**2).sum(0) / 2

    def evidence(self, prior: Prior) -> float:
        """Laplace's approximation to the log of the marginal likelihood."""
        log_posterior = self.point.expansion.value - self.penalty(self.point.deviations(prior))
        return (log_posterior + self.posterior.log_volume).sum()

    def evidence_of_spreads(self, prior: Prior) -> Float[np.ndarray, "banded spreads"]:
        """The same, if a coordinate had another spread. Outliers have no say in it."""
        banded = prior.roles.banded
        each = self.posterior.evidence(
            self.gradient_at_centres(prior), self.spreads, self.point.deviations(prior), banded
        )
        ordinary = self.spreads <= prior.spreads[:, None]
        return each.sum(2, float, where=ordinary[banded, None])

    def with_step(self, prior: Prior, ahead: Prior) -> tuple[SteppingBlock, tuple[float, int]]:
        """For centres that move from `prior` to `ahead`.

        Also the sum of the series' decrements, and how many of them are above the tolerance.
        """
        deviations = self.point.deviations(prior)
        own_step = self.posterior.mode(self.gradient_at_centres(prior)) - deviations
        step = self.posterior.mode(self.gradient_at_centres(ahead)) - deviations
        # Only a series' own part is damped: without following the centres, the step is not uphill.
        step -= (1 - self.point.damping) * own_step
        own_step = np.where(self.spreads > 0, own_step, 0)
        of_likelihood = linalg.dot(own_step, times(self.posterior.information, own_step))
        # The information need not be positive definite, so the size counts and not the sign.
        block = SteppingBlock(self, step, abs(of_likelihood + 2 * self.penalty(own_step)))
        return block, (block.decrement.sum(), int(np.count_nonzero(block.unsettled)))


class SteppingBlock(NamedTuple):
    """A block with Newton's step for its deviations.

    Attributes:
        decrement: Each series' squared Newton decrement, if the centres stayed.
    """

    elimination: EliminatedBlock
    step: Vectors
    decrement: Each

    @property
    def unsettled(self) -> Bool[np.ndarray, " n"]:
        return ~(self.decrement < TOLERANCE)

    def eliminated(self, prior: Prior) -> tuple[EliminatedBlock, Quadratic]:
        """For another step from the same point."""
        return self.elimination.point.eliminated(prior)

    def with_step(self, prior: Prior, ahead: Prior) -> tuple[SteppingBlock, tuple[float, int]]:
        return self.elimination.with_step(prior, ahead)

    def moved(
        self, prior: Prior, trial: Prior, length: float, bhhh: bool, alone: bool
    ) -> tuple[PooledBlock, float]:
        """After this `length` of the step, about the centres of `trial`.

        Also the gain in the log-posterior. A series that overshot is damped next time. With
        `alone`, only the unsettled series move.
        """
        point, spreads, posterior = self.elimination
        longest = abs(self.step * (spreads > 0)).max(0) * length
        step = self.step * (length / np.maximum(longest / _LONGEST_STEP, 1))
        deviations = np.where(spreads > 0, point.deviations(prior) + step, 0)
        y = trial.centres(point.volumes) + deviations
        moving = np.flatnonzero(self.unsettled) if alone else np.arange(len(point.rows))
        y = choose(self.unsettled, y, point.y) if alone else y
        found = _expansion(point.prepared, point.rows[moving], prior.roles, y[:, moving], bhhh)
        expansion = point.expansion.updated(moving, found)
        gain = expansion.value - point.expansion.value

        # The quadratic model foretold the gain. A series overshot if it fell short of that by more
        # than its own step had promised.
        change = y - point.y
        mean_slope = point.expansion.gradient - times(posterior.information, change) / 2
        shortfall = linalg.dot(change, mean_slope) - gain
        overshot = shortfall > self.decrement / 2 + _HARMLESS_SHORTFALL
        damping = np.where(overshot, point.damping / 2, np.minimum(2 * point.damping, 1))

        later = replace(point, y=y, expansion=expansion, damping=damping)
        penalty = self.elimination.penalty
        gain -= penalty(later.deviations(trial)) - penalty(point.deviations(prior))
        return later, gain.sum()

    def under(self, prior: Prior) -> tuple[SteppingBlock, Quadratic]:
        """Eliminated under another prior, but with the same verdict on each series."""
        elimination, quadratic = self.eliminated(prior)
        return self._replace(elimination=elimination), quadratic

    def finished(
        self,
        prior: Prior,
        cov: Float[np.ndarray, "k+slopes k+slopes"],
        held: Bool[np.ndarray, " k+slopes"],
        settled: bool,
    ) -> Part:
        """With what was found. `cov` and `held` are those of `Prior.cov`."""
        point, spreads, posterior = self.elimination
        params, slopes, _ = prior.roles.to_params(point.y)
        cov = posterior.total_cov(prior.centre_cov(cov, point.volumes))
        cov = cov.transpose(1, 2, 0) * linalg.outer(slopes, slopes)
        short = self.unsettled | (not settled)
        status = np.where(short, Status.NOT_CONVERGED, Status.OK)
        message = np.where(short, np.array(STOPPED_SHORT, object), "")
        # A parameter that is nothing but a centre on an edge has no standard error.
        no_error = (held[: len(params), None] & (spreads == 0)) | short
        found = Optimum(params, point.expansion.value, cov, no_error, status, message)
        return replace(point.part, found=found)
