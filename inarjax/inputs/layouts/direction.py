"""Decide whether the periods of a table run down its rows or across its columns."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells import arrow
from inarjax.inputs.cells.dates import parse_time
from inarjax.inputs.cells.kinds import Kind, kind_reader
from inarjax.inputs.cells.vocabulary import is_statistic_name, name_key, time_part
from inarjax.inputs.layouts import headings, roles, versions
from inarjax.inputs.layouts.across import periods_across
from inarjax.inputs.layouts.down import periods_down
from inarjax.inputs.layouts.keys import series_keys
from inarjax.inputs.layouts.roles import ColumnRoles
from inarjax.inputs.layouts.stacking import by_patterns, pattern_columns
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.frames import cell_text
from inarjax.inputs.sources.table import Table, as_texts, numbered
from inarjax.panels.panel import Panel


def table_panel(table: Table, options: Options, notes: Notes, *, counts: bool = True) -> Panel:
    """The panel of a table. With `counts=False` it holds only covariates."""
    if not len(table) or not table.names:
        raise InputError("The table has no rows of data.")
    table, options = by_patterns(replace(table, kind_of=kind_reader(options)), options, counts)
    unkeyed = options.id_col == ("none",) and "none" not in map(name_key, table.names)
    found = ColumnRoles([] if unkeyed else table.find(options.id_col, "id_col"), [], [], [])
    if version := table.find(options.version_col, "version_col"):
        table, found.version = versions.as_it_stood(table, version[0], options, notes), version
    if counts and (across := headings.named_headings(table, options.time_col)):
        return periods_across(table, found, across, options, notes)
    found.time = table.find(options.time_col, "time_col")
    if counts and not found.time and (across := headings.dated_headings(table, found.free(table))):
        return periods_across(table, found, across, options, notes)
    found.values = table.find(options.target_col, "target_col")
    found.covariates = table.find(options.exog, "exog")
    _refuse_two_roles(table, found)
    if not options.id_col:
        found.ids = roles.named(table, found.free(table), "unique_id")
    guesses = Notes()
    if not found.time:
        found.time = roles.time_columns(table, found.free(table), bool(found.ids), options, guesses)
    # Row numbers, or a first column that counts up, may as well number the series.
    weak = not options.time_col and all(
        table.kinds[c] != Kind.DATE and not time_part(table.names[c]) for c in found.time
    )
    if counts and not found.values and (long := _year_a_row(table, found, options)):
        notes.add("Each row holds a year, so its columns were put end to end.")
        return table_panel(*long, notes)
    undecided = counts and not found.values and weak
    if undecided and (across := _undated_headings(table, found, options, notes)):
        return periods_across(table, replace(found, time=[]), across, options, notes)
    notes.extend(guesses)
    return periods_down(table, found, options, notes, counts)


def with_present_covariates(table: Table, options: Options) -> Options:
    """Without the names in `exog` that are no column, pattern or label of a row."""
    titles = set(map(name_key, table.names))
    lacking = [
        n for n in options.exog if name_key(n) not in titles and not pattern_columns(table, n)
    ]
    if lacking and len(table) and headings.dated_headings(table, range(len(table.names))):
        labels = set(map(name_key, as_texts(table.distinct(0)[0])))
        lacking = [name for name in lacking if name_key(name) not in labels]
    return replace(options, exog=tuple(name for name in options.exog if name not in lacking))


def _refuse_two_roles(table: Table, found: ColumnRoles) -> None:
    given = {"id_col": found.ids, "time_col": found.time, "target_col": found.values}
    given |= {"exog": found.covariates, "version_col": found.version}
    for first, second in (
        ("id_col", "time_col"),
        ("id_col", "target_col"),
        ("time_col", "target_col"),
        ("target_col", "exog"),
        ("time_col", "version_col"),
        ("id_col", "version_col"),
    ):
        for column in set(given[first]) & set(given[second]):
            raise InputError(
                f"The column {quoted(table.names[column])} is named by both {spelled(first)} and "
                f"{spelled(second)}."
            )


def _undated_headings(
    table: Table, found: ColumnRoles, options: Options, notes: Notes
) -> list[int]:
    """The columns of periods of a table with one row a series, headed by numbers or anything."""
    free = [c for c in replace(found, time=[]).free(table) if c != table.index]
    run = headings.period_headings(table, free, dated=False)
    counter = found.time not in ([], [table.index])
    if headings.are_plainly_periods(table, run, free, counter=counter):
        return run
    if counter:
        return []
    labels = found.ids or [c for c in free if c not in run and roles.could_be_id(table, c)]
    if not labels and run and run[0] > free[0] and roles.numbers_the_rows(table, free[0]):
        labels = free[:1]
    if not labels or len(series_keys(table, labels).names) < 0.6 * len(table):
        return []
    if run and not options.id_col:
        notes.doubt(
            f"Took each row as a series, since {listed([table.names[c] for c in run], 3)} "
            f"look like periods. If they are series, name them with {spelled('target_col')}."
        )
    if run or not options.id_col:
        return run
    others = [c for c in free if table.kinds[c] in (Kind.NUMBER, Kind.EMPTY)]
    others = [c for c in others if not is_statistic_name(table.names[c])]
    stems = Counter(re.sub(r"\d+", "0", table.names[c]) for c in others)
    stem, size = next(iter(stems.most_common(1)), ("", 0))
    if size > max(2, len(others) / 2):
        others = [c for c in others if re.sub(r"\d+", "0", table.names[c]) == stem]
    return others if len(others) > 1 else []


def _year_a_row(table: Table, found: ColumnRoles, options: Options) -> tuple[Table, Options] | None:
    """As a long table, one with a column of years and a column for each month or week of them."""
    if len(found.time) != 1 or found.covariates or not roles.holds_years(table, found.time[0]):
        return None
    run = headings.period_headings(table, found.free(table), dated=False)
    texts, _ = headings.period_texts([table.names[c] for c in run])
    units = {time.unit for text in texts if (time := parse_time(text))}
    # Q1 and W1 may as well be series, unless there is a year's worth.
    whole = {"quarter": [4], "month": [12], "week": [52, 53]}
    if len(units) != 1 or len(run) not in whole.get(unit := str(units.pop()), ()):
        return None
    rows = arrow.from_numpy(np.repeat(np.arange(len(table)), len(run)))
    within = np.tile(np.arange(len(run)), len(table))
    cells = [cell_text(cell) for c in run for cell in table.data.column(c).to_pylist()]
    kept = [c for c in range(len(table.names)) if c not in run and c != table.index]
    kept = [c for c in kept if c in found.ids + found.time or not is_statistic_name(table.names[c])]
    columns = [table.data.column(c).take(rows) for c in kept]
    columns.append(arrow.from_texts(texts).take(arrow.from_numpy(within)))
    by_row = np.arange(len(cells)).reshape(len(run), -1).T.ravel()
    columns.append(arrow.from_texts(cells).take(arrow.from_numpy(by_row)))
    names = [*(table.title(c) for c in kept), unit, "count"]
    long = Table(
        names, numbered(columns), np.repeat(table.rows, len(run)), table.typed, table.usual_mark
    )
    year = table.title(found.time[0])
    return long, replace(options, time_col=(year, unit), target_col=("count",))
