"""Each period's log mean under a moving level, and the chain rule through it.

The mean is s base, where base is the constant plus each level's weight times N / D. The discounted
sums N and D are linear filters F of the counts and of s, with dF / d discount = F F.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.likelihood.sample import Sample
from inarjax.models.level import discounted, factors_of
from inarjax.numerics.lanes import Array, namespace, possibly
from inarjax.numerics.linalg import Matrices, Vectors, products

Cells = Float[Array, "time n"]
Slopes = Float[Array, "time m n"]
Block = tuple[int, int, Matrices]  # a part of a Hessian, after its first row and column


class History(NamedTuple):
    """Each series' observed periods, moved together. Those that follow them are not `usable`."""

    after: Cells
    before: Float[Array, "lags time n"]
    usable: Bool[Array, "time n"]
    offset: Cells
    covariates: Slopes

    @classmethod
    def of(cls, lags: tuple[int, ...], sample: Sample) -> History:
        xp, values = namespace(sample.values), sample.values.astype(float)
        offset = xp.zeros(values.shape) if sample.offset is None else sample.offset
        seen = ~xp.isnan(values + offset + sample.covariates.sum(1))
        order = xp.argsort(~seen, axis=1, stable=True)

        def packed(array: Array) -> Array:
            index = order if array.ndim == 2 else order[:, None]
            moved = xp.nan_to_num(xp.take_along_axis(array, index, -1), posinf=0, neginf=0)
            return moved.T.copy()

        earlier = (xp.roll(values, lag, 1) for lag in lags)
        before = xp.stack([packed(xp.where(sample.usable, each, 0)) for each in earlier])
        return cls(packed(values), before, *map(packed, (sample.usable, offset, sample.covariates)))


def weighted_sums(weights: Cells, slopes: Slopes) -> Vectors:
    return namespace(weights).einsum("tn,tmn->mn", weights, slopes)


def gram(left: Slopes, right: Slopes) -> Matrices:
    if namespace(left) is not np:  # over so long an axis a device wants a true matrix product
        return namespace(left).einsum("tan,tbn->abn", left, right)
    return products(left.swapaxes(0, 1), right.swapaxes(0, 1))


def _backward(values: Cells, discount: Array) -> Cells:
    """The transpose of `discounted`."""
    return discounted(values[::-1], discount)[::-1]


class _Level(NamedTuple):
    """L = N / D, and its derivative in the discount."""

    weight: Float[Array, " n"]
    discount: Float[Array, " n"]
    value: Cells
    slope: Cells
    per_factor: Cells  # 1 / D
    once: Float[Array, "time 2 n"]  # the derivatives of N and D
    means: Slopes | None  # of the covariates: dL / d betas = -L means. None if it has no weight.

    @classmethod
    def of(cls, pairs: Slopes, scaled: Slopes, weight: Array, discount: Array) -> _Level:
        sums = discounted(pairs, discount)
        once = discounted(sums, discount)
        per = 1 / namespace(sums).where(sums[:, 1] > 0, sums[:, 1], np.inf)
        value, means = sums[:, 0] * per, None
        if scaled.shape[1] and possibly(weight != 0):
            means = discounted(scaled, discount) * per[:, None]
        return cls(
            weight, discount, value, (once[:, 0] - value * once[:, 1]) * per, per, once, means
        )

    @property
    def bend(self) -> Cells:
        twice = discounted(self.once, self.discount)
        change = twice[:, 0] - self.slope * self.once[:, 1] - self.value * twice[:, 1]
        return 2 * change * self.per_factor


class MovingMean(NamedTuple):
    """Its parameters come in the order: intercept, each level's weight and discount, betas."""

    covariates: Slopes
    factors: Cells
    constant: Float[Array, " n"]
    levels: list[_Level]
    base: Cells

    @classmethod
    def of(
        cls,
        history: History,
        intercept: Array,
        weights: Vectors,
        discounts: Vectors,
        betas: Vectors,
    ) -> MovingMean:
        xp, z = namespace(intercept, history.after), history.covariates
        factors = factors_of(history.offset + xp.einsum("tmn,mn->tn", z, betas))
        pairs, scaled = xp.stack([history.after, factors], 1), z * factors[:, None]
        levels = [_Level.of(pairs, scaled, *each) for each in zip(weights, discounts, strict=True)]
        base = xp.exp(intercept) + sum(each.weight * each.value for each in levels)
        return cls(z, factors, xp.exp(intercept), levels, base)

    @property
    def log(self) -> Cells:
        return namespace(self.base).log(self.factors * self.base)

    def slopes(self) -> Slopes:
        """Of the log mean."""
        xp, per_base = namespace(self.base), 1 / self.base
        columns, by_betas = [self.constant * per_base], self.covariates
        for level in self.levels:
            share = level.value * per_base
            columns += [share, level.weight * per_base * level.slope]
            if level.means is not None:
                by_betas = by_betas - (level.weight * share)[:, None] * level.means
        return xp.concatenate([xp.stack(columns, 1), by_betas], 1)

    def hessian(self, slopes: Slopes, score: Cells, bend: Cells) -> Iterator[Block]:
        """From each period's two derivatives in its log mean. Only the symmetric part counts."""
        xp, z, last = namespace(score), self.covariates, 1 + 2 * len(self.levels)
        pull, on_z = score / self.base, -score
        yield 0, 0, gram(slopes, (bend - score)[:, None] * slopes)
        yield 0, 0, (self.constant * pull.sum(0))[None, None]
        for at, level in zip(range(1, last, 2), self.levels, strict=True):
            own = [2 * (pull * level.slope).sum(0), level.weight * (pull * level.bend).sum(0)]
            yield at, at + 1, xp.stack(own)[:, None]
            if not z.shape[1]:
                continue
            # A sum over `means` is one over the covariates, of the weights filtered backward.
            pulled, per = pull * level.value, level.per_factor
            back = _backward(pulled * per, level.discount)
            yield at, last, -2 * weighted_sums(back * self.factors, z)[None]
            if level.means is not None:
                moved = (pulled * level.once[:, 1] * per - pull * level.slope) * per - back
                moved = _backward(moved, level.discount) * self.factors
                yield at + 1, last, 2 * level.weight * weighted_sums(moved, z)[None]
                yield (
                    last,
                    last,
                    gram(level.means, (2 * level.weight * pulled)[:, None] * level.means),
                )
                on_z = on_z - level.weight * self.factors * back
        if z.shape[1]:
            right = 2 * score[:, None] * slopes
            right = xp.concatenate([right[:, :last], right[:, last:] + on_z[:, None] * z], 1)
            yield last, 0, gram(z, right)
