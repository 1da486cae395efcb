"""The one column of a table that is known to hold one covariate, or the marks of an option."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells import arrow
from inarjax.inputs.cells.flags import are_flags, as_flags, flag_of, negated
from inarjax.inputs.cells.kinds import Kind
from inarjax.inputs.cells.vocabulary import (
    is_available_name,
    is_description_name,
    is_open_name,
    is_stock_out_name,
    name_key,
)
from inarjax.inputs.layouts.covariate_cells import covariate_cells
from inarjax.inputs.layouts.ranges import (
    RangeColumns,
)
from inarjax.inputs.layouts.rows import blank_rows
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import Table, as_texts
from inarjax.panels.panel import CLOSED, MARKS, UNAVAILABLE

_MARK_NAMES = ("closed", "is_closed", "censored", "sold_out")


def _without_descriptions(table: Table, columns: list[int], ranged: bool) -> list[int]:
    """A list of closures may give their reasons. Text with blanks may be a whole calendar's."""

    def describes(column: int) -> bool:
        texts = [text for text in as_texts(table.distinct(column)[0]) if ranged <= bool(text)]
        flags = bool(texts) and None not in map(flag_of, texts)
        words = all(map(str.strip, texts)) and not flags
        named = is_description_name(table.names[column])
        return named and table.kinds[column] in (Kind.TEXT, Kind.EMPTY) and words

    others = [column for column in columns if not describes(column)]
    named = [c for c in others if name_key(table.names[c]) in _MARK_NAMES]
    return named or others


def _in_each_row(table: Table, value: int) -> Any:
    """A column for a bare list of periods. An empty row stays empty."""
    return arrow.from_texts(np.where(blank_rows(table), "", str(value)).tolist())


def with_one_covariate(
    table: Table, columns: list[int], name: str, dating: RangeColumns, options: Options
) -> tuple[Table, str]:
    """With the only column under this name. A bare list of periods marks each with 1."""
    if name in MARKS:
        columns = _without_descriptions(table, columns, bool(dating.end or dating.windows))
    if len(columns) > 1:
        title = "available" if name == UNAVAILABLE else name.strip("()")
        raise InputError(
            f"The table for {quoted(title)} has the columns "
            f"{listed([table.title(c) for c in columns], 5)}, which name no series. Give it one "
            f"column, or one for each series; {spelled('id_col')} names a column of ids."
        )
    values = table.data.column(columns[0]) if columns else _in_each_row(table, 1)
    if name == CLOSED and columns and is_available_name(table.names[columns[0]]):
        name = UNAVAILABLE
    if name in MARKS:
        meant = _marks(table, columns, name, dating, options)
        values = values if meant is None else meant
    data = table.data.append_column(str(len(table.names)), values)
    return replace(table, names=[*table.names, name], data=data), name


def _marks(
    table: Table, columns: list[int], name: str, dating: RangeColumns, options: Options
) -> Any:
    """The column as its option means it, where its heading says the opposite; else None."""
    option = MARKS[name]
    headings = [table.names[column] for column in columns or dating.time]
    opposites = [is_stock_out_name] if name == UNAVAILABLE else [is_open_name, is_available_name]
    opposite = any(says(heading) for says in opposites for heading in headings)
    if not columns:
        if name == UNAVAILABLE and not opposite:
            raise InputError(
                "The table for 'available' only lists periods. If they are stock-outs, give it a "
                "column 'out_of_stock' that is 1."
            )
        return _in_each_row(table, 0) if name == UNAVAILABLE else None
    values, _, labels = covariate_cells(table, columns, options, Notes())
    if all(flag_of(label) is None for label in labels) if labels else not are_flags(values):
        example = table.cell(int((values[0] > 0).argmax()), columns[0])
        raise InputError(
            f"The column {quoted(table.title(columns[0]))} of {option!r} holds no yes or no, but "
            f"such as {quoted(example)}. Remove it; or if it names series, name it with "
            f"{spelled('id_col')}."
        )
    if not opposite:
        return None
    if name != UNAVAILABLE:
        return arrow.from_numpy(negated(values[0], labels, option))
    return arrow.from_numpy(1 - np.nan_to_num(as_flags(values[0], labels, option)))
