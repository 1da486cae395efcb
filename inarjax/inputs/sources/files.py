"""Open a file and tell its format from its content, since extensions often mislead."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from typing import IO

import pyarrow as pa

from inarjax.errors import InputError
from inarjax.inputs.notes import Notes, listed
from inarjax.inputs.options import TABLE_OPTIONS, Options
from inarjax.inputs.sources.delimited import read_delimited
from inarjax.inputs.sources.frames import arrow_table
from inarjax.inputs.sources.table import Table

_PACKINGS = (
    (rb"\x1f\x8b", gzip.decompress),
    (rb"BZh[1-9]1AY&SY", bz2.decompress),
    (rb"\xfd7zXZ", lzma.decompress),
)
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}


def read_table(source: str | os.PathLike[str] | IO[bytes], options: Options, notes: Notes) -> Table:
    data = _unpacked(_content(source))
    if not data or data.isspace():
        raise InputError("The file is empty.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from inarjax.inputs.sources.workbooks import read_workbook

        options.refuse_all_but([*TABLE_OPTIONS, "sheet", "header"], "a workbook")
        return read_workbook(data, options, notes)
    if re.match(rb"RD[XAB][23]\r?\n|X\n\0\0|B\n[\x02\x03]\0|A\r?\n[23]\r?\n\d{6}\r?\n", data):
        from inarjax.inputs.sources.rfiles import read_r

        options.refuse_all_but([*TABLE_OPTIONS, "sheet"], "an R file")
        return read_r(data, options, notes)
    if re.match(rb"PAR1[\0\x15]|ARROW1\0", data):
        options.refuse_all_but(TABLE_OPTIONS, "a Parquet or Arrow file")
        return arrow_table(_read_columnar(data), first_row=1)
    options.refuse_all_but([*TABLE_OPTIONS, "encoding", "separator", "header"], "a text file")
    return read_delimited(data, options, notes)


def _content(source: str | os.PathLike[str] | IO[bytes]) -> bytes:
    try:
        if isinstance(source, str | os.PathLike) and source != "-":
            with open(os.path.expanduser(source), "rb") as file:
                return file.read()
        stream = getattr(sys.stdin, "buffer", sys.stdin) if source == "-" else source
        content = stream.read()  # type: ignore[union-attr]
    except FileNotFoundError:
        remote = re.match(r"\w+://", str(source))
        raise InputError(
            "Download the file first." if remote else "There is no such file."
        ) from None
    except IsADirectoryError:
        raise InputError("This is a folder. Give a file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read it: {getattr(error, 'strerror', None) or error}.") from None
    return content.encode(errors="replace") if isinstance(content, str) else content


def _unpacked(data: bytes) -> bytes:
    try:
        for magic, decompress in _PACKINGS:
            if re.match(magic, data):
                return decompress(data)
        if not data.startswith(b"PK\x03\x04"):
            return data
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [n for n in archive.namelist() if not re.search("/$|^__MACOSX/", n)]
            content = archive.read(names[0]) if len(names) == 1 else data
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"The compressed file is damaged or cut short: {error}.") from None
    if "fit.json" in names:
        raise InputError(
            "This is a saved fit, not data. Open it with inarjax.load, or give it to the "
            "subcommand forecast or report."
        )
    if len(names) != 1 and not _WORKBOOK_PARTS & set(names):
        raise InputError(f"The archive holds {listed(names)}. Unpack it and give one file.")
    return content


def _read_columnar(data: bytes) -> pa.Table:
    import pyarrow.parquet as pq

    try:
        if data.startswith(b"PAR1"):
            return pq.ParquetFile(pa.BufferReader(data)).read()
        return pa.ipc.open_file(pa.BufferReader(data)).read_all()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet or Arrow file is damaged or cut short: {error}") from None
