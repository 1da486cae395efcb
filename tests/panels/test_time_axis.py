import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inarjax.errors import InputError
from inarjax.inputs.reading import as_panel
from inarjax.panels.timeaxis import TimeAxis

FREQUENCIES = {
    "15min": "every 15 minutes",
    "h": "hourly",
    "D": "daily",
    "B": "business days",
    "W-SAT": "weekly",
    "2W-MON": "every 2 weeks",
    "4W-MON": "every 4 weeks",
    "MS": "monthly",
    "ME": "monthly",
    "QS": "quarterly",
    "QE-NOV": "quarterly",
    "YS": "yearly",
    "YE": "yearly",
}


def axis_of(index, **options):
    return as_panel(pd.Series(1, index=index), **options).time


@given(st.sampled_from(list(FREQUENCIES)), st.integers(0, 9000), st.integers(12, 40))
def test_inferred_axis_continues_as_pandas_does(freq, day, length):
    start = pd.Timestamp("2000-01-01") + pd.Timedelta(days=day)
    dates = pd.date_range(start, periods=length + 30, freq=freq)
    axis = axis_of(dates[:length])
    assert (len(axis), axis.describe()) == (length, FREQUENCIES[freq])
    np.testing.assert_array_equal(axis.at(np.arange(length + 30)), dates.to_numpy())
    assert TimeAxis.from_dict(json.loads(json.dumps(axis.to_dict()))) == axis
    for periods in (1, 2, 5):
        future = axis_of(dates[length + 1 :][:periods], freq=axis.freq)
        assert axis.offset_of(future) == length + 1


def test_labels_keep_the_shape_of_the_positions():
    axis = TimeAxis("integer", start=10, length=3, step=5)
    assert axis.at(np.array([[0, 1], [3, 4]])).tolist() == [[10, 15], [25, 30]]


def test_the_30th_falls_back_in_february():
    axis = axis_of(pd.to_datetime(["2023-11-30", "2023-12-30", "2024-01-30"]))
    assert axis.at(np.array([3, 4])).astype(str).tolist() == ["2024-02-29", "2024-03-30"]


@pytest.mark.parametrize("freq", ["h", "D"])
@pytest.mark.parametrize("start", ["2024-03-30 22:00", "2024-10-26 22:00"])
def test_daylight_saving_adds_no_gap_and_no_repeat(freq, start):
    index = pd.date_range(start, periods=9, freq=freq, tz="Europe/Berlin")
    axis = axis_of(index)
    assert len(axis) == 9
    if freq == "h":
        assert axis.zone == "Europe/Berlin"
        assert axis.at(np.array(8)) == index[8].tz_convert(None)
    else:
        assert axis.label(0) == start[:10]


def test_one_date_lines_up_with_any_grid_through_it():
    months = axis_of(pd.date_range("2024-01-01", periods=6, freq="MS"))
    assert months.offset_of(axis_of(pd.to_datetime(["2024-07-01"]))) == 6


@pytest.mark.parametrize(
    "other",
    [
        pd.date_range("2024-03-05", periods=3, freq="7D"),
        pd.date_range("2024-03-04", periods=3, freq="D"),
        pd.Index([1, 2, 3], name="t"),
    ],
)
def test_different_grids_do_not_line_up(other):
    mondays = axis_of(pd.date_range("2024-01-01", periods=6, freq="7D"))
    with pytest.raises(InputError, match="do not line up"):
        mondays.offset_of(axis_of(other))


@pytest.mark.parametrize(
    "change", [{"unit": "eon"}, {"step": 0}, {"start": "1"}, {"length": True}, {"colour": 1}]
)
def test_a_damaged_stored_axis_is_refused(change):
    with pytest.raises(InputError, match="time axis"):
        TimeAxis.from_dict({"unit": "day", "start": 0, "length": 3} | change)
