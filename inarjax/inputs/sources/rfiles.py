"""Read a data frame, matrix, vector, time series or `sts` from R's .rda and .rds files."""

from __future__ import annotations

import datetime as dt
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import rdata

from inarjax.errors import InputError
from inarjax.inputs.notes import Notes, listed
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.frames import frame_table
from inarjax.inputs.sources.table import Table
from inarjax.inputs.sources.workbooks import choose

_DAY, _FURTHEST_EAST = 86_400, 13.75 * 3600  # in seconds; any further would be Hawaii


def read_r(data: bytes, options: Options, notes: Notes) -> Table:
    workspace = data.startswith(b"RD")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _date, "ts": _ts}
    classes["POSIXct"] = partial(_moment, notes=notes)
    classes |= {"sts": _surveillance, "stsBP": _surveillance, "disProg": _surveillance}
    try:
        with warnings.catch_warnings():
            # It warns of every unknown class and of text with no declared encoding.
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(data, extension=".rda" if workspace else ".rds")
            content = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except Exception as error:  # The parser has no exception of its own.
        raise InputError(f"The R file is damaged, or holds what cannot be read: {error}") from None
    objects = content if isinstance(content, dict) else {"value": content}
    frames = {str(name): _as_frame(value, str(name)) for name, value in objects.items()}
    names = [name for name, frame in frames.items() if frame is not None]
    if not names:
        raise InputError("The R file holds no data frame, matrix, vector, time series or sts.")
    if options.sheet is None and len(names) > 1:
        raise InputError(f"The R file holds {listed(names)}. Pick one with {spelled('sheet')}.")
    chosen = names[0 if options.sheet is None else choose(names, options.sheet, "object")]
    return frame_table(frames[chosen], first_row=1)


def _as_frame(value: Any, name: str) -> pd.DataFrame | None:
    if isinstance(value, pd.DataFrame):
        # R's row numbers are not periods.
        return value.reset_index(drop=True) if value.index.dtype.kind in "iu" else value
    if getattr(value, "ndim", 0) not in (1, 2) or value.dtype.kind not in "iuf":
        return None
    if hasattr(value, "to_pandas"):
        value = value.to_pandas()
    elif np.ma.isMaskedArray(value):
        value = _floats(value)
    frame = pd.DataFrame(value)
    if isinstance(frame.columns, pd.RangeIndex):
        frame.columns = [name] if value.ndim == 1 else frame.columns + 1
    return frame


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _date(days: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(_floats(days), unit="D").array


def _moment(seconds: Any, attributes: Mapping[str, Any], notes: Notes) -> Any:
    """Without a zone R shows local time, and the file does not say where it was saved."""
    zone, seconds = str(next(iter(attributes.get("tzone", [])), "")), _floats(seconds)
    clock = seconds[~np.isnan(seconds)] % _DAY
    if zone or not clock.any():
        return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone or "UTC").array
    remedy = "To be sure, save them as Date, or give them a tzone."
    # Midnight is at one time in UTC, or at two with summer time.
    hours = ((clock - clock[0] + _DAY / 2) % _DAY - _DAY / 2) / 3600
    if (
        np.ptp(hours) <= 1
        and not (clock % 900).any()
        and np.nanmax(seconds) - np.nanmin(seconds) > _DAY / 2
    ):
        notes.doubt(
            f"The times have no zone, and were taken as midnight where they were saved. {remedy}"
        )
        return pd.to_datetime((seconds + _FURTHEST_EAST) // _DAY, unit="D").array
    notes.doubt(f"The times have no zone, and were taken as UTC. {remedy}")
    return pd.to_datetime(seconds, unit="s", utc=True).array


def _ts(values: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    start, _, frequency = attributes["tsp"]
    names = attributes.get("dimnames", [None, None])
    names = list(names.values())[-1] if isinstance(names, dict) else names[-1]
    return _series(values, names, _periods(start, frequency, len(values)))


def _surveillance(value: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    """The observed counts of an `sts` or `disProg` object of the package surveillance."""
    slots = value if isinstance(value, dict) else vars(value)
    counts = slots["observed"]
    if isinstance(counts, pd.DataFrame):
        names = counts.columns
    else:
        names = getattr(counts, "coords", {}).get(getattr(counts, "dims", [None])[-1])
        names = names.values if names is not None and counts.ndim == 2 else None
    frequency, (year, part) = slots.get("freq", [52])[0], slots.get("start", (0, 1))
    if slots.get("epochAsDate", [False])[0]:
        days = slots["epoch"]
        index = pd.Index(days if days.dtype.kind == "M" else _date(days, {}), name="date")
    elif frequency == 52 and year > 1000:
        first = dt.date.fromisocalendar(int(year), 1, 1) + dt.timedelta(weeks=int(part) - 1)
        index = pd.date_range(first, periods=len(counts), freq="7D", name="date")
    else:
        index = _periods(year + (part - 1) / frequency, frequency, len(counts))
    return _series(counts, names, index)


def _periods(start: float, frequency: float, length: int) -> pd.Index:
    """Dates if they are months, quarters or years, and otherwise numbers."""
    counts = round(start * frequency) + np.arange(length)
    if start < 1000 or frequency not in (1, 4, 12):
        return pd.Index(np.arange(1, length + 1), name="time")
    if frequency == 1:
        return pd.Index(counts, name="year")
    months = counts * round(12 / frequency) - 1970 * 12
    return pd.Index(months.astype("M8[M]").astype("M8[s]"), name="date")


def _series(values: Any, names: Any, index: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(_floats(values), index)
    default = ["value"] if frame.shape[1] == 1 else frame.columns + 1
    frame.columns = default if names is None else list(map(str, names))
    return frame.reset_index(allow_duplicates=True)
