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
from inarjax.likelihood.jets import sum_together, upper, weight_jets
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, namespace
from inarjax.numerics.special import log

# Below this, terms lost to underflow could matter.
_SMALLEST = 1e-250


@cache
def binomial_rows(size: int) -> Float[np.ndarray, "size*size size"]:
    """C(n, k - j) in row n * size + k and column j."""
    ways = np.array([[math.comb(n, i) for i in range(2 * size)] for n in range(size)], float)
    return ways[:, np.arange(size)[:, None] - np.arange(size)].reshape(-1, size)


@cache
def _filters() -> Float[np.ndarray, "3 3 3 3"]:
    """[n, units, order in alpha, shift]: the weight of alpha^n (1 - alpha)^(2 - n) in a filter."""
    filters = np.zeros((3, 3, 3, 3))
    # A factor is a matrix: rows multiply by 1 - alpha and by alpha, columns shift by 0 and by 1.
    thin, change, absent = np.eye(2), np.array([[-1, 1], [-1, 1]]), np.array([[1, 0], [1, 0]])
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
    xp, counts = namespace(params), np.arange(-2.0, size)[None]
    own = [column[:, None] for column in params.T]
    log_weight, first, second = weight_jets(family, xp.asarray(np.maximum(counts, 0)), own)
    peak = log_weight.max(1)
    weight = xp.where(counts >= 0, xp.exp(log_weight - peak[:, None]), 0)
    factors: dict[tuple[int, ...], Array | float] = {(): 1.0}
    factors |= {(a + 1,): value for a, value in enumerate(first)}
    factors |= {(a + 1, b + 1): value + first[a] * first[b] for (a, b), value in second.items()}
    return {key: xp.where(weight > 0, weight * each, 0) for key, each in factors.items()}, peak


def _as_written(values: Array) -> Array:
    return values if namespace(values) is np else lax.optimization_barrier(values)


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
    xp, alpha, free = namespace(params), params[:, :1], params.shape[1] - 1
    tables, peak = _innovation_table(family, params[:, 1:], size)
    mix = [(1 - alpha) ** 2, alpha * (1 - alpha), alpha**2]
    taps = sum(m[..., None, None] * f[None] for m, f in zip(mix, _filters(), strict=True))
    table = xp.stack([tables[()], tables[()], *(tables[(a + 1,)] for a in range(free))], 1)
    forward = xp.stack([taps[:, :, order] for order in [0, 1] + [0] * free], 2)

    def filtered(units: int) -> Array:
        shifted = (table[..., 2 - shift : size + 2 - shift] for shift in range(units + 1))
        return reduce(add, (forward[:, units, :, s, None] * each for s, each in enumerate(shifted)))

    # At alpha = 0 the other units all die: that is row 0 of C, with r taken as 1.
    log_death = xp.log1p(-alpha)
    log_odds = xp.where(alpha > 0, xp.log(alpha) - log_death, 0)
    spare, after = (
        divmod(codes, size)
        if xp is np
        else (lax.div(codes, np.int32(size)), lax.rem(codes, np.int32(size)))
    )
    index = xp.where(alpha > 0, codes, after)
    tilt = xp.exp(log_odds * (size / 2 - np.arange(size))[None])[:, None]
    rows = xp.take(binomial_rows(size), index, 0, mode="clip")
    # XLA's product is fastest four columns at a time, and without the barrier it would move the
    # transposition onto the large factor.
    columns = xp.pad(filtered(2) * tilt, ((0, 0), (0, -(free + 2) % 4), (0, 0)))
    product = _as_written(rows @ columns.swapaxes(1, 2))[..., : free + 2]
    sums = xp.concatenate([filtered(0), filtered(1), product.swapaxes(1, 2)], 2)

    direct, spare = ((0, 0), (2 * size, 0)), spare.astype(params.dtype)
    scale = log_odds * (after.astype(params.dtype) - size / 2) + log_death * spare
    log_p = elementwise(log, (), xp.maximum(sums[:, 0], _SMALLEST)) + xp.pad(scale, direct)
    # Underflow can strike in the tilted sum, or in the probability itself.
    usable = (times > 0) & (sums[:, 0] > _SMALLEST) & (log_p > math.log(_SMALLEST))
    value = (times * (xp.maximum(log_p, math.log(_SMALLEST)) + peak[:, None])).sum(1)
    inverse = usable / xp.maximum(sums[:, 0], _SMALLEST)
    units = xp.pad(spare + 2, direct, constant_values=1)
    scores = [sums[:, 1] * inverse * units, *(sums[:, 2 + a] * inverse for a in range(free))]
    terms = [sums[:, 0] * inverse, *scores, *(scores[a] * scores[b] for a, b in upper(free + 1))]
    tally, *totals = sum_together([times * each for each in terms], 1)

    # Second derivatives of P are needed only summed over the transitions, so they run backwards
    # through C and the filters: three rows, however many parameters there are.
    pull = times * inverse
    falling = xp.stack([xp.ones_like(spare), spare + 2, (spare + 2) * (spare + 1)], 1)
    listed = ((pull[:, None, 2 * size :] * falling) @ rows) * tilt
    pulls = pull[:, None, :size], pull[:, None, size : 2 * size], listed
    back = reduce(
        add,
        (
            taps[:, units, :, s, None] * xp.pad(each, ((0, 0), (0, 0), (2 - s, s)))
            for units, each in enumerate(pulls)
            for s in range(units + 1)
        ),
    )
    bends = sum_together(
        [back[:, key.count(0)] * tables[tuple(filter(None, key))] for key in upper(free + 1)], 1
    )
    hessian = [bend - square for bend, square in zip(bends, totals[free + 1 :], strict=True)]
    return xp.stack([value, *totals[: free + 1], *hessian, tally])
