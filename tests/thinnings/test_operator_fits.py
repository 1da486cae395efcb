"""Fits with each operator, through every estimator, table and file."""

import jax
import jax.numpy as jnp
import numpy as np
import operators
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose, assert_array_equal
from operators import OTHERS
from scipy import optimize, stats

import inarjax as ij
from inarjax.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
each_operator = pytest.mark.parametrize("thinning", OTHERS)

EIGHT = (
    "New England,Mid. Atlantic,New York City,Pennsylvania,E.N. Central,S. Atlantic,Florida,Maryland"
)


def drawn(thinning, length=200, **options):
    params = [0.5, *OTHERS[thinning], 2.0]
    return ij.simulate("poisson", params, thinning=thinning, length=length, seed=2, **options)


class Splitting(ij.Thinning):
    """Each unit has two chances of alpha / 2 to leave a successor."""

    name = "splitting"

    def log_weight(self, survivors, units, alpha):
        lost = 2 * units - survivors
        ways = gammaln(2 * units + 1) - gammaln(survivors + 1) - gammaln(lost + 1)
        return ways - survivors * jnp.log(2.0) + lost * jnp.log1p(-alpha / 2)

    def most(self, units):
        return 2 * units

    def variance(self, units, alpha):
        return units * alpha * (1 - alpha / 2)

    def draw(self, rng, units, alpha):
        return rng.binomial(2 * units, alpha / 2)


def test_a_thinning_of_ones_own_is_simulated_fitted_and_saved(tmp_path):
    own = Splitting()
    x = ij.simulate("poisson", [0.6, 2.0], thinning=own, length=1500, seed=0)
    fit = ij.fit(x, thinning=own)
    assert (abs(fit.params - [0.6, 2.0]) < 3 * fit.bse).all()
    kept = np.arange(x.max() + 1)
    terms = stats.binom.pmf(kept, 2 * x[:-1, None], fit.params[0] / 2)
    terms *= stats.poisson.pmf(x[1:, None] - kept, fit.params[1])
    assert_allclose(fit.llf, np.log(terms.sum(1)).sum(), rtol=1e-11)
    assert_allclose(ij.fit(x, thinning=own, cov_type="expected").bse, fit.bse, rtol=0.05)
    assert_allclose(ij.fit(x, thinning=own, method="yw").params, fit.params, rtol=0.05)
    assert_allclose(fit.process().var(), x.var(), rtol=0.1)

    fit.save(path := tmp_path / "own.inar")
    with pytest.raises(ij.InputError, match="a thinning of your own, 'splitting'"):
        ij.load(path)
    alpha, mu = fit.params
    forecast = ij.load(path, thinning=own).forecast(1)
    assert_allclose(forecast.var(), [x[-1] * alpha * (1 - alpha / 2) + mu])


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"name": None}, "must set `name`"),
        ({"parameters": ["rho"]}, "tuple of inarjax.Parameter"),
        ({"variance": ij.Thinning.variance}, "must define variance"),
        ({"most": lambda self, units: units}, "add up to 0.9775"),
        ({"variance": lambda self, units, alpha: units * alpha}, "its variance is 0.255, not 0.3"),
        ({"unit_pgf": lambda self, w, alpha: alpha * w}, "unit_pgf gives 0.85"),
    ],
)
def test_a_thinning_that_is_not_what_it_claims_is_refused(changes, reason):
    with pytest.raises(ij.InputError, match=reason):
        ij.fit([1, 2, 0, 3, 1], thinning=type("Wrong", (Splitting,), changes))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"thinning": "geometric"}, "thinning must be one of binomial, poisson"),
        ({"thinning": ["poisson", "binomial"]}, "compare sets several side by side"),
        ({"thinning": "poisson", "method": "ml"}, "'ml' is not supported with poisson thinning"),
        ({"thinning": "beta_binomial", "method": "yw"}, "not supported with beta_binomial"),
    ],
)
def test_what_a_fit_cannot_do_is_refused_by_name(options, reason):
    with pytest.raises(ij.InputError, match=reason):
        ij.fit([1, 2, 0, 3, 1], **options)


def test_what_the_theory_cannot_do_is_refused_by_name():
    with pytest.raises(ij.InputError, match="two lags is not supported with beta_binomial"):
        ij.expected_information("poisson", [0.2, 0.2, 0.1, 1], lags=2, thinning="beta_binomial")
    with pytest.raises(ij.InputError, match="'yw' is not supported with beta_binomial"):
        ij.relative_efficiency("poisson", [0.2, 0.1, 1], thinning="beta_binomial")
    with pytest.raises(ij.InputError, match="dispersion_test is not supported with poisson"):
        ij.dispersion_test([1, 2, 0, 3, 1], thinning="poisson")
    with pytest.raises(ij.InputError, match="above 2,048"):
        ij.expected_information("poisson", [0.5, 2000], thinning="poisson")


def test_poisson_thinning_reproduces_hhh4(data_file):
    counts = pd.read_csv(data_file("syphilis.csv"))[EIGHT.split(",")].to_numpy().T
    shared = ["alpha", "beta_trend", "beta_sin1", "beta_cos1"]
    fit = ij.fit(counts, thinning="poisson", trend=True, season=52, shared=shared)
    assert_allclose(fit.llf.sum(), -6763.671, atol=1e-3)
    assert_allclose([fit.params[0, 0], fit.bse[0, 0]], [0.378504, 0.011909], atol=2e-6)


@pytest.mark.parametrize(("name", "step"), [("carparts", 20), ("syphilis", 5)])
def test_real_fits_reach_their_nested_model_and_an_independent_search(data_file, name, step):
    x = np.asarray(ij.read(data_file(f"{name}.csv")).values[::step], float)
    fits = {each: ij.fit(x, thinning=each) for each in ("binomial", *OTHERS)}
    assert np.nanmin(fits["beta_binomial"].llf - fits["binomial"].llf) > -1e-8
    for thinning in OTHERS:
        assert "not_converged" not in fits[thinning].status
        for row in np.flatnonzero(np.nanmax(x, 1) > 2)[1::3][:2]:
            best = operators.many_starts(thinning, "poisson", x[row], 3)
            assert fits[thinning].llf[row] > best - 1e-6


def test_a_maximum_with_a_large_rho_is_found_beside_one_at_alpha_0(data_file):
    x = np.asarray(ij.read(data_file("carparts.csv")).values[::4], float)
    x = x[ij.fit(x).params[:, 0] == 0]
    fit = ij.fit(x, thinning="beta_binomial")
    nearby = ij.fit(x, thinning="beta_binomial", fixed={"rho": 0.999})
    assert (nearby.params[:, 0] > 0).sum() > 5
    assert (fit.llf > nearby.llf - 1e-6).all()


@each_operator
def test_each_covariance_and_the_correction_use_the_operator(thinning):
    x, options = drawn(thinning), {"thinning": thinning}
    fit = ij.fit(x, cov_type="expected", **options)
    information = 199 * ij.expected_information("poisson", fit.params, **options)
    assert_allclose(fit.cov, np.linalg.inv(information), rtol=1e-5)
    bias = ij.asymptotic_bias("poisson", fit.params, tol=1e-7, **options) / 199
    assert_allclose(ij.fit(x, bias_correction=True, **options).params, fit.params - bias, 1e-6)
    z = np.sin(np.arange(40.0))
    fit = ij.fit(x[:40], exog=z, cov_type="expected", **options)
    information = ij.conditional_information("poisson", fit.params, x[0], 40, exog=z, **options)
    assert fit.status == "ok"
    assert_allclose(fit.cov, np.linalg.inv(information), rtol=1e-4)


@pytest.mark.parametrize(
    ("thinning", "method"),
    [("poisson", "yw"), ("negative_binomial", "cls"), ("beta_binomial", "cls")],
)
def test_moment_estimates_are_centred_and_spread_as_their_covariance_says(thinning, method):
    truth, options = [0.5, *OTHERS[thinning], 2.0, 0.5], {"thinning": thinning}
    x = ij.simulate("nb", truth, length=4000, n_series=40, seed=0, **options)
    fit = ij.fit(x, "nb", method=method, **options)
    z = (fit.params - truth) / fit.bse
    assert abs(z.mean(0)).max() < 3 / 40**0.5
    assert ((z.std(0) > 0.7) & (z.std(0) < 1.35)).all()


@each_operator
def test_a_free_pmf_reaches_the_maximum_with_any_operator(thinning):
    first = 1 + len(OTHERS[thinning])
    truth = [0.4, *OTHERS[thinning], 0.5, 0.1, 0.4]
    x = ij.simulate("semiparametric", truth, thinning=thinning, length=300, seed=0)
    fit, size = ij.fit(x, "semiparametric", thinning=thinning), x.max() + 1

    def loglik(params):
        table = operators.survivors(thinning, size, *params[:first])[x[:-1]]
        rest, pmf = x[1:, None] - np.arange(size), params[first:] / params[first:].sum()
        return np.log((table * np.where(rest >= 0, pmf[rest], 0)).sum(1) + 1e-300).sum()

    start = np.r_[truth, np.full(size - 3, 0.01)]
    best = optimize.minimize(lambda at: -loglik(at), start, bounds=[(0, 0.99)] * len(start))
    assert_allclose(fit.llf, loglik(fit.params), rtol=1e-10)
    assert fit.llf > -best.fun - 1e-6
    assert (abs(fit.params - start) < 3.5 * fit.bse)[: len(truth)].all()


def test_poisson_thinning_with_a_level_is_ingarch():
    x, (alpha, constant, weight, discount) = drawn("poisson", 120), (0.3, 1.2, 0.25, 0.7)
    levels = [np.average(x[:t], weights=discount ** -np.arange(t)) for t in range(1, len(x))]
    means = np.r_[np.nan, alpha * x[:-1] + constant + weight * np.array(levels)]
    params = [alpha, np.log(constant), weight, discount]
    found = ij.loglik("poisson", params, x, thinning="poisson", level=True)
    assert_allclose(found, stats.poisson.logpmf(x[1:], means[1:]).sum())
    recent = (alpha + weight * (1 - discount)) * x[-2] - discount * alpha * x[-3]
    assert_allclose(means[-1], (1 - discount) * constant + recent + discount * means[-2])


def test_compare_finds_the_operator_and_tables_name_it(tmp_path):
    x = drawn("negative_binomial", 600, n_series=2)
    table = ij.compare(x, candidates=["poisson"], thinning=["binomial", "negative_binomial"])
    assert list(table.thinning[table.best]) == ["negative_binomial"] * 2
    fit = ij.fit(x, thinning="negative_binomial")
    assert_allclose(table.llf[table.best], fit.llf)
    fit.save(tmp_path / "fit.inar")
    loaded = ij.load(tmp_path / "fit.inar")
    assert_array_equal(loaded.process().var(), fit.process().var())
    assert set(loaded.to_frame().thinning) == {"negative_binomial"}
    assert "The thinning is negative_binomial" in str(loaded.summary())
    assert "thinning" not in [*ij.compare(x, candidates=["poisson"]), *ij.fit(x).to_frame()]


def test_the_command_takes_one_operator_or_compares_several(tmp_path):
    x, data, out = drawn("beta_binomial"), tmp_path / "x.csv", tmp_path / "out.csv"
    pd.DataFrame({"count": x}).to_csv(data, index=False)
    assert (
        run(
            [
                "fit",
                str(data),
                "--family",
                "poisson",
                "--thinning",
                "beta_binomial",
                "-q",
                "-o",
                str(out),
            ]
        )
        == 0
    )
    assert_allclose(pd.read_csv(out).rho, ij.fit(x, thinning="beta_binomial").params[1], 1e-5)
    assert (
        run(
            [
                "compare",
                str(data),
                "--candidates",
                "poisson",
                "--thinning",
                "binomial,poisson",
                "-q",
                "-o",
                str(out),
            ]
        )
        == 0
    )
    assert list(pd.read_csv(out).thinning) == ["binomial", "poisson"]


def test_independence_is_simulated_where_rho_has_no_meaning():
    x = drawn("beta_binomial", 80)
    options = {"null": "independence", "replications": 19}
    assert ij.lr_test(x, "poisson", thinning="beta_binomial", **options).pvalue == 1 / 20
    test = ij.lr_test(x, "poisson", thinning="poisson", **options)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)


def test_the_pure_sampler_takes_a_thinning_of_ones_own():
    x = ij.sample_path(jax.random.key(0), "poisson", [0.6, 2.0], length=4000, thinning=Splitting)
    assert_allclose([x.mean(), x.var()], [5, (2 + 5 * 0.42) / 0.64], rtol=0.1)


def test_the_pure_sampler_follows_a_level_that_wanders_far():
    x = ij.sample_path(
        jax.random.key(6), "poisson", [0.0, -4.0, 0.995, 0.0], length=6000, level=True
    )
    assert x.min() >= 0
    assert x.max() > 160
