"""Covariance types, intervals, tests, comparisons and summaries."""

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.stats.multitest import multipletests

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

X = oracles.simulate("gp", [0.4, 1.5, 0.3], 120, n_series=6)
NO_MEMORY = np.array([0, 5, 1, 6, 0, 4, 1, 7] * 5)
CUTOFF = stats.chi2.ppf(0.95, 1) / 2


def test_each_covariance_type_is_its_definition():
    x = X[0, :40]
    fit = ij.fit(x, "gp")
    scores = np.array([oracles.exact_jet("gp", fit.params, x[t : t + 2])[1] for t in range(39)])
    outer = scores.T @ scores
    expected = {
        "opg": np.linalg.inv(outer),
        "sandwich": fit.cov @ outer @ fit.cov,
        "expected": np.linalg.inv(39 * ij.expected_information("gp", fit.params)),
    }
    for cov_type, cov in expected.items():
        other = ij.fit(x, "gp", cov_type=cov_type)
        assert other.cov_type == cov_type
        assert_allclose(other.cov, cov, rtol=1e-5)


def test_other_covariance_types_hold_an_edge_fixed():
    after = NO_MEMORY[1:]
    robust = ij.fit(NO_MEMORY, "poisson", cov_type="sandwich")
    assert_allclose(robust.bse, [np.nan, after.std() / np.sqrt(39)], rtol=1e-6)
    outer = ij.fit(NO_MEMORY, "poisson", cov_type="opg")
    assert_allclose(outer.bse, [np.nan, after.mean() / after.std() / np.sqrt(39)], rtol=1e-6)


def test_wald_intervals_stay_inside_the_space():
    fit = ij.fit([X[0], [2, 3, 1, 0, 1, 2, 0, 1, 1, 3, 2, 0, 0, 2], NO_MEMORY], "poisson")
    ends = fit.conf_int()
    assert_allclose(
        ends[0], fit.params[0, :, None] + 1.959964 * np.outer(fit.bse[0], [-1, 1]), rtol=1e-6
    )
    assert ends[1, 0, 0] == 0 < fit.params[1, 0]
    assert np.isnan(ends[2, 0]).all()


def profile_drop(family, x, fit, index, value):
    def loss(rest):
        return min(-oracles.loglik(family, np.insert(rest, index, value), x), 1e10)

    bounds = [(0, 0.99), (1e-3, 50), (0.02, 20) if family == "dp" else (-0.9, 0.99)][
        : len(fit.params)
    ]
    del bounds[index]
    found = optimize.minimize(loss, np.delete(fit.params, index), bounds=bounds)
    return fit.llf + found.fun


@pytest.mark.parametrize("family", ["gp", "dp"])
def test_profile_intervals_end_where_the_likelihood_has_dropped_enough(family):
    fit = ij.fit(X[0], family)
    for (index, _), value in np.ndenumerate(fit.conf_int(method="profile")):
        assert profile_drop(family, X[0], fit, index, value) == pytest.approx(CUTOFF, abs=1e-3)


def test_a_profile_interval_exists_on_an_edge():
    fit = ij.fit(NO_MEMORY, "poisson")
    low, high = fit.conf_int(method="profile")[0]
    assert low == 0
    assert profile_drop("poisson", NO_MEMORY, fit, 0, high) == pytest.approx(CUTOFF, abs=1e-3)


@pytest.mark.parametrize("family", ["gp", "dp"])
def test_profile_intervals_of_sparse_series_hold_their_estimates(family):
    rng = np.random.default_rng(0)
    fit = ij.fit(rng.poisson(rng.gamma(0.4, 1.5, (12, 40)))[:4], family)
    ends = fit.conf_int(method="profile")
    assert ((ends[..., 0] <= fit.params) & (fit.params <= ends[..., 1])).all()


def test_bootstrap_intervals_are_seeded_and_near_the_wald_ones_in_a_long_series():
    fit = ij.fit(oracles.simulate("poisson", [0.4, 1.5], 800, 2), "poisson")
    ends = fit.conf_int(method="bootstrap", replications=499, seed=1)
    assert_array_equal(ends, fit.conf_int(method="bootstrap", replications=499, seed=1))
    assert (np.abs(ends - fit.conf_int()) < 0.5 * fit.bse[..., None]).all()


def test_the_papers_tests(paper_series):
    syphilis, violence = paper_series["syphilis"], paper_series["violence"]
    assert round(ij.dispersion_test(syphilis, alternative="over").statistic, 3) == 31.669
    under = ij.dispersion_test(violence, alternative="under")
    assert (round(under.statistic, 4), round(under.pvalue, 4)) == (-1.0689, 0.1426)
    assert round(ij.lr_test(syphilis, "gp").statistic, 2) == 403.39
    assert round(ij.lr_test(syphilis, ij.DoublePoisson(normalizer="efron")).statistic, 2) == 453.04
    for kind, published in (
        (ij.GeneralizedPoisson, (3.123, 0.0772)),
        (ij.DoublePoisson, (3.342, 0.0675)),
    ):
        test = ij.lr_test(violence, kind(normalizer="none"))
        assert (round(test.statistic, 3), round(test.pvalue, 4)) == published


@pytest.mark.parametrize(
    ("name", "family", "published"),
    [
        ("syphilis", "gp", [24.72, 137.04, 5.54]),
        ("syphilis", ij.DoublePoisson(normalizer="efron"), [24.84, 113.89, 4.58]),
        ("syphilis", "poisson", [24.72, 24.72, 1]),
        ("violence", ij.GeneralizedPoisson(normalizer="none"), [0.3887, 0.3236, 0.8325]),
        ("violence", ij.DoublePoisson(normalizer="none"), [0.3890, 0.3204, 0.8236]),
        ("violence", "poisson", [0.3886, 0.3886, 1]),
    ],
)
def test_the_papers_fitted_moments(paper_series, name, family, published):
    row = ij.fit(paper_series[name], family).properties().iloc[0]
    unit = 0.01 if name == "syphilis" else 0.0001
    assert_allclose([row["mean"], row["var"], row.dispersion_index], published, atol=unit)
    sample = {"syphilis": [24.63, 105.68, 4.29], "violence": [0.3846, 0.3369, 0.8761]}[name]
    assert_allclose(
        [row.sample_mean, row.sample_var, row.sample_dispersion_index], sample, atol=unit
    )


def test_the_dispersion_test_is_its_formula_with_adjusted_pvalues():
    series = [*oracles.simulate("gp", [0.3, 2, 0.08], 100, 20), [4, 4, 4]]
    test, x = ij.dispersion_test(series), series[0]
    centred = x - x.mean()
    rho = centred[1:] @ centred[:-1] / (centred @ centred)
    z = (x.var() / x.mean() - 1) / np.sqrt(2 * (1 + rho**2) / (100 * (1 - rho**2)))
    assert_allclose([test.statistic[0], test.pvalue[0]], [z, 2 * stats.norm.sf(abs(z))])
    assert_allclose(test.pvalue_fdr[:-1], multipletests(test.pvalue[:-1], method="fdr_bh")[1])
    assert (test.status[-1], np.isnan(test.pvalue_fdr[-1])) == ("constant", True)


def test_tests_on_an_edge_use_the_mixture():
    x = oracles.simulate("poisson", [0.2, 2], 80)[0]
    test = ij.lr_test([x, NO_MEMORY], "poisson", null="independence")
    independent = stats.poisson.logpmf(x[1:], x[1:].mean()).sum()
    assert_allclose(test.statistic, [2 * (ij.fit(x).llf - independent), 0])
    assert_allclose(test.pvalue, [stats.chi2.sf(test.statistic[0], 1) / 2, 1])
    inflated = ij.lr_test(X[0] % 9, "zip")
    assert inflated.pvalue == pytest.approx(stats.chi2.sf(inflated.statistic, 1) / 2)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_auto_picks_what_compare_marks_best(criterion):
    series = np.vstack([X[:3], oracles.simulate("poisson", [0.3, 2], 120, 4), np.zeros((1, 120))])
    table, auto = (
        ij.compare(series, criterion=criterion),
        ij.fit(series, "auto", criterion=criterion),
    )
    best = table[table.best]
    assert len(table) == 8 * 3
    assert auto.family.tolist() == [*best.family, "auto"]
    assert_allclose(best[criterion], table.groupby("series")[criterion].min().dropna())
    assert_allclose(auto.llf[:-1], best.llf)
    assert np.isnan(auto.params[auto.family == "poisson", 2]).all()
    assert table.lr[2] == pytest.approx(2 * (table.llf[2] - table.llf[0]))


def test_results_come_back_in_the_callers_kind_of_frame():
    frame = pl.DataFrame(
        {"unique_id": np.repeat([7, 8], 120), "ds": np.tile(np.arange(120), 2), "y": X[:2].ravel()}
    )
    fit = ij.fit(frame)
    for table in (fit.to_frame(), fit.forecast(1).to_frame(), ij.dispersion_test(frame).to_frame()):
        assert isinstance(table, pl.DataFrame)
        assert table["unique_id"].to_list() == [7, 8]


def test_summaries_show_the_numbers_and_keep_names_as_text():
    fit = ij.fit(pd.DataFrame({"<b>&": X[0], "\x1b[31m": X[1], "flat": 2}), "gp")
    one = str(fit["<b>&"].summary())
    for expected in (
        "coef",
        "std err",
        "[0.025",
        f"{fit.params[0, 1]:.4f}",
        f"{fit.bse[0, 2]:.4f}",
        f"{fit.aic[0]:.2f}",
    ):
        assert expected in one
    panel = fit.summary()
    assert "&lt;b&gt;&amp;" in panel._repr_html_()
    assert "<b>" not in panel._repr_html_() + fit["<b>&"].summary().as_html()
    assert "\x1b" not in str(panel)
    assert "every observed value is 2" in str(fit["flat"].summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.conf_int(95), "alpha must be between 0 and 1"),
        (lambda fit: fit.conf_int(method="exact"), "method must be one of"),
        (lambda fit: fit.conf_int(method="bootstrap", replications=10), "at least 39"),
        (lambda fit: ij.dispersion_test(X, alternative="less"), "alternative must be"),
        (lambda fit: ij.lr_test(X, "geometric"), "no Poisson case"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(ij.InputError, match=message):
        call(ij.fit(X[0]))
