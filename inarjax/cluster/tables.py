"""A long Dask table, and the little that must be collected from it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from inarjax.errors import InputError
from inarjax.estimation.request import Request
from inarjax.inputs.notes import Notes
from inarjax.inputs.options import TABLE_OPTIONS, Options, checked
from inarjax.inputs.reading import read_covariates
from inarjax.inputs.regressors import Regressors, attach, column_names
from inarjax.inputs.regressors.categories import indicator_names
from inarjax.panels.panel import Panel

if TYPE_CHECKING:
    from inarjax.inputs.layouts.partitions import Calendar

_SAMPLE_ROWS = 100_000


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
        given = {key: value for key, value in request.layout.items() if value not in (None, [], ())}
        target = None if given.get("aggregate") == "count" else "y"
        layout = {"id_col": "unique_id", "time_col": "ds", "target_col": target, **given}
        columns = checked({**layout, "exog": request.named_columns})
        columns.refuse_all_but(TABLE_OPTIONS, "a Dask table")
        table = _only(
            table, [*columns.id_col, *columns.time_col, *columns.target_col, *columns.exog]
        )
        if len(columns.target_col) > 1:
            raise InputError("several value columns are not supported with Dask: fit one at a time")
        return cls(table, layout, columns, table.npartitions)

    def beside(self, table: Any, *, counts: bool) -> Source:
        """Another table of the same series, which `by_series` puts in the same partitions."""
        table = _only(table, [n for n in self.table if counts or n not in self.columns.target_col])
        for name in self.columns.id_col:
            own, other = (each._meta[name].dtype for each in (self.table, table))
            # An id's partition follows from its type too. A category counts as its value.
            if "category" not in (own.name, other.name) and own != other:
                table = table.astype({name: own})
        return replace(self, table=table)

    def by_series(self) -> Any:
        ids = list(self.columns.id_col)
        return self.table.shuffle(ids, ignore_index=True, npartitions=self.partitions)

    def calendar(self) -> Calendar:
        from inarjax.inputs.layouts.partitions import Calendar, distinct_times

        columns, notes = self.columns, Notes()
        keys = self.table[[*columns.id_col, *columns.time_col]]
        times = self.table[list(columns.time_col)]
        times = times.map_partitions(distinct_times, columns, meta=times._meta).compute()
        first = keys.partitions[0].map_partitions(lambda rows: rows[:_SAMPLE_ROWS]).compute()
        calendar = Calendar.of(first, times, columns, notes)
        notes.warn()
        return calendar

    def _categories(self, name: str, known: Regressors) -> tuple[str, ...]:
        """Over all partitions; none for a covariate that holds numbers."""
        declared = tuple(each for each in known.categories if each[0] == name)
        if self.table._meta[name].dtype.kind in "biuf" and not declared:
            return ()
        values = self.table[name].drop_duplicates().compute().astype(object)
        cells = {name: values.where(values.notna(), None).tolist(), "ds": list(range(len(values)))}
        spelling = {"missing": self.columns.missing, "decimal": self.columns.decimal}
        panel = read_covariates(cells, name, time_col="ds", **spelling)  # type: ignore[arg-type]
        panel = replace(panel, values=np.zeros(panel.shape))
        return dict(attach(panel, name, None, Regressors(categories=declared))[1].categories).get(
            name, ()
        )

    def regressors(self, request: Request) -> Regressors:
        known, names = request.built_in, column_names(request.options["exog"])
        if unknown := [name for name, _ in known.categories if name not in names]:
            raise InputError(f"categorical names {unknown[0]!r}, which is not among the covariates")
        categories = {name: found for name in names if (found := self._categories(name, known))}
        given = [
            each
            for name in names
            for each in (indicator_names(name, categories[name]) if name in categories else [name])
        ]
        return replace(
            known,
            given=tuple(given),
            categories=tuple(categories.items()),
            exposure=request.options["exposure"],
        )

    def small_table(self, table: Any, names: Sequence[str]) -> Panel:
        """Covariates that are read once, here."""
        return read_covariates(table, names, **self.layout)
