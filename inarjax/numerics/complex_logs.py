"""Complex logs and exponentials that keep their digits near 0.

They are built from NumPy's real functions, which are several times faster than its complex ones.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Complex

Numbers = Complex[np.ndarray, "*shape"]

_SMALLEST = 1e-300  # stands for 0, so that a multiple of its log is never NaN
_LOST = 40.0  # in logs, a term this much smaller cannot change a sum


def _joined(real: np.ndarray, imaginary: np.ndarray) -> Numbers:
    result = np.empty(real.shape, complex)
    result.real, result.imag = real, imaginary
    return result


def log(z: Numbers) -> Numbers:
    x, y = z.real.copy(), z.imag.copy()
    return _joined(0.5 * np.log(np.maximum(x * x + y * y, _SMALLEST)), np.arctan2(y, x))


def log1p(z: Numbers) -> Numbers:
    x, y = z.real.copy(), z.imag.copy()
    excess = x * (2 + x) + y * y
    size = np.log1p(np.maximum(excess, -0.9))
    if (small := excess < -0.9).any():
        size[small] = np.log(np.maximum((1 + x[small]) ** 2 + y[small] ** 2, _SMALLEST))
    return _joined(0.5 * size, np.arctan2(y, 1 + x))


def _sine_and_versine(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = np.tan(0.5 * angle)
    sine = 2 * half / (1 + half * half)
    return sine, sine * half


def exp(z: Numbers) -> Numbers:
    size, (sine, versine) = np.exp(z.real), _sine_and_versine(z.imag)
    return _joined(size * (1 - versine), size * sine)


def expm1(z: Numbers) -> Numbers:
    excess, (sine, versine) = np.expm1(z.real), _sine_and_versine(z.imag)
    size = 1 + excess
    return _joined(excess - size * versine, size * sine)


def logaddexp(a: np.ndarray, b: Numbers) -> Numbers:
    """log(exp(a) + exp(b)), where `a` may be real, and minus infinity."""
    lead = b.real - a.real
    result = np.where(lead > 0, b, a)
    if (close := np.abs(lead) < _LOST).any():
        smaller = np.where(lead > 0, a, b)[close]
        result[close] += log1p(exp(smaller - result[close]))
    return result
