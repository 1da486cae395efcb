"""The forecast preset leaves out a count that nothing supports, and no other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
PRESET = {"preset": "forecast"}


def steady(mean=20, series=10, length=104):
    counts = np.random.default_rng(0).poisson(mean, (length, series))
    return pd.DataFrame(counts, pd.date_range("2021-01-04", periods=length, freq="7D"))


def left_out(messages):
    return [row for row, each in enumerate(messages) if "leaves out" in each]


@pytest.mark.parametrize("as_newer_counts", [False, True])
@pytest.mark.parametrize(
    ("mean", "wild", "ago", "series", "length"),
    [
        (20, 2000, 50, 10, 104),
        (20, 99_999, 1, 10, 104),
        (20, 200, 2, 1, 60),
        (20, 9_000_000, 3, 40, 300),
        (2, 300, 1, 10, 40),
        (2000, 200, 10, 10, 104),
        (2000, 0, 1, 10, 104),
    ],
)
def test_one_wild_count_moves_little_and_is_named(mean, wild, ago, series, length, as_newer_counts):
    table = steady(mean, series, length)
    table.iloc[-ago, 0] = wild
    fit = ij.fit(table[: -ago - 1] if as_newer_counts else table, **PRESET)
    forecast = fit.forecast(4, data=table if as_newer_counts else None)
    levels = np.reshape([0.5, 0.95], (2, 1, 1))
    truth = stats.poisson(mean).ppf(levels) + np.zeros((series, 4))
    assert_allclose(forecast.ppf(levels), truth, atol=1 + 0.6 * np.sqrt(mean))
    named = f"{wild:,} at position {length - ago} ({table.index[-ago]:%Y-%m-%d})"
    assert named in forecast.message[0]
    assert left_out(forecast.message) == [0]
    assert as_newer_counts or named in fit.message[0]


def test_two_of_different_sizes():
    table = steady()
    table.iloc[[30, 70], 0] = 500, 50_000
    forecast = ij.fit(table, **PRESET).forecast(1)
    assert "the counts 500 at position 30 (2021-08-02) and 50,000 at" in forecast.message[0]
    assert forecast.ppf(0.95)[0] <= 30


@pytest.mark.parametrize("places", [(10, 103), (40, 70), (5, 98)], ids=str)
def test_an_error_that_was_repeated(places):
    table = steady()
    table.iloc[list(places), 0] = 9999
    forecast = ij.fit(table, **PRESET).forecast(1)
    assert forecast.message[0].count("9,999") == 2
    assert forecast.ppf(0.95)[0] <= 30


def test_a_new_items_mean_is_without_its_wild_count():
    table = steady()
    newer = table[-14:].assign(new=[*table[0][:13], 2000])
    forecast = ij.fit(table[:-14], **PRESET).forecast(1, data=newer)
    assert_allclose(forecast.mean()[-1], table[0][:13].mean(), rtol=0.1)
    assert left_out(forecast.message) == [10]
    assert "own level" not in forecast.message[-1]


@pytest.mark.parametrize(
    "last", [(40, 200), (40, 80, 160, 320), (100, 500), (200, 2000), (400, 380), (70,)], ids=str
)
def test_the_start_of_a_rise_is_kept(last):
    table = steady()
    table.iloc[-len(last) :, 0] = last
    forecast = ij.fit(table, **PRESET).forecast(1)
    assert not left_out(forecast.message)
    followed = forecast.ppf(0.95)[0] > last[-1] / 2
    assert len(last) == 1 or followed or "cannot follow" in forecast.message[0]


def test_what_follows_can_support_a_count_that_was_left_out():
    table = steady()
    table.iloc[-4:, 0] = 400, 420, 390, 410
    fit = ij.fit(table[:-3], **PRESET)
    assert left_out(fit.message) == [0]
    forecast = fit.forecast(2, data=table[-3:])
    assert not left_out(forecast.message)
    assert_allclose(forecast.mean()[0], 405, rtol=0.05)


def test_a_corrected_count_is_no_longer_named():
    table = steady()
    wrong = table.copy()
    wrong.iloc[-5, 0] = 2000
    assert not left_out(ij.fit(wrong, **PRESET).forecast(1, data=table).message)


@pytest.mark.parametrize(("length", "rate"), [(48, 0.1), (84, 0.1), (400, 0.05), (156, 0.15)])
def test_lumpy_demand_is_kept(length, rate):
    rng, shape = np.random.default_rng(0), (150, length)
    sizes = np.where(
        rng.random(shape) < 0.05, rng.integers(100, 1000, shape), rng.geometric(0.3, shape)
    )
    assert not left_out(ij.fit(sizes * (rng.random(shape) < rate), **PRESET).message)


@pytest.mark.parametrize("cause", ["the year before", "the panel", "a covariate", "the exposure"])
def test_a_count_with_a_cause_is_kept(cause):
    table, options, then = steady(), {}, np.arange(104) == 80
    table.iloc[80, : 10 if cause == "the panel" else 1] = 400
    if cause == "the year before":
        table.iloc[28, 0] = 350
    elif cause == "a covariate":
        options = {"exog": {"promotion": then}}
    elif cause == "the exposure":
        options = {"exposure": 1 + 19.0 * then * (np.arange(10) == 0)[:, None]}
    assert not left_out(ij.fit(table, **PRESET, **options).message)


def test_a_plain_fit_stays_the_maximum_of_its_likelihood():
    x = steady()[0].to_numpy().copy()
    x[50] = 2000
    fit = ij.fit(x, "nb")
    assert_allclose(fit.llf, ij.loglik("nb", fit.params, x), rtol=1e-9)
    assert fit.params[1] > 30
    assert not left_out(ij.fit(np.stack([x, x[::-1]]), "nb", pool=True, level=True).message)
