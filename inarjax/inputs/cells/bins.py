"""Put events, or short periods, into the periods that contain them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import MONTHS
from inarjax.inputs.cells.frequency import far_period, in_units, is_monthly, parse_freq
from inarjax.inputs.cells.periods import Stamps, Where
from inarjax.inputs.notes import Notes
from inarjax.inputs.options import Options, spelled
from inarjax.panels.timeaxis import MICROSECONDS, TimeAxis

_WEEKDAYS = ("thu", "fri", "sat", "sun", "mon", "tue", "wed")  # from day 0
_OWN_FREQ = {"week": "W", "month": "M", "quarter": "Q", "integer": "1", "year": "1"}


def bin_stamps(
    stamps: Stamps, zone: str | None, where: Where, options: Options, notes: Notes
) -> tuple[TimeAxis, np.ndarray]:
    """The axis of `freq`, and each stamp's position on it, or -1 if it is left out."""
    freq = str(options.freq or _own_freq(stamps))
    unit, step = parse_freq(freq, stamps)
    own = _own_freq(stamps)
    own_unit, own_step = parse_freq(own, stamps)
    nested = step % own_step == 0 if unit == own_unit else unit == "month"
    if not nested and stamps.form != "date":
        raise InputError(f"{stamps.form.title()}s do not add up to periods of {freq!r}.")
    if not nested and own != "D":
        notes.doubt(f"The dates are weeks or months apart, so many periods of {freq!r} are empty.")
    in_utc = unit == "microsecond" and stamps.utc is not None
    values = stamps.utc if in_utc and stamps.utc is not None else stamps.values
    if unit == "month" and own.startswith("W"):
        notes.doubt("Weeks do not add up to months exactly: each went whole into one of them.")
        values = values + np.timedelta64({"iso": 3, "epi": -3, None: 0}[stamps.weeks], "D")
    days = values.astype("M8[D]") if values.dtype.kind == "M" else values
    if far := far_period(days.astype(np.int64), where, lenient=True):
        raise InputError(f"{far} To leave its rows out, name it with {spelled('missing')}.")
    if far := far_period(days.astype(np.int64), where, lenient=False):
        notes.doubt(far)

    grid, shift = _grid(TimeAxis(unit, 0, 0, step), freq, stamps, options)
    if in_utc:
        grid = replace(grid, start=_local_origin(stamps, values, options) % step)
    bins = (in_units(values, unit, where) - grid.start) // step
    short = unit == "microsecond" or (step == 1 and unit != "month" and (values != days).any())
    moments = values if short else days.astype("M8[M]") if own == "M" and nested else days
    first, last = int(bins.min()), int(bins.max())
    labelled = replace(grid, start=grid.start + shift, zone=(zone or "UTC") if in_utc else None)
    for end, (share, unusual) in enumerate(_uncovered(moments, bins, grid)):
        if not share:
            continue
        period = f"the {('first', 'last')[end]} period, {labelled.label((first, last)[end])},"
        outermost = where(int(values.argmax() if end else values.argmin()))
        rows = f"its rows {('start', 'end')[end]} at {outermost}"
        if first < last and (options.partial == "drop" or (unusual and not options.partial)):
            first, last = first + 1 - end, last - end
            notes.add(
                f"Left out {period} which is only partly covered: {rows}. "
                f"{spelled('partial', 'keep')} keeps it.",
                doubtful=not options.partial,
            )
        else:
            remedy = f" {spelled('partial', 'drop')} leaves it out." if first < last else ""
            notes.add(
                f"Kept {period} which may be only partly covered: {rows}.{remedy}",
                doubtful=not options.partial and (unusual or share > 0.25),
            )
    kept = (bins >= first) & (bins <= last)
    if options.cumulative:
        # A running total counts where it stands at the end of the period.
        latest = np.full(last - first + 1, values.min())
        np.maximum.at(latest, bins[kept] - first, values[kept])
        kept &= np.isin(values, latest)
    axis = replace(labelled, start=labelled.start + first * step, length=last - first + 1)
    return axis, np.where(kept, bins - first, -1)


def _local_origin(stamps: Stamps, utc: np.ndarray, options: Options) -> int:
    """As in pandas' `resample`, periods of equal length run on from the first local midnight."""
    if options.origin is not None:
        return options.origin
    local = stamps.values[first := utc.argmin()]
    return int((utc[first] - (local - local.astype("M8[D]"))).astype(np.int64))


def whole_hours(options: Options) -> int:
    """The hours in a period that events are counted in, with 24 for any longer; 0 if not whole."""
    if not options.aggregate or options.consecutive or str(options.freq).strip().isdecimal():
        return 0
    unit, step = parse_freq(options.freq or "D", Stamps(np.empty(0), "date"))
    hours, rest = divmod(step, MICROSECONDS["hour"])
    return 24 if unit != "microsecond" else 0 if rest else min(hours, 23)


def _own_freq(stamps: Stamps) -> str:
    """The periods that the stamps stand for, which for single events are days."""
    if stamps.form != "date":
        return _OWN_FREQ[stamps.form]
    days = np.unique(stamps.values.astype("M8[D]"))
    if len(days) > 2 and is_monthly(days):
        return "M"
    weekdays = days.astype(np.int64) % 7
    return f"W-{_WEEKDAYS[weekdays[0]]}" if len(days) > 3 and not np.ptp(weekdays) else "D"


def _grid(grid: TimeAxis, freq: str, stamps: Stamps, options: Options) -> tuple[TimeAxis, int]:
    """An axis of the periods' starts, and how far their labels lie from those.

    It does not depend on the first stamp, so that newer data fall on the same grid.
    """
    code, _, anchor = freq.strip().lower().partition("-")
    weekly = grid.unit == "day" and grid.step % 7 == 0
    if anchor and anchor not in (_WEEKDAYS if weekly else MONTHS if grid.unit == "month" else ()):
        raise InputError(f"{spelled('freq')} cannot be {freq!r}. Use such as W-SUN or Q-NOV.")
    if weekly and anchor:
        return replace(grid, start=_WEEKDAYS.index(anchor) + 1), grid.step - 1
    if weekly and (stamps.weeks or options.weeks) == "epi":
        return replace(grid, start=_WEEKDAYS.index("sun"), weeks="epi"), grid.step - 1
    if weekly:
        return replace(grid, start=_WEEKDAYS.index("mon"), weeks="iso"), 0
    if grid.unit == "month" and anchor:
        # As in pandas, QS-APR starts in April and Q-MAR ends in March.
        return replace(grid, start=MONTHS[anchor] - code.endswith("s")), 0
    if grid.unit == "month":
        return replace(grid, start=(options.year_starts or 1) - 1), 0
    return replace(grid, start=int(grid.unit == "integer" and stamps.values.min() > 0)), 0


def _uncovered(values: np.ndarray, bins: np.ndarray, grid: TimeAxis) -> list[tuple[float, bool]]:
    """The share of the first period before the stamps, and of the last after them.

    Nothing says when the records begin and end, so each comes with whether it is too long for
    chance: longer than nearly all gaps between stamps, and than that end of the other periods.
    """
    moments, firsts = np.unique(values, return_index=True)
    periods, starts = np.unique(bins[firsts], return_index=True)
    edges = grid.at(np.stack([periods, periods + 1])).astype(values.dtype).astype(np.int64)
    moments = moments.astype(np.int64)
    leads = moments[starts] - edges[0]
    tails = edges[1] - 1 - moments[np.r_[starts[1:], len(moments)] - 1]
    gaps = np.diff(moments) if len(moments) > 1 else np.ones(1)
    found = []
    for (own, *others), length in zip(
        (leads, tails[::-1]), np.diff(edges, axis=0)[0, [0, -1]], strict=True
    ):
        usual = np.quantile(others, 0.9, method="higher") if others else 0
        unusual = own >= np.quantile(gaps, 0.95, method="higher") and own > usual + 0.02 * length
        ordinary = own < gaps.min() or (len(others) > 9 and own <= usual)
        found.append((0.0 if ordinary else float(own / length), bool(unusual)))
    return found
