"""Forecast distributions, checks and backtests against brute-force chains."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf, pacf

import inarjax as ij
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.options import FitOptions
from inarjax.estimation.request import Request

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

X = oracles.simulate("gp", [0.4, 1.5, 0.3], 60, n_series=4)
COUNTS = np.arange(160)
MODELS = [
    ("poisson", [0.6, 2.0]),
    ("poisson", [0.0, 2.0]),
    ("gp", [0.5, 1.0, 0.4]),
    ("gp", [0.5, 1.3, -0.4]),
    ("dp", [0.4, 3.0, 2.0]),
    ("dp", [0.3, 1e-100, 0.002]),
    ("nb", [0.5, 2.0, 0.7]),
    ("nb", [0.5, 2.0, 1e-9]),
    ("geometric", [0.5, 1.5]),
    ("zip", [0.5, 4.0, 0.4]),
    ("zinb", [0.5, 3.0, 0.3, 0.4]),
]


def at(family, params, x, lags=1, exog=None):
    """A fit that has the given parameters."""
    request = Request.of(FitOptions, {"exog": exog, "lags": lags})
    panel, regressors = request.load(x)
    estimates = Estimates.empty(request.specify(regressors, family), panel, len(panel))
    estimates.params[:], estimates.status[:], estimates.nobs[:] = params, 0, 100
    return ij.Fit(estimates)


@pytest.mark.parametrize(("family", "params"), MODELS)
def test_steps_and_totals_match_the_brute_force_chain(family, params):
    matrix = oracles.transition_matrix(family, params, len(COUNTS))
    forecast = at(family, params, [[1, 5, 7], [4, np.nan, np.nan], [2, 2, 0]]).forecast(3)
    found, totals = forecast.pmf(COUNTS[:, None, None]), forecast.total().pmf(COUNTS[:, None])
    for row, (last, gap) in enumerate([(7, 0), (4, 2), (0, 0)]):
        steps = np.array([np.linalg.matrix_power(matrix, gap + h)[last] for h in (1, 2, 3)])
        assert_allclose(found[:, row].T, steps, atol=1e-10, rtol=0)
        assert_allclose(forecast.mean()[row], steps @ COUNTS)
        assert_allclose(forecast.var()[row], steps @ COUNTS**2 - (steps @ COUNTS) ** 2)
        paths = np.einsum("a,ab,bc->abc", steps[0, :90], matrix[:90, :90], matrix[:90, :90])
        sums = np.bincount(np.indices(paths.shape).sum(0).ravel(), paths.ravel())
        assert_allclose(totals[:90, row], sums[:90], atol=1e-10, rtol=0)


def test_two_lags_with_covariates_match_enumeration():
    size, ahead = 26, np.array([0.5, -1.0, 1.0])
    fit = at("poisson", [0.3, 0.25, 0.1, 0.4], [1, 0, 3, 2], [1, 2], np.zeros(4))
    forecast, counts = fit.forecast(3, exog=ahead), np.arange(size)

    def step(shift):
        arrivals = stats.poisson.pmf(counts, np.exp(0.1 + 0.4 * shift))
        first, second = (stats.binom.pmf(counts, counts[:, None], alpha) for alpha in (0.3, 0.25))
        return np.array(
            [[np.convolve(np.convolve(a, b), arrivals)[:size] for a in first] for b in second]
        )

    paths = np.einsum("a,ab,abc->abc", step(0.5)[3, 2], step(-1.0)[2], step(1.0))
    margins = [paths.sum((1, 2)), paths.sum((0, 2)), paths.sum((0, 1))]
    sums = np.bincount(np.indices(paths.shape).sum(0).ravel(), paths.ravel())
    assert_allclose(forecast.pmf(counts[:, None]).T, margins, atol=1e-10, rtol=0)
    assert_allclose(forecast.total().pmf(counts), sums[:size], atol=1e-10, rtol=0)
    assert forecast.total().var() == pytest.approx(
        np.cov(np.arange(len(sums)), aweights=sums, ddof=0)
    )
    assert forecast.message == ""


def test_a_gap_inside_the_last_lags_is_said_to_be_approximate():
    fit = at("poisson", [0.3, 0.25, 1.0], [1, 0, 3, np.nan, 2], [1, 2])
    forecast = fit.forecast(1)
    assert "approximate" in forecast.message
    assert_allclose(forecast.mean(), [0.3 * 2 + 0.25 * (0.3 * 3 + 1) + 1])


def test_large_counts_and_a_distant_spike_at_zero():
    counts = np.arange(49_000, 51_500)
    forecast = at("poisson", [0.5, 25_000], [[1, 50_400]]).forecast(1)
    exact = np.convolve(
        stats.binom.pmf(np.arange(23_000, 27_000), 50_400, 0.5),
        stats.poisson.pmf(np.arange(23_000, 27_000), 25_000),
    )
    assert_allclose(forecast.pmf(counts[:, None, None]).ravel(), exact[counts - 46_000], atol=1e-11)
    assert at("zip", [0.0, 5000, 1e-7], [1, 2]).forecast(1).pmf(0) == pytest.approx(1e-7, rel=1e-5)


def test_the_distributions_methods_agree_with_scipy():
    forecast, law = at("poisson", [0.0, 3.5], [1, 2]).forecast(2), stats.poisson(3.5)
    for name, argument in [
        ("pmf", 2.5),
        ("pmf", 3),
        ("cdf", 2.5),
        ("cdf", -1),
        ("sf", 6),
        ("sf", 1e9),
        ("ppf", 0.97),
    ]:
        assert_allclose(
            getattr(forecast, name)(argument), [getattr(law, name)(argument)] * 2, atol=1e-12
        )
    assert_array_equal(forecast.interval(0.9), np.array(law.interval(0.9))[:, None] + [0, 0])
    assert_array_equal([forecast.mode(), forecast.median()], [[3, 3], [3, 3]])
    assert forecast.total().ppf(0.5) == stats.poisson(7).median()


def test_sample_paths_have_the_exact_steps_and_total():
    forecast = at("gp", [0.7, 1.0, 0.2], [[3, 9], [6, np.nan]]).forecast(4)
    paths = forecast.rvs(20_000, seed=0)
    assert paths.shape == (20_000, 2, 4)
    assert_allclose(paths.mean(0), forecast.mean(), rtol=0.02)
    assert_allclose(paths.sum(2).var(0), forecast.total().var(), rtol=0.05)


def test_every_series_keeps_its_rows_with_dates_at_the_datas_frequency():
    months = pd.date_range("2020-01-31", periods=60, freq="ME")
    frame = pd.DataFrame(
        {
            "ok": X[0],
            "edge": [0, 5] * 30,
            "ones": [0, 0, 1] * 20,
            "flat": 7,
            "bad": -1,
            "empty": np.nan,
        },
        months,
    )
    table = ij.fit(frame, "auto").forecast(2).to_frame(quantiles=[0.5], levels=[0.9])
    assert list(table.columns) == [
        "series",
        "ds",
        "step",
        "status",
        "message",
        "mean",
        "var",
        "q0.5",
        "lo0.9",
        "hi0.9",
    ]
    assert table.ds[:2].dt.strftime("%Y-%m-%d").tolist() == ["2025-01-31", "2025-02-28"]
    by_series = table[table.step == 1].set_index("series")
    assert by_series["mean"].notna().tolist() == [True] * 4 + [False] * 2
    assert by_series.loc["flat", ["mean", "var", "lo0.9", "hi0.9"]].tolist() == [7, 0, 7, 7]
    assert "is negative" in by_series.message["bad"]
    assert ij.fit([7] * 9).forecast(3).total().pmf(21) == 1


def test_newer_observations_move_the_origin_without_refitting():
    frame = pd.DataFrame(X.T, pd.date_range("2020-01-01", periods=60, freq="MS"), list("abcd"))
    fit = ij.fit(frame[:50], "poisson")
    newer = frame[["c", "a"]][57:].assign(unknown=1)
    forecast = fit.forecast(1, data=newer)
    alpha, mu = fit[["c", "a"]].params.T
    assert_allclose(forecast.mean()[:2, 0], alpha * X[[2, 0], -1] + mu)
    assert str(forecast.ds[0, 0]) == "2025-01-01"
    assert "no series of this name" in forecast.message[2]


def test_undated_newer_observations_keep_the_seasons_phase():
    fit = ij.fit(X[:, :50], "poisson", season=12)
    after, whole = fit.forecast(2, data=X[:, 50:]), fit.forecast(2, data=X)
    alpha, intercept, sine, cosine = fit.params.T
    assert_allclose(after.mean()[:, 0], alpha * X[:, -1] + np.exp(intercept + sine * 0 + cosine))
    assert_allclose(after.mean(), whole.mean())


def test_parameter_uncertainty_widens_the_forecast_and_says_so():
    fit = ij.fit(X[0, :25], "poisson")
    plain, wider = fit.forecast(8).total(), fit.forecast(8, replications=60).total()
    assert wider.var() > 1.1 * plain.var()
    assert wider.pmf(np.arange(300)) @ np.arange(300) ** 2 - wider.mean() ** 2 == pytest.approx(
        wider.var()
    )
    assert "simulated" in wider.message


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(0), "h, the horizon"),
        (lambda fit: fit.forecast(2.5), "h, the horizon"),
        (lambda fit: fit.forecast(10**9), "h, the horizon"),
        (lambda fit: fit.forecast(2).ppf(1.5), "quantile must be between 0 and 1"),
        (lambda fit: fit.forecast(2).to_frame(quantiles=[0.5, np.nan]), "quantile must be"),
        (lambda fit: fit.forecast(2).interval(95), "level must be between 0 and 1"),
        (lambda fit: fit.forecast(2).pmf([0, 1, 2]), r"give it the shape \(3, 1\)"),
        (lambda fit: fit.forecast(2, exog=[1, 2]), "without covariates"),
        (lambda fit: ij.backtest(X, h=30, n_windows=2), "holds out 60 periods"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(ij.InputError, match=message):
        call(ij.fit(X[0]))


def test_checks_match_the_brute_force_one_step_distributions():
    fit, x = ij.fit(X[0], "gp"), X[0]
    checks, rows = fit.diagnostics(), oracles.transition_matrix("gp", fit.params, 160)[x[:-1]]
    mean, hit = rows @ COUNTS, x[1:, None] == COUNTS
    residuals = (x[1:] - mean) / np.sqrt(rows @ COUNTS**2 - mean**2)
    expected = {
        "fittedvalues": mean,
        "resid_pearson": residuals,
        "log_score": -np.log(rows[hit]),
        "brier_score": ((rows - hit) ** 2).sum(1),
        "rps": ((rows - hit).cumsum(1) ** 2).sum(1),
        "tail_probability": (rows * hit.cumsum(1)).sum(1),
    }
    for name, values in expected.items():
        assert_allclose(getattr(checks, name), [np.nan, *values], rtol=1e-7, err_msg=name)
    assert_allclose(checks.acf(6), acf(residuals, nlags=6), atol=1e-9)
    assert_allclose(checks.pacf(6, of="data"), pacf(x, 6, "ldb"), atol=1e-9)
    box = acorr_ljungbox(residuals, [10], model_df=1).iloc[0]
    assert_allclose([checks.ljung_box().statistic, checks.ljung_box().pvalue], box, rtol=1e-7)
    assert checks.to_frame().log_score[0] == pytest.approx(-fit.llf / 59)


def test_the_pit_is_flat_for_the_right_model_and_u_shaped_for_a_narrow_one():
    x = oracles.simulate("gp", [0.4, 1.5, 0.4], 4000)[0]
    right, narrow = (
        at(*model, x).diagnostics().pit(5)
        for model in [("gp", [0.4, 1.5, 0.4]), ("poisson", [0.4, 2.5])]
    )
    assert_allclose(right, 1, atol=0.1)
    assert min(narrow[0], narrow[-1]) > 1 > narrow[1:-1].max()


def test_an_outbreaks_tail_probability_keeps_its_digits():
    checks = at("poisson", [0.0, 3.0], [3, 2, 60, 4, 2000]).diagnostics()
    assert checks.tail_probability[2] == pytest.approx(stats.poisson.sf(59, 3), rel=1e-9, abs=0)
    assert checks.log_score[4] == pytest.approx(-stats.poisson.logpmf(2000, 3))
    assert checks.rps[4] == pytest.approx(((stats.poisson.sf(np.arange(2000), 3) - 1) ** 2).sum())


def test_a_backtest_is_a_fit_and_a_forecast_at_each_origin():
    result = ij.backtest(X, "gp", h=3, n_windows=2, step_size=4, quantiles=0.9, levels=0.8)
    table = result.to_frame()
    for origin in (53, 57):
        forecast, rows = ij.fit(X[:, :origin], "gp").forecast(3), table[table.cutoff == origin - 1]
        actual = X[:, origin : origin + 3]
        assert_array_equal(rows.y, actual.ravel())
        assert_allclose(rows["mean"], forecast.mean().ravel())
        assert_allclose(rows.log_score, -np.log(forecast.pmf(actual)).ravel())
    scores, error = result.scores().iloc[0], table.y - table["q0.9"]
    assert scores.rmse == pytest.approx(np.sqrt(((table.y - table["mean"]) ** 2).mean()))
    assert scores["loss_q0.9"] == pytest.approx(
        np.where(error > 0, 0.9 * error, -0.1 * error).mean()
    )
    assert scores["coverage0.8"] == table.y.between(table["lo0.8"], table["hi0.8"]).mean()
    assert_allclose(result.scores(by="series").rps, table.groupby("series").rps.mean())
    assert_allclose(result.scores(by="step").rps, table.groupby("step").rps.mean())


def test_later_counts_cannot_reach_a_backtests_forecasts():
    changed = X.astype(float)
    changed[:, -2:] = [500, -1]
    before, after = (ij.backtest(x, "auto", h=2, n_windows=2).to_frame() for x in (X, changed))
    assert_array_equal(before["mean"], after["mean"])
