import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inarjax.errors import InputError, InputWarning
from inarjax.inputs.reading import read


def panel_of(periods, name="when", **options):
    rows = "".join(f"{period};{i % 3}\n" for i, period in enumerate(periods))
    return read(io.BytesIO(f"{name};n\n{rows}".encode()), time_col=name.split(";"), **options)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y"),
        *("%B %d, %Y", "%d-%b-%y", "%d%b%Y", "%a, %d %b %Y", "%Y-%m-%dT00:00:00Z"),
        *("%m/%d/%Y 12:00:00 AM", "%Y年%m月%d日", "%G-W%V-%u"),
    ],
)
def test_days(spelling):
    axis = panel_of(pd.date_range("2023-12-29", periods=6).strftime(spelling)).time
    assert (axis.describe(), axis.label(0), len(axis)) == ("daily", "2023-12-29", 6)


@pytest.mark.parametrize(
    ("name", "periods", "frequency", "following"),
    [
        ("when", "2023-11|2023-12|2024-01", "monthly", "2024-02"),
        ("when", "202311|202312|202401", "monthly", "2024-02"),
        ("when", "11/2023|12/2023|1/2024", "monthly", "2024-02"),
        ("when", "Nov-23|Dec-23|Jan-24", "monthly", "2024-02"),
        ("when", "Nov., 2023|Dez 2023|Jan., 2024 (provisional)", "monthly", "2024-02"),
        ("when", "2023M11|2023M12|2024M01", "monthly", "2024-02"),
        ("when", "2023.833|2023.917|2024", "monthly", "2024-02"),
        ("when", "2024-03-29|2024-04-30|2024-05-31", "monthly", "2024-06"),
        ("date", "45231|45261|45292", "monthly", "2024-02"),
        ("Year;Month", "2023;Nov|2023;December|2024;1", "monthly", "2024-02"),
        ("when", "2023Q3|2023-Q4|Q1 2024", "quarterly", "2024-04"),
        ("quarter;year", "Q3;2023|Q4;2023|Q1;2024", "quarterly", "2024-04"),
        ("year", "1875|1876|1877", "yearly", "1878"),
        ("when", "10|20|30", "numbered in steps of 10", "40"),
        ("when", "week 9|week 10|week 11", "numbered", "12"),
        ("when", "Nov|Dec|Jan", "numbered", "14"),
        ("week", "51|52|1", "numbered", "54"),
        ("when", "2001/02|2002/03|2003/04", "yearly", "2004"),
        ("when", "1960 [YR1960]|1961 [YR1961]|1962 [YR1962]", "numbered", "1963"),
        ("when", "2020-W52|2020-W53|2021-W01", "weekly (ISO weeks)", "2021-W02"),
        ("week", "202052|202053|202101", "weekly (ISO weeks)", "2021-W02"),
        ("year;week", "2015;52|2015;53|2016;1", "weekly (ISO weeks)", "2016-W02"),
        ("year;week", "2014;52|2014;53|2015;1", "weekly (US epidemiological weeks)", "2015-W02"),
        ("year;week", "2015;51|2015;52|2016;1", "weekly (US epidemiological weeks)", "2016-W02"),
        ("year;month;day", "2024;2;27|2024;2;28|2024;2;29", "daily", "2024-03-01"),
        ("date;hour", "2024-01-01;22|2024-01-01;23|2024-01-02;0", "hourly", "2024-01-02 01:00"),
    ],
)
def test_other_periods(name, periods, frequency, following):
    panel = panel_of(periods.split("|"), name)
    assert (panel.time.describe(), panel.time.label(3)) == (frequency, following)
    assert_array_equal(panel.values, [[0, 1, 2]])


def test_day_and_month_are_settled_by_the_option():
    periods = ["01/02/2024", "01/03/2024", "01/04/2024"]
    with pytest.raises(InputError, match=r"'01/02/2024' \(row 2\).*--dayfirst"):
        panel_of(periods)
    assert panel_of(periods, dayfirst=True).time.describe() == "monthly"
    assert panel_of(periods, dayfirst=False).time.describe() == "daily"


@pytest.mark.parametrize(
    ("name", "periods", "options"),
    [
        ("when", ["2015-W51", "2015-W52", "2016-W01"], {}),
        ("year;week", ["2015;51", "2015;52", "2016;1"], {"weeks": "iso"}),
    ],
)
def test_an_absent_iso_week_53_is_not_closed_up(name, periods, options):
    with pytest.warns(InputWarning, match="1 period with no row"):
        assert_array_equal(panel_of(periods, name, **options).values, [[0, 1, np.nan, 2]])


def test_a_week_a_day_late_is_named_and_settled_by_freq():
    periods = list(pd.date_range("2024-01-01", periods=8, freq="7D").strftime("%F"))
    periods[3] = "2024-01-23"
    with pytest.raises(InputError, match=r"'2024-01-23' \(row 5\).*--freq"):
        panel_of(periods)
    with pytest.warns(InputWarning, match="Moved 1 date"):
        assert panel_of(periods, freq="W").shape == (1, 8)


def test_weekends_can_be_kept():
    periods = pd.bdate_range("2024-01-01", periods=10).strftime("%F")
    assert panel_of(periods).shape == (1, 10)
    assert panel_of(periods, freq="D", absent="zero").shape == (1, 12)


@pytest.mark.parametrize("freq", ["h", "D", "7D", "MS"])
@pytest.mark.parametrize("year", ["2204", "0224", "9024"])
def test_a_mistyped_year_is_refused_with_its_row(freq, year):
    periods = list(pd.date_range("2024-01-01", periods=30, freq=freq).astype(str))
    periods[10] = year + periods[10][4:]
    with pytest.raises(InputError, match=rf"The period '{year}-.*\(row 12\) lies far"):
        panel_of(periods)


@pytest.mark.parametrize(
    ("periods", "options", "cause"),
    [
        ("2024-02-28|2024-02-30|2024-03-01", {}, "Row 3 .*'2024-02-30'"),
        ("2024-01-01|2024-01-02|20244-01-03", {}, "Row 4 .*'20244-01-03'"),
        ("13/01/2024|01/14/2024", {}, "day first, but '01/14/2024'"),
        ("13/01/2024|14/01/2024", {"dayfirst": False}, "cannot have its month first"),
        ("24-01-01|24-01-02|24-01-03", {}, "year first"),
        ("2021-W52|2021-W53", {}, r"'2021-W53' \(row 3\) does not exist"),
        ("2024-01-01 00:00Z|2024-01-01 01:00", {}, "time zone"),
        ("2024-01-01 08:13:07|2024-01-01 09:00:11|2024-01-01 17:45:02", {}, "not evenly"),
        ("1|2", {"freq": "M"}, "plain numbers"),
        ("2024-01|2024-02", {"freq": "often"}, "cannot be 'often'"),
    ],
)
def test_doubtful_periods_are_refused(periods, options, cause):
    with pytest.raises(InputError, match=cause):
        panel_of(periods.split("|"), **options)
