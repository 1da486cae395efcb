"""The kernel for binomial thinning of one lag and innovations of the Katz family.

Poisson, geometric and negative binomial probabilities obey p(y) / p(y - 1) = a (1 + q (y - 1)) / y.
So with the odds o = alpha / (1 - alpha),

    P(k | l) = p(k) (1 - alpha)^l F,    F = w[0] + w[1] + ...,    w[0] = 1,
    w[s + 1] / w[s] = (o / a) (l - s) (k - s) / ((s + 1) (1 + q (k - s - 1))).

A term costs a division and no special function, and the sum ends once survivors become unlikely:
after three terms at alpha = 0. The derivatives of log F are moments of s and of G = -d log w / dq.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import Partials, differentiate, upper, weight_partials
from inarjax.likelihood.direct import TINY_ALPHA
from inarjax.likelihood.terms import Each
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, namespace, shared, until_done
from inarjax.numerics.special import log, log1p

MOST_SURVIVORS = 150  # expected; beyond, a band of terms is quicker
_NEGLIGIBLE = 1e-16


class _Sums(NamedTuple):
    """After `survivors` terms beyond the first.

    Attributes:
        term, score, curvature: The last term's w, its G, and H = -dG / dq.
        moments: The sums of w times 1, s, s (s - 1), G, s G and G^2 + H.
    """

    survivors: Each
    term: Each
    score: Each
    curvature: Each
    moments: tuple[Each, ...]


def _ratio_over_x(s: Each, before: Each, after: Each, q: Each) -> tuple[Each, Each]:
    """w[s + 1] / w[s] without o / a, and its share of G."""
    xp = namespace(s, before)
    rest = xp.maximum(after - s - 1, 0)
    per = 1 / ((s + 1) * (1 + q * rest))
    return (before - s) * (after - s) * per, rest * (s + 1) * per


def _add_term(sums: _Sums, before: Each, after: Each, x: Each, q: Each) -> _Sums:
    ratio, share = _ratio_over_x(sums.survivors, before, after, q)
    s, w = sums.survivors + 1, sums.term * x * ratio
    score, curvature = sums.score + share, sums.curvature + share * share
    ws, wg = w * s, w * score
    terms = w, ws, ws * sums.survivors, wg, ws * score, wg * score + w * curvature
    return _Sums(s, w, score, curvature, tuple(map(namespace(w).add, sums.moments, terms)))


def _goes_on(sums: _Sums, before: Each, after: Each, x: Each, q: Each) -> Bool[Array, "*lanes"]:
    # A spike at 0 can make the last term 1 + q k times what the terms before it suggest.
    s, reach = sums.survivors, sums.term * (1 + q * after)
    matters = reach * (1 + s * s) > _NEGLIGIBLE * sums.moments[2]
    # At alpha = 0 nothing beyond two survivors matters, which the second term cannot show.
    return matters & (s < namespace(s).minimum(before, after)) & ((s < 2) | (x > 1e-30))


def _katz_partials(family: Family, *own: Array) -> Partials:
    return differentiate(family._katz, own)


def recurrence_channels(
    family: Family, params: Sequence[Each], before: Each, after: Each
) -> tuple[list[Each], Bool[Array, "*lanes"]]:
    """The channels of log P(after | before), and where they hold: the others need the band."""
    xp, (alpha, *own) = namespace(before, *params), params
    (log_a, q), by, twice = elementwise(_katz_partials, (family,), *own)
    per_lost, zero = 1 / (1 - alpha), xp.zeros_like(after)
    odds = xp.maximum(alpha, TINY_ALPHA) * per_lost
    few = alpha * before < MOST_SURVIVORS
    given = xp.where(few, before, 0), after, zero + odds * xp.exp(-log_a), zero + q
    start = _Sums(zero, zero + 1, zero, zero, (zero + 1, *[zero] * 5))
    total, *sums = until_done(_goes_on, _add_term, start, *shared(given), idles=True).moments
    mean, factorial, score, across, square = shared([each / total for each in sums])

    # Of log F, in log a and q; then in alpha, through the odds.
    bend, covariance = factorial - mean * mean, across - mean * score
    gradient, hessian = (
        (-mean, -score),
        ((bend + mean, covariance), (covariance, square - score**2)),
    )
    rate = per_lost * per_lost / odds

    def along(vector: Sequence[Each], direction: Sequence[Each]) -> Each:
        return vector[0] * direction[0] + vector[1] * direction[1]

    weight, first, second = weight_partials(family, after, own)
    moved = [[along(row, each) for row in hessian] for each in by]
    value = xp.where(alpha > 0, elementwise(log, (), total), 0)
    channels = [
        weight + before * elementwise(log1p, (), -alpha) + value,
        mean * rate - before * per_lost,
        *(slope + along(gradient, each) for slope, each in zip(first, by, strict=True)),
        bend * rate * rate + (2 * mean * rate - before * per_lost) * per_lost,
        *(-rate * each[0] for each in moved),
        *(
            second[a, b] + along(moved[a], by[b]) + along(gradient, twice[a, b])
            for a, b in upper(len(own))
        ),
    ]
    return channels, few & (sums[1] + sums[4] + total < np.inf)
