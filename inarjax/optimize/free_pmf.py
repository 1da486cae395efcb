"""The maximum over the alphas and a free pmf.

Given the alphas the likelihood is concave in the pmf, but in the alphas it often has several local
maxima. So EM sketches the profile on a grid of alphas, and Newton's method starts from its highest
points.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.families.semiparametric import MAX_SUPPORT, probabilities
from inarjax.likelihood.mixture import Mixture, mixtures
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.lanes import put, take
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.local_maximum import LocalMaximum
from inarjax.optimize.optimum import Optimum
from inarjax.optimize.search import Starts, search_all
from inarjax.optimize.space import Space
from inarjax.optimize.starts import Fixed
from inarjax.runtime.schedule import Rows, check_for_interrupt

_DIVISIONS = {1: 40, 2: 16, 3: 8}  # of the grid, by the number of free alphas
_SWEEPS = 30
_SEARCHES = 4
_WITHIN = 1.0  # of the best log-likelihood: a point of the sketch below this is no start
_CELLS_AT_ONCE = 1 << 21


class _Grid(NamedTuple):
    """Values of the thinning's parameters, and which of them are neighbours."""

    params: Float[np.ndarray, "m points"]
    near: Bool[np.ndarray, "points points"]


def _grid(model: Model, fixed: Fixed) -> _Grid:
    """Alphas that add up to less than 1, with each start of the thinning's other parameters."""
    names = model.alphas(model.names)
    thinning = model.thinning
    held = np.array([fixed.get(name, 0.0) for name in names])
    divisions = _DIVISIONS.get(sum(name not in fixed for name in names), 1)
    starts = dict.fromkeys(
        tuple(fixed.get(p.name, value) for p, value in zip(thinning.parameters, row, strict=True))
        for row in (*thinning._nested().values(), *thinning._start())
    )
    axes = (range(1 if name in fixed else divisions) for name in names)
    nodes = np.array(list(product(range(len(starts)), *axes)))
    total = nodes[:, 1:].sum(1)
    # With every alpha at 0, the others have no effect.
    nodes = nodes[(total < divisions) & ((total + held.sum() > 0) | (nodes[:, 0] == 0))]
    alphas = held + nodes[:, 1:] * (1 - held.sum()) / divisions
    near = abs(nodes[:, None] - nodes[None]).max(2) == 1
    return _Grid(np.hstack([alphas, np.array(list(starts))[nodes[:, 0]]]).T, near)


def _sketch(
    mixture: Mixture, series: Rows, thinning: Float[np.ndarray, "m n"]
) -> tuple[Float[np.ndarray, " n"], Vectors]:
    """Nearly the highest log-likelihood with this thinning, and the parameters that give it."""
    value = np.empty(len(series))
    weights = np.empty((mixture.points.shape[1], len(series)))
    for lanes in mixture.pieces(series):
        check_for_interrupt()
        times, (table,) = mixture.tables(series[lanes], thinning[:, lanes])
        shares = (times / times.sum(1, keepdims=True))[..., None]
        pmf = np.ones((len(lanes), len(weights), 1))
        for _ in range(_SWEEPS):
            pmf *= table.swapaxes(1, 2) @ (shares / (table @ pmf))
        value[lanes] = (times * np.log(table @ pmf)[..., 0]).sum(1)
        weights[:, lanes] = pmf[..., 0].T
    return np.nan_to_num(value, nan=-np.inf, neginf=-np.inf), np.vstack([thinning, weights])


def _search_from(
    space: Space,
    mixture: Mixture,
    series: Rows,
    value: Float[np.ndarray, "n points"],
    params: Float[np.ndarray, "k n points"],
) -> LocalMaximum:
    """The best of the searches from each series' highest few points."""
    # Rounded, so that where the likelihood is flat the least alpha comes first.
    order = np.argsort(-value.round(8), axis=1, kind="stable")[:, :_SEARCHES]
    highest = value.max(1)
    turn, rows = np.nonzero(highest - _WITHIN <= np.take_along_axis(value, order, 1).T)
    start = params[:, rows, order[rows, turn]]
    no_covariates = np.zeros((0, len(rows)))
    starts = Starts(series[rows], start, highest[rows] - 1e-6, no_covariates)
    found = search_all(space, Mixture.derivatives, mixture, starts, np.ones(len(rows), bool))
    best = take(found, np.arange(len(series)))
    for later in range(1, _SEARCHES):
        wins = np.flatnonzero((turn == later) & found.beats(take(best, rows)))
        put(best, rows[wins], take(found, wins))
    return best


def _highest(space: Space, mixture: Mixture, series: Rows, grid: _Grid) -> LocalMaximum:
    count = len(series)
    points = len(grid.near)
    value, params = _sketch(mixture, np.repeat(series, points), np.tile(grid.params, count))
    value = value.reshape(count, points)
    params = params.reshape(-1, count, points)
    around = np.stack([value[:, each].max(1, initial=-np.inf) for each in grid.near], 1)
    best = _search_from(space, mixture, series, np.where(value >= around, value, -np.inf), params)
    # A search can end on a saddle, where two supports tie. Its neighbours lead to either side.
    if len(rows := np.flatnonzero(best.status == Status.NOT_CONVERGED)):
        put(best, rows, _search_from(space, mixture, series[rows], value[rows], params[:, rows]))
    return best


def _record(
    whole: LocalMaximum, rows: Rows, found: LocalMaximum, points: np.ndarray, space: Space
) -> None:
    """Turn the points' weights into probabilities, each in the place of its count."""
    size = len(whole.params)
    first = space.charted[0]
    total = found.params[first:].sum(0)
    own = (np.arange(len(found.params)) >= first)[:, None]
    params = np.where(own, found.params / total, found.params)
    jacobian = linalg.identity(len(params)) - linalg.outer(own * params, own + 0 * params)
    cov = linalg.transform(jacobian, found.cov)
    # Only a bootstrap's replica can have innovations beyond the fit's largest, where they go.
    places = np.vstack([np.repeat(np.arange(first)[:, None], len(rows), 1), first + points.T])
    whole.params[:, rows] = 0 * total
    np.add.at(whole.params, (np.minimum(places, size - 1), rows[None]), params)
    np.minimum(whole.params, 1, out=whole.params)
    inside = places < size
    at, lane = np.nonzero(inside)
    whole.no_error[places[at, lane], rows[lane]] = (found.no_error | (params == 1))[at, lane]
    whole.flat[places[at, lane], rows[lane]] = found.flat[at, lane]
    a, b, lane = np.nonzero(inside[:, None] & inside[None])
    whole.cov[places[a, lane], places[b, lane], rows[lane]] = cov[a, b, lane]
    # A probability of 0 is the estimator's usual answer, so only the thinning's edges are told.
    edges = found.edges & ((1 << len(space.before)) - 1)
    usual = (found.status == Status.BOUNDARY) & (edges == 0)
    whole.status[rows] = np.where(usual, Status.OK, found.status)
    whole.llf[rows], whole.ending[rows], whole.edges[rows] = found.llf, found.ending, edges


def maximise_free_pmf(model: Model, sample: Sample, fixed: Fixed) -> Optimum:
    """For a screened sample. A series with a count above the limit gets no estimates."""
    grid = _grid(model, fixed)
    held = tuple(sorted(map(model.names.index, fixed)))

    def space_for(points: int) -> Space:
        box = Space.box(model.split(model.names)[0], probabilities(points, math.inf), held)
        return replace(box, before=Space.of(model).before)

    whole = LocalMaximum.empty(model.size, len(sample))
    able = np.flatnonzero(np.nanmax(sample.values, axis=1) <= MAX_SUPPORT)
    for members, mixture in mixtures(model, sample.take(able)) if len(able) else ():
        space = space_for(mixture.points.shape[1])
        size = space.size
        at_once = max(_CELLS_AT_ONCE // (size * max(4 * size, 200)), 1)
        for series in np.array_split(members, math.ceil(len(members) / at_once)):
            found = _highest(space, mixture, series, grid)
            _record(whole, able[series], found, mixture.points[series], space)
    return Optimum.of(space_for(model.size - model.intercept), whole)
