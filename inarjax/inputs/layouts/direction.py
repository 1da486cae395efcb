"""Decide whether the periods of a table run down its rows or across its columns."""

from __future__ import annotations

from dataclasses import replace

from inarjax.errors import InputError
from inarjax.inputs.cells.kinds import Kind, kind_reader
from inarjax.inputs.cells.vocabulary import is_statistic_name, name_key, time_part
from inarjax.inputs.layouts import headings, roles
from inarjax.inputs.layouts.across import periods_across
from inarjax.inputs.layouts.down import periods_down
from inarjax.inputs.layouts.keys import series_keys
from inarjax.inputs.layouts.roles import Roles
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import Table
from inarjax.panels.panel import Panel


def table_panel(table: Table, options: Options, notes: Notes, *, counts: bool = True) -> Panel:
    """The panel of a table. With `counts=False` it holds only covariates."""
    if not len(table) or not table.names:
        raise InputError("The table has no rows of data.")
    if not counts:
        options = _for_columns_present(table, options)
    table = replace(table, kind_of=kind_reader(options))
    unkeyed = options.id_col == ("none",) and "none" not in map(name_key, table.names)
    found = Roles([] if unkeyed else table.find(options.id_col, "id_col"), [], [], [])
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
        table.kinds[c] == Kind.NUMBER and not time_part(table.names[c]) for c in found.time
    )
    undecided = counts and not found.values and weak
    if undecided and (across := _undated_headings(table, found, options, notes)):
        return periods_across(table, replace(found, time=[]), across, options, notes)
    notes.extend(guesses)
    return periods_down(table, found, options, notes, counts)


def _for_columns_present(table: Table, options: Options) -> Options:
    """A table of covariates may do without the ids or the periods that the counts had."""
    present = {"none", *(name_key(table.title(c)) for c in range(len(table.names)))}

    def kept(names: tuple[str, ...]) -> tuple[str, ...]:
        return names if any(name_key(name) in present for name in names) else ()

    return replace(options, id_col=kept(options.id_col), time_col=kept(options.time_col))


def _refuse_two_roles(table: Table, found: Roles) -> None:
    given = {"id_col": found.ids, "time_col": found.time, "target_col": found.values}
    for first, second in (
        ("id_col", "time_col"),
        ("id_col", "target_col"),
        ("time_col", "target_col"),
        ("target_col", "exog"),
    ):
        for column in set(given[first]) & set(given.get(second, found.covariates)):
            raise InputError(
                f"The column {quoted(table.names[column])} is named by both {spelled(first)} and "
                f"{spelled(second)}."
            )


def _undated_headings(table: Table, found: Roles, options: Options, notes: Notes) -> list[int]:
    """The columns of periods of a table with one row a series, headed by numbers or anything."""
    free = [c for c in replace(found, time=[]).free(table) if c != table.index]
    run = headings.period_headings(table, free, dated=False)
    if headings.are_plainly_periods(table, run, free):
        return run
    if found.time not in ([], [table.index]):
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
    return others if len(others) > 1 else []
