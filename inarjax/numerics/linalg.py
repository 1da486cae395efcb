"""Linear algebra on many tiny matrices, vectorised across them: LAPACK's calls would dominate."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

Vectors = Float[np.ndarray, "k n"]
Matrices = Float[np.ndarray, "k k n"]

_SMALLEST_PIVOT = 1e-13


def identity(size: int) -> Float[np.ndarray, "k k 1"]:
    return np.eye(size)[..., None]


def diagonal(matrices: Matrices) -> Vectors:
    return np.einsum("iin->in", matrices)


def apply(matrices: Matrices, vectors: Vectors) -> Vectors:
    return np.einsum("ijn,jn->in", matrices, vectors)


def transform(outer: Matrices, inner: Matrices) -> Matrices:
    """outer @ inner @ outer.T"""
    return np.einsum("iln,jln->ijn", np.einsum("ikn,kln->iln", outer, inner), outer)


def invert(matrices: Matrices) -> tuple[Matrices, Bool[np.ndarray, " n"]]:
    """Inverses of symmetric matrices, and which are positive definite; only those are valid."""
    swept = matrices.copy()
    definite = np.ones(matrices.shape[-1], bool)
    for j in range(len(swept)):
        definite &= swept[j, j] > _SMALLEST_PIVOT * np.abs(matrices[j, j])
        inverse = 1 / np.where(definite, swept[j, j], 1)
        column = swept[j] * inverse
        swept -= swept[j][:, None] * column[None]
        swept[j], swept[:, j], swept[j, j] = column, column, -inverse
    return -swept, definite


def spectrum(matrices: Matrices) -> tuple[Vectors, Matrices]:
    """Eigenvalues, and eigenvectors as columns."""
    values, vectors = np.linalg.eigh(
        np.moveaxis(np.where(np.isfinite(matrices), matrices, 0), -1, 0)
    )
    return values.T, np.moveaxis(vectors, 0, -1)


def from_spectrum(values: Vectors, vectors: Matrices) -> Matrices:
    return np.einsum("ikn,jkn->ijn", vectors * values[None], vectors)


def project_out(projectors: Matrices, normals: Vectors) -> Matrices:
    """Remove one more direction from orthogonal projectors. A zero normal removes none."""
    rest = apply(projectors, normals)
    square = (rest * rest).sum(0)
    new = square > 1e-24 * (normals * normals).sum(0)
    return projectors - rest[:, None] * (rest * np.where(new, 1 / square, 0))[None]


def restrict(projectors: Matrices, matrices: Matrices) -> Matrices:
    """The matrices on the projectors' range, and the identity outside it."""
    return transform(projectors, matrices) + (identity(len(matrices)) - projectors)
