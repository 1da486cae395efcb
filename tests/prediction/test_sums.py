"""Sums over series, lead times, shortages and the long table, against convolutions."""

import pickle
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij
from inarjax.prediction.forecasting import forecasts

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
COUNTS = np.arange(120)


@pytest.fixture(scope="module")
def sales():
    x = ij.simulate("nb", [0.4, 2.0, 0.3], length=60, n_series=4, seed=0)
    x[3] = 2
    days = pd.date_range("2024-01-01", periods=60)
    ids = {"store": np.repeat([*"BABA"], 60), "item": np.repeat([*"xxyy"], 60)}
    return pd.DataFrame({**ids, "ds": np.tile(days, 4), "y": x.ravel()})


@pytest.fixture(scope="module")
def fit(sales):
    return ij.fit(sales, "nb", id_col=["store", "item"])


def convolved(pmfs):
    return reduce(np.convolve, pmfs)[: len(COUNTS)]


def test_a_sum_is_the_convolution_of_its_series(fit):
    forecast = fit.forecast(3)
    pmf, stores = forecast.pmf(COUNTS[:, None, None]), forecast.sum(by="store")
    assert_allclose(forecast.sum().pmf(COUNTS[:, None])[:, 2], convolved(pmf[..., 2].T), atol=1e-10)
    assert "independent" in forecast.sum().message
    own = [name.startswith(stores.to_frame().store[0]) for name in fit.series]
    assert_allclose(
        stores.pmf(COUNTS[:, None, None])[:, 0, 1], convolved(pmf[:, own, 1].T), atol=1e-10
    )
    assert_allclose(stores.sum().cdf(12), forecast.sum().cdf(12), atol=1e-10)
    by_name = {name: name[0] for name in fit.series[::-1]}
    assert_array_equal(forecast.sum(by=by_name).ppf(0.9), stores.ppf(0.9))


def test_each_series_has_its_own_lead_time(fit):
    total, leads = fit.forecast(4).total([1, 4, 2, 3]), [1, 4, 2, 3]
    each = np.array([fit[at].forecast(h).total().pmf(COUNTS) for at, h in enumerate(leads)])
    assert_allclose(total.pmf(COUNTS[:, None]).T, each, atol=1e-10)
    assert_allclose(total.sum().pmf(COUNTS), convolved(each), atol=1e-10)
    assert total.to_frame().step.tolist() == leads
    assert_allclose(total.rvs(4000, seed=0).mean(0), total.mean(), rtol=0.05)
    assert_allclose(fit.forecast(4).sum().total(2).cdf(20), fit.forecast(2).total().sum().cdf(20))


@pytest.mark.parametrize("steps", [0, 5, 1.5, [1, 2], "two"])
def test_a_wrong_lead_time_is_refused(fit, steps):
    with pytest.raises(ij.InputError, match="steps"):
        fit.forecast(4).total(steps)


@pytest.mark.parametrize("stock", [-2.5, 0, 3, 4.25, 500, np.inf])
def test_a_shortage_is_the_expected_excess(fit, stock):
    total = fit.forecast(2).total()
    wanted = np.maximum(COUNTS - stock, 0) @ total.pmf(COUNTS[:, None])
    assert_allclose(total.shortage(stock), wanted, atol=1e-7)


def test_a_sum_says_which_series_it_lacks():
    x = ij.simulate("poisson", [0.3, 2.0], length=40, n_series=3, seed=0)
    x[1, 5] = -1
    sums = ij.fit(x).forecast(2).sum(by=["a", "b", "b"])
    assert np.isfinite(sums.ppf(0.5)[0]).all()
    assert np.isnan([sums.mean()[1], sums.ppf(0.5)[1]]).all()
    assert "'1', cannot be forecast" in sums.message[1]


def test_the_long_table_has_a_row_for_each_quantile(fit):
    forecast = fit.forecast(2)
    table = forecast.to_frame(quantiles=[0.5, 0.1], levels=0.8, long=True)
    assert table.output_type_id[:3].tolist() == [0.1, 0.5, 0.9]
    assert_array_equal(table.value[2::3], forecast.ppf(0.9).ravel())
    assert ((table.target_end_date - table.origin_date).dt.days == table.horizon).all()
    assert set(table.output_type) == {"quantile"}


@pytest.mark.parametrize("steps", [None, [1, 2, 3, 3]])
def test_a_totals_long_table_says_that_it_is_one(fit, steps):
    forecast = fit.forecast(3)
    each, total = (part.to_frame(long=True) for part in (forecast, forecast.total(steps)))
    assert "target" not in each
    leads = np.repeat(steps or [3] * 4, 2)
    assert total.target.tolist() == [f"total of steps 1 to {lead}" for lead in leads]
    assert set(forecast.sum().total().to_frame(long=True).target) == {"total of steps 1 to 3"}


def test_the_long_table_warns_of_the_messages_that_it_cannot_show():
    x = np.random.default_rng(0).poisson(8, (3, 60)) * 1.0
    x[1, -12:], x[2, :45] = 0, np.nan
    forecast = ij.fit(x).forecast(2)
    for each in (forecast, forecast.total(), forecast.sum(), forecast.sum(by=[0, 0, 1]).total()):
        with pytest.warns(ij.FitWarning, match="the long table") as caught:
            each.to_frame(long=True)
        (text,) = (str(warning.message) for warning in caught)
        first = next(filter(None, np.atleast_1d(each.message)))
        assert all(part in text for part in first.split("; "))


@pytest.mark.filterwarnings("error")
def test_a_long_table_with_nothing_to_doubt_gives_no_warning():
    x = np.random.default_rng(0).poisson(8, (6, 60))
    forecast = ij.fit(x, preset="forecast").forecast(2)
    assert "simulated" in forecast.message[0]
    forecast.to_frame(long=True), forecast.sum().to_frame(long=True)


def test_a_sum_counts_the_draws_of_its_series(fit, monkeypatch):
    monkeypatch.setattr(forecasts, "MAX_DRAWS", 1200)
    each = fit.forecast(3)
    for forecast in (each, each.sum(), each.sum("store").sum(), each.total().sum()):
        assert len(forecast.rvs(100)) == 100
        with pytest.raises(ij.InputError, match="size = 101 asks for 1,212 counts"):
            forecast.rvs(101)


@pytest.mark.parametrize(
    "options",
    [{"preset": "forecast"}, {"lags": 2}, {"thinning": "beta_binomial"}, {"level": 1}],
    ids=str,
)
def test_forecasts_and_their_sums_survive_pickling(sales, options):
    fit = ij.fit(sales, id_col=["store", "item"], **options)
    each = fit.forecast(3)
    leads = each.total([1, 2, 3, 3])
    for forecast in (each, each.total(), leads, each.sum(), leads.sum("store"), each.sum().total()):
        table = forecast.to_frame()
        copy = pickle.loads(pickle.dumps(forecast))
        pd.testing.assert_frame_equal(copy.to_frame(), table)
        assert_array_equal(copy.rvs(2, seed=0), forecast.rvs(2, seed=0))


@pytest.mark.parametrize("options", [{"preset": "forecast"}, {"preset": "monitor"}, {}], ids=str)
def test_the_other_results_survive_pickling(options):
    x = np.random.default_rng(0).poisson(8, (4, 50))
    fit = ij.fit(x, **options)
    backtest = ij.backtest(x, h=2, n_windows=1, sum=True, **options)
    for result in (fit, fit.diagnostics(), fit.monitor(x[:, :3]), backtest):
        table = result.to_frame()
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).to_frame(), table)


def test_sums_are_backtested_without_the_series_that_lack_a_count(sales):
    layout, gap = {"id_col": ["store", "item"]}, sales.assign(y=sales.y.mask(sales.index == 59))
    found = ij.backtest(gap, "nb", h=2, n_windows=2, by="store", **layout)
    table = found.to_frame().set_index(["store", "ds"])
    each = ij.backtest(gap, "nb", h=2, n_windows=2, **layout).to_frame()
    each = each[each.groupby(["series", "cutoff"]).y.transform("count") == 2]
    wanted = each.groupby(["store", "ds"])[["y", "mean", "var"]].sum()
    assert_allclose(table.loc[wanted.index, wanted.columns], wanted, rtol=1e-6)
    assert found.scores(baseline=True).n.tolist() == [8, 8]


def regions(mean=100, parts=3, seed=0):
    counts = np.random.default_rng(seed).poisson(mean, (60, parts))
    return pd.DataFrame(counts).add_prefix("region ")


@pytest.mark.parametrize(("mean", "parts"), [(100, 3), (0.5, 2), (5000, 50)])
@pytest.mark.parametrize("kind", ["exact", "with some unassigned", "with subtotals"])
def test_a_total_among_the_series_is_named(mean, parts, kind):
    table = regions(mean, parts)
    whole = table.sum(axis=1)
    if kind == "with some unassigned":
        whole += np.random.default_rng(1).poisson(mean / 100, len(whole))
    if kind == "with subtotals":
        table = table.assign(east=table.iloc[:, 0], west=table.iloc[:, 1:].sum(axis=1))
    forecast = ij.fit(table.assign(US=whole), fixed={"alpha": 0}).forecast(2)
    with pytest.warns(ij.FitWarning, match="'US' is the sum of other series"):
        summed = forecast.sum()
    assert "counts them again" in summed.total().message
    apart = forecast.sum(by=["parts"] * table.shape[1] + ["whole"])
    assert "'US'" not in " ".join(apart.message)


@pytest.mark.parametrize("mean", [0.3, 10, 100_000])
def test_a_series_that_is_merely_as_large_as_the_others_is_no_total(mean):
    table = regions(mean, 2).assign(capital=regions(2 * mean, 1, seed=1).iloc[:, 0])
    assert "sum of other" not in ij.fit(table, fixed={"alpha": 0}).forecast(2).sum().message
