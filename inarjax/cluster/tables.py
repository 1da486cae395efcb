"""A long Dask table, and the little that must be collected from it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from inarjax.errors import InputError
from inarjax.estimation.request import Request
from inarjax.inputs.notes import Notes
from inarjax.inputs.options import TABLE_OPTIONS, Options, checked
from inarjax.inputs.reading import read_covariates
from inarjax.inputs.regressors import Regressors, column_names
from inarjax.inputs.regressors.attaching import categories_in, covariate_names
from inarjax.inputs.regressors.categories import indicator_names
from inarjax.inputs.regressors.closures import NO_ROWS, on_dates, with_weekdays
from inarjax.inputs.regressors.effects import check_periods, unmatched_series
from inarjax.inputs.regressors.events import flags_among
from inarjax.inputs.regressors.given import carried
from inarjax.inputs.regressors.supplied import Supplied, has_tables, merged
from inarjax.panels.matching import rows_in
from inarjax.panels.panel import EXPOSURE, Panel

if TYPE_CHECKING:
    from inarjax.inputs.layouts.partitions import Calendar

_SAMPLE_ROWS = 100_000
_KEY = "(series)"


def is_partitioned(data: Any) -> bool:
    if isinstance(data, str | os.PathLike):
        return os.path.isdir(data) or "://" in os.fspath(data)
    return hasattr(type(data), "npartitions")


def partitioned(data: Any) -> Any:
    import dask.dataframe as dd

    if isinstance(data, str | os.PathLike):
        try:
            return dd.read_parquet(os.fspath(data))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {os.fspath(data)} as Parquet: {error}") from None
    if not isinstance(data, dd.DataFrame):
        raise InputError(f"data must be a Dask data frame or a folder, not a {type(data).__name__}")
    return data


def _only(table: Any, needed: Sequence[str]) -> Any:
    if table.index.name in needed and table.index.name not in table.columns:
        table = table.reset_index()
    if missing := [name for name in needed if name not in table.columns]:
        raise InputError(
            f"there is no column {missing[0]!r}. Dask input must be long: name its columns with "
            "id_col=, time_col= and target_col= / --id, --time and --value"
        )
    return table[list(dict.fromkeys(needed))]


def _with_key(rows: Any, ids: Sequence[str]) -> Any:
    from inarjax.inputs.layouts.partitions import id_hashes

    return rows.assign(**{_KEY: id_hashes(rows, ids)})


def _ranked(rows: Any, name: str, versions: Any, ranks: np.ndarray) -> Any:
    """With each version as its rank, and without those after `as_of`."""
    own = ranks[versions.get_indexer(rows[name].astype(versions.dtype))]
    return rows.assign(**{name: own})[own >= 0]


def _as_it_stood(table: Any, columns: Options) -> Any:
    import pandas as pd

    from inarjax.inputs.layouts.partitions import ranks_of

    for name in columns.version_col:
        distinct = table[name].drop_duplicates().compute()
        distinct = distinct.astype(object) if distinct.dtype == "category" else distinct
        order = {"versions": pd.Index(distinct), "ranks": ranks_of(distinct, columns)}
        meta = table._meta.assign(**{name: np.zeros(0, int)})
        table = table.map_partitions(partial(_ranked, name=name, **order), meta=meta)
    return table


def _matches(rows: Any, calendar: Calendar, table: Panel) -> bool:
    outline = calendar.outline(rows)
    return bool((rows_in(outline, table) >= 0).any())


@dataclass(frozen=True)
class Source:
    """The needed columns of a table, and how to read them."""

    table: Any
    layout: dict[str, Any]
    columns: Options
    partitions: int

    @classmethod
    def of(cls, data: Any, request: Request) -> Source:
        table = partitioned(data)
        given = {k: v for k, v in request.layout.items() if not isinstance(v, list | tuple) or v}
        given = {key: value for key, value in given.items() if value is not None}
        target = None if given.get("aggregate") == "count" else "y"
        layout = {"id_col": "unique_id", "time_col": "ds", "target_col": target, **given}
        apart = has_tables(request.options["exog"])
        named = [name for name in request.named_columns if name in table.columns or not apart]
        columns = checked({**layout, "exog": named})
        columns.refuse_all_but(TABLE_OPTIONS, "a Dask table")
        if len(columns.target_col) > 1:
            raise InputError("several value columns are not supported with Dask: fit one at a time")
        return cls(table, layout, columns, table.npartitions).of_counts(table)

    def of_counts(self, table: Any) -> Source:
        """Another table of the same series, which `by_series` puts in the same partitions."""
        own = self.columns
        needed = [*own.id_col, *own.time_col, *own.target_col, *own.exog, *own.version_col]
        return replace(self, table=_as_it_stood(_only(table, needed), own))

    def of_covariates(self, table: Any, names: Sequence[str]) -> Source:
        """Likewise, with these columns in place of the counts."""
        own = self.columns
        version = [name for name in own.version_col if name in table.columns]
        return replace(self, table=_only(table, [*own.id_col, *own.time_col, *names, *version]))

    def by_series(self) -> Any:
        meta = self.table._meta.assign(**{_KEY: np.zeros(0, np.uint64)})
        keyed = self.table.map_partitions(_with_key, self.columns.id_col, meta=meta)
        moved = keyed.shuffle(_KEY, ignore_index=True, npartitions=self.partitions)
        return moved.drop(columns=_KEY)

    @cached_property
    def _first(self) -> Any:
        keys = self.table[[*self.columns.id_col, *self.columns.time_col]]
        return keys.partitions[0].map_partitions(lambda rows: rows[:_SAMPLE_ROWS]).compute()

    @cached_property
    def calendar(self) -> Calendar:
        from inarjax.inputs.layouts.partitions import Calendar, distinct_times

        columns, notes = replace(self.columns, as_of=None), Notes()
        times = self.table[list(columns.time_col)]
        times = times.map_partitions(distinct_times, columns, meta=times._meta).compute()
        calendar = Calendar.of(self._first, times, columns, notes)
        notes.warn()
        for name in columns.exog:
            find = partial(calendar.witnesses, name=name)
            found = self.table.map_partitions(find, meta=self.table._meta).compute()
            calendar = calendar.sharing(name, found)
        return calendar

    @cached_property
    def outline(self) -> Panel:
        """The periods, and the series of the first rows: enough to read another table by."""
        panel = self.calendar.outline(self._first)
        return replace(panel, covariates=dict.fromkeys(self.columns.exog, np.asarray(panel.values)))

    def _distinct(self, name: str) -> Panel:
        """A column's values over all partitions, one a period."""
        values = self.table[name].drop_duplicates().compute().astype(object)
        cells = {name: values.where(values.notna(), None).tolist(), "ds": list(range(len(values)))}
        spelling = {"missing": self.columns.missing, "decimal": self.columns.decimal}
        found = read_covariates(cells, Panel(np.zeros((1, 0))), spelling, name=name)
        assert found is not None
        return replace(found, values=np.zeros(found.shape))

    def _over_the_periods(self, table: Panel, model: Regressors) -> Panel:
        """A supplied table's covariates for all its series, with a zero in each open period."""
        time, length = self.outline.time, self.outline.shape[1]
        shut = on_dates(model.closed, time, np.arange(length))
        if self.columns.absent != "zero" or NO_ROWS in model.closed:
            shut |= self.calendar.unlisted
        values = np.broadcast_to(np.where(shut, np.nan, 0), (len(table), length))
        own = Panel(values, table.names, table.ids, time)
        return replace(Supplied((table,)).on(own, 0, length), values=values)

    def _has_any_of(self, table: Panel) -> bool:
        """Whether any series is in this side table. The first rows nearly always show it."""
        if _matches(self._first, self.calendar, table):
            return True
        ids = self.table[list(self.columns.id_col)]
        found = partial(_matches, calendar=self.calendar, table=table)
        return bool(ids.map_partitions(found, meta=(None, bool)).compute().any())

    def _holds_flags(self, name: str) -> bool:
        """Whether it is a column of the table, with only 0, 1 and blanks."""
        if name not in self.columns.exog:
            return False
        column = self.table[name]
        if column.dtype.kind not in "biuf":
            return bool(flags_among(self._distinct(name), [name]))
        return bool(
            (
                (column.isna() | (column == 0) | (column == 1)).all() & column.notnull().any()
            ).compute()
        )

    def regressors(self, request: Request, supplied: Supplied) -> Regressors:
        model, notes, outline = request.built_in(self.outline.time), Notes(), self.outline
        tables = [self._over_the_periods(table, model) for table in supplied.tables]
        apart, named = merged(Panel(outline.values), *tables), column_names(request.options["exog"])
        names = covariate_names(outline, apart, named, [model.exposure, model.closed_by])
        carried(merged(apart, outline), [*names, *request.named_columns])
        declared = dict(model.categories)
        categories: dict[str, tuple[str, ...]] = {}
        if unknown := [name for name in declared if name not in names]:
            raise InputError(f"categorical names {unknown[0]!r}, which is not among the covariates")
        for name in names:
            if name not in outline.covariates:
                holder = next(table for table in tables if name in table.covariates)
            elif name in declared or self.table._meta[name].dtype.kind not in "biuf":
                holder = self._distinct(name)
            else:
                continue
            own = {name: ()} if name in declared else {}
            categories |= categories_in(holder, carried(holder, [name]), own, notes)
        check_periods(supplied, outline, 0, notes)
        for table in supplied.tables:
            if table.names and not self._has_any_of(table):
                unmatched_series(table, outline, notes)
        notes.warn()
        numeric = [name for name in names if name not in categories]
        flags = [*flags_among(apart, numeric), *filter(self._holds_flags, numeric)]
        given = [
            each
            for name in names
            for each in (indicator_names(name, categories[name]) if name in categories else [name])
        ]
        unlisted = self.calendar.unlisted if NO_ROWS in model.closed else None
        return replace(
            model,
            given=tuple(given),
            flags=tuple(flags),
            categories=tuple(categories.items()),
            exposure="exposure" if EXPOSURE in apart.covariates else model.exposure,
            closed=with_weekdays(model.closed, outline.time, unlisted),
        )
