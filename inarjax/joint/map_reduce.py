"""The blocks of a panel that is fitted as a whole, and a map-reduce over them.

Blocks tell each other only sums. So the cost is linear in the series, wherever the blocks live.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Bool

from inarjax.likelihood.sample import Sample
from inarjax.optimize.optimum import Optimum
from inarjax.runtime.schedule import Compiled, Devices, Rows, map_items

Sums = TypeVar("Sums")


@dataclass(frozen=True)
class Part:
    """A block of series. `origin` tells the caller which they are.

    `outbreaks` marks the counts that were taken out of the sample as such. `searched` is what a
    search leaves for the next one. A sample is evaluated as rows of the block it was `drawn_from`,
    so that both have the same compiled programs.
    """

    sample: Sample
    origin: Any = None
    found: Optimum | None = None
    outbreaks: Bool[np.ndarray, "n time"] | None = None
    searched: Any = None
    drawn_from: tuple[Sample, Rows] | None = None


def added(parts: Sequence[Sums]) -> Sums:
    return jax.tree.map(lambda *each: reduce(operator.add, each), *parts)


class MapReduce(Protocol):
    """Blocks never change: a step gives new ones, so a line search can go back to the old."""

    def each(self, step: Callable[[Any], tuple[Any, Sums]]) -> tuple[MapReduce, Sums]: ...


@dataclass(frozen=True)
class OnThreads:
    """On this process's threads."""

    blocks: Sequence[Any]
    device: Devices = None
    compiled: Compiled = False

    def each(self, step: Callable[[Any], tuple[Any, Sums]]) -> tuple[OnThreads, Sums]:
        blocks, sums = zip(*map_items(step, self.blocks, self.device, self.compiled), strict=True)
        return replace(self, blocks=blocks), added(sums)
