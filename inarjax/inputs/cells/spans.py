"""The periods of the counts that a date covers, or a range of dates."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from inarjax.inputs.cells.frequency import is_monthly
from inarjax.inputs.cells.periods import Stamps
from inarjax.inputs.cells.vocabulary import end_named
from inarjax.inputs.notes import Notes
from inarjax.inputs.options import Options
from inarjax.panels.clocks import utc_times
from inarjax.panels.panel import Panel
from inarjax.panels.timeaxis import TimeAxis

Moments = Shaped[np.ndarray, " n"]  # datetime64[us] on the local clock, or plain numbers
Places = Float[np.ndarray, " n"]

DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")
_MONDAY, _FRIDAY, _SATURDAY = 0, 4, 5
_MONTHS = {"month": 1, "quarter": 3}


class Spans(NamedTuple):
    """Where each begins and ends on the counts' axis, on which period i runs from i to i + 1."""

    begin: Places
    end: Places

    @property
    def first(self) -> np.ndarray:
        return np.floor(self.begin).astype(np.int64)

    @property
    def stop(self) -> np.ndarray:
        return np.ceil(self.end).astype(np.int64)

    @property
    def several(self) -> bool:
        """Whether any reaches into more than one period."""
        return bool((self.stop - self.first > 1).any())

    @property
    def whole(self) -> bool:
        """Whether they are made of whole periods."""
        return bool(((self.begin == self.first) & (self.end == self.stop)).all())


def _labels_end_weeks(counts: Panel, time: TimeAxis, options: Options, notes: Notes) -> bool:
    """Whether a week is dated by its last day, as those of pandas and of US retailers are."""
    if time.weeks or options.aggregate:
        return time.weeks != "iso"
    if named := {end_named(name) for name in counts._time_columns} - {None}:
        return "end" in named
    weekday = (time.start + 3) % 7  # day 0 is a Thursday
    ends = weekday >= _FRIDAY
    if weekday not in (_MONDAY, _SATURDAY):
        notes.doubt(
            f"Took each week of the counts to {'end' if ends else 'start'} on its date, such as "
            f"{time.label(0)}. If it does not, call their column of periods "
            f"'week_{'start' if ends else 'end'}'."
        )
    return ends


def _places(time: TimeAxis, moments: Moments) -> Places:
    """On an axis whose labels are the starts of their periods."""
    if moments.dtype.kind != "M" or time.unit == "microsecond":
        return (moments.astype(np.int64) - time.start) / time.step
    days = moments.astype("M8[D]")
    into_day = (moments - days) / DAY
    if time.unit == "day":
        units = days.astype(np.int64) + into_day
    elif time.unit == "business_day":
        units = np.busday_count(_EPOCH, days) + into_day * np.is_busday(days)
    else:
        months = moments.astype("M8[M]")
        following = (months + np.timedelta64(1, "M")).astype("M8[D]")
        units = months.astype(np.int64) + (moments - months) / (following - months)
        units = 1970 + units / 12 if time.unit == "year" else units
    return (units - time.start) / time.step


def _name_periods(time: TimeAxis, moments: Moments) -> bool:
    """Whether these dates stand for the counts' periods, and not for single days."""
    days = np.unique(moments.astype("M8[D]"))
    if time.unit == "month" and len(days) > 2 and is_monthly(days):
        positions = np.floor(_places(time, days))
        if np.median(np.diff(positions)) == 1:
            return True
    labels = time.at(np.floor(_places(time, days)).astype(np.int64))
    return bool(time.unit != "year" and np.array_equal(labels, days))


def _after(stamps: Stamps, last: Moments) -> Moments:
    """The end of the day, week, month or quarter that begins then."""
    if stamps.form in _MONTHS:
        return (last.astype("M8[M]") + np.timedelta64(_MONTHS[stamps.form], "M")).astype("M8[us]")
    return last + DAY * (7 if stamps.form == "week" else 1)


def _follow_on(first: Moments, last: Moments) -> bool:
    """Whether most ranges end where another starts, so that an end is not part of its range."""
    first, last = (np.unique(each) for each in (first[first < last], last[first < last]))
    return len(first) > 2 and 2 * int(np.isin(last, first).sum()) > len(last)


def spans_of(
    starts: Stamps, ends: Stamps, counts: Panel, options: Options, notes: Notes
) -> Spans | None:
    """A range includes its last day or period, but ends at a time of day. None if unlike axes."""
    time, first, last = counts.time, starts.values, ends.values
    assert time is not None
    dated, follow_on = first.dtype.kind == "M", _follow_on(first, last)
    if time.unit != "year" and dated == (time.unit == "integer"):
        return None
    both = np.r_[first, last]
    timed = dated and bool((both != both.astype("M8[D]")).any())
    if timed and time.unit == "microsecond":
        if starts is not ends:  # among times of day, a range of whole days includes its last
            days = (first == first.astype("M8[D]")) & (last == last.astype("M8[D]"))
            utc = None if ends.utc is None else ends.utc + DAY * days
            ends = replace(ends, values=last + DAY * days, utc=utc)
        return _between_times(time, starts, ends)
    if timed:
        first, last = (each.astype("M8[D]").astype("M8[us]") for each in (first, last))
    days_or_weeks = time.unit != "microsecond" and starts.form in ("date", "week")
    if not dated or (days_or_weeks and _name_periods(time, np.r_[first, last])):
        begin, end = (_places(time, each) for each in (first, last))
        begin, end = (np.floor(begin), np.floor(end)) if time.unit == "month" else (begin, end)
        return Spans(begin, np.maximum(end + (not follow_on), begin + 1))
    if starts.weeks == "epi":  # labelled by their Saturdays
        first, last = first - 6 * DAY, last - 6 * DAY
    last = np.where(follow_on & (first < last), last, _after(starts, last))
    if time.clock:
        first, last = utc_times(first, time.clock), utc_times(last, time.clock)
    spans = Spans(_places(time, first), _places(time, last))
    weekly = time.unit == "day" and time.step % 7 == 0
    if spans.whole or time.step == 1:
        return spans
    # Where a label ends its period, the period begins this many units before it.
    earlier = np.timedelta64(time.step - 1, "D")
    if weekly:
        later = Spans(_places(time, first + earlier), _places(time, last + earlier))
        return later if later.whole or _labels_end_weeks(counts, time, options, notes) else spans
    if time.unit == "month" and time.day == 31:
        return Spans(*(np.round(each + 1 - 1 / time.step, 9) for each in spans))
    return spans


def _between_times(time: TimeAxis, starts: Stamps, ends: Stamps) -> Spans:
    def places(stamps: Stamps) -> Places:
        if time.zone and stamps.utc is not None:
            return _places(time, stamps.utc)
        return _places(time, utc_times(stamps.values, time.clock) if time.clock else stamps.values)

    begin, end = places(starts), places(ends)
    return Spans(begin, np.where(end > begin, end, np.floor(begin) + 1))
