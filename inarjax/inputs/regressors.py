"""Covariates as users give them, and the built-in trend and seasonal terms."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from inarjax.errors import InputError
from inarjax.inputs.reading import read_covariates
from inarjax.panels.panel import EXPOSURE, Panel

Columns = dict[str, Float[np.ndarray, "series time"]]

MAX_HARMONICS = 500  # a free level for each day of the year takes 182


@dataclass(frozen=True)
class Regressors:
    """What log mu depends on.

    Attributes:
        given: The names of the user's covariates.
        trend: Whether there is a term linear in the period's position, counted from 0.
        season: The length of the seasonal cycle, in periods.
        harmonics: The number of sine and cosine pairs for it.
        exposure: The name of the exposure, whose log is an offset.
    """

    given: tuple[str, ...] = ()
    trend: bool = False
    season: float | None = None
    harmonics: int = 1
    exposure: str | None = None

    def __post_init__(self) -> None:
        if self.season is not None:
            if not (isinstance(self.season, Real) and 2 <= self.season < np.inf):
                raise InputError(f"season must be 2 periods or more, not {self.season!r}")
            most = int(self.season // 2)
            if not (isinstance(self.harmonics, Integral) and 1 <= self.harmonics <= most):
                raise InputError(
                    f"harmonics must be a whole number from 1 to {most}, half the season, "
                    f"not {self.harmonics!r}"
                )
            if self.harmonics > MAX_HARMONICS:
                raise InputError(
                    f"harmonics = {self.harmonics:,} is above the limit of {MAX_HARMONICS}: each "
                    "adds two parameters, and a few are enough for a smooth season"
                )
        elif self.harmonics != 1:
            raise InputError("harmonics needs season, the length of the cycle")
        if repeated := [name for name, times in Counter(self.names).items() if times > 1]:
            raise InputError(f"two covariates are called {min(repeated)!r}: rename one")

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Regressors:
        """From `asdict`, after a round trip through JSON. Older files lack the newer fields."""
        return cls(**{**stored, "given": tuple(stored["given"])})

    def __bool__(self) -> bool:
        return bool(self.names) or self.exposure is not None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*self.given, *self.built_in(np.zeros(0, int)))

    def built_in(self, positions: Int[np.ndarray, "*shape"]) -> dict[str, np.ndarray]:
        """The trend and seasonal terms at any periods, future ones included."""
        terms = {"trend": positions.astype(float)} if self.trend else {}
        for order in range(1, self.harmonics + 1) if self.season else ():
            angle = 2 * np.pi * order * positions / float(self.season or 1)
            if 2 * order != self.season:  # that sine is 0 at every period
                terms[f"sin{order}"] = np.sin(angle)
            terms[f"cos{order}"] = np.cos(angle)
        return terms


def column_names(value: Any) -> tuple[str, ...]:
    """The names, if `value` refers to columns of the data instead of holding numbers."""
    if isinstance(value, str):
        return (value,)
    named = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    return tuple(value) if named else ()


def _numbers(value: Any, name: str) -> np.ndarray:
    try:
        return np.array(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None


def as_column(value: Any, name: str, shape: tuple[int, int]) -> Float[np.ndarray, "series time"]:
    """One covariate, shared by all series or with a row for each."""
    numbers = _numbers(value, name)
    if hasattr(value, "columns"):  # a wide frame has its series in columns
        numbers = numbers.T
    if numbers.shape not in (shape[1:], shape):
        raise InputError(f"{name} has shape {numbers.shape}, but must be {shape[1:]} or {shape}")
    return np.broadcast_to(numbers, shape)


def as_columns(exog: Any, shape: tuple[int, int]) -> Columns:
    """Covariates by name, from a mapping, a frame with a row a period, or an array.

    An array is (time,), (time, covariates), (series, time) or (series, time, covariates).
    """
    if hasattr(exog, "columns"):
        exog = {name: exog[name] for name in getattr(exog, "column_names", exog.columns)}
    elif isinstance(getattr(exog, "name", None), str) and exog.name:
        exog = {exog.name: exog}
    if not isinstance(exog, Mapping):
        numbers = _numbers(exog, "exog")
        if numbers.shape == shape and shape[0] == shape[1] > 1:
            raise InputError("a square exog is ambiguous: give a dict of covariates by name")
        if numbers.shape in (shape[1:], shape):
            numbers = numbers[..., None]
        if numbers.shape[:-1] not in (shape[1:], shape):
            series, length = shape
            raise InputError(
                f"exog has shape {numbers.shape}, but must be ({length},), ({length}, covariates), "
                f"({series}, {length}) or ({series}, {length}, covariates)"
            )
        exog = {f"x{j + 1}": numbers[..., j] for j in range(numbers.shape[-1])}
    return {str(name): as_column(value, f"exog {name!r}", shape) for name, value in exog.items()}


def is_dated(table: Any, names: Sequence[str] | None = None) -> bool:
    """Whether covariates come with periods or ids of their own, to be matched with the data's."""
    if isinstance(table, os.PathLike | str):
        return True
    index = type(getattr(table, "index", None)).__name__
    columns = set(map(str, getattr(table, "column_names", getattr(table, "columns", ()))))
    keys = columns - set(names) if names is not None else columns & {"ds", "unique_id"}
    return index in ("DatetimeIndex", "PeriodIndex", "MultiIndex") or bool(keys)


def dated_columns(
    table: Any,
    names: Sequence[str],
    panel: Panel,
    first: int,
    length: int,
    layout: Mapping[str, Any],
) -> Columns:
    """The table's covariates for the panel's series, in `length` periods from position `first`."""
    assert panel.time is not None
    options = {"id_col": tuple(panel.ids) or None, "weeks": panel.time.weeks, **layout}
    found = read_covariates(table, names, **options)
    start = first if found.time is None else panel.time.offset_of(found.time)
    positions = np.arange(first, first + length) - start
    inside = (positions >= 0) & (positions < found.shape[1])
    if not inside.any():
        raise InputError(f"the covariates have no row for {panel.time.label(first)} or after it")
    row_of = {name: row for row, name in enumerate(found.names or ())}
    rows = np.array(
        [row_of.get(panel.name(row), -1) for row in range(len(panel))] if row_of else [0]
    )
    there = (rows >= 0)[:, None] & inside
    place = np.ix_(rows, np.clip(positions, 0, found.shape[1] - 1))
    return {
        name: np.broadcast_to(np.where(there, values[place], np.nan), (len(panel), length))
        for name, values in found.covariates.items()
    }


def _from_panel(panel: Panel, names: tuple[str, ...]) -> Columns:
    if unknown := [name for name in names if name not in panel.covariates]:
        raise InputError(f"the data have no covariate {unknown[0]!r}: name it when reading them")
    return {name: panel.covariates[name] for name in names}


def attach(
    panel: Panel, exog: Any, exposure: Any, built_in: Regressors
) -> tuple[Panel, Regressors]:
    """The panel with exactly the model's covariates, built-in ones included."""
    columns: Columns = {}
    if names := column_names(exog):
        columns = _from_panel(panel, names)
    elif panel.time is not None and is_dated(exog):
        table = exog if hasattr(exog, "columns") else exog.to_frame(exog.name or "x1")
        own = map(str, getattr(table, "column_names", table.columns))
        names = tuple(name for name in own if name not in ("ds", "unique_id", *panel.ids))
        columns = dated_columns(table, names, panel, 0, panel.shape[1], {})
    elif exog is not None and not (isinstance(exog, list | tuple) and not exog):
        columns = as_columns(exog, panel.shape)
    regressors = replace(built_in, given=tuple(columns), exposure=None)
    if isinstance(exposure, str):
        columns[EXPOSURE] = _from_panel(panel, (exposure,))[exposure]
        regressors = replace(regressors, exposure=exposure)
    elif exposure is not None:
        columns[EXPOSURE] = as_column(exposure, "exposure", panel.shape)
        regressors = replace(regressors, exposure="exposure")
    if regressors.trend or regressors.season:
        terms = regressors.built_in(np.arange(panel.shape[1]))
        columns |= {name: np.broadcast_to(term, panel.shape) for name, term in terms.items()}
    return replace(panel, covariates=columns), regressors
