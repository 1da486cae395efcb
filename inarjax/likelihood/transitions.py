"""From a block of series to the transitions that the likelihood sums over."""

from __future__ import annotations

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from inarjax.models.open_periods import Skipped, distances, shifted
from inarjax.numerics.lanes import Array, namespace, take
from inarjax.numerics.ragged import positions, starts_of

# A series' transitions are listed by the first of these that both their counts are below.
LEVELS = (24, 40, 80, 256)


class Transitions(NamedTuple):
    """The transitions of several series, end to end."""

    before: Int[Array, "lags total"]
    after: Int[Array, " total"]
    times: Int[Array, " total"]  # how often each was seen
    starts: Int[Array, " series"]
    sizes: Int[Array, " series"]
    steps: Int[Array, " series"]  # the sum of `times`


def lagged(
    values: Shaped[Array, "*batch time"], lags: tuple[int, ...], skipped: Skipped | None = None
) -> list[Array]:
    """X[t], then the count that each lag thins, for every t from max(lags) on."""
    first = max(lags, default=0)
    length = max(values.shape[-1], first)
    return [
        values[..., first - distance : length - distance]
        if isinstance(distance, int)
        else shifted(values, distance)[:, first:]
        for distance in (0, *distances(lags, skipped))
    ]


def complete(
    values: Float[Array, "series time"], lags: tuple[int, ...], skipped: Skipped | None = None
) -> Array:
    """Which of the `lagged` steps touch no missing value."""
    return reduce(lambda a, b: a & b, lagged(values == values, lags, skipped))


def level_of(counts: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    return reduce(operator.add, ((counts >= level).astype(np.int8) for level in LEVELS))


def _row_counts(mask: Bool[Array, "series steps"]) -> Int[Array, " series"]:
    return mask.sum(1, dtype=np.int32)


def every_transition(
    values: Float[Array, "series time"],
    usable: Bool[Array, "series steps"],
    lags: tuple[int, ...],
    skipped: Skipped | None = None,
) -> Transitions:
    """Each series' transitions in the order of time."""
    xp = namespace(values, usable)
    kept = positions(usable.ravel())
    sizes = _row_counts(usable)

    def listed(array: Array) -> Array:
        return take(array.reshape(*array.shape[:-2], -1), kept)

    after, *before = map(listed, lagged(xp.fmax(values, 0).astype(np.int32), lags, skipped))
    return Transitions(xp.stack(before), after, xp.ones_like(after), starts_of(sizes), sizes, sizes)


def code_bound(largest: int, lags: int) -> int:
    """For `distinct_transitions`: above the largest count, and one of few, for the programs' sake.

    With counts of 13 bits and one lag, or of 9 bits and two, a transition's code fits in 32.
    """
    bits = largest.bit_length()
    if lags > 1:
        return 1 << max(bits, 9)
    return 1 << (13 if bits <= 13 else 24)


def distinct_transitions(
    values: Float[Array, "series time"],
    usable: Bool[Array, "series steps"],
    lags: tuple[int, ...],
    bound: int,
    skipped: Skipped | None = None,
) -> Transitions:
    """Each series' transitions once, by level and count before. Counts are below `bound`."""
    xp = namespace(values, usable)
    bits = (bound - 1).bit_length()
    if (needed := bits * (len(lags) + 1) + 3) > 62:
        return every_transition(values, usable, lags, skipped)
    gaps = xp is not np or not usable.all()
    kind = np.int32 if needed < 31 else np.int64
    counts = (xp.fmax(values, 0) if gaps else values).astype(kind)
    after, *before = lagged(counts, lags, skipped)
    codes = before[0] << bits
    codes |= after
    for place, view in enumerate(before[1:], start=2):
        codes |= view << (place * bits)
    if len(lags) == 1:
        codes |= xp.maximum(*lagged(level_of(counts), lags)).astype(kind) << (2 * bits)
    if gaps:
        codes = xp.where(usable, codes, kind(1 << needed))
    codes = xp.sort(codes, axis=1, stable=False)

    new = xp.concatenate([xp.ones((len(codes), 1), bool), codes[:, 1:] != codes[:, :-1]], 1)
    first = positions(new.ravel())
    runs = _row_counts(new)
    distinct = take(codes.ravel(), first)
    times = xp.diff(first, append=xp.asarray([codes.size], first.dtype)).astype(np.int32)
    if gaps:
        times = xp.where(distinct == 1 << needed, 0, times)
    last, *earlier = (
        ((distinct >> (place * bits)) & ((1 << bits) - 1)).astype(np.int32, copy=False)
        for place in range(len(lags) + 1)
    )
    # The unusable steps that end a series stay in the list, outside its size and seen 0 times.
    sizes = runs - (codes[:, -1] == 1 << needed)
    steps = _row_counts(usable) if gaps else np.full(len(codes), codes.shape[1], np.int32)
    return Transitions(xp.stack(earlier), last, times, starts_of(runs), sizes, steps)
