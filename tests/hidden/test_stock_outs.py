"""Censored counts under levels, pooling and the presets, and in every place that takes a fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inarjax as ij
from inarjax.cli import run
from inarjax.joint.imputation import Tails

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

DAYS = pd.date_range("2024-01-01", periods=140, name="day")
PRESET = {"preset": "forecast"}


@cache
def shop(scale=1, series=30):
    """Demand with a mean of 10 and a variance of 30, against a stock of 9 to 16."""
    rng, shape = np.random.default_rng(0), (len(DAYS), series)
    mean, variance = 10 * scale, 10 * scale + 20 * scale**2
    demand = rng.negative_binomial(mean**2 / (variance - mean), mean / variance, shape)
    stock, names = rng.integers(9, 17, shape) * scale, [f"item {n}" for n in range(series)]
    frames = demand, np.minimum(demand, stock), demand >= stock
    return tuple(pd.DataFrame(each, DAYS, names) for each in frames)


@cache
def fitted():
    _, sales, sold_out = shop()
    return ij.fit(sales, censored=sold_out, **PRESET)


@pytest.mark.parametrize(
    ("mean", "dispersion", "bound"), [(10, 3, 12), (0.4, 1.5, 1), (900, 40, 1000), (2, 1.2, 30)]
)
def test_the_tails_are_the_negative_binomials(mean, dispersion, bound):
    counts = np.arange(bound, 5000)
    pmf = stats.nbinom.pmf(counts, mean / (dispersion - 1), 1 / dispersion)
    pmf /= pmf.sum()
    tails = Tails(*(np.full(999, float(each)) for each in (mean, dispersion, bound)))
    assert_allclose(tails.expected, pmf @ counts)
    assert_allclose(tails.variance, pmf @ (counts - pmf @ counts) ** 2, rtol=1e-6)
    draws = tails.quantiles((np.arange(999) + 0.5) / 999)
    assert_allclose(draws.mean() - bound, pmf @ counts - bound, rtol=0.02)


@pytest.mark.parametrize(
    ("scale", "options"),
    [
        (1, PRESET),
        (1000, PRESET),
        (1, {"family": "nb", "level": True}),
        (1, {"family": "nb", "lags": 2, "shared": ["phi"]}),
    ],
)
def test_the_forecast_is_of_demand(scale, options):
    demand, sales, sold_out = shop(scale, 12)
    forecast, truth = ij.fit(sales, censored=sold_out, **options).forecast(7), demand.to_numpy()
    assert_allclose(forecast.mean().mean(), truth.mean(), rtol=0.03)
    assert_allclose(forecast.ppf(0.95).mean(), np.quantile(truth, 0.95), rtol=0.1)


def test_the_monitors_baseline_is_that_of_the_demand():
    demand, sales, sold_out = shop()
    cut, uncut = (
        ij.fit(x, censored=c, preset="monitor") for x, c in [(sales, sold_out), (demand, None)]
    )
    assert_allclose(cut.forecast(7).mean().mean(), uncut.forecast(7).mean().mean(), rtol=0.03)


def test_slow_sellers_whose_every_sale_sells_out_are_not_overrated():
    """Their sales say nothing of the spread, so nothing would hold an imputation that drifted."""
    demand = np.random.default_rng(0).negative_binomial(0.5, 1 / 1.3, (20, 400))
    forecast = ij.fit(demand.clip(max=1), censored=demand > 0, **PRESET).forecast(7)
    assert_allclose(forecast.mean().mean(), demand.mean(), rtol=0.15)


def test_a_promotion_that_often_sells_out_keeps_its_effect():
    rng = np.random.default_rng(1)
    offer = rng.random((20, 150)) < 0.2
    demand, stock = rng.poisson(5 * 3.0**offer), rng.integers(10, 20, offer.shape)
    fit = ij.fit(
        np.minimum(demand, stock), censored=demand >= stock, exog={"offer": offer}, **PRESET
    )
    assert_allclose(fit.forecast(2, exog={"offer": [0, 1]}).mean().mean(0), [5, 15], rtol=0.05)


def test_every_form_of_the_marks_gives_one_fit(tmp_path):
    _, sales, sold_out = (each.iloc[:60, :3] for each in shop())
    long = sales.reset_index().melt("day", var_name="item", value_name="y")
    flags = sold_out.to_numpy().T.ravel()
    listed = long.loc[flags, ["item", "day"]]
    listed.to_csv(tmp_path / "sold_out.csv", index=False)
    forms = [
        (sales, sold_out.to_numpy().T),
        (sales, sold_out.iloc[::-1, ::-1]),
        (sales, {name: list(map(str, DAYS[:60][sold_out[name]].date)) for name in sold_out}),
        (long.assign(sold_out=flags), "sold_out"),
        (long.assign(in_stock=~flags), "in_stock"),
        (long, tmp_path / "sold_out.csv"),
    ]
    first, *others = (
        ij.fit(data, "nb", level=True, censored=marks).params for data, marks in forms
    )
    for each in others:
        assert_array_equal(each, first)


@pytest.mark.parametrize("as_array", [False, True])
def test_newer_counts_that_sold_out_raise_the_forecast(as_array):
    fit, names = fitted(), shop()[1].columns
    newer = pd.DataFrame(14, pd.date_range(DAYS[-1], periods=21)[1:], names)
    marks = np.ones((30, 20), bool) if as_array else newer > 0
    forecast = fit.forecast(20, data=newer, censored=marks)
    with pytest.warns(ij.InputWarning, match="which of the newer counts are censored"):
        as_exact = fit.forecast(20, data=newer)
    assert forecast.mean()[:, 0].mean() > as_exact.mean()[:, 0].mean() + 1
    assert "last 20 counts are censored" in forecast.message[np.argmin(shop()[2].iloc[-1])]


def test_a_saved_fit_keeps_its_marks(tmp_path):
    fitted().save(tmp_path / "fit")
    assert_array_equal(ij.load(tmp_path / "fit").forecast(2).mean(), fitted().forecast(2).mean())


def test_the_checks_are_calibrated_and_a_sell_out_is_monitored_as_it_was_seen():
    residuals = fitted().diagnostics().resid_pearson
    assert_allclose([np.nanmean(residuals), np.nanvar(residuals)], [0, 1], atol=0.06)
    newer = pd.DataFrame(12, pd.date_range(DAYS[-1], periods=2)[1:], shop()[1].columns)
    table = fitted().monitor(newer, censored=newer > 0).to_frame()
    assert (table["y"] == 12).all()
    assert not table["alarm"].any()


def test_a_backtest_takes_a_censored_count_as_a_bound():
    _, sales, sold_out = shop()
    with pytest.warns(ij.FitWarning, match="compare models by log_score"):
        found = ij.backtest(sales, censored=sold_out, h=2, **PRESET)
    table, cut = found.to_frame(), sold_out[-2:].to_numpy().T.ravel()
    forecast, last = (
        ij.fit(sales[:-2], censored=sold_out[:-2], **PRESET).forecast(2),
        sales[-2:].to_numpy().T,
    )
    assert_allclose(table["log_score"][cut], -np.log(forecast.sf(last - 1)).ravel()[cut], rtol=1e-3)
    assert table.loc[cut, ["y", "rps", "brier_score"]].isna().all(axis=None)
    assert found.scores()["n"][0] == (~cut).sum()
    assert_allclose(found.scores()["log_score"], table["log_score"].mean())
    totals = ij.backtest(sales, censored=sold_out, h=2, total=True, **PRESET)
    assert totals.scores()["n"][0] == (~sold_out[-2:].any()).sum()


def test_the_command_and_dask_agree_with_python(tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    _, sales, sold_out = shop()
    right = fitted().forecast(1).mean()[:, 0]
    sales.to_csv(tmp_path / "sales.csv")
    sold_out.to_csv(tmp_path / "sold_out.csv")
    files = [str(tmp_path / f"{name}.csv") for name in ("sales", "sold_out", "found")]
    options = ["--preset", "forecast", "--censored", files[1], "-h", "1", "--no-cache"]
    assert run(["forecast", files[0], *options, "-o", files[2]]) == 0
    assert_allclose(pd.read_csv(files[2])["mean"], right, rtol=1e-5)

    long = sales.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    long["cut"] = sold_out.to_numpy().T.ravel()
    table = ij.forecast_dask(dd.from_pandas(long, 2), censored="cut", h=1, **PRESET)
    found = table.compute(scheduler="sync").set_index("unique_id")["mean"]
    assert_allclose(found[sales.columns], right, rtol=1e-3)


@pytest.mark.parametrize("stock", [25, 30])
def test_lumps_that_sell_out_are_not_imputed_without_bound(stock):
    rng = np.random.default_rng(1)
    demand = (rng.random((4, 200)) < 0.3) * rng.poisson(30, (4, 200))
    forecast = ij.fit(demand.clip(max=stock), censored=demand >= stock, **PRESET).forecast(3)
    assert demand.mean() < forecast.mean().mean() < 1.6 * demand.mean()
    assert "of its demand is imputed" in forecast.message[0]


def test_a_new_item_is_admitted_with_its_demand():
    days, demand = pd.date_range(DAYS[-1], periods=31)[1:], np.random.default_rng(0).poisson(30, 30)
    sales = pd.DataFrame({"new": demand.clip(max=29)}, days)
    forecast = fitted().forecast(1, data=sales, censored=sales >= 29)
    assert_allclose(forecast.mean(), demand.mean(), rtol=0.05)


def test_a_weekday_that_always_sells_out_is_doubted():
    demand = pd.DataFrame(np.random.default_rng(0).poisson(5, (len(DAYS), 3)), DAYS)
    demand[DAYS.day_of_week == 5] += 12
    fit = ij.fit(demand.clip(upper=11), censored=demand >= 11, **PRESET)
    assert all("season keeps being censored" in each for each in fit.forecast(7).message)
