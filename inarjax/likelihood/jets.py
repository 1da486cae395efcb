"""A function's value with its first and second derivatives, as one flat list of channels.

The order is: the value, the k first derivatives, then the upper triangle of the Hessian by rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from inarjax.families.parameter import Values


class Jet(NamedTuple):
    """Channels spread out, with the series on the last axis."""

    value: Float[np.ndarray, " n"]
    gradient: Float[np.ndarray, "k n"]
    hessian: Float[np.ndarray, "k k n"]


def upper(size: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(size), 2))


def channel_count(size: int) -> int:
    return 1 + size + len(upper(size))


@cache
def hessian_channels(size: int) -> Int[np.ndarray, "k k"]:
    """The channel that holds each entry of the Hessian."""
    index = np.empty((size, size), int)
    for channel, (a, b) in enumerate(upper(size), start=1 + size):
        index[a, b] = index[b, a] = channel
    return index


def unpack(channels: Float[Values, "channels n"], size: int) -> Jet:
    return Jet(channels[0], channels[1 : 1 + size], channels[hessian_channels(size)])


def differentiate(
    function: Callable[..., Array], args: Sequence[Array]
) -> tuple[Array, list[Array], dict[tuple[int, int], Array]]:
    """Value, first and second derivatives of an elementwise function, by forward autodiff."""

    def partial(inner: Callable[..., Array], at: int) -> Callable[..., Array]:
        def derivative(*args: Array) -> Array:
            def along(value: Array) -> Array:
                return inner(*args[:at], value, *args[at + 1 :])

            return jax.jvp(along, (args[at],), (jnp.ones_like(args[at]),))[1]

        return derivative

    traced_once = jax.jit(function)
    first = [partial(traced_once, a) for a in range(len(args))]
    second = {(a, b): partial(first[a], b)(*args) for a, b in upper(len(args))}
    return traced_once(*args), [derivative(*args) for derivative in first], second


def sum_together(arrays: Sequence[Array], axis: int) -> Sequence[Array]:
    """Several sums in one pass. Taken apart, each would recompute what they have in common."""
    zeros = tuple(jnp.zeros((), each.dtype) for each in arrays)
    return jax.lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(jnp.add, a, b)), (axis,))
