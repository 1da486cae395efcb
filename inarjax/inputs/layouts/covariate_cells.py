"""The cells of one covariate, as numbers or as categories, in whatever layout."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.errors import InputError
from inarjax.inputs.cells.flags import flag_of
from inarjax.inputs.cells.numbers import category_codes
from inarjax.inputs.notes import Notes, quoted
from inarjax.inputs.options import Options
from inarjax.inputs.sources.table import Table, as_texts


class Cells(NamedTuple):
    """Numbers; or for text, positions among its `labels`. A `faulty` cell is neither, and NaN."""

    values: Float[np.ndarray, "columns rows"]
    faulty: Bool[np.ndarray, "columns rows"]
    labels: tuple[str, ...] = ()


def _are_one_flag(labels: Sequence[str]) -> bool:
    """Whether they are booleans, or spell a yes or a no in several ways."""
    flags = list(map(flag_of, labels))
    states = any(flag_of(label, shut=0.0) != flag_of(label) for label in labels)
    booleans = {label.casefold() for label in labels} <= {"true", "false"}
    return None not in flags and not states and (booleans or len(set(flags)) < len(flags))


def covariate_cells(table: Table, columns: Sequence[int], options: Options, notes: Notes) -> Cells:
    values, faulty = table.numbers(columns, options, notes, counts=False)
    if not faulty.any():
        return Cells(values, faulty)
    distinct = [table.distinct(column) for column in columns]
    texts = [text for levels, _ in distinct for text in as_texts(levels)]
    firsts = np.cumsum([0, *(len(levels) for levels, _ in distinct[:-1])])
    codes = np.stack([own for _, own in distinct]) + firsts[:, None]
    found = category_codes(texts, options.missing)
    if found and not _are_one_flag(found[1]):
        return Cells(found[0][codes], np.zeros_like(faulty), found[1])
    flags = np.array(list(map(flag_of, texts)), float)
    if np.nanmax(values, initial=0) > 1:  # beside a price, "x" is no flag
        flags[[text.strip().casefold() not in ("true", "false") for text in texts]] = np.nan
    values = np.where(faulty, flags[codes], values)
    return Cells(values, faulty & np.isnan(values))


def one_covariate(table: Table, column: int, options: Options, notes: Notes) -> Cells:
    """Of a column that must have no faulty cell."""
    cells = covariate_cells(table, [column], options, notes)
    if cells.faulty.any():
        raise InputError(unreadable(table, [column], cells, table.names[column]))
    return cells


def unreadable(table: Table, columns: Sequence[int], cells: Cells, name: str) -> str:
    line, row = map(int, np.argwhere(cells.faulty)[0])
    under = f" under {quoted(table.title(columns[line]))}" if len(columns) > 1 else ""
    return (
        f"The covariate {quoted(name.strip('()'))} has {quoted(table.cell(row, columns[line]))} in "
        f"row {table.rows[row]}{under}. It must hold only plain numbers, or only categories."
    )
