"""A wrong compiled result never reaches the user, and no fast way is left in silence."""

import itertools
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import gammaln

import inarjax as ij
from inarjax.likelihood.derivatives import Derivatives
from inarjax.models.model import Model
from inarjax.numerics import fusion
from inarjax.numerics.interpreter import has_numpy_form
from inarjax.optimize import search
from inarjax.optimize.local_maximum import LocalMaximum
from inarjax.optimize.space import Space
from inarjax.runtime import cache, checks, programs, schedule, tuning

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

X = ij.simulate("poisson", [0.4, 3.0], length=48, n_series=40, seed=0)
POOLED = {"level": 1, "pool": True}
SEASONAL = {"season": 6}


@contextmanager
def one_warning(text):
    with pytest.warns(RuntimeWarning, match=text) as caught:
        yield
    assert [each.category for each in caught].count(RuntimeWarning) == 1


def plant(monkeypatch, name, change):
    """Make the programs of this function give `change` of their result."""
    call = programs.Program.__call__

    def changed(program, *arrays, **options):
        result = call(program, *arrays, **options)
        return change(result, *arrays) if program.function.__name__ == name else result

    monkeypatch.setattr(programs.Program, "__call__", changed)


def rows_times(rows, factor):
    def change(result, *_):
        result = np.array(result)
        result[rows] *= factor
        return result

    return change


def assert_right_with_one_warning(monkeypatch, *model, x=X, **options):
    monkeypatch.setenv("INARJAX_COMPILE", "never")
    right = ij.fit(x, *model, **options)
    monkeypatch.setenv("INARJAX_COMPILE", "always")
    with one_warning("NumPy does not confirm"):
        fits = ij.fit(x, *model, **options), ij.fit(x, *model, **options)
    for found in fits:
        assert_array_equal(found.status, right.status)
        for name in ("params", "llf", "bse"):
            assert_allclose(getattr(found, name), getattr(right, name), rtol=1e-7, atol=1e-9)
        assert_array_equal(found.forecast(2).ppf(0.9), right.forecast(2).ppf(0.9))


def with_status(code):
    def change(result, *_):
        result = np.array(result)
        result[-4] = code
        return result

    return change


# The rows of a search's result for two parameters: those, the log-likelihood, the covariance, ...
WRONG_SEARCHES = {
    "estimates": rows_times(np.s_[:2], 1.003),
    "log-likelihood": rows_times(2, 1 + 1e-5),
    "covariance": rows_times(np.s_[3:7], 1.01),
    "no estimates": rows_times(np.s_[:7], np.nan),
    "no convergence": with_status(3),
}


@pytest.mark.parametrize("fault", WRONG_SEARCHES)
def test_a_wrong_search(fault, monkeypatch):
    plant(monkeypatch, "classify_endpoints", WRONG_SEARCHES[fault])
    assert_right_with_one_warning(monkeypatch)


def some_lanes_fail(result, *_):
    result = np.array(result)
    result[:7, ::3], result[-4, ::3] = np.nan, 3
    return result


@pytest.mark.parametrize("fault", [rows_times(np.s_[:], np.nan), with_status(3), some_lanes_fail])
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_a_failing_search_where_most_maxima_are_on_an_edge(fault, monkeypatch):
    x = np.random.default_rng(0).poisson([2, 5] * 24, (40, 48))
    x[:8] = X[:8]
    plant(monkeypatch, "classify_endpoints", fault)
    assert_right_with_one_warning(monkeypatch, x=x)


def test_a_fit_starts_again_if_a_program_is_caught_late(monkeypatch):
    """Right at its first use, it misleads the steps until its exact Hessian is checked."""
    calls = itertools.count()
    wrong = rows_times(np.s_[:], 1.01)
    monkeypatch.setattr(schedule, "_cores", lambda: 1)
    plant(
        monkeypatch, "evaluate_in_tiles", lambda found, *_: wrong(found) if next(calls) else found
    )
    assert_right_with_one_warning(monkeypatch, **POOLED)


def test_a_wrong_search_with_covariates(monkeypatch):
    plant(monkeypatch, "classify_endpoints", rows_times(2, 1.05))
    assert_right_with_one_warning(monkeypatch, **SEASONAL)


def only_exact_hessians(result, objective, *_):
    """The first steps of a pooled search take the scores' products, from the same program."""
    return result if objective.score_products else rows_times(np.s_[5:], 1.01)(result)


def only_large_counts(result, *_):
    result = np.array(result)
    result[0, result[0].argmin()] -= 1
    return result


WRONG_EVALUATIONS = {
    "value": rows_times(0, 1 + 1e-5),
    "gradient": rows_times(2, 1.01),
    "exact Hessian": only_exact_hessians,
    "the lowest value": only_large_counts,
    "NaN": rows_times(np.s_[:], np.nan),
}


@pytest.mark.parametrize("fault", WRONG_EVALUATIONS)
def test_a_wrong_evaluation_in_a_pooled_fit(fault, monkeypatch):
    plant(monkeypatch, "evaluate_in_tiles", WRONG_EVALUATIONS[fault])
    assert_right_with_one_warning(monkeypatch, **POOLED)


@pytest.mark.parametrize(
    "options", [{"cov_type": "sandwich"}, {"method": "yw"}, {"pool": True}, {"season": 24}], ids=str
)
def test_a_wrong_evaluation_elsewhere(options, monkeypatch):
    monkeypatch.setattr("inarjax.likelihood.fast_paths._FEW_PARAMETERS", 0)
    plant(monkeypatch, "evaluate_in_tiles", rows_times(np.s_[:], 1.001))
    assert_right_with_one_warning(monkeypatch, **options)


def test_wrong_preparation_on_an_accelerator(monkeypatch):
    def each_seen_twice(packed, *_):
        transitions = packed.transitions
        return packed._replace(transitions=transitions._replace(times=2 * transitions.times))

    monkeypatch.setattr(schedule, "_factor", lambda device: 2)
    plant(monkeypatch, "pack", each_seen_twice)
    assert_right_with_one_warning(monkeypatch)


def test_wrong_starts_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(schedule, "_factor", lambda device: 2)
    plant(
        monkeypatch, "summarise", lambda found, *_: (jax.tree.map(jnp.sqrt, found[0]), *found[1:])
    )
    assert_right_with_one_warning(monkeypatch)


@has_numpy_form(lambda y: gammaln(y + 1))
def miscompiled_log_factorial(y):
    return 0.9 * jax.scipy.special.gammaln(y + 1)


class Miscompiled(ij.Family):
    """Poisson in NumPy, and something else in every program."""

    name = "miscompiled"
    parameters = (ij.Parameter("mu", 0),)
    normalized = True

    def log_weight(self, y, mu):
        return y * jnp.log(mu) - mu - miscompiled_log_factorial(y)

    def start(self, mean, variance):
        return (mean,)


def test_a_program_that_is_wrong_throughout(monkeypatch):
    assert_right_with_one_warning(monkeypatch, Miscompiled())
    assert_allclose(ij.fit(X, Miscompiled()).llf, ij.fit(X, "poisson").llf, rtol=1e-10)


@pytest.mark.usefixtures("compiled")
def test_a_right_program_is_checked_once(monkeypatch):
    asked, confirmed = [], checks.confirmed
    monkeypatch.setattr(
        checks, "confirmed", lambda use, agrees: confirmed(use, lambda: asked.append(1) or agrees())
    )
    ij.fit(X), ij.fit(X[::-1] + 1)
    assert len(asked) == 1
    assert checks.trusted()


def test_a_maximum_far_out_in_a_logarithmic_chart_is_no_mismatch():
    """Its mean is 1e-41, with a standard error thousands of times as large."""
    space = Space.of(Model(ij.Poisson()), fixed=(0,))
    mu, error = 1e-41, 3e-38
    found = LocalMaximum.empty(2, 1)._replace(
        params=np.c_[[0.5, mu]], llf=-np.ones(1), cov=np.diag([0, error**2])[..., None]
    )
    found.status[:] = 0
    gradient = 1e-6 / error
    hessian = -np.diag([1, error**-2 + gradient / mu])[..., None]
    assert search._are_maxima(space, found, Derivatives(found.llf, np.c_[[0, gradient]], hessian))


FAST_MATH = """
import sys, numpy as np, inarjax as ij
x = np.load(sys.argv[1])
fit = ij.fit(x)
np.save(sys.argv[1], np.c_[fit.params, fit.llf, ij.loglik("poisson", fit.params, x)])
"""


def test_fast_math_changes_nothing(tmp_path):
    np.save(tmp_path / "x.npy", X)
    environment = os.environ | {
        "XLA_FLAGS": "--xla_cpu_enable_fast_math=true",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "0",
        "INARJAX_COMPILE": "always",
    }
    line = [sys.executable, "-W", "error::RuntimeWarning", "-c", FAST_MATH, tmp_path / "x.npy"]
    subprocess.run(line, env=environment, check=True)
    right = ij.fit(X)
    assert_allclose(np.load(tmp_path / "x.npy"), np.c_[right.params, right.llf, right.llf], 1e-8)


def times(factor, values):
    return factor * values


def run_programs(**options):
    for factor in (2, 3):
        program = programs.Program(times, (factor,), **options)
        assert program(np.arange(3, dtype=np.int32)).tolist() == [0, factor, 2 * factor]


@pytest.fixture
def new_process(monkeypatch):
    monkeypatch.setattr(programs, "_programs", {})


def raising(kind):
    def fail(*_, **__):
        raise kind("JAX has changed")

    return fail


@pytest.mark.parametrize("kind", [TypeError, AttributeError, KeyError, NotImplementedError])
@pytest.mark.usefixtures("new_process")
def test_a_jax_that_cannot_fuse(kind, monkeypatch):
    monkeypatch.setattr(fusion, "FlatJaxpr", raising(kind))
    with one_warning("cannot fuse loops.*JAX has changed"):
        run_programs(fuses=True)


@pytest.mark.usefixtures("new_process")
def test_an_error_in_the_function_itself_is_not_blamed_on_jax():
    with warnings.catch_warnings(action="error"), pytest.raises(ZeroDivisionError):
        programs.Program(raising(ZeroDivisionError), fuses=True)(np.ones(2, np.int32))


@pytest.mark.usefixtures("new_process")
def test_a_jax_that_lacks_an_option(monkeypatch):
    monkeypatch.setitem(tuning._TUNED, "xla_cpu_is_gone", True)
    with one_warning("does not know an option.*xla_cpu_is_gone"):
        run_programs()
    assert tuning.cpu_options()["xla_cpu_enable_fast_math"] is False


@pytest.mark.parametrize("step", ["_serialised", "_loaded"])
@pytest.mark.usefixtures("new_process")
def test_a_jax_that_cannot_store_programs(step, monkeypatch, tmp_path):
    tmp_path.chmod(0o700)
    monkeypatch.setattr(cache, "_enabled", [tmp_path])
    if step == "_loaded":
        run_programs(storable=True)
        programs._programs.clear()
    monkeypatch.setattr(programs, step, raising(TypeError))
    with one_warning("in its cache"):
        run_programs(storable=True)
