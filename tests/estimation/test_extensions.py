"""Further families, users' own families, covariates and lags, through `fit`."""

import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(200, 2))
EXPOSURE = RNG.uniform(0.5, 2, 200)
Y = RNG.negative_binomial(3, 3 / (3 + EXPOSURE * np.exp(0.4 + Z @ [0.3, -0.2])))


class ConwayMaxwell(ij.Family):
    name = "conway_maxwell"
    parameters = (ij.Parameter("rate", 0), ij.Parameter("nu", 0))

    def log_weight(self, y, rate, nu):
        return y * jnp.log(rate) - nu * gammaln(y + 1)

    def start(self, mean, variance):
        return mean, 1.0


def test_without_memory_the_fits_are_statsmodels_regressions():
    design, options = sm.add_constant(Z[1:]), {"method": "newton", "tol": 1e-12, "disp": False}
    poisson = sm.Poisson(Y[1:], design, exposure=EXPOSURE[1:]).fit(**options)
    binomial = sm.NegativeBinomial(Y[1:], design, exposure=EXPOSURE[1:])
    binomial = binomial.fit([*poisson.params, 0.3], **options)
    for family, theirs, order in (("poisson", poisson, [1, 2, 3]), ("nb", binomial, [1, 3, 4, 2])):
        fit = ij.fit(Y, family, exog=Z, exposure=EXPOSURE, fixed={"alpha": 0})
        assert (fit.status, fit.params[0], np.isnan(fit.bse[0])) == ("ok", 0, True)
        assert_allclose(fit.params[order], theirs.params, atol=1e-6, rtol=0)
        assert_allclose(fit.bse[order], theirs.bse, atol=1e-6, rtol=0)
        assert_allclose([fit.llf, fit.aic], [theirs.llf, theirs.aic], atol=1e-6, rtol=0)


def test_badly_scaled_covariates_give_the_same_model():
    plain, scaled = ij.fit(Y, exog=Z), ij.fit(Y, exog=Z * [1e7, 1e-6] + [2e9, 5e-3])
    assert scaled.status == plain.status
    assert scaled.llf == pytest.approx(plain.llf, abs=1e-8)
    assert_allclose(scaled.params[2:] * [1e7, 1e-6], plain.params[2:], rtol=1e-6)
    assert_allclose(scaled.bse[2:] * [1e7, 1e-6], plain.bse[2:], rtol=1e-6)


def test_a_covariate_that_separates_the_zeros_is_unidentified():
    closed = np.arange(200) % 7 == 0
    fit = ij.fit(np.where(closed, 0, Y), exog={"closed": closed}, fixed={"alpha": 0})
    assert (fit.status, "beta_closed" in fit.message) == ("unidentified", True)
    assert fit.params[1] == pytest.approx(np.log(Y[~closed].mean()))


def test_collinear_covariates_are_named():
    exog = {"price": Z[:, 0], "other": Z[:, 1], "cents": 100 * Z[:, 0] + 3}
    fit, right = ij.fit(Y, exog=exog), ij.fit(Y, exog=Z)
    assert fit.status == "unidentified"
    assert fit.message.endswith("flat in intercept, beta_price, beta_cents")
    assert fit.llf == pytest.approx(right.llf)
    assert_allclose(fit.bse[1:], [np.nan, np.nan, right.bse[3], np.nan], rtol=1e-5)


def test_covariates_by_name_by_series_and_by_date_are_the_same_fit():
    days = pd.date_range("2024-01-01", periods=200)
    counts, promo = np.stack([Y, Y[::-1]]), Z.T
    long = pd.DataFrame(
        {
            "sku": np.repeat(["a", "b"], 200),
            "day": np.tile(days, 2),
            "sold": counts.ravel(),
            "promo": promo.ravel(),
        }
    )
    layout = {"id_col": "sku", "time_col": "day", "target_col": "sold"}
    named = ij.fit(long.sort_values("promo"), exog=["promo"], **layout)[["a", "b"]]
    assert named.param_names == ("alpha", "intercept", "beta_promo")
    assert_allclose(named.params, ij.fit(counts, exog=promo[..., None]).params)
    shuffled = pd.DataFrame({"promo": promo[0]}, days).sample(frac=1, random_state=0)
    assert_allclose(ij.fit(pd.Series(Y, days), exog=shuffled).params, named.params[0])

    with pytest.raises(ij.InputError, match="next 1 values of 'promo'"):
        named.forecast(1)
    future = pd.DataFrame(
        {"sku": ["b", "a"], "day": days[-1] + pd.Timedelta(days=1), "promo": [2.0, -1.0]}
    )
    alpha, intercept, beta = named.params.T
    expected = alpha * counts[:, -1] + np.exp(intercept + beta * [-1, 2])
    assert_allclose(named.forecast(1, exog=future).mean()[:, 0], expected)


def test_built_in_terms_are_the_obvious_covariates_and_extend_themselves():
    t = np.arange(203)
    terms = np.column_stack([t, np.sin(2 * np.pi * t / 52), np.cos(2 * np.pi * t / 52)])
    built_in, by_hand = ij.fit(Y, trend=True, season=52), ij.fit(Y, exog=terms[:200])
    assert built_in.param_names[2:] == ("beta_trend", "beta_sin1", "beta_cos1")
    assert_allclose(built_in.params, by_hand.params, atol=1e-9)
    assert_allclose(built_in.forecast(3).mean(), by_hand.forecast(3, exog=terms[200:]).mean())


def test_a_bad_covariate_affects_only_its_period_or_its_series():
    exog = np.stack([Z[:, :1]] * 3)
    exog[0, 50], exog[1, 7] = np.nan, np.inf
    with pytest.warns(ij.InputWarning, match="Left out 1 count"):
        fit = ij.fit(np.stack([Y] * 3), exog=exog)
    assert fit.message[1] == "x1 is infinite at position 7"
    assert fit.llf[0] == pytest.approx(ij.loglik("poisson", fit.params[0], Y, exog=exog[0]))
    assert fit.llf[0] > fit.llf[2]


@pytest.mark.parametrize(
    ("family", "params", "options"),
    [
        ("nb", [0.4, 2.0, 0.5], {}),
        ("geometric", [0.4, 1.5], {}),
        ("zip", [0.4, 3.0, 0.3], {}),
        ("zinb", [0.3, 4.0, 0.2, 0.3], {}),
        ("poisson", [0.3, 0.2, 1.0], {"lags": [1, 12]}),
        ("poisson", [0.3, 0.2, 0.3], {"exog": np.sin(np.arange(800))}),
    ],
)
def test_intervals_cover_the_simulated_truth(family, params, options):
    x = ij.simulate(family, params, length=800, n_series=150, seed=0, **options)
    fit = ij.fit(x, family, **options)
    ends = fit.conf_int()
    # Three standard errors of a share of 150 either side of 95%.
    assert (((ends[..., 0] < params) & (params < ends[..., 1])).mean(0) > 0.896).all()
    assert_allclose(np.median(fit.bse, axis=0), fit.params.std(0), rtol=0.2)


@pytest.mark.parametrize("family", ["nb", "zip", "zinb"])
def test_underdispersed_counts_put_these_families_on_their_poisson_edge(family):
    x = np.random.default_rng(0).binomial(4, 0.6, 100)
    fit, poisson = ij.fit(x, family), ij.fit(x, "poisson")
    assert fit.status == "boundary"
    assert_allclose(fit.params, [*poisson.params, 0, 0][: len(fit.params)], atol=1e-5)
    assert_allclose(fit.bse[:2], poisson.bse, rtol=1e-4)


def test_lags_stay_stationary_and_are_compared_on_the_same_observations():
    x = oracles.simulate("poisson", [0.2, 0.5, 0.5], 120, lags=(1, 12))[0].astype(float)
    x[40] = np.nan
    table = ij.compare(x, candidates=["poisson"], lags=[[1], [1, 12]])
    assert table.best.tolist() == [False, True]
    assert table.llf[0] == pytest.approx(ij.fit(x, lags=[1, 12], fixed={"alpha_12": 0}).llf)
    growing = ij.fit(np.arange(30) // 3, lags=2)
    assert growing.status in ("boundary", "unidentified")
    assert growing.params[:2].sum() < 1


def test_counts_too_large_for_several_lags_are_refused_by_name():
    fit = ij.fit([Y, Y + 3000], lags=2)
    assert "above the limit of 2,047 for models with several lags" in fit.message[1]


def test_simulated_information_says_so_and_is_near_the_observed():
    x = oracles.simulate("poisson", [0.3, 0.2, 0.2, 0.6], 2000, lags=(1, 2, 3))[0]
    expected = ij.fit(x, lags=3, cov_type="expected")
    assert expected.cov_type == "expected (simulated)"
    assert_allclose(expected.bse, ij.fit(x, lags=3).bse, rtol=0.1)


def test_a_users_family_gets_everything(tmp_path):
    family, params = ConwayMaxwell(), [0.4, 3.0, 1.5]
    counts = np.arange(60)
    weights = 3.0**counts / special.factorial(counts) ** 1.5
    assert_allclose(
        ij.Process(family, params).innovation_pmf(counts), weights / weights.sum(), atol=1e-14
    )
    fit = ij.fit(ij.simulate(family, params, length=1000, n_series=4, seed=0), family)
    assert (np.abs(fit.params - params) < 3.5 * fit.bse).all()
    information = ij.expected_information(family, fit.params[0])
    assert_allclose(fit.bse[0], np.sqrt(np.diag(np.linalg.inv(999 * information))), rtol=0.15)
    assert_allclose(fit.forecast(60).mean()[:, -1], fit.process().mean())

    poisson = ij.fit(Y + 100, family, fixed={"nu": 1})
    assert poisson.llf == pytest.approx(ij.fit(Y + 100, "poisson").llf)
    fit.save(tmp_path / "own.inar")
    assert_allclose(ij.load(tmp_path / "own.inar", families=[family]).params, fit.params)
    with pytest.raises(ij.InputError, match="a family of your own, 'conway_maxwell'"):
        ij.load(tmp_path / "own.inar")
