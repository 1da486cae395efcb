"""Categorical covariates: an indicator for each category but a reference."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.errors import InputError
from inarjax.inputs.cells.flags import flag_of
from inarjax.inputs.notes import listed, quoted
from inarjax.panels.panel import compact

Matrix = Float[np.ndarray, "series time"]
Categories = tuple[tuple[str, tuple[str, ...]], ...]

BLANK = ""  # the category of a period without one, such as a day with no event
MAX_CATEGORIES = 400  # enough for the days of a year


class Coded(NamedTuple):
    """Text, as positions among `labels`; NaN where there is none."""

    codes: Matrix
    labels: tuple[str, ...]


Given = dict[str, Matrix | Coded]


def _coded(column: Matrix | Coded) -> Coded:
    """With one row, if all series share it. Numbers are taken as the names of categories."""
    values = column.codes if isinstance(column, Coded) else column
    values = compact(values)
    if isinstance(column, Coded):
        return Coded(values, column.labels)
    numbers = np.unique(values[~np.isnan(values)])
    codes = np.where(np.isnan(values), np.nan, np.searchsorted(numbers, values))
    return Coded(codes, tuple(f"{number:.15g}" for number in numbers))


def categories_of(
    name: str, column: Matrix | Coded, observed: Bool[np.ndarray, "series time"]
) -> tuple[str, ...]:
    """Those of the periods that have a count, in order."""
    codes, labels = _coded(column)
    blank = (np.isnan(codes) & observed).any()
    used = [labels[int(code)] for code in np.unique(codes[~np.isnan(codes)])]
    if len(used) > MAX_CATEGORIES:
        raise InputError(
            f"the covariate {quoted(name)} has {len(used):,} categories, such as "
            f"{listed(used, 3)}, above the limit of {MAX_CATEGORIES}"
        )
    return (*[BLANK] * int(blank or not used), *used)


def indicator_names(name: str, levels: Sequence[str]) -> list[str]:
    return [f"{name}={level}" for level in levels[1:]]


def _indicators(name: str, column: Matrix | Coded, levels: tuple[str, ...]) -> dict[str, Matrix]:
    codes, labels = _coded(column)
    place = {level: float(index) for index, level in enumerate(levels)}
    # A flag may be spelled in another way than it was for the fit.
    by_flag = {flag_of(level): index for level, index in place.items()}
    if None not in {flag_of(level) for level in levels if level != BLANK}:
        by_flag.setdefault(0.0, by_flag.pop(None, -1.0))
        spelled = list(map(flag_of, labels))
        place = {label: by_flag.get(flag_of(label), -1.0) for label in labels} | place
        if 0 not in spelled and by_flag[0.0] >= 0:  # a list of the events alone
            place.setdefault(BLANK, by_flag[0.0])
    known = np.array([*(place.get(label, -1) for label in labels), place.get(BLANK, np.nan)])
    codes = np.nan_to_num(codes, nan=len(labels)).astype(int)
    if (unknown := (found := known[codes]) < 0).any():
        raise InputError(
            f"the covariate {quoted(name)} has the category {quoted(labels[codes[unknown][0]])}, "
            f"but was fitted with {listed(levels)}: put one of those in its place, or fit again"
        )
    shape = (column.codes if isinstance(column, Coded) else column).shape
    return {
        indicator: np.broadcast_to((found == index) + 0 * found, shape)
        for index, indicator in enumerate(indicator_names(name, levels), 1)
    }


def as_numbers(name: str, column: Matrix | Coded) -> Matrix:
    if isinstance(column, Coded):
        raise InputError(f"{quoted(name)} must hold numbers, not {listed(column.labels, 3)}")
    return column


def expanded(given: Given, categories: Mapping[str, tuple[str, ...]]) -> dict[str, Matrix]:
    """The covariates as numbers."""
    columns: dict[str, Matrix] = {}
    for name, column in given.items():
        if name in categories:
            columns |= _indicators(name, column, categories[name])
        else:
            columns[name] = as_numbers(name, column)
    return columns
