"""Deal with periods that have no row, and with running totals."""

from __future__ import annotations

import numpy as np

from inarjax.inputs.notes import Notes, counted
from inarjax.inputs.options import Options, spelled

_SAMPLE_SERIES = 500


def settle_counts(
    values: np.ndarray, present: np.ndarray | None, options: Options, notes: Notes
) -> np.ndarray:
    """Apply `absent` and `cumulative`. `present` says which cells had a row; None means all.

    `values` may be overwritten.
    """
    if present is not None and not present.all():
        values = _settle_absent(values, np.broadcast_to(present, values.shape), options, notes)
    if options.cumulative:
        return difference(values, notes)
    if _looks_cumulative(values[:: -(-len(values) // _SAMPLE_SERIES)]):
        notes.doubt(
            "The counts hardly ever fall, so they look like running totals. If they are, give "
            "cumulative=True / --cumulative to fit the increases."
        )
    return values


def difference(totals: np.ndarray, notes: Notes) -> np.ndarray:
    """The increase in each period. It is unknown in the first, after a gap and at a fall."""
    increases = np.full(totals.shape, np.nan)
    with np.errstate(invalid="ignore"):
        increases[:, 1:] = np.diff(totals, axis=1)
    falls = increases < 0
    increases[falls] = np.nan
    # A total that is no count stays as it is, so that the series is refused with that value.
    faulty = (totals < 0) | np.isinf(totals) | (np.floor(totals) < totals)
    increases[faulty] = totals[faulty]
    notes.add("Differenced the running totals, which leaves the first period missing.")
    if falls.any():
        notes.doubt(
            f"Made {counted(int(falls.sum()), 'downward correction')} missing, in "
            f"{falls.any(axis=1).sum():,} series."
        )
    return increases


def _settle_absent(
    values: np.ndarray, present: np.ndarray, options: Options, notes: Notes
) -> np.ndarray:
    absent = ~present
    periods = counted(int(np.count_nonzero(absent)), "period")
    extent = f"{periods} with no row, in {absent.any(axis=1).sum():,} series,"
    if options.absent == "zero":
        notes.add(f"Took {extent} as zero.")
        if not options.cumulative:
            values = values if values.flags.writeable else values.copy()
            np.copyto(values, 0.0, where=absent)
            return values
        # No new counts: a running total stays where it was, or at 0 before its first row.
        latest = np.maximum.accumulate(np.where(present, np.arange(values.shape[1]), -1), axis=1)
        return np.where(latest < 0, 0.0, np.take_along_axis(values, latest, axis=1))
    hint = "If no row means a count of zero,"
    if not (values == 0).any():
        hint = "The data hold no zero at all, so rows of zero were probably left out. If so,"
    notes.doubt(f"Took {extent} as missing. {hint} give {spelled('absent', 'zero')}.")
    if (absent == absent[0]).all():
        notes.unlisted = notes.doubts[-1]
    return values


def _looks_cumulative(values: np.ndarray) -> bool:
    rises = (values[:, 1:] > values[:, :-1]).sum(axis=1)
    falls = (values[:, 1:] < values[:, :-1]).sum(axis=1)
    moving = rises + falls >= 6
    return bool(moving.any() and (10 * falls <= rises)[moving].mean() > 0.5)
