"""A season of a series' own, by the ratio to a moving average.

For each phase of the cycle, O is the sum of the counts there and E that of their moving averages.
The seasonal index is O / E, drawn toward 1 unless the quasi-Poisson deviance speaks for it:

    1 + (O / E - 1) expit((O log(O / E) - O + E) / dispersion - price).

That is about the posterior mean under a spike-and-slab prior, so a sharp peak keeps its height
while the other phases stay flat. A past period's index is made without its own cycle, so an event
that did not repeat cannot pass for a season.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from inarjax.joint.one_step import TINY_MEAN
from inarjax.prediction.track_record import Cells, Each
from inarjax.runtime.schedule import Rows

# These change a result.
_PRICE = 1.5  # the log of the prior odds against a phase's having an index: about one in five has
_ROUNDS = 3  # the first has one mean for the whole history, the others a moving average
_LEAST_SUM = 0.05  # dispersions, added to O and E in a trough so that no index is 0
# Half-widths of the kernel over the phases, in cycles: none, and about a week and three of a year.
_WIDTHS = 0, 1 / 50, 1 / 17
# A season is worth trying where the counts are correlated a cycle apart, by this many standard
# errors and by at least this much. One that could win shows far more.
_LEAST_Z = 1.5
_LEAST_CORRELATION = 0.1
_SHARP = 6  # that is about a moving average over a third of the cycle, which takes out slow drift
_LEAST_REACH = 12  # but over 25 periods or more, so that it adds little noise of its own


class OwnSeason(NamedTuple):
    """Indices that multiply the panel's model.

    Attributes:
        past: In each period, from the other cycles.
        by_phase: From all the cycles. The last period has phase 0.
        excess: The variance about them over the mean, less 1.
    """

    cycle: float
    past: Cells
    by_phase: Float[np.ndarray, "n phases"]
    excess: Each

    def ahead(self, rows: Rows, steps: Int[np.ndarray, "n steps"]) -> Float[np.ndarray, "n steps"]:
        """So many periods after the last."""
        return self.by_phase[rows[:, None], _slots(steps, self.cycle) % int(self.cycle)]


def _slots(periods: Int[np.ndarray, "*shape"], cycle: float) -> Int[np.ndarray, "*shape"]:
    """Places on an axis with a whole number of them in a cycle. A leap period shares its place."""
    return np.floor(periods * int(cycle) / cycle + 0.5).astype(int)


def _moving_sum(values: Cells, before: int, after: int) -> Cells:
    width = before + after + 1
    sums = np.zeros((len(values), values.shape[1] + width))
    within = values.cumsum(1, out=sums[:, before + 1 : sums.shape[1] - after])
    sums[:, sums.shape[1] - after :] = within[:, -1:]
    return np.maximum(sums[:, width:] - sums[:, :-width], 0)


def _moving_average(counts: Cells, factors: Cells, reach: int) -> Cells:
    """Per unit of the factors, over so many periods on either side."""
    totals = _moving_sum(factors, reach, reach)
    return _moving_sum(counts, reach, reach) / np.maximum(totals, TINY_MEAN)


def _smoothed(values: Cells, reach: int) -> Cells:
    """With a triangular kernel whose peak is 1."""
    return _moving_sum(_moving_sum(values, reach, 0), 0, reach) / (reach + 1) if reach else values


def _indices(observed: np.ndarray, expected: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    observed = np.maximum(observed, 0)
    expected = np.maximum(expected, TINY_MEAN)
    least = np.where(observed < expected, _LEAST_SUM * dispersion, 0)
    ratio = (observed + least) / (expected + least)
    evidence = scipy.special.kl_div(observed, expected) / dispersion
    return 1 + (ratio - 1) * scipy.special.expit(evidence - _PRICE)


def kernel_reaches(cycle: float) -> list[int]:
    """The kernels' half-widths, in periods."""
    return sorted({int(cycle * width) for width in _WIDTHS})


def may_repeat(counts: Cells, factors: Cells, cycle: float) -> Bool[np.ndarray, " n"]:
    """By the autocorrelation about a moving average, on a scale of square roots."""
    lag = round(cycle)
    errors = np.sqrt(counts) - np.sqrt(
        factors * _moving_average(counts, factors, max(lag // _SHARP, _LEAST_REACH))
    )
    seen = factors > 0
    errors = np.where(seen, errors - (errors.sum(1) / seen.sum(1))[:, None], 0)
    correlation = np.vecdot(errors[:, lag:], errors[:, :-lag]) / np.vecdot(errors, errors)
    return correlation > np.maximum(_LEAST_Z / np.sqrt(seen.sum(1)), _LEAST_CORRELATION)


def own_season(counts: Cells, factors: Cells, cycle: float, reach: int) -> OwnSeason:
    """Beyond any that the `factors` have. Neighbouring phases are smoothed within `reach`."""
    series, length = counts.shape
    phases = int(cycle)
    slots = _slots(np.arange(1 - length, 1), cycle)
    cycles = 1 - slots[0] // phases
    slots += (cycles - 1) * phases
    firsts = np.flatnonzero(np.diff(slots, prepend=-1))
    y, s = np.zeros((2, series, cycles * phases))
    y[:, slots[firsts]] = np.add.reduceat(counts, firsts, 1)
    s[:, slots[firsts]] = np.add.reduceat(factors, firsts, 1)

    def by_phase(values: Cells) -> tuple[Float[np.ndarray, "n phases"], Cells]:
        """The sums over all cycles; and for each slot, over the other cycles."""
        folded = _smoothed(values, reach).reshape(series, cycles, phases)
        total = folded.sum(1)
        return total, (total[:, None] - folded).reshape(y.shape)

    observed, observed_elsewhere = by_phase(y)
    indices = None
    for _ in range(_ROUNDS):
        if indices is None:
            usual = s * (y.sum(1) / s.sum(1))[:, None]
        else:
            usual = s * _moving_average(y, s * np.tile(indices, cycles), phases)
        expected, expected_elsewhere = by_phase(usual)
        # The dispersion is that about the plain ratios, whose own noise adds this share to it.
        share = usual / expected_elsewhere
        known = expected_elsewhere > TINY_MEAN
        squares = np.sum((y - observed_elsewhere * share) ** 2 / (1 + share), 1, where=known)
        dispersion = np.fmax(squares / np.sum(y, 1, where=known).clip(1), 1)[:, None]
        indices = _indices(observed, expected, dispersion)
    assert indices is not None
    past = _indices(observed_elsewhere, expected_elsewhere, dispersion)
    return OwnSeason(cycle, past[:, slots], indices, dispersion[:, 0] - 1)
