"""The kernel for small counts: a series' distinct transitions as one small matrix product.

P(k | l) = sum over j of Binomial(k - j; l, alpha) p(j). Two of the l units are thinned into the
table p beforehand. Every derivative, those in alpha too, is then the same binomial row times
another column of the table, and none divides by alpha or 1 - alpha:

    dP/dalpha = l [P(k-1 | l-1) - P(k | l-1)].
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from scipy.special import comb

from inarjax.families.base import Family
from inarjax.likelihood.jets import differentiate, from_ratios, upper

# Below this, terms lost to underflow could matter.
_SMALLEST = 1e-250


def _shifted(table: Array) -> Array:
    """The table of y + 1."""
    return jnp.pad(table[..., :-1], [(0, 0)] * (table.ndim - 1) + [(1, 0)])


def _innovation_table(
    family: Family, params: Float[Array, "rows k"], size: int
) -> tuple[Float[Array, "rows channels size"], Float[Array, " rows"]]:
    """The weights and their derivatives, scaled to a peak of 1, and the log of that scale."""
    counts = jnp.arange(size, dtype=params.dtype)[None]
    log_weight, first, second = differentiate(
        partial(family.log_weight, counts), [column[:, None] for column in params.T]
    )
    peak = log_weight.max(1)
    weight = jnp.exp(log_weight - peak[:, None])
    factors = [1.0, *first, *(value + first[a] * first[b] for (a, b), value in second.items())]
    return jnp.stack([jnp.where(weight > 0, weight * factor, 0) for factor in factors], 1), peak


def _powers(base: Float[Array, " rows"], size: int) -> Float[Array, "rows size"]:
    exponents = np.arange(size, dtype=float)[None]
    return jnp.where(exponents > 0, jnp.exp(exponents * jnp.log(base)[:, None]), 1)


def _windows(padded: Float[Array, "rows length"], starts: Int[Array, "rows n"], size: int) -> Array:
    numbers = lax.GatherDimensionNumbers((2,), (), (1,), (0,), (0,))
    return lax.gather(padded, starts[..., None], numbers, (1, size), mode="promise_in_bounds")


def _binomial_rows(
    alpha: Float[Array, " rows"], units: Int[Array, "rows pairs"], after: Array, size: int
) -> Float[Array, "rows pairs size"]:
    """Binomial(after - j; units, alpha) for each j, as windows on one reversed table."""
    kept = size - 1 - np.arange(size)
    ways = comb(np.arange(size)[:, None], kept[None])
    # Entry (n, c) keeps size - 1 - c of n units, and so drops n + c - (size - 1).
    drops = jnp.pad(_powers(1 - alpha, size), ((0, 0), (size - 1, 0)))
    drops = _windows(drops, jnp.broadcast_to(jnp.arange(size), (len(alpha), size)), size)
    table = ways[None] * _powers(alpha, size)[:, None, ::-1] * drops
    flat = jnp.pad(table, ((0, 0), (0, 0), (0, size))).reshape(len(alpha), -1)
    return _windows(flat, units * (2 * size) + size - 1 - after, size)


@partial(jax.jit, static_argnums=(0, 1))
def table_kernel(
    family: Family, size: int, params: Float[Array, "rows k"], pairs: Int[Array, "rows 3 pairs"]
) -> Float[Array, "rows channels+1"]:
    """The channels of each row's log-likelihood without the normaliser, then an underflow flag.

    `pairs` holds the counts before and after, both below `size`, and how often each was seen.
    Where the flag is set, the value is only an upper bound.
    """
    alpha, free = params[:, 0], params.shape[1] - 1
    before, after, times = pairs[:, 0], pairs[:, 1], pairs[:, 2].astype(params.dtype)
    table, peak = _innovation_table(family, params[:, 1:], size)

    def thin(table: Array) -> Array:
        return (1 - alpha)[:, None, None] * table + alpha[:, None, None] * _shifted(table)

    def change(table: Array) -> Array:
        return _shifted(table) - table

    def columns(plain: Array, changed: Array, changed_twice: Array) -> Array:
        value, first, second = plain[:, :1], plain[:, 1 : 1 + free], plain[:, 1 + free :]
        parts = [value, changed[:, :1], first, changed_twice, changed[:, 1:], second]
        return jnp.concatenate(parts, 1)

    low, none = table[:, : 1 + free], jnp.zeros_like(table)
    from_zero = columns(table, none[:, : 1 + free], none[:, :1])
    from_one = columns(thin(table), change(low), none[:, :1])
    from_two = columns(thin(thin(table)), change(thin(low)), change(change(table[:, :1])))

    rows = _binomial_rows(alpha, jnp.maximum(before - 2, 0), after, size)
    sums = jnp.einsum("rpj,rcj->rcp", rows, from_two)
    direct = jnp.take_along_axis(
        jnp.concatenate([from_zero, from_one], 2),
        (jnp.minimum(before, 1) * size + after)[:, None],
        2,
        mode="promise_in_bounds",
    )
    sums = jnp.where((before < 2)[:, None], direct, sums)

    seen, probability = times > 0, sums[:, 0]
    lost = seen & (probability < _SMALLEST)
    probability = jnp.where(seen & ~lost, probability, _SMALLEST)
    inverse = jnp.where(seen & ~lost, 1 / probability, 0)
    units = before.astype(params.dtype)
    falling = [1.0, units, units * (units - 1)]
    orders = [1, *[0] * free, *((a == 0) + (b == 0) for a, b in upper(free + 1))]
    ratios = [sums[:, c] * (falling[n] * inverse) for c, n in enumerate(orders, start=1)]
    channels = from_ratios(jnp.log(probability) + peak[:, None], ratios, free + 1)
    return jnp.stack([(times * channel).sum(1) for channel in [*channels, lost]], 1)
