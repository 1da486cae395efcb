"""Tell the user what a table was found to hold, and where it is at fault."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import UNDATED_FORMS, parse_time
from inarjax.inputs.cells.kinds import Kind
from inarjax.inputs.cells.periods import GIVE_CONSECUTIVE
from inarjax.inputs.cells.vocabulary import is_id_name, is_quantity_name, is_version_name, time_part
from inarjax.inputs.layouts.roles import ColumnRoles, is_label, is_row_numbers, versions_hint
from inarjax.inputs.notes import Notes, counted, listed, quoted
from inarjax.inputs.options import PANEL_GB, SPARSE_GB, Options, beyond_limit, spelled
from inarjax.inputs.sources.table import Table
from inarjax.panels.panel import Panel
from inarjax.panels.timeaxis import TimeAxis

if TYPE_CHECKING:
    from inarjax.inputs.layouts.keys import SeriesKeys

_LONG_GRID = 100_000


def summarise(layout: str, panel: Panel, table: Table, found: ColumnRoles, notes: Notes) -> None:
    series, periods = panel.shape
    span = "without dates" if found.time else "in the order given"
    if panel.time:
        span = f"{panel.time.describe()}, {panel.time.label(0)} to {panel.time.label(periods - 1)}"
    columns = {"ids": found.ids, "periods": found.time, "counts": found.values if found.ids else []}
    sources = [
        f"{role} from {listed([table.title(c) for c in chosen])}"
        for role, chosen in {**columns, "covariates": found.covariates}.items()
        if chosen
    ]
    notes.sentences[:0] = [
        f"Read a {layout}: {series:,} series of {counted(periods, 'period')}, {span}.",
        *([f"Took {'; '.join(sources)}."] if sources else []),
    ]


def report_columns(table: Table, columns: list[int], notes: Notes, *, chosen: bool) -> None:
    """Name the unused columns. That is no surprise to a user who has `chosen` the others."""
    columns = [c for c in columns if c != table.index and (table.names[c] or table.kinds[c])]
    if not columns:
        return
    names = [table.title(column) for column in columns]
    named = [c for c in columns if table.names[c] and not is_id_name(table.names[c])]
    doubtful = not chosen and any(table.kinds[column] != Kind.EMPTY for column in named)
    noun = "column" if len(names) == 1 else "columns"
    notes.add(f"Set aside the {noun} {listed(names, 50)}.", doubtful=doubtful)


def refuse_huge(shape: tuple[int, int], table: Table, options: Options) -> None:
    """A few rows with ids and periods of their own make a vast panel, nearly all of it absent."""
    limit = options.most_bytes(8 * len(table) * len(table.names), PANEL_GB)
    advice = "Check which columns are the ids and the periods. "
    if (
        options.max_gb is None
        and shape[1] > _LONG_GRID
        and 10 * len(table) * len(table.names) < math.prod(shape)
    ):
        # Such long series take several times their size to fit.
        limit, advice = (
            int(SPARSE_GB * 1e9),
            f"Nearly all have no row: give a longer {spelled('freq')}. ",
        )
    if 8 * math.prod(shape) > limit:
        raise beyond_limit(
            f"{shape[0]:,} series of {shape[1]:,} periods take {8e-9 * math.prod(shape):.3g} GB,",
            limit,
            advice,
        )


def events_hint(table: Table, found: ColumnRoles, options: Options) -> str:
    """How to read rows that are single events."""
    numeric = [c for c in found.free(table) + found.values if table.kinds[c] == Kind.NUMBER]
    amounts = [table.names[c] for c in numeric[:30] if not is_label(table, c, events=True)]
    ways = [f"{spelled('aggregate', 'sum')} adds up"] if amounts or options.target_col else []
    if not options.target_col and not any(map(is_quantity_name, amounts)):
        ways.append(f"{spelled('aggregate', 'count')} counts")
    return f"If the rows are single events, {', and '.join(ways)} those of each period."


def repeat_error(
    table: Table, found: ColumnRoles, keys: SeriesKeys | None, cells: np.ndarray, options: Options
) -> InputError:
    first, second = first_repeat(cells)
    what = [f"the id {quoted(keys.names[keys.codes[second]])}"] if keys else []
    one, other = (" ".join(table.cell(row, c) for c in found.time) for row in (first, second))
    if found.time:
        what.append(
            f"the period {'of ' + quoted(one) + ' and ' if one != other else ''}{quoted(other)}"
        )
    others = found.free(table) + (found.values[:-1] if found.time else [])
    unlike = [c for c in others[:50] if table.cell(first, c) != table.cell(second, c)]
    differing = [table.title(c) for c in unlike]
    hint = (
        f" They differ in {listed(differing, 5)}. Name every column that tells series apart with "
        f"{spelled('id_col')}, and every part of the period with {spelled('time_col')}."
    )
    hints = [hint] if differing else []
    time = parse_time(one) if len(found.time) == 1 and not options.consecutive else None
    unit = time and (time.unit or time_part(table.names[found.time[0]]))
    if time and time.form in UNDATED_FORMS and unit in ("week", "month", "quarter"):
        hints.append(f" If the year is left out, {GIVE_CONSECUTIVE}, in the table's order.")
    hints.append("" if found.version else versions_hint(table, unlike))
    if any(map(is_version_name, differing)) and not found.version:
        hints = hints[-1:]  # adding up revisions would count each case again
    elif _are_the_same(table, first, second):
        hints = [" The rows are the same in every column: if one is a copy, remove it."]
        hints += [f" {events_hint(table, found, options)}"] * _look_like_events(cells)
    elif found.time:
        hints.append(f" {events_hint(table, found, options)}")
    else:
        hints.append(f" {spelled('aggregate', 'sum')} adds up the rows of each id.")
    return InputError(
        f"Rows {table.rows[first]} and {table.rows[second]} both have {' and '.join(what)}."
        + "".join(hints)
    )


def _are_the_same(table: Table, one: int, other: int) -> bool:
    columns = [column for column in range(len(table.names)) if not is_row_numbers(table, column)]
    return all(table.cell(one, column) == table.cell(other, column) for column in columns)


def _look_like_events(cells: np.ndarray) -> bool:
    """Whether the rows of a period come in varying numbers, as single events do and copies not."""
    return len(np.unique(np.unique(cells, return_counts=True)[1])) > 2


def first_repeat(cells: np.ndarray) -> tuple[int, int]:
    repeated = np.ones(len(cells), dtype=bool)
    repeated[np.unique(cells, return_index=True)[1]] = False
    second = int(repeated.argmax())
    return int((cells == cells[second]).argmax()), second


def first_faults(faulty: np.ndarray, groups: np.ndarray | None) -> list[tuple[int, int]]:
    """The first True of each line, or of each group within each line."""
    if groups is None:
        return [
            (line, int(faulty[line].argmax()))
            for line in np.flatnonzero(faulty.any(axis=1)).tolist()
        ]
    firsts = []
    for line, flags in enumerate(faulty):
        places = np.flatnonzero(flags)
        chosen = places[np.unique(groups[places], return_index=True)[1]]
        firsts += [(line, place) for place in chosen.tolist()]
    return firsts


def cell_problem(table: Table, row: int, column: int, position: int, axis: TimeAxis | None) -> str:
    place = f"{axis.label(position)}, " if axis else ""
    cell = quoted(table.cell(row, column))
    return f"{cell} at position {position} ({place}row {table.rows[row]}) is not a number"
