"""What each release promised. Its stored files are never rewritten."""

import json
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import program
import pytest
import second_program
import third_program
from numpy.testing import assert_allclose
from test_surface import surface

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

HERE = Path(__file__).parent
PROGRAMS = {"0.1.0": program, "0.2.0": second_program, "0.3.0": third_program}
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


def assert_same_layout(found, stored):
    if isinstance(stored, dict):
        assert list(found) == list(stored)
        for name in stored:
            assert_same_layout(found[name], stored[name])
    else:
        assert np.shape(found) == np.shape(stored)


@each_release
def test_its_names_signatures_flags_and_columns_are_all_still_there(release):
    assert set((HERE / release / "surface.txt").read_text().splitlines()) - set(surface()) == set()


@each_fit
def test_its_fits_and_forecasts_still_come_out(release, name):
    fit = PROGRAMS[release].FITS[name]()
    if name in ("forecaster", "baseline"):  # presets may improve
        assert (fit.status == "ok").all()
        return
    if name in ("pooled", "common"):  # its search promises only a fifth of a standard error
        saved = ij.load(HERE / release / f"{name}.inar")
        assert fit.param_names == saved.param_names
        assert (abs(fit.params - saved.params) <= np.nan_to_num(saved.bse) / 5 + 1e-6).all()
        return
    found = PROGRAMS[release].uses(name, fit)
    if name == "calendar":  # the release left out each count that follows a closed period
        assert_same_layout(program.plain(found), RESULTS[release][name])
        return
    # A search ends within 1e-6 standard errors of the maximum.
    assert_same(program.plain(found), RESULTS[release][name], 2e-5)


def test_the_calendar_fit_now_explains_the_count_after_a_closed_period():
    fit, saved = second_program.FITS["calendar"](), ij.load(HERE / "0.2.0" / "calendar.inar")
    time, shelf = np.arange(93), np.r_[second_program.SHELF, ["back", "front", "front"]]
    opened = np.flatnonzero(time[:90] % 30 != 17)

    def column(name):
        if name.startswith("shelf="):
            return shelf == name.removeprefix("shelf=")
        harmonic, season = map(int, name[3:].split("_"))
        return getattr(np, name[:3])(2 * np.pi * harmonic * time / season)

    design = np.array([column(name.removeprefix("beta_")) for name in fit.param_names[2:]])

    def loglik(params, x):
        own = [params[0], np.exp(params[1])]
        return oracles.loglik("poisson", own, x[opened], shift=(params[2:] @ design)[opened])

    mean = fit.forecast(3, **second_program.FUTURES["calendar"]).mean()
    for row, (params, x) in enumerate(zip(fit.params, program.X, strict=True)):
        assert_allclose(fit.llf[row], loglik(params, x), rtol=1e-9)
        assert fit.llf[row] > loglik(saved.params[row], x)
        mu = np.exp(params[1] + params[2:] @ design)
        first = params[0] * x[-1] + mu[90]
        assert_allclose(mean[row], [first, 0, params[0] * first + mu[92]])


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
