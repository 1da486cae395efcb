"""From the labels of rows, or of columns, to their positions in time."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inarjax.inputs.cells import order
from inarjax.inputs.cells.arrow import look_up
from inarjax.inputs.cells.bins import bin_stamps
from inarjax.inputs.cells.frequency import find_axis
from inarjax.inputs.cells.periods import PARTS_OF_YEAR, Labels, Where, as_stamps
from inarjax.inputs.notes import REORDERED, Notes
from inarjax.inputs.options import Options
from inarjax.panels.clocks import zone_of
from inarjax.panels.timeaxis import TimeAxis


class Placement(NamedTuple):
    """The position of each row among `length` periods, or -1 if it is left out."""

    positions: np.ndarray
    length: int
    axis: TimeAxis | None = None


def place(
    labels: Labels,
    codes: np.ndarray,
    series: np.ndarray,
    where: Where,
    options: Options,
    notes: Notes,
    zone: str | None = None,
) -> Placement:
    """`codes` give each row's label, which `labels` number from 0, and `series` its series."""
    if labels.form == "week":
        count, given = len(labels.values), where
        labels, moved = order.with_years_of_weeks(labels, codes, series, notes)
        if moved is not codes:
            used, codes = np.unique(moved, return_inverse=True)
            labels = replace(labels, values=dict(enumerate(labels.values[i] for i in used)))
            where = lambda index: given(int(used[index]) % count)  # noqa: E731
    steps = order.steps_of(codes, series)
    labels = order.in_time_order(labels, steps, where, options, notes)
    axis = None
    if options.consecutive:
        notes.add("Took the periods as consecutive, so they have no dates.")
        if labels.form == "label" or _comes_round(labels, codes, series, options):
            positions = order.in_given_order(codes, series)
            return Placement(positions, int(positions.max()) + 1)
        if labels.form in PARTS_OF_YEAR:
            keys = np.array(list(labels.values.values())) @ [54, 1]
        else:
            keys = as_stamps(labels, where, options, notes).values
        found = np.unique(keys, return_inverse=True)[1]
    elif options.aggregate:
        stamps = as_stamps(labels, where, options, notes)
        axis, found = bin_stamps(stamps, zone, where, options, notes)
    else:
        stamps = as_stamps(labels, where, options, notes)
        axis, found = find_axis(stamps, options.freq, zone, where, notes)
    if axis and axis.zone and stamps.utc is not None:
        clock = axis.zone if axis.zone != "UTC" else zone_of(stamps.utc, stamps.values)
        axis = replace(axis, clock=clock)
    if not options.aggregate and (direction := steps.direction(found)) < 1:
        notes.add(REORDERED[direction], doubtful=bool(direction) and labels.form == "integer")
    length = len(axis) if axis else int(found.max()) + 1
    return Placement(
        look_up(found.astype(np.int32 if length < 2**31 else int), codes), length, axis
    )


def _comes_round(labels: Labels, codes: np.ndarray, series: np.ndarray, options: Options) -> bool:
    """Whether a series has a numbered period twice, as with the months of two years."""
    if labels.form != "integer" or options.aggregate:
        return False
    return len(np.unique(series.astype(np.int64) << 32 | codes)) < len(codes)
