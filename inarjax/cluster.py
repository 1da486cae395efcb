"""Fitting a long table that no one process holds, with Dask."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inarjax.columns import fit_columns
from inarjax.errors import InputError, InputWarning
from inarjax.estimates import Estimates, Specification
from inarjax.estimation import estimate
from inarjax.extras import require
from inarjax.families import FamilyLike
from inarjax.inputs import as_panel
from inarjax.inputs.options import TABLE_OPTIONS, Options, checked
from inarjax.panel import Panel
from inarjax.regressors import Regressors, attach, column_names
from inarjax.request import specify

_CALENDAR = "(every period)"
_MODEL_OPTIONS = ("candidates", "method", "cov_type", "criterion", "lags", "hold_back", "fixed")


@dataclass(frozen=True)
class _Job:
    """What each partition needs besides its rows."""

    spec: Specification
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
            estimates = estimate(panel, self.spec)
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


def fit_dask(data: Any, family: FamilyLike = "poisson", **options: Any) -> Any:
    """Fit a long Dask data frame, or a folder of Parquet files, partition by partition.

    Rows are shuffled so that each series is whole in one partition; only the distinct times are
    ever collected. The work runs on the current Dask client, if there is one.

    Args:
        data: Long, with the columns `unique_id`, `ds` and `y` or those named in the options.
        family: As in `fit`.
        **options: The model and layout options of `fit`. `exog` and `exposure` name columns.

    Returns:
        A lazy Dask data frame with the columns of `Fit.to_frame`, in no particular order.
    """
    require("dask")
    table, model = (
        _long_table(data),
        {key: options.pop(key) for key in _MODEL_OPTIONS if key in options},
    )
    exog, exposure = options.pop("exog", None), options.pop("exposure", None)
    if not all(each is None or column_names(each) for each in (exog, exposure)):
        raise InputError("with Dask, exog and exposure must name columns; arrays are not supported")
    built_in = {key: options.pop(key) for key in ("trend", "season", "harmonics") if key in options}
    regressors = Regressors(column_names(exog), exposure=exposure, **built_in)
    given = {key: value for key, value in options.items() if value not in (None, [], ())}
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
    spec = specify(regressors, family, **model)
    periods = table[list(columns.time_col)].drop_duplicates().compute().dropna()
    job = _Job(spec, columns, layout, periods)
    whole_series = table[needed].shuffle(list(columns.id_col), ignore_index=True)
    return whole_series.map_partitions(job, meta=job(whole_series._meta), enforce_metadata=False)
