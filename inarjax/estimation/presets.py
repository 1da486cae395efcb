"""Presets: the options that we would choose for a job. They may improve between releases."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from inarjax.inputs.regressors import Regressors
    from inarjax.panels.timeaxis import TimeAxis

PRESETS = ("forecast", "monitor")
_YEAR = 365.25
_DAY = 86_400_000_000  # in microseconds
_CYCLES_NEEDED = 2


class Unchosen(str):
    """A default that a preset may replace, unlike the same text when it is given."""

    __slots__ = ()


USUAL_FAMILY = Unchosen("poisson")


def calendar_seasons(time: TimeAxis | None) -> list[float]:
    """The day and the week; or the year, for periods too long to show a week.

    From day to day the year's cycle is so slow that the levels follow it.
    """
    if time is None:
        return []
    cycles = {
        "microsecond": (_DAY, 7 * _DAY),
        "day": (7 if time.step <= 7 / 2 else _YEAR,),
        "business_day": (5 if time.step <= 5 / 2 else _YEAR * 5 / 7,),
        "month": (12,),
    }
    lengths = [round(each / time.step, 2) for each in cycles.get(time.unit, ())]
    lengths = [each for each in lengths if each >= 2]
    # The shortest is worth trying once it has come round, as pooling can shrink it to nothing.
    return [
        each
        for index, each in enumerate(lengths)
        if len(time) > each * (_CYCLES_NEEDED if index else 1)
    ]


def own_cycles(preset: str | None, regressors: Regressors, time: TimeAxis | None) -> list[float]:
    """Those in which a series may have a season of its own.

    Where the forecast preset leaves the year to the levels, they cannot follow a sharp peak.
    """
    cycles = [float(cycle) for cycle, _ in regressors.seasons]
    days = None if time is None else {"day": _YEAR, "business_day": _YEAR * 5 / 7}.get(time.unit)
    if preset == "forecast" and cycles and time is not None and days:
        year = days / time.step
        cycles += [year] * (max(cycles) < year / 2)
    return cycles


def preset_options(preset: str, time: TimeAxis | None, given: Collection[str]) -> dict[str, Any]:
    """What the preset chooses for the options that were not `given`."""
    chosen: dict[str, Any] = {"level": True, "pool": True}
    if seasons := calendar_seasons(time):
        chosen["season"] = seasons
    if preset == "forecast":
        chosen["common"] = True
    else:  # a level alone lags behind a steady trend, and the CUSUM adds up that bias
        chosen["trend"] = True
    return {name: value for name, value in chosen.items() if name not in given}
