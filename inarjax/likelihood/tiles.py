"""`Periodwise` as compiled programs, which take a tile of series at a time.

The predictor, the kernel and the chain rule are a program each, so that they compile side by side.
A tile of short series is done sooner than three programs can be called. There, one program holds
all three, in a loop over tiles.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from inarjax.likelihood import kernels
from inarjax.likelihood.chain_rule import Totals, chain_rule, pull_back
from inarjax.likelihood.derivatives import Derivatives
from inarjax.likelihood.kernels import Kernel
from inarjax.likelihood.periodwise import (
    PeriodCounts,
    Periodwise,
    by_period,
    eta_of,
    series_at_once,
)
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics import linalg
from inarjax.numerics.lanes import Array, stacked, unstacked
from inarjax.numerics.linalg import Vectors
from inarjax.numerics.regions import region
from inarjax.predictors.base import EtaDerivatives, History, Periods, TimeSums
from inarjax.runtime.programs import Program
from inarjax.runtime.schedule import (
    Rows,
    check_for_interrupt,
    compiling,
    current_device,
    tile_scale,
)

Results = Float[Array, "1+width n"]  # the periods that a quick kernel failed on; the derivatives

_LANES = 64  # in a tile on a processor: so many vectorise, and stay in its cache
_CELLS_WITHOUT_A_REGION = 1024  # of a kernel at a time, when each of its loops is a task
_LAWS = 256  # whose normalisers are summed together
_TILES_IN_A_CALL = 16
SHORT, SMALL = 512, 10  # the periods of a series, and the parameters of a model
SEARCH = "search"  # with a model, this names its whole search among what to compile


def _rounded_up(size: int, steps: int) -> int:
    """To one of `steps` sizes in each doubling, so that like data share their programs."""
    step = max((1 << (size - 1).bit_length()) // (2 * steps), 8)
    return -(-size // step) * step


def padded_shape(series: int, periods: int) -> tuple[int, int]:
    return _rounded_up(series, 2), _rounded_up(periods, 8)


def _in_one_program(data: Sample) -> bool:
    return tile_scale() == 1 and padded_shape(*data.values.shape)[1] < SHORT


def _lanes(model: Model, data: Sample) -> int:
    scale, (count, length) = tile_scale(), data.values.shape
    return min(_LANES * scale, 1 << (series_at_once(model, length) * scale).bit_length(), count)


class OnDevice(NamedTuple):
    """A block's `sample` padded with missing counts, and each series' rank by size."""

    sample: Sample
    order: Rows
    on_host: Sample

    def take(self, rows: Rows) -> Sample:
        return self.on_host.take(rows)

    @classmethod
    def of(cls, sample: Sample) -> OnDevice:
        shape, common = sample.values.shape, sample.common
        rows, periods = np.subtract(padded_shape(*shape), shape).tolist()

        def grown(array: np.ndarray, rows: int = rows) -> np.ndarray:
            widths = [(0, rows), *[(0, 0)] * (array.ndim - 2), (0, periods)]
            return np.pad(array, widths, constant_values=np.nan if array.dtype.kind == "f" else 0)

        whole = jax.tree.map(grown, replace(sample, common=None))
        whole = replace(whole, common=None if common is None else grown(common, 0))
        order = np.fmax.reduce(sample.values, axis=1, initial=0).argsort().argsort()
        return cls(jax.device_put(whole, current_device()), order, sample)


class _Tiling(NamedTuple):
    """What the programs are compiled for: which kernel, the device's scale, a tile's series."""

    objective: Periodwise
    kernel: Kernel
    scale: int
    lanes: int


@region
def predictor_tile(
    model: Model, data: Sample, series: Int[Array, " n"], params: Vectors
) -> tuple[History, PeriodCounts, Periods]:
    """A negative series is padding."""
    history, counts = by_period(model, data.take(series), series >= 0)
    return history, counts, eta_of(model, params, history)


def kernel_tile(
    tiling: _Tiling, params: Vectors, counts: PeriodCounts, eta: Periods, products: Array
) -> tuple[EtaDerivatives, Totals, Float[Array, " n"]]:
    objective, which, scale, lanes = tiling
    kernel, cells = objective.by_kernel, _LANES * scale**2
    if kernels.allows_regions(objective.model):
        kernel = region(kernel)
    else:
        cells = max(cells, _CELLS_WITHOUT_A_REGION)
    periods = math.gcd(len(eta), max(cells // lanes, 1))
    return kernel(params, counts, eta, products, periods, _LAWS * scale, which)


@region
def pull_back_tile(
    model: Model, params: Vectors, history: History, through: EtaDerivatives
) -> TimeSums:
    return pull_back(model, params, history, through)


def _results(model: Model, sums: TimeSums, totals: Totals, failures: Float[Array, " n"]) -> Results:
    return stacked((failures, chain_rule(model, sums, totals)))


@region
def _chain_rule_tile(
    model: Model, params: Vectors, history: History, through: EtaDerivatives, *rest: Array
) -> Results:
    return _results(model, pull_back(model, params, history, through), *rest)


def several_tiles(
    tiling: _Tiling, data: Sample, series: Int[Array, " n"], params: Vectors, products: Array
) -> Results:
    def add_tile(index: Array, results: Results) -> Results:
        model, first = tiling.objective.model, index * tiling.lanes
        rows, own = (lax.dynamic_slice_in_dim(x, first, tiling.lanes, -1) for x in (series, params))
        history, counts, eta = predictor_tile(model, data, rows, own)
        through = kernel_tile(tiling, own, counts, eta, products)
        found = _chain_rule_tile(model, own, history, *through)
        return lax.dynamic_update_slice_in_dim(results, found, first, 1)

    results = jnp.zeros((2 + len(params) + len(params) ** 2, len(series)))
    return lax.fori_loop(0, -(-(series >= 0).sum() // tiling.lanes), add_tile, results)


def _program(model: Model, function: Callable[..., Any], static: Any) -> Program:
    regions = tile_scale() == 1 and (static is model or kernels.allows_regions(model))
    return Program(function, (static,), regions=regions, storable=model.built_in)


def _three_programs(tiling: _Tiling, data: Sample) -> Callable[..., Results]:
    """They start to compile at once, the slowest first."""

    def like(*shape: int, dtype: Any = float) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*shape, tiling.lanes), dtype)

    def one_tile(data: Sample, series: Rows, params: Vectors, products: Array) -> Results:
        history, counts, eta = predictor(data, series, params)
        through, *rest = kernel(params, counts, eta, products)
        return _results(model, *jax.device_get((backward(params, history, through), *rest)))

    model, length = tiling.objective.model, data.values.shape[1]
    predictor, backward = (_program(model, f, model) for f in (predictor_tile, pull_back_tile))
    kernel = _program(model, kernel_tile, tiling)
    series, params, eta = like(dtype=np.int32), like(model.size), like(length)
    history, counts = _tile_shapes.eval_shape(model, data, series)
    local = model.intercept + len(model.law.parameters)
    kernel.prepare(params, counts, eta, np.False_)
    backward.prepare(params, history, EtaDerivatives(like(length, local), eta, eta))
    predictor.prepare(data, series, params)
    return one_tile


@partial(jax.jit, static_argnums=0)
def _tile_shapes(model: Model, data: Sample, series: Array) -> tuple[History, PeriodCounts]:
    return by_period(model, data.take(series), series >= 0)


@dataclass(frozen=True)
class TileObjective:
    """Under a trace, for a search that is compiled whole. It has as many `lanes` as one tile."""

    tiling: _Tiling
    scale: ClassVar[int] = 1

    @property
    def lanes(self) -> int:
        return self.tiling.lanes

    def program(self, function: Callable[..., Any], *static: Hashable, donated: int = 0) -> Program:
        model = self.tiling.objective.model
        return Program(function, static, donated, kernels.allows_regions(model), model.built_in)

    def __call__(
        self, data: Sample, series: Array, params: Vectors, wanted: Bool[Array, " n"], _: Array
    ) -> Derivatives:
        model = self.tiling.objective.model
        history, counts, eta = predictor_tile(model, data, jnp.where(wanted, series, -1), params)
        given = params, counts, eta, False
        found = kernel_tile(self.tiling, *given)
        if self.tiling.kernel != Kernel.GENERAL:
            general = partial(kernel_tile, self.tiling._replace(kernel=Kernel.GENERAL), *given)
            found = lax.cond(found[-1].any(), general, lambda: found)
        return _derivatives(_chain_rule_tile(model, params, history, *found), params)


def _derivatives(results: Results, params: Vectors) -> Derivatives:
    return unstacked(results[1:], Derivatives(params[0], params, linalg.identity(len(params))))


@dataclass(frozen=True)
class CompiledPeriodwise(Periodwise):
    """From the host, for data `OnDevice`. Only each series' sums come back."""

    few_survivors: bool = False  # are expected, as when a panel of small counts shares its alpha

    def _tiling(self, kernel: Kernel, lanes: int) -> _Tiling:
        """`score_products` is an argument of the programs, so one set of them serves both."""
        objective = Periodwise(self.model, False, self.width, self.most)
        return _Tiling(objective, kernel, tile_scale(), lanes)

    def for_whole_search(self, data: OnDevice) -> TileObjective | None:
        """Short series are evaluated so soon that Newton's steps in NumPy would take the time."""
        model = self.model
        if not (
            _in_one_program(data.sample) and model.size <= SMALL and compiling((model, SEARCH))
        ):
            return None
        return TileObjective(self._tiling(kernels.compiled_kernels(model)[0], _LANES))

    def _evaluator(self, data: Sample, kernel: Kernel) -> tuple[Callable[..., Results], int]:
        """And the number of series that it takes."""
        tiling = self._tiling(kernel, _lanes(self.model, data))
        if _in_one_program(data):
            return _program(self.model, several_tiles, tiling), tiling.lanes * _TILES_IN_A_CALL
        return _three_programs(tiling, data), tiling.lanes

    def __call__(  # type: ignore[override]
        self,
        data: OnDevice,
        series: Rows,
        params: Vectors,
        wanted: Bool[np.ndarray, " n"],
        to_beat: Float[np.ndarray, " n"] | float = -np.inf,
    ) -> Derivatives:
        # Series of like size go together, as a kernel's loop runs as long as the largest needs.
        lanes = np.flatnonzero(wanted)
        lanes = lanes[data.order[series[lanes]].argsort(kind="stable")]
        results = np.zeros((2 + len(params) + len(params) ** 2, len(series)))
        for kernel in kernels.compiled_kernels(self.model, self.few_survivors):
            if not len(lanes):
                break
            evaluate, size = self._evaluator(data.sample, kernel)
            for first in range(0, len(lanes), size):
                check_for_interrupt()
                own = lanes[first : first + size]
                filled = own.take(np.arange(size), mode="clip")
                rows = np.where(np.arange(size) < len(own), series[filled], -1).astype(np.int32)
                found = evaluate(
                    data.sample, rows, params[:, filled], np.bool_(self.score_products)
                )
                results[:, own] = np.asarray(found)[:, : len(own)]
            lanes = lanes[results[0, lanes] > 0]
        return _derivatives(results, params)


def shifts(model: Model, sample: Sample, params: Vectors) -> Float[np.ndarray, "n time"] | None:
    """`sample.shift` in the usable periods, by the predictor's own program if a search has one."""
    if not (model.predictor.levels and compiling(model)) or _in_one_program(sample):
        return sample.shift(model, params)
    data, result = OnDevice.of(sample).sample, np.empty(sample.values.shape)
    predictor, lanes = _program(model, predictor_tile, model), _lanes(model, data)
    for first in range(0, len(sample), lanes):
        rows = np.arange(first, first + lanes, dtype=np.int32).clip(max=len(sample) - 1)
        own, eta = result[first : first + lanes], predictor(data, rows, params[:, rows])[-1]
        own[:] = np.asarray(eta).T[: len(own), : own.shape[1]]
    result -= params[model.intercept, :, None]
    return result
