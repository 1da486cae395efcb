"""Seasons and dates follow the local clock, also when it changes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
CHANGES = [
    ("Europe/Berlin", "2024-03-31"),
    ("Europe/London", "2024-03-31"),
    ("Europe/Berlin", "2024-10-27"),
    ("America/New_York", "2024-11-03"),
    ("Australia/Sydney", "2024-10-06"),
]


def mornings(zone, change, before=28, after=14, freq="h"):
    ends = (pd.Timestamp(change) + pd.Timedelta(days=n) for n in (-before, after))
    index = pd.date_range(*ends, freq=freq, tz=zone, name="ds")
    means = np.where(index.hour == 8, 100, 10)
    return pd.DataFrame({"y": np.random.default_rng(0).poisson(means)}, index), means


@pytest.mark.parametrize(("zone", "change"), CHANGES)
def test_the_peak_stays_at_eight(tmp_path, zone, change):
    counts, means = mornings(zone, change)
    ij.fit(counts[:600], season=24, harmonics=12).save(tmp_path / "fit.inar")
    forecast = ij.load(tmp_path / "fit.inar").forecast(len(counts) - 600)
    assert_allclose(forecast.mean()[0], means[600:], rtol=0.25)


@pytest.mark.parametrize(("zone", "change"), CHANGES)
def test_a_file_shows_its_zone_by_its_offsets(tmp_path, zone, change):
    counts, _ = mornings(zone, change, after=230, freq="h")
    counts[:900].to_csv(tmp_path / "hours.csv")
    fits = [ij.fit(each, season=24, harmonics=3) for each in (counts[:900], tmp_path / "hours.csv")]
    assert_allclose(*(fit.forecast(len(counts) - 900).mean() for fit in fits), rtol=1e-6)


@pytest.mark.parametrize(("zone", "change"), CHANGES[:4])
@pytest.mark.parametrize("as_files", [False, True])
def test_no_alarm_every_morning(tmp_path, zone, change, as_files):
    counts, _ = mornings(zone, change)
    parts = [counts[:600], counts[600:]]
    if as_files:
        for index, part in enumerate(parts):
            parts[index] = tmp_path / f"{index}.csv"
            part.to_csv(parts[index])
    scores = ij.fit(parts[0], preset="monitor").monitor(parts[1]).to_frame()
    assert scores["alarm"].sum() <= 5


def test_a_closed_day_is_the_local_one(tmp_path):
    counts, _ = mornings("Asia/Tokyo", "2024-06-03", after=2)
    counts[:660].to_csv(tmp_path / "hours.csv")
    for closed in ("2024-06-03", pd.DataFrame({"date": ["2024-06-03"]})):
        forecast = ij.fit(tmp_path / "hours.csv", closed=closed).forecast(len(counts) - 660)
        assert_array_equal(forecast.mean()[0] == 0, counts.index[660:].day == 3)
