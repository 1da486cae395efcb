"""Say which series and which period each row of a table belongs to."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from inarjax.inputs.cells import arrow
from inarjax.inputs.cells.bins import whole_hours
from inarjax.inputs.cells.formulas import unguard
from inarjax.inputs.cells.kinds import is_total
from inarjax.inputs.cells.periods import Labels, read_labels, read_parts
from inarjax.inputs.cells.placing import Placement, place
from inarjax.inputs.layouts import rows
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options
from inarjax.inputs.sources.table import TEXT, Table, as_texts, combine_codes, distinct_rows

# Padding, a guarding apostrophe, or anything but printable ASCII.
_UNTIDY = r"^[ ']| $|[^ -~]"
_SPACES = str.maketrans("\u00a0\u202f", "  ")


class SeriesKeys(NamedTuple):
    """Each row's series, and each series' name and original ids."""

    codes: np.ndarray
    names: list[str]
    ids: dict[str, np.ndarray]
    incomplete: np.ndarray


def series_keys(table: Table, columns: Sequence[int]) -> SeriesKeys:
    levels, codes = distinct_rows([_id_levels(table, column) for column in columns])
    named = zip((table.names[column] for column in columns), levels, strict=True)
    ids = {name: _original(values) for name, values in named if name}
    parts = list(zip(*map(as_texts, levels), strict=True))
    names = list(map(" / ".join, parts))
    incomplete = ~np.fromiter(map(all, parts), bool, len(parts))
    for index in np.flatnonzero(incomplete):
        names[index] = " / ".join(filter(None, parts[index])) or "(blank)"
    return SeriesKeys(codes, names, ids, incomplete)


class RowPeriods(NamedTuple):
    """The periods of a table's rows, as codes for `labels`, or -1 where there is none."""

    labels: Labels
    codes: np.ndarray
    zone: str | None

    def take(self, chosen: np.ndarray) -> RowPeriods:
        """Those of some rows, without the labels that only other rows have."""
        codes = self.codes[chosen]
        used = np.bincount(codes, minlength=len(self.labels.values)) > 0
        values = dict(enumerate(self.labels.values[i] for i in np.flatnonzero(used).tolist()))
        renumbered = arrow.look_up(np.cumsum(used, dtype=np.int32) - 1, codes)
        return RowPeriods(replace(self.labels, values=values), renumbered, self.zone)


def row_periods(table: Table, columns: Sequence[int], options: Options, notes: Notes) -> RowPeriods:
    if options.aggregate:
        _note_offsets(table, columns[-1], options, notes)
    found = [_time_levels(table, column, options) for column in columns]
    levels, codes = distinct_rows(found)
    parts = [as_texts(values) for values in levels]
    if options.missing:
        parts = [["" if rows.is_unknown(text, options) else text for text in t] for t in parts]
    names = [table.names[column] for column in columns]
    if len(columns) == 1:
        labels = read_labels(parts[0], names[0], options, notes)
    else:
        labels = read_parts(names, parts, options, notes)
    if options.consecutive:
        # Labels in no known spelling will do, but not the words of a footnote.
        body = np.unique(codes[: len(rows.trim_footer(table, Notes()))]).tolist()
        own = {i: tuple(part[i].strip() for part in parts) for i in body}
        own = {i: label for i, label in own.items() if all(label) and not any(map(is_total, label))}
        if not set(own) <= set(labels.values):
            labels = replace(labels, values=own, form="label")
    # Texts that differ only in spelling are one label.
    numbers: dict[object, int] = {}
    known = np.full(len(parts[0]), -1, dtype=np.int32)
    for index, value in labels.values.items():
        known[index] = numbers.setdefault(value, len(numbers))
    if len(numbers) < len(known):
        codes = arrow.look_up(known, codes)
    labels = replace(labels, values=dict(enumerate(numbers)))
    return RowPeriods(labels, codes, getattr(levels[0].type, "tz", None))


def place_rows(
    table: Table,
    columns: Sequence[int],
    periods: RowPeriods,
    series: np.ndarray,
    options: Options,
    notes: Notes,
) -> Placement:
    """The positions of rows that all have a period."""
    labels, codes, zone = periods

    def where(index: int) -> str:
        row = int((codes == index).argmax())
        text = " ".join(table.cell(row, column) for column in columns)
        return f"{quoted(text)} (row {table.rows[row]})"

    if list(columns) == [table.index] and _has_gaps(np.array(list(labels.values.values()))):
        options = replace(options, freq=options.freq or 1)
    return place(labels, codes, series, where, options, notes, zone)


def _note_offsets(table: Table, column: int, options: Options, notes: Notes) -> None:
    texts = as_texts(table.sample.data.column(column))
    found = (re.search(r":\d\d(?:\.\d+)? ?(Z|[+-]\d\d(?::?\d\d)?)$", text) for text in texts)
    offsets = sorted(
        {"+0000" if m[1] == "Z" else m[1].replace(":", "").ljust(5, "0") for m in found if m}
    )
    if len(offsets) < 2:
        return
    how = "Periods are of equal length, and run on from midnight at the first of those."
    if whole_hours(options) == 24:
        how = "Each row counts on its own local date."
    notes.add(f"The times have different offsets from UTC: {listed(offsets, 4)}. {how}")


def _time_levels(table: Table, column: int, options: Options) -> tuple[pa.Array, np.ndarray]:
    """`Table.distinct`, without the minutes of events: nearly each has a time of its own."""
    values = table.data.column(column)
    if pa.types.is_timestamp(values.type) and options.aggregate:
        return table.with_column(column, rounded_down(values, options)).distinct(column)
    hours = whole_hours(options)
    texts = list(filter(None, as_texts(table.sample.data.column(column)))) if hours else []
    # Without its AM, PM or offset, a time still has the right day.
    clock = r"[^:]{6,}[T ]\d\d?:[\d:.]+" + ("" if hours % 24 else r".*")
    if values.type != TEXT or not texts or not all(re.fullmatch(clock, text) for text in texts):
        return table.distinct(column)
    cut = pc.list_element(pc.split_pattern(values, ":", max_splits=1), 0)
    levels, codes = table.with_column(column, cut).distinct(column)
    whole = [re.sub(r"(\d[T ]+\d\d?)$", r"\1:00", text) for text in as_texts(levels)]
    return arrow.from_texts(whole), codes


def rounded_down(moments: pa.ChunkedArray, options: Options) -> pa.ChunkedArray:
    """Timestamps, as coarse as leaves each in its period. Zones are whole quarters of an hour."""
    if not whole_hours(options):
        return moments
    plain = moments.cast(pa.timestamp(moments.type.unit))
    return pc.floor_temporal(plain, 15 if moments.type.tz else 60, "minute").cast(moments.type)


def _has_gaps(numbers: np.ndarray) -> bool:
    """An index that a filter has thinned still counts in ones, however uneven it is."""
    return numbers.dtype.kind == "i" and len(set(np.diff(numbers).tolist())) > 1


def _id_levels(table: Table, column: int) -> tuple[pa.Array, np.ndarray]:
    """In a file, ids are one if only padding, or how a space or accent is stored, differs."""
    levels, codes = table.distinct(column)
    if table.typed or not pc.any(pc.match_substring_regex(levels, _UNTIDY)).as_py():
        return levels, codes
    texts = [unguard(text.strip()) for text in as_texts(levels)]
    keys = arrow.from_texts(
        [unicodedata.normalize("NFC", text).translate(_SPACES) for text in texts]
    )
    merged, firsts = combine_codes([arrow.to_numpy(keys.dictionary_encode().indices, np.int32, 0)])
    spellings = arrow.from_texts([texts[first] for first in firsts.tolist()])
    return spellings, codes if len(firsts) == len(texts) else merged[codes]


def _original(values: pa.Array) -> np.ndarray:
    if values.type == TEXT:
        return np.array(values.to_pylist(), dtype=object)
    return values.to_numpy(zero_copy_only=False)
