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
from collections.abc import Callable
from typing import IO, Any

import pyarrow as pa

from inarjax.errors import InputError
from inarjax.inputs.notes import Notes, listed
from inarjax.inputs.options import PANEL_GB, TABLE_OPTIONS, UNPACKED_GB, Options, beyond_limit
from inarjax.inputs.sources.decoding import as_utf8
from inarjax.inputs.sources.delimited import read_delimited
from inarjax.inputs.sources.frames import arrow_table
from inarjax.inputs.sources.table import Table

_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "mimetype", "[Content_Types].xml"}
_OTHER_ARCHIVES = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "an Apple Numbers or Pages document",
}
_OTHER_FORMATS = {
    rb"\$FL[23]@|\$FL[23].{56}[\x00\x02\x03]": "an SPSS file",
    rb"\0{12}\xc2\xea\x81\x60": "a SAS data set",
    rb"HEADER RECORD\*{7}": "a SAS transport file",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF": "an HDF5 or NetCDF file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"SQLite format 3\0": "an SQLite database",
    rb".{8}DUCK.\0": "a DuckDB database",
    rb"\0\x01\0\0Standard (Jet|ACE) DB": "an Access database",
    rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{8}\0\0": "a dBase file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x93NUMPY": "a NumPy file",
    rb"ORC[\0-\x08\x0b-\x1f]|ORC\n.{0,20}\0": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image, not text",
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard",
    rb"\x04\x22\x4d\x18": "packed with LZ4",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar[\0 ]": "a tar archive",
}
_JSON = rb'\s*(?:[\[{]\s*["{\[]|\[(?:[-+\d\s,.eE]|null|NaN|true|false)*+(?:\]?\s*$|"))'
_BYTES_AT_ONCE = 1 << 24


def read_table(source: str | os.PathLike[str] | IO[bytes], options: Options, notes: Notes) -> Table:
    packed = _content(source)
    limit = options.most_bytes(len(packed), UNPACKED_GB)
    data = _unpacked(packed, limit)
    if not data or data.isspace():
        raise InputError("The file is empty.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from inarjax.inputs.sources.workbooks import read_workbook

        options.refuse_all_but([*TABLE_OPTIONS, "sheet", "header"], "a workbook")
        return read_workbook(data, limit, options, notes)
    if re.match(rb"RD[XAB][23]\r?\n|X\n\0\0|B\n[\x02\x03]\0|A\r?\n[23]\r?\n\d{6}\r?\n", data):
        from inarjax.inputs.sources.rfiles import read_r

        options.refuse_all_but([*TABLE_OPTIONS, "sheet"], "an R file")
        return read_r(data, options, notes)
    if re.match(rb"PAR1[\0\x15]|ARROW1\0", data):
        options.refuse_all_but(TABLE_OPTIONS, "a Parquet or Arrow file")
        return arrow_table(_read_columnar(data, options), first_row=1)
    if re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", data):
        from inarjax.inputs.sources.records import read_stata

        options.refuse_all_but(TABLE_OPTIONS, "a Stata file")
        return read_stata(data, options, notes)
    for magic, name in _OTHER_FORMATS.items():
        if re.match(magic, data, re.DOTALL):
            raise _other_format(name)
    data = as_utf8(data, options.encoding, notes)
    if re.match(rb"\s*<[!?a-zA-Z][^,;\t\n]*(?:>\s*[<\n]|\?>)", data[:1000]):
        raise _other_format("HTML or XML")
    if re.match(_JSON, data):
        from inarjax.inputs.sources.records import read_json

        options.refuse_all_but([*TABLE_OPTIONS, "encoding"], "a JSON file")
        return read_json(data, notes)
    options.refuse_all_but([*TABLE_OPTIONS, "encoding", "separator", "header"], "a text file")
    return read_delimited(data, options, notes)


def _other_format(name: str) -> InputError:
    return InputError(f"This is {name}. Save the table as CSV, Excel or Parquet.")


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


def _unpacked(data: bytes, limit: int) -> bytes:
    try:
        for magic, opened in _PACKINGS.items():
            if re.match(magic, data):
                with opened(io.BytesIO(data)) as stream:
                    return _at_most(stream, limit)
        if not data.startswith(b"PK\x03\x04"):
            return data
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > limit:
                raise beyond_limit("It unpacks to", limit)
            names = [n for n in archive.namelist() if not re.search("/$|^__MACOSX/", n)]
            if len(names) == 1:
                with archive.open(names[0]) as stream:
                    return _at_most(stream, limit)
    except InputError:
        raise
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
    for part in set(names) & set(_OTHER_ARCHIVES):
        raise _other_format(_OTHER_ARCHIVES[part])
    if not _WORKBOOK_PARTS & set(names):
        raise InputError(f"The archive holds {listed(names)}. Unpack it and give one file.")
    return data


def _at_most(stream: IO[bytes], limit: int) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(_BYTES_AT_ONCE):
        if content.tell() + len(piece) > limit:
            raise beyond_limit("It unpacks to", limit)
        content.write(piece)
    return content.getvalue()


def _read_columnar(data: bytes, options: Options) -> pa.Table:
    import pyarrow.parquet as pq

    try:
        if data.startswith(b"PAR1"):
            file, limit = (
                pq.ParquetFile(pa.BufferReader(data)),
                options.most_bytes(len(data), PANEL_GB),
            )
            if 8 * file.metadata.num_rows * file.metadata.num_columns > limit:
                raise beyond_limit(f"Its {file.metadata.num_rows:,} rows take", limit)
            return file.read()
        return pa.ipc.open_file(pa.BufferReader(data)).read_all()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet or Arrow file is damaged or cut short: {error}") from None
