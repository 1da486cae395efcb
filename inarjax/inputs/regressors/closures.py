"""Closed periods, from dates or marks. Their counts are set aside, and forecast as 0."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from inarjax.errors import InputError
from inarjax.inputs.regressors.categories import Coded, Matrix, as_numbers
from inarjax.inputs.regressors.given import as_column
from inarjax.panels.timeaxis import TimeAxis

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_YEARLY, _DATE = re.compile(r"\d\d-\d\d"), re.compile(r"\d{4}-\d\d-\d\d")
_LABEL = re.compile(r"\d{4}-W?\d\d|-?\d+")  # a month, a numbered week, a year or a number


class Closures(NamedTuple):
    """The parts of a `closed` argument."""

    dates: tuple[str, ...] = ()
    column: str | None = None
    marks: Any = None

    @classmethod
    def of(cls, closed: Any) -> Closures:
        if closed is None:
            return cls()
        items = np.atleast_1d(np.asarray(list(closed) if isinstance(closed, set) else closed))
        if items.dtype.kind == "M":
            items = items.astype("datetime64[D]").astype(object)
        if not all(isinstance(item, str | datetime.date) for item in items):
            return cls(marks=closed)
        texts = [str(item) if isinstance(item, str) else f"{item:%Y-%m-%d}" for item in items]
        columns = [text for text in texts if not _is_date(text)]
        if len(columns) > 1:
            raise InputError(
                "closed takes dates such as '2024-12-25', '12-25' or 'Sunday', and at most one "
                f"column's name, not {columns[0]!r} and {columns[1]!r}"
            )
        return cls(tuple(filter(_is_date, texts)), next(iter(columns), None))


def _is_date(text: str) -> bool:
    if not re.fullmatch(r"[-\d][-\d/.W: ]*", text):
        return text.casefold() in _WEEKDAYS
    with suppress(ValueError):
        if _YEARLY.fullmatch(text) or _DATE.fullmatch(text):
            return bool(datetime.date.fromisoformat(text if len(text) > 5 else f"2000-{text}"))
    if _LABEL.fullmatch(text):
        return True
    raise InputError(f"closed takes dates such as '2024-12-25', or '12-25' for MM-DD, not {text!r}")


def _days(time: TimeAxis, positions: Int[np.ndarray, " n"]) -> np.ndarray:
    moments = time.at(positions)
    if time.zone:
        import pandas as pd

        local = pd.DatetimeIndex(moments, tz="UTC").tz_convert(time.zone)
        moments = local.tz_localize(None).to_numpy()
    return moments.astype("datetime64[D]")


def _matches(date: str, time: TimeAxis, positions: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    daily = time.unit == "microsecond" or (time.unit.endswith("day") and time.step == 1)
    if daily and not _LABEL.fullmatch(date):
        days = _days(time, positions)
        if date.casefold() in _WEEKDAYS:
            return (days.astype(int) + 3) % 7 == _WEEKDAYS.index(date.casefold())
        return np.char.endswith(days.astype(str), date)
    for names in (time.at(positions).astype(str).tolist(), list(map(time.label, positions))):
        alike = re.sub(r"\d+", "0", date) == re.sub(r"\d+", "0", names[0])
        # A date between two periods is a mistake, where one beyond them all is for later.
        between = _DATE.fullmatch(date) and names[0] < date < names[-1] and date not in names
        if alike and not between:
            return np.array(names) == date
    raise InputError(
        f"closed has {date!r}, which is not a period of these data: they are {time.describe()}, "
        f"such as {time.label(0)!r}"
    )


def on_dates(
    dates: Sequence[str], time: TimeAxis | None, positions: Int[np.ndarray, "*shape"]
) -> Bool[np.ndarray, "*shape"]:
    """Which of these periods, future ones included, fall on one of the dates."""
    if not dates or not positions.size:
        return np.zeros(positions.shape, bool)
    if time is None:
        raise InputError("closed has dates, but the data have none: mark the periods with True")
    span = np.arange(positions.min(), positions.max() + 1)
    return np.any([_matches(date, time, span) for date in dates], axis=0)[positions - span[0]]


def marked(marks: Matrix | Coded | Any, shape: tuple[int, int]) -> Bool[np.ndarray, "series time"]:
    """A missing mark is an open period."""
    numbers = as_column(as_numbers("closed", marks), "closed", shape)
    if not np.isin(np.nan_to_num(numbers), (0, 1)).all():
        raise InputError("closed must mark each period with true or false, or with 1 or 0")
    return numbers == 1
