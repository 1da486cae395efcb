"""The level's sums, and the first two derivatives of its log mean in closed form.

    eta[t] = log s[t] + log base[t],    base = exp(intercept) + sum of weight L,    L = N / D.

N and D are one linear filter F of the counts and of s. Its derivative in the discount is F F, and
that of D in the betas is S = F (s z). With B the derivative of log base,

    d eta = B + z,    d2 eta = d2 base / base - B B',
    dL / d betas = -L S / D,    d2 L / d betas2 = L (2 S S' / D - F (s z z')) / D.

A sum of factors times F x is that of x times the adjoint filter F* of the factors. And for two
levels with the discounts d and e, and Q the adjoint filter of q at the discount d e,

    the sum of q S_d S_e' = the sum of Q s (d S_d z' + e z S_e' + s z z').

So every derivative in the betas is a sum over time of something times z'. One pass backward in time
finds that, and one matrix product adds it up. No array holds a Hessian for each period, as nested
autodiff's would, which makes it ten times slower.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.numerics.filters import Filter, over_time
from inarjax.numerics.lanes import Array, add_up, namespace, picked, shared
from inarjax.numerics.linalg import Vectors, identity, outer_sum, symmetric_blocks
from inarjax.predictors.base import EtaDerivatives, History, Periods, PulledBack, effects

ByLevel = Float[Array, "time levels n"]

LOG_FACTOR_RANGE = 200.0  # beyond it, the sums' derivatives would overflow


def factors_of(log_factors: Array) -> Array:
    xp = namespace(log_factors)
    return xp.exp(xp.clip(log_factors, -LOG_FACTOR_RANGE, LOG_FACTOR_RANGE))


class LevelSums(NamedTuple):
    """N and D; and each period's discount and s, which are 1 and 0 where it is not `seen`."""

    counts: ByLevel
    totals: ByLevel
    decay: ByLevel
    factors: Float[Array, "time 1 n"]

    @classmethod
    def of(
        cls,
        earlier: Filter,
        counts: Periods,
        log_factors: Periods,
        seen: Bool[Array, "time n"],
        discounts: Vectors,
    ) -> LevelSums:
        xp = namespace(counts, log_factors, discounts)
        counts = xp.where(seen, counts, 0)[:, None]
        factors = xp.where(seen, factors_of(xp.where(seen, log_factors, 0)), 0)[:, None]
        decay = xp.where(seen[:, None], discounts[None], 1)
        return cls(earlier(counts, decay), earlier(factors, decay), decay, factors)


class _Slopes(NamedTuple):
    """What the pass backward in time needs of each period.

    Attributes:
        own: B in the own parameters: the intercept, the weights and the discounts.
        by_discount: The factor on S in score d2 eta, in a discount and the betas, at a weight of 1.
    """

    own: Float[Array, "time own n"]
    per_total: ByLevel
    by_discount: ByLevel
    factors: Float[Array, "time 1 n"]


class _OfBase(NamedTuple):
    """The sums of score d2 base / base that are not 0, among the own parameters."""

    intercept: Float[Array, "1 n"]
    weight_and_discount: Float[Array, "levels n"]
    discount: Float[Array, "levels n"]

    def matrix(self) -> Float[Array, "own own n"]:
        first, weights, discounts = np.split(np.eye(1 + 2 * len(self[2])), [1, 1 + len(self[2])])
        rows, columns = (np.vstack([first, each, discounts]) for each in (weights, discounts))
        places = rows[:, :, None] * columns[:, None]
        places = np.maximum(places, places.swapaxes(1, 2))
        return add_up(places[..., None] * namespace(*self).concatenate(self)[:, None, None])


class _TimeSums(NamedTuple):
    """Of `PulledBack`: its `rows` and then its Hessian, in the own parameters and in the betas.

    Among the betas the Hessian is the last square of `in_betas`, plus its transpose.
    """

    in_own: Float[Array, "k+own own n"]
    of_base: _OfBase
    in_betas: Float[Array, "k+own+covariates covariates n"]

    def assembled(self) -> PulledBack:
        xp = namespace(self.in_own)
        own = self.in_own.shape[1]
        k = len(self.in_own) - own
        # In the model each weight is followed by its discount.
        order = np.r_[0, np.arange(1, own).reshape(2, -1).T.ravel()]
        rows = xp.concatenate([picked(self.in_own[:k], order, 1), self.in_betas[:k]], 1)
        among_own = picked(picked(self.in_own[k:] + self.of_base.matrix(), order), order, 1)
        half = self.in_betas[k + own :]
        across = picked(self.in_betas, k + order)
        return PulledBack(rows, symmetric_blocks(among_own, across, half + half.swapaxes(0, 1)))


class LevelChain(NamedTuple):
    """The chain rule through eta. `constant` is exp(intercept)."""

    constant: Float[Array, "1 1 n"]
    weights: Float[Array, "1 levels n"]
    discounts: Vectors
    betas: Vectors

    def _forward(
        self, earlier: Filter, counts: Periods, log_factors: Periods, given: EtaDerivatives
    ) -> tuple[_Slopes, tuple[Array, _OfBase]]:
        xp = namespace(self.weights, counts)
        weights = self.weights
        rows, bend, score = given
        seen = ~xp.isnan(counts)
        sums, totals, decay, factors = LevelSums.of(
            earlier, counts, log_factors, seen, self.discounts
        )
        once = [earlier(each * seen[:, None], decay) for each in (sums, totals)]
        twice = [earlier(each * seen[:, None], decay) for each in once]
        per_total = 1 / xp.where(totals > 0, totals, np.inf)
        # L, and its two derivatives in the discount.
        value = sums * per_total
        slope = (once[0] - value * once[1]) * per_total
        curvature = 2 * (twice[0] - slope * once[1] - value * twice[1]) * per_total
        per_base = 1 / (self.constant + add_up(weights * value, 1)[:, None])
        on_base = score[:, None] * per_base

        own = self.constant * per_base, value * per_base, weights * slope * per_base
        own = shared(xp.concatenate(shared(own), 1))
        in_own = outer_sum(xp.concatenate([rows, (bend - score)[:, None] * own], 1), own)
        entries = (add_up(on_base * each) for each in (self.constant, slope, weights * curvature))
        by_discount = on_base * (value * per_total * once[1] - slope) * per_total
        return _Slopes(own, per_total, by_discount, factors), (in_own, _OfBase(*entries))

    def _backward(
        self,
        later: Filter,
        z: Float[Array, "time covariates #n"],
        given: EtaDerivatives,
        slopes: _Slopes,
    ) -> tuple[Float[Array, "time k+own+covariates n"], None]:
        """The factors on z' in `_TimeSums.in_betas`."""
        xp = namespace(slopes.own)
        own, per_total, by_discount, factors = slopes
        rows, bend, score = given.rows, given.bend[:, None], given.score[:, None]
        levels = len(self.discounts)
        decay = shared(xp.where(factors > 0, self.discounts[None], 1))
        gain = shared(own[:, 1 : 1 + levels] * per_total)
        share = shared(self.weights * gain)  # in the betas, B is minus the sum of share S

        def through_sums(on_sums: ByLevel, vectors: Float[Array, "time m #n"]) -> Array:
            """What the sum of `on_sums` `vectors` S' puts on z', over all the levels."""
            adjoint = later(on_sums[:, :, None] * vectors[:, None], decay[:, :, None])
            return factors * add_up(adjoint, 1)

        # The weights and the discounts also change the factors on S and on F S.
        by_weight = later(-score * gain, decay)
        by_discount = later(by_discount + by_weight * (factors > 0), decay)
        mixed = xp.concatenate([0 * score, by_weight, self.weights * by_discount], 1) * factors
        on_b = xp.concatenate([rows, (bend - score) * own], 1)
        with_own = xp.concatenate([rows, bend * own + mixed], 1) - through_sums(share, on_b)

        # q for each pair of levels, and Q.
        on_pairs = ((bend - score) * share)[:, None] + identity(levels) * (2 * score * per_total)[
            :, None
        ]
        pairs = later(share[:, :, None] * on_pairs, decay[:, :, None] * decay[:, None])
        of_pairs = shared(factors * add_up(pairs, 2))
        on_squares = bend + factors * add_up(of_pairs + self.weights * by_weight, 1)[:, None]
        among_betas = through_sums(shared(of_pairs * decay - bend * share), z) + on_squares / 2 * z
        return xp.concatenate([with_own, among_betas], 1), None

    def pull_back(self, history: History, given: EtaDerivatives) -> _TimeSums:
        log_factors = effects(self.betas, history)
        slopes, (in_own, of_base) = over_time(self._forward, history.counts, log_factors, given)
        if not len(self.betas):
            return _TimeSums(in_own, of_base, in_own[:, :0])
        z = history.covariates
        on_covariates = over_time(self._backward, z, given, slopes, later=True)[0]
        return _TimeSums(in_own, of_base, outer_sum(on_covariates, z))
