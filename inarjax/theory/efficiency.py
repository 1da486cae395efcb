"""The large-sample covariance of each estimator, and how the moment ones compare with CML.

With e the prediction error, d the last count less its mean, and v = Var(e | d), Yule-Walker and
CLS both solve the martingale estimating equations

    mean(d e) = mean(e) = mean(e^2 - v) = 0

to within O(1/T), for alpha and the innovations' mean and variance. `family.start` turns those into
parameters. For each further parameter of the thinning, CLS adds mean((e^2 - v) dv/dparameter) = 0.
The covariance is the sandwich A^-1 B A^-T, where B is that of the equations and A their slope.
"""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from inarjax.errors import InputError, one_of
from inarjax.families import FamilyLike, as_family
from inarjax.likelihood import pmfs
from inarjax.models.model import Model
from inarjax.models.pure_calls import as_params, in_float64, validity
from inarjax.numerics.interpreter import elementwise, tabulate
from inarjax.numerics.lanes import namespace
from inarjax.optimize.moments import variance_slopes
from inarjax.theory import chain
from inarjax.theory.information import expected_information
from inarjax.theory.kernels import Flat, Row, flat
from inarjax.theory.truncation import DEFAULT_TOL, StateSum, evaluate, within_reach
from inarjax.thinnings import Thinning, ThinningLike, as_thinning

_ROWS_AT_ONCE = 4096  # enough to hide the cost of Python


def _has_closed_form(thinning: Thinning) -> bool:
    return thinning.independent and not thinning.parameters


def _unit_cumulants(thinning: Thinning, alpha: Array) -> list[Array]:
    """The second to the fourth, of one unit's survivors: the derivatives of log G(exp(t)) at 0."""
    derivatives = [jax.grad(lambda t: jnp.log1p(thinning.unit_pgf(jnp.expm1(t), alpha)))]  # type: ignore[arg-type]
    for _ in range(3):
        derivatives.append(jax.grad(derivatives[-1]))
    return [each(0.0) for each in derivatives[1:]]


def _closed_form(model: Model, alpha: Array, *own: Array) -> list[list[Array]]:
    """The covariance's rows, for numbers."""
    first, second, third, fourth = model.law._cumulants(*own)
    # The cumulants of e are a unit's times the last count, plus the innovations'.
    unit2, unit3, unit4 = _unit_cumulants(model.thinning, alpha)
    unit2_slope = jax.grad(partial(model.thinning.variance, 1.0))(alpha)
    mean = first / (1 - alpha)
    error2, error3, error4 = unit2 * mean + second, unit3 * mean + third, unit4 * mean + fourth
    variance = error2 / (1 - alpha**2)
    central3 = (3 * alpha * unit2 * variance + error3) / (1 - alpha**3)
    equations = [
        [error2 * variance + unit2 * central3, unit2 * variance, unit3 * variance],
        [unit2 * variance, error2, error3],
        [unit3 * variance, error3, error4 + 2 * (error2**2 + unit2**2 * variance)],
    ]

    # The derivatives of the estimates in the means of the three equations.
    of_alpha: list[Any] = [1 / variance, 0, 0]
    of_mean: list[Any] = [-mean / variance, 1, 0]
    of_variance: list[Any] = [-unit2_slope * mean / variance, 0, 1]
    jacobian = [of_alpha]
    for by_mean, by_variance in _slopes(model, first, second):
        pairs = zip(of_mean, of_variance, strict=True)
        jacobian.append([by_mean * one + by_variance * other for one, other in pairs])

    def entry(left: list[Any], right: list[Any]) -> Any:
        return sum(left[i] * equations[i][j] * right[j] for i in range(3) for j in range(3))

    return [[entry(left, right) for right in jacobian] for left in jacobian]


@partial(jax.jit, static_argnums=0)
def moment_covariance_kernel(model: Model, params: Float[Array, "n k"]) -> Float[Array, "n k k"]:
    def one(params: Array) -> Array:
        return jnp.array(_closed_form(model, *params)) * validity(model, params)

    return jax.vmap(one)(params)


def _slopes(model: Model, mean: Array, variance: Array) -> list[tuple[Array, Array]]:
    """Of each of the law's parameters, in the innovations' mean and in their variance."""
    one, zero = jnp.ones_like(mean), jnp.zeros_like(mean)
    by_mean = jax.jvp(model.law.start, (mean, variance), (one, zero))[1]
    by_variance = jax.jvp(model.law.start, (mean, variance), (zero, one))[1]
    return list(zip(by_mean, by_variance, strict=True))


def _innovation_terms(model: Model, *own: Array) -> tuple[list[Array], list[tuple[Array, Array]]]:
    """The four cumulants, and the `_slopes` there."""
    cumulants = model.law._cumulants(*own)
    return list(cumulants), _slopes(model, *cumulants[:2])


def _summed_sandwich(model: Model, size: int, doublings: int, params: Row) -> Flat:
    """A `truncation.Kernel` for any thinning, which sums A and B over the stationary law."""
    xp, (thinning, own, _), counts = namespace(params), model.split(params), np.arange(size * 1.0)
    pmf = pmfs.innovations(model.law, size, own)[..., 0, :]
    both = chain.stationary_with_loss(model.thinning, thinning, pmf, doublings)
    law, given = both[..., :-1], [each[..., None] for each in thinning]
    (_, *arrivals), slopes = elementwise(_innovation_terms, (model,), *own[..., None])

    # The second to fourth moments of e, given the last count.
    (table,) = pmfs.survivors(model.thinning, np.arange(size), size, given)
    deviations = counts - (given[0] * counts)[..., None]
    second, third, fourth = ((table * deviations**n).sum(-1) for n in (2, 3, 4))
    error2, error3 = second + arrivals[0], third + arrivals[1]
    of_square = fourth - 3 * second**2 + arrivals[2] + 2 * error2**2

    # In the order alpha, the thinning's others, the innovations' mean, their variance.
    zero, one = 0 * law, 0 * law + 1
    by_alpha, *others = (zero + each for each in variance_slopes(model.thinning, counts, *given))
    of_mean = xp.stack([zero + counts, *[zero] * len(others), one, zero], -2)
    of_variance = xp.stack([zero, *others, zero, one], -2)

    def mean(left: Array, weight: Array | float, right: Array) -> Array:
        return (left * (law * weight)[..., None, :]) @ right.swapaxes(-1, -2)

    whole = xp.stack([by_alpha, *others, zero, one], -2)
    slope = mean(of_mean, 1.0, of_mean) + mean(of_variance, 1.0, whole)
    across = mean(of_mean, error3, of_variance)
    spread = mean(of_mean, error2, of_mean) + mean(of_variance, of_square, of_variance)
    spread = spread + across + across.swapaxes(-1, -2)

    # From those to the model's parameters. A is singular only if the counts never pass 1.
    count, nothing = len(thinning), zero[..., 0]
    rows = [[nothing + (a == b) for b in range(count + 2)] for a in range(count)]
    for pair in slopes:
        rows.append([*[nothing] * count, *((zero + each)[..., 0] for each in pair)])
    jacobian = xp.stack([xp.stack(row, -1) for row in rows], -2)
    singular = (xp.linalg.det(slope) == 0)[..., None, None]
    jacobian = jacobian @ xp.linalg.inv(xp.where(singular, np.nan, slope))
    return flat(jacobian @ spread @ jacobian.swapaxes(-1, -2), lost=both[..., -1])


def moment_covariances(
    model: Model, params: Float[np.ndarray, "n k"]
) -> Float[np.ndarray, "n k k"]:
    """For a fit: NaN for a series whose counts are too large to sum over."""
    if _has_closed_form(model.thinning):
        entries = tabulate(_closed_form, (model,), *params.T, rows=_ROWS_AT_ONCE)
        return np.where(model.admits(params.T), entries, np.nan).T.reshape(-1, *[model.size] * 2)
    found = within_reach(StateSum.of(_summed_sandwich, model), params, model.size**2)
    return found.reshape(-1, model.size, model.size)


@in_float64(core=2)
def asymptotic_covariance(
    family: FamilyLike,
    params: Float[ArrayLike, "*batch k"],
    *,
    method: Literal["cml", "yw", "cls"] = "cml",
    thinning: ThinningLike = "binomial",
    tol: float = DEFAULT_TOL,
    max_count: int | None = None,
) -> Float[Array, "*batch k k"]:
    """The limit of T times the covariance of an INAR(1) estimator. Pure and differentiable.

    `method` is "cml", "yw" or "cls". The other arguments are those of `expected_information`,
    whose inverse is the result for "cml".
    """
    law, operator = as_family(family), as_thinning(thinning)
    if one_of(method, "method", ("cml", "yw", "cls")) == "cml":
        return jnp.linalg.inv(
            expected_information(law, params, thinning=operator, tol=tol, max_count=max_count)
        )
    if not law._start_is_estimator:
        raise InputError(f"method={method!r} is not supported with the {law.name} family")
    if method == "yw" and operator.parameters:
        raise InputError(f"method='yw' is not supported with {operator.name} thinning: use 'cls'")
    model = Model(law, thinning=operator)
    values = as_params(model, params)
    rows = values.reshape(-1, model.size)
    if _has_closed_form(operator):
        found = moment_covariance_kernel(model, rows)
    else:
        found = jnp.asarray(evaluate(StateSum.of(_summed_sandwich, model), rows, max_count, tol)[0])
    return found.reshape(*values.shape, model.size)


@in_float64(core=1)
def relative_efficiency(
    family: FamilyLike,
    params: Float[ArrayLike, "*batch k"],
    *,
    method: Literal["cml", "yw", "cls"] = "yw",
    thinning: ThinningLike = "binomial",
    tol: float = DEFAULT_TOL,
    max_count: int | None = None,
) -> Float[Array, "*batch k"]:
    """For each parameter, CML's asymptotic variance over that of `method`."""
    best, other = (
        asymptotic_covariance(
            family, params, method=each, thinning=thinning, tol=tol, max_count=max_count
        )
        for each in ("cml", method)
    )
    return jnp.diagonal(best, axis1=-2, axis2=-1) / jnp.diagonal(other, axis1=-2, axis2=-1)
