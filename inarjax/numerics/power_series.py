"""Generating functions of tabulated laws, as power series."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Complex, Float

SERIES_ORDER = 12

_ERROR = 1e-17
_ORDERS = np.arange(1, SERIES_ORDER + 1)


def _powers_of_log1p() -> Float[np.ndarray, "order order"]:
    """Row j has the coefficients of w, w^2, ... in log(1 + w)^(j + 1)."""
    rows = [np.r_[0, -((-1.0) ** _ORDERS) / _ORDERS]]
    while len(rows) < SERIES_ORDER:
        rows.append(np.convolve(rows[-1], rows[0])[: SERIES_ORDER + 1])
    return np.array(rows)[:, 1:]


def log_pgf_series(
    counts: Float[np.ndarray, "n width"], pmf: Float[np.ndarray, "n width"]
) -> tuple[Float[np.ndarray, "n order"], Float[np.ndarray, " n"]]:
    """The coefficients of w, w^2, ... in log E[(1 + w)^y]; and up to which |w| they are exact.

    With m[j] the central moments and k[j] the cumulants, each over j!,

        j k[j] = j m[j] - sum over i < j of i k[i] m[j - i],    log E = sum of k[j] log(1 + w)^j.
    """
    mean = (pmf * counts).sum(1)
    deviations, terms = counts - mean[:, None], pmf.copy()
    moments, cumulants = np.zeros((2, SERIES_ORDER + 1, len(pmf)))
    for j in _ORDERS:
        terms *= deviations
        moments[j] = terms.sum(1) / math.factorial(j)
        earlier = _ORDERS[: j - 1] @ (cumulants[1:j] * moments[j - 1 : 0 : -1])
        cumulants[j] = moments[j] - earlier / j
    cumulants[1] += mean
    series = cumulants[1:].T @ _powers_of_log1p()
    # The last terms kept are negligible, of these series and of that of log(1 + w).
    last = np.max([moments[-1], abs(cumulants[-1]), abs(series[:, -1]), 1e-3 * (1 + mean)], 0)
    return series, (_ERROR / last) ** (1 / SERIES_ORDER)


def polynomial(
    coefficients: Float[np.ndarray, "n width"], s: Complex[np.ndarray, "n m"]
) -> Complex[np.ndarray, "n m"]:
    """Horner's rule on blocks of coefficients, each a real matrix product with powers of s."""
    rows, width = coefficients.shape
    block = 1 << (width.bit_length() // 2)
    blocks = np.hstack([coefficients, np.zeros((rows, -width % block))]).reshape(rows, -1, block)
    powers = np.empty((block + 1, *s.shape), complex)
    powers[0] = 1
    for power in range(block):
        np.multiply(powers[power], s, out=powers[power + 1])
    parts = (blocks @ powers[:block].view(float).swapaxes(0, 1)).view(complex)
    total = parts[:, -1].copy()
    for index in range(parts.shape[1] - 2, -1, -1):
        total *= powers[block]
        total += parts[:, index]
    return total
