"""Backtests of totals, on a rolling window, and beside a histogram."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

X = oracles.simulate("poisson", [0.4, 2.0], 60, n_series=4).astype(float)
X[1, 20] = X[2, 58] = np.nan


def test_totals_are_the_forecasts_of_a_fit_on_the_window():
    result = ij.backtest(X, h=4, n_windows=2, window=30, total=True, quantiles=[0.3, 0.9])
    table = result.to_frame()
    for end in (52, 56):
        total, y = ij.fit(X[:, end - 30 : end]).forecast(4).total(), X[:, end : end + 4].sum(1)
        rows, counts = table[table.cutoff == end - 1], np.arange(200)[:, None]
        assert_array_equal(rows.y, y)
        assert_array_equal(rows["q0.9"], total.ppf(0.9))
        assert_allclose(rows.rps, ((total.cdf(counts) - (y <= counts)) ** 2).sum(0) + 0 * y, 1e-6)
    scores, scored = result.scores(by="step"), table.dropna()
    assert scores[["step", "n"]].to_numpy().tolist() == [[4, 7]]
    assert scores["above_q0.3"][0] == (scored.y > scored["q0.3"]).mean()


def test_a_window_keeps_the_seasons_phase():
    table = ij.backtest(X, h=2, window=31, season=12).to_frame()
    expected = ij.fit(X[:, 27:58], season=12).forecast(2).mean()
    assert_allclose(table["mean"], expected.ravel(), rtol=1e-5)


@pytest.mark.parametrize("total", [False, True])
def test_the_baseline_is_the_histogram_on_the_same_cells(total):
    x = np.vstack([X, [np.nan] * 56 + [1, 2, 0, 1]])  # too short for the model alone
    result = ij.backtest(x, h=3, total=total, window=45, quantiles=0.9, levels=0.5)
    found = result.scores(by="series", baseline=True)
    assert found.forecaster.tolist() == ["model", "histogram"] * 5
    assert (
        found[::2]
        .drop(columns="forecaster")
        .reset_index(drop=True)
        .equals(result.scores(by="series"))
    )
    assert found.n[-2:].tolist() == [0, 0]
    for row in (0, 1, 3):
        past, y = x[row, 12:57], x[row, 57:, None]
        if total:
            past, y = np.convolve(past, np.ones(3), "valid"), y.sum(keepdims=True)
        past, counts = past[~np.isnan(past)], np.arange(100)
        pmf = (past[:, None] == counts).mean(0)
        low, high, top = np.quantile(past, [0.25, 0.75, 0.9], method="inverted_cdf")
        expected = {
            "rmse": np.sqrt(np.mean((y - past.mean()) ** 2)),
            "rps": ((pmf.cumsum() - (y <= counts)) ** 2).sum(1).mean(),
            "brier_score": ((pmf - (y == counts)) ** 2).sum(1).mean(),
            "log_score": -np.log(np.maximum(pmf[y.astype(int)], 1e-12)).mean(),
            "loss_q0.9": np.maximum(0.9 * (y - top), 0.1 * (top - y)).mean(),
            "coverage0.5": ((low <= y) & (y <= high)).mean(),
        }
        assert dict(found.iloc[2 * row + 1][list(expected)]) == pytest.approx(expected)
