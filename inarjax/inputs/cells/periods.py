"""Read the texts of a time column together, and settle what no single one shows."""

from __future__ import annotations

import datetime as dt
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import (
    MONTHS,
    SEASON,
    UNDATED_FORMS,
    DayAndMonth,
    Time,
    full_year,
    parse_time,
    season_end,
)
from inarjax.inputs.cells.vocabulary import is_fiscal, time_part, words_of
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.panels.timeaxis import Weeks

Where = Callable[[int], str]
"""From the index of a text to its spelling and place, such as "'2020-13' (row 5)"."""

PARTS_OF_YEAR = ("week", "month", "quarter", "period")
GIVE_CONSECUTIVE = f"{spelled('consecutive', True)} takes the periods as following one another"
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)
_FISCAL_YEAR = re.compile(r"fy[-' ]?(\d{4}|\d\d)", re.IGNORECASE)
_FISCAL_PART = re.compile(r"fy|\d\d[-/]\d\d+\W*[qwp]\d|[qwp]\d+ \d+[-/]\d")
_DAY_OR_MONTH = "dayfirst=True / --dayfirst or dayfirst=False / --monthfirst"


@dataclass(frozen=True)
class Labels:
    """What the texts that hold a period say, before their order has been looked at.

    Attributes:
        values: By the index of the text, as in `Time`.
        form: "integer", "year", "date", one of `PARTS_OF_YEAR`, or "label" for any other text.
        name: The name of their column or columns.
        example: One of the texts.
        unit: What integers count, such as "week".
        year: "given" if it has a column of its own, "fiscal" if it is also said not to be a
            calendar year, and "span" if it is written like 2023/24, which counts as 2024.
        from_start: The parts are numbered from the start of that year, not from January.
        short: Years have two digits and might be days, as in "Jan 23".
    """

    values: Mapping[int, Any]
    form: str
    name: str
    example: str = ""
    unit: str | None = None
    year: str | None = None
    from_start: bool = False
    short: bool = False


@dataclass(frozen=True)
class Stamps:
    """Periods as points in time.

    Attributes:
        values: Integers, or local times as datetime64[us].
        form: "integer", "year", "date", "week", "month" or "quarter".
        utc: The same moments in UTC, if every text gave its offset.
    """

    values: np.ndarray
    form: str
    weeks: Weeks | None = None
    utc: np.ndarray | None = None


def read_labels(
    texts: Sequence[str], name: str, options: Options, notes: Notes, *, joined: bool = False
) -> Labels:
    """Texts that are no period, or not of the prevailing form, are left out.

    `joined` says that the texts come from `read_parts`, where 2020-05 is always a week.
    """
    if not joined and len(seasons := season_ends(texts)) > 1:
        return Labels({i: year - 1 for i, year in seasons.items()}, "year", name)
    times = {i: time for i, text in enumerate(texts) if (time := parse_time(text))}
    forms = Counter(time.form for time in times.values())
    form = forms.most_common(1)[0][0] if forms else "number"
    # Months may be spelled 2020-01 in one row and Feb 2020 in the next.
    months = {"part", "month", "month and number"}
    alike = months if form in months else {form}
    times = {i: time for i, time in times.items() if time.form in alike}
    values = {i: time.value for i, time in times.items()}
    short = form == "month and number"
    if form == "number":
        form, values = _decode_numbers(values, texts, name, notes)
    if short or (form == "part" and months.intersection(forms) - {"part"}):
        form = "month"
    if form == "part":
        beyond = len({part for _, part in values.values() if part > 12})
        # With events, `weeks` may be about the weeks to count them in.
        weekly = joined or beyond > 1 or time_part(name) == "week"
        form = "week" if weekly or (options.weeks and not options.aggregate) else "month"
    if form == "month":
        values = {i: value for i, value in values.items() if value[1] <= 12}
    first = next(iter(values), None)
    example = "" if first is None else texts[first].strip().casefold()
    if form in (*PARTS_OF_YEAR, "date"):
        fiscal = form != "date" and bool(_FISCAL_PART.search(example))
        year = "fiscal" if fiscal else None
        return Labels(values, form, name, example, None, year, fiscal, short)
    unit = (first is not None and times[first].unit) or time_part(name)
    years = time_part(name) == "year" and all(number >= 1000 for number in values.values())
    return Labels(values, "year" if years else "integer", name, example, unit)


def read_parts(
    names: Sequence[str], columns: Sequence[Sequence[str]], options: Options, notes: Notes
) -> Labels:
    """`read_labels` for several time columns, such as year and week."""
    parts: dict[str, Sequence[str]] = {}
    year, from_start = None, False
    for name, texts in zip(names, columns, strict=True):
        part = _part_of(name, texts)
        if part == "year":
            texts, year = _years(name, texts)
        elif not any(text.strip(" .").casefold() in MONTHS for text in texts):
            from_start |= part == "quarter" or is_fiscal(name) or time_part(name) == "time"
        parts[part] = [_whole_number(text, part) for text in texts]
    if "hour" in parts:
        parts["hour"] = [text if ":" in text else f"{text}:00" for text in parts["hour"]]
    if "date" in parts:
        parts["date"] = [re.sub(r" 00:00:00(\.0+)?$", "", text) for text in parts["date"]]
    templates = (
        "{date} {hour}",
        "{year}-{week}",
        "{year}M{month}",
        "{year}Q{quarter}",
        "{year}P{period}",
        "{year}-{month}-{day}",
        "{year}-{month}-{day} {hour}",
    )
    for template in templates:
        if template.count("{") == len(names) == sum(f"{{{part}}}" in template for part in parts):
            rows = (dict(zip(parts, row, strict=True)) for row in zip(*parts.values(), strict=True))
            texts = [template.format(**row) for row in rows]
            labels = read_labels(texts, " ".join(names), options, notes, joined=True)
            return replace(labels, year=year, from_start=from_start)
    if options.consecutive:
        return Labels({}, "label", " ".join(names))
    raise InputError(
        f"Cannot make periods of the columns {listed(names)}. {spelled('time_col')} takes one "
        "column, or year with week, month or quarter, or year, month and day, or date and hour. "
        f"Name the columns so. Or {GIVE_CONSECUTIVE}."
    )


def as_stamps(labels: Labels, where: Where, options: Options, notes: Notes) -> Stamps:
    """The labels, in their order, as points in time."""
    if labels.form == "date":
        return _dates(dict(labels.values), where, options, notes)
    if labels.form == "week":
        return _weeks(labels.values, labels.name, "w" in labels.example, where, options, notes)
    numbers = np.array(list(labels.values.values()), dtype=np.int64)
    if labels.form == "period":
        raise InputError(
            f"The period {where(next(iter(labels.values)))} is in a calendar of its own. "
            f"{GIVE_CONSECUTIVE}."
        )
    if labels.form in PARTS_OF_YEAR:
        year, part = numbers.T
        months = (year - 1970) * 12 + (part - 1) * (3 if labels.form == "quarter" else 1)
        if labels.from_start and options.year_starts:
            months -= (1 - options.year_starts) % 12
        numbers = months.astype("M8[M]").astype("M8[us]")
    return Stamps(numbers, labels.form)


def season_ends(texts: Sequence[str]) -> dict[int, int]:
    """The last years of seasons such as 2010/11, unless any text is rather a month or a week."""
    ends = {
        i: season_end(t.strip()) or 0 for i, t in enumerate(texts) if SEASON.fullmatch(t.strip())
    }
    return ends if all(ends.values()) else {}


def part_by_content(name: str, texts: Sequence[str]) -> str | None:
    """Whether these texts are plainly months or fiscal years, whatever their column is called."""
    filled = [text for text in texts if text.strip()]
    years, kind = _years(name, filled)
    if kind != "given" and 2 * sum(text.isdecimal() and len(text) == 4 for text in years) > len(
        years
    ):
        return "year"
    months = {text.strip(" .").casefold() for text in filled}
    return "month" if len(months & set(MONTHS)) > max(2, len(months) / 2) else None


def _years(name: str, texts: Sequence[str]) -> tuple[list[str], str]:
    """A column of years as plain numbers, and their kind as in `Labels`."""
    ends = season_ends(texts)
    marked = {i: found for i, t in enumerate(texts) if (found := _FISCAL_YEAR.fullmatch(t.strip()))}
    years = {i: full_year(found[1]) for i, found in marked.items()} | ends
    kind = "span" if ends else "fiscal" if marked or is_fiscal(name) else "given"
    return [str(years.get(i, text.strip())) for i, text in enumerate(texts)], kind


def _part_of(name: str, texts: Sequence[str]) -> str:
    """Which part of a date a column holds: by its name, or else by its values."""
    times = [time for text in texts if (time := parse_time(text))]
    part = time_part(name)
    if any(time.form == "date" for time in times):
        return "date"
    if part == "time" and any(":" in text for text in texts):
        return "hour"
    if part not in (None, "time", "date"):
        return str(part)
    if shown := part_by_content(name, texts):
        return shown
    if units := {time.unit for time in times} & {"quarter", "month", "week"}:
        return str(min(units, key=str))
    highest = max((time.value for time in times if time.form in ("number", "numbered")), default=0)
    usual = {4: "quarter", 12: "month", 52: "week", 53: "week"}
    usual |= dict.fromkeys(range(28, 32), "day") if part != "time" else {}
    return "year" if highest > 1000 else usual.get(highest, "period" if part else "")


def _whole_number(text: str, part: str) -> str:
    text = text.strip().casefold()
    time = parse_time(text)
    return str(time.value) if time and time.form in UNDATED_FORMS else text


def _decode_numbers(
    numbers: dict[int, Any], texts: Sequence[str], name: str, notes: Notes
) -> tuple[str, dict[int, Any]]:
    """Find the dates that plain numbers often stand for."""
    whole = {i: number for i, number in numbers.items() if isinstance(number, int)}
    if not numbers:
        return "integer", {}
    middle = sorted(numbers.values())[len(numbers) // 2]
    steps = set(np.diff(sorted(set(whole.values()))).tolist())
    # Any periods may be called ds, so under that name only their spacing shows dates.
    dated = time_part(name) == "date" and (name.casefold() != "ds" or min(steps, default=1) == 7)
    counting = min(steps, default=0) == 1 and min(numbers.values()) in (0, 1) and len(whole) > 9999
    if 20_000 < middle < 70_000 and not counting and (dated or {30, 31} <= steps):
        notes.add(f"Read the numbers in {quoted(name)} as spreadsheet dates.")
        seconds = {i: round(n * 86_400) for i, n in numbers.items() if 0 < n < 2_000_000}
        return "date", {i: _SPREADSHEET_EPOCH + dt.timedelta(seconds=s) for i, s in seconds.items()}
    for unit, size in (("s", 1), ("ms", 1000)):
        days = all(number % (86_400 * size) == 0 for number in numbers.values())
        if 3e8 < middle / size < 4e9 and (days or (time_part(name) == "date" and 1 not in steps)):
            notes.add(f"Read the numbers in {quoted(name)} as {unit} since 1970, in UTC.")
            inside = {i: n / size for i, n in numbers.items() if abs(n / size) < 1e10}
            epoch = dt.datetime(1970, 1, 1)
            return "date", {i: epoch + dt.timedelta(seconds=s) for i, s in inside.items()}
    if len(whole) < len(numbers) and 1000 < middle < 3000:
        return _decimal_years(numbers, texts) or ("integer", whole)
    for digits, pattern in ((8, "{}-{}-{}"), (6, "{}-{}")):
        if 1800 <= middle // 10 ** (digits - 4) <= 2200:
            spellings = {i: str(number) for i, number in whole.items()}
            times = {
                i: parse_time(pattern.format(s[:4], s[4:6], s[6:])) for i, s in spellings.items()
            }
            found: dict[int, Time] = {
                i: time for i, time in times.items() if time and len(spellings[i]) == digits
            }
            # A few bad ones are typing errors, to be named. Many mean that these only count.
            if len(found) > 0.75 * len(whole):
                return "date" if digits == 8 else "part", {i: t.value for i, t in found.items()}
    return "integer", whole


def _decimal_years(
    numbers: Mapping[int, float], texts: Sequence[str]
) -> tuple[str, dict[int, Any]] | None:
    """Years with a fraction, as R's `time` gives them, or else 2020.01 for January."""
    for form, parts in (("quarter", 4), ("month", 12)):
        if all(abs(n * parts - round(n * parts)) < 0.05 for n in numbers.values()):
            split = {i: divmod(round(n * parts), parts) for i, n in numbers.items()}
            return form, {i: (year, part + 1) for i, (year, part) in split.items()}
    # Stored as a number, 2020.10 has lost its last digit.
    times = {i: parse_time(f"{number:.2f}".replace(".", "-")) for i, number in numbers.items()}
    padded = any(len(texts[i].strip()) == 7 and texts[i].strip()[5] == "0" for i in numbers)
    widths = (6, 7) if padded else (7,)
    if all(len(texts[i].strip()) in widths and time for i, time in times.items()):
        return "part", {i: time.value for i, time in times.items() if time}
    return None


def _dates(values: dict[int, Any], where: Where, options: Options, notes: Notes) -> Stamps:
    open_ = {i: value for i, value in values.items() if isinstance(value, DayAndMonth)}
    if open_:
        order = 0 if _is_day_first(open_, where, options, notes) else 1
        values = values | {i: readings[order] for i, readings in open_.items()}
    moments = list(values.values())
    local = np.array([moment.replace(tzinfo=None) for moment in moments], "M8[us]")
    zoned = [moment.tzinfo is not None for moment in moments]
    utc = None
    if any(zoned):
        if not all(zoned):
            with_, without = (where(list(values)[zoned.index(flag)]) for flag in (True, False))
            raise InputError(f"The time {with_} has a time zone, but {without} has none.")
        utc = local - np.array([moment.utcoffset() for moment in moments], "m8[us]")
    return Stamps(local, "date", utc=utc)


def _is_day_first(
    dates: Mapping[int, DayAndMonth], where: Where, options: Options, notes: Notes
) -> bool:
    only_day = next((i for i, date in dates.items() if not date.month_first), None)
    only_month = next((i for i, date in dates.items() if not date.day_first), None)
    if only_day is not None and only_month is not None:
        raise InputError(
            f"The date {where(only_day)} has its day first, but {where(only_month)} its month."
        )
    if options.dayfirst is not None:
        against = only_month if options.dayfirst else only_day
        if against is not None:
            first, flag = ("day", "--dayfirst") if options.dayfirst else ("month", "--monthfirst")
            raise InputError(
                f"The date {where(against)} cannot have its {first} first, as "
                f"dayfirst={options.dayfirst} / {flag} says."
            )
        return options.dayfirst
    differing = next((i for i, d in dates.items() if d.day_first != d.month_first), None)
    # No country writes dotted dates with the month first.
    day_first = only_month is None and (
        only_day is not None or all(d.dotted for d in dates.values())
    )
    if differing is not None and only_month is None and not day_first:
        raise InputError(
            f"The date {where(differing)} may have its day or its month first, and no other "
            f"date shows which. Give {_DAY_OR_MONTH}."
        )
    chosen = [date.day_first if day_first else date.month_first for date in dates.values()]
    if _span([date.year_first for date in dates.values()]) < _span(chosen):
        raise InputError(
            f"The date {where(next(iter(dates)))} may have its year first. If so, write years "
            f"with four digits; if not, give {_DAY_OR_MONTH}."
        )
    if differing is not None:
        notes.add(f"Read dates with the {'day' if day_first else 'month'} first.")
    return day_first


def _span(moments: Sequence[dt.datetime | None]) -> float:
    days = [moment.toordinal() for moment in moments if moment]
    return max(days) - min(days) if len(days) == len(moments) else np.inf


def _weeks(
    values: Mapping[int, tuple[int, int]],
    name: str,
    marked: bool,
    where: Where,
    options: Options,
    notes: Notes,
) -> Stamps:
    """Numbered weeks, in the calendar whose years of 53 weeks the data agree with."""
    year, week = np.array(list(values.values())).T
    calendars: list[Weeks] = [options.weeks] if options.weeks else ["iso", "epi"]
    if {"epi", "mmwr"} & set(words_of(name)):
        calendars.reverse()
    days = {c: _first_week(year, c) + 7 * (week - 1) for c in calendars}
    beyond = {c: days[c] >= _first_week(year + 1, c) for c in calendars}
    possible = [c for c in calendars if not beyond[c].any()]
    if not possible:
        both = np.logical_and.reduce(list(beyond.values()))
        culprit = where(list(values)[(both if both.any() else beyond[calendars[0]]).argmax()])
        calendar = (
            f"with {spelled('weeks', options.weeks)}"
            if options.weeks
            else "in one calendar, ISO or US epidemiological, with the other weeks"
        )
        raise InputError(
            f"The week {culprit} does not exist {calendar}. If the weeks are fiscal, "
            f"{GIVE_CONSECUTIVE}."
        )
    # 2020-W01 is ISO's own notation, so there a missing week 53 is only an absent row.
    chosen = possible[0] if marked else min(possible, key=lambda c: np.ptp(days[c]))
    if len(possible) > 1 and not marked:
        other: Weeks = "epi" if chosen == "iso" else "iso"
        notes.add(
            f"Took the weeks as {'ISO' if chosen == 'iso' else 'US epidemiological'} weeks. "
            f"If they are not, give {spelled('weeks', other)}."
        )
    return Stamps(days[chosen].astype("M8[D]").astype("M8[us]"), "week", chosen)


def _first_week(year: np.ndarray, calendar: Weeks) -> np.ndarray:
    """The day that labels week 1, which in both calendars is the week of 4 January."""
    fourth = (year - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + 3
    # Day 0 is a Thursday.
    return fourth - (fourth + 3) % 7 if calendar == "iso" else fourth - (fourth + 4) % 7 + 6
