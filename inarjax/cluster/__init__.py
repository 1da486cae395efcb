"""Fitting, forecasting and monitoring a long table that no one process holds, with Dask."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Unpack

from inarjax.cluster.jobs import Fitting, Forecasting, Monitoring, adjust_across_partitions
from inarjax.cluster.tables import Source, is_partitioned, partitioned
from inarjax.cluster.together import fitted_together
from inarjax.errors import InputError
from inarjax.estimation.options import EstimatorOptions, FitOptions
from inarjax.estimation.request import Request
from inarjax.families import FamilyLike
from inarjax.inputs.regressors import column_names
from inarjax.inputs.regressors.closures import Closures
from inarjax.prediction.continuation import wanted_columns
from inarjax.prediction.forecasts import horizon, quantile_columns
from inarjax.prediction.monitoring import Sensitivity
from inarjax.runtime.extras import require
from inarjax.runtime.options import lists_options


def _planned(data: Any, family: FamilyLike, request: Request) -> tuple[Source, Fitting]:
    require("dask")
    if request.execution.progress:
        raise InputError("progress is not supported with Dask, which shows its own")
    exog, exposure = request.options["exog"], request.options["exposure"]
    if not all(each is None or column_names(each) for each in (exog, exposure)):
        raise InputError("with Dask, exog and exposure must name columns; arrays are not supported")
    if Closures.of(request.options["closed"]).marks is not None:
        raise InputError("with Dask, closed takes dates or a column; arrays are not supported")
    source = Source.of(data, request)
    spec = request.specify(source.regressors(request), family)
    if any(model.family._free_pmf for model in spec.models):
        raise InputError("the semiparametric family is not supported with Dask")
    doubtful = request.options["leading_zeros"] is None
    return source, Fitting(spec, request.execution, source.calendar(), doubtful)


def _results(fitting: Fitting, job: Any, *tables: Any) -> Any:
    """The tables have the same series in the same partitions."""
    meta = job(*(table._meta for table in tables))
    if fitting.spec.coupled:
        import dask.dataframe as dd
        from dask import delayed

        each = zip(
            fitted_together(fitting, tables[0]), *(t.to_delayed() for t in tables[1:]), strict=True
        )
        task = delayed(job, traverse=False)
        return dd.from_delayed([task(*parts) for parts in each], meta, verify_meta=False)
    return tables[0].map_partitions(job, *tables[1:], meta=meta, enforce_metadata=False)


@lists_options(FitOptions, rest="options")
def fit_dask(data: Any, family: FamilyLike = "poisson", **options: Unpack[FitOptions]) -> Any:
    """Fit a long Dask data frame, or a folder of Parquet files, partition by partition.

    Rows are shuffled so that each series is whole in one partition; only the distinct times and
    categories, and the ids of the first rows, are ever collected. The work runs on the current
    Dask client, if there is one, and Dask shows its progress. `exog` and `exposure` can only name
    columns. With `shared` or `pool` the fit runs at once, and the workers hold the whole table.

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
    family: FamilyLike = "poisson",
    *,
    h: int = 1,
    total: bool = False,
    quantiles: float | Sequence[float] = (0.5, 0.95),
    levels: float | Sequence[float] = (),
    future: Any = None,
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
        {options}
        **options: How to read the tables, as in `fit`.

    Returns:
        A lazy Dask data frame with the columns of `Forecast.to_frame`, in no particular order.
    """
    steps, _ = horizon(h), quantile_columns(quantiles, levels)
    source, fitting = _planned(data, family, Request.of(EstimatorOptions, options))
    wanted, tables = wanted_columns(fitting.spec.regressors, None, None), [source.by_series()]
    if bool(wanted) != (future is not None):
        raise InputError(
            f"the forecast needs the next values of {wanted[0]!r}: pass them as future= / --future"
            if wanted
            else "the model has no covariates, so future has no use"
        )
    if is_partitioned(future):
        tables.append(source.beside(partitioned(future), counts=False).by_series())
        future = None
    elif future is not None:
        future = source.small_table(future, wanted)
    job = Forecasting(fitting, steps, bool(total), quantiles, levels, future, source.layout)
    return _results(fitting, job, *tables)


@lists_options(EstimatorOptions, rest="options")
def monitor_dask(
    data: Any,
    newer: Any,
    family: FamilyLike = "poisson",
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
    later = source.beside(partitioned(newer), counts=True)
    job = Monitoring(fitting, later.calendar(), sensitivity)
    results = _results(fitting, job, source.by_series(), later.by_series())
    by_period = results.shuffle("ds", ignore_index=True)
    return by_period.map_partitions(adjust_across_partitions, meta=results._meta)
