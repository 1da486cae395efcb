"""Control flow for code that is written once, and runs on NumPy arrays or under a JAX trace.

Such code works on many independent problems, called lanes, along the last axis of every array.
In NumPy it runs at once and finished lanes leave; traced, shapes are fixed and they are masked.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, Shaped

from inarjax.numerics.fusion import stored

Array = Any  # NumPy's or JAX's
State = TypeVar("State")

_ON_HOST = (np.ndarray, np.generic, float, int)
_UNROLLED = 12


def namespace(*arrays: Array) -> Any:
    """`numpy`, unless one of the arrays is JAX's."""
    for array in arrays:
        if not isinstance(array, _ON_HOST):
            return jnp
    return np


def possibly(mask: Bool[Array, "..."]) -> bool:
    """False only if it is known that no entry is set, so that the work for them can be skipped."""
    return namespace(mask) is not np or bool(mask.any())


def shared(tree: State) -> State:
    """Arrays to compute once. XLA would repeat cheap arithmetic in everything that uses them."""
    if namespace(*jax.tree.leaves(tree)) is np:
        return tree
    return jax.tree.map(stored, tree)


def varying_like(tree: State, *others: Any) -> State:
    """Under `shard_map`, typed as differing between devices wherever any of these arrays does.

    A loop's state needs that from the start, since its type cannot change.
    """

    def axes_of(array: Array) -> frozenset[Any]:
        return jax.typeof(array).manual_axis_type.varying

    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(axes_of, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - axes_of(x)), to="varying"), tree)


def either(
    test: Bool[Array, ""] | bool, this: Callable[[], State], other: Callable[[], State]
) -> State:
    if namespace(test) is np:
        return this() if test else other()
    return lax.cond(test, *(lambda f=f: varying_like(f(), test) for f in (this, other)))


def _folded(join: str, combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def fold(values: Array, axis: int = 0) -> Array:
        if namespace(values) is np or not 0 < values.shape[axis] <= _UNROLLED:
            return getattr(values, join)(axis)
        # XLA fuses and vectorises this, but not a reduction over a short leading axis.
        parts = (lax.index_in_dim(values, at, axis, False) for at in range(values.shape[axis]))
        return reduce(combine, parts)

    return fold


add_up = _folded("sum", operator.add)
largest = _folded("max", jnp.maximum)
smallest = _folded("min", jnp.minimum)
some = _folded("any", operator.or_)


def lowest_of(values: Shaped[Array, "m n"]) -> tuple[Shaped[Array, " n"], Bool[Array, "m n"]]:
    """Each lane's least value, and a mask of the first place that has it."""
    low, places = smallest(values), np.arange(len(values), dtype=float)[:, None]
    first = smallest(namespace(values).where(values == low[None], places, np.inf))
    return low, places == first[None]


def choose(mask: Bool[Array, " n"], these: State, others: State) -> State:
    """Lane by lane, one of two trees of arrays."""

    def one(this: Array, other: Array) -> Array:
        spread = mask[(None,) * (max(np.ndim(this), np.ndim(other)) - mask.ndim)]
        return namespace(mask, this, other).where(spread, this, other)

    return jax.tree.map(one, these, others)


def take(tree: State, lanes: Int[Array, " m"]) -> State:
    def one(array: Array) -> Array:
        return namespace(array, lanes).take(array, lanes, -1, mode="clip")

    return jax.tree.map(one, tree)


def picked(array: Array, rows: Int[np.ndarray, "*shape"], axis: int = 0) -> Array:
    """`array.take` for rows that are known to be valid, so that no check is compiled."""
    if namespace(array) is np:
        return array.take(rows, axis)
    place = array.at[(*[slice(None)] * axis, rows)]
    return place.get(mode="promise_in_bounds", wrap_negative_indices=False)


def stacked(tree: Any) -> Float[Array, "width n"]:
    """A tree of arrays as the rows of one matrix."""
    leaves = jax.tree.leaves(tree)
    rows = [leaf.reshape(-1, leaf.shape[-1]).astype(float) for leaf in leaves]
    return namespace(*leaves).concatenate(rows)


def unstacked(matrix: Float[Array, "width n"], like: State) -> State:
    """The inverse of `stacked`, for a tree like this one but for its number of lanes."""
    leaves, structure = jax.tree.flatten(like)
    ends = list(accumulate((math.prod(leaf.shape[:-1]) for leaf in leaves), initial=0))
    return jax.tree.unflatten(
        structure,
        (
            matrix[start:end]
            .reshape(*leaf.shape[:-1], matrix.shape[1])
            .astype(leaf.dtype, copy=False)
            for leaf, (start, end) in zip(leaves, pairwise(ends), strict=True)
        ),
    )


def put(tree: Any, lanes: Int[np.ndarray, " m"], values: Any) -> None:
    for array, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        array[..., lanes] = new


def repeat(times: int, advance: Callable[[Any, State], State], state: State) -> State:
    if namespace(*jax.tree.leaves(state)) is not np:
        return lax.fori_loop(0, times, advance, varying_like(state))
    for index in range(times):
        state = advance(index, state)
    return state


def scan(step: Callable[..., Any], state: State, *inputs: Array) -> tuple[State, Any]:
    """`lax.scan` for `step(state, *inputs)`, which returns the next state and a tuple of arrays."""
    if namespace(*jax.tree.leaves(state), *inputs) is not np:
        return lax.scan(lambda state, own: step(state, *own), varying_like(state, inputs), inputs)
    outputs = []
    for own in zip(*inputs, strict=True):
        state, output = step(state, *own)
        outputs.append(output)
    return state, tuple(map(np.stack, zip(*outputs, strict=True)))


def until_done(
    going: Callable[..., Bool[Array, " n"]],
    advance: Callable[..., State],
    state: State,
    *given: Any,
    idles: bool = False,
) -> State:
    """Apply `advance(state, *given)` to each lane while `going(state, *given)` holds for it.

    `idles` promises that advancing a finished lane does no harm, which saves masking it.
    """

    def masked(state: State) -> State:
        later = advance(state, *given)
        return later if idles else choose(going(state, *given), later, state)

    if namespace(*jax.tree.leaves((state, given))) is not np:
        start = varying_like(state, given)
        return lax.while_loop(lambda state: going(state, *given).any(), masked, start)
    result, lanes = None, None
    while True:
        on = going(state, *given)
        # Leaving costs a copy of every array, so idle lanes wait until there are many.
        if np.count_nonzero(on) <= (0.6 * len(on) if idles else max(len(on) - 1, 0)):
            if lanes is None:
                if not on.any():
                    return state
                result, lanes = jax.tree.map(np.array, state), np.arange(len(on))
            else:
                done = np.flatnonzero(~on)
                put(result, lanes[done], take(state, done))
            if not len(kept := np.flatnonzero(on)):
                return result  # type: ignore[return-value]
            lanes, (state, given) = lanes[kept], take((state, given), kept)
        state = advance(state, *given)
