"""Lay a table out as a panel, whether its periods run down the rows or across the columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs import roles, rows
from inarjax.inputs.cells import Kind
from inarjax.inputs.counts import settle_counts
from inarjax.inputs.dates import MONTHS
from inarjax.inputs.frequency import find_axis
from inarjax.inputs.keys import SeriesKeys, row_periods, series_keys
from inarjax.inputs.names import unique_names
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.periods import read_stamps
from inarjax.inputs.report import Report, counted, listed, quoted, row_ranges
from inarjax.inputs.table import Table, find_name
from inarjax.inputs.vocabulary import is_id_name, is_unnamed
from inarjax.panel import Panel
from inarjax.timeaxis import TimeAxis

_MOST_CELLS = 2_000_000_000


@dataclass
class _Roles:
    """The columns of a table by what they hold, filled in as it becomes known."""

    ids: list[int]
    time: list[int]
    values: list[int]
    covariates: list[int]

    def free(self, table: Table) -> list[int]:
        used = {*self.ids, *self.time, *self.values, *self.covariates}
        return [column for column in range(len(table.names)) if column not in used]


def table_panel(table: Table, options: Options, report: Report, *, counts: bool = True) -> Panel:
    """The panel of a table. With `counts=False` it holds only covariates."""
    if not len(table) or not table.names:
        raise InputError("The table has no rows of data.")
    if not counts:
        options = _for_columns_present(table, options)
    found = _Roles(
        table.find(options.id_col, "id_col"), table.find(options.time_col, "time_col"), [], []
    )
    if (
        counts
        and not found.time
        and (across := roles.period_headings(table, found.free(table), numbers=False))
    ):
        return _periods_across(table, found, across, options, report)
    found.values = table.find(options.target_col, "target_col")
    found.covariates = table.find(options.covariates, "covariates")
    _refuse_two_roles(table, found)
    found.ids = found.ids or roles.named(table, found.free(table), "unique_id")
    found.time = found.time or roles.time_columns(table, found.free(table), bool(found.ids), report)
    if counts and not found.values and found.time in ([], [table.index]):
        across = _undated_headings(table, found, options)
        if across:
            return _periods_across(table, replace(found, time=[]), across, options, report)
    return _periods_down(table, found, options, report, counts)


def _for_columns_present(table: Table, options: Options) -> Options:
    """A table of covariates may do without the ids or the periods that the counts had."""
    present = {name.strip().casefold() for name in table.names}

    def kept(names: tuple[str, ...]) -> tuple[str, ...]:
        return names if any(name.strip().casefold() in present for name in names) else ()

    return replace(options, id_col=kept(options.id_col), time_col=kept(options.time_col))


def _refuse_two_roles(table: Table, found: _Roles) -> None:
    given = {"id_col": found.ids, "time_col": found.time, "target_col": found.values}
    for first, second in (
        ("id_col", "time_col"),
        ("id_col", "target_col"),
        ("time_col", "target_col"),
        ("target_col", "covariates"),
    ):
        for column in set(given[first]) & set(given.get(second, found.covariates)):
            raise InputError(
                f"The column {quoted(table.names[column])} is named by both {spelled(first)} and "
                f"{spelled(second)}."
            )


def _undated_headings(table: Table, found: _Roles, options: Options) -> list[int]:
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
    if headings or not options.id_col:
        return headings
    others = [c for c in free if table.kinds[c] in (Kind.NUMBER, Kind.EMPTY)]
    return others if len(others) > 1 else []


def _periods_down(
    table: Table, found: _Roles, options: Options, report: Report, counts: bool
) -> Panel:
    """A wide or long table."""
    axis = positions = None
    if found.time:
        locate, dated = row_periods(table, found.time, options, report)
        if not dated.all():
            numeric = [c for c in found.free(table) if table.kinds[c] == Kind.NUMBER]
            watched = found.values or numeric + found.covariates
            rows.check_undated(table, dated, found.time, watched, report)
            table = table.take(np.flatnonzero(dated))
        axis, positions = locate()
    else:
        if options.freq is not None and counts:
            raise InputError(f"{spelled('freq')} needs a column of periods: {spelled('time_col')}.")
        table = rows.trim_footer(table, report)
        if not len(table):
            raise InputError("The table has no rows of data.")

    found.ids = found.ids or roles.id_columns(table, found.free(table), positions)
    keys = None
    if found.ids:
        table, keys, positions = _without_subtotals(table, found, positions, report)
    if counts and not found.values:
        free = [c for c in found.free(table) if not _is_row_numbers(table, c)]
        paired = bool(roles.named(table, found.time, "ds"))
        found.values = roles.value_columns(table, free, long=bool(keys), paired=paired)
        _check_values(table, found, report)
    if positions is None:
        positions = _row_order(table, keys, found, report)
    _report_columns(table, found.free(table), report, chosen=bool(options.target_col) or not counts)

    shape = (len(keys.names) if keys else 1, len(axis) if axis else int(positions.max()) + 1)
    _refuse_huge((shape[0] * max(len(found.values), 1), shape[1]))
    cells = keys.codes * np.int64(shape[1]) + positions if keys else positions
    present = np.zeros(math.prod(shape), dtype=bool)
    present[cells] = True
    if np.count_nonzero(present) < len(table):
        raise _repeat_error(table, found, keys, cells)

    def spread(columns: np.ndarray) -> np.ndarray:
        """From one line a column to one line a series, with an id's columns together."""
        grid = np.full((len(columns), len(present)), np.nan)
        grid[:, cells] = columns
        return grid.reshape(-1, *shape).swapaxes(0, 1).reshape(-1, shape[1])

    each = max(len(found.values), 1)
    values, problems = np.full(shape, np.nan), {}
    if counts:
        numbers, faulty = table.numbers(found.values, options, report)
        for line, row in _first_faults(faulty, keys.codes if keys else None):
            series = (int(keys.codes[row]) if keys else 0) * each + line
            problems[series] = _problem(table, row, found.values[line], int(positions[row]), axis)
        had_row = np.repeat(present.reshape(shape), each if keys else 1, axis=0) if axis else None
        values = settle_counts(spread(numbers), had_row, options, report)
    covariates = {}
    for name, column in zip(options.covariates, found.covariates, strict=True):
        matrix = spread(_covariate(table, column, options, report))
        shared = np.broadcast_to(matrix, values.shape) if len(matrix) == 1 else None
        covariates[name] = (
            shared
            if shared is not None
            else matrix
            if each == 1
            else np.repeat(matrix, each, axis=0)
        )

    headings = [table.names[column] or f"column {column + 1}" for column in found.values]
    names = headings
    if keys:
        names = keys.names if each == 1 else [f"{a} / {b}" for a in keys.names for b in headings]
    panel = Panel(
        values,
        unique_names(names, report) if names else None,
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
    _summarise("long table" if keys else "wide table", panel, table, found, report)
    return panel


def _periods_across(
    table: Table, found: _Roles, columns: list[int], options: Options, report: Report
) -> Panel:
    """A table with one row a series."""
    table = rows.trim_footer(table, report)
    if not table.typed:
        blank = rows.blank_rows(table)
        rows.report_rows(table, blank, "empty", report)
        table = table.take(np.flatnonzero(~blank))
    if not len(table):
        raise InputError("The table has no rows of data.")
    axis, positions = _heading_periods(table, columns, options, report)
    found.values = columns
    if not found.ids:
        free = found.free(table)
        leading = [c for c in free if c < columns[0] and table.kinds[c] != Kind.EMPTY]
        labels = [c for c in free if roles.could_be_id(table, c)]
        found.ids = [c for c in labels if c < columns[0]] or labels or leading[:1]
    keys = series_keys(table, found.ids) if found.ids else None
    if keys and options.id_col and len(keys.names) < len(table):
        raise _repeat_error(table, found, keys, keys.codes)
    _report_columns(table, found.free(table), report, chosen=bool(options.id_col))
    numbered = [str(row) for row in range(len(table))]
    names = unique_names([keys.names[code] for code in keys.codes] if keys else numbered, report)

    shape = (len(table), int(positions.max()) + 1)
    _refuse_huge(shape)
    exog = [find_name(names, name, "covariates", "row") for name in options.covariates]
    chosen = [find_name(names, name, "target_col", "row") for name in options.target_col]
    chosen = chosen or [row for row in range(len(table)) if row not in exog]
    if not chosen:
        raise InputError("Every row is a covariate, which leaves no counts.")

    def spread(part: Sequence[int], *, counts: bool) -> tuple[np.ndarray, dict[int, str]]:
        order = np.unique(part)
        taken = table.take(order)
        numbers, faulty = taken.numbers(columns, options, report, counts=counts)
        lines = np.searchsorted(order, part)
        grid = np.full((len(part), shape[1]), np.nan)
        grid[:, positions] = numbers.T[lines]
        return grid, {
            series: _problem(taken, lines[series], columns[i], int(positions[i]), axis)
            for series, i in _first_faults(faulty.T[lines], None)
        }

    values, problems = spread(chosen, counts=True)
    values = settle_counts(values, np.isin(np.arange(shape[1]), positions), options, report)
    covariates = {}
    for name, row in zip(options.covariates, exog, strict=True):
        line, faults = spread([row], counts=False)
        if faults:
            raise InputError(f"In the covariate {quoted(name)}, {faults[0]}.")
        covariates[name] = np.broadcast_to(line, values.shape)
    ids = {name: column[keys.codes[chosen]] for name, column in keys.ids.items()} if keys else {}
    panel = Panel(values, tuple(names[row] for row in chosen), ids, axis, covariates, problems)
    _summarise("table with a row for each series", panel, table, replace(found, values=[]), report)
    return panel


def _heading_periods(
    table: Table, columns: Sequence[int], options: Options, report: Report
) -> tuple[TimeAxis | None, np.ndarray]:
    texts = [table.names[column] for column in columns]

    def where(index: int) -> str:
        return f"{quoted(texts[index])} (column {columns[index] + 1})"

    stamps = read_stamps(texts, "", where, options, report)
    if len(stamps.indices) < len(texts) / 2:
        report.doubt("The column names are not periods, so the columns are taken in their order.")
        return None, np.arange(len(columns))
    for index in sorted(set(range(len(texts))) - set(stamps.indices.tolist())):
        raise InputError(f"The column name {where(index)} is not a period like the others.")
    axis, positions = find_axis(stamps, options.freq, None, where, report)
    if len(np.unique(positions)) < len(positions):
        first, second = _first_repeat(positions)
        raise InputError(f"The period {where(second)} repeats {where(first)}. Remove one.")
    return axis, positions


def _without_subtotals(
    table: Table, found: _Roles, positions: np.ndarray | None, report: Report
) -> tuple[Table, SeriesKeys, np.ndarray | None]:
    """Drop rows that lack an id and are blank or say "Total" in another column."""
    keys = series_keys(table, found.ids)
    if not keys.incomplete.any():
        return table, keys, positions
    lacking = np.flatnonzero(keys.incomplete[keys.codes])
    part = table.take(lacking)
    total = rows.total_rows(part, found.free(table))
    blank = ~part.cell_kinds().any(axis=0)
    if 0 < (total | blank).sum() < len(table):
        rows.report_rows(part, total, "totals", report)
        rows.report_rows(part, blank, "empty", report)
        kept = np.delete(np.arange(len(table)), lacking[total | blank])
        table, positions = table.take(kept), None if positions is None else positions[kept]
        keys = series_keys(table, found.ids)
    if "(blank)" in keys.names:
        nameless = table.rows[keys.codes == keys.names.index("(blank)")].tolist()
        report.doubt(f"There is no id in {row_ranges(nameless)}: that series is '(blank)'.")
    return table, keys, positions


def _is_row_numbers(table: Table, column: int) -> bool:
    if column == table.index:
        return True
    if column > 0 or not is_unnamed(table.names[column]):
        return False
    return len(table.distinct(column)[0]) == len(table) and len(table.names) > 1


def _check_values(table: Table, found: _Roles, report: Report) -> None:
    names = [table.names[column] for column in found.values]
    if not names or (
        all(table.kinds[column] == Kind.EMPTY for column in found.values) and not table.typed
    ):
        raise InputError(
            f"Found no column of counts among {listed(table.names)}. Name it with "
            f"{spelled('target_col')}, or check {spelled('separator')} and {spelled('header')}."
        )
    if found.ids and len(names) > 1:
        report.doubt(
            f"Took each of {listed(names)} as counts, with a series for each id. "
            f"{spelled('target_col')} picks among them."
        )
    if sum(name.casefold().rstrip(".") in MONTHS for name in names) >= 12:
        report.doubt(
            "Each month is a column, so each is taken as a series of its own. For one monthly "
            "series, reshape the table to columns of year, month and count."
        )


def _row_order(table: Table, keys: SeriesKeys | None, found: _Roles, report: Report) -> np.ndarray:
    """The positions of rows that have no period: each series in the order of its rows."""
    if keys:
        report.doubt(
            "Found no column of periods, so each id's rows are taken as consecutive periods. "
            f"{spelled('time_col')} names one."
        )
        order = np.argsort(keys.codes, kind="stable")
        sizes = np.bincount(keys.codes)
        positions = np.empty(len(table), dtype=np.int64)
        positions[order] = np.arange(len(table)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return positions
    labels = [c for c in found.free(table)[:1] if c == 0 and table.kinds[c] == Kind.TEXT]
    if (
        labels
        and len(found.values) > 1
        and not any(name in MONTHS for name in [table.cell(0, 0).casefold()])
    ):
        raise InputError(
            f"The column {quoted(table.names[0])} holds text such as {quoted(table.cell(0, 0))}, "
            f"which is not a period. If each row is a series, name it with {spelled('id_col')}. "
            "If each row is a period, write the periods as dates or numbers, or remove the column."
        )
    if not table.typed and len(table.names) > 1:
        blank = table.rows[rows.blank_rows(table)].tolist()
        if blank:
            report.doubt(f"Took the empty {row_ranges(blank)} as missing periods.")
    return np.arange(len(table))


def _report_columns(table: Table, columns: list[int], report: Report, *, chosen: bool) -> None:
    """Name the unused columns. That is no surprise to a user who has `chosen` the others."""
    columns = [c for c in columns if c != table.index and (table.names[c] or table.kinds[c])]
    if not columns:
        return
    names = [table.names[column] or f"column {column + 1}" for column in columns]
    named = [c for c in columns if table.names[c] and not is_id_name(table.names[c])]
    doubtful = not chosen and any(table.kinds[column] != Kind.EMPTY for column in named)
    noun = "column" if len(names) == 1 else "columns"
    report.note(f"Set aside the {noun} {listed(names, 50)}.", doubtful=doubtful)


def _refuse_huge(shape: tuple[int, int]) -> None:
    if math.prod(shape) > _MOST_CELLS:
        raise InputError(
            f"{shape[0]:,} series of {shape[1]:,} periods are too many to hold at once. Check "
            f"{spelled('id_col')} and {spelled('time_col')}, or split the table."
        )


def _first_repeat(cells: np.ndarray) -> tuple[int, int]:
    repeated = np.ones(len(cells), dtype=bool)
    repeated[np.unique(cells, return_index=True)[1]] = False
    second = int(repeated.argmax())
    return int((cells == cells[second]).argmax()), second


def _repeat_error(
    table: Table, found: _Roles, keys: SeriesKeys | None, cells: np.ndarray
) -> InputError:
    first, second = _first_repeat(cells)
    what = [f"the id {quoted(keys.names[keys.codes[second]])}"] if keys else []
    if found.time:
        what.append(f"the period {quoted(' '.join(table.cell(second, c) for c in found.time))}")
    others = found.free(table) + (found.values[:-1] if found.time else [])
    differing = [
        table.names[c] for c in others[:50] if table.cell(first, c) != table.cell(second, c)
    ]
    hint = f" They differ in {listed(differing, 5)}." if differing else ""
    return InputError(
        f"Rows {table.rows[first]} and {table.rows[second]} both have {' and '.join(what)}.{hint} "
        f"Name every column that tells series apart with {spelled('id_col')}, and every part of "
        f"the period with {spelled('time_col')}; or add up or remove the repeated rows."
    )


def _first_faults(faulty: np.ndarray, groups: np.ndarray | None) -> list[tuple[int, int]]:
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


def _problem(table: Table, row: int, column: int, position: int, axis: TimeAxis | None) -> str:
    place = f"{axis.label(position)}, " if axis else ""
    cell = quoted(table.cell(row, column))
    return f"{cell} at position {position} ({place}row {table.rows[row]}) is not a number"


def _covariate(table: Table, column: int, options: Options, report: Report) -> np.ndarray:
    numbers, faulty = table.numbers([column], options, report, counts=False)
    if faulty.any():
        flags = {"true": 1.0, "false": 0.0}
        for word, number in flags.items():
            spelt = rows.matching_rows(table, [column], lambda t, w=word: t.strip().casefold() == w)
            numbers[0, spelt], faulty[0, spelt] = number, False
    if faulty.any():
        row = int(faulty.argmax())
        raise InputError(
            f"The covariate {quoted(table.names[column])} has {quoted(table.cell(row, column))} "
            f"in row {table.rows[row]}, which is not a number. Code categories as 0/1 columns."
        )
    return numbers


def _summarise(layout: str, panel: Panel, table: Table, found: _Roles, report: Report) -> None:
    series, periods = panel.shape
    span = "in the order given"
    if panel.time:
        span = f"{panel.time.describe()}, {panel.time.label(0)} to {panel.time.label(periods - 1)}"
    columns = {"ids": found.ids, "periods": found.time, "counts": found.values if found.ids else []}
    sources = [
        f"{role} from {listed([table.names[c] or 'the row labels' for c in chosen])}"
        for role, chosen in {**columns, "covariates": found.covariates}.items()
        if chosen
    ]
    report.notes[:0] = [
        f"Read a {layout}: {series:,} series of {counted(periods, 'period')}, {span}.",
        *([f"Took {'; '.join(sources)}."] if sources else []),
    ]
