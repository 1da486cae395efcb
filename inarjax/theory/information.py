"""Information matrices: pure, batched over leading axes, and differentiable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from inarjax.errors import InputError, whole_number
from inarjax.families import Family, FamilyLike, as_family
from inarjax.models.model import Model
from inarjax.models.pure_calls import as_floats, as_params, concrete, in_float64, is_traced
from inarjax.theory import chain
from inarjax.theory.loglik import Series
from inarjax.theory.sizes import MAX_LENGTH
from inarjax.theory.truncation import DEFAULT_TOL, evaluate

_MAX_DENSE = 1 << 12  # the finite-sample information holds a whole transition matrix


def _minus_hessian(terms: Callable[[Array], Array], params: Array) -> Array:
    return -jax.jacfwd(jax.jacfwd(lambda params: terms(params).sum()))(params)


def _score_products(terms: Callable[[Array], Array], params: Array) -> Array:
    scores = jax.jacfwd(terms)(params)
    return scores.T @ scores


@in_float64(core=2)
def observed_information(
    family: FamilyLike,
    params: Float[ArrayLike, "*#batch k"],
    x: Float[ArrayLike, "*#batch time"],
    *,
    lags: int | Sequence[int] = 1,
    exog: Float[ArrayLike, "*#batch time covariates"] | None = None,
    exposure: Float[ArrayLike, "*#batch time"] | None = None,
    max_count: int | None = None,
) -> Float[Array, "*batch k k"]:
    """Minus the Hessian of `loglik`, which takes the same arguments."""
    return Series(x, lags, exog, exposure, max_count).reduce(_minus_hessian, family, params)


@in_float64(core=2)
def opg_information(
    family: FamilyLike,
    params: Float[ArrayLike, "*#batch k"],
    x: Float[ArrayLike, "*#batch time"],
    *,
    lags: int | Sequence[int] = 1,
    exog: Float[ArrayLike, "*#batch time covariates"] | None = None,
    exposure: Float[ArrayLike, "*#batch time"] | None = None,
    max_count: int | None = None,
) -> Float[Array, "*batch k k"]:
    """The sum over transitions of the outer product of their scores. Arguments as in `loglik`."""
    return Series(x, lags, exog, exposure, max_count).reduce(_score_products, family, params)


def stationary_information(family: Family, size: int, doublings: int, params: Array) -> Array:
    law = chain.stationary_pmf(chain.innovation_pmf(family, size, params[1:]), params[0], doublings)
    information, lost = chain.information_by_state(family, size, params)
    return jnp.append(law @ information.reshape(size, -1), law @ lost)


@dataclass(frozen=True)
class _GivenFirst:
    length: int

    def __call__(self, family: Family, size: int, doublings: int, row: Array) -> Array:
        params, first = row[:-1], row[-1]
        matrix = chain.transition_matrix(chain.innovation_pmf(family, size, params[1:]), params[0])
        start = (jnp.arange(size) == first).astype(row.dtype)

        def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            return (state[0] @ matrix, state[1] + state[0]), None

        (last, visits), _ = lax.scan(step, (start, jnp.zeros_like(start)), length=self.length - 1)
        information = chain.information_by_state(family, size, params)[0].reshape(size, -1)
        lost = jnp.where(first < size, (1 - last.sum()) / (self.length - 1), 1)
        return jnp.append(visits @ information, lost)


def _as_matrices(
    results: tuple[Array, Array], shape: tuple[int, ...], return_lost_mass: bool
) -> Any:
    matrices = results[0].reshape(*shape, shape[-1])
    return (matrices, results[1].reshape(shape[:-1])) if return_lost_mass else matrices


@in_float64(core=2)
def expected_information(
    family: FamilyLike,
    params: Float[ArrayLike, "*batch k"],
    *,
    tol: float = DEFAULT_TOL,
    max_count: int | None = None,
    return_lost_mass: bool = False,
) -> Any:
    """The Fisher information in one transition of the stationary INAR(1) process.

    It is the sum over l and k of pi(l) grad P(k|l) grad P(k|l)' / P(k|l), with shape (..., k, k).

    Args:
        family: A name or a `Family`. The pmf that adds up to 1 is used, whatever the normaliser.
        params: alpha, then the family's parameters.
        tol: The probability that a transition leaves the counts summed over. Beyond it the
            result is NaN.
        max_count: The largest count summed over. It is chosen from `tol`, except under `jit` or
            `vmap`, where it is static and 255 by default.
        return_lost_mass: Return that probability too.

    >>> expected_information("poisson", [0.3, 5.0]).round(4)
    array([[8.6182, 1.0666],
           [1.0666, 0.1552]])
    """
    law = as_family(family)
    values = as_params(Model(law), params)
    rows = values.reshape(-1, values.shape[-1])
    results = evaluate(stationary_information, law, rows, max_count, tol)
    return _as_matrices(results, values.shape, return_lost_mass)


@in_float64(core=2)
def conditional_information(
    family: FamilyLike,
    params: Float[ArrayLike, "*#batch k"],
    first: Float[ArrayLike, "*#batch"],
    length: int,
    *,
    tol: float = DEFAULT_TOL,
    max_count: int | None = None,
    return_lost_mass: bool = False,
) -> Any:
    """The exact Fisher information in a series of `length` counts, given that it starts at `first`.

    It is the total over the length - 1 transitions. The rest is as in `expected_information`.
    """
    law, kernel = as_family(family), _GivenFirst(whole_number(length, "length", 2, MAX_LENGTH))
    values, start = as_params(Model(law), params), as_floats(first, "first")
    if (known := concrete(start)) is not None and not ((known >= 0) & (known % 1 == 0)).all():
        raise InputError("first must hold whole numbers, 0 or more")
    xp = jnp if is_traced(values) or is_traced(start) else np
    shape = (*np.broadcast_shapes(values.shape[:-1], start.shape), values.shape[-1])
    columns = xp.broadcast_to(values, shape), xp.broadcast_to(start, shape[:-1])[..., None]
    rows = xp.concatenate(columns, -1).reshape(-1, shape[-1] + 1)
    results = evaluate(kernel, law, rows, max_count, tol, _MAX_DENSE)
    return _as_matrices(results, shape, return_lost_mass)
