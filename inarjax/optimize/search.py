"""Driving climbs to their ends: in NumPy, under a trace, or in compiled rounds.

All three run the same `begin`, `iterate` and `describe`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from inarjax.likelihood.jets import Jet
from inarjax.likelihood.objective import Objective
from inarjax.likelihood.packing import Packed
from inarjax.likelihood.prepared import Prepared
from inarjax.numerics.lanes import Array, choose, stacked, unstacked, until_done
from inarjax.numerics.linalg import Vectors
from inarjax.numerics.regions import region
from inarjax.optimize.newton import Climb, Flags, Numbers, begin, iterate
from inarjax.optimize.peak import Peak, Summit, describe
from inarjax.optimize.space import Space
from inarjax.runtime.programs import padded
from inarjax.runtime.schedule import check_for_interrupt

_POOL = 256  # lanes that climb side by side
_QUEUE = 1 << 14  # starts handed over at once
_TERMS_IN_A_ROUND = 4e6  # about a tenth of a second, so that an interrupt is soon heard


class Starts(NamedTuple):
    series: Int[Array, " n"]
    params: Vectors
    known: Numbers
    lean: Float[Array, "covariates n"]


def climb_all(
    space: Space, objective: Callable[..., Jet], data: Any, starts: Starts, wanted: Flags
) -> Peak:
    def advance(climb: Climb) -> Climb:
        check_for_interrupt()
        return iterate(space, objective, data, climb)

    end = until_done(lambda climb: climb.going, advance, begin(space, *starts[:3], wanted))
    return describe(space, Summit.of(end), starts.params, starts.lean)


class _Round(NamedTuple):
    """A pool of lanes, in which each finished climb makes way for the next start in the queue."""

    pool: Float[Array, "width lanes"]
    places: Int[Array, " lanes"]  # in the queue
    taken: Int[Array, ""]
    summits: Float[Array, "queue width"]


def _like(space: Space) -> tuple[Starts, Climb]:
    """One lane, for the shapes and types."""
    size, one = space.size, np.ones(1)
    starts = Starts(np.zeros(1, np.int32), np.ones((size, 1)), one, np.ones((space.covariates, 1)))
    with np.errstate(all="ignore"):
        return starts, begin(space, *starts[:3], one < 0)


def climb_round(
    space: Space,
    objective: Objective,
    state: _Round,
    data: Packed,
    queue: Array,
    count: Array,
    iterations: Array,
) -> tuple[_Round, Array]:
    """Up to `iterations` of the pool; and whether there is more to do."""
    starts_like, climb_like = _like(space)

    def unfinished(state: _Round) -> Array:
        return (state.taken < count) | unstacked(state.pool, climb_like).going.any()

    @region
    def refill(pool: Array, places: Array, taken: Array) -> tuple[Climb, Array, Array]:
        climb = unstacked(pool, climb_like)
        offered = taken + (~climb.going).cumsum(dtype=np.int32) - 1
        enters = ~climb.going & (offered < count)
        starts = unstacked(jnp.take(queue, offered, 0, mode="clip").T, starts_like)
        climb = choose(enters, begin(space, *starts[:3], enters), climb)
        return climb, jnp.where(enters, offered, places), taken + enters.sum(dtype=np.int32)

    def advance(carry: tuple[_Round, Array]) -> tuple[_Round, Array]:
        state, done = carry
        climb, places, taken = refill(*state[:3])
        later = iterate(space, objective, data, climb)
        ended = jnp.where(climb.going & ~later.going, places, len(queue))
        summits = state.summits.at[ended].set(stacked(Summit.of(later)).T, mode="drop")
        return _Round(stacked(later), places, taken, summits), done + 1

    state = lax.while_loop(
        lambda carry: unfinished(carry[0]) & (carry[1] < iterations), advance, (state, 0)
    )[0]
    return state, unfinished(state)


def describe_summits(space: Space, tile: int, summits: Array, queue: Array, count: Array) -> Array:
    starts_like, climb_like = _like(space)

    def one_tile(index: Array, peaks: Array) -> Array:
        end, rows = (
            lax.dynamic_slice_in_dim(rows, index * tile, tile).T for rows in (summits, queue)
        )
        start = unstacked(rows, starts_like)
        found = region(describe)(
            space, unstacked(end, Summit.of(climb_like)), start.params, start.lean
        )
        return lax.dynamic_update_slice_in_dim(peaks, stacked(found), index * tile, 1)

    width = len(stacked(Peak.empty(space.size, 1)))
    return lax.fori_loop(np.int32(0), -(-count // tile), one_tile, jnp.empty((width, len(queue))))


@dataclass(frozen=True)
class Search:
    """Climbs from starts that are known on the host."""

    space: Space
    prepared: Prepared

    def run(self, starts: Starts) -> Peak:
        objective, data, count = self.prepared.objective, self.prepared.data, len(starts.series)
        if not self.prepared.compiled:
            return climb_all(self.space, objective, data, starts, np.ones(count, bool))
        rows, size = stacked(starts).T, _QUEUE * objective.scale
        parts = [
            self._run_queue(rows[first : first + size], size) for first in range(0, count, size)
        ]
        return unstacked(np.concatenate(parts, 1), Peak.empty(self.space.size, 1))

    def _run_queue(
        self, rows: Float[np.ndarray, "n width"], size: int
    ) -> Float[np.ndarray, "width n"]:
        space, objective, lanes = (
            self.space,
            self.prepared.objective,
            _POOL * self.prepared.objective.scale,
        )
        queue, count, like = padded(rows, size), np.int32(len(rows)), _like(space)[1]
        summits = padded(np.empty((0, len(stacked(Summit.of(like))))), size)
        state = _Round(
            np.repeat(stacked(like), lanes, 1), np.zeros(lanes, np.int32), np.int32(0), summits
        )
        describing = objective.program(describe_summits, space, lanes)
        describing.prepare(summits, queue, count)
        climbing, more = objective.program(climb_round, space, objective, donated=1), True
        iterations = np.int32(max(_TERMS_IN_A_ROUND / (_POOL * self.prepared.terms), 1))
        while more:
            check_for_interrupt()
            state, more = climbing(state, self.prepared.data, queue, count, iterations)
        return np.asarray(describing(state.summits, queue, count))[:, :count]
