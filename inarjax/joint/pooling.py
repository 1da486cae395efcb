"""Pooling: each series' parameters are drawn toward the panel's, by amounts that the data choose.

On the scales of `roles`, series i has the parameters y[i] = m[i] + d[i]. Its centre m[i] is the
panel's values v, some with a slope in the log of its mean count, and its deviation d[i] has a
normal prior with standard deviations `spreads`. The seasonal centres have one about 0, with
`season`. The estimates are the mode of

    sum over i of (loglik[i](y[i]) - |d[i] / spreads|^2 / 2)  -  |seasonal v / season|^2 / 2.

Newton's method finds it. The Hessian has an arrow shape, so a Schur complement eliminates the
deviations series by series, and a step costs time linear in the panel. Between steps, each spread
moves to where Laplace's approximation of the evidence is highest: this is empirical Bayes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from inarjax.joint.map_reduce import MapReduce, Part
from inarjax.joint.prior import Prior, Quadratic, Volumes
from inarjax.joint.roles import WIDE_SPREAD, Roles
from inarjax.joint.shrinkage import Posterior
from inarjax.joint.starts import start_for, volumes
from inarjax.likelihood.derivatives import Derivatives
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.optimum import STOPPED_SHORT, Optimum
from inarjax.runtime.schedule import Rows

Each = Float[np.ndarray, " n"]

TOLERANCE = 0.04  # the squared distance to the mode, in standard errors
_MOST_STEPS = 100
# The factors by which the spreads may change, in turn. They narrow, so that the changes end.
_REACHES = 4, 4, 4, 2, 2, 2, 1.5, 1.5
# Far from the mode the Hessian misleads, and BHHH's outer products of the scores are safer.
_BHHH_STEPS = 3
_LONGEST_STEP = 1.5
# Beyond this many standard deviations the prior widens, so that a wild series pulls on no other.
_OUTLYING = 4.0
_FAR_OUT = 3.0
_SMALL_COUNT = 10.0  # on average. The alpha that such a panel shares leaves few survivors.


class _Evaluation(NamedTuple):
    """The last of a search. Another search often starts there, with another prior."""

    sample: Sample
    prepared: Prepared
    y: Vectors
    derivatives: Derivatives

    @staticmethod
    def of(model: Model, part: Part) -> _Evaluation | None:
        last = part.searched
        same = last and last.sample is part.sample and last.prepared.objective.model == model
        return last if same else None


def _prepared(model: Model, sample: Sample) -> Prepared:
    prepared = Prepared.of(model, sample, score_products=True)
    return prepared.expecting_few_survivors() if volumes(sample).mean() < _SMALL_COUNT else prepared


@dataclass(frozen=True)
class _PooledBlock:
    """Some series at the point `y`, on the scales of the roles. The rest is found in this order.

    Attributes:
        rows: Those of the series in what is `prepared`.
        volumes: The log of each series' mean count.
        damping: The share of its own Newton step that each series takes.
        derivatives: Of the log-likelihoods in `y`.
        spreads: Each series' prior standard deviations: the panel's, or wider for an outlier.
        posterior: The normal approximation for the deviations.
        step: Newton's step for the deviations.
        decrement: Each series' squared Newton decrement, if the centres stayed.
    """

    part: Part
    prepared: Prepared
    rows: Rows
    volumes: Volumes
    y: Vectors
    damping: Each
    derivatives: Any = None
    spreads: Any = None
    posterior: Any = None
    step: Any = None
    decrement: Any = None

    @classmethod
    def of(
        cls, model: Model, roles: Roles, part: Part, start: Vectors
    ) -> tuple[_PooledBlock, tuple]:
        y, logs = roles.from_params(start), np.log(volumes(part.sample))
        whole, rows = part.drawn_from or (part.sample, np.arange(len(logs)))
        last = _Evaluation.of(model, part)
        prepared = last.prepared if last else _prepared(model, whole)
        return cls(part, prepared, rows, logs, y, np.ones(len(rows))), Prior.sums_for_start(y, logs)

    def at(self, y: Vectors, roles: Roles, bhhh: bool) -> _PooledBlock:
        params, first, second = roles.to_params(y)
        objective = replace(self.prepared.objective, score_products=bhhh)
        derivatives = Derivatives(params[0], params, linalg.outer(params, params))
        if len(self.rows):  # a block may give a sample none
            derivatives = replace(self.prepared, objective=objective)(self.rows, params)
        hessian = derivatives.hessian * linalg.outer(first, -first if bhhh else first)
        if not bhhh:
            linalg.diagonal(hessian)[:] += derivatives.gradient * second
        return replace(
            self,
            y=y,
            derivatives=Derivatives(derivatives.value, derivatives.gradient * first, hessian),
        )

    def started(self, prior: Prior, bhhh: bool) -> tuple[_PooledBlock, int]:
        centres = prior.centres(self.volumes)
        spreads, deviations = prior.spreads[:, None], self.y - centres
        # A start is only rough, so it is taken for an outlier only if it is very far out.
        limit = np.where(abs(deviations) > _FAR_OUT, np.inf, _OUTLYING * spreads)
        y = centres + np.where(
            spreads > 0, np.clip(deviations, -limit, limit) if bhhh else deviations, 0
        )
        last = _Evaluation.of(self.prepared.objective.model, self.part)
        if not bhhh and last and np.allclose(last.y, y, 0, 1e-12):
            block = replace(self, y=y, derivatives=last.derivatives)
        else:
            block = self.at(y, prior.roles, bhhh)
        return block, int(np.count_nonzero(~block.finite))

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(
            self.derivatives.value
            + self.derivatives.gradient.sum(0)
            + self.derivatives.hessian.sum((0, 1))
        )

    def _gradient_at_centre(self, prior: Prior) -> Vectors:
        deviations = self.y - prior.centres(self.volumes)
        return self.derivatives.gradient + linalg.apply(self.posterior.information, deviations)

    def _penalty(self, prior: Prior) -> Each:
        scaled = (self.y - prior.centres(self.volumes)) / np.where(
            self.spreads > 0, self.spreads, np.inf
        )
        return (scaled**2).sum(0) / 2

    def conditioned(self, prior: Prior) -> tuple[_PooledBlock, Quadratic]:
        outlying = abs(self.y - prior.centres(self.volumes)) / _OUTLYING
        spreads = np.maximum(prior.spreads[:, None], outlying) * (prior.spreads[:, None] > 0)
        posterior = Posterior.of(-self.derivatives.hessian, spreads)
        block = replace(self, spreads=spreads, posterior=posterior)
        gradient = posterior.schur_gradient(block._gradient_at_centre(prior))
        return block, prior.summed(gradient, posterior.schur_information, self.volumes)

    def evidence_of_spreads(self, prior: Prior) -> tuple[_PooledBlock, np.ndarray]:
        deviations, which = self.y - prior.centres(self.volumes), prior.roles.banded
        each = self.posterior.evidence(
            self._gradient_at_centre(prior), self.spreads, deviations, which
        )
        ordinary = (self.spreads <= prior.spreads[:, None])[which, None]
        return self, each.sum(2, float, where=ordinary)

    def evidence(self, prior: Prior) -> tuple[_PooledBlock, float]:
        total = (
            self.derivatives.value - self._penalty(prior) + self.posterior.log_volume(self.spreads)
        )
        return self, total.sum()

    def with_step(self, prior: Prior, ahead: Prior) -> tuple[_PooledBlock, tuple[float, float]]:
        """With the step of the deviations; and its decrement if the centres stayed."""
        deviations = self.y - prior.centres(self.volumes)
        own, step = (
            self.posterior.mode(self._gradient_at_centre(each)) - deviations
            for each in (prior, ahead)
        )
        # Only a series' own part is damped: without following the centres, the step is not uphill.
        step -= (1 - self.damping) * own
        own = np.where(self.spreads > 0, own, 0)
        decrement = linalg.dot(own, linalg.apply(self.posterior.information, own))
        decrement = abs(
            decrement + ((own / np.where(self.spreads > 0, self.spreads, 1)) ** 2).sum(0)
        )
        block = replace(self, step=step, decrement=decrement)
        return block, (decrement.sum(), int(np.count_nonzero(~(decrement < TOLERANCE))))

    def moved(
        self, prior: Prior, trial: Prior, length: float, bhhh: bool
    ) -> tuple[_PooledBlock, float]:
        """And the gain in the log-posterior. A series that overshot is damped next time."""
        longest = abs(self.step * (self.spreads > 0)).max(0) * length
        step = self.step * (length / np.maximum(longest / _LONGEST_STEP, 1))
        deviations = np.where(self.spreads > 0, self.y - prior.centres(self.volumes) + step, 0)
        later = self.at(trial.centres(self.volumes) + deviations, prior.roles, bhhh)
        gain, change = (
            np.where(later.finite, later.derivatives.value - self.derivatives.value, -np.inf),
            later.y - self.y,
        )
        slope = self.derivatives.gradient - linalg.apply(self.posterior.information, change) / 2
        overshot = gain - linalg.dot(change, slope) < -(self.decrement + 0.2) / 2
        damping = np.where(overshot, self.damping / 2, np.minimum(2 * self.damping, 1))
        gain -= later._penalty(trial) - self._penalty(prior)
        return replace(later, damping=damping), gain.sum()

    def finished(
        self, prior: Prior, cov: np.ndarray, held: np.ndarray, settled: bool
    ) -> tuple[Part, None]:
        (params, first, _), posterior, size = (
            prior.roles.to_params(self.y),
            self.posterior,
            len(self.y),
        )
        cov = posterior.total_cov(prior.centre_cov(cov, self.volumes)) * linalg.outer(first, first)
        short = ~(self.decrement < TOLERANCE) | (not settled)
        status = np.where(short, Status.NOT_CONVERGED, Status.OK)
        message = np.where(short, np.array(STOPPED_SHORT, object), "")
        no_error = held[:size, None] & (self.spreads == 0) | short
        found = Optimum(params, self.derivatives.value, cov, no_error, status, message)
        last = _Evaluation(self.part.sample, self.prepared, self.y, self.derivatives)
        return replace(self.part, found=found, searched=last if settled else None), None


class Pooled(NamedTuple):
    """`blocks` holds the parts with what was found. `errors` are those of the prior's values."""

    blocks: MapReduce
    prior: Prior
    errors: Float[np.ndarray, " k+slopes"]
    evidence: float
    held_back: bool  # a spread would grow if its role allowed


class _NewtonStep(NamedTuple):
    """Newton's step from `prior`, and its squared Newton decrement: for the panel, and in all."""

    blocks: MapReduce
    prior: Prior
    found: Quadratic
    ahead: Prior
    decrement: float
    whole: float
    unsettled: int

    @classmethod
    def of(cls, blocks: MapReduce, prior: Prior, found: Quadratic | None = None) -> _NewtonStep:
        if found is None:
            blocks, found = blocks.each(lambda block: block.conditioned(prior))
        ahead, decrement = prior.stepped(found)
        blocks, (own, unsettled) = blocks.each(lambda block: block.with_step(prior, ahead))
        return cls(blocks, prior, found, ahead, decrement, decrement + own, unsettled)

    @property
    def evidence(self) -> float:
        prior = self.prior  # the step may be sent away, and must not take all blocks along
        return self.blocks.each(lambda block: block.evidence(prior))[1] - prior.penalty

    def better_prior(self, reach: float) -> Prior:
        """With better spreads, each within a factor `reach` of what it was."""
        prior, ahead = self.prior.with_best_season(self.found, reach), self.ahead
        if len(prior.roles.banded):
            evidence = self.blocks.each(lambda block: block.evidence_of_spreads(ahead))[1]
            prior = prior.with_best_spreads(evidence, reach)
        return prior

    def learned(self, reach: float) -> _NewtonStep:
        prior = self.better_prior(reach)
        same = (prior.spreads == self.prior.spreads).all()
        return _NewtonStep.of(self.blocks, prior, self.found if same else None)

    def taken(self, bhhh: bool, drops: float) -> tuple[MapReduce, Prior, float]:
        """As much of the step as gains, and how much that is.

        Where a spread has just become 0, the deviations that go cost some likelihood: up to
        `drops` along with the step, and else whatever it is without one.
        """
        prior = self.prior
        for length in (1, 0) if drops else 3.0 ** -np.arange(9):
            trial = prior.toward(self.ahead, length)
            later, gain = self.blocks.each(methodcaller("moved", prior, trial, length, bhhh))
            if gain - (trial.penalty - prior.penalty) > (-drops - 1e-6 if length else -np.inf):
                return later, trial, length or 1
        return self.blocks, prior, 0


def pool(
    model: Model,
    roles: Roles,
    blocks: MapReduce,
    start: Callable[[Part], Vectors],
    earlier: Prior | None = None,
    to_beat: float = -np.inf,
    rough: bool = False,
) -> Pooled | None:
    """From `start`, which is near the mode if it comes from an `earlier` fit.

    None if that gives the data no probability, or if the evidence stays well below `to_beat`.
    A `rough` search ends once the series are within a standard error of the mode, on average.
    """
    blocks, sums = blocks.each(lambda part: _PooledBlock.of(model, roles, part, start(part)))
    prior, count, bhhh = Prior.near(roles, sums), sums[0], earlier is None
    if earlier is not None:
        prior = prior.like(earlier)
    blocks, impossible = blocks.each(lambda block: block.started(prior, bhhh))
    if impossible:
        return None
    reaches, length, settled = list(_REACHES), 1.0, False
    for steps in range(_MOST_STEPS + 1):
        newton, stable = _NewtonStep.of(blocks, prior), not reaches
        if newton.whole < count + 10:
            if to_beat > -np.inf and newton.evidence + 2 * newton.whole + 10 < to_beat:
                return None
            if reaches:
                newton = newton.learned(reaches[0])
                if not (stable := (newton.prior.amounts == prior.amounts).all()):
                    del reaches[0]
        settled = stable and newton.decrement < TOLERANCE and not bhhh
        if rough and (settled := newton.whole < count / 2 and not bhhh):
            break
        if (settled and not newton.unsettled) or steps == _MOST_STEPS or (bhhh and not length):
            break
        early = earlier is None and steps + 1 < _BHHH_STEPS
        bhhh = early or (length < 0.2 and not bhhh)
        dropped = ((newton.prior.amounts == 0) & (prior.amounts > 0)).any()
        blocks, prior, length = newton.taken(bhhh, dropped * (count / 2 + 5))
    last, blocks, found = newton.prior, newton.blocks, newton.found
    if (own := roles.field("own")).any():
        last = replace(last, spreads=np.where(own, WIDE_SPREAD, last.spreads))
        blocks, found = blocks.each(lambda block: block.conditioned(last))
    cov, held = last.cov(found)
    blocks = blocks.each(lambda block: block.finished(last, cov, held, settled))[0]
    errors, loose = np.where(held, np.nan, np.sqrt(abs(np.diag(cov)))), roles.untied
    held_back = (
        loose != roles
        and not own.any()
        and bool(
            (
                newton._replace(prior=replace(last, roles=loose)).better_prior(4).spreads
                > roles.field("most")
            ).any()
        )
    )
    if rough:  # the step that is left, and what it would gain
        last = replace(last, values=newton.ahead.values)
    return Pooled(blocks, last, errors, newton.evidence + rough * newton.whole / 2, held_back)


def refitted(model: Model, found: Pooled, blocks: MapReduce) -> Pooled | None:
    """From the mode that was `found`, for blocks that have changed a little."""
    return pool(model, found.prior.roles, blocks, partial(start_for, model, model), found.prior)
