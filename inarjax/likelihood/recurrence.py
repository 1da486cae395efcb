"""The kernel for binomial thinning of one lag and innovations of the Katz family.

Poisson, geometric and negative binomial probabilities obey p(y) / p(y - 1) = a (1 + q (y - 1)) / y.
With the odds o = alpha / (1 - alpha), the terms w[s] = P(s of l survive) p(k - s) of P(k | l) obey

    w[s + 1] / w[s] = (o / a) (l - s) (k - s) / ((s + 1) (1 + q (k - s - 1))).

Only the first term that matters is computed in full. Each later one costs a division, and the sum
ends once they are negligible: after three terms at alpha = 0. With F the sum over that first term,
the derivatives of log F are moments of s and of G = -d log w / dq.

Zero inflation adds one more term, pi P(k of l survive).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import Partials, differentiate, upper, weight_partials
from inarjax.likelihood.direct import TINY_ALPHA
from inarjax.likelihood.terms import Each
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, add_up, either, namespace, shared, until_done
from inarjax.numerics.special import log, log1p, log_binomial
from inarjax.numerics.summation import leading

# These change a result, in its last digits.
_NEGLIGIBLE = 1e-16  # a share of the sum that rounding loses
# The sum starts so many standard deviations and terms below the largest: a factor of exp(-40).
_DEVIATIONS = 9
_MARGIN = 25
_NO_THINNING = 1e-30  # odds below which alpha is the floor that stands in for 0

# These change only speed.
_WIDEST = 80.0  # a standard deviation of the survivors, beyond which a band of terms is quicker
_TERMS_IN_NUMPY = 8192  # in one pass: enough to hide the cost of Python


class _Series(NamedTuple):
    """The counts l and k less the `first` term's survivors; x = o / a; and q."""

    first: Each
    before: Each
    after: Each
    x: Each
    q: Each


class _PartialSums(NamedTuple):
    """With s counted from the first term, and w relative to it.

    Attributes:
        s, term, score, curvature: The last term's s, w and G, and its H = -dG / dq.
        moments: The sums of w times 1, s, s (s - 1), G, s G and G^2 + H.
    """

    s: Each
    term: Each
    score: Each
    curvature: Each
    moments: tuple[Each, ...]


def _first_term(before: Each, after: Each, x: Each, q: Each) -> tuple[Each, Each]:
    """Where to start, and the terms' spread. They peak where the ratio is 1: a quadratic in s."""
    xp = namespace(before, x)
    most = xp.minimum(before, after)
    linear = x * (before + after) + 1 + q * (after - 2)
    constant = xp.maximum(x * before * after - 1 - q * (after - 1), 0)
    root = xp.sqrt(xp.maximum(linear**2 - 4 * (x + q) * constant, 0))
    mode = xp.clip(2 * constant / xp.maximum(linear + root, 1e-300), 0, most)
    rest = after - mode
    bend = (
        1 / (mode + 1)
        + 1 / (before - mode + 1)
        + xp.maximum(1 - q, 0) / (rest + 1) / (1 + q * rest)
    )
    spread = 1 / xp.sqrt(bend)
    return xp.floor(xp.fmax(mode - _DEVIATIONS * spread - _MARGIN, 0)), spread


def _add_terms(sums: _PartialSums, series: _Series) -> _PartialSums:
    """The next term of each lane. In NumPy a few lanes take many at once."""
    xp = namespace(sums.s)
    width = max(min(_TERMS_IN_NUMPY // len(sums.s), int(sums.s[0])), 1) if xp is np else 1
    first, before, after, x, q = (each[None] for each in series)
    earlier = sums.s[None] + leading(np.arange(width), sums.s)
    s = earlier + 1
    arrivals = xp.maximum(after - earlier - 1, 0)
    per = 1 / ((first + s) * (1 + q * arrivals))  # the one division
    ratio = x * (before - earlier) * (after - earlier) * per
    of_score = arrivals * (first + s) * per
    of_curvature = of_score * of_score
    if width > 1:
        ratio, of_score, of_curvature = ratio.cumprod(0), of_score.cumsum(0), of_curvature.cumsum(0)
    w = sums.term[None] * ratio
    score = sums.score[None] + of_score
    curvature = sums.curvature[None] + of_curvature
    ws, wg = w * s, w * score
    terms = w, ws, ws * earlier, wg, ws * score, wg * score + w * curvature
    moments = tuple(
        old + (add_up(new) if width > 1 else new[0])
        for old, new in zip(sums.moments, terms, strict=True)
    )
    return _PartialSums(s[-1], w[-1], score[-1], curvature[-1], moments)


def _goes_on(sums: _PartialSums, series: _Series) -> Bool[Array, " lanes"]:
    # A spike at 0 can make the last term 1 + q k times what the terms before it suggest.
    s = sums.s
    reach = sums.term * (1 + series.q * series.after)
    matters = reach * (1 + s * s) > _NEGLIGIBLE * sums.moments[2]
    # At alpha = 0 nothing beyond two survivors matters, which the second term cannot show.
    most = namespace(s).minimum(series.before, series.after)
    return matters & (s < most) & ((s < 2) | (series.x > _NO_THINNING))


def _katz_partials(family: Family, *own: Array) -> Partials:
    return differentiate(family._katz, own)


def _partials_without_spike(family: Family, y: Array, *own: Array) -> Partials:
    return differentiate(partial(family._without_spike, y), own)


def _with_spike(
    channels: list[Each], alpha: Each, pi: Each, before: Each, after: Each, size: int
) -> list[Each]:
    """Those of log(A + pi b) from those of log A, with b = P(`after` of `before` survive)."""
    xp = namespace(before, alpha)
    floored = xp.maximum(alpha, TINY_ALPHA)
    kept = xp.minimum(after, before)
    log_b = xp.where(after > before, -np.inf, elementwise(log_binomial, (), kept, before, floored))
    logs = channels[0], log_b + xp.log(pi)
    value = xp.maximum(*logs) + elementwise(log1p, (), xp.exp(-abs(logs[0] - logs[1])))
    share = xp.exp(logs[0] - value)  # of A
    b = xp.exp(log_b - value)  # over P, from here on
    lost = before - kept
    up = kept / floored
    down = lost / (1 - alpha)
    twice = up * (kept - 1) / floored - 2 * up * down + down * (lost - 1) / (1 - alpha)

    # The spike's derivatives over P, in alpha, which comes first, and in pi, which comes last.
    zero = xp.zeros_like(b)
    last = size - 1
    first = [pi * b * (up - down), *[zero] * (size - 2), b]
    second = {(0, 0): pi * b * twice, (0, last): b * (up - down)}
    # The mean may be huge where the spike explains a count, and A's derivatives with it.
    scores, bends = (
        [xp.where(share > 0, each, 0) for each in part]
        for part in (channels[1 : 1 + size], channels[1 + size :])
    )
    return [
        value,
        *(share * score + own for score, own in zip(scores, first, strict=True)),
        *(
            share * (bend + scores[i] * (pi * b * scores[j] - first[j]) - first[i] * scores[j])
            + (second.get((i, j), 0) - first[i] * first[j])
            for bend, (i, j) in zip(bends, upper(size), strict=True)
        ),
    ]


def _where_to_start(
    before: Each, after: Each, alpha: Each, x: Each, q: Each
) -> tuple[Each, Bool[Array, "*lanes"], Each]:
    """The terms to skip, whether those left are few, and log P(so many survive)."""
    xp = namespace(before, alpha)

    def from_no_survivor() -> tuple[Each, Array, Each]:
        zero = xp.zeros_like(after)
        return zero, zero == 0, before * elementwise(log1p, (), -alpha)

    def from_below_the_peak() -> tuple[Each, Array, Each]:
        skipped, spread = _first_term(before, after, x, q)
        skipped = shared(skipped * (alpha > 0))
        thinned = elementwise(log_binomial, (), skipped, before, xp.maximum(alpha, TINY_ALPHA))
        return skipped, spread < _WIDEST, thinned

    # The peak is below both x l k and the counts.
    many = xp.minimum(xp.minimum(before, after), x * before * after) > _MARGIN
    return either(many.any(), from_below_the_peak, from_no_survivor)


def recurrence_channels(
    family: Family, params: Sequence[Each], before: Each, after: Each
) -> tuple[list[Each], Bool[Array, "*lanes"]]:
    """The channels of log P for lanes along one axis, and where they hold."""
    xp = namespace(before, *params)
    alpha, *own = params
    (log_a, q), by, twice = elementwise(_katz_partials, (family,), *own)
    zero = xp.zeros_like(after)
    per_lost = 1 / (1 - alpha)
    odds = xp.maximum(alpha, TINY_ALPHA) * per_lost
    x, q = shared((zero + odds * xp.exp(-log_a), zero + q))

    skipped, few, thinned = _where_to_start(before, after, alpha, x, q)
    series = _Series(skipped, (before - skipped) * few, after - skipped, x, q)
    start = _PartialSums(zero, zero + 1, zero, zero, (zero + 1, *[zero] * 5))
    total, *sums = until_done(_goes_on, _add_terms, start, series, idles=True).moments
    mean, factorial, score, across, square = shared([each / total for each in sums])

    # The derivatives of log F in log a and q. The chain rule takes them to the family's parameters,
    # and through the odds to alpha.
    bend = factorial - mean * mean
    covariance = across - mean * score
    gradient = -mean, -score
    hessian = (bend + mean, covariance), (covariance, square - score**2)
    rate = per_lost * per_lost / odds  # d log odds / d alpha

    def along(vector: Sequence[Each], direction: Sequence[Each]) -> Each:
        return vector[0] * direction[0] + vector[1] * direction[1]

    if family._inflates_katz:
        weight, first, second = elementwise(_partials_without_spike, (family,), series.after, *own)
    else:
        weight, first, second = weight_partials(family, series.after, own)
    moved = [[along(row, each) for row in hessian] for each in by]
    value = xp.where(alpha > 0, elementwise(log, (), total), 0)
    channels = [
        weight + thinned + value,
        (skipped + mean) * rate - before * per_lost,
        *(slope + along(gradient, each) for slope, each in zip(first, by, strict=True)),
        (bend - skipped) * rate * rate
        + (2 * (skipped + mean) * rate - before * per_lost) * per_lost,
        *(-rate * each[0] for each in moved),
        *(
            second[a, b] + along(moved[a], by[b]) + along(gradient, twice[a, b])
            for a, b in upper(len(own))
        ),
    ]
    whole = (skipped == 0) | (total * _NEGLIGIBLE > 1)
    hold = few & whole & (sums[1] + sums[4] + total < np.inf)
    if family._inflates_katz:
        channels = _with_spike(channels, alpha, own[-1], before, after, len(params))
        # At alpha = 0 the floor gives b its derivatives, and must not give it a value.
        hold &= abs(channels[1]) < _NEGLIGIBLE * own[-1] / TINY_ALPHA
    return channels, hold
