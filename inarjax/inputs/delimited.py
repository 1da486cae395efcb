"""Split CSV and its relatives into a table of text."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from inarjax.errors import InputError
from inarjax.inputs.cells import Kind, kind_of
from inarjax.inputs.decoding import as_utf8
from inarjax.inputs.header import HEAD_ROWS, extent, find_header
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.report import Report, quoted, row_ranges
from inarjax.inputs.table import TEXT, Table, text_columns

_SEPARATORS = ("\t", ";", ",", "|")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# A character that text never holds, to read a bare column whole.
_NO_SEPARATOR = "\x1f"
_HEAD_BYTES = 1 << 18
_TAIL_BYTES = 1 << 16
_CELLS_AT_ONCE = 1 << 20


def read_delimited(data: bytes, options: Options, report: Report) -> Table:
    data = as_utf8(data, options.encoding, report)
    if re.match(rb'\s*(?:[\[{]\s*["{\[]|<[!?a-zA-Z][^,;\t\n]*(?:>\s*[<\n]|\?>))', data[:1000]):
        raise InputError("This is JSON, HTML or XML. Save the table as CSV, Excel or Parquet.")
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
    names, skip = find_header(head, options, report)

    start = sum(len(line.encode()) for line in lines[: ends[skip]])
    # Footnotes are at the end, so Arrow gets the regular part before them.
    split = max(start, data.rfind(b"\n", start, max(start, len(data) - _TAIL_BYTES)) + 1)
    first = next((row for row in head[skip:] if row), [])
    spaced = any(f'{separator} "' in line for line in lines) or separator == " "
    cells = max(len(names), len(first))
    bulk = None if spaced else _read_regular(data, start, split, separator, cells, len(names))
    done, rest = ([], data[start:]) if bulk is None else ([bulk], data[split:])
    first_row = skip + 1 + sum(part.num_rows for part in done)
    columns = pa.concat_tables([*done, *_read_any(rest, separator, len(names), first_row, report)])
    rows = np.arange(skip + 1, skip + 1 + columns.num_rows)
    return Table(names, columns, rows, usual_mark="," if separator == ";" else ".")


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


def _reader(lines: Iterator[str], separator: str, *, strict: bool = False) -> csv._reader:
    if separator == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_separator(lines: list[str]) -> str:
    """The separator that splits most rows alike, and into cells that make sense."""
    best, best_score = _NO_SEPARATOR, (0.0, 0)
    for separator in (*_SEPARATORS, " "):
        if (separator == " " and best_score[0]) or not any(separator in line for line in lines):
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
        score = (len(numeric) + sum(len(row) == width for row in split) / 2, 0)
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


def _read_regular(
    data: bytes, start: int, stop: int, separator: str, cells: int, width: int
) -> pa.Table | None:
    """Read with Arrow, or return None unless every line is one row of `cells` cells."""
    if stop <= start:
        return None
    names = list(map(str, range(cells)))
    quotes = data.find(b'"', start, stop) >= 0
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:stop]),
            arrow_csv.ReadOptions(column_names=names, block_size=max(1 << 22, cells << 12)),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=quotes, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, TEXT)),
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
    data: bytes, separator: str, width: int, first_row: int, report: Report
) -> Iterator[pa.Table]:
    """Read rows of any length with Python, a batch at a time."""
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n")
    reader = _reader(lines, separator)
    batch: list[list[str]] = []
    short = []
    number, line = first_row - 1, 0
    try:
        for number, row in enumerate(reader, start=first_row):
            if reader.line_num > line + 1 and _swallowed_rows(row, separator, width):
                raise _unclosed_quote(number)
            line = reader.line_num
            if len(row) != width and any(kind_of(c) == Kind.NUMBER for c in row[1:]):
                if extent(row) > width and not _is_prose(row):
                    raise InputError(
                        f"Row {number} has {extent(row)} cells, but the table has {width} "
                        f"columns: {quoted(separator.join(row))}. Quote cells that hold "
                        f"{separator!r}, or give {spelled('separator')} or {spelled('header')}."
                    )
                if len(row) < width:
                    short.append(number)
            if len(row) > width and extent(row) > width and _is_prose(row):
                row = [separator.join(row)]
            elif len(row) > width and extent(row) > width:
                row = [*row[: width - 1], separator.join(row[width - 1 :])]
            batch.append(row)
            if len(batch) * width >= _CELLS_AT_ONCE:
                yield text_columns(batch, width)
                batch = []
    except csv.Error:
        raise _unclosed_quote(number + 1) from None
    if short:
        report.doubt(f"Too few cells in {row_ranges(short)}: took the last ones as missing.")
    yield text_columns(batch, width)


def _is_prose(row: list[str]) -> bool:
    """A footnote that happens to hold separators."""
    return kind_of(row[0]) == Kind.TEXT and (row[0].count(" ") > 2 or ": " in row[0])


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
