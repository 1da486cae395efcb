"""Distributions that are known only from simulated paths."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from inarjax.numerics import complex_logs
from inarjax.prediction.inversion import TOL, Laws, Values
from inarjax.prediction.windows import CDF, PMF, SUMMED_CDF
from inarjax.runtime.schedule import Rows

PATHS = 2000
SIMULATED = f"simulated: from {PATHS:,} paths, since these innovations give a level no closed form"


@dataclass(frozen=True)
class Sampled(Laws):
    """Each law gives its `draws`, which are sorted, the same weight."""

    draws: Float[np.ndarray, "n paths"]

    @classmethod
    def of(cls, draws: Float[np.ndarray, "n paths"]) -> Sampled:
        draws = np.sort(draws, axis=1)

        def log_pgf(laws: Rows, w: np.ndarray) -> np.ndarray:
            log_s, rows = complex_logs.log1p(w), []
            for values, times in (np.unique(draws[law], return_counts=True) for law in laws):
                rows.append(times @ complex_logs.expm1(values[:, None] * log_s) / times.sum())
            return complex_logs.log1p(np.array(rows))

        return cls(draws.mean(1), draws.var(1), log_pgf, False, TOL, draws)

    def _at_most(self, laws: Rows, counts: Values) -> Rows:
        """How many draws are no more than each count."""
        found, paths = np.zeros(len(laws), int), self.draws.shape[1]
        for power in reversed(range(paths.bit_length())):
            more = np.minimum(found + (1 << power), paths)
            found = np.where(self.draws[laws, more - 1] <= counts, more, found)
        return found

    def cumulated(
        self, laws: Rows, counts: Values, orders: tuple[int, ...]
    ) -> Float[np.ndarray, "orders queries"]:
        number, sums = self._at_most(laws, counts), np.pad(self.draws.cumsum(1), ((0, 0), (1, 0)))
        found = {
            PMF: number - self._at_most(laws, counts - 1),
            CDF: number,
            SUMMED_CDF: number * (counts + 1) - sums[laws, number],
        }
        shares = np.array([found[order] for order in orders]) / self.draws.shape[1]
        return np.where(np.isnan(counts) | np.isnan(self.mean[laws]), np.nan, shares)

    def ppf(self, laws: Rows, levels: Values) -> Values:
        place = np.ceil(np.nan_to_num(levels) * self.draws.shape[1] - 1e-9).astype(int) - 1
        return self.draws[laws, place.clip(0)] + 0 * levels

    def mode(self, laws: Rows, _: Values) -> Values:
        places = np.arange(self.draws.shape[1])
        starts = np.maximum.accumulate((np.diff(self.draws, prepend=-1) != 0) * places, axis=1)
        return self.draws[laws, (places - starts).argmax(1)[laws]]
