"""From generating functions to tables of probabilities, each series on a support of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft

from inarjax.runtime.schedule import Rows

MAX_CELLS = 1 << 24  # steps times support, for one series
_CELLS_AT_ONCE = 1 << 18

Steps = Float[np.ndarray, "n steps"]
# (which series, points on the unit circle) -> each step's generating function there
Pgf = Callable[[Rows, Complex[np.ndarray, " m"]], Complex[np.ndarray, "n steps m"]]


class Scores(NamedTuple):
    """How observed counts sit in their distributions."""

    probability: Steps
    below: Steps  # P(X < count)
    tail: Steps  # P(X >= count)
    brier: Steps
    rps: Steps


class Table(NamedTuple):
    """P(low + j) in `pmf[..., j]`, for some of the series."""

    rows: Rows
    low: Int[np.ndarray, "n steps"]
    pmf: Float[np.ndarray, "n steps width"]

    def _at(
        self, values: np.ndarray, counts: np.ndarray, before: float, beyond: float
    ) -> np.ndarray:
        """Look up whole counts, which may have further axes in front."""
        series, steps, width = self.pmf.shape
        index = np.nan_to_num(np.clip(counts - self.low, -1, width)).astype(np.int64)
        found = values[np.arange(series)[:, None], np.arange(steps), np.clip(index, 0, width - 1)]
        found = np.where(index < 0, before, np.where(index >= width, beyond, found))
        return np.where(np.isnan(counts), np.nan, found)

    def probability(self, counts: np.ndarray) -> np.ndarray:
        return self._at(self.pmf, np.floor(counts), 0, 0) * (np.floor(counts) == counts)

    def cdf(self, counts: np.ndarray) -> np.ndarray:
        return self._at(np.minimum(self.pmf.cumsum(2), 1), np.floor(counts), 0, 1)

    def sf(self, counts: np.ndarray) -> np.ndarray:
        from_above = np.minimum(self.pmf[..., ::-1].cumsum(2)[..., ::-1], 1)
        return self._at(from_above, np.floor(counts) + 1, 1, 0)

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        # Rounding must not move a quantile that the distribution function meets exactly.
        cdf, flat = self.pmf.cumsum(2)[..., :-1], levels.reshape(-1, *self.low.shape)
        short = [np.count_nonzero(cdf < level[..., None] - 1e-13, axis=2) for level in flat]
        return self.low + np.reshape(short, levels.shape)

    def mode(self) -> np.ndarray:
        return self.low + (self.pmf >= self.pmf.max(2, keepdims=True) - 1e-14).argmax(2)

    def scores(self, counts: Steps) -> Scores:
        width, probability = self.pmf.shape[2], self.probability(counts)
        index = counts - self.low
        rps = ((self.pmf.cumsum(2) - (np.arange(width) >= index[..., None])) ** 2).sum(2)
        rps += np.maximum(-index, 0) + np.maximum(index - width, 0)
        brier = 1 - 2 * probability + (self.pmf**2).sum(2)
        return Scores(probability, self.cdf(counts - 1), self.sf(counts - 1), brier, rps)


def invert(pgf: Pgf, mean: Steps, variance: Steps, reach: Steps, tol: float) -> Iterator[Table]:
    """Tables that each leave out about `tol` at most. Series too wide for that are left out.

    `reach` is a guess at how far above the mean the tail extends. The FFT wraps whatever lies
    outside a support into it, which moves the mean by that mass times the width, so comparing
    with the known mean measures it.
    """
    spread, steps = np.sqrt(np.maximum(variance, 0)), mean.shape[1]
    depth = np.sqrt(-2 * np.log(tol))
    low = np.maximum(np.floor(mean - (depth + 1) * spread), 0).astype(np.int64)
    needed = (mean + np.maximum(depth * spread, reach) + 2 - low).max(1)
    widths = 2 ** np.ceil(np.log2(np.clip(needed, 8, 2.0**40))).astype(np.int64)
    while (width := int(widths.min())) * steps <= MAX_CELLS:
        members, turns = np.flatnonzero(widths == width), np.arange(width // 2 + 1)
        circle = np.exp(-2j * np.pi * np.arange(width) / width)
        pieces = -(-len(members) * steps * width // _CELLS_AT_ONCE)
        for rows in np.array_split(members, min(pieces, len(members))):
            values = pgf(rows, circle[turns])
            if low[rows].any():
                values *= circle[-low[rows][..., None] * turns % width]
            pmf = fft.irfft(values, width)
            wrapped = np.abs(pmf @ np.arange(width) + low[rows] - mean[rows]) / width
            rounding = 4e-15 * (mean[rows] + spread[rows] + steps)
            good = (wrapped <= tol + rounding).all(1)
            if good.any():
                yield Table(rows[good], low[rows[good]], np.maximum(pmf[good], 0))
            widths[rows] = np.where(good, 1 << 50, 2 * width)
            low[rows] = np.maximum(low[rows] - width // 2, 0)
