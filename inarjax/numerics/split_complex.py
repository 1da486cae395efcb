"""Complex numbers for a trace, as two real arrays, with the functions of `complex_logs`.

On a processor XLA takes complex doubles, sines and arctangents one at a time from the C library.
These are Taylor series on a reduced range, which it vectorises.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax.tree_util import register_dataclass

from inarjax.numerics import special
from inarjax.numerics.lanes import Array, shared
from inarjax.numerics.special import by_estrin

# Each series has the terms that reach 1e-17 on its range.
_EXPM1_RANGE = 0.5  # beyond it, exp(x) - 1 loses at most two bits
_EXPM1 = [1 / math.factorial(n) for n in range(1, 16)]
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]  # up to a quarter turn
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(12)]
_ARCTAN_RANGE = math.tan(math.pi / 8)
_ARCTAN = [(-1) ** n / (2 * n + 1) for n in range(21)]
_SMALLEST = 1e-300  # stands for 0, so that a multiple of its log is never NaN


@register_dataclass
@dataclass(frozen=True)
class Split:
    """It can be added to and multiplied by another, or a real array."""

    real: Array
    imag: Array

    __array_ufunc__ = None  # so that NumPy's arrays leave their operators to it

    def __add__(self, other: Split) -> Split:
        return Split(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Any) -> Split:
        if not isinstance(other, Split):
            return Split(self.real * other, self.imag * other)
        real = self.real * other.real - self.imag * other.imag
        return Split(real, self.real * other.imag + self.imag * other.real)

    __rmul__ = __mul__

    def expm1(self) -> Split:
        x = self.real
        excess = jnp.where(abs(x) < _EXPM1_RANGE, x * by_estrin(_EXPM1, x), jnp.exp(x) - 1)
        half = self.imag / 2 - math.pi * jnp.floor(self.imag / math.tau + 0.5)
        half_sine = half * by_estrin(_SINE, half * half)
        excess, half_sine, half_cosine = shared((excess, half_sine, by_estrin(_COSINE, half**2)))
        sine = 2 * half_sine * half_cosine
        versine = 2 * half_sine * half_sine
        return Split(excess - (1 + excess) * versine, (1 + excess) * sine)

    def log1p(self) -> Split:
        x, y = self.real, self.imag
        square = jnp.maximum((1 + x) * (1 + x) + y * y, _SMALLEST)
        return Split(special.log_ratio(x * (2 + x) + y * y, square, 1.0) / 2, _arctan2(y, 1 + x))


def _arctan2(y: Array, x: Array) -> Array:
    """From the first octant, in whose upper half arctan t = pi / 4 + arctan((t - 1) / (t + 1))."""
    low = jnp.minimum(abs(x), abs(y))
    high = jnp.maximum(jnp.maximum(abs(x), abs(y)), _SMALLEST)
    upper = low > _ARCTAN_RANGE * high
    t = jnp.where(upper, low - high, low) / jnp.where(upper, low + high, high)
    angle = t * by_estrin(_ARCTAN, t * t) + jnp.where(upper, math.pi / 4, 0)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)
