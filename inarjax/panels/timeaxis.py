"""The regular grid of periods that a panel's columns stand for."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from inarjax.errors import InputError
from inarjax.panels.clocks import is_fixed, local_times, zone_of

if TYPE_CHECKING:
    from jaxtyping import Int, Real, Shaped

Unit = Literal["integer", "year", "microsecond", "day", "business_day", "month"]
Weeks = Literal["iso", "epi"]

MICROSECONDS = {"hour": 3_600_000_000, "minute": 60_000_000, "second": 1_000_000}
NOWHERE = -(2**62)
_EPOCH = np.datetime64("1970-01-01")
_NAMED_STEPS = {
    ("microsecond", MICROSECONDS["hour"]): "hourly",
    ("day", 1): "daily",
    ("day", 7): "weekly",
    ("business_day", 1): "business days",
    ("month", 1): "monthly",
    ("month", 3): "quarterly",
    ("month", 12): "yearly",
    ("year", 1): "yearly",
    ("integer", 1): "numbered",
}


@dataclass(frozen=True)
class TimeAxis:
    """Equally spaced periods: position i is `start + i * step` units.

    Attributes:
        unit: "integer" and "year" are plain numbers. The others count from 1970-01-01.
        start: The first period, in units.
        length: The number of periods.
        step: The distance between periods, in units: 7 days for weeks, 3 months for quarters.
        day: The day that labels a month. 31 is the end of every month.
        weeks: The calendar of numbered weeks. An "iso" week is labelled by its Monday, and an
            "epi" (US epidemiological) week by its Saturday.
        zone: The time zone of sub-daily data. Their grid and labels are in UTC, which has no
            repeated or skipped hours.
        clock: The zone or offset of their local clock, which seasons and dates follow.
    """

    unit: Unit
    start: int
    length: int
    step: int = 1
    day: int = 1
    weeks: Weeks | None = None
    zone: str | None = None
    clock: str | None = None

    def __post_init__(self) -> None:
        if self.unit not in get_args(Unit):
            raise InputError(f"A time axis cannot have the unit {self.unit!r}.")
        limits = {"start": (-(2**62), 2**62), "length": (0, 2**40), "step": (1, 2**62)}
        for name, (low, high) in {**limits, "day": (1, 31)}.items():
            value = getattr(self, name)
            whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
            if not whole or not low <= value <= high:
                raise InputError(f"A time axis cannot have the {name} {value!r}.")
            object.__setattr__(self, name, int(value))
        if self.weeks is not None and (self.weeks not in get_args(Weeks) or self.unit != "day"):
            raise InputError(f"A time axis of {self.unit}s cannot have {self.weeks!r} weeks.")
        for zone in (self.zone, self.clock):
            if not isinstance(zone, str | None):
                raise InputError(f"A time axis cannot have the zone {zone!r}.")

    def __len__(self) -> int:
        return self.length

    @property
    def freq(self) -> str:
        """The `freq` option that reads another table onto this grid."""
        codes = {"microsecond": "us", "day": "D", "business_day": "B", "month": "M"}
        return f"{self.step}{codes.get(self.unit, '')}"

    def describe(self) -> str:
        """The frequency in words, such as "monthly"."""
        if self.weeks and self.step == 7:
            return f"weekly ({'ISO' if self.weeks == 'iso' else 'US epidemiological'} weeks)"
        if (self.unit, self.step) in _NAMED_STEPS:
            return _NAMED_STEPS[self.unit, self.step]
        if self.unit == "integer":
            return f"numbered in steps of {self.step}"
        count, word = self.step, self.unit.replace("_", " ")
        larger = {"microsecond": MICROSECONDS, "day": {"week": 7}, "month": {"year": 12}}
        for name, size in larger.get(self.unit, {}).items():
            if self.step % size == 0:
                count, word = self.step // size, name
                break
        return f"every {word}" if count == 1 else f"every {count} {word}s"

    def at(self, positions: Int[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
        """The labels of these positions, on or beyond the axis.

        They are int64 for integers and years, datetime64[us] for sub-daily periods, and
        datetime64[D] otherwise.
        """
        units = np.asarray(self.start + np.asarray(positions, dtype=np.int64) * self.step)
        if self.unit == "microsecond":
            return units.astype("datetime64[us]")
        if self.unit == "day":
            return units.astype("datetime64[D]")
        if self.unit == "business_day":
            return np.asarray(np.busday_offset(_EPOCH, units))
        if self.unit == "month":
            first = units.astype("datetime64[M]").astype("datetime64[D]")
            following = np.asarray(units + 1).astype("datetime64[M]").astype("datetime64[D]")
            day = np.timedelta64(1, "D")
            return np.asarray(np.minimum(first + (self.day - 1) * day, following - day))
        return units

    def _local(self, positions: Int[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
        """As `at`, on the local clock."""
        zone = self.clock or self.zone
        return local_times(self.at(positions), zone) if zone else self.at(positions)

    def _on_the_clock(self, positions: Int[np.ndarray, "*shape"]) -> Real[np.ndarray, "*shape"]:
        """The periods since the first by the local clock, which may jump by an hour."""
        if self.clock is None:
            return positions
        elapsed = self._local(positions) - self._local(np.zeros(1, int))[0]
        return elapsed.astype(np.int64) / self.step

    def _continued_by(self, newer: TimeAxis | None) -> TimeAxis:
        """With the zone that newer times show, if these had only one offset from UTC."""
        clocks = self.clock or "+00:00", newer and (newer.clock or "+00:00")
        if newer is None or self.zone != "UTC" or not is_fixed(clocks[0]) or len(set(clocks)) == 1:
            return self
        axes = [(each, np.arange(len(each))) for each in (self, newer)]
        utc = np.concatenate([each.at(positions) for each, positions in axes])
        local = np.concatenate([each._local(positions) for each, positions in axes])
        return replace(self, clock=zone_of(utc, local) or self.clock)

    def label(self, position: int) -> str:
        """One period as a person would write it."""
        value = self.at(np.asarray(position))
        if self.unit == "microsecond":
            text = str(value).replace("T", " ").removesuffix(".000000").removesuffix(":00")
            return f"{text} UTC" if self.zone else text
        if self.unit == "month":
            return str(value.astype("datetime64[M]"))
        if self.weeks and isinstance(date := value.item(), datetime.date):
            # In both calendars a week belongs to the year of its fourth day.
            fourth = date + datetime.timedelta(days=3 if self.weeks == "iso" else -3)
            return f"{fourth.year}-W{(fourth.timetuple().tm_yday + 6) // 7:02d}"
        return str(value)

    def offset_of(self, other: TimeAxis) -> int:
        """The position on this axis of the other's first period.

        Labels are compared, not units, because a few dates do not show their frequency: one
        date fits any grid that passes through it.

        Raises:
            InputError: The other's periods are not consecutive periods of this grid.
        """
        steps = np.arange(max(len(other), 1))
        labels = other.at(steps)
        dated = self.unit not in ("integer", "year")
        if dated == (labels.dtype.kind == "M") and self._same_clock(other):
            positions, remainder = np.divmod(self._units(labels) - self.start, self.step)
            on_grid = self.unit == "month" or np.array_equal(self.at(positions), labels)
            if on_grid and not remainder.any() and np.array_equal(positions, positions[0] + steps):
                return int(positions[0])
        raise InputError(
            f"The periods do not line up: one table is {self.describe()} from {self.label(0)}, "
            f"and the other is {other.describe()} from {other.label(0)}."
        )

    def differs_by_weekends(self, other: TimeAxis | None) -> bool:
        """Whether one has days and the other business days, which a few dates do not tell apart."""
        units = {self.unit, other.unit} if other and self.step == other.step == 1 else set()
        return units == {"day", "business_day"}

    def positions_of(self, other: TimeAxis) -> Int[np.ndarray, " periods"]:
        """As `offset_of`, for each period. Days and business days may be mixed.

        A weekend that this axis leaves out has the position `NOWHERE`.
        """
        steps = np.arange(len(other))
        if not self.differs_by_weekends(other):
            return self.offset_of(other) + steps
        days = other.at(steps)
        return np.where(np.is_busday(days), self._units(days) - self.start, NOWHERE)

    def _same_clock(self, other: TimeAxis) -> bool:
        sub_daily = self.unit == other.unit == "microsecond"
        return not sub_daily or (self.zone is None) == (other.zone is None)

    def _units(self, labels: Shaped[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        if self.unit == "business_day":
            return np.busday_count(_EPOCH, labels.astype("datetime64[D]"))
        code = {"microsecond": "us", "day": "D", "month": "M"}.get(self.unit)
        return labels.astype(f"datetime64[{code}]").astype(np.int64) if code else labels

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain JSON, without those that have their default value."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> TimeAxis:
        """The inverse of `to_dict`. Raises `InputError` for anything it cannot have written."""
        try:
            return cls(**stored)
        except TypeError:
            raise InputError(f"This is not a time axis: {stored!r:.200}.") from None
