"""The common factor and the presets, against simulated truths and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
LEVELS = np.array([0.025, 0.1, 0.5, 0.9, 0.975])


def epidemic(seed=0, series=30, length=120, spread=0.15, alpha=0.0, power=1.0, effect=1.0):
    """Counts, and their log g: an autoregression with growth 0.5 and reversion 0.1."""
    rng, logs = np.random.default_rng(seed), np.zeros(length)
    for t in range(2, length):
        logs[t] = 1.4 * logs[t - 1] - 0.5 * logs[t - 2] + spread * rng.normal()
    mean, excess = (
        rng.lognormal(2.5, 0.7, (series, 1)) * np.exp(logs) * effect,
        np.exp(power * logs),
    )
    x = rng.negative_binomial(mean / excess, 1 / (1 + excess))
    for t in range(1, length):
        x[:, t] += rng.binomial(x[:, t - 1], alpha)
    return x.astype(float), logs


def error_of(fit, logs):
    return np.std(np.log(fit.factor) - logs[: len(fit.factor)])


@pytest.fixture(scope="module")
def moving():
    x, logs = epidemic()
    return x, logs, ij.fit(x[:, :100], common=True)


def test_survivors_are_told_from_the_factor():
    x, logs = epidemic(1, series=40, length=400, alpha=0.3)
    fit = ij.fit(x, "nb", level=True, pool=True, common=True)
    assert error_of(fit, logs) < 0.1  # a period's counts show it to about 0.08
    alpha, short = (fit.params[0, fit.param_names.index(n)] for n in ("alpha", "level3_weight"))
    assert alpha > 0.2  # a level without memory is nearly the same thing, and may take a part
    assert_allclose(alpha + short, 0.3, atol=0.05)


def test_the_factors_model_is_recovered():
    """The counts are large, since noise in the readings would attenuate the slopes."""
    x, logs = epidemic(1, series=60, length=600, effect=20)
    found = (fit := ij.fit(x, common=True))._estimates.factor.described()
    assert error_of(fit, logs) < 0.05
    assert_allclose(found["spread"], 0.15, atol=0.03)
    assert_allclose(found["growth"], 0.5, atol=0.12)
    assert_allclose(found["pull2"] + found["reversion"], 0.1, atol=0.06)
    assert_allclose(found["power"], 1, atol=0.3)


def brute_force(fit, x, steps, count=40_000):
    """The model's equations, run forward on the fit's own paths."""
    rng, factor = np.random.default_rng(0), fit._estimates.factor
    p = dict(zip(fit.param_names, fit.params.T[..., None], strict=True))
    paths = factor.paths(fit._estimates.spec.regressors, None, steps, 0)
    levels = {name: [0, 0] for name in ("level", "level2", "level3")}
    drawn, last = [], None
    for t, log in enumerate([*factor.logs, *np.tile(paths, count // paths.shape[1])]):
        if t < x.shape[1]:
            last = x[:, t, None].astype(int)
        else:
            moved = sum(p[f"{name}_weight"] * n / d for name, (n, d) in levels.items())
            mean = np.exp(log) * (np.exp(p["intercept"]) + moved)
            excess = p["phi"] * np.exp(factor.power * (log - factor.typical))
            kept = rng.binomial(np.broadcast_to(last, mean.shape), p["alpha"])
            drawn.append(last := kept + rng.negative_binomial(mean / excess, 1 / (1 + excess)))
        for name, (n, d) in levels.items():
            discount = p[f"{name}_discount"]
            levels[name] = discount * n + last, discount * d + np.exp(log)
    return np.stack(drawn, 2).swapaxes(0, 1)


def assert_is_the_law_of(forecast, draws):
    quantiles = forecast.ppf(LEVELS.reshape(-1, *[1] * (draws.ndim - 1)))
    assert_allclose(forecast.cdf(quantiles), (draws <= quantiles[:, None]).mean(1), atol=0.015)
    assert_allclose(forecast.mean(), draws.mean(0), rtol=0.015)
    assert_allclose(forecast.std(), draws.std(0), rtol=0.04)


@pytest.mark.parametrize("alpha", [0, 0.4])
def test_mixtures_and_sums_match_brute_force(alpha):
    x = epidemic(2, series=8, length=80, alpha=alpha)[0]
    x *= np.exp(np.random.default_rng(0).normal(0, 0.08, x.shape).cumsum(1))
    fit = ij.fit(x := np.round(x), common=True, fixed={"alpha": alpha})
    forecast, draws, leads = fit.forecast(4), brute_force(fit, x, 4), np.arange(8) % 4 + 1
    assert "simulated" in forecast.message[0]
    assert_is_the_law_of(forecast, draws)
    assert_is_the_law_of(forecast, forecast.rvs(40_000, seed=0))
    assert_is_the_law_of(forecast.sum(), draws.sum(1))
    assert_is_the_law_of(forecast.sum().total(), draws.sum((1, 2)))
    assert_is_the_law_of(forecast.total(leads), draws.cumsum(2)[:, range(8), leads - 1])
    assert_is_the_law_of(forecast.sum(by=[*"abababab"]), draws.reshape(-1, 4, 2, 4).sum(1))
    assert_allclose(forecast.sum().mean(), forecast.mean().sum(0), rtol=1e-10)
    assert_allclose(forecast.total(2).mean(), forecast.mean()[:, :2].sum(1), rtol=1e-10)


def test_paths_are_seeded_and_a_series_keeps_the_panels(moving):
    fit = moving[2]
    mean = fit.forecast(3).mean()
    assert_allclose(fit[4].forecast(5).mean()[:3], mean[4], rtol=1e-10)
    assert 0 < np.abs(fit.forecast(3, seed=1).mean() / mean - 1).max() < 0.03


def test_independent_series_have_next_to_no_factor():
    x = np.random.default_rng(0).poisson(3, (20, 150))
    fit, plain = ij.fit(x, common=True), ij.fit(x, "nb", level=True, pool=True)
    assert np.log(fit.factor).std() < 0.03
    assert_allclose(fit.forecast(3).sum().std(), plain.forecast(3).sum().std(), rtol=0.1)


@pytest.mark.parametrize(("length", "seed"), [(104, 0), (104, 1), (80, 4), (130, 4)])
def test_a_season_of_many_terms_finds_no_factor_in_noise(length, seed):
    x = ij.simulate("nb", [0.4, 2, 0.5], length=length, n_series=20, seed=seed)
    fit = ij.fit(x, common=True, season=52.18)
    assert np.abs(np.log(fit.factor)).max() < 0.2
    assert_allclose(fit.forecast(12).sum().mean()[-1], 20 * 2 / 0.6, rtol=0.1)


def test_launches_gaps_and_a_wild_count_do_not_move_it():
    x = np.random.default_rng(0).poisson(np.r_[[400] * 3, [20] * 17][:, None], (20, 120)) * 1.0
    x[0, :60], x[1, :30], x[2, 70:80], x[1, 100:], x[5, 50] = 0, np.nan, np.nan, np.nan, 5000
    assert np.abs(np.log(ij.fit(x, common=True).factor)).max() < 0.06


@pytest.mark.parametrize("shared", [True, False])
def test_a_promotion_keeps_its_effect(shared):
    rng = np.random.default_rng(0)
    promo = np.broadcast_to(rng.random(120) < 0.2, (30, 120)) & (
        rng.random((30, 120)) < 0.7 + shared
    )
    x, logs = epidemic(3, spread=0.04, effect=np.exp(0.7 * promo))
    fit = ij.fit(x, common=True, exog={"promo": 1.0 * promo})
    assert_allclose(fit.params[:, -1].mean(), 0.7, atol=0.06)
    assert error_of(fit, logs) < 0.06


def test_a_season_is_counted_once():
    wave = 0.6 * np.cos(2 * np.pi * np.arange(108) / 12)
    x = np.random.default_rng(0).poisson(30 * np.exp(wave), (15, 108))
    mean = ij.fit(x[:, :96], common=True, season=12).forecast(12).mean()
    assert_allclose(mean.mean(0), 30 * np.exp(wave[96:]), rtol=0.04)


def test_monthly_counts_follow_their_working_days():
    months = pd.date_range("2010-01-01", periods=73, freq="MS")
    days = np.busday_count(*(each.values.astype("M8[D]") for each in (months[:-1], months[1:])))
    frame = pd.DataFrame(np.random.default_rng(0).poisson(20 * days, (30, 72)).T, months[:-1])
    mean = ij.fit(frame[:60], preset="forecast").forecast(12).mean()
    assert_allclose(mean.mean(0), 20 * days[60:], rtol=0.015)


def test_closed_periods_and_an_exposure():
    size = np.random.default_rng(0).uniform(0.5, 2, (30, 120))
    (x, logs), closed = epidemic(4, alpha=0.3, effect=size), np.arange(120) % 7 == 6
    fit = ij.fit(x, common=True, exposure=size, closed=closed)
    assert np.std((np.log(fit.factor) - logs)[~closed]) < 0.1
    forecast = fit.forecast(3, exposure=[2, 1, 1], closed=[False, True, False])
    draws = forecast.rvs(20_000, seed=0)
    assert not draws[..., 1].any()
    assert_is_the_law_of(forecast, draws)
    assert_is_the_law_of(forecast.total().sum(), draws.sum((1, 2)))


def test_newer_counts_move_it_as_a_refit_would(moving):
    x, _, fit = moving
    newer, refit = fit.forecast(2, data=x[:, 100:]), ij.fit(x, common=True).forecast(2)
    assert_allclose(newer.sum().mean(), refit.sum().mean(), rtol=0.06)
    assert_allclose(fit.forecast(2, data=x).mean(), newer.mean())
    assert_allclose(fit.forecast(2, data=x[:, :100]).mean(), fit.forecast(2).mean())
    doubled = np.c_[x[:, :100], 2 * x[:, 99]]
    assert fit.forecast(1, data=doubled).sum().mean() > 1.9 * x[:, 99].sum()


def test_revised_counts_and_a_new_item(moving):
    x = moving[0]
    frame = pd.DataFrame(x.T, pd.date_range("2020-01-04", periods=120, freq="7D")).add_prefix("s")
    fit = ij.fit(frame[:100].drop(columns="s0"), common=True)
    revised = frame[:100].drop(columns="s0")
    revised.iloc[-1] *= 2
    assert (fit.forecast(1, data=revised).sum().mean() > 1.9 * fit.forecast(1).sum().mean()).all()
    mean = fit.forecast(1, data=frame[100:]).mean()[:, 0]
    assert_allclose(mean[0] / mean.sum(), x[0].sum() / x.sum(), rtol=0.2)


def test_an_outbreak_in_every_series_is_not_absorbed(moving):
    x, _, fit = moving
    newer = x[:, 100:104].copy()
    newer[:, -1] = 6 * newer[:, -1] + 20
    table, quiet = (fit.monitor(each).to_frame() for each in (newer, x[:, 100:104]))
    assert_array_equal(table.threshold, quiet.threshold)
    assert table.alarm[table.ds == 103].all()
    assert not quiet.alarm.any()
    first = table[table.ds == 100]
    assert_allclose(first.tail_probability, fit.forecast(1).sf(x[:, 100:101] - 1)[:, 0], atol=1e-9)


def test_a_saved_fit_and_a_backtest_give_the_same_forecasts(moving, tmp_path):
    x, _, fit = moving
    fit.save(tmp_path / "fit.inar")
    again, forecast = ij.load(tmp_path / "fit.inar"), fit.forecast(2)
    assert_array_equal(again.forecast(2).ppf(0.9), forecast.ppf(0.9))
    assert "common factor" in str(again.summary())
    table = ij.backtest(x[:, :104], common=True, h=2, n_windows=2, sum=True).to_frame()
    assert_allclose(table["mean"][:2], forecast.sum().mean())
    assert_array_equal(table.y, x[:, 100:104].sum(0))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"family": "zip"}, "zero_inflated_poisson"),
        ({"thinning": "beta_binomial"}, "beta_binomial thinning"),
        ({"pool": False}, "pool=False"),
        ({"level": False}, "level=False"),
        ({"data": np.arange(30)}, "a single series"),
        ({"data": [[1, 2, 3] * 5, [2, 1] * 6]}, "different lengths"),
    ],
)
def test_what_cannot_carry_it_is_refused_by_name(options, named):
    with pytest.raises(ij.InputError, match=f"common is not supported with .*{named}"):
        ij.fit(**{"data": np.ones((3, 30)), **options}, common=True)


@pytest.mark.parametrize(
    ("freq", "length", "season"),
    [("MS", 40, "[12.0]"), ("D", 60, "[7.0]"), ("QS", 24, "[4.0]"), ("YS", 30, "None")],
)
def test_a_preset_takes_its_season_from_the_calendar_and_says_so(freq, length, season):
    x = epidemic(series=6, length=length)[0]
    frame = pd.DataFrame(x.T, pd.date_range("1990-01-01", periods=length, freq=freq))
    assert f"common=True, season={season}" in str(ij.fit(frame, preset="forecast").summary())


def test_options_that_are_given_override_a_preset():
    x = epidemic(series=6, length=40)[0]
    frame = pd.DataFrame(x.T, pd.date_range("1990-01-01", periods=40, freq="MS"))
    fit = ij.fit(frame, "poisson", preset="forecast", season=None, common=False)
    assert_array_equal(fit.params, ij.fit(frame, "poisson", level=True, pool=True).params)
    assert ij.fit(x[0], preset="forecast").factor is None
    with pytest.raises(ij.InputError, match="preset"):
        ij.fit(x, preset="best")


def test_the_preset_for_alarms_discounts_past_outbreaks(tmp_path):
    usual = np.random.default_rng(0).poisson(10, (12, 160))
    x = usual + 40 * np.isin(np.arange(160), [30, 31, 90, 91, 147, 148])
    ij.fit(x[:, :150], preset="monitor").save(tmp_path / "fit.inar")
    fit, clean = ij.load(tmp_path / "fit.inar"), ij.fit(usual[:, :150], preset="monitor")
    found, wanted = (each.to_frame() for each in (fit.monitor(x), clean.monitor(usual)))
    assert np.abs(found.threshold - wanted.threshold).mean() < 1
    assert_array_equal(fit.monitor(x[:, 150:]).to_frame().threshold, found.threshold)


def test_a_baseline_keeps_the_trend_of_a_few_rising_series_among_flat_ones():
    slopes = np.where(np.arange(120) < 6, 0.0025, 0)[:, None]
    mean = 6 * np.exp(slopes * (np.arange(250) - 200))
    x = np.random.default_rng(0).negative_binomial(mean[:, :200], 0.5)
    ahead = ij.fit(x, preset="monitor").forecast(50).mean()
    assert_allclose(ahead[:6].mean(), mean[:6, 200:].mean(), rtol=0.08)  # two standard errors


@pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
@pytest.mark.parametrize(("series", "chance", "size"), [(4, 0.3, 30), (3, 0.1, 1), (8, 0.05, 5)])
def test_the_factor_of_a_panel_with_few_sales_adds_nothing(series, chance, size):
    rng = np.random.default_rng(1)
    x = (rng.random((series, 300)) < chance) * rng.poisson(size, (series, 300))
    mean = ij.fit(x, preset="forecast").forecast(3).mean().mean()
    assert abs(mean / x.mean() - 1) < 0.25
