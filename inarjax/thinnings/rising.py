"""The log of a rising product, which is a ratio of gamma functions that is smooth through step = 0.

R(step, m) = sum over j < m of log(1 + j step)
           = lgamma(1 / step + m) - lgamma(1 / step) + m log(step)
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from inarjax.families.negative_binomial import stirling_error_jet
from inarjax.numerics import special
from inarjax.numerics.interpreter import elementwise, has_numpy_form

_ENTROPY_SERIES = [(-1) ** n / ((n + 1) * (n + 2)) for n in range(14)]
_stirling_error = special.with_derivatives(stirling_error_jet)

_FEW = 12  # terms, which are quicker to add up than Stirling's formula
_FINITE = 150  # terms, whose product and its derivatives cannot overflow


@jax.jit
def _by_stirling(step: Array, terms: Array) -> Float[Array, "3 *shape"]:
    """R and its first two derivatives in the step."""

    def value(step: Array) -> Array:
        growth = terms * step
        errors = _stirling_error(step / (1 + growth)) - _stirling_error(step)
        return terms * growth * _entropy_ratio(growth) - 0.5 * special.log1p(growth) + errors

    def with_slope(step: Array) -> tuple[Array, Array]:
        return jax.jvp(value, (step,), (jnp.ones_like(step),))

    both, (_, bend) = jax.jvp(with_slope, (step,), (jnp.ones_like(step),))
    return jnp.stack([*both, bend])


@special.with_derivatives
def _entropy_ratio(u: Array) -> list[Array]:
    """((1 + u) log(1 + u) - u) / u^2."""
    small = jnp.abs(u) < 0.05
    near, far = jnp.where(small, u, 0), jnp.where(small, 1, u)
    per, logarithm = 1 / far, special.log1p(far) / far
    value = ((1 + far) * logarithm - 1) * per
    slope = (logarithm - 2 * value) * per
    bend = ((1 / (1 + far) - logarithm) * per - 3 * slope) * per
    series = special.polynomial_jet(_ENTROPY_SERIES, near)
    return [jnp.where(small, *pair) for pair in zip(series, (value, slope, bend), strict=True)]


def _in_numpy(step: np.ndarray, terms: np.ndarray) -> Float[np.ndarray, "3 *shape"]:
    shape = np.broadcast_shapes(step.shape, terms.shape)
    step, terms = (np.broadcast_to(each, shape).ravel() for each in (step, terms))
    result = np.zeros((3, len(terms)))
    if len(many := np.flatnonzero(terms > _FEW)):
        result[:, many] = elementwise(_by_stirling, (), step[many], terms[many])
    if len(few := np.flatnonzero((terms > 1) & (terms <= _FEW))):
        sizes = terms[few].astype(int) - 1
        starts = sizes.cumsum() - sizes
        j = np.arange(1.0, sizes.sum() + 1) - starts.repeat(sizes)
        growth = j * step[few].repeat(sizes)
        slopes = j / (1 + growth)
        result[:, few] = np.add.reduceat([np.log1p(growth), slopes, -(slopes**2)], starts, 1)
    return result.reshape(3, *shape)


def _by_product(step: Array, terms: Array) -> Float[Array, "3 *shape"]:
    """The same from the product itself, which with its derivatives takes one logarithm."""

    def include(state: tuple[Array, ...]) -> tuple[Array, ...]:
        j, value, slope, bend = state
        rise = jnp.where(j < terms, j, 0)
        factor = 1 + rise * step
        return (
            j + 1,
            value * factor,
            slope * factor + rise * value,
            bend * factor + 2 * rise * slope,
        )

    last, zero = jnp.minimum(terms.max(initial=0), _FINITE), 0 * step * terms
    start: tuple[Array, ...] = jnp.ones_like(last), zero + 1, zero, zero
    _, value, slope, bend = lax.while_loop(lambda state: state[0] < last, include, start)
    # Scaled to near 1, as a higher derivative would otherwise take powers of a huge product.
    unit, slope, bend = (each * (1 / lax.stop_gradient(value)) for each in (value, slope, bend))
    return jnp.stack([special.log(value), slope / unit, bend / unit - (slope / unit) ** 2])


@has_numpy_form(_in_numpy)
def _rising_partials(step: Array, terms: Array) -> Float[Array, "3 *shape"]:
    def at_any_size(step: Array, terms: Array) -> Array:
        return jnp.where((terms > 1)[None], _by_stirling(step, terms), 0)

    return lax.cond(terms.max(initial=0) <= _FINITE, _by_product, at_any_size, step, terms)


def _by_forward_mode(order: int, terms: Array, step: Array) -> Array:
    if order <= 2:
        return _rising_partials(step, terms)[order]
    return jax.jvp(partial(_by_forward_mode, order - 1, terms), (step,), (jnp.ones_like(step),))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(order: int, step: Array, terms: Array) -> Array:
    """Each order's slope is the next order, so reverse mode never meets the loop."""
    return _by_forward_mode(order, terms, step)


@_derivative.defjvp
def _next_order(
    order: int, at: tuple[Array, Array], by: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _derivative(order, *at), by[0] * _derivative(order + 1, *at)


def log_rising(step: Float[Array, "*#shape"], terms: Float[Array, "*#shape"]) -> Array:
    """R for a whole number of terms and a step from 0 to 1, in which it is differentiable."""
    rank = max(jnp.ndim(step), jnp.ndim(terms))
    step, terms = (jnp.asarray(each)[(None,) * (rank - jnp.ndim(each))] for each in (step, terms))
    return _derivative(0, step, terms)
