"""Lay out a table whose rows are ranges of dates, or days that fall within the counts' periods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.errors import InputError
from inarjax.inputs.cells import arrow
from inarjax.inputs.cells.dates import range_ends
from inarjax.inputs.cells.flags import flag_of
from inarjax.inputs.cells.kinds import Kind
from inarjax.inputs.cells.periods import Stamps, as_stamps
from inarjax.inputs.cells.spans import DAY, Spans, spans_of
from inarjax.inputs.cells.vocabulary import end_named, is_version_name
from inarjax.inputs.layouts.covariate_cells import Cells, one_covariate
from inarjax.inputs.layouts.findings import refuse_huge
from inarjax.inputs.layouts.keys import row_periods, series_keys
from inarjax.inputs.notes import Notes, counted, quoted, row_ranges
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import Table, as_texts, numbered
from inarjax.panels.panel import CLOSED, Panel

WINDOWS = "lower_window", "upper_window"  # Prophet's days before and after a holiday

# A range without a real end, such as one to the year 9999, is laid out for at least as many periods
# again as the counts have, and for so many cells.
_CELLS_AHEAD = 1_000_000
_ROUNDING = 1e-6  # of a period's shares


class RangeColumns(NamedTuple):
    """The columns that date a row: its period or start, and any end or pair of `WINDOWS`."""

    time: list[int]
    end: list[int]
    windows: list[int]


def start_and_end(table: Table, free: Sequence[int]) -> tuple[list[int], list[int]]:
    """The columns of each range's start and end, if the table has both."""
    dates = [c for c in free if table.kinds[c] == Kind.DATE and not is_version_name(table.names[c])]
    named = {
        which: [c for c in free if end_named(table.names[c]) == which] for which in ("start", "end")
    }
    ends = [c for c in named["end"] if c in dates] or named["end"]
    starts = [c for c in named["start"] if c in dates] or [c for c in dates if c not in ends]
    starts = starts or named["start"]
    if len(starts) != 1 or len(ends) != 1:
        return [], []
    alike = table.kinds[ends[0]] in (table.kinds[starts[0]], Kind.EMPTY)
    return (starts, ends) if alike else ([], [])


def _starts_then_ends(table: Table, columns: RangeColumns, notes: Notes) -> Table | None:
    """One column with both, so that days and months are told apart once. None without ranges."""
    levels, codes = table.distinct(columns.time[0])
    starts = as_texts(levels)
    split = [range_ends(text) for text in starts] if len(columns.time) == 1 else []
    if not (columns.end or any(split)):
        return None
    pairs = np.array(
        [ends or (text, text) for text, ends in zip(starts, split, strict=True)], object
    )
    first, last = pairs[codes].T
    if columns.end:
        levels, codes = table.distinct(columns.end[0])
        last = np.array([text.strip() for text in as_texts(levels)], object)[codes]
        if (endless := last == "").any():
            rows = row_ranges(table.rows[endless].tolist())
            remedy = "If it goes on, write 9999-12-31."
            notes.doubt(f"There is no end in {rows}, so only the start counts. {remedy}")
        last = np.where(endless, first, last)
    texts = numbered([arrow.from_texts([*first, *last])])
    return Table([table.names[columns.time[0]]], texts, np.tile(table.rows, 2), table.typed)


def _stamps(table: Table, time: list[int], options: Options, notes: Notes) -> Stamps:
    labels, codes, _ = row_periods(table, time, replace(options, aggregate=None), notes)

    def where(index: int) -> str:
        row = int((codes == index).argmax())
        return f"{quoted(' '.join(table.cell(row, c) for c in time))} (row {table.rows[row]})"

    if codes.min() < 0:
        raise InputError(f"The end {where(-1)} is not a period like the others. Correct it.")
    return _taken(as_stamps(labels, where, options, notes), codes)


def _taken(stamps: Stamps, chosen: np.ndarray | slice) -> Stamps:
    utc = None if stamps.utc is None else stamps.utc[chosen]
    return replace(stamps, values=stamps.values[chosen], utc=utc)


def row_spans(
    table: Table, columns: RangeColumns, counts: Panel, options: Options, notes: Notes
) -> Spans | None:
    """What each row covers. Every row has a period."""
    assert counts.time is not None
    if (both := _starts_then_ends(table, columns, notes)) is not None:
        if counts.time.unit not in ("integer", "year"):
            both = replace(both, names=["date"])  # so that a spreadsheet's numbers are dates
        stamps = _stamps(both, [0], options, notes)
        starts, ends = _taken(stamps, slice(len(table))), _taken(stamps, slice(len(table), None))
    else:
        starts = ends = _stamps(table, columns.time, options, notes)
    if columns.windows:
        if starts.form != "date":
            raise InputError(f"{WINDOWS[0]} and {WINDOWS[1]} count days, so they need dates.")
        days = {name: np.zeros(len(table)) for name in WINDOWS}
        for column in columns.windows:
            cells = one_covariate(table, column, options, notes).values[0]
            days[table.names[column].strip().casefold()] = np.nan_to_num(abs(cells))
        before, after = (DAY * days[name].astype(np.int64) for name in WINDOWS)
        starts = replace(starts, values=starts.values - before, utc=None)
        ends = replace(ends, values=ends.values + after, utc=None)
    if (backward := ends.values < starts.values).any():
        raise InputError(f"The range in row {table.rows[backward.argmax()]} ends before it starts.")
    return spans_of(starts, ends, counts, options, notes)


def _is_event(cells: Cells) -> Bool[np.ndarray, " rows"]:
    """Which rows say more than that a period is ordinary."""
    ordinary = [code for code, label in enumerate(cells.labels) if flag_of(label) == 0]
    return ~np.isnan(cells.values[0]) & ~np.isin(cells.values[0], ordinary if cells.labels else 0)


def _one_for_each(
    name: str,
    cells: Cells,
    rows: Int[np.ndarray, " n"],
    places: Int[np.ndarray, " n"],
    table: Table,
) -> tuple[Int[np.ndarray, " m"], str]:
    """Of the rows in each place, the first that is an event; and any conflict between events."""
    events, values = _is_event(cells)[rows], cells.values[0, rows]
    order = np.lexsort((rows, ~events, places))
    _, firsts, sizes = np.unique(places[order], return_index=True, return_counts=True)
    kept = np.repeat(order[firsts], sizes)
    differs = events[order] & (values[order] != values[kept])
    conflict = ""
    if differs.any():
        one, other = (table.rows[rows[each[differs.argmax()]]] for each in (kept, order))
        conflict = f"Rows {one} and {other} give {quoted(name)} two values in one period"
    return order[firsts], conflict


def _closed_whole(
    closed: Float[np.ndarray, "series time"], shares: np.ndarray, panel: Panel, notes: Notes
) -> Float[np.ndarray, "series time"]:
    """A period that is open for a part of its time has counts, so it cannot be forecast as 0."""
    partly = (closed == 1) & (shares < 1 - _ROUNDING)
    if partly.any():
        assert panel.time is not None
        periods = np.flatnonzero(partly.any(0))
        notes.doubt(
            f"The closures cover only a part of {counted(len(periods), 'period')}, such as "
            f"{panel.time.label(int(periods[0]))}, so those stay open. Give them as events, with "
            f"{spelled('exog')}, or date them by their periods to close those whole."
        )
    return np.where(partly, np.nan, closed)


def over_spans(
    table: Table,
    spans: Spans,
    ids: Sequence[int],
    covariates: dict[str, Cells],
    counts: Panel,
    options: Options,
    notes: Notes,
) -> Panel:
    """Each row's values, in every period that it reaches into."""
    assert counts.time is not None
    keys = series_keys(table, ids) if ids else None
    series = len(keys.names) if keys else 1
    farthest = counts.shape[1] + max(counts.shape[1], _CELLS_AHEAD // max(series, len(counts)))
    # Position -1 stands for all that lie before the counts.
    first, stop = spans.first.clip(-1, farthest), spans.stop.clip(0, farthest)
    sizes = np.where(spans.end > spans.begin, stop - first, 0)
    origin = int(first.min())
    shape = series, max(int(stop.max()) - origin, 1)
    refuse_huge((max(series, sizes.sum() // shape[1]), shape[1]), table, options)
    rows = np.repeat(np.arange(len(table)), sizes)
    periods = first[rows] + np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    places = (keys.codes[rows].astype(np.int64) * shape[1] if keys else 0) + periods - origin

    no_row = (np.bincount(places, minlength=series * shape[1]) == 0).reshape(shape)
    start = counts.time.start + origin * counts.time.step
    panel = Panel(
        np.broadcast_to(np.nan, shape),
        tuple(keys.names) if keys else None,
        keys.ids if keys else {},
        replace(counts.time, start=start, length=shape[1]),
        _labels={name: cells.labels for name, cells in covariates.items() if cells.labels},
        _no_row=dict.fromkeys(covariates, no_row),
        _unlisted=no_row.all(0),
    )
    grids = {}
    for name, cells in covariates.items():
        kept, conflict = _one_for_each(name, cells, rows, places, table)
        if conflict and not cells.labels:
            raise InputError(f"{conflict}. Correct one.")
        if conflict:
            notes.doubt(f"{conflict}, so the first counts.")
        grids[name] = np.full(shape, np.nan)
        grids[name].flat[places[kept]] = cells.values[0, rows[kept]]
    if CLOSED in grids:
        shares = np.minimum(spans.end[rows], periods + 1) - np.maximum(spans.begin[rows], periods)
        shares = np.where(periods < 0, 1, shares) * _is_event(covariates[CLOSED])[rows]
        # A repeated row closes no more than the first.
        distinct = np.unique([places, spans.begin[rows], shares], axis=1, return_index=True)[1]
        shares = np.bincount(places[distinct], shares[distinct], no_row.size).reshape(shape)
        grids[CLOSED] = _closed_whole(grids[CLOSED], shares, panel, notes)
    return replace(panel, covariates=grids)
