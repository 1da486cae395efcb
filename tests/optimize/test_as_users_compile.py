"""Each kind of program, with all of XLA's optimisations, gives what NumPy gives.

The other tests compile without them, to save time, and so would not see what they break.
"""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from oracles import assert_same_fits

import inarjax as ij
from inarjax.runtime import cache, programs, schedule

pytestmark = [
    pytest.mark.filterwarnings("ignore::inarjax.FitWarning"),
    pytest.mark.usefixtures("optimised"),
]

RNG = np.random.default_rng(0)
SPARSE = RNG.poisson(RNG.gamma(0.5, RNG.uniform(0.2, 6, (300, 1)), (300, 40))).astype(float)
SPARSE[RNG.random(SPARSE.shape) < 0.03] = np.nan
LARGE = ij.simulate("nb", [0.5, 2000, 0.01], length=40, n_series=3, seed=0)
LONG = ij.simulate("gp", [0.3, 6, 0.3], length=200, n_series=300, seed=0)
WEEKS = np.exp(RNG.normal(0, 0.3, 7))[np.arange(540) % 7]
DRIFTING = RNG.poisson(WEEKS * np.exp(RNG.normal(0, 0.05, (70, 540)).cumsum(1)))

SEARCH = {"search_round", "classify_endpoints"}
EVALUATION = {"evaluate_in_tiles"}
PRESET = EVALUATION | {"_each_tile"}
# The counts, the options, and the programs that they need.
KINDS = {
    "a band of terms": (np.vstack([SPARSE, LARGE, [0] * 39 + [5]]), {"family": "gp"}, SEARCH),
    "tables and a normaliser": (LONG, {"family": "dp", "cov_type": "opg"}, SEARCH | EVALUATION),
    "several lags": (SPARSE[:60], {"lags": 2}, SEARCH),
    "another thinning": (SPARSE[:60], {"thinning": "poisson", "lags": [1, 2]}, SEARCH),
    "a search with covariates": (np.vstack([SPARSE[:60], LARGE]), {"trend": True}, SEARCH),
    "the forecast preset": (DRIFTING, {"preset": "forecast", "season": 7}, PRESET),
    "the monitor preset": (np.vstack([SPARSE, LARGE]), {"preset": "monitor"}, PRESET),
}
COSTLY = "tables and a normaliser", "another thinning"


def both_ways(monkeypatch, x, **options):
    monkeypatch.setenv("INARJAX_COMPILE", "never")
    right = ij.fit(x, **options)
    monkeypatch.setenv("INARJAX_COMPILE", "always")
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        found = ij.fit(x, **options)
    assert_same_fits(found, right)
    ok = right.status == "ok"
    assert_allclose(found[ok].forecast(3).mean(), right[ok].forecast(3).mean(), rtol=1e-6)
    return {program.function.__name__ for program, _ in programs._programs}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in COSTLY)) for kind in KINDS]
)
def test_a_fit(kind, monkeypatch):
    x, options, needed = KINDS[kind]
    assert both_ways(monkeypatch, x, **options) == needed


def test_with_an_accelerators_settings(monkeypatch):
    monkeypatch.setattr(schedule, "_factor", lambda device: 2)
    assert both_ways(monkeypatch, LONG) == SEARCH | {"summarise", "_largest", "_surveyed", "pack"}


def test_the_presets_program_from_the_cache(monkeypatch, tmp_path):
    tmp_path.chmod(0o700)
    monkeypatch.setattr(cache, "_enabled", [tmp_path])
    both_ways(monkeypatch, SPARSE[:64], preset="forecast")
    programs._programs.clear()
    monkeypatch.setattr(programs.Program, "_compile", None)
    both_ways(monkeypatch, SPARSE[:64], preset="forecast")


def test_the_pure_functions_and_optax():
    x = LONG[:4]
    right = ij.fit(x, "poisson")
    assert_allclose(ij.mle("poisson", x).params, right.params, rtol=1e-6)
    assert_allclose(ij.loglik("poisson", right.params, x), right.llf, rtol=1e-12)
    assert_same_fits(ij.fit(x, "poisson", optimizer=optax.lbfgs()), right)
