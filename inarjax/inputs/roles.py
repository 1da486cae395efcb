"""Decide which columns hold the periods, the ids and the counts, where options do not say."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells import Kind
from inarjax.inputs.dates import parse_time
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.report import Report, listed, quoted
from inarjax.inputs.table import Table, as_texts, combine_codes
from inarjax.inputs.vocabulary import is_id_name, is_unnamed, time_part

_TIME_PARTS = (
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "week"),
    ("year", "month"),
    ("year", "quarter"),
)
_SAMPLE_ROWS = 10_000


def named(table: Table, columns: Sequence[int], name: str) -> list[int]:
    return [c for c in columns if table.names[c].casefold() == name][:1]


def could_be_id(table: Table, column: int) -> bool:
    name = table.names[column]
    return table.kinds[column] in (Kind.TEXT, Kind.CODE) or (
        is_id_name(name) and not time_part(name)
    )


def time_columns(table: Table, free: Sequence[int], has_ids: bool, report: Report) -> list[int]:
    """The column or columns of periods among `free`, if any."""
    if found := named(table, free, "ds"):
        return found
    parts: dict[str, int] = {}
    for column in free:
        if table.kinds[column] != Kind.EMPTY and (part := time_part(table.names[column])):
            parts.setdefault(part, column)
    if dates := [column for column in free if table.kinds[column] == Kind.DATE]:
        if len(dates) > 1 and len({len(table.distinct(column)[0]) for column in dates}) > 1:
            raise InputError(
                f"The columns {listed([table.names[c] for c in dates])} all hold dates. Name the "
                f"one that holds the periods with {spelled('time_col')}."
            )
        clock = parts.get("hour", parts.get("time"))
        if (
            clock is not None
            and clock not in dates
            and ("hour" in parts or ":" in table.cell(0, clock))
        ):
            return [dates[0], clock]
        return dates[:1]
    for wanted in _TIME_PARTS:
        if all(part in parts for part in wanted):
            return [parts[part] for part in wanted]
    long = has_ids or any(could_be_id(table, c) for c in free if c not in parts.values())
    first = next((column for column in free if column != table.index), None)
    # A series may be called "day" or "t", but then its values repeat and it is rarely first.
    for column in sorted(parts.values(), key=lambda column: -len(table.distinct(column)[0])):
        if long or column == first or len(table.distinct(column)[0]) == len(table):
            return [column]
    for column in free:
        if (
            table.kinds[column] == Kind.TEXT
            and _is_numbered(table, column)
            and not long_without(table, free, column, has_ids)
        ):
            return [column]
    if long:
        return []
    if table.index is not None and table.index in free:
        if (np.diff(_leading_numbers(table, table.index, len(table))) > 0).all():
            return [table.index]
        report.doubt("The index is not in ascending order, so the rows are taken in their order.")
    if first is not None and len(free) > 1 and is_counter(table, first):
        if not is_unnamed(table.names[first]):
            report.doubt(
                f"Took {quoted(table.names[first])} as the periods, since it counts up evenly. "
                f"If it is a series, name the series with {spelled('target_col')}."
            )
        return [first]
    return []


def long_without(table: Table, free: Sequence[int], column: int, has_ids: bool) -> bool:
    """Whether labels such as "w1" repeat with nothing else to tell their rows apart."""
    others = has_ids or any(could_be_id(table, c) for c in free if c != column)
    return not others and len(table.distinct(column)[0]) < len(table) / 2


def is_counter(table: Table, column: int) -> bool:
    """Whether a column counts up in equal steps, as row numbers and years do."""
    if table.kinds[column] not in (Kind.NUMBER, Kind.CODE):
        return False
    numbers = _leading_numbers(table, column, _SAMPLE_ROWS)
    steps = np.diff(numbers[~np.isnan(numbers)])
    if is_unnamed(table.names[column]):
        return len(steps) > 0 and bool((steps > 0).all())
    even = len(steps) >= 7 and steps[0] > 0 and bool((steps == steps[0]).all())
    # In a frame, a column such as 0, 1, 2... is more likely to be a series than unnamed time.
    return even and (not table.typed or numbers[0] > 1000)


def period_headings(table: Table, free: Sequence[int], *, numbers: bool) -> list[int]:
    """The columns whose names are periods: dates, or also numbers such as 2020 and "d_1"."""
    if not numbers:
        free = [column for column in free if not table.names[column].isdecimal()]
    times = {column: parse_time(table.names[column]) for column in free}
    forms = {column: time.form for column, time in times.items() if time}
    dated = [column for column, form in forms.items() if form not in ("number", "numbered")]
    found = list(forms) if numbers and len(dated) < 2 else dated
    counted = sum(table.kinds[column] == Kind.NUMBER for column in free)
    return found if len(found) >= max(2, counted / 2) else []


def id_columns(table: Table, free: Sequence[int], periods: np.ndarray | None) -> list[int]:
    """The fewest columns that tell apart the rows of one period, preferring the leftmost."""
    candidates = [column for column in free if could_be_id(table, column)]
    by_name = [column for column in candidates if is_id_name(table.names[column])]
    if periods is None:
        repeating = (c for c in by_name or candidates if table.kinds[c] != Kind.CODE or by_name)
        return [c for c in repeating if len(table.distinct(c)[0]) <= len(table) / 2]
    if np.bincount(periods).max() == 1:
        # A single series may come with its name. Among many count columns, "ID" is Idaho.
        labels = [
            c
            for c in by_name
            if table.kinds[c] == Kind.TEXT
            or (len(table.distinct(c)[0]) == 1 < len(table) and table.cell(0, c) not in ("0", ""))
        ]
        return [c for c in labels[:1] if len(table.distinct(c)[0]) <= max(1, len(table) / 2)]
    if len(candidates) < 2:
        return candidates
    codes = {column: table.distinct(column)[1] for column in candidates}

    def distinct_rows(columns: Sequence[int]) -> int:
        return (
            len(combine_codes([*(codes[column] for column in columns), periods])[1])
            if columns
            else 0
        )

    # A column with another value in every row, such as an order number, is no id.
    chosen = [c for c in candidates if codes[c].max() + 1 < len(table)] or candidates
    most = distinct_rows(chosen)
    for column in sorted(chosen, key=lambda c: (c in by_name and table.kinds[c] == Kind.TEXT, -c)):
        fewer = [other for other in chosen if other != column]
        if distinct_rows(fewer) == most:
            chosen = fewer
    return chosen


def value_columns(table: Table, free: Sequence[int], *, long: bool, paired: bool) -> list[int]:
    """The columns of counts. `paired` says that "ds" or "unique_id" is there to go with "y"."""
    if (long or paired) and (found := named(table, free, "y")):
        return found
    has_numbers = table.census[:, [Kind.NUMBER, Kind.CODE]].any(axis=1)
    if not long:
        blank = {c for c in free if table.kinds[c] == Kind.EMPTY and table.names[c]}
        return [c for c in free if c in blank or (has_numbers[c] and table.kinds[c] != Kind.DATE)]
    numeric = [c for c in free if table.kinds[c] == Kind.NUMBER and not is_unnamed(table.names[c])]
    numeric = numeric or [c for c in free if has_numbers[c]]
    plain = [c for c in numeric if not could_be_id(table, c) and not time_part(table.names[c])]
    numeric = plain or numeric
    if len(numeric) < 2:
        return numeric
    return [c for c in numeric if not _is_mostly_fractional(table, c)] or numeric


def _is_numbered(table: Table, column: int) -> bool:
    """Whether a column holds labels such as "week 1". "P1" and "W1" may be products."""
    texts = as_texts(table.data.column(column).slice(0, 20))
    times = (parse_time(text) for text in texts)
    wordy = all(text.strip()[:3].isalpha() for text in texts)
    return wordy and all(time and time.form == "numbered" for time in times)


def _is_mostly_fractional(table: Table, column: int) -> bool:
    values = _leading_numbers(table, column, _SAMPLE_ROWS)
    values = values[np.isfinite(values) & (values != 0)]
    return bool(len(values) and (values != np.floor(values)).mean() > 0.5)


def _leading_numbers(table: Table, column: int, rows: int) -> np.ndarray:
    """The first values of a column, for a look only: an ambiguous number is no error yet."""
    head = table.take(np.arange(min(rows, len(table))))
    try:
        return head.numbers([column], Options(), Report())[0][0]
    except InputError:
        return np.full(len(head), np.nan)
