"""Lay out a table whose periods run down the rows: a wide or a long one."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.frequency import Uneven
from inarjax.inputs.cells.kinds import Kind, is_total
from inarjax.inputs.cells.numbers import without_flag
from inarjax.inputs.cells.periods import GIVE_CONSECUTIVE
from inarjax.inputs.cells.placing import Placement
from inarjax.inputs.cells.vocabulary import is_attribute_name, is_number_name
from inarjax.inputs.layouts import events, roles, rows, versions
from inarjax.inputs.layouts.counts import settle_counts
from inarjax.inputs.layouts.covariate_cells import one_covariate
from inarjax.inputs.layouts.findings import (
    cell_problem,
    events_hint,
    first_faults,
    refuse_huge,
    repeat_error,
    report_columns,
    summarise,
)
from inarjax.inputs.layouts.keys import RowPeriods, SeriesKeys, place_rows, row_periods, series_keys
from inarjax.inputs.layouts.names import doubt_lookalikes, unique_names
from inarjax.inputs.layouts.roles import ColumnRoles
from inarjax.inputs.layouts.sharing import with_shared_covariates
from inarjax.inputs.notes import Notes, counted, listed, quoted, row_ranges
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import Table, combine_codes
from inarjax.panels.panel import Panel

_FEW_COLUMNS = 30


def periods_down(
    table: Table, found: ColumnRoles, options: Options, notes: Notes, counts: bool
) -> Panel:
    """A wide or long table."""
    if options.consecutive and not found.time:
        found.time = [c for c in found.free(table)[:1] if table.kinds[c] == Kind.TEXT and c == 0]
    periods = None
    if found.time:
        table, periods = dated_rows(table, found, options, notes)
    else:
        for name in ("freq", "aggregate", "year_starts") if counts else ():
            if getattr(options, name) is not None:
                raise InputError(
                    f"{spelled(name)} needs a column of periods: {spelled('time_col')}."
                )
        table = rows.trim_footer(table, notes)
        if not len(table):
            raise InputError("The table has no rows of data.")

    codes = None if periods is None else periods.codes
    if options.aggregate and codes is not None and counts:
        events.find_columns(table, found, codes, options, notes)
    elif not options.id_col and not found.ids:
        if found.version and codes is not None:
            codes = combine_codes([codes, table.distinct(found.version[0])[1]])[0]
        found.ids = roles.id_columns(table, found.free(table), codes)
    keys = None
    if found.ids:
        table, keys, periods = _without_subtotals(table, found, periods, notes)
    if found.version:
        cells = [each.codes for each in (keys, periods) if each is not None]
        kept = versions.latest_rows(table, found.version[0], cells, options, notes)
        table, periods = table.take(kept), None if periods is None else periods.take(kept)
        keys = series_keys(table, found.ids) if found.ids else None
    if counts and not found.values and not options.aggregate:
        free = [c for c in found.free(table) if not roles.is_row_numbers(table, c)]
        paired = bool(roles.named(table, found.time, "ds"))
        found.values = roles.value_columns(table, free, long=bool(keys), paired=paired)
        _check_values(table, found, options, notes)
    if periods is None:
        positions = _row_order(table, keys, found, notes)
        placed = Placement(positions, int(positions.max()) + 1)
    else:
        series = keys.codes if keys else np.zeros(len(table), dtype=np.int8)
        try:
            placed = place_rows(table, found.time, periods, series, options, notes)
        except Uneven as error:
            cells = series.astype(np.int64) << 32 | periods.codes
            if len(np.unique(cells)) < len(cells):
                raise repeat_error(table, found, keys, cells, options) from None
            raise Uneven(f"{error} {events_hint(table, found, options)}") from None
    chosen = options.target_col or not counts or (options.aggregate == "count" and options.id_col)
    report_columns(table, found.free(table), notes, chosen=bool(chosen))
    panel = lay_out(table, found, keys, placed, options, notes, counts)
    # In a table of covariates alone, a row for one series says nothing of the others.
    return with_shared_covariates(panel, fill=counts)


def dated_rows(
    table: Table, found: ColumnRoles, options: Options, notes: Notes
) -> tuple[Table, RowPeriods]:
    """The rows that have a period, and those periods."""
    periods = row_periods(table, found.time, options, notes)
    if periods.codes.min() >= 0:
        return table, periods
    dated = periods.codes >= 0
    numeric = [c for c in found.free(table) if table.kinds[c] == Kind.NUMBER]
    rows.check_undated(
        table, dated, found.time, found.values or numeric + found.covariates, options, notes
    )
    if not dated.any():
        name = quoted(table.title(found.time[0]))
        raise InputError(f"The column {name} holds no dates or numbered periods.")
    kept = np.flatnonzero(dated)
    return table.take(kept), periods.take(kept)


def lay_out(
    table: Table,
    found: ColumnRoles,
    keys: SeriesKeys | None,
    placed: Placement,
    options: Options,
    notes: Notes,
    counts: bool = True,
) -> Panel:
    """The panel of rows whose series and positions are known."""
    positions, length, axis = placed
    each = max(len(found.values), 1)
    shape = (len(keys.names) if keys else 1, length)
    refuse_huge((shape[0] * each, length), table, options)
    cells = positions
    if keys:
        cells = keys.codes * np.array(length, np.int32 if math.prod(shape) < 2**31 else np.int64)
        cells += positions
    summed = bool(options.aggregate and found.time)
    if summed:
        cells = np.where(positions < 0, -1, cells)
        doubt_lookalikes(keys.names if keys else (), notes)
        sizes = events.count(cells, math.prod(shape))
        in_place, present = False, sizes > 0
    else:
        in_place = len(cells) == math.prod(shape) and bool((cells[1:] > cells[:-1]).all())
        present = np.full(math.prod(shape), in_place)
        if not in_place:
            present[cells] = True
        if np.count_nonzero(present) < len(table):
            raise repeat_error(table, found, keys, cells, options)

    def spread(columns: np.ndarray, combine: events.Combine) -> np.ndarray:
        """From one line a column to one line a series, with an id's columns together."""
        grid = columns
        if summed:
            grid = combine(columns, cells, len(present), notes)
        elif not in_place:
            grid = np.full((len(columns), len(present)), np.nan)
            grid[:, cells] = columns
        return grid.reshape(-1, *shape).swapaxes(0, 1).reshape(-1, length)

    problems = {}
    if not counts:
        values = np.full(shape, np.nan)
    elif options.aggregate == "count":
        notes.add(f"Counted {counted(int(sizes.sum()), 'row')} by period.")
        values = np.where(present, sizes, np.nan).reshape(shape)
    else:
        numbers, faulty = table.numbers(found.values, options, notes)
        if summed:
            faulty &= positions >= 0
        for line, row in first_faults(faulty, keys.codes if keys else None):
            series = (int(keys.codes[row]) if keys else 0) * each + line
            problems[series] = cell_problem(
                table, row, found.values[line], int(positions[row]), axis
            )
        values = spread(numbers, events.add_up)
    had_row, no_row = None, {}
    if found.time and not in_place:
        had_row = np.repeat(present.reshape(shape), each, axis=0) if keys else present[None]
        no_row = dict.fromkeys(options.exog, np.broadcast_to(~had_row, values.shape))
    if counts:
        values = settle_counts(values, had_row, options, notes)
    covariates, labels = {}, {}
    for name, column in zip(options.exog, found.covariates, strict=True):
        numbers, _, categories = one_covariate(table, column, options, notes)
        matrix = spread(numbers, partial(events.agreed, name) if categories else events.average)
        if categories:
            labels[name] = categories
        if len(matrix) == 1:
            covariates[name] = np.broadcast_to(matrix, values.shape)
        else:
            covariates[name] = np.repeat(matrix, each, axis=0) if each > 1 else matrix

    headings = [table.title(column) for column in found.values] or ["count"] * counts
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
        _labels=labels,
        _no_row=no_row,
        _unlisted=None if had_row is None else ~had_row.any(0),
        _time_columns=tuple(table.names[column] for column in found.time),
    )
    if keys and not found.time and not present.all() and not covariates:
        lengths = np.repeat(np.bincount(keys.codes), each)
        panel = replace(
            panel, values=tuple(row[:n] for row, n in zip(values, lengths, strict=True))
        )
    summarise("long table" if keys else "wide table", panel, table, found, notes)
    return panel


def _without_subtotals(
    table: Table, found: ColumnRoles, periods: RowPeriods | None, notes: Notes
) -> tuple[Table, SeriesKeys, RowPeriods | None]:
    """Drop rows that lack an id and are blank or say "Total" in another column."""
    keys = series_keys(table, found.ids)
    if not keys.incomplete.any():
        return table, keys, periods
    lacking = np.flatnonzero(keys.incomplete[keys.codes])
    part = table.take(lacking)
    total = rows.total_rows(part, found.free(table))
    blank = rows.blank_rows(part)
    if 0 < (total | blank).sum() < len(table):
        rows.report_rows(part, total, "totals", notes)
        rows.report_rows(part, blank, "empty", notes)
        kept = np.delete(np.arange(len(table)), lacking[total | blank])
        table, periods = table.take(kept), None if periods is None else periods.take(kept)
        keys = series_keys(table, found.ids)
    if "(blank)" in keys.names:
        nameless = table.rows[keys.codes == keys.names.index("(blank)")].tolist()
        notes.doubt(f"There is no id in {row_ranges(nameless)}: that series is '(blank)'.")
    return table, keys, periods


def _check_values(table: Table, found: ColumnRoles, options: Options, notes: Notes) -> None:
    names = [table.names[column] for column in found.values]
    if not names or (
        all(table.kinds[column] == Kind.EMPTY for column in found.values) and not table.typed
    ):
        remedy = f"Check {spelled('separator')} and {spelled('header')}."
        if any(without_flag(cell := table.cell(0, c)) != cell for c in found.free(table)):
            remedy = f"If the counts carry flags, give {spelled('drop_flags', True)}."
        elif found.time:
            remedy = events_hint(table, found, options)
        raise InputError(f"Found no column of counts among {listed(table.names)}. {remedy}")
    _refuse_labels(table, found, options)
    if len(names) > 2 and (totals := [name for name in names if is_total(name)]):
        notes.doubt(f"Took {listed(totals)} as a series of its own, though it may be their sum.")
    if found.ids and len(names) > 1:
        notes.doubt(
            f"Took each of {listed(names)} as counts, with a series for each id. "
            f"{spelled('target_col')} picks among them."
        )


def _refuse_labels(table: Table, found: ColumnRoles, options: Options) -> None:
    """Ids and attributes among a few columns mean that the table is not what it was taken for."""
    few = found.values if len(found.values) < _FEW_COLUMNS and not options.cumulative else []
    if (
        len(few) == 1
        and not is_attribute_name(table.names[few[0]])
        and not is_number_name(table.names[few[0]])
    ):
        return
    labels = [c for c in few if roles.is_label(table, c)]
    if not labels:
        return
    others = [table.title(c) for c in found.values if c not in labels]
    first, remedies = table.title(labels[0]), []
    if others and len(table.distinct(labels[0])[0]) < len(table):
        remedies.append(f"If it tells series apart, give {spelled('id_col', first)}.")
    if others or not found.time:
        remedies.append(f"Name the counts, as in {spelled('target_col', (others or [first])[0])}.")
    if found.time:
        remedies.append(events_hint(table, found, options))
    raise InputError(
        f"The numbers in {quoted(first)} do not look like counts. {' '.join(remedies)}"
    )


def _row_order(
    table: Table, keys: SeriesKeys | None, found: ColumnRoles, notes: Notes
) -> np.ndarray:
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
            f"The column {quoted(table.title(0))} holds text such as {quoted(table.cell(0, 0))}, "
            "which is not a period. If each row is a series, give "
            f"{spelled('id_col', table.title(0))}. If each row is a period, {GIVE_CONSECUTIVE}."
        )
    if not table.typed:
        blank = table.rows[rows.blank_rows(table)].tolist()
        if blank:
            notes.doubt(f"Took the empty {row_ranges(blank)} as missing periods.")
    return np.arange(len(table))
