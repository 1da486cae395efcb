"""A function's value with its first and second derivatives, as one flat list of channels.

The order is: the value, the k first derivatives, then the upper triangle of the Hessian by rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.families.base import Family
from inarjax.numerics import linalg
from inarjax.numerics.interpreter import elementwise, is_plain
from inarjax.numerics.lanes import Array, add_up, namespace, shared

Partials = tuple[Array, list[Array], dict[tuple[int, int], Array]]

# Two evaluations may differ so much: far more than kernels do, and far less than would move a fit.
_VALUES_AGREE = 1e-7
_DERIVATIVES_AGREE = 1e-5


class Derivatives(NamedTuple):
    """The value, gradient and Hessian, with the series on the last axis."""

    value: Float[Array, " n"]
    gradient: Float[Array, "k n"]
    hessian: Float[Array, "k k n"]

    @property
    def finite(self) -> Bool[Array, " n"]:
        total = self.value + add_up(self.gradient) + add_up(add_up(self.hessian))
        return namespace(total).isfinite(shared(total))

    def close_to(self, right: Derivatives) -> Bool[np.ndarray, " n"]:
        """Where these are `right` but for rounding. A parameter's unit is its standard error."""
        units = np.sqrt(abs(linalg.diagonal(right.hessian))) + 1
        sizes = abs(right.gradient) + units, abs(right.hessian) + linalg.outer(units, units)
        with np.errstate(all="ignore"):
            gradient = abs(self.gradient - right.gradient) <= _DERIVATIVES_AGREE * sizes[0]
            hessian = abs(self.hessian - right.hessian) <= _DERIVATIVES_AGREE * sizes[1]
            close = values_agree(self.value, right.value) & gradient.all(0) & hessian.all((0, 1))
            return np.where(right.finite, close, ~self.finite)


def values_agree(found: Float[np.ndarray, " n"], right: Float[np.ndarray, " n"]) -> np.ndarray:
    return np.isclose(found, right, rtol=_VALUES_AGREE, atol=_VALUES_AGREE)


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


def differentiate(function: Callable[..., Array], args: Sequence[Array]) -> Partials:
    """Value, first and second derivatives of an elementwise function, by forward autodiff."""

    def by(inner: Callable[..., Array], at: int) -> Callable[..., Array]:
        def derivative(*args: Array) -> Array:
            def along(value: Array) -> Array:
                return inner(*args[:at], value, *args[at + 1 :])

            return jax.jvp(along, (args[at],), (jnp.ones_like(args[at]),))[1]

        return derivative

    traced_once = jax.jit(function)
    first = [by(traced_once, a) for a in range(len(args))]
    second = {(a, b): by(first[a], b)(*args) for a, b in upper(len(args))}
    return traced_once(*args), [derivative(*args) for derivative in first], second


def _weight_partials(family: Family, y: Array, *own: Array) -> Partials:
    return differentiate(partial(family.log_weight, y), own)


def weight_partials(family: Family, y: Array, own: Sequence[Array]) -> Partials:
    """The log-weights of `y`, with their derivatives in the family's parameters."""
    return elementwise(_weight_partials, (family,), y, *own)


def has_plain_weights(family: Family) -> bool:
    return is_plain(_weight_partials, (family,), 1 + len(family.parameters))


def sum_together(arrays: Sequence[Array], axis: int) -> Sequence[Array]:
    """Several sums in one pass. Taken apart, each would recompute what they have in common."""
    if namespace(*arrays) is np:
        return [each.sum(axis) for each in arrays]
    zeros = tuple(jnp.zeros((), each.dtype) for each in arrays)
    return jax.lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(jnp.add, a, b)), (axis,))
