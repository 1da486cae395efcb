"""Say which series and which period each row of a table belongs to."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from inarjax.errors import InputError
from inarjax.inputs.cells import arrow
from inarjax.inputs.cells.formulas import unguard
from inarjax.inputs.cells.frequency import find_axis
from inarjax.inputs.cells.periods import join_parts, read_stamps
from inarjax.inputs.layouts.findings import refuse_huge
from inarjax.inputs.notes import Notes, quoted
from inarjax.inputs.options import Options
from inarjax.inputs.sources.table import (
    TEXT,
    Table,
    as_texts,
    combine_codes,
    distinct_rows,
    look_up,
)
from inarjax.panels.timeaxis import TimeAxis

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


def row_periods(
    table: Table, columns: Sequence[int], options: Options, notes: Notes
) -> tuple[Callable[[], tuple[TimeAxis, np.ndarray]], np.ndarray]:
    """A function that gives the axis and the positions of the dated rows, and which those are.

    The axis comes second, so that a spoilt date is named before the gap that it leaves.
    """
    levels, codes = distinct_rows([table.distinct(column) for column in columns])
    parts = [as_texts(values) for values in levels]
    names = [table.names[column] for column in columns]
    texts = parts[0] if len(columns) == 1 else join_parts(names, parts)

    def where(index: int) -> str:
        text = " ".join(part[index].strip() for part in parts)
        return f"{quoted(text)} (row {table.rows[(codes == index).argmax()]})"

    stamps = read_stamps(texts, " ".join(names), where, options, notes, joined=len(columns) > 1)
    known = np.zeros(len(texts), dtype=bool)
    known[stamps.indices] = True
    dated = np.ones(len(codes), dtype=bool) if known.all() else known[codes]

    def locate() -> tuple[TimeAxis, np.ndarray]:
        if not known.any():
            raise InputError(f"The column {quoted(names[0])} holds no dates or numbered periods.")
        zone = getattr(levels[0].type, "tz", None)
        freq = options.freq or (
            1 if list(columns) == [table.index] and _has_gaps(stamps.values) else None
        )
        axis, found = find_axis(stamps, freq, zone, lambda i: where(stamps.indices[i]), notes)
        refuse_huge((1, len(axis)))
        positions = np.zeros(len(texts), dtype=np.int32)
        positions[stamps.indices] = found
        return axis, look_up(positions, codes if known.all() else codes[dated])

    return locate, dated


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
