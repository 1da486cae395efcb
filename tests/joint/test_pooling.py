"""Pooling: what the series learn from each other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

TIME = np.arange(60)
BOTH = {"level": True, "pool": True}


def drifting(count, seed, season=0.0):
    rng = np.random.default_rng(seed)
    logs = rng.normal(1, 0.7, (count, 1)) + rng.normal(0, 0.12, (count, 60)).cumsum(1)
    means = np.exp(logs + season * np.cos(2 * np.pi * TIME / 6))
    return rng.negative_binomial(means, 0.5) * 1.0, means


def test_the_spreads_are_estimated_and_the_intervals_cover():
    rng = np.random.default_rng(0)
    z, truth = rng.normal(size=(2, 60)), rng.normal([0.5, 0.3, -0.2], [0.6, 0.15, 0], (200, 3))
    x = rng.poisson(np.exp(truth[:, :1] + truth[:, 1:] @ z))
    fit = ij.fit(x, exog=z.T, pool=True, fixed={"alpha": 0})
    common, alone = fit._estimates.common, ij.fit(x, exog=z.T, fixed={"alpha": 0})
    assert_allclose([common[name][2] for name in fit.param_names[1:]], [0.6, 0.15, 0], rtol=0.25)
    error, own = (((each.params[:, 1:] - truth) ** 2).mean(0) for each in (fit, alone))
    assert (error < [1, 0.85, 0.05] * own).all()
    assert 0.9 < (abs(fit.params[:, 1:3] - truth[:, :2]) < 1.96 * fit.bse[:, 1:3]).mean() < 0.99
    means = np.exp(fit.params[:, 1:2] + fit.params[:, 2:] @ z)
    assert_allclose(fit.llf, stats.poisson.logpmf(x, means)[:, 1:].sum(1))


@pytest.mark.parametrize("season", [0, 0.4])
def test_the_season_has_the_detail_that_the_data_show(season):
    x, _ = drifting(80, 1, season)
    fit = ij.fit(x, "auto", season=12, **BOTH)
    found = dict(zip(fit.param_names, fit.params.T, strict=True))
    assert_array_equal(fit.status, "ok")
    assert_allclose(found.pop("beta_cos2"), season, atol=0.06)
    assert_allclose([found[name] for name in found if name.startswith("beta")], 0, atol=0.06)


def test_in_one_cycle_a_drift_is_not_taken_for_a_season():
    fit = ij.fit(drifting(300, 1)[0][:, ::4], "auto", season=12, **BOTH)
    assert np.ptp(fit.params[:, -11:], axis=0).max() == 0


def test_it_follows_a_drift_that_the_plain_model_cannot():
    x, means = drifting(80, 2)
    pooled, plain = (ij.fit(x[:, :-1], "nb", **o).forecast(1).mean()[:, 0] for o in (BOTH, {}))
    assert abs(pooled - means[:, -1]).mean() < 0.8 * abs(plain - means[:, -1]).mean()


def test_new_and_silent_items_get_a_forecast_from_the_panel():
    x, _ = drifting(60, 3)
    x[0, :-3], x[0, -3:], x[1], x[2] = np.nan, (6, 9, 7), 0, np.nan
    fit = ij.fit(x, "auto", season=12, **BOTH)
    forecast = fit.forecast(2)
    assert list(fit.status[:3]) == ["ok"] * 3
    assert 5 < forecast.mean()[0, 0] < 9
    assert 0 < forecast.mean()[1, 0] < 0.5
    assert forecast.message[0] == ""
    assert_allclose(forecast.mean()[2], np.nanmean(x), rtol=0.1)
    assert_allclose(forecast.var()[2], np.nanvar(x), rtol=0.1)
    assert "no count" in fit.message[2]
    assert forecast.message[2] == fit.message[2]


def steady(count=20, length=156):
    x = np.random.default_rng(0).poisson(5, (count, length)) * 1.0
    return pd.DataFrame(x.T, pd.date_range("2020-01-05", periods=length, freq="W")).add_prefix("s")


@pytest.mark.parametrize("options", [BOTH, {"pool": True}, BOTH | {"season": 4}], ids=str)
def test_an_item_that_first_appears_in_newer_data_is_forecast(options):
    table = steady()
    fit = ij.fit(table[:-4], "auto", **options)
    newer = table[-4:].assign(large=[50, 44, 61, 48], small=[1, 0, 0, 1], none=np.nan)
    forecast = fit.forecast(1, data=newer)
    assert_allclose(forecast.mean()[-3:, 0], [50.75, 0.6, 5], rtol=0.15)
    assert "new to the fit" in forecast.message[-3]
    assert_allclose(fit.forecast(1, data=newer[["large"]]).mean().ravel(), 50.75, rtol=0.1)


@pytest.mark.parametrize("options", [BOTH, BOTH | {"season": 13}], ids=str)
@pytest.mark.parametrize(("since", "mean"), [(0, 0), (104, 0), (104, 0.3), (120, 40)])
def test_the_panel_does_not_override_a_series_own_strong_evidence(options, since, mean):
    table = steady()
    table.iloc[since:, 0] = np.random.default_rng(1).poisson(mean, len(table) - since)
    forecast = ij.fit(table, "auto", **options).forecast(8)
    assert_allclose(forecast.mean()[0], mean, rtol=0.25, atol=0.25)
    assert_allclose(forecast.mean()[1:], 5, rtol=0.25)
    if not mean:
        assert forecast.total().ppf(0.95)[0] <= 1


def test_without_a_level_a_series_that_never_sold_is_not_given_the_panels_mean():
    fit = ij.fit(steady(10, 52).assign(s0=0), "auto", pool=True)
    assert fit.forecast(1).mean()[0, 0] < 0.05


def test_the_bound_on_the_alphas_is_on_their_sum():
    x = ij.simulate("poisson", [0.7, 0.1, 0.4], lags=[1, 12], length=120, n_series=12, seed=0)
    assert_allclose(ij.fit(x, lags=[1, 12], pool=True).params[0, :2], [0.7, 0.1], atol=0.04)
    rising = np.random.default_rng(0).poisson(2, (8, 30)).cumsum(1)
    assert ij.fit(rising, lags=2, pool=True).params[0, :2].sum() < 1


WILD = {
    "a spike": np.where(TIME == 30, 1e6, 2),
    "huge and steady": np.random.default_rng(0).poisson(2e4, 60),
    "invalid": np.full(60, -1),
    "exploding": np.round(1.25**TIME),
}


@pytest.mark.parametrize("kind", WILD)
def test_one_wild_series_does_not_spoil_the_rest(kind):
    x, _ = drifting(60, 4)
    usual = ij.fit(x, "nb", season=6, **BOTH).forecast(3)
    fit = ij.fit(np.vstack([x, WILD[kind]]), "nb", season=6, **BOTH)
    assert_array_equal(fit.status[:-1], "ok")
    beside = fit[:-1].forecast(3)
    assert np.median(abs(beside.mean() / usual.mean() - 1)) < 0.04
    assert np.median(abs(beside.std() / usual.std() - 1)) < 0.06
    if kind == "huge and steady":
        assert_allclose(fit[-1].forecast(3).mean(), 2e4, rtol=0.02)


def test_the_order_of_the_series_does_not_matter():
    x, _ = drifting(40, 5)
    assert_allclose(
        ij.fit(x[::-1], "gp", **BOTH).params[::-1], ij.fit(x, "gp", **BOTH).params, atol=1e-5
    )


def test_a_backtest_pools_each_origin_alone():
    x, _ = drifting(20, 6)
    table = ij.backtest(x, "nb", h=2, n_windows=2, **BOTH).to_frame()
    first = ij.fit(x[:, :-4], "nb", **BOTH).forecast(2).mean()
    assert_allclose(table["mean"].to_numpy().reshape(20, 4)[:, :2], first, rtol=1e-6)


def test_a_pooled_fit_is_saved_whole(tmp_path):
    fit = ij.fit(drifting(20, 7, 0.3)[0], "auto", season=6, shared=["phi"], **BOTH)
    fit.save(tmp_path / "fit.inar")
    loaded = ij.load(tmp_path / "fit.inar")
    assert str(loaded.summary()) == str(fit.summary())
    assert len(set(fit.params[:, 2])) == 1
    assert "shared" in str(fit[0].summary())
    assert_array_equal(loaded.forecast(3).total().ppf(0.9), fit.forecast(3).total().ppf(0.9))
