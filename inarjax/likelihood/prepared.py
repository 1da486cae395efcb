"""A sample's transitions, packed for the kernels where those will run."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from inarjax.likelihood import packing
from inarjax.likelihood.band import MODERATE
from inarjax.likelihood.derivatives import Derivatives
from inarjax.likelihood.kernels import has_tables, require_parametric
from inarjax.likelihood.objective import Objective
from inarjax.likelihood.packing import Packed, Survey, TabledRows
from inarjax.likelihood.periodwise import Periodwise
from inarjax.likelihood.sample import Sample
from inarjax.likelihood.tiles import CompiledPeriodwise, OnDevice
from inarjax.likelihood.transitions import (
    Transitions,
    distinct_transitions,
    lagged,
)
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace, stacked, unstacked
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.programs import Program, padded
from inarjax.runtime.schedule import BLOCK_CELLS, Rows, check_for_interrupt, compiling, tile_scale

_SERIES = BLOCK_CELLS // 64
_TABLE_PRICE = 20_000  # terms that a table must save in each evaluation of the block
_TILE, _AT_ONCE = 64, 4096


def where_it_lies(function: Callable[..., Any], static: tuple[Hashable, ...], *arrays: Any) -> Any:
    """`function(*static, *arrays)`: one program if the arrays are on a device."""
    first = jax.tree.leaves(arrays)[0]
    if isinstance(first, np.ndarray | jax.core.Tracer):
        return function(*static, *arrays)
    return Program(function, static)(*arrays)


def _largest(model: Model, sample: Sample) -> Array:
    """The largest count, and the most survivors that a transition can have."""
    xp = namespace(sample.values)
    top = survivors = xp.nanmax(sample.values)
    if len(model.lags) > 1:
        after, *before = lagged(sample.lag_counts, model.lags)
        usable = sample.usable[:, max(model.lags) :]
        survivors = xp.where(usable, model.most_survivors(before, after), 0).max()
    return xp.stack([top, survivors])


def _surveyed(model: Model, bound: int, sample: Sample) -> tuple[Transitions, Survey | None, Array]:
    lags = model.lags
    found = distinct_transitions(sample.lag_counts, sample.usable[:, max(lags) :], lags, bound)
    terms = packing.term_counts(model, *found[:2]).clip(0, 64 if len(lags) == 1 else 4096)
    each = (terms ** min(len(lags), 2)).sum(dtype=float) / len(found.sizes)
    return found, packing.survey(found) if has_tables(model) else None, each


def _to_capacity(data: Packed) -> Packed:
    """Padded to lengths that any block fits in, so that they all share one program."""
    cells, series = 2 * BLOCK_CELLS, _SERIES + 1

    def along_last(tree: Any, length: int) -> Any:
        return jax.tree.map(lambda array: padded(array, length, -1), tree)

    each = data.transitions
    tables = tuple(
        TabledRows(
            *(padded(rows, 4 * series) for rows in table[:2]), *along_last(table[2:], series)
        )
        for table in data.tables
    )
    transitions = Transitions(*along_last(each[:3], cells), *along_last(each[3:], series))
    starts, sizes = along_last((data.row_starts, data.row_sizes), cells)
    first, count, steps = along_last((data.first, data.count, data.tabled_steps), series)
    return Packed(transitions, starts, sizes, first, count, tables, steps)


def evaluate_in_tiles(
    objective: Objective, data: Packed, lanes: Float[Array, "1+k most"], count: Array
) -> Array:
    tile, size = _TILE * objective.scale, len(lanes) - 1

    def one_tile(index: Array, results: Array) -> Array:
        own = lax.dynamic_slice_in_dim(lanes, index * tile, tile, 1)
        derivatives = objective(
            data, own[0].astype(np.int32), own[1:], index * tile + np.arange(tile) < count
        )
        return lax.dynamic_update_slice_in_dim(results, stacked(derivatives), index * tile, 1)

    results = jnp.zeros((1 + size + size**2, lanes.shape[1]))
    return lax.fori_loop(np.int32(0), -(-count // tile), one_tile, results)


@dataclass(frozen=True)
class Prepared:
    """`terms` is about how many one evaluation of a series takes."""

    objective: Any  # an `Objective` for `Packed` data, or a `Periodwise` with its data
    data: Any
    compiled: bool
    terms: float

    @classmethod
    def of(
        cls, model: Model, sample: Sample, score_products: bool = False, compiled: bool = True
    ) -> Prepared:
        """It is `compiled` only if the job is large enough, too."""
        require_parametric(model)
        compiled &= compiling(model)
        if model.predictor.varies and not compiled:
            return cls(Periodwise(model, score_products), sample, False, 0)
        scale = tile_scale() if compiled else 1
        top, survivors = np.asarray(where_it_lies(_largest, (model,), sample)).astype(int).tolist()
        most = MODERATE if compiled and top < MODERATE else np.inf
        if model.predictor.varies:
            width = packing.lag_groups(survivors + 1)[-1] if len(model.lags) > 1 else 0
            objective = CompiledPeriodwise(model, score_products, width, most)
            return cls(objective, OnDevice.of(sample), False, 0)
        bound = (
            1 << (13 if top < 1 << 13 else 24)
            if len(model.lags) == 1
            else 1 << max(top.bit_length(), 9)
        )
        transitions, survey, terms = where_it_lies(_surveyed, (model, bound), sample)
        layout = packing.general_layout(len(model.lags), survivors + 1, compiled)
        if survey is not None and not score_products:
            layout = replace(
                layout, tables=packing.choose_tables(np.asarray(survey.costs), _TABLE_PRICE)
            )
        data = where_it_lies(packing.pack, (model, layout), transitions, survey)
        if isinstance(data.first, np.ndarray):
            data = _to_capacity(data) if compiled else packing.with_terms(model, data)
        return cls(
            Objective(model, layout, scale, score_products, most), data, compiled, float(terms) + 30
        )

    def for_model(self, model: Model) -> Prepared:
        """For another family on the same transitions."""
        return replace(self, objective=replace(self.objective, model=model))

    def with_score_products(self, wanted: bool) -> Prepared:
        return replace(self, objective=replace(self.objective, score_products=wanted))

    def expecting_few_survivors(self) -> Prepared:
        if not isinstance(self.objective, CompiledPeriodwise):
            return self
        return replace(self, objective=replace(self.objective, few_survivors=True))

    def __call__(self, series: Rows, params: Vectors) -> Derivatives:
        with np.errstate(all="ignore"):
            if not self.compiled:
                return self.objective(self.data, series, params, np.ones(len(series), bool))
        lanes, size, parts = np.vstack([series, params]), _AT_ONCE * self.objective.scale, []
        for first in range(0, len(series), size):
            check_for_interrupt()
            own = lanes[:, first : first + size]
            found = self.objective.program(evaluate_in_tiles, self.objective)(
                self.data, padded(own, size, 1), np.int32(own.shape[1])
            )
            parts.append(np.asarray(found)[:, : own.shape[1]])
        return unstacked(
            np.concatenate(parts, 1), Derivatives(params[0], params, params[:, None] * params[None])
        )
