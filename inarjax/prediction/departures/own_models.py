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
from inarjax.prediction.departures.own_season import (
    OwnSeason,
    kernel_reaches,
    may_repeat,
    own_season,
)
from inarjax.prediction.track_record import TINY_MEAN, Cells, Each, TrackRecord
from inarjax.runtime.schedule import Rows

Lengths = Int[np.ndarray, " lengths"]  # of windows
Memory = Sequence[tuple[float, float]]  # of a level: weights that add up to 1, with their discounts

# These change a result. The priors were set on the panels of docs/validation.md, as the highest
# round figures at which none of them lost.
_CHANGE = 3e-4  # the chance, in a period, of a change of the level, and of the dispersion
_NEW_SEASON = 1e-5  # and of the seasonal pattern
_OWN_SEASON = 1e-3  # the chance that a series has always had a season of its own
_RETURN = 0.05  # minus the log of the chance that a change lasts one more period
_END = 0.01  # the chance that it then ends in the panel's model, or in another change
_SEASON_FADES = 0.01  # the same for such a season. Over years a slight gain is not worth the risk.
# The heavy tail has the share of the series' errors that are so many standard deviations out. So a
# burst is no news where there were others. It stays within limits, as a change adds to that share.
_OUTLYING = 3.0
_HEAVY_TAIL = 1e-3, 0.05
_PRIOR_COUNTS = 4  # the weight of the earlier dispersion, against the positive counts since
_UNWARRANTED = 3  # times a dispersion: more than the error of its estimate
_ESTABLISHED = 12  # counts before a window, beyond its own length, that show a dispersion
_LONGEST = 128  # periods since a change. So many also show the level after an older one.
_CYCLES = 2  # that a new pattern needs, as each is forecast from the others
_LEAST_CYCLES = 1.5  # of a whole history. Half of the phases have then come round.
_WINDOWS_IN_AN_OCTAVE = 2  # so the longest that lies after a change has over 70% of its counts
_SLOW = 0.95  # the discount of an own level that drifts slowly
_FAST = 0.3  # and of one that keeps rising or falling, which is tried over these windows
_RUNS = 3, 4, 6, 8, 16
_RUN = 3e-5  # the chance that such a run begins in a period
_LEAST_RATE = 0.5  # of forgetting, over those periods, so that a new level can still move
_LEAST_EXCESS = 1e-4  # below, the log-gammas of the negative binomial lose their digits


class OwnModel(NamedTuple):
    """For some `rows` of a track record.

    Attributes:
        periods: k.
        excess: The variance of the next count over its mean, less 1.
        level: N / D after the last period; None if the mean is the panel's.
        discount: One that makes a level over the whole history as uncertain as this one.
    """

    rows: Rows
    log_odds: Each
    periods: int
    excess: Each
    level: Each | None = None
    season: OwnSeason | None = None
    discount: Each | None = None


_Scored = tuple[OwnModel, Cells]  # with its log odds after each of its periods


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


def _discount_for(periods: int, fall: Each) -> Each:
    """The d at which a discounted sum of all the counts is about the plain sum of the last k.

    If the mean was `fall` times higher before, d = exp(-c / k) where c = 1 + (fall - 1) exp(-c).
    """
    rate = 1 + scipy.special.lambertw((fall - 1) / np.e).real
    return np.exp(-np.fmax(rate, _LEAST_RATE) / periods)


class _Panels(NamedTuple):
    """Some periods, and their log-probabilities under the heavy tail and the panel's model."""

    record: TrackRecord
    heavy_share: Float[np.ndarray, "n 1"]
    log_factorials: Cells
    heavy: Cells
    logs: Cells

    @classmethod
    def of(cls, record: TrackRecord, periods: int) -> _Panels:
        """For the last so many `periods`."""
        outlying = (record.counts - record.mean) ** 2 > _OUTLYING**2 * record.variance
        share = (outlying & record.scored).sum(1) / record.scored.sum(1).clip(1)
        record = record.last(periods)
        heavy = _log_heavy_tail(record.counts, record.mean)
        factorials = scipy.special.gammaln(record.counts + 1)
        found = cls(record, np.clip(share, *_HEAVY_TAIL)[:, None], factorials, heavy, 0 * heavy)
        return found._replace(logs=found.log_chances(record.mean, record.variance))

    def last(self, periods: int, but: int = 0) -> _Panels:
        kept = np.s_[:, -periods : -but or None]
        record, factorials = self.record.last(periods, but), self.log_factorials[kept]
        return _Panels(record, self.heavy_share, factorials, self.heavy[kept], self.logs[kept])

    def log_chances(self, mean: Cells, variance: Cells) -> Cells:
        usual = _log_negative_binomial(self.record.counts, mean, variance) - self.log_factorials
        share = self.heavy_share
        return np.logaddexp(np.log1p(-share) + usual, np.log(share) + self.heavy)

    def gains(self, log_chances: Cells) -> Cells:
        return np.where(self.record.scored, log_chances - self.logs, 0)


def _excess(record: TrackRecord, mean: Cells, widening: Cells | float, before: Each) -> Each:
    """By Pearson's statistic, drawn toward the one `before` on a log scale."""
    used = record.scored & np.isfinite(widening)
    weights = 1 / (mean + 1 + before[:, None])  # not 1 / mean, or one rare count would decide
    squares = np.sum(weights * ((record.counts - mean) ** 2 / widening - mean), 1, where=used)
    found = np.fmax(squares / np.sum(weights * mean * record.swell, 1, where=used), 0)
    telling = (used & (record.counts > 0)).sum(1)
    share = telling / (telling + _PRIOR_COUNTS)
    return np.expm1(share * np.log1p(found) + (1 - share) * np.log1p(before))


class _Window(NamedTuple):
    """The last periods, from which own models are estimated for some `rows`.

    Attributes:
        earlier: Those back to the next window, in any of which the change may lie too.
        before: The excess dispersion before them.
        cost: Minus the log prior, for each period that an own model lasts.
    """

    rows: Rows
    since: _Panels
    earlier: _Panels
    before: Each
    cost: float

    @property
    def periods(self) -> int:
        return self.since.logs.shape[1]

    def _log_odds(self, prior: float, temper: float, since: Cells, earlier: Cells) -> Cells:
        """From the log-probabilities in both parts, summed over the periods of the change."""
        further = (self.earlier.gains(earlier) / temper - self.cost)[:, ::-1].cumsum(1)
        begun = np.log(prior) + np.logaddexp.reduce(further, 1, initial=0, keepdims=True)
        return begun + (self.since.gains(since) / temper - self.cost).cumsum(1)

    def own_dispersion(self, prior: float, temper: float) -> _Scored:
        excess = _excess(self.since.record, self.since.record.mean, 1, self.before)
        logs = (
            part.log_chances(part.record.mean, part.record.variance_with(excess))
            for part in (self.since, self.earlier)
        )
        log_odds = self._log_odds(prior, temper, *logs)
        return OwnModel(self.rows, log_odds[:, -1].copy(), self.periods, excess), log_odds

    def own_mean(
        self, prior: float, temper: float, memory: Memory, season: OwnSeason | None = None
    ) -> _Scored:
        record, earlier, before = self.since.record, self.earlier.record, self.before
        factors, earlier_factors = record.factors, earlier.factors
        if season is not None:
            steps = np.arange(-earlier.counts.shape[1], 0)[None] + 1 - self.periods
            earlier_factors = earlier_factors * season.ahead(np.arange(len(before)), steps)
            factors, before = factors * season.past, np.minimum(before, season.excess)
        # Half of a usual order is Jeffreys' estimate for a run of zeros.
        level, per_total = _level(record.counts, factors, memory, (1 + before) / 2)
        mean = np.maximum(level[:, :-1] * factors, TINY_MEAN)
        widening = 1 + factors * per_total  # by the level's own error. The first count has none.
        excess = _excess(record, mean, widening, before)
        variance = mean * (1 + excess[:, None] * record.swell) * widening
        logs = np.where(widening < np.inf, self.since.log_chances(mean, variance), self.since.heavy)

        # The counts before the window took no part in that level, so it forecasts them too.
        fading = sum(weight * discount for weight, discount in memory)
        excess = (1 + excess) * (1 + max(1 / self.periods, (1 - fading) / 2)) - 1
        mean = np.maximum(level[:, -1:] * earlier_factors, TINY_MEAN)
        earlier_logs = self.earlier.log_chances(mean, mean * (1 + excess[:, None] * earlier.swell))
        log_odds = self._log_odds(prior, temper, logs, earlier_logs)

        if season is not None:  # one dispersion has to serve the peaks too, which that one weighs
            excess = np.maximum(excess, np.sqrt((1 + excess) * (1 + season.excess)) - 1)
        discount = np.minimum(fading, _discount_for(self.periods, record.past_level / level[:, -1]))
        now = log_odds[:, -1].copy(), self.periods, excess, level[:, -1].copy()
        return OwnModel(self.rows, *now, season, discount), log_odds


def _lengths(longest: int) -> Lengths:
    octaves = np.arange(0, np.log2(longest), 1 / _WINDOWS_IN_AN_OCTAVE)
    return np.unique(np.r_[np.round(2**octaves), longest].astype(int))


def _reaches(lengths: Lengths) -> Lengths:
    """Of each window with the periods back to the next."""
    return np.r_[lengths[1:] - 1, lengths[-1]]


def _excess_before(record: TrackRecord, lengths: Lengths) -> Float[np.ndarray, "n lengths"]:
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


def _to_beat(record: TrackRecord, lengths: Lengths, before: Cells) -> _Panels:
    """The panel's model, with no more dispersion than a few times what the errors warrant.

    A huge one makes zeros probable at any mean. And one that has grown to cover a change makes that
    no surprise, so the one from before the change is taken if it does better.
    """

    def held_to(shown: Each) -> _Panels:
        most = _UNWARRANTED * (1 + np.maximum(shown, record.usual_excess)) - 1
        excess = np.minimum(record.excess, most)
        held = record._replace(variance=record.variance_with(excess), excess=excess)
        return _Panels.of(held, lengths[-1])

    established = record.scored.sum(1, keepdims=True) >= 2 * lengths + _ESTABLISHED
    whole = held_to(before[:, 0])
    calm = held_to(np.minimum(before[:, 0], np.min(before, 1, where=established, initial=np.inf)))
    better = whole.gains(calm.logs).sum(1, keepdims=True) > 0
    return whole._replace(logs=np.where(better, calm.logs, whole.logs))


def _since_a_change(
    record: TrackRecord, lengths: Lengths, cycles: Sequence[float], memory: Memory
) -> Iterator[_Scored]:
    reaches = _reaches(lengths)
    excesses = _excess_before(record, reaches)
    recent, rows = _to_beat(record, lengths, excesses), np.arange(len(record.counts))
    # Where the panel's levels move, they follow a change by themselves, and what they miss in one
    # step is often a burst that passes. So the evidence counts for less, down to half.
    moving = sum(weight * (1 - discount ** (1 / _RETURN)) for weight, discount in memory)
    temper = 1 + moving
    for periods, reach, before in zip(lengths.tolist(), reaches, excesses.T, strict=True):
        window = _Window(rows, recent.last(periods), recent.last(reach, periods), before, _RETURN)
        yield window.own_dispersion(_CHANGE, temper)
        yield window.own_mean(_CHANGE, temper, [(1, 1)])
        if periods in _RUNS:
            yield window.own_mean(_RUN, temper, [(1, _FAST)])
        counts, factors = window.since.record.counts, window.since.record.factors
        for cycle in cycles:
            if periods >= _CYCLES * cycle:
                season = own_season(counts, factors, cycle, 0)
                yield window.own_mean(_NEW_SEASON, 1, [(1, 1)], season)


def _always_seasonal(record: TrackRecord, cycle: float, memory: Memory) -> Iterator[_Scored]:
    length = record.counts.shape[1]
    if length < _LEAST_CYCLES * cycle:
        return
    if not len(rows := np.flatnonzero(may_repeat(record.counts, record.factors, cycle))):
        return
    record = record.take(rows)
    whole, fitted = _Panels.of(record, length), np.maximum(record.excess, 0)
    window = _Window(rows, whole, whole.last(length, length), fitted, _SEASON_FADES)
    memories: list[Memory] = [[(1, 1)], [(1, _SLOW)], *[memory] * (len(memory) > 1)]
    for reach in kernel_reaches(cycle):
        season = own_season(record.counts, record.factors, cycle, reach)
        yield from (window.own_mean(_OWN_SEASON, 1, each, season) for each in memories)


def own_models(record: TrackRecord, cycles: Sequence[float], memory: Memory) -> list[OwnModel]:
    """With their log odds now. `memory` is that of the panel's levels.

    The series may also have had a change that has ended. That can come before the panel's model, as
    when a stock-out is over, or before a later change.
    """
    lengths = _lengths(min(record.counts.shape[1], _LONGEST))
    ended = np.full((len(record.counts), lengths[-1] + 1), -np.inf)  # by the periods since
    changes = []
    for model, log_odds in _since_a_change(record, lengths, cycles, memory):
        since = ended[:, 1 : model.periods]
        np.logaddexp(since, np.fmax(log_odds[:, -2::-1], -np.inf) + np.log(_END), out=since)
        changes.append(model)
    # The log odds of the histories that were back with the panel's model so many periods ago.
    back = np.logaddexp(0, np.logaddexp.accumulate(ended[:, ::-1], 1)[:, ::-1])
    reaches = dict(zip(lengths.tolist(), _reaches(lengths), strict=True))
    models = [m._replace(log_odds=m.log_odds + back[:, reaches[m.periods]]) for m in changes]
    models += [model for cycle in cycles for model, _ in _always_seasonal(record, cycle, memory)]
    return [m._replace(log_odds=m.log_odds - back[m.rows, 0]) for m in models]
