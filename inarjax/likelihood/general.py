"""The general objective: autodiff of the definition in `direct`, for any model.

With l the log-probability of a period, and u(theta) its few parameters, the sum over survivors is
differentiated in u alone. Its second-order Taylor polynomial has the same gradient and Hessian in
theta as l has, and is cheap to differentiate however many parameters the model has.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from inarjax.likelihood import direct, fast_paths
from inarjax.likelihood.derivatives import Derivatives, differentiate
from inarjax.likelihood.objective import LogLikelihood
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.models.open_periods import Skipped
from inarjax.numerics.lanes import Array as AnyArray
from inarjax.numerics.lanes import stacked, unstacked
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.padding import padded, padded_size
from inarjax.runtime.programs import Program
from inarjax.runtime.schedule import check_for_interrupt, tile_scale

# These change only speed.
_TERMS_IN_A_TILE = 1 << 15  # of the sums over survivors, which then stay in the cache
_MOST_LANES = 32
_TILES_PREPARED = 16  # at once
_TERMS_WORTH_A_PROGRAM = 2e6  # in each evaluation. Fewer go with the next larger table.


class Series(NamedTuple):
    """The arguments of the definition, with the series on the first axis."""

    counts: Float[Array, "n time"]
    covariates: Float[Array, "n time covariates"]
    offset: Float[Array, "n time"]
    explained: Bool[Array, "n time"]
    skipped: Skipped | None
    weights: Float[Array, "n time"] | None

    @classmethod
    def of(cls, sample: Sample) -> Series:
        """A closed period holds the count before it. Its offset is NaN, so it is no observation."""
        offset = 0.0 * sample.values + (0.0 if sample.offset is None else sample.offset)
        arrays = sample.lag_counts, sample.design().swapaxes(1, 2), offset
        return cls(
            *(each.astype(float) for each in arrays), sample.usable, sample.skipped, sample.weights
        )  # type: ignore[call-arg]

    def take(self, rows: slice) -> Series:
        return Series(*(None if each is None else each[rows] for each in self))  # type: ignore[arg-type]

    def padded(self, length: int) -> Series:
        return Series(
            *(
                None if each is None else padded(each, {2 if name == "skipped" else 1: length})
                for name, each in self._asdict().items()
            )  # type: ignore[arg-type]
        )


def derivatives(
    model: Model, size: int, score_products: bool, params: Float[Array, " k"], series: Series
) -> Derivatives:
    """For one series."""
    steps = direct.steps_of(model, *series[:5])
    weights = steps.usable * (1.0 if series.weights is None else series.weights[model.depth :])

    def periods(params: Array) -> Float[Array, "local steps"]:
        return direct.periods(model, params, steps)

    def to_second_order(local: Array, before: Array, after: Array) -> tuple[Array, Array, Array]:
        def log_probability(*own: Array) -> Array:
            return direct.log_probabilities(model, size, own, before, after)

        value, first, second = differentiate(log_probability, tuple(local))
        places = range(len(local))
        rows = [[second[min(a, b), max(a, b)] for b in places] for a in places]
        return value, jnp.array(first), jnp.array(rows)

    at = periods(params)
    found = direct.in_pieces(model, size, to_second_order, at, steps.before, steps.after)
    value, first, second = (jnp.where(steps.usable, each, 0) for each in found)

    def taylor(params: Array) -> Float[Array, " steps"]:
        change = jnp.where(steps.usable, periods(params) - at, 0)
        return (change * (first + (second * change).sum(1) / 2)).sum(0)

    if score_products:
        scores = jax.jacfwd(taylor)(params)
        return Derivatives(value @ weights, weights @ scores, (scores.T * weights) @ scores)
    gradient = jax.grad(lambda params: taylor(params) @ weights)
    hessian, slopes = jax.jacfwd(lambda params: (gradient(params),) * 2, has_aux=True)(params)
    return Derivatives(value @ weights, slopes, hessian)


def for_lanes(
    model: Model, size: int, score_products: bool, params: Vectors, series: Series
) -> Derivatives:
    each = partial(derivatives, model, size, score_products)
    return jax.vmap(each, (1, 0), -1)(params, series)


def _stacked_lanes(*arguments: Any) -> Array:
    return stacked(for_lanes(*arguments))


def table_sizes(model: Model, sample: Sample) -> Int[np.ndarray, " n"]:
    """For each series, a power of 2 above the most survivors that it can have."""
    survivors = model.most_survivors(sample.thinned(model.lags), sample.values)
    most = np.max(survivors, 1, where=sample.usable, initial=0)
    sizes = 2 ** np.ceil(np.log2(most + 1)).astype(int)
    distinct = np.unique(sizes).tolist()
    for size, larger in pairwise(distinct):
        steps = (sizes == size).sum() * sample.values.shape[1]
        if steps * direct.terms_of_a_step(model, larger) < _TERMS_WORTH_A_PROGRAM:
            sizes[sizes == size] = larger
    return sizes


@dataclass(frozen=True)
class General(LogLikelihood):
    """For a `Sample`. Called from the host, it runs a program for each table size.

    Attributes:
        sizes: Of each series' sums over survivors. Under a trace, one for all.
    """

    sizes: Int[np.ndarray, " series"] | int = field(default=0, compare=False)

    def __call__(
        self,
        data: Sample,
        series: Int[AnyArray, " n"],
        params: Vectors,
        wanted: Bool[AnyArray, " n"],
        to_beat: Float[AnyArray, " n"] | float = -np.inf,
    ) -> Derivatives:
        if isinstance(self.sizes, int):
            own = Series.of(data.take(series))
            return for_lanes(self.model, self.sizes, self.score_products, params, own)
        results = np.full((1 + len(params) + len(params) ** 2, len(series)), np.nan)
        for size in np.unique(self.sizes[series]).tolist():
            lanes = np.flatnonzero(wanted & (self.sizes[series] == size))
            results[:, lanes] = self._in_tiles(size, data, series[lanes], params[:, lanes])
        return unstacked(results, Derivatives(params[0], params, np.eye(len(params))[..., None]))

    def _in_tiles(self, size: int, data: Sample, series: np.ndarray, params: Vectors) -> np.ndarray:
        model = self.model
        static = model, size, self.score_products
        fuses = model.built_in and fast_paths.fuses(model, tile_scale())
        program = Program(_stacked_lanes, static, fuses=fuses, storable=model.built_in)
        length = padded_size(data.values.shape[1], per_doubling=4, multiple_of=8)
        terms = length * direct.terms_of_a_step(model, size)
        tile = int(np.clip(_TERMS_IN_A_TILE // terms, 1, _MOST_LANES)) * tile_scale()
        results = np.empty((1 + len(params) + len(params) ** 2, len(series)))
        for first in range(0, len(series), tile * _TILES_PREPARED):
            stop = min(first + tile * _TILES_PREPARED, len(series))
            lanes = np.arange(first, stop + (first - stop) % tile).clip(max=stop - 1)
            prepared = Series.of(data.take(series[lanes])).padded(length)
            for at in range(0, len(lanes), tile):
                check_for_interrupt()
                own = slice(at, at + tile)
                found = program(params[:, lanes[own]], prepared.take(own))
                results[:, lanes[own]] = found
        return results
