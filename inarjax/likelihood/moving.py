"""The log-likelihood with a moving level.

The kernels give each period's derivatives in its own log mean, and `moving_mean` carries them on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.families.moving import Moving
from inarjax.likelihood.band import band_channels
from inarjax.likelihood.jets import Jet, channel_count, hessian_channels, weight_jets
from inarjax.likelihood.moving_mean import Block, History, MovingMean, gram, weighted_sums
from inarjax.likelihood.objective import Objective, own_channels
from inarjax.likelihood.rowwise import transition_channels
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace, take
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.runtime.schedule import check_for_interrupt

_CELLS_AT_ONCE = 1 << 15


def _assembled(size: int, blocks: Sequence[Block]) -> Matrices:
    """The symmetric part of their sum."""
    xp = namespace(blocks[0][2])
    total = xp.zeros((size, size, blocks[0][2].shape[-1]))
    for row, column, values in blocks:
        place = np.s_[row : row + values.shape[0], column : column + values.shape[1]]
        if xp is np:
            total[place] += values
        else:
            total = total.at[place].add(values)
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
        alphas, own, betas = self.model.split(params)
        law, weights, discounts = self.model.family.parts(own)  # type: ignore[attr-defined]
        mean = MovingMean.of(history, law[0], weights, discounts, betas)
        channels = self._channels(history, alphas, [mean.log, *law[1:]])

        # Here the parameters that act through the mean come after those that act directly.
        xp, lags, local = namespace(channels), len(alphas), len(alphas) + len(law)
        direct, second = np.delete(np.arange(local), lags), hessian_channels(local)
        scores, slopes, first = channels[1 : 1 + local], mean.slopes(), len(direct)
        gradient = xp.concatenate([scores.sum(1)[direct], weighted_sums(scores[lags], slopes)])
        if self.score_products:
            each = xp.concatenate(
                [scores[direct].swapaxes(0, 1), slopes * scores[lags][:, None]], 1
            )
            blocks = [(0, 0, gram(each, each))]
        else:
            across = xp.stack([weighted_sums(channels[second[lags, a]], slopes) for a in direct])
            within = mean.hessian(slopes, scores[lags], channels[second[lags, lags]])
            blocks = [
                (0, 0, channels.sum(1)[second[np.ix_(direct, direct)]]),
                (0, first, 2 * across),
                *((first + row, first + column, values) for row, column, values in within),
            ]
        order = np.insert(np.delete(np.arange(len(params)), first), lags, first)
        hessian = _assembled(len(params), blocks)[np.ix_(order, order)]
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
