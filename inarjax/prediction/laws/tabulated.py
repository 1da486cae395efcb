"""Laws that are known as a list of counts and their probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Complex, Float

from inarjax.numerics import complex_logs
from inarjax.prediction.laws.inversion import ROUNDING, TOL, Laws, Values
from inarjax.prediction.laws.windows import CDF, PMF, SUMMED_CDF
from inarjax.runtime.schedule import Rows

Entries = Float[np.ndarray, "n width"]


def _log_pgf(support: Entries, pmf: Entries, laws: Rows, w: np.ndarray) -> np.ndarray:
    log_s = complex_logs.log1p(w)
    less_1 = [pmf[law] @ complex_logs.expm1(support[law, :, None] * log_s) for law in laws]
    return complex_logs.log1p(np.array(less_1))


def log_pgf_of_pmf(pmf: Entries, w: Complex[np.ndarray, " m"]) -> Complex[np.ndarray, "n m"]:
    """log E[(1 + w)^X], from the probabilities of 0, 1, 2, ..."""
    log_s, less_1 = complex_logs.log1p(w), []
    for some in np.array_split(log_s, -(-len(w) * pmf.shape[1] // (1 << 20))):
        powers = complex_logs.expm1(np.arange(pmf.shape[1])[:, None] * some)
        less_1.append((pmf @ powers.view(float)).view(complex))
    return complex_logs.log1p(np.hstack(less_1))


@dataclass(frozen=True)
class TabulatedLaws(Laws):
    """Every answer is read from the list.

    Attributes:
        support: Each law's counts, in rising order. The last may be repeated, with no weight.
        weights: Their probabilities.
    """

    support: Entries
    weights: Entries

    @classmethod
    def of(cls, support: Entries, weights: Entries) -> TabulatedLaws:
        mean = (weights * support).sum(1)
        variance = (weights * (support - mean[:, None]) ** 2).sum(1)
        log_pgf = partial(_log_pgf, support, weights)
        return cls(mean, variance, log_pgf, False, TOL, support, weights)

    @classmethod
    def of_draws(cls, draws: Float[np.ndarray, "n paths"]) -> TabulatedLaws:
        """The empirical laws. One with a NaN among its draws is NaN."""
        draws = np.sort(draws, axis=1)
        rank = (np.diff(draws, prepend=draws[:, :1]) > 0).cumsum(1)
        width = int(rank[:, -1].max()) + 1
        cells = (rank + width * np.arange(len(draws))[:, None]).ravel()
        support = np.repeat(draws[:, -1], width)
        support[cells] = draws.ravel()
        weights = np.bincount(cells, minlength=len(support)) / draws.shape[1]
        return cls.of(support.reshape(-1, width) + 0 * draws[:, -1:], weights.reshape(-1, width))

    @classmethod
    def joined(cls, parts: Sequence[TabulatedLaws]) -> TabulatedLaws:
        width = max(each.support.shape[1] for each in parts)
        room = [((0, 0), (0, width - each.support.shape[1])) for each in parts]
        support = [np.pad(each.support, pad, "edge") for each, pad in zip(parts, room, strict=True)]
        weights = [np.pad(each.weights, pad) for each, pad in zip(parts, room, strict=True)]
        return cls.of(np.vstack(support), np.vstack(weights))

    @staticmethod
    def _at_most(rising: Entries, laws: Rows, values: Values) -> Rows:
        """How many of each law's entries are no more than the value, by bisection."""
        found, width = np.zeros(len(laws), int), rising.shape[1]
        for power in reversed(range(width.bit_length())):
            more = np.minimum(found + (1 << power), width)
            found = np.where(rising[laws, more - 1] <= values, more, found)
        return found

    def cumulated(
        self, laws: Rows, counts: Values, orders: tuple[int, ...]
    ) -> Float[np.ndarray, "orders queries"]:
        def sums(terms: Entries, up_to: Values) -> Values:
            running = np.pad(terms.cumsum(1), ((0, 0), (1, 0)))
            return running[laws, self._at_most(self.support, laws, up_to)]

        cdf = sums(self.weights, counts)
        found = {
            PMF: cdf - sums(self.weights, counts - 1),
            CDF: cdf,
            SUMMED_CDF: cdf * (counts + 1) - sums(self.weights * self.support, counts),
        }
        unknown = np.isnan(counts) | np.isnan(self.mean[laws])
        return np.where(unknown, np.nan, [found[order] for order in orders])

    def ppf(self, laws: Rows, levels: Values) -> Values:
        place = self._at_most(self.weights.cumsum(1)[:, :-1], laws, levels - ROUNDING)
        return self.support[laws, place] + 0 * (levels + self.mean[laws])

    def mode(self, laws: Rows, _: Values) -> Values:
        best = self.weights >= self.weights.max(1, keepdims=True) * (1 - 1e-11)
        return self.support[laws, best.argmax(1)[laws]] + 0 * self.mean[laws]
