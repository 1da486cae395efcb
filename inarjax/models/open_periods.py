"""Which earlier period each lag thins, where some periods are closed.

The lags 1, 2, ..., p count open periods: lag j thins the j-th last open count. Any other lag is
seasonal, and keeps to the calendar. A closed period passes on the count before it, which serves
lag 1 and the seasonal lags. The lags 2, ..., p need to know how many closed periods they skip.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Int, Shaped

from inarjax.numerics.lanes import Array, namespace

Skipped = Int[Array, "n p-1 time"]  # the closed periods that each of the lags 2, ..., p passes over
Thinnings = list[tuple[int, tuple[np.ndarray, ...]]]  # each lag, with its alpha and the rest


def _later_consecutive(lags: Sequence[int]) -> list[int]:
    """The lags 2, ..., p."""
    return [lag for place, lag in enumerate(sorted(lags), 1) if lag == place > 1]


def skipped_periods(lags: Sequence[int], closed: Bool[np.ndarray, "n time"]) -> Skipped | None:
    """None if no lag skips any. The periods before the first count as open."""
    if not (later := _later_consecutive(lags)) or not closed.any():
        return None
    opened = np.pad(~closed, ((0, 0), (later[-1], 0)), constant_values=True)
    places = np.arange(opened.shape[1], dtype=np.int32)
    last_open = np.roll(np.maximum.accumulate(places * opened, axis=1), 1, axis=1)
    source, skipped = last_open, []
    for lag in later:
        source = np.take_along_axis(last_open, source, 1)
        skipped.append(places - lag - source)
    return np.stack(skipped, 1)[..., later[-1] :]


def distances(lags: Sequence[int], skipped: Skipped | None) -> list[int | Int[Array, "n time"]]:
    """For each lag, how many periods back the count lies that it thins."""
    if skipped is None:
        return list(lags)
    later = _later_consecutive(lags)[: skipped.shape[1]]
    return [lag + skipped[:, lag - 2] if lag in later else lag for lag in lags]


def max_distance(lags: Sequence[int], skipped: Skipped) -> Int[Array, "n time"]:
    return namespace(skipped).maximum(max(lags), _later_consecutive(lags)[-1] + skipped[:, -1])


def shifted(
    values: Shaped[Array, "n time"], distance: int | Int[Array, "n time"]
) -> Shaped[Array, "n time"]:
    """The values so many periods earlier. Those that would lie before the first are arbitrary."""
    xp = namespace(values)
    if isinstance(distance, int):
        return xp.roll(values, distance, 1)
    return xp.take_along_axis(values, xp.maximum(np.arange(values.shape[1]) - distance, 0), 1)


def by_distance(
    lags: Sequence[int], thinnings: Thinnings, skipped: Int[np.ndarray, "n p-1"] | None
) -> Iterator[tuple[int, tuple[np.ndarray, ...]]]:
    """The thinnings of one period, each with a distance that holds for all n series.

    A lag that reaches unequally far comes once for each distance, with alpha = 0 for the others.
    """
    reach = dict(zip(lags, distances(lags, skipped), strict=True))
    for lag, (alpha, *others) in thinnings:
        if isinstance(own := reach[lag], int):
            yield own, (alpha, *others)
            continue
        for distance in np.unique(own).tolist():
            yield distance, ((alpha.T * (own == distance)).T, *others)
