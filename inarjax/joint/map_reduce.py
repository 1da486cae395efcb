"""The blocks of a panel that is fitted as a whole, and a map-reduce over them.

Blocks tell each other only sums. So the cost is linear in the series, wherever the blocks live.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from inarjax.likelihood.sample import Sample
from inarjax.optimize.optimum import Optimum
from inarjax.runtime.schedule import Compiled, Devices, Rows, map_items

Sums = TypeVar("Sums")


class StandIns(NamedTuple):
    rows: Rows
    periods: Rows
    counts: Float[np.ndarray, " rows"]


@dataclass(frozen=True)
class Part:
    """A block of series.

    Attributes:
        origin: Tells the caller which series they are.
        found: Their estimates, once a search has ended.
        stand_ins: The usual count in place of each that was taken out of the sample.
        drawn_from: For a pilot's sample, the block and its rows there. It is evaluated as those,
            so that both have the same compiled programs.
        imputation: The `Imputation` of its censored counts, whose draws the sample then holds.
    """

    sample: Sample
    origin: Any = None
    found: Optimum | None = None
    stand_ins: tuple[StandIns, ...] = ()
    drawn_from: tuple[Sample, Rows] | None = None
    imputation: Any = None

    def without(self, stand_ins: Float[np.ndarray, "n time"]) -> Part:
        """With these counts taken out too."""
        rows, periods = np.nonzero(~np.isnan(stand_ins))
        if not len(rows):
            return self
        every = (*self.stand_ins, StandIns(rows, periods, stand_ins[rows, periods]))
        return replace(self, sample=self.sample.without(stand_ins), stand_ins=every)


def added(parts: Sequence[Sums]) -> Sums:
    return jax.tree.map(lambda *each: reduce(operator.add, each), *parts)


class MapReduce(Protocol):
    """Blocks never change: a step gives new ones, so a line search can go back to the old."""

    def each(self, step: Callable[[Any], tuple[Any, Sums]]) -> tuple[MapReduce, Sums]:
        """`step` takes a block, and returns a new one and a tree of arrays to add up."""


@dataclass(frozen=True)
class Change:
    """A step that has no sums, so that nothing need wait for it."""

    change: Callable[[Any], Any]

    def __call__(self, block: Any) -> tuple[Any, Any]:
        return self.change(block), None


@dataclass(frozen=True)
class Measure:
    """A step that gives no block, so that its whole result can be fetched."""

    measure: Callable[[Any], Any]

    def __call__(self, block: Any) -> tuple[Any, Any]:
        return None, self.measure(block)


def mapped(blocks: MapReduce, change: Callable[[Any], Any]) -> MapReduce:
    return blocks.each(Change(change))[0]


def summed(blocks: MapReduce, measure: Callable[[Any], Sums]) -> Sums:
    return blocks.each(Measure(measure))[1]


@dataclass(frozen=True)
class OnThreads:
    """On this process's threads."""

    blocks: Sequence[Any]
    device: Devices = None
    compiled: Compiled = False

    def each(self, step: Callable[[Any], tuple[Any, Sums]]) -> tuple[OnThreads, Sums]:
        blocks, sums = zip(*map_items(step, self.blocks, self.device, self.compiled), strict=True)
        return replace(self, blocks=blocks), added(sums)
