"""Real files as their publishers saved them, against values taken from them by pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inarjax.errors import InputWarning
from inarjax.inputs.reading import read


@pytest.mark.parametrize(
    ("name", "shape", "frequency"),
    [
        ("syphilis.csv", (67, 209), "weekly"),
        ("violence.csv", (1, 143), "monthly"),
        ("cuts.csv", (1, 120), "monthly"),
        ("goldparticle.csv", (1, 380), "numbered"),
        ("carparts.csv", (2674, 51), "monthly"),
        ("hospital.csv", (767, 84), "monthly"),
    ],
)
def test_wide_panels(data_file, name, shape, frequency):
    panel = read(data_file(name))
    expected = pd.read_csv(data_file(name), index_col=0)
    assert (panel.shape, panel.time.describe()) == (shape, frequency)
    assert panel.names == tuple(expected.columns)
    assert_array_equal(panel.values, expected.T)


def test_influenza_notifications(data_file):
    path = data_file("files/IfSG_Influenzafaelle.tsv")
    ids = ["Region", "Altersgruppe"]
    options = {"id_col": ids, "time_col": "Meldewoche", "target_col": "Fallzahl"}
    with pytest.warns(InputWarning, match="no zero at all"):
        read(path, **options)
    panel = read(path, absent="zero", **options)
    table = pd.read_csv(path, sep="\t").pivot(index=ids, columns="Meldewoche", values="Fallzahl")
    assert panel.shape == (84, 338)
    assert [panel.time.label(i) for i in range(338)] == list(table.columns)
    keys = list(zip(*panel.ids.values(), strict=True))
    assert_array_equal(panel.values, table.loc[keys].fillna(0))


def test_laboratory_reports(data_file):
    path = data_file("files/WHO_NREVSS_Public_Health_Labs.csv")
    with pytest.warns(InputWarning, match="a series for each id"):
        panel = read(path, id_col="REGION", time_col=["YEAR", "WEEK"])
    assert panel.shape == (80, 239)
    assert str(panel.time.at(np.array(0))) == "2015-10-10"
    third = pd.read_csv(path, skiprows=1).query("REGION == 'Region 3'")
    assert_array_equal(panel.values[panel.names.index("Region 3 / A (H3)")], third["A (H3)"])


@pytest.mark.parametrize("time", ["Month", "Month Code"])
def test_mortality_query(data_file, time):
    path = data_file("files/cdc_wonder_monthly.txt")
    panel = read(path, time_col=time, target_col="Deaths")
    assert panel.time.label(0) == "2020-04"
    assert_array_equal(panel.values, [pd.read_csv(path, sep="\t", nrows=34)["Deaths"]])


def test_cumulative_deaths(data_file):
    path = data_file("files/time_series_covid19_deaths_global.csv")
    ids = ["Province/State", "Country/Region"]
    with pytest.warns(InputWarning, match="running totals"):
        read(path, id_col=ids)
    with pytest.warns(InputWarning, match="downward corrections"):
        panel = read(path, id_col=ids, cumulative=True)
    increases = np.diff(pd.read_csv(path).iloc[:, 4:].to_numpy(float), prepend=np.nan)
    assert (len(panel), panel.names[0], panel.time.label(0)) == (276, "Afghanistan", "2020-01-22")
    assert_array_equal(panel.values, np.where(increases >= 0, increases, np.nan))


def test_r_data_frame(data_file):
    panel = read(data_file("files/syph.rda"), time_col=["year", "week"])
    same = read(data_file("syphilis.csv"))
    assert_array_equal(panel.values, same.values)
    assert same.time.offset_of(panel.time) == 0
