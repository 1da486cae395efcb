"""The subcommands."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
import typer

from inarjax import __version__
from inarjax.cli import UNFITTED
from inarjax.cli.job import start
from inarjax.cli.on_cluster import run_on_cluster, wants_cluster
from inarjax.cli.options import (
    Alarms,
    FamilyName,
    File,
    Fitted,
    Future,
    Horizon,
    Lags,
    Levels,
    Output,
    Quantiles,
    Reading,
    Scheduler,
    Seed,
    Session,
    Sum,
    SumBy,
    with_groups,
)
from inarjax.cli.terminal import until_pipe_closes
from inarjax.errors import InputError, one_of, whole_number
from inarjax.estimation.options import (
    ChoiceOptions,
    EstimatorOptions,
    FitOptions,
    ModelOptions,
    parse_lags,
    split,
)
from inarjax.estimation.presets import USUAL_FAMILY
from inarjax.outputs import writing
from inarjax.runtime.extras import require
from inarjax.runtime.progress import waiting

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    epilog="Try it: inarjax example | inarjax fit - --family auto\n\n"
    "Exit codes: 0 done, 2 a mistake in the input or options, 3 unfitted series with --strict, "
    "130 interrupted.",
)


def _examples(*lines: str) -> str:
    return "Examples:\n\n" + "\n\n".join(f"inarjax {line}" for line in lines)


def _later(model: Mapping[str, Any], future: str | None) -> dict[str, Any]:
    """The arguments for periods after the fit. Without --future, the fit's own files serve."""
    from inarjax.inputs.regressors.given import is_path

    files, exposure = list(filter(is_path, model.get("exog", ()))), model.get("exposure")
    return {
        "exog": future or files or None,
        "exposure": exposure if is_path(exposure) and not future else None,
        "closed": model.get("closed"),
        "available": model.get("available"),
        "censored": model.get("censored"),
    }


def _print(text: bytes) -> None:
    with until_pipe_closes():
        writing.print_bytes([text])


def _print_version(wanted: bool) -> None:
    if wanted:
        _print(f"inarjax {__version__}\n".encode())
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Fit INAR models to count time series, thousands at a time."""


@app.command(
    epilog=_examples(
        "fit sales.csv --family gp -o fits.csv",
        "fit cases.tsv --id region --time week --value cases --absent zero --save flu.inar",
    )
)
@with_groups
def fit(
    file: File,
    reading: Reading,
    model: FitOptions,
    session: Session,
    family: FamilyName = None,
    output: Output = None,
    save: Annotated[
        str | None, typer.Option(metavar="FILE", help="Also save the fit, to forecast from later.")
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 3 if a series cannot be forecast.")
    ] = False,
    scheduler: Scheduler = None,
) -> None:
    """Estimates, standard errors and a status for each series."""
    if wants_cluster(file, scheduler):
        from inarjax.cluster import fit_dask

        if save or strict:
            raise InputError("--save and --strict are not supported with Dask")
        options: Any = {**reading, **model, "family": family or USUAL_FAMILY}
        run_on_cluster(session, output, scheduler, partial(fit_dask, **options), file)
        return
    with start(session, output, file) as job:
        from inarjax.outputs.columns import fit_columns

        places = [os.path.realpath(os.path.expanduser(each)) for each in (save, output) if each]
        if save == "-" or len(set(places)) < len(places):
            raise InputError("--save needs a file of its own")
        if save is not None:
            writing.check_destination(save, job.inputs, table=False)
        result = job.fit(file, reading, family, model)
        if save:
            result.save(save)
            job.note(f"Saved the fit to {save}.")
        job.write(fit_columns(result._estimates))
    if (
        strict
        and np.isin(result.status, ["not_converged", "inadmissible", "too_short", "invalid"]).any()
    ):
        raise typer.Exit(UNFITTED)


@app.command(
    epilog=_examples("compare sales.csv --candidates poisson,nb,zinb --lags 1 --lags 1,12")
)
@with_groups
def compare(
    file: File,
    reading: Reading,
    model: ChoiceOptions,
    session: Session,
    output: Output = None,
    lags: Annotated[
        list[str] | None, typer.Option(metavar="LIST", help="Such as 1,12. Repeat to compare lags.")
    ] = None,
) -> None:
    """AIC, BIC and the test against Poisson, for each series and model."""
    with start(session, output, file) as job:
        from inarjax.inference.comparison import comparison_columns
        from inarjax.models.model import as_lags

        choices = [as_lags(parse_lags(each)) for each in lags or ["1"]]
        job.write(comparison_columns(*job.read(file, reading, {**model, "lags": choices})))


@app.command(
    "test",
    epilog=_examples(
        "test sales.csv --alternative over", "test sales.csv --null independence --family gp"
    ),
)
@with_groups
def run_test(
    file: File,
    reading: Reading,
    model: ModelOptions,
    session: Session,
    output: Output = None,
    null: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="Or poisson or independence; with --family semiparametric, any family.",
        ),
    ] = "equidispersion",
    alternative: Annotated[
        str | None, typer.Option(metavar="NAME", help="For dispersion: two-sided, over or under.")
    ] = None,
    family: Annotated[
        str | None, typer.Option(metavar="NAME", help="For a likelihood ratio; gp by default.")
    ] = None,
    replications: Annotated[int, typer.Option(help="Draws, with --family semiparametric.")] = 199,
    seed: Seed = 0,
) -> None:
    """Test each series' dispersion or serial dependence, with FDR-adjusted p-values."""
    if family != "semiparametric":
        one_of(null, "--null", ("equidispersion", "poisson", "independence"))
    dispersion = null == "equidispersion"
    if dispersion and (family or set(model) - {"device"}):
        raise InputError(
            "the dispersion test has no model options: add --null poisson or independence"
        )
    if alternative and not dispersion:
        raise InputError("--alternative is for the dispersion test")
    with start(session, output, file) as job:
        from inarjax.inference.hypotheses import dispersion_test, run_lr_test

        panel, regressors, request = job.read(file, reading, model)
        if dispersion:
            result = dispersion_test(panel, alternative=alternative or "two-sided")  # type: ignore[arg-type]
        else:
            result = run_lr_test(
                panel, regressors, family or "gp", null, request, replications, seed
            )
        job.write(result._table())


@app.command(
    epilog=_examples(
        "forecast sales.csv --preset forecast -h 12 --quantiles 0.5,0.95 -o forecast.csv",
        "forecast sales.inar --data newer.csv -h 4 --total",
    )
)
@with_groups
def forecast(
    file: Fitted,
    reading: Reading,
    model: EstimatorOptions,
    session: Session,
    family: FamilyName = None,
    output: Output = None,
    h: Horizon = 1,
    quantiles: Quantiles = "0.5,0.95",
    levels: Levels = "",
    total: Annotated[
        bool, typer.Option("--total", help="Forecast the sum over the horizon.")
    ] = False,
    summed: Sum = False,
    sum_by: SumBy = None,
    long: Annotated[
        bool, typer.Option("--long", help="A row for each quantile, as forecast hubs take them.")
    ] = False,
    data: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Newer counts to forecast from, without refitting."),
    ] = None,
    future: Future = None,
    replications: Annotated[
        int, typer.Option(help="Bootstrap draws that add parameter uncertainty.")
    ] = 0,
    seed: Seed = 0,
    scheduler: Scheduler = None,
) -> None:
    """Whole-number forecasts, of each series or of their sums."""
    asked, intervals = split(quantiles, "--quantiles", float), split(levels, "--levels", float)
    if wants_cluster(file, scheduler):
        from inarjax.cluster import forecast_dask

        if data or replications:
            raise InputError("--data and --replications are not supported with Dask")
        if long:
            raise InputError("--long is not supported with Dask")
        options: Any = {**reading, **model, "h": h, "quantiles": asked, "levels": intervals}
        options |= {"sum": summed, "by": sum_by or None}

        def plan(table: str, later: str | None = None) -> Any:
            return forecast_dask(
                table, family or USUAL_FAMILY, total=total, future=later, **options
            )

        run_on_cluster(session, output, scheduler, plan, file, future)
        return
    with start(session, output, file, data, future) as job:
        from inarjax.prediction.forecasting.forecasts import horizon, quantile_columns

        horizon(h)
        quantile_columns(asked, intervals)
        fitted = job.fit(file, reading, family, model, "closed", "available", "censored")
        later = _later(model, future)
        result = fitted.forecast(
            h,
            data=None if data is None else job.newer(fitted, data, reading, later),
            replications=replications,
            seed=seed,
            **later,
            **(reading.arguments() if any(later.values()) else {}),
        )
        result = result.sum(sum_by or None) if summed or sum_by else result
        result = result.total() if total else result
        job.write((result._long_table if long else result._table)(asked, intervals))


@app.command(
    epilog=_examples(
        "monitor cases.inar this_year.csv --alarms",
        "monitor 2005.csv 2006.csv --family nb --run-length 520 -o scores.csv",
    )
)
@with_groups
def monitor(
    file: Fitted,
    newer: Annotated[
        str, typer.Argument(metavar="NEWER", help="The counts since then, or the whole history.")
    ],
    reading: Reading,
    model: EstimatorOptions,
    sensitivity: Alarms,
    session: Session,
    family: FamilyName = None,
    output: Output = None,
    alarms: Annotated[
        bool, typer.Option("--alarms", help="List only the counts that raise an alarm.")
    ] = False,
    future: Future = None,
    scheduler: Scheduler = None,
) -> None:
    """Score each newer count against a fit made before it, with a CUSUM for slow rises."""
    if wants_cluster(file, scheduler):
        from inarjax.cluster import monitor_dask

        if future:
            raise InputError("with Dask, the covariates are columns of NEWER: drop --future")
        options: Any = {**reading, **model, **sensitivity.arguments()}

        def plan(table: str, later: str) -> Any:
            rows = monitor_dask(table, later, family or USUAL_FAMILY, **options)
            return rows[rows["alarm"] | rows["cusum_alarm"]] if alarms else rows

        run_on_cluster(session, output, scheduler, plan, file, newer)
        return
    with start(session, output, file, newer, future) as job:
        fitted = job.fit(file, reading, family, model, "closed", "available", "censored")
        result = job.monitor(fitted, newer, reading, sensitivity, _later(model, future))
        job.write(result._table(alarms))


@app.command(
    epilog=_examples(
        "backtest sales.csv --family gp -h 3 --n-windows 4 --by step",
        "backtest sales.csv --family nb -h 28 --n-windows 6 --window 365 --total --baseline",
    )
)
@with_groups
def backtest(
    file: File,
    reading: Reading,
    model: EstimatorOptions,
    session: Session,
    family: FamilyName = None,
    output: Output = None,
    h: Horizon = 1,
    n_windows: Annotated[int, typer.Option(help="The number of origins.")] = 1,
    step_size: Annotated[
        int | None, typer.Option(help="Periods between them; the horizon by default.")
    ] = None,
    window: Annotated[
        int | None, typer.Option(help="Fit on only this many periods before each.")
    ] = None,
    total: Annotated[bool, typer.Option("--total", help="Score the sum over the horizon.")] = False,
    summed: Sum = False,
    sum_by: SumBy = None,
    baseline: Annotated[
        bool, typer.Option("--baseline", help="Also score each series' own histogram.")
    ] = False,
    quantiles: Quantiles = "0.5,0.95",
    levels: Levels = "0.8,0.95",
    by: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Score by all, step or series; forecast lists every one."
        ),
    ] = "all",
) -> None:
    """Scores and interval coverage of forecasts from past origins."""
    one_of(by, "--by", ("all", "step", "series", "forecast"))
    if baseline and by == "forecast":
        raise InputError("--baseline is for scores: give --by all, step or series")
    with start(session, output, file) as job:
        from inarjax.prediction.checking.backtests import run_backtest

        asked = split(quantiles, "--quantiles", float), split(levels, "--levels", float)
        panel, regressors, request = job.read(file, reading, model)
        spec = request.specify(regressors, family or USUAL_FAMILY)
        origins = h, n_windows, step_size
        result = run_backtest(
            panel, spec, *origins, *asked, request.execution, total, window, summed, sum_by or None
        )
        job.write(result._columns if by == "forecast" else result._scores(by, baseline))


@app.command(epilog=_examples("report sales.csv --family auto -o report.html"))
@with_groups
def report(
    file: Fitted,
    reading: Reading,
    model: EstimatorOptions,
    sensitivity: Alarms,
    session: Session,
    family: FamilyName = None,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The page.")
    ] = "report.html",
    h: Horizon = 12,
    plots: Annotated[int, typer.Option(min=0, help="How many series to plot.")] = 6,
    newer: Annotated[
        str | None, typer.Option(metavar="FILE", help="Later counts, whose alarms come first.")
    ] = None,
) -> None:
    """One self-contained HTML page: an overview, the series that need attention, and plots."""
    require("plot")
    if sensitivity.arguments() and newer is None:
        raise InputError("the options for alarms need --newer, the counts to monitor")
    with start(session, output, file, newer, table=False) as job:
        from inarjax.prediction.forecasting.forecasts import horizon
        from inarjax.report import render_report

        horizon(h)
        fitted = job.fit(file, reading, family, model)
        alarms = (
            job.monitor(fitted, newer, reading, sensitivity, _later(model, None)) if newer else None
        )
        title = "INAR report" + ("" if file == "-" else f": {os.path.basename(file)}")
        job.note("Checking the fits and drawing the report.")
        with waiting("Drawing the report") as progress:
            notes = fitted._estimates.panel.notes
            page = render_report(fitted, title, notes, h, plots, progress, alarms).encode()
        if output == "-":
            _print(page)
            return
        with writing.atomic_path(output) as path:
            path.write_bytes(page)
        job.note(f"Wrote {output}.")


@app.command(
    epilog=_examples("simulate --family gp --params 0.3,1,0.5 --length 200 --n-series 50 -o x.csv")
)
@with_groups
def simulate(
    params: Annotated[
        str, typer.Option(metavar="LIST", help="alpha,mu,phi, as in a fit's columns.")
    ],
    session: Session,
    output: Output = None,
    family: FamilyName = None,
    lags: Lags = None,
    length: Annotated[int, typer.Option(help="The number of periods.")] = 100,
    n_series: Annotated[int, typer.Option(help="The number of series.")] = 1,
    seed: Seed = None,
) -> None:
    """Draw stationary series, as a long table: unique_id, ds, y."""
    with start(session, output) as job:
        from inarjax.theory import simulation

        counts = simulation.simulate(
            family or "poisson",
            np.array(split(params, "--params", float)),
            length=length,
            n_series=whole_number(n_series, "--n-series", 1),
            seed=seed,
            lags=parse_lags(lags or "1"),
        )
        names = np.array([f"series_{row + 1}" for row in range(n_series)], object)
        periods = np.tile(np.arange(1, length + 1), n_series)
        job.write({"unique_id": np.repeat(names, length), "ds": periods, "y": counts.ravel()})


@app.command(epilog=_examples("example > kicks.csv"))
def example() -> None:
    """Print the bundled data: deaths by horse kick in 14 corps (von Bortkiewicz, 1898)."""
    from inarjax.example import HORSE_KICKS

    _print(HORSE_KICKS.read_bytes())
