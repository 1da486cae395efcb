"""One Newton step for many lanes, kept uphill and inside linear constraints."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.numerics import linalg
from inarjax.numerics.lanes import (
    Array,
    add_up,
    largest,
    lowest_of,
    namespace,
    possibly,
    shared,
    until_done,
)
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.optimize.space import Normals

PerEdge = Float[Array, "edges n"]

# Added to the information per unit of size, so that rounding cannot drive a flat direction.
_RIDGE = 1e-9
_LONGEST = 4.0  # in units of size
_PARALLEL = 1e-11


def sizes(z: Vectors) -> Vectors:
    """What counts as a large change in each coordinate."""
    return abs(z) + 0.25


def keeping(fixed: Sequence[Vectors], like: Vectors) -> Matrices:
    """Projectors onto the directions that leave the fixed parameters as they are."""
    size, lanes = like.shape
    every = namespace(like).broadcast_to(linalg.identity(size), (size, size, lanes))
    return reduce(linalg.project_out, fixed, every)


def unit_normals(normals: Normals, free: Matrices | None) -> Normals:
    """Of length 1 within the free directions, or 0 for an edge that those cannot approach."""
    within = normals if free is None else linalg.products(normals, free)
    xp, squares = namespace(normals), add_up(within * within, 1)
    movable = squares > 1e-24 * add_up(normals * normals, 1)
    return shared(within * xp.where(movable, 1 / xp.sqrt(squares), 0)[:, None])


def normal_at(normals: Normals, at: Bool[Array, "edges n"]) -> Vectors:
    return shared(add_up(namespace(normals).where(at[:, None], normals, 0)))


def _hold_pressed(
    gradient: Vectors, normals: Normals, tight: Bool[Array, "edges n"], free: Matrices
) -> Matrices:
    """Hold the touched edges that the gradient pushes against, the hardest pushed first."""
    xp = namespace(gradient)

    def pushes(free: Matrices, tight: Array, gradient: Vectors, normals: Normals) -> PerEdge:
        return xp.where(tight, linalg.apply(normals, linalg.apply(free, gradient)), 0)

    def hold(state: tuple[Matrices, PerEdge, Array], gradient: Vectors, normals: Normals) -> tuple:
        free, push, tight = state
        at = lowest_of(push)[1] & (push < 0)
        free, tight = linalg.project_out(free, normal_at(normals, at)), tight & ~at
        return free, pushes(free, tight, gradient, normals), tight

    state = free, pushes(free, tight, gradient, normals), tight
    return until_done(
        lambda state, *_: largest(-state[1]) > 0, hold, state, gradient, normals, idles=True
    )[0]


class _Walk(NamedTuple):
    """`leg` leads from `step` to the quadratic model's peak, along the edges met so far."""

    step: Vectors
    leg: Vectors
    inverse: Matrices
    free: Matrices
    room: PerEdge


def _approach(leg: Vectors, normals: Normals) -> PerEdge:
    speed = -linalg.apply(normals, leg)
    return namespace(leg).where(speed > _PARALLEL * add_up(abs(leg)), speed, 0)


def _to_next_edge(walk: _Walk, normals: Normals) -> _Walk:
    xp, approach = namespace(walk.leg), _approach(walk.leg, normals)
    fraction, at = lowest_of(xp.where(approach > walk.room, walk.room / approach, np.inf))
    met = fraction < 1
    fraction, normal = xp.where(met, fraction, 0), normal_at(normals, at & met)
    yielding = linalg.apply(walk.inverse, normal)
    compliance = linalg.dot(normal, yielding)
    scaled = yielding * xp.where(compliance > 0, 1 / compliance, 0)
    free = linalg.project_out(walk.free, normal)
    # The projection only removes rounding, which a nearly flat direction magnifies.
    leg = linalg.apply(free, (1 - fraction) * (walk.leg - scaled * linalg.dot(normal, walk.leg)))
    room = xp.where(at & met, np.inf, xp.maximum(walk.room - fraction * approach, 0))
    inverse = walk.inverse - linalg.outer(yielding, scaled)
    return _Walk(walk.step + fraction * walk.leg, leg, inverse, free, room)


def newton_step(
    z: Vectors,
    gradient: Vectors,
    information: Matrices,
    room: PerEdge,
    normals: Normals,
    fixed: Sequence[Vectors],
) -> tuple[Vectors, Float[Array, " n"]]:
    """A feasible step, and twice the gain that it promises before any shortening.

    It follows the quadratic model to the first edge, then along that, and so on.
    """
    xp, size = namespace(z), sizes(z)
    ridge = _RIDGE / (size * size)
    unit = 1 / xp.sqrt(xp.maximum(abs(linalg.diagonal(information) + ridge), ridge))
    information = (information + linalg.identity(len(z)) * ridge[None]) * linalg.outer(unit, unit)
    gradient, free = gradient * unit, keeping([each * unit for each in fixed], z)
    scaled = normals * unit[None]
    normals = unit_normals(scaled, free if fixed else None)
    # An edge that cannot be approached is infinitely far, whatever the sign of its zero normal.
    room = xp.where(room > 0, room / abs(add_up(scaled * normals, 1)), 0)
    if fixed or possibly(room == 0):
        free = _hold_pressed(gradient, normals, room == 0, free)
        inverse = linalg.invert_as_definite(linalg.restrict(free, information))
        inverse = linalg.transform(free, inverse)
    else:
        inverse = linalg.invert_as_definite(information)
    walk = until_done(
        lambda walk, normals: largest(_approach(walk.leg, normals) - walk.room) > 0,
        _to_next_edge,
        _Walk(xp.zeros_like(z), linalg.apply(inverse, gradient), inverse, free, room),
        normals,
        idles=True,
    )
    step = walk.step + walk.leg
    promise, step = linalg.dot(gradient, step), step * unit
    return step / xp.maximum(largest(abs(step) / size) / _LONGEST, 1), promise
