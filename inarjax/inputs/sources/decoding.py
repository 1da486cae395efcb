"""Turn the bytes of a text file into UTF-8 with plain line ends."""

from __future__ import annotations

import codecs
import re

import numpy as np
import pyarrow as pa

from inarjax.errors import InputError
from inarjax.inputs.notes import Notes
from inarjax.inputs.options import spelled

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE_BYTES = 65_536
_WESTERN = "Windows-1252"
# What spreadsheets save in. Offered rarer ones too, the detector picks them on short names.
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "big5", "cp949"]


def as_utf8(data: bytes, encoding: str | None, notes: Notes) -> bytes:
    encoding = encoding or _marked_encoding(data)
    # One pass shows that the usual file is ASCII and has no zero byte.
    plain = encoding is None and np.frombuffer(data, np.int8).min(initial=1) > 0
    if encoding is None and not plain and not _is_utf8(data):
        _refuse_damaged_utf8(data)
        encoding = _guess_code_page(data)
        notes.add(
            f"Read the text as {encoding}. If names look wrong, give {spelled('encoding')}.",
            doubtful=encoding != _WESTERN,
        )
    if encoding is not None:
        try:
            data = data.decode(encoding).removeprefix("\ufeff").encode()
        except LookupError:
            raise InputError(f"{spelled('encoding')}: {encoding!r} is not known.") from None
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"Line {line} is not {encoding} text. Give the right {spelled('encoding')}."
            ) from None
    if not plain and b"\0" in data:
        line = data.count(b"\n", 0, data.index(0)) + 1
        raise InputError(
            f"Line {line} holds a zero byte: the file is damaged, or not text, Excel, Parquet or R."
        )
    if b"\r" in data:
        # A doubled carriage return comes of writing CRLF to a text-mode file on Windows.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of unmarked UTF-16, show."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:1000:2], data[1:1000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    # Arrow checks in place, where decoding would copy the file.
    offsets = pa.py_buffer(bytes(8) + len(data).to_bytes(8, "little"))
    text = pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(data)])
    try:
        text.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _refuse_damaged_utf8(data: bytes) -> None:
    """Read as a code page, UTF-8 with a stray byte would have every accented name spoilt."""
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    latin = len(re.findall("[\u00c0-\u017f]", text[:_SAMPLE_BYTES]))
    sound = len(text) - len(text.encode("ascii", "ignore")) - broken
    if latin >= broken or sound > 10 * broken:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"The file is UTF-8, but line {line} is not. Correct it, or give {spelled('encoding')}."
        )


def _guess_code_page(data: bytes) -> str:
    first = re.search(rb"[\x80-\xff]", data)
    start = data.rfind(b"\n", 0, first.start() if first else 0) + 1
    sample = data[start : start + _SAMPLE_BYTES]
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    # Accents come singly, and there detectors often mistake the commonest code page for another.
    if sum(run for run in runs if run > 2) > sum(runs) / 3:
        from charset_normalizer import from_bytes

        words = re.findall(rb"[^,;\t\n\r\"]*[\x80-\xff][^,;\t\n\r\"]*", sample[:8192])
        if best := from_bytes(b" ".join(dict.fromkeys(words)), cp_isolation=_CODE_PAGES).best():
            return best.encoding
    unassigned = any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d")
    return "latin-1" if unassigned else _WESTERN
