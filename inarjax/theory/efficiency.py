"""The large-sample covariance of each estimator, and how the moment ones compare with CML."""

from __future__ import annotations

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from inarjax.errors import InputError, one_of
from inarjax.families import Family, FamilyLike, as_family
from inarjax.models.model import Model
from inarjax.models.pure_calls import as_params, in_float64, validity
from inarjax.theory.information import expected_information
from inarjax.theory.truncation import DEFAULT_TOL


def _moment_covariance(family: Family, params: Float[Array, " k"]) -> Float[Array, "k k"]:
    """Yule-Walker and CLS differ by O(1/T), so they share this.

    With e the prediction error and d the last count less its mean, both solve the martingale
    equations mean(d e) = mean(e) = mean(e^2 - Var(e | d)) = 0 for alpha and the innovations' mean
    and variance, which `family.start` then turns into parameters.
    """
    alpha = params[0]
    first, second, third, fourth = family._cumulants(*params[1:])
    # The cumulants of one unit's survival; e's are these times the last count, plus the above.
    unit2 = alpha * (1 - alpha)
    unit3, unit4 = unit2 * (1 - 2 * alpha), unit2 * (1 - 6 * unit2)
    mean = first / (1 - alpha)
    error2, error3, error4 = unit2 * mean + second, unit3 * mean + third, unit4 * mean + fourth
    variance = error2 / (1 - alpha**2)
    skew = (3 * alpha * unit2 * variance + error3) / (1 - alpha**3)
    equations = jnp.array(
        [
            [error2 * variance + unit2 * skew, unit2 * variance, unit3 * variance],
            [unit2 * variance, error2, error3],
            [unit3 * variance, error3, error4 + 2 * (error2**2 + unit2**2 * variance)],
        ]
    )

    def estimates(means: Array) -> Array:
        change = means[0] / variance
        level = first + means[1] - mean * change
        spread = second + means[2] - (1 - 2 * alpha) * mean * change
        return jnp.stack([change, *family.start(level, spread)])

    jacobian = jax.jacfwd(estimates)(jnp.zeros(3))
    return jacobian @ equations @ jacobian.T * validity(Model(family), params)


@partial(jax.jit, static_argnums=0)
def moment_covariance_kernel(family: Family, params: Float[Array, "n k"]) -> Float[Array, "n k k"]:
    return jax.vmap(partial(_moment_covariance, family))(params)


@in_float64(core=2)
def asymptotic_covariance(
    family: FamilyLike,
    params: Float[ArrayLike, "*batch k"],
    *,
    method: Literal["cml", "yw", "cls"] = "cml",
    tol: float = DEFAULT_TOL,
    max_count: int | None = None,
) -> Float[Array, "*batch k k"]:
    """The limit of T times the covariance of an INAR(1) estimator. Pure and differentiable.

    `tol` and `max_count` are those of `expected_information`, which "cml" inverts.
    """
    law = as_family(family)
    if one_of(method, "method", ("cml", "yw", "cls")) == "cml":
        return jnp.linalg.inv(expected_information(law, params, tol=tol, max_count=max_count))
    if not law._start_is_estimator:
        raise InputError(f"method={method!r} is not supported with the {law.name} family")
    values = as_params(Model(law), params)
    flat = moment_covariance_kernel(law, values.reshape(-1, values.shape[-1]))
    return flat.reshape(*values.shape, values.shape[-1])


@in_float64(core=1)
def relative_efficiency(
    family: FamilyLike,
    params: Float[ArrayLike, "*batch k"],
    *,
    method: Literal["cml", "yw", "cls"] = "yw",
    tol: float = DEFAULT_TOL,
    max_count: int | None = None,
) -> Float[Array, "*batch k"]:
    """For each parameter, CML's asymptotic variance over that of `method`."""
    best, other = (
        asymptotic_covariance(family, params, method=each, tol=tol, max_count=max_count)
        for each in ("cml", method)
    )
    return jnp.diagonal(best, axis1=-2, axis2=-1) / jnp.diagonal(other, axis1=-2, axis2=-1)
