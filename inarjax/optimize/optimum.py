"""What kind of point a climb ended on, and the covariance of the estimates there."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from jaxtyping import Bool, Float, Shaped

from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.optimize.newton import Climb
from inarjax.optimize.space import Space
from inarjax.optimize.step import Normals, free_directions, sizes
from inarjax.runtime.schedule import Rows

# Information per squared size below which a direction is flat: its standard error would be a
# hundred times the parameter.
_FLAT = 1e-4
_INVOLVED = 1e-3


@dataclass
class Optimum:
    """Estimates for a block. `cov` is zero along whatever was held, and `no_error` marks those."""

    params: Vectors
    llf: Float[np.ndarray, " n"]
    cov: Matrices
    no_error: Bool[np.ndarray, "k n"]
    flat: Bool[np.ndarray, "k n"]
    status: Shaped[np.ndarray, " n"]
    message: Shaped[np.ndarray, " n"]

    @classmethod
    def empty(cls, size: int, count: int) -> Optimum:
        return cls(
            params=np.full((size, count), np.nan),
            llf=np.full(count, np.nan),
            cov=np.zeros((size, size, count)),
            no_error=np.ones((size, count), bool),
            flat=np.zeros((size, count), bool),
            status=np.full(count, Status.NOT_CONVERGED, np.int8),
            message=np.full(count, "", object),
        )

    def take(self, rows: Rows) -> Optimum:
        return Optimum(*(getattr(self, each.name)[..., rows] for each in fields(self)))

    def put(self, rows: Rows, other: Optimum) -> None:
        for each in fields(self):
            getattr(self, each.name)[..., rows] = getattr(other, each.name)


def _covariance(information: Matrices, free: Matrices) -> tuple[Matrices, Matrices, np.ndarray]:
    """The inverse on the free directions that are not flat, a projector onto those that are,
    and where some direction curves the wrong way."""
    restricted = linalg.restrict(free, information)
    cov, definite = linalg.invert(restricted)
    flat, saddle = np.zeros_like(cov), np.zeros(len(definite), bool)
    doubtful = ~(definite & (linalg.diagonal(cov).sum(0) < 1 / _FLAT))
    if doubtful.any():
        values, vectors = linalg.spectrum(restricted[..., doubtful])
        limit = np.maximum(_FLAT, 1e-14 * values.max(0))
        cov[..., doubtful] = linalg.from_spectrum(np.where(values > limit, 1 / values, 0), vectors)
        flat[..., doubtful] = linalg.from_spectrum(1.0 * (values <= limit), vectors)
        saddle[doubtful] = values[0] < -100 * limit
    return linalg.transform(free, cov), flat, saddle


def _messages(space: Space, held: np.ndarray, flat: np.ndarray) -> np.ndarray:
    patterns, pattern_of = np.unique(
        np.packbits(np.concatenate([held, flat]), axis=0), axis=1, return_inverse=True
    )
    texts = []
    for pattern in np.unpackbits(patterns, axis=0).T:
        parts = [space.edges[edge].message for edge in np.flatnonzero(pattern[: len(held)])]
        if names := [space.model.names[index] for index in np.flatnonzero(pattern[len(held) :])]:
            parts.append(f"the likelihood is flat in {', '.join(names)}")
        texts.append("; ".join(parts))
    return np.array(texts, object)[pattern_of.ravel()]


def describe(space: Space, end: Climb, fixed: Normals) -> Optimum:
    names, size = space.model.names, sizes(end.z)
    usable = np.isfinite(end.jet.value)
    information = np.where(usable, -end.jet.hessian * size[:, None] * size[None], 0)
    normals = space.normals[..., None] * size[None]
    fixed = fixed * size[None]
    movable = np.einsum(
        "ijn,ejn->ein", free_directions(normals, normals[:0, 0] > 0, fixed), normals
    )
    held = space.slack(end.z) == 0
    held &= np.abs(movable).sum(1) > 1e-12 * np.abs(normals).sum(1)
    free = free_directions(normals, held, fixed)
    cov, flat, saddle = _covariance(information, free)

    jacobian = space.jacobian(end.z) * size[None]
    direction = jacobian / np.abs(jacobian).max(1, keepdims=True)
    involved = linalg.diagonal(linalg.transform(direction, flat)) > _INVOLVED**2
    names_of = np.array([[name in edge.parameters for edge in space.edges] for name in names])
    # A flat edge pins the parameters down after all where another edge meets it.
    is_flat = np.array([edge.flat for edge in space.edges])
    pinned = linalg.diagonal(linalg.transform(direction, free)) < 1e-13
    flat_edge = ((names_of[:, is_flat] @ held[is_flat]) & ~pinned).any(0)
    told = held & (~is_flat[:, None] | flat_edge)

    reached = end.converged & ~saddle
    status = np.select(
        [~reached, flat_edge | involved.any(0), held.any(0)],
        [Status.NOT_CONVERGED, Status.UNIDENTIFIED, Status.BOUNDARY],
        Status.OK,
    ).astype(np.int8)
    message = np.full(len(status), "", object)
    if (remark := status != Status.OK).any():
        message[remark] = _messages(space, told[:, remark], involved[:, remark])
    message[~reached] = "the search stopped short of a maximum; this is the best point found"
    return Optimum(
        params=space.to_params(end.z),
        llf=end.jet.value,
        cov=linalg.transform(jacobian, cov),
        no_error=(names_of @ held) | involved | pinned | ~reached,
        flat=involved,
        status=status,
        message=message,
    )
