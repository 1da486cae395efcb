"""The level's sums, and the first two derivatives of its log mean in closed form.

    eta[t] = log s[t] + log base[t],    base = exp(intercept) + sum of weight L,    L = N / D.

N and D are one linear filter F of the counts and of s. Its derivative in the discount is F F, and
a sum of weights times F x is that of x times the adjoint filter of the weights. So no array holds
a Hessian for each period, as nested autodiff's would, which is what makes that ten times slower.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.numerics.filters import discounted
from inarjax.numerics.lanes import Array, add_up, namespace, possibly, shared
from inarjax.numerics.linalg import Vectors, gram
from inarjax.predictors.base import History, Periods
from inarjax.predictors.log_linear import effects

ByLevel = Float[Array, "time levels n"]

LOG_FACTOR_RANGE = 200.0  # beyond it, the sums' derivatives would overflow


def factors_of(log_factors: Array) -> Array:
    xp = namespace(log_factors)
    return xp.exp(xp.clip(log_factors, -LOG_FACTOR_RANGE, LOG_FACTOR_RANGE))


def level_sums(
    counts: Periods, factors: Periods, seen: Bool[Array, "time n"], discounts: Vectors
) -> tuple[Float[Array, "2 time levels n"], ByLevel]:
    """N and D; and each period's discount, which is 1 where it is not seen."""
    xp = namespace(counts, factors, discounts)
    decay = xp.where(seen[:, None], discounts[None], 1)
    pairs = xp.stack([counts, xp.where(seen, factors, 0)], 1)
    return discounted(pairs[:, :, None], decay[:, None]).swapaxes(0, 1), decay


class LevelExpansion(NamedTuple):
    """In the order: intercept, each level's weight and discount, betas.

    Attributes:
        factors: s, or 0 in a period that is not seen.
        value, slope: L, and its derivative in the discount.
        per_total: 1 / D, or 0 before the first count.
        once: The derivatives of N and D in the discount.
        sums: S = F (s z), the derivative of D in the betas, for each level that has any weight.
    """

    eta: Periods
    history: History
    constant: Float[Array, " n"]
    weights: Float[Array, "levels n"]
    decay: ByLevel
    factors: Periods
    base: Periods
    value: ByLevel
    slope: ByLevel
    per_total: ByLevel
    once: Float[Array, "time 2 levels n"]
    sums: dict[int, Float[Array, "time n covariates"]]

    @classmethod
    def of(
        cls,
        history: History,
        intercept: Array,
        weights: Vectors,
        discounts: Vectors,
        betas: Vectors,
    ) -> LevelExpansion:
        xp, seen = namespace(intercept, history.counts), history.seen
        factors, constant = factors_of(effects(betas, history)), xp.exp(intercept)
        both, decay = level_sums(history.counts, factors, seen, discounts)
        once = discounted(both.swapaxes(0, 1) * seen[:, None, None], decay[:, None])
        per_total = 1 / xp.where(both[1] > 0, both[1], np.inf)
        value = both[0] * per_total
        slope = (once[:, 0] - value * once[:, 1]) * per_total
        base = shared(constant[None] + add_up(weights[None] * value, 1))
        eta, factors, sums = xp.log(factors * base), factors * seen, {}
        if len(betas) and (used := [n for n, w in enumerate(weights) if possibly(w != 0)]):
            scaled = history.covariates * factors[..., None]
            each = discounted(scaled[:, None], xp.stack([decay[:, n] for n in used], 1)[..., None])
            sums = dict(zip(used, each.swapaxes(0, 1), strict=True))
        parts = constant, weights, decay, factors, base, value, slope, per_total, once, sums
        return cls(eta, history, *parts)

    def _combined(self, on_z: Periods, on_sums: ByLevel) -> Float[Array, "time n covariates"]:
        total = on_z[..., None] * self.history.covariates
        for level, sums in self.sums.items():
            total += on_sums[:, level, :, None] * sums
        return total

    @property
    def _on_sums(self) -> ByLevel:
        """d eta / d betas is z plus these times the sums."""
        return -self.weights[None] * self.value * self.per_total / self.base[:, None]

    def slopes(self) -> Float[Array, "time n m"]:
        xp, per_base = namespace(self.base), 1 / self.base
        columns = [self.constant[None] * per_base]
        for level, weight in enumerate(self.weights):
            columns += [self.value[:, level] * per_base, weight * self.slope[:, level] * per_base]
        by_betas = self._combined(xp.ones_like(per_base), self._on_sums)
        return xp.concatenate([xp.stack(columns, 2), by_betas], 2)

    def curvature(self, slopes: Array, score: Periods) -> tuple[Periods, Float[Array, "n m m"]]:
        # The Hessian of eta is that of the mean, over the mean, less slopes slopes'.
        xp, (levels, count) = namespace(score), self.weights.shape
        on_base, own, unit = score / self.base, 1 + 2 * levels, np.eye(slopes.shape[2])
        twice = discounted(self.once * self.history.seen[:, None, None], self.decay[:, None])
        change = twice[:, 0] - self.slope * self.once[:, 1] - self.value * twice[:, 1]
        across, within = 2 * self.slope, 2 * self.weights[None] * change * self.per_total
        first = xp.broadcast_to(self.constant, on_base.shape)[:, None]
        entries = (on_base[:, None] * xp.concatenate([first, across, within], 1)).sum(0)
        weight, discount = unit[1:own:2], unit[2:own:2]
        rows = np.vstack([unit[0], weight, discount])
        columns = np.vstack([unit[0], discount, discount])
        total = (entries.T[:, None] * rows.T[None]) @ columns
        if own < len(unit):
            by_betas = self._rows_of_betas(slopes[..., :own], score, on_base)
            total += xp.concatenate([xp.zeros((count, own, len(unit))), by_betas], 1)
        return -score, total

    def _rows_of_betas(
        self, slopes: Float[Array, "time n own"], score: Periods, on_base: Periods
    ) -> Float[Array, "n covariates m"]:
        """All as one product with z. The sum of c S S' is one too, as S S' obeys a recursion."""
        xp, seen, per = namespace(score), self.history.seen[:, None], self.per_total
        weights, factors, decay = self.weights[None], self.factors[:, None], self.decay
        on_total = on_base[:, None] * self.value * per
        back, squares = discounted(
            xp.stack([on_total, 2 * weights * on_total * per], 1),
            xp.stack([decay, decay**2], 1),
            later=True,
        ).swapaxes(0, 1)
        moved = (on_total * self.once[:, 1] - on_base[:, None] * self.slope) * per - back * seen
        by_weight, squares = -2 * back * factors, squares * factors
        by_discount = 2 * weights * discounted(moved, decay, later=True) * factors
        levels = range(len(self.weights))
        columns = [each[:, level] for level in levels for each in (by_weight, by_discount)]
        by_own = xp.stack([0 * score, *columns], 2) + 2 * score[..., None] * slopes
        on_z = score + add_up(weights * by_weight / 2 + squares * factors, 1)
        on_sums = 2 * (score[:, None] * self._on_sums + decay * squares)
        right = xp.concatenate([by_own, self._combined(*shared((on_z, on_sums)))], 2)
        return gram(self.history.covariates, right)
