"""Say what a Python object is, without importing the library that it comes from."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping

import numpy as np


def library_of(data: object) -> str | None:
    """The package that the class of `data`, or one of its bases, comes from, if one of frames."""
    packages = (base.__module__.partition(".")[0] for base in type(data).__mro__)
    return next((name for name in packages if name in ("pandas", "polars", "pyarrow")), None)


def is_missing(cell: object) -> bool:
    pandas = sys.modules.get("pandas")
    if (
        cell is None
        or cell is np.ma.masked
        or (pandas and (cell is pandas.NA or cell is pandas.NaT))
    ):
        return True
    return isinstance(cell, float | np.floating) and cell != cell


def is_sequence(item: object) -> bool:
    unordered = isinstance(item, str | bytes | Mapping | set | frozenset)
    return isinstance(item, Iterable) and not unordered and getattr(item, "ndim", 1) > 0
