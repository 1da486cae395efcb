"""Decide whether the periods of a table run down its rows or across its columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.kinds import Kind
from inarjax.inputs.layouts import roles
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
    found = Roles(
        table.find(options.id_col, "id_col"), table.find(options.time_col, "time_col"), [], []
    )
    if (
        counts
        and not found.time
        and (across := roles.period_headings(table, found.free(table), numbers=False))
    ):
        return periods_across(table, found, across, options, notes)
    found.values = table.find(options.target_col, "target_col")
    found.covariates = table.find(options.exog, "exog")
    _refuse_two_roles(table, found)
    found.ids = found.ids or roles.named(table, found.free(table), "unique_id")
    found.time = found.time or roles.time_columns(table, found.free(table), bool(found.ids), notes)
    if counts and not found.values and found.time in ([], [table.index]):
        across = _undated_headings(table, found, options, notes)
        if across:
            return periods_across(table, replace(found, time=[]), across, options, notes)
    return periods_down(table, found, options, notes, counts)


def _for_columns_present(table: Table, options: Options) -> Options:
    """A table of covariates may do without the ids or the periods that the counts had."""
    present = {name.strip().casefold() for name in table.names}

    def kept(names: tuple[str, ...]) -> tuple[str, ...]:
        return names if any(name.strip().casefold() in present for name in names) else ()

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
    free = [column for column in found.free(table) if column != table.index]
    headings = roles.period_headings(table, free, numbers=True)
    labels = found.ids or [c for c in free if c not in headings and roles.could_be_id(table, c)]
    years = headings and all(
        table.names[c].isdecimal() and 1800 < int(table.names[c]) < 2200 for c in headings
    )
    if headings and years and (np.abs(np.diff([int(table.names[c]) for c in headings])) == 1).all():
        return headings
    if not labels or len(series_keys(table, labels).names) < 0.6 * len(table):
        return []
    if headings and not options.id_col:
        notes.doubt(
            f"Took each row as a series, since {listed([table.names[c] for c in headings], 3)} "
            f"look like periods. If they are series, name the periods with {spelled('time_col')}."
        )
    if headings or not options.id_col:
        return headings
    others = [c for c in free if table.kinds[c] in (Kind.NUMBER, Kind.EMPTY)]
    return others if len(others) > 1 else []
