"""The one form that every input takes before it is fitted."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Real, Shaped

    from inarjax.panels.timeaxis import TimeAxis

FrameKind = Literal["pandas", "polars", "pyarrow"]

# Its key among a panel's covariates, which no column of a user's is likely to have.
EXPOSURE = "(exposure)"
# Likewise, for the counts that raised an alarm: what later lags see instead, and NaN elsewhere.
UNLEARNED = "(unlearned)"
FACTOR = "(factor)"  # likewise, for the factor common to the panel, which acts as an exposure
CLOSED = "(closed)"  # likewise, among the future values of the covariates
UNAVAILABLE = "(unavailable)"  # likewise, in a side table: where a count is to be made missing
CENSORED = "(censored)"  # likewise: 1 where the true count was at least the one seen
RECORDED = "(recorded)"  # likewise: the counts as they were seen, once those have been imputed
MARKS = {CLOSED: "closed", UNAVAILABLE: "available", CENSORED: "censored"}  # with their options


def compact(matrix: Shaped[np.ndarray, "series time"]) -> Shaped[np.ndarray, "#series time"]:
    """One row, if the matrix is a broadcast of it to all series."""
    return matrix[:1] if matrix.strides[0] == 0 else matrix


def shared_if_equal(matrix: Shaped[np.ndarray, "series time"]) -> Shaped[np.ndarray, "series time"]:
    """As a broadcast, if all its rows are the same."""
    own = compact(matrix)
    same = len(own) > 1 and all(
        ((part == own[0]) | ((part != part) & (own[0] != own[0]))).all() for part in (own[1:9], own)
    )
    return np.broadcast_to(own[:1].copy(), matrix.shape) if same else matrix


def take_rows(
    matrix: Shaped[np.ndarray, "series time"], rows: Int[np.ndarray, " n"]
) -> Shaped[np.ndarray, "n time"]:
    """`matrix[rows]`, which stays a broadcast if it was one."""
    if matrix.strides[0] == 0 and len(matrix):
        return np.broadcast_to(matrix[:1], (len(rows), *matrix.shape[1:]))
    return matrix[rows]


class Kept(NamedTuple):
    """A covariate's values after the fitted counts, as far as its table reached.

    Attributes:
        first: The position of the first.
        labels: Its categories if it is text, among which the values are positions.
        listing: Its table lists only events, so that all later periods are ordinary.
    """

    first: int
    values: Shaped[np.ndarray, "series later"]
    labels: tuple[str, ...]
    listing: bool


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Count series with their names and periods, as `inarjax.read` returns them.

    Attributes:
        values: One row a series, NaN where missing. A tuple of rows if they differ in length.
        names: The name of each series, as text; None numbers them from 0.
        ids: The id columns of a long table, by name, with one entry a series.
        time: The periods that the columns of `values` stand for, if known.
        covariates: Columns that were asked for as covariates, laid out like `values`.
        problems: Why a series cannot be used, by row, for cells that `values` cannot hold.
        notes: What was understood and what was set aside while reading.
        single: The input was one series, so results have no series axis.
        frame_kind: The kind of data frame that results come back in.
    """

    values: Real[np.ndarray, "series time"] | tuple[Float[np.ndarray, " _"], ...]
    names: tuple[str, ...] | None = None
    ids: Mapping[str, Shaped[np.ndarray, " series"]] = field(default_factory=dict)
    time: TimeAxis | None = None
    covariates: Mapping[str, Float[np.ndarray, "series time"]] = field(default_factory=dict)
    problems: Mapping[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    single: bool = False
    frame_kind: FrameKind = "pandas"
    # The categories of each covariate that was text, which holds positions among them.
    _labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Which of the missing periods were closed.
    _closed: Bool[np.ndarray, "series time"] | None = None
    # Where a series was not available, and its count is missing. It may reach beyond the counts.
    _unavailable: Bool[np.ndarray, "series _"] | None = None
    _kept: Mapping[str, Kept] = field(default_factory=dict)
    # For each covariate that was read, the cells for which its table had no row.
    _no_row: Mapping[str, Bool[np.ndarray, "series time"]] = field(default_factory=dict)
    # The periods in which no series had a row.
    _unlisted: Bool[np.ndarray, " time"] | None = None
    _time_columns: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<Panel: {len(self):,} series x {self.shape[1]:,} periods>"

    @cached_property
    def lengths(self) -> Int[np.ndarray, " series"]:
        """The number of periods of each series, missing ones included."""
        if isinstance(self.values, tuple):
            return np.array([len(row) for row in self.values], dtype=np.int64)
        return np.broadcast_to(np.int64(self.values.shape[1]), (len(self),))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of series, and the number of periods of the longest."""
        return len(self), int(self.lengths.max(initial=0))

    def name(self, row: int) -> str:
        """The name of the series in this row."""
        return str(row) if self.names is None else self.names[row]

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {self.name(row): row for row in range(len(self))}

    def __contains__(self, name: object) -> bool:
        return name in self._rows

    def row_of(self, key: str | int) -> int:
        """The row of the series with this name, or at this position."""
        if isinstance(key, int | np.integer):
            if not -len(self) <= key < len(self):
                raise IndexError(f"position {key} is outside {len(self):,} series; names are text")
            return int(key) % len(self)
        if key not in self:
            raise KeyError(f"there is no series called {key!r}")
        return self._rows[key]

    def block(self, rows: Int[np.ndarray, " n"]) -> Real[np.ndarray, "n time"]:
        """The given series as one matrix, the shorter ones followed by NaN."""
        if not isinstance(self.values, tuple):
            return self.values[rows]
        matrix = np.full((len(rows), self.lengths[rows].max(initial=0)), np.nan)
        for line, row in zip(matrix, rows, strict=True):
            line[: self.lengths[row]] = self.values[row]
        return matrix

    def _observed(self) -> Bool[np.ndarray, "series time"]:
        values = self.block(np.arange(len(self))) if isinstance(self.values, tuple) else self.values
        return values == values

    def _without(self, cells: Bool[np.ndarray, "series time"]) -> Panel:
        """The panel with these counts missing."""
        if not isinstance(self.values, tuple):
            return replace(self, values=np.where(cells, np.nan, self.values))
        pairs = zip(cells, self.values, strict=True)
        return replace(self, values=tuple(np.where(c[: len(v)], np.nan, v) for c, v in pairs))

    def _with_each_matrix(self, change: Callable[[np.ndarray, Any], np.ndarray]) -> Panel:
        """With `change(matrix, its blank)` for those beside the counts that have a row a series."""

        def changed(matrix: Any) -> Any:
            if matrix is None:
                return None
            return change(matrix, False if matrix.dtype == bool else np.nan)

        return replace(
            self,
            covariates={name: changed(matrix) for name, matrix in self.covariates.items()},
            _closed=changed(self._closed),
            _unavailable=changed(self._unavailable),
            _kept={n: each._replace(values=changed(each.values)) for n, each in self._kept.items()},
            _no_row={name: changed(cells) for name, cells in self._no_row.items()},
        )

    def take(self, rows: Int[np.ndarray, " n"]) -> Panel:
        """The given series as a panel of their own, with their names."""
        ragged = isinstance(self.values, tuple)
        listed = rows.tolist()
        return replace(
            self._with_each_matrix(lambda matrix, _: take_rows(matrix, rows)),
            values=tuple(self.values[row] for row in listed) if ragged else self.block(rows),
            names=tuple(self.name(row) for row in listed),
            ids={name: column[rows] for name, column in self.ids.items()},
            problems={
                new: self.problems[old] for new, old in enumerate(listed) if old in self.problems
            },
        )
