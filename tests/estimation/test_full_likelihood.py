"""method="ml", against powers of a transition matrix that shares no code with it."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import inarjax as ij
from inarjax.families import as_family
from inarjax.likelihood.full import Bridges, bridge_channels, prepare_full
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

NA = np.nan
GAPPY = np.array([NA, 3, 1, NA, 4, 2, NA, NA, 0, 1, *[NA] * 6, 5, NA, 2, *[NA] * 70, 6, 3, NA])


def brute_force(family, params, x, size=120):
    matrix, seen = oracles.transition_matrix(family, params, size), np.flatnonzero(x == x)
    counts = x[seen].astype(int)
    powers = {h: np.linalg.matrix_power(matrix, h) for h in {512, *np.diff(seen)}}
    steps = zip([512, *np.diff(seen)], [0, *counts], counts, strict=False)
    return sum(np.log(powers[h][before, after]) for h, before, after in steps)


def jet(family, params, x):
    usable = np.r_[False, ~np.isnan(x[1:] + x[:-1])]
    sample = Sample(x[None], usable[None], np.empty((1, 0, len(x))))
    prepared = prepare_full(Model(as_family(family)), sample)
    return [each[..., 0] for each in prepared(np.zeros(1, int), np.array(params, float)[:, None])]


def with_gaps(x, share=0.3):
    return np.where(np.random.default_rng(0).random(x.shape) < share, NA, x)


@pytest.mark.parametrize(
    ("family", "params"),
    [
        ("poisson", [0.9, 0.4]),
        ("dp", [0.5, 2, 1.8]),
        ("gp", [0.3, 1, 0.4]),
        ("gp", [0.4, 2, -0.3]),
        ("zinb", [0.4, 2, 0.3, 0.2]),
    ],
)
def test_the_value_and_its_derivatives(family, params):
    value, gradient, hessian = jet(family, params, GAPPY)
    assert_allclose(value, brute_force(family, params, GAPPY), rtol=1e-11)
    for a, step in enumerate(1e-6 * np.eye(len(params))):
        up, down = (brute_force(family, params + s, GAPPY) for s in (step, -step))
        assert_allclose(gradient[a], (up - down) / 2e-6, rtol=1e-6, atol=1e-6)
        up, down = (jet(family, params + s, GAPPY)[1] for s in (step, -step))
        assert_allclose(hessian[a], (up - down) / 2e-6, rtol=1e-6, atol=1e-6)


def test_the_derivatives_exist_at_independence():
    for at, near in zip(*(jet("gp", [a, 1, 0.4], GAPPY) for a in (0, 1e-9)), strict=True):
        assert_allclose(at, near, rtol=1e-6)


@pytest.mark.parametrize(
    ("alpha", "mu", "first", "last"),
    [(0.3, 1, 120, 0), (0.3, 1, 0, 120), (0.9999, 0.002, 18, 19), (0.6, 300, 500, 800)],
)
def test_far_tails_and_wide_laws_against_poisson_closed_forms(alpha, mu, first, last):
    kept, bridges = np.arange(first + 1), Bridges.of(np.array([[first, NA, NA, last]]))
    terms = stats.binom.logpmf(kept, first, alpha**3)
    terms += stats.poisson.logpmf(last - kept, mu * (1 + alpha + alpha**2))
    expected = stats.poisson.logpmf(first, mu / (1 - alpha)) + oracles.logsumexp(terms)
    with np.errstate(all="ignore"):
        found = bridge_channels(ij.Poisson(), np.array([[alpha], [mu]]), bridges)
    assert_allclose(found[0, 0], expected, rtol=1e-10)


def test_every_other_value_missing(tmp_path):
    x = oracles.simulate("poisson", [0.7, 1.0], 400)[0].astype(float)
    x[1::2] = NA
    assert ij.fit(x).status == "too_short"
    fit = ij.fit(x, method="ml")
    best = optimize.minimize(
        lambda params: -brute_force("poisson", params, x, 30),
        [0.5, 1.5],
        method="Nelder-Mead",
        options={"xatol": 1e-6},
    )
    assert (fit.status, fit.nobs, fit.cov_type) == ("ok", 200, "observed")
    assert_allclose(fit.params, best.x, rtol=1e-4)
    assert_allclose(fit.llf, -best.fun, rtol=1e-11)
    assert_allclose(fit.cov, np.linalg.inv(-jet("poisson", fit.params, x)[2]), rtol=1e-6)
    assert_allclose(fit.conf_int(method="bootstrap", replications=39), fit.conf_int(), rtol=0.15)
    assert "Full ML" in str(fit.summary())
    assert fit.properties().sample_acf1.isna().all()

    fit.save(tmp_path / "fit.inar")
    loaded, (alpha, mu) = ij.load(tmp_path / "fit.inar"), fit.params
    assert loaded.method == "ml"
    assert_allclose(loaded.forecast(1).mean(), alpha**2 * x[-2] + mu * (1 + alpha))


def test_a_choice_of_family_and_a_fixed_parameter(compiled):
    x = with_gaps(oracles.simulate("gp", [0.4, 1.0, 0.4], 250, n_series=2))
    fit = ij.fit(x, "auto", candidates=["poisson", "gp"], method="ml", fixed={"alpha": 0.4})
    assert list(fit.family) == ["generalized_poisson"] * 2
    assert (fit.params[:, 0] == 0.4).all()
    assert_allclose(fit.llf[1], brute_force("gp", fit.params[1], x[1]), rtol=1e-11)


def test_bad_series_do_not_stop_the_batch():
    good = [1, NA, 2, NA, 2, NA, 4, NA, 3, NA, 1, NA, 0]
    series = [good, [1, NA, 2], [2, NA, 2], [1, -1, 2], [1, NA, 1001, 2], [900, *[0, 1] * 4]]
    fit = ij.fit(series, method="ml")
    assert list(fit.status[1:]) == ["too_short", "constant", "invalid", "invalid", "not_converged"]
    assert "1001 is above the limit of 1,000" in fit.message[4]
    assert "use 'cml'" in fit.message[5]
    assert_allclose(fit.params[0], ij.fit(good, method="ml").params, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"trend": True}, "covariates"),
        ({"lags": 2}, "lags"),
        ({"hold_back": 2}, "hold_back"),
        ({"cov_type": "opg"}, "cov_type"),
        ({"family": "semiparametric"}, "the semiparametric family"),
        ({"family": ij.DoublePoisson(normalizer="efron")}, "an approximate normalizer"),
        ({"family": ij.GeneralizedPoisson(normalizer="none")}, "an approximate normalizer"),
    ],
)
def test_what_is_not_supported(options, cause):
    with pytest.raises(ij.InputError, match=f"method='ml' is not supported with {cause}"):
        ij.fit(GAPPY, method="ml", **options)
