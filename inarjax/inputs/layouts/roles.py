"""Decide which columns hold the periods, the ids and the counts, where options do not say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells import vocabulary
from inarjax.inputs.cells.bins import whole_hours
from inarjax.inputs.cells.dates import parse_time
from inarjax.inputs.cells.kinds import Kind
from inarjax.inputs.cells.periods import part_by_content, read_labels
from inarjax.inputs.cells.vocabulary import is_id_name, is_unnamed, time_part
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import Table, as_texts, combine_codes

_TIME_PARTS = (
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "week"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "time"),
)
_SAMPLE_ROWS = 10_000
_EARLY_COLUMNS = 8


@dataclass
class ColumnRoles:
    """The columns of a table by what they hold, filled in as it becomes known."""

    ids: list[int]
    time: list[int]
    values: list[int]
    covariates: list[int]
    version: list[int] = field(default_factory=list)

    def free(self, table: Table) -> list[int]:
        used = {*self.ids, *self.time, *self.values, *self.covariates, *self.version}
        return [column for column in range(len(table.names)) if column not in used]


def named(table: Table, columns: Sequence[int], name: str) -> list[int]:
    return [c for c in columns if table.names[c].casefold() == name][:1]


def could_be_id(table: Table, column: int) -> bool:
    if table.kinds[column] in (Kind.TEXT, Kind.CODE):
        return True
    if column in table.labels and len(table.labels) > 1:
        return True
    # Deep among many columns of counts, "ID" is Idaho.
    name = table.names[column]
    return (column < 5 or len(table.names) < 30) and is_id_name(name) and not time_part(name)


def numbers_the_rows(table: Table, column: int) -> bool:
    """Whether a first column of numbers is more likely ids, one a row, than counts."""
    values = _leading_numbers(table.sample, column, _SAMPLE_ROWS)
    own = len(np.unique(values)) == len(values) and values.min() >= 1000
    return bool(own) or vocabulary.is_thing_name(table.names[column])


def is_row_numbers(table: Table, column: int) -> bool:
    if column in table.labels:
        return True
    if column > 0 or not is_unnamed(table.names[column]):
        return False
    return len(table.sample.distinct(column)[0]) == len(table.sample) and len(table.names) > 1


def is_label(table: Table, column: int, *, events: bool = False) -> bool:
    """Whether a column of numbers holds ids or attributes, by its name or its values.

    "order" or "store" may be counts, unless the rows are `events` or the values say otherwise.
    """
    name = table.names[column]
    # On its own, ID may be Idaho.
    if vocabulary.is_attribute_name(name) or (vocabulary.is_number_name(name) and name != "ID"):
        return True
    serial = vocabulary.is_event_name(name) or name == "ID"
    if events and (serial or vocabulary.is_thing_name(name) or time_part(name)):
        return True
    values = _leading_numbers(table.sample, column, _SAMPLE_ROWS)
    values = values[np.isfinite(values)]
    if len(values) < 2 or values.min() < 1 or vocabulary.is_quantity_name(name):
        return False
    distinct, lowest = len(np.unique(values)), values.min()
    if serial and distinct > 1 and (np.diff(values) >= 0).all():
        return True
    amount = len(table.names) <= 3 and any(map(vocabulary.is_quantity_name, table.names))
    if amount and vocabulary.is_thing_name(name):
        return True
    # Large counts vary by their square root at least, so they do not keep to a few values.
    narrow = lowest >= 1000 and distinct > 4 and np.ptp(values) < np.sqrt(lowest) / 2
    return bool(narrow or (lowest >= 100 and 1 < distinct <= min(0.6 * len(values), lowest**0.5)))


def time_columns(
    table: Table, free: Sequence[int], has_ids: bool, options: Options, notes: Notes
) -> list[int]:
    """The column or columns of periods among `free`, if any."""
    parts: dict[str, int] = {}
    shown = {c: _part_shown(table, c) for c in free if table.kinds[c] != Kind.EMPTY}
    # A calendar year is better than a season beside it.
    for column in sorted(shown, key=lambda c: shown[c] == "year"):
        if part := shown[column] or time_part(table.names[column]):
            parts.setdefault(part, column)
    dates = [c for c in free if table.kinds[c] == Kind.DATE and shown[c] != "year"]
    return (
        named(table, free, "ds")
        or (_dated_columns(table, dates, parts, options) if dates else _parts(table, parts))
        or [c for c in free if table.kinds[c] == Kind.DATE][:1]
        or _named_as_time(table, free, parts, has_ids)
        or _coded_dates(table, free, notes)
        or _counting_columns(table, free, has_ids, notes)
    )


def holds_years(table: Table, column: int) -> bool:
    if not table.names[column]:
        return 1800 < _leading_numbers(table, column, 1)[0] < 2200
    return (_part_shown(table, column) or time_part(table.names[column])) == "year"


def _part_shown(table: Table, column: int) -> str | None:
    name = table.names[column]
    numeric = table.kinds[column] in (Kind.NUMBER, Kind.CODE)
    if numeric and not vocabulary.is_fiscal(name):
        return None
    return part_by_content(name, as_texts(table.sample.distinct(column)[0][:100]))


def _parts(table: Table, parts: dict[str, int]) -> list[int]:
    complete = next((each for each in _TIME_PARTS if all(part in parts for part in each)), ())
    columns = [parts[part] for part in complete]
    if "time" in complete:
        # A period number needs its year only if it starts again with each.
        codes = [table.distinct(column)[1] for column in columns]
        if len(combine_codes(codes)[1]) == codes[1].max() + 1 and not _starts_again(table, columns):
            return []
    return columns


def _starts_again(table: Table, columns: Sequence[int]) -> bool:
    year, number = (_leading_numbers(table.sample, c, _SAMPLE_ROWS) for c in columns)
    return not (np.diff(number[np.lexsort((number, year))]) >= 0).all()


def _dated_columns(
    table: Table, dates: list[int], parts: dict[str, int], options: Options
) -> list[int]:
    dates = [column for column in dates if column in table.labels] or dates
    # The start and the end of each week are the same periods; order and delivery dates are not.
    if len(dates) > 1 and (
        options.aggregate or len({len(table.distinct(column)[0]) for column in dates}) > 1
    ):
        first = min(dates, key=lambda column: vocabulary.is_version_name(table.names[column]))
        raise InputError(
            f"The columns {listed([table.title(c) for c in dates])} all hold dates. Name the "
            f"one that holds the periods, as in {spelled('time_col', table.title(first))}."
            + versions_hint(table, [column for column in dates if column != first])
        )
    clock = parts.get("hour", parts.get("time"))
    if clock is None or table.kinds[clock] == Kind.DATE or whole_hours(options) == 24:
        return dates[:1]
    # An hour beside full timestamps adds nothing.
    stamps = as_texts(table.sample.distinct(dates[0])[0][:50])
    timed = any(":" in text.partition("00:00:00")[0] for text in stamps)
    is_clock = "hour" in parts or ":" in table.cell(0, clock)
    return [dates[0], clock] if is_clock and not timed else dates[:1]


def versions_hint(table: Table, columns: Sequence[int]) -> str:
    """How to read revisions, if one of these columns may date them."""
    likely = [c for c in columns if vocabulary.is_version_name(table.names[c])]
    likely += [c for c in columns if table.kinds[c] == Kind.DATE]
    if not likely:
        return ""
    option = spelled("version_col", table.title(likely[0]))
    return f" If the table keeps revisions, {option} takes the latest of each."


def _named_as_time(
    table: Table, free: Sequence[int], parts: dict[str, int], has_ids: bool
) -> list[int]:
    long = has_ids or any(could_be_id(table, c) for c in free if c not in parts.values())
    first = next((column for column in free if column != table.index), None)
    periods = {column: len(table.distinct(column)[0]) for column in parts.values()}
    # A series may be called "day" or "t", but then its values repeat and it is rarely first.
    for column in sorted(periods, key=lambda column: -periods[column]):
        if long or column == first or periods[column] == len(table):
            return [column]
    return [c for c in free if table.kinds[c] == Kind.TEXT and _is_numbered(table, c)][:1]


def _coded_dates(table: Table, free: Sequence[int], notes: Notes) -> list[int]:
    """An early column of numbers that all spell dates, as 202401 does."""
    for column in free[:_EARLY_COLUMNS]:
        name = table.names[column]
        if table.kinds[column] != Kind.NUMBER or vocabulary.is_thing_name(name):
            continue
        texts = [t for t in as_texts(table.sample.distinct(column)[0]) if t[:1].isdecimal()]
        labels = read_labels(texts, "", Options(), Notes())
        if labels.form != "integer" and len(labels.values) == len(texts) > 3:
            notes.doubt(
                f"Took {quoted(table.title(column))} as the periods, since it spells dates."
            )
            return [column]
    return []


def _counting_columns(table: Table, free: Sequence[int], has_ids: bool, notes: Notes) -> list[int]:
    """An index of numbers, or a first column that counts up."""
    levels = [c for c in table.labels if c in free and table.kinds[c] == Kind.NUMBER]
    # Fractions, unless they are years, are no periods.
    levels = [
        c
        for c in levels
        if not is_mostly_fractional(table, c) or _leading_numbers(table, c, 1)[0] > 1000
    ]
    if levels := [c for c in levels if c != table.index and not is_id_name(table.names[c])]:
        return levels[-1:]
    if has_ids or id_columns(table, free, None):
        return []
    if table.index is not None and table.index in free:
        if (np.diff(_leading_numbers(table, table.index, len(table))) > 0).all():
            return [table.index]
        notes.doubt("The index is not in ascending order, so the rows are taken in their order.")
    first = next((column for column in free if column not in table.labels), None)
    if first is None or len(free) < 2 or not _is_counter(table, first):
        return []
    if table.names[first]:
        if vocabulary.is_thing_name(name := table.names[first]) or vocabulary.is_number_name(name):
            return []
        notes.doubt(
            f"Took {quoted(table.names[first])} as the periods, since it counts up evenly. "
            f"If it is a series, name the series with {spelled('target_col')}."
        )
    return [first]


def _is_counter(table: Table, column: int) -> bool:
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


def id_columns(table: Table, free: Sequence[int], periods: np.ndarray | None) -> list[int]:
    """The fewest columns that tell apart the rows of one period, preferring the leftmost."""
    candidates = [column for column in free if could_be_id(table, column)]
    by_name = [column for column in candidates if is_id_name(table.names[column])]
    if periods is None or periods.max(initial=0) + 1 == len(periods):
        # Nothing shows that ids are needed, so only those that plainly are ids count.
        texts = [c for c in candidates if table.kinds[c] == Kind.TEXT and periods is None]
        plain = [c for c in by_name or texts if _labels_series(table, c, alone=c in by_name)]
        return plain if periods is None else plain[:1]
    numeric = [c for c in free if table.kinds[c] == Kind.NUMBER and c not in candidates]
    numbered = [c for c in numeric[:-1] if vocabulary.is_thing_name(table.names[c])]
    candidates = sorted(candidates + numbered)
    if len(candidates) < 2:
        return candidates
    codes = {column: table.distinct(column)[1] for column in candidates}

    def count_rows(columns: Sequence[int]) -> int:
        if not columns:
            return 0
        return len(combine_codes([*(codes[column] for column in columns), periods])[1])

    # A column with another value in every row, such as an order number, is no id.
    chosen = [c for c in candidates if codes[c].max() + 1 < len(table)] or candidates
    most = count_rows(chosen)
    for column in sorted(
        chosen, key=lambda c: (c not in numbered, c in by_name and table.kinds[c] == Kind.TEXT, -c)
    ):
        fewer = [other for other in chosen if other != column]
        if count_rows(fewer) == most:
            chosen = fewer
    return chosen


def value_columns(table: Table, free: Sequence[int], *, long: bool, paired: bool) -> list[int]:
    """The columns of counts. `paired` says that "ds" or "unique_id" is there to go with "y"."""
    if (long or paired) and (found := named(table, free, "y")):
        return found
    has_numbers = table.census[:, Kind.NUMBER] + table.census[:, Kind.CODE] > 0
    if not long:
        calendar = ("year", "quarter", "month", "week")
        free = [c for c in free if time_part(table.names[c]) not in calendar] or free
        blank = {c for c in free if table.kinds[c] == Kind.EMPTY and table.names[c]}
        return [c for c in free if c in blank or (has_numbers[c] and table.kinds[c] != Kind.DATE)]
    numeric = [c for c in free if table.kinds[c] == Kind.NUMBER and not is_unnamed(table.names[c])]
    numeric = numeric or [c for c in free if has_numbers[c]]
    plain = [c for c in numeric if not could_be_id(table, c) and not time_part(table.names[c])]
    numeric = plain or numeric
    if len(numeric) < 2:
        return numeric
    numeric = [c for c in numeric if not is_label(table, c)] or numeric
    return [c for c in numeric if not is_mostly_fractional(table, c)] or numeric


def _labels_series(table: Table, column: int, *, alone: bool) -> bool:
    """Whether values repeat as ids do. `alone` admits a single one, the name of a series."""
    levels, codes = table.distinct(column)
    if table.kinds[column] == Kind.NUMBER and (np.diff(codes) < 0).any():
        return False
    if len(levels) == 1:
        return alone and table.cell(0, column) not in ("", "0")
    return len(levels) <= len(table) / 2


def _is_numbered(table: Table, column: int) -> bool:
    """Whether a column holds labels such as "week 1". "P1" and "W1" may be products."""
    texts = as_texts(table.data.column(column).slice(0, 20))
    times = (parse_time(text) for text in texts)
    wordy = all(text.strip()[:2].isalpha() for text in texts)
    return wordy and all(time and time.form in ("numbered", "month name") for time in times)


def is_mostly_fractional(table: Table, column: int) -> bool:
    values = _leading_numbers(table, column, _SAMPLE_ROWS)
    values = values[np.isfinite(values) & (values != 0)]
    return bool(len(values) and (values != np.floor(values)).mean() > 0.5)


def _leading_numbers(table: Table, column: int, rows: int) -> np.ndarray:
    """The first values of a column, for a look only: an ambiguous number is no error yet."""
    head = table if rows >= len(table) else table.take(np.arange(rows))
    try:
        return head.numbers([column], Options(), Notes())[0][0]
    except InputError:
        return np.full(len(head), np.nan)
