"""From generating functions to probabilities and quantiles, at a cost set by what is asked.

Each question starts in a narrow window of counts, and moves to a wider or finer one only if it
must. So its answer does not depend on what else is asked, nor on the far tail.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.fast_paths import FEEDBACK
from inarjax.likelihood.pmfs import table_sizes
from inarjax.models.innovations import power_of_two
from inarjax.prediction.laws.windows import (
    CDF,
    PMF,
    ROUGH_ERROR,
    SUMMED_CDF,
    LogPgf,
    Window,
    footprint,
    rough_cdf,
)
from inarjax.runtime.schedule import Rows, check_for_interrupt, in_turn

TOL = 1e-12
MAX_MEAN = 1e12
ROUNDING = 5e-13  # it must not move a quantile that the distribution function meets exactly
_WIDEST_WINDOW = 1 << 50
_FIRST_TERMS, _PROBED_AT = 128, 2048  # frequencies; and with how many to look for too sharp a peak
_NARROW = 256  # a window up to this wide gets all its frequencies at once
_MOST_TERMS = {True: 1 << 15, False: 1 << 21}  # by whether the laws are smooth
_CELLS_AT_ONCE = 1 << 18
_CERTAIN = 1e-15  # a variance below this leaves one count
_MOST_ROUGH = 230  # beyond this count, a window that starts above 0 is cheaper
_LOG_ERROR = 1e-3  # far more than that of a generating function
_NO_MASS = 1e-17
_SMALL_MEAN = 48  # below this, nothing is gained by starting a window above 0

Values = Float[np.ndarray, " queries"]
# (a window, the queries that it is for, their rows in it) -> where each answer lies above the
# window's start; the width, if beyond it. It records the answers itself.
Answer = Callable[[Window, Rows, Rows], Int[np.ndarray, " queries"]]


def _widened(widths: Int[np.ndarray, " queries"], offsets: np.ndarray) -> np.ndarray:
    """By factors of 4, until each window holds its offset."""
    return widths << 2 * np.ceil(np.log2(np.maximum((offsets + 1) / widths, 1)) / 2).astype(int)


def _in_groups(laws: Rows, cells: int) -> Iterator[tuple[Rows, Rows, Rows]]:
    """As many distinct laws as fit in memory, the queries about them, and each one's place."""
    order = np.argsort(laws, kind="stable")
    distinct, rows = np.unique(laws[order], return_inverse=True)
    step = max(_CELLS_AT_ONCE // cells, 1)
    for start in range(0, len(distinct), step):
        own = slice(*rows.searchsorted([start, start + step]))
        yield distinct[start : start + step], order[own], rows[own] - start


@dataclass(frozen=True)
class Laws:
    """Distributions on the whole numbers. A query is one of them, and a count or a level.

    Attributes:
        mean: NaN for a law that cannot be inverted. Every answer about it is NaN.
        variance: With the mean, it places the windows.
        log_pgf: log E[(1 + w)^X] for any of the laws, at complex points w.
        smooth: No law has a comb's teeth, such as weight on even counts only.
        tol: The error allowed in a probability.
        lump: About the largest of the batches that come whole or not at all, as zero-inflated
            innovations do.
        many_lumps: Where it adds up several of like size, and so may have a peak for each number.
    """

    mean: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]
    log_pgf: LogPgf
    smooth: bool
    tol: float
    lump: Float[np.ndarray, " n"] | float = field(default=0.0, kw_only=True)
    many_lumps: Bool[np.ndarray, " n"] | bool = field(default=True, kw_only=True)

    @classmethod
    def at(cls, counts: Float[np.ndarray, " n"]) -> Laws:
        """Each with all its weight on one count."""
        return cls(counts, 0 * counts, lambda laws, w: counts[laws, None] * np.log1p(w), True, TOL)

    @cached_property
    def certain(self) -> Bool[np.ndarray, " n"]:
        return (self.variance < _CERTAIN) & ~np.isnan(self.mean)

    @cached_property
    def _first_windows(self) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """Where each law starts, and a width that holds its bulk unless that is far off."""
        mean, spread = np.nan_to_num(self.mean), np.sqrt(np.nan_to_num(self.variance).clip(0))
        low, widest = np.where(self.certain, np.round(mean), 0), np.full(len(mean), 256.0)
        large = (mean > _SMALL_MEAN) & ~self.certain
        octaves = np.where(large, np.ceil(np.log2(np.maximum(mean, 1)) / 8) * 8, 0)
        for octave in np.unique(octaves[large]):
            # Chernoff's bound: P(X <= a) <= G(exp(-t)) exp(t a), for every t > 0.
            laws, rates = np.flatnonzero(octaves == octave), 2.0 ** -np.arange(-2, octave - 3)
            logs = self.log_pgf(laws, np.expm1(-rates) + 0j).real
            bounds = np.nan_to_num((np.log(_NO_MASS) - logs) / rates, posinf=0)
            low[laws] = np.floor(bounds.max(1)).clip(0)
            widest[laws] = np.where(
                low[laws] > 0, np.maximum(128 / rates[bounds.argmax(1)], 256), 256
            )
        bulk = np.where(spread > 3 * mean, 0, mean - low + 2 * spread + 2)
        return low, power_of_two(np.clip(bulk, 8, widest))

    def _periods(self, laws: Rows, width: int) -> Float[np.ndarray, " laws"]:
        """A bound on the frequencies between the harmonics of evenly spaced peaks, if any.

        Peaks stand apart only if their spacing is near the root of the mean or more. The lumps
        that make them also make the variance, so it is at least the dispersion index.
        """
        mean, variance = self.mean[laws], self.variance[laws]
        index, least = variance / mean - 1, np.sqrt(mean) / 2
        reach = mean - self._first_windows[0][laws] + 12 * (np.sqrt(variance) + index + 1)
        periods = 4 * np.minimum(width, 4 * reach) / np.maximum(index, least).clip(2)
        lump = np.broadcast_to(self.lump * self.many_lumps, self.mean.shape)[laws]
        return periods * (lump > least)

    @in_turn(unless=FEEDBACK)
    def _ask(
        self,
        laws: Rows,
        widths: np.ndarray,
        answer: Answer,
        whole: bool = False,
        seeks: bool = False,
    ) -> Bool[np.ndarray, " queries"]:
        """Widen and refine each query's window until it is answered. Returns where that failed.

        With `whole` a window has all its frequencies. A question that `seeks` a count, and lands
        by a peak too narrow for any window, is taken to lie inside it and fails at once.
        """
        low, most = self._first_windows[0], _MOST_TERMS[partly := self.smooth and not whole]
        failed, waiting = np.zeros(len(laws), bool), np.ones(len(laws), bool)
        halved = np.zeros(len(laws), bool)

        def settle(window: Window, queries: Rows, rows: Rows) -> None:
            check_for_interrupt()
            found, width = answer(window, queries, rows), window.width
            beyond, unsure = found >= width, np.zeros(len(found), bool)
            unsure[~beyond] = window.unsure(rows[~beyond], found[~beyond])
            # Half the width takes half the frequencies.
            narrow = unsure & ~halved[queries] & (found < 0.45 * width)
            narrow &= window.terms == _FIRST_TERMS
            widths[queries[beyond]], widths[queries[narrow]] = 4 * width, width // 2
            waiting[queries] = beyond | narrow
            halved[queries[narrow]] = True
            queries, rows, found = (each[unsure & ~narrow] for each in (queries, rows, found))
            allowed = most >> halved[queries]
            failed[queries] = window.terms >= allowed
            if seeks and window.terms == _PROBED_AT:
                probed = 2 * width > allowed
                sharp = window.too_sharp(rows[probed], found[probed], allowed[probed])
                failed[queries[probed]] = sharp
            queries, rows = queries[~failed[queries]], rows[~failed[queries]]
            for some, own, place in _in_groups(rows, footprint(width, 2 * window.terms)):
                settle(window.refined(some), queries[own], place)

        while True:
            failed |= waiting & (widths > (_WIDEST_WINDOW if partly else most // 2))
            waiting &= ~failed
            if not waiting.any():
                return failed
            width = int(widths[waiting].min())
            batch, terms = np.flatnonzero(waiting & (widths == width)), 2 * width
            terms = _FIRST_TERMS if partly and width > _NARROW else terms
            for some, own, place in _in_groups(laws[batch], footprint(width, terms)):
                given = some, low[some], self._periods(some, width), width, terms, self.tol
                window = Window(self.log_pgf, *given, self.smooth)
                settle(window, batch[own], place)

    def cumulated(
        self, laws: Rows, counts: Values, orders: tuple[int, ...]
    ) -> Float[np.ndarray, "orders queries"]:
        """Each of `PMF`, `CDF` and `SUMMED_CDF` in `orders`, at whole counts."""
        low, first = (each[laws] for each in self._first_windows)
        mean, certain = self.mean[laws], self.certain[laws]
        # Chebyshev's inequality leaves no more than `tol` beyond this.
        beyond = counts > mean + np.sqrt(self.variance[laws] / self.tol)
        above = np.where(certain, counts >= low, beyond)
        plain = {
            PMF: certain & (counts == low),
            CDF: above,
            SUMMED_CDF: np.where(above, counts + 1 - mean, 0),
        }
        result = np.array([plain[order] for order in orders], float)
        unknown = np.isnan(counts + 0 * mean) & ~np.isinf(counts) | np.isnan(mean)
        asked = np.flatnonzero(~(unknown | certain | above) & (counts >= low))
        offset = np.minimum(counts[asked] - low[asked], _WIDEST_WINDOW).astype(np.int64)

        def answer(window: Window, queries: Rows, rows: Rows) -> np.ndarray:
            for values, order in zip(result, orders, strict=True):
                values[asked[queries]] = window.at(order, rows, offset[queries])
                if order == SUMMED_CDF:
                    excess = offset[queries] + 1 - (mean - low)[asked[queries]]
                    values[asked[queries]] -= self.tol * excess
            return offset[queries]

        unknown[asked] = self._ask(laws[asked], _widened(first[asked], offset), answer)
        return np.where(unknown, np.nan, np.maximum(result, 0))

    def pmf(self, laws: Rows, counts: Values) -> Values:
        whole = np.floor(counts)
        return np.minimum(self.cumulated(laws, whole, (PMF,))[0], 1) * (whole == counts)

    def cdf(self, laws: Rows, counts: Values) -> Values:
        found = self.cumulated(laws, np.floor(counts), (CDF,))[0]
        return np.where(found > 1 - self.tol / 4, 1, found)  # what is left is rounding

    def sf(self, laws: Rows, counts: Values) -> Values:
        return 1 - self.cdf(laws, counts)

    def _locate(
        self, laws: Rows, find: Answer, whole: bool = False, least: Values | float = 0
    ) -> Values:
        """The count that `find` picks for each query, which is known to be at `least` so large."""
        low, first = (each[laws] for each in self._first_windows)
        first = _widened(first, np.clip(least - low, 0, _WIDEST_WINDOW))
        result = low + 0 * self.mean[laws]
        asked = np.flatnonzero(~np.isnan(result) & ~self.certain[laws])

        def answer(window: Window, queries: Rows, rows: Rows) -> np.ndarray:
            found = find(window, asked[queries], rows)
            result[asked[queries]] = low[asked[queries]] + found
            return found

        result[asked[self._ask(laws[asked], first[asked], answer, whole, seeks=True)]] = np.nan
        return result

    def _clear_quantiles(self, laws: Rows, levels: Values) -> Values:
        """Those that a rough distribution function settles beyond doubt; NaN for the others.

        It needs only the counts up to the quantile, which a Cornish-Fisher expansion guesses from
        a negative binomial's skewness. For small counts that is a handful of frequencies.
        """
        mean, variance, z = self.mean[laws], self.variance[laws], scipy.special.ndtri(levels)
        guess = mean + z * np.sqrt(variance) + (z * z - 1) / 6 * (2 * variance / mean - 1).clip(0)
        suited = (guess < _MOST_ROUGH) & (abs(levels - 0.5) < 0.5 - 10 * ROUGH_ERROR)
        asked = np.flatnonzero(suited & ~self.certain[laws])
        sizes, result = np.zeros(len(self.mean), int), np.full(len(laws), np.nan)
        np.maximum.at(sizes, laws[asked], table_sizes(np.maximum(1.1 * guess[asked] + 2, 4)))
        for size in np.unique(sizes[laws[asked]]).tolist():
            queries, members = asked[sizes[laws[asked]] == size], np.flatnonzero(sizes == size)
            pieces = np.array_split(members, -(-len(members) * size // _CELLS_AT_ONCE))
            cdf = np.vstack([rough_cdf(self.log_pgf, some, size) for some in pieces])
            for some in np.array_split(queries, -(-len(queries) * size // _CELLS_AT_ONCE)):
                excess = cdf[members.searchsorted(laws[some])] - levels[some, None]
                clear = (np.abs(excess) > ROUGH_ERROR).all(1) & (excess[:, -1] > 0)
                result[some[clear]] = np.count_nonzero(excess[clear] < 0, axis=1)
        return result

    def ppf(self, laws: Rows, levels: Values) -> Values:
        result = self._clear_quantiles(laws, levels)
        if len(rest := np.flatnonzero(np.isnan(result) & ~np.isnan(self.mean[laws]))):
            result[rest] = self._bisected_quantiles(laws[rest], levels[rest])
        return result

    def _least_quantiles(self, laws: Rows, levels: Values) -> Values:
        """Chernoff's bound, for laws whose mean is far beyond their first window; else 0.

        A zero-inflated law with a huge mean would otherwise try every window on the way.
        """
        (low, first), result = self._first_windows, np.zeros(len(laws))
        if len(far := np.flatnonzero((self.mean - low > 16 * first)[laws])):
            distinct, rows = np.unique(laws[far], return_inverse=True)
            rates = 2.0 ** -np.arange(np.log2(MAX_MEAN) + 4)
            logs = self.log_pgf(distinct, np.expm1(-rates) + 0j).real[rows]
            bounds = (np.log(levels[far, None]) - _LOG_ERROR - logs) / rates
            result[far] = np.floor(np.nan_to_num(bounds, posinf=0).max(1))
        return result

    def _bisected_quantiles(self, laws: Rows, levels: Values) -> Values:
        def find(window: Window, queries: Rows, rows: Rows) -> np.ndarray:
            def bisected(cdf: Callable[[np.ndarray], Values], some: Rows) -> np.ndarray:
                level, step = levels[queries[some]] - ROUNDING, window.width
                beyond = cdf(np.full(len(some), step - 1)) < level
                found = np.zeros(len(some), np.int64)
                while (step := step // 2) and not beyond.all():
                    found += step * (cdf(found + step - 1) < level)
                return np.where(beyond, window.width, found)

            return window.read(CDF, rows, bisected)

        return self._locate(laws, find, least=self._least_quantiles(laws, levels))

    def mode(self, laws: Rows, _: Values) -> Values:
        def find(window: Window, queries: Rows, rows: Rows) -> np.ndarray:
            pmf = window.table(PMF)
            best = pmf.max(1)
            found = (pmf >= best[:, None] * (1 - 1e-11)).argmax(1)
            return np.where(1 - pmf.sum(1) > best, window.width, found)[rows]

        return self._locate(laws, find, whole=True)
