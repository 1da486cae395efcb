"""Say which series and which period each row of a table belongs to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from inarjax.errors import InputError
from inarjax.inputs import arrow
from inarjax.inputs.formulas import unguard
from inarjax.inputs.frequency import find_axis
from inarjax.inputs.options import Options
from inarjax.inputs.periods import join_parts, read_stamps
from inarjax.inputs.report import Report, quoted
from inarjax.inputs.table import TEXT, Table, as_texts, combine_codes
from inarjax.timeaxis import TimeAxis


class SeriesKeys(NamedTuple):
    """Each row's series, and each series' name and original ids."""

    codes: np.ndarray
    names: list[str]
    ids: dict[str, np.ndarray]
    incomplete: np.ndarray


def series_keys(table: Table, columns: Sequence[int]) -> SeriesKeys:
    encoded = [_id_levels(table, column) for column in columns]
    codes, first_rows = combine_codes([column_codes for _, column_codes in encoded])
    ids, parts = {}, []
    for column, (levels, column_codes) in zip(columns, encoded, strict=True):
        values = levels.take(arrow.from_numpy(column_codes[first_rows]))
        parts.append(as_texts(values))
        if table.names[column]:
            ids[table.names[column]] = _original(values)
    names = [" / ".join(filter(None, row)) or "(blank)" for row in zip(*parts, strict=True)]
    incomplete = np.array([not all(row) for row in zip(*parts, strict=True)], dtype=bool)
    return SeriesKeys(codes, names, ids, incomplete)


def row_periods(
    table: Table, columns: Sequence[int], options: Options, report: Report
) -> tuple[Callable[[], tuple[TimeAxis, np.ndarray]], np.ndarray]:
    """A function that gives the axis and the positions of the dated rows, and which those are.

    The axis comes second, so that a spoilt date is named before the gap that it leaves.
    """
    encoded = [table.distinct(column) for column in columns]
    codes, first_rows = combine_codes([column_codes for _, column_codes in encoded])
    parts = [as_texts(levels.take(arrow.from_numpy(c[first_rows]))) for levels, c in encoded]
    names = [table.names[column] for column in columns]
    texts = parts[0] if len(columns) == 1 else join_parts(names, parts)

    def where(index: int) -> str:
        text = " ".join(part[index].strip() for part in parts)
        return f"{quoted(text)} (row {table.rows[first_rows[index]]})"

    stamps = read_stamps(texts, " ".join(names), where, options, report, joined=len(columns) > 1)
    known = np.zeros(len(texts), dtype=bool)
    known[stamps.indices] = True
    dated = known[codes]

    def locate() -> tuple[TimeAxis, np.ndarray]:
        if not known.any():
            raise InputError(f"The column {quoted(names[0])} holds no dates or numbered periods.")
        zone = getattr(encoded[0][0].type, "tz", None)
        freq = options.freq or (
            1 if list(columns) == [table.index] and _has_gaps(stamps.values) else None
        )
        axis, found = find_axis(stamps, freq, zone, lambda i: where(stamps.indices[i]), report)
        positions = np.zeros(len(texts), dtype=np.int64)
        positions[stamps.indices] = found
        return axis, positions[codes if known.all() else codes[dated]]

    return locate, dated


def _has_gaps(numbers: np.ndarray) -> bool:
    return numbers.dtype.kind == "i" and len(set(np.diff(numbers).tolist())) > 1


def _id_levels(table: Table, column: int) -> tuple[pa.Array, np.ndarray]:
    levels, codes = table.distinct(column)
    if table.typed:
        return levels, codes
    texts = [unguard(text.strip()) for text in as_texts(levels)]
    trimmed = arrow.from_texts(texts).dictionary_encode()
    if len(trimmed.dictionary) < len(texts):
        codes = arrow.to_numpy(trimmed.indices, np.int32, 0)[codes]
    return trimmed.dictionary, codes


def _original(values: pa.Array) -> np.ndarray:
    if values.type == TEXT:
        return np.array(values.to_pylist(), dtype=object)
    return values.to_numpy(zero_copy_only=False)
