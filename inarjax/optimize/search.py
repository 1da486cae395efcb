"""Driving searches to their ends: in NumPy, under a trace, or in compiled rounds.

All three run the same `begin`, `iterate` and `classify`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from inarjax.likelihood.derivatives import Derivatives, values_agree
from inarjax.likelihood.objective import Objective
from inarjax.likelihood.prepared import Compiled, Prepared, spread_over
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.lanes import Array, choose, stacked, take, unstacked, until_done
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.local_maximum import Endpoint, LocalMaximum, classify
from inarjax.optimize.newton import Flags, Numbers, SearchState, begin, iterate
from inarjax.optimize.space import Space
from inarjax.runtime import checks
from inarjax.runtime.padding import padded
from inarjax.runtime.programs import signature
from inarjax.runtime.schedule import check_for_interrupt, in_turn

# These change only speed.
_QUEUE = 1 << 14  # starts handed over at once: a whole block's
_TERMS_IN_A_ROUND = 4e6  # about a tenth of a second, so that an interrupt is soon heard

# These decide whether a program is trusted.
_AT_A_MAXIMUM = 1e-4  # a squared Newton decrement: a thousand times the most that a search allows
_INVERSE_AGREES = 1e-3  # in the trace of the covariance times the information
_FEW = 0.1  # if more of the searches fail, or fewer are `ok`, the program may be the cause

_AT_REST = Status.OK, Status.BOUNDARY, Status.UNIDENTIFIED


class Starts(NamedTuple):
    series: Int[Array, " n"]
    params: Vectors
    known: Numbers
    mean_over_scale: Float[Array, "covariates n"]


def search_all(
    space: Space, objective: Objective, data: Any, starts: Starts, wanted: Flags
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
    size = space.size
    one = np.ones(1)
    starts = Starts(np.zeros(1, np.int32), np.ones((size, 1)), one, np.ones((space.covariates, 1)))
    with np.errstate(all="ignore"):
        return starts, begin(space, *starts[:3], one < 0)


def search_round(
    space: Space,
    objective: Objective,
    state: _Round,
    data: Any,
    queue: Array,
    count: Array,
    iterations: Array,
) -> tuple[_Round, Array]:
    """Up to `iterations` of the pool; and whether there is more to do."""
    starts_like, search_like = _like(space)

    def unfinished(state: _Round) -> Array:
        return (state.taken < count) | unstacked(state.pool, search_like).going.any()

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
        found = classify(
            space, unstacked(end, Endpoint.of(search_like)), start.params, start.mean_over_scale
        )
        return lax.dynamic_update_slice_in_dim(peaks, stacked(found), index * tile, 1)

    width = len(stacked(LocalMaximum.empty(space.size, 1)))
    return lax.fori_loop(np.int32(0), -(-count // tile), one_tile, jnp.empty((width, len(queue))))


def _through_queue(
    space: Space, prepared: Compiled, starts: Float[np.ndarray, "n width"], size: int
) -> Float[np.ndarray, "width n"]:
    objective = prepared.objective
    queue = padded(starts, {0: size}, "unset")
    count = np.int32(len(starts))
    idle = _like(space)[1]
    endpoints = padded(stacked(Endpoint.of(idle)).T, {0: size}, "unset")
    pool = np.repeat(stacked(idle), objective.lanes, 1)
    state = _Round(pool, np.zeros(objective.lanes, np.int32), np.int32(0), endpoints)

    classifying = objective.program(classify_endpoints, space, objective.lanes)
    classifying.prepare(endpoints, queue, count)  # so that the two compile side by side
    searching = objective.program(search_round, space, objective, donated=1)
    terms = objective.lanes / objective.scale * prepared.terms
    iterations = np.int32(max(_TERMS_IN_A_ROUND / terms, 1))
    unfinished = True
    while unfinished:
        check_for_interrupt()
        state, unfinished = searching(state, prepared.data, queue, count, iterations)
    return np.asarray(classifying(state.endpoints, queue, count))[:, :count]


def _by_program(space: Space, prepared: Compiled, starts: Starts) -> LocalMaximum:
    order = prepared.sizes[starts.series].argsort(kind="stable")
    rows = stacked(starts).T[order]
    size = _QUEUE * prepared.objective.scale
    like = LocalMaximum.empty(space.size, 1)
    results = np.empty((len(stacked(like)), len(rows)))
    for first in range(0, len(rows), size):
        some = slice(first, first + size)
        results[:, order[some]] = _through_queue(space, prepared, rows[some], size)
    return unstacked(results, like)


def _in_numpy(space: Space, prepared: Compiled, starts: Starts) -> LocalMaximum:
    numbered = starts._replace(series=np.arange(len(starts.series), dtype=np.int32))
    return Search(space, prepared.in_numpy(starts.series)).run(numbered)


def _are_maxima(space: Space, found: LocalMaximum, right: Derivatives) -> Flags:
    """Given the `right` derivatives there. On an edge only the value can be told."""
    decrement = linalg.dot(right.gradient, linalg.apply(found.cov, right.gradient))
    trace = -(found.cov * right.hessian).sum((0, 1))
    # The covariance may be from a logarithmic chart, where the last of the gradient adds curvature.
    of_chart = np.nansum(abs(right.gradient * linalg.diagonal(found.cov) / found.params), 0)
    inverts = abs(trace - (space.size - len(space.fixed))) < _INVERSE_AGREES + 2 * of_chart
    regular = (abs(decrement) < _AT_A_MAXIMUM) & inverts
    return values_agree(found.llf, right.value) & (regular | (found.status != Status.OK))


def _agrees_with_numpy(
    space: Space, prepared: Compiled, starts: Starts, found: LocalMaximum
) -> bool:
    """A few of the maxima are evaluated. If many searches failed, a few of them are repeated."""

    def a_few(among: Flags) -> np.ndarray:
        lanes = np.flatnonzero(among)
        return lanes[spread_over(found.llf[lanes])]

    ok = found.status == Status.OK
    if len(lanes := np.r_[a_few(ok), a_few(found.status == Status.BOUNDARY)]):
        maxima = take(found, lanes)
        right = prepared.by_numpy(starts.series[lanes], maxima.params)
        if not _are_maxima(space, maxima, right).all():
            return False
    # A search that was given up for a known maximum has not failed.
    failed = ~np.isin(found.status, _AT_REST) & (starts.known == -np.inf)
    if failed.mean() > _FEW:
        lanes = a_few(failed)
    elif ok.mean() < _FEW:
        lanes = a_few(~ok)
    else:
        return True
    again = _in_numpy(space, prepared, take(starts, lanes))
    return (again.status != found.status[lanes]).mean() <= 1 / 2  # rounding may tip a single one


@dataclass(frozen=True)
class Search:
    """Searches from starts that are known on the host."""

    space: Space
    prepared: Prepared

    def run(self, starts: Starts) -> LocalMaximum:
        space, prepared = self.space, self.prepared
        everyone = np.ones(len(starts.series), bool)
        if not isinstance(prepared, Compiled):
            with in_turn():
                return search_all(space, prepared.objective, prepared.data, starts, everyone)
        whole = prepared.for_whole_search()
        if whole is None:
            return search_all(space, self._evaluate, prepared.sample, starts, everyone)
        if checks.trusted():
            found = _by_program(space, whole, starts)
            use = space, whole.objective, signature(whole.data)
            if checks.confirmed(use, lambda: _agrees_with_numpy(space, whole, starts, found)):
                return found
        return _in_numpy(space, prepared, starts)

    def _evaluate(self, _: Any, series: Array, params: Vectors, *__: Any) -> Derivatives:
        """An `Objective` for steps in NumPy, where finished lanes leave and so all are wanted."""
        return self.prepared(series, params)
