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
    for count, shut in zip([*x, *[None] * steps], closed, strict=True):
        if shut and pauses:
            paths = [((*seen, seen[-1]), (*shown, np.nan), p) for seen, shown, p in paths]
        elif count is not None and not np.isnan(count) and not shut:
            paths = [((*seen, count), (*shown, count), p) for seen, shown, p in paths]
        else:
            paths = [
                ((*seen, k), (*shown, np.nan if shut or count is not None else k), p * q)
                for seen, shown, p in paths
                for k, q in enumerate(one_step(thinning, alphas, seen, arrivals(shown)))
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


@pytest.mark.parametrize("thinning", ["binomial", "poisson", "negative_binomial"])
@pytest.mark.parametrize("alphas", [{1: 0.0}, {1: 0.3}, {1: 0.2, 3: 0.15}], ids=str)
@pytest.mark.parametrize("name", CALENDARS)
def test_closed_periods_stand_still(thinning, alphas, name):
    x, past, future = calendar(name)
    fit = fit_at(x, [*alphas.values(), 0.4], lags=list(alphas), closed=past, thinning=thinning)
    arrivals = stats.poisson.pmf(K, 0.4)
    pmfs = enumerated(thinning, alphas, x, [*past, *future], lambda _: arrivals, len(future))
    assert_exact(fit.forecast(len(future), closed=future), *pmfs)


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
