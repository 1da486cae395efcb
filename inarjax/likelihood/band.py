"""The general kernel for one lag: each transition's own terms, in the log domain.

P(k | l) has a term for each number of survivors. They are added in a loop that runs as long as
there are terms, so a transition from or to 0 costs one.

Of many terms, only a band of about 16 standard deviations matters. Across it they form a smooth
bump, and for such a bump every h-th term, times h, gives the sum with an error near
exp(-2 pi^2 sigma^2 / h^2). So a few dozen terms serve any count. Each transition checks that this
held, and sums its band in full where it did not.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from inarjax.families.base import Family
from inarjax.likelihood.jets import channel_count, weight_jets
from inarjax.likelihood.terms import Each, Sums, add_terms, own_lanes
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import (
    Array,
    either,
    namespace,
    possibly,
    shared,
    take,
    until_done,
)
from inarjax.numerics.special import deviance, log, log1p, log_binomial
from inarjax.numerics.summation import narrow_to_peak

MANY_TERMS = 64  # from here on, finding the band costs less than it saves
MODERATE = 256  # a program for counts below this is quicker to compile without that search
_ACROSS_A_BAND = 36
_DEPTH = 36.0
# The odd and the even terms are each the rule at step 2h, whose error is at least the square
# root of the error at step h.
_HALVES_AGREE = 1e-6
_END_NEGLIGIBLE = 1e-13
# Far below rounding, yet its square is a double: the derivatives at alpha = 0 need that.
_TINY_ALPHA = 1e-60
_TABLED = 2048  # below this, differences of log-factorials lose less than 1e-11


class _Moves(NamedTuple):
    before: Each
    after: Each
    alpha: Each
    per_kept: Each  # 1 / alpha
    per_lost: Each
    log_odds: Each
    log_none: Each  # of before! (1 - alpha)^before
    own: tuple[Each, ...]


class _Span(NamedTuple):
    """`band` terms from `low` survivors on, then perhaps the one with no innovation.

    That term stands apart because a spike at zero is no part of a smooth bump.
    """

    low: Each
    stride: Each
    band: Each
    terms: Each


class _Checks(NamedTuple):
    """The first term, the shares of the odd less the even terms, and the share of either end."""

    first: Each
    imbalance: Each
    ends: Each


def _rough_term(family: Family, kept: Array, before: Each, after: Each, *params: Each) -> Array:
    alpha, *own = params
    thinning = deviance(kept, before * alpha) + deviance(before - kept, before * (1 - alpha))
    return family.log_weight(after - kept, *own) - thinning


@cache
def _log_factorials() -> Float[np.ndarray, " tabled"]:
    return np.array([math.lgamma(n + 1) for n in range(_TABLED)])


def _log_factorial(n: Array) -> Array:
    return take(_log_factorials(), n.astype(np.int32))


def _log_thinning(kept: Array, lost: Array, moves: _Moves, most: float) -> Array:
    before = moves.before[None]

    def from_table() -> Array:
        return (
            moves.log_none[None]
            + kept * moves.log_odds[None]
            - _log_factorial(kept)
            - _log_factorial(lost)
        )

    def with_all_digits() -> Array:
        return elementwise(log_binomial, (), kept, before, moves.alpha[None])

    return either(most <= _TABLED or before.max() < _TABLED, from_table, with_all_digits)


def _add(
    family: Family, most: float, state: tuple[Sums, _Checks], span: _Span, moves: _Moves
) -> tuple[Sums, _Checks]:
    xp, (sums, checks) = namespace(span.low), state
    before, after = moves.before[None], moves.after[None]
    index = sums.next_terms(span.terms)
    in_band, used = index < span.band[None], index < span.terms[None]
    kept = xp.where(in_band, span.low[None] + index * span.stride[None], xp.where(used, after, 0))
    kept, arrivals, lost = shared((kept, after - kept, before - kept))
    weight, first, second = weight_jets(family, arrivals, moves.own)
    logs = shared(xp.where(used, weight + _log_thinning(kept, lost, moves, most), -np.inf))

    # In falling factorials the derivatives in alpha have no cancellation at either end.
    per_kept, per_lost = moves.per_kept[None], moves.per_lost[None]
    up, down = kept * per_kept, lost * per_lost
    bend = up * (kept - 1) * per_kept + down * (lost - 1) * per_lost - 2 * up * down
    bends = [bend, *[0.0] * len(first), *second.values()]
    times = xp.where(in_band, span.stride[None], 1)
    later, shares = add_terms(sums, logs, times, [up - down, *first], bends, raw=1)

    opening = xp.where(sums.done == 0, logs[0], checks.first)
    if most <= MODERATE or not possibly(span.stride > 1):
        return later, checks._replace(first=opening)
    sign = xp.where(in_band, 1 - 2 * index + 4 * xp.floor(index / 2), 0)
    at_end = in_band & ((index == 0) | (index == span.band[None] - 1))
    return later, _Checks(
        opening, shares.mean(checks.imbalance, sign), shares.mean(checks.ends, at_end)
    )


def _sum_band(
    family: Family,
    most: float,
    state: tuple[Each, Array],
    low: Each,
    high: Each,
    alone: Each,
    moves: _Moves,
) -> tuple[Each, Array]:
    """From a stride, to the channels and the stride to try next: 0 if they can be trusted."""
    stride, xp = state[0], namespace(low)
    band = xp.floor((high - low) / xp.maximum(stride, 1)) + 1
    span = _Span(low, stride, band, xp.where(stride > 0, band + (moves.after <= moves.before), 0))
    zero = xp.zeros_like(low)
    start = Sums.empty(1 + len(moves.own), zero), _Checks(zero, zero, zero)
    sums, checks = until_done(
        lambda state, span, _: state[0].done < span.terms,
        partial(_add, family, most),
        start,
        span,
        moves,
        idles=True,
    )
    # Without survivors the value is the first term alone, however the others compare.
    value = xp.where(alone, checks.first, sums.value)
    channels = [value, *sums.scores, sums.bends[0] - sums.scores[0] ** 2, *sums.bends[1:]]
    trusted = (abs(checks.imbalance) < _HALVES_AGREE) & (checks.ends < _END_NEGLIGIBLE)
    return xp.where(trusted | (stride == 1), 0.0, 1.0), xp.stack(channels)


def band_channels(
    family: Family, params: Sequence[Each], before: Each, after: Each, most: float = np.inf
) -> list[Each]:
    """The channels of log P(after | before) in (alpha, the family's), without the normaliser.

    Counts are below `most`.
    """
    xp, shape = namespace(before, *params), after.shape
    before, after, alpha, *own = own_lanes(before, after, *params)
    floored = xp.maximum(alpha, _TINY_ALPHA)
    log_death = elementwise(log1p, (), -floored)
    logs = shared(
        (elementwise(log, (), floored) - log_death, _log_factorial(before) + before * log_death)
    )
    moves = _Moves(before, after, floored, 1 / floored, 1 / (1 - floored), *logs, tuple(own))
    low, high, alone = xp.zeros_like(after), xp.minimum(before, after - 1), alpha == 0
    # Two derivatives at alpha = 0 reach no further than two survivors.
    high = xp.where(alone, xp.minimum(high, 2), high)
    stride = low + 1
    if family.smooth and most > MODERATE:
        rough = partial(elementwise, _rough_term, (family,))
        low, high = narrow_to_peak(rough, low, high, _DEPTH, MANY_TERMS, *moves[:3], *own)
        stride = xp.maximum(xp.floor((high - low) / _ACROSS_A_BAND), 1)
    state = stride, xp.zeros((channel_count(len(params)), *low.shape))
    attempt = partial(_sum_band, family, most)
    if most <= MODERATE:
        state = attempt(state, low, high, alone, moves)
    else:
        state = until_done(lambda state, *_: state[0] > 0, attempt, state, low, high, alone, moves)
    return list(state[1].reshape(-1, *shape))
