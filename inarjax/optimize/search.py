"""Driving searches to their ends: in NumPy, under a trace, or in compiled rounds.

All three run the same `begin`, `iterate` and `classify`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from inarjax.likelihood.derivatives import Derivatives
from inarjax.likelihood.objective import Objective
from inarjax.likelihood.packing import Packed
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.tiles import CompiledPeriodwise
from inarjax.numerics.lanes import Array, choose, stacked, take, unstacked, until_done
from inarjax.numerics.linalg import Vectors
from inarjax.numerics.regions import region
from inarjax.optimize.local_maximum import Endpoint, LocalMaximum, classify
from inarjax.optimize.newton import Flags, Numbers, SearchState, begin, iterate
from inarjax.optimize.space import Space
from inarjax.runtime.programs import padded
from inarjax.runtime.schedule import check_for_interrupt, in_turn

_QUEUE = 1 << 14  # starts handed over at once
_TERMS_IN_A_ROUND = 4e6  # about a tenth of a second, so that an interrupt is soon heard
_TERMS_OF_A_PERIOD = 8  # about, if its law varies


class Starts(NamedTuple):
    series: Int[Array, " n"]
    params: Vectors
    known: Numbers
    mean_over_scale: Float[Array, "covariates n"]


def search_all(
    space: Space, objective: Callable[..., Derivatives], data: Any, starts: Starts, wanted: Flags
) -> LocalMaximum:
    def advance(search: SearchState) -> SearchState:
        check_for_interrupt()
        return iterate(space, objective, data, search)

    end = until_done(lambda search: search.going, advance, begin(space, *starts[:3], wanted))
    return classify(space, Endpoint.of(end), starts.params, starts.mean_over_scale)


class _Round(NamedTuple):
    """A pool of lanes, in which each finished search makes way for the next start in the queue."""

    pool: Float[Array, "width lanes"]
    places: Int[Array, " lanes"]  # in the queue
    taken: Int[Array, ""]
    endpoints: Float[Array, "queue width"]


def _like(space: Space) -> tuple[Starts, SearchState]:
    """One lane, for the shapes and types."""
    size, one = space.size, np.ones(1)
    starts = Starts(np.zeros(1, np.int32), np.ones((size, 1)), one, np.ones((space.covariates, 1)))
    with np.errstate(all="ignore"):
        return starts, begin(space, *starts[:3], one < 0)


def search_round(
    space: Space,
    objective: Objective,
    state: _Round,
    data: Packed,
    queue: Array,
    count: Array,
    iterations: Array,
) -> tuple[_Round, Array]:
    """Up to `iterations` of the pool; and whether there is more to do."""
    starts_like, search_like = _like(space)

    def unfinished(state: _Round) -> Array:
        return (state.taken < count) | unstacked(state.pool, search_like).going.any()

    @region
    def refill(pool: Array, places: Array, taken: Array) -> tuple[SearchState, Array, Array]:
        search = unstacked(pool, search_like)
        offered = taken + (~search.going).cumsum(dtype=np.int32) - 1
        enters = ~search.going & (offered < count)
        starts = unstacked(jnp.take(queue, offered, 0, mode="clip").T, starts_like)
        search = choose(enters, begin(space, *starts[:3], enters), search)
        return search, jnp.where(enters, offered, places), taken + enters.sum(dtype=np.int32)

    def advance(carry: tuple[_Round, Array]) -> tuple[_Round, Array]:
        state, done = carry
        search, places, taken = refill(*state[:3])
        later = iterate(space, objective, data, search)
        ended = jnp.where(search.going & ~later.going, places, len(queue))
        endpoints = state.endpoints.at[ended].set(stacked(Endpoint.of(later)).T, mode="drop")
        return _Round(stacked(later), places, taken, endpoints), done + 1

    state = lax.while_loop(
        lambda carry: unfinished(carry[0]) & (carry[1] < iterations), advance, (state, 0)
    )[0]
    return state, unfinished(state)


def classify_endpoints(
    space: Space, tile: int, endpoints: Array, queue: Array, count: Array
) -> Array:
    starts_like, search_like = _like(space)

    def one_tile(index: Array, peaks: Array) -> Array:
        end, rows = (
            lax.dynamic_slice_in_dim(rows, index * tile, tile).T for rows in (endpoints, queue)
        )
        start = unstacked(rows, starts_like)
        found = region(classify)(
            space, unstacked(end, Endpoint.of(search_like)), start.params, start.mean_over_scale
        )
        return lax.dynamic_update_slice_in_dim(peaks, stacked(found), index * tile, 1)

    width = len(stacked(LocalMaximum.empty(space.size, 1)))
    return lax.fori_loop(np.int32(0), -(-count // tile), one_tile, jnp.empty((width, len(queue))))


@dataclass(frozen=True)
class Search:
    """Searches from starts that are known on the host."""

    space: Space
    prepared: Prepared

    def run(self, starts: Starts) -> LocalMaximum:
        objective, data, count = self.prepared.objective, self.prepared.data, len(starts.series)
        tiled = isinstance(objective, CompiledPeriodwise)
        if whole := tiled and objective.for_whole_search(data):
            terms = _TERMS_OF_A_PERIOD * data.sample.values.shape[1]
            search = Search(self.space, Prepared(whole, data.sample, True, terms))
            # Series of like size go together, as a kernel's loop runs as long as the largest needs.
            order = data.order[starts.series].argsort()
            return take(search.run(take(starts, order)), order.argsort())
        if not self.prepared.compiled:
            with nullcontext() if tiled else in_turn():
                return search_all(self.space, objective, data, starts, np.ones(count, bool))
        rows, size = stacked(starts).T, _QUEUE * objective.scale
        parts = [
            self._run_queue(rows[first : first + size], size) for first in range(0, count, size)
        ]
        return unstacked(np.concatenate(parts, 1), LocalMaximum.empty(self.space.size, 1))

    def _run_queue(
        self, rows: Float[np.ndarray, "n width"], size: int
    ) -> Float[np.ndarray, "width n"]:
        space, objective = self.space, self.prepared.objective
        lanes = objective.lanes
        queue, count, like = padded(rows, size), np.int32(len(rows)), _like(space)[1]
        endpoints = padded(np.empty((0, len(stacked(Endpoint.of(like))))), size)
        state = _Round(
            np.repeat(stacked(like), lanes, 1), np.zeros(lanes, np.int32), np.int32(0), endpoints
        )
        classifying = objective.program(classify_endpoints, space, lanes)
        classifying.prepare(endpoints, queue, count)
        searching, more = objective.program(search_round, space, objective, donated=1), True
        iterations = np.int32(
            max(_TERMS_IN_A_ROUND / (lanes / objective.scale * self.prepared.terms), 1)
        )
        while more:
            check_for_interrupt()
            state, more = searching(state, self.prepared.data, queue, count, iterations)
        return np.asarray(classifying(state.endpoints, queue, count))[:, :count]
