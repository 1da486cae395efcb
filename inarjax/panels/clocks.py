"""Times on a local clock, and the time zone that offsets from UTC point to."""

from __future__ import annotations

import datetime as dt
import zoneinfo
from collections import Counter

import numpy as np
from jaxtyping import Shaped

Moments = Shaped[np.ndarray, "*shape"]  # of datetime64[us]

_WEEKS_IN_A_YEAR = 53


def local_times(utc: Moments, zone: str) -> Moments:
    import pandas as pd

    local = pd.DatetimeIndex(utc.ravel(), tz="UTC").tz_convert(zone).tz_localize(None)
    return local.to_numpy().astype("M8[us]").reshape(utc.shape)


def utc_times(local: Moments, zone: str) -> Moments:
    """A time that comes twice is its first, and one that is skipped is the next that exists."""
    import pandas as pd

    first = np.ones(len(local), bool)
    zoned = pd.DatetimeIndex(local).tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
    return zoned.tz_convert(None).to_numpy().astype("M8[us]")


def is_fixed(zone: str) -> bool:
    """Whether it is only an offset, such as +01:00."""
    return zone.startswith(("+", "-"))


def _offsets(name: str, moments: list[dt.datetime]) -> tuple[dt.timedelta | None, ...]:
    zone = zoneinfo.ZoneInfo(name)
    return tuple(each.replace(tzinfo=dt.UTC).astimezone(zone).utcoffset() for each in moments)


def zone_of(utc: Moments, local: Moments) -> str | None:
    """A zone whose clock shows these times; None if there is none, or UTC will do.

    Many zones change their clocks together. Of those that fit, it is one that goes on as most do.
    """
    order = np.argsort(utc)
    utc, offsets = utc[order], (local - utc)[order]
    changes = np.flatnonzero(offsets[1:] != offsets[:-1])
    if not len(changes):
        minutes = int(offsets[0] // np.timedelta64(1, "m"))
        hours, rest = divmod(abs(minutes), 60)
        return f"{'-' if minutes < 0 else '+'}{hours:02}:{rest:02}" if minutes else None
    if (utc[changes] == utc[changes + 1]).any():  # the series are in several zones
        return None
    shown = np.unique(np.r_[0, changes, changes + 1, len(utc) - 1])
    moments, wanted = utc[shown].tolist(), tuple(offsets[shown].tolist())
    names = sorted(name for name in zoneinfo.available_timezones() if "/" in name)
    names = [name for name in names if _offsets(name, moments[:2]) == wanted[:2]]
    later = [moments[-1] + dt.timedelta(weeks=week) for week in range(_WEEKS_IN_A_YEAR)]
    futures = {name: _offsets(name, later) for name in names if _offsets(name, moments) == wanted}
    votes = Counter(futures.values())
    return max(futures, key=lambda name: votes[futures[name]], default=None)
