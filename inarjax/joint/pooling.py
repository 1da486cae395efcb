"""Pooling: each series' parameters are drawn toward the panel's, by amounts that the data choose.

Newton's method finds the joint mode of the panel's values and all the series' deviations from them.
The deviations are eliminated series by series, so a step costs time linear in the panel. Between
steps, each prior's spread moves to where Laplace's approximation of the evidence is highest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from inarjax.joint.crew import Crew, Part
from inarjax.joint.prior import Prior, Quadratic, Volumes
from inarjax.joint.roles import Roles
from inarjax.joint.shrinkage import Posterior
from inarjax.joint.starts import volumes
from inarjax.likelihood.jets import Jet
from inarjax.likelihood.prepared import Prepared
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.optimum import STOPPED_SHORT, Optimum

Each = Float[np.ndarray, " n"]

TOLERANCE = 1e-2  # the squared distance to the mode, in standard errors
_MOST_STEPS, _MOST_LESSONS = 80, 12
# Far from the mode the Hessian misleads, and the scores' outer products are a safer guide.
_CAUTIOUS_STEPS = 3
_LONGEST_STEP = 1.5
# Beyond this many standard deviations the prior widens, so that a wild series pulls on no other.
_OUTLYING = 4.0


@dataclass(frozen=True)
class _Block:
    """Some series at the point `y`, on the scales of the roles. The rest is found in this order."""

    part: Part
    prepared: Prepared
    volumes: Volumes
    y: Vectors
    damping: Each
    jet: Any = None
    spreads: Any = None
    posterior: Any = None
    step: Any = None
    promise: Any = None

    @classmethod
    def of(cls, model: Model, roles: Roles, part: Part, start: Vectors) -> tuple[_Block, tuple]:
        y, logs = roles.from_params(start), np.log(volumes(part.sample))
        prepared = Prepared.of(model, part.sample, score_products=True)
        return cls(part, prepared, logs, y, np.ones(len(logs))), Prior.sums_for_start(y, logs)

    def at(self, y: Vectors, roles: Roles, cautious: bool) -> _Block:
        params, first, second = roles.to_params(y)
        objective = replace(self.prepared.objective, score_products=cautious)
        jet = replace(self.prepared, objective=objective)(np.arange(y.shape[1]), params)
        hessian = jet.hessian * linalg.outer(first, -first if cautious else first)
        if not cautious:
            linalg.diagonal(hessian)[:] += jet.gradient * second
        return replace(self, y=y, jet=Jet(jet.value, jet.gradient * first, hessian))

    def begun(self, prior: Prior, cautious: bool) -> tuple[_Block, int]:
        centres = prior.centres(self.volumes)
        y = np.where(prior.spreads[:, None] > 0, self.y, centres)
        block = self.at(y, prior.roles, cautious)
        return block, np.count_nonzero(~block.finite)

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.jet.value + self.jet.gradient.sum(0) + self.jet.hessian.sum((0, 1)))

    def _pull(self, prior: Prior) -> Vectors:
        deviations = self.y - prior.centres(self.volumes)
        return self.jet.gradient + linalg.apply(self.posterior.information, deviations)

    def _penalty(self, prior: Prior) -> Each:
        scaled = (self.y - prior.centres(self.volumes)) / np.where(self.spreads > 0, self.spreads, np.inf)
        return (scaled**2).sum(0) / 2

    def conditioned(self, prior: Prior) -> tuple[_Block, Quadratic]:
        outlying = abs(self.y - prior.centres(self.volumes)) / _OUTLYING
        spreads = np.maximum(prior.spreads[:, None], outlying) * (prior.spreads[:, None] > 0)
        posterior = Posterior.of(-self.jet.hessian, spreads)
        block = replace(self, spreads=spreads, posterior=posterior)
        gradient = posterior.centre_pull(block._pull(prior))
        return block, prior.summed(gradient, posterior.centre_information, self.volumes)

    def evidence_of_spreads(self, prior: Prior) -> tuple[_Block, np.ndarray]:
        deviations, which = self.y - prior.centres(self.volumes), prior.roles.banded
        each = self.posterior.evidence(self._pull(prior), self.spreads, deviations, which)
        ordinary = (self.spreads <= prior.spreads[:, None])[which, None]
        return self, each.sum(2, float, where=ordinary)

    def evidence(self, prior: Prior) -> tuple[_Block, float]:
        total = self.jet.value - self._penalty(prior) + self.posterior.log_volume(self.spreads)
        return self, total.sum()

    def aimed(self, prior: Prior, ahead: Prior) -> tuple[_Block, tuple[float, float]]:
        """With the step of the deviations; and what it would promise if the centres stayed."""
        deviations = self.y - prior.centres(self.volumes)
        own, step = (self.posterior.mode(self._pull(each)) - deviations for each in (prior, ahead))
        own = np.where(self.spreads > 0, own, 0)
        promise = linalg.dot(own, linalg.apply(self.posterior.information, own))
        promise = abs(promise + ((own / np.where(self.spreads > 0, self.spreads, 1)) ** 2).sum(0))
        block = replace(self, step=step, promise=promise)
        return block, (promise.sum(), np.count_nonzero(~(promise < TOLERANCE)))

    def moved(self, prior: Prior, trial: Prior, length: float, cautious: bool) -> tuple[_Block, float]:
        """And the gain in the log-posterior. A series that was led astray goes slower next time."""
        longest = abs(self.step * (self.spreads > 0)).max(0) * length
        step = self.step * (length * self.damping / np.maximum(longest / _LONGEST_STEP, 1))
        deviations = np.where(self.spreads > 0, self.y - prior.centres(self.volumes) + step, 0)
        later = self.at(trial.centres(self.volumes) + deviations, prior.roles, cautious)
        gain, change = np.where(later.finite, later.jet.value - self.jet.value, -np.inf), later.y - self.y
        slope = self.jet.gradient - linalg.apply(self.posterior.information, change) / 2
        astray = gain - linalg.dot(change, slope) < -(self.promise + 0.2) / 2
        damping = np.where(astray, self.damping / 2, np.minimum(2 * self.damping, 1))
        gain -= later._penalty(trial) - self._penalty(prior)
        return replace(later, damping=damping), gain.sum()

    def finished(self, prior: Prior, cov: np.ndarray, held: np.ndarray, settled: bool) -> tuple[Part, None]:
        (params, first, _), posterior, size = prior.roles.to_params(self.y), self.posterior, len(self.y)
        cov = posterior.total_cov(prior.centre_cov(cov, self.volumes)) * linalg.outer(first, first)
        short = ~(self.promise < TOLERANCE) | (not settled)
        status = np.where(short, Status.NOT_CONVERGED, Status.OK)
        message = np.where(short, np.array(STOPPED_SHORT, object), "")
        no_error = held[:size, None] & (self.spreads == 0) | short
        found = Optimum(params, self.jet.value, cov, no_error, status, message)
        return replace(self.part, found=found), None


class Pooled(NamedTuple):
    """`crew` holds the parts with what was found. `errors` are those of the prior's values."""

    crew: Crew
    prior: Prior
    errors: Float[np.ndarray, " k+slopes"]
    evidence: float


def _learned(crew: Crew, prior: Prior, found: Quadratic) -> tuple[Crew, Prior, Quadratic]:
    prior = prior.with_best_season(found)
    ahead = prior.stepped(found)[0]
    if not len(prior.roles.banded):
        return crew, prior, found
    later = prior.with_best_spreads(crew.each(lambda block: block.evidence_of_spreads(ahead))[1])
    if (later.spreads != prior.spreads).any():
        crew, found = crew.each(lambda block: block.conditioned(later))
    return crew, later, found


def _climbed(
    crew: Crew, prior: Prior, ahead: Prior, allowed: float, cautious: bool
) -> tuple[Crew, Prior, float]:
    """Part of the way to `ahead`, losing no more than `allowed`; and which part."""
    for length in 3.0 ** -np.arange(9):
        trial = prior.toward(ahead, length)
        later, gain = crew.each(lambda block: block.moved(prior, trial, length, cautious))  # noqa: B023
        if gain - (trial.penalty - prior.penalty) > -allowed:
            return later, trial, length
    return crew, prior, 0


def pool(
    model: Model,
    roles: Roles,
    crew: Crew,
    start: Callable[[Part], Vectors],
    rival: Pooled | None = None,
) -> Pooled | None:
    """None if no start gives the data a positive probability, or if it cannot beat the `rival`."""
    crew, sums = crew.each(lambda part: _Block.of(model, roles, part, start(part)))
    prior, count, near = Prior.near(roles, sums), sums[0], rival is not None
    if rival is not None:
        prior = prior.like(rival.prior)
    crew, impossible = crew.each(lambda block: block.begun(prior, not near))
    if impossible:
        return None
    lessons, length, cautious, settled = 0, 1.0, not near, False
    for steps in range(_MOST_STEPS + 1):
        crew, found = crew.each(lambda block: block.conditioned(prior))  # noqa: B023
        earlier = prior
        if near and lessons < _MOST_LESSONS:
            (crew, prior, found), lessons = _learned(crew, prior, found), lessons + 1
        now, then = (np.r_[each.spreads, each.season] for each in (prior, earlier))
        ahead, promise = prior.stepped(found)
        crew, (own, unsettled) = crew.each(lambda block: block.aimed(prior, ahead))  # noqa: B023
        settled = promise < TOLERANCE and bool(lessons) and (now == then).all() and not cautious
        if rival is not None and promise + own < count:
            evidence = crew.each(lambda block: block.evidence(prior))[1]  # noqa: B023
            if evidence - prior.penalty + 2 * (promise + own) + 10 < rival.evidence:
                return None
        if (settled and not unsettled) or steps == _MOST_STEPS or (cautious and not length):
            break
        near = near or promise + own < 2 * count + 30 or steps > _CAUTIOUS_STEPS
        was, cautious = cautious, (rival is None and steps + 1 < _CAUTIOUS_STEPS)
        cautious = cautious or (length < 0.2 and not was)
        # Giving up a prior's spread costs likelihood that the penalty no longer shows.
        allowed = count + 10 if ((now == 0) & (then > 0)).any() else 1e-6
        crew, prior, length = _climbed(crew, prior, ahead, allowed, cautious)
    (cov, held), evidence = prior.cov(found), crew.each(lambda block: block.evidence(prior))[1]
    crew = crew.each(lambda block: block.finished(prior, cov, held, settled))[0]
    errors = np.where(held, np.nan, np.sqrt(abs(np.diag(cov))))
    return Pooled(crew, prior, errors, evidence - prior.penalty)
