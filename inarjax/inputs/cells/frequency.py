"""Find the regular grid that a set of periods lies on."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.periods import GIVE_CONSECUTIVE, Stamps, Where
from inarjax.inputs.notes import Notes, counted
from inarjax.inputs.options import spelled
from inarjax.panels.timeaxis import MICROSECONDS, TimeAxis, Unit

_EPOCH = np.datetime64("1970-01-01")
_SPELLINGS: dict[tuple[Unit, int], str] = {
    ("microsecond", 1): "us",
    ("microsecond", 1000): "ms",
    ("microsecond", MICROSECONDS["second"]): "s sec second",
    ("microsecond", MICROSECONDS["minute"]): "min minute",
    ("microsecond", MICROSECONDS["hour"]): "h hour hourly",
    ("day", 1): "d day daily",
    ("business_day", 1): "b business",
    ("day", 7): "w week weekly",
    ("month", 1): "m me month monthly",
    ("month", 3): "q qs qe quarter quarterly",
    ("month", 12): "y ys ye a year yearly annual",
}
_FREQUENCIES = {word: grid for grid, words in _SPELLINGS.items() for word in words.split()}
_USUAL = {
    "microsecond": ["h", "15min", "min", "s"],
    "day": ["M", "4W", "2W", "W", "D"],
    "business_day": ["B"],
    "month": ["Y", "Q", "M"],
}


class Uneven(InputError):
    """The periods lie on no regular grid, as those of single events do not."""


def find_axis(
    stamps: Stamps, freq: str | int | None, zone: str | None, where: Where, notes: Notes
) -> tuple[TimeAxis, np.ndarray]:
    """The axis, and the position of each stamp on it. `where` takes an index into the stamps."""
    if freq is None and (weeks := _weeks_from_new_year(stamps)):
        notes.add("Each year has 52 weeks from 1 January, so they are numbered on from 1960.")
        stamps = weeks
    step = None
    if freq is not None:
        unit, step = parse_freq(freq, stamps)
    else:
        unit = _infer_unit(stamps)
    in_utc = unit == "microsecond" and _is_regular_in_utc(stamps)
    values = stamps.utc if in_utc and stamps.utc is not None else stamps.values
    units = in_units(values, unit, where)
    # With the frequency given, the user may well mean a long gap.
    if far := far_period(units, where, lenient=step is not None):
        raise Uneven(f"{far}{'' if step else _working_freq(units, unit, 'If the gap is real')}")
    if step is None:
        step = _infer_step(units, unit, stamps.form, where)
    else:
        offset = int((stamps.values[0] - values[0]).astype(np.int64)) if in_utc else 0
        units = _snap(units + offset, unit, step, where, notes) - offset
    start = int(units.min())
    positions = (units - start) // step
    length = int(positions.max()) + 1
    if length > max(10_000, (100 if freq is None else 10_000) * len(units)):
        raise Uneven(
            f"From {where(int(units.argmin()))} to {where(int(units.argmax()))} there are "
            f"{length:,} periods, of which only {len(units):,} have a row."
            f"{'' if freq else _working_freq(units, unit, 'If that is right')}"
        )
    axis = TimeAxis(unit, start, length, step, zone=(zone or "UTC") if in_utc else None)
    if unit == "month":
        axis = replace(axis, day=_day_of_month(values) or 1)
    if unit == "day" and step % 7 == 0:
        axis = replace(axis, weeks=stamps.weeks)
    if unit == "business_day" and freq is None:
        notes.add(
            f"No date is at a weekend, so Monday follows Friday. {spelled('freq', 'D')} keeps "
            "weekends as periods."
        )
    return axis, positions


def parse_freq(freq: str | int, stamps: Stamps) -> tuple[Unit, int]:
    # To pandas, MS is the start of the month and ms a millisecond.
    text = str(freq).strip().replace("MS", "M").lower()
    found = re.fullmatch(r"([1-9]\d{0,14})?\s*([a-z]*)(?:-[a-z]{3})?", text)
    word = found[2] if found else "?"
    grid = _FREQUENCIES.get(word) or _FREQUENCIES.get(word.removesuffix("s"))
    if not found or not (grid or (found[1] and not word)):
        raise InputError(
            f"{spelled('freq')} cannot be {freq!r}. Use D, B, W, M, Q, Y, h, min or s, with a "
            "multiple if needed (2W, 15min), or a whole number for numbered periods."
        )
    multiple = int(found[1] or 1)
    if stamps.form in ("integer", "year"):
        if grid not in (None, ("month", 12)):
            raise InputError(
                f"The periods are plain numbers, so {spelled('freq')} must be their step, such "
                f"as 1, not {freq!r}."
            )
        return "year" if grid or stamps.form == "year" else "integer", multiple
    if grid is None:
        raise InputError(
            f"The periods are dates, so {spelled('freq')} needs a unit, as in {freq}D."
        )
    return grid[0], grid[1] * multiple


def _weeks_from_new_year(stamps: Stamps) -> Stamps | None:
    """Weeks as Stata counts them, of which the last of each year is a day or two longer."""
    if stamps.form != "date" or len(stamps.values) < 3:
        return None
    days, years = stamps.values.astype("M8[D]"), stamps.values.astype("M8[Y]")
    week, rest = np.divmod((days - years).astype(np.int64), 7)
    if rest.any() or not 0 < week.max() < 52 or not np.ptp(days.astype(np.int64) % 7):
        return None
    return Stamps((years.astype(np.int64) + 10) * 52 + week, "integer")


def _infer_unit(stamps: Stamps) -> Unit:
    if stamps.form != "date":
        units: dict[str, Unit] = {"integer": "integer", "year": "year", "week": "day"}
        return units.get(stamps.form, "month")
    clocks = [stamps.values] if stamps.utc is None else [stamps.values, stamps.utc]
    if all(np.ptp((clock - clock.astype("M8[D]")).astype(np.int64)) for clock in clocks):
        return "microsecond"
    days = np.unique(stamps.values.astype("M8[D]"))
    if len(days) == 1:
        return "day" if np.ptp(clocks[-1].astype(np.int64)) == 0 else "microsecond"
    if is_monthly(days):
        return "month"
    if len(days) >= 8 and np.is_busday(days).all():
        adjacent = np.diff(np.busday_count(_EPOCH, days)) == 1
        if adjacent.mean() > 0.6 and (np.diff(days.astype(np.int64))[adjacent] == 3).any():
            return "business_day"
    return "day"


def is_monthly(days: np.ndarray) -> bool:
    months = days.astype("M8[M]")
    steps: np.ndarray = np.diff(days.astype(np.int64))
    if len(np.unique(months)) < len(days):
        return False
    if _day_of_month(days):
        return True
    # First or last working days wander a little; dates four weeks apart are not months.
    into_month = (days - months.astype("M8[D]")).astype(np.int64)
    return bool(np.ptp(into_month) <= 5 and steps.min() >= 26 and (steps % 7).any())


def _day_of_month(moments: np.ndarray) -> int | None:
    """The day that all these dates share, with 31 for the end of the month."""
    days, months = moments.astype("M8[D]"), moments.astype("M8[M]")
    day = (days - months.astype("M8[D]")).astype(np.int64) + 1
    last = (days + np.timedelta64(1, "D")).astype("M8[M]") != months
    if last.all():
        return 31
    return int(day.max()) if ((day == day.max()) | last).all() else None


def _is_regular_in_utc(stamps: Stamps) -> bool:
    """Hours are even in UTC, but shifts at 06:00, 14:00 and 22:00 only on the local clock."""
    if stamps.utc is None:
        return False
    utc, local = (np.unique(times).astype(np.int64) for times in (stamps.utc, stamps.values))
    return len(local) < len(utc) or np.gcd.reduce(np.diff(utc)) >= np.gcd.reduce(np.diff(local))


def in_units(values: np.ndarray, unit: Unit, where: Where) -> np.ndarray:
    if unit == "business_day":
        days = values.astype("M8[D]")
        if (weekend := ~np.is_busday(days)).any():
            raise InputError(
                f"The date {where(int(weekend.argmax()))} is at a weekend, which "
                f"{spelled('freq', 'B')} leaves out."
            )
        return np.busday_count(_EPOCH, days)
    code = {"microsecond": "us", "day": "D", "month": "M"}.get(unit)
    return (values.astype(f"M8[{code}]") if code else values).astype(np.int64)


def far_period(units: np.ndarray, where: Where, *, lenient: bool) -> str | None:
    """Names a period so far from all the others that it is more likely mistyped than real."""
    ordered = np.unique(units)
    if len(ordered) < 3:
        return None
    gaps = np.diff(ordered)
    widest = int(gaps.argmax())
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    before, after = widest + 1, len(gaps) - widest
    limit = max(2000, 10 * len(ordered)) if lenient else max(60, 2 * len(ordered))
    if gaps[widest] > limit * usual and min(before, after) <= max(1, len(ordered) // 10):
        pair = ordered[widest : widest + 2]
        stray, nearest = (
            int((units == u).argmax()) for u in (pair if before < after else pair[::-1])
        )
        return (
            f"The period {where(stray)} lies far from the others: the nearest is "
            f"{where(nearest)}, about {gaps[widest] / usual:,.0f} periods away. Is it mistyped?"
        )
    return None


def _working_freq(units: np.ndarray, unit: Unit, condition: str) -> str:
    """Suggests the longest frequency that keeps the periods apart and most in place, if any."""
    ordered = np.unique(units)
    gaps = np.diff(ordered)
    if unit == "day" and set(gaps.tolist()) <= {28, 35, 42}:
        return ""  # periods of four and five weeks, which no grid suits
    for freq in _USUAL.get(unit, [str(np.gcd.reduce(gaps))]):
        size = int(freq) if freq.isdecimal() else parse_freq(freq, Stamps(ordered, "date"))[1]
        if unit == "day" and freq == "M":
            moved, off = ordered.astype("M8[D]").astype("M8[M]").astype(np.int64), gaps < 26
        else:
            moved = _snap(ordered, unit, size, str, Notes())
            off = moved != ordered
        apart = len(np.unique(moved)) == len(moved) and not far_period(moved, str, lenient=True)
        dense = np.ptp(moved) / size < 10_000 * len(moved) and (freq != "M" or np.median(gaps) < 40)
        if apart and dense and off.mean() < 0.3:
            return f" {condition}, give {spelled('freq', freq)}."
    return ""


def _infer_step(units: np.ndarray, unit: Unit, form: str, where: Where) -> int:
    if form in ("week", "quarter"):
        return 7 if form == "week" else 3
    ordered = np.unique(units)
    gaps = np.diff(ordered)
    if not len(gaps):
        return 1
    step, usual = int(np.gcd.reduce(gaps)), _commonest(gaps)
    on_grid = ordered % usual == _commonest(ordered % usual)
    # One date a day off would otherwise turn weeks into days that are nearly all absent.
    mostly = max(on_grid.mean(), (gaps == usual).mean()) >= 0.75
    slipped = usual > 2 * step and len(gaps) > 3 and mostly
    dense = (gaps <= 2 * step).mean() >= 0.1 and gaps.min() == step
    if not slipped and (dense or (step == 1 and unit in ("integer", "year", "month"))):
        return step
    stray = int((units == ordered[on_grid.argmin() if not on_grid.all() else 0]).argmax())
    raise Uneven(
        f"The periods are not evenly spaced: {where(stray)} is out of step with the others."
        f"{_working_freq(units, unit, 'If the date is right')} If they are of unequal "
        f"length, {GIVE_CONSECUTIVE}."
    )


def _snap(units: np.ndarray, unit: Unit, step: int, where: Where, notes: Notes) -> np.ndarray:
    """Move each stamp to its period on a grid of the given step."""
    phase = _commonest(units % step)
    astray = units % step != phase
    if not astray.any():
        return units
    example = where(int(astray.argmax()))
    if unit in ("integer", "year"):
        raise InputError(f"The period {example} is not on steps of {step} ({spelled('freq')}).")
    if unit in ("month", "microsecond"):
        notes.add(f"Put times such as {example} in the period that contains them.")
        return units - units % step
    notes.doubt(f"Moved {counted(astray.sum(), 'date')}, such as {example}, to the nearest period.")
    return (units - phase + step // 2) // step * step + phase


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])
