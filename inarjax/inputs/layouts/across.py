"""Lay out a table whose periods run across the columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.frequency import find_axis
from inarjax.inputs.cells.kinds import Kind
from inarjax.inputs.cells.periods import read_stamps
from inarjax.inputs.layouts import roles, rows
from inarjax.inputs.layouts.counts import settle_counts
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
from inarjax.inputs.layouts.roles import Roles
from inarjax.inputs.notes import Notes, quoted
from inarjax.inputs.options import Options
from inarjax.inputs.sources.table import Table, find_name
from inarjax.panels.panel import Panel
from inarjax.panels.timeaxis import TimeAxis


def periods_across(
    table: Table, found: Roles, columns: list[int], options: Options, notes: Notes
) -> Panel:
    """A table with one row a series."""
    table = rows.trim_footer(table, notes)
    if not table.typed:
        blank = rows.blank_rows(table)
        rows.report_rows(table, blank, "empty", notes)
        table = table.take(np.flatnonzero(~blank))
    if not len(table):
        raise InputError("The table has no rows of data.")
    axis, positions = _heading_periods(table, columns, options, notes)
    found.values = columns
    if not found.ids:
        free = found.free(table)
        leading = [c for c in free if c < columns[0] and table.kinds[c] != Kind.EMPTY]
        labels = [c for c in free if roles.could_be_id(table, c)]
        found.ids = [c for c in labels if c < columns[0]] or labels or leading[:1]
    keys = series_keys(table, found.ids) if found.ids else None
    if keys and options.id_col and len(keys.names) < len(table):
        raise repeat_error(table, found, keys, keys.codes)
    report_columns(table, found.free(table), notes, chosen=bool(options.id_col))
    numbered = [str(row) for row in range(len(table))]
    names = unique_names([keys.names[code] for code in keys.codes] if keys else numbered, notes)

    shape = (len(table), int(positions.max()) + 1)
    refuse_huge(shape)
    exog = [find_name(names, name, "exog", "row") for name in options.exog]
    chosen = [find_name(names, name, "target_col", "row") for name in options.target_col]
    chosen = chosen or [row for row in range(len(table)) if row not in exog]
    if not chosen:
        raise InputError("Every row is a covariate, which leaves no counts.")

    def spread(part: Sequence[int], *, counts: bool) -> tuple[np.ndarray, dict[int, str]]:
        order = np.unique(part)
        taken = table.take(order)
        numbers, faulty = taken.numbers(columns, options, notes, counts=counts)
        lines = np.searchsorted(order, part)
        grid = np.full((len(part), shape[1]), np.nan)
        grid[:, positions] = numbers.T[lines]
        return grid, {
            series: cell_problem(taken, lines[series], columns[i], int(positions[i]), axis)
            for series, i in first_faults(faulty.T[lines], None)
        }

    values, problems = spread(chosen, counts=True)
    values = settle_counts(values, np.isin(np.arange(shape[1]), positions), options, notes)
    covariates = {}
    for name, row in zip(options.exog, exog, strict=True):
        line, faults = spread([row], counts=False)
        if faults:
            raise InputError(f"In the covariate {quoted(name)}, {faults[0]}.")
        covariates[name] = np.broadcast_to(line, values.shape)
    ids = {name: column[keys.codes[chosen]] for name, column in keys.ids.items()} if keys else {}
    panel = Panel(values, tuple(names[row] for row in chosen), ids, axis, covariates, problems)
    summarise("table with a row for each series", panel, table, replace(found, values=[]), notes)
    return panel


def _heading_periods(
    table: Table, columns: Sequence[int], options: Options, notes: Notes
) -> tuple[TimeAxis | None, np.ndarray]:
    texts = [table.names[column] for column in columns]

    def where(index: int) -> str:
        return f"{quoted(texts[index])} (column {columns[index] + 1})"

    stamps = read_stamps(texts, "", where, options, notes)
    if len(stamps.indices) < len(texts) / 2:
        notes.doubt("The column names are not periods, so the columns are taken in their order.")
        return None, np.arange(len(columns))
    for index in sorted(set(range(len(texts))) - set(stamps.indices.tolist())):
        raise InputError(f"The column name {where(index)} is not a period like the others.")
    axis, positions = find_axis(stamps, options.freq, None, where, notes)
    if len(np.unique(positions)) < len(positions):
        first, second = first_repeat(positions)
        raise InputError(f"The period {where(second)} repeats {where(first)}. Remove one.")
    return axis, positions
