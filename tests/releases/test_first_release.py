"""What release 0.1.0 promised. Its stored files are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import program
import pytest
from numpy.testing import assert_allclose
from test_surface import surface

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

STORED = Path(__file__).parent / "0.1.0"
RESULTS = json.loads((STORED / "results.json").read_text())


def assert_same(found, stored, rtol, place=""):
    if isinstance(stored, dict):
        assert list(found) == list(stored), place
        for name in stored:
            assert_same(found[name], stored[name], rtol, f"{place} {name}")
    elif np.asarray(stored).dtype.kind == "f":
        assert_allclose(found, stored, rtol=rtol, atol=rtol * 1e-2, err_msg=place)
    else:
        assert found == stored, place


def test_its_names_signatures_flags_and_columns_are_all_still_there():
    assert set((STORED / "surface.txt").read_text().splitlines()) - set(surface()) == set()


@pytest.mark.parametrize("name", program.FITS)
def test_its_fits_and_forecasts_still_come_out(name):
    # A search ends within 1e-6 standard errors of the maximum.
    assert_same(program.plain(program.uses(name, program.FITS[name]())), RESULTS[name], 2e-5)


def test_its_tests_and_intervals_still_come_out():
    assert_same(program.plain(program.tests()), RESULTS["tests"], 2e-5)


def test_its_seeds_still_give_the_same_counts():
    assert program.plain(program.simulations()) == RESULTS["simulations"]


@pytest.mark.parametrize("name", program.FITS)
def test_the_fits_that_it_saved_open_whole(name):
    fit = ij.load(STORED / f"{name}.inar")
    assert_same(program.plain(program.uses(name, fit)), RESULTS[name], 1e-8)


def test_its_saved_fit_of_yearly_counts_with_ids_opens_whole():
    fit, expected = ij.load(STORED / "version_1.inar"), pd.read_csv(STORED / "version_1.csv")
    table = fit.to_frame()
    for name in ("series", "family", "status", "nobs", "corps"):
        assert table[name].tolist() == expected[name].tolist()
    numbers = expected.select_dtypes(float).columns.drop("next_mean")
    assert_allclose(table[numbers], expected[numbers], rtol=1e-12)
    forecast = fit.forecast(1, exog={"war": [1.0]}, exposure=[2.0])
    assert_allclose(forecast.mean()[:, 0], expected.next_mean)
    assert forecast.ds[0, 0] == 1895
