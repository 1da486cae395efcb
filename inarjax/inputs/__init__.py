"""Turn arrays, data frames and files into a `Panel`."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from inarjax.inputs.options import FileOptions, Layout, checked
from inarjax.panel import Panel

__all__ = ["FileOptions", "Layout", "as_panel"]


def as_panel(data: Any, **options: Unpack[FileOptions]) -> Panel:
    """The panel that `data` holds."""
    checked(options)
    if isinstance(data, Panel):
        return data
    if hasattr(data, "columns"):
        return Panel(data.to_numpy(dtype=float).T, tuple(map(str, data.columns)))
    if isinstance(data, list | tuple) and len({np.shape(row) for row in data}) > 1:
        return Panel(tuple(np.asarray(row, dtype=float) for row in data))
    values = np.asarray(data)
    values = values.astype(float) if values.dtype == object else values
    return Panel(np.atleast_2d(values), single=values.ndim == 1)
