"""The innovations' law for many parameter vectors, as NumPy arrays. The pmf always adds up to 1."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int, Real

from inarjax.families.base import Family
from inarjax.numerics import complex_logs
from inarjax.numerics.interpreter import tabulate
from inarjax.numerics.power_series import SERIES_ORDER, log_pgf_series, polynomial
from inarjax.runtime.schedule import Rows

MAX_TABLE = 1 << 22
_CELLS_AT_ONCE = 1 << 20
_POWERS_AT_ONCE = 1 << 16
_BELL_POINTS = 256
_DIED_OUT = 90.0
_LAST_PROBE = 2.0**31  # where the search for a window ends, for a family without a formula
_LAST_WHOLE = 2.0**50  # doubles hold every whole number up to here, and sums of a few


class Law(NamedTuple):
    """Outside [low, high], apart from 0, every probability is below exp(-45) of the largest."""

    low: Float[np.ndarray, " n"]
    high: Float[np.ndarray, " n"]
    log_mass: Float[np.ndarray, " n"]
    cumulants: Float[np.ndarray, "4 n"]

    @property
    def summable(self) -> Bool[np.ndarray, " n"]:
        """Where the window holds the whole law."""
        return (self.high < _LAST_WHOLE) & (self.high != _LAST_PROBE) & np.isfinite(self.log_mass)


def _law(family: Family, *own: Array) -> list[Array]:
    return [*family._window(*own), family._log_mass(*own), *family._cumulants(*own)]


def _log_weight(family: Family, y: Array, *own: Array) -> Array:
    return family.log_weight(y, *own)


def distinct_laws(params: Float[np.ndarray, "k n"]) -> tuple[Float[np.ndarray, "k m"], Rows]:
    """The parameter vectors without those that repeat the one before, and where each went."""
    new = np.r_[True, (params[:, 1:] != params[:, :-1]).any(0)]
    return params[:, new], np.cumsum(new) - 1


def law_of(family: Family, params: Float[np.ndarray, "k n"]) -> Law:
    low, high, log_mass, *cumulants = tabulate(_law, (family,), *params)
    return Law(np.maximum(np.floor(low), 1), np.ceil(high), log_mass, np.stack(cumulants))


def log_weights(
    family: Family, counts: Real[np.ndarray, "#n m"], params: Float[np.ndarray, "k n"]
) -> Float[np.ndarray, "n m"]:
    """The log-pmf plus `Law.log_mass`, at any number of counts for each parameter vector."""
    rows = max(_POWERS_AT_ONCE // max(counts.shape[1], 1), 1)
    return tabulate(_log_weight, (family,), counts, *params[..., None], rows=rows)[0]


def groups_of_like_width(widths: Int[np.ndarray, " n"]) -> Iterator[tuple[int, Rows]]:
    """(width, rows) for the rows of each positive width, as many at a time as fit in memory."""
    for width in np.unique(widths[widths > 0]).tolist():
        members, step = np.flatnonzero(widths == width), max(_CELLS_AT_ONCE // width, 1)
        for start in range(0, len(members), step):
            yield width, members[start : start + step]


def power_of_two(needed: np.ndarray) -> Int[np.ndarray, "*shape"]:
    """The least one that is at least `needed`."""
    return 2 ** np.ceil(np.log2(needed)).astype(np.int64)


class Pgf:
    """Generating functions, in closed form where the family has one and else from the pmf.

    Attributes:
        mean, variance: NaN for a law that lies beyond what can be summed.
        cost: The size of each law's table: 0 if it needs none, and inf if it is too wide for one.
    """

    def __init__(self, family: Family, params: Float[np.ndarray, "k n"]) -> None:
        self.family, self.params = family, params
        self.mean, self.variance, self.cost, self._low, self._stride = np.zeros((5, len(params.T)))
        closed = family._has_pgf(*params)
        if closed.any():
            self.mean[closed], self.variance[closed] = family._mean_and_variance(*params[:, closed])
        if len(summed := np.flatnonzero(~closed)):
            law = law_of(family, params[:, summed])
            moments = np.where(law.summable, law.cumulants[:2], np.nan)
            self.mean[summed], self.variance[summed] = moments
            needed = law.high - law.low + 1
            # A smooth bell far from 0 is known from a few evenly spaced counts.
            bell = family.smooth & (law.high < 4 * law.low)
            stride = np.where(bell, np.ceil(needed / (_BELL_POINTS - 1)), 1)
            width = np.where(law.summable, np.maximum(needed / stride + 1, 16), np.inf)
            self.cost[summed] = np.where(width <= MAX_TABLE, 2 ** np.ceil(np.log2(width)), np.inf)
            self._low[summed], self._stride[summed] = law.low, stride

    def take(self, rows: Rows) -> Pgf:
        """These laws alone. Their tables are made when first needed, and go with the result."""
        part = object.__new__(Pgf)
        part.family = self.family
        for name in ("params", "mean", "variance", "cost", "_low", "_stride"):
            setattr(part, name, getattr(self, name)[..., rows])
        return part

    def forgo(self, rows: Rows) -> None:
        """Make no tables for these laws."""
        self.cost[rows] = np.inf

    def _counts(self, rows: Rows, width: int) -> Float[np.ndarray, "rows width"]:
        """Those of a table: 0, low, low + stride, ..."""
        counts = self._low[rows, None] + self._stride[rows, None] * np.arange(-1, width - 1)
        counts[:, 0] = 0
        return counts

    @cached_property
    def _tables(self) -> tuple[list[Float[np.ndarray, "m width"]], Rows, Rows]:
        """Probabilities of the `_counts`; and each law's table and row in it."""
        tables: list[np.ndarray] = []
        table_of, place = np.full((2, len(self.cost)), -1)
        for width, rows in groups_of_like_width(np.nan_to_num(self.cost, posinf=0).astype(int)):
            logs = log_weights(self.family, self._counts(rows, width), self.params[:, rows])
            weights = np.exp(logs - logs.max(1, keepdims=True))
            weights[:, 1:] *= self._stride[rows, None]
            table_of[rows], place[rows] = len(tables), np.arange(len(rows))
            tables.append(weights / weights.sum(1, keepdims=True))
        return tables, table_of, place

    def _log_of_table(self, pmf: np.ndarray, rows: Rows, w: np.ndarray) -> np.ndarray:
        log_s, stride = complex_logs.log1p(w), self._stride[rows, None]
        # Inside the unit circle the powers die out, and the far tail is not needed.
        terms = int(min(_DIED_OUT / max(-log_s.real.max(), 1e-9) + 2, pmf.shape[1]))
        rest = polynomial(pmf[:, 1:terms], complex_logs.exp(stride * log_s))
        rest[(stride > 1) & (np.abs(log_s.imag) * stride > np.pi)] = 0  # the spacing's echoes
        rest = self._low[rows, None] * log_s + complex_logs.log(rest)
        return complex_logs.logaddexp(np.log(pmf[:, :1]), rest)

    @cached_property
    def _series(self) -> tuple[Float[np.ndarray, "n order"], Float[np.ndarray, " n"]]:
        """For the laws with tables: the Taylor series of the log in w, and how far it holds."""
        tables, table_of, place = self._tables
        series, radius = np.zeros((len(place), SERIES_ORDER)), np.zeros(len(place))
        for index, pmf in enumerate(tables):
            rows = np.flatnonzero(table_of == index)
            series[rows], radius[rows] = log_pgf_series(self._counts(rows, pmf.shape[1]), pmf)
        return series, radius

    def _by_tables(self, rows: Rows, w: Complex[np.ndarray, "rows m"]) -> np.ndarray:
        (tables, table_of, place), result = self._tables, np.empty_like(w)
        for index in np.unique(table_of[rows]):
            some = np.flatnonzero(table_of[rows] == index)
            # The powers of so many points stay in the cache.
            points = max(_POWERS_AT_ONCE // int(tables[index].shape[1] ** 0.5), 256)
            step = max(points // w.shape[1], 1)
            for first, start in product(range(0, len(some), step), range(0, w.shape[1], points)):
                laws = rows[few := some[first : first + step]]
                piece = np.s_[few, start : start + points]
                result[piece] = self._log_of_table(tables[index][place[laws]], laws, w[piece])
        return result

    def _by_series(self, rows: Rows, w: Complex[np.ndarray, "rows m"]) -> np.ndarray:
        result = np.zeros_like(w)
        for coefficients in self._series[0][rows].T[::-1, :, None]:
            result.real += coefficients
            result *= w
        return result

    def _by_formula(self, rows: Rows, w: Complex[np.ndarray, "rows m"]) -> np.ndarray:
        return self.family._log_pgf(w, *self.params[:, rows, None])

    def log(
        self,
        rows: Rows,
        w: Complex[np.ndarray, "rows m"],
        sizes: Float[np.ndarray, " rows"] | None = None,
    ) -> Complex[np.ndarray, "rows m"]:
        """log E[(1 + w)^y] for each of these laws; NaN for one that is too wide.

        `sizes` are the `largest_part` of w, if known.
        """
        mean, cost = self.mean[rows], self.cost[rows]
        sizes = complex_logs.largest_part(w) if sizes is None else sizes
        # So near 1 that the next term is below rounding, the function is a straight line.
        curved = (self.variance[rows] + mean * (1 + mean)) * sizes**2 > 1e-16
        near = tabled = curved & (cost > 0) & np.isfinite(cost)
        if tabled.any():
            near = tabled & (2**0.5 * sizes < self._series[1][rows])
        ways = [curved & (cost == 0), near, tabled & ~near]
        methods = [self._by_formula, self._by_series, self._by_tables]
        for chosen, method in zip(ways, methods, strict=True):
            if chosen.all():
                return method(rows, w)
        result = np.where(np.isinf(cost), np.nan, mean)[:, None] * w
        for chosen, method in zip(ways, methods, strict=True):
            if chosen.any():
                result[chosen] = method(rows[chosen], w[chosen])
        return result

    def __call__(
        self, rows: Rows, s: Complex[np.ndarray, "rows m"]
    ) -> Complex[np.ndarray, "rows m"]:
        with np.errstate(all="ignore"):
            return np.exp(self.log(rows, np.ascontiguousarray(s - 1, complex)))
