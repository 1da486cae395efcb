"""Maxima at infinity, on kinks, and behind a nearer peak."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")


def test_one_count_in_eight_years_is_recognised_as_separation():
    x = np.zeros(416)
    x[200] = 1
    fit = ij.fit(x, season=52)
    assert fit.status == "unidentified"
    assert "separate the periods" in fit.message
    # At best only that week of each year has arrivals, at a rate of 1 in 8.
    assert fit.llf == pytest.approx(np.log(1 / 8) - 1, abs=1e-5)
    assert np.isnan(fit.bse[1:]).all()
    others = oracles.simulate("poisson", [0.3, 2.0], 416, n_series=2)
    spread = ij.fit(np.vstack([others, x]), season=52).summary()._tables[2]
    assert all(abs(float(row[2])) < 10 for row in spread.rows)


def test_a_dummy_for_days_without_arrivals_costs_only_its_own_standard_error():
    closed = np.arange(280) % 7 == 6
    x = ij.simulate("poisson", [0.4, 1.0, -30], length=280, exog=closed, seed=0)
    fit, held = (
        ij.fit(x, exog={"closed": closed}, fixed=each) for each in ({}, {"beta_closed": -25})
    )
    assert fit.status == "unidentified"
    assert fit.message.endswith("from the rest, so the likelihood is flat in beta_closed")
    assert_allclose(fit.params[:2], held.params[:2], atol=1e-5)
    assert_allclose(fit.bse, held.bse, rtol=1e-5)


def test_a_maximum_on_a_kink_is_a_boundary_that_no_nearby_point_beats():
    rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(48) / 12
    x = (rng.random((12, 48)) < 0.2).astype(float)
    exog, fit = np.column_stack([np.sin(angle), np.cos(angle)]), ij.fit(x, "gp", season=12)
    assert "not_converged" not in fit.status
    on_kink = np.flatnonzero(["kink" in message for message in fit.message])
    assert len(on_kink) >= 6
    for row in on_kink:
        alpha, intercept, phi, *betas = fit.params[row]
        assert fit.llf[row] == pytest.approx(
            oracles.loglik("gp", [alpha, 1.0, phi], x[row], (1,), intercept + exog @ betas)
        )
    # With no season at all every period's jump meets in one point, and not all sides are tried.
    on_kink = on_kink[abs(fit.params[on_kink, 3:]).max(1) > 1e-6]
    assert len(on_kink) >= 5
    nearby = fit.params[on_kink] + rng.normal(size=(400, len(on_kink), 5)) * 1e-5
    nearby[..., 0] = np.abs(nearby[..., 0])
    assert (ij.loglik("gp", nearby, x[on_kink], exog=exog) < fit.llf[on_kink] + 1e-6).all()
    with pytest.warns(ij.FitWarning, match="doubtful fit"):
        assert "kink" in fit[int(on_kink[0])].forecast(2).message


def test_few_seasonal_fits_of_car_parts_fail_to_converge(data_file):
    fit = ij.fit(ij.read(data_file("carparts.csv")).values[::8], "gp", season=12)
    assert np.mean(fit.status == "not_converged") < 0.01


@pytest.mark.parametrize("family", ["gp", "nb"])
def test_a_small_order_after_a_large_one_need_not_be_its_survivors(family):
    x = np.zeros(84)
    x[[6, 20, 33, 50, 51, 70]] = 2, 2, 9, 42, 15, 2
    assert ij.fit(x, family).llf >= ij.fit(x, family, fixed={"alpha": 0}).llf - 1e-9


def test_double_poisson_finds_the_best_pair_of_counts_to_narrow_to():
    x = [32, 34, 30, 26, 28, 26, 26, 25, 27, 27, 26, 28, 27, 31, 27, 30, 32, 29, 28, 26, 26]
    assert ij.fit(x, "dp").llf > oracles.loglik("dp", [0.1752, 23.007, 1237.8], x) - 1e-4


def test_a_period_midway_between_two_jumps_is_on_the_side_that_was_scored():
    fit = ij.fit(np.isin(np.arange(51), [23, 31, 41]).astype(float), "gp", trend=True)
    assert_allclose(-np.nansum(fit.diagnostics().log_score), fit.llf, rtol=1e-7)


def test_large_orders_allow_a_maximum_with_a_few_survivors():
    fit = ij.fit([0, 500, 3, 0, 500, 20, 0, 500] + [0] * 22, "gp")
    assert fit.llf == pytest.approx(-50.7953, abs=1e-4)
    assert fit.params[0] == pytest.approx(0.00274, abs=1e-5)


@pytest.mark.parametrize(("times", "llf"), [(5, -254.6368), (20, -1019.0329)])
def test_so_do_they_in_a_long_series(times, llf):
    fit = ij.fit(([0, 500, 3, 0, 500, 20, 0, 500] + [0] * 22) * times, "gp")
    assert fit.llf == pytest.approx(llf, abs=1e-4)
    assert fit.params[0] == pytest.approx(0.002752, abs=5e-6)


@pytest.mark.parametrize("family", ["gp", "nb", "zip", "zinb"])
def test_no_small_alpha_is_better_on_long_lumpy_series(family):
    rng, shape = np.random.default_rng(0), (60, 400)
    large = rng.random(shape) < 0.3
    x = np.where(large, rng.integers(100, 1000, shape), rng.geometric(0.2, shape))
    x *= rng.random(shape) < 0.1
    x[:30, 1:] += rng.binomial(x[:30, :-1], 0.01 * (rng.random((30, 399)) < 0.5))
    held = [ij.fit(x, family, fixed={"alpha": each}).llf for each in (0, 5e-4, 15e-4, 4e-3)]
    assert (ij.fit(x, family).llf > np.max(held, 0) - 1e-4).all()


@pytest.mark.parametrize("options", [{}, {"trend": True}, {"lags": 2}, {"method": "ml"}], ids=str)
@pytest.mark.parametrize(("inflated", "plain"), [("zip", "poisson"), ("zinb", "nb")])
def test_no_zero_inflation_is_the_plain_family_however_large_the_counts(inflated, plain, options):
    rng = np.random.default_rng(0)
    x = rng.poisson([[3], [40], [90]], (3, 60)) * (rng.random((3, 60)) < 0.9)
    held = {"phi": 0.001} if plain == "nb" else {}
    found = ij.fit(x, inflated, fixed={"pi": 0, **held}, **options)
    right = ij.fit(x, plain, fixed=held, **options)
    others = [name != "pi" for name in found.param_names]
    assert_allclose(found.llf, right.llf, rtol=1e-10)
    assert_allclose(found.params[:, others], right.params, rtol=1e-7)
    assert_allclose(found.bse[:, others], right.bse, rtol=1e-6)
    assert_array_equal(found.forecast(2).ppf(0.9), right.forecast(2).ppf(0.9))
