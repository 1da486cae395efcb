"""Move data between NumPy and Arrow through their buffers.

`pyarrow.array` and `Array.to_numpy` import pandas, which takes longer than reading most files.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

_CODES_AT_ONCE = 1 << 15


def from_numpy(values: np.ndarray) -> pa.Array:
    """Numbers, booleans or dates as an Arrow array, with NaN and NaT as nulls."""
    kind = pa.from_numpy_dtype(values.dtype)
    valid = _bits(values == values) if values.dtype.kind in "fM" else None
    if values.dtype.kind == "b":
        return pa.Array.from_buffers(kind, len(values), [None, _bits(values)])
    if values.dtype.kind == "M":
        values = values.astype(np.int32 if kind == pa.date32() else np.int64)
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(kind, len(values), [valid, data])


def from_texts(texts: Sequence[str | None]) -> pa.Array:
    """Text as an Arrow array, with None as null."""
    encoded = [b"" if text is None else text.encode(errors="replace") for text in texts]
    offsets = np.zeros(len(encoded) + 1, dtype=np.int64)
    np.cumsum(np.fromiter(map(len, encoded), np.int64, len(encoded)), out=offsets[1:])
    valid = _bits(np.array([text is not None for text in texts])) if None in texts else None
    buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(encoded), buffers)


def to_numpy(array: pa.Array, dtype: type[np.number], null: float) -> np.ndarray:
    """An array whose buffer holds `dtype`. Without nulls, the result is a read-only view."""
    if not len(array):
        return np.empty(0, dtype)
    valid, data = array.buffers()[:2]
    end = array.offset + len(array)
    values = np.frombuffer(data, dtype, end)[array.offset :]
    if not array.null_count:
        return values
    bits = np.unpackbits(np.frombuffer(valid, np.uint8), count=end, bitorder="little")
    return np.where(bits[array.offset :], values, np.array(null, dtype))


def look_up(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """values[codes], in pieces: NumPy first widens the codes, which should stay in the cache."""
    flat, result = codes.ravel(), np.empty(codes.size, values.dtype)
    for start in range(0, len(flat), _CODES_AT_ONCE):
        piece = slice(start, start + _CODES_AT_ONCE)
        values.take(flat[piece], out=result[piece], mode="clip")
    return result.reshape(codes.shape)


def _bits(flags: np.ndarray) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))
