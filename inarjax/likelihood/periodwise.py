"""The log-likelihood of any model, period by period: predictor, kernel, chain rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.tree_util import register_dataclass
from jaxtyping import Bool, Float, Int

from inarjax.likelihood import fast_paths, kernels, packing
from inarjax.likelihood.chain_rule import Totals, chain_rule, parted, pull_back
from inarjax.likelihood.derivatives import Derivatives, channel_count
from inarjax.likelihood.normalizer import log_normalizers, subtracted
from inarjax.likelihood.objective import LogLikelihood
from inarjax.likelihood.recurrence import recurrence_channels
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics.filters import Filter, over_time
from inarjax.numerics.lanes import Array, add_up, namespace
from inarjax.numerics.linalg import Vectors
from inarjax.predictors.base import EtaDerivatives, History, Periods, effects
from inarjax.runtime.schedule import check_for_interrupt, tile_scale

Channels = Sequence[Periods]

# These change only speed.
_NUMBERS_AT_ONCE = 1 << 22  # bounds the memory: periods times series times the arrays of each
_ARRAYS = 16  # about so many for each period, besides one for each parameter
LANES = 64  # in a tile on a processor: so many vectorise, and stay in its cache
_MANY_PARAMETERS = 32  # beyond which only a quarter as many do. With a level, half as many.
_UNFUSED_CELLS = 1024  # of a kernel at a time, when each of its results is a loop of its own
_LAWS = 256  # whose normalisers a program sums together
_LAWS_IN_NUMPY = 1 << 15  # enough to hide the cost of Python
_TERMS_OF_A_PERIOD = 8  # about, in the sum over survivors


class Kernel(Enum):
    """What a trace holds. NumPy chooses for each period by itself."""

    GENERAL = "general"
    RECURRENCE = "recurrence"  # a series gets NaN if that fails on any of its periods
    BOTH = "both"  # the general one is for the tiles on which the recurrence fails


class PeriodCounts(NamedTuple):
    """Each period's transition. Its counts are 0 where its weight is."""

    before: Float[Array, "time lags n"]
    after: Periods
    weights: Periods

    def for_kernels(self) -> tuple[Float[Array, "lags time n"], Periods]:
        return self.before.swapaxes(0, 1).astype(float), self.after.astype(float)


def _lanes_in_a_tile(model: Model) -> int:
    if model.size > _MANY_PARAMETERS:
        return LANES // 4
    return LANES // 2 if model.predictor.levels else LANES


def _time_first(array: Array) -> Array:
    return np.ascontiguousarray(array.T) if namespace(array) is np else array.T


def _history(sample: Sample) -> History:
    """A period that lacks a covariate or the offset has no count, for the predictor."""
    xp = namespace(sample.values)
    counts = _time_first(sample.values)
    z = _time_first(sample.design(compact=True))
    offset = xp.zeros((len(counts), 1)) if sample.offset is None else _time_first(sample.offset)
    counts = xp.where(xp.isnan(offset + add_up(z, 1)), np.nan, counts)
    return History(counts, *(xp.where(xp.isfinite(each), each, 0) for each in (z, offset)))


def _period_counts(model: Model, sample: Sample, wanted: Bool[Array, " n"]) -> PeriodCounts:
    xp = namespace(sample.values)
    used = _time_first(sample.usable) & wanted[None]
    thinned = map(_time_first, sample.thinned(model.lags))
    before = xp.stack([xp.where(used, each, 0) for each in thinned], 1)
    after = xp.where(used, _time_first(sample.values), 0)
    weights = used if sample.weights is None else xp.where(used, sample.weights.T, 0.0)
    return PeriodCounts(before, after, weights)


def _eta(model: Model, params: Vectors, history: History) -> Periods:
    """The law's first parameter in each period."""
    _, own, coefficients = model.split(params)
    logs = effects(model.predictor.betas(coefficients), history)
    eta = own[0][None] + model.predictor.shift(own[0], coefficients, history.counts, logs)
    return namespace(eta).broadcast_to(eta, history.counts.shape)


def _local(model: Model, params: Vectors, eta: Periods) -> list[Float[Array, "#time n"]]:
    """Each period's own parameters: the thinning's, then the law's."""
    thinning, own, _ = model.split(params[:, None])
    return [*thinning, eta if model.predictor.varies else own[0], *own[1:]]


def _in_numpy(model: Model, local: Sequence[Array], steps: PeriodCounts) -> Channels:
    """Only the periods that need it go to the kernel."""
    before, after = steps.for_kernels()
    summed = steps.weights != 0
    if fast_paths.skips_zeros(model, int(np.count_nonzero(after)), int(np.count_nonzero(summed))):
        channels = kernels.channels_of_zero(model, local, before)
        summed &= after > 0
    else:
        channels = np.zeros((channel_count(len(local)), *summed.shape))
    cells = np.flatnonzero(summed)
    params = np.stack([each.take(cells % each.size) for each in local])
    before = before.reshape(len(before), -1).take(cells, 1)
    found = kernels.transition_channels(model, params, before.T, after.take(cells))
    channels.reshape(len(channels), -1)[:, cells] = found
    return list(channels)


def _by_recurrence(model: Model, local: Sequence[Array], steps: PeriodCounts) -> Channels:
    before, after = steps.for_kernels()
    (value, *derivatives), hold = recurrence_channels(model.law, local, before[0], after)
    return [namespace(value).where(hold, value, np.nan), *derivatives]


@dataclass(frozen=True)
class Periodwise(LogLikelihood):
    """For a `Sample`.

    Attributes:
        width: Under a trace, a bound on the survivors of several lags.
    """

    width: int = 0
    kernel: Kernel = Kernel.GENERAL

    def _periods_at_once(self, periods: int) -> int:
        """A program takes few, to stay in the cache. A caller's own trace takes all."""
        if not self.lanes:
            return periods
        cells = _lanes_in_a_tile(self.model) * self.scale**2
        if not fast_paths.fuses(self.model, self.scale):
            cells = max(cells, _UNFUSED_CELLS)
        most = min(max(cells // self.lanes, 1), periods)
        return next(size for size in range(most, 0, -1) if periods % size == 0)

    def _channels(self, kernel: Kernel, local: Sequence[Array], steps: PeriodCounts) -> Channels:
        """Of each period's log-probability, times its weight."""
        model = self.model
        xp = namespace(steps.weights, *local)
        if xp is np:
            found = _in_numpy(model, local, steps)
        elif kernel == Kernel.GENERAL:
            found = kernels.channels_of(model, local, *steps.for_kernels(), self.width, self.most)
        else:
            found = _by_recurrence(model, local, steps)
        used = steps.weights != 0
        wanted = used if model.predictor.varies else used.any(0, keepdims=True)
        laws = _LAWS * self.scale if self.lanes else _LAWS_IN_NUMPY
        normalizers = log_normalizers(model.law, local[model.intercept :], wanted, laws)
        found = subtracted(model, found, normalizers)
        return [xp.where(used, each * steps.weights, 0) for each in found]

    def _by_kernel(
        self, kernel: Kernel, params: Vectors, steps: PeriodCounts, eta: Periods
    ) -> tuple[EtaDerivatives, Totals]:
        def some(_: Filter, steps: PeriodCounts, eta: Periods) -> tuple[EtaDerivatives, Totals]:
            channels = self._channels(kernel, _local(self.model, params, eta), steps)
            return parted(self.model, channels, self.score_products)

        return over_time(some, steps, eta, periods=self._periods_at_once(len(eta)))

    def _whole(self, sample: Sample, params: Vectors, wanted: Bool[Array, " n"]) -> Derivatives:
        model = self.model
        history = _history(sample)
        given = params, _period_counts(model, sample, wanted), _eta(model, params, history)
        found = self._by_kernel(self.kernel, *given)
        if self.kernel == Kernel.BOTH:
            failed = namespace(params).isnan(found[1][0]).any()
            general = partial(self._by_kernel, Kernel.GENERAL, *given)
            found = lax.cond(failed, general, partial(tuple, found))
        through_eta, totals = found
        return chain_rule(model, pull_back(model, params, history, through_eta), totals)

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
        pieces = -(-len(series) // _series_at_once(self.model, data.values.shape[1]))
        parts = []
        for lanes in np.array_split(np.arange(len(series)), pieces):
            check_for_interrupt()
            parts.append(self._whole(data.take(series[lanes]), params[:, lanes], wanted[lanes]))
        return Derivatives(*(np.concatenate(each, -1) for each in zip(*parts, strict=True)))


# As a program's argument it has one traced field, so that BHHH and Newton's method share a program.
_STATIC = [each.name for each in fields(Periodwise) if each.name != "score_products"]
register_dataclass(Periodwise, data_fields=["score_products"], meta_fields=_STATIC)


def _series_at_once(model: Model, periods: int) -> int:
    return max(_NUMBERS_AT_ONCE // (periods * (model.size + _ARRAYS)), 1)


def for_numpy(model: Model, sample: Sample, score_products: bool) -> tuple[Periodwise, Sample]:
    return Periodwise(model, score_products), sample


def for_program(
    model: Model, sample: Sample, score_products: bool
) -> tuple[Periodwise, Sample, float, Float[np.ndarray, " series"]]:
    """Also the terms of an evaluation, and each series' largest count."""
    data = sample.on_device(compact=True)
    data = replace(data, states=data.lag_counts)  # so that blocks with and without share a program
    series, periods = data.values.shape
    scale = tile_scale()
    fitting_in_memory = 1 << (_series_at_once(model, periods) * scale).bit_length()
    lanes = min(_lanes_in_a_tile(model) * scale, fitting_in_memory, series)
    count, survivors = packing.largest(model, sample)
    width = packing.lag_groups(survivors + 1)[-1] if len(model.lags) > 1 else 0
    most = fast_paths.bound_on_counts(count)
    objective = Periodwise(model, score_products, most, lanes, scale, width)
    sizes = np.fmax.reduce(sample.values, axis=1, initial=0)
    return objective, data, _TERMS_OF_A_PERIOD * periods, sizes
