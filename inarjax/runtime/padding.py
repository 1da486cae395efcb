"""Padding to a few fixed sizes, since every new shape means compiling a new program."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

Fill = Literal["missing", "zero", "last", "unset"]

_ALIGNMENT = 64  # bytes. Memory that is aligned so reaches a processor's programs without a copy.


def padded_size(needed: int, per_doubling: int = 2, multiple_of: int = 16) -> int:
    """At least `needed`: one of so many sizes from each power of two to the next."""
    power = 1 << (needed - 1).bit_length()
    step = max(power // (2 * per_doubling), multiple_of)
    return -(-max(needed, 1) // step) * step


def padded(array: np.ndarray, lengths: Mapping[int, int], fill: Fill = "missing") -> np.ndarray:
    """With these lengths on these axes.

    The new entries are "missing", which is NaN or else 0; "zero"; copies of the "last"; or left
    "unset", which costs no time or memory, for those that nothing will read.
    """
    shape = list(array.shape)
    for axis, length in lengths.items():
        shape[axis] = length
    size = math.prod(shape) * array.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    result = memory[start : start + size].view(array.dtype).reshape(shape)
    result[tuple(map(slice, array.shape))] = array
    for axis in lengths:
        along = result.swapaxes(0, axis)
        end = array.shape[axis]
        if fill == "last":
            along[end:] = along[end - 1]
        elif fill != "unset":
            along[end:] = np.nan if fill == "missing" and array.dtype.kind == "f" else 0
    return result
