"""The search gives the same fits in NumPy and compiled, and compiles only what a job repays."""

import jax
import numpy as np
import oracles
import pytest
from oracles import assert_same_fits

import inarjax as ij
from inarjax.likelihood.fast_paths import SEARCH
from inarjax.models.model import Model
from inarjax.optimize.effort import effort_for
from inarjax.panels.panel import Panel
from inarjax.predictors import predictor_for
from inarjax.predictors.log_linear import LogLinear
from inarjax.runtime import programs

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

RNG = np.random.default_rng(0)
SPARSE = RNG.poisson(RNG.gamma(0.5, RNG.uniform(0.2, 6, (300, 1)), (300, 40))).astype(float)
SPARSE[RNG.random(SPARSE.shape) < 0.03] = np.nan
GP = Model(ij.GeneralizedPoisson())


@pytest.mark.parametrize(
    ("x", "family", "options"),
    [
        (np.vstack([SPARSE, RNG.poisson(3000, (3, 40)), [0] * 39 + [5]]), "gp", {}),
        (SPARSE[:60], "poisson", {"lags": [2], "season": 6, "fixed": {"beta_cos1": 0.1}}),
        (SPARSE[:60], "gp", {"fixed": {"alpha": 0.3, "phi": 0.3}}),
    ],
)
def test_both_kinds_of_program_agree(x, family, options, monkeypatch):
    expected = ij.fit(x, family, **options)
    monkeypatch.setenv("INARJAX_COMPILE", "always")
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        found = ij.fit(x, family, **options)
    assert_same_fits(found, expected)


@pytest.mark.parametrize("most", [0, 10], ids=["steps in NumPy", "whole search"])
def test_series_beyond_the_recurrence_get_the_general_one(most, monkeypatch):
    x = np.vstack([SPARSE[:20], np.random.default_rng(1).poisson(1e5, 40)])
    options = {"exposure": np.linspace(1, 1.001, 40), "fixed": {"alpha": 0.5}}
    expected = ij.fit(x, "poisson", **options)
    monkeypatch.setenv("INARJAX_COMPILE", "always")
    monkeypatch.setattr("inarjax.likelihood.fast_paths._FEW_PARAMETERS", most)
    assert_same_fits(ij.fit(x, "poisson", **options), expected)


@pytest.mark.usefixtures("compiled")
def test_new_lengths_and_batch_sizes_reuse_the_compiled_programs():
    ij.fit(SPARSE[:9])
    before = len(programs._programs)
    for series, length in [(1, 33), (150, 17), (3, 40)]:
        ij.fit(SPARSE[:series, :length])
    assert len(programs._programs) == before


def test_a_small_job_compiles_nothing():
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    x = oracles.simulate("gp", [0.4, 1.5, 0.3], 120)[0]
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        for options in ({}, {"season": 12}, {"lags": 2}):
            fit = ij.fit(x, "auto", **options)
            fit.summary(), fit.forecast(3).total().ppf(0.9), fit.diagnostics().to_frame()
    jax.monitoring.clear_event_listeners()
    assert not [event for event in events if "compile_duration" in event or "mlir" in event]


def test_the_choice_follows_the_work_and_a_long_loop_ends_up_compiled():
    assert effort_for([Model(ij.Poisson())], [], Panel(np.tile(SPARSE, (1000, 1)))).compiled
    choices = [bool(effort_for([GP], [], Panel(SPARSE[:1])).compiled) for _ in range(500)]
    assert choices == sorted(choices)
    assert 20 < choices.index(True) < 400


def test_a_search_with_covariates_is_compiled_whole_only_for_much_more_work():
    model = Model(ij.Poisson(), predictor=LogLinear(("a",)))
    choices = [effort_for([model], [], Panel(SPARSE)).compiled for _ in range(60)]
    first = [
        min(at for at, each in enumerate(choices) if key in each)
        for key in (model, (model, SEARCH))
    ]
    assert 0 < first[0] < first[1]


def test_a_series_that_will_be_refused_is_no_reason_to_compile():
    assert not effort_for([Model(ij.Poisson(), (1, 2))], [], Panel(SPARSE[:9] + 5000)).compiled


def test_a_wrong_setting_is_named(monkeypatch):
    monkeypatch.setenv("INARJAX_COMPILE", "yes")
    with pytest.raises(ij.InputError, match="INARJAX_COMPILE must be one of"):
        ij.fit(SPARSE[0])


def test_a_small_job_does_not_compile_for_a_large_one_before_it():
    model = Model(ij.Poisson(), predictor=predictor_for((), True, 0))
    assert effort_for([model], [], Panel(np.tile(SPARSE, (1000, 1)))).compiled
    assert not effort_for([model], [], Panel(SPARSE[:3, :20])).compiled
