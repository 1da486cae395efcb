"""Padding to a few fixed sizes, since every new shape means compiling a new program."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

_ALIGNMENT = 64  # bytes. Memory that is aligned so reaches a processor's programs without a copy.


def padded_size(needed: int, per_doubling: int = 2, multiple_of: int = 16) -> int:
    """At least `needed`: one of so many sizes from each power of two to the next."""
    power = 1 << (needed - 1).bit_length()
    step = max(power // (2 * per_doubling), multiple_of)
    return -(-max(needed, 1) // step) * step


def padded(array: np.ndarray, lengths: Mapping[int, int], repeat: bool = False) -> np.ndarray:
    """With these lengths on these axes.

    The new entries are NaN, or 0 in an array of another type, unless they `repeat` the last.
    """
    shape = list(array.shape)
    for axis, length in lengths.items():
        shape[axis] = length
    size = math.prod(shape) * array.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    result = memory[start : start + size].view(array.dtype).reshape(shape)
    result[tuple(map(slice, array.shape))] = array
    if repeat or array.dtype.kind == "f":
        for axis in lengths:
            along = result.swapaxes(0, axis)
            end = array.shape[axis]
            along[end:] = along[end - 1] if repeat else np.nan
    return result
