"""Likelihoods, information and forecasts of general models, against brute force."""

from functools import cache

import jax
import numpy as np
import pytest
from definitions import CASES, COUNTS, differences
from numpy.testing import assert_allclose

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

LENGTH, STEPS = 90, 3
Z = np.sin(np.arange(LENGTH + STEPS) / 2)
every_case = pytest.mark.parametrize("name", CASES)


@cache
def fitted(name):
    case = CASES[name]
    x = case.simulate(Z[:LENGTH])
    return case, x, ij.fit(x, case.family, exog={"x1": Z[:LENGTH]}, **case.options)


@every_case
def test_a_fit_is_the_maximum_of_the_definition_with_its_hessian(name):
    case, x, fit = fitted(name)
    gradient, hessian = differences(lambda params: case.loglik(params, x, Z), fit.params)
    assert fit.status == "ok"
    assert_allclose(fit.llf, case.loglik(fit.params, x, Z), rtol=1e-10)
    assert_allclose(gradient * fit.bse, 0, atol=1e-4)
    assert_allclose(np.linalg.inv(fit.cov), -hessian, rtol=1e-4, atol=1e-4)
    found = ij.loglik(case.family, case.params, x, exog=Z[:LENGTH], **case.options)
    assert_allclose(found, case.loglik(case.params, x, Z), rtol=1e-10)


@every_case
def test_forecasts_are_the_sum_over_all_paths(name):
    case, x, fit = fitted(name)
    pmfs, total = case.forecast(fit.params, x, Z, STEPS)
    pure = ij.forecast_pmf(
        case.family, fit.params, x, h=STEPS, max_count=40, exog=Z, **case.options
    )
    assert_allclose(pure, pmfs[:, :41], atol=1e-8)

    forecast = fit.forecast(STEPS, exog={"x1": Z[LENGTH:]})
    found = np.array([forecast.pmf(k) for k in range(20)]).T
    simulated = "predictor" in case.options
    assert ("simulated" in str(forecast.message)) == simulated
    error = 0.02 if simulated else 1e-8  # four standard errors of 10,000 paths
    assert_allclose(found[0], pmfs[0, :20], atol=1e-8)
    assert_allclose(found, pmfs[:, :20], atol=error)
    assert_allclose([forecast.total().cdf(k) for k in range(20)], total.cumsum()[:20], atol=error)


@every_case
def test_checks_use_each_periods_law(name):
    case, x, fit = fitted(name)
    laws = np.array([case.next_pmf(fit.params, x[:t], Z) for t in range(case.depth, LENGTH)])
    mean = laws @ COUNTS
    residuals = (x[case.depth :] - mean) / np.sqrt(laws @ COUNTS**2 - mean**2)
    checks = fit.diagnostics()
    assert_allclose(checks.fittedvalues[-len(mean) :], mean, rtol=1e-7)
    assert_allclose(checks.resid_pearson[-len(mean) :], residuals, atol=1e-6)


def test_forecast_pmf_has_the_gradient_of_the_definition_under_jit_and_vmap():
    case, x, _ = fitted("INGARCH with thinning")

    def tail(params, x):
        pmfs = ij.forecast_pmf(
            case.family, params, x, h=2, max_count=3, exog=Z[:12], **case.options
        )
        return pmfs[-1].sum()

    pieces = x[:20].reshape(2, 10)
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(jax.grad(tail), (None, 0)))(np.array(case.params), pieces)
    for piece, gradient in zip(pieces, found, strict=True):

        def right(params, piece=piece):
            return case.forecast(params, piece, Z, 2)[0][-1, :4].sum()

        slopes = [right(case.params + d) - right(case.params - d) for d in 1e-6 * np.eye(5)]
        assert_allclose(gradient, np.array(slopes) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["a second lag varies", "log INGARCH"])
def test_sample_path_continues_a_history(name):
    case, x, _ = fitted(name)

    def path(key):
        options = case.options | {"history": x, "exog": Z, "max_count": 63}
        return ij.sample_path(key, case.family, case.params, length=STEPS, **options)

    paths = np.asarray(jax.vmap(path)(jax.random.split(jax.random.key(0), 4000)))
    pmfs, total = case.forecast(case.params, x, Z, STEPS)
    assert_allclose((paths[..., None] <= COUNTS).mean(0), pmfs.cumsum(1), atol=0.03)
    assert_allclose((paths.sum(1)[:, None] <= COUNTS).mean(0), total.cumsum()[COUNTS], atol=0.03)


def test_mle_finds_the_fit():
    case, x, fit = fitted("log INGARCH")
    found = ij.mle(case.family, x, exog=Z[:LENGTH], **case.options)
    assert found.status == 0
    assert_allclose(found.params, fit.params, atol=1e-6)
    assert_allclose(found.cov, fit.cov, rtol=1e-4)


def test_the_conditional_information_is_the_variance_of_the_score():
    case, first, size = CASES["alpha and phi vary"], 3, 30
    right, law = np.zeros((6, 6)), 1.0 * (first == COUNTS)
    for t in range(1, 4):

        def matrix(params, t=t):
            return np.array([case.next_pmf(params, [last] * t, Z) for last in range(size)])

        pmfs = matrix(case.params)
        slopes = [
            (matrix(case.params + d) - matrix(case.params - d)) / 2e-6 for d in 1e-6 * np.eye(6)
        ]
        right += np.einsum("l,alk,blk,lk->ab", law[:size], slopes, slopes, 1 / pmfs)
        law = law[:size] @ pmfs
    found = ij.conditional_information(
        case.family, case.params, length=4, first=first, exog=Z[:4], **case.options
    )
    assert_allclose(found, right, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "name", ["alpha and phi vary", pytest.param("log INGARCH", marks=pytest.mark.slow)]
)
def test_wald_intervals_cover(name, optimised):
    case, z = CASES[name], np.sin(np.arange(800) / 2)
    x = case.simulate(z, n_series=300)
    fit = ij.fit(x, case.family, exog={"x1": z}, **case.options)
    errors = (fit.params - case.params) / fit.bse
    assert 0.93 <= (abs(errors) < 1.96).mean() <= 0.97
    if "predictor" in case.options:
        with pytest.warns(ij.FitWarning, match="simulated, with a standard error"):
            information = ij.conditional_information(
                case.family, case.params, length=800, first=2, exog=z, **case.options
            )
        assert_allclose(np.diag(np.linalg.inv(information)) ** 0.5, fit.params.std(0), rtol=0.15)
