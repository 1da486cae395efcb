"""`fit` as users call it: shapes, statuses, edges, and independence from the batch."""

import subprocess
import sys

import jax
import numpy as np
import optax
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

X = oracles.simulate("gp", [0.4, 1.5, 0.3], 120, n_series=6)
FAMILIES = ["poisson", "dp", "gp"]


def best_by_scipy(family, x, starts):
    bounds = [(0, 0.999), (1e-6, 1e4), (1e-2, 50) if family == "dp" else (-0.999, 0.999)]

    def loss(params):
        return min(-oracles.loglik(family, params, x), 1e10)

    runs = (
        optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds[: len(start)])
        for start in starts
    )
    return -min(run.fun for run in runs)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_estimate_is_a_maximum_with_exact_standard_errors(family):
    fit = ij.fit(X[0], family)
    value, gradient, hessian = oracles.exact_jet(family, fit.params, X[0])
    assert fit.status == "ok"
    assert fit.llf == pytest.approx(value, abs=1e-10)
    assert np.abs(gradient * fit.bse).max() < 1e-5
    assert_allclose(fit.cov, np.linalg.inv(-hessian), rtol=1e-6)


def test_shapes_follow_the_input():
    one, many = ij.fit(X[0], "gp"), ij.fit(X, "gp")
    assert (one.params.shape, one.cov.shape, type(one.llf), type(one.status)) == (
        (3,), (3, 3), float, str,
    )  # fmt: skip
    assert (many.params.shape, many.cov.shape, many.aic.shape) == ((6, 3), (6, 3, 3), (6,))
    assert_array_equal(many[0].params, one.params)
    assert many[[4, "2"]].series.tolist() == ["4", "2"]
    assert len(many[many.llf > np.median(many.llf)]) == 3


def test_the_table_has_one_row_a_series_in_input_order():
    frame = pd.DataFrame({"Ohio": X[0], "flat": 7, "007": X[1]})
    fit = ij.fit(frame, "poisson")
    table = fit.to_frame()
    assert list(table.columns) == [
        "series",
        "family",
        "method",
        "status",
        "message",
        "nobs",
        "alpha",
        "mu",
        "phi",
        "alpha_se",
        "mu_se",
        "phi_se",
        "llf",
        "aic",
        "bic",
    ]
    assert table.series.tolist() == ["Ohio", "flat", "007"]
    assert table.status.tolist() == ["ok", "constant", "ok"]
    assert table.mu[2] == fit["007"].params[1]
    assert table.bic[0] == pytest.approx(-2 * table.llf[0] + 2 * np.log(120))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_series_fits_the_same_alone_in_a_batch_and_shuffled(family):
    rng = np.random.default_rng(2)
    series = [rng.poisson(rng.gamma(2, 10 ** rng.uniform(-1, 2), 30 + n)) for n in range(70)]
    series += [[1, -1], [], [3] * 20 + [2000] + [3, 4] * 5]
    order = rng.permutation(len(series))
    batch, shuffled = ij.fit(series, family), ij.fit([series[row] for row in order], family)
    pairs = [(batch[order], shuffled), *((batch[n], ij.fit(series[n], family)) for n in (0, 9, 72))]
    for left, right in pairs:
        assert_array_equal(left.status, right.status)
        assert_allclose(left.params, right.params, rtol=1e-9)
        assert_allclose(left.bse, right.bse, rtol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_degenerate_series_get_a_status_and_a_reason(family):
    cases = {
        "constant": [[0] * 20, [7] * 20, [7, np.nan, 7]],
        "too_short": [[], [4], [1, 2], [np.nan] * 5, [1, np.nan, 2, np.nan, 3, np.nan]],
    }
    fit = ij.fit([*cases["constant"], *cases["too_short"], X[0]], family)
    assert fit.status.tolist() == [*(name for name, each in cases.items() for _ in each), "ok"]
    assert all(fit.message[:-1])
    assert np.isnan(fit.params[:-1]).all()


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (-3, "-3 at position 2 is negative"),
        (2.5, "2.5 at position 2 is not a whole number"),
        (1 + 1e-9, "1.000000001 at position 2 is not a whole number"),
        (np.inf, "inf at position 2 is infinite"),
        (10_000_001, "10000001 at position 2 is above the limit of 10,000,000"),
        (1e300, "above the limit"),
        ("many", "many.*2"),
    ],
)
def test_a_bad_value_makes_only_its_series_invalid(value, words):
    bad = [1, 0, value, 3, 1]
    with pytest.warns(ij.FitWarning, match="1 ok, 1 invalid") as caught:
        fit = ij.fit([bad, X[0].tolist()], "gp")
    assert len(caught) == 1
    assert pd.Series(fit.message[0]).str.contains(words).all()
    assert_array_equal(fit.params[1], ij.fit(X[0], "gp").params)
    with pytest.raises(ij.InputError, match=words):
        ij.fit(bad, "gp")


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.uint64, np.float16, np.float32])
def test_any_numeric_type_gives_the_same_fit(dtype):
    assert_array_equal(ij.fit(X.astype(dtype), "gp").params, ij.fit(X, "gp").params)


def test_a_transposed_array_gets_a_hint():
    with pytest.warns(ij.FitWarning, match="transposed"):
        ij.fit(X[:3].T, "gp")


def test_changing_the_array_afterwards_does_not_change_the_fit():
    x = X.astype(np.float32)
    fit = ij.fit(x, "poisson")
    before = fit.forecast(1).mean()
    x[:] = 0
    assert_array_equal(fit.forecast(1).mean(), before)


def test_a_gap_is_neither_zero_nor_closed_up():
    x = X[0].astype(float)
    x[[0, 17, 18, 60, 119]] = np.nan
    fit = ij.fit(x, "gp")
    assert fit.nobs == 115
    assert fit.llf == pytest.approx(oracles.loglik("gp", fit.params, x), abs=1e-10)


def test_at_alpha_zero_the_others_errors_are_those_of_independent_counts():
    x = np.array([0, 5, 1, 6, 0, 4, 1, 7] * 5)
    fit = ij.fit(x, "poisson")
    assert (fit.status, fit.params[0]) == ("boundary", 0)
    assert_allclose(fit.params[1], x[1:].mean())
    assert_allclose(fit.bse, [np.nan, np.sqrt(x[1:].mean() / 39)])


def test_a_series_that_only_falls_has_no_innovations():
    fit = ij.fit([20, 14, 11, 7, 6, 3, 3, 1], "poisson")
    assert fit.status == "boundary"
    assert_allclose(fit.params, [45 / 64, 0], atol=1e-6)
    assert_allclose(fit.bse, [np.sqrt(45 * 19 / 64**3), np.nan], rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "geometric"])
def test_a_long_step_onto_an_edge_is_recognised_as_one(family):
    fit = ij.fit([4] + [0] * 49, family)
    assert fit.status == "boundary"
    assert fit.message == "alpha is 0; mu is at the lower end of its range"


def test_a_series_that_only_rises_has_alpha_at_one():
    fit = ij.fit([0, 2, 3, 3, 6, 7, 9, 9, 12, 13], "poisson")
    assert (fit.status, "stationary" in fit.message) == ("boundary", True)
    assert_allclose(fit.params, [1, 13 / 9], atol=1e-6)


def test_variance_below_a_quarter_of_the_mean_puts_gp_on_its_edge():
    fit = ij.fit(np.random.default_rng(0).binomial(22, 0.9, 100), "gp")
    assert fit.status == "boundary"
    assert -1 < fit.params[2] < -0.999
    assert np.isnan(fit.bse[2])


@pytest.mark.parametrize("family", ["dp", "gp"])
def test_zeros_and_ones_reach_the_markov_chains_maximum_and_say_it_is_flat(family):
    x = np.array([0, 0, 1, 0, 0, 1, 0, 0, 0, 1, 0, 1, 0, 0, 0, 0, 0])
    fit = ij.fit(x, family)
    assert fit.status == "unidentified"
    assert fit.llf == pytest.approx(4 * np.log(0.25) + 12 * np.log(0.75), abs=1e-6)
    assert np.isnan(fit.bse[1:]).all()


def test_the_double_poisson_ridge_is_followed_to_its_end():
    x = [0, 0, 0, 9, 0, 0, 1, 0, 0, 0, 4, 0, 0, 0, 0, 14, 0, 0, 2, 0]
    fit = ij.fit(x, "dp")
    assert (fit.status, fit.params[1] < 1e-90) == ("boundary", True)
    assert fit.llf == pytest.approx(oracles.loglik("dp", fit.params, x), abs=1e-9)
    assert fit.llf > best_by_scipy("dp", x, [[0.05, 0.01, 0.05]])


def test_a_peak_at_a_shorter_support_is_found():
    x = [1, 2, 2, 3, 2, 1, 1, 2, 1, 1, 1, 2, 1, 2, 1, 2, 2, 1, 2, 3, 1, 2, 2, 3, 2]
    fit = ij.fit(x, "gp")
    assert fit.llf >= best_by_scipy("gp", x, [[0.01, 3.3, -0.9], [0.12, 3.0, -0.99]]) - 1e-6
    assert fit.params[0] == pytest.approx(0.121, abs=1e-3)


def test_many_series_fit_as_they_do_alone_in_the_shapes_made_for_many():
    x = np.r_[
        oracles.simulate("poisson", [0.3, 14.0], 200, n_series=250),
        oracles.simulate("poisson", [0.3, 38.0], 200, n_series=250),
    ]
    fit = ij.fit(x)
    for row in (0, 499):
        assert fit.llf[row] == pytest.approx(oracles.loglik("poisson", fit.params[row], x[row]))
        assert_allclose(fit.cov[row], ij.fit(x[row]).cov, rtol=1e-9)


def test_a_second_peak_in_alpha_is_found():
    x = np.random.default_rng(3).binomial(13, 0.77, 120)
    x = (
        x
        if np.corrcoef(x[1:], x[:-1])[0, 1] < 0
        else x[np.argsort(np.arange(120) % 2, kind="stable")]
    )
    fit = ij.fit(x, "poisson")
    assert fit.llf >= best_by_scipy("poisson", x, [[0.01, 10], [0.6, 4]]) - 1e-6
    assert fit.params[0] > 0.3


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "x",
    [
        [7, 7, 7, 6, 6],
        [0] * 10 + [5] + [0] * 10,
        [0] * 10 + [1],
        [3, 2, 4, 3, 3, 2000, 3, 4, 2, 3],
        [171, 190, 240, 201, 188, 230, 172, 199, 260, 215],
    ],
)
def test_inputs_that_break_other_tools_reach_a_maximum(family, x):
    fit = ij.fit(x, family)
    assert fit.status in ("ok", "boundary", "unidentified")
    if fit.params[-1] < 1e4:
        assert fit.llf == pytest.approx(oracles.loglik(family, fit.params, x), abs=1e-7)
    start = [0.2, np.mean(x), 1.0 if family == "dp" else 0.1][: len(fit.params)]
    assert fit.llf >= best_by_scipy(family, x, [start]) - 1e-6


@pytest.mark.parametrize("family", FAMILIES)
def test_counts_of_a_million_fit(family):
    rng = np.random.default_rng(0)
    x = [1_000_000]
    for _ in range(99):
        x.append(rng.binomial(x[-1], 0.5) + rng.poisson(500_000))
    fit = ij.fit(x, family)
    truth = {"poisson": [0.5, 5e5], "dp": [0.5, 5e5, 1], "gp": [0.5, 5e5, 0]}[family]
    assert fit.status == "ok"
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all()


@given(
    x=st.lists(st.sampled_from([0, 0, 0, 1, 1, 2, 3, 8, 11]), min_size=5, max_size=30),
    family=st.sampled_from(["dp", "gp"]),
)
def test_any_small_series_converges_to_at_least_the_poisson_fit(x, family):
    fit, simpler = ij.fit(x, family), ij.fit(x, "poisson")
    if len(set(x)) > 1:
        assert fit.status in ("ok", "boundary", "unidentified")
        assert fit.llf >= simpler.llf - 1e-6


def test_moment_estimators_are_the_papers_formulas():
    x = X[0].astype(float)
    centred, mean, variance = x - x.mean(), x.mean(), x.var(ddof=1)
    rho = centred[1:] @ centred[:-1] / (centred @ centred)
    index = rho * variance / mean - rho + variance / mean
    phi = (index - np.sqrt(index)) / index
    slope, level = np.polyfit(x[:-1], x[1:], 1)
    rest = ((x[1:] - slope * x[:-1] - level) ** 2 - slope * (1 - slope) * x[:-1]).mean()
    mu = (1 - rho) * (1 - phi) * mean
    expected = {
        ("poisson", "yw"): [rho, (1 - rho) * mean],
        ("dp", "yw"): [rho, (1 - rho) * mean, mean / (variance * (1 + rho) - mean * rho)],
        ("gp", "yw"): [rho, mu, phi],
        ("poisson", "cls"): [slope, level],
        ("dp", "cls"): [slope, level, level / rest],
        ("gp", "cls"): [slope, mu, 1 - mu / level],
    }
    for (family, method), params in expected.items():
        fit = ij.fit(x, family, method=method)
        assert_allclose(fit.params, params, rtol=1e-10)
        assert fit.llf == pytest.approx(oracles.loglik(family, params, x))


def test_a_moment_estimate_outside_the_space_is_reported_as_it_is():
    fit = ij.fit([0, 5] * 10, "poisson", method="yw")
    assert (fit.status, fit.params[0]) == ("inadmissible", pytest.approx(-0.95))
    assert "alpha = -0.95 is outside its range [0, 1)" in fit.message


def test_lbfgs_reaches_newtons_maximum_on_edges_too():
    x = np.vstack([X[:3, :48], [0, 5, 1, 6, 0, 4, 1, 7] * 6])
    newton, lbfgs = ij.fit(x, "gp"), ij.fit(x, "gp", optimizer=optax.lbfgs())
    assert_array_equal(lbfgs.status, newton.status)
    assert_allclose(lbfgs.params, newton.params, atol=1e-5)


def test_an_optimizer_that_stops_short_is_not_rescued():
    x = [0, 5, 1, 6, 0, 4, 1, 7] * 6
    fit = ij.fit(x, "poisson", optimizer=optax.sgd(1e-9))
    assert fit.status == "not_converged"
    assert fit.llf == pytest.approx(oracles.loglik("poisson", fit.params, x))
    assert fit.llf < ij.fit(x, "poisson").llf - 1


def test_no_global_setting_changes_and_strict_ones_do_no_harm():
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        assert ij.fit(X[0], "dp").status == "ok"
    assert jax.numpy.zeros(1).dtype == np.float32


def test_importing_the_package_imports_nothing_heavy():
    code = "import sys, inarjax; print({'jax', 'numpy', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_small_fit_of_large_counts_loads_none_of_scipys_slow_modules():
    fit = "ij.fit(np.random.default_rng(0).poisson(200, (3, 50)), 'gp')"
    loaded = "{'scipy.fft', 'scipy.special'} & set(sys.modules)"
    code = f"import sys, numpy as np, inarjax as ij; {fit}; print({loaded})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "gamma"}, "family must be one of auto, poisson"),
        ({"method": "mle"}, "method must be one of"),
        ({"lags": [1, 1]}, "lags must be"),
        ({"lags": 4}, "lags must be"),
        ({"fixed": {"phi": 0}}, "poisson has only alpha, mu"),
        ({"fixed": {"alpha": 2}}, r"alpha = 2 is outside its range \[0, 1\)"),
        ({"method": "yw", "lags": 2}, "not supported with lags"),
        ({"optimizer": "adam"}, "optax optimizer"),
        ({"device": "tpu"}, "device='tpu' is not available"),
        ({"season": 1}, "season must be"),
        ({"exog": np.zeros(7)}, "exog has shape"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises(ij.InputError, match=message):
        ij.fit(X, **arguments)
