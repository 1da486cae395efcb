"""Parameters with one value for the panel."""

import dask.dataframe as dd
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

X = ij.simulate("gp", [[0.4, mu, 0.25] for mu in (0.7, 1.5, 2.5)], length=50, seed=0)


def long(x):
    ids = np.repeat([f"s{row:03}" for row in range(len(x))], x.shape[1])
    return pd.DataFrame(
        {"unique_id": ids, "ds": np.tile(np.arange(x.shape[1]), len(x)), "y": x.ravel()}
    )


def test_it_is_the_joint_maximum_with_the_joint_hessian():
    fit = ij.fit(X, "gp", shared=["alpha", "phi"])

    def joint(p):
        return sum(
            oracles.loglik("gp", [p[0], mu, p[1]], x) for mu, x in zip(p[2:], X, strict=True)
        )

    best = np.r_[fit.params[0, [0, 2]], fit.params[:, 1]]
    cov = np.linalg.inv(-approx_hess3(best, joint))
    assert_allclose(fit.llf.sum(), joint(best), rtol=1e-12)
    assert_allclose(approx_fprime(best, joint, centered=True), 0, atol=2e-5)
    for row in range(3):
        own = [0, 2 + row, 1]
        assert_allclose(fit.cov[row], cov[np.ix_(own, own)], rtol=2e-4, atol=1e-8)
    assert_allclose(fit.aic, 2 - 2 * fit.llf)
    assert "for the panel" in str(fit.summary())


def test_sharing_everything_is_one_long_series_with_gaps():
    x = np.vstack([X, np.zeros(50)])
    promotion = np.arange(50) % 5 == 0
    end_to_end = np.pad(x, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
    one = ij.fit(end_to_end, "nb", exog=np.tile(np.r_[promotion, 0], 4))
    fit = ij.fit(x, "nb", exog=promotion, shared=list(one.param_names))
    assert_allclose(fit.params, [one.params] * 4, atol=1e-6)
    assert_allclose(fit.bse, [one.bse] * 4, rtol=1e-5)


def test_a_shared_value_on_its_edge_is_said_to_be():
    x = np.tile([0, 5, 1, 6, 0, 4, 1, 7], (2, 3)) * [[1], [2]]
    fit = ij.fit(x, shared=["alpha"])
    assert_array_equal(fit.status, "boundary")
    assert_array_equal(fit.message, "for the panel, alpha is at the lower end of its range")
    assert_allclose(fit.params[:, 1], x[:, 1:].mean(1))
    assert np.isnan(fit.bse[:, 0]).all()


def test_bad_series_take_no_part():
    x = np.vstack([X, np.full(50, 2), np.full(50, -1), np.r_[1, np.full(49, np.nan)]])
    fit = ij.fit(x, "gp", shared=["alpha"])
    assert list(fit.status[3:]) == ["constant", "invalid", "too_short"]
    assert_allclose(fit.params[:3], ij.fit(X, "gp", shared=["alpha"]).params, atol=1e-7)


def test_a_level_can_be_shared_and_auto_chooses_for_the_panel():
    true = [0.2, np.log(0.4), 1.0, 0.55, 0.7]
    x = ij.simulate("nb", true, length=150, n_series=12, level=True, seed=1)
    names = ["alpha", "intercept", "level_weight", "level_discount"]
    fit = ij.fit(x, "auto", level=True, shared=names)
    assert set(fit.family) == {"negative_binomial"}
    found = dict(zip(fit.param_names, zip(fit.params[0], fit.bse[0], strict=True), strict=True))
    for name, value in zip(names, np.delete(true, 2), strict=True):
        assert abs(found[name][0] - value) < 3 * found[name][1]


@pytest.mark.parametrize("options", [{"shared": ["alpha"]}, {"pool": True, "level": True}])
def test_on_dask_the_partitions_are_fitted_together(options):
    x = ij.simulate("poisson", [[0.3, mu] for mu in np.linspace(1, 4, 7)], length=30, seed=2)
    fit = ij.fit(long(x), **options)
    table = dd.from_pandas(long(x), npartitions=6)
    found = ij.forecast_dask(table, h=2, **options).compute(scheduler="sync")
    assert_allclose(
        found.sort_values(["series", "step"])["mean"], fit.forecast(2).mean().ravel(), 1e-6
    )


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: ij.fit(X, shared=["phi"]), "has only alpha, mu"),
        (lambda: ij.fit(X, shared=3), "list of names"),
        (lambda: ij.fit(X, shared="alpha", fixed={"alpha": 0}), "both fixed and shared"),
        (lambda: ij.fit(X, pool=True, cov_type="opg"), "pool is not supported with cov_type"),
        (lambda: ij.fit(X, shared="alpha").conf_int(method="profile"), "not supported with shared"),
        (lambda: ij.fit(X, pool=True).forecast(1, replications=9), "not supported with shared"),
        (lambda: ij.fit(X[:, :3], pool=True, level=True), "counts to explain"),
    ],
)
def test_what_cannot_be_done_is_refused(call, text):
    with pytest.raises(ij.InputError, match=text):
        call()
