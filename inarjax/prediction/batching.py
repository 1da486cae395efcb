"""Runs of items that fit in a budget of memory."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from inarjax.runtime.schedule import check_for_interrupt


def batches(weights: Float[np.ndarray, " n"], most: float) -> Iterator[slice]:
    """Consecutive runs that weigh about `most` at most, or else hold one heavier item.

    Ctrl-C ends the work between two runs.
    """
    ends, start = np.cumsum(weights), 0
    while start < len(weights):
        check_for_interrupt()
        reach = ends[start] - weights[start] + most
        stop = max(int(np.searchsorted(ends, reach, "right")), start + 1)
        yield slice(start, stop)
        start = stop
