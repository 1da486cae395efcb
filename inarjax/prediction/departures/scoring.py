"""The probabilities by which a series' own models are held against the panel's.

Each one-step forecast is the negative binomial with its mean and variance, mixed with a little of a
law whose tail is so heavy that no single count decides.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from inarjax.prediction.track_record import Cells, Each, TrackRecord

Lengths = Int[np.ndarray, " lengths"]  # of windows

# These change a result.
# The heavy tail has the share of the series' errors that are so many standard deviations out. So a
# burst is no news where there were others. It stays within limits, as a change adds to that share.
_OUTLYING = 3.0
_HEAVY_TAIL = 1e-3, 0.05
_PRIOR_COUNTS = 4  # the weight of the earlier dispersion, against the positive counts since
_UNWARRANTED = 3  # times a dispersion: more than the error of its estimate
_ESTABLISHED = 12  # counts before a window, beyond its own length, that show a dispersion
_NO_CHANCE = -600.0  # a log-probability that is as good as any lower, whose exponential is slow
_LEAST_EXCESS = 1e-4  # below, the log-gammas of the negative binomial lose their digits


def _log_heavy_tail(counts: Cells, mean: Cells) -> Cells:
    """The law with P(Y >= y) = m / (m + y), whose median m is about the `mean`."""
    median = mean + 0.5
    return np.log(median / ((counts + median) * (counts + median + 1)))


def _log_negative_binomial(counts: Cells, mean: Cells, variance: Cells) -> Cells:
    """Less the log of the counts' factorials."""
    excess = np.maximum(variance / mean - 1, _LEAST_EXCESS)
    size = mean / excess
    logs = counts * np.log(excess) - (counts + size) * np.log1p(excess)
    some = counts > 0
    logs[some] += scipy.special.gammaln((counts + size)[some]) - scipy.special.gammaln(size[some])
    return logs


class Baseline(NamedTuple):
    """Some periods, and their log-probabilities under the heavy tail and the panel's model."""

    record: TrackRecord
    heavy_share: Float[np.ndarray, "n 1"]
    log_factorials: Cells
    heavy: Cells
    logs: Cells

    @classmethod
    def of(cls, record: TrackRecord, periods: int) -> Baseline:
        """For the last so many `periods`."""
        outlying = (record.counts - record.mean) ** 2 > _OUTLYING**2 * record.variance
        share = (outlying & record.scored).sum(1) / record.scored.sum(1).clip(1)
        record = record.last(periods)
        heavy = _log_heavy_tail(record.counts, record.mean)
        factorials = scipy.special.gammaln(record.counts + 1)
        found = cls(record, np.clip(share, *_HEAVY_TAIL)[:, None], factorials, heavy, 0 * heavy)
        return found._replace(logs=found.log_chances(record.mean, record.variance))

    def last(self, periods: int, but: int = 0) -> Baseline:
        kept = np.s_[:, -periods : -but or None]
        record, factorials = self.record.last(periods, but), self.log_factorials[kept]
        return Baseline(record, self.heavy_share, factorials, self.heavy[kept], self.logs[kept])

    def log_chances(self, mean: Cells, variance: Cells) -> Cells:
        usual = _log_negative_binomial(self.record.counts, mean, variance) - self.log_factorials
        share = self.heavy_share
        # The heavy tail's chance is far above underflow, so the sum needs no scaling.
        return np.log(
            (1 - share) * np.exp(np.maximum(usual, _NO_CHANCE)) + share * np.exp(self.heavy)
        )

    def gains(self, log_chances: Cells) -> Cells:
        return np.where(self.record.scored, log_chances - self.logs, 0)


def own_excess(record: TrackRecord, mean: Cells, widening: Cells | float, before: Each) -> Each:
    """By Pearson's statistic, drawn toward the one `before` on a log scale."""
    used = record.scored & np.isfinite(widening)
    weights = 1 / (mean + 1 + before[:, None])  # not 1 / mean, or one rare count would decide
    squares = np.sum(weights * ((record.counts - mean) ** 2 / widening - mean), 1, where=used)
    found = np.fmax(squares / np.sum(weights * mean * record.swell, 1, where=used), 0)
    telling = (used & (record.counts > 0)).sum(1)
    share = telling / (telling + _PRIOR_COUNTS)
    return np.expm1(share * np.log1p(found) + (1 - share) * np.log1p(before))


def excess_before(record: TrackRecord, lengths: Lengths) -> Float[np.ndarray, "n lengths"]:
    """What the errors show before the last so many periods, drawn toward what is usual."""

    def earlier(cells: Cells) -> Cells:
        cells = np.where(record.scored, cells, 0)
        since = cells[:, : -lengths[-1] - 1 : -1].cumsum(1)[:, lengths - 1]
        return cells.sum(1, keepdims=True) - since

    surplus = earlier((record.counts - record.mean) ** 2 - record.variance)
    known = earlier(np.ones(1))
    shown = record.excess[:, None] + surplus / earlier(record.mean * record.swell)
    share = known / (known + _PRIOR_COUNTS)
    usual = record.usual_excess[:, None]
    return np.fmax(np.where(known > 0, usual + share * (shown - usual), usual), 0)


def to_beat(record: TrackRecord, lengths: Lengths, before: Cells) -> Baseline:
    """The panel's model, with no more dispersion than a few times what the errors warrant.

    A huge one makes zeros probable at any mean. And one that has grown to cover a change makes that
    no surprise, so the one from before the change is taken if it does better.
    """

    def held_to(shown: Each) -> Baseline:
        most = _UNWARRANTED * (1 + np.maximum(shown, record.usual_excess)) - 1
        excess = np.minimum(record.excess, most)
        held = record._replace(variance=record.variance_with(excess), excess=excess)
        return Baseline.of(held, lengths[-1])

    established = record.scored.sum(1, keepdims=True) >= 2 * lengths + _ESTABLISHED
    whole = held_to(before[:, 0])
    calm = held_to(np.minimum(before[:, 0], np.min(before, 1, where=established, initial=np.inf)))
    better = whole.gains(calm.logs).sum(1, keepdims=True) > 0
    return whole._replace(logs=np.where(better, calm.logs, whole.logs))
