"""What each release promised. Its stored files are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import program
import pytest
import second_program
from numpy.testing import assert_allclose
from test_surface import surface

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

HERE = Path(__file__).parent
PROGRAMS = {"0.1.0": program, "0.2.0": second_program}
RESULTS = {name: json.loads((HERE / name / "results.json").read_text()) for name in PROGRAMS}
each_release = pytest.mark.parametrize("release", PROGRAMS)
each_fit = pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in PROGRAMS for name in PROGRAMS[release].FITS],
)


def assert_same(found, stored, rtol, place=""):
    if isinstance(stored, dict):
        assert list(found) == list(stored), place
        for name in stored:
            assert_same(found[name], stored[name], rtol, f"{place} {name}")
    elif np.asarray(stored).dtype.kind == "f":
        assert_allclose(found, stored, rtol=rtol, atol=rtol * 1e-2, err_msg=place)
    else:
        assert found == stored, place


@each_release
def test_its_names_signatures_flags_and_columns_are_all_still_there(release):
    assert set((HERE / release / "surface.txt").read_text().splitlines()) - set(surface()) == set()


@each_fit
def test_its_fits_and_forecasts_still_come_out(release, name):
    fit = PROGRAMS[release].FITS[name]()
    if name == "pooled":  # its search promises only a fifth of a standard error
        saved = ij.load(HERE / release / f"{name}.inar")
        assert fit.param_names == saved.param_names
        assert (abs(fit.params - saved.params) <= np.nan_to_num(saved.bse) / 5 + 1e-6).all()
        return
    found = PROGRAMS[release].uses(name, fit)
    # A search ends within 1e-6 standard errors of the maximum.
    assert_same(program.plain(found), RESULTS[release][name], 2e-5)


@each_release
def test_its_tests_and_intervals_still_come_out(release):
    assert_same(program.plain(PROGRAMS[release].tests()), RESULTS[release]["tests"], 2e-5)


@each_release
def test_its_seeds_still_give_the_same_counts(release):
    assert program.plain(PROGRAMS[release].simulations()) == RESULTS[release]["simulations"]


@each_fit
def test_the_fits_that_it_saved_open_whole(release, name):
    found = PROGRAMS[release].uses(name, ij.load(HERE / release / f"{name}.inar"))
    assert_same(program.plain(found), RESULTS[release][name], 1e-8)


def test_a_saved_fit_of_yearly_counts_with_ids_opens_whole():
    stored = HERE / "0.1.0"
    fit, expected = ij.load(stored / "version_1.inar"), pd.read_csv(stored / "version_1.csv")
    table = fit.to_frame()
    for name in ("series", "family", "status", "nobs", "corps"):
        assert table[name].tolist() == expected[name].tolist()
    numbers = expected.select_dtypes(float).columns.drop("next_mean")
    assert_allclose(table[numbers], expected[numbers], rtol=1e-12)
    forecast = fit.forecast(1, exog={"war": [1.0]}, exposure=[2.0])
    assert_allclose(forecast.mean()[:, 0], expected.next_mean)
    assert forecast.ds[0, 0] == 1895
