"""Complex logs and exponentials that keep their digits near 0.

They are built from NumPy's real functions, which are several times faster than its complex ones.
Under a trace, `log1p` and `expm1` take the numbers of `split_complex`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

Numbers = Complex[np.ndarray, "*shape"]

_SMALLEST = 1e-300  # stands for 0, so that a multiple of its log is never NaN
_LOST = 40.0  # in logs, a term this much smaller cannot change a sum


def _joined(real: np.ndarray, imaginary: np.ndarray) -> Numbers:
    result = np.empty(real.shape, complex)
    result.real, result.imag = real, imaginary
    return result


def largest_part(z: Complex[np.ndarray, "n m"]) -> Float[np.ndarray, " n"]:
    """Of each row's real and imaginary parts, in size."""
    parts = z.view(float)
    return np.maximum(parts.max(1), -parts.min(1))


def log(z: Numbers) -> Numbers:
    x, y = z.real.copy(), z.imag.copy()
    return _joined(0.5 * np.log(np.maximum(x * x + y * y, _SMALLEST)), np.arctan2(y, x))


def log1p(z: Any) -> Any:
    if not isinstance(z, np.ndarray | np.generic):
        return z.log1p()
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


def expm1(z: Any) -> Any:
    if not isinstance(z, np.ndarray | np.generic):
        return z.expm1()
    excess, (sine, versine) = np.expm1(z.real), _sine_and_versine(z.imag)
    size = 1 + excess
    return _joined(excess - size * versine, size * sine)


def _log_of_sum(a: np.ndarray, b: Numbers) -> Numbers:
    top = np.maximum(a, b.real)
    # An exponential that underflows is several times slower.
    first, second = (np.exp(np.fmax(each - top, -2 * _LOST)) for each in (a, b.real))
    sine, versine = _sine_and_versine(b.imag)
    x, y = first + second * (1 - versine), second * sine
    return _joined(top + 0.5 * np.log(np.maximum(x * x + y * y, _SMALLEST)), np.arctan2(y, x))


def logaddexp(a: np.ndarray, b: Numbers) -> Numbers:
    """log(exp(a) + exp(b)), where `a` may be real, and minus infinity."""
    if np.iscomplexobj(a):
        return logaddexp(a.real, b - 1j * a.imag) + 1j * a.imag
    lead = b.real - a
    close = np.abs(lead) < _LOST
    if np.count_nonzero(close) > close.size / 2:
        return _log_of_sum(a, b)
    result = np.where(lead > 0, b, a)
    result[close] = _log_of_sum(np.broadcast_to(a, b.shape)[close], b[close])
    return result
