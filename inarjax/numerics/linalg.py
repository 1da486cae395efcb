"""Linear algebra on many tiny matrices, vectorised across them: LAPACK's calls would dominate."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from inarjax.numerics.lanes import Array, add_up, largest, lowest_of, namespace, repeat, shared

Vectors = Float[Array, "k n"]
Matrices = Float[Array, "k k n"]

_SMALLEST_PIVOT = 1e-13
_WORTH_LAPACK = 16  # rows of a matrix
_WORTH_HALVING = 8  # likewise
_LONG_VECTOR = 12  # entries, from which a sum of outer products goes to BLAS
_WORTH_BLAS = 100  # entries of a product, from which BLAS repays the change of layout


def identity(size: int) -> Float[np.ndarray, "k k 1"]:
    return np.eye(size)[..., None]


def diagonal(matrices: Matrices) -> Vectors:
    if namespace(matrices) is np:
        return np.einsum("iin->in", matrices)
    return matrices.reshape(-1, matrices.shape[-1])[:: len(matrices) + 1]


def dot(left: Vectors, right: Vectors) -> Float[Array, " n"]:
    return add_up(left * right)


def outer(left: Vectors, right: Vectors) -> Matrices:
    return left[:, None] * right[None]


def apply(matrices: Float[Array, "m k n"], vectors: Vectors) -> Float[Array, "m n"]:
    if namespace(matrices, vectors) is np:
        return np.einsum("ijn,jn->in", matrices, vectors)
    return shared(add_up(matrices * vectors[None], 1))


def products(left: Float[Array, "i k n"], right: Float[Array, "j k n"]) -> Float[Array, "i j n"]:
    """left @ right.T"""
    if namespace(left, right) is not np:
        return shared(add_up(left[:, None] * right[None], 2))
    if len(left) * len(right) < _WORTH_BLAS:
        return np.einsum("ikn,jkn->ijn", left, right)
    left, right = (np.ascontiguousarray(each.transpose(2, 0, 1)) for each in (left, right))
    return (left @ right.swapaxes(1, 2)).transpose(1, 2, 0)


def _is_long(vectors: Float[np.ndarray, "time k #n"], lanes: int) -> bool:
    return vectors.shape[1] >= min(_LONG_VECTOR, lanes // 2)


def scaled(weights: Float[Array, "time n"], vectors: Float[Array, "time k #n"]) -> Array:
    """Their product. In NumPy each long vector lies together in memory, which BLAS needs."""
    if namespace(weights, vectors) is np and _is_long(vectors, weights.shape[1]):
        return np.multiply(weights[..., None], vectors.swapaxes(1, 2), order="C").swapaxes(1, 2)
    return weights[:, None] * vectors


def outer_sum(
    left: Float[Array, "time i n"], right: Float[Array, "time j #n"]
) -> Float[Array, "i j n"]:
    """Each lane's sum over time of left right'."""
    lanes = left.shape[2]
    if (xp := namespace(left, right)) is not np:
        if len(left) == 1:
            return shared(left)[0, :, None] * shared(right)[0, None]
        if right.shape[2] < lanes:
            return xp.einsum("tj,tin->jin", right[..., 0], left).swapaxes(0, 1)
        return xp.einsum("tin,tjn->ijn", left, right)
    if right.shape[2] < lanes:  # one matrix product, with `left` as it lies in memory
        if left.strides[1] < left.strides[2]:
            return np.tensordot(right[..., 0], left.swapaxes(1, 2), (0, 0)).transpose(2, 0, 1)
        return np.tensordot(right[..., 0], left, (0, 0)).swapaxes(0, 1)
    if not _is_long(right, lanes):
        return np.einsum("tin,tjn->ijn", left, right)
    left, right = (
        each if each.strides[2] == each.itemsize else np.ascontiguousarray(each)
        for each in (left.transpose(2, 0, 1), right.transpose(2, 0, 1))
    )
    return (left.swapaxes(1, 2) @ right).transpose(1, 2, 0)


def gram(weights: Float[Array, "time n"], vectors: Float[Array, "time k #n"]) -> Matrices:
    """Each lane's sum over time of weight vector vector'."""
    return outer_sum(scaled(weights, shared(vectors)), vectors)


def symmetric_blocks(
    first: Float[Array, "i i n"], across: Float[Array, "i j n"], second: Float[Array, "j j n"]
) -> Matrices:
    join = namespace(first, across, second).concatenate
    return join([join([first, across], 1), join([across.swapaxes(0, 1), second], 1)])


def transform(outside: Matrices, symmetric: Matrices) -> Matrices:
    """outside @ symmetric @ outside.T"""
    return products(products(outside, symmetric), outside)


def _sweep(matrices: Matrices, at: Bool[Array, "k n"], column: Vectors, inverse: Array) -> Matrices:
    """One step of Gauss-Jordan elimination, on the pivot marked by `at`."""
    xp = namespace(matrices)
    border = xp.where(at, -1, column) * inverse[None]
    rest = xp.where(at[None], border[:, None], matrices - outer(column, border))
    return xp.where(at[:, None], border[None], rest)


def _cholesky_pivots(matrices: Float[np.ndarray, "n k k"]) -> Float[np.ndarray, "n k"]:
    """0 for a matrix that is not positive definite. NumPy refuses a whole batch for one such."""
    try:
        return np.einsum("nii->ni", np.linalg.cholesky(matrices)) ** 2
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.zeros(matrices.shape[:2])
        return np.vstack([_cholesky_pivots(each[None]) for each in matrices])


def invert_stack(
    matrices: Float[np.ndarray, "n k k"],
) -> tuple[Float[np.ndarray, "n k k"], Float[np.ndarray, "n k"]]:
    """For symmetric ones that lie one after another. Also the pivots of their elimination.

    Only a matrix whose pivots are all positive has its inverse. Halving it by Schur's complement
    leaves the work to matrix products, which is twice as fast as LAPACK at these sizes.
    """
    size = matrices.shape[1]
    if size <= _WORTH_HALVING:
        swept = matrices.transpose(1, 2, 0).copy()
        pivots = np.empty(swept.shape[1:])
        for at in range(size):  # Gauss-Jordan
            column, pivots[at] = swept[at].copy(), swept[at, at]
            column[at] = -1
            border = column / np.where(pivots[at] > 0, pivots[at], 1)
            swept -= outer(column, border)
            swept[at] = swept[:, at] = border
        return np.negative(swept.transpose(2, 0, 1), order="C"), pivots.T
    half = size // 2
    first, first_pivots = invert_stack(matrices[:, :half, :half])
    solved = matrices[:, half:, :half] @ first
    complement = matrices[:, half:, half:] - solved @ matrices[:, :half, half:]
    second, second_pivots = invert_stack(complement)
    across = -(second @ solved)
    inverse = np.empty(matrices.shape)
    inverse[:, :half, :half] = first - solved.swapaxes(1, 2) @ across
    inverse[:, half:, :half], inverse[:, :half, half:] = across, across.swapaxes(1, 2)
    inverse[:, half:, half:] = second
    return inverse, np.hstack([first_pivots, second_pivots])


def _inverse(matrices: Matrices, pivot_of: Any) -> tuple[Matrices, Bool[Array, " n"]]:
    if namespace(matrices) is not np or len(matrices) < _WORTH_LAPACK:
        return _by_elimination(matrices, pivot_of)
    batch = np.ascontiguousarray(matrices.T)
    definite = (_cholesky_pivots(batch) > _SMALLEST_PIVOT * abs(diagonal(matrices)).T).all(1)
    inverse = np.empty_like(batch)
    inverse[definite] = np.linalg.inv(batch[definite])
    if not definite.all():
        inverse[~definite] = _by_elimination(matrices[..., ~definite], pivot_of)[0].T
    return inverse.T, definite


def _by_elimination(matrices: Matrices, pivot_of: Any) -> tuple[Matrices, Bool[Array, " n"]]:
    xp, order = namespace(matrices), np.arange(len(matrices))[:, None]
    least = _SMALLEST_PIVOT * xp.abs(diagonal(matrices))
    bound = xp.maximum(largest(largest(xp.abs(matrices))), 1)

    def eliminate(j: Any, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        column = state[0][j]
        pivot = pivot_of(column[j], xp.where(order > j, column, 0), bound)
        return _sweep(state[0], order == j, column, 1 / pivot), state[1] & (column[j] > least[j])

    swept, definite = repeat(len(matrices), eliminate, (matrices, xp.ones(least.shape[1], bool)))
    return -swept, definite


def invert(matrices: Matrices) -> tuple[Matrices, Bool[Array, " n"]]:
    """Inverses of symmetric matrices, and which are positive definite; only those are valid."""
    return _inverse(matrices, lambda pivot, *_: namespace(pivot).where(pivot > 0, pivot, 1))


def invert_as_definite(matrices: Matrices) -> Matrices:
    """Inverses, after adding to the diagonal whatever positive definiteness needs.

    The diagonal should be near 1 in size. The pivots are those of Gill and Murray (1974).
    """
    xp = namespace(matrices)

    def pivot_of(pivot: Array, later: Vectors, bound: Array) -> Array:
        return xp.maximum(xp.maximum(xp.abs(pivot), largest(later**2) / bound), _SMALLEST_PIVOT)

    return _inverse(matrices, pivot_of)[0]


def invert_where_curved(matrices: Matrices, limit: Array) -> tuple[Matrices, Matrices, Array]:
    """A generalised inverse that leaves out the directions whose curvature is below `limit`.

    Also the sum of those unit directions' outer products, and about the least of their curvatures.
    """
    xp = namespace(matrices)
    if xp is np and len(matrices) >= _WORTH_LAPACK:
        lowered = (matrices - identity(len(matrices)) * limit).T
        if (_cholesky_pivots(lowered) > 0).all():  # every direction is curved
            return invert(matrices)[0], np.zeros(matrices.shape), np.zeros(matrices.shape[2])

    def rest(swept: Matrices, done: Array) -> tuple[Matrices, Vectors]:
        """For each coordinate, the direction in which the swept ones follow it; and its square."""
        directions = xp.where(done[None], -swept, identity(len(swept)))
        return directions, add_up(directions**2, 1)

    def eliminate(_: Any, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        swept, done = state
        low, at = lowest_of(xp.where(done, np.inf, -diagonal(swept) / rest(swept, done)[1]))
        column, curved = apply(swept, at.astype(float)), -low > limit
        later = _sweep(swept, at, column, 1 / add_up(xp.where(at, column, 0)))
        return xp.where(curved, later, swept), done | (at & curved)

    swept, done = repeat(len(matrices), eliminate, (matrices, xp.zeros(matrices.shape[1:], bool)))
    directions, squares = rest(swept, done)
    scale = xp.where(done, 0, squares**-0.5)
    units = (directions * scale[:, None]).swapaxes(0, 1)
    left = xp.where(outer(done, done), 0, swept * outer(scale, scale))
    # What is left has no diagonal above the limit, so any large entry means a saddle.
    return (
        xp.where(outer(done, done), -swept, 0),
        products(units, units),
        -largest(largest(abs(left))),
    )


def project_out(projectors: Matrices, normals: Vectors) -> Matrices:
    """Remove one more direction from orthogonal projectors. A zero normal removes none."""
    rest = apply(projectors, normals)
    square = dot(rest, rest)
    factor = namespace(rest).where(square > 1e-24 * dot(normals, normals), 1 / square, 0)
    return projectors - outer(rest, rest * factor[None])


def restrict(projectors: Matrices, matrices: Matrices) -> Matrices:
    """The matrices on the projectors' range, and the identity outside it."""
    return transform(projectors, matrices) + (identity(len(matrices)) - projectors)
