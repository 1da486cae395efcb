"""`fit(bias_correction=True)`."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

X = oracles.simulate("gp", [0.4, 1.5, 0.2], 100, n_series=3)


@pytest.mark.parametrize("cov_type", ["observed", "expected"])
def test_the_estimates_move_with_their_errors_and_the_maximum_stays(cov_type):
    plain, fit = ij.fit(X, "gp"), ij.fit(X, "gp", bias_correction=True, cov_type=cov_type)
    # The correction's sums stop at a lost mass of 1e-7.
    assert_allclose(plain.params - fit.params, ij.asymptotic_bias("gp", plain.params) / 99, 1e-3)
    assert_array_equal([fit.llf, fit.aic], [plain.llf, plain.aic])
    if cov_type == "expected":
        information = 99 * ij.expected_information("gp", fit.params[0])
    else:
        information = -oracles.exact_jet("gp", fit.params[0], X[0])[2]
    assert_allclose(fit.cov[0], np.linalg.inv(information), rtol=1e-6)


def test_gaps_leave_less_of_the_bias_that_memory_causes():
    gappy = np.where(np.arange(100) % 4 == 3, np.nan, X[0])
    plain, fit = ij.fit(gappy, "gp"), ij.fit(gappy, "gp", bias_correction=True)
    unbroken = ij.asymptotic_bias("gp", plain.params)[0] / 50
    assert 0.2 < (plain.params[0] - fit.params[0]) / unbroken < 0.8


def test_fixed_parameters_stay_and_add_no_bias():
    # With alpha at 0 the estimate is a mean of independent counts.
    fit = ij.fit(X, "geometric", fixed={"alpha": 0}, bias_correction=True)
    assert_allclose(fit.params, np.c_[np.zeros(3), X[:, 1:].mean(1)], rtol=1e-7)
    assert np.isnan(fit.bse[:, 0]).all()


@pytest.mark.parametrize("family", ["dp", "gp"])
def test_short_series_stay_in_the_space_and_edge_fits_are_left_alone(family):
    x = oracles.simulate("gp", [0.5, 0.3, 0.1], 14, n_series=30)
    plain, fit = ij.fit(x, family), ij.fit(x, family, bias_correction=True)
    inside = plain.status == "ok"
    assert_array_equal(fit.status, plain.status)
    assert_array_equal(fit.params[~inside], plain.params[~inside])
    assert_array_equal(fit.message[~inside], plain.message[~inside])
    for one, before, counts in zip(fit[inside], plain[inside], x[inside], strict=True):
        assert one.llf - 1.93 < oracles.loglik(family, one.params, counts) <= one.llf + 1e-9
        assert (one.params == before.params).all() == ("not corrected" in one.message)
    assert np.isfinite(fit[inside].process().mean()).all()


def test_a_correction_that_would_leave_the_space_is_cut_and_says_so():
    x = oracles.simulate("dp", [0.5, 1.0, 2.0], 15, n_series=40)
    plain, fit = ij.fit(x, "dp"), ij.fit(x, "dp", bias_correction=True)
    cut = np.array([text.startswith("1/2 of the bias") for text in fit.message])
    assert cut.any()
    half = ij.asymptotic_bias("dp", plain.params[cut]) / 28
    assert_allclose(plain.params[cut] - fit.params[cut], half, rtol=1e-3)


def test_large_counts_are_left_alone_and_say_so():
    fit = ij.fit(
        [X[0], ij.simulate("poisson", [0.5, 9000], length=100, seed=0)], bias_correction=True
    )
    assert fit.message[0] == ""
    assert "not corrected: the process reaches counts above 4,096" in fit.message[1]


def test_choices_and_profile_intervals_are_those_of_the_maximum(tmp_path):
    plain = ij.fit(X[:1], "auto", candidates=["poisson", "gp"])
    ij.fit(X[:1], "auto", candidates=["poisson", "gp"], bias_correction=True).save(
        tmp_path / "fit.inar"
    )
    fit = ij.load(tmp_path / "fit.inar")
    assert_array_equal(fit.family, plain.family)
    ends = (each[0].conf_int(0.9, method="profile") for each in (fit, plain))
    assert_allclose(*ends, rtol=1e-4)


def test_the_bootstrap_corrects_each_replica():
    x = ij.simulate("poisson", [0.6, 1.0], length=30, seed=1)
    plain, fit = ij.fit(x), ij.fit(x, bias_correction=True)
    before, after = (
        each.conf_int(0.5, method="bootstrap", replications=199)[0].mean() - each.params[0]
        for each in (plain, fit)
    )
    assert after - before > 0.5 * (fit.params[0] - plain.params[0]) > 0


@pytest.mark.parametrize("options", [{"method": "yw"}, {"lags": 2}, {"trend": True}])
def test_other_models_and_estimators_are_refused(options):
    with pytest.raises(ij.InputError, match="bias_correction is not supported with"):
        ij.fit(X, bias_correction=True, **options)
