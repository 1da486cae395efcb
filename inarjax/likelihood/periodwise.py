"""The log-likelihood of any model, period by period: predictor, kernel, chain rule.

Compiled, each of the three is a small program for a tile of series. That is quicker both to run and
to compile than one that holds them all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from inarjax.likelihood import kernels
from inarjax.likelihood.chain_rule import chain_rule
from inarjax.likelihood.derivatives import Derivatives, channel_count
from inarjax.likelihood.normalizer import log_normalizers, subtracted
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace, stacked, unstacked
from inarjax.numerics.linalg import Vectors
from inarjax.predictors.base import Expansion, History, Periods
from inarjax.runtime.programs import Program
from inarjax.runtime.schedule import Rows, check_for_interrupt, current_device, tile_scale

Channels = Float[Array, "channels time n"]

_NUMBERS_AT_ONCE = 1 << 20  # periods times series times about the parameters
_LAWS_IN_NUMPY, _LAWS_COMPILED = 1 << 15, 256
_CELLS_IN_A_LOOP = 1024  # a kernel's loop over terms runs as long as the longest of these needs


class PeriodCounts(NamedTuple):
    """Each period's transition. Its counts are 0 where its weight is."""

    before: Float[Array, "lags time n"]
    after: Periods
    weights: Periods


def _history(sample: Sample) -> History:
    xp, counts = namespace(sample.values), sample.values.T.astype(float)
    offset = xp.zeros(counts.shape) if sample.offset is None else sample.offset.T
    z = xp.moveaxis(sample.design(compact=True), 2, 0)
    seen = ~xp.isnan(counts + offset + z.sum(2))
    z, offset = xp.where(xp.isfinite(z), z, 0), xp.where(seen & xp.isfinite(offset), offset, 0)
    return History(xp.where(seen, counts, 0), seen, z, offset)


def _period_counts(model: Model, sample: Sample, wanted: Bool[Array, " n"]) -> PeriodCounts:
    xp, used = namespace(sample.values), sample.usable.T & wanted[None]
    after, states = (each.T.astype(float) for each in (sample.values, sample.lag_counts))
    before = xp.stack([xp.where(used, xp.roll(states, lag, 0), 0) for lag in model.lags])
    weights = xp.where(used, 1.0 if sample.weights is None else sample.weights.T, 0.0)
    return PeriodCounts(before, xp.where(used, after, 0), weights)


def _expansion(model: Model, sample: Sample, params: Vectors) -> Expansion:
    _, own, coefficients = model.split(params)
    return model.predictor.expand(own[0], coefficients, _history(sample))


def _local(model: Model, params: Vectors, eta: Periods) -> list[Float[Array, "#time n"]]:
    """Each period's own parameters: the thinning's, then the law's."""
    thinning, own, _ = model.split(params[:, None])
    return [*thinning, eta, *own[1:]]


def _weighted(
    model: Model, found: Sequence[Array], local: Sequence[Array], weights: Array, laws: int
) -> Array:
    """A kernel's channels with the normaliser taken off, times the weights."""
    xp, used = namespace(weights, *local), weights != 0
    wanted = used if model.predictor.varies else used.any(0, keepdims=True)
    normalizers = log_normalizers(model.law, local[model.intercept :], wanted, laws)
    found = xp.asarray(found if normalizers is None else subtracted(model, found, normalizers))
    return xp.where(used[None], found * weights[None], 0)


def _on_host(model: Model, local: Sequence[Array], steps: PeriodCounts) -> Channels:
    """Only the periods that need it go to the kernel."""
    summed, channels = steps.weights != 0, None
    if np.count_nonzero(steps.after) < 0.75 * np.count_nonzero(summed):
        channels = kernels.channels_of_zero(model, local, steps.before)
    if channels is None:
        channels = np.zeros((channel_count(len(local)), *summed.shape))
    else:
        summed &= steps.after > 0
    cells = np.flatnonzero(summed)
    params = np.stack([each.take(cells % each.size) for each in local])
    before = steps.before.reshape(len(steps.before), -1).take(cells, 1)
    found = kernels.transition_channels(model, params, before.T, steps.after.take(cells))
    channels.reshape(len(channels), -1)[:, cells] = found
    return channels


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

    def _whole(self, sample: Sample, params: Vectors, wanted: Bool[Array, " n"]) -> Derivatives:
        model, steps = self.model, _period_counts(self.model, sample, wanted)
        expansion = _expansion(model, sample, params)
        local = _local(model, params, expansion.eta)
        if namespace(params) is np:
            found: Any = _on_host(model, local, steps)
        else:
            found = kernels.channels_of(model, local, *steps[:2], self.width, self.most)
        channels = _weighted(model, found, local, steps.weights, _LAWS_IN_NUMPY)
        return chain_rule(model, expansion, channels, self.score_products)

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


def _series_at_once(model: Model, length: int) -> int:
    return max(_NUMBERS_AT_ONCE // (length * (model.size + 16)), 1)


def predictor_tile(
    model: Model, data: Sample, series: Array, params: Vectors
) -> tuple[PeriodCounts, list[Array]]:
    """The transitions of a tile of series, and their parameters. A negative series is padding."""
    sample = data.take(series)
    local = _local(model, params, _expansion(model, sample, params).eta)
    return _period_counts(model, sample, series >= 0), local


def kernel_tile(
    objective: Periodwise, quick: bool, scale: int, steps: PeriodCounts, local: list[Array]
) -> tuple[Channels, Bool[Array, ""]]:
    """And whether they all hold, which with the `quick` kernel they may not."""
    model, shape = objective.model, steps.after.shape
    rows = math.gcd(shape[0], max(_CELLS_IN_A_LOOP * scale // shape[1], 1))

    def some(cells: tuple[PeriodCounts, list[Array]]) -> tuple[Array, Array]:
        (before, after, weights), local = cells
        if quick:
            found, hold = kernels.quick_channels(model, local, before, after)
        else:
            found = kernels.channels_of(
                model, local, before, after, objective.width, objective.most
            )
            hold = jnp.asarray(True)
        channels = _weighted(model, found, local, weights, _LAWS_COMPILED * scale)
        return channels, (hold | (weights == 0)).all()

    def in_runs(array: Array) -> Array:
        array = jnp.broadcast_to(array, array.shape[:-2] + shape)
        return jnp.moveaxis(array.reshape(*array.shape[:-2], -1, rows * shape[1]), -2, 0)

    channels, hold = lax.map(some, jax.tree.map(in_runs, (steps, local)))
    return channels.swapaxes(0, 1).reshape(-1, *shape), hold.all()


def chain_rule_tile(
    model: Model, data: Sample, series: Array, params: Vectors, channels: Channels, products: Array
) -> Float[Array, "width n"]:
    expansion = _expansion(model, data.take(series), params)
    return stacked(chain_rule(model, expansion, channels, products))


def _rounded_up(size: int, steps: int) -> int:
    """To one of `steps` sizes in each doubling, so that like data share their programs."""
    step = max((1 << (size - 1).bit_length()) // (2 * steps), 8)
    return -(-size // step) * step


class OnDevice(NamedTuple):
    """A block's `sample` padded with missing counts, and each series' rank by size."""

    sample: Sample
    order: Rows
    on_host: Sample

    def take(self, rows: Rows) -> Sample:
        return self.on_host.take(rows)

    @classmethod
    def of(cls, sample: Sample) -> OnDevice:
        (count, length), common = sample.values.shape, sample.common
        rows, periods = _rounded_up(count, 2) - count, _rounded_up(length, 8) - length

        def grown(array: np.ndarray, rows: int = rows) -> np.ndarray:
            widths = [(0, rows), *[(0, 0)] * (array.ndim - 2), (0, periods)]
            return np.pad(array, widths, constant_values=np.nan if array.dtype.kind == "f" else 0)

        whole = jax.tree.map(grown, replace(sample, common=None))
        whole = replace(whole, common=None if common is None else grown(common, 0))
        order = np.fmax.reduce(sample.values, axis=1, initial=0).argsort().argsort()
        return cls(jax.device_put(whole, current_device()), order, sample)


@dataclass(frozen=True)
class CompiledPeriodwise(Periodwise):
    """The same from the host, for data `OnDevice`. Only each series' sums come back."""

    def __call__(  # type: ignore[override]
        self,
        data: OnDevice,
        series: Rows,
        params: Vectors,
        wanted: Bool[np.ndarray, " n"],
        to_beat: Float[np.ndarray, " n"] | float = -np.inf,
    ) -> Derivatives:
        model, scale, (count, length) = self.model, tile_scale(), data.sample.values.shape
        # Half of what NumPy takes at once, so that a program's scratch stays in the cache.
        size = 1 << max((_series_at_once(model, length) * scale).bit_length() - 2, 0)
        size = min(size, 256 * scale, count)
        program = partial(Program, storable=model.built_in)
        predictor = program(predictor_tile, (model,))
        chain = program(chain_rule_tile, (model,))
        same = Periodwise(model, False, self.width, self.most)
        kernel = [program(kernel_tile, (same, quick, scale)) for quick in (False, True)]
        quick = kernels.has_quick_kernel(model)

        # Series of like size go together, as a kernel's loop runs as long as the largest needs.
        lanes = np.flatnonzero(wanted)
        lanes = lanes[data.order[series[lanes]].argsort(kind="stable")]
        result = np.zeros((1 + model.size + model.size**2, len(series)))
        for first in range(0, len(lanes), size):
            check_for_interrupt()
            own = lanes[first : first + size]
            tile = own.take(np.arange(size), mode="clip")
            rows = np.where(np.arange(size) < len(own), series[tile], -1).astype(np.int32)
            given = data.sample, rows, params[:, tile]
            if not first:
                _compile_side_by_side(model, predictor, kernel[quick], chain, given)
            cells = predictor(*given)
            channels, hold = kernel[quick](*cells)
            if not hold:
                channels = kernel[False](*cells)[0]
            result[:, own] = np.asarray(chain(*given, channels, np.bool_(self.score_products)))[
                :, : len(own)
            ]
        return unstacked(result, Derivatives(params[0], params, params[:, None] * params[None]))


def _compile_side_by_side(
    model: Model, predictor: Program, kernel: Program, chain: Program, given: tuple[Any, ...]
) -> None:
    def like(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*shape, len(given[1])), np.float64)

    length, size = given[0].values.shape[1], model.intercept + len(model.law.parameters)
    local = [like(length if at == model.intercept else 1) for at in range(size)]
    kernel.prepare(PeriodCounts(like(len(model.lags), length), like(length), like(length)), local)
    chain.prepare(*given, like(channel_count(size), length), np.False_)
    predictor.prepare(*given)
