"""The models that a series may have followed lately instead of the panel's, and the odds for each.

The prior is that of a Markov chain which seldom leaves the panel's model, and has a chance to come
back in every period. A change may lie in any period. But models are estimated only from windows
whose lengths grow geometrically, and each stands for the changes back to the next.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from inarjax.prediction.departures.own_season import (
    kernel_reaches,
    may_repeat,
    own_season,
)
from inarjax.prediction.departures.scoring import Baseline, Lengths, excess_before, to_beat
from inarjax.prediction.departures.windows import Memory, OwnModel, Scored, Window
from inarjax.prediction.track_record import TrackRecord

# These change a result. The priors were set so that no panel of docs/validation.md loses.
_CHANGE = 3e-4  # the chance, in a period, of a change of the level, and of the dispersion
_NEW_SEASON = 1e-5  # and of the seasonal pattern
_OWN_SEASON = 1e-3  # the chance that a series has always had a season of its own
_RETURN = 0.05  # minus the log of the chance that a change lasts one more period
_SEASON_FADES = 0.01  # the same for such a season. Over years a slight gain is not worth the risk.
_END = 0.01  # the chance, in a period, that a change gives way to the panel's model or to another
_LONGEST = 128  # periods since a change. So many also show the level after an older one.
_CYCLES = 3  # that a new pattern needs. Each is forecast from the others, and two often agree.
_LEAST_CYCLES = 1.5  # of a whole history. Half of the phases have then come round.
_WINDOWS_IN_AN_OCTAVE = 2  # so the longest that lies after a change has 70% of its counts
_SLOW = 0.95  # the discount of an own level that drifts slowly
_FAST = 0.3  # and of one that keeps rising or falling, which is tried over these windows
_RUNS = 3, 4, 6, 8, 16
_RUN = 3e-5  # the chance that such a run begins in a period


def _lengths(longest: int) -> Lengths:
    octaves = np.arange(0, np.log2(longest), 1 / _WINDOWS_IN_AN_OCTAVE)
    return np.unique(np.r_[np.round(2**octaves), longest].astype(int))


def _reaches(lengths: Lengths) -> Lengths:
    """Of each window with the periods back to the next."""
    return np.r_[lengths[1:] - 1, lengths[-1]]


def _since_a_change(
    record: TrackRecord, lengths: Lengths, cycles: Sequence[float], memory: Memory
) -> Iterator[Scored]:
    reaches = _reaches(lengths)
    excesses = excess_before(record, reaches)
    recent, rows = to_beat(record, lengths, excesses), np.arange(len(record.counts))
    # Where the panel's levels move, they follow a change by themselves, and what they miss in one
    # step is often a burst that passes. So the evidence counts for less, down to half.
    moving = sum(weight * (1 - discount ** (1 / _RETURN)) for weight, discount in memory)
    temper = 1 + moving
    for periods, reach, before in zip(lengths.tolist(), reaches, excesses.T, strict=True):
        window = Window(rows, recent.last(periods), recent.last(reach, periods), before, _RETURN)
        yield window.own_dispersion(_CHANGE, temper)
        yield window.own_mean(_CHANGE, temper, [(1, 1)])
        if periods in _RUNS:
            yield window.own_mean(_RUN, temper, [(1, _FAST)])
        counts, factors = window.since.record.counts, window.since.record.factors
        for cycle in cycles:
            if periods >= _CYCLES * cycle:
                season = own_season(counts, factors, cycle, 0)
                yield window.own_mean(_NEW_SEASON, 1, [(1, 1)], season)


def _always_seasonal(record: TrackRecord, cycle: float, memory: Memory) -> Iterator[Scored]:
    length = record.counts.shape[1]
    if length < _LEAST_CYCLES * cycle:
        return
    if not len(rows := np.flatnonzero(may_repeat(record.counts, record.factors, cycle))):
        return
    record = record.take(rows)
    whole, fitted = Baseline.of(record, length), np.maximum(record.excess, 0)
    window = Window(rows, whole, whole.last(length, length), fitted, _SEASON_FADES)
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
