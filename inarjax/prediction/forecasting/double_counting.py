"""The groups' past sums, and series that hold the sum of others, which those count twice."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.inputs.cells.kinds import is_total
from inarjax.inputs.notes import quoted
from inarjax.panels.panel import Panel
from inarjax.prediction.batching import batches
from inarjax.runtime.schedule import Rows

# These change a result.
_MOST_LEVELS = 4  # of a hierarchy below its total, each of which adds up to that again
_UNASSIGNED = 0.05  # the share of a total that may belong to none of its parts
_ALIKE = 0.05  # squared differences between two series' changes, over their own. Chance gives 1.
_FEWEST_CHANGES = 8  # with fewer, chance can make them so alike

# This changes only speed.
_CELLS_AT_ONCE = 1 << 19


def _is_the_rest(counts: Float[np.ndarray, " time"], rest: Float[np.ndarray, " time"]) -> bool:
    """Whether the other series add up to it, or to a small multiple, from period to period."""
    counts, rest = (each[counts == counts] for each in (counts, rest))
    if not counts.sum() or not 1 <= (levels := round(rest.sum() / counts.sum())) <= _MOST_LEVELS:
        return False
    rest = rest / levels
    own, others = np.diff(counts), np.diff(rest)
    if np.count_nonzero(own) < _FEWEST_CHANGES:
        return False
    alike = ((own - others) ** 2).sum() <= _ALIKE * (own @ own + others @ others)
    return bool(alike and abs(rest.sum() / counts.sum() - 1) <= _UNASSIGNED)


def in_batches_of_series(panel: Panel) -> Iterator[tuple[Rows, Float[np.ndarray, "some time"]]]:
    """A copy of their counts, with NaN after the end of a shorter one."""
    for some in batches(np.full(len(panel), panel.shape[1]), _CELLS_AT_ONCE):
        rows = np.arange(len(panel))[some]
        own, counts = panel.block(rows), np.full((len(rows), panel.shape[1]), np.nan)
        counts[:, : own.shape[1]] = own
        yield rows, counts


def add_to_groups(
    sums: Float[np.ndarray, "groups time"], counts: Float[np.ndarray, "n time"], groups: Rows
) -> None:
    """A series of group -1 is in none."""
    order = np.argsort(groups, kind="stable")
    present, starts = np.unique(groups[order], return_index=True)
    sums[present[present >= 0]] += np.add.reduceat(counts[order], starts)[present >= 0]


class GroupCounts(NamedTuple):
    """Each group's number of series, and the sum of their known counts."""

    sizes: Int[np.ndarray, " groups"]
    sums: Float[np.ndarray, "groups time"]

    @classmethod
    def of(cls, panel: Panel, groups: Int[np.ndarray, " series"], count: int) -> GroupCounts:
        sums = np.zeros((count, panel.shape[1]))
        for rows, counts in in_batches_of_series(panel):
            add_to_groups(sums, np.where(counts == counts, counts, 0), groups[rows])
        return cls(np.bincount(groups[groups >= 0], minlength=count), sums)


def totals_among(
    panel: Panel, groups: Int[np.ndarray, " series"], whole: GroupCounts
) -> Iterator[tuple[int, str]]:
    """Each group that has such a series, by its name or its counts; and what to say of it.

    The `whole` groups may have more series than this panel.
    """
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        if (group := int(groups[rows[0]])) < 0 or whole.sizes[group] < 3:
            continue
        counts = panel.block(rows)
        largest = int(np.nansum(counts, 1).argmax())
        own = counts[largest].astype(float)
        names = [str(panel.name(row)) for row in rows.tolist()]
        named = [name for name in names if any(map(is_total, name.split(" / ")))]
        if _is_the_rest(own, whole.sums[group, : len(own)] - own):
            finding = f"{quoted(names[largest])} is the sum of other series"
        elif 0 < 2 * len(named) < whole.sizes[group]:
            finding = f"{quoted(named[0])} is named like a sum of other series"
        else:
            continue
        remedy = "leave it out of the data, or give it a group of its own with by="
        yield group, f"{finding}, so this sum counts them again: {remedy}"
