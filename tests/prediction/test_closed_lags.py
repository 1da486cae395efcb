"""Consecutive lags count open periods, and a seasonal lag keeps to the calendar.

With consecutive lags alone, a series with closures is the same as the one without those periods.
"""

import json
from zipfile import ZipFile

import numpy as np
import optax
import oracles
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
FIXED = {"alpha": 0.2, "alpha_2": 0.6, "mu": 1.0}


def until_saturday():
    days = pd.date_range("2024-01-01", "2024-02-24")
    counts = np.random.default_rng(0).poisson(4, len(days))
    counts[-2:] = 10, 0
    return pd.Series(counts, days)


def test_saturday_is_not_thinned_twice():
    forecast = ij.fit(until_saturday(), lags=2, closed="Sunday", fixed=FIXED).forecast(3)
    assert_allclose(forecast.mean(), [0, 7, 0.2 * 7 + 1])
    monday = np.convolve(stats.binom.pmf(range(11), 10, 0.6), stats.poisson.pmf(range(9), 1))
    assert_allclose(forecast.pmf(5)[1], monday[5])


def with_closures(seed, lags, share, series=3, length=120, steps=9):
    rng = np.random.default_rng(seed)
    closed = rng.random((series, length + steps)) < share
    closed |= np.roll(closed, 1, 1) & (rng.random(closed.shape) < 0.5)
    truth = [*[0.2, 0.3, 0.2][:lags], 2.0]
    counts = ij.simulate("poisson", truth, length=length, n_series=series, lags=lags, seed=seed)
    return np.where(closed[:, :length], 0, counts), closed[:, :length], closed[:, length:]


@settings(max_examples=7, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([2, 3]), st.sampled_from([0.1, 0.3]), st.booleans())
def test_closures_are_as_if_cut_out(seed, lags, share, gaps):
    counts, closed, later = with_closures(seed, lags, share)
    if gaps:
        counts = counts.astype(float)
        counts[0, -1] = counts[1, 40] = counts[2, -7:] = np.nan
    fit = ij.fit(counts, lags=lags, closed=closed)
    forecast = fit.forecast(9, closed=later)
    for row in range(3):
        cut = ij.fit(counts[row, ~closed[row]], lags=lags)
        assert_allclose(fit.llf[row], cut.llf, rtol=1e-9)
        if not (opened := ~later[row]).any():
            continue
        wanted = cut.forecast(int(opened.sum()))
        assert not forecast.mean()[row, ~opened].any()
        for ask in (lambda f: f.mean(), lambda f: f.var(), lambda f: f.cdf(5)):
            assert_allclose(ask(forecast)[row, opened], ask(wanted), rtol=1e-4)
        assert_allclose(forecast.total().var()[row], wanted.total().var(), rtol=1e-4)
        assert_allclose(forecast.total().cdf(40)[row], wanted.total().cdf(40), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"level": True},
        {"thinning": "poisson"},
        {"family": "nb", "cov_type": "sandwich"},
        pytest.param({"optimizer": optax.lbfgs()}, marks=pytest.mark.slow),
    ],
)
def test_so_they_are_under_other_options(options):
    (counts,), (closed,), (later,) = with_closures(1, 2, 0.2, series=1, length=300)
    fit = ij.fit(counts, lags=2, closed=closed, **options)
    cut = ij.fit(counts[~closed], lags=2, **options)
    assert_allclose(fit.llf, cut.llf, rtol=1e-8)
    forecast, wanted = fit.forecast(9, closed=later), cut.forecast(int((~later).sum()))
    assert_allclose(forecast.var()[~later], wanted.var(), rtol=1e-3)
    assert_allclose(forecast.cdf(5)[~later], wanted.cdf(5), rtol=1e-3)
    paths = forecast.rvs(20_000, seed=0)[:, ~later]
    assert_allclose(paths.mean(0), wanted.mean(), rtol=0.02)
    assert_allclose(paths.sum(1).var(), wanted.total().var(), rtol=0.05)


def test_the_monitor_scores_by_the_same_lags():
    (counts,), (closed,), _ = with_closures(2, 2, 0.2, series=1)
    counts[np.flatnonzero(~closed)[-12]] = 40
    fit = ij.fit(counts[:80], lags=2, closed=closed[:80], fixed=FIXED)
    found = (
        fit.monitor(counts[80:], closed=closed[80:]).to_frame().dropna(subset="tail_probability")
    )
    cut = (
        ij.fit(counts[:80][~closed[:80]], lags=2, fixed=FIXED)
        .monitor(counts[80:][~closed[80:]])
        .to_frame()
    )
    assert cut["alarm"].any()
    assert_allclose(found["tail_probability"], cut["tail_probability"], rtol=1e-4)


def test_a_common_factor_gets_the_same_lags():
    counts, closed, later = with_closures(3, 2, 0.2, series=12)
    closed, later = closed[0], later[0]
    options = {"lags": 2, "common": True, "fixed": {"alpha": 0.1, "alpha_2": 0.6}}
    counts = np.random.default_rng(0).poisson(10, counts.shape)
    closed[-3:], later[:3] = (False, False, True), (True, False, False)
    counts[0, -3:-1] = 20, 4
    mean = ij.fit(counts, "poisson", closed=closed, **options).forecast(9, closed=later).mean()
    cut = ij.fit(counts[:, ~closed], "poisson", **options).forecast(2).mean()
    assert cut[0, 0] > 13
    # The factor itself moves on in closed periods, for all series alike.
    assert_allclose(mean[:, 1:3] - mean[:, 1:3].mean(0), cut - cut.mean(0), atol=0.2)


@pytest.mark.parametrize("lags", [[1, 2, 7], [1, 7], [2, 7]], ids=str)
def test_a_seasonal_lag_keeps_to_the_calendar(lags):
    sales = until_saturday()
    x, opened = sales.to_numpy(), np.flatnonzero(sales.index.day_of_week < 6)
    alphas = dict(zip(lags, [0.2, 0.3, 0.1], strict=False))

    def thinned(t, lag):
        earlier = opened[opened < t]
        if lag == 2 and 1 in lags:
            return x[earlier[-2]]
        return x[earlier[earlier <= t - lag][-1]]

    def log_probability(t):
        pmf = stats.poisson.pmf(range(x[t] + 1), 2)
        for lag, alpha in alphas.items():
            pmf = np.convolve(pmf, stats.binom.pmf(range(x[t] + 1), thinned(t, lag), alpha))
        return np.log(pmf[x[t]])

    fixed = {"alpha" + f"_{lag}" * (lag > 1): alpha for lag, alpha in alphas.items()}
    fit = ij.fit(sales, lags=lags, closed="Sunday", fixed=fixed | {"mu": 2})
    assert_allclose(fit.llf, sum(map(log_probability, opened[opened >= 7])))
    monday = 2 + sum(alpha * thinned(len(x) + 1, lag) for lag, alpha in alphas.items())
    assert_allclose(fit.forecast(2).mean(), [0, monday])


def test_the_estimates_are_not_biased():
    truth = [0.2, 0.6, 1.0]
    counts = np.zeros((40, 700))
    closed = np.arange(700) % 7 == 6
    counts[:, ~closed] = oracles.simulate("poisson", truth, 600, 40, lags=(1, 2), top=100)
    fit = ij.fit(counts, lags=2, closed=closed, bias_correction=False)
    assert_allclose(fit.params.mean(0)[:2], truth[:2], atol=0.02)


def test_a_fit_saved_in_format_3_keeps_its_lags(tmp_path):
    ij.fit(until_saturday(), lags=2, closed="Sunday", fixed=FIXED).save(tmp_path / "new.inar")
    with ZipFile(tmp_path / "new.inar") as new, ZipFile(tmp_path / "old.inar", "w") as old:
        header = json.loads(new.read("fit.json")) | {"version": 3}
        del header["skips"]
        old.writestr("fit.json", json.dumps(header))
        for name in new.namelist()[1:]:
            old.writestr(name, new.read(name))
    means = [ij.load(tmp_path / name).forecast(2).mean()[1] for name in ("old.inar", "new.inar")]
    assert_array_equal(np.round(means, 9), [1, 7])
