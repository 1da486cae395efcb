"""Formats other than text and workbooks, and inputs that would outgrow the memory."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import sqlite3
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from test_file_input import LONG, WIDE, assert_is_the_sample, r_words, read_quietly, read_r

from inarjax.errors import InputError, InputWarning
from inarjax.inputs.reading import read
from inarjax.outputs.writing import write_table

RECORDS = json.loads(LONG.to_json(orient="records", date_format="iso"))
MILLISECONDS = LONG["date"].astype("M8[ms]").astype("int64")


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS, indent=2),
        "\r\n".join(map(json.dumps, RECORDS)),
        json.dumps({"source": "shop", "records": RECORDS}),
        json.dumps({"result": {"features": [{"attributes": each} for each in RECORDS]}}),
        LONG.assign(date=MILLISECONDS).to_json(orient="records"),
        LONG.to_json(date_format="iso"),
        *(WIDE.to_json(orient=each, date_format="iso") for each in ("split", "table", "columns")),
    ],
    ids=range(9),
)
def test_json(text):
    assert_is_the_sample(read(io.BytesIO(text.encode())))


@pytest.mark.parametrize("dates", ["iso", "epoch"])
@pytest.mark.filterwarnings("ignore:.*epoch")
def test_json_by_index(dates):
    for frame in (WIDE, LONG):
        text = frame.to_json(orient="index", date_format=dates)
        assert_is_the_sample(read_quietly(io.BytesIO(text.encode())))


@pytest.mark.parametrize("indent", [None, 1])
def test_a_long_json_list_with_a_null(indent):
    counts = [None if at == 3 else at * 7 % 11 for at in range(900)]
    panel = read(io.BytesIO(json.dumps(counts, indent=indent).encode()))
    assert_array_equal(panel.values, np.array([counts], float))


@pytest.mark.parametrize("orient", ["columns", "records", "index"])
def test_a_json_column_called_dimension(orient):
    text = pd.DataFrame({"dimension": [3, 0, 1], "data": [2, 2, 5]}).to_json(orient=orient)
    assert read(io.BytesIO(text.encode())).values.tolist() == [[3, 0, 1], [2, 2, 5]]


@pytest.mark.parametrize("name", ["visits", "cases"])
def test_stata_counts_with_labels_stay_numbers(tmp_path, name):
    frame = pd.DataFrame({"ward": [1] * 4 + [2] * 4, "t": [1, 2, 3, 4] * 2})
    frame[name] = [0, 2, 99, 1, 0, 0, 3, 0]
    labels = {name: {0: "none", 99: "refused"}, "ward": {1: "east", 2: "west"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    panel = read(tmp_path / "a.dta")
    assert panel.names == ("east", "west")
    assert_array_equal(panel.values, [[0, 2, np.nan, 1], [0, 0, 3, 0]])


@pytest.mark.parametrize(
    "zone", ["Asia/Tokyo", "Europe/London", "Pacific/Auckland", "America/Denver"]
)
def test_r_midnights_without_a_zone_keep_their_dates(zone):
    months = pd.date_range("2024-01-01", periods=6, freq="MS", tz=zone)
    times = r_words([each.timestamp() for each in months], class_=["POSIXct", "POSIXt"])
    columns = (times, r_words([0, 1, 3, 2, 0, 1]))
    frame = r_words(columns, names=["when", "n"], class_=["data.frame"], row_names=[*range(1, 7)])
    text = "\n".join(map(str, ["A", 2, 262658, 131840, *frame, ""]))
    with pytest.warns(InputWarning, match="no zone"):
        time = read(io.BytesIO(text.encode())).time
    assert_array_equal(time.at(np.arange(6)), months.tz_localize(None))


def test_a_long_and_nearly_empty_grid_is_refused_at_once():
    minutes = np.random.default_rng(0).integers(2 * 525_600, size=3000).astype("m8[m]")
    rows = pd.DataFrame({"sku": np.arange(3000) % 150, "ds": np.datetime64("2022-01-01") + minutes})
    with pytest.raises(InputError, match=r"150 series.*give a longer freq"):
        read(io.BytesIO(rows.to_csv(index=False).encode()), aggregate="count", freq="min")


def test_the_json_that_we_write(tmp_path):
    columns = {
        "unique_id": np.array(["007", "007"], object),
        "ds": np.array([1, 2]),
        "y": np.array([3, 0]),
    }
    write_table(columns, tmp_path / "a.json.gz")
    panel = read(tmp_path / "a.json.gz")
    assert (panel.names, panel.values.tolist()) == (("007",), [[3, 0]])


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(tmp_path, version):
    frame = LONG.astype({"sold": float, "shop": "category"})
    frame.to_stata(
        tmp_path / "a.dta", version=version, write_index=False, convert_dates={"date": "td"}
    )
    assert_is_the_sample(read(tmp_path / "a.dta"))


def test_stata_weeks_run_on_through_the_long_last_one(tmp_path):
    weeks = pd.to_datetime(["2023-12-17", "2023-12-24", "2024-01-01", "2024-01-15"])
    frame = pd.DataFrame({"week": weeks, "n": [1, 0, 2, 3]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"week": "tw"})
    assert_array_equal(read(tmp_path / "a.dta", absent="zero").values, [[1, 0, 2, 0, 3]])


def test_a_disprog_object():
    observed = r_words([1, 0, 2, 3, 3, 0], dim=[3, 2])
    parts = (observed, r_words([2003.0, 11.0]), r_words([12.0]))
    panel = read_r(r_words(parts, names=["observed", "start", "freq"], class_=["disProg"]))
    assert_array_equal(panel.values, [[1, 0, 2], [3, 3, 0]])
    assert (panel.time.describe(), panel.time.label(0)) == ("monthly", "2003-11")


@pytest.mark.filterwarnings("ignore::UserWarning:rdata")
def test_an_sts_object(data_file):
    import rdata

    path = data_file("files/measlesWeserEms.RData")
    panel, observed = read(path), rdata.read_rda(path)["measlesWeserEms"].observed
    assert_array_equal(panel.values, observed.values.T)
    assert (panel.shape, panel.names[0], panel.time.label(0)) == ((17, 104), "03401", "2001-01-01")


def zipped(content, *names):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names or ["a.csv"]:
            archive.writestr(name, content)
    return packed.getvalue()


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table sales (n)")
    content = connection.serialize()
    connection.close()
    return content


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (database(), "SQLite"),
        (pickle.dumps([1, 2]), "pickle"),
        (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (b"HEADER RECORD*******LIBRARY", "SAS"),
        (b"%PDF-1.7\n", "PDF"),
        (b"\x28\xb5\x2f\xfd\0", "Zstandard"),
        (zipped("", "[Content_Types].xml", "word/document.xml"), "Word"),
        (b"<html>\n<table>", "HTML"),
        (b'{"class": "dataset", "dimension": {}, "value": [1]}', "JSON-stat"),
        (b'{"name": "x", "n": 1}', "not a table"),
        (b"<stata_dta><header>", "Stata file is damaged"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_other_formats_are_refused_by_name(content, name):
    with pytest.raises(InputError, match=name):
        read(io.BytesIO(content))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_one_option_limits_what_a_file_unpacks_to(pack):
    packed = pack(b"n\n" + b"0\n" * 60_000)
    with pytest.raises(InputError, match=r"limit of 0\.0001 GB.*max_gb"):
        read(io.BytesIO(packed), max_gb=1e-4)
    assert read(io.BytesIO(packed), max_gb=1e-3).shape == (1, 60_000)


def test_a_small_file_is_not_unpacked_to_its_gigabytes():
    packed = gzip.compress(b"0\n" * 10_000_000) * 200
    tracemalloc.start()
    with pytest.raises(InputError, match=r"limit of 0\.5 GB"):
        read(io.BytesIO(packed))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7e9


def diagonal(size):
    return io.BytesIO(("id,t,n\n" + "".join(f"s{i},{i},1\n" for i in range(size))).encode())


def test_a_few_rows_do_not_become_a_vast_panel():
    columns = {"id_col": "id", "time_col": "t", "target_col": "n"}
    with pytest.raises(InputError, match=r"44,000 series of 44,000 periods take 15\.5 GB.*max_gb"):
        read(diagonal(44_000), **columns)
    with pytest.raises(InputError, match="max_gb"):
        read(diagonal(500), max_gb=0.001, **columns)
    assert read_quietly(diagonal(500), max_gb=0.003, **columns).shape == (500, 500)


@pytest.mark.parametrize(("cell", "column"), [("XFD1048576", "16,384"), ("Z1048576", "26")])
def test_a_stray_cell_of_a_workbook_is_named_and_spoils_no_other_sheet(tmp_path, cell, column):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("Tidy")):
        for row in (["t", "n"], [1, 3], [2, 0]):
            sheet.append(row)
    book.active[cell] = " "
    book["Tidy"]["XFD1048576"].number_format = "0.0"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=f"'Sheet' reaches to row 1,048,576 and column {column},"):
        read(tmp_path / "a.xlsx")
    assert_array_equal(read(tmp_path / "a.xlsx", sheet="Tidy").values, [[3, 0]])
