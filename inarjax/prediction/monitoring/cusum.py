"""Page's CUSUM of log-likelihood ratios, and the threshold that gives a wanted run length.

    C[t] = max(0, C[t - 1] + log P1(X[t] | past) - log P0(X[t] | past)),    an alarm if C[t] > h

P0 is the fit and P1 the fit with a raised mu. The run length is that of a Markov chain on a grid
(Brook and Evans, 1972), whose increments are independent, with the law that the ratio has on
average over the fitted periods.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy
from jaxtyping import Bool, Float

from inarjax.estimation.estimates import Estimates
from inarjax.families.base import Family
from inarjax.families.normalization import first_lowers_the_mean
from inarjax.likelihood.sample import Sample
from inarjax.prediction.batching import batches
from inarjax.prediction.laws.one_step import ObservedTransitions, conditional_laws, transitions_in
from inarjax.prediction.laws.tables import Pair, tabulated
from inarjax.runtime.schedule import Rows, map_blocks

_MOST_DEVIATIONS = 2.0  # a larger rise is no slow one: single counts show it
_TYPICAL = 12  # the fitted periods that stand for all of them
_BINS = 32  # for counts too large for a table
_STATES = 32
_SERIES_AT_ONCE = 2048
_NEGLIGIBLE = 1e-11


def can_rise(family: Family) -> bool:
    """Whether the first parameter is a scale, or the log of one."""
    first = family.parameters[0]
    if first.upper < np.inf or first.lower not in (0, -np.inf):
        return False
    return not first_lowers_the_mean(getattr(family, "base", family))


def factor_of_rise(mean: np.ndarray, variance: np.ndarray, rise: float) -> np.ndarray:
    return np.fmin(rise, 1 + _MOST_DEVIATIONS * np.sqrt(np.maximum(variance, mean)) / mean)


def raised(transitions: ObservedTransitions, rise: float) -> Float[np.ndarray, "m laws"]:
    """The parameters of each of `transitions.arrivals` after the rise."""
    arrivals = transitions.arrivals[0]
    factor = factor_of_rise(arrivals.mean, arrivals.variance, rise)
    own = arrivals.params.copy()
    if can_rise(transitions.family):
        in_logs = transitions.family.parameters[0].lower != 0
        own[0] = own[0] + np.log(factor) if in_logs else own[0] * factor
    return own


def after_rise(transitions: ObservedTransitions, rise: float) -> ObservedTransitions:
    return replace(transitions, own=raised(transitions, rise)[:, transitions.arrivals[1]])


def _typical_periods(
    rows: Rows, sample: Sample, shift: np.ndarray | None
) -> Bool[np.ndarray, "rows time"]:
    """Evenly spaced, in order of the level if it varies, and else of the count before."""
    level = np.roll(sample.values, 1, axis=1) if shift is None else shift
    level = np.where(sample.usable, level, np.inf)
    # A stable order does not depend on the padding. Small whole numbers sort fastest.
    keys = np.minimum(level, 30_000).astype(np.int16) if shift is None else level
    order = np.argsort(keys, axis=1, kind="stable")
    ranks = sample.usable.sum(1, keepdims=True) * (2 * np.arange(_TYPICAL) + 1) // (2 * _TYPICAL)
    chosen = np.zeros_like(sample.usable)
    np.put_along_axis(chosen, np.take_along_axis(order, ranks, 1), True, 1)
    return chosen


def _binned(transitions: ObservedTransitions, rise: float, beyond: float) -> Pair:
    """The probabilities between quantiles, which lose next to nothing of the ratio's law."""
    levels = scipy.special.ndtr(np.linspace(-3, -scipy.special.ndtri(beyond), _BINS - 1))
    edges, cdf = (
        np.empty((len(transitions.after), _BINS - 1)),
        np.empty((len(transitions.after), 2, _BINS - 1)),
    )
    for side, each in enumerate((transitions, after_rise(transitions, rise))):
        for rows, laws, kind in conditional_laws(each):
            which = np.repeat(kind, len(levels))
            if not side:
                edges[rows] = laws.ppf(which, np.tile(levels, len(kind))).reshape(len(kind), -1)
            cdf[rows, side] = laws.cdf(which, edges[rows].ravel()).reshape(len(kind), -1)
    return np.diff(cdf, prepend=0, append=1)


def _laws(
    transitions: ObservedTransitions, rise: float, beyond: float
) -> Iterator[tuple[Rows, Rows, Pair]]:
    """Transitions, which of the pairs of laws each has, and those."""
    large = np.ones(len(transitions.after), bool)
    for rows, pmf, kind in tabulated(transitions, raised(transitions, rise), beyond):
        large[rows] = False
        yield rows, kind, pmf
    if len(rows := np.flatnonzero(large)):
        yield rows, np.arange(len(rows)), _binned(transitions.take(rows), rise, beyond)


def _increments(
    transitions: ObservedTransitions, series: Rows, rise: float, run_length: float
) -> tuple[Rows, Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The law of each series' ratios without a rise: the series, the values and their chances."""
    parts, share = [], 1 / np.bincount(series)
    for rows, kind, pmf in _laws(transitions, rise, 0.25 / run_length):
        # Neighbouring series can have the same parameters, and then share a table.
        key, times = np.unique(series[rows] * len(pmf) + kind, return_counts=True)
        owner, pmf = key // len(pmf), pmf[key % len(pmf)]
        chance = pmf[:, 0] * (times * share[owner])[:, None]
        kept = ~(chance < _NEGLIGIBLE)
        ratios = np.log(np.maximum(pmf[:, 1][kept] / pmf[:, 0][kept], _NEGLIGIBLE))
        parts.append((np.repeat(owner, kept.sum(1)), ratios, chance[kept]))
    owner, ratios, chance = map(np.concatenate, zip(*parts, strict=True))
    return owner, ratios, chance


def run_lengths(pmf: Float[np.ndarray, "moves series"]) -> Float[np.ndarray, "states series"]:
    """The mean time to reach each state from 1 up, for moves of -states, ..., states.

    It is the mean length of an excursion from 0 over the chance that one ends in an alarm.
    Levinson's recursion gives an excursion's visits to each state for all thresholds in turn.
    """
    states = len(pmf) // 2
    down, up = pmf[states - 1 :: -1], pmf[states + 1 :]
    falling, crossing = up[::-1].copy(), np.cumsum(up[::-1], axis=0)
    # From the lowest state, and from the highest; the second is aligned at its end.
    low, high = np.zeros((2, states, pmf.shape[1]), pmf.dtype)
    low[0] = high[-1] = 1 / (down.sum(0) + crossing[-1])
    result = np.empty_like(low)
    for n in range(1, states + 1):
        result[n - 1] = low[:n].sum(0) / np.einsum("is,is->s", low[:n], crossing[-n:])
        if n < states:
            forward = np.einsum("is,is->s", low[:n], falling[-n:])
            backward = np.einsum("is,is->s", high[-n:], down[:n])
            one, other, scale = low[: n + 1], high[-n - 1 :], 1 / (1 - forward * backward)
            one += forward * other
            one *= scale
            other += backward * one
    return result


def _thresholds(
    transitions: ObservedTransitions, series: Rows, rise: float, run_length: float
) -> np.ndarray:
    """`series` numbers them from 0."""
    count = series[-1] + 1
    owner, ratios, chance = _increments(transitions, series, rise, run_length)
    drift = np.maximum(np.bincount(owner, chance * (np.expm1(ratios) - ratios), count), 1e-18)
    # exp(h) - h - 1 is at most the run length times the drift, which bounds the threshold h.
    most = run_length * np.minimum(drift, 1)
    spacing = np.log1p(most + np.sqrt(2 * most)) / _STATES
    step = spacing[owner]
    place = np.nan_to_num(np.clip(ratios / step, -_STATES, _STATES - 1e-9))
    lower = np.floor(place)
    # Shared between two neighbours so that exp(ratio) keeps its mean of 1.
    upper = chance * np.expm1((place - lower) * step) / np.expm1(spacing)[owner]
    cells, size = (lower.astype(np.intp) + _STATES) * count + owner, (2 * _STATES + 1) * count
    pmf = np.bincount(cells, chance - upper, size) + np.bincount(cells + count, upper, size)
    # That adds to the drift, and the run length falls in proportion.
    added = spacing * np.bincount(owner, chance * (place - lower) - upper, count)
    pmf = pmf.reshape(-1, count) + _NEGLIGIBLE  # tiny single-precision numbers are slow
    logs = np.log(run_lengths(pmf.astype(np.float32)) * (1 + added / drift) / run_length)
    below = np.clip(np.count_nonzero(logs < 0, axis=0), 1, _STATES - 1)
    short, long = np.take_along_axis(logs, np.stack([below - 1, below]), 0)
    # Where even the lowest threshold is crossed too seldom, any evidence is an alarm.
    states = np.where(logs[0] >= 0, 0, below - 0.5 + np.clip(short / (short - long), 0, _STATES))
    return spacing * states


def thresholds(fitted: Estimates, rise: float, run_length: float) -> Float[np.ndarray, " series"]:
    """They depend on the fit alone, so they stay the same as counts come in."""
    result = np.full(len(fitted), np.nan)

    def work(block: Rows) -> None:
        for batch in batches(np.ones(len(block)), _SERIES_AT_ONCE):
            for series, _, transitions in transitions_in(fitted, block[batch], _typical_periods):
                if can_rise(transitions.family):
                    rows, index = np.unique(series, return_inverse=True)
                    result[rows] = _thresholds(transitions, index, rise, run_length)

    for _ in map_blocks(work, fitted.panel.lengths, fitted.device, label="Setting thresholds"):
        pass
    return result


def accumulate(
    ratios: Float[np.ndarray, "series steps"], limits: Float[np.ndarray, " series"]
) -> Float[np.ndarray, "series steps"]:
    """The statistic. A period without a ratio adds nothing, and after an alarm it starts afresh."""
    result, total = np.nan_to_num(ratios.T, posinf=np.inf).copy(), 0 * limits
    for now in result:
        np.maximum(total + now, 0, out=now)
        total = np.where(now > limits, 0, now)
    return result.T
