"""Read a sheet of an Excel or OpenDocument workbook as a table of text."""

from __future__ import annotations

import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook

from inarjax.errors import InputError
from inarjax.inputs.cells.kinds import Kind, kind_of
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options, beyond_limit, spelled
from inarjax.inputs.sources.frames import cell_text
from inarjax.inputs.sources.header import HEAD_ROWS, extent, find_header
from inarjax.inputs.sources.table import Table, find_name, text_columns

# What a cell takes on its way into a table, even an empty one.
_CELL_BYTES = 100
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]+)(\d+)["'][^>]*(?<!/)>""")


def read_workbook(data: bytes, limit: int, options: Options, notes: Notes) -> Table:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if options.sheet is not None:
            names = [names[choose(names, options.sheet, "sheet")]]
        sheets = {name: _cells(book, data, name, limit) for name in names}
    except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError) as error:
        raise InputError(f"The workbook is damaged or has a password: {error}.") from None
    filled = [name for name, cells in sheets.items() if _has_numbers(cells)] or names[:1]
    rows = [[cell_text(cell) for cell in row] for row in sheets[filled[0]]]
    if others := [name for name in names if name != filled[0] and sheets[name]]:
        notes.add(
            f"Read the sheet {quoted(filled[0])}, not {listed(others)}. {spelled('sheet')} picks "
            "another.",
            doubtful=len(filled) > 1,
        )
    margin = min((len(row) - extent(row[::-1]) for row in rows if row), default=0)
    rows = [row[margin:] for row in rows]
    header, skip = find_header(rows[: (options.header or 0) + HEAD_ROWS], options, notes)
    header += [""] * (max(map(extent, rows[skip:]), default=0) - len(header))
    return Table(header, text_columns(rows[skip:], len(header)), np.arange(skip, len(rows)) + 1)


def _cells(book: CalamineWorkbook, data: bytes, name: str, limit: int) -> list[list[Any]]:
    """A sheet's rows. It is read as a full rectangle, so one far cell can exhaust the memory."""

    def check(rows: int, columns: int) -> None:
        if rows * columns * _CELL_BYTES > limit:
            raise beyond_limit(
                f"The sheet {quoted(name)} reaches to row {rows:,} and column {columns:,}, "
                "which takes",
                limit,
                "Delete any stray cell there, which may hold only a space. ",
            )

    check(*_reach(data, name))
    sheet = book.get_sheet_by_name(name)
    check(*(index + 1 for index in sheet.end or (0, 0)))
    rows = [
        row if row.count("") < len(row) else [] for row in sheet.to_python(skip_empty_area=False)
    ]
    while rows and not any(str(cell).strip() for cell in rows[-1]):
        rows.pop()
    return rows


def _reach(data: bytes, name: str) -> tuple[int, int]:
    """The last row and column of an .xlsx sheet, without loading it. Others give (0, 0)."""
    if not data.startswith(b"PK"):
        return 0, 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        try:
            sheets, links = (
                [tag.attrib for tag in ElementTree.fromstring(archive.read(part)).iter()]
                for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
            )
            own = next(tag for tag in sheets if tag.get("name") == name and "sheetId" in tag)
            link = next(value for key, value in own.items() if key.endswith("}id"))
            path = next(tag["Target"] for tag in links if tag.get("Id") == link)
            xml = archive.read(path[1:] if path.startswith("/") else f"xl/{path}")
        except (KeyError, StopIteration):
            return 0, 0
    # The size that a sheet declares also counts cells that are only formatted, or is wrong.
    rows, letters = 0, set()
    for cell in _FILLED_CELL.finditer(xml):
        letters.add(cell[1])
        rows = max(rows, int(cell[2][:12]))
    columns = (
        sum((a - 64) * 26**i for i, a in enumerate(each.upper()[::-1][:9])) for each in letters
    )
    return rows, max(columns, default=0)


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
