"""Recognise one period written as text.

General date parsers fill in what a text leaves out and guess the order of day and month cell by
cell. Here a text only yields its parts, and `periods` decides for the whole column.
"""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from typing import Any, NamedTuple

from inarjax.inputs.cells.vocabulary import time_part

_MONTH_NAMES = (
    "january januar janvier janv enero ene janeiro gennaio gen januari jänner jän "
    "январь янв styczeń sty",
    "february februar février févr fév febrero fevereiro fev febbraio februari "
    "февраль фев luty lut",
    "march märz mär mrz mars marzo março maart mrt marts март мар marzec",
    "april avril avr abril abr aprile апрель апр kwiecień kwi",
    "may mai mayo maio maggio mag mei maj май",
    "june juni juin junio junho giugno giu июнь июн czerwiec cze",
    "july juli juillet juil julio julho luglio lug июль июл lipiec lip",
    "august août agosto ago augustus augusti август авг sierpień sie",
    "september sept septembre septiembre setembro set settembre сентябрь сен wrzesień wrz",
    "october oktober okt octobre octubre outubro out ottobre ott октябрь окт październik paź",
    "november novembre noviembre novembro ноябрь ноя listopad lis",
    "december dezember dez décembre déc diciembre dic dezembro dicembre desember des "
    "декабрь дек grudzień gru",
)
MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in (*names.split(), names[:3])
}

_NUMBER = re.compile(r"[+-]?\d{1,18}(?:\.\d*)?(?:e[+-]?\d\d?)?")
_REMARK = re.compile(r"\s*(?:\([^\d()]*\)|\[\w+\]|\*+)$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:t|,?\s+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*([ap]m)?"
    r"\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/. 年]\s*(\d\d?)[-/. 月]\s*(\d\d?)[.日]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])\s*(\d\d?)\2\s*(\d{4}|\d\d)")
_WEEK_DATE = re.compile(r"(\d{4})-?w(\d\d)-([1-7])")
_MARK = r"(?P<mark>[^\W\d_]+)\.?[-_ ]?"
_YEAR = r"(?P<fiscal>fy ?)?(?P<year>\d{4}|(?<=[y' ])\d\d)"
_PARTS_OF_YEAR = (
    re.compile(rf"{_YEAR}[-/_:. ]*{_MARK}(?P<part>\d\d?)"),
    re.compile(rf"{_MARK}(?P<part>\d\d?)[-/_,.' ]+{_YEAR}"),
    re.compile(r"(?P<mark>q)(?P<part>\d)[-/](?P<year>\d\d)"),
    re.compile(r"(?P<part>\d)(?P<mark>q) ?(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<year>\d{4})(?:[-/_年]| / )(?P<mark>)(?P<part>\d\d?)月?"),
    re.compile(r"(?P<part>\d\d?)[-/_](?P<mark>)(?P<year>\d{4})"),
)
_NUMBERED = (
    re.compile(rf"{_MARK}(?P<part>\d{{1,9}})"),
    re.compile(rf"(?P<part>\d\d?)\.? ?{_MARK}"),
)
_MARKS = {"": "part", "w": "week", "cw": "week", "m": "month", "q": "quarter", "d": "day"}
_MARKS |= {"p": "time", "x": "time", "fy": "year"}
# As pandas writes a week, and as people write any stretch of days.
_RANGE = re.compile(
    r"(.{7,25}?)(?:/(?=\d{4}-)| (?:-|to|until|bis|au|al) | ?(?:\N{EN DASH}|\.\.) ?|(?<=\.\d{4})-)"
    r"(.{7,25})"
)
SEASON = re.compile(r"(?:fy ?)?(\d{4}|\d\d) ?[-/\N{EN DASH}] ?(\d{4}|\d\d)", re.IGNORECASE)
# Also a number, but seldom meant as one.
MONTH_DOT_YEAR = re.compile(r"(0{0,2}[1-9]|0?[1-4]\d|0?5[0-3])\.((?:19|20)\d\d)")
_WORDS = re.compile(r"[^\W\d_]+|\d+")


UNDATED_FORMS = ("number", "numbered", "month name")


class Time(NamedTuple):
    """What a text says. `value` depends on `form`:

    - "number": an int or a float; "numbered", as in "day 3", and "month name": an int
    - "date": a datetime, or a `DayAndMonth`
    - "month", "quarter", "week", "period" of some other calendar, and "part" where the text does
      not say which: (year, number)
    - "month and number", as in "Jan 23", where the number is a year or a day: (year, month)

    `unit` is what a numbered period counts, as `time_part` names it.
    """

    form: str
    value: Any
    unit: str | None = None


class DayAndMonth(NamedTuple):
    """The readings of a date such as 01/02/03. An impossible one is None."""

    day_first: dt.datetime | None
    month_first: dt.datetime | None
    year_first: dt.datetime | None
    dotted: bool


def parse_time(text: str) -> Time | None:
    """The period that `text` spells, or None."""
    text = unicodedata.normalize("NFKC", text).strip().casefold()
    if len(text) > 80:
        return None
    text = _REMARK.sub("", text)
    if found := MONTH_DOT_YEAR.fullmatch(text):
        return Time("part", (int(found[2]), int(found[1])))
    if _NUMBER.fullmatch(text):
        number = int(text) if text.lstrip("+-").isdecimal() else float(text)
        if abs(number) >= 2**61:
            return None
        return Time("number", int(number) if number == int(number) else number)
    if text.rstrip(".") in MONTHS:
        return Time("month name", MONTHS[text.rstrip(".")], "month")
    for pattern in _NUMBERED:
        found = pattern.fullmatch(text)
        # 3M and 12P are names.
        if found and (unit := _unit(found["mark"])) and not re.fullmatch(r"\d+[a-z]", text):
            return Time("numbered", int(found["part"]), unit)
    if (found := SEASON.search(text)) and found[0] != text and (end := season_end(found[0])):
        within = parse_time(text.replace(found[0], str(end)))
        if within and within.form in ("quarter", "week", "period"):
            return within
    for pattern in _PARTS_OF_YEAR:
        if (found := pattern.fullmatch(text)) and (unit := _unit(found["mark"])):
            form = "period" if unit == "time" else unit
            year, part = full_year(found["year"]), int(found["part"])
            most = {"quarter": 4, "month": 12, "week": 53, "part": 53, "period": 53}.get(form, 0)
            return Time(form, (year, part)) if 1 <= part <= most and 1 < year < 9999 else None
    if ends := range_ends(text):
        return parse_time(ends[0])
    if (word := _WORDS.match(text)) and word[0].isalpha() and word[0] not in MONTHS:
        # Only a weekday may precede a date, which rules out most ids at little cost.
        text = _WEEKDAY.sub("", text) if _WEEKDAY.match(text) else ""
    try:
        return _date(text) if text else None
    except (ValueError, OverflowError):
        return None


def range_ends(text: str) -> tuple[str, str] | None:
    """The first and the last of a text such as "2024-03-01 to 2024-03-05"."""
    if found := _RANGE.fullmatch(text.strip()):
        first, last = map(parse_time, found.groups())
        if first and last and first.form == last.form and first.form not in UNDATED_FORMS:
            return found[1], found[2]
    return None


def season_end(text: str) -> int | None:
    """The second year of 2010/11, if it follows the first."""
    found = SEASON.fullmatch(text)
    if not found or (int(found[1]) + 1) % 100 != int(found[2]) % 100:
        return None
    return full_year(found[1]) + 1


def _unit(mark: str) -> str | None:
    unit = _MARKS.get(mark) or time_part(mark)
    return None if unit in ("hour", "date") else unit


def _date(text: str) -> Time | None:
    clock = dt.time()
    if found := _CLOCK.search(text):
        text, clock = text[: found.start()], _clock(*found.groups())

    def on(year: str, month: str | int, day: str) -> dt.datetime | None:
        try:
            return dt.datetime.combine(dt.date(full_year(year), int(month), int(day)), clock)
        except ValueError:
            return None

    moment = None
    if found := _YEAR_FIRST.fullmatch(text) or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        moment = on(*found.groups())
    elif found := _WEEK_DATE.fullmatch(text):
        moment = dt.datetime.combine(dt.date.fromisocalendar(*map(int, found.groups())), clock)
    elif found := _YEAR_LAST.fullmatch(text):
        a, mark, b, c = found.groups()
        year_first = on(a, b, c) if len(a) == len(c) == 2 else None
        both = DayAndMonth(on(c, b, a), on(c, a, b), year_first, mark == ".")
        return Time("date", both) if both.day_first or both.month_first else None
    else:
        words = [w for w in _WORDS.findall(text) if w not in ("st", "nd", "rd", "th", "of", "de")]
        months = [MONTHS[word] for word in words if word in MONTHS]
        numbers = [word for word in words if word.isdecimal()]
        if len(months) != 1 or len(numbers) != len(words) - 1:
            return None
        if len(numbers) == 1 and len(numbers[0]) in (1, 2, 4):
            form = "month" if len(numbers[0]) == 4 else "month and number"
            return Time(form, (full_year(numbers[0]), months[0]))
        if len(numbers) == 2:
            year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
            moment = on(year, months[0], day) if len(year) in (2, 4) else None
    return Time("date", moment) if moment else None


def full_year(digits: str) -> int:
    """Two digits are read as POSIX does: 69 is 1969 and 68 is 2068."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def _clock(*parts: str | None) -> dt.time:
    hour, minute, second, fraction, half, offset = (part or "" for part in parts)
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    zone = None
    if offset:
        zone = dt.UTC if offset.isalpha() else dt.time.fromisoformat(f"00:00{offset}").tzinfo
    return dt.time(hours, int(minute), int(second or 0), int(fraction[:6].ljust(6, "0")), zone)
