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
finds that, and one matrix product adds it up. A program with few covariates carries S forward
instead. No array holds a Hessian for each period, as nested autodiff's would, which makes it ten
times slower.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.numerics.filters import Filter, over_time
from inarjax.numerics.lanes import Array, add_up, namespace, picked, shared
from inarjax.numerics.linalg import Vectors, gram, identity, outer_sum, symmetric_blocks
from inarjax.predictors.base import EtaDerivatives, History, Periods, PulledBack, effects

ByLevel = Float[Array, "time levels n"]

LOG_FACTOR_RANGE = 200.0  # beyond it, the sums' derivatives would overflow
_NO_MEMORY = 1e-250  # stands for a weight of 0, whose log or underflow would be slow
# This changes only speed. With so few, a program is twice as fast with S as with its adjoint.
FEW_COVARIATES = 24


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


def sums_after(
    counts: Periods, log_factors: Periods, discounts: Vectors
) -> Float[np.ndarray, "2 levels n"]:
    """N and D after the last of these periods, which takes no filter. In NumPy."""
    counts, log_factors = counts.T, log_factors.T
    seen = ~np.isnan(counts + log_factors)
    terms = np.where(seen, [counts, factors_of(log_factors)], 0)
    ages = (seen.sum(1, keepdims=True) - seen.cumsum(1)).astype(float)
    rates = np.log(np.maximum(discounts, _NO_MEMORY))
    fading = (np.exp(np.maximum(each[:, None] * ages, np.log(_NO_MEMORY))) for each in rates)
    return np.stack([np.vecdot(terms, weights) for weights in fading], 1)


class _OnSums(NamedTuple):
    """The factors on S in score d2 eta, for a weight of 1. F S has those of `by_weight` too."""

    by_weight: ByLevel
    by_discount: ByLevel
    factors: Float[Array, "time 1 n"]


class _Slopes(NamedTuple):
    """Of each period.

    Attributes:
        own: B in the own parameters: the intercept, the weights and the discounts.
        on_b: The factors on B': the `rows`, and then those in the own parameters.
        share: In the betas, B is minus the sum of this times S.
    """

    own: Float[Array, "time own n"]
    on_b: Float[Array, "time k+own n"]
    share: ByLevel
    per_total: ByLevel
    decay: ByLevel
    on_sums: _OnSums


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
        self, earlier: Filter, history: History, given: EtaDerivatives
    ) -> tuple[_Slopes, tuple[Array, _OfBase]]:
        """All that needs no derivative in the betas."""
        xp = namespace(self.weights, history.counts)
        weights = self.weights
        rows, bend, score = given
        seen = ~xp.isnan(history.counts)
        sums, totals, decay, factors = LevelSums.of(
            earlier, history.counts, effects(self.betas, history), seen, self.discounts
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
        on_b = shared(xp.concatenate([rows, (bend - score)[:, None] * own], 1))
        entries = (add_up(on_base * each) for each in (self.constant, slope, weights * curvature))
        gain = value * per_base * per_total
        by_discount = on_base * (value * per_total * once[1] - slope) * per_total
        on_sums = _OnSums(-score[:, None] * gain, by_discount, factors)
        slopes = _Slopes(own, on_b, weights * gain, per_total, decay, on_sums)
        return slopes, (outer_sum(on_b, own), _OfBase(*entries))

    def _backward(self, later: Filter, on_sums: _OnSums) -> tuple[Array, Periods]:
        """What `on_sums` puts on z' in each own parameter, and on z z'."""
        xp, factors = namespace(on_sums.factors), on_sums.factors
        decay = xp.where(factors > 0, self.discounts[None], 1)
        by_weight = later(on_sums.by_weight, decay)
        by_discount = later(on_sums.by_discount + by_weight * (factors > 0), decay)
        by_weight, by_discount = by_weight * factors, self.weights * by_discount * factors
        on_z = xp.concatenate([0 * factors, by_weight, by_discount], 1)
        return on_z, add_up(self.weights * by_weight, 1)

    def _by_adjoints(self, history: History, given: EtaDerivatives) -> _TimeSums:
        def backward(later: Filter, z: Array, given: EtaDerivatives, at: _Slopes) -> tuple:
            xp, factors = namespace(at.own), at.on_sums.factors
            bend, score = given.bend[:, None], given.score[:, None]

            def through_sums(on_sums: ByLevel, vectors: Float[Array, "time m #n"]) -> Array:
                """What the sum of `on_sums` `vectors` S' puts on z', over all the levels."""
                adjoint = later(on_sums[:, :, None] * vectors[:, None], at.decay[:, :, None])
                return factors * add_up(adjoint, 1)

            on_z, on_squares = self._backward(later, at.on_sums)
            with_own = xp.concatenate([given.rows, bend * at.own + on_z], 1)
            with_own -= through_sums(at.share, at.on_b)
            # q for each pair of levels, and Q.
            alone = identity(len(self.discounts)) * (2 * score * at.per_total)[:, None]
            pairs = at.share[:, :, None] * (((bend - score) * at.share)[:, None] + alone)
            pairs = later(pairs, at.decay[:, :, None] * at.decay[:, None])
            of_pairs = shared(factors * add_up(pairs, 2))
            on_squares = bend + (on_squares + add_up(factors * of_pairs, 1))[:, None]
            half = through_sums(shared(of_pairs * at.decay - bend * at.share), z)
            half += on_squares / 2 * z
            return xp.concatenate([with_own, half], 1), None

        slopes, (in_own, of_base) = over_time(self._forward, history, given)
        on_z = over_time(backward, history.covariates, given, slopes, later=True)[0]
        return _TimeSums(in_own, of_base, outer_sum(on_z, history.covariates))

    def _by_sums(self, history: History, given: EtaDerivatives) -> _TimeSums:
        """With S itself, so that little has to be stored for the pass backward."""

        def forward(earlier: Filter, history: History, given: EtaDerivatives) -> tuple:
            at, own_sums = self._forward(earlier, history, given)
            xp, z = namespace(at.own), history.covariates
            sums = earlier(shared(at.on_sums.factors * z)[:, None], at.decay[:, :, None])
            b = shared(-add_up(at.share[:, :, None] * sums, 1))
            on_z = shared(xp.concatenate([given.rows, given.bend[:, None] * at.own], 1))
            on_squares = 2 * given.score[:, None] * at.share * at.per_total
            betas = gram(given.bend, z + b) + gram(-given.score, b)
            betas += sum(map(gram, on_squares.swapaxes(0, 1), sums.swapaxes(0, 1)))
            return at.on_sums, (*own_sums, outer_sum(at.on_b, b) + outer_sum(on_z, z), betas)

        def backward(later: Filter, z: Array, on_sums: _OnSums) -> tuple:
            on_z, on_squares = self._backward(later, on_sums)
            return None, (outer_sum(on_z, z), gram(on_squares, z))

        on_sums, (in_own, of_base, with_own, betas) = over_time(forward, history, given)
        across, squares = over_time(backward, history.covariates, on_sums, later=True)[1]
        k = given.rows.shape[1]
        in_betas = [with_own[:k], with_own[k:] + across, (betas + squares) / 2]
        return _TimeSums(in_own, of_base, namespace(in_own).concatenate(in_betas))

    def pull_back(self, history: History, given: EtaDerivatives) -> _TimeSums:
        if not len(self.betas):

            def only_sums(earlier: Filter, history: History, given: EtaDerivatives) -> tuple:
                return None, self._forward(earlier, history, given)[1]

            in_own, of_base = over_time(only_sums, history, given)[1]
            return _TimeSums(in_own, of_base, in_own[:, :0])
        if namespace(given.score) is not np and len(self.betas) <= FEW_COVARIATES:
            return self._by_sums(history, given)
        return self._by_adjoints(history, given)
