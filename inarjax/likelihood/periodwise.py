"""The log-likelihood of any model, period by period: predictor, kernel, chain rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood import kernels
from inarjax.likelihood.chain_rule import Totals, chain_rule, parted, pull_back
from inarjax.likelihood.derivatives import Derivatives, channel_count
from inarjax.likelihood.kernels import Kernel
from inarjax.likelihood.normalizer import log_normalizers, subtracted
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics.filters import Filter, over_time
from inarjax.numerics.lanes import Array, add_up, namespace
from inarjax.numerics.linalg import Vectors
from inarjax.predictors.base import EtaDerivatives, History, Periods, effects
from inarjax.runtime.schedule import check_for_interrupt

Channels = Sequence[Periods]

_NUMBERS_AT_ONCE = 1 << 22  # periods times series times about the parameters
_LAWS_IN_NUMPY = 1 << 15


class PeriodCounts(NamedTuple):
    """Each period's transition. Its counts are 0 where its weight is."""

    before: Float[Array, "time lags n"]
    after: Periods
    weights: Periods

    def for_kernels(self) -> tuple[Float[Array, "lags time n"], Periods]:
        return self.before.swapaxes(0, 1).astype(float), self.after.astype(float)


def _time_first(array: Array) -> Array:
    return np.ascontiguousarray(array.T) if namespace(array) is np else array.T


def _history(sample: Sample) -> History:
    xp, counts = namespace(sample.values), _time_first(sample.values)
    z = _time_first(sample.design(compact=True))
    offset = xp.zeros((len(counts), 1)) if sample.offset is None else _time_first(sample.offset)
    counts = xp.where(xp.isnan(offset + add_up(z, 1)), np.nan, counts)
    return History(counts, *(xp.where(xp.isfinite(each), each, 0) for each in (z, offset)))


def _period_counts(model: Model, sample: Sample, wanted: Bool[Array, " n"]) -> PeriodCounts:
    xp, used = namespace(sample.values), _time_first(sample.usable) & wanted[None]
    after, states = map(_time_first, (sample.values, sample.lag_counts))
    before = xp.stack([xp.where(used, xp.roll(states, lag, 0), 0) for lag in model.lags], 1)
    weights = used if sample.weights is None else xp.where(used, sample.weights.T, 0.0)
    return PeriodCounts(before, xp.where(used, after, 0), weights)


def by_period(
    model: Model, sample: Sample, wanted: Bool[Array, " n"]
) -> tuple[History, PeriodCounts]:
    return _history(sample), _period_counts(model, sample, wanted)


def eta_of(model: Model, params: Vectors, history: History) -> Periods:
    (_, own, coefficients), predictor = model.split(params), model.predictor
    logs = effects(predictor.betas(coefficients), history)
    eta = own[0][None] + predictor.shift(own[0], coefficients, history.counts, logs)
    return namespace(eta).broadcast_to(eta, history.counts.shape)


def _local(model: Model, params: Vectors, eta: Periods) -> list[Float[Array, "#time n"]]:
    """Each period's own parameters: the thinning's, then the law's."""
    thinning, own, _ = model.split(params[:, None])
    return [*thinning, eta if model.predictor.varies else own[0], *own[1:]]


def _weighted(
    model: Model, found: Sequence[Array], local: Sequence[Array], weights: Array, laws: int
) -> Channels:
    """A kernel's channels with the normaliser taken off, times the weights."""
    xp, used = namespace(weights, *local), weights != 0
    wanted = used if model.predictor.varies else used.any(0, keepdims=True)
    normalizers = log_normalizers(model.law, local[model.intercept :], wanted, laws)
    return [xp.where(used, each * weights, 0) for each in subtracted(model, found, normalizers)]


def _on_host(model: Model, local: Sequence[Array], steps: PeriodCounts) -> Channels:
    """Only the periods that need it go to the kernel."""
    (before, after), summed, channels = steps.for_kernels(), steps.weights != 0, None
    if np.count_nonzero(after) < 0.75 * np.count_nonzero(summed):
        channels = kernels.channels_of_zero(model, local, before)
    if channels is None:
        channels = np.zeros((channel_count(len(local)), *summed.shape))
    else:
        summed &= after > 0
    cells = np.flatnonzero(summed)
    params = np.stack([each.take(cells % each.size) for each in local])
    before = before.reshape(len(before), -1).take(cells, 1)
    found = kernels.transition_channels(model, params, before.T, after.take(cells))
    channels.reshape(len(channels), -1)[:, cells] = found
    return list(channels)


@dataclass(frozen=True)
class Periodwise:
    """Exact derivatives in the model's parameters, for a `Sample`, in NumPy or under a trace.

    Attributes:
        score_products: Give the sum of the scores' outer products in place of the Hessian.
        width, most: Under a trace, bounds on the survivors of several lags and on the counts.
    """

    model: Model
    score_products: bool = False
    width: int = 0
    most: float = np.inf

    def by_kernel(
        self,
        params: Vectors,
        steps: PeriodCounts,
        eta: Periods,
        products: Any,
        periods: int,
        laws: int = _LAWS_IN_NUMPY,
        kernel: Kernel = Kernel.GENERAL,
    ) -> tuple[EtaDerivatives, Totals, Float[Array, " n"]]:
        """And for how many periods of each series the `kernel` does not hold.

        A trace takes so many `periods` at a time, and the normalisers of so many `laws`.
        """
        model, xp = self.model, namespace(params, eta)

        def some(_: Filter, steps: PeriodCounts, eta: Periods) -> tuple[EtaDerivatives, Any]:
            local, hold = _local(model, params, eta), True
            if xp is np:
                found: Channels = _on_host(model, local, steps)
            elif kernel != Kernel.GENERAL:
                found, hold = kernels.quick_channels(model, local, *steps.for_kernels(), kernel)
            else:
                limits = self.width, self.most
                found = kernels.channels_of(model, local, *steps.for_kernels(), *limits)
            channels = _weighted(model, found, local, steps.weights, laws)
            through, totals = parted(model, channels, products)
            return through, (totals, add_up(xp.where(hold | (steps.weights == 0), 0.0, 1.0)))

        through, sums = over_time(some, steps, eta, periods=periods)
        return through, *sums

    def _whole(self, sample: Sample, params: Vectors, wanted: Bool[Array, " n"]) -> Derivatives:
        history, steps = by_period(self.model, sample, wanted)
        eta = eta_of(self.model, params, history)
        through, totals, _ = self.by_kernel(params, steps, eta, self.score_products, len(eta))
        return chain_rule(self.model, pull_back(self.model, params, history, through), totals)

    def __call__(
        self,
        data: Sample,
        series: Int[Array, " n"],
        params: Vectors,
        wanted: Bool[Array, " n"],
        to_beat: Float[Array, " n"] | float = -np.inf,
    ) -> Derivatives:
        if namespace(params, series) is not np:
            return self._whole(data.take(series), params, wanted)
        pieces = -(-len(series) // series_at_once(self.model, data.values.shape[1]))
        parts = []
        for lanes in np.array_split(np.arange(len(series)), pieces):
            check_for_interrupt()
            parts.append(self._whole(data.take(series[lanes]), params[:, lanes], wanted[lanes]))
        return Derivatives(*(np.concatenate(each, -1) for each in zip(*parts, strict=True)))


def series_at_once(model: Model, length: int) -> int:
    return max(_NUMBERS_AT_ONCE // (length * (model.size + 16)), 1)
