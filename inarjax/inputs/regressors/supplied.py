"""Covariates, exposures and closures that come apart from the counts, matched with them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from inarjax.errors import InputError
from inarjax.inputs.cells.flags import as_flags, negated
from inarjax.inputs.cells.objects import library_of
from inarjax.inputs.cells.vocabulary import name_key, time_part
from inarjax.inputs.notes import REORDERED, Notes, quoted
from inarjax.inputs.reading import read_covariates
from inarjax.inputs.regressors.categories import Coded, Given
from inarjax.inputs.regressors.events import is_listing
from inarjax.inputs.regressors.given import (
    by_series,
    column_names,
    given_columns,
    in_order_of,
    is_path,
    listed_dates,
    one_column,
)
from inarjax.panels.matching import rows_in
from inarjax.panels.panel import CENSORED, CLOSED, EXPOSURE, MARKS, UNAVAILABLE, Panel, compact


@dataclass(frozen=True)
class Supplied:
    """The arguments `exog` and `exposure`, and those that mark periods, with their tables read.

    Attributes:
        tables: Those that have periods or ids of their own.
        in_order: The others, each with its name if it is one covariate.
        wanted: The names for the columns of an array, if they are known.
    """

    tables: tuple[Panel, ...] = ()
    in_order: tuple[tuple[str | None, Any], ...] = ()
    wanted: tuple[str, ...] = ()
    names: tuple[str, ...] = ()  # of a mapping, whose order they keep

    @classmethod
    def of(
        cls,
        counts: Panel,
        layout: Mapping[str, Any],
        exog: Any = None,
        exposure: Any = None,
        closed: Any = None,
        available: Any = None,
        censored: Any = None,
        wanted: Sequence[str] = (),
    ) -> Supplied:
        """The exposure is called `EXPOSURE`. The `MARKS` are 1 where their state holds."""
        parts = list(_parts(exog, counts, layout, wanted))
        if counts.time is not None:
            parts = [(name, listed_dates(part) if name else part) for name, part in parts]
            closed, censored = by_series(closed, counts), by_series(censored, counts)
        others = {EXPOSURE: exposure, CLOSED: closed, UNAVAILABLE: available, CENSORED: censored}
        for mark in () if counts.time or counts._time_columns else (CLOSED, CENSORED):
            if isinstance(others[mark], Mapping):
                raise InputError(
                    f"{MARKS[mark]} has dates, but the data have none: mark the periods with True"
                )
        parts += [(name, part) for name, part in others.items() if part is not None]
        tables, in_order = [], []
        for name, part in parts:
            found = part if isinstance(part, Panel) else None
            if _may_be_dated(part, counts):
                frame = (
                    part.to_frame(name or "x1") if library_of(part) and _is_series(part) else part
                )
                found = read_covariates(frame, counts, layout, () if name else wanted, name)
            if found is None:
                in_order.append((name, part))
            else:
                tables.append(_with_plain_marks(found))
        names = tuple(name for name, _ in parts if name)
        return cls(tuple(tables), tuple(in_order), tuple(wanted), names)

    def spelled_as(self, names: Sequence[str]) -> Supplied:
        """With the tables' columns called as options call them, in whatever case."""
        spelling = {name_key(name): name for name in names}

        def renamed(by_name: Mapping[str, Any]) -> dict[str, Any]:
            return {spelling.get(name_key(name), name): each for name, each in by_name.items()}

        fields = "covariates", "_labels", "_no_row"
        changes: list[Any] = [{f: renamed(getattr(t, f)) for f in fields} for t in self.tables]
        tables = (replace(t, **own) for t, own in zip(self.tables, changes, strict=True))
        return replace(self, tables=tuple(tables))

    def on(self, counts: Panel, first: int, length: int, optional: int = 0) -> Panel:
        """The covariates of these series, in `length` periods from the position `first`.

        Values that are only in order may leave out the `optional` first of those periods.
        """
        found = [aligned(table, counts, first, length, optional) for table in self.tables]
        for name, part in self.in_order:
            given = self._given(name, part, counts, length, optional)
            labels = {n: each.labels for n, each in given.items() if isinstance(each, Coded)}
            columns = {
                n: each.codes if isinstance(each, Coded) else each for n, each in given.items()
            }
            if columns:
                values = next(iter(columns.values()))
                positions = np.arange(values.shape[1] - length, values.shape[1])[None]
                table = _with_plain_marks(Panel(values, covariates=columns, _labels=labels))
                found.append(
                    replace(placed(table, np.arange(len(counts)), positions), _unlisted=None)
                )
        names = [name for each in found for name in each.covariates]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two covariates are called {quoted(repeated[0])}: rename one")
        whole = merged(Panel(np.broadcast_to(np.nan, (len(counts), length))), *found)
        ordered = {name: whole.covariates[name] for name in self.names if name in names}
        return replace(whole, covariates={**ordered, **whole.covariates})

    def unavailable(self, counts: Panel) -> Bool[np.ndarray, "series _"] | None:
        """From the first count on, as far as a table of availability reaches beyond the last."""
        for table in self.tables:
            if UNAVAILABLE in table.covariates and (reach := self.reach(table, counts)) > 0:
                marks = aligned(table, counts, 0, max(reach, counts.shape[1])).covariates
                return np.broadcast_to(compact(marks[UNAVAILABLE]) == 1, marks[UNAVAILABLE].shape)
        return None

    @staticmethod
    def reach(table: Panel, counts: Panel) -> int:
        """The position after the table's last period; 0 if its periods are only in order."""
        if table.time is None or counts.time is None:
            return 0
        return int(counts.time.positions_of(table.time).max()) + 1

    def _given(self, name: str | None, part: Any, counts: Panel, length: int, spare: int) -> Given:
        if spare:
            with suppress(InputError):
                return self._given(name, part, counts, length, 0)
        shape = (len(counts), length - spare)
        if name is not None:
            return {name: one_column(in_order_of(part, counts), name, shape)}
        given = given_columns(part, shape, self.wanted)
        named = hasattr(part, "keys") or hasattr(part, "columns")
        if not named and len(given) == len(self.wanted):
            return dict(zip(self.wanted, given.values(), strict=True))
        return given


def _with_plain_marks(table: Panel) -> Panel:
    """What a blank means shows only in the whole table, so that is settled before any is cut."""
    for name in filter(table.covariates.__contains__, MARKS):
        cells = compact(table.covariates[name]), table._labels.get(name, ())
        no_row = compact(table._no_row[name]) if name in table._no_row else False
        flags = (
            negated(*cells, "available", no_row)
            if name == UNAVAILABLE
            else as_flags(*cells, MARKS[name])
        )
        table = replace(table, covariates={name: np.broadcast_to(flags, table.shape)}, _labels={})
    return table


def is_lone(table: Panel, counts: Panel) -> bool:
    """A lone series is named after its column, so its name need not match."""
    return len(table) == len(counts) == 1 and not counts.ids


def _is_series(part: Any) -> bool:
    return not hasattr(type(part), "columns")


def _parts(
    exog: Any, counts: Panel, layout: Mapping[str, Any], wanted: Sequence[str]
) -> Iterator[tuple[str | None, Any]]:
    """The tables and arrays in `exog`, but not the names of columns."""
    if isinstance(exog, Mapping) and not _is_table(exog, counts, layout):
        named = ((str(name), part) for name, part in exog.items())
        yield from (each for each in named if not wanted or each[0] in wanted)
    elif isinstance(exog, list | tuple) and all(
        isinstance(part, str) or is_path(part) or hasattr(type(part), "columns") for part in exog
    ):
        yield from ((None, part) for part in exog if not column_names(part))
    elif library_of(exog) == "pandas" and _is_series(exog) and exog.ndim == 1:
        own = exog.name if isinstance(exog.name, str) and exog.name else None
        yield own or (wanted[0] if len(wanted) == 1 else "x1"), exog
    elif exog is not None and (wanted or not column_names(exog)):
        yield None, exog


def _is_table(columns: Mapping[str, Any], counts: Panel, layout: Mapping[str, Any]) -> bool:
    """Whether a mapping has periods among its values."""
    keys = {"ds", *counts._time_columns, *column_names(layout.get("time_col"))}
    dates = (getattr(getattr(each, "dtype", None), "kind", "") == "M" for each in columns.values())
    named = (name in keys or time_part(str(name)) == "date" for name in columns)
    return len(columns) > 1 and (any(named) or any(dates))


def _may_be_dated(part: Any, counts: Panel) -> bool:
    if isinstance(part, str) or is_path(part):
        return True
    tabular = isinstance(part, Mapping) or hasattr(type(part), "columns")
    indexed = library_of(part) == "pandas" and hasattr(part, "index")
    return (tabular or indexed) and (counts.time is not None or bool(counts._time_columns))


def aligned(table: Panel, counts: Panel, first: int, length: int, optional: int = 0) -> Panel:
    """As `Supplied.on`, for one table. A list of events has no `_no_row`."""
    if table.time is not None and counts.time is not None:
        own = counts.time.positions_of(table.time) - first
    elif table.shape[1] == length or (first and table.shape[1] >= length - optional):
        own = np.arange(table.shape[1]) + optional * (table.shape[1] != length)
    else:
        raise InputError(
            f"the covariates have {table.shape[1]:,} periods and the counts need {length:,}: "
            "without periods in both, they are matched by their order"
        )
    inside = (own >= 0) & (own < length)
    complete = [name for name in table.covariates if not is_listing(table, name)]
    needed = set(complete if first else table.covariates) - set(MARKS)
    if counts.time and needed and not (inside & (own >= optional)).any():
        period, last = (counts.time.label(first + each) for each in (optional, length - 1))
        span = f"from {period} to {last}" if own.max() >= length else f"for {period} or after it"
        raise InputError(f"the covariates have no row {span}")
    positions = np.full(length, -1)
    positions[own[inside]] = np.flatnonzero(inside)
    rows = np.zeros(len(counts), int) if table.names is None else rows_in(counts, table)
    if is_lone(table, counts):
        rows[:] = 0
    found = placed(table, rows, positions[None])
    unlisted = found._unlisted | (positions < 0) & (np.arange(length) < own.max())
    return replace(
        found,
        _no_row={name: found._no_row[name] for name in complete},
        _unlisted=unlisted if complete else None,
    )


def has_tables(exog: Any) -> bool:
    """Whether `exog` holds anything but the names of columns."""
    parts = exog if isinstance(exog, list | tuple) else [exog] * (exog is not None)
    return len(column_names(exog)) < len(parts)


def doubt_order(supplied: Supplied, counts: Panel, notes: Notes) -> None:
    """A column of the counts' own frame does not follow them when their rows are sorted."""
    moved = any(note in counts.notes for note in REORDERED.values())
    if moved and (len(counts) == 1 or not counts.ids):
        for name in [name for name, part in supplied.in_order if library_of(part)][:1]:
            title = quoted((name or "exog").strip("()"))
            notes.doubt(
                f"The rows of counts were put in time order, and {title} has no periods, "
                "so it must be in time order already. If it is not, give it with its periods."
            )


def placed(
    table: Panel, rows: Int[np.ndarray, " series"], positions: Int[np.ndarray, "#series time"]
) -> Panel:
    """The table's covariates in these rows and periods. Outside it they have no row."""
    shape, length = (len(rows), positions.shape[1]), table.shape[1]
    positions = positions[:1] if (positions == positions[:1]).all() else positions
    there, places = (positions >= 0) & (positions < length), positions.clip(0, length - 1)
    whole = np.array_equal(rows, np.arange(len(table))) and np.array_equal(
        positions, np.arange(length)[None]
    )

    def moved(matrix: np.ndarray, outside: Any) -> np.ndarray:
        if whole:
            return matrix[:, :length]
        same = len(compact(matrix)) == 1 and (rows >= 0).all()
        chosen = rows[:1, None] if same else rows[:, None]
        return np.broadcast_to(
            np.where(there & (chosen >= 0), matrix[chosen, places], outside), shape
        )

    complete = np.broadcast_to(False, table.shape)
    unlisted = complete[0] if table._unlisted is None else table._unlisted
    return Panel(
        np.broadcast_to(np.nan, shape),
        covariates={name: moved(each, np.nan) for name, each in table.covariates.items()},
        _labels=table._labels,
        _no_row={name: moved(table._no_row.get(name, complete), True) for name in table.covariates},
        _unlisted=(there & unlisted[places])[0],
    )


def merged(panel: Panel, *others: Panel) -> Panel:
    """With the covariates of them all. The last to have a name gives its values."""
    for other in others:
        panel = replace(
            panel,
            covariates={**panel.covariates, **other.covariates},
            _labels={**_without(panel._labels, other), **other._labels},
            _no_row={**_without(panel._no_row, other), **other._no_row},
            _unlisted=panel._unlisted if other._unlisted is None else other._unlisted,
        )
    return panel


def only(table: Panel, names: Sequence[str]) -> Panel:
    """With those of these covariates that it has, and no others."""

    def kept(by_name: Mapping[str, Any]) -> dict[str, Any]:
        return {name: by_name[name] for name in names if name in by_name}

    return replace(
        table,
        covariates=kept(table.covariates),
        _labels=kept(table._labels),
        _no_row=kept(table._no_row),
    )


def _without(by_name: Mapping[str, Any], other: Panel) -> dict[str, Any]:
    return {name: value for name, value in by_name.items() if name not in other.covariates}
