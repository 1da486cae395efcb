"""One series among many follows its own evidence. The truth is that of the made-up means."""

import json
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inarjax as ij
from inarjax.cli import run
from inarjax.prediction.departures.own_season import own_season

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
PRESET = {"preset": "forecast"}


def dated(counts, frequency="7D", start="2021-01-04"):
    counts = np.atleast_2d(counts)
    index = pd.date_range(start, periods=counts.shape[1], freq=frequency, name="ds")
    return pd.DataFrame(counts.T, index).add_prefix("s")


def stepped(before, after, since, series=20, length=104, seed=0):
    means = np.full((series, length), float(before))
    means[0, -since:] = after
    return dated(np.random.default_rng(seed).poisson(means))


def peaks(length, height=200, week=8, cycle=52):
    return height * np.exp(-(((np.arange(length) - week + cycle / 2) % cycle - cycle / 2) ** 2) / 8)


@pytest.mark.parametrize("as_newer_counts", [False, True])
@pytest.mark.parametrize(
    ("before", "after", "since", "series", "length"),
    [
        (20, 60, 8, 20, 104),
        (20, 4, 16, 20, 104),
        (60, 20, 8, 20, 104),
        (20, 100, 4, 5, 40),
        (20, 40, 26, 100, 300),
        (3, 12, 12, 20, 104),
        pytest.param(5000, 2500, 5, 20, 104, marks=pytest.mark.slow),
    ],
)
def test_a_step_is_followed(before, after, since, series, length, as_newer_counts):
    table = stepped(before, after, since, series, length)
    if as_newer_counts:
        forecast = ij.fit(table[:-since], **PRESET).forecast(8, data=table[-since:])
    else:
        forecast = ij.fit(table, **PRESET).forecast(8)
    assert_allclose(forecast.mean()[0], after, atol=3.5 * np.sqrt(after / since))
    low, high = (each[0] for each in forecast.interval(0.9))
    assert (stats.poisson(after).cdf(high) - stats.poisson(after).cdf(low - 1) > 0.8).all()
    assert (high - low < 7 * np.sqrt(after) + after / 10).all()
    assert_allclose(forecast.mean()[1:].mean(), before, rtol=0.5 / series + 0.02)


def test_the_steps_of_twenty_weekly_series():
    up, down = (ij.fit(stepped(20, *each), **PRESET).forecast(4) for each in ((60, 8), (4, 16)))
    assert ((up.mean()[0] > 50) & (up.mean()[0] < 70)).all()
    assert (down.mean()[0] < 6).all()
    assert "last 8 periods it has left the panel's model" in up.message[0]
    assert "left the panel's model" in up.total().message[0]
    assert not any("own" in each for each in up.message[1:])


def test_it_acts_gradually():
    """One more unit a week never adds a third of the step that it takes to be followed."""
    table, afters = stepped(20, 20, 1), np.arange(20, 46)
    fit = ij.fit(table, **PRESET)
    newer = dated(np.full((20, 8), 20), start=table.index[-1] + pd.Timedelta(days=7))
    means = np.array([fit.forecast(1, data=newer.assign(s0=x)).mean()[0, 0] for x in afters])
    assert_allclose(means[[0, -1]], [20, 45], rtol=0.1)
    assert np.diff(means).min() > -0.1
    assert np.diff(means).max() < 25 / 3
    assert ((means > 22) & (means < afters - 2)).any()


def test_the_total_allows_for_the_error_of_a_new_level():
    """With 6 counts at the new level, the total of 12 has about three times Poisson's variance."""
    total = ij.fit(stepped(20, 80, 6), **PRESET).forecast(12).total()
    assert 2.5 < total.var()[0] / total.mean()[0] < 6
    assert total.var()[1] / total.mean()[1] < 2


@pytest.mark.parametrize(
    "options",
    [
        {"pool": True},
        {"pool": True, "family": "nb", "trend": True},
        {"pool": True, "family": "gp", "level": 1},
        {"pool": True, "family": "zip", "level": 2},
        {"pool": True, "family": "dp"},
        {"pool": True, "family": "nb", "lags": 2, "level": True},
        {"pool": True, "level": True, "thinning": "poisson", "fixed": {"alpha": 0.2}},
        {"pool": True, "family": "nb", "level": True, "shared": ["phi", "level2_weight"]},
        PRESET | {"exposure": np.full(104, 3.0)},
        {"preset": "monitor"},
    ],
    ids=str,
)
def test_a_step_is_followed_under_any_pooled_options(options):
    ahead = {"exposure": np.full(6, 3.0)} if "exposure" in options else {}
    forecast = ij.fit(stepped(20, 6, 16), **options).forecast(6, **ahead)
    assert_allclose(forecast.mean()[0], 6, atol=2)
    assert_allclose(forecast.rvs(400, seed=0)[:, 0].mean(), forecast.mean()[0].mean(), rtol=0.1)


def test_series_that_agree_with_their_panel_keep_the_fitted_forecast():
    x = np.random.default_rng(0).poisson(np.geomspace(0.5, 200, 200)[:, None], (200, 80))
    fit = ij.fit(x, pool=True)
    alpha, mu = fit.params.T
    kept = np.isclose(fit.forecast(1).mean()[:, 0], alpha * x[:, -1] + mu, rtol=1e-12)
    assert kept.mean() >= 0.98


def test_gaps_and_ragged_ends_do_not_hide_a_step():
    x = stepped(20, 60, 14).to_numpy(float).T.copy()
    x[0, -9:-7] = x[0, -3:] = np.nan
    ragged = [row[2 * at :] for at, row in enumerate(x[::-1])][::-1]
    for data in (x, ragged):
        forecast = ij.fit(data, "nb", pool=True, level=True).forecast(3)
        assert_allclose(forecast.mean()[0], 60, rtol=0.15)


@pytest.mark.filterwarnings("ignore::inarjax.InputWarning")
def test_counts_after_gaps_are_evidence_too():
    table = stepped(20, 60, 40).astype(float)
    table.iloc[-40::2, 0] = np.nan
    assert_allclose(ij.fit(table, **PRESET).forecast(3).mean()[0], 60, rtol=0.1)
    assert "cannot follow" in ij.fit(table, "nb").forecast(3).message[0]


@pytest.mark.parametrize(("during", "periods", "since"), [(0, 7, 4), (0, 20, 2), (100, 10, 2)])
def test_a_change_that_has_ended_is_not_followed(during, periods, since):
    table = stepped(20, 20, 1, series=30, length=140)
    table.iloc[-periods - since : -since, 0] = np.random.default_rng(1).poisson(during, periods)
    fit = ij.fit(table[: -periods - since], **PRESET)
    assert_allclose(fit.forecast(4, data=table).mean()[0], 20, rtol=0.2)


def test_a_lumpy_series_in_a_steady_panel_is_not_told_that_it_changed():
    table = stepped(20, 20, 1, series=30, length=140)
    table["s0"] = 100 * np.isin(np.arange(140), [30, 70, 110])
    forecast = ij.fit(table, **PRESET).forecast(4)
    assert (forecast.mean()[0] < 6).all()
    assert "left the panel's model" not in forecast.message[0]


@pytest.mark.parametrize("variance", [300, 20])
def test_a_change_of_dispersion_is_followed(variance):
    """From a variance of 20 to one of 300, and the reverse."""
    rng = np.random.default_rng(0)
    calm, wild = rng.poisson(20, (20, 200)), rng.negative_binomial(20 / 14, 1 / 15, 200)
    later = np.arange(200) >= 160
    calm[0] = np.where(later == (variance > 20), wild, calm[0])
    forecast = ij.fit(dated(calm), **PRESET).forecast(1)
    assert_allclose(np.sqrt(forecast.var()[0]), np.sqrt(variance), rtol=0.35)
    assert_allclose(forecast.mean()[0], 20, rtol=0.25)


@pytest.mark.parametrize(
    ("height", "week", "length", "series"),
    [(200, 8, 160, 8), (40, 30, 182, 30), (5000, 8, 108, 8), (200, 8, 264, 3)],
)
def test_a_season_of_its_own(height, week, length, series):
    means = np.full((series, length + 12), 20.0)
    means[0] = peaks(length + 12, height, week)
    counts = np.random.default_rng(0).poisson(means)
    forecast = ij.fit(dated(counts[:, :length]), **PRESET).forecast(12)
    assert_allclose(forecast.total().mean(), means[:, length:].sum(1), rtol=0.25)
    assert_allclose(forecast.mean()[0], means[0, length:], atol=height / 4)


def test_a_season_of_its_own_among_real_series(data_file):
    counts = pd.read_csv(data_file("vn2/sales.csv"), index_col=[0, 1]).to_numpy()[:60, :160].copy()
    counts[0] = np.random.default_rng(0).poisson(peaks(160))
    forecast = ij.fit(dated(counts), **PRESET).forecast(12)
    assert_allclose(forecast.total().mean()[0], peaks(172)[160:].sum(), rtol=0.25)
    assert "a season of its own" in forecast.message[0]


@pytest.mark.parametrize(("week", "cycle", "seed"), [(9, 52.18, 1), (8, 52, 0), (7.5, 52.18, 3)])
def test_a_sharp_season_alone_is_not_taken_for_an_explosive_level(week, cycle, seed):
    means = peaks(172, 200, week, cycle)
    fit = ij.fit(dated(np.random.default_rng(seed).poisson(means[:160])), **PRESET)
    assert_allclose(fit.forecast(12).total().mean(), means[160:].sum(), rtol=0.25)


def test_a_yearly_peak_in_daily_counts():
    days = np.arange(3 * 365 + 20)
    means = np.full((6, len(days)), 10.0)
    means[0] += 100 * np.exp(-(((days - 10 + 182) % 365.25 - 182) ** 2) / 30)
    counts = np.random.default_rng(0).poisson(means)
    forecast = ij.fit(dated(counts[:, :-25], "D"), **PRESET).forecast(25)
    assert_allclose(forecast.total().mean(), means[:, -25:].sum(1), rtol=0.2)


def test_a_peak_that_came_once_is_no_season():
    means = np.full((8, 160), 20.0)
    means[0, 100:] += peaks(160)[100:]
    forecast = ij.fit(dated(np.random.default_rng(0).poisson(means)[:, :155]), **PRESET).forecast(
        17
    )
    assert forecast.mean()[0].max() < 60


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 30), st.integers(3, 6), st.integers(0, 29), st.integers(0, 1000))
def test_the_indices_of_exact_counts_are_the_true_ones(cycle, cycles, extra, seed):
    rng, length = np.random.default_rng(seed), cycle * cycles + extra
    truth = np.tile(rng.choice([0.2, 1, 5], cycle), 40)[: length + cycle]
    factors = rng.uniform(0.5, 2, (1, length))
    found = own_season(1e6 * factors * truth[:length], factors, cycle, 0)
    ahead = found.ahead(np.arange(1), np.arange(1, cycle + 1)[None])
    ratios = np.r_[found.past[0], ahead[0]] / truth
    assert_allclose(ratios, ratios.mean(), rtol=0.05)


@pytest.mark.parametrize("others", [0, 9])
@pytest.mark.parametrize(("weekend", "weeks"), [(30, 11), (300, 5)])
def test_a_new_weekly_pattern(weekend, weeks, others):
    days = np.arange(364)
    means = np.full((1 + others, 364), 100)
    means[0, (days >= 364 - 7 * weeks) & (days % 7 >= 5)] = weekend
    forecast = ij.fit(dated(np.random.default_rng(0).poisson(means), "D"), **PRESET).forecast(14)
    assert_allclose(forecast.mean()[0], np.tile(means[0, -7:], 2), rtol=0.15)


@pytest.mark.parametrize("others", [0, 9])
@pytest.mark.parametrize(("day", "weeks"), [(6, 8), (2, 4)])
def test_a_weeks_sum_that_is_reported_on_one_day(day, weeks, others):
    counts = np.random.default_rng(0).poisson(40, (1 + others, 364))
    late = counts[0, -7 * weeks :].reshape(weeks, 7)
    late[:] = late.sum(1, keepdims=True) * (np.arange(7) == day)
    forecast = ij.fit(dated(counts, "D"), **PRESET).forecast(7)
    assert_allclose(forecast.median()[0], 280 * (np.arange(7) == day), rtol=0.1)


def test_saved_fits_backtests_and_the_command_agree(tmp_path):
    table = stepped(20, 60, 10)
    table.iloc[50, 1] = 2000
    fit = ij.fit(table[:-2], **PRESET)
    wanted = fit.forecast(2).to_frame()
    assert wanted["mean"][0] > 50
    assert "2,000" in wanted["message"][2]

    fit.save(tmp_path / "fit.inar")
    pd.testing.assert_frame_equal(ij.load(tmp_path / "fit.inar").forecast(2).to_frame(), wanted)
    tested = ij.backtest(table, h=2, **PRESET).to_frame()
    table[:-2].to_csv(tmp_path / "sales.csv")
    arguments = tmp_path / "sales.csv", "--preset", "forecast", "--horizon", 2
    command = [
        "forecast",
        "--no-cache",
        *map(str, arguments),
        "--output",
        str(tmp_path / "out.csv"),
    ]
    assert run(command) == 0
    for found in (tested, pd.read_csv(tmp_path / "out.csv", keep_default_na=False)):
        assert_allclose(found["mean"], wanted["mean"], rtol=1e-6)
        assert_array_equal(found["message"], wanted["message"])


def test_a_fit_saved_in_format_3_keeps_its_forecast(tmp_path):
    fit = ij.fit(stepped(20, 60, 8), "poisson", pool=True)
    assert fit.forecast(1).mean()[0, 0] > 50
    fit.save(tmp_path / "new.inar")
    with ZipFile(tmp_path / "new.inar") as new, ZipFile(tmp_path / "old.inar", "w") as old:
        header = json.loads(new.read("fit.json")) | {"version": 3}
        del header["departures"]
        old.writestr("fit.json", json.dumps(header))
        for name in new.namelist()[1:]:
            old.writestr(name, new.read(name))
    alpha, mu = fit.params[0]
    wanted = alpha * stepped(20, 60, 8).iloc[-1, 0] + mu
    assert wanted < 45
    assert_allclose(ij.load(tmp_path / "old.inar").forecast(1).mean()[0, 0], wanted)


def test_a_baseline_for_alarms_follows_a_fitted_step_but_no_newer_one():
    table = stepped(40, 8, 46, length=130)
    table.iloc[-6:, :2] = 30, 120
    alarms = ij.fit(table[:-12], pool=True).monitor(table[-12:]).to_frame()
    own, other = (alarms[alarms.series == name] for name in ("s0", "s1"))
    assert_allclose(own["mean"], 8, atol=1.5)
    assert list(own.alarm) == list(other.alarm) == [False] * 6 + [True] * 6


@pytest.mark.parametrize("family", ["poisson", "nb"])
@pytest.mark.parametrize(("after", "side"), [(40, "above"), (8, "below")])
def test_a_model_that_cannot_follow_says_so(family, after, side):
    fit = ij.fit(stepped(20, after, 12, series=3, length=300), family)
    with pytest.warns(ij.FitWarning, match="1 after miscalibrated forecasts"):
        forecast = fit.forecast(4)
    assert f"steadily {side} their one-step forecasts" in forecast.message[0]
    assert "preset='forecast'" in forecast.total().message[0]
    assert list(forecast.message[1:]) == ["", ""]


def test_a_pooled_poisson_fit_says_that_it_cannot_follow_a_wider_spread():
    rng = np.random.default_rng(0)
    counts = rng.poisson(50, (10, 150))
    counts[0, -30:] = 50 + 40 * rng.permutation(np.resize([-1, 1], 30))
    messages = ij.fit(counts, pool=True).forecast(1).message
    assert "often far from their forecasts, and the model cannot follow" in messages[0]


@pytest.mark.parametrize("options", [{"family": "nb"}, PRESET], ids=str)
def test_a_sound_panel_gets_hardly_a_message(options):
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(np.geomspace(0.2, 300, 400)[:, None] / 2, 1 / 3, (400, 104))
    messages = ij.fit(dated(counts), **options).forecast(4).message
    words = "own", "leaves out", "cannot follow"
    assert sum(any(word in each for word in words) for each in messages) <= 4


@pytest.mark.parametrize("length", [2, 3])
@pytest.mark.parametrize("dispersion", [1.01, 4])
def test_a_panel_of_two_or_three_periods(length, dispersion):
    rng = np.random.default_rng(0)
    law = stats.nbinom(np.geomspace(2, 500, 52)[:, None] / (dispersion - 1), 1 / dispersion)
    fit = ij.fit(dated(law.rvs((52, length), random_state=rng)), **PRESET)
    with pytest.warns(ij.FitWarning, match="52 from a short history"):
        forecast = fit.forecast(4)
    low, high = forecast.interval(0.9)
    assert (law.cdf(high) - law.cdf(low - 1)).mean() > 0.85
    assert np.median(abs(forecast.mean() / law.mean() - 1)) < 0.25
