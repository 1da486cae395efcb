"""Censored counts and INARMA, against brute force."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from enumeration import censored_chain, hessian_of, inarma
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

AHEAD = np.full(3, np.nan)
Z = np.sin(np.arange(123) / 2)


def pmfs_of(forecast, top=12):
    return np.array([forecast.pmf(k) for k in range(top)]).T


def cut(demand, seed=0, stock=(3, 6)):
    """It starts with an exact count, and ends with two that are censored."""
    stock = np.random.default_rng(seed).integers(*stock, len(demand))
    stock[0], stock[-2:] = 99, demand[-2:]
    return np.minimum(demand, stock).astype(float), demand >= stock


@pytest.mark.parametrize(
    ("family", "params", "kind", "exog"),
    [
        ("poisson", [0.4, 0.4, 0.4], "binomial", True),
        ("zip", [0.4, 2.5, 0.3], "poisson", False),
        pytest.param("poisson", [0.5, 0.3, 1.2], "beta_binomial", False, marks=pytest.mark.slow),
    ],
)
def test_censored_counts(family, params, kind, exog):
    past, ahead = ({"exog": {"z": z}} if exog else {} for z in (Z[:120], Z[120:]))
    x, censored = cut(ij.simulate(family, params, thinning=kind, length=120, seed=1, **past))
    x[[40, 41, 70]] = np.nan
    fit = ij.fit(x, family, thinning=kind, censored=censored, **past)

    def brute(params, more=()):
        first = 1 + (kind == "beta_binomial")

        def own(t):
            return [np.exp(params[1] + params[2] * Z[t])] if exog else params[first:]

        marks = np.r_[censored, [False] * 3]
        return censored_chain(family, params[:first], own, np.r_[x, more], marks, kind)

    assert fit.status == "ok"
    assert_allclose(fit.llf, brute(fit.params)[0], atol=1e-7, rtol=0)
    assert_allclose(
        np.linalg.inv(fit.cov), -hessian_of(lambda p: brute(p)[0], fit.params), rtol=1e-6
    )
    forecast, right = fit.forecast(3, **ahead), brute(fit.params, AHEAD)[1][-3:]
    assert "simulated" not in forecast.message
    assert_allclose(pmfs_of(forecast), right[:, :12], atol=1e-7, rtol=0)
    assert_allclose(forecast.mean(), right @ np.arange(46), rtol=1e-6)
    assert_allclose(forecast.var() + forecast.mean() ** 2, right @ np.arange(46) ** 2, rtol=1e-6)
    draws = forecast.rvs(20_000, seed=0)
    assert_allclose(draws.mean(0), forecast.mean(), rtol=0.02)
    assert_allclose(draws.sum(1).var(), forecast.total().var(), rtol=0.05)
    assert_allclose((draws.sum(1) <= 8).mean(), forecast.total().cdf(8), atol=0.012)


def test_with_nothing_censored_the_fit_is_the_plain_one():
    x = ij.simulate("nb", [0.4, 1.5, 0.3], length=80, n_series=2, seed=0)
    plain, marked = ij.fit(x, "nb"), ij.fit(x, "nb", censored=np.zeros(80, bool))
    assert_array_equal(marked.params, plain.params)


@cache
def inarma_fit(family, gaps):
    params = [0.55, 0.5, 0.6, *[1.5] * (family == "nb")]
    x = ij.simulate(family, params, ma=True, length=150, seed=5).astype(float)
    x[list(gaps)] = np.nan
    return x, ij.fit(x, family, ma=True)


@pytest.mark.parametrize(("family", "gaps"), [("poisson", ()), ("nb", (30, 31, 90, 149))])
def test_inarma(family, gaps):
    x, fit = inarma_fit(family, gaps)
    llf, pmfs = inarma(family, fit.params, np.r_[x, AHEAD], top=32)
    assert fit.status == "ok"
    assert_allclose(fit.llf, llf, atol=1e-7, rtol=0)
    forecast = fit.forecast(3)
    assert_allclose(pmfs_of(forecast), pmfs[-3:, :12], atol=1e-7, rtol=0)
    draws = forecast.rvs(20_000, seed=0)
    assert_allclose(draws.mean(0), forecast.mean(), rtol=0.03)
    assert_allclose(draws.sum(1).var(), forecast.total().var(), rtol=0.05)
    assert_allclose((draws.sum(1) <= 4).mean(), forecast.total().cdf(4), atol=0.012)

    checks, explained = fit.diagnostics(), ~np.isnan(x[1:] + x[:-1])
    assert_allclose(
        checks.fittedvalues[1:][explained], (pmfs[:-3] @ np.arange(33))[explained], rtol=1e-6
    )
    assert_allclose(np.nansum(checks.log_score), -llf, rtol=1e-8)


def test_inarma_as_pure_functions():
    x, fit = inarma_fit("poisson", ())
    hessian = hessian_of(lambda p: inarma("poisson", p, x)[0], fit.params)
    assert_allclose(np.linalg.inv(fit.cov), -hessian, rtol=1e-6)
    with jax.enable_x64(True):
        value, slopes = jax.value_and_grad(lambda p: ij.loglik("poisson", p, x, ma=True))(
            fit.params
        )
    assert_allclose(value, fit.llf, atol=1e-7, rtol=0)
    assert_allclose(slopes, 0, atol=1e-5)
    assert_allclose(ij.mle("poisson", x, ma=True).params, fit.params, atol=1e-6)
    with pytest.raises(ij.InputError, match="raise max_count"):
        ij.loglik("poisson", [0.9, 0.9, 3.0], x, ma=True)


def test_ma_held_at_0_is_inar():
    x, _ = inarma_fit("poisson", ())
    held, plain = ij.fit(x, "poisson", ma=True, fixed={"ma": 0}), ij.fit(x, "poisson")
    assert_allclose(held.llf, plain.llf, atol=1e-8, rtol=0)
    assert_allclose(held.bse[[0, 2]], plain.bse, rtol=1e-6)
    assert_allclose(
        pmfs_of(held.forecast(2).total()), pmfs_of(plain.forecast(2).total()), atol=1e-8
    )


def test_inarma_is_compared_saved_and_monitored(tmp_path):
    x, fit = inarma_fit("poisson", ())
    table = ij.compare(x, candidates=["poisson"], ma=[False, True])
    assert table["ma"].tolist() == [False, True]
    assert_allclose(table["llf"], [ij.fit(x, "poisson").llf, fit.llf])
    fit.save(tmp_path / "fit")
    assert_array_equal(ij.load(tmp_path / "fit").forecast(2).mean(), fit.forecast(2).mean())
    assert_allclose(fit.monitor([4]).to_frame()["tail_probability"], fit.forecast(1).sf(3))


def test_a_newer_count_beyond_the_filter_gets_no_forecast():
    forecast = inarma_fit("poisson", ())[1].forecast(1, data=[900])
    assert np.isnan(forecast.mean()).all()
    assert "beyond the exact filter" in forecast.message


def test_inarma_has_the_moments_of_its_simulation():
    params = [0.6, 0.5, 1.0, 0.8]
    x = ij.simulate("nb", params, ma=True, length=6, n_series=5000, seed=0)
    process = ij.Process("nb", params, ma=True)
    assert_allclose([x.mean(), x.var()], [process.mean(), process.var()], rtol=0.04)
    assert_allclose(np.corrcoef(x.T)[0], process.acf(5), atol=0.04)


@pytest.mark.parametrize(
    ("name", "column", "params", "errors", "llf"),
    [
        ("goldparticle", -1, [0.8082, 0.3261, 0.3065], [0.0451, 0.0491, 0.0708], -514.5725),
        ("bavaria", 1, [0.5962, 0.5039, 0.7179], [0.0430, 0.0509, 0.0826], -578.6161),
    ],
)
def test_inarma_on_real_series(data_file, name, column, params, errors, llf):
    x = pd.read_csv(data_file(f"{name}.csv")).iloc[:, column].to_numpy()
    fit = ij.fit(x, "poisson", ma=True)
    assert_allclose([*fit.params, *fit.bse, fit.llf], [*params, *errors, llf], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("counts", "options", "status", "text"),
    [
        (900 + np.arange(40) % 7, {"ma": True}, "invalid", "limit of 384: level=True"),
        (900 + np.arange(40) % 7, {"censored": np.arange(40) % 3 == 1}, "invalid", "level=True"),
        (np.full(40, 5), {"censored": np.ones(40, bool)}, "too_short", "not censored"),
    ],
)
def test_what_the_filter_cannot_fit_says_why(counts, options, status, text):
    fit = ij.fit([counts, 0 * counts], "poisson", **options)
    assert fit.status[0] == status
    assert text in fit.message[0]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"ma": True, "lags": 2}, "lags other than"),
        ({"ma": True, "thinning": "poisson"}, "poisson thinning"),
        ({"ma": True, "pool": True}, "pool"),
        ({"ma": True, "censored": [0, 1] * 6}, "censored is not supported with ma"),
        ({"ma": "yes"}, "True or False"),
        ({"censored": "Sunday"}, "censored has dates"),
        ({"censored": [0, 1] * 6, "method": "yw"}, "method='yw'"),
        ({"censored": [0, 1] * 6, "cov_type": "expected"}, "stock"),
    ],
)
def test_refusals(options, named):
    with pytest.raises(ij.InputError, match=named):
        ij.fit([1, 3, 0, 2] * 3, "poisson", **options)
