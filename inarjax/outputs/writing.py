"""Hand columns of results to the user: as a data frame, a file or standard output."""

from __future__ import annotations

import contextlib
import csv
import gzip
import io
import json
import os
import re
import secrets
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.formulas import guard

if TYPE_CHECKING:
    import pyarrow as pa

    from inarjax.panels.panel import FrameKind

Columns = Mapping[str, np.ndarray]
Place = str | os.PathLike[str]

_FORMATS = {".csv": "csv", ".tsv": "tsv", ".json": "json", ".parquet": "parquet", ".pq": "parquet"}
_ROWS_AT_ONCE = 65_536
# Control characters, line separators, overrides of the writing direction and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str, encoding: str | None = None) -> str:
    """Text with escapes such as \\x1b for controls, line ends and what `encoding` lacks."""
    text = _UNPRINTABLE.sub(lambda found: ascii(found.group())[1:-1], text)
    return text.encode(encoding, "backslashreplace").decode(encoding) if encoding else text


def to_frame(columns: Columns, kind: FrameKind) -> Any:
    """A data frame of these columns. NaN stays NaN in pandas and is null in Polars and Arrow."""
    if kind == "pandas":
        import pandas as pd

        return pd.DataFrame(dict(columns))
    if kind == "polars":
        import polars as pl

        return pl.from_arrow(_to_arrow(columns))
    return _to_arrow(columns)


def write_table(
    columns: Columns, destination: Place | None, *, inputs: Iterable[Place] = ()
) -> None:
    """Write CSV, TSV, JSON (each also as .gz) or Parquet, by extension.

    "-" and None mean CSV on standard output. A file appears whole or not at all, and never
    replaces one of `inputs`.
    """
    check_destination(destination, inputs)
    if destination is None or destination == "-":
        print_bytes(_delimited(columns, ","))
        return
    form, zipped = _format_of(destination)
    with atomic_path(destination) as path, path.open("wb") as file:
        if form == "parquet":
            import pyarrow.parquet as pq

            pq.write_table(_to_arrow(columns), file)
            return
        separator = "\t" if form == "tsv" else ","
        pieces = _json(columns) if form == "json" else _delimited(columns, separator)
        if not zipped:
            file.writelines(pieces)
            return
        # No name or time in the header: the same table gives the same bytes.
        with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
            packed.writelines(pieces)


def check_destination(
    destination: Place | None, inputs: Iterable[Place] = (), *, table: bool = True
) -> None:
    """Raise `InputError` now for what would stop the writing later.

    With `table=False` any extension is accepted, for files other than `write_table`'s.
    """
    sources = {_identity(sys.stdin if each == "-" else each) for each in inputs} - {None}
    if destination is None or destination == "-":
        if _identity(sys.stdout) in sources:
            raise InputError("Will not write over the input: standard output goes to that file.")
        return
    name = os.path.expanduser(destination)
    path = Path(os.path.realpath(name))
    if os.path.isdir(path) or name.endswith(("/", os.sep)):
        raise InputError(f"Cannot write {name}: it is a folder. Give a file name.")
    if not os.path.isdir(path.parent):
        raise InputError(f"Cannot write {name}: the folder {Path(name).parent} does not exist.")
    if _identity(path) in sources:
        raise InputError(f"Will not write over the input {name}. Choose another name.")
    needed = [name] if _is_stream(name) else [path.parent, *filter(os.path.exists, [path])]
    if not all(os.access(place, os.W_OK) for place in needed):
        raise InputError(f"Cannot write {name}: permission denied.")
    if table:
        _format_of(name)


@contextlib.contextmanager
def atomic_path(destination: Place) -> Iterator[Path]:
    """Yield an empty temporary file that replaces `destination` if the block succeeds.

    The temporary name has the same extension. A link is followed, and a file that is replaced
    keeps its permissions.
    """
    name = os.path.expanduser(destination)
    with _failures_named(name):
        if _is_stream(name):
            yield Path(name)
            return
        path = Path(os.path.realpath(name))
        temporary = path.with_name(f".{secrets.token_hex(6)}-{path.name[-40:]}")
        try:
            # Unlike mkstemp, this leaves the permissions to the user's umask.
            temporary.touch(exist_ok=False)
            if path.is_file():
                shutil.copymode(path, temporary)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()


def reason_for(error: OSError) -> str:
    """The system's words, without those that Arrow wraps around them."""
    return os.strerror(error.errno) if error.errno else str(error)


@contextlib.contextmanager
def _failures_named(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:  # the reader has seen enough, which is no failure
        raise
    except OSError as error:
        raise InputError(f"Cannot write {name}: {reason_for(error)}.") from error


def _is_stream(place: Place) -> bool:
    """A pipe or device is written to, since a rename would replace it."""
    return os.path.exists(place) and not (os.path.isfile(place) or os.path.isdir(place))


def _identity(place: Place | IO[str]) -> tuple[int, int] | None:
    """What tells an ordinary file from all others, under any name or behind a redirection."""
    try:
        if isinstance(place, str | os.PathLike):
            found = os.stat(os.path.expanduser(place))
        else:
            found = os.fstat(place.fileno())
    except (OSError, ValueError, AttributeError):
        return None
    return (found.st_dev, found.st_ino) if stat.S_ISREG(found.st_mode) else None


def _format_of(destination: Place) -> tuple[str, bool]:
    name = Path(destination).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    form, zipped = _FORMATS.get(suffix) if suffix else "csv", name.endswith(".gz")
    if form is None or (zipped and form == "parquet"):
        raise InputError(
            f"Cannot write {os.fspath(destination)}: end the name in .csv, .tsv, .json "
            "(each optionally with .gz) or .parquet."
        )
    return form, zipped


def _to_arrow(columns: Columns, *, guarded: bool = False) -> pa.Table:
    import pyarrow as pa

    from inarjax.inputs.cells import arrow

    arrays = []
    for column in map(np.asarray, columns.values()):
        if column.dtype.kind not in "OUT":
            arrays.append(arrow.from_numpy(column))
            continue
        cells = column.tolist()
        if not set(map(type, cells)) <= {str, type(None)}:
            cells = [None if cell is None or cell != cell else str(cell) for cell in cells]
        if guarded:
            changed = {text: safe for text in set(cells) if text and (safe := guard(text)) != text}
            cells = [changed.get(text, text) for text in cells] if changed else cells
        arrays.append(arrow.from_texts(cells))
    return pa.Table.from_arrays(arrays, names=list(columns))


def _delimited(columns: Columns, separator: str) -> Iterator[bytes]:
    import pyarrow as pa
    from pyarrow.csv import WriteOptions, write_csv

    header = io.StringIO()
    csv.writer(header, delimiter=separator).writerow(map(guard, columns))
    yield header.getvalue().removesuffix("\r\n").encode(errors="replace") + b"\n"
    table = _to_arrow({name: _whole_seconds(c) for name, c in columns.items()}, guarded=True)
    # Arrow quotes all text or none, and none reads better where it is safe.
    plain = all(_needs_no_quotes(column) for column in table.columns)
    style = "none" if plain else "needed"
    options = WriteOptions(include_header=False, delimiter=separator, quoting_style=style)
    for batch in table.to_batches(_ROWS_AT_ONCE):
        sink = pa.BufferOutputStream()
        write_csv(batch, sink, options)
        yield sink.getvalue().to_pybytes()


def _needs_no_quotes(column: pa.ChunkedArray) -> bool:
    if column.type != "large_string":
        return True
    # A spreadsheet may split at any of these separators, and so start a cell with a formula.
    return not any(re.search(b'[",;\t\r\n]', chunk.buffers()[2]) for chunk in column.chunks)


def _whole_seconds(column: np.ndarray) -> np.ndarray:
    """Times without a fraction of a second where none has one."""
    column = np.asarray(column)
    if column.dtype.kind != "M" or column.dtype == "datetime64[D]":
        return column
    seconds = column.astype("datetime64[s]")
    return seconds if np.array_equal(seconds, column, equal_nan=True) else column


def _json(columns: Columns) -> Iterator[bytes]:
    """A list of objects, one a line. JSON has no NaN or infinity, so both are null."""
    encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, default=str).encode
    arrays = [_whole_seconds(column) for column in columns.values()]
    yield b"["
    for start in range(0, len(arrays[0]) if arrays else 0, _ROWS_AT_ONCE):
        cells = [_json_cells(array[start : start + _ROWS_AT_ONCE]) for array in arrays]
        rows = (encode(dict(zip(columns, row, strict=True))) for row in zip(*cells, strict=True))
        yield ((",\n" if start else "\n") + ",\n".join(rows)).encode(errors="replace")
    yield b"\n]\n"


def _json_cells(column: np.ndarray) -> list[Any]:
    known = np.isfinite(column) if column.dtype.kind in "fM" else column == column
    cells = (column.astype(str) if column.dtype.kind == "M" else column).astype(object)
    cells[~known] = None
    return cells.tolist()


def print_bytes(pieces: Iterable[bytes]) -> None:
    """Write UTF-8 text to standard output: as it is, or made printable for a terminal."""
    out = sys.stdout
    binary = getattr(out, "buffer", None)
    with _failures_named("to standard output"):
        out.flush()
        for piece in pieces:
            if out.isatty():
                lines = piece.decode().split("\n")
                out.write("\n".join(printable(line, out.encoding) for line in lines))
            elif binary is None:
                out.write(piece.decode())
            else:
                while piece:  # an unbuffered stream takes what fits, and fails only the next time
                    piece = piece[binary.write(piece) or 0 :]
        out.flush()
