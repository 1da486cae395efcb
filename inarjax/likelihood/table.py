"""The kernel for small counts: a series' distinct transitions as small matrix products.

With r = alpha / (1 - alpha),

    P(k | l) = r^k (1 - alpha)^l  sum over j of  C(l, k - j) r^-j p(j),

so the matrix C holds no parameter. Two of the l units are thinned into the table p beforehand.
Every derivative is then the same row of C times another column of the table, and none divides by
alpha or 1 - alpha, because dP/dalpha = l [P(k-1 | l-1) - P(k | l-1)]. Transitions from 0 and 1
have no two units to spare, and are read off the table directly.
"""

from __future__ import annotations

import math
from functools import cache, reduce
from operator import add

import numpy as np
from jax import lax
from jaxtyping import Float, Int

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import sum_together, upper, weight_partials
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, namespace, shared
from inarjax.numerics.special import log

# These change only speed.
_SMALLEST = 1e-250  # below this, terms lost to underflow could matter, and `band` takes over
_LARGEST_SIDE = 128  # of a matrix product for which XLA writes its own loop


@cache
def _binomials(size: int) -> Float[np.ndarray, " size*2*size"]:
    """C(n, size - 1 - m) at n * 2 * size + m."""
    return np.array(
        [
            [math.comb(n, i) if i >= 0 else 0 for i in range(size - 1, -size - 1, -1)]
            for n in range(size)
        ],
        float,
    ).ravel()


def _binomial_rows(size: int, units: Array, after: Array) -> Float[Array, "rows pairs size"]:
    """C(units, after - j) in column j. Each row is a stretch of one small table."""
    starts = (units * (2 * size) + (size - 1) - after).astype(np.int32)
    if namespace(starts) is np:
        return np.lib.stride_tricks.sliding_window_view(_binomials(size), size)[starts]
    numbers = lax.GatherDimensionNumbers((2,), (), (0,))
    return lax.gather(
        _binomials(size), shared(starts)[..., None], numbers, (size,), mode="promise_in_bounds"
    )


@cache
def _filters() -> Float[np.ndarray, "3 3 3 3"]:
    """[n, units, order in alpha, shift]: the weight of alpha^n (1 - alpha)^(2 - n) in a filter."""
    filters = np.zeros((3, 3, 3, 3))
    # A factor is a matrix: rows multiply by 1 - alpha and by alpha, columns shift by 0 and by 1.
    thin = np.eye(2)
    change = np.array([[-1, 1], [-1, 1]])
    absent = np.array([[1, 0], [1, 0]])
    for units in range(3):
        for order in range(units + 1):
            first, second = [change] * order + [thin] * (units - order) + [absent] * (2 - units)
            for (n, shift), weight in np.ndenumerate(first):
                filters[n : n + 2, units, order, shift : shift + 2] += weight * second
    return filters


def _innovation_table(
    family: Family, params: Float[Array, "rows m"], size: int
) -> tuple[dict[tuple[int, ...], Float[Array, "rows size+2"]], Float[Array, " rows"]]:
    """The weights of -2, -1, 0, ... and their derivatives, scaled to a peak of 1; the log scale.

    A key lists the parameters differentiated by, counting alpha as 0.
    """
    xp = namespace(params)
    counts = np.arange(-2.0, size)[None]
    own = [column[:, None] for column in params.T]
    log_weight, first, second = weight_partials(family, xp.asarray(np.maximum(counts, 0)), own)
    log_weight = shared(log_weight)
    peak = log_weight.max(1)
    weight = xp.where(counts >= 0, xp.exp(log_weight - peak[:, None]), 0)
    factors: dict[tuple[int, ...], Array | float] = {(): 1.0}
    factors |= {(a + 1,): value for a, value in enumerate(first)}
    factors |= {(a + 1, b + 1): value + first[a] * first[b] for (a, b), value in second.items()}
    return shared(
        {key: xp.where(weight > 0, weight * each, 0) for key, each in factors.items()}
    ), peak


def _product(left: Array, right: Array) -> Array:
    """left @ right, in pieces that are small enough for XLA to write a fast loop for."""
    xp = namespace(left)
    _, rows, inner = left.shape
    columns = right.shape[2]
    if xp is np or max(rows, inner, columns) <= _LARGEST_SIDE:
        return shared(left @ right)
    if rows > _LARGEST_SIDE:
        return xp.concatenate([_product(half, right) for half in shared(xp.split(left, 2, 1))], 1)
    if columns > _LARGEST_SIDE:
        return xp.concatenate([_product(left, half) for half in shared(xp.split(right, 2, 2))], 2)
    return add(*map(_product, shared(xp.split(left, 2, 2)), shared(xp.split(right, 2, 1))))


def table_channels(
    family: Family,
    size: int,
    params: Float[Array, "rows k"],
    codes: Int[Array, "rows pairs"],
    times: Int[Array, "rows 2*size+pairs"],
) -> Float[Array, "channels+1 rows"]:
    """The channels of each row's log-likelihood without the normaliser, then a tally.

    `times` counts the transitions from 0 to each count, then from 1, then those in `codes`,
    which are (before - 2) * size + after. The tally counts the transitions that did not
    underflow; where some did, the value is an upper bound.
    """
    xp = namespace(params)
    alpha = params[:, :1]
    free = params.shape[1] - 1
    tables, peak = _innovation_table(family, params[:, 1:], size)
    mix = [(1 - alpha) ** 2, alpha * (1 - alpha), alpha**2]
    taps: Array = sum(m[..., None, None] * f[None] for m, f in zip(mix, _filters(), strict=True))
    table = xp.stack([tables[()], tables[()], *(tables[(a + 1,)] for a in range(free))], 1)
    forward = xp.stack([taps[:, :, order] for order in [0, 1] + [0] * free], 2)

    def filtered(units: int) -> Array:
        shifted = (table[..., 2 - shift : size + 2 - shift] for shift in range(units + 1))
        return reduce(add, (forward[:, units, :, s, None] * each for s, each in enumerate(shifted)))

    # At alpha = 0 the other units all die: that is row 0 of C, with r taken as 1.
    log_death = xp.log1p(-alpha)
    log_odds = xp.where(alpha > 0, xp.log(alpha) - log_death, 0)
    spare = xp.floor((codes + 0.5) * (1 / size))
    after = codes - spare * size
    tilt = xp.exp(log_odds * (size / 2 - np.arange(size))[None])[:, None]
    rows = shared(_binomial_rows(size, xp.where(alpha > 0, spare, 0), after))
    # XLA's product is fastest four columns at a time.
    columns = xp.pad(shared(filtered(2) * tilt), ((0, 0), (0, -(free + 2) % 4), (0, 0)))
    product = _product(rows, shared(columns.swapaxes(1, 2)))[..., : free + 2]
    parts = shared([filtered(0), filtered(1), product.swapaxes(1, 2)])
    sums = xp.concatenate(parts, 2)

    direct = ((0, 0), (2 * size, 0))
    times = shared(times.astype(float))
    scale = xp.pad(shared(log_odds * (after - size / 2) + log_death * spare), direct)
    scale, units, sums = shared((scale, xp.pad(shared(spare + 2), direct, constant_values=1), sums))
    floored = xp.maximum(sums[:, 0], _SMALLEST)
    log_p = shared(elementwise(log, (), floored) + scale)
    # Underflow can strike in the tilted sum, or in the probability itself.
    usable = xp.where((floored > _SMALLEST) & (log_p > math.log(_SMALLEST)), 1.0, 0.0)
    value = shared(times * (xp.maximum(log_p, math.log(_SMALLEST)) + peak[:, None]))
    inverse = usable / floored
    scores = shared(
        [sums[:, 1] * inverse * units, *(sums[:, 2 + a] * inverse for a in range(free))]
    )
    terms = [usable, *scores, *(scores[a] * scores[b] for a, b in upper(free + 1))]
    value, tally, *totals = sum_together([value, *(times * each for each in terms)], 1)

    # Second derivatives of P are needed only summed over the transitions, so they run backwards
    # through C and the filters: three rows, however many parameters there are.
    pull = shared(times * inverse)
    falling = [pull[:, 2 * size :] * each for each in (1, spare + 2, (spare + 2) * (spare + 1))]
    listed = _product(shared(xp.stack(shared(falling), 1)), rows) * tilt
    pulls = pull[:, None, :size], pull[:, None, size : 2 * size], listed
    back = reduce(
        add,
        (
            taps[:, units, :, s, None] * xp.pad(each, ((0, 0), (0, 0), (2 - s, s)))
            for units, each in enumerate(pulls)
            for s in range(units + 1)
        ),
    )
    back = shared(back)
    bends = sum_together(
        [back[:, key.count(0)] * tables[tuple(filter(None, key))] for key in upper(free + 1)], 1
    )
    hessian = [bend - square for bend, square in zip(bends, totals[free + 1 :], strict=True)]
    return xp.stack([value, *totals[: free + 1], *hessian, tally])
