"""Lay out a table of covariates, whose periods and series are those of a panel of counts."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells import arrow
from inarjax.inputs.cells.kinds import Kind, kind_reader
from inarjax.inputs.cells.periods import read_labels
from inarjax.inputs.cells.vocabulary import is_thing_name, name_key, time_part
from inarjax.inputs.layouts import headings, roles
from inarjax.inputs.layouts.direction import table_panel
from inarjax.inputs.layouts.stacking import Groups, pattern_columns, stacked
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import Table, as_texts, combine_codes
from inarjax.panels.matching import id_key, places_among
from inarjax.panels.panel import Panel

_SEPARATOR = re.compile(r"[_.:/ -]+")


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
    options = replace(options, version_col=_titles(table, version))
    options = options if version else replace(options, as_of=None)

    def free() -> list[int]:
        used = {*time, *version, *ids, *wanted}
        return [column for column in range(len(table.names)) if column not in used]

    lone = name or (options.exog[0] if len(options.exog) == 1 else None)
    if not time and not wanted and headings.dated_headings(table, free()):
        across = replace(options, exog=(), id_col=_titles(table, ids), time_col=())
        found = table_panel(table, across, Notes())
        return replace(found, covariates={lone or "x1": np.asarray(found.values)})
    time = time or _time_columns(table, free(), counts, options, strict=not file)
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
    rest = [c for c in rest if c not in grouped and (table.names[c] or table.kinds[c])]
    if name is not None and not wanted and not groups:
        return _one_covariate(table, rest, name, options, notes)
    titles = {name_key(each): each for each in ([name] if name else options.exog)}
    own = [titles[name_key(table.title(c))] for c in wanted] if titles else _titles(table, rest)
    options = replace(options, exog=(*groups, *patterns, *own))
    if not options.exog and not titles:
        if not file:
            return None
        raise InputError(f"Found no covariate beside {listed(table.names)}.")
    if groups:
        table, options = stacked(table, groups, options)
    return table_panel(table, options, notes, counts=False)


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


def _one_covariate(
    table: Table, columns: list[int], name: str, options: Options, notes: Notes
) -> Panel:
    """The only column, whatever its heading. A bare list of periods marks each with 1."""
    if len(columns) > 1:
        raise InputError(
            f"The table for {quoted(name.strip('()'))} has the columns "
            f"{listed(_titles(table, columns), 5)}, which name no series. Give it one column, or "
            f"one for each series; {spelled('id_col')} names a column of ids."
        )
    values = table.data.column(columns[0]) if columns else arrow.from_numpy(np.ones(len(table)))
    data = table.data.append_column(str(len(table.names)), values)
    table = replace(table, names=[*table.names, name], data=data)
    return table_panel(table, replace(options, exog=(name,)), notes, counts=False)
