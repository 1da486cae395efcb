"""Tables that keep the revisions of their counts."""

import datetime
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import inarjax as ij
from inarjax.cli import run

REVISIONS = Path(__file__).parent / "cases" / "revisions.csv"
TABLE = pd.DataFrame(
    [
        ("a", "2024-01-13", 7, "2024-01-24"),
        ("a", "2024-01-06", 5, "2024-01-10"),
        ("a", "2024-01-06", 6, "2024-01-17"),
        ("b", "2024-01-06", 1, "2024-01-10"),
        ("a", "2024-01-13", 3, "2024-01-17"),
        ("b", "2024-01-13", 2, "2024-01-17"),
        ("a", "2024-01-20", 4, "2024-01-24"),
        ("b", "2024-01-20", 0, "2024-01-24"),
    ],
    columns=["place", "week", "cases", "issued"],
)


def read(table, **options):
    return ij.read(io.BytesIO(table.to_csv(index=False).encode()), **options)


@pytest.mark.parametrize("named", [{}, {"time_col": "target_end_date"}])
def test_the_hint_names_the_column_of_versions(named):
    with pytest.raises(ij.InputError, match='version_col="as_of"') as error:
        ij.read(REVISIONS, **named)
    assert "aggregate" not in str(error.value)
    assert_array_equal(
        ij.read(REVISIONS, id_col="location", version_col="as_of").values, [[10] * 4]
    )


def test_adding_up_revisions_is_pointed_out():
    with pytest.warns(ij.InputWarning, match="version_col"):
        ij.read(REVISIONS, time_col="target_end_date", aggregate="sum")


@pytest.mark.parametrize(
    "as_of",
    [
        "2024-01-17",
        "23 Jan 2024",
        datetime.date(2024, 1, 17),
        pd.Timestamp("2024-01-20"),
        np.datetime64("2024-01-17"),
    ],
)
def test_each_count_is_its_latest_up_to_a_date(as_of):
    timed = TABLE.assign(issued=TABLE.issued + " 16:30")
    serial = TABLE.assign(issued=45291 + pd.to_datetime(TABLE.issued).dt.day)
    for table in (TABLE, timed, serial):
        assert_array_equal(read(table, version_col="issued").values, [[6, 7, 4], [1, 2, 0]])
        assert_array_equal(read(table, version_col="issued", as_of=as_of).values, [[6, 3], [1, 2]])


@pytest.mark.parametrize("form", ["{}", "v{}"])
def test_versions_may_be_numbered(form):
    numbers = TABLE.issued.map({"2024-01-10": 9, "2024-01-17": 10, "2024-01-24": 11})
    table = TABLE.assign(issued=numbers.map(form.format))
    assert_array_equal(read(table, version_col="issued", as_of=10).values, [[6, 3], [1, 2]])


def test_other_layouts():
    wide = (
        "date,as_of,a,b\n2024-01,2024-02-01,1,2\n2024-01,2024-03-01,3,4\n2024-02,2024-03-01,5,6\n"
    )
    across = "id,as_of,2024-01,2024-02\na,2024-04-01,3,5\na,2024-03-01,1,1\nb,2024-03-01,4,6\n"
    for text in (wide, across):
        assert_array_equal(
            ij.read(io.BytesIO(text.encode()), as_of="2024-12-31").values, [[3, 5], [4, 6]]
        )


@pytest.mark.parametrize(
    ("table", "as_of", "message"),
    [
        (TABLE, "2023-12-31", "No version is as early.*'2024-01-10'"),
        (TABLE, "soon", "cannot be 'soon'"),
        (TABLE.assign(issued=TABLE.issued.mask(TABLE.index == 3)), None, "Row 5 .*not a version"),
        (pd.concat([TABLE, TABLE[:1]]), None, "both have the id 'a'"),
    ],
)
def test_mistakes_are_named(table, as_of, message):
    with pytest.raises(ij.InputError, match=message):
        read(table, version_col="issued", as_of=as_of)


def test_the_command_takes_them(tmp_path, capsys):
    TABLE.to_csv(path := tmp_path / "x.csv", index=False)
    assert run(f"forecast {path} --version-col issued --as-of 2024-01-17 --no-cache".split()) == 0
    assert set(pd.read_csv(io.StringIO(capsys.readouterr().out)).ds) == {"2024-01-20"}


def test_admissions_as_they_stood(data_file):
    path = data_file("flusight/admissions.csv.gz")
    rows = pd.read_csv(path, dtype={"location": str}).query("as_of <= '2024-01-06'")
    latest = rows.sort_values("as_of").drop_duplicates(["location", "date"], keep="last")
    panel = ij.read(path, version_col="as_of", as_of="2024-01-06")
    expected = latest.pivot(index="location", columns="date", values="value").loc[list(panel.names)]
    assert_array_equal(panel.values, expected)
