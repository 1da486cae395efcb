"""Fitting a long table that no one process holds, with Dask."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from inarjax.errors import InputError, InputWarning
from inarjax.estimation.batch import estimate
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.options import FitOptions
from inarjax.estimation.request import Request
from inarjax.estimation.specification import Execution, Specification
from inarjax.families import FamilyLike
from inarjax.inputs.options import TABLE_OPTIONS, Options, checked
from inarjax.inputs.reading import as_panel
from inarjax.inputs.regressors import attach, column_names
from inarjax.outputs.columns import fit_columns
from inarjax.panels.panel import Panel
from inarjax.runtime.extras import require
from inarjax.runtime.options import lists_options

_CALENDAR = "(every period)"


@dataclass(frozen=True)
class _Job:
    """What each partition needs besides its rows."""

    spec: Specification
    execution: Execution
    columns: Options
    layout: dict[str, Any]
    periods: Any  # a frame of every distinct time in the whole table

    def _panel(self, rows: Any) -> Panel:
        """A partition read on the whole table's grid, which its own few dates may not show."""
        import pandas as pd

        ids, target = list(self.columns.id_col), self.columns.target_col[0]
        groups = rows.groupby(ids, sort=False, dropna=False, observed=True).ngroup().to_numpy()
        distinct = rows[ids].iloc[np.unique(groups, return_index=True)[1]].reset_index(drop=True)
        named = as_panel(distinct.assign(_t=0, _y=0), id_col=ids, time_col="_t", target_col="_y")
        labels = np.array(named.names, object)[groups]
        body = rows.drop(columns=ids).assign(**{_CALENDAR: labels})
        table = pd.concat([body, self.periods.assign(**{_CALENDAR: _CALENDAR})], ignore_index=True)
        layout: Any = {**self.layout, "id_col": _CALENDAR, "target_col": target}
        panel = as_panel(table, **layout)
        return replace(panel.take(np.arange(len(distinct))), ids=named.ids)

    def __call__(self, rows: Any) -> Any:
        import pandas as pd

        ids, regressors = list(self.columns.id_col), self.spec.regressors
        if len(rows):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", InputWarning)
                panel = self._panel(rows)
            panel = attach(panel, regressors.given, regressors.exposure, regressors)[0]
            estimates = estimate(panel, self.spec, self.execution)
        else:
            panel = Panel(np.zeros((0, 0)), ids={name: rows[name].to_numpy() for name in ids})
            estimates = Estimates.empty(self.spec, panel, 0)
        columns = fit_columns(estimates)
        text = {name: "string" for name, values in columns.items() if values.dtype == object}
        return pd.DataFrame(columns).astype(text)


def _long_table(data: Any) -> Any:
    import dask.dataframe as dd

    if isinstance(data, str | os.PathLike):
        try:
            return dd.read_parquet(os.fspath(data))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {os.fspath(data)} as Parquet: {error}") from None
    if not isinstance(data, dd.DataFrame):
        raise InputError(f"data must be a Dask data frame or a folder, not a {type(data).__name__}")
    return data


@lists_options(FitOptions, rest="options")
def fit_dask(data: Any, family: FamilyLike = "poisson", **options: Unpack[FitOptions]) -> Any:
    """Fit a long Dask data frame, or a folder of Parquet files, partition by partition.

    Rows are shuffled so that each series is whole in one partition; only the distinct times are
    ever collected. The work runs on the current Dask client, if there is one, and
    Dask shows its progress. `exog` and `exposure` can only name columns.

    Args:
        data: Long, with the columns `unique_id`, `ds` and `y` or those named in the options.
        family: As in `fit`.
        {options}
        **options: How to read the table, as in `fit`.

    Returns:
        A lazy Dask data frame with the columns of `Fit.to_frame`, in no particular order.
    """
    require("dask")
    table, request = _long_table(data), Request.of(FitOptions, options)
    if request.execution.progress:
        raise InputError("progress is not supported with Dask, which shows its own")
    exog, exposure = request.options["exog"], request.options["exposure"]
    if not all(each is None or column_names(each) for each in (exog, exposure)):
        raise InputError("with Dask, exog and exposure must name columns; arrays are not supported")
    regressors = replace(request.built_in, given=column_names(exog), exposure=exposure)
    given = {key: value for key, value in request.layout.items() if value not in (None, [], ())}
    layout = {"id_col": "unique_id", "time_col": "ds", "target_col": "y", **given}
    layout["exog"] = (*column_names(exog), *column_names(exposure))
    columns = checked(layout)
    columns.refuse_all_but(TABLE_OPTIONS, "a Dask table")
    needed = [*columns.id_col, *columns.time_col, *columns.target_col, *columns.exog]
    if table.index.name in needed and table.index.name not in table.columns:
        table = table.reset_index()
    if missing := [name for name in needed if name not in table.columns]:
        raise InputError(
            f"there is no column {missing[0]!r}. Dask input must be long: name its columns with "
            "id_col=, time_col= and target_col= / --id, --time and --value"
        )
    if len(columns.target_col) > 1:
        raise InputError("several value columns are not supported with Dask: fit one at a time")
    spec = request.specify(regressors, family)
    periods = table[list(columns.time_col)].drop_duplicates().compute().dropna()
    job = _Job(spec, request.execution, columns, layout, periods)
    whole_series = table[needed].shuffle(list(columns.id_col), ignore_index=True)
    return whole_series.map_partitions(job, meta=job(whole_series._meta), enforce_metadata=False)
