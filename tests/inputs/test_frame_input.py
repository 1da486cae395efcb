import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from inarjax.errors import InputError, InputWarning
from inarjax.inputs.reading import as_panel, read_covariates

NAN = np.nan
MONTHS = pd.date_range("2024-01-01", periods=4, freq="MS", name="ds")
VALUES = [[3, 0, NAN, 1], [2, 5, 0, 4]]
WIDE = pd.DataFrame(np.transpose(VALUES), MONTHS, ["b", "a"])
LONG = WIDE.reset_index().melt("ds", var_name="unique_id", value_name="y")

FORMS = {
    "wide": WIDE,
    "wide, reversed": WIDE[::-1],
    "wide with periods": WIDE.to_period(),
    "wide with a column": WIDE.rename_axis("when").reset_index(),
    "wide nullable": WIDE.astype("Int64"),
    "wide Polars": pl.from_pandas(WIDE.reset_index()),
    "transposed": WIDE.T,
    "long": LONG,
    "long, other names": LONG.set_axis(["when", "shop", "sold"], axis=1),
    "long, unused level": LONG.astype({"unique_id": pd.CategoricalDtype(["z", "a", "b"])}),
    "long MultiIndex": LONG.set_index(["unique_id", "ds"]),
    "long Series": LONG.set_index(["unique_id", "ds"])["y"],
    "long mapping": LONG.to_dict("list"),
    "long Polars": pl.from_pandas(LONG).cast({"unique_id": pl.Categorical, "ds": pl.Date}),
    "long lazy Polars": pl.from_pandas(LONG).lazy(),
    "long Arrow": pa.Table.from_pandas(LONG),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_panel(form):
    panel = as_panel(FORMS[form])
    assert_array_equal(panel.values, VALUES)
    assert panel.names == ("b", "a")
    assert str(panel.time.at(np.array(4))) == "2024-05-01"
    kind = "polars" if "Polars" in form else "pyarrow" if "Arrow" in form else "pandas"
    assert (panel.frame_kind, panel.single) == (kind, False)


@given(st.permutations(range(8)))
def test_rows_in_any_order(order):
    shuffled = LONG.iloc[order]
    panel = as_panel(shuffled)
    assert panel.names == tuple(shuffled["unique_id"].unique())
    assert_array_equal(panel.values, WIDE[list(panel.names)].T)


def test_several_ids_and_values_keep_the_original_ids():
    frame = pd.DataFrame(
        {"shop": [7, 7, 8, 8], "sku": "x", "w": [1, 2, 2, 1], "p": [1, 2, 3, 4], "q": [5, 6, 7, 8]}
    )
    panel = as_panel(frame, id_col=["shop", "sku"], time_col="w", target_col=["q", "p"])
    assert panel.names == ("7 / x / q", "7 / x / p", "8 / x / q", "8 / x / p")
    assert_array_equal(panel.values, [[5, 6], [1, 2], [8, 7], [4, 3]])
    assert panel.ids["shop"].tolist() == [7, 7, 8, 8]


def test_numbered_levels_of_an_index_are_ids_and_periods():
    index = pd.MultiIndex.from_product([[7, 8], [1, 2, 3]], names=["ward", "step"])
    panel = as_panel(pd.DataFrame({"n": [1, 0, 2, 5, 4, 3]}, index))
    assert panel.names == ("7", "8")
    assert_array_equal(panel.values, [[1, 0, 2], [5, 4, 3]])


@pytest.mark.parametrize("name", [None, "step"])
def test_rows_filtered_out_of_a_wide_frame_stay_gaps(name):
    frame = pd.DataFrame({"a": [1, 0, 9, 2], "b": [3, 4, 9, 5]}).rename_axis(name)
    with pytest.warns(InputWarning, match="no row"):
        panel = as_panel(frame[frame["a"] < 9])
    assert_array_equal(panel.values, [[1, 0, NAN, 2], [3, 4, NAN, 5]])


@pytest.mark.parametrize(
    "names", [[0, 1, 2], ["x", "y", "t"], ["a", "part", "z"], ["a", "day", "z"]]
)
def test_a_plain_frame_has_a_series_in_every_column(names):
    matrix = np.random.default_rng(0).poisson(2, (30, 3))
    assert_array_equal(as_panel(pd.DataFrame(matrix, columns=names)).values, matrix.T)


def test_repeated_names_are_kept_apart():
    frame = pd.DataFrame([[1, 2, 3], [4, 5, 6]], columns=["a", "a", "a (2)"])
    with pytest.warns(InputWarning, match="Repeated names"):
        assert as_panel(frame).names == ("a", "a (3)", "a (2)")


def test_absent_periods_are_missing_or_zero_but_empty_cells_stay_missing():
    sparse = LONG[LONG["y"] != 0]
    with pytest.warns(InputWarning, match="2 periods with no row.*no zero at all") as caught:
        assert_array_equal(as_panel(sparse).values, [[3, NAN, NAN, 1], [2, 5, NAN, 4]])
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(InputWarning, match="blanks, taken as missing"):
        assert_array_equal(as_panel(sparse, absent="zero").values, VALUES)


def test_running_totals_are_noticed_and_differenced():
    counts = np.random.default_rng(0).poisson(4, (20, 2))
    totals = pd.DataFrame(counts.cumsum(axis=0))
    with pytest.warns(InputWarning, match="running totals"):
        as_panel(totals)
    assert_array_equal(as_panel(totals, cumulative=True).values[:, 1:], counts.T[:, 1:])


def test_no_row_in_running_totals_can_mean_no_increase():
    frame = pd.DataFrame({"id": list("aaabb"), "t": [1, 2, 4, 3, 4], "n": [1, 3, 7, 2, 2]})
    panel = as_panel(frame, cumulative=True, absent="zero")
    assert_array_equal(panel.values, [[NAN, 2, 0, 4], [NAN, 0, 2, 0]])


def test_a_spoilt_cell_stops_only_its_series():
    frame = LONG.astype({"y": object})
    frame.loc[5, "y"] = "lots"
    panel = as_panel(frame)
    assert panel.problems == {1: "'lots' at position 1 (2024-02, row 5) is not a number"}
    assert_array_equal(panel.values, [VALUES[0], [2, NAN, 0, 4]])


def test_a_long_frame_without_periods_is_taken_in_row_order():
    with pytest.warns(InputWarning, match="no column of periods"):
        panel = as_panel(pd.DataFrame({"unique_id": list("abaa"), "y": [1, 2, 3, 4]}))
    assert [row.tolist() for row in panel.values] == [[1, 3, 4], [2]]


def test_covariates_are_only_those_named():
    frame = LONG.assign(price=np.arange(8) / 2, stray=1)
    with pytest.warns(InputWarning, match="Set aside the column 'stray'"):
        panel = as_panel(frame, exog="price")
    assert list(panel.covariates) == ["price"]
    assert_array_equal(panel.covariates["price"], [[0, 0.5, 1, 1.5], [2, 2.5, 3, 3.5]])


def test_a_wide_covariate_is_shared_and_is_no_series():
    panel = as_panel(WIDE.assign(promo=[True, False, False, True]), exog=["promo"])
    assert panel.names == ("b", "a")
    assert_array_equal(panel.covariates["promo"], [[1, 0, 0, 1]] * 2)


def test_future_covariates_with_and_without_ids():
    future = pd.DataFrame({"sku": list("aabb"), "t": [5, 6, 6, 5], "price": [1.5, 2, 4, 3]})
    options = {"id_col": "sku", "time_col": "t", "target_col": "sold"}
    counts = as_panel(future.assign(sold=1), **options)
    own = read_covariates(future, counts, options, ["price"])
    assert own.names == ("a", "b")
    assert_array_equal(own.covariates["price"], [[1.5, 2], [3, 4]])
    assert np.isnan(own.values).all()
    shared = read_covariates(future[:2].drop(columns="sku"), counts, options, ["price"])
    assert (shared.names, shared.time.label(0)) == (None, "5")
    assert_array_equal(shared.covariates["price"], [[1.5, 2]])


@pytest.mark.parametrize(
    ("frame", "options", "cause"),
    [
        (LONG.iloc[[0, 1, 2, 1]], {}, "Rows 1 and 3 both have the id 'b' and the period '2024-02"),
        (
            LONG.assign(unique_id=[1] * 4 + [2] * 4).set_axis(["d", "k", "n"], axis=1),
            {},
            "'k'.*--id",
        ),
        (LONG, {"target_col": "yy"}, "Did you mean 'y'"),
        (LONG, {"id_col": "y", "target_col": "y"}, "named by both"),
        (LONG.assign(ds=LONG["ds"].where(LONG.index != 1)), {}, "Row 1 has counts.*no period"),
        (LONG.assign(z=["red", *["1"] * (len(LONG) - 1)]), {"exog": "z"}, "'red' in row 0"),
        (pd.DataFrame({"who": ["p", "q"], "u": [1, 2], "v": [3, 4]}), {}, "each row is a series"),
        (LONG[:0], {}, "no rows"),
    ],
)
def test_mistakes_name_the_place_and_the_remedy(frame, options, cause):
    with pytest.raises(InputError, match=cause):
        as_panel(frame, **options)
