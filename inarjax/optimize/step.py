"""One Newton step for many lanes, kept uphill and inside linear constraints.

It approximates the quadratic programme: maximise g.d - d'Hd / 2 subject to normal.d >= -room for
each edge. A primal active-set method adds each edge that it meets, and never drops one within a
step. Where H is not positive definite, Gill and Murray's modification makes it so.
"""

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

# These change a result.
# Added to the information per unit of size, so that rounding cannot drive a flat direction.
_RIDGE = 1e-9
_LONGEST = 4.0  # a step, in units of size: the quadratic model is not believed farther
_PARALLEL = 1e-11  # a direction that nears an edge more slowly than this runs along it
_LEAST_SIZE = 0.25  # so that a coordinate at 0 can move by 1 in a step


def sizes(z: Vectors) -> Vectors:
    """What counts as a large change in each coordinate."""
    return abs(z) + _LEAST_SIZE


def keeping(fixed: Sequence[Vectors], like: Vectors) -> Matrices:
    """Projectors onto the directions that leave the fixed parameters as they are."""
    size, lanes = like.shape
    every = namespace(like).broadcast_to(linalg.identity(size), (size, size, lanes))
    return reduce(linalg.project_out, fixed, every)


def unit_normals(normals: Normals, free: Matrices | None) -> Normals:
    """Of length 1 within the free directions, or 0 for an edge that those cannot approach."""
    within = normals if free is None else linalg.products(normals, free)
    xp = namespace(normals)
    squares = add_up(within * within, 1)
    movable = squares > 1e-24 * add_up(normals * normals, 1)
    return shared(within * xp.where(movable, 1 / xp.sqrt(squares), 0)[:, None])


def normal_at(normals: Normals, at: Bool[Array, "edges n"]) -> Vectors:
    return shared(add_up(namespace(normals).where(at[:, None], normals, 0)))


def _first_active_set(
    gradient: Vectors, normals: Normals, tight: Bool[Array, "edges n"], free: Matrices
) -> Matrices:
    """Hold the touched edges that the gradient pushes against, the hardest pushed first."""
    xp = namespace(gradient)

    def pushes(free: Matrices, tight: Array, gradient: Vectors, normals: Normals) -> PerEdge:
        return xp.where(tight, linalg.apply(normals, linalg.apply(free, gradient)), 0)

    def hold(state: tuple[Matrices, PerEdge, Array], gradient: Vectors, normals: Normals) -> tuple:
        free, push, tight = state
        at = lowest_of(push)[1] & (push < 0)
        free = linalg.project_out(free, normal_at(normals, at))
        tight = tight & ~at
        return free, pushes(free, tight, gradient, normals), tight

    state = free, pushes(free, tight, gradient, normals), tight
    return until_done(
        lambda state, *_: largest(-state[1]) > 0, hold, state, gradient, normals, idles=True
    )[0]


class _ActiveSet(NamedTuple):
    """A state of the active-set method.

    Attributes:
        step: The feasible step so far.
        direction: From there to the quadratic model's maximum on the active edges.
        inverse: The inverse of the information within the active edges.
        free: The projector onto the directions that keep to them.
        room: The distance left to each edge; infinite for an active one.
    """

    step: Vectors
    direction: Vectors
    inverse: Matrices
    free: Matrices
    room: PerEdge


def _approach(direction: Vectors, normals: Normals) -> PerEdge:
    speed = -linalg.apply(normals, direction)
    return namespace(direction).where(speed > _PARALLEL * add_up(abs(direction)), speed, 0)


def _add_blocking_edge(active: _ActiveSet, normals: Normals) -> _ActiveSet:
    """Go as far as the first edge in the way, and solve again along it, by a rank-one update."""
    xp = namespace(active.direction)
    approach = _approach(active.direction, normals)
    fraction, at = lowest_of(xp.where(approach > active.room, active.room / approach, np.inf))
    met = fraction < 1
    fraction = xp.where(met, fraction, 0)
    normal = normal_at(normals, at & met)

    column = linalg.apply(active.inverse, normal)
    pivot = linalg.dot(normal, column)
    scaled = column * xp.where(pivot > 0, 1 / pivot, 0)
    inverse = active.inverse - linalg.outer(column, scaled)
    free = linalg.project_out(active.free, normal)
    along_edge = active.direction - scaled * linalg.dot(normal, active.direction)
    # The projection only removes rounding, which a nearly flat direction magnifies.
    direction = linalg.apply(free, (1 - fraction) * along_edge)
    room = xp.where(at & met, np.inf, xp.maximum(active.room - fraction * approach, 0))
    return _ActiveSet(active.step + fraction * active.direction, direction, inverse, free, room)


def _is_blocked(active: _ActiveSet, normals: Normals) -> Bool[Array, " n"]:
    return largest(_approach(active.direction, normals) - active.room) > 0


def newton_step(
    z: Vectors,
    gradient: Vectors,
    information: Matrices,
    room: PerEdge,
    normals: Normals,
    fixed: Sequence[Vectors],
) -> tuple[Vectors, Float[Array, " n"]]:
    """A feasible step d, and the squared Newton decrement g.d before any shortening."""
    xp = namespace(z)
    size = sizes(z)

    # Jacobi scaling: in these units the information has a diagonal of 1 or -1.
    ridge = _RIDGE / (size * size)
    unit = 1 / xp.sqrt(xp.maximum(abs(linalg.diagonal(information) + ridge), ridge))
    information = (information + linalg.identity(len(z)) * ridge[None]) * linalg.outer(unit, unit)
    gradient = gradient * unit
    free = keeping([each * unit for each in fixed], z)
    scaled = normals * unit[None]
    normals = unit_normals(scaled, free if fixed else None)
    # An edge that cannot be approached is infinitely far, whatever the sign of its zero normal.
    room = xp.where(room > 0, room / abs(add_up(scaled * normals, 1)), 0)

    if fixed or possibly(room == 0):
        free = _first_active_set(gradient, normals, room == 0, free)
        inverse = linalg.invert_as_definite(linalg.restrict(free, information))
        inverse = linalg.transform(free, inverse)
    else:
        inverse = linalg.invert_as_definite(information)
    active = _ActiveSet(xp.zeros_like(z), linalg.apply(inverse, gradient), inverse, free, room)
    active = until_done(_is_blocked, _add_blocking_edge, active, normals, idles=True)

    step = active.step + active.direction
    decrement = linalg.dot(gradient, step)
    step = step * unit
    return step / xp.maximum(largest(abs(step) / size) / _LONGEST, 1), decrement
