"""Reading the members of a zip archive without believing the sizes that it declares."""

from __future__ import annotations

import math
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

_BYTES_AT_ONCE = 1 << 22


def _open(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    # The other methods expand all that they are given at once, by a factor of up to millions.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by an unexpected method")
    return archive.open(name)


def _rest(member: IO[bytes], most: float = math.inf) -> bytearray:
    """Memory grows only with the bytes that are there. Reaching the end verifies the checksum."""
    content = bytearray()
    while len(content) <= most and (piece := member.read(_BYTES_AT_ONCE)):
        content += piece
    return content


def read_bytes(archive: zipfile.ZipFile, name: str) -> bytearray:
    with _open(archive, name) as member:
        return _rest(member)


def read_array(
    archive: zipfile.ZipFile, name: str, kinds: str, *shapes: tuple[int | None, ...]
) -> np.ndarray:
    """`name`.npy, if it has one of these dtype `kinds` and `shapes`. None stands for any side."""
    with _open(archive, f"{name}.npy") as member:
        if npy.read_magic(member) != (1, 0):
            raise ValueError(f"{name} is in an unexpected version of NumPy's format")
        shape, fortran_order, dtype = npy.read_array_header_1_0(member)
        fits = (
            all(side in (None, found) for side, found in zip(each, shape, strict=True))
            for each in shapes
            if len(each) == len(shape)
        )
        if dtype.kind not in kinds or not any(fits):
            raise ValueError(f"{name} cannot be an array of {dtype} with shape {shape}")
        size = math.prod(shape) * dtype.itemsize
        if len(content := _rest(member, size)) != size:
            raise ValueError(f"{name} does not hold the {size:,} bytes that it declares")
    return np.frombuffer(content, dtype).reshape(shape, order="F" if fortran_order else "C")
