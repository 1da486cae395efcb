"""From a block of series to the transitions that the likelihood sums over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped


def ranges(starts: Int[np.ndarray, " n"], sizes: Int[np.ndarray, " n"]) -> Int[np.ndarray, " _"]:
    """start, start + 1, ... for each range, end to end."""
    ends = np.cumsum(sizes)
    return np.repeat(starts - ends + sizes, sizes) + np.arange(ends[-1] if len(ends) else 0)


def sum_ranges(values: np.ndarray, sizes: Int[np.ndarray, " n"]) -> np.ndarray:
    """Sums along the first axis over consecutive ranges, none of them empty."""
    if len(values) == len(sizes):
        return values
    return np.add.reduceat(values, np.cumsum(sizes) - sizes, axis=0)


@dataclass(frozen=True)
class Transitions:
    """The transitions of several series, end to end."""

    before: Int[np.ndarray, "total lags"]
    after: Int[np.ndarray, " total"]
    times: Int[np.ndarray, " total"]  # how often each was seen
    sizes: Int[np.ndarray, " series"]
    starts: Int[np.ndarray, " series"]

    def of(self, rows: Int[np.ndarray, " n"]) -> Int[np.ndarray, " _"]:
        """The indices of the given series' transitions."""
        return ranges(self.starts[rows], self.sizes[rows])

    def count(self, values: Shaped[np.ndarray, " total"]) -> Int[np.ndarray, " series"]:
        """Each series' sum of whole numbers or truth values, one for each transition."""
        sums, present = np.zeros(len(self.sizes), int), self.sizes > 0
        sums[present] = np.add.reduceat(values, self.starts[present], dtype=np.int32)
        return sums

    def total(self, rows: Int[np.ndarray, " n"], terms: Float[np.ndarray, "m _"]) -> np.ndarray:
        """Sum terms of the given series' transitions, each as often as it was seen."""
        return sum_ranges((terms * self.times[self.of(rows)]).T, self.sizes[rows]).T

    def only(self, kept: Bool[np.ndarray, " total"]) -> Transitions:
        if kept.all():
            return self
        sizes = self.count(kept) if kept.any() else np.zeros_like(self.sizes)
        index, starts = np.flatnonzero(kept), np.cumsum(sizes) - sizes
        return Transitions(self.before[index], self.after[index], self.times[index], sizes, starts)


def lagged(values: Shaped[Any, "*batch time"], lags: tuple[int, ...]) -> list[Any]:
    """Views of X[t], then of X[t - lag] for each lag, for every t that has them all."""
    first, length = max(lags), values.shape[-1]
    return [values[..., first - lag : max(length, first) - lag] for lag in (0, *lags)]


def complete(values: Float[np.ndarray, "series time"], lags: tuple[int, ...]) -> np.ndarray:
    """Which of the `lagged` steps touch no missing value."""
    return np.logical_and.reduce(lagged(values == values, lags))


def every_transition(
    values: Float[np.ndarray, "series time"],
    usable: Bool[np.ndarray, "series steps"],
    lags: tuple[int, ...],
) -> Transitions:
    after, *before = (view[usable].astype(np.int32) for view in lagged(values, lags))
    sizes = usable.sum(1)
    return Transitions(
        np.stack(before, 1), after, np.ones_like(after), sizes, np.cumsum(sizes) - sizes
    )


def distinct_transitions(
    values: Float[np.ndarray, "series time"],
    usable: Bool[np.ndarray, "series steps"],
    lags: tuple[int, ...],
) -> Transitions:
    """Each series' transitions once, with how often it was seen."""
    gaps = not usable.all()
    counts = (np.fmax(values, 0) if gaps else values).astype(np.int32)
    bits = max(int(counts.max()).bit_length(), 1)
    needed = bits * (len(lags) + 1)
    if needed > 62:
        return every_transition(values, usable, lags)
    after, *before = lagged(counts, lags)
    codes = after.astype(np.int32 if needed < 32 else np.int64)
    for place, view in enumerate(before, start=1):
        codes |= view.astype(codes.dtype, copy=False) << (place * bits)
    if gaps:
        codes[~usable] = -1
    codes.sort(axis=1)

    new = np.ones(codes.shape, bool)
    np.not_equal(codes[:, 1:], codes[:, :-1], out=new[:, 1:])
    first = np.flatnonzero(new)
    distinct, times = codes.ravel()[first], np.diff(first, append=codes.size).astype(np.int32)
    sizes = np.count_nonzero(new, axis=1)
    if gaps:
        sizes -= codes[:, 0] < 0
        distinct, times = distinct[distinct >= 0], times[distinct >= 0]
    last, *earlier = (
        ((distinct >> (place * bits)) & ((1 << bits) - 1)).astype(np.int32, copy=False)
        for place in range(len(lags) + 1)
    )
    return Transitions(np.stack(earlier, 1), last, times, sizes, np.cumsum(sizes) - sizes)
