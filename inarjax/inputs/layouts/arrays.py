"""Turn arrays, lists and mappings of sequences into a panel."""

from __future__ import annotations

import decimal
import numbers
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.numbers import parse_numbers
from inarjax.inputs.cells.objects import is_missing, is_sequence, library_of
from inarjax.inputs.layouts.counts import difference
from inarjax.inputs.layouts.names import unique_names
from inarjax.inputs.notes import Notes, quoted
from inarjax.inputs.options import Options
from inarjax.panels.panel import Panel


def array_panel(data: Any, options: Options, notes: Notes) -> Panel:
    options.refuse_all_but(
        ["cumulative", "decimal"], "an array or a list, which has no columns or dates"
    )
    if isinstance(data, Mapping):
        panel = _from_rows(list(data.values()), options, notes)
        panel = replace(panel, names=unique_names(list(map(str, data)), notes))
    elif hasattr(data, "__array__") and np.ndim(data) > 0:
        panel = _from_array(data, options, notes)
    elif is_sequence(data) and not hasattr(data, "toarray"):
        panel = _from_list(list(data), options, notes)
    else:
        raise InputError(
            f"Cannot take counts from {type(data).__name__}. Give an array, a list, a mapping "
            "of series, a data frame or the path of a file."
        )
    if not len(panel):
        raise InputError("The data hold no series.")
    if options.cumulative:
        rows = difference(panel.block(np.arange(len(panel))).astype(float), notes)
        ragged = isinstance(panel.values, tuple)
        cut = (row[:length] for row, length in zip(rows, panel.lengths, strict=True))
        panel = replace(panel, values=tuple(cut) if ragged else rows)
    return panel


def _from_array(data: Any, options: Options, notes: Notes) -> Panel:
    array = data if np.ma.isMaskedArray(data) else np.asarray(data)
    if array.ndim > 2:
        raise InputError(f"An array must be (time,) or (series, time), not {array.shape}.")
    if array.dtype.kind in "OUST":
        return _from_list(array.tolist(), options, notes)
    if array.dtype.kind in "cmM" or array.dtype.names:
        raise InputError(f"An array of {array.dtype} cannot hold counts.")
    if array.ndim == 2 and array.shape[0] > array.shape[1] == 1:
        notes.doubt(
            f"An array of shape {array.shape} is {len(array):,} series of one period, since time "
            "is the last axis. Transpose it if it is one series."
        )
    values = _numeric(array)
    return Panel(np.atleast_2d(values), single=values.ndim == 1)


def _numeric(array: np.ndarray) -> np.ndarray:
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(float), np.nan)
    array = np.asarray(array)
    if array.dtype.kind == "b":
        return array.view(np.uint8)
    return array if array.dtype.kind in "iuf" else array.astype(float)


def _from_list(items: list[Any], options: Options, notes: Notes) -> Panel:
    if any(isinstance(item, Mapping) for item in items[:1]):
        raise InputError("This is a list of records. Make a data frame of it first.")
    if not any(map(is_sequence, items)):
        return replace(_from_rows([items], options, notes), single=True)
    return _from_rows(items, options, notes)


def _from_rows(items: list[Any], options: Options, notes: Notes) -> Panel:
    rows, problems = [], {}
    for number, item in enumerate(items):
        if is_sequence(item):
            row, problem = _series(item, options, notes)
        else:
            row, problem = np.empty(0), f"{item!r:.60} is not a sequence of counts"
        rows.append(row)
        if problem:
            problems[number] = problem
    if len(set(map(len, rows))) == 1:
        return Panel(np.stack(rows), problems=problems)
    return Panel(tuple(rows), problems=problems)


def _series(item: Any, options: Options, notes: Notes) -> tuple[np.ndarray, str | None]:
    """One series as floats, and what is wrong with its first cell that is no number."""
    if library_of(item) == "pyarrow":
        item = item.to_pylist()
    if hasattr(item, "__array__"):
        item = np.asanyarray(item)
        if item.ndim == 1 and item.dtype.kind in "biuf":
            return _numeric(item).astype(float, copy=False), None
    cells = list(item)
    if set(map(type, cells)) <= {int, float} and max(map(abs, cells), default=0) < 1e300:
        return np.array(cells, dtype=float), None
    values = np.full(len(cells), np.nan)
    texts: dict[int, str] = {}
    faults = []
    for position, cell in enumerate(cells):
        if (
            getattr(cell, "ndim", None) == 0
            and not isinstance(cell, np.generic)
            and not is_missing(cell)
        ):
            cell = cell.item()
        if isinstance(cell, str):
            texts[position] = str(cell)
        elif isinstance(cell, int) and abs(cell) > sys.float_info.max:
            values[position] = np.inf if cell > 0 else -np.inf
        elif isinstance(cell, numbers.Real | decimal.Decimal | np.bool_) and not isinstance(
            cell, np.timedelta64
        ):
            values[position] = float(cell)
        elif not is_missing(cell):
            faults.append(position)
    if texts:
        values[list(texts)], faulty = parse_numbers(list(texts.values()), options, notes)
        faults += np.array(list(texts))[faulty].tolist()
    if not faults:
        return values, None
    first = min(faults)
    return values, f"{quoted(str(cells[first]))} at position {first} is not a number"
