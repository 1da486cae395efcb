import gzip
import json
import os

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inarjax.errors import InputError
from inarjax.inputs.cells.formulas import guard, unguard
from inarjax.inputs.reading import read
from inarjax.outputs.writing import atomic_path, check_destination, printable, to_frame, write_table

COLUMNS = {
    "series": np.array(["007", "=SUM(A1)", 'a,"b"'], dtype=object),
    "ds": np.array(["2024-01-01", "2024-01-02", "NaT"], dtype="M8[D]"),
    "nobs": np.array([1, 2, 3]),
    "mu": np.array([0.1, np.nan, 1 / 3]),
}
CSV = (
    "series,ds,nobs,mu\n"
    '"007",2024-01-01,1,0.1\n'
    '"\'=SUM(A1)",2024-01-02,2,\n'
    '"a,""b""",,3,0.3333333333333333\n'
)


def test_csv_to_a_file_gzip_and_standard_output(tmp_path, capsys):
    write_table(COLUMNS, tmp_path / "a.CSV")
    write_table(COLUMNS, tmp_path / "a.csv.gz")
    write_table(COLUMNS, "-")
    assert (tmp_path / "a.CSV").read_text() == capsys.readouterr().out == CSV
    assert gzip.decompress((tmp_path / "a.csv.gz").read_bytes()).decode() == CSV
    assert len(list(tmp_path.iterdir())) == 2


def test_json_and_parquet_hold_plain_text_and_nulls(tmp_path):
    write_table(COLUMNS, tmp_path / "a.json")
    write_table(COLUMNS, tmp_path / "a.parquet")
    second = {"series": "=SUM(A1)", "ds": "2024-01-02", "nobs": 2, "mu": None}
    assert json.loads((tmp_path / "a.json").read_text())[1] == second
    stored = pq.read_table(tmp_path / "a.parquet").to_pylist()[1]
    assert stored | {"ds": str(stored["ds"])} == second


@pytest.mark.parametrize("kind", ["pandas", "polars", "pyarrow"])
def test_frames_of_each_kind(kind):
    frame = to_frame(COLUMNS, kind)
    assert type(frame).__module__.startswith(kind)
    frame = frame if kind == "pandas" else frame.to_pandas()
    assert frame["series"].tolist() == COLUMNS["series"].tolist()
    np.testing.assert_array_equal(frame["mu"], COLUMNS["mu"])


@given(st.lists(st.floats(), min_size=1))
def test_floats_round_trip_exactly(tmp_path, values):
    write_table({"n": np.arange(len(values)), "x": np.array(values)}, tmp_path / "a.tsv")
    lines = (tmp_path / "a.tsv").read_text().splitlines()[1:]
    np.testing.assert_array_equal([float(line.split("\t")[1] or "nan") for line in lines], values)


@given(st.text("'=+-@\t 1a"))
def test_the_formula_guard_can_be_undone(text):
    assert unguard(guard(text)) == text
    assert not guard(text).startswith(("=", "@", "\t"))


def test_read_undoes_the_guard(tmp_path):
    ids = ["=SUM(A1)", "-x", "'=y", "@a", "-5"]
    columns = {"id": np.repeat(ids, 2), "t": np.tile([1, 2], 5), "+n": np.arange(10)}
    write_table(columns, tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["id"][::2].tolist() == [
        "'=SUM(A1)",
        "'-x",
        "''=y",
        "'@a",
        "-5",
    ]
    assert list(read(tmp_path / "a.csv", target_col="+n").names) == ids


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_the_input_is_never_overwritten(tmp_path, link):
    source = tmp_path / "in.csv"
    source.write_text("kept")
    link(source, tmp_path / "out.csv")
    with pytest.raises(InputError, match="over the input"):
        write_table(COLUMNS, tmp_path / "out.csv", inputs=[source])
    assert source.read_text() == "kept"


@pytest.mark.parametrize(
    ("name", "cause"), [("", "a folder"), ("no/a.csv", "does not exist"), ("a.xlsx", "parquet")]
)
def test_a_bad_destination_is_refused_early(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_destination(tmp_path / name)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "a.html"
    target.write_text("old")

    def interrupted():
        with atomic_path(target) as path:
            path.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_new_file_has_ordinary_permissions(tmp_path):
    write_table(COLUMNS, tmp_path / "a.csv")
    (tmp_path / "b").touch()
    assert (tmp_path / "a.csv").stat().st_mode == (tmp_path / "b").stat().st_mode


def test_control_characters_are_spelled_out():
    assert printable("Zü\x1b[31m\n\u202e") == "Zü\\x1b[31m\\n\\u202e"
