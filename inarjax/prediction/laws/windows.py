"""Probabilities in a window of counts, from a generating function inside the unit circle.

On a circle of radius r, the inverse Fourier transform of N values gives P(k) r^k, plus the same
for k + N, k + 2 N, ... With r^N = tol those are negligible however heavy the tail is. Dividing by
r^k magnifies rounding, so only the first quarter of the N counts is used.

A wide window does not need all its frequencies. Either they die out, or what is left of them
comes from sharp features far from the count in question, which a smooth filter removes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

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

_FIRST_BAND, _RUN = 64, 32
_FEW = 512  # frequencies, up to which more cost little, and a filter's edge is gentle
_DEAD, _QUIET = 1e-17, 8  # a spectrum has died out once so many frequencies are below this
# Up to so many points for each frequency, one FFT beats direct sums: for each query, and in all.
_TABLE_PER_QUERY, _TABLE_PER_TERM = 4, 32
_PROBE, _ALIVE = 2048, 1e-4
_CELLS_AT_ONCE = 1 << 18


@lru_cache(32)
def _filters(terms: int) -> Float[np.ndarray, "2 terms"]:
    """A low-pass filter, and what a narrower one would remove. More terms allow a steeper edge."""
    steepness, middles = (13, (0.55, 0.45)) if terms <= _FEW else (26, (0.775, 0.625))
    shares = np.arange(terms) / terms
    wide, narrow = (scipy.special.erfc(steepness * (shares - each)) / 2 for each in middles)
    return np.stack([wide, wide - narrow])


def rough_cdf(log_pgf: LogPgf, laws: Rows, size: int) -> Float[np.ndarray, "laws size"]:
    """P(X <= k) for k < size, from all the N = size counts of a circle with a larger r^N."""
    w = complex_logs.expm1((np.log(_ROUGH_TOL) - 2j * np.pi * np.arange(size // 2 + 1)) / size)
    damped = scipy.fft.irfft(complex_logs.exp(log_pgf(laws, w)) * (-1 / w), size)
    return damped * _ROUGH_TOL ** (-np.arange(size) / size)


def footprint(width: int, terms: int) -> int:
    """The numbers that a `Window` may hold for each law."""
    return 2 * width if 4 * width <= _TABLE_PER_TERM * terms else terms


class Window:
    """The counts low, ..., low + width - 1 of some laws that have no mass below `low`.

    At most `terms` frequencies are used, of which the first may be `known`. Only `smooth` laws are
    trusted to have no more, once they have died out; and for as many frequencies as their
    `periods`, after which a comb's would come back.
    """

    def __init__(
        self,
        log_pgf: LogPgf,
        laws: Rows,
        low: Float[np.ndarray, " n"],
        periods: Float[np.ndarray, " n"],
        width: int,
        terms: int,
        tol: float,
        smooth: bool,
        known: Complex[np.ndarray, "n done"] | None = None,
    ) -> None:
        self.width, self.terms, self._size, self._tol = width, terms, 4 * width, tol
        self._log_pgf, self._laws, self._low, self._periods = log_pgf, laws, low, periods
        self._tables: dict[int, np.ndarray] = {}
        every = terms >= 2 * width
        terms = 2 * width + 1 if every else terms
        log_z = (np.log(tol) - 2j * np.pi * np.arange(terms)) / self._size
        self._w, self._spectrum = complex_logs.expm1(log_z), np.zeros((len(laws), terms), complex)
        alive, done = np.arange(len(laws)), 0 if known is None else known.shape[1]
        self._spectrum[:, :done] = 0 if known is None else known
        # For a few laws, a call costs more than its frequencies do.
        first_band = _FIRST_BAND * (4 if len(laws) <= 4 else 1)
        stop = max(2 * done, first_band) if smooth else terms
        while len(alive) and done < terms:
            band = slice(done, stop if stop + 1 < terms else terms)
            logs = log_pgf(laws[alive], self._w[band]) - low[alive, None] * log_z[band]
            self._spectrum[alive, band], done = complex_logs.exp(logs), band.stop
            if every and done == terms:
                break
            lately = int(min(periods[alive].max(), done)) + _QUIET
            sizes = np.abs(self._spectrum[alive, max(done - lately, 0) : done])
            counted = np.arange(sizes.shape[1])[::-1] < periods[alive, None] + _QUIET
            last = np.log(sizes.max(1, where=counted, initial=_DEAD / 2))
            alive, last = alive[going := ~(last < np.log(_DEAD))], last[going]
            # A bell's log falls as the square of the frequency. This is where the first would die.
            factor = np.sqrt(np.log(_DEAD) / np.fmin(last, -2).min(initial=-2))
            stop = -(-int(done * max(factor, 1.5)) // _RUN) * _RUN
        self._w, self._spectrum = self._w[:done], self._spectrum[:, :done]
        self._cut = np.zeros(len(laws), bool)
        self._cut[alive] = not every

    def refined(self, rows: Rows) -> Window:
        """For some of its laws, with twice the frequencies."""
        own = self._log_pgf, self._laws[rows], self._low[rows], self._periods[rows], self.width
        return Window(*own, 2 * self.terms, self._tol, True, self._spectrum[rows])

    def _filtered(self, order: int, rows: Rows | slice, marginal: bool = False) -> np.ndarray:
        """The spectrum of `PMF`, `CDF` or `SUMMED_CDF`; or what a narrower filter would remove."""
        weights, cut = (-1 / self._w) ** order, self._cut[rows, None]
        if cut.any():
            weights = np.where(cut, weights * _filters(len(weights))[int(marginal)], weights)
        return self._spectrum[rows] * weights

    def _undamped(self, counts: np.ndarray) -> np.ndarray:
        return self._tol ** (-counts / self._size)

    def _summing(self, order: int, rows: Rows, marginal: bool = False) -> Callable[[Counts], Any]:
        """The inverse transform at one count for each row, with its imaginary twin."""
        terms = self._filtered(order, rows, marginal)
        terms[:, 0] /= 2
        run = math.gcd(1 << (terms.shape[1].bit_length() // 2), terms.shape[1])
        terms = terms.reshape(len(rows), -1, run)

        def waves(counts: Counts, frequencies: np.ndarray) -> np.ndarray:
            turns = (counts[:, None] * frequencies) & (self._size - 1)  # overflow does no harm
            return complex_logs.exp(2j * np.pi / self._size * turns)

        def summed(counts: Counts) -> Complex[np.ndarray, " queries"]:
            runs = (terms @ waves(counts, np.arange(run))[..., None])[..., 0]
            whole = (runs * waves(counts, run * np.arange(runs.shape[1]))).sum(1)
            return whole * (2 / self._size) * self._undamped(counts)

        return summed

    def table(self, order: int) -> Float[np.ndarray, "n width"]:
        if order not in self._tables:
            damped = scipy.fft.irfft(self._filtered(order, slice(None)), self._size)
            self._tables[order] = damped[:, : self.width] * self._undamped(np.arange(self.width))
        return self._tables[order]

    def _pieces(self, rows: Rows) -> list[Rows]:
        return np.array_split(np.arange(len(rows)), -(-len(rows) * len(self._w) // _CELLS_AT_ONCE))

    def _reader(self, order: int, rows: Rows, repays_table: bool) -> Callable[[Counts], Any]:
        # What wraps around from one turn later, where the distribution function is near 1.
        wrapped = self._tol / (1 - self._tol) * (0, 1, self._size)[order]
        if repays_table:
            return lambda counts: self.table(order)[rows, counts] - wrapped
        summed = self._summing(order, rows)
        return lambda counts: summed(counts).real - wrapped

    def read(self, order: int, rows: Rows, how: Callable[[Any, Rows], np.ndarray]) -> np.ndarray:
        """`how(values, some)` for some of the queries at a time.

        `values` gives `PMF`, `CDF` or `SUMMED_CDF` at a count above `low` for each of them.
        """
        each = min(_TABLE_PER_QUERY * len(rows) / len(self._laws), _TABLE_PER_TERM)
        table = self._size <= max(each, 4) * self.terms
        pieces = [np.arange(len(rows))] if table else self._pieces(rows)
        return np.concatenate(
            [how(self._reader(order, rows[some], table), some) for some in pieces if len(some)]
        )

    def at(self, order: int, rows: Rows, counts: Counts) -> Float[np.ndarray, " queries"]:
        return self.read(order, rows, lambda values, some: values(counts[some]))

    def unsure(self, rows: Rows, counts: Counts) -> Bool[np.ndarray, " queries"]:
        """Where a narrower filter would change the distribution function."""
        cut, result = np.flatnonzero(self._cut[rows]), np.zeros(len(rows), bool)
        for some in self._pieces(cut) if len(cut) else ():
            change = self._summing(CDF, rows[cut[some]], marginal=True)(counts[cut[some]])
            result[cut[some]] = np.abs(change) > self._tol * (0.5 if self.terms < _FEW else 100)
        # That change could lie between two harmonics.
        return result | (self._cut & (self.terms < 4 * self._periods))[rows]

    def too_sharp(self, rows: Rows, counts: Counts, terms: Counts) -> Bool[np.ndarray, " queries"]:
        """Where a peak near the count is so narrow that `terms` frequencies would leave it unsure.

        A short band in the middle of those frequencies shows it, tapered to see only nearby counts.
        """
        result, taper = np.zeros(len(rows), bool), np.exp(-0.5 * np.linspace(-7, 7, _PROBE) ** 2)
        for most in np.unique(terms).tolist():
            frequencies, own = most // 2 + np.arange(-_PROBE // 2, _PROBE // 2), terms == most
            log_z = (np.log(self._tol) - 2j * np.pi * frequencies) / self._size
            logs = self._log_pgf(self._laws[rows[own]], complex_logs.expm1(log_z))
            near = complex_logs.exp(logs - (self._low[rows] + counts)[own, None] * log_z) @ taper
            result[own] = np.abs(near) / taper.sum() > _ALIVE
        return result
