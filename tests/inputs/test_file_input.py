import gzip
import io
import lzma
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from inarjax.errors import InputError, InputWarning
from inarjax.inputs.reading import read

NAN = np.nan
NAMES = ("Zürich", "007", "NA")
VALUES = [[3, 0, 2419, 1], [2, NAN, 0, 4], [0, 1, 1, 0]]
WIDE = pd.DataFrame(
    np.transpose(VALUES), pd.date_range("2024-01-08", periods=4, freq="7D", name="date"), NAMES
).astype("Int64")
LONG = WIDE.reset_index().melt("date", var_name="shop", value_name="sold")
TEXTS = {
    "wide": WIDE.to_csv(lineterminator="\n"),
    "long": LONG.to_csv(index=False, lineterminator="\n"),
    "long by date": LONG.sort_values("date", kind="stable").to_csv(lineterminator="\n"),
    "transposed": WIDE.T.rename_axis("shop").to_csv(lineterminator="\n"),
}
CHANGES = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "unmarked UTF-16": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "carriage returns": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "semicolons": lambda text: text.replace(",", ";").replace("2419", "2.419").encode(),
    "decimal comma": lambda text: text.replace(",", ";").replace("2419", "2.419,0").encode(),
    "thousands comma": lambda text: text.replace("2419", '"2,419"').encode(),
    "thousands space": lambda text: text.replace("2419", "2\u202f419").encode(),
    "declared separator": lambda text: ("sep=|\n" + text.replace(",", "|")).encode(),
    "padding": lambda text: text.replace(",", " , ").replace("\n", " ,\n").encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n").encode(),
    "title": lambda text: f"Sales, by week\nExported:,2024-03-01\n\n{text}".encode(),
    "footnotes": lambda text: f"{text}\n* Provisional, see a, b, c, d, e, f\nSource: x\n".encode(),
}


def read_text(text, **options):
    return read(io.BytesIO(text.encode()), **options)


def read_quietly(source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return read(source, **options)


def assert_is_the_sample(panel):
    assert panel.names == NAMES
    assert_array_equal(panel.values, VALUES)
    assert (panel.time.describe(), panel.time.label(0)) == ("weekly", "2024-01-08")
    assert not panel.problems


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("layout", TEXTS)
def test_text_files_however_they_were_saved(layout, change):
    assert_is_the_sample(read_quietly(io.BytesIO(CHANGES[change](TEXTS[layout]))))


@pytest.mark.parametrize("frame", [WIDE, LONG, WIDE.T], ids=["wide", "long", "transposed"])
@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_excel_and_parquet(tmp_path, frame, suffix):
    path = tmp_path / f"sample.{suffix}"
    if suffix == "xlsx":
        frame.to_excel(path, startrow=2, startcol=1)
    else:
        frame.rename(columns=str).to_parquet(path)
    assert_is_the_sample(read(path))


def test_pandas_periods_in_parquet_are_dated(tmp_path):
    index = pd.period_range("2024-01", periods=3, freq="M", name="month")
    pd.DataFrame({"a": [1, 0, 2]}, index).to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet").time.label(2) == "2024-03"


def test_sheets_by_name_number_or_content(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Weekly sales"]}).to_excel(book, sheet_name="Cover", index=False)
        WIDE.to_excel(book, sheet_name="Data")
    for sheet in (None, "data", 2, "2"):
        assert_is_the_sample(read(path, sheet=sheet))
    with pytest.raises(InputError, match="'Cover', 'Data'"):
        read(path, sheet="Sales")


def test_a_fraction_stored_in_a_workbook_is_not_thousands(tmp_path):
    pd.DataFrame({"n": [119, 2.419, 3]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert_array_equal(read(tmp_path / "a.xlsx").values, [[119, 2.419, 3]])


def test_r_files(tmp_path):
    frame = LONG.astype({"date": str, "sold": float}).astype({"date": object, "shop": object})
    rdata.write_rds(tmp_path / "a.rds", frame)
    rdata.write_rda(tmp_path / "a.rda", {"sales": frame, "other": np.array([1.0, 0, 2])})
    assert_is_the_sample(read(tmp_path / "a.rds"))
    assert_is_the_sample(read(tmp_path / "a.rda", sheet="sales"))
    assert_array_equal(read(tmp_path / "a.rda", sheet="other").values, [[1, 0, 2]])
    with pytest.raises(InputError, match=r"'sales', 'other'.*--sheet"):
        read(tmp_path / "a.rda")


def r_words(value, **attributes):
    """A value in R's text format, since rdata cannot write attributes."""
    flags = 512 * bool(attributes) + 256 * ("class_" in attributes)
    if isinstance(value, tuple):
        words = [19 + flags, len(value), *(word for item in value for word in item)]
    elif isinstance(value[0], str):
        words = [16, len(value), *(word for text in value for word in (262153, len(text), text))]
    else:
        words = [(13 if isinstance(value[0], int) else 14) + flags, len(value), *value]
    for key, item in attributes.items():
        name = key.strip("_").replace("_", ".")
        words += [1026, 1, 262153, len(name), name, *r_words(item)]
    return words + [254] * bool(attributes)


def read_r(words):
    return read_text("\n".join(map(str, ["A", 2, 262658, 131840, *words, ""])))


def test_r_dates_are_dates():
    days = r_words([19723.0, 19730.0, 19737.0], class_=["Date"])
    columns = (days, r_words([0, "NA", 3]))
    panel = read_r(
        r_words(columns, names=["when", "n"], class_=["data.frame"], row_names=[1, 2, 3])
    )
    assert_array_equal(panel.values, [[0, NAN, 3]])
    assert (panel.time.describe(), panel.time.label(0)) == ("weekly", "2024-01-01")


def test_an_r_time_series_is_dated():
    panel = read_r(r_words([1, 0, 3], tsp=[2000.25, 2000.75, 4], class_=["ts"]))
    assert_array_equal(panel.values, [[1, 0, 3]])
    assert (panel.time.describe(), panel.time.label(0)) == ("quarterly", "2000-04")


def test_standard_input_and_a_zip(monkeypatch):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("sales.csv", TEXTS["wide"])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed.getvalue())))
    assert_is_the_sample(read("-"))


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("3\n0\n1\n", "1", [[3, 0, 1]]),
        ("3 0 1\n", "1", [[3, 0, 1]]),
        ("NA\n0\n1\n", "1", [[NAN, 0, 1]]),
        ("units sold\n3\nn/a\n1\n\n", "units sold", [[3, NAN, 1]]),
        ("n\n3,0\n0,0\n1,0\n", "n", [[3, 0, 1]]),
        ("n\n900\n1,200\n1,300\n", "n", [[900, 1200, 1300]]),
        ("a,b\n3,0\n1,0\n", "a|b", [[3, 1], [0, 0]]),
        ("Title\na,b\n3,0\n1,0\n", "a|b", [[3, 1], [0, 0]]),
        ("t  a   b\n1  3   0\n2  1  12\n", "a|b", [[3, 1], [0, 12]]),
        ('"a","b"\n"1",3,0\n"2",1,2\n', "a|b", [[3, 1], [0, 2]]),
        (",a,b\n0,3,0\n1,1,2\n", "a|b", [[3, 1], [0, 2]]),
        ("21029627,21029628\n3,0\n1,2\n", "21029627|21029628", [[3, 1], [0, 2]]),
        ("t;n\n1;119\n2;2.419\n3;30.526\n", "n", [[119, 2419, 30526]]),
        ("t,n\n1,3.000\n2,12.000\n", "n", [[3, 12]]),
        ("corps,1875,1876,1877\nG,0,2,2\nI,0,0,1\n", "G|I", [[0, 2, 2], [0, 0, 1]]),
        ("sku,2024-01,2024-02\na,,\nb,0,2\n", "a|b", [[NAN, NAN], [0, 2]]),
        ('id, t, n\n"a, b", 1, 3\n "a, b", 2, 0\nc, 1, 1\nc, 2, 2\n', "a, b|c", [[3, 0], [1, 2]]),
        ("id,t,n\né,1,3\ne\u0301 ,2,0\nb,1,1\nb,2,2\n", "é|b", [[3, 0], [1, 2]]),
        ("id,t,n\n01,1,3\n1,1,0\n01,2,1\n1,2,2\n", "01|1", [[3, 1], [0, 2]]),
    ],
)
def test_small_tables_are_read_without_a_warning(text, names, values):
    panel = read_text(text)
    assert "|".join(panel.names) == names
    assert_array_equal(panel.values, values)


@pytest.mark.parametrize(
    ("text", "doubt", "values"),
    [
        ("n\n3\n\n1\n", "empty row 3 as missing", [[3, NAN, 1]]),
        ("3,0\n1,2\n", "columns are numbered", [[3, 1], [0, 2]]),
        ("t,n\n1,3\n2,-\n", "If it means zero", [[3, NAN]]),
        ("t,n\n1,3\n2,2.419\n", "thousands separator", [[3, 2.419]]),
        ("t,a,b\n1,3,0\n2,1", "Too few cells in row 3", [[3, 1], [0, NAN]]),
        ("t,n\n(day),(units)\n1,3\n2,0\n", "set aside row 2", [[3, 0]]),
        ("t,n\n1,3\n2,1\n,4\n", r"row 4 \(no period\)", [[3, 1]]),
        ("t,n\n1,3\nt,n\n2,1\n", r"row 3 \(no period\)", [[3, 1]]),
        ("date,year,n\n2024-01,2024,3\n2024-02,2024,1\n", "column 'year'", [[3, 1]]),
        ("id,d_1,d_2,d_3\na,1,0,2\nb,3,3,1\n", "each row as a series", [[1, 0, 2], [3, 3, 1]]),
        ("id,2024-01,2024-02\na,1,0\nb,3,3\nTotal,4,3\n", "totals", [[1, 0], [3, 3]]),
    ],
)
def test_doubtful_tables_are_read_with_a_warning(text, doubt, values):
    with pytest.warns(InputWarning, match=doubt) as caught:
        assert_array_equal(read_text(text).values, values)
    assert len(caught) == 1


def test_totals_and_footnotes_are_listed():
    text = "note,id,t,n\n,a,1,3\n,b,1,1\nTotal,,1,4\n,a,2,0\n,b,2,2\nTotal,,,6\nSource: x\n"
    panel = read_text(text, id_col="id", time_col="t", target_col="n")
    assert_array_equal(panel.values, [[3, 0], [1, 2]])
    notes = " ".join(panel.notes)
    assert all(part in notes for part in ("row 4 (totals)", "row 7 (totals)", "row 8 (footnotes)"))


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("t,n\n1,3\n2,2.000\n", {"decimal": ","}, [[3, 2000]]),
        ("t,n\n1,3\n2,2.000\n", {"decimal": "."}, [[3, 2]]),
        ("t,n\n1,-99\n2,Suppressed\n3,1\n", {"missing": [-99, "suppressed"]}, [[NAN, NAN, 1]]),
        ("1,2\n3,0\n", {"header": 1}, [[3], [0]]),
        ("1:2\n3:0\n", {"header": 0, "separator": ":"}, [[1, 3], [2, 0]]),
    ],
)
def test_options_settle_what_a_file_cannot_show(text, options, values):
    assert_array_equal(read_text(text, **options).values, values)


def test_covariates_in_a_file_are_decimals_or_flags():
    text = "t;n;price;promo\n1;2.419;1,250;TRUE\n2;7;2,000;false\n"
    panel = read_text(text, exog=["price", "promo"])
    assert_array_equal(panel.values, [[2419, 7]])
    assert_array_equal(panel.covariates["price"], [[1.25, 2]])
    assert_array_equal(panel.covariates["promo"], [[1, 0]])


@pytest.mark.parametrize("flaw", ["", "\n\n", "\nA remark in the middle\n"])
@pytest.mark.parametrize("quote", ["", '"'])
def test_a_large_file_keeps_its_values_and_row_numbers(flaw, quote):
    rng = np.random.default_rng(0)
    counts, prices = rng.poisson(3, (60, 200)), rng.random((60, 200))
    lines = [f"{quote}s{i}{quote},{t},{n},{prices[i, t]}" for (i, t), n in np.ndenumerate(counts)]
    lines[3000] = lines[3000].replace(f",0,{counts[15, 0]},", ",0,x,")
    text = "id,t,n,price\n" + "\n".join(lines[:500]) + (flaw or "\n") + "\n".join(lines[500:])
    panel = read_quietly(io.BytesIO(f"{text}\nSource: x".encode()), exog="price")
    row = 3002 + max(flaw.count("\n") - 1, 0)
    assert panel.problems == {15: f"'x' at position 0 (0, row {row}) is not a number"}
    assert_array_equal(np.delete(panel.values, 3000), np.delete(counts, 3000))
    assert_array_equal(panel.covariates["price"], prices)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b" \n", "empty"),
        (b"date,n\n", "no rows"),
        (b"t,n\n1,3\n2,2.000\n", "'2.000' can be read in two ways.*--decimal"),
        (b"t,n\n1,3\n2,1,200\n3,4\n", "Row 3 has 3 cells"),
        (b'id,t,n\na,1,3\n"a,2,1\na,3,0\n', "Row 3 opens a quotation mark"),
        (b"id,2024-01,2024-02,2024-01\na,1,2,3\n", r"\(column 4\) repeats"),
        (b"id,t,n\n\xc3\xa9,1,3\n\xe9,2,3\n", "UTF-8, but line 3"),
        (b'[{"a": 1}, {"a"', "JSON is damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not text"),
        (gzip.compress(b"t,n\n1,3\n")[:-5], "cut short"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"\xd0\xcf\x11\xe0", "workbook"),
        (b"RDX3\nX\n", "R file"),
    ],
)
def test_bad_files_are_refused_with_their_name_and_the_cause(tmp_path, content, cause):
    (tmp_path / "bad.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.csv: .*{cause}"):
        read(tmp_path / "bad.csv")


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / "none.csv")
    with pytest.raises(InputError, match="folder"):
        read(tmp_path)


CELLS = ["", "0", "1", "2", "2020", "1.000", "a", "id", "week", "year", "y", "Total", "NA", '"']
CELLS += ["2024-01", "2024-02", "2024-01-01", "01/02/2024", "2024-W53", "Jan", "x: y", "#"]


@settings(max_examples=300)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6), st.sampled_from(",; "))
def test_any_text_gives_a_sound_panel_or_an_input_error(rows, separator):
    try:
        panel = read_quietly(io.BytesIO("\n".join(map(separator.join, rows)).encode()))
    except InputError:
        return
    assert len(set(panel.names)) == len(panel) > 0
    assert panel.time is None or len(panel.time) == panel.shape[1]


def test_a_no_break_space_does_not_split_a_series():
    panel = read_text("unique_id,ds,y\nSan Jose,1,4\nSan\u00a0Jose,2,5\n San Jose ,3,6\n")
    assert (panel.names, panel.values.tolist()) == (("San Jose",), [[4, 5, 6]])
