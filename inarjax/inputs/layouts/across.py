"""Lay out a table whose periods run across the columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.flags import are_flags, flag_of
from inarjax.inputs.cells.frequency import Uneven
from inarjax.inputs.cells.kinds import Kind
from inarjax.inputs.cells.periods import GIVE_CONSECUTIVE, read_labels
from inarjax.inputs.cells.placing import Placement, place
from inarjax.inputs.cells.vocabulary import is_statistic_name, is_thing_name
from inarjax.inputs.layouts import events, headings, roles, rows, versions
from inarjax.inputs.layouts.counts import settle_counts
from inarjax.inputs.layouts.covariate_cells import covariate_cells, unreadable
from inarjax.inputs.layouts.findings import (
    cell_problem,
    first_faults,
    first_repeat,
    refuse_huge,
    repeat_error,
    report_columns,
    summarise,
)
from inarjax.inputs.layouts.keys import series_keys
from inarjax.inputs.layouts.names import unique_names
from inarjax.inputs.layouts.roles import ColumnRoles
from inarjax.inputs.notes import Notes, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import Table, find_name
from inarjax.panels.panel import Panel


def periods_across(
    table: Table,
    found: ColumnRoles,
    columns: list[int],
    options: Options,
    notes: Notes,
    covariate: str | None = None,
) -> Panel:
    """A table with one row a series: of its counts, or else of this `covariate`."""
    if covariate is not None:  # a row of flags is data, as one of numbers is
        table = replace(table, kind_of=partial(_kind_among_flags, table.kind_of))
    table = rows.trim_footer(table, notes)
    if not table.typed:
        blank = rows.blank_rows(table)
        rows.report_rows(table, blank, "empty", notes)
        table = table.take(np.flatnonzero(~blank))
    if not len(table):
        raise InputError("The table has no rows of data.")
    if options.aggregate == "count":
        raise InputError(f"The periods are columns, which {spelled('aggregate', 'sum')} adds up.")
    positions, length, axis = _heading_periods(table, columns, options, notes)
    found.values = columns
    if not options.id_col and not found.ids:
        found.ids = _row_labels(table, found.free(table), columns[0])
    if found.version:
        codes = [table.distinct(column)[1] for column in found.ids]
        table = table.take(versions.latest_rows(table, found.version[0], codes, options, notes))
    keys = series_keys(table, found.ids) if found.ids else None
    # Each row is a series, unless rows of one id are to be added up.
    series, firsts = np.arange(len(table)), np.arange(len(table))
    if options.aggregate and options.id_col:
        series = keys.codes if keys else np.zeros(len(table), dtype=int)
        firsts = np.unique(series, return_index=True)[1]
    elif keys and options.id_col and len(keys.names) < len(table):
        raise repeat_error(table, found, keys, keys.codes, options)
    # Beyond the ids, a column of numbers may be a period in a spelling of its own.
    among = [c for c in found.free(table) if c > columns[0] and table.kinds[c] == Kind.NUMBER]
    plain = all(is_statistic_name(table.names[c]) for c in among)
    chosen_columns = bool(options.time_col or (options.id_col and plain))
    report_columns(table, found.free(table), notes, chosen=chosen_columns)
    own = [keys.names[code] for code in keys.codes[firsts]] if keys else list(map(str, firsts))
    names = unique_names(own, notes)

    refuse_huge((len(names), length), table, options)
    exog = [find_name(names, name, "exog", "row") for name in options.exog]
    chosen = [find_name(names, name, "target_col", "row") for name in options.target_col]
    chosen = chosen or [row for row in range(len(names)) if row not in exog]
    if not chosen:
        raise InputError("Every row is a covariate, which leaves no counts.")

    def rows_of(part: Sequence[int]) -> tuple[Table, np.ndarray]:
        """The rows of these series, and the line of each among them."""
        order = np.flatnonzero(np.isin(series, part))
        lines = np.empty(len(names), dtype=int)
        lines[list(part)] = np.arange(len(part))
        return table.take(order), lines[series[order]]

    def spread(numbers: np.ndarray, lines: np.ndarray, combine: events.Combine) -> np.ndarray:
        count = int(lines.max()) + 1
        if options.aggregate:
            cells = np.where(positions < 0, -1, lines[:, None] * length + positions).ravel()
            return combine(numbers.T.reshape(1, -1), cells, count * length, notes).reshape(
                -1, length
            )
        grid = np.full((count, length), np.nan)
        grid[np.ix_(lines, positions)] = numbers.T
        return grid

    unlisted = ~np.isin(np.arange(length), positions)
    values, problems = np.broadcast_to(np.nan, (len(chosen), length)), {}
    parts = {name: [row] for name, row in zip(options.exog, exog, strict=True)}
    if covariate is None:
        taken, lines = rows_of(chosen)
        numbers, faulty = taken.numbers(columns, options, notes)
        problems = {
            int(lines[row]): cell_problem(taken, row, columns[i], int(positions[i]), axis)
            for row, i in first_faults(faulty.T & (positions >= 0), None)
        }
        values = settle_counts(spread(numbers, lines, events.add_up), ~unlisted, options, notes)
    else:
        parts = {covariate: chosen}
    covariates, labels = {}, {}
    for name, part in parts.items():
        taken, lines = rows_of(part)
        cells = covariate_cells(taken, columns, options, notes)
        if cells.faulty.any() and (covariate is None or are_flags(cells.values)):
            raise InputError(unreadable(taken, columns, cells, name))
        if cells.faulty.any():
            notes.doubt(f"{unreadable(taken, columns, cells, name)} Such cells are missing.")
        if cells.labels:
            labels[name] = cells.labels
        combine = partial(events.agreed, name) if cells.labels else events.average
        covariates[name] = np.broadcast_to(spread(cells.values, lines, combine), values.shape)
    ids = (
        {name: column[keys.codes[firsts[chosen]]] for name, column in keys.ids.items()}
        if keys
        else {}
    )
    panel = Panel(values, tuple(names[row] for row in chosen), ids, axis, covariates, problems)
    no_row = dict.fromkeys(covariates, np.broadcast_to(unlisted, values.shape))
    panel = replace(panel, _labels=labels, _no_row=no_row, _unlisted=unlisted)
    summarise("table with a row for each series", panel, table, replace(found, values=[]), notes)
    return panel


def _kind_among_flags(kind_of: Callable[[str], Kind], text: str) -> Kind:
    return kind_of(text) if flag_of(text) is None else Kind.NUMBER


def _row_labels(table: Table, free: list[int], first_period: int) -> list[int]:
    """The columns that name the rows: those of text, and numbers only as far as needed."""
    leading = [c for c in free if c < first_period and table.kinds[c] != Kind.EMPTY]
    labels = [c for c in free if roles.could_be_id(table, c)]
    labels = [c for c in labels if c < first_period] or labels
    if labels and len(series_keys(table, labels).names) == len(table):
        return labels
    numbers = [c for c in free if c not in labels and c != table.index and table.kinds[c]]
    numbers = [c for c in numbers if is_thing_name(table.names[c]) or c == 0]
    return sorted(labels + numbers) or leading[:1]


def _heading_periods(
    table: Table, columns: Sequence[int], options: Options, notes: Notes
) -> Placement:
    def where(index: int) -> str:
        return f"{quoted(table.names[columns[index]])} (column {columns[index] + 1})"

    texts, name = headings.period_texts([table.names[column] for column in columns])
    labels, codes = read_labels(texts, name, options, notes), np.arange(len(columns))
    unread = [index for index in range(len(texts)) if index not in labels.values]
    if len(unread) > len(texts) / 2 or (unread and options.consecutive):
        if options.freq is not None:
            raise InputError(
                f"The column names are not periods, so they have no {spelled('freq')}."
            )
        notes.add(
            "The column names are not periods, so the columns are taken in their order.",
            doubtful=not options.consecutive,
        )
        return Placement(codes, len(columns))
    in_order = f"{GIVE_CONSECUTIVE}, in the table's order"
    for index in unread:
        raise InputError(
            f"The column name {where(index)} is not a period like the others. {in_order}."
        )
    numbers: dict[object, int] = {}
    same = np.array([numbers.setdefault(value, len(numbers)) for value in labels.values.values()])
    if len(numbers) < len(columns):
        if options.consecutive:
            return Placement(codes, len(columns))
        first, second = first_repeat(same)
        raise InputError(
            f"The period {where(second)} repeats {where(first)}. Remove one, or {in_order}."
        )
    summed = f"{spelled('aggregate', 'sum')} adds up the columns of each period"
    try:
        placed = place(labels, codes, np.zeros_like(codes), where, options, notes)
    except Uneven as error:
        raise InputError(f"{error} If they are the days with events, {summed}.") from None
    if not options.aggregate and len(np.unique(placed.positions)) < len(columns):
        first, second = first_repeat(placed.positions)
        raise InputError(f"{where(second)} is in the period of {where(first)}. {summed}.")
    return placed
