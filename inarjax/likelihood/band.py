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
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import (
    Partials,
    channel_count,
    differentiate,
    upper,
    weight_partials,
)
from inarjax.likelihood.direct import TINY_ALPHA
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
from inarjax.thinnings import Thinning

MANY_TERMS = 64  # from here on, finding the band costs less than it saves
MODERATE = 256  # a program for counts below this is quicker to compile without that search
_ACROSS_A_BAND = 36
_DEPTH = 36.0
_REACH = 13  # standard deviations of the survivors, within which a band is sought first
# The odd and the even terms are each the rule at step 2h, whose error is at least the square
# root of the error at step h.
_HALVES_AGREE = 1e-6
_END_NEGLIGIBLE = 1e-13
_TABLED = 2048  # below this, differences of log-factorials lose less than 1e-11


class _Moves(NamedTuple):
    """Transitions with their parameters."""

    before: Each
    after: Each
    most: Each  # survivors
    thinning: tuple[Each, ...]  # alpha, at least `TINY_ALPHA`, and any others
    own: tuple[Each, ...]  # the law's
    constants: tuple[Each, ...]  # what all of a transition's terms have in common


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


@cache
def _log_factorials() -> Float[np.ndarray, " tabled"]:
    return np.array([math.lgamma(n + 1) for n in range(_TABLED)])


def _log_factorial(n: Array) -> Array:
    return take(_log_factorials(), n.astype(np.int32))


def _log_weight_partials(thinning: Thinning, kept: Array, units: Array, *params: Array) -> Partials:
    def log_weight(*params: Array) -> Array:
        return (units > 0) * thinning.log_weight(kept, jnp.maximum(units, 1), *params)

    return differentiate(log_weight, params)


@dataclass(frozen=True)
class ThinningTerms:
    """log P(`kept` survive) for any thinning, with its derivatives by autodiff.

    In place of the second derivative in alpha stands P'' / P, in which nothing cancels at 0.
    """

    thinning: Thinning

    def constants(self, before: Each, alpha: Each) -> tuple[Each, ...]:
        return 1 / alpha, elementwise(log, (), alpha)

    def rough(self, kept: Array, before: Array, *params: Array) -> Array:
        """Near enough to find the band."""
        return self.thinning._log_pmf(kept, jnp.maximum(before, 1), *params)

    def __call__(self, kept: Array, moves: _Moves, most: float) -> Partials:
        per_alpha, log_alpha = (each[None] for each in moves.constants)
        weight, first, second = elementwise(
            _log_weight_partials, (self.thinning,), kept, moves.before, *moves.thinning
        )
        power, slope = self.thinning.power(kept), first[0]
        up = power * per_alpha
        bend = up * ((power - 1) * per_alpha + 2 * slope) + (second[0, 0] + slope**2)
        return weight + power * log_alpha, [up + slope, *first[1:]], second | {(0, 0): bend}


class BinomialTerms(ThinningTerms):
    """The same in closed form, from a table of log-factorials."""

    def constants(self, before: Each, alpha: Each) -> tuple[Each, ...]:
        log_death = elementwise(log1p, (), -alpha)
        log_odds = elementwise(log, (), alpha) - log_death
        log_none = _log_factorial(before) + before * log_death  # of before! (1 - alpha)^before
        return 1 / alpha, 1 / (1 - alpha), *shared((log_odds, log_none))

    def rough(self, kept: Array, before: Array, *params: Array) -> Array:
        (alpha,) = params
        return -deviance(kept, before * alpha) - deviance(before - kept, before * (1 - alpha))

    def __call__(self, kept: Array, moves: _Moves, most: float) -> Partials:
        per_kept, per_lost, log_odds, log_none = (each[None] for each in moves.constants)
        before = moves.before[None]
        lost = shared(before - kept)

        def from_table() -> Array:
            return log_none + kept * log_odds - _log_factorial(kept) - _log_factorial(lost)

        def with_all_digits() -> Array:
            return elementwise(log_binomial, (), kept, before, moves.thinning[0][None])

        logs = either(most <= _TABLED or before.max() < _TABLED, from_table, with_all_digits)
        # In falling factorials the derivatives in alpha have no cancellation at either end.
        up, down = kept * per_kept, lost * per_lost
        bend = up * (kept - 1) * per_kept + down * (lost - 1) * per_lost - 2 * up * down
        return logs, [up - down], {(0, 0): bend}


def _rough_term(
    family: Family, terms: ThinningTerms, kept: Array, before: Each, after: Each, *params: Each
) -> Array:
    first = len(params) - len(family.parameters)
    weight = family.log_weight(after - kept, *params[first:])
    return weight + terms.rough(kept, before, *params[:first])


def _add(
    family: Family,
    terms: ThinningTerms,
    most: float,
    state: tuple[Sums, _Checks],
    span: _Span,
    moves: _Moves,
) -> tuple[Sums, _Checks]:
    xp, (sums, checks), after = namespace(span.low), state, moves.after[None]
    index = sums.next_terms(span.terms)
    in_band, used = index < span.band[None], index < span.terms[None]
    kept = xp.where(in_band, span.low[None] + index * span.stride[None], xp.where(used, after, 0))
    kept, arrivals = shared((kept, after - kept))
    weight, first, second = weight_partials(family, arrivals, moves.own)
    thinned, slopes, curvatures = terms(kept, moves, most)
    logs = shared(xp.where(used, weight + thinned, -np.inf))
    size = len(slopes)
    curvatures = curvatures | {(size + a, size + b): each for (a, b), each in second.items()}
    bends = [curvatures.get(pair, 0.0) for pair in upper(size + len(first))]
    times = xp.where(in_band, span.stride[None], 1)
    later, shares = add_terms(sums, logs, times, [*slopes, *first], bends, raw=1)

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
    terms: ThinningTerms,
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
    span = _Span(low, stride, band, xp.where(stride > 0, band + (moves.after <= moves.most), 0))
    zero = xp.zeros_like(low)
    start = Sums.empty(len(moves.thinning) + len(moves.own), zero), _Checks(zero, zero, zero)
    sums, checks = until_done(
        lambda state, span, _: state[0].done < span.terms,
        partial(_add, family, terms, most),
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
    family: Family,
    terms: ThinningTerms,
    params: Sequence[Each],
    before: Each,
    after: Each,
    most: float = np.inf,
) -> list[Each]:
    """The channels of log P(after | before), without the normaliser. Counts are below `most`."""
    xp, shape, thinning = namespace(before, *params), after.shape, terms.thinning
    before, after, alpha, *others = own_lanes(before, after, *params)
    floored, size = xp.maximum(alpha, TINY_ALPHA), len(thinning.parameters)
    moves = _Moves(
        before,
        after,
        thinning.most(before),
        (floored, *others[:size]),
        tuple(others[size:]),
        terms.constants(before, floored),
    )
    low, high, alone = xp.zeros_like(after), xp.minimum(moves.most, after - 1), alpha == 0
    if thinning.power(3) > 2:  # two derivatives at alpha = 0 then reach only two survivors
        high = xp.where(alone, xp.minimum(high, 2), high)
    stride = low + 1
    if family.smooth and thinning.smooth and most > MODERATE:
        rough = partial(elementwise, _rough_term, (family, terms))
        given = before, after, floored, *others
        mean = before * floored
        reach = _REACH * xp.sqrt(thinning.variance(before, floored, *others[:size]) + 1)
        likely = mean - reach, mean + reach
        low, high = narrow_to_peak(rough, low, high, _DEPTH, MANY_TERMS, *given, likely=likely)
        stride = xp.maximum(xp.floor((high - low) / _ACROSS_A_BAND), 1)
    state = stride, xp.zeros((channel_count(len(params)), *low.shape))
    attempt = partial(_sum_band, family, terms, most)
    if most <= MODERATE:
        state = attempt(state, low, high, alone, moves)
    else:
        state = until_done(lambda state, *_: state[0] > 0, attempt, state, low, high, alone, moves)
    return list(state[1].reshape(-1, *shape))
