"""The semiparametric family, against plain convolutions and a fine grid of EM fits."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import inarjax as ij
from inarjax.families import Semiparametric
from inarjax.likelihood.kernels import transition_channels
from inarjax.models.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

FREE = "semiparametric"
X = oracles.simulate("gp", [0.4, 1.0, 0.2], 60, n_series=6).astype(float)
X[0, [7, 30]] = np.nan


def design(alphas, x, size, lags=(1,)):
    """P(x[t] | the counts before it, and the innovation), for each complete transition."""
    rows = []
    for t in range(max(lags), len(x)):
        after, *before = x[[t, *(t - lag for lag in lags)]]
        if not np.isnan(after + sum(before)):
            survivors = np.eye(int(after) + 1)[0]
            for units, alpha in zip(before, alphas, strict=True):
                survivors = np.convolve(survivors, np.exp(oracles.log_binomial(int(units), alpha)))
            rows.append(np.pad(survivors[int(after) :: -1], (0, size))[:size])
    return np.array(rows)


def loglik(params, x, lags=(1,)):
    pmf = params[len(lags) :]
    return np.log(design(params[: len(lags)], x, len(pmf), lags) @ pmf).sum()


@pytest.mark.parametrize("lags", [(1,), (1, 3), (1, 2, 3)])
def test_the_fit_meets_the_conditions_for_a_maximum(lags):
    fit = ij.fit(X[:3], FREE, lags=lags)
    for x, params, llf in zip(X, fit.params, fit.llf, strict=False):
        alphas, pmf = np.split(params, [len(lags)])
        table = design(alphas, x, len(pmf), lags)
        assert_allclose([pmf.sum(), llf], [1, loglik(params, x, lags)], rtol=1e-10)
        assert (table / (table @ pmf)[:, None]).mean(0).max() < 1 + 1e-5
        for alpha, step in zip(alphas, 1e-4 * np.eye(len(params)), strict=False):
            assert loglik(params + step, x, lags) < llf
            assert alpha == 0 or loglik(params - step, x, lags) < llf


def test_it_finds_the_highest_of_several_peaks():
    x, rough = oracles.simulate("poisson", [0.6, 3.0], 25, n_series=5).astype(float), 0
    for values, llf in zip(x, ij.fit(x, FREE).llf, strict=True):
        size = int(values.max()) + 1
        tables = np.array([design([alpha], values, size) for alpha in np.arange(0, 0.95, 0.013)])
        pmf = np.ones((len(tables), size, 1))
        for _ in range(300):
            pmf *= (tables / (tables @ pmf)).mean(1)[..., None]
        profile = np.log(tables @ pmf).sum((1, 2))
        assert profile.max() - 1e-9 <= llf < profile.max() + 0.05
        rough += np.sum(np.diff(np.sign(np.diff(profile))) < 0) > 1
    assert rough >= 3


def test_standard_errors_invert_the_curvature_on_the_simplex():
    x = ij.simulate(FREE, [0.4, 0.5, 0.2, 0.3], length=300, seed=0).astype(float)
    fit = ij.fit(x, FREE)
    assert (fit.params[1:4] > 0).all()
    assert not fit.params[4:].any()
    assert np.isnan(fit.bse[4:]).all()
    moves = 1e-4 * np.array([[1, 0, 0, 0], [0, -1, 1, 0], [0, -1, 0, 1]])

    def bend(a, b):
        return sum(
            s * t * loglik(fit.params[:4] + s * a + t * b, x) for s in (1, -1) for t in (1, -1)
        )

    information = -np.array([[bend(a, b) for a in moves] for b in moves]) / 4
    assert_allclose(fit.cov[:4, :4], moves.T @ np.linalg.solve(information, moves), rtol=1e-4)
    assert_allclose(fit.aic, 2 * 3 - 2 * fit.llf)
    assert (abs(fit.params[:4] - [0.4, 0.5, 0.2, 0.3]) < 3 * fit.bse[:4]).all()
    ends = fit.conf_int(method="bootstrap", replications=199)
    assert_allclose(ends[:4], fit.conf_int()[:4], atol=0.03)
    assert_allclose(ij.loglik(FREE, fit.params[:4], x), fit.llf)


def test_at_independence_it_is_the_histogram():
    fit = ij.fit(X[1], FREE, fixed={"alpha": 0})
    assert_allclose(fit.params[1:], np.bincount(X[1, 1:].astype(int)) / 59, atol=1e-7)


def test_forecasts_and_checks_after_saving(tmp_path):
    ij.fit(X, FREE).save(tmp_path / "fit.inar")
    fit = ij.load(tmp_path / "fit.inar")
    alpha, *pmf = fit.params[2]
    matrix = np.array(
        [np.convolve(stats.binom.pmf(range(60), units, alpha), pmf)[:60] for units in range(60)]
    )
    expected = [np.linalg.matrix_power(matrix, h)[int(X[2, -1])] for h in (1, 2, 3)]
    assert_allclose(fit[2].forecast(3).pmf(np.arange(60)[:, None]).T, expected, atol=1e-12)
    assert_allclose(fit[2].forecast(3).mean(), np.dot(expected, range(60)))
    assert_allclose(fit[2].forecast(3, replications=40).mean(), fit[2].forecast(3).mean(), rtol=0.1)
    assert_allclose(-np.nansum(fit.diagnostics().log_score, axis=1), fit.llf)
    assert_allclose(fit.to_frame().p_1, fit.params[:, 2])


def test_steps_too_unlikely_for_a_transform_keep_their_probability():
    params, steps = np.array([0.7, 0.2, 0.5, 0, 0.5]), np.array([[30, 40, 1], [2, 1, 5], [0, 0, 1]])
    with np.errstate(divide="ignore"):
        expected = [loglik(params, x, (1, 2)) for x in steps]
        each = np.tile(params[:, None], 3)
        found = transition_channels(
            Model(Semiparametric(2), (1, 2)), each, steps[:, 1::-1], steps[:, 2]
        )[0]
    assert_allclose(found, expected, rtol=1e-12)


def test_a_process_takes_as_many_probabilities_as_it_is_given():
    params = [0.4, 0.5, 0.1, 0.4]
    assert_allclose(ij.Process("semiparametric", params).mean(), 0.9 / 0.6)
    path = ij.sample_path(jax.random.key(0), "semiparametric", params, length=4000)
    assert_allclose(path.mean(), 0.9 / 0.6, atol=0.1)
    with pytest.raises(ij.InputError, match="not supported with the semiparametric"):
        ij.expected_information("semiparametric", params)


def test_each_series_stands_alone():
    fit = ij.fit([X[1], [0, 127, 0, 3], [0, 128, 0, 3], [1, 2], [2, 2, 2], [5, 4, 2, 1, 0]], FREE)
    assert list(fit.status[1:]) == ["boundary", "invalid", "too_short", "constant", "ok"]
    assert "128 is above the limit of 127" in fit.message[2]
    assert_allclose(fit.params[1, [1, 4, 128]], 1 / 3)
    assert_allclose(fit.params[5, :2], [7 / 12, 1])
    alone = ij.fit(X[1], FREE)
    assert_allclose(fit.params[0, : len(alone.params)], alone.params, atol=1e-7)
    assert_allclose(fit.aic[0], alone.aic)


def test_the_test_of_a_family():
    pairs = ij.simulate(FREE, [0.2, 0.5, 0, 0.5], length=100, seed=0)
    x = [pairs, *oracles.simulate("poisson", [0.3, 1.0], 100, n_series=8), [1, 1, 1]]
    test = ij.lr_test(x, FREE, replications=39)
    assert_allclose(test.statistic, 2 * (ij.fit(x, FREE).llf - ij.fit(x).llf))
    assert test.pvalue[0] == 1 / 40
    assert 0.25 < test.pvalue[1:-1].mean() < 0.75
    assert (test.status[-1], np.isnan(test.pvalue[-1])) == ("constant", True)
    assert np.isnan(ij.lr_test([1, 1, 1], FREE).pvalue)
    once, again = (ij.lr_test(X[1], FREE, null="gp", replications=19, seed=3) for _ in range(2))
    assert once.pvalue == again.pvalue
    assert_allclose(once.statistic, 2 * (ij.fit(X[1], FREE).llf - ij.fit(X[1], "gp").llf))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ij.fit(X, FREE, trend=True), "not supported with covariates"),
        (lambda: ij.fit(X, FREE, fixed={"p_0": 0.5}), "not supported with fixed probabilities"),
        (lambda: ij.fit(X, FREE, cov_type="opg"), "not supported with cov_type"),
        (lambda: ij.fit(X, FREE, method="yw"), "not supported with the semiparametric"),
        (lambda: ij.fit(X, FREE).conf_int(method="profile"), "not supported with the semipara"),
        (lambda: ij.mle(FREE, X[1]), "not supported with the semiparametric"),
        (lambda: ij.fit(np.tile([0, 127, 3], (20_000, 1)), FREE), "fit it in parts"),
        (lambda: ij.simulate(FREE, [0.5, 1.0], length=5), "2 to 128 probabilities"),
        (lambda: ij.simulate(FREE, [0.5, 0, 0], length=5), "all 0"),
        (lambda: ij.lr_test(X, FREE, null=FREE), "null must be a parametric family"),
        (lambda: ij.lr_test(X, "gp", null="nb"), "tested against family='semiparametric'"),
        (lambda: ij.lr_test(X, FREE, replications=0), "replications"),
    ],
)
def test_what_is_refused(call, cause):
    with pytest.raises(ij.InputError, match=cause):
        call()


def test_the_iceberg_orders_reach_the_published_maximum(data_file):
    x = np.asarray(ij.read(data_file("iceberg.csv")).values[0], float)
    fit, pmf = ij.fit(x, FREE), [0.69741, 0.25008, 0.04383, 0.00494]
    # The published probabilities stop at 3: the rest is shared out as well as it can be.
    table, tail = design([0.52723], x, 8), np.ones(4)
    for _ in range(200):
        tail *= table[:, 4:].T @ (1 / (table @ np.r_[pmf, tail]))
        tail *= (1 - sum(pmf)) / tail.sum()
    assert_allclose(fit.llf, loglik(fit.params, x))
    assert 0 < fit.llf - np.log(table @ np.r_[pmf, tail]).sum() < 0.01
    assert_allclose(fit.params[0], 0.52753, atol=1e-5)


def test_no_family_fits_a_car_part_better(data_file):
    x = np.asarray(ij.read(data_file("carparts.csv")).values, float)[::12]
    free = ij.fit(x, FREE)
    assert set(free.status) == {"ok", "boundary"}
    for family in ("gp", "zip"):
        assert (free.llf > ij.fit(x, family).llf - 1e-8).all()
