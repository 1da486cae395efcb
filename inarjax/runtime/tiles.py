"""One function on many tiles of equal shape, as a compiled program that NumPy checks."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from inarjax.numerics.lanes import Array
from inarjax.runtime import checks
from inarjax.runtime.padding import Fill, padded
from inarjax.runtime.programs import Program, signature
from inarjax.runtime.schedule import check_for_interrupt, tile_scale

_AGREEMENT = 1e-9  # far above rounding, and far below what careless arithmetic loses


class Tiled(NamedTuple):
    """`function(whole, tile)` takes trees of arrays, NumPy's or JAX's, and returns one array.

    Its `repr` must describe it in full, as that names its program in the cache.

    Attributes:
        at_once: The tiles in a call on a processor. An accelerator takes one, which is larger.
        compiled: Otherwise NumPy takes one tile after another.
    """

    function: Callable[[Any, Any], Array]
    at_once: int
    compiled: bool = True

    def __call__(self, whole: Any, tiles: Any) -> Iterator[Float[np.ndarray, "some *shape"]]:
        """The results in order, a few at a time. The arrays of `tiles` have them first."""
        size = max(self.at_once // (tile_scale() if self.compiled else 1), 1)
        program = Program(_each_tile, (self.function,), storable=True)
        on_device = jax.device_put(whole, may_alias=True) if self.compiled else None
        total = len(jax.tree.leaves(tiles)[0])
        for first in range(0, total, size):
            check_for_interrupt()
            count = min(size, total - first)
            some = jax.tree.map(partial(_filled, slice(first, first + count), size), tiles)
            in_numpy = partial(self._in_numpy, whole, some)
            if self.compiled and checks.trusted():
                found = np.asarray(program(on_device, some, np.int32(count)))[:count]
                use: Hashable = program, signature((whole, some))
                if checks.confirmed(use, partial(_agree, found[0], in_numpy)):
                    yield found
                    continue
            yield np.stack([in_numpy(index) for index in range(count)])

    def _in_numpy(self, whole: Any, tiles: Any, index: int) -> Float[np.ndarray, "*shape"]:
        return self.function(whole, jax.tree.map(lambda each: each[index], tiles))


def _filled(rows: slice, size: int, array: np.ndarray) -> np.ndarray:
    return padded(array[rows], {0: size}, "unset")


def _agree(found: np.ndarray, in_numpy: Callable[[int], np.ndarray]) -> bool:
    expected = in_numpy(0)
    finite = np.isfinite(expected)
    return np.allclose(found[finite], expected[finite], _AGREEMENT, _AGREEMENT)


def _each_tile(
    function: Callable[[Any, Any], Array], whole: Any, tiles: Any, count: Int[Array, ""]
) -> Float[Array, "tiles *shape"]:
    traced = jax.jit(lambda index: function(whole, jax.tree.map(lambda each: each[index], tiles)))
    shape = traced.eval_shape(count).shape
    results = jnp.zeros((len(jax.tree.leaves(tiles)[0]), *shape))

    def add_tile(index: Array, results: Array) -> Array:
        return lax.dynamic_update_index_in_dim(results, traced(index), index, 0)

    return lax.fori_loop(np.int32(0), count, add_tile, results)


def in_tiles(array: Float[np.ndarray, "*rest n"], lanes: int, fill: Fill = "last") -> np.ndarray:
    """With the shape (tiles, *rest, lanes). The last tile is filled as by `padded`."""
    count = -(-array.shape[-1] // lanes)
    whole = padded(array, {-1: count * lanes}, fill)
    return np.moveaxis(whole.reshape(*array.shape[:-1], count, lanes), -2, 0)
