"""Read a sheet of an Excel or OpenDocument workbook as a table of text."""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook

from inarjax.errors import InputError
from inarjax.inputs.cells.kinds import Kind, kind_of
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.frames import cell_text
from inarjax.inputs.sources.header import HEAD_ROWS, extent, find_header
from inarjax.inputs.sources.table import Table, find_name, text_columns


def read_workbook(data: bytes, options: Options, notes: Notes) -> Table:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if options.sheet is not None:
            names = [names[choose(names, options.sheet, "sheet")]]
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        }
    except CalamineError as error:
        raise InputError(f"The workbook is damaged or has a password: {error}.") from None
    filled = [name for name, cells in sheets.items() if _has_numbers(cells)] or names[:1]
    rows = [[cell_text(cell) for cell in row] for row in sheets[filled[0]]]
    if others := [name for name in names if name != filled[0] and sheets[name]]:
        notes.add(
            f"Read the sheet {quoted(filled[0])}, not {listed(others)}. {spelled('sheet')} picks "
            "another.",
            doubtful=len(filled) > 1,
        )
    margin = min((len(row) - extent(row[::-1]) for row in rows), default=0)
    rows = [row[margin:] for row in rows]
    header, skip = find_header(rows[: (options.header or 0) + HEAD_ROWS], options, notes)
    header += [""] * (max(map(extent, rows[skip:]), default=0) - len(header))
    return Table(header, text_columns(rows[skip:], len(header)), np.arange(skip, len(rows)) + 1)


def choose(names: Sequence[str], wanted: str | int, what: str) -> int:
    """The position of the sheet or object with this name, or else this number from 1."""
    text = str(wanted)
    by_number = isinstance(wanted, int) or text not in names
    if by_number and text.isdecimal() and 1 <= int(text) <= len(names):
        return int(text) - 1
    return find_name(names, text, "sheet", what)


def _has_numbers(rows: Sequence[Sequence[object]]) -> bool:
    """A cover sheet may hold a year or a version, but not several numbers."""
    cells = (cell for row in rows[:HEAD_ROWS] for cell in row[:HEAD_ROWS])
    return sum(kind_of(cell_text(cell)) == Kind.NUMBER for cell in cells) > 2
