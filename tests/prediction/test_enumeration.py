"""Forecasts against a sum over every path, for each thinning, with gaps, closures and levels."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inarjax as ij
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.options import FitOptions
from inarjax.estimation.request import Request

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

K, RHO, PHI = np.arange(48), 0.3, 0.2
SURVIVORS = {
    "binomial": lambda n, a: stats.binom.pmf(K, n, a),
    "poisson": lambda n, a: stats.poisson.pmf(K, n * a),
    "negative_binomial": lambda n, a: stats.nbinom.pmf(K, n, 1 / (1 + a)),
    "beta_binomial": lambda n, a: stats.betabinom.pmf(K, n, *np.r_[a, 1 - a] * (1 / RHO - 1)),
}


def fit_at(x, params, family="poisson", pauses=True, **options):
    request = Request.of(FitOptions, options)
    panel, regressors = request.load(x)
    spec = request.specify(regressors, family)
    spec = replace(spec, models=tuple(replace(each, pauses=pauses) for each in spec.models))
    estimates = Estimates.empty(spec, panel, len(panel))
    estimates.params[:], estimates.status[:] = params, 0
    estimates.nobs[:] = panel.lengths
    return ij.Fit(estimates)


@cache
def survivors(thinning, units, alpha):
    return SURVIVORS[thinning](units, alpha) if units and alpha else 1.0 * (K == 0)


def one_step(thinning, alphas, before, arrivals):
    for lag, alpha in alphas.items():
        arrivals = np.convolve(arrivals, survivors(thinning, int(before[-lag]), alpha))[: len(K)]
    return arrivals


def enumerated(thinning, alphas, x, closed, arrivals, steps, pauses=True):
    """The pmf of each step and of the total. `arrivals` takes the counts that were shown."""
    paths = [((), (), 1.0)]  # as the lags see them, as shown, and the chance
    for t, (count, shut) in enumerate(zip([*x, *[None] * steps], closed, strict=True)):
        # Lags 1 and 2 count only the open periods.
        kept = [s for s in range(t) if not (closed[s] and {1, 2} <= set(alphas))]
        if shut and pauses:
            paths = [((*seen, seen[-1]), (*shown, np.nan), p) for seen, shown, p in paths]
        elif count is not None and not np.isnan(count) and not shut:
            paths = [((*seen, count), (*shown, count), p) for seen, shown, p in paths]
        else:
            paths = [
                ((*seen, k), (*shown, np.nan if shut or count is not None else k), p * q)
                for seen, shown, p in paths
                for k, q in enumerate(
                    one_step(thinning, alphas, [seen[s] for s in kept], arrivals(shown))
                )
                if p * q > 1e-13
            ]
    shown = np.nan_to_num([each[1][-steps:] for each in paths]).astype(int)
    chances = [each[2] for each in paths]
    pmfs = [np.bincount(each, chances, len(K))[: len(K)] for each in (*shown.T, shown.sum(1))]
    return np.array(pmfs[:-1]), pmfs[-1]


def assert_exact(forecast, steps, total):
    for found, pmf in ((forecast, steps), (forecast.total(), total)):
        assert_allclose(found.pmf(K.reshape(-1, *[1] * (pmf.ndim - 1))).T, pmf, atol=1e-9, rtol=0)
        assert_allclose(found.mean(), pmf @ K, atol=1e-6)
        assert_allclose(found.var(), pmf @ K**2 - (pmf @ K) ** 2, atol=1e-5)
        for q in (0.3, 0.95):
            assert_array_equal(found.ppf(q), (pmf.cumsum(-1) < q).sum(-1))
        assert "simulated" not in found.message
    paths = forecast.rvs(4000, seed=0)
    assert (abs(paths.mean(0) - steps @ K) <= 4 * forecast.std() / 4000**0.5).all()


CALENDARS = {  # the last counts, and which of those and of the next four periods are closed
    "open": ([2, 0, 3], "ooo oco"),
    "ends closed": ([2, 3, 1, 0, 0], "ooocc cooco"),
    "closed after a gap": ([1, 4, 2, np.nan, 0], "ooooc oco"),
}


def calendar(name):
    x, marks = CALENDARS[name]
    past, future = (np.array([each == "c" for each in part]) for part in marks.split())
    return np.array(x, float), past, future


def params_of(thinning, alphas, *rest):
    return [*alphas.values(), *[RHO] * (thinning == "beta_binomial"), *rest]


@pytest.mark.parametrize("thinning", SURVIVORS)
@pytest.mark.parametrize("alphas", [{1: 0.0}, {1: 0.3}, {1: 0.2, 3: 0.15}], ids=str)
@pytest.mark.parametrize("name", CALENDARS)
def test_each_thinning_with_closed_periods(thinning, alphas, name):
    x, past, future = calendar(name)
    params = params_of(thinning, alphas, 0.4)
    fit = fit_at(x, params, lags=list(alphas), closed=past, thinning=thinning)
    forecast, arrivals = fit.forecast(len(future), closed=future), stats.poisson.pmf(K, 0.4)
    pmfs = enumerated(thinning, alphas, x, [*past, *future], lambda _: arrivals, len(future))
    if thinning != "beta_binomial" or len(alphas) == 1:
        assert_exact(forecast, *pmfs)
        return
    assert "simulated: from 2,000 paths, since this thinning" in forecast.message
    assert_allclose(forecast.pmf(K[:, None]).T, pmfs[0], atol=0.04)
    assert_allclose(forecast.total().cdf(K), pmfs[1].cumsum(), atol=0.04)


@pytest.mark.parametrize("thinning", SURVIVORS)
def test_each_thinning_with_a_covariate(thinning):
    x, z = [1, 6, np.nan], np.sin(np.arange(5))
    params = params_of(thinning, {1: 0.3}, -0.5, 0.4)
    forecast = fit_at(x, params, exog=z[:3], thinning=thinning).forecast(2, exog=z[3:])
    laws = stats.poisson.pmf(K, np.exp(-0.5 + 0.4 * z)[:, None])
    steps, total = enumerated(thinning, {1: 0.3}, x, [False] * 5, lambda y: laws[len(y)], 2)
    assert_exact(forecast, steps, total)


@pytest.mark.parametrize("thinning", SURVIVORS)
@pytest.mark.parametrize("alphas", [{1: 0.0}, {1: 0.3}, {1: 0.2, 2: 0.15}], ids=str)
def test_each_thinning_in_checks_and_monitoring(thinning, alphas):
    x = np.array([2, 0, 3, 1, 4, 0, 0, 2, 5, 3, 1, 2, 0, 1, 3, 2])
    params = params_of(thinning, alphas, 1.2)
    pmf, raised = (
        np.array(
            [one_step(thinning, alphas, x[:t], stats.poisson.pmf(K, mu)) for t in range(2, 16)]
        )
        for mu in (1.2, 2.4)
    )
    seen, mean = x[2:, None] == K, pmf @ K
    tail, spread = (pmf * (x[2:, None] <= K)).sum(1), np.sqrt(pmf @ K**2 - mean**2)
    checks = fit_at(x, params, lags=list(alphas), thinning=thinning).diagnostics()
    assert_allclose(checks.resid_pearson[2:], (x[2:] - mean) / spread, atol=1e-9)
    assert_allclose(checks.log_score[2:], -np.log(pmf[seen]))
    assert_allclose(checks.tail_probability[2:], tail)
    assert_allclose(checks.rps[2:], ((pmf.cumsum(1) - (x[2:, None] <= K)) ** 2).sum(1), 1e-6)
    table = fit_at(x[:12], params, lags=list(alphas), thinning=thinning).monitor(x[12:]).to_frame()
    assert_allclose(table.tail_probability, tail[10:])
    assert_array_equal(table.threshold, (pmf.cumsum(1) < 0.999).sum(1)[10:])
    sums = np.log(raised[seen] / pmf[seen])[10:].cumsum()
    assert_allclose(table.cusum, sums - np.minimum.accumulate(sums).clip(max=0), atol=1e-9)


def test_beta_binomial_thinning_of_large_counts():
    x, k = [900, 1200, 1000, 700, 1100], np.arange(3000)
    fit = fit_at(x, [0.5, RHO, 500], thinning="beta_binomial")
    kept = stats.betabinom.pmf(k, 1100, *[0.5 / RHO - 0.5] * 2)
    cdf = np.convolve(kept, stats.poisson.pmf(k, 500)).cumsum()
    table = fit.monitor([1400]).to_frame()
    assert_allclose(table.tail_probability, 1 - cdf[1399], atol=1e-9)
    assert table.threshold[0] == (cdf < 0.999).sum()
    forecast = fit.forecast(1)
    assert "simulated" in forecast.message
    assert_allclose(forecast.cdf(k[:, None])[:, 0], cdf[:3000], atol=0.04)


def test_in_an_older_fit_the_process_runs_on_unseen():
    x, past, future = calendar("open")
    fit, arrivals = fit_at(x, [0.3, 0.4], pauses=False), stats.poisson.pmf(K, 0.4)
    pmfs = enumerated("binomial", {1: 0.3}, x, [*past, *future], lambda _: arrivals, 3, False)
    assert_exact(fit.forecast(3, closed=future), *pmfs)


@pytest.mark.parametrize(
    ("thinning", "alphas"),
    [("binomial", {1: 0.0}), ("binomial", {1: 0.2, 2: 0.1}), ("poisson", {1: 0.2})],
    ids=str,
)
@pytest.mark.parametrize("name", CALENDARS)
def test_two_levels_with_a_covariate(thinning, alphas, name):
    x, past, future = calendar(name)
    z, levels = np.sin(np.arange(len(x) + len(future))), [(0.2, 0.5), (0.1, 0.9)]
    factors = np.exp(0.3 * z)

    @cache
    def law(mean):
        return stats.nbinom.pmf(K, mean / PHI, 1 / (1 + PHI))

    def arrivals(shown):
        seen = np.flatnonzero(~np.isnan(shown))[::-1]
        mean = 0.1
        for weight, discount in levels:
            decay = discount ** np.arange(len(seen))
            mean += weight * (decay @ np.take(shown, seen)) / (decay @ factors[seen])
        return law(mean * factors[len(shown)])

    params = [*alphas.values(), np.log(0.1), PHI, *np.ravel(levels), 0.3]
    options = {"lags": list(alphas), "closed": past, "thinning": thinning, "level": 2}
    fit = fit_at(x, params, "nb", exog={"z": z[: len(x)]}, **options)
    pmfs = enumerated(thinning, alphas, x, [*past, *future], arrivals, len(future))
    assert_exact(fit.forecast(len(future), exog={"z": z[len(x) :]}, closed=future), *pmfs)


@pytest.mark.parametrize(
    ("family", "params", "options"),
    [
        ("zip", [0.2, 0.0, 0.3, 0.4, 0.8], {"level": True}),
        ("dp", [0.2, 0.0, 0.7, 0.4, 0.8], {"level": True}),
        ("poisson", [0.2, 0.2, RHO, 1.0], {"lags": 2, "thinning": "beta_binomial"}),
    ],
)
def test_a_simulated_forecast_depends_on_its_own_series_alone(family, params, options):
    x = np.random.default_rng(0).poisson(2, (3, 40)).astype(float)
    x[1, -3:] = np.nan
    whole, turned, alone = (
        fit_at(each, params, family, **options).forecast(3) for each in (x, x[::-1], x[2])
    )
    assert "simulated" in alone.message
    for ask in (lambda f: f.mean(), lambda f: f.total().var(), lambda f: f.cdf(2)):
        assert_allclose(ask(turned)[::-1], ask(whole), rtol=1e-12)
        assert_allclose(ask(alone), ask(whole)[2], rtol=1e-12)


def test_a_level_far_ahead_has_exact_moments_and_totals():
    x = np.random.default_rng(0).poisson(2, 200)
    forecast = fit_at(x, [0.0, 0.0, 0.5, 0.6], level=True).forecast(10_000)
    # INGARCH(1, 1): mean[t + 1] = 0.4 + 0.2 X[t] + 0.6 mean[t].
    assert_allclose([forecast.mean()[-1], forecast.var()[-1]], [2, 2 * (1 + 0.04 / 0.36)])
    assert "from step 2001 there are only the mean and variance" in forecast.message
    assert_allclose(forecast.total().var() / 10_000, 2 * (0.4 / 0.2) ** 2, rtol=1e-3)


def test_quantiles_agree_with_the_distribution_function():
    rng = np.random.default_rng(0)
    size = np.exp(rng.uniform(-4, 5, 60))
    params = np.c_[rng.uniform(0, 0.5, 60), size, np.exp(rng.uniform(-5, 1.5, 60)) / (1 + size)]
    forecast = fit_at(rng.poisson(size[:, None], (60, 3)), params, "nb").forecast(2)
    levels = np.array([0.001, 0.2, 0.5, 0.95, 0.9995])[:, None, None]
    found = forecast.ppf(levels)
    assert ((forecast.cdf(found - 1) < levels) & (levels <= forecast.cdf(found))).all()
    # A level just above a step of the distribution function belongs to the next count.
    assert_array_equal(forecast.ppf(forecast.cdf(found[2]) + 1e-9), found[2] + 1)
