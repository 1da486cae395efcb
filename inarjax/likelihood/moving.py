"""The log-likelihood with a moving level.

The kernels give each period's derivatives in its own log mean. The chain rule then runs through
the discounted sums, which are linear filters F with dF / d discount = F F.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.families.moving import Moving
from inarjax.likelihood.band import band_channels
from inarjax.likelihood.jets import Jet, channel_count, hessian_channels, weight_jets
from inarjax.likelihood.objective import Objective, own_channels
from inarjax.likelihood.rowwise import transition_channels
from inarjax.likelihood.sample import Sample
from inarjax.models.level import discounted, factors_of
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace, take
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.runtime.schedule import check_for_interrupt

Cells = Float[Array, "time n"]
Slopes = Float[Array, "time m n"]

_CELLS_AT_ONCE = 1 << 14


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


class _Level(NamedTuple):
    """A level L = N / D; its derivatives in the discount; and E, with dL / d betas = -L E."""

    value: Cells
    slope: Cells
    bend: Cells
    per_factor: Cells  # 1 / D
    factors_slope: Cells
    covariates: Slopes

    @classmethod
    def of(cls, history: History, factors: Cells, scaled: Slopes, discount: Array) -> _Level:
        xp = namespace(factors)
        sums = discounted(xp.stack([history.after, factors], 1), discount)
        once = discounted(sums, discount)
        twice = discounted(once, discount)
        per = 1 / xp.where(sums[:, 1] > 0, sums[:, 1], np.inf)
        value = sums[:, 0] * per
        slope = (once[:, 0] - value * once[:, 1]) * per
        bend = 2 * (twice[:, 0] - slope * once[:, 1] - value * twice[:, 1]) * per
        means = discounted(scaled, discount) * per[:, None] if scaled.shape[1] else scaled
        return cls(value, slope, bend, per, once[:, 1], means)


def _backward(values: Cells, discount: Array) -> Cells:
    """The transpose of `discounted`."""
    return discounted(values[::-1], discount)[::-1]


def _sums(weights: Cells, slopes: Slopes) -> Vectors:
    return namespace(weights).einsum("tn,tmn->mn", weights, slopes)


def _gram(left: Slopes, right: Slopes) -> Matrices:
    if namespace(left) is not np or left.shape[1] * right.shape[1] <= 36:
        return namespace(left).einsum("tan,tbn->abn", left, right)
    left, right = (np.ascontiguousarray(each.transpose(2, 1, 0)) for each in (left, right))
    return (left @ right.swapaxes(1, 2)).transpose(1, 2, 0)


def _block(size: int, rows: int, columns: int, values: Matrices) -> Matrices:
    """Zeros, with `values` from this row and column on."""
    below, right = size - rows - values.shape[0], size - columns - values.shape[1]
    return namespace(values).pad(values, ((rows, below), (columns, right), (0, 0)))


def _assembled(size: int, blocks: Sequence[tuple[int, int, Matrices]]) -> Matrices:
    """The symmetric part of the sum of blocks, each with its first row and column."""
    if namespace(blocks[0][2]) is np:
        total = np.zeros((size, size, blocks[0][2].shape[-1]))
        for row, column, values in blocks:
            total[row : row + values.shape[0], column : column + values.shape[1]] += values
    else:
        total = reduce(operator.add, (_block(size, *each) for each in blocks))
    return (total + total.swapaxes(0, 1)) / 2


@dataclass(frozen=True)
class MovingObjective(Objective):
    """For a `History`, where a model's family is `Moving`."""

    def __post_init__(self) -> None:
        assert isinstance(self.model.family, Moving)

    @cached_property
    def _one_period(self) -> Objective:
        law = self.model.family.law  # type: ignore[attr-defined]
        return Objective(Model(law, self.model.lags), self.layout, self.scale)

    def _from_nothing(self, history: History, alphas: Vectors, own: Sequence[Array]) -> Array:
        """The channels if the count is 0. A divisible law's log P(0) is linear in its mean."""
        law, lags, size = self._one_period.model.family, len(alphas), len(alphas) + len(own)
        zero = np.zeros(alphas.shape[1])
        value, first, second = weight_jets(law, zero, [zero, *own[1:]])
        channels = np.zeros((channel_count(size), *history.after.shape))
        mean = np.exp(own[0]) * history.usable
        for place, each in zip(
            own_channels(size, lags), [value, *first, *second.values()], strict=True
        ):
            np.multiply(mean, each, out=channels[place])
        for lag, (alpha, before) in enumerate(zip(alphas, history.before, strict=True)):
            channels[0] += before * np.log1p(-alpha)
            channels[1 + lag] = before / (alpha - 1)
            channels[hessian_channels(size)[lag, lag]] = channels[1 + lag] / (1 - alpha)
        return channels

    def _channels(self, history: History, alphas: Vectors, own: Sequence[Array]) -> Array:
        """Of each period's log-probability in the alphas, its log mean and the law's others."""
        law, xp, usable = self._one_period.model.family, namespace(alphas), history.usable
        local = [*alphas, *own]
        if xp is np:
            channels, summed = np.zeros((channel_count(len(local)), *usable.shape)), usable
            if law._divisible:
                channels = self._from_nothing(history, alphas, own)
                summed = usable & (history.after > 0)
            cells = np.flatnonzero(summed)
            params = np.stack([each.take(cells % each.size) for each in local])
            before = history.before.reshape(len(alphas), -1).take(cells, 1)
            found = transition_channels(law, params, before.T, history.after.take(cells))
            channels.reshape(len(channels), -1)[:, cells] = found
        else:
            lifted = [xp.broadcast_to(each, usable.shape) for each in local]
            after = xp.where(usable, history.after, 0)
            channels = xp.stack(band_channels(law, lifted, history.before[0], after, self.most))
            channels = xp.where(usable, channels, 0)
        lifted = [xp.broadcast_to(each, usable.shape) for each in own]
        if (normalizers := self._one_period._normalizers(lifted, usable)) is not None:
            channels = xp.stack(self._one_period._less(list(channels), normalizers))
        return channels

    def _jet(self, history: History, params: Vectors) -> Jet:
        model, xp, z = self.model, namespace(params, history.after), history.covariates
        alphas, own, betas = model.split(params)
        law, weights, discounts = model.family.parts(own)  # type: ignore[attr-defined]
        log_factors = history.offset + xp.einsum("tmn,mn->tn", z, betas)
        factors, constant = factors_of(log_factors), xp.exp(law[0])
        scaled = z * factors[:, None]
        levels = [_Level.of(history, factors, scaled, each) for each in discounts]
        base = constant + sum(w * each.value for w, each in zip(weights, levels, strict=True))
        channels = self._channels(history, alphas, [xp.log(factors * base), *law[1:]])

        # The parameters that act through the mean come after those that act directly.
        lags, local, per_base = len(alphas), len(alphas) + len(law), 1 / base
        direct = [index for index in range(local) if index != lags]
        scores, second = channels[1 : 1 + local], hessian_channels(local)
        columns, by_betas = [constant * per_base], z
        for weight, level in zip(weights, levels, strict=True):
            share = level.value * per_base
            columns += [share, weight * per_base * level.slope]
            by_betas = by_betas - (weight * share)[:, None] * level.covariates
        slopes = xp.concatenate([xp.stack(columns, 1), by_betas], 1)  # of the log mean
        score, first, last = scores[lags], len(direct), model.size - len(betas)
        gradient = xp.concatenate([scores.sum(1)[np.array(direct)], _sums(score, slopes)])

        if self.score_products:
            each = xp.concatenate(
                [xp.stack([scores[a] for a in direct], 1), slopes * score[:, None]], 1
            )
            blocks = [(0, 0, _gram(each, each))]
        else:
            totals = channels.sum(1)
            across = xp.stack([_sums(channels[second[lags, a]], slopes) for a in direct])
            weighted = (channels[second[lags, lags]] - score)[:, None] * xp.stack(columns, 1)
            on_betas = (channels[second[lags, lags]] - score)[:, None] * by_betas + 2 * score[
                :, None
            ] * z
            blocks = [
                (0, 0, totals[second[np.ix_(direct, direct)]]),
                (0, first, 2 * across),
                (first, first, _gram(slopes, xp.concatenate([weighted, on_betas], 1))),
                (first, first, gradient[first][None, None]),
            ]
            pull, on_z = score * per_base, -score
            for at, (weight, discount, level) in enumerate(
                zip(weights, discounts, levels, strict=True)
            ):
                at = first + 1 + 2 * at
                bends = xp.stack(
                    [2 * (pull * level.slope).sum(0), weight * (pull * level.bend).sum(0)]
                )
                blocks.append((at, at + 1, bends[:, None]))
                if len(betas):
                    pulled = pull * level.value
                    back = _backward(pulled * level.per_factor, discount)
                    spread = pulled * level.factors_slope * level.per_factor - pull * level.slope
                    by_discount = _sums(spread, level.covariates) - _sums(
                        _backward(back, discount), scaled
                    )
                    means = level.covariates
                    blocks += [
                        (at, last, 2 * xp.stack([-_sums(pulled, means), weight * by_discount])),
                        (last, last, _gram(means, (2 * weight * pulled)[:, None] * means)),
                    ]
                    on_z = on_z - weight * factors * back
            if len(betas):
                blocks.append((last, last, _gram(z, on_z[:, None] * z)))
        order = np.array([*range(lags), first, *range(lags, first), *range(first + 1, model.size)])
        hessian = _assembled(model.size, blocks)[order][:, order]
        return Jet(channels[0].sum(0), gradient[order], hessian)

    def __call__(  # type: ignore[override]
        self,
        data: History,
        series: Int[Array, " n"],
        params: Vectors,
        wanted: Bool[Array, " n"],
        to_beat: Float[Array, " n"] | float = -np.inf,
    ) -> Jet:
        if namespace(params, series) is not np:
            own = take(data, series)
            return self._jet(own._replace(usable=own.usable & wanted[None]), params)
        parts, pieces = [], -(-len(series) * len(data.after) // _CELLS_AT_ONCE)
        for lanes in np.array_split(np.arange(len(series)), min(pieces, len(series))):
            check_for_interrupt()
            parts.append(self._jet(take(data, series[lanes]), params[:, lanes]))
        return Jet(*(np.concatenate(each, -1) for each in zip(*parts, strict=True)))
