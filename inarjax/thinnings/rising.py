"""The log of a rising product, which is a ratio of gamma functions that is smooth through step = 0.

R(step, m) = sum over j < m of log(1 + j step)
           = lgamma(1 / step + m) - lgamma(1 / step) + m log(step)
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from inarjax.families.negative_binomial import _entropy_ratio, _stirling_error
from inarjax.numerics import special
from inarjax.numerics.interpreter import elementwise, has_numpy_form

_FEW = 12  # terms, which are quicker to add up than Stirling's formula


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


@has_numpy_form(_in_numpy)
def _rising_partials(step: Array, terms: Array) -> Float[Array, "3 *shape"]:
    return jnp.where((terms > 1)[None], _by_stirling(step, terms), 0)


def _derivative(order: int, step: Array, terms: Array) -> Array:
    return _rising_partials(step, terms)[order]


def _with_slope(order: int, slope: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    wrapped = jax.custom_jvp(partial(_derivative, order))
    wrapped.defjvps(lambda tangent, _, step, terms: tangent * slope(step, terms), None)
    return wrapped


_log_rising = _with_slope(0, _with_slope(1, partial(_derivative, 2)))


def log_rising(step: Float[Array, "*#shape"], terms: Float[Array, "*#shape"]) -> Array:
    """R for a whole number of terms, differentiable in the step."""
    rank = max(jnp.ndim(step), jnp.ndim(terms))
    return _log_rising(
        *(jnp.asarray(each)[(None,) * (rank - jnp.ndim(each))] for each in (step, terms))
    )
