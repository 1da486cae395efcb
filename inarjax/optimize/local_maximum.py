"""What kind of point a search ended on, and the covariance of the estimates there."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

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
from inarjax.optimize.space import Charts, Normals, Space
from inarjax.optimize.step import keeping, normal_at, sizes, unit_normals

# Information per squared size below which a direction is flat: its standard error would be a
# hundred times the parameter.
_FLAT = 1e-4
_INVOLVED = 1e-3
# On the log scale a coefficient this large is no more natural than one of this size.
_HUGE_EFFECT = 8.0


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
        none, codes = np.zeros((size, count), bool), np.zeros((4, count), np.int32)
        codes[0] = Status.NOT_CONVERGED
        blank = np.full((size + 1, count), np.nan)
        return cls(blank[1:], blank[0], np.zeros((size, size, count)), ~none, none, *codes)

    @property
    def score(self) -> Numbers:
        """The log-likelihood, less a little where the point is not known to be a maximum."""
        xp = namespace(self.llf)
        doubt = xp.where(self.status == Status.NOT_CONVERGED, 1e-5, 0)
        return xp.where(xp.isnan(self.llf), -np.inf, self.llf - doubt)

    def beats(self, best: LocalMaximum) -> Flags:
        """Whether a later start's result replaces the best so far. Ties go to the earlier one."""
        return (self.score > best.score + BETTER) | (best.ending == Ending.UNTRIED)


def _hold(state: tuple[Matrices, Array], normals: Normals) -> tuple[Matrices, Array]:
    at = lowest_of(-1.0 * state[1])[1] & state[1]
    return linalg.project_out(state[0], normal_at(normals, at)), state[1] & ~at


def _spread_of(directions: Matrices, projectors: Matrices) -> Vectors:
    return add_up(linalg.products(directions, projectors) * directions, 1)


def classify(
    space: Space, end: Endpoint, start: Vectors, mean_over_scale: Float[Array, "covariates n"]
) -> LocalMaximum:
    """The status, and the inverse of the information on the directions that no active edge holds.

    `mean_over_scale` is each covariate's mean over its scale: the user's intercept is the searched
    one less the slopes times these, and it is the user's that must be identified.
    """
    xp, frame = namespace(end.z), space.frame(end.chart, end.z)
    size, level, finite = sizes(end.z), space.charted[0], xp.isfinite(end.value)
    if space.covariates:
        logs = np.arange(space.size)[:, None] >= space.size - len(mean_over_scale)
        logs = logs | ((np.arange(space.size)[:, None] == level) & (end.z < 0))
        size = xp.where(logs, xp.minimum(size, _HUGE_EFFECT), size)
    information = xp.where(finite, -end.hessian * linalg.outer(size, size), 0)
    normals = space.of_edges("normal", end.chart)
    held = space.slack(end.chart, normals, end.z) == 0
    named, is_flat = (space.of_edges(name, end.chart) > 0 for name in ("parameters", "flat"))
    if end.discontinuities is not None:
        faces, room = end.discontinuities.as_edges(end.z)
        more = faces, room == 0, faces != 0, room < 0
        normals, held, named, is_flat = map(
            xp.concatenate, zip((normals, held, named, is_flat), more, strict=True)
        )
    free = keeping([each * size for each in space.fixed_normals(frame)], end.z)
    normals = unit_normals(normals * size[None], free if space.fixed else None)
    held &= add_up(abs(normals), 1) > 0
    free = until_done(lambda state, _: some(state[1]), _hold, (free, held), normals, idles=True)[0]
    if any(edge.idle for edge in space.edges[0]):
        idle = some((space.of_edges("idle", end.chart) > 0) & held[:, None])
        free = xp.where(idle[:, None] | idle[None], 0, free)
    restricted = linalg.restrict(free, information)
    limit = xp.maximum(_FLAT, 1e-14 * add_up(abs(linalg.diagonal(restricted))))
    inverse, flat, least = linalg.invert_where_curved(restricted, limit)

    jacobian = readout = space.jacobian(frame) * size[None]
    if space.covariates:
        shift = add_up(mean_over_scale[:, None] * space.betas(jacobian))
        readout = jacobian - (np.arange(space.size) == level)[:, None, None] * shift[None]
    direction = readout / largest(abs(readout), 1)[:, None]
    involved, pinned = (
        _spread_of(direction, flat) > _INVOLVED**2,
        _spread_of(direction, free) < 1e-13,
    )
    named &= held[:, None]
    # A flat edge pins the parameters down after all where another edge meets it.
    flat_edge = some(some(named & is_flat[:, None]) & ~pinned)
    told, fixed_edges = held & (~is_flat | flat_edge), len(space.edges[0])
    told = xp.concatenate([told[:fixed_edges], some(told[fixed_edges:])[None]])

    reached = end.converged & (least > -100 * limit)
    status = xp.where(some(held), Status.BOUNDARY, Status.OK)
    status = xp.where(flat_edge | some(involved), Status.UNIDENTIFIED, status)
    status = xp.where(reached, status, Status.NOT_CONVERGED)
    separated = xp.zeros_like(reached)
    if space.covariates:
        separated = some(space.betas(involved & (abs(end.z) > _HUGE_EFFECT)))
    # A start beyond an edge is moved onto it, which must not change what is held fixed.
    is_fixed = np.isin(np.arange(space.size), space.fixed)[:, None]
    kept = ~some(is_fixed & ~(abs(frame.params - start) <= 4e-10 + 1e-7 * abs(start)))
    found = LocalMaximum(
        params=xp.where(is_fixed, start, frame.params),
        llf=end.value,
        cov=linalg.transform(linalg.products(jacobian, free), inverse),
        no_error=some(named) | involved | pinned | ~reached,
        flat=involved,
        status=status.astype(np.int32),
        ending=xp.where(separated, Ending.SEPARATED, Ending.FOUND).astype(np.int32),
        chart=end.chart,
        edges=add_up(told * (1 << np.arange(len(told), dtype=np.int32))[:, None]).astype(np.int32),
    )
    possible, diverged = finite & kept, space.diverged(frame.params)
    why = xp.where(possible, Ending.UNBOUNDED, Ending.IMPOSSIBLE).astype(np.int32)
    return choose(
        possible & ~diverged, found, LocalMaximum.empty(space.size, 1)._replace(ending=why)
    )
