"""A fitted model's covariates and closures, in periods that came after the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, Shaped

from inarjax.errors import InputError
from inarjax.inputs.regressors.categories import as_numbers, expanded
from inarjax.inputs.regressors.closures import (
    NO_ROWS,
    Closures,
    censored_in,
    closed_in,
    either,
    unavailable_in,
    with_censored,
)
from inarjax.inputs.regressors.events import with_ordinary_periods
from inarjax.inputs.regressors.given import Columns, carried
from inarjax.inputs.regressors.terms import Regressors
from inarjax.panels.panel import CENSORED, CLOSED, EXPOSURE, MARKS, UNAVAILABLE, Panel, compact


@dataclass(frozen=True)
class Later:
    """What a model needs to know of later periods, and the closures that hold in them."""

    regressors: Regressors
    closures: Closures
    available: Closures
    censored: Closures

    @classmethod
    def of(
        cls, regressors: Regressors, closed: Any = None, available: Any = None, censored: Any = None
    ) -> Later:
        """Dates in `closed` add to the fit's. Marks or a column take the place of its column."""
        (dates, column, marks), stocked = Closures.with_available(closed, available)
        column = column or (regressors.closed_by if marks is None else None)
        stocked = stocked._replace(column=stocked.column or regressors.available_by)
        cut = Closures.of_censored(censored)
        cut = Closures(
            (*regressors.censored, *cut.dates), cut.column or regressors.censored_by, cut.marks
        )
        return cls(regressors, Closures((*regressors.closed, *dates), column, marks), stocked, cut)

    @property
    def columns(self) -> list[str]:
        """Those that a table of newer counts may have."""
        marks = self.regressors.closed_by, self.closures.column, self.available.column
        named = *marks, self.censored.column, self.regressors.exposure
        return list(dict.fromkeys([*self.regressors.sources, *filter(None, named)]))

    def wanted(self, exposure: Any = None) -> list[str]:
        """What a table of later periods must hold, if this exposure is given apart."""
        if self.regressors.exposure is None and exposure is not None:
            raise InputError("the model was fitted without an exposure")
        named = self.regressors.exposure if exposure is None else None, self.closures.column
        return [*self.regressors.sources, *filter(None, named)]

    def values(self, table: Panel, unknown: Any = False) -> Columns:
        """Those of the model's covariates that the table has, and any `MARKS`.

        A period with no row is in the blank category, except in the `unknown` cells.
        """
        regressors = self.regressors
        table = with_ordinary_periods(table, regressors.flags or ())
        columns: Columns = {}
        for name in filter(table.covariates.__contains__, regressors.sources):
            found = expanded(carried(table, [name]), dict(regressors.categories))
            no_row = compact(table._no_row[name]) if name in table._no_row else np.False_
            if name not in found and (cells := no_row & unknown).any():
                found = {n: np.where(cells, np.nan, compact(v)) for n, v in found.items()}
            columns |= {n: np.broadcast_to(values, table.shape) for n, values in found.items()}
        for name in filter(
            table.covariates.__contains__, (regressors.exposure or EXPOSURE, EXPOSURE)
        ):
            columns[EXPOSURE] = as_numbers(name, carried(table, [name])[name])
        own = self.closures.column or regressors.closed_by
        unlisted = table._unlisted if NO_ROWS in self.closures.dates else None
        marks = {
            CLOSED: either(table.shape, unlisted, *closed_in(table, [own, CLOSED])),
            UNAVAILABLE: unavailable_in(table, self.available.column),
            CENSORED: censored_in(table, self.censored.column),
        }
        return columns | {name: cells for name, cells in marks.items() if cells is not None}


def lengthened(
    matrix: Shaped[np.ndarray, "series _"], length: int, filler: Any
) -> Shaped[np.ndarray, "series time"]:
    """Cut or filled to this many periods."""
    room = ((0, 0), (0, max(length - matrix.shape[1], 0)))
    whole = np.pad(compact(matrix)[:, :length], room, constant_values=filler)
    return whole if len(whole) > 1 else np.broadcast_to(whole, (len(matrix), length))


def either_lengthened(
    one: Bool[np.ndarray, "series _"] | None, other: Bool[np.ndarray, "series _"] | None
) -> Bool[np.ndarray, "series _"] | None:
    """The cells in either mask, as far as the longer one reaches."""
    if one is None or other is None:
        return other if one is None else one
    length = max(one.shape[1], other.shape[1])
    return either((len(one), length), *(lengthened(each, length, False) for each in (one, other)))


def with_later(
    panel: Panel, columns: Columns, start: Int[np.ndarray, " series"], *, overwrite: bool = True
) -> Panel:
    """The panel with these values, where they are known, from each series' position `start`.

    Closed, unavailable and censored periods add to its own.
    """
    firsts = np.unique(start).tolist()

    def overlaid(known: np.ndarray, later: np.ndarray) -> np.ndarray:
        shared = len(firsts) == len(compact(known)) == len(compact(later)) == 1
        whole = np.array(known[: 1 if shared else None], order="C")
        for first in firsts:
            rows = np.flatnonzero(start[: len(whole)] == first)
            low, high = np.clip([first, first + later.shape[1]], 0, whole.shape[1])
            old, new = whole[rows, low:high], later[rows, low - first : high - first]
            if old.dtype == bool:
                whole[rows, low:high] = new
            else:
                kept = np.isnan(new) if overwrite else ~np.isnan(old)
                whole[rows, low:high] = np.where(kept, old, new)
        return np.broadcast_to(whole, known.shape) if shared else whole

    own = {n: overlaid(panel.covariates[n], each) for n, each in columns.items() if n not in MARKS}
    none = np.broadcast_to(False, panel.shape)
    marks = {name: overlaid(none, columns[name]) for name in MARKS if name in columns}
    if CENSORED in marks:
        panel = with_censored(panel, (), marks[CENSORED])
    return replace(
        panel,
        covariates={**panel.covariates, **own},
        _closed=either_lengthened(panel._closed, marks.get(CLOSED)),
        _unavailable=either_lengthened(panel._unavailable, marks.get(UNAVAILABLE)),
    )
