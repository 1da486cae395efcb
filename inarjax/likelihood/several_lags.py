"""The kernel for two or three lags: one transition a row.

The survivors of all lags are a convolution of binomials. As in `table`, two units of each lag
are kept out of it and applied last, as short filters, which gives every derivative in the alphas
from one convolution and without dividing by them.
"""

from __future__ import annotations

from functools import cache, partial, reduce
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from inarjax.families.base import Family
from inarjax.families.hooks import lifted
from inarjax.likelihood.jets import differentiate, sum_together, upper
from inarjax.numerics.special import log
from inarjax.numerics.summation import leading

# A row needs a width above min(count after, sum of counts before). The cost is its square.
LAG_WIDTHS = (8, 32, 128, 512, 2048)
_SAFE_UNTILTED = 32
_STEEPEST = 60.0

Table = Float[Array, "width rows"]


def _log_binomials(kept: Float[Array, "width 1"], units: Array, alpha: Array) -> Table:
    lost = units[None] - kept
    steps = log(jnp.where(kept > 0, jnp.maximum(lost + 1, 1) / jnp.maximum(kept, 1), 1))
    survive = jnp.where(kept > 0, kept * jnp.log(alpha)[None], 0)
    terms = jnp.cumsum(steps, 0) + survive + lost * jnp.log1p(-alpha)[None]
    return jnp.where(lost >= 0, terms, -jnp.inf)


def _balancing_tilt(kept: Array, binomials: list[Table], innovation: Table) -> Array:
    """The slope t at which the factors, times exp(+-t i), peak where they meet.

    Tilting leaves each product unchanged, and brings those that matter near 1.
    """

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        tilt, step = state
        slope = kept * tilt[None]
        supply = sum((each + slope).argmax(0) for each in binomials)
        return tilt + step * jnp.sign((innovation - slope).argmax(0) - supply), step / 2

    start = jnp.zeros_like(innovation[0]), jnp.asarray(_STEEPEST / 2, innovation.dtype)
    return lax.fori_loop(0, 14, halve, start)[0]


def _convolve(left: Table, right: Table) -> Table:
    padded = jnp.concatenate([jnp.zeros_like(right), right])

    def add(i: Array, total: Table) -> Table:
        return total + left[i][None] * lax.dynamic_slice_in_dim(padded, len(right) - i, len(right))

    return lax.fori_loop(0, len(left), add, jnp.zeros_like(left), unroll=8)


def _scaled(log_terms: Table) -> tuple[Table, Array]:
    peak = log_terms.max(0)
    return jnp.exp(log_terms - jnp.where(jnp.isfinite(peak), peak, 0)[None]), peak


@partial(jax.jit, static_argnums=(0, 1))
def lags_kernel(
    family: Family, width: int, params: Float[Array, "rows k"], counts: Float[Array, "rows 1+lags"]
) -> Float[Array, "rows channels"]:
    """The channels of log P, without the normaliser.

    A row of `counts` is the count after, then the count at each lag.
    """
    after, *before = counts.T
    lags = len(before)
    alphas, own = params.T[:lags], tuple(params.T[lags:])
    kept = leading(np.arange(width), after)
    arrivals = after[None] - kept
    weight, first, second = differentiate(
        partial(family.log_weight, jnp.maximum(arrivals, 0)), lifted(own)
    )
    weight = jnp.where(arrivals >= 0, weight, -jnp.inf)
    binomials = [
        _log_binomials(kept, jnp.maximum(units - 2, 0), alpha)
        for units, alpha in zip(before, alphas, strict=True)
    ]
    tilt = jnp.zeros_like(after)
    if width > _SAFE_UNTILTED:
        tilt = _balancing_tilt(kept, binomials, weight)
    weight, scale = _scaled(weight - kept * tilt[None])
    tilted, scales = zip(*(_scaled(each + kept * tilt[None]) for each in binomials), strict=True)
    survivors = reduce(_convolve, tilted)

    # An outlier's scores are huge and nearly equal, so only their differences are multiplied.
    common = [0.0] * lags + [value[0] for value in first]
    first = [value - value[:1] for value in first]
    factors: dict[tuple[int, ...], Array | float] = {(): 1.0}
    factors |= {(a,): value for a, value in enumerate(first)}
    factors |= {(a, b): value + first[a] * first[b] for (a, b), value in second.items()}
    table = [jnp.where(weight > 0, weight * each, 0) for each in factors.values()]
    shifts = range(2 * lags + 1)
    moved = [jnp.pad(survivors[: width - shift], ((shift, 0), (0, 0))) for shift in shifts]
    sums = sum_together([each * column for each in moved for column in table], 0)
    overlaps = [
        jnp.stack(sums[shift * len(table) :][: len(table)]) * jnp.exp(shift * tilt)[None]
        for shift in shifts
    ]

    @cache
    def filtered(orders: tuple[int, ...]) -> list[Array]:
        """The overlaps with the last two units of the first len(orders) lags applied."""
        if not orders:
            return overlaps
        values, lag = filtered(orders[:-1]), len(orders) - 1
        units = before[lag][None]
        for unit in range(2):
            if unit < orders[-1]:
                values = [(more - less) * (units - unit) for less, more in pairwise(values)]
            else:
                chance = jnp.where(units > unit, alphas[lag][None], 0)
                values = [(1 - chance) * less + chance * more for less, more in pairwise(values)]
        return values

    def derivative(*indices: int) -> Array:
        column = list(factors).index(tuple(index - lags for index in indices if index >= lags))
        return filtered(tuple(indices.count(lag) for lag in range(lags)))[0][column]

    size, probability = params.shape[1], derivative()
    scores = [derivative(index) / probability for index in range(size)]
    hessian = [derivative(a, b) / probability - scores[a] * scores[b] for a, b in upper(size)]
    # An underflow is reported as impossible, never as a rough value.
    value = jnp.where(probability > 1e-280, jnp.log(probability) + scale + sum(scales), -jnp.inf)
    return jnp.stack([value, *map(jnp.add, scores, common), *hessian], 1)
