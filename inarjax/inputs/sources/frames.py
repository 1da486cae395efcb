"""Turn pandas, Polars and Arrow data into a table."""

from __future__ import annotations

import datetime as dt
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from inarjax.errors import InputError
from inarjax.inputs.cells import arrow
from inarjax.inputs.cells.objects import is_missing, library_of
from inarjax.inputs.cells.vocabulary import is_unnamed
from inarjax.inputs.sources.table import TEXT, Table, numbered


def frame_table(frame: Any, first_row: int = 0) -> Table:
    """The table of a frame, a series or a mapping of columns. Rows count from `first_row`."""
    if isinstance(frame, Mapping):
        columns = [_column(values) for values in frame.values()]
        if len(set(map(len, columns))) > 1:
            raise InputError("The columns of the table differ in length.")
        return _table(list(map(str, frame)), columns, first_row)
    if library_of(frame) == "pandas":
        return _pandas_table(frame, first_row)
    if isinstance(frame, pa.Array | pa.ChunkedArray):
        return _table(["0"], [frame], first_row)
    if isinstance(frame, pa.RecordBatch | pa.Table):
        return arrow_table(pa.table(frame), first_row)
    import narwhals as nw

    wrapped = nw.from_native(frame, allow_series=True)
    if isinstance(wrapped, nw.Series):
        return _table([wrapped.name or "0"], [wrapped.to_arrow()], first_row)
    return arrow_table(wrapped.lazy().collect().to_arrow(), first_row)


def arrow_table(table: pa.Table, first_row: int) -> Table:
    names, columns = table.column_names, table.columns
    for place, field in enumerate(table.schema):
        # A pandas period is stored as a bare count, which only pandas can date.
        extension = getattr(field.type, "extension_name", "")
        if extension == "pandas.period" or b"pandas.period" in (field.metadata or {}).values():
            import pandas as pd

            stored = (field.metadata or {}).get(b"ARROW:extension:metadata")
            freq = json.loads(stored)["freq"] if stored else field.type.freq
            ordinals = columns[place].cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
            columns[place] = _column(pd.PeriodIndex.from_ordinals(ordinals, freq=freq))
    stored_index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    labels = [place for place, name in enumerate(names) if name in stored_index]
    return _table(names, columns, first_row, labels)


def cell_text(cell: object) -> str:
    """A cell of any type as text that reads back as the same value."""
    if isinstance(cell, str):
        return cell
    if is_missing(cell):
        return ""
    if isinstance(cell, float | np.floating):
        text = repr(float(cell)).removesuffix(".0")
        # A fourth decimal keeps 2.419 from being taken for thousands.
        return f"{text}0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    if isinstance(cell, dt.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)


def _pandas_table(data: Any, first_row: int) -> Table:
    import pandas as pd

    frame = data.to_frame() if isinstance(data, pd.Series) else pd.DataFrame(data)
    labels = frame.columns
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp(how="start")
    names = [_label_text(label) for label in labels]
    columns: list[Any] = [None] * len(names)
    by_type: dict[Any, list[int]] = {}
    for place, dtype in enumerate(frame.dtypes):
        by_type.setdefault(dtype, []).append(place)
    for dtype, places in by_type.items():
        if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.itemsize in (4, 8):
            # One conversion for all, as pandas takes long over each of thousands of columns.
            block = arrow.from_numpy(frame.iloc[:, places].to_numpy().ravel(order="F"))
            for line, place in enumerate(places):
                columns[place] = block.slice(line * len(frame), len(frame))
        else:
            for place in places:
                columns[place] = _column(frame.iloc[:, place])

    index = frame.index
    if index.name is None and index.equals(pd.RangeIndex(len(frame))):
        return _table(names, columns, first_row)
    # A level that repeats a column, as set_index(drop=False) leaves it, adds nothing.
    repeats = set(names) if data.ndim == 2 else set()
    levels = [i for i, name in enumerate(index.names) if name is None or str(name) not in repeats]
    titles = ["" if index.names[i] is None else str(index.names[i]) for i in levels]

    extra = [_column(index.get_level_values(i)) for i in levels]
    return _table(titles + names, extra + columns, first_row, range(len(levels)))


def _label_text(label: object) -> str:
    if not isinstance(label, tuple):
        return cell_text(label)
    return " / ".join(text for text in map(cell_text, label) if text)


def _column(values: Any) -> pa.Array | pa.ChunkedArray:
    if str(getattr(values, "dtype", "")).startswith("period"):
        values = values.array.to_timestamp(how="start")
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return arrow.from_texts([cell_text(cell) for cell in values])


def _table(
    names: Sequence[str], columns: Sequence[Any], first_row: int, labels: Sequence[int] = ()
) -> Table:
    data = numbered([_plain_type(column) for column in columns])
    names = ["" if is_unnamed(name) else name for name in names]
    return Table(
        names, data, np.arange(data.num_rows) + first_row, typed=True, labels=tuple(labels)
    )


def _plain_type(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """A column as numbers, dates or text. Decoding categories drops their unused levels."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    type_ = column.type
    if type_ == pa.float16():
        return column.cast(pa.float32())
    numeric = pa.types.is_integer(type_) or pa.types.is_floating(type_) or type_ == pa.bool_()
    if (
        numeric
        or pa.types.is_decimal(type_)
        or pa.types.is_date(type_)
        or pa.types.is_timestamp(type_)
    ):
        return column
    try:
        return column.cast(TEXT)
    except pa.ArrowException:
        return arrow.from_texts([cell_text(cell) for cell in column.to_pylist()])
