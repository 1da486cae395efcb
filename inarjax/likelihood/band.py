"""The general kernel for one lag: each transition's own terms, in the log domain.

P(k | l) has a term for each number of survivors. They are added in a loop that runs as long as
there are terms, so a transition from or to 0 costs one.

Of many terms, only a band of about 16 standard deviations matters. Across it they form a smooth
bump, and for such a bump every h-th term, times h, gives the sum with an error near
exp(-2 pi^2 sigma^2 / h^2). So a few dozen terms serve any count. Each transition checks that this
held, and sums its band in full where it did not.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import (
    Partials,
    channel_count,
    differentiate,
    upper,
    weight_partials,
)
from inarjax.likelihood.direct import TINY_ALPHA
from inarjax.likelihood.fast_paths import MODERATE
from inarjax.likelihood.terms import Each, Shares, Sums, Terms, add_terms, own_lanes
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, namespace, possibly, shared, until_done
from inarjax.numerics.summation import narrow_to_peak
from inarjax.thinnings import Thinning

# These change a result, in its last digits.
_DEPTH = 36.0  # a term whose log is this far below the largest is lost in rounding
# The odd and the even terms are each the rule at step 2h, whose error is at least the square
# root of the error at step h.
_HALVES_AGREE = 1e-6
_END_NEGLIGIBLE = 1e-13  # as a share of the sum. The terms beyond the band are smaller still.

# These change only speed.
_MANY_TERMS = 64  # from here on, finding the band costs less than it saves
_ACROSS_A_BAND = 36  # terms: two to a standard deviation, at which the check above seldom fails
_REACH = 13  # standard deviations of the survivors, within which a band is sought first


class _Moves(NamedTuple):
    """Transitions with their parameters."""

    before: Each
    after: Each
    most: Each  # survivors
    thinning: tuple[Each, ...]  # alpha, at least `TINY_ALPHA`, and any others
    own: tuple[Each, ...]  # the law's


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


def _log_survivors(thinning: Thinning, kept: Array, units: Array, *params: Array) -> Array:
    return (units > 0) * thinning._log_pmf(kept, jnp.maximum(units, 1), *params)


def _survivor_partials(thinning: Thinning, kept: Array, units: Array, *params: Array) -> Partials:
    """log P(`kept` of the `units` survive), where P = alpha^power times a weight.

    In place of the second derivative in alpha stands P'' / P, in which nothing cancels at 0.
    """

    def log_weight(*params: Array) -> Array:
        return (units > 0) * thinning.log_weight(kept, jnp.maximum(units, 1), *params)

    _, (slope, *others), second = differentiate(log_weight, params)
    power = thinning.power(kept)
    per_alpha = 1 / params[0]
    of_power = power * per_alpha
    bend = of_power * ((power - 1) * per_alpha + 2 * slope) + (second[0, 0] + slope**2)
    value = _log_survivors(thinning, kept, units, *params)
    return value, [of_power + slope, *others], second | {(0, 0): bend}


def _log_term(
    family: Family, thinning: Thinning, kept: Array, before: Each, after: Each, *params: Each
) -> Array:
    first = len(params) - len(family.parameters)
    arrivals = family.log_weight(after - kept, *params[first:])
    return arrivals + _log_survivors(thinning, kept, before, *params[:first])


def _updated(checks: _Checks, shares: Shares, index: Terms, span: _Span) -> _Checks:
    xp = namespace(index)
    in_band = index < span.band[None]
    is_odd = index - 2 * xp.floor(index / 2)
    sign = xp.where(in_band, 1 - 2 * is_odd, 0)
    at_end = in_band & ((index == 0) | (index == span.band[None] - 1))
    imbalance = shares.mean(checks.imbalance, sign)
    return checks._replace(imbalance=imbalance, ends=shares.mean(checks.ends, at_end))


def _add(
    family: Family,
    thinning: Thinning,
    most: float,
    state: tuple[Sums, _Checks],
    span: _Span,
    moves: _Moves,
) -> tuple[Sums, _Checks]:
    """The next term of each transition; in NumPy, perhaps several."""
    xp = namespace(span.low)
    sums, checks = state
    after = moves.after[None]
    index = sums.next_terms(span.terms)
    in_band = index < span.band[None]
    used = index < span.terms[None]
    kept = xp.where(in_band, span.low[None] + index * span.stride[None], xp.where(used, after, 0))
    kept, arrivals = shared((kept, after - kept))

    # The thinning's parameters come first, and no term has a derivative across the two groups.
    thinned, slopes, curvatures = elementwise(
        _survivor_partials, (thinning,), kept, moves.before, *moves.thinning
    )
    weight, first, second = weight_partials(family, arrivals, moves.own)
    logs = shared(xp.where(used, weight + thinned, -np.inf))
    size = len(slopes)
    curvatures = curvatures | {(size + a, size + b): each for (a, b), each in second.items()}
    bends = [curvatures.get(pair, 0.0) for pair in upper(size + len(first))]
    times = xp.where(in_band, span.stride[None], 1)
    later, shares = add_terms(sums, logs, times, [*slopes, *first], bends, raw=1)

    checks = checks._replace(first=xp.where(sums.done == 0, logs[0], checks.first))
    if most > MODERATE and possibly(span.stride > 1):
        checks = _updated(checks, shares, index, span)
    return later, checks


def _sum_band(
    family: Family,
    thinning: Thinning,
    most: float,
    state: tuple[Each, Array],
    low: Each,
    high: Each,
    alone: Each,
    moves: _Moves,
) -> tuple[Each, Array]:
    """From a stride, to the channels and the stride to try next: 0 if they can be trusted."""
    xp = namespace(low)
    stride = state[0]
    band = xp.floor((high - low) / xp.maximum(stride, 1)) + 1
    span = _Span(low, stride, band, xp.where(stride > 0, band + (moves.after <= moves.most), 0))
    zero = xp.zeros_like(low)
    start = Sums.empty(len(moves.thinning) + len(moves.own), zero), _Checks(zero, zero, zero)
    sums, checks = until_done(
        lambda state, span, _: state[0].done < span.terms,
        partial(_add, family, thinning, most),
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


def _narrowed(
    family: Family, thinning: Thinning, moves: _Moves, low: Each, high: Each
) -> tuple[Each, Each]:
    """To the numbers of survivors whose terms matter."""
    mean = moves.before * moves.thinning[0]
    reach = _REACH * namespace(mean).sqrt(thinning.variance(moves.before, *moves.thinning) + 1)
    log_term = partial(elementwise, _log_term, (family, thinning))
    given = moves.before, moves.after, *moves.thinning, *moves.own
    likely = mean - reach, mean + reach
    return narrow_to_peak(log_term, low, high, _DEPTH, _MANY_TERMS, *given, likely=likely)


def band_channels(
    family: Family,
    thinning: Thinning,
    params: Sequence[Each],
    before: Each,
    after: Each,
    most: float = np.inf,
) -> list[Each]:
    """The channels of log P(after | before), without the normaliser. Counts are below `most`."""
    xp = namespace(before, *params)
    shape = after.shape
    before, after, alpha, *others = own_lanes(before, after, *params)
    size = len(thinning.parameters)
    of_thinning = xp.maximum(alpha, TINY_ALPHA), *others[:size]
    moves = _Moves(before, after, thinning.most(before), of_thinning, tuple(others[size:]))

    alone = alpha == 0
    low = xp.zeros_like(after)
    high = xp.minimum(moves.most, after - 1)
    if thinning.power(3) > 2:  # two derivatives at alpha = 0 then reach only two survivors
        high = xp.where(alone, xp.minimum(high, 2), high)
    stride = low + 1
    if family.smooth and thinning.smooth and most > MODERATE:
        low, high = _narrowed(family, thinning, moves, low, high)
        stride = xp.maximum(xp.floor((high - low) / _ACROSS_A_BAND), 1)

    state = stride, xp.zeros((channel_count(len(params)), *low.shape))
    attempt = partial(_sum_band, family, thinning, most)
    if most <= MODERATE:
        state = attempt(state, low, high, alone, moves)
    else:
        state = until_done(lambda state, *_: state[0] > 0, attempt, state, low, high, alone, moves)
    return list(state[1].reshape(-1, *shape))
