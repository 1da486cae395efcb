"""Fitting, forecasting and monitoring a long table that no one process holds, with Dask."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

from inarjax.cluster.jobs import Fitting, Forecasting, Monitoring, adjust_across_partitions
from inarjax.cluster.sums import summed
from inarjax.cluster.tables import Source, is_partitioned, partitioned
from inarjax.cluster.together import fitted_together
from inarjax.errors import InputError
from inarjax.estimation.options import EstimatorOptions, FitOptions
from inarjax.estimation.presets import USUAL_FAMILY
from inarjax.estimation.request import Request
from inarjax.families import FamilyLike
from inarjax.inputs.regressors.later import Later
from inarjax.inputs.regressors.supplied import Supplied
from inarjax.panels.panel import EXPOSURE
from inarjax.prediction.forecasting.forecasts import horizon, quantile_columns
from inarjax.prediction.monitoring.monitor import Sensitivity
from inarjax.runtime.extras import require
from inarjax.runtime.options import lists_options


def _planned(data: Any, family: FamilyLike, request: Request) -> tuple[Source, Fitting]:
    require("dask")
    if request.execution.progress:
        raise InputError("progress is not supported with Dask, which shows its own")
    for name in ("exog", "exposure", "closed", "available", "censored"):
        parts = value if isinstance(value := request.options[name], list | tuple) else [value]
        if any(hasattr(type(part), "npartitions") for part in parts):
            raise InputError(f"{name} cannot be a Dask data frame: merge it into the data")
    source = Source.of(data, request)
    supplied = request.supplied(source.outline)
    if supplied.in_order or any(table.time is None for table in supplied.tables):
        raise InputError(
            "with Dask, covariates and marks of periods must be columns, or tables with periods; "
            "arrays are not supported"
        )
    spec = request.specify(source.regressors(request, supplied), family)
    if any(model.family._free_pmf for model in spec.models):
        raise InputError("the semiparametric family is not supported with Dask")
    doubtful = request.options["leading_zeros"] is None
    return source, Fitting(spec, request.execution, source.calendar, supplied, doubtful)


def _delayed(fitting: Fitting, job: Any, *tables: Any) -> list[Any]:
    """The job's result for each partition. The tables have the same series in the same ones."""
    from dask import delayed

    first = fitted_together(fitting, tables[0]) if fitting.spec.coupled else tables[0].to_delayed()
    each = zip(first, *(table.to_delayed() for table in tables[1:]), strict=True)
    task = delayed(job, traverse=False)
    return [task(*parts) for parts in each]


def _results(fitting: Fitting, job: Any, *tables: Any) -> Any:
    import dask.dataframe as dd

    meta = job(*(table._meta for table in tables))
    if fitting.spec.coupled:
        return dd.from_delayed(_delayed(fitting, job, *tables), meta, verify_meta=False)
    return tables[0].map_partitions(job, *tables[1:], meta=meta, enforce_metadata=False)


def _id_columns(by: Any, known: Sequence[str]) -> list[str]:
    columns = list(by) if isinstance(by, list | tuple) else [by]
    if not columns or not all(isinstance(each, str) and each in known for each in columns):
        raise InputError(
            f"with Dask, by must name id columns (the data have {', '.join(map(repr, known))}): "
            "add the column of the groups to id_col= / --id"
        )
    return columns


@lists_options(FitOptions, rest="options")
def fit_dask(data: Any, family: FamilyLike = USUAL_FAMILY, **options: Unpack[FitOptions]) -> Any:
    """Fit a long Dask data frame, or a folder of Parquet files, partition by partition.

    Rows are shuffled so that each series is whole in one partition; only the distinct times,
    versions and categories, two rows a period for each covariate, and the ids of the first rows,
    are ever collected. The work runs on the current Dask client, if there is one, and Dask shows
    its progress. `exog` and `exposure` name columns, or are tables that every partition gets whole.
    With `shared` or `pool` the fit runs at once, and the workers hold the whole table.

    Args:
        data: Long, with the columns `unique_id`, `ds` and `y` or those named in the options.
        family: As in `fit`.
        {options}
        **options: How to read the table, as in `fit`.

    Returns:
        A lazy Dask data frame with the columns of `Fit.to_frame`, in no particular order.
    """
    source, fitting = _planned(data, family, Request.of(FitOptions, options))
    return _results(fitting, fitting, source.by_series())


@lists_options(EstimatorOptions, rest="options")
def forecast_dask(
    data: Any,
    family: FamilyLike = USUAL_FAMILY,
    *,
    h: int = 1,
    total: bool = False,
    quantiles: float | Sequence[float] = (0.5, 0.95),
    levels: float | Sequence[float] = (),
    future: Any = None,
    sum: bool = False,
    by: str | Sequence[str] | None = None,
    **options: Unpack[EstimatorOptions],
) -> Any:
    """Fit as `fit_dask` does, and forecast each partition where it is.

    Args:
        data: As in `fit_dask`.
        family: As in `fit`.
        h: The number of periods ahead.
        total: Forecast the sum over them.
        quantiles: The quantiles to report.
        levels: The levels of the intervals to report.
        future: The covariates' future values with their periods: a Dask data frame or a folder,
            with ids, or else a data frame or file that every partition gets whole.
        sum: Forecast the sum over the series, as `Forecast.sum` does. That runs at once.
        by: Likewise, within the groups of these id columns.
        {options}
        **options: How to read the tables, as in `fit`.

    Returns:
        A lazy Dask data frame with the columns of `Forecast.to_frame`, in no particular order.
    """
    steps, _ = horizon(h), quantile_columns(quantiles, levels)
    source, fitting = _planned(data, family, Request.of(EstimatorOptions, options))
    by = None if by is None else _id_columns(by, source.calendar.options.id_col)
    later, tables = Later.of(fitting.spec.regressors), [source.by_series()]
    wanted, supplied = later.wanted(), fitting.supplied
    if future is None:
        held = {name for table in supplied.tables for name in table.covariates}
        if lacking := [n for n in later.wanted(EXPOSURE in held or None) if n not in held]:
            raise InputError(
                f"the forecast needs the next values of {lacking[0]!r}: pass them as future= / "
                "--future"
            )
    elif not wanted:
        raise InputError("the model has no covariates, so future has no use")
    else:
        if is_partitioned(future):
            tables.append(source.of_covariates(partitioned(future), wanted).by_series())
            future = None
        supplied = Supplied.of(source.outline, source.layout, future, wanted=wanted)
    job = Forecasting(fitting, steps, bool(total), quantiles, levels, supplied, source.layout)
    if not sum and by is None:
        return _results(fitting, job, *tables)
    import dask.dataframe as dd

    sums = summed(_delayed(fitting, job.kept, *tables), by, steps, bool(total))
    return dd.from_pandas(job.table(sums), npartitions=1)


@lists_options(EstimatorOptions, rest="options")
def monitor_dask(
    data: Any,
    newer: Any,
    family: FamilyLike = USUAL_FAMILY,
    *,
    false_alarm_rate: float = Sensitivity.false_alarm_rate,
    run_length: float = Sensitivity.run_length,
    rise: float = Sensitivity.rise,
    **options: Unpack[EstimatorOptions],
) -> Any:
    """Fit `data` as `fit_dask` does, and score `newer` against that, partition by partition.

    Args:
        data: As in `fit_dask`.
        newer: The later counts, in the same form and with the same columns.
        family: As in `fit`.
        false_alarm_rate: As in `Fit.monitor`.
        run_length: Likewise.
        rise: Likewise.
        {options}
        **options: How to read the tables, as in `fit`.

    Returns:
        A lazy Dask data frame with the columns of `Monitor.to_frame`, in no particular order.
    """
    sensitivity = Sensitivity(false_alarm_rate, run_length, rise)
    source, fitting = _planned(data, family, Request.of(EstimatorOptions, options))
    if fitting.spec.common:
        raise InputError(
            "common is not supported by monitor_dask, as each period's factor needs the whole "
            "panel: use preset='monitor', or Fit.monitor"
        )
    later = replace(source, columns=source.columns.beside(source.outline.time))
    later = later.of_counts(partitioned(newer))
    if (time := source.outline.time) and time.differs_by_weekends(later.calendar.placed.axis):
        later = replace(later, columns=replace(later.columns, freq=time.freq))
    job = Monitoring(fitting, later.calendar, sensitivity)
    results = _results(fitting, job, source.by_series(), later.by_series())
    by_period = results.shuffle("ds", ignore_index=True)
    return by_period.map_partitions(adjust_across_partitions, meta=results._meta)
