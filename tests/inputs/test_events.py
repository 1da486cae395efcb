"""Rows added up or counted by period, against pandas."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij
from inarjax.errors import InputError, InputWarning
from inarjax.inputs.reading import as_panel

pytestmark = pytest.mark.filterwarnings(
    "ignore::inarjax.InputWarning", "ignore::inarjax.FitWarning"
)

RNG = np.random.default_rng(0)
SECONDS = RNG.integers(700, size=2000) * 86_400 + RNG.integers(8 * 3600, 20 * 3600, size=2000)
LINES = pd.DataFrame(
    {
        "InvoiceNo": 5000 + np.arange(2000) // 2,
        "Artikel": RNG.integers(4700, 4712, size=2000),
        "when": pd.Timestamp("2022-02-16") + pd.to_timedelta(SECONDS, unit="s"),
        "Menge": RNG.integers(1, 5, size=2000),
        "Preis": RNG.integers(100, 900, size=2000),
    }
)
DAYS = pd.DataFrame(
    RNG.poisson(2, (59, 2)), pd.date_range("2024-01-03", periods=59, name="day"), ["a", "b"]
)


def csv(frame, **options):
    return io.BytesIO(frame.to_csv(index=False, **options).encode())


def by_period(lines, freq, how="sum"):
    periods = lines["when"].dt.to_period(freq)
    table = lines.groupby(["Artikel", periods], sort=False)["Menge"].agg(how).unstack()
    whole = pd.period_range(periods.min(), periods.max())
    return table.reindex(index=lines["Artikel"].unique(), columns=whole).fillna(0)


@pytest.mark.parametrize("how", ["sum", "count"])
@pytest.mark.parametrize(
    ("options", "theirs", "label"),
    [
        ({}, "D", "start_time"),
        ({"freq": "W"}, "W-SUN", "start_time"),
        ({"freq": "W", "weeks": "epi"}, "W-SAT", "end_time"),
        ({"freq": "W-WED"}, "W-WED", "end_time"),
        ({"freq": "M"}, "M", "start_time"),
        ({"freq": "Q-NOV"}, "Q-NOV", "start_time"),
        ({"freq": "Y", "year_starts": 4}, "Y-MAR", "start_time"),
    ],
)
def test_every_frequency(how, options, theirs, label):
    panel = as_panel(LINES, aggregate=how, partial="keep", **options)
    expected = by_period(LINES, theirs, how)
    assert_array_equal(panel.values, expected)
    assert panel.ids["Artikel"].tolist() == expected.index.tolist()
    labels = getattr(expected.columns, label).normalize()
    assert_array_equal(panel.time.at(np.arange(len(labels))), labels.to_numpy())


@pytest.mark.parametrize("freq", ["M", "h"])
@pytest.mark.parametrize(
    "form",
    [
        csv,
        lambda lines: csv(lines, date_format="%m/%d/%Y %I:%M:%S %p"),
        lambda lines: csv(lines, date_format="%d.%m.%Y %H:%M", sep=";"),
        lambda lines: io.BytesIO(lines.to_json(orient="records", date_format="iso").encode()),
        pl.from_pandas,
    ],
)
def test_every_form(form, freq):
    panel = as_panel(form(LINES[:300]), aggregate="sum", freq=freq, partial="keep")
    assert_array_equal(panel.values, by_period(LINES[:300], freq))


def test_zoned_times_fall_on_their_local_day():
    late = pd.to_datetime(["2024-01-31 23:50", "2024-02-01 00:10", "2024-02-29 23:55"])
    frame = pd.DataFrame({"when": late.tz_localize("Asia/Kathmandu")})
    for data in (frame, csv(frame)):
        panel = as_panel(data, aggregate="count", freq="M", partial="keep")
        assert_array_equal(panel.values, [[1, 2]])


@pytest.mark.parametrize(
    "frame", [DAYS, DAYS.T, DAYS.stack().rename("n").rename_axis(["day", "k"])]
)
def test_days_become_whole_weeks(frame):
    with pytest.warns(InputWarning, match="first period, 2024-W01.*last period, 2024-W09"):
        panel = as_panel(frame, aggregate="sum", freq="W")
    assert_array_equal(panel.values, DAYS.resample("W").sum()[1:-1].T)
    assert panel.time.label(0) == "2024-W02"


def test_partly_covered_periods_are_left_out_but_quiet_days_are_not():
    panel = as_panel(LINES, aggregate="sum", freq="M")
    assert_array_equal(panel.values, by_period(LINES, "M").iloc[:, 1:-1])
    # The last two days of March 2024 are a weekend.
    working = pd.Series(1, pd.bdate_range("2024-01-01", "2024-03-31"))
    assert_array_equal(as_panel(working, aggregate="sum", freq="M").values, [[23, 21, 21]])
    dropped = as_panel(LINES[:9], aggregate="sum", freq="M", partial="drop")
    assert_array_equal(dropped.values, by_period(LINES[:9], "M").iloc[:, 1:-1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("label", ["MS", "ME"])
def test_months_become_quarters_without_a_warning(label):
    months = pd.Series([1, 0, 2, 3, 1, 1], pd.date_range("2024-01-01", periods=6, freq=label))
    assert_array_equal(as_panel(months, aggregate="sum", freq="Q").values, [[3, 5]])


def test_returns_blanks_and_undated_rows_are_reported():
    text = "sku,d,qty\na,2024-01,5\na,2024-01,-2\na,2024-02,-1\na,,9\na,2024-03,\na,2024-03,1\n"
    text += "a,2024-05,2\nTotal,,14\n"
    with pytest.warns(InputWarning) as caught:
        panel = as_panel(io.BytesIO(text.encode()), aggregate="sum", freq="M")
    assert_array_equal(panel.values, [[3, 0, np.nan, 0, 2]])
    said = str(caught[0].message)
    assert all(part in said for part in ("row 5 (no date", "2 negative", "1 sum fell", "missing"))
    missing = as_panel(io.BytesIO(text.encode()), aggregate="sum", absent="missing", zero="")
    assert_array_equal(missing.values, [[3, 0, 1, np.nan, 2]])


@pytest.mark.parametrize("bad", ["2024-02-30", "1900-01-01"])
def test_a_spoilt_date_is_named_and_can_be_left_out(bad):
    frame = pd.DataFrame({"onset": ["2024-03-01", bad, "2024-03-02", "2024-03-04", "unknown"]})
    with pytest.raises(InputError, match=f"{bad}.*missing="):
        as_panel(frame, aggregate="count")
    assert_array_equal(as_panel(frame, aggregate="count", missing=bad).values, [[1, 1, 0, 1]])


def test_running_totals_count_at_the_end_of_each_period():
    panel = as_panel(DAYS.cumsum(), aggregate="sum", freq="W", cumulative=True)
    assert_array_equal(panel.values[:, 1:], DAYS.resample("W").sum()[2:-1].T)


def test_covariates_are_averaged():
    days = DAYS.assign(price=np.arange(59) / 4)
    panel = as_panel(days, aggregate="sum", freq="W", exog="price")
    assert_allclose(panel.covariates["price"][1], days["price"].resample("W").mean()[1:-1])


def test_which_columns_is_asked_when_several_could_be_meant():
    with pytest.raises(InputError, match="Which of 'Menge', 'Units'"):
        as_panel(LINES.assign(Units=1), aggregate="sum")
    shops = LINES.assign(store=RNG.choice(["north", "south"], len(LINES)))
    with pytest.raises(InputError, match="'Artikel', 'store'"):
        as_panel(shops, aggregate="sum")
    total = as_panel(shops, aggregate="sum", freq="M", id_col="none", partial="keep")
    assert_array_equal(total.values, [by_period(LINES, "M").sum()])


def test_months_do_not_become_weeks():
    with pytest.raises(InputError, match="Months do not add up"):
        as_panel({"ds": ["2024-01", "2024-02"], "y": [1, 2]}, aggregate="sum", freq="W")


def test_a_fit_and_a_forecast_from_newer_events():
    options = {"aggregate": "count", "freq": "W"}
    weeks = by_period(LINES, "W", "count").iloc[:, 1:-1].sort_index()
    lines = LINES.sort_values("Artikel")
    fit = ij.fit(lines[lines["when"] < "2023-07-03"], **options)
    same = ij.fit(weeks.to_numpy()[:, : len(fit._estimates.panel.time)])
    assert_allclose(fit.params, same.params)
    newer = fit.forecast(1, data=lines[lines["when"] >= "2023-06-01"], **options)
    assert_allclose(newer.mean(), same.forecast(1, data=weeks.to_numpy()).mean())
    assert str(newer.ds[0, 0]) == str(weeks.columns[-1].start_time + pd.Timedelta(days=7))[:10]


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize(
    ("zone", "freq"), [("Asia/Kolkata", "h"), ("Europe/Berlin", "6h"), ("Asia/Kathmandu", "30min")]
)
@pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
def test_events_are_cut_in_local_time_as_pandas_cuts_them(zone, freq, text):
    seconds = np.sort(np.random.default_rng(0).integers(8 * 86_400, size=3000))
    moments = pd.Timestamp("2024-03-27", tz=zone) + pd.to_timedelta(seconds, unit="s")
    expected = pd.Series(1, moments).resample(freq).sum()
    rows = pd.DataFrame({"ds": moments.astype(str) if text else moments})
    options = {"aggregate": "count", "freq": freq, "partial": "keep"}
    panel = as_panel(rows, **options)
    assert_array_equal(panel.values, [expected])
    assert_array_equal(panel.time.at(np.arange(len(expected))), expected.index.tz_convert(None))
    assert any("different offsets" in note for note in panel.notes) == (zone == "Europe/Berlin")
    # Newer events are cut alike, though the clocks may have changed in between.
    last = len(expected) - 5
    earlier = ij.fit(rows[moments < expected.index[last]], method="yw", **options)
    newer = earlier.monitor(rows[moments >= expected.index[last]], **options).to_frame()
    assert_array_equal(newer.y, expected[last:])
