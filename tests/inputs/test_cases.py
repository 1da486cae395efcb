"""Small files of the kinds that are easily misread, each with its right result."""

import io
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inarjax.cli import run
from inarjax.errors import InputError, InputWarning
from inarjax.inputs.reading import as_panel, read

NAN = np.nan
CASES = Path(__file__).parent / "cases"
YEAR = [1, 0, 2, 1, 0, 3, 1, 2, 0, 7, 9, 8]
FISCAL = "Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,Jan,Feb,Mar"
ROW = ",".join(map(str, YEAR))


def opened(source):
    """A file of the cases by name, or text with | for its line ends."""
    return io.BytesIO(source.replace("|", "\n").encode()) if "|" in source else CASES / source


def read_case(source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        return read(opened(source), **options), " ".join(str(each.message) for each in caught)


RIGHT = [
    # The order of time
    ("fiscal_year.csv", {"year_starts": 4}, [YEAR], "2023-04", ""),
    ("fiscal_label.csv", {}, [YEAR * 2], "2022-04", ""),
    ("weeks_over_new_year.csv", {"absent": "zero"}, [[1, 2, 0, 4, 6, 9, 7, 3, 2]], "48", ""),
    ("calendar_year_iso_week.csv", {}, [[40, *[1, 2, 0] * 17]], "2021-W52", "New Year"),
    ("year,week,n|2025,2,4|2024,1,3|2024,52,2|2024,51,1", {}, [[1, 2, 3, 4]], "2024-W51", "New Y"),
    (
        "m,n|2024-11,1|2024-12,2|2024-01,3|2024-02,4",
        {"consecutive": True},
        [[1, 2, 3, 4]],
        None,
        "",
    ),
    ("t,n|3,1|2,0|1,2", {}, [[2, 0, 1]], "1", "newest first"),
    ("id,M-3,M-2,M-1|a,1,2,0", {"consecutive": True, "id_col": "id"}, [[1, 2, 0]], None, ""),
    (f"Season,{FISCAL},Total|2022/23,{ROW},34|2023/24,{ROW},34", {}, [YEAR * 2], "2022-04", ""),
    (f"id,{FISCAL},{FISCAL}|a,{ROW},{ROW}", {"consecutive": True}, [YEAR * 2], None, ""),
    ("id,FY23 Q3,FY23 Q4,FY24 Q1|a,1,2,0", {"year_starts": 10}, [[1, 2, 0]], "2023-04", ""),
    ("id,2022/23 Q4,2023/24 Q1|a,1,0", {"year_starts": 4}, [[1, 0]], "2023-01", ""),
    (",2023,,,2024|sku,Nov,Dec,Total,Jan|a,1,2,3,0", {}, [[1, 2, 0]], "2023-11", "'Total'"),
    ("year,2023,2023,2024|month,11,12,1|sku,,,|a,1,2,0", {}, [[1, 2, 0]], "2023-11", ""),
    ("id,2024-W51,2024-W52,2024-W01,2025-W02|a,1,2,3,0", {}, [[1, 2, 3, 0]], "2024-W51", "New Y"),
    ("t,n|5,1|6,0|1,2|2,3|3,0|4,1", {}, [[2, 3, 0, 1, 1, 0]], "1", "start again after 6"),
    ("t,n|5,1|6,0|1,2|2,3|3,0|4,1", {"consecutive": True}, [[1, 0, 2, 3, 0, 1]], None, ""),
    ("FY,month,day,n|2024,12,31,1|2024,1,1,0", {"year_starts": 4}, [[1, 0]], "2023-12-31", ""),
    # What is not a count
    (
        "numeric_ids.csv",
        {"id_col": "article", "absent": "zero"},
        [[2, 0, 4, 0, 0, 1], [0, 1, 0, 0, 3, 0], [0, 0, 0, 1, 0, 0]],
        "2024-01-01",
        "",
    ),
    ("line_list.csv", {"aggregate": "count"}, [[1, 1, 0, 1, 1, 1, 0, 1]], "2024-03-01", "'sex'"),
    ("derived_columns.csv", {}, [[1, 0, 2, 1], [4, 2, 0, 1]], "1", "'MIN', 'MAX', 'Share 1'"),
    ("derived_columns.csv", {"time_col": "W2..W4"}, [[0, 2, 1], [2, 0, 1]], "2", ""),
    ("derived_columns.csv", {"time_col": ["W1", "W2"]}, [[1, 0], [4, 2]], "1", ""),
    ("numbered_headings_total.csv", {}, [[1, 2, NAN, 3, 1], [2, 1, NAN, 1, 4]], "1", "'Total'"),
    (
        "month_year_headings.csv",
        {},
        [[0, 2, 0, 0, 1, 0], [1, 0, 0, 3, 0, 0], [0, 0, 1, 0, 0, 2], [0, 1, 1, 0, 0, 0]],
        "2023-01",
        "'Lead time'",
    ),
    ("id,S1,S2,S3,Stock|a,1,0,2,7", {"id_col": "id"}, [[1, 0, 2]], None, "'Stock'"),
    ("id,X1.22.20,X1.23.20,Lat|a,1,0,5", {}, [[1, 0]], "2020-01-22", "'Lat'"),
    ("id,cases_2019,cases_2020,area|a,1,0,5", {}, [[1, 0]], "2019", "'area'"),
    # Zero
    (
        "pivot_blanks.csv",
        {"zero": [""]},
        [[3, 2, 0, 0, 0, 4, 3, 0, 0, 0, 2, 4], [0, 1, 2, 0, 0, 0, 2, 1, 3, 0, 0, 0]],
        "2024-01",
        "",
    ),
    ("dash_zero.csv", {"zero": ["-"]}, [[0, 1, 0, 0, 2, 0], [1, 0, 0, 1, 1, 0]], "2024-01", ""),
    (
        "m,a,b|2024-01,nil,nil|2024-02,nil,1|2024-03,2,",
        {"zero": "NIL"},
        [[0, 0, 2], [0, 1, NAN]],
        "2024-01",
        "",
    ),
    # Events, calendars and spellings
    (
        "m;n|012.2023;5|012.2023;2-|001.2024;1",
        {"aggregate": "sum"},
        [[3, 1]],
        "2023-12",
        "1 negative",
    ),
    (
        "sku,d|Bolt,2024-01|BOLT,2024-01|Bolt,2024-02",
        {"aggregate": "count"},
        [[1, 1], [1, 0]],
        "2024-01",
        "look alike",
    ),
    (
        "order_lines.csv",
        {"aggregate": "sum", "freq": "M"},
        [[3, 1, 3], [4, 0, 2]],
        "2024-01",
        "'order'",
    ),
    ("fiscal_week_53.csv", {"consecutive": True}, [[2, 0, 1, 3, 1]], None, ""),
    ("periods_4_4_5.csv", {"consecutive": True}, [[2, 0, 1, 3, 1, 0, 2, 1]], None, ""),
    (
        "id,term,n|a,spring,1|a,autumn,3|b,spring,0|b,summer,2|b,autumn,4",
        {"consecutive": True, "time_col": "term", "absent": "zero"},
        [[1, 0, 3], [0, 2, 4]],
        None,
        "",
    ),
    ("weekofyear.csv", {}, [[1, 2, 0, 1]] * 2, "2022-W51", ""),
    ("month_dot_year.csv", {}, [[2, 0, 1, 3]], "2023-11", "'Material'"),
    ("flags.tsv", {"drop_flags": True}, [[4, 6, 5, 7], [1, 3, 2, NAN]], "2020-W01", ""),
    ("blank_heading.csv", {"id_col": "column 1"}, [[1, 0, 2, 1], [0, 3, 1, 0]], "1", ""),
]


@pytest.mark.parametrize(("source", "options", "values", "start", "doubt"), RIGHT)
def test_the_right_panel(source, options, values, start, doubt):
    panel, doubts = read_case(source, **options)
    assert_array_equal(panel.values, values)
    assert (panel.time and panel.time.label(0)) == start
    assert doubt in doubts if doubt else not doubts
    assert not panel.problems


QUESTIONS = [
    ("fiscal_year.csv", "year_starts=4"),
    (
        "FY,Month,n|2024,Apr,1|2024,Aug,0|2024,Dec,2|2024,Feb,1|2024,Jan,4|2024,Jul,0",
        "year_starts=",
    ),
    ("FY,Month,n|2024,Jan,1|2024,Feb,0|2024,Mar,2", "year_starts="),
    ("year,week,n|2024,50,1|2024,51,1|2024,52,2|2024,1,3|2024,2,4", "year_starts=12"),
    ("numeric_ids.csv", 'id_col="article"'),
    ("d,ref,n|2024-01,50012,2|2024-02,61877,0|2024-03,50012,4|2024-04,61877,1", 'id_col="ref"'),
    ("d,store,qty|2024-01,1,2|2024-02,2,0|2024-03,1,4", 'id_col="store"'),
    ("line_list.csv", 'aggregate="count"'),
    ("order_lines.csv", 'aggregate="sum"'),
    ("fiscal_week_53.csv", "consecutive=True"),
    ("period,n|202312,1|202313,0|202401,2|202402,1", "consecutive=True"),
    ("periods_4_4_5.csv", "consecutive=True"),
    ("id,Jan 30,Jan 31,Feb 1,Feb 2|a,1,2,3,0", "consecutive=True"),
    ("month,n|Dec,1|Jan,0|Feb,2|Dec,3", "consecutive=True"),
    ("when,a,b|spring,1,2|summer,0,1", "consecutive=True"),
    (
        "d,n|2024-01-01,1|2024-01-08,0|2024-01-16,2|2024-01-22,1|2024-01-29,1|2024-02-05,0",
        'freq="W"',
    ),
    ("id,in 2024-01,back 2024-01,in 2024-02,back 2024-02|a,1,0,2,0", 'time_col="in 2024-01..in 2'),
    ("d,a|2024-01,1 p|2024-02,2*", "drop_flags=True"),
]
DOUBTS = [
    ("pivot_blanks.csv", 'zero=""'),
    ("dash_zero.csv", 'zero="-"'),
    ("flags.tsv", "drop_flags=True"),
    ("week,n|1,0|2,1|3,1|50,2|51,0|52,3", "year_starts=12"),
]


def suggestions(message):
    pairs = re.findall(r'(\w+)=("[^"]*"|\w+) / --', message)
    return [{name: json.loads(value.replace("True", "true"))} for name, value in pairs]


@pytest.mark.parametrize(("source", "remedy"), QUESTIONS)
def test_a_question_whose_every_answer_works(source, remedy):
    with pytest.raises(InputError, match=remedy) as caught:
        read(opened(source))
    for options in suggestions(str(caught.value)):
        assert not read_case(source, **options)[0].problems


@pytest.mark.parametrize(("source", "remedy"), DOUBTS)
def test_a_warning_that_its_remedy_settles(source, remedy):
    doubts = read_case(source)[1]
    assert remedy in doubts
    for options in suggestions(doubts):
        assert remedy not in read_case(source, **options)[1] or options == {"absent": "zero"}


def test_blanks_of_a_pivoted_frame_can_be_zero():
    frame = pd.DataFrame({"a": [3, NAN, 1], "b": [NAN, 2, 2]})
    with pytest.warns(InputWarning, match="no zero at all"):
        as_panel(frame)
    assert_array_equal(as_panel(frame, zero="").values, [[3, 0, 1], [0, 2, 2]])


def test_a_repeated_name_is_told_apart_by_its_place():
    with pytest.raises(InputError, match="'column 2', 'column 3'"):
        read(opened("t,n,n|1,0,2|2,1,3"), target_col="n")
    assert_array_equal(read(opened("t,n,n|1,0,2|2,1,3"), target_col="column 3").values, [[2, 3]])


@pytest.mark.parametrize(
    ("name", "periods"), [("ds", range(30000, 30100)), ("date", range(1, 40002))]
)
def test_whole_numbers_stay_numbered_periods(name, periods):
    axis = as_panel(pd.DataFrame({name: periods, "y": 0})).time
    assert (axis.describe(), axis.start, len(axis)) == ("numbered", periods[0], len(periods))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"aggregate": "mean"}, "'sum' or 'count'"),
        ({"year_starts": 13}, "a month"),
        ({"max_gb": 0}, "positive"),
        ({"partial": "keep"}, "needs aggregate"),
        ({"aggregate": "count", "target_col": "qty"}, "counts rows"),
        ({"consecutive": True, "freq": "M"}, "no freq"),
        ({"zero": "-", "missing": "-"}, "both"),
    ],
)
def test_options_that_make_no_sense(options, cause):
    with pytest.raises(InputError, match=cause):
        read(CASES / "order_lines.csv", **options)


@pytest.mark.parametrize(
    ("name", "flags", "periods"),
    [
        ("order_lines.csv", ["--aggregate", "sum", "--freq", "M", "--partial", "keep"], 3),
        ("pivot_blanks.csv", ["--zero", ""], 12),
        ("fiscal_year.csv", ["--year-starts", "4", "--max-gb", "1"], 12),
        ("periods_4_4_5.csv", ["--consecutive", "--monthfirst"], 8),
        ("flags.tsv", ["--drop-flags"], 4),
    ],
)
def test_the_command_takes_the_options(name, flags, periods, capsys):
    assert run(["test", str(CASES / name), "--no-cache", *flags]) == 0
    assert f"series of {periods} periods" in capsys.readouterr().err
