"""One Newton step for many series, kept uphill and inside linear constraints."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from inarjax.numerics import linalg
from inarjax.numerics.linalg import Matrices, Vectors

Slack = Float[np.ndarray, "edges n"]
Normals = Float[np.ndarray, "count k n"]

# Added to the information per unit of size, so that rounding cannot drive a flat direction.
_RIDGE = 1e-9
_LONGEST = 4.0  # in units of size


def sizes(z: Vectors) -> Vectors:
    """What counts as a large change in each coordinate."""
    return np.abs(z) + 0.25


def pressed(gradient: Vectors, normals: Normals, tight: Bool[np.ndarray, "edges n"]) -> np.ndarray:
    """The edges, among those touched, that the gradient pushes against."""
    force, rest = np.zeros(tight.shape), gradient.copy()
    # Coordinate descent on the multipliers: one sweep is exact for edges at right angles.
    for _ in range(12):
        before = force.copy()
        for edge in np.flatnonzero(tight.any(1)):
            rows = np.flatnonzero(tight[edge])
            normal, old = normals[edge][:, rows], force[edge, rows]
            new = np.maximum(old - (normal * rest[:, rows]).sum(0) / (normal * normal).sum(0), 0)
            rest[:, rows] += (new - old) * normal
            force[edge, rows] = new
        tight = tight & (np.abs(force - before) > 1e-3 * force).any(0) & (tight.sum(0) > 1)
        if not tight.any():
            break
    return force > 0


def free_directions(
    normals: Normals, held: Bool[np.ndarray, "count n"], fixed: Normals
) -> Matrices:
    """Projectors onto the directions that keep to the held edges and the fixed parameters."""
    size, count = normals.shape[1:]
    projectors = np.broadcast_to(linalg.identity(size), (size, size, count))
    for normal in (*fixed, *(normals[edge] * held[edge] for edge in np.flatnonzero(held.any(1)))):
        projectors = linalg.project_out(projectors, normal)
    return projectors


def _uphill(information: Matrices, gradient: Vectors) -> Vectors:
    """The Newton step, with any negative curvature taken by its size."""
    inverse, definite = linalg.invert(information)
    if not definite.all():
        values, vectors = linalg.spectrum(information[..., ~definite])
        inverse[..., ~definite] = linalg.from_spectrum(1 / np.fmax(np.abs(values), 1e-12), vectors)
    return linalg.apply(inverse, gradient)


def _along_edges(
    gradient: Vectors, information: Matrices, slack: Slack, normals: Normals, fixed: Normals
) -> Vectors:
    """Follow the quadratic model to the first edge, then along it, and so on."""
    size, count = gradient.shape
    free = free_directions(normals, np.zeros(slack.shape, bool), fixed)
    within = np.einsum("ijn,ejn->ein", free, normals) if len(fixed) else normals
    movable = (within * within).sum(1) > 1e-24 * (normals * normals).sum(1)
    held = pressed(linalg.apply(free, gradient), within + ~movable[:, None], movable & (slack == 0))
    free = free_directions(normals, held, fixed)
    held |= ~movable
    step, rows, so_far = np.zeros_like(gradient), np.arange(count), np.zeros_like(gradient)
    for _ in range(size + 1):
        slope = linalg.apply(free, gradient - linalg.apply(information, so_far))
        leg = linalg.apply(free, _uphill(linalg.restrict(free, information), slope))
        approach = -np.einsum("ekn,kn->en", normals, leg)
        room = np.where(~held & (approach > 0), slack / approach, np.inf)
        edge, fraction = room.argmin(0), np.minimum(room.min(0), 1)
        further = so_far + fraction * leg
        # Without positive curvature a later leg could turn the whole step downhill.
        sound = (gradient * further).sum(0) >= 0.1 * (gradient * so_far).sum(0)
        step[:, rows[sound]] = further[:, sound]
        go = np.flatnonzero(sound & (fraction < 1))
        if not len(go):
            break
        free = linalg.project_out(free[..., go], normals[edge[go], :, go].T)
        held = held[:, go] | (np.arange(len(held))[:, None] == edge[go])
        slack = np.maximum(slack - fraction * approach, 0)[:, go]
        rows, so_far, gradient = rows[go], further[:, go], gradient[:, go]
        information, normals = information[..., go], normals[..., go]
    return step


def newton_step(
    z: Vectors,
    gradient: Vectors,
    information: Matrices,
    slack: Slack,
    normals: Float[np.ndarray, "edges k"],
    fixed: Normals,
) -> tuple[Vectors, Float[np.ndarray, " n"]]:
    """A feasible step, and twice the gain that it promises before any shortening."""
    size = sizes(z)
    information = information + linalg.identity(len(z)) * (_RIDGE / size**2)[None]
    inverse, definite = linalg.invert(information)
    step = linalg.apply(inverse, gradient)
    plain = definite & (slack + np.einsum("ek,kn->en", normals, step) > 0).all(0) & (not len(fixed))
    if len(hard := np.flatnonzero(~plain)):
        curvature = np.abs(linalg.diagonal(information[..., hard]))
        unit = np.maximum(curvature, _RIDGE / size[:, hard] ** 2) ** -0.5
        step[:, hard] = unit * _along_edges(
            gradient[:, hard] * unit,
            information[..., hard] * unit[:, None] * unit[None],
            slack[:, hard],
            normals[..., None] * unit[None],
            fixed[..., hard] * unit[None],
        )
    promise = (gradient * step).sum(0)
    return step / np.maximum((np.abs(step) / size).max(0) / _LONGEST, 1), promise
