import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from inarjax.errors import InputError, InputWarning
from inarjax.inputs.reading import as_panel

NAN = np.nan


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32])
def test_a_matrix_passes_through_untouched(dtype):
    matrix = np.ones((3, 5), dtype).T
    panel = as_panel(matrix)
    assert panel.values is matrix
    assert (panel.single, panel.names) == (False, None)
    assert as_panel(panel) is panel


@pytest.mark.parametrize(
    "series",
    [
        [3, None, 1],
        (3, pd.NA, 1),
        ["3", "NA", " 1 "],
        [jnp.array(3), np.ma.masked, np.int8(1)],
        np.array([3, None, 1]),
        np.ma.array([3, 9, 1], mask=[0, 1, 0]),
        jnp.array([3, NAN, 1], dtype=jnp.bfloat16),
        pd.Series([3, None, 1], dtype="Int64"),
        pd.Series([3, None, "1"], name="t"),
        pl.Series([3, None, 1]),
        pa.chunked_array([[3], [None, 1]]),
    ],
)
def test_one_series_in_every_container(series):
    panel = as_panel(series)
    assert_array_equal(panel.values, [[3, NAN, 1]])
    assert panel.single
    assert not panel.problems


@pytest.mark.parametrize("series", [[], pd.Series([], dtype=float)])
def test_an_empty_series_is_still_a_series(series):
    assert as_panel(series).shape == (1, 0)


def test_ragged_series_keep_their_lengths_and_names():
    panel = as_panel({"a": [1, 2, 3], 7: np.array([4]), "c": []})
    assert panel.names == ("a", "7", "c")
    assert [row.tolist() for row in panel.values] == [[1, 2, 3], [4], []]


def test_dated_series_in_a_mapping_are_aligned():
    days = pd.date_range("2024-01-01", periods=4)
    with pytest.warns(InputWarning, match="no row"):
        panel = as_panel({"a": pd.Series([1, 0, 3], days[[0, 1, 3]]), "b": pd.Series(5, days)})
    assert_array_equal(panel.values, [[1, 0, NAN, 3], [5, 5, 5, 5]])


def test_only_cells_that_are_no_numbers_are_problems():
    panel = as_panel([[1, "many", 2j], [-1, 0.5, np.inf], [1, 2, 10**400]])
    assert panel.problems == {0: "'many' at position 1 is not a number"}
    assert_array_equal(panel.values, [[1, NAN, NAN], [-1, 0.5, np.inf], [1, 2, np.inf]])


def test_running_totals_in_unsigned_integers():
    with pytest.warns(InputWarning, match="1 downward correction"):
        panel = as_panel(np.array([2, 5, 4, 9], np.uint8), cumulative=True)
    assert_array_equal(panel.values, [[NAN, 3, NAN, 5]])


def test_differencing_hides_no_fault():
    assert_array_equal(as_panel([0.5, 1.5, 2.5], cumulative=True).values, [[0.5, 1.5, 2.5]])


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (np.zeros((2, 2, 2)), {}, r"not \(2, 2, 2\)"),
        (np.zeros((0, 5)), {}, "no series"),
        (np.zeros(3, complex), {}, "complex"),
        (5, {}, "int"),
        ({1, 2}, {}, "set"),
        ([{"y": 1}], {}, "records"),
        ([1, 2], {"id_col": "a"}, "id_col= / --id does not apply"),
        ([1, 2], {"absent": "none"}, "'missing' or 'zero'"),
        (as_panel([1, 2]), {"absent": "zero"}, "read already"),
        (pd.DataFrame({"a": [1]}), {"sheet": 1}, "--sheet does not apply"),
    ],
)
def test_mistakes_are_named(data, options, cause):
    with pytest.raises(InputError, match=cause):
        as_panel(data, **options)


def test_an_unknown_keyword_suggests_the_right_one():
    with pytest.raises(TypeError, match="Did you mean 'time_col'"):
        as_panel([1, 2], timecol="t")


def test_csv_in_and_out_needs_neither_pandas_nor_jax(tmp_path):
    rows = "".join(f"{t},{t % 3},{t % 5}\n" for t in range(12_000))
    (tmp_path / "a.csv").write_text(f"t,a,b\n{rows}Total,1,1\n")
    script = """
import sys
import numpy as np
from inarjax.outputs import writing
from inarjax import read
assert "pyarrow" not in sys.modules
panel = read(sys.argv[1] + "/a.csv")
columns = {"name": np.array(panel.names, object), "sum": panel.values.sum(axis=1)}
writing.write_table(columns, sys.argv[1] + "/a.json")
writing.write_table(columns, None)
print(*{"pandas", "jax"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("name,sum\na,12000\nb,24000\n\n", "")
