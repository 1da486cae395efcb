"""Exact information with two lags and with covariates, and the bias that follows from it."""

from functools import cache
from itertools import product

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import inarjax as ij
from inarjax.estimation import covariance
from inarjax.families import as_family
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.predictors import LogLinear

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

Z = np.random.default_rng(0).normal(size=(60, 2))
EXPOSURE = np.linspace(0.5, 2, 60)


def slopes(function, params, step=1e-6):
    moves = step * np.eye(len(params))
    return np.array([(function(params + e) - function(params - e)) / (2 * step) for e in moves])


def by_state(transitions, params):
    chances = transitions(params)
    gradient = (4 * slopes(transitions, params, 1e-4) - slopes(transitions, params, 2e-4)) / 3
    scores = np.divide(gradient, chances, out=np.zeros_like(gradient), where=chances > 0)
    return np.einsum("a...k,b...k->...ab", scores, gradient)


def brute_two_lags(family, params, lags, size):
    """From the Markov chain of all the counts back to the longer lag."""
    counts = np.arange(size)

    def transitions(params):
        near = oracles.transition_matrix(family, [params[0], *params[2:]], size)
        far = stats.binom.pmf(counts, counts[:, None], params[1])
        return np.array([[np.convolve(a, b)[:size] for b in far] for a in near])

    past = "abc"[: lags[1]]
    pair, table = past[lags[0] - 1] + past[-1], transitions(params)
    law = np.zeros([size] * lags[1])
    law.flat[0] = 1
    for _ in range(120):
        law = np.einsum(f"{past},{pair}k->k{past[:-1]}", law, table)
    return np.einsum(f"{past},{pair}rs->rs", law, by_state(transitions, params))


def brute_with_covariates(family, params, first, exog, exposure, size=45):
    law, total, betas = np.eye(size)[first], 0, exog.shape[1]
    for z, factor in zip(exog[1:], exposure[1:], strict=True):

        def transitions(params, z=z, factor=factor):
            mu = factor * np.exp(params[1] + z @ params[-betas:])
            return oracles.transition_matrix(family, [params[0], mu, *params[2:-betas]], size)

        total = total + np.tensordot(law, by_state(transitions, params), 1)
        law = law @ transitions(params)
    return total


@pytest.mark.parametrize(
    ("family", "params", "lags", "size"),
    [
        ("gp", [0.3, 0.2, 1.0, 0.1], (1, 2), 45),
        ("dp", [0.2, 0.4, 1.5, 2.0], (1, 2), 40),
        ("zip", [0.2, 0.3, 0.8, 0.3], (1, 3), 26),
        ("poisson", [0.35, 0.1, 0.5], (2, 3), 24),
    ],
)
def test_two_lags_match_the_brute_force_chain(family, params, lags, size):
    found, lost = ij.expected_information(family, params, lags=lags, return_lost_mass=True)
    assert_allclose(found, brute_two_lags(family, np.array(params), lags, size), rtol=1e-7)
    assert 0 <= lost <= 1e-11


def test_lags_that_reduce_to_fewer():
    one = ij.expected_information("gp", [0.3, 1.0, 0.1])
    assert_allclose(ij.expected_information("gp", [0.3, 1.0, 0.1], lags=[365]), one)
    both = ij.expected_information("gp", [[0.3, 0, 1.0, 0.1], [0, 0.3, 1.0, 0.1]], lags=[7, 21])
    assert_allclose(both[0][np.ix_([0, 2, 3], [0, 2, 3])], one, rtol=1e-9)
    assert_allclose(both[1, 1:, 1:], one, rtol=1e-9)


def test_a_law_that_wraps_around_is_not_taken_for_one_that_fits():
    # Counts near 144 wrap to the middle of 96 states, from where hardly a transition leaves.
    options = {"lags": 2, "max_count": 95, "tol": 0.01, "return_lost_mass": True}
    found, lost = ij.expected_information("poisson", [0.4, 0.35, 36], **options)
    assert lost > 0.99
    assert np.isnan(found).all()


@pytest.mark.parametrize(("family", "own"), [("gp", [0.1]), ("dp", [0.8]), ("nb", [0.2])])
def test_covariates_match_the_brute_force_chain(family, own):
    params, exog, exposure = np.array([0.5, 0.3, *own, 0.4, -0.3]), Z[:5], EXPOSURE[::12]
    found = ij.conditional_information(family, params, [0, 7], 5, exog=exog, exposure=exposure)
    for first, each in zip([0, 7], found, strict=True):
        assert_allclose(each, brute_with_covariates(family, params, first, exog, exposure), 1e-7)


def assert_is_the_mean_observed(information, model, params, x, exog):
    usable = np.broadcast_to(np.arange(x.shape[1]) >= max(model.lags), x.shape)
    sample = Sample(x * 1.0, usable, np.tile(exog.T, (len(x), 1, 1)))
    lanes = np.arange(len(x)), np.tile(params, (len(x), 1)).T
    with np.errstate(all="ignore"):
        observed = -Prepared.of(model, sample)(*lanes).hessian
    error = observed.std(-1, ddof=1) / np.sqrt(len(x))
    assert (np.abs(observed.mean(-1) - information) < 3.5 * error).all()
    assert (np.diag(error) < 0.01 * np.diag(information)).all()


def test_a_seasonal_lag_gives_the_mean_observed_information():
    params, model = [0.3, 0.35, 0.7, 0.1], Model(as_family("gp"), (1, 12))
    x = ij.simulate("gp", params, lags=[1, 12], length=2012, n_series=60, seed=0)
    information = 2000 * ij.expected_information("gp", params, lags=[1, 12])
    assert_is_the_mean_observed(information, model, params, x, np.empty((2012, 0)))


def test_covariates_give_the_mean_observed_information():
    params, model = [0.5, 0.2, 0.1, 0.4, -0.3], Model(as_family("gp"), (1,), LogLinear(("a", "b")))
    x = ij.simulate("gp", params, exog=Z, length=60, n_series=1500, initial=9, seed=0)
    information = ij.conditional_information("gp", params, 9, 60, exog=Z)
    assert_is_the_mean_observed(information, model, params, x, Z)


@pytest.mark.parametrize(
    ("function", "params"),
    [
        (lambda p, **k: ij.expected_information("poisson", p, lags=2, **k), [0.2, 0.1, 0.5]),
        (
            lambda p, **k: ij.conditional_information("poisson", p, 2, 4, exog=Z[:4, 0], **k),
            [0.2, 0.1, 0.5],
        ),
        (lambda p, **k: ij.asymptotic_bias("poisson", p, **k), [0.3, 0.5]),
    ],
    ids=["two lags", "covariates", "bias"],
)
def test_traced_values_and_gradients_are_those_in_numpy(function, params):
    params = np.array(params)
    traced = jax.value_and_grad(lambda params: function(params, max_count=23).sum())
    with jax.enable_x64(True):
        value, gradient = jax.jit(traced, compiler_options={"xla_backend_optimization_level": 0})(
            params
        )
    assert_allclose(value, function(params).sum(), rtol=1e-9)
    assert_allclose(gradient, slopes(lambda params: function(params).sum(), params), rtol=1e-6)


def test_small_calls_compile_nothing():
    events = []

    def note(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        x = ij.simulate("geometric", [0.3, 0.5], length=120, seed=0)
        ij.expected_information("geometric", [0.3, 0.5], max_count=50)
        ij.conditional_information("geometric", [0.3, -0.5], 1, 60, exposure=EXPOSURE)
        ij.asymptotic_bias("geometric", [0.3, 0.5])
        for options in ({"bias_correction": True}, {"lags": 2}, {"season": 12}):
            assert ij.fit(x, "geometric", cov_type="expected", **options).bse[0] > 0
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not [event for event in events if "compile_duration" in event or "mlir" in event]


def test_a_fit_with_two_lags_inverts_the_exact_information():
    x = oracles.simulate("poisson", [0.3, 0.2, 1.0], 200, lags=(1, 4))[0]
    fit = ij.fit(x, lags=[1, 4], cov_type="expected")
    information = 196 * ij.expected_information("poisson", fit.params, lags=[1, 4])
    assert (fit.cov_type, fit.message) == ("expected", "")
    assert_allclose(fit.cov, np.linalg.inv(information), rtol=1e-5)


def test_a_fit_with_covariates_starts_again_after_each_gap():
    x = ij.simulate("poisson", [0.4, 0.5, 0.4, -0.3], exog=Z, exposure=EXPOSURE, length=60, seed=0)
    x, exog = x * 1.0, Z.copy()
    x[20], exog[41, 0] = np.nan, np.nan
    with pytest.warns(ij.InputWarning, match="Left out 2 counts"):
        fit = ij.fit([x, x[::-1]], exog=exog, exposure=EXPOSURE, cov_type="expected")[0]
    information = sum(
        ij.conditional_information(
            "poisson", fit.params, x[a], b - a, exog=exog[a:b], exposure=EXPOSURE[a:b]
        )
        for a, b in [(0, 20), (21, 41), (41, 60)]
    )
    assert fit.message == ""
    assert_allclose(fit.cov, np.linalg.inv(information), rtol=1e-5)


def test_only_the_series_that_are_too_large_are_simulated_and_say_so(monkeypatch):
    params = [[0.4, -0.5, 0.2], [0.4, 2.0, 0.2]]
    x = ij.simulate("poisson", params, exog=Z[:, 0], length=60, seed=0)
    exact = ij.fit(x, exog=Z[:, 0], cov_type="expected")
    monkeypatch.setattr(covariance, "_MOST_TERMS", 0)
    monkeypatch.setattr(covariance, "_ALWAYS_SUMMED", 32)
    mixed = ij.fit(x, exog=Z[:, 0], cov_type="expected")
    assert list(mixed.message) == ["", "the expected information is simulated"]
    assert_allclose(mixed.bse[0], exact.bse[0], rtol=1e-9)
    assert_allclose(mixed.bse[1], exact.bse[1], rtol=0.02)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: ij.expected_information("poisson", [0.1] * 4, lags=3), "not supported with lags"),
        (lambda: ij.expected_information("poisson", [0.1] * 3, lags=[1, 365]), "two up to 64"),
        (lambda: ij.expected_information("poisson", [0.2, 0.2, 900], lags=2), "above 512"),
        (lambda: ij.expected_information("poisson", [0.5, 0.49999, 1e-5], lags=2), "too near 1"),
        (lambda: ij.conditional_information("poisson", [0.1] * 4, 1, 9, exog=Z), "exog must be"),
        (
            lambda: ij.conditional_information("poisson", [0.1] * 2, 1, 2, exposure=[1, 0]),
            "positive",
        ),
        (lambda: ij.conditional_information("poisson", [[0.1] * 2] * 2, [1] * 3, 9), "broadcast"),
    ],
)
def test_what_cannot_be_summed_is_refused_with_its_reason(call, reason):
    with pytest.raises(ij.InputError, match=reason):
        call()


def test_the_bias_matches_independent_values():
    found = ij.asymptotic_bias("dp", [[0.3, 5, 0.5], [0.5, 5, 2]])
    assert_allclose(found[:, 0], [-1.6023, -2.5143], atol=5e-5)
    assert_allclose(found[:, 1:], [[9.801, 2.379], [24.689, 27.418]], atol=5e-4)


@pytest.mark.parametrize(("family", "params"), [("gp", [0.3, 1, 0.1]), ("poisson", [0.6, 0.5])])
def test_the_bias_is_cox_and_snells_formula_in_third_derivatives(family, params):
    params, moves = np.array(params, float), 4e-4 * np.eye(len(params))
    matrix = cache(lambda *at: oracles.transition_matrix(family, at, 28))

    def mean_log(at, under):
        chances = matrix(*under)
        return np.linalg.matrix_power(chances, 128)[0] @ (chances * np.log(matrix(*at))).sum(1)

    def curvature(at, under):
        result = np.zeros((len(at), len(at)))
        for r, s, a, b in product(*[range(len(at))] * 2, *[(1, -1)] * 2):
            result[r, s] += a * b * mean_log(at + a * moves[r] + b * moves[s], under)
        return result / (4 * 4e-4**2)

    inverse = np.linalg.inv(-curvature(params, params))
    total = slopes(lambda at: curvature(at, at), params, 1e-3)
    third = slopes(lambda at: curvature(at, params), params, 1e-3)
    bias = np.einsum("ar,su,urs->a", inverse, inverse, total - third / 2)
    assert_allclose(ij.asymptotic_bias(family, params), bias, rtol=1e-3)


def test_parameters_that_are_not_identified_have_no_bias():
    assert np.isnan(ij.asymptotic_bias("gp", [0.3, 1, -0.6])).all()
