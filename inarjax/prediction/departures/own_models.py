"""The models that a series may have followed lately instead of the panel's, and the odds for each.

An own model has held for the last k periods. It has a dispersion of its own, and its mean is the
panel's, or else

    s[t] index[t] N[t] / D[t],

where s is the panel's factor, and the index is 1 or that of an own season. N and D are discounted
sums, since the change, of the counts and of s index. Its log odds against the panel's model are

    log prior + sum over those periods of (log p_own(y[t]) - log p_panel(y[t])),

from one-step forecasts. Each is the negative binomial with its mean and variance, mixed with a
little of a law whose tail is so heavy that no single count decides. The prior is that of a chain
which seldom leaves the panel's model, and has a chance to come back in every period.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from inarjax.numerics.filters import discounted
from inarjax.prediction.departures.own_season import OwnSeason, may_repeat, own_season, reaches
from inarjax.prediction.track_record import TINY_MEAN, Cells, Each, TrackRecord
from inarjax.runtime.schedule import Rows

Memory = Sequence[tuple[float, float]]  # of a level: weights that add up to 1, with their discounts

# These change a result. The priors were set on the panels of docs/validation.md, as the highest
# round figures at which none of them lost.
_CHANGE = 3e-4  # the chance, in a period, of a change of the level, and of the dispersion
_NEW_SEASON = 1e-5  # and of the seasonal pattern
_OWN_SEASON = 1e-3  # the chance that a series has always had a season of its own
_RETURN = 0.05  # minus the log of the chance that a change lasts one more period
_SEASON_FADES = 0.01  # the same for such a season. Over years a slight gain is not worth the risk.
# The heavy tail has the share of the series' errors that are so many standard deviations out. So a
# burst is no news where there were others. It stays within limits, as a change adds to that share.
_OUTLYING = 3.0
_HEAVY_TAIL = 1e-3, 0.05
_PRIOR_COUNTS = 4  # the weight of the earlier dispersion, against the positive counts since
_LONGEST = 128  # periods since a change. So many also show the level after an older one.
_CYCLES = 2  # that a new pattern needs, as each is forecast from the others
_LEAST_CYCLES = 1.5  # of a whole history. Half of the phases have then come round.
_WINDOWS_IN_AN_OCTAVE = 2  # so the longest that lies after a change has over 70% of its counts
_SLOW = 0.95  # the discount of an own level that drifts slowly
_LEAST_EXCESS = 1e-4  # below, the log-gammas of the negative binomial lose their digits


class OwnModel(NamedTuple):
    """For some `rows` of a track record.

    Attributes:
        periods: k.
        excess: The variance of the next count over its mean, less 1.
        level: N / D after the last period; None if the mean is the panel's.
        discount: One that gives a level about as long a memory.
    """

    rows: Rows
    log_odds: Each
    periods: int
    excess: Each
    level: Each | None = None
    season: OwnSeason | None = None
    discount: float = 1.0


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


def _level(
    counts: Cells, factors: Cells, memory: Memory, least: Each
) -> tuple[Float[np.ndarray, "n time+1"], Cells]:
    """N / D before each period and after the last; and one over D. N is at least `least`."""
    both = np.pad(np.stack([counts.T, factors.T], 1), ((0, 1), (0, 0), (0, 0)))
    level = per_total = np.zeros(1)
    for weight, discount in memory:
        decay = np.where(both[:, 1:] > 0, discount, 1)
        sums, totals = np.moveaxis(discounted(both, decay), 0, -1)
        level = level + weight * np.maximum(sums, least[:, None]) / totals
        per_total = per_total + weight**2 / totals[:, :-1]
    return level, per_total


class _Contest(NamedTuple):
    """The counts since a change, and what an own model has to beat there.

    Attributes:
        heavy, panels: Their log-probabilities under the heavy tail, and under the panel's model.
        before: The excess dispersion before the change.
    """

    rows: Rows
    record: TrackRecord
    heavy_share: Float[np.ndarray, "n 1"]
    log_factorials: Cells
    heavy: Cells
    panels: Cells
    before: Each

    @classmethod
    def of(cls, rows: Rows, record: TrackRecord, periods: int) -> _Contest:
        """Over the last so many `periods`."""
        outlying = (record.counts - record.mean) ** 2 > _OUTLYING**2 * record.variance
        share = (outlying & record.scored).sum(1) / record.scored.sum(1).clip(1)
        share = np.clip(share, *_HEAVY_TAIL)[:, None]
        record = record.last(periods)
        heavy = _log_heavy_tail(record.counts, record.mean)
        factorials = scipy.special.gammaln(record.counts + 1)
        contest = cls(rows, record, share, factorials, heavy, heavy, np.maximum(record.excess, 0))
        return contest._replace(panels=contest._log_chances(record.mean, record.variance))

    def last(self, periods: int, before: Each) -> _Contest:
        cells = (each[:, -periods:] for each in (self.log_factorials, self.heavy, self.panels))
        return _Contest(self.rows, self.record.last(periods), self.heavy_share, *cells, before)  # type: ignore[call-arg]

    @property
    def periods(self) -> int:
        return self.panels.shape[1]

    def _log_chances(self, mean: Cells, variance: Cells) -> Cells:
        usual = _log_negative_binomial(self.record.counts, mean, variance) - self.log_factorials
        return np.logaddexp(
            np.log1p(-self.heavy_share) + usual, np.log(self.heavy_share) + self.heavy
        )

    def _gain(self, log_chances: Cells) -> Each:
        return np.sum(log_chances - self.panels, axis=1, where=self.record.scored)

    def _excess(self, mean: Cells, widening: Cells | float, used: np.ndarray, before: Each) -> Each:
        """By Pearson's statistic, drawn toward the one `before` on a log scale."""
        counts = self.record.counts
        weights = 1 / (mean + 1 + before[:, None])  # not 1 / mean, or one rare count would decide
        squares = np.sum(weights * ((counts - mean) ** 2 / widening - mean), 1, where=used)
        found = np.fmax(squares / np.sum(weights * mean * self.record.swell, 1, where=used), 0)
        telling = (used & (counts > 0)).sum(1)
        share = telling / (telling + _PRIOR_COUNTS)
        return np.expm1(share * np.log1p(found) + (1 - share) * np.log1p(before))

    def own_dispersion(self, log_prior: float, temper: float) -> OwnModel:
        record = self.record
        excess = self._excess(record.mean, 1, record.scored, self.before)
        variance = record.variance + record.mean * record.swell * (excess - record.excess)[:, None]
        gain = self._gain(self._log_chances(record.mean, variance))
        return OwnModel(self.rows, log_prior + gain / temper, self.periods, excess)

    def own_mean(
        self, log_prior: float, temper: float, memory: Memory, season: OwnSeason | None = None
    ) -> OwnModel:
        record, factors, before = self.record, self.record.factors, self.before
        if season is not None:
            factors = factors * season.past
            before = np.minimum(before, season.excess)
        # Half of a usual order is Jeffreys' estimate for a run of zeros.
        level, per_total = _level(record.counts, factors, memory, (1 + before) / 2)
        started = record.scored & np.isfinite(per_total)
        mean = np.maximum(level[:, :-1] * factors, TINY_MEAN)
        widening = 1 + factors * per_total  # by the level's own error
        excess = self._excess(mean, widening, started, before)
        variance = mean * (1 + excess[:, None] * record.swell) * widening
        gain = self._gain(np.where(started, self._log_chances(mean, variance), self.heavy))

        if season is not None:  # one dispersion has to serve the peaks too, which that one weighs
            excess = np.maximum(excess, np.sqrt((1 + excess) * (1 + season.excess)) - 1)
        # The mean of k counts is about as uncertain as a level with the discount k / (k + 2).
        discount = min(sum(w * d for w, d in memory), self.periods / (self.periods + 2))
        excess = (1 + excess) * (1 + (1 - discount) / 2) - 1
        log_odds = log_prior + gain / temper
        return OwnModel(self.rows, log_odds, self.periods, excess, level[:, -1], season, discount)


def _windows(longest: int) -> Int[np.ndarray, " windows"]:
    octaves = np.arange(0, np.log2(longest), 1 / _WINDOWS_IN_AN_OCTAVE)
    return np.unique(np.r_[np.round(2**octaves), longest].astype(int))


def _excess_before(record: TrackRecord, windows: Int[np.ndarray, " windows"]) -> Cells:
    """The fitted one includes any change. So this is what the earlier errors show."""

    def earlier(cells: Cells) -> Cells:
        cells = np.where(record.scored, cells, 0)
        since = cells[:, : -windows[-1] - 1 : -1].cumsum(1)[:, windows - 1]
        return cells.sum(1, keepdims=True) - since

    surplus = earlier((record.counts - record.mean) ** 2 - record.variance)
    known = earlier(np.ones(1))
    shown = record.excess[:, None] + surplus / earlier(record.mean * record.swell)
    share = known / (known + _PRIOR_COUNTS)
    usual = record.usual_excess[:, None]
    return np.fmax(np.where(known > 0, usual + share * (shown - usual), usual), 0)


def _since_a_change(
    record: TrackRecord, cycles: Sequence[float], memory: Memory
) -> Iterator[OwnModel]:
    windows = _windows(min(record.counts.shape[1], _LONGEST))
    recent = _Contest.of(np.arange(len(record.counts)), record, windows[-1])
    # Where the panel's levels move, they follow a change by themselves, and what they miss in one
    # step is often a burst that passes. So the evidence counts for less, down to half.
    temper = 1 + sum(weight * (1 - discount ** (1 / _RETURN)) for weight, discount in memory)
    each = windows.tolist(), np.diff(windows, prepend=0), _excess_before(record, windows).T
    for periods, starts, before in zip(*each, strict=True):
        contest = recent.last(periods, before)
        lasted = np.log(starts) - _RETURN * periods
        change = lasted + np.log(_CHANGE)
        yield contest.own_dispersion(change, temper)
        yield contest.own_mean(change, temper, [(1, 1)])
        for cycle in cycles:
            if periods >= _CYCLES * cycle:
                season = own_season(contest.record.counts, contest.record.factors, cycle, 0)
                yield contest.own_mean(lasted + np.log(_NEW_SEASON), 1, [(1, 1)], season)


def _always_seasonal(record: TrackRecord, cycle: float, memory: Memory) -> Iterator[OwnModel]:
    length = record.counts.shape[1]
    if length < _LEAST_CYCLES * cycle:
        return
    if not len(rows := np.flatnonzero(may_repeat(record.counts, record.factors, cycle))):
        return
    contest = _Contest.of(rows, record.take(rows), length)
    log_prior = np.log(_OWN_SEASON) - _SEASON_FADES * length
    memories: list[Memory] = [[(1, 1)], [(1, _SLOW)], *[memory] * (len(memory) > 1)]
    for reach in reaches(cycle):
        season = own_season(contest.record.counts, contest.record.factors, cycle, reach)
        yield from (contest.own_mean(log_prior, 1, each, season) for each in memories)


def own_models(record: TrackRecord, cycles: Sequence[float], memory: Memory) -> Iterator[OwnModel]:
    """`memory` is that of the panel's levels."""
    yield from _since_a_change(record, cycles, memory)
    for cycle in cycles:
        yield from _always_seasonal(record, cycle, memory)
