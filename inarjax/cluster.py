"""Fitting a long table that no one process holds, with Dask."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from inarjax.errors import InputError, InputWarning
from inarjax.estimation.batch import estimate
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.options import FitOptions
from inarjax.estimation.request import Request
from inarjax.estimation.specification import Execution, Specification
from inarjax.families import FamilyLike
from inarjax.inputs.notes import Notes
from inarjax.inputs.options import TABLE_OPTIONS, checked
from inarjax.inputs.regressors import attach, column_names
from inarjax.outputs.columns import fit_columns
from inarjax.panels.panel import Panel
from inarjax.runtime.extras import require
from inarjax.runtime.options import lists_options
from inarjax.runtime.schedule import on_one_thread

if TYPE_CHECKING:
    from inarjax.inputs.layouts.partitions import Calendar

_SAMPLE_ROWS = 100_000


@dataclass(frozen=True)
class _Job:
    """What each partition needs besides its rows."""

    spec: Specification
    execution: Execution
    calendar: Calendar

    def __call__(self, rows: Any) -> Any:
        import pandas as pd
        from distributed import warn

        ids, regressors = list(self.calendar.options.id_col), self.spec.regressors
        notes = Notes()
        if (panel := self.calendar.panel(rows, notes)) is not None:
            if notes.doubts:
                # From a worker, this reaches the client.
                warn(f"In one partition: {' '.join(notes.doubts)}", InputWarning)
            panel = attach(panel, regressors.given, regressors.exposure, regressors)[0]
            with on_one_thread():
                estimates = estimate(panel, self.spec, self.execution)
        else:
            panel = Panel(np.zeros((0, 0)), ids={name: rows[name].to_numpy()[:0] for name in ids})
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

    Rows are shuffled so that each series is whole in one partition; only the distinct times, and
    the ids of the first rows, are ever collected. The work runs on the current Dask client, if
    there is one, and Dask shows its progress. `exog` and `exposure` can only name columns.

    Args:
        data: Long, with the columns `unique_id`, `ds` and `y` or those named in the options.
        family: As in `fit`.
        {options}
        **options: How to read the table, as in `fit`.

    Returns:
        A lazy Dask data frame with the columns of `Fit.to_frame`, in no particular order.
    """
    require("dask")
    from inarjax.inputs.layouts.partitions import Calendar, distinct_times

    table, request = _long_table(data), Request.of(FitOptions, options)
    if request.execution.progress:
        raise InputError("progress is not supported with Dask, which shows its own")
    exog, exposure = request.options["exog"], request.options["exposure"]
    if not all(each is None or column_names(each) for each in (exog, exposure)):
        raise InputError("with Dask, exog and exposure must name columns; arrays are not supported")
    regressors = replace(request.built_in, given=column_names(exog), exposure=exposure)
    given = {key: value for key, value in request.layout.items() if value not in (None, [], ())}
    target = None if given.get("aggregate") == "count" else "y"
    layout = {"id_col": "unique_id", "time_col": "ds", "target_col": target, **given}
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
    keys = table[[*columns.id_col, *columns.time_col]]
    times = table[list(columns.time_col)]
    times = times.map_partitions(distinct_times, columns, meta=times._meta).compute()
    first = keys.partitions[0].map_partitions(lambda rows: rows[:_SAMPLE_ROWS]).compute()
    notes = Notes()
    calendar = Calendar.of(first, times, columns, notes)
    notes.warn()
    job = _Job(spec, request.execution, calendar)
    whole_series = table[needed].shuffle(list(columns.id_col), ignore_index=True)
    return whole_series.map_partitions(job, meta=job(whole_series._meta), enforce_metadata=False)
