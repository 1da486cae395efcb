"""The first-order linear recursion y[t + 1] = decay[t] y[t] + x[t], and passes over time."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from inarjax.numerics.lanes import Array, namespace, varying_like

Filter = Callable[[Array, Array], Array]  # `discounted`, in one direction

_RUN, _WIDE = 16, 400  # a loop over time pays for Python only on rows this wide
_NUMBERS_IN_A_PASS = 1 << 18  # of NumPy's: periods times lanes times about the longest vector


def discounted(
    values: Float[np.ndarray, "time *#rest"],
    decay: Float[np.ndarray, "time *#rest"],
    later: bool = False,
    start: Float[np.ndarray, "*rest"] | float = 0.0,
) -> Float[np.ndarray, "time *rest"]:
    """At each time the sum of the earlier values, each times the decays of the times between.

    The same sum over the `later` values is its adjoint.
    """
    shape = np.broadcast_shapes(values.shape, decay.shape)
    if later:
        return discounted(values[::-1], decay[::-1], False, start)[::-1]
    if not math.prod(shape):
        return np.zeros(shape)
    if _has_last_axes_swapped(values):  # the sums keep that layout
        values, decay, start = (np.atleast_2d(x).swapaxes(-1, -2) for x in (values, decay, start))
        return discounted(values, decay, False, start).swapaxes(-1, -2)
    if len(values) > 2 * _RUN and math.prod(shape[1:]) < _WIDE:
        return _in_runs(values, decay, start)
    sums = np.empty(shape)
    sums[:1] = start
    for earlier, factor, value, out in zip(sums, decay, values, sums[1:], strict=False):
        np.multiply(earlier, factor, out=out)
        out += value
    return sums


def _has_last_axes_swapped(array: np.ndarray) -> bool:
    if array.ndim < 3 or min(array.shape[-2:]) < 2:
        return False
    return abs(array.strides[-2]) < abs(array.strides[-1])


def _in_runs(values: np.ndarray, decay: np.ndarray, start: np.ndarray | float) -> np.ndarray:
    """A blocked scan: within all runs at once, then from run to run."""
    count = -(-len(values) // _RUN)

    def by_position(array: np.ndarray) -> np.ndarray:
        whole = np.zeros((count * _RUN, *array.shape[1:]))
        whole[: len(array)] = array
        return whole.reshape(count, _RUN, *array.shape[1:]).swapaxes(0, 1)

    x, d = by_position(values), by_position(decay)
    sums, products = discounted(x, d), d.cumprod(0)
    carried = discounted(sums[-1] * d[-1] + x[-1], products[-1], False, start)
    sums[0] += carried
    sums[1:] += products[:-1] * carried
    return sums.swapaxes(0, 1).reshape(-1, *sums.shape[2:])[: len(values)]


def two_sided(values: Float[Array, "time n"], decay: float) -> Float[Array, "time n"]:
    """`discounted` in both directions, added up, for one decay. It takes no loop over time.

    Within runs of periods that is a matrix product. So is what passes from run to run.
    """
    xp, length = namespace(values), math.isqrt(len(values)) + 1
    runs = xp.pad(values, ((0, -len(values) % length), (0, 0))).reshape(-1, length, values.shape[1])

    def from_earlier(size: int, factor: float) -> Float[np.ndarray, "size size"]:
        gaps = np.subtract.outer(np.arange(size), np.arange(size))
        return np.where(gaps > 0, factor ** (gaps - 1).clip(0), 0)

    within, across = from_earlier(length, decay), from_earlier(len(runs), decay**length)
    fading = decay ** np.arange(length)
    edges = [across @ (fading[::-1] @ runs), across.T @ (fading @ runs)]
    weights = np.c_[within + within.T, fading, fading[::-1]]
    sums = weights @ xp.concatenate([runs, xp.stack(edges, 1)], 1)
    return sums.reshape(-1, values.shape[1])[: len(values)]


def over_time(
    body: Callable[..., tuple[Any, Any]], *arrays: Any, later: bool = False, periods: int = 1
) -> tuple[Any, Any]:
    """`body(filter, *arrays)`, which returns arrays for each period, and sums over time.

    Periods may meet in it only through the filter and those sums. So it can be given a few periods
    at a time, which keeps its arrays in the cache. Under a trace that is one, or so many `periods`
    if it uses no filter.
    """
    on_host, end = namespace(*jax.tree.leaves(arrays)) is np, np.s_[:1] if later else np.s_[-1:]

    def some_periods(states: list[Array], own: Any) -> tuple[Any, Any]:
        """The `states` are those of the body's filters, in the order of their use."""
        following: list[Array] = []

        def advance(values: Array, decay: Array) -> Array:
            start = states[len(following)] if states else 0.0
            if on_host:
                sums: Array = discounted(values, decay, later, start)
            else:
                sums = jnp.broadcast_to(start, np.broadcast_shapes(values.shape, decay.shape))
            following.append(decay[end] * sums[end] + values[end])
            return sums

        each, sums = body(advance, *own)
        return (following, sums), each

    if on_host:
        return _in_passes(some_periods, arrays, later)
    traced = jax.jit(some_periods)  # so that a body with no filter is traced once

    def step(carry: tuple[list[Array], Any], own: Any) -> tuple[Any, Any]:
        (states, sums), each = traced(carry[0], own)
        return (states, jax.tree.map(jnp.add, carry[1], sums)), each

    runs = jax.tree.map(lambda x: x.reshape(len(x) // periods, periods, *x.shape[1:]), arrays)
    shapes = traced.eval_shape([], jax.tree.map(lambda x: x[0], runs))[0]
    start = varying_like(jax.tree.map(jnp.zeros_like, shapes), arrays)
    (_, sums), each = lax.scan(step, start, runs, reverse=later)
    return jax.tree.map(lambda x: x.reshape(len(x) * periods, *x.shape[2:]), each), sums


def _in_passes(some_periods: Callable[..., Any], arrays: Any, later: bool) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(arrays)
    lanes = max((each.shape[-1] for each in leaves if each.ndim > 1), default=1)
    width = lanes * (8 + max(math.prod(each.shape[1:-1]) for each in leaves))
    length, order = max(len(leaves[0]), 1), -1 if later else 1
    periods = -(-length // max(length * width // _NUMBERS_IN_A_PASS, 1))
    states: list[Array] = []
    parts, total = [], None
    for first in range(0, length, periods)[::order]:
        own = jax.tree.unflatten(structure, (each[first : first + periods] for each in leaves))
        (states, sums), each = some_periods(states, own)
        total = sums if total is None else jax.tree.map(operator.add, total, sums)
        parts.append(each)
    if len(parts) > 1:
        return jax.tree.map(lambda *each: np.concatenate(each), *parts[::order]), total
    return parts[0], total
