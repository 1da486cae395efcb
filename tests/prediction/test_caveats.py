"""Caveats appear where a forecast misleads, and seldom elsewhere."""

import numpy as np
import oracles
import pytest

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

RECOMMENDED = {"level": True, "pool": True}
SALES = oracles.simulate("nb", [0.2, 4.0, 0.2], 200, n_series=8).astype(float)


def saying(forecast, text):
    return [row for row, message in enumerate(forecast.message) if text in message]


@pytest.mark.parametrize("model", [{}, RECOMMENDED])
@pytest.mark.parametrize("days", [7, 14])
def test_a_stock_out_at_the_end(model, days):
    x = SALES.copy()
    x[2, -days:], x[2, -days - 1] = 0, 4
    with pytest.warns(ij.FitWarning, match="1 after doubtful last periods"):
        forecast = ij.fit(x, "nb", **model).forecast(7)
    assert saying(forecast.total(), f"its last {days} counts are 0") == [2]
    assert "closed=" in forecast.message[2]
    mended = ij.fit(x, "nb", closed=(x == 0) & (np.arange(200) >= 200 - days), **model).forecast(7)
    assert not any(mended.message)
    assert mended.mean()[2, -1] == pytest.approx(5, rel=0.2)


def test_a_long_last_gap():
    x = SALES.copy()
    x[1, -60:] = x[2, -3:] = np.nan
    x[3, np.arange(200) % 40 >= 25] = np.nan  # it is often absent for as long
    forecast = ij.fit(x, "nb").forecast(2)
    assert saying(forecast, "no count in its last") == [1]
    assert "last 60 periods" in forecast.message[1]


@pytest.mark.parametrize("length", [12, 24])
def test_a_short_history_and_its_remedies(length):
    fit = ij.fit(SALES[:, :length], "nb")
    assert len(saying(fit.forecast(6).total(), "pool=True")) == 8
    assert not saying(fit[:2].forecast(6, replications=20), "too narrow")
    assert not saying(ij.fit(SALES[:, :length], "nb", pool=True).forecast(6), "too narrow")


def test_a_climb_from_a_quiet_stretch_unless_it_is_planned():
    rng = np.random.default_rng(0)
    x = rng.poisson(np.r_[np.full(100, 60), np.full(60, 2)])
    fit = ij.fit(x, "nb", fixed={"alpha": 0.3})
    assert "yet the last 28 counts average" in fit.forecast(5).message
    size = np.r_[np.full(100, 30), np.ones(60)]
    planned = ij.fit(x, "nb", exposure=size).forecast(2, exposure=[30, 30])
    assert planned.mean()[0] > 40
    assert not planned.message


@pytest.mark.parametrize("params", [[0.5, 0.05, 1.0], [0.3, 0.7, 2.0], [0.8, 3.0, 0.3]])
def test_sound_series_seldom_have_one(params):
    forecast = ij.fit(ij.simulate("nb", params, length=100, n_series=400, seed=0), "nb").forecast(8)
    assert np.count_nonzero(forecast.message) <= 4
