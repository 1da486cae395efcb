"""Covariates in the forms that users give them."""

from __future__ import annotations

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import UNDATED_FORMS, parse_time, range_ends
from inarjax.inputs.cells.numbers import category_codes
from inarjax.inputs.cells.objects import is_missing
from inarjax.inputs.regressors.categories import Coded, Given
from inarjax.panels.matching import places_among
from inarjax.panels.panel import EXPOSURE, MARKS, Panel, shared_if_equal

Columns = dict[str, Float[np.ndarray, "series time"]]


def is_path(value: Any) -> bool:
    """Text is a path if it has an extension and such a file exists."""
    if not isinstance(value, str):
        return isinstance(value, os.PathLike)
    return bool(os.path.splitext(value)[1]) and os.path.isfile(os.path.expanduser(value))


def column_names(value: Any) -> tuple[str, ...]:
    """The names in `value` that refer to columns, if it does not hold numbers."""
    parts = value if isinstance(value, list | tuple) else [value]
    if not all(
        isinstance(each, str | os.PathLike) or hasattr(type(each), "columns") for each in parts
    ):
        return ()
    return tuple(each for each in parts if isinstance(each, str) and not is_path(each))


def _date_text(value: Any) -> str | None:
    text = str(value) if isinstance(value, str | datetime.date | np.datetime64) else ""
    time = parse_time(text) if text[:1].isdigit() else None
    return text if time and time.form not in UNDATED_FORMS else None


def date_range(item: Any) -> tuple[str, str] | None:
    """The ends of a pair of dates, or of a text such as "2024-03-01..2024-03-05"."""
    if isinstance(item, str):
        return range_ends(item)
    if isinstance(item, tuple | list) and len(item) == 2:
        first, last = map(_date_text, item)
        return (first, last) if first and last else None
    return None


def table_of(ranges: Sequence[tuple[str, str]]) -> dict[str, list[str]]:
    return {"start": [first for first, _ in ranges], "end": [last for _, last in ranges]}


def listed_dates(value: Any) -> Any:
    """A list of distinct dates and ranges as their table, and so a dict by date; else itself."""
    if isinstance(value, Mapping) and value and all(map(_date_text, value)):
        return {"date": list(map(_date_text, value)), "event": list(value.values())}
    dates = getattr(getattr(value, "dtype", None), "kind", "") == "M"
    ranges = []
    for item in value if dates or isinstance(value, list | tuple | set) else ():
        day = _date_text(item)
        ends = date_range(item) or (
            day and getattr(parse_time(day), "form", "") == "date" and (day, day)
        )
        if not ends:
            return value
        ranges.append(ends)
    return table_of(ranges) if ranges and len(set(ranges)) == len(ranges) else value


def by_series(closed: Any, counts: Panel) -> Any:
    """A dict with a list of dates and ranges for some of the series as their table; else itself."""
    if not isinstance(closed, Mapping) or not any(str(name) in counts for name in closed):
        return closed
    table: dict[str, list[str]] = {"unique_id": [], "start": [], "end": []}
    for name, dates in closed.items():
        own = listed_dates([dates] if isinstance(dates, str) else dates)
        if not isinstance(own, dict) or "start" not in own:
            return closed
        for column, values in (own | {"unique_id": [str(name)] * len(own["start"])}).items():
            table[column] += values
    return table


def _numbers(value: Any, name: str) -> np.ndarray:
    if getattr(getattr(value, "dtype", None), "kind", "") == "M":
        raise InputError(f"{name} holds dates, but the counts have no periods to match them with")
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
    return shared_if_equal(np.broadcast_to(numbers, shape))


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


def one_column(value: Any, name: str, shape: tuple[int, int]) -> np.ndarray | Coded:
    """A covariate, the exposure or the marks of closed periods."""
    if hasattr(value, "columns") and value.shape[1] == 1:
        value = np.asarray(value)[:, 0]
    titles = {EXPOSURE: "exposure", **MARKS}
    return _as_numbers_or_text(value, titles.get(name, f"exog {name!r}"), shape)


def in_order_of(value: Any, counts: Panel) -> Any:
    """A wide frame with its columns in the order of the series, if they have their names."""
    if counts.names is None or not hasattr(value, "columns"):
        return value
    titles = list(getattr(value, "column_names", value.columns))
    places = places_among(counts.names, list(map(str, titles)))
    return value if (places < 0).any() else np.array([value[titles[at]] for at in places.tolist()])


def as_columns(exog: Any, shape: tuple[int, int]) -> Columns:
    """Covariates by name, from a mapping, a frame with a row a period, or an array.

    An array is (time,), (time, covariates), (series, time) or (series, time, covariates).
    """
    return _by_name(exog, shape, as_column)


def given_columns(exog: Any, shape: tuple[int, int], wanted: Sequence[str] = ()) -> Given:
    """As `as_columns`, where a named covariate may also hold text. A frame may have others too."""
    if wanted and hasattr(exog, "columns"):
        titles = getattr(exog, "column_names", exog.columns)
        exog = {name: exog[name] for name in titles if str(name) in wanted}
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


def carried(panel: Panel, names: Sequence[str]) -> Given:
    """The covariates that were read with the counts."""
    if unknown := [name for name in names if name not in panel.covariates]:
        raise InputError(f"the data have no covariate {unknown[0]!r}: name it when reading them")
    columns, labels = panel.covariates, panel._labels
    return {n: Coded(columns[n], labels[n]) if n in labels else columns[n] for n in names}
