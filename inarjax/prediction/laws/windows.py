"""Probabilities in a window of counts, from a generating function inside the unit circle.

On a circle of radius r, the inverse Fourier transform of N values gives P(k) r^k, plus the same
for k + N, k + 2 N, ... With r^N = tol those are negligible however heavy the tail is. Dividing by
r^k magnifies rounding, so only the first quarter of the N counts is used.

A wide window does not need all its frequencies. Either they die out, or what is left of them
comes from sharp features far from the count in question, which a smooth filter removes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float, Int

from inarjax.numerics import complex_logs
from inarjax.runtime.schedule import Rows

# (which laws, w) -> the log of each one's generating function at 1 + w
LogPgf = Callable[[Rows, Complex[np.ndarray, " m"]], Complex[np.ndarray, "n m"]]
Counts = Int[np.ndarray, " queries"]

PMF, CDF, SUMMED_CDF = range(3)  # how many times the probabilities are added up

ROUGH_ERROR = 1e-5  # a bound on that of `rough_cdf`
_ROUGH_TOL = 1e-6

_FIRST_BAND = 128
_DEAD = 1e-17
_TABLE_PER_TERM = 32  # up to this many points for each frequency, one FFT beats direct sums
_BLOCK = 32
_PROBE, _ALIVE = 2048, 1e-4
_CELLS_AT_ONCE = 1 << 18


def _filter(terms: int, middle: float) -> Float[np.ndarray, " terms"]:
    return scipy.special.erfc(13 * (np.arange(terms) / terms - middle)) / 2


def rough_cdf(log_pgf: LogPgf, laws: Rows, size: int) -> Float[np.ndarray, "laws size"]:
    """P(X <= k) for k < size, from all the N = size counts of a circle with a larger r^N."""
    w = complex_logs.expm1((np.log(_ROUGH_TOL) - 2j * np.pi * np.arange(size // 2 + 1)) / size)
    damped = scipy.fft.irfft(complex_logs.exp(log_pgf(laws, w)) * (-1 / w), size)
    return damped * _ROUGH_TOL ** (-np.arange(size) / size)


def footprint(width: int, terms: int) -> int:
    """The numbers that a `Window` holds for each law."""
    return 2 * width if 4 * width <= _TABLE_PER_TERM * terms else terms


class Window:
    """The counts low, ..., low + width - 1 of some laws that have no mass below `low`.

    At most `terms` frequencies are used. Only `smooth` laws are trusted to have no more, once
    they have died out.
    """

    def __init__(
        self,
        log_pgf: LogPgf,
        laws: Rows,
        low: Float[np.ndarray, " n"],
        width: int,
        terms: int,
        tol: float,
        smooth: bool,
    ) -> None:
        self.width, self._size, self._tol = width, 4 * width, tol
        self._log_pgf, self._laws, self._low = log_pgf, laws, low
        self._tabulated = self._size <= _TABLE_PER_TERM * terms
        self._tables: dict[int, np.ndarray] = {}
        every = terms >= 2 * width
        terms = 2 * width + 1 if every else terms
        log_z = (np.log(tol) - 2j * np.pi * np.arange(terms)) / self._size
        self._w, self._spectrum = complex_logs.expm1(log_z), np.zeros((len(laws), terms), complex)
        alive, done = np.arange(len(laws)), 0
        # For a few laws, a call costs more than its frequencies do.
        first_band = _FIRST_BAND * (4 if len(laws) <= 4 else 1)
        while len(alive) and done < terms:
            stop = max(2 * done, first_band) if smooth else terms
            band = slice(done, stop if stop + 1 < terms else terms)
            values = complex_logs.exp(
                log_pgf(laws[alive], self._w[band]) - low[alive, None] * log_z[band]
            )
            self._spectrum[alive, band], done = values, band.stop
            alive = alive[~(np.abs(values[:, -_BLOCK:]).max(1) < _DEAD)]
        self._w, self._spectrum = self._w[:done], self._spectrum[:, :done]
        self._cut = np.zeros(len(laws), bool)
        self._cut[alive] = not every
        if self._cut.any():
            self._marginal = self._spectrum * (_filter(done, 0.55) - _filter(done, 0.45))
            self._spectrum[self._cut] *= _filter(done, 0.55)

    def _undamped(self, counts: np.ndarray) -> np.ndarray:
        return self._tol ** (-counts / self._size)

    def _summed(self, spectrum: np.ndarray, order: int, rows: Rows, counts: Counts) -> np.ndarray:
        """The inverse transform at single counts, with its imaginary twin."""
        weights = 2 / self._size / (-self._w) ** order
        weights[0] /= 2
        result, step = np.empty(len(rows), complex), max(_CELLS_AT_ONCE // len(weights), 1)

        def waves(counts: Counts, frequencies: np.ndarray) -> np.ndarray:
            turns = (counts[:, None] * frequencies) & (self._size - 1)  # overflow does no harm
            return complex_logs.exp(2j * np.pi / self._size * turns)

        for start in range(0, len(rows), step):
            some = slice(start, start + step)
            terms = (spectrum[rows[some]] * weights).reshape(-1, len(weights) // _BLOCK, _BLOCK)
            blocks = np.einsum("qab,qb->qa", terms, waves(counts[some], np.arange(_BLOCK)))
            result[some] = (blocks * waves(counts[some], np.arange(0, len(weights), _BLOCK))).sum(1)
        return result * self._undamped(counts)

    def table(self, order: int) -> Float[np.ndarray, "n width"]:
        if order not in self._tables:
            damped = scipy.fft.irfft(self._spectrum * (-1 / self._w) ** order, self._size)
            self._tables[order] = damped[:, : self.width] * self._undamped(np.arange(self.width))
        return self._tables[order]

    def at(self, order: int, rows: Rows, counts: Counts) -> Float[np.ndarray, " queries"]:
        """`PMF`, `CDF` or `SUMMED_CDF` at `counts` above `low`."""
        if self._tabulated:
            found = self.table(order)[rows, counts]
        else:
            found = self._summed(self._spectrum, order, rows, counts).real
        # What wraps around from one turn later, where the distribution function is near 1.
        return found - self._tol / (1 - self._tol) * (0, 1, self._size)[order]

    def unsure(self, rows: Rows, counts: Counts) -> Bool[np.ndarray, " queries"]:
        """Where a narrower filter would change the distribution function."""
        result = self._cut[rows]
        if result.any():
            change = np.abs(self._summed(self._marginal, CDF, rows[result], counts[result]))
            result[result] = change > 100 * self._tol
        return result

    def too_sharp(self, rows: Rows, counts: Counts, terms: int) -> Bool[np.ndarray, " queries"]:
        """Where a peak near the count is so narrow that `terms` frequencies would leave it unsure.

        A short band in the middle of those frequencies shows it, tapered to see only nearby counts.
        """
        frequencies = terms // 2 + np.arange(-_PROBE // 2, _PROBE // 2)
        log_z = (np.log(self._tol) - 2j * np.pi * frequencies) / self._size
        logs = self._log_pgf(self._laws[rows], complex_logs.expm1(log_z))
        taper = np.exp(-0.5 * np.linspace(-7, 7, _PROBE) ** 2)
        near = complex_logs.exp(logs - (self._low[rows] + counts)[:, None] * log_z) @ taper
        return np.abs(near) / taper.sum() > _ALIVE
