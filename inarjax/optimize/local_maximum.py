"""What kind of point a search ended on, and the covariance of the estimates there."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.families.charts import EDGE_GAP
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.lanes import (
    Array,
    add_up,
    choose,
    largest,
    lowest_of,
    namespace,
    some,
    until_done,
)
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.optimize.discontinuities import Discontinuities
from inarjax.optimize.newton import BETTER, Flags, Numbers, SearchState
from inarjax.optimize.space import Charts, Frame, Normals, Space
from inarjax.optimize.step import keeping, normal_at, sizes, unit_normals

# These change a result.
# Information per squared size below which a direction is flat: its standard error would be a
# hundred times the parameter.
_FLAT = 1e-4
_ROUNDING = 1e-14  # of the whole information: a curvature below this share is flat too
_SADDLE = 100  # a curvature so many times that limit, but upward, is no rounding
_INVOLVED = 1e-3  # a parameter with a larger share in a flat direction is not identified
_PINNED = 1e-13  # one whose squared share in the free directions is below this cannot move
# On the log scale a coefficient this large is no more natural than one of this size.
_HUGE_EFFECT = 8.0
_UNMOVED = 1e-7  # the relative change that a chart and its inverse leave in a fixed parameter
_DOUBT = 1e-5  # of log-likelihood: a true maximum wins over a point that is only this much higher


class Ending(IntEnum):
    """Why a lane has no estimates, or what else must be said of them."""

    UNTRIED = 0
    IMPOSSIBLE = 1
    UNBOUNDED = 2
    FOUND = 3
    SEPARATED = 4
    OPTIMIZER_SHORT = 5


class Endpoint(NamedTuple):
    """The part of a finished search that is needed to classify it."""

    chart: Charts
    z: Vectors
    value: Numbers
    hessian: Matrices
    converged: Flags
    discontinuities: Discontinuities | None

    @classmethod
    def of(cls, search: SearchState) -> Endpoint:
        return cls(
            search.chart,
            search.z,
            search.derivatives.value,
            search.derivatives.hessian,
            search.converged,
            search.discontinuities,
        )


class LocalMaximum(NamedTuple):
    """Where a search ended.

    Attributes:
        cov: The inverse of the observed information; zero along whatever was held.
        no_error: The parameters without a standard error: on an edge, fixed or not identified.
        flat: Those along which the likelihood does not change.
        edges: A bit for each of the chart's edges that the message names, then one for a
            discontinuity.
    """

    params: Vectors
    llf: Numbers
    cov: Matrices
    no_error: Bool[Array, "k n"]
    flat: Bool[Array, "k n"]
    status: Int[Array, " n"]
    ending: Int[Array, " n"]
    chart: Charts
    edges: Int[Array, " n"]

    @classmethod
    def empty(cls, size: int, count: int) -> LocalMaximum:
        return cls(
            params=np.full((size, count), np.nan),
            llf=np.full(count, np.nan),
            cov=np.zeros((size, size, count)),
            no_error=np.ones((size, count), bool),
            flat=np.zeros((size, count), bool),
            status=np.full(count, Status.NOT_CONVERGED, np.int32),
            ending=np.full(count, Ending.UNTRIED, np.int32),
            chart=np.zeros(count, np.int32),
            edges=np.zeros(count, np.int32),
        )

    @property
    def score(self) -> Numbers:
        """The log-likelihood, less a little where the point is not known to be a maximum."""
        xp = namespace(self.llf)
        doubt = xp.where(self.status == Status.NOT_CONVERGED, _DOUBT, 0)
        return xp.where(xp.isnan(self.llf), -np.inf, self.llf - doubt)

    def beats(self, best: LocalMaximum) -> Flags:
        """Whether a later start's result replaces the best so far. Ties go to the earlier one."""
        return (self.score > best.score + BETTER) | (best.ending == Ending.UNTRIED)


class _Edges(NamedTuple):
    """Those of each lane's chart, and then the discontinuities that it has met.

    Attributes:
        held: Those that the point lies on.
        named: The parameters that each restricts.
        flat: Those that stand for a whole region, in which the likelihood does not change.
    """

    normals: Normals
    held: Bool[Array, "edges n"]
    named: Bool[Array, "edges k n"]
    flat: Bool[Array, "edges n"]

    @classmethod
    def at(cls, space: Space, end: Endpoint) -> _Edges:
        normals = space.of_edges("normal", end.chart)
        held = space.slack(end.chart, normals, end.z) == 0
        named = space.of_edges("parameters", end.chart) > 0
        edges = cls(normals, held, named, space.of_edges("flat", end.chart) > 0)
        if end.discontinuities is None:
            return edges
        planes, room = end.discontinuities.as_edges(end.z)
        more = cls(planes, room == 0, planes != 0, room < 0)
        return cls(*map(namespace(end.z).concatenate, zip(edges, more, strict=True)))


def _units(space: Space, z: Vectors) -> Vectors:
    """What counts as a large change in each coordinate, for telling which directions are flat."""
    if not (in_logs := space.unbounded).any():
        return sizes(z)
    xp = namespace(z)
    if space.covariates:  # also the log of a tiny mean
        in_logs = in_logs | (np.arange(space.size)[:, None] == space.charted[0]) & (z < 0)
    return xp.where(in_logs, xp.minimum(sizes(z), _HUGE_EFFECT), sizes(z))


def _hold(state: tuple[Matrices, Array], normals: Normals) -> tuple[Matrices, Array]:
    """Project out the first of the edges that are left."""
    free, left = state
    at = lowest_of(-1.0 * left)[1] & left
    return linalg.project_out(free, normal_at(normals, at)), left & ~at


def _free_directions(
    space: Space, end: Endpoint, frame: Frame, units: Vectors
) -> tuple[Matrices, _Edges]:
    """The projectors onto the directions that no edge or fixed parameter holds; and the edges."""
    edges = _Edges.at(space, end)
    free = keeping([each * units for each in space.fixed_normals(frame)], end.z)
    normals = unit_normals(edges.normals * units[None], free if space.fixed else None)
    held = edges.held & (add_up(abs(normals), 1) > 0)
    free = until_done(lambda state, _: some(state[1]), _hold, (free, held), normals, idles=True)[0]
    if any(edge.idle for edge in space.edges[0]):
        idle = some((space.of_edges("idle", end.chart) > 0) & held[:, None])
        free = namespace(free).where(idle[:, None] | idle[None], 0, free)
    return free, edges._replace(held=held)


def _users_directions(
    space: Space, jacobian: Matrices, mean_over_scale: Float[Array, "covariates n"]
) -> Matrices:
    """The direction in which each of the user's parameters grows.

    The user's intercept is the searched one less the slopes times `mean_over_scale`, and it is the
    user's that must be identified.
    """
    if space.covariates:
        shift = add_up(mean_over_scale[:, None] * space.betas(jacobian))
        is_intercept = np.arange(space.size) == space.charted[0]
        jacobian = jacobian - is_intercept[:, None, None] * shift[None]
    return jacobian / largest(abs(jacobian), 1)[:, None]


def _squared_share(directions: Matrices, projectors: Matrices) -> Vectors:
    return add_up(linalg.products(directions, projectors) * directions, 1)


def _as_bits(space: Space, edges: Bool[Array, "edges n"]) -> Int[Array, " n"]:
    """One for each of the chart's edges, then one for any discontinuity."""
    count = len(space.edges[0])
    edges = namespace(edges).concatenate([edges[:count], some(edges[count:])[None]])
    return add_up(edges * (1 << np.arange(count + 1, dtype=np.int32))[:, None]).astype(np.int32)


def classify(
    space: Space, end: Endpoint, start: Vectors, mean_over_scale: Float[Array, "covariates n"]
) -> LocalMaximum:
    """The status, and the inverse of the information on the directions that no active edge holds.

    `mean_over_scale` is each covariate's mean over its scale.
    """
    xp = namespace(end.z)
    frame = space.frame(end.chart, end.z)
    units = _units(space, end.z)
    finite = xp.isfinite(end.value)
    information = xp.where(finite, -end.hessian * linalg.outer(units, units), 0)
    free, edges = _free_directions(space, end, frame, units)
    restricted = linalg.restrict(free, information)
    limit = xp.maximum(_FLAT, _ROUNDING * add_up(abs(linalg.diagonal(restricted))))
    inverse, flat, least_curvature = linalg.invert_where_curved(restricted, limit)

    jacobian = space.jacobian(frame) * units[None]
    directions = _users_directions(space, jacobian, mean_over_scale)
    involved = _squared_share(directions, flat) > _INVOLVED**2
    pinned = _squared_share(directions, free) < _PINNED
    named = edges.named & edges.held[:, None]
    # A flat edge pins the parameters down after all where another edge meets it.
    on_a_flat_edge = some(some(named & edges.flat[:, None]) & ~pinned)

    reached = end.converged & (least_curvature > -_SADDLE * limit)
    status = xp.where(some(edges.held), Status.BOUNDARY, Status.OK)
    status = xp.where(on_a_flat_edge | some(involved), Status.UNIDENTIFIED, status)
    status = xp.where(reached, status, Status.NOT_CONVERGED)
    separated = xp.zeros_like(reached)
    if space.covariates:
        separated = some(space.betas(involved & (abs(end.z) > _HUGE_EFFECT)))
    is_fixed = np.isin(np.arange(space.size), space.fixed)[:, None]
    found = LocalMaximum(
        params=xp.where(is_fixed, start, frame.params),
        llf=end.value,
        cov=linalg.transform(linalg.products(jacobian, free), inverse),
        no_error=some(named) | involved | pinned | ~reached,
        flat=involved,
        status=status.astype(np.int32),
        ending=xp.where(separated, Ending.SEPARATED, Ending.FOUND).astype(np.int32),
        chart=end.chart,
        edges=_as_bits(space, edges.held & (~edges.flat | on_a_flat_edge)),
    )

    # A start beyond an edge is moved onto it, which must not change what is held fixed.
    unmoved = abs(frame.params - start) <= 4 * EDGE_GAP + _UNMOVED * abs(start)
    possible = finite & ~some(is_fixed & ~unmoved)
    why = xp.where(possible, Ending.UNBOUNDED, Ending.IMPOSSIBLE).astype(np.int32)
    nothing = LocalMaximum.empty(space.size, 1)._replace(ending=why)
    return choose(possible & ~space.diverged(frame.params), found, nothing)
