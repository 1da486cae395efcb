"""`Regressors`, and the built-in trend and seasonal terms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from jaxtyping import Int

from inarjax.errors import InputError
from inarjax.inputs.regressors.categories import Categories, indicator_names
from inarjax.panels.timeaxis import MICROSECONDS, TimeAxis

MAX_HARMONICS = 500  # a free level for each day of the year takes 182
POOLED_HARMONICS = 26  # a free level for each week of the year


@dataclass(frozen=True)
class Regressors:
    """What log mu depends on, and which periods tell nothing about it.

    Attributes:
        given: The names of the user's covariates, with an indicator for each category.
        trend: Whether there is a term linear in the period's position, counted from 0.
        season: The length of the first seasonal cycle, in periods.
        harmonics: The number of sine and cosine pairs for it.
        exposure: The name of the exposure, whose log is an offset.
        more_seasons: The length and the harmonics of each further cycle.
        categories: Each categorical covariate with its categories, the reference first.
        closed: The dates, days of the year and weekdays on which every series is closed.
        closed_by: The column that marks closed periods.
        launches: Whether the zeros before a series' first positive count are missing.
        available_by: The column that says in which periods a series was available.
        flags: The covariates that are 0 or 1; None until the data have been looked at.
        censors: Whether censored periods were given, in any form.
        censored, censored_by: As `closed` and `closed_by`.
    """

    given: tuple[str, ...] = ()
    trend: bool = False
    season: float | None = None
    harmonics: int = 1
    exposure: str | None = None
    more_seasons: tuple[tuple[float, int], ...] = ()
    categories: Categories = ()
    closed: tuple[str, ...] = ()
    closed_by: str | None = None
    launches: bool = False
    available_by: str | None = None
    flags: tuple[str, ...] | None = None
    censors: bool = False
    censored: tuple[str, ...] = ()
    censored_by: str | None = None

    def __post_init__(self) -> None:
        for season, harmonics in self.seasons:
            _check_season(season, harmonics)
        if self.season is None and self.harmonics != 1:
            raise InputError("harmonics needs season, the length of the cycle")
        if len(dict(self.seasons)) < len(self.seasons):
            raise InputError("season lists the same length twice")
        if repeated := [name for name, times in Counter(self.names).items() if times > 1]:
            raise InputError(f"two covariates are called {min(repeated)!r}: rename one")

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Regressors:
        """From `asdict`, after a round trip through JSON. Older files lack the newer fields."""
        found = cls(**{name: _with_tuples(value) for name, value in stored.items()})
        texts = [
            *found.closed,
            found.closed_by or "",
            found.available_by or "",
            *(found.flags or ()),
            *found.censored,
            found.censored_by or "",
        ]
        texts += [text for name, levels in found.categories for text in (name, levels[0], *levels)]
        if not all(isinstance(text, str) for text in texts):
            raise ValueError("its categories and closed dates must be text")
        return found

    def __bool__(self) -> bool:
        return bool(self.names) or self.exposure is not None

    @property
    def seasons(self) -> tuple[tuple[float, int], ...]:
        """The length and the harmonics of every cycle."""
        return () if self.season is None else ((self.season, self.harmonics), *self.more_seasons)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*self.given, *self.built_in(np.zeros(0, int), None))

    @property
    def sources(self) -> tuple[str, ...]:
        """The user's covariates as they were given: one name for a categorical one."""
        source = {
            indicator: name
            for name, levels in self.categories
            for indicator in indicator_names(name, levels)
        }
        return tuple(dict.fromkeys(source.get(name, name) for name in self.given))

    @property
    def groups(self) -> dict[str, list[str]]:
        """The terms that one word stands for: a categorical covariate's, and the seasons'."""
        found = {name: indicator_names(name, levels) for name, levels in self.categories}
        return found | ({"season": list(self.seasonal_bands)} if self.seasons else {})

    def _waves(self) -> Iterator[tuple[str, float, int, np.ufunc]]:
        for season, harmonics in self.seasons:
            which = f"_{season:.12g}" if self.more_seasons else ""
            for order in range(1, harmonics + 1):
                if 2 * order != season:  # that sine is 0 at every period
                    yield f"sin{order}{which}", season, order, np.sin
                yield f"cos{order}{which}", season, order, np.cos

    def built_in(
        self, positions: Int[np.ndarray, "*shape"], time: TimeAxis | None
    ) -> dict[str, np.ndarray]:
        """The trend and seasonal terms at any periods, future ones included."""
        terms = {"trend": positions.astype(float)} if self.trend else {}
        local = time._on_the_clock(positions) if time and self.seasons else positions
        for name, season, order, wave in self._waves():
            elapsed = local if time and _is_of_the_calendar(season, time) else positions
            terms[name] = wave(2 * np.pi * order * elapsed / float(season))
        return terms

    @cached_property
    def seasonal_bands(self) -> dict[str, int]:
        """A number for each seasonal term: one for each cycle's harmonics 1, 2, 3-4, 5-8, ..."""
        bands: dict[tuple[float, int], int] = {}
        return {
            name: bands.setdefault((season, (order - 1).bit_length()), len(bands))
            for name, season, order, _ in self._waves()
        }

    def unrepeated(self, length: float) -> list[str]:
        """The terms of the seasons that do not come round twice in so many periods."""
        return [name for name, season, *_ in self._waves() if length < 2 * season]

    def in_full_detail(self) -> Regressors:
        """With the harmonics that pooling chooses among, where only one was asked for."""
        seasons = [
            (season, min(int(season // 2), POOLED_HARMONICS) if count == 1 else count)
            for season, count in self.seasons
        ]
        if not seasons:
            return self
        return replace(self, harmonics=seasons[0][1], more_seasons=tuple(seasons[1:]))

    def notes(self) -> list[str]:
        """What the parameters' names leave unsaid."""
        notes = [
            f"{'A' if self.more_seasons else 'The'} season is {season:g} periods long, "
            f"with {count} harmonic{'s' * (count > 1)}."
            for season, count in self.seasons
        ]
        notes += [
            f"The effects of {name} are relative to {levels[0] or 'its blanks'}."
            for name, levels in self.categories
        ]
        if closed := [*self.closed, *filter(None, [self.closed_by])]:
            notes.append(f"Closed periods are left out: {', '.join(closed)}.")
        return notes + ["The zeros before a launch are left out."] * self.launches


def _is_of_the_calendar(season: float, time: TimeAxis) -> bool:
    """Whether it is a day or longer, or a whole part of one. The tides ignore the clocks."""
    days = season * time.step / (24 * MICROSECONDS["hour"])
    return days >= 1 or abs(1 / days - round(1 / days)) < 1e-9


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _check_season(season: Any, harmonics: Any) -> None:
    if not (isinstance(season, Real) and 2 <= float(season) < np.inf):
        raise InputError(f"season must be 2 periods or more, not {season!r}")
    most = int(float(season) // 2)
    if not (isinstance(harmonics, Integral) and 1 <= int(harmonics) <= most):
        raise InputError(
            f"harmonics must be a whole number from 1 to {most}, half the season, not {harmonics!r}"
        )
    if int(harmonics) > MAX_HARMONICS:
        raise InputError(
            f"harmonics = {int(harmonics):,} is above the limit of {MAX_HARMONICS}: each "
            "adds two parameters, and a few are enough for a smooth season"
        )


def season_fields(season: Any, harmonics: Any) -> dict[str, Any]:
    """The fields of `Regressors` for one season or several, with harmonics for all or for each."""
    lengths, counts = (
        list(each) if isinstance(each, list | tuple) or np.ndim(each) else [each]
        for each in (season, harmonics)
    )
    lengths = lengths or [None]
    if len(counts) not in (1, len(lengths)):
        raise InputError(f"harmonics must be one number, or one for each season, not {harmonics!r}")
    if len(lengths) > 1:
        _check_season(lengths[0], counts[0])
    first, *more = zip(lengths, counts * (len(lengths) // len(counts)), strict=True)
    return {"season": first[0], "harmonics": first[1], "more_seasons": tuple(more)}
