"""Poisson and binomial log-probabilities that keep their digits at large counts.

Written with log-factorials, they subtract numbers near n log n and lose that many units in the
last place. Here each is a small Stirling remainder plus a deviance, as in Loader (2000).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import ArrayLike, Float

from inarjax.numerics.interpreter import has_numpy_form

SERIES_FROM = 16
_FIRST_RESTS = np.array(
    [0.0] + [math.lgamma(n + 1) - n * math.log(n) + n for n in range(1, SERIES_FROM)]
)


def _log_ratio_in_numpy(excess: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.copysign(np.log1p(np.abs(excess) / np.minimum(top, bottom)), excess)


def by_estrin(coefficients: Sequence[Any], x: Array) -> Array:
    """A polynomial by Estrin's scheme, whose steps need not wait for each other as Horner's do."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd_one = coefficients[len(coefficients) // 2 * 2 :]
        coefficients, x = [*(low + high * x for low, high in pairs), *odd_one], x * x
    return coefficients[0]


@has_numpy_form(_log_ratio_in_numpy)
def log_ratio(
    excess: Float[Array, "*#shape"], top: Float[Array, "*#shape"], bottom: Float[Array, "*#shape"]
) -> Array:
    """log(top / bottom) for positive doubles. Near 1 it is as precise as `excess`, top - bottom.

    XLA calls the C library for each double's logarithm, which then takes most of a kernel's
    time. This is the usual reduction to an atanh series, in operations that XLA vectorises.
    """
    bits = lax.bitcast_convert_type(top / bottom * math.sqrt(2), jnp.int64)
    power = lax.bitcast_convert_type(bits & (0x7FF << 52), jnp.float64)
    # Through 32 bits, from which every processor converts a whole vector at once.
    exponent = lax.shift_right_logical(bits, np.int64(52)).astype(np.int32) - 1023
    s = jnp.where(power == 1, excess, top - bottom * power) / (top + bottom * power)
    square = s * s
    series = by_estrin([1 / odd for odd in range(3, 22, 2)], square)
    return exponent.astype(float) * math.log(2) + 2 * (s + s * square * series)


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The natural logarithm of positive doubles below 1e308."""
    return log_ratio(x - 1, x, 1.0)


@jax.custom_jvp
def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + x), for x above -1."""
    return log_ratio(x, 1 + x, 1.0)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def with_derivatives(
    jet: Callable[..., Sequence[Array]], variables: int = 1
) -> Callable[..., Array]:
    """An elementwise function, from one that gives its value and two derivatives.

    Those are in its last so many arguments: the first ones, then the Hessian's upper triangle.
    Autodiff would carry each direction through every step. It takes over at the third.
    """
    traced_once = jax.jit(jet)
    orders = [each for n in range(3) for each in combinations_with_replacement(range(variables), n)]

    def derivative(*by: int) -> Callable[..., Array]:
        def value(*args: Array) -> Array:
            return traced_once(*args)[orders.index(tuple(sorted(by)))]

        if len(by) == 2:
            return value
        wrapped, slopes = jax.custom_jvp(value), [derivative(*by, at) for at in range(variables)]

        def tangent(args: tuple[Array, ...], moves: tuple[Any, ...]) -> tuple[Array, Array]:
            result, pairs = wrapped(*args), zip(moves[-variables:], slopes, strict=True)
            parts = [move * each(*args) for move, each in pairs if type(move) is not SymbolicZero]
            return result, reduce(jnp.add, parts) if parts else jnp.zeros_like(result)

        wrapped.defjvp(tangent, symbolic_zeros=True)
        return wrapped

    return derivative()


def polynomial_jet(coefficients: Sequence[float] | np.ndarray, x: Array) -> list[Array]:
    """The value and two derivatives, for coefficients from the constant up."""
    jets = (np.polynomial.polynomial.polyder(coefficients, order)[::-1] for order in range(3))
    return [
        reduce(lambda total, c: total * x + c if c else total * x, each.tolist()) for each in jets
    ]


def stirling_series(inverse: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The error of Stirling's formula for log n!, from 1/n. Exact to rounding from n = 16."""
    square = inverse * inverse
    tail = 1 / 1260 - square * (1 / 1680 - square / 1188)
    return inverse * (1 / 12 - square * (1 / 360 - square * tail))


def _stirling_rest_in_numpy(n: np.ndarray) -> np.ndarray:
    first = _FIRST_RESTS.take(n.astype(np.intp), mode="clip")
    if not (large := n >= SERIES_FROM).any():
        return first
    return np.where(large, 0.5 * np.log(2 * math.pi * n) + stirling_series(1 / n), first)


@has_numpy_form(_stirling_rest_in_numpy)
def stirling_rest(n: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """log n! - (n log n - n), for whole n below 16 and any real n from there on."""
    large = jnp.maximum(n, SERIES_FROM)
    series = 0.5 * log(2 * math.pi * large) + stirling_series(1 / large)
    # Choices in place of a table, so that it fuses with what surrounds it.
    first = lax.full_like(series, 0)
    for whole, rest in enumerate(_FIRST_RESTS.tolist()[1:], start=1):
        first = lax.select(jnp.less(n, whole), first, lax.full_like(series, rest))
    return jnp.where(jnp.less(n, SERIES_FROM), first, series)


@jax.custom_jvp
def deviance(y: Float[Array, "*#shape"], mean: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """y log(y / mean) - y + mean: half the Poisson deviance. Differentiable in `mean` only."""
    return jnp.where(y > 0, y * log_ratio(y - mean, y, mean), 0.0) - (y - mean)


@deviance.defjvp
def _deviance_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    y, mean = primals
    return deviance(y, mean), (mean - y) / jnp.where(mean > 0, mean, 1.0) * tangents[1]


def log_poisson(y: Float[Array, "*#shape"], mean: Float[Array, "*#shape"]) -> Array:
    return -stirling_rest(y) - deviance(y, mean)


def log_binomial(
    kept: Float[Array, "*#shape"], size: Float[Array, "*#shape"], alpha: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """log P(`kept` of `size` survive), for 0 <= kept <= size."""
    survivors = log_poisson(kept, size * alpha)
    return survivors + log_poisson(size - kept, size * (1 - alpha)) + stirling_rest(size)


def log_choose(n: Float[Array, "*#shape"], k: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """log C(n, k), for whole 0 <= k <= n."""
    rest = n - k
    entropy = k * log1p(rest / jnp.maximum(k, 1)) + rest * log1p(k / jnp.maximum(rest, 1))
    return entropy + stirling_rest(n) - stirling_rest(k) - stirling_rest(rest)
