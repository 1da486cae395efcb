"""The level's sums, and the first two derivatives of its log mean in closed form.

    eta[t] = log s[t] + log base[t],    base = exp(intercept) + sum of weight L,    L = N / D.

N and D are one linear filter F of the counts and of s. Its derivative in the discount is F F, and
that of D in the betas is S = F (s z). With B the derivative of log base,

    d eta = B + z,    d2 eta = d2 base / base - B B',
    dL / d betas = -L S / D,    d2 L / d betas2 = L (2 S S' / D - F (s z z')) / D.

A sum of factors times F x is that of x times the adjoint filter of the factors. So the terms that
are linear in F (s z) take one pass backward in time, and no array holds a Hessian for each period.
Nested autodiff's would, which makes it ten times slower.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.numerics.filters import Filter, over_time
from inarjax.numerics.lanes import Array, add_up, namespace, picked, possibly, shared
from inarjax.numerics.linalg import Matrices, Vectors, gram, outer_sum, scaled, symmetric_blocks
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


class _OnSums(NamedTuple):
    """The factors on S in score d2 eta, for a weight of 1. F S has those of `by_weight` too."""

    by_weight: ByLevel
    by_discount: ByLevel
    factors: Float[Array, "time 1 n"]


class _Blocks(NamedTuple):
    """Of `PulledBack`. The own parameters are the intercept, the weights and the discounts."""

    own_rows: Float[Array, "k own n"]
    beta_rows: Float[Array, "k covariates n"]
    own: Float[Array, "own own n"]
    across: Float[Array, "own covariates n"]
    betas: Float[Array, "covariates covariates n"]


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
    """Those of the pass forward in time, and of the one `backward` if it was needed."""

    blocks: _Blocks
    of_base: _OfBase
    backward: tuple[Array, Array, Matrices] | None

    def assembled(self) -> PulledBack:
        found = self.blocks
        xp, across, betas = namespace(found.own), found.across, found.betas
        if self.backward is not None:
            *rest, squares = self.backward
            across, betas = across + xp.concatenate([0 * across[:1], *rest]), betas + squares
        hessian = symmetric_blocks(found.own + self.of_base.matrix(), across, betas)
        # In the model each weight is followed by its discount.
        order, own = np.arange(len(hessian)), len(across)
        order[1:own] = order[1:own].reshape(2, -1).T.ravel()
        rows = xp.concatenate([found.own_rows, found.beta_rows], 1)
        return PulledBack(picked(rows, order, 1), picked(picked(hessian, order), order, 1))


def _combined(factors: ByLevel, vectors: Float[Array, "time levels k n"]) -> Array:
    if namespace(factors, vectors) is np:
        return np.einsum("tln,tlkn->tkn", factors, vectors)
    return add_up(factors[:, :, None] * vectors, 1)


def _levels_as_periods(array: Float[Array, "time levels *rest"]) -> Array:
    return array.reshape(len(array) * array.shape[1], *array.shape[2:])


class LevelChain(NamedTuple):
    """The chain rule through eta. `constant` is exp(intercept)."""

    constant: Float[Array, "1 1 n"]
    weights: Float[Array, "1 levels n"]
    discounts: Vectors
    betas: Vectors

    def _forward(
        self, earlier: Filter, history: History, given: EtaDerivatives
    ) -> tuple[_OnSums, tuple[_Blocks, _OfBase]]:
        xp, z, weights = namespace(self.weights, history.counts), history.covariates, self.weights
        (rows, bend, score), seen = given, ~xp.isnan(history.counts)
        counts, totals, decay, factors = LevelSums.of(
            earlier, history.counts, effects(self.betas, history), seen, self.discounts
        )
        once = [earlier(each * seen[:, None], decay) for each in (counts, totals)]
        twice = [earlier(each * seen[:, None], decay) for each in once]
        per_total = 1 / xp.where(totals > 0, totals, np.inf)
        # L, and its two derivatives in the discount.
        value = counts * per_total
        slope = (once[0] - value * once[1]) * per_total
        curvature = 2 * (twice[0] - slope * once[1] - value * twice[1]) * per_total
        per_base = 1 / (self.constant + add_up(weights * value, 1)[:, None])
        share, on_base = weights * value * per_total * per_base, score[:, None] * per_base

        # B, for the own parameters and for the betas. In NumPy a level of weight 0 is left out.
        own = self.constant * per_base, value * per_base, weights * slope * per_base
        own = shared(xp.concatenate(shared(own), 1))
        used = np.flatnonzero(weights.any((0, 2))) if xp is np else slice(None)
        sums = earlier(shared(scaled(factors[:, 0], z))[:, None], decay[:, used, None])
        of_base = shared(_combined(-share[:, used], sums))
        slopes = shared(z + of_base)
        betas = gram(bend, slopes)
        if possibly(score != 0):
            on_squares = (2 * score[:, None] * share * per_total)[:, used]
            betas += gram(-score, of_base) + gram(*map(_levels_as_periods, (on_squares, sums)))
        bent, on_own = shared((bend[:, None] * own, (bend - score)[:, None] * own))
        blocks = _Blocks(
            outer_sum(rows, own),
            outer_sum(rows, slopes),
            outer_sum(on_own, own),
            outer_sum(on_own, of_base) + outer_sum(bent, z),
            betas,
        )
        entries = (add_up(on_base * each) for each in (self.constant, slope, weights * curvature))
        by_weight = -on_base * value * per_total
        by_discount = -(by_weight * once[1] + on_base * slope) * per_total
        return _OnSums(by_weight, by_discount, factors), (blocks, _OfBase(*entries))

    def _backward(
        self, later: Filter, z: Float[Array, "time covariates #n"], on_sums: _OnSums
    ) -> tuple[None, tuple[Array, Array, Matrices]]:
        """The rest of score d2 eta: in the betas with the weights, the discounts and themselves."""
        xp, factors = namespace(on_sums.factors), on_sums.factors
        decay = xp.where(factors > 0, self.discounts[None], 1)
        by_weight = later(on_sums.by_weight, decay)
        by_discount = later(on_sums.by_discount + by_weight * (factors > 0), decay)
        by_weight, by_discount = by_weight * factors, self.weights * by_discount * factors
        squares = gram(add_up(self.weights * by_weight, 1), z)
        return None, (outer_sum(by_weight, z), outer_sum(by_discount, z), squares)

    def pull_back(self, history: History, given: EtaDerivatives) -> _TimeSums:
        on_sums, (found, of_base) = over_time(self._forward, history, given)
        if not (len(self.betas) and possibly(given.score != 0)):
            return _TimeSums(found, of_base, None)
        later = over_time(self._backward, history.covariates, on_sums, later=True)[1]
        return _TimeSums(found, of_base, later)
