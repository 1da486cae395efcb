"""Closed periods, from dates or marks. Their counts are set aside, and forecast as 0."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.errors import InputError
from inarjax.inputs.cells.flags import as_flags, flag_of, negated
from inarjax.inputs.cells.vocabulary import is_available_name, is_open_name, is_stock_out_name
from inarjax.inputs.notes import Notes, counted
from inarjax.inputs.regressors.categories import Matrix
from inarjax.inputs.regressors.given import date_range, is_path, table_of
from inarjax.panels.panel import CENSORED, MARKS, UNAVAILABLE, Panel, compact, shared_if_equal
from inarjax.panels.timeaxis import TimeAxis

NO_ROWS = "no rows"  # stands among the dates for the periods in which no series has a row
_FEWEST_WEEKS = 4
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_YEARLY, _DATE = re.compile(r"\d\d-\d\d"), re.compile(r"\d{4}-\d\d-\d\d")
_LABEL = re.compile(r"\d{4}-W?\d\d|-?\d+")  # a month, a numbered week, a year or a number


@contextmanager
def _about_censoring() -> Iterator[None]:
    """Censored periods are read by the rules of closed ones, whose errors name that option."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub("^closed", "censored", str(error))) from None


class Closures(NamedTuple):
    """The parts of a `closed` argument, or of an `available` or `censored` one."""

    dates: tuple[str, ...] = ()
    column: str | None = None
    marks: Any = None

    @classmethod
    def with_available(cls, closed: Any, available: Any) -> tuple[Closures, Closures]:
        """A column such as "in_stock" says where a series was available, however it is given."""
        closures = cls.of(closed)
        if available is None and is_available_name(closures.column or ""):
            return closures._replace(column=None), cls(column=closures.column)
        if isinstance(available, str) and not is_path(available):
            return closures, cls(column=available)
        return closures, cls(marks=available)

    @classmethod
    def of_censored(cls, censored: Any) -> Closures:
        with _about_censoring():
            return cls.of(censored)

    @classmethod
    def of(cls, closed: Any) -> Closures:
        if closed is None:
            return cls()
        if hasattr(type(closed), "columns") or is_path(closed) or isinstance(closed, Mapping):
            return cls(marks=closed)
        if isinstance(closed, list | tuple | set | str):
            parts = [closed] if isinstance(closed, str) else list(closed)
            tables = [each for each in parts if is_path(each) or hasattr(type(each), "columns")]
            ranges = [ends for each in parts if (ends := date_range(each))]
            if tables or ranges:
                taken = {id(each) for each in tables}
                rest = [each for each in parts if id(each) not in taken and not date_range(each)]
                dates, column, marks = cls.of(rest or None)
                if len(tables) + bool(ranges) > 1 or marks is not None:
                    raise InputError("closed takes one table, array or list of ranges, not several")
                return cls(dates, column, tables[0] if tables else table_of(ranges))
            if any(getattr(getattr(each, "dtype", None), "kind", "") == "M" for each in parts):
                closed = [day for each in parts for day in _as_dates(each)]
        items = _as_dates(list(closed) if isinstance(closed, set) else closed)
        if not all(isinstance(item, str | datetime.date) for item in items):
            return cls(marks=closed)
        texts = [str(item) if isinstance(item, str) else f"{item:%Y-%m-%d}" for item in items]
        several = len(texts) > 1 or {text.casefold() for text in texts} & {"yes", "no"}
        if several and all(not text or flag_of(text) is not None for text in texts):
            return cls(marks=closed)
        texts = [NO_ROWS if text.casefold() == NO_ROWS else text for text in texts]
        columns = [text for text in texts if not _is_date(text)]
        if len(columns) > 1:
            raise InputError(
                "closed takes dates such as '2024-12-25', '12-25' or 'Sunday', and at most one "
                f"column's name, not {columns[0]!r} and {columns[1]!r}"
            )
        return cls(tuple(filter(_is_date, texts)), next(iter(columns), None))


def _as_dates(part: Any) -> list[Any]:
    items = np.atleast_1d(np.asarray(part))
    return list(items.astype("datetime64[D]").astype(object) if items.dtype.kind == "M" else items)


def _is_date(text: str) -> bool:
    if not re.fullmatch(r"[-\d][-\d/.W: ]*", text):
        return text.casefold() in (*WEEKDAYS, NO_ROWS)
    with suppress(ValueError):
        if _YEARLY.fullmatch(text) or _DATE.fullmatch(text):
            return bool(datetime.date.fromisoformat(text if len(text) > 5 else f"2000-{text}"))
    if _LABEL.fullmatch(text):
        return True
    raise InputError(f"closed takes dates such as '2024-12-25', or '12-25' for MM-DD, not {text!r}")


def _days(time: TimeAxis, positions: Int[np.ndarray, " n"]) -> np.ndarray:
    return time._local(positions).astype("datetime64[D]")


def _is_daily(time: TimeAxis) -> bool:
    """Or finer."""
    return time.unit == "microsecond" or (time.unit.endswith("day") and time.step == 1)


def _matches(date: str, time: TimeAxis, positions: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    if _is_daily(time) and not _LABEL.fullmatch(date):
        days = _days(time, positions)
        if date.casefold() in WEEKDAYS:
            return (days.astype(int) + 3) % 7 == WEEKDAYS.index(date.casefold())
        return np.char.endswith(days.astype(str), date)
    for names in (time.at(positions).astype(str).tolist(), list(map(time.label, positions))):
        alike = re.sub(r"\d+", "0", date) == re.sub(r"\d+", "0", names[0])
        # A date between two periods is a mistake, where one beyond them all is for later.
        between = _DATE.fullmatch(date) and names[0] < date < names[-1] and date not in names
        if alike and not between:
            return np.array(names) == date
    raise InputError(
        f"closed has {date!r}, which is not a period of these data: they are {time.describe()}, "
        f"such as {time.label(0)!r}. A closure of part of a period is an event, for exog= / --exog"
    )


def on_dates(
    dates: Sequence[str], time: TimeAxis | None, positions: Int[np.ndarray, "*shape"]
) -> Bool[np.ndarray, "*shape"]:
    """Which of these periods, future ones included, fall on one of the dates."""
    dates = [date for date in dates if date != NO_ROWS]
    if not dates or not positions.size:
        return np.zeros(positions.shape, bool)
    if time is None:
        raise InputError("closed has dates, but the data have none: mark the periods with True")
    span = np.arange(positions.min(), positions.max() + 1)
    return np.any([_matches(date, time, span) for date in dates], axis=0)[positions - span[0]]


def excuse_absent_rows(panel: Panel, dates: Sequence[str], notes: Notes) -> Panel:
    """Periods without a row are no surprise if they are closed."""
    if notes.unlisted is None or panel._unlisted is None:
        return panel
    if NO_ROWS in dates or on_dates(dates, panel.time, np.flatnonzero(panel._unlisted)).all():
        notes.withdraw(notes.unlisted)
        notes.add(f"Took {counted(int(panel._unlisted.sum()), 'period')} with no row as closed.")
    return replace(panel, notes=tuple(notes.sentences))


def with_weekdays(
    dates: tuple[str, ...], time: TimeAxis | None, unlisted: Bool[np.ndarray, " time"] | None
) -> tuple[str, ...]:
    """With each weekday that never has a row, so that forecasts know of it too."""
    if unlisted is None or time is None or not _is_daily(time):
        return dates
    days = _days(time, np.arange(len(unlisted))).astype(int)
    weeks = np.bincount((np.unique(days) + 3) % 7, minlength=7)
    rows = np.bincount((days + 3) % 7, ~unlisted, 7)
    never = [WEEKDAYS[day] for day in np.flatnonzero((weeks >= _FEWEST_WEEKS) & (rows == 0))]
    return (*dates, *(day.title() for day in never if day not in map(str.casefold, dates)))


def _marked(table: Panel, name: str, option: str) -> Bool[np.ndarray, "#series time"]:
    """Where a series was closed, not available or censored. Without a mark it was not."""
    values, labels = compact(table.covariates[name]), table._labels.get(name, ())
    is_opposite = is_open_name(name) or is_available_name(name)
    says_so = is_stock_out_name(name) if option == "available" else not is_opposite
    if name in MARKS or says_so:
        return as_flags(values, labels, option) == 1
    no_row = compact(table._no_row[name]) if name in table._no_row else False
    return negated(values, labels, option, no_row) == 1


def closed_in(table: Panel, names: Iterable[str | None]) -> list[Bool[np.ndarray, "#series time"]]:
    """By each of these columns that the table has."""
    return [_marked(table, name, "closed") for name in names if name and name in table.covariates]


def unavailable_in(table: Panel, column: str | None) -> Bool[np.ndarray, "series time"] | None:
    """By that column or by a table of its own."""
    names = [name for name in (column, UNAVAILABLE) if name and name in table.covariates]
    return either(table.shape, *(_marked(table, name, "available") for name in names))


def censored_in(table: Panel, column: str | None) -> Bool[np.ndarray, "series time"] | None:
    """By that column or by a table of its own."""
    names = [name for name in (column, CENSORED) if name and name in table.covariates]
    return either(table.shape, *(_marked(table, name, "censored") for name in names))


def with_censored(panel: Panel, dates: Sequence[str], cells: np.ndarray | None = None) -> Panel:
    """With these dates and cells censored too."""
    with _about_censoring():
        dated = on_dates(dates, panel.time, np.arange(panel.shape[1])[None])
    known = panel.covariates.get(CENSORED)
    marks = either(panel.shape, dated, cells, None if known is None else compact(known) == 1)
    assert marks is not None
    flags = np.broadcast_to(compact(marks).astype(np.float32), panel.shape)
    return replace(panel, covariates={**panel.covariates, CENSORED: flags})


def either(
    shape: tuple[int, int], *masks: np.ndarray | None
) -> Bool[np.ndarray, "series time"] | None:
    """The cells in any of the masks, as a broadcast if they all are; None without a mask."""
    given = [compact(np.atleast_2d(mask)) for mask in masks if mask is not None]
    return np.broadcast_to(reduce(np.logical_or, given), shape) if given else None


def bridged(
    columns: Mapping[str, Matrix],
    closed: Bool[np.ndarray, "series time"],
    before: Mapping[str, Float[np.ndarray, "series 1"]] | None = None,
) -> dict[str, Matrix]:
    """A closed period needs no covariates of its own: where it lacks one, it keeps the last."""
    filled = dict(columns)
    for name, values in columns.items():
        if not (lacking := np.isnan(compact(values)) & compact(closed)).any():
            continue
        first = np.full((1, 1), np.nan) if before is None else shared_if_equal(before[name])
        rows = max(len(compact(each)) for each in (values, shared_if_equal(lacking), first))
        own = np.hstack([np.broadcast_to(compact(first), (rows, 1)), values[:rows]])
        for period in np.flatnonzero(lacking.any(0)).tolist():
            np.copyto(own[:, period + 1], own[:, period], where=lacking[:rows, period])
        filled[name] = np.broadcast_to(own[:, 1:], values.shape)
    return filled
