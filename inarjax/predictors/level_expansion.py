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

from inarjax.numerics.filters import discounted, discounted_transpose
from inarjax.numerics.lanes import Array, add_up, namespace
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
    """In the order: intercept, each level's weight and discount, betas."""

    history: History
    constant: Float[Array, " n"]  # exp(intercept)
    weights: Float[Array, "levels n"]
    decay: ByLevel
    factors: Periods  # s
    base: Periods
    value: ByLevel  # L
    slope: ByLevel  # dL / d discount
    per_total: ByLevel  # 1 / D, or 0 before the first count
    once: Float[Array, "time 2 levels n"]  # dN and dD / d discount
    sums: Float[Array, "time levels n covariates"]  # dD / d betas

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
        scaled = history.covariates * (factors * seen)[..., None]
        sums = discounted(scaled[:, None], decay[..., None])
        base = constant[None] + add_up(weights[None] * value, 1)
        return cls(
            history, constant, weights, decay, factors, base, value, slope, per_total, once, sums
        )

    @property
    def eta(self) -> Periods:
        return namespace(self.base).log(self.factors * self.base)

    def slopes(self) -> Float[Array, "time n m"]:
        xp, per_base = namespace(self.base), 1 / self.base
        share, weights = self.value * per_base[:, None], self.weights[None]
        by_discount, pull = weights * self.slope * per_base[:, None], weights * share
        columns, by_betas = [self.constant[None] * per_base], self.history.covariates
        for level in range(len(self.weights)):
            columns += [share[:, level], by_discount[:, level]]
            weight = pull[:, level] * self.per_total[:, level]
            by_betas = by_betas - weight[..., None] * self.sums[:, level]
        return xp.concatenate([xp.stack(columns, 2), by_betas], 2)

    def hessian(self, slopes: Array, score: Periods, bend: Periods) -> Float[Array, "n m m"]:
        # With u = slopes less the covariates, eta's Hessian is that of base, over base, less u u'.
        xp, (levels, count) = namespace(score), self.weights.shape
        pull, seen, own = score / self.base, self.history.seen[:, None], 1 + 2 * levels
        twice = discounted(self.once * seen[:, None], self.decay[:, None])
        change = twice[:, 0] - self.slope * self.once[:, 1] - self.value * twice[:, 1]
        across = 2 * (pull[:, None] * self.slope).sum(0)
        within = 2 * self.weights * (pull[:, None] * change * self.per_total).sum(0)
        unit = np.eye(slopes.shape[2])
        weight, discount = unit[1:own:2], unit[2:own:2]
        entries = xp.concatenate([(self.constant * pull.sum(0))[None], across, within])
        rows, columns = (
            np.vstack([unit[0], weight, discount]),
            np.vstack([unit[0], *[discount] * 2]),
        )
        total = (entries.T[:, None] * rows.T[None]) @ columns
        total += gram(slopes, (bend - score)[..., None] * slopes)
        if own == len(unit):
            return total
        by_betas = self._rows_of_betas(slopes, score, pull)
        return total + xp.concatenate([xp.zeros((count, own, len(unit))), by_betas], 1)

    def _rows_of_betas(
        self, slopes: Array, score: Periods, pull: Periods
    ) -> Float[Array, "n covariates m"]:
        xp, seen, per = namespace(score), self.history.seen[:, None], self.per_total
        weights, factors = self.weights[None], self.factors[:, None] * seen
        pulled = pull[:, None] * self.value * per
        back = discounted_transpose(pulled, self.decay)
        moved = (pulled * self.once[:, 1] - pull[:, None] * self.slope) * per - back * seen
        by_weight = -2 * back * factors
        by_discount = 2 * weights * discounted_transpose(moved, self.decay) * factors
        levels = range(len(self.weights))
        columns = [each[:, level] for level in levels for each in (by_weight, by_discount)]
        z = self.history.covariates
        on_z = add_up(weights * by_weight, 1) / 2 - score
        right = xp.concatenate([xp.stack([0 * score, *columns], 2), on_z[..., None] * z], 2)
        rows = gram(z, right + 2 * score[..., None] * slopes)
        scale = 2 * weights * pulled * per
        squares = sum(
            gram(self.sums[:, level], scale[:, level, :, None] * self.sums[:, level])
            for level in levels
        )
        return rows + xp.pad(squares, ((0, 0), (0, 0), (1 + len(columns), 0)))
