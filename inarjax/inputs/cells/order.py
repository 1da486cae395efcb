"""Compare the order of the rows with the order of their periods, and follow it or ask.

Rows may come in any order, and are then sorted. But labels such as "week 1" or "2024, January" do
not always say which year they are in, and rows that run steadily from December into January do.
"""

from __future__ import annotations

import calendar
import datetime as dt
import heapq
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.periods import GIVE_CONSECUTIVE, PARTS_OF_YEAR, Labels, Where
from inarjax.inputs.notes import Notes, quoted
from inarjax.inputs.options import Options, spelled

_CYCLES = {"quarter": 4, "month": 12, "week": 52}
_SAMPLE_SERIES, _SAMPLE_ROWS = 500, 200_000


class Steps(NamedTuple):
    """The labels of pairs of rows that follow each other in one series."""

    before: np.ndarray
    after: np.ndarray

    def direction(self, keys: np.ndarray) -> int:
        """1 if no step lowers the labels' keys, -1 if none raises them, and otherwise 0."""
        before, after = keys[self.before], keys[self.after]
        return 1 if (after >= before).all() else -1 if (after <= before).all() else 0

    def only(self, chosen: np.ndarray) -> Steps:
        return Steps(self.before[chosen], self.after[chosen])


def steps_of(codes: np.ndarray, series: np.ndarray) -> Steps:
    """The steps of the first series. A label that comes again in a series says nothing new."""
    rows = np.flatnonzero(series < _SAMPLE_SERIES)[:_SAMPLE_ROWS]
    pairs = series[rows].astype(np.int64) << 32 | codes[rows]
    rows = rows[np.sort(np.unique(pairs, return_index=True)[1])]
    return _all_steps(codes[rows], series[rows])


def _all_steps(codes: np.ndarray, series: np.ndarray) -> Steps:
    order = np.argsort(series, kind="stable")
    steps = Steps(codes[order][:-1], codes[order][1:])
    return steps.only((np.diff(series[order]) == 0) & (steps.before != steps.after))


def in_given_order(codes: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The position of each row, in the one order of the labels that every series keeps."""
    steps, count = _all_steps(codes, series), int(codes.max()) + 1
    before, after = np.divmod(np.unique(steps.before.astype(np.int64) * count + steps.after), count)
    waiting, starts = np.bincount(after, minlength=count), np.searchsorted(before, range(count + 1))
    ready = [label for label in np.unique(codes).tolist() if not waiting[label]]
    positions, position = np.full(count, -1), 0
    while ready:
        label = heapq.heappop(ready)
        positions[label], position = position, position + 1
        for following in after[starts[label] : starts[label + 1]].tolist():
            waiting[following] -= 1
            if not waiting[following]:
                heapq.heappush(ready, following)
    if not waiting.any():
        return positions[codes]
    # Labels come round again, as months without a year do.
    order, sizes = np.argsort(series, kind="stable"), np.bincount(series)
    if np.ptp(sizes) or np.ptp(codes[order].reshape(len(sizes), -1), axis=0).any():
        raise InputError(
            "The series list their periods in different orders, so they cannot be taken as "
            "consecutive. Sort the rows by time, or write the periods as dates."
        )
    return np.argsort(order) % sizes[0]


def with_years_of_weeks(
    labels: Labels, codes: np.ndarray, series: np.ndarray, notes: Notes
) -> tuple[Labels, np.ndarray]:
    """Move weeks around New Year that were given their date's year, not their own.

    A label that moves in some rows gets a second index there: its own plus the number of labels.
    """
    year, week = np.array(list(labels.values.values())).T
    if labels.year in ("fiscal", "span") or steps_of(codes, series).direction(year * 54 + week):
        return labels, codes
    for way in (1, -1):
        order = np.argsort(series, kind="stable")[::way]
        new = np.r_[True, (np.diff(codes[order]) != 0) | (np.diff(series[order]) != 0)]
        runs, y, w = order[new], year[codes[order[new]]], week[codes[order[new]]]
        linked = np.diff(series[runs]) == 0
        same = np.r_[False, linked & (np.diff(y) == 0), False]  # between each run and the next
        wraps = same[1:-1] & (w[:-1] >= 52) & (w[1:] <= 2)
        early = np.r_[wraps, False] & ~same[:-1]
        late = np.r_[False, wraps & ~early[:-1]] & ~same[1:] & (w == 1)
        if wraps.any() and (np.diff((y - early + late) * 54 + w)[linked] >= 0).all():
            moved = np.empty(len(codes), dtype=bool)
            moved[order] = (early | late)[np.cumsum(new) - 1]
            others = zip((year + np.where(week == 1, 1, -1)).tolist(), week.tolist(), strict=True)
            notes.doubt(
                "Followed the order of the rows at New Year, where a week such as "
                f"{w[early | late][0]} of {y[early | late][0]} has the year of its date."
            )
            values = dict(enumerate([*labels.values.values(), *others]))
            return replace(labels, values=values), codes + moved * len(year)
    return labels, codes


def in_time_order(
    labels: Labels, steps: Steps, where: Where, options: Options, notes: Notes
) -> Labels:
    """The labels with their years settled, or of the form "label" if only rows can order them."""
    if labels.form == "date" and labels.year:
        return _days_with_years(labels, where, options)
    if labels.form not in ("integer", *PARTS_OF_YEAR):
        return labels
    values = np.array(list(labels.values.values()), dtype=np.int64)
    if labels.form == "integer":
        return _without_years(labels, values, steps, where, options, notes)
    year, part = values.T
    onward = (part[steps.after] - part[steps.before]) % 12
    if labels.short and (onward == 0).sum() > len(onward) / 2 and set(onward) <= {0, 1, 11}:
        return _by_rows(labels, f"{where(0)} may be a day without its year, or a month.", options)
    return _with_years(labels, year, part, steps, where, options, notes)


def _days_with_years(labels: Labels, where: Where, options: Options) -> Labels:
    """Dates from columns of year, month and day. With events, `year_starts` may be for `freq`."""
    start = options.year_starts
    if labels.year == "given" and (options.aggregate or not start):
        return labels
    if not start:
        raise InputError(
            f"The years in {quoted(labels.name)} need not start in January. Give their first "
            f"month, as in {spelled('year_starts', 4)}."
        )
    days = {}
    for index, day in labels.values.items():
        try:
            days[index] = day.replace(year=day.year - (1 < start <= day.month))
        except ValueError:
            raise InputError(f"The day {where(index)} does not exist in that year.") from None
    return replace(labels, values=days)


def _without_years(
    labels: Labels, numbers: np.ndarray, steps: Steps, where: Where, options: Options, notes: Notes
) -> Labels:
    if re.fullmatch(r"[a-z]-\d+", labels.example) and steps.direction(numbers) < 0:
        return _by_rows(labels, f"{where(0)} may count back from now, or be the newest.", options)
    highest, cycle = int(numbers.max()), _CYCLES.get(labels.unit or "")
    if numbers.min() < 1 or highest > (53 if cycle in (None, 52) else cycle):
        return labels
    named, cycle = bool(cycle), cycle or (52 if highest >= 52 else None)
    length, cut = max(cycle or 0, highest), None
    if options.year_starts:
        cut = _first_part(options.year_starts, cycle or 12)
    if options.year_starts != 1:
        cut = _turn(numbers, steps, length) or cut
    if cut and not named and not options.year_starts:
        if highest not in (4, 12, 13, 52, 53) and not options.consecutive:
            notes.doubt(
                f"Sorted the periods, which start again after {highest}. {GIVE_CONSECUTIVE}, in "
                "the table's order.",
            )
            return labels
        fault = f"The periods start again in the middle of the table, after {highest}."
        return _by_rows(labels, fault, options, f" {spelled('year_starts', 1)} sorts them.")
    ordered = np.unique(numbers)
    hole = np.diff(ordered, prepend=ordered[0])
    if cycle and not cut and hole.max() > max(cycle / 4, length - np.ptp(numbers), 2):
        month = _month_of(int(ordered[hole.argmax()]), cycle)
        question = (
            f"{where(int((numbers == ordered[hole.argmax()]).argmax()))} follows a long gap, and "
            f"has no year. If the periods start there and run through New Year, give "
            f"{spelled('year_starts', month)}; if not, {spelled('year_starts', 1)}."
        )
        if not steps.direction(numbers):
            raise InputError(question)
        notes.doubt(question)
    if not cut or cut <= numbers.min():
        return labels
    notes.add("Numbered the periods on through the new year.")
    return replace(labels, values=dict(enumerate((numbers + length * (numbers < cut)).tolist())))


def _with_years(
    labels: Labels,
    year: np.ndarray,
    part: np.ndarray,
    steps: Steps,
    where: Where,
    options: Options,
    notes: Notes,
) -> Labels:
    cycle = _CYCLES.get(labels.form, int(part.max()))
    within = steps.only(year[steps.before] == year[steps.after])
    few = len(within.before) < (len(steps.before) / 2 if steps.direction(year) else 10)
    if few or len(within.before) < len(steps.before) / 3:
        # The years are mixed up, so rows of one year follow each other by chance.
        within = within.only(np.zeros(len(within.before), dtype=bool))
    cut, start = _turn(part, within, cycle), options.year_starts
    fiscal = labels.year in ("fiscal", "span")
    if start == 1 or not (cut or labels.year):
        cut = None
    elif start and (cut or not labels.from_start):
        stated = _first_part(start, cycle)
        # A season's first week is only near the start of a month.
        cut = cut if cut and cycle == 52 and abs(cut - stated) < 5 else stated
        if within.direction(part) and not within.direction((part - cut) % 54):
            notes.doubt(f"Put the rows in another order, to start at {calendar.month_name[start]}.")
    elif cut and labels.year != "span" and not options.consecutive:
        month = _month_of(cut, cycle)
        raise InputError(
            f"The rows of one year start at {where(int((part == cut).argmax()))} and run through "
            f"New Year. If years start in {calendar.month_name[month]}, give "
            f"{spelled('year_starts', month)}. To sort by the calendar, "
            f"give {spelled('year_starts', 1)}."
        )
    elif fiscal and not cut and not start and labels.from_start and not options.consecutive:
        remedy = GIVE_CONSECUTIVE if cycle == 52 else f"{spelled('year_starts')} dates them"
        notes.doubt(f"Labelled the fiscal {labels.form}s as those of the calendar. {remedy}.")
    elif fiscal and not cut and not start and not labels.from_start:
        ordered = len(within.before) and within.direction(part)
        if not (options.consecutive and ordered):
            raise InputError(
                f"The years in {quoted(labels.name)} need not start in January, and the rows do "
                f"not show when they do. Give their first month, as in {spelled('year_starts', 4)}."
                + (f" Or {GIVE_CONSECUTIVE}." if ordered else "")
            )
    if cut:
        notes.add(
            f"Each year starts at {labels.form} {cut}, and is named after the year it ends in."
        )
        pairs = zip((year - (part >= cut)).tolist(), part.tolist(), strict=True)
        return replace(labels, values=dict(enumerate(pairs)), from_start=False)
    moves = part[within.after] - part[within.before]
    for way in (1, -1):
        wraps = way * moves <= 1 + cycle // 14 - cycle
        if not start and wraps.any() and (way * moves > 0).mean() >= 0.9:
            a, b = (where(int(side[wraps.argmax()])) for side in within)
            fault = f"The rows run in order, but {b} follows {a}, across New Year."
            return _by_rows(labels, fault, options, f" {spelled('year_starts', 1)} sorts them.")
    return replace(labels, from_start=labels.from_start and bool(labels.year))


def _by_rows(labels: Labels, fault: str, options: Options, otherwise: str = "") -> Labels:
    if not options.consecutive:
        raise InputError(f"{fault} {GIVE_CONSECUTIVE}, in the table's order.{otherwise}")
    return replace(labels, form="label")


def _turn(parts: np.ndarray, steps: Steps, cycle: int) -> int | None:
    """The part other than the first that a year must start at for the rows to be in order."""
    if steps.direction(parts):
        return None
    first, *others = np.unique(parts).tolist()
    cycle = max(cycle, int(parts.max()))
    spans = {
        cut: np.ptp((parts - cut) % cycle)
        for cut in others
        if steps.direction((parts - cut) % cycle)
    }
    cut = min(spans, key=spans.__getitem__, default=None)
    # A few shuffled rows are often in order from some start, but then with a long gap.
    return cut if cut and (spans[cut] <= others[-1] - first or len(others) > 5) else None


def _first_part(month: int, cycle: int) -> int:
    """The quarter, month or week that begins a year starting in this month."""
    if cycle == 52:
        return ((dt.date(2001, month, 1) - dt.date(2001, 1, 1)).days + 3) // 7 + 1
    return (month - 1) * cycle // 12 + 1


def _month_of(part: int, cycle: int) -> int:
    """The inverse of `_first_part`, and never January."""
    latest = max(
        _first_part(month, cycle) for month in range(1, 13) if _first_part(month, cycle) <= part
    )
    return next(month for month in range(2, 13) if _first_part(month, cycle) >= latest)
