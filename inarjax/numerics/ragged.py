"""Lists of different lengths, laid end to end, in NumPy or under a JAX trace.

Traced arrays need a fixed length, so there they run on to `most` with entries that mean nothing.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, Shaped

from inarjax.numerics.lanes import Array, namespace, shared, take, varying_like

NOWHERE = 2**31 - 1  # an index past the end of any array

# (rows, the lane that each belongs to) -> the same number of values for each row
RowKernel = Callable[[Int[Array, " rows"], Int[Array, " rows"]], Float[Array, "channels rows"]]


def positions(mask: Bool[Array, " m"]) -> Int[Array, " _"]:
    """Where the mask is set; then, if traced, its length."""
    if namespace(mask) is np:
        return np.flatnonzero(mask)
    return jnp.flatnonzero(mask, size=len(mask), fill_value=len(mask)).astype(np.int32)


def spread(values: Shaped[Array, " n"], sizes: Int[Array, " n"], most: int) -> Shaped[Array, " _"]:
    """Each value as many times as its size."""
    if namespace(values, sizes) is np:
        return np.repeat(values, sizes)
    if len(values) == 1:  # else under vmap XLA would spend long adding up constants
        return jnp.broadcast_to(values, (most,))
    return jnp.repeat(jnp.asarray(values), sizes, total_repeat_length=most)


def starts_of(sizes: Int[Array, " n"]) -> Int[Array, " n"]:
    return sizes.cumsum(dtype=sizes.dtype) - sizes


def ranges(starts: Int[Array, " n"], sizes: Int[Array, " n"], most: int = 0) -> Int[Array, " _"]:
    """start, start + 1, ... for each range; then, if traced, `NOWHERE`."""
    offsets = spread(starts - starts_of(sizes), sizes, most)
    order = namespace(offsets).arange(len(offsets), dtype=offsets.dtype)
    if namespace(offsets) is np:
        return offsets + order
    return jnp.where(order < sizes.sum(), offsets + order, NOWHERE)


def count_within(values: Int[Array, " m"], starts: Array, sizes: Array) -> Int[Array, " n"]:
    """The sum of whole numbers or truth values over each range."""
    xp = namespace(values)
    # Differences of running totals are right even where the totals overflow.
    running = xp.concatenate([xp.zeros(1, np.int32), values.cumsum(dtype=np.int32)])
    return take(running, starts + sizes) - take(running, starts)


def totals_by(
    length: int, index: Int[Array, " m"], values: Shaped[Array, " m"]
) -> Float[Array, " length"]:
    if namespace(index, values) is np:
        return np.bincount(index, values, length)
    return jnp.zeros(length).at[index].add(values.astype(float), mode="drop")


def placed(length: int, index: Int[Array, " m"], values: Shaped[Array, " m"]) -> Array:
    """Zeros, with the values at these distinct places."""
    if namespace(index, values) is not np:
        return jnp.zeros(length, values.dtype).at[index].set(values, mode="drop")
    result = np.zeros(length, values.dtype)
    result[index] = values
    return result


def sum_rows(
    kernel: RowKernel,
    channels: int,
    tile: int,
    first: Int[Array, "groups n"],
    count: Int[Array, "groups n"],
) -> Float[Array, "channels n"]:
    """Each lane's sum of `kernel` over its rows: `count` of them from `first`, in each group.

    The rows are taken `tile` at a time and group by group, so the work follows their number.
    """
    lanes, first, count = count.shape[1], first.ravel(), count.ravel()
    if namespace(first, count) is np:
        rows, owner = ranges(first, count), np.repeat(np.arange(len(count)) % lanes, count)
        sums = np.zeros((channels, lanes))
        for start in range(0, len(rows), tile):
            lane = owner[start : start + tile]
            values = kernel(rows[start : start + tile], lane)
            runs = np.flatnonzero(np.diff(lane, prepend=-1))
            if len(runs) < len(lane):
                values, lane = np.add.reduceat(values, runs, axis=1), lane[runs]
            if (lane[1:] > lane[:-1]).all():
                sums[:, lane] += values
            else:
                np.add.at(sums.T, lane, values.T)
        return sums

    ends = count.cumsum(dtype=np.int32)
    offsets, total = first - ends + count, ends[-1]

    def locate(index: Array) -> tuple[Array, Array]:
        place = jnp.minimum(index * tile + np.arange(tile, dtype=np.int32), total - 1)
        # A binary search for the first segment that ends after each place.
        segment = varying_like(jnp.zeros(tile, np.int32), ends)
        powers = (len(ends) - 1).bit_length()

        def halve(done: Array, segment: Array) -> Array:
            further = segment + (np.int32(1) << (powers - 1 - done))
            return jnp.where(take(ends, further - 1) <= place, further, segment)

        segment = lax.fori_loop(np.int32(0), np.int32(powers), halve, segment)
        return shared((take(offsets, segment) + place, lax.rem(segment, np.int32(lanes))))

    def add_tile(index: Array, sums: Array) -> Array:
        rows, lane = locate(index)
        used = index * tile + np.arange(tile, dtype=np.int32) < total
        return sums.at[jnp.where(used, lane, lanes)].add(shared(kernel(rows, lane)).T, mode="drop")

    zeros = varying_like(jnp.zeros((lanes, channels)), ends)
    return lax.fori_loop(np.int32(0), -(-total // tile), add_tile, zeros).T
