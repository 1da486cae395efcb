"""The results of R's surveillance::hhh4 1.20.3 and tscount 1.4.3; and our own tuned objectives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

REGIONS = [
    "New England", "Mid. Atlantic", "New York City", "Pennsylvania", "E.N. Central", "S. Atlantic",
    "Florida", "Maryland",
]  # fmt: skip


def hhh4(data_file, family, shared, **options):
    counts = pd.read_csv(data_file("syphilis.csv"))[REGIONS].to_numpy().T
    terms = ["beta_trend", "beta_sin1", "beta_cos1"]
    fit = ij.fit(counts, family, trend=True, season=52, shared=terms + shared, **options)
    places = [fit.param_names.index(name) for name in shared]
    return fit.llf.sum(), fit.params[0, places], fit.bse[0, places]


def test_hhh4_poisson(data_file):
    llf, alpha, error = hhh4(data_file, "poisson", ["alpha"], thinning="poisson")
    assert_allclose(llf, -6763.671000, atol=1e-4, rtol=0)
    assert_allclose([*alpha, *error], [0.378504, 0.011909], rtol=1e-4)


def test_hhh4_with_a_season_on_alpha(data_file, optimised):
    shared = ["alpha_intercept", "alpha_beta_sin1", "alpha_beta_cos1"]
    options = {"thinning": "poisson", "vary": {"alpha": "season"}}
    llf, params, errors = hhh4(data_file, "poisson", shared, **options)
    assert_allclose(llf, -6709.150391, atol=1e-4, rtol=0)
    assert_allclose(params, [-1.089838, -0.520394, 0.033480], atol=1e-5)
    assert_allclose(errors, [0.041204, 0.051089, 0.039996], rtol=1e-4)


def test_hhh4_negative_binomial(data_file):
    options = {"lags": 0, "predictor": ij.Ingarch(1, 0)}
    llf, (a, phi), (a_error, phi_error) = hhh4(data_file, "nb", ["past_count", "phi"], **options)
    assert_allclose(llf, -5112.452097, atol=1e-4, rtol=0)
    found = np.log(a), a_error / a, phi, phi_error
    assert_allclose(found, [-0.838008, 0.063951, 0.393090, 0.020619], rtol=1e-4)


@pytest.mark.parametrize(
    ("link", "params", "llf"),
    [
        ("identity", [2.26599, 0.52302, 0.28621], -428.304151),
        ("log", [0.40027, 0.59011, 0.23950], -429.787576),
    ],
)
def test_tscount(data_file, link, params, llf):
    x = pd.read_csv(data_file("campy.csv")).iloc[:, -1].to_numpy()
    fit = ij.fit(x, "poisson", lags=0, predictor=ij.Ingarch(1, 1, link))
    assert_allclose(fit.llf, llf, atol=1e-4, rtol=0)
    assert_allclose(fit.params, params, atol=2e-3)


@pytest.mark.parametrize(
    ("family", "options"),
    [("gp", {}), pytest.param("poisson", {"season": 52}, marks=pytest.mark.slow)],
)
def test_the_general_objective_reaches_the_tuned_maxima(
    data_file, monkeypatch, optimised, family, options
):
    tuned = ij.fit(data_file("syphilis.csv"), family, **options)
    monkeypatch.setattr("inarjax.likelihood.fast_paths.is_tuned", lambda model: False)
    general = ij.fit(data_file("syphilis.csv"), family, **options)
    ok = tuned.status == "ok"
    np.testing.assert_array_equal(general.status, tuned.status)
    assert_allclose(general.llf, tuned.llf, atol=1e-6, rtol=0)
    assert_allclose(general.bse[ok], tuned.bse[ok], rtol=1e-4)
