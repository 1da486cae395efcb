"""Lay out a table whose periods run down the rows: a wide or a long one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import MONTHS
from inarjax.inputs.cells.kinds import Kind
from inarjax.inputs.cells.vocabulary import is_unnamed
from inarjax.inputs.layouts import roles, rows
from inarjax.inputs.layouts.counts import settle_counts
from inarjax.inputs.layouts.findings import (
    cell_problem,
    first_faults,
    refuse_huge,
    repeat_error,
    report_columns,
    summarise,
)
from inarjax.inputs.layouts.keys import SeriesKeys, row_periods, series_keys
from inarjax.inputs.layouts.names import unique_names
from inarjax.inputs.layouts.roles import Roles
from inarjax.inputs.notes import Notes, listed, quoted, row_ranges
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import Table, as_texts
from inarjax.panels.panel import Panel

_FLAGS = {"true": 1.0, "false": 0.0}


def periods_down(table: Table, found: Roles, options: Options, notes: Notes, counts: bool) -> Panel:
    """A wide or long table."""
    axis = positions = None
    if found.time:
        locate, dated = row_periods(table, found.time, options, notes)
        if not dated.all():
            numeric = [c for c in found.free(table) if table.kinds[c] == Kind.NUMBER]
            watched = found.values or numeric + found.covariates
            rows.check_undated(table, dated, found.time, watched, notes)
            table = table.take(np.flatnonzero(dated))
        axis, positions = locate()
    else:
        if options.freq is not None and counts:
            raise InputError(f"{spelled('freq')} needs a column of periods: {spelled('time_col')}.")
        table = rows.trim_footer(table, notes)
        if not len(table):
            raise InputError("The table has no rows of data.")

    found.ids = found.ids or roles.id_columns(table, found.free(table), positions)
    keys = None
    if found.ids:
        table, keys, positions = _without_subtotals(table, found, positions, notes)
    if counts and not found.values:
        free = [c for c in found.free(table) if not _is_row_numbers(table, c)]
        paired = bool(roles.named(table, found.time, "ds"))
        found.values = roles.value_columns(table, free, long=bool(keys), paired=paired)
        _check_values(table, found, notes)
    if positions is None:
        positions = _row_order(table, keys, found, notes)
    report_columns(table, found.free(table), notes, chosen=bool(options.target_col) or not counts)

    shape = (len(keys.names) if keys else 1, len(axis) if axis else int(positions.max()) + 1)
    refuse_huge((shape[0] * max(len(found.values), 1), shape[1]))
    cells = positions
    if keys:
        cells = keys.codes * shape[1]
        cells += positions
    in_place = len(cells) == math.prod(shape) and bool((cells[1:] > cells[:-1]).all())
    present = np.full(math.prod(shape), in_place)
    if not in_place:
        present[cells] = True
    if np.count_nonzero(present) < len(table):
        raise repeat_error(table, found, keys, cells)

    def spread(columns: np.ndarray) -> np.ndarray:
        """From one line a column to one line a series, with an id's columns together."""
        grid = columns
        if not in_place:
            grid = np.full((len(columns), len(present)), np.nan)
            grid[:, cells] = columns
        return grid.reshape(-1, *shape).swapaxes(0, 1).reshape(-1, shape[1])

    each = max(len(found.values), 1)
    problems = {}
    if counts:
        numbers, faulty = table.numbers(found.values, options, notes)
        for line, row in first_faults(faulty, keys.codes if keys else None):
            series = (int(keys.codes[row]) if keys else 0) * each + line
            problems[series] = cell_problem(
                table, row, found.values[line], int(positions[row]), axis
            )
        had_row = np.repeat(present.reshape(shape), each, axis=0) if axis and not in_place else None
        values = settle_counts(spread(numbers), had_row, options, notes)
    else:
        values = np.full(shape, np.nan)
    covariates = {}
    for name, column in zip(options.exog, found.covariates, strict=True):
        matrix = spread(_covariate(table, column, options, notes))
        if len(matrix) == 1:
            covariates[name] = np.broadcast_to(matrix, values.shape)
        else:
            covariates[name] = np.repeat(matrix, each, axis=0)

    headings = [table.title(column) for column in found.values]
    names = headings
    if keys:
        names = keys.names if each == 1 else [f"{a} / {b}" for a in keys.names for b in headings]
    panel = Panel(
        values,
        unique_names(names, notes) if names else None,
        {name: np.repeat(column, each) for name, column in keys.ids.items()} if keys else {},
        axis,
        covariates,
        problems,
    )
    if keys and not axis and not present.all() and not covariates:
        lengths = np.repeat(np.bincount(keys.codes), each)
        panel = replace(
            panel, values=tuple(row[:n] for row, n in zip(values, lengths, strict=True))
        )
    summarise("long table" if keys else "wide table", panel, table, found, notes)
    return panel


def _without_subtotals(
    table: Table, found: Roles, positions: np.ndarray | None, notes: Notes
) -> tuple[Table, SeriesKeys, np.ndarray | None]:
    """Drop rows that lack an id and are blank or say "Total" in another column."""
    keys = series_keys(table, found.ids)
    if not keys.incomplete.any():
        return table, keys, positions
    lacking = np.flatnonzero(keys.incomplete[keys.codes])
    part = table.take(lacking)
    total = rows.total_rows(part, found.free(table))
    blank = rows.blank_rows(part)
    if 0 < (total | blank).sum() < len(table):
        rows.report_rows(part, total, "totals", notes)
        rows.report_rows(part, blank, "empty", notes)
        kept = np.delete(np.arange(len(table)), lacking[total | blank])
        table, positions = table.take(kept), None if positions is None else positions[kept]
        keys = series_keys(table, found.ids)
    if "(blank)" in keys.names:
        nameless = table.rows[keys.codes == keys.names.index("(blank)")].tolist()
        notes.doubt(f"There is no id in {row_ranges(nameless)}: that series is '(blank)'.")
    return table, keys, positions


def _is_row_numbers(table: Table, column: int) -> bool:
    if column in table.labels:
        return True
    if column > 0 or not is_unnamed(table.names[column]):
        return False
    return len(table.distinct(column)[0]) == len(table) and len(table.names) > 1


def _check_values(table: Table, found: Roles, notes: Notes) -> None:
    names = [table.names[column] for column in found.values]
    if not names or (
        all(table.kinds[column] == Kind.EMPTY for column in found.values) and not table.typed
    ):
        raise InputError(
            f"Found no column of counts among {listed(table.names)}. Name it with "
            f"{spelled('target_col')}, or check {spelled('separator')} and {spelled('header')}."
        )
    if found.ids and len(names) > 1:
        notes.doubt(
            f"Took each of {listed(names)} as counts, with a series for each id. "
            f"{spelled('target_col')} picks among them."
        )
    if sum(name.casefold().rstrip(".") in MONTHS for name in names) >= 12:
        notes.doubt(
            "Each month is a column, so each is taken as a series of its own. For one monthly "
            "series, reshape the table to columns of year, month and count."
        )


def _row_order(table: Table, keys: SeriesKeys | None, found: Roles, notes: Notes) -> np.ndarray:
    """The positions of rows that have no period: each series in the order of its rows."""
    if keys:
        notes.doubt(
            "Found no column of periods, so each id's rows are taken as consecutive periods. "
            f"{spelled('time_col')} names one."
        )
        order = np.argsort(keys.codes, kind="stable")
        sizes = np.bincount(keys.codes)
        positions = np.empty(len(table), dtype=np.int64)
        positions[order] = np.arange(len(table)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return positions
    labels = [c for c in found.free(table)[:1] if c == 0 and table.kinds[c] == Kind.TEXT]
    if labels and len(found.values) > 1:
        raise InputError(
            f"The column {quoted(table.names[0])} holds text such as {quoted(table.cell(0, 0))}, "
            f"which is not a period. If each row is a series, name it with {spelled('id_col')}. "
            "If each row is a period, write the periods as dates or numbers, or remove the column."
        )
    if not table.typed:
        blank = table.rows[rows.blank_rows(table)].tolist()
        if blank:
            notes.doubt(f"Took the empty {row_ranges(blank)} as missing periods.")
    return np.arange(len(table))


def _covariate(table: Table, column: int, options: Options, notes: Notes) -> np.ndarray:
    numbers, faulty = table.numbers([column], options, notes, counts=False)
    if faulty.any():
        levels, codes = table.distinct(column)
        flags = np.array([_FLAGS.get(text.strip().casefold(), np.nan) for text in as_texts(levels)])
        numbers = np.where(faulty, flags[codes], numbers)
        faulty &= np.isnan(numbers)
    if faulty.any():
        row = int(faulty.argmax())
        raise InputError(
            f"The covariate {quoted(table.names[column])} has {quoted(table.cell(row, column))} "
            f"in row {table.rows[row]}, which is not a number. Code categories as 0/1 columns."
        )
    return numbers
