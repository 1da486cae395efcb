"""The presets keep their accuracy: each score stays within 1% of the one recorded here.

A score that improves fails too, until it is recorded, so that a later loss cannot hide behind it.
The made-up panels are seeded, and guard the presets where the real ones are absent.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import inarjax as ij
from inarjax.joint.factor import Factor

pytestmark = pytest.mark.filterwarnings(
    "ignore::inarjax.FitWarning", "ignore::inarjax.InputWarning"
)

DECILES = np.arange(1, 10) / 10
SERVICE_LEVEL = 0.95
MARGIN = 0.01

# The quantile loss of each period over the deciles, and of the horizon's total at 0.95.
RECORDED = {
    "seasonal months": (0.14876, 0.029551),
    "spare parts": (0.81090, 0.26884),
    "shop days": (0.42963, 0.082000),
    "epidemic waves": (0.15572, 0.044882),
    "hospital": (0.041683, 0.010270),
    "carparts": (0.86929, 0.29180),
    "m5": (0.36123, 0.068132),
    "pasta": (0.35981, 0.067501),
    "flusight": (0.20264, 0.066902),
}
MISSED_OUTBREAKS = 0.4885


def dated(counts, frequency):
    return pd.DataFrame(
        counts.T, pd.date_range("2015-01-04", periods=counts.shape[1], freq=frequency)
    )


def overdispersed(rng, mean, size):
    return rng.poisson(mean * rng.gamma(size, 1 / size, mean.shape))


def seasonal_months(rng):
    season = 0.25 * np.sin(2 * np.pi * np.arange(84) / 12 + rng.normal(0, 0.4, (120, 1)))
    common = rng.normal(0, 0.03, 84).cumsum()
    logs = rng.normal(3.5, 0.7, (120, 1)) + rng.normal(0, 0.04, (120, 84)).cumsum(1)
    return dated(overdispersed(rng, np.exp(logs + season + common), 60), "MS"), 12, 1


def spare_parts(rng):
    logs = rng.normal(-0.7, 0.8, (500, 1)) + rng.normal(-0.01, 0.12, (500, 60)).cumsum(1)
    return dated(overdispersed(rng, np.exp(logs), 0.7), "MS"), 12, 1


def shop_days(rng):
    week = np.array([0.4, -0.1, -0.2, -0.2, -0.1, 0.1, 0.5])[np.arange(364) % 7]
    logs = rng.normal(1, 0.8, (40, 1)) + lfilter([1], [1, -0.98], rng.normal(0, 0.08, (40, 364)))
    return dated(overdispersed(rng, np.exp(logs + week), 5), "D"), 14, 2


def epidemic_waves(rng):
    weeks = np.arange(170)
    peaks = 8 + 52 * np.arange(4) + rng.normal(0, 2, 4)
    waves = rng.lognormal(3, 0.3, 4) @ np.exp(-((weeks - peaks[:, None]) ** 2) / 50)
    logs = rng.normal(2, 0.7, (30, 1)) + lfilter([1], [1, -0.8], rng.normal(0, 0.1, (30, 170)))
    return dated(overdispersed(rng, np.exp(logs) * (1 + waves), 40), "7D"), 4, 3


MADE_UP = {
    "seasonal months": seasonal_months,
    "spare parts": spare_parts,
    "shop days": shop_days,
    "epidemic waves": epidemic_waves,
}


def real(name, data_file):
    """A frame of periods by series, a horizon, and the number of windows at its end."""
    if name == "flusight":
        rows = pd.read_csv(data_file("flusight/admissions.csv.gz"), parse_dates=["date"])
        last = rows[rows.as_of == rows.as_of.max()]
        frame = last.pivot(index="date", columns="location", values="value")
        return frame.asfreq("7D").iloc[:, ::2][:"2025-02-22"], 4, 2
    frame = pd.read_csv(data_file(f"{name}.csv"), index_col=0, parse_dates=True)
    if name == "pasta":
        return frame.filter(like="QTY").resample("W-WED").sum().iloc[:-1, ::2], 13, 1
    if name == "m5":
        return frame[-730:], 28, 1
    return frame.iloc[:, ::3], 12, 1


def pinball(actual, quantiles, levels):
    errors = actual - quantiles
    return 2 * np.nansum(np.maximum(levels * errors, (levels - 1) * errors)) / np.size(levels)


def scores(frame, steps, windows):
    """Each over the sum of the counts."""
    sums = np.zeros(3)
    for end in len(frame) - steps * np.arange(1, windows + 1):
        actual = frame.to_numpy(float)[end : end + steps].T
        forecast = ij.fit(frame[:end], preset="forecast").forecast(steps)
        levels = DECILES[:, None, None]
        quantiles, stock = forecast.ppf(levels), forecast.total().ppf(SERVICE_LEVEL)
        assert not np.isnan(quantiles + stock[:, None]).any()
        each = pinball(actual, quantiles, levels)
        sums += each, pinball(actual.sum(1), stock, SERVICE_LEVEL), np.nansum(actual)
    return sums[:2] / sums[2]


def hold(found, recorded):
    ratio = np.divide(found, recorded)
    assert np.max(ratio) < 1 + MARGIN, f"accuracy was lost: {found} against {recorded}"
    assert np.min(ratio) > 1 - MARGIN, f"this is better: record {found} for {recorded}"


@pytest.mark.parametrize("name", RECORDED)
def test_the_forecast_preset(name, data_file):
    case = MADE_UP[name](np.random.default_rng(0)) if name in MADE_UP else real(name, data_file)
    hold(scores(*case), RECORDED[name])


def test_a_planted_loss_of_three_percent_is_noticed(monkeypatch):
    paths = Factor.paths
    monkeypatch.setattr(Factor, "paths", lambda *given: paths(*given) + 0.037)
    found = scores(*seasonal_months(np.random.default_rng(0)))
    recorded = RECORDED["seasonal months"]
    assert 1.02 < found[0] / recorded[0] < 1.035
    with pytest.raises(AssertionError, match="accuracy was lost"):
        hold(found[0], recorded[0])


def test_the_monitor_preset():
    """Outbreaks of one week and three standard deviations, under a season and a trend."""
    rng, weeks = np.random.default_rng(0), np.arange(260)
    season = 0.5 * np.cos(2 * np.pi * weeks / 52.18 + rng.normal(0, 0.5, (100, 1)))
    mean = np.exp(rng.normal(2.5, 1, (100, 1)) + season + rng.normal(0, 0.001, (100, 1)) * weeks)
    usual = rng.negative_binomial(mean, 0.5)
    outbreaks = (weeks % 4 == 0) & (weeks >= 208)
    counts = usual + outbreaks * np.round(3 * np.sqrt(2 * mean))
    fit = ij.fit(dated(usual, "7D")[:208], preset="monitor")

    def alarms(counts):
        table = fit.monitor(dated(counts, "7D"), false_alarm_rate=0.01).to_frame()
        return table.alarm.to_numpy().reshape(100, 52)

    assert alarms(usual).mean() < 0.0125  # 0.01 and two standard errors
    hold(1 - alarms(counts)[:, outbreaks[208:]].mean(), MISSED_OUTBREAKS)
