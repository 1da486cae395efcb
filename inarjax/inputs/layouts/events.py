"""Make counts of rows that are single events, or of periods shorter than those wanted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.kinds import Kind
from inarjax.inputs.cells.vocabulary import (
    is_attribute_name,
    is_event_name,
    is_quantity_name,
    is_thing_name,
    is_version_name,
)
from inarjax.inputs.layouts import roles
from inarjax.inputs.layouts.roles import ColumnRoles
from inarjax.inputs.notes import Notes, counted, listed, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import Table, combine_codes

Combine = Callable[[np.ndarray, np.ndarray, int, Notes], np.ndarray]


def count(cells: np.ndarray, size: int, weights: np.ndarray | None = None) -> np.ndarray:
    """How many rows each of `size` cells has, or their sum. Rows of cell -1 are left out."""
    return np.bincount(cells + 1, weights, size + 1)[1:]


def add_up(lines: np.ndarray, cells: np.ndarray, size: int, notes: Notes) -> np.ndarray:
    """The sum in each cell, for each line of numbers. It is NaN where there is none to add."""
    sums = np.stack([count(cells, size, line) for line in lines])
    notes.add(
        f"Added up {counted(int(np.count_nonzero(cells >= 0)) * len(lines), 'count')} by period."
    )
    if unknown := int(np.isnan(sums).sum()):
        notes.doubt(f"A missing count makes its period missing: {counted(unknown, 'period')}.")
    if returns := int(np.count_nonzero((lines < 0) & (cells >= 0))):
        below = int(np.count_nonzero(sums < 0))
        notes.doubt(
            f"Took {counted(returns, 'negative count')} as returns, off the sum of the same period."
            + (f" {counted(below, 'sum')} fell below zero and became 0." if below else "")
        )
        sums[sums < 0] = 0
    # Fractions that add up to a whole number leave rounding errors.
    whole = np.rint(sums)
    sums = np.where(np.isclose(sums, whole, rtol=0, atol=1e-9), whole, sums)
    sums[:, count(cells, size) == 0] = np.nan
    return sums


def average(lines: np.ndarray, cells: np.ndarray, size: int, notes: Notes) -> np.ndarray:
    """The mean of a covariate's known values in each cell."""
    known = np.where(np.isnan(lines[0]), -1, cells)
    sizes = count(known, size)
    notes.add("Each covariate is its mean over the rows of a period.")
    return (count(known, size, lines[0]) / np.where(sizes, sizes, np.nan))[None]


def agreed(name: str, lines: np.ndarray, cells: np.ndarray, size: int, notes: Notes) -> np.ndarray:
    """The one category that each cell's rows name."""
    known = ~np.isnan(lines[0]) & (cells >= 0)
    codes = np.full(size, np.nan)
    codes[cells[known]] = lines[0, known]
    if (codes[cells[known]] != lines[0, known]).any():
        raise InputError(
            f"The covariate {quoted(name)} has several categories within one period, which cannot "
            "be averaged. Give it for each period in a table of its own."
        )
    return codes[None]


def find_columns(
    table: Table, found: ColumnRoles, periods: np.ndarray, options: Options, notes: Notes
) -> None:
    """Fill in the ids and the quantities that options do not name, or ask for them."""
    revised = [c for c in found.free(table) if is_version_name(table.names[c])]
    if revised and not found.version and len(table.distinct(revised[0])[0]) > 1:
        hint = roles.versions_hint(table, revised)
        notes.doubt(f"Took the rows of every {quoted(table.names[revised[0]])} together.{hint}")
    numeric = [c for c in found.free(table) if table.kinds[c] == Kind.NUMBER]
    numeric = [c for c in numeric if not roles.is_row_numbers(table, c)]
    single = periods.max(initial=0) + 1 == len(periods)
    if options.aggregate == "sum" and not found.values:
        found.values = _quantities(table, numeric, found, single)
    if not options.id_col and not found.ids:
        found.ids = _ids(table, found, options, notes)


def _quantities(table: Table, numeric: list[int], found: ColumnRoles, single: bool) -> list[int]:
    """`single` says that no period has two rows, so that the table may be wide."""
    texts = [c for c in found.free(table) if table.kinds[c] in (Kind.TEXT, Kind.CODE)]
    if (
        single
        and not (texts or found.ids)
        and not any(roles.is_label(table, c) for c in numeric[:30])
    ):
        return roles.value_columns(table, numeric, long=False, paired=False) or _ask(table, numeric)
    plain = [c for c in numeric if not roles.is_label(table, c, events=True)]
    named = roles.named(table, numeric, "y") or [
        c for c in plain if is_quantity_name(table.names[c])
    ]
    likely = named or [c for c in plain if not roles.is_mostly_fractional(table, c)]
    return likely if len(likely) == 1 else _ask(table, likely or plain)


def _ask(table: Table, columns: list[int]) -> list[int]:
    if not columns:
        raise InputError(
            f"Found nothing to add up. Name it with {spelled('target_col')}, or count the rows "
            f"with {spelled('aggregate', 'count')}."
        )
    names = [table.title(column) for column in columns]
    raise InputError(
        f"Which of {listed(names)} is to be added up? Name it, as in "
        f"{spelled('target_col', names[0])}."
    )


def _ids(table: Table, found: ColumnRoles, options: Options, notes: Notes) -> list[int]:
    """Any column of events could group them, so only one that is plainly meant to is taken."""
    candidates = [
        c
        for c in found.free(table)
        if not is_event_name(table.names[c])
        and (
            roles.could_be_id(table, c)
            or (table.kinds[c] == Kind.NUMBER and is_thing_name(table.names[c]))
            or (table.kinds[c] == Kind.NUMBER and options.aggregate == "sum" and _is_code(table, c))
        )
    ]
    if options.aggregate == "count":
        candidates = [c for c in candidates if is_thing_name(table.names[c])]
    sizes = {c: len(table.distinct(c)[0]) for c in candidates}
    candidates = [c for c in candidates if sizes[c] < len(table)]
    if not candidates:
        return []
    # A description or a category adds nothing to the article that it belongs to.
    best = max(candidates, key=lambda c: (is_thing_name(table.names[c]), sizes[c], -c))
    codes = {c: table.distinct(c)[1] for c in candidates}
    others = [
        c
        for c in candidates
        if c != best and len(combine_codes([codes[best], codes[c]])[1]) > sizes[best]
    ]
    rivals = [
        c for c in others if is_thing_name(table.names[c]) >= is_thing_name(table.names[best])
    ]
    name, total = table.title(best), spelled("id_col", "none")
    if rivals:
        raise InputError(
            f"Any of {listed([table.title(c) for c in (best, *rivals)])} could tell series apart. "
            f"Name one or more, as in {spelled('id_col', name)}, or give {total} for one series."
        )
    across = f", adding up across {listed([table.title(c) for c in others])}" if others else ""
    notes.add(
        f"Made a series for each {quoted(name)}{across}. {total} makes one of all rows.",
        doubtful=bool(others),
    )
    return [best]


def _is_code(table: Table, column: int) -> bool:
    return not is_attribute_name(table.names[column]) and roles.is_label(table, column)
