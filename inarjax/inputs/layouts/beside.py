"""Lay out a table of covariates, whose periods and series are those of a panel of counts."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import range_ends
from inarjax.inputs.cells.flags import are_flags
from inarjax.inputs.cells.frequency import Uneven
from inarjax.inputs.cells.kinds import Kind, kind_reader
from inarjax.inputs.cells.periods import read_labels
from inarjax.inputs.cells.vocabulary import (
    is_thing_name,
    is_version_name,
    name_key,
    time_part,
)
from inarjax.inputs.layouts import headings, roles, versions
from inarjax.inputs.layouts.across import periods_across
from inarjax.inputs.layouts.covariate_cells import one_covariate
from inarjax.inputs.layouts.direction import table_panel
from inarjax.inputs.layouts.down import dated_rows
from inarjax.inputs.layouts.lone_covariate import with_one_covariate
from inarjax.inputs.layouts.ranges import (
    WINDOWS,
    RangeColumns,
    over_spans,
    row_spans,
    start_and_end,
)
from inarjax.inputs.layouts.roles import ColumnRoles
from inarjax.inputs.layouts.stacking import Groups, by_patterns, pattern_columns, stacked
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options
from inarjax.inputs.sources.table import Table, as_texts, combine_codes
from inarjax.panels.matching import id_key, places_among
from inarjax.panels.panel import EXPOSURE, Panel

_SEPARATOR = re.compile(r"[_.:/ -]+")
_EVENT_NAMES = "holiday", "event"  # several may fall on one date, which makes them no ids


def covariate_panel(
    table: Table, counts: Panel, name: str | None, options: Options, notes: Notes, *, file: bool
) -> Panel | None:
    """The table's covariates: those of `options.exog` that it has, or without any, all.

    Args:
        counts: The panel that they belong to.
        name: What to call the covariate, if the table is known to hold just one.
        file: A frame with neither periods nor ids gives None, and a file is taken in its order.
    """
    table = replace(table, kind_of=kind_reader(options))
    time = _named(table, options.time_col or counts._time_columns, whole=True)
    version = _named(table, options.version_col)
    ids = _named(table, [*options.id_col, *counts.ids, "unique_id"])
    wanted = _named(table, options.exog if name is None else [name])
    end: list[int] = []
    windows: list[int] = []
    options = replace(options, version_col=_titles(table, version))
    options = options if version else replace(options, as_of=None)

    def free() -> list[int]:
        used = {*time, *version, *ids, *wanted, *end, *windows}
        return [column for column in range(len(table.names)) if column not in used]

    lone = name or (options.exog[0] if len(options.exog) == 1 else None)
    if not time and not wanted and (dated := headings.dated_headings(table, free())):
        across = replace(options, exog=(), id_col=_titles(table, ids), time_col=())
        return _across(table, ColumnRoles(ids, [], [], [], version), dated, lone, across, notes)
    windows = _named(table, [each for each in WINDOWS if each not in options.exog])
    start, end = start_and_end(table, [*time, *free()]) if len(time) < 2 else ([], [])
    time = start or time or _time_columns(table, free(), counts, options, strict=not file)
    ids = ids or _id_columns(table, free(), time, counts, options)
    if not (time or ids or file):
        return None
    options = replace(options, id_col=_titles(table, ids) or ("none",))
    options = replace(options, time_col=_titles(table, time))
    rest = [c for c in free() if table.kinds[c] != Kind.DATE and not roles.is_row_numbers(table, c)]
    patterns = tuple(each for each in options.exog if pattern_columns(table, each))
    unmet = not options.exog or len(wanted) + len(patterns) < len(options.exog)
    groups = _by_series(table, rest, counts, lone, notes) if unmet and not ids else {}
    groups = {n: g for n, g in groups.items() if not options.exog or n in options.exog}
    grouped = {column for group in groups.values() for column in group.values()}
    if "holiday" in map(name_key, table.names):  # Prophet's setting, and no covariate
        rest = [c for c in rest if name_key(table.names[c]) != "prior_scale"]
    rest = [c for c in rest if c not in grouped and (table.names[c] or table.kinds[c])]
    dating = RangeColumns(time, end, windows)
    _doubt_other_dates(table, dating, free(), notes)
    bare = bool(time) and not (rest or wanted or groups or patterns) and (file or bool(end or lone))
    if bare and not (name or lone or options.exog):
        lone = "x1"
    if (name is not None and not wanted and not groups) or (bare and lone):
        table, name = with_one_covariate(table, rest, str(lone), dating, options)
        return _down(table, dating, counts, replace(options, exog=(name,)), notes)
    titles = {name_key(each): each for each in ([name] if name else options.exog)}
    own = [titles[name_key(table.title(c))] for c in wanted] if titles else _titles(table, rest)
    options = replace(options, exog=(*groups, *patterns, *own))
    if not options.exog and not titles:
        if not file:
            return None
        raise InputError(f"Found no covariate beside {listed(table.names)}.")
    names = [_titles(table, columns) for columns in dating]
    if groups:
        table, options = stacked(table, groups, options)
    table, options = by_patterns(table, options, False)
    dating = RangeColumns(*(table.find(each, "time_col") for each in names))
    return _down(table, dating, counts, options, notes)


def _across(
    table: Table,
    found: ColumnRoles,
    columns: list[int],
    name: str | None,
    options: Options,
    notes: Notes,
) -> Panel:
    """A table with dates as headings holds one covariate."""
    own = Notes()
    if found.version:
        table = versions.as_it_stood(table, found.version[0], options, own)
    panel = periods_across(table, found, columns, options, own, name or "x1")
    for doubt in own.doubts:
        if not doubt.startswith("Set aside the column"):
            notes.doubt(doubt)
    # A lone row that is no series' holds for all of them.
    return replace(panel, names=None) if len(panel) == 1 and not found.ids else panel


def _doubt_other_dates(table: Table, dating: RangeColumns, free: list[int], notes: Notes) -> None:
    others = [
        c for c in free if table.kinds[c] == Kind.DATE and not is_version_name(table.names[c])
    ]
    if len(dating.time) == len(others) == 1 and not dating.end:
        start, other = (table.distinct(column) for column in (dating.time[0], others[0]))
        repeats = as_texts(start[0]) == as_texts(other[0])
        if not repeats and len(start[0]) == len(other[0]):
            notes.doubt(
                f"Took the periods from {quoted(table.title(dating.time[0]))}, and set aside "
                f"{quoted(table.title(others[0]))}. If each row is a range, call its first and "
                "last days 'start' and 'end'."
            )


def _down(
    table: Table, dating: RangeColumns, counts: Panel, options: Options, notes: Notes
) -> Panel:
    """A row for each period, or else for each range or event."""
    ranged = bool(dating.end or dating.windows)
    if counts.time is None or not dating.time or options.version_col or not len(table):
        if ranged and counts.time is None:
            raise InputError("The table has ranges of periods, but the counts have no periods.")
        return table_panel(table, options, notes, counts=False)
    columns = table.find(options.exog, "exog")
    ids = [] if options.id_col == ("none",) else table.find(options.id_col, "id_col")
    table, _ = dated_rows(table, ColumnRoles(ids, dating.time, [], columns), options, notes)
    cells = {
        name: one_covariate(table, column, options, notes)
        for name, column in zip(options.exog, columns, strict=True)
    }
    events = all(each.labels or are_flags(each.values) for each in cells.values())
    events &= EXPOSURE not in cells and not options.aggregate
    spans = None
    if ranged or events or range_ends(table.cell(0, dating.time[0])):
        spans = row_spans(table, dating, counts, options, notes)
    if spans is None or not (events or (spans.several and (ranged or not options.aggregate))):
        try:
            return table_panel(table, options, notes, counts=False)
        except Uneven:
            if options.freq or not (spans or row_spans(table, dating, counts, options, notes)):
                raise
            raise InputError(
                f"The table lists only some dates, but {listed(list(cells), 3)} must be a flag or "
                "text for the others to be ordinary. Give a row for every period of the counts."
            ) from None
    if spans.whole and not spans.several:
        # That is quicker, but needs periods that show their frequency, and none twice.
        with suppress(InputError):
            found = table_panel(table, options, own := Notes(), counts=False)
            if found.time is not None and counts.time.positions_of(found.time).size:
                notes.extend(own)
                return found
    return over_spans(table, spans, ids, cells, counts, options, notes)


def _titles(table: Table, columns: Sequence[int]) -> tuple[str, ...]:
    return tuple(table.names[column] or f"column {column + 1}" for column in columns)


def _named(table: Table, names: Sequence[str], *, whole: bool = False) -> list[int]:
    """The columns of those names that the table has. With `whole`, all or none."""
    titles = set(map(name_key, table.names)) - {""}
    present = [name for name in names if name_key(name) in titles]
    found = list(dict.fromkeys(table.find(present, "exog")))
    return [] if whole and len(present) < len(names) else found


def _time_columns(
    table: Table, free: list[int], counts: Panel, options: Options, *, strict: bool
) -> list[int]:
    """Strictly, only what plainly dates the rows: a frame's "month" may well be a covariate."""
    found = roles.time_columns(table, free, False, options, Notes())
    if not strict or any(table.kinds[c] == Kind.DATE or table.names[c] == "ds" for c in found):
        return found
    if len(found) == 1 and _spells_dates(table, found[0]):
        return found
    if len(table.labels) > 1 and set(found) <= set(table.labels):
        return found
    coarse = counts.time is not None and (counts.time.unit == "month" or counts.time.step == 7)
    return found if len(found) > 2 or (len(found) == 2 and coarse) else []


def _spells_dates(table: Table, column: int) -> bool:
    """As 20240131 does, in a column called "date"."""
    name, texts = table.names[column], as_texts(table.sample.distinct(column)[0])
    dated = read_labels(texts, name, Options(), Notes()).form not in ("integer", "year")
    return dated and time_part(name) is not None


def _id_columns(
    table: Table, free: list[int], time: list[int], counts: Panel, options: Options
) -> list[int]:
    """The column that holds the names of the series, or else those that tell rows apart."""
    if not time or not len(table):
        return []
    periods = combine_codes([table.distinct(column)[1] for column in time])[0]
    repeated = periods.max() + 1 < len(table) and not options.aggregate

    def matches(column: int) -> int:
        if not (repeated or roles.could_be_id(table, column) or is_thing_name(table.names[column])):
            return 0
        texts = as_texts(table.distinct(column)[0])
        return int((places_among(counts.names or (), texts) >= 0).sum())

    # Of two that match, one named like an id is taken before a covariate of 0 and 1.
    scores = {column: (matches(column), roles.could_be_id(table, column)) for column in free[:30]}
    if scores and scores[best := max(scores, key=scores.__getitem__)][0]:
        return [best]
    free = [column for column in free if name_key(table.names[column]) not in _EVENT_NAMES]
    return roles.id_columns(table, free, periods) if repeated and not options.version_col else []


def _by_series(
    table: Table, columns: list[int], counts: Panel, name: str | None, notes: Notes
) -> Groups:
    """Covariates with a column for each series, headed "north", or "promo_north"."""
    series, titles = counts.names or (), [table.names[column] for column in columns]
    if len(series) < 2 and name is None:
        return {}
    found = places_among(titles, series) >= 0
    if found.sum() > (name is None):
        if name is None and not found.all():
            others = [title for title, known in zip(titles, found, strict=True) if not known]
            notes.doubt(f"The covariate's columns {listed(others, 3)} name no series.")
        return {name or "x1": dict(zip(titles, columns, strict=True))}
    # The counts may have a word of their own, as in "sold_north".
    starts = (
        [series[0][: cut.end()] for cut in _SEPARATOR.finditer(series[0])] if series[1:] else []
    )
    word = max((s for s in starts if all(each.startswith(s) for each in series)), default="")
    for before in dict.fromkeys(["", word]):
        stems = {id_key(each.removeprefix(before)) for each in series}
        groups: dict[str, dict[str, int]] = defaultdict(dict)
        for title, column in zip(titles, columns, strict=True):
            for cut in _SEPARATOR.finditer(title):
                groups[title[: cut.start()]][before + title[cut.end() :]] = column
        whole = {
            prefix: group
            for prefix, group in groups.items()
            if stems and stems <= {id_key(each.removeprefix(before)) for each in group}
        }
        # "lag_1" and "lag_2" are not the covariate "lag" of "store_1" and "store_2".
        if whole and (name or not before or not all(map(str.isdecimal, stems))):
            return {name: whole.popitem()[1]} if name and len(whole) == 1 else whole
    return {}
