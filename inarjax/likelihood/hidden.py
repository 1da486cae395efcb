"""The objective where a count is hidden: autodiff of `forward_filter`, in a table that holds it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.derivatives import Derivatives
from inarjax.likelihood.forward_filter import (
    MOST_AT_THE_EDGE,
    Filtered,
    Observed,
    Shape,
    at_the_edge,
    checked_run,
    run,
)
from inarjax.likelihood.objective import LogLikelihood
from inarjax.likelihood.sample import Sample
from inarjax.models.general import GeneralModel
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array as AnyArray
from inarjax.numerics.lanes import namespace, put
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.padding import padded, padded_size
from inarjax.runtime.programs import Program
from inarjax.runtime.schedule import Rows, check_for_interrupt, own_settings, tile_scale

Sizes = Int[np.ndarray, " n"]

# These change a result: they are the method's limits. A period costs the square of the size.
LARGEST_SIZE = 512
FILLED = 3 / 4  # of a table, at most, by the counts that were seen

# These change only speed.
_SMALLEST_SIZE = 32
_BEYOND_A_BOUND = 3  # times the largest censored count: about where a table can end
_CELLS_IN_A_TILE = 1 << 12
_CELLS_WORTH_A_PROGRAM = 2e7  # in each evaluation. Fewer go with the next larger table.


def needs_filter(model: Model, sample: Sample) -> bool:
    return model.ma or sample.censored is not None


def observed(sample: Sample) -> Observed:
    xp, values = namespace(sample.values), sample.values.astype(float)
    offset = xp.zeros(values.shape) if sample.offset is None else sample.offset.astype(float)
    censored = xp.zeros(values.shape, bool) if sample.censored is None else sample.censored
    closed = xp.isnan(values) & ~xp.isnan(sample.lag_counts)
    return Observed(values, sample.design().swapaxes(1, 2), offset, censored, closed)


def is_uncertain(series: Observed) -> Bool[np.ndarray, " n"]:
    """Whether any count between the first and the last is censored or missing."""
    seen = np.asarray(series.counts >= 0)
    between = (seen.cumsum(-1) > 0) & (seen[..., ::-1].cumsum(-1)[..., ::-1] > 0)
    return np.any(series.censored | (between & ~seen & ~series.closed), axis=-1)


def least_sizes(series: Observed) -> Sizes:
    """Powers of 2."""
    largest = np.fmax.reduce(series.counts, axis=-1, initial=0)
    return 2 ** np.ceil(np.log2(np.maximum(largest / FILLED, _SMALLEST_SIZE))).astype(int)


def _first_sizes(series: Observed) -> Sizes:
    bounds = np.where(series.censored, series.counts, 0)
    sizes = least_sizes(series._replace(counts=np.fmax(series.counts, _BEYOND_A_BOUND * bounds)))
    sizes = np.minimum(sizes, LARGEST_SIZE)
    for size, larger in pairwise(np.unique(sizes).tolist()):
        some = sizes == size
        if some.sum() * series.counts.shape[1] * larger**2 < _CELLS_WORTH_A_PROGRAM:
            sizes[some] = larger
    return sizes


def _for_lanes(
    model: GeneralModel,
    shape: Shape,
    score_products: bool,
    params: Vectors,
    series: Observed,
    weights: Float[Array, "n time"],
) -> tuple[Derivatives, Array]:
    """And how much of each series' law lies at the table's edge. All is in forward mode."""
    largest = jnp.nan_to_num(series.counts).max().astype(np.int32)

    def each(params: Array, series: Observed, weights: Array) -> tuple[Derivatives, Array]:
        def terms(both: Array) -> tuple[Array, Filtered]:
            found = run(model, shape, both[:-1], series, both[-1], largest)
            return jnp.where(weights > 0, found.log_probabilities, 0), found

        def gradient(params: Array) -> tuple[Array, Any]:
            scores, found = jax.jacfwd(terms, has_aux=True)(jnp.append(params, 1))
            return weights @ scores[:, :-1], (scores, found)

        if score_products:
            scores, found = gradient(params)[1]
            matrix = ((scores.T * weights[None]) @ scores)[:-1, :-1]
        else:
            matrix, (scores, found) = jax.jacfwd(gradient, has_aux=True)(params)
        value, slopes = (
            weights @ jnp.where(weights > 0, found.log_probabilities, 0),
            weights @ scores,
        )
        return Derivatives(value, slopes[:-1], matrix), at_the_edge(
            model, params, found, slopes[-1]
        )

    return jax.vmap(each, (1, 0, 0), -1)(params, series, weights)


def _laws_for_lanes(
    model: GeneralModel, shape: Shape, params: Vectors, series: Observed, weights: Array
) -> tuple[Filtered, Array]:
    return jax.vmap(partial(checked_run, model, shape), (1, 0, 0), -1)(params, series, weights > 0)


@dataclass(frozen=True)
class Tables:
    """The size of each series' table. It doubles for good whenever that proves too small."""

    model: GeneralModel
    series: Observed
    weights: Float[np.ndarray, "n time"]
    uncertain: Bool[np.ndarray, " n"]
    sizes: Sizes

    @classmethod
    def of(cls, model: Model, sample: Sample) -> Tables:
        series = observed(sample)
        weights = sample.usable * (1.0 if sample.weights is None else sample.weights)
        return cls(
            GeneralModel.of(model), series, weights, is_uncertain(series), _first_sizes(series)
        )

    def _in_tiles(
        self, program: Program, size: int, rows: Rows, params: Vectors
    ) -> Iterator[tuple[Rows, Any]]:
        tile = max(_CELLS_IN_A_TILE // size**2, 1) * tile_scale()
        length = padded_size(self.weights.shape[1], per_doubling=4, multiple_of=8)
        for first in range(0, len(rows), tile):
            check_for_interrupt()
            lanes = np.arange(first, first + tile).clip(max=len(rows) - 1)
            series = Observed(*(padded(each[rows[lanes]], {1: length}) for each in self.series))
            weights = np.nan_to_num(padded(self.weights[rows[lanes]], {1: length}))
            with own_settings():
                found = jax.device_get(program(params[:, lanes], series, weights))
            yield lanes, found

    def evaluated(
        self,
        function: Callable[..., Any],
        static: tuple[Any, ...],
        rows: Rows,
        params: Vectors,
        is_idle: Callable[[Rows, Any], np.ndarray] | None = None,
    ) -> Iterator[tuple[Rows, Any]]:
        """Places among the `rows`, with their results. A series beyond the limit has none.

        A result that `is_idle` is not worth a larger table.
        """
        waiting = np.ones(len(rows), bool)
        while waiting.any():
            sizes, uncertain = self.sizes[rows], self.uncertain[rows]
            first = np.where(waiting, sizes, np.inf).argmin()
            shape = Shape(int(sizes[first]), bool(uncertain[first]))
            places = np.flatnonzero(
                waiting & (sizes == shape.size) & (uncertain == shape.uncertain)
            )
            program = Program(function, (self.model, shape, *static), storable=self.model.built_in)
            for lanes, (found, edge) in self._in_tiles(
                program, shape.size, rows[places], params[:, places]
            ):
                own, held = places[lanes], ~(edge > MOST_AT_THE_EDGE)
                yield own[held], jax.tree.map(lambda each, held=held: each[..., held], found)
                grows = ~held & (shape.size < LARGEST_SIZE)
                grows &= True if is_idle is None else ~is_idle(own, found)
                self.sizes[rows[own[grows]]] = 2 * shape.size
                waiting[own] = grows

    def laws(self, params: Vectors) -> Iterator[tuple[Rows, Filtered]]:
        """The series that are within reach, with the filter's laws for them on the last axis."""
        rows = np.flatnonzero(least_sizes(self.series) <= LARGEST_SIZE)
        for places, found in self.evaluated(_laws_for_lanes, (), rows, params[:, rows]):
            yield rows[places], found


@dataclass(frozen=True)
class Hidden(LogLikelihood):
    """It is minus infinity where the hidden counts spread beyond the largest table.

    Attributes:
        tables: Under a trace, one shape for all.
    """

    tables: Tables | Shape = field(kw_only=True, compare=False)

    def __call__(
        self,
        data: Sample,
        series: Int[AnyArray, " n"],
        params: Vectors,
        wanted: Bool[AnyArray, " n"],
        to_beat: Float[AnyArray, " n"] | float = -np.inf,
    ) -> Derivatives:
        if isinstance(self.tables, Shape):
            own = data.take(series)
            static = GeneralModel.of(self.model), self.tables, self.score_products
            found, edge = _for_lanes(*static, params, observed(own), own.usable * own.weights)
            return found._replace(value=jnp.where(edge > MOST_AT_THE_EDGE, -np.inf, found.value))
        size, count = params.shape
        shapes = (size, count), (size, size, count)
        result = Derivatives(np.full(count, -np.inf), *map(np.zeros, shapes))
        lanes, to_beat = np.flatnonzero(wanted), np.broadcast_to(to_beat, count)

        def is_idle(places: Rows, found: Derivatives) -> np.ndarray:
            """A step too far. It is shortened, whether or not a larger table would allow it."""
            return ~(found.value > to_beat[lanes[places]])

        given = (self.score_products,), series[lanes], params[:, lanes], is_idle
        for places, found in self.tables.evaluated(_for_lanes, *given):
            put(result, lanes[places], found)
        return result
