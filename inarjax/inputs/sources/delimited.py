"""Split CSV and its relatives into a table of text."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from inarjax.errors import InputError
from inarjax.inputs.cells.kinds import Kind, kind_of
from inarjax.inputs.notes import Notes, quoted, row_ranges
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.header import HEAD_ROWS, extent, find_header
from inarjax.inputs.sources.table import CODED_TEXT, TEXT, Table, numbered, text_columns

if TYPE_CHECKING:
    from _csv import Reader

_SEPARATORS = ("\t", ";", ",", "|")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# A character that text never holds, to read a bare column whole.
_NO_SEPARATOR = "\x1f"
_HEAD_BYTES = 1 << 18
_TAIL_BYTES = 1 << 16
_FEW_COLUMNS = 30
_CELLS_AT_ONCE = 1 << 20


def read_delimited(data: bytes, options: Options, notes: Notes) -> Table:
    """`data` is UTF-8."""
    separator = _given_separator(options.separator)
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;]*\n', data):
        separator = separator or declared[1].decode()
        data = data[declared.end() - 1 :]
    lines = _first_lines(data, options.header or 0)
    separator = separator or _find_separator(lines)
    reader = _reader(iter(lines), separator)
    head, ends = [], [0]
    try:
        for row in reader:
            head.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        raise _unclosed_quote(len(head) + 1) from None
    if _is_one_line_of_counts(head) and options.header is None:
        counts = [[cell] for cell in head[0][: extent(head[0])]]
        return Table(["1"], text_columns(counts, 1), np.ones(len(counts), dtype=int))
    names, skip = find_header(head, options, notes)

    start = sum(len(line.encode()) for line in lines[: ends[skip]])
    # Footnotes are at the end, so Arrow gets the regular part before them.
    split = max(start, data.rfind(b"\n", start, max(start, len(data) - _TAIL_BYTES)) + 1)

    spaced = any(f'{separator} "' in line for line in lines) or separator == " "
    cells = max(len(names), next((len(row) for row in head[skip:] if row), 0))
    # Events have numbers and times that hardly repeat, which would be coded for nothing.
    types = [TEXT] * cells if options.aggregate else _column_types(head[skip:], cells)
    bulk = None if spaced else _read_regular(data, start, split, separator, types, len(names))
    rest, done = (data[start:], 0) if bulk is None else (data[split:], bulk.num_rows)
    batches = _read_any(rest, separator, len(names), skip + 1 + done, notes)
    columns = pa.concat_tables(batches) if bulk is None else _appended(bulk, batches)
    rows = np.arange(skip + 1, skip + 1 + columns.num_rows, dtype=np.uint32)
    return Table(names, columns, rows, usual_mark="," if separator == ";" else ".")


def _is_one_line_of_counts(rows: list[list[str]]) -> bool:
    if not rows or not extent(rows[0]) or any(map(extent, rows[1:])):
        return False
    return {kind_of(cell) for cell in rows[0]} - {Kind.EMPTY} == {Kind.NUMBER}


def _given_separator(given: str | None) -> str | None:
    if given is None:
        return None
    separator = _SPELLED.get(given, given)
    if not re.fullmatch(r"[\t !#-~]", str(separator)):
        raise InputError(f"{spelled('separator')} must be one character or 'tab', not {given!r}.")
    return separator


def _first_lines(data: bytes, header: int) -> list[str]:
    lines, size = [], 0
    for line in itertools.islice(io.BytesIO(data), header + HEAD_ROWS):
        lines.append(line.decode())
        size += len(line)
        if size > _HEAD_BYTES and len(lines) > header + 20:
            break
    return lines


def _reader(lines: Iterator[str], separator: str) -> Reader:
    if separator == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_separator(lines: list[str]) -> str:
    """The separator that splits most rows alike, and into cells that make sense."""
    best, best_score = _NO_SEPARATOR, 0.0
    for separator in (*_SEPARATORS, " "):
        if (separator == " " and best_score) or not any(separator in line for line in lines):
            continue
        try:
            rows = [row for row in _reader(iter(lines), separator) if extent(row)]
        except csv.Error:
            continue
        split = [row for row in rows if len(row) > 1]
        numeric = [row for row in split if any(kind_of(c) == Kind.NUMBER for c in row[:50])]
        if not split or _is_bare_column(lines, rows, separator):
            continue
        width = Counter(map(len, numeric or split)).most_common(1)[0][0]
        # A decimal comma splits the data evenly too, but not the header.
        score = len(numeric) + sum(len(row) == width for row in split) / 2
        if score > best_score and (separator != " " or len(numeric) > len(rows) / 2):
            best, best_score = separator, score
    return best


def _is_bare_column(lines: list[str], rows: list[list[str]], separator: str) -> bool:
    """Whether whole lines are numbers, such as 1,200 or 3,0, that only seem to be split."""
    whole = [line.strip() for line in lines if line.strip()]
    numbers = sum(kind_of(line.strip('"')) == Kind.NUMBER for line in whole)
    if numbers <= len(whole) / 2:
        return False
    titled = len(rows[0]) > 1 and kind_of(whole[0]) == Kind.TEXT
    lone = sum(len(row) == 1 for row in rows)
    return lone > len(rows) / 2 or (lone > 0 and not titled and not _has_names(rows, separator))


def _has_names(rows: list[list[str]], separator: str) -> bool:
    """Whether a row of several words stands right above the first number."""
    for above, row in itertools.pairwise(rows):
        if kind_of(row[0]) == Kind.NUMBER:
            return len(above) == len(row) > 1 and separator != " "
    return False


def _column_types(rows: list[list[str]], cells: int) -> list[pa.DataType]:
    """Ids, dates and counts repeat, so Arrow codes them while it reads, on every core."""
    if cells > _FEW_COLUMNS:
        return [TEXT] * cells
    columns = ({row[i] for row in rows if i < len(row) and "." in row[i]} for i in range(cells))
    return [TEXT if len(decimals) > len(rows) / 2 else CODED_TEXT for decimals in columns]


def _appended(bulk: pa.Table, batches: Iterator[pa.Table]) -> pa.Table:
    tail = pa.concat_tables(batches)
    columns = []
    for first, last in zip(bulk.columns, tail.columns, strict=True):
        if first.type == TEXT:
            columns.append(pa.chunked_array(first.chunks + last.chunks))
        else:
            chunks = first.chunks + last.dictionary_encode().chunks
            columns.append(pa.chunked_array(chunks).combine_chunks())
    return numbered(columns)


def _read_regular(
    data: bytes, start: int, stop: int, separator: str, types: list[pa.DataType], width: int
) -> pa.Table | None:
    """Read with Arrow, or return None unless every line is one row with a cell for each type."""
    if stop <= start:
        return None
    names = list(map(str, range(len(types))))
    quotes = data.find(b'"', start, stop) >= 0
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:stop]),
            arrow_csv.ReadOptions(column_names=names, block_size=max(1 << 24, len(types) << 10)),
            arrow_csv.ParseOptions(
                delimiter=separator,
                quote_char='"' if quotes else False,
                newlines_in_values=quotes,
                ignore_empty_lines=False,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict(zip(names, types, strict=True))
            ),
        )
    except pa.ArrowInvalid:
        return None
    if quotes and (
        table.num_rows != data.count(b"\n", start, stop) or data.count(b'"', start, stop) % 2
    ):
        return None
    surplus = (text for column in table.columns[width:] for text in column.unique().to_pylist())
    return None if any(map(str.strip, surplus)) else table.select(names[:width])


def _read_any(
    data: bytes, separator: str, width: int, first_row: int, notes: Notes
) -> Iterator[pa.Table]:
    """Read rows of any length with Python, a batch at a time."""
    reader = _reader(io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n"), separator)
    batch: list[list[str]] = []
    short = []
    number, line = first_row - 1, 0
    try:
        for number, row in enumerate(reader, start=first_row):
            if reader.line_num > line + 1 and _swallowed_rows(row, separator, width):
                raise _unclosed_quote(number)
            line = reader.line_num
            if len(row) > width and extent(row) > width:
                if not _is_prose(row):
                    raise InputError(
                        f"Row {number} has {extent(row)} cells, but the table has {width} "
                        f"columns: {quoted(separator.join(row))}. Quote cells that hold "
                        f"{separator!r}, or give {spelled('separator')} or {spelled('header')}."
                    )
                row = [separator.join(row)]
            elif 1 < len(row) < width and any(kind_of(cell) == Kind.NUMBER for cell in row):
                short.append(number)
            batch.append(row)
            if len(batch) * width >= _CELLS_AT_ONCE:
                yield text_columns(batch, width)
                batch = []
    except csv.Error:
        raise _unclosed_quote(number + 1) from None
    if short:
        notes.doubt(f"Too few cells in {row_ranges(short)}: took the last ones as missing.")
    yield text_columns(batch, width)


def _is_prose(row: list[str]) -> bool:
    """A footnote that happens to hold separators."""
    kinds = [kind_of(cell) for cell in row]
    if Kind.NUMBER not in kinds:
        return True
    sentence = kinds[0] == Kind.TEXT and (row[0].count(" ") > 2 or ": " in row[0])
    return sentence and Kind.DATE not in kinds


def _swallowed_rows(row: list[str], separator: str, width: int) -> bool:
    """Whether a cell of several lines holds what look like rows of the table."""
    inner = (line for cell in row for line in cell.split("\n")[1:])
    return any(
        line.count(separator) >= width - 1
        and any(kind_of(cell) == Kind.NUMBER for cell in line.split(separator))
        for line in inner
    )


def _unclosed_quote(row: int) -> InputError:
    return InputError(f'Row {row} opens a quotation mark (") that is not closed on its line.')
