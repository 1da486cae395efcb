"""Sizes that can only be slips are refused at once, and large ones that make sense still work."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

X = np.array([2, 3, 3, 5, 4, 4, 2, 1, 1, 0, 2, 3, 2, 2, 0, 1, 4, 3, 3, 1])
P, HUGE = [0.3, 1.0], 10**9


def traced_loglik(params, **options):
    return jax.jit(lambda x: ij.loglik("poisson", params, x, **options))(X)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: ij.fit(X, hold_back=HUGE), "hold_back = 1,000,000,000 is above"),
        (lambda: ij.backtest(X, hold_back=HUGE), "hold_back"),
        (lambda: ij.fit(X, season=8760, harmonics=4380), "harmonics = 4,380 is above"),
        (lambda: ij.fit(X, season=HUGE, harmonics=10**8), "harmonics"),
        (lambda: ij.fit([X] * 2000, season=365, harmonics=182), "no series has more than 20"),
        (lambda: ij.fit(X, lags=[1, 10**30]), "longest lag"),
        (lambda: ij.compare(X, lags=[[1], [HUGE]]), "longest lag"),
        (lambda: ij.loglik("poisson", P, X, lags=[HUGE]), "longest lag"),
        (lambda: traced_loglik(P, max_count=HUGE), "max_count"),
        (lambda: traced_loglik([0.1, *P], lags=2, max_count=10**6), "max_count"),
        (lambda: ij.simulate("poisson", P, length=5, lags=[HUGE]), "longest lag"),
        (lambda: ij.simulate("poisson", P, length=5, lags=[10**5]), "lag 100,000 is too long"),
        (lambda: ij.simulate("poisson", [0.99999, 1], length=5), "too near 1"),
        (lambda: ij.simulate("poisson", P, length=HUGE), "length"),
        (lambda: ij.simulate("poisson", P, length=1, n_series=HUGE), "n_series"),
        (lambda: ij.simulate("poisson", P, length=10**6, n_series=10**6), "1,000,000 x 1,000,000"),
        (lambda: ij.sample_path(jax.random.key(0), "poisson", P, length=HUGE), "length"),
        (
            lambda: ij.sample_path(jax.random.key(0), "poisson", P, length=5, max_count=HUGE),
            "max_c",
        ),
        (lambda: ij.Process("poisson", P, lags=[HUGE]), "longest lag"),
        (lambda: ij.Process("poisson", P, lags=[10**6]).var(), "longest lag"),
        (lambda: ij.Process("poisson", P).acf(HUGE), "nlags"),
        (lambda: ij.Process("poisson", [P] * 10**4).acf(10**6), "10,000 x 1,000,001"),
        (lambda: ij.Process("poisson", P).transition_matrix(10**6), "max_count"),
        (lambda: ij.Process("poisson", [P] * 1000).transition_matrix(9999), "transition matrices"),
        (lambda: ij.expected_information("poisson", P, max_count=HUGE), "max_count"),
        (lambda: ij.conditional_information("poisson", P, 1, HUGE), "length"),
        (lambda: ij.conditional_information("poisson", P, 1, 5, max_count=10**5), "max_count"),
    ],
)
def test_an_absurd_size_is_refused_for_its_own_reason(call, reason):
    with pytest.raises(ij.InputError, match=reason):
        call()


@pytest.mark.parametrize(
    "options", [{"hold_back": 30}, {"lags": [30]}, {"season": 24, "harmonics": 12}]
)
def test_series_that_are_too_short_keep_their_status(options):
    long = ij.simulate("poisson", [0.4, 3], length=200, seed=0)
    assert ij.fit(X, **options).status == "too_short"
    assert list(ij.fit([X, long], **options).status == "too_short") == [True, False]


def test_a_loose_bound_on_known_counts_costs_nothing():
    assert ij.loglik("poisson", P, X, max_count=HUGE) == ij.loglik("poisson", P, X)


def test_a_process_at_no_parameters_has_no_moments():
    assert ij.Process("poisson", np.zeros((0, 2))).acf(2).shape == (0, 3)


def test_a_process_with_a_lag_of_a_year_of_hours():
    alone = ij.Process("poisson", [[0.5, 1], [0.2, 1]], lags=[8760])
    assert_allclose(alone.acf(17520)[:, [1, 8760, 17520]], [[0, 0.5, 0.25], [0, 0.2, 0.04]])
    assert_allclose(alone.var(), [2, 1.25])
    # The autocovariances are the Fourier transform of the spectrum.
    polynomial = np.zeros(1 << 20)
    polynomial[[0, 1, 24, 8760]] = 1, -0.3, -0.2, -0.1
    covariances = np.fft.irfft(np.abs(np.fft.rfft(polynomial)) ** -2)[:9001]
    found = ij.Process("poisson", [0.3, 0.2, 0.1, 1], lags=[1, 24, 8760]).acf(9000)
    assert_allclose(found, covariances / covariances[0], atol=1e-12)
