"""Covariates in the forms that users give them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from inarjax.errors import InputError
from inarjax.inputs.cells.numbers import category_codes
from inarjax.inputs.cells.objects import is_missing
from inarjax.inputs.reading import read_covariates
from inarjax.inputs.regressors.categories import Coded, Given
from inarjax.panels.panel import Panel

Columns = dict[str, Float[np.ndarray, "series time"]]


def column_names(value: Any) -> tuple[str, ...]:
    """The names, if `value` refers to columns of the data instead of holding numbers."""
    if isinstance(value, str):
        return (value,)
    named = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    return tuple(value) if named else ()


def _numbers(value: Any, name: str) -> np.ndarray:
    try:
        return np.array(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None


def as_column(value: Any, name: str, shape: tuple[int, int]) -> Float[np.ndarray, "series time"]:
    """One covariate, shared by all series or with a row for each."""
    numbers = _numbers(value, name)
    if hasattr(value, "columns"):  # a wide frame has its series in columns
        numbers = numbers.T
    if numbers.shape not in (shape[1:], shape):
        raise InputError(f"{name} has shape {numbers.shape}, but must be {shape[1:]} or {shape}")
    return np.broadcast_to(numbers, shape)


def _as_numbers_or_text(value: Any, name: str, shape: tuple[int, int]) -> np.ndarray | Coded:
    try:
        return as_column(value, name, shape)
    except InputError:
        cells = np.array(value, object)
        texts = ["" if is_missing(cell) else cell for cell in cells.ravel().tolist()]
        if not all(isinstance(text, str) for text in texts):
            raise
        distinct, index = np.unique(texts, return_inverse=True)
        if (found := category_codes(distinct.tolist())) is None:
            raise
    codes = found[0][index].reshape(cells.shape)
    return Coded(as_column(codes.T if hasattr(value, "columns") else codes, name, shape), found[1])


def as_columns(exog: Any, shape: tuple[int, int]) -> Columns:
    """Covariates by name, from a mapping, a frame with a row a period, or an array.

    An array is (time,), (time, covariates), (series, time) or (series, time, covariates).
    """
    return _by_name(exog, shape, as_column)


def given_columns(exog: Any, shape: tuple[int, int]) -> Given:
    """As `as_columns`, where a named covariate may also hold text."""
    return _by_name(exog, shape, _as_numbers_or_text)


def _by_name(exog: Any, shape: tuple[int, int], column: Callable[..., Any]) -> dict[str, Any]:
    if hasattr(exog, "columns"):
        exog = {name: exog[name] for name in getattr(exog, "column_names", exog.columns)}
    elif isinstance(getattr(exog, "name", None), str) and exog.name:
        exog = {exog.name: exog}
    if not isinstance(exog, Mapping):
        numbers = _numbers(exog, "exog")
        if numbers.shape == shape and shape[0] == shape[1] > 1:
            raise InputError("a square exog is ambiguous: give a dict of covariates by name")
        if numbers.shape in (shape[1:], shape):
            numbers = numbers[..., None]
        if numbers.shape[:-1] not in (shape[1:], shape):
            series, length = shape
            raise InputError(
                f"exog has shape {numbers.shape}, but must be ({length},), ({length}, covariates), "
                f"({series}, {length}) or ({series}, {length}, covariates)"
            )
        exog = {f"x{j + 1}": numbers[..., j] for j in range(numbers.shape[-1])}
    return {str(name): column(value, f"exog {name!r}", shape) for name, value in exog.items()}


def is_dated(table: Any, names: Sequence[str] | None = None) -> bool:
    """Whether covariates come with periods or ids of their own, to be matched with the data's."""
    if isinstance(table, os.PathLike | str):
        return True
    index = type(getattr(table, "index", None)).__name__
    columns = set(map(str, getattr(table, "column_names", getattr(table, "columns", ()))))
    keys = columns - set(names) if names is not None else columns & {"ds", "unique_id"}
    return index in ("DatetimeIndex", "PeriodIndex", "MultiIndex") or bool(keys)


def dated_columns(
    table: Any,
    names: Sequence[str],
    panel: Panel,
    first: int,
    length: int,
    layout: Mapping[str, Any],
) -> Given:
    """The table's covariates for the panel's series, in `length` periods from position `first`."""
    assert panel.time is not None
    options = {"id_col": tuple(panel.ids) or None, "weeks": panel.time.weeks, **layout}
    try:
        return aligned(read_covariates(table, names, **options), names, panel, first, length)
    except InputError:
        # A list of events names only its own dates, which do not show the frequency.
        with suppress(InputError):
            found = read_covariates(table, names, **{"freq": panel.time.freq, **options})
            if set(found._labels) == set(names):
                return aligned(found, names, panel, first, length)
        raise


def aligned(found: Panel, names: Sequence[str], panel: Panel, first: int, length: int) -> Given:
    """As `dated_columns`, for a table that has been read."""
    assert panel.time is not None
    start = first if found.time is None else panel.time.offset_of(found.time)
    positions = np.arange(first, first + length) - start
    if not ((positions >= 0) & (positions < found.shape[1])).any():
        raise InputError(f"the covariates have no row for {panel.time.label(first)} or after it")
    row_of = {name: row for row, name in enumerate(found.names or ())}
    rows = np.array(
        [row_of.get(panel.name(row), -1) for row in range(len(panel))] if row_of else [0]
    )
    return placed(found, names, rows, positions[None], len(panel))


def carried(panel: Panel, names: Sequence[str]) -> Given:
    """The covariates that were read with the counts."""
    if unknown := [name for name in names if name not in panel.covariates]:
        raise InputError(f"the data have no covariate {unknown[0]!r}: name it when reading them")
    columns, labels = panel.covariates, panel._labels
    return {n: Coded(columns[n], labels[n]) if n in labels else columns[n] for n in names}


def placed(
    panel: Panel,
    names: Sequence[str],
    rows: Int[np.ndarray, " rows"],
    positions: Int[np.ndarray, "#rows time"],
    count: int,
) -> Given:
    """The panel's covariates at these places, for `count` series. Outside it they are missing."""
    length = panel.shape[1]
    there = (rows >= 0)[:, None] & (positions >= 0) & (positions < length)

    def moved(values: np.ndarray) -> np.ndarray:
        found = np.where(there, values[rows[:, None], np.clip(positions, 0, length - 1)], np.nan)
        return np.broadcast_to(found, (count, positions.shape[1]))

    return {
        name: Coded(moved(each.codes), each.labels) if isinstance(each, Coded) else moved(each)
        for name, each in carried(panel, names).items()
    }
