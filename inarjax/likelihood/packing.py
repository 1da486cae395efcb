"""Which transitions the table kernel takes, and how they are packed into its few shapes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.families.base import Family
from inarjax.likelihood.table import binomial_rows, table_kernel
from inarjax.likelihood.transitions import Transitions, ranges, sum_ranges
from inarjax.runtime.schedule import Rows, in_tiles, on_device


class TableShape(NamedTuple):
    size: int  # counts are below this
    pairs: int  # distinct transitions in a row; a series with more takes several rows
    tile: int  # rows computed together


# Few, because compiling one takes as long as fitting ten thousand series.
_SMALL, _LARGE = TableShape(24, 64, 32), TableShape(80, 96, 8)
# These two only save time, and for a few series less than compiling them takes.
_MIDDLE, _LARGE_AND_LONG = TableShape(40, 80, 16), TableShape(80, 192, 8)
_WORTH_A_SHAPE = 100
_WORTH_A_ROW = 16  # fewer transitions cost less one by one


def _larger_count(transitions: Transitions) -> Int[np.ndarray, " total"]:
    return np.maximum(transitions.before[:, 0], transitions.after)


def fits_a_table(transitions: Transitions) -> Bool[np.ndarray, " total"]:
    """The small transitions, also of a series whose few large ones are summed apart."""
    small = _larger_count(transitions) < _LARGE.size
    if small.all():
        return small
    count = transitions.count(small)
    return small & np.repeat(
        count >= np.minimum(transitions.sizes, _WORTH_A_ROW), transitions.sizes
    )


def pack(transitions: Transitions) -> list[Table]:
    """Tables that hold, between them, every series that has a transition."""
    series = np.flatnonzero(transitions.sizes)
    largest = np.maximum.reduceat(_larger_count(transitions), transitions.starts[series])
    small = largest < _SMALL.size
    middle = ~small & (largest < _MIDDLE.size)
    middle &= middle.sum() >= _WORTH_A_SHAPE
    large = ~(small | middle)
    long = np.count_nonzero(transitions.sizes[series[large]] > _LARGE.pairs)
    widest = _LARGE_AND_LONG if long >= max(_WORTH_A_SHAPE, large.sum() / 2) else _LARGE
    groups = {_SMALL: small, _MIDDLE: middle, widest: large}
    return [Table(shape, transitions, series[kept]) for shape, kept in groups.items() if kept.any()]


class Table:
    """The series that share one shape of the table kernel, packed into its rows."""

    def __init__(self, shape: TableShape, transitions: Transitions, members: Rows) -> None:
        self.shape, (size, pairs, _) = shape, shape
        source, sizes = transitions.of(members), transitions.sizes[members]
        codes = transitions.before[:, 0].take(source) * size + transitions.after.take(source)
        # Transitions are sorted by the count before, so those from 0 and 1 come first.
        direct = codes < 2 * size
        skipped = sum_ranges(direct.astype(np.int32), sizes)
        self.rows_of = np.zeros(len(transitions.sizes), int)
        self.rows_of[members] = np.maximum(-(-(sizes - skipped) // pairs), 1)
        self.first_row = np.cumsum(self.rows_of) - self.rows_of
        first, count = self.first_row[members], self.rows_of.sum()
        times = transitions.times.take(source)

        dense = np.zeros(count * 2 * size, np.int32)
        dense[np.repeat(first * 2 * size, skipped) + codes[direct]] = times[direct]
        listed = np.zeros((2, count * pairs), np.int32)
        target, rest = ranges(first * pairs, sizes - skipped), ~direct
        listed[0][target], listed[1][target] = codes[rest] - 2 * size, times[rest]
        self.codes = listed[0].reshape(count, pairs)
        self.times = np.hstack([dense.reshape(count, -1), listed[1].reshape(count, pairs)])
        self.shared = (on_device(binomial_rows, size),)

    def __call__(
        self, family: Family, rows: Rows, params: Float[np.ndarray, "k n"]
    ) -> Float[np.ndarray, "channels+1 n"]:
        repeats = self.rows_of[rows]
        chosen = ranges(self.first_row[rows], repeats)
        inputs = np.repeat(params.T, repeats, axis=0), self.codes[chosen], self.times[chosen]
        output = in_tiles(table_kernel, (family,), self.shape.tile, *inputs, shared=self.shared)
        return sum_ranges(output, repeats).T
