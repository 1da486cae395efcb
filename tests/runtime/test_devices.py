"""Several devices, an accelerator's settings, and lowering for CUDA."""

import os
import pickle
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import optax
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij
from inarjax.likelihood.periodwise import Periodwise
from inarjax.likelihood.sample import padded_shape
from inarjax.models.model import Model
from inarjax.optimize import with_optax
from inarjax.predictors import Level
from inarjax.runtime import programs, schedule, tiles
from inarjax.theory import efficiency, information, sampling, truncation
from inarjax.thinnings import as_thinning

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

X = np.minimum(oracles.simulate("poisson", [0.4, 1.0], 48, n_series=160), 20)

ON_THREE_DEVICES = """
import os, sys, jax, numpy as np, inarjax as ij
from inarjax.runtime import schedule
used, enter = set(), schedule.working_on
schedule.working_on = lambda device, **seat: used.add(device.id) or enter(device, **seat)
def devices_of(call):
    used.clear()
    return call(), sorted(used)
x, last = np.load(sys.argv[1]), jax.devices()[2]
assert devices_of(lambda: ij.fit(np.tile(x, (300, 1)), method="yw"))[1] == [0, 1, 2]
with jax.default_device(last):
    assert devices_of(lambda: ij.backtest(x))[1] == [2]
os.environ["INARJAX_COMPILE"] = "always"
fit, where = devices_of(lambda: ij.fit(x, device=last))
later = lambda: (fit[:50].forecast(2, replications=2).median(), fit.diagnostics().rps)
assert where == devices_of(later)[1] == [2], where
np.save(sys.argv[1], fit.params)
"""


def test_work_spreads_over_the_devices_unless_one_is_chosen_and_that_choice_holds(tmp_path):
    np.save(tmp_path / "x.npy", X)
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run(
        [sys.executable, "-c", ON_THREE_DEVICES, tmp_path / "x.npy"], env=environment, check=True
    )
    assert_allclose(np.load(tmp_path / "x.npy"), ij.fit(X).params, rtol=1e-9)


def test_a_fit_on_a_chosen_device_can_be_pickled():
    fit = ij.fit(X[:2], device=jax.devices()[0])
    assert_array_equal(pickle.loads(pickle.dumps(fit)).forecast(1).mean(), fit.forecast(1).mean())


def assert_lowers_for_cuda(function, *arguments):
    lowered = function.trace(*arguments).lower(lowering_platforms=("cuda",))
    assert not re.search(r"custom_call @\w*callback|xla_cpu_small_call", lowered.as_text())


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call it to force an accelerator's settings. It returns the programs compiled since."""

    def force():
        ran, compile_it = [], programs.Program._compile

        def exporting(program, job, *name):
            assert_lowers_for_cuda(jax.jit(partial(program.function, *program.static)), *job.shapes)
            ran.append(program.function.__name__)
            return compile_it(program, job, *name)

        monkeypatch.setenv("INARJAX_COMPILE", "always")
        monkeypatch.setattr(schedule, "_factor", lambda device: 2)
        monkeypatch.setattr(schedule, "_cores", lambda: 1)
        monkeypatch.setattr(programs, "_programs", {})
        monkeypatch.setattr(programs.Program, "_compile", exporting)
        return ran

    return force


def test_with_an_accelerators_settings_a_pooled_fit_runs_in_programs(as_accelerator):
    pooled = partial(ij.fit, X[:40], "poisson", level=True, pool=True, season=4)
    expected, ran = pooled(), as_accelerator()
    assert_allclose(pooled().llf, expected.llf, atol=1e-6)
    assert set(ran) == {"evaluate_in_tiles"}


@pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
def test_so_do_the_common_factor_and_the_forecast(as_accelerator, monkeypatch):
    def job():
        ahead = ij.fit(X[:40] + np.arange(40)[:, None], "poisson", level=1, common=True).forecast(3)
        return ahead.cdf(20), ahead.total().cdf(60), ahead.sum().ppf(0.9)

    expected, tiled, call = job(), set(), tiles.Tiled.__call__
    as_accelerator()

    def noted(self, *given):
        tiled.update([type(self.function).__name__] * self.compiled)
        return call(self, *given)

    monkeypatch.setattr(tiles.Tiled, "__call__", noted)
    for found, right in zip(job(), expected, strict=True):
        assert_allclose(found, right, atol=1e-6)
    assert tiled == {"_WeightsAndTotals", "_Shift", "_MeansOnPaths", "_Recursion"}


@pytest.mark.parametrize("series", [3, 96, 700, 1000, 5000])
@pytest.mark.parametrize("periods", [51, 165, 1913])
def test_an_accelerators_kernel_takes_large_steps_at_any_shape(series, periods):
    lanes, periods = padded_shape(series, periods)
    lanes, scale = min(lanes, 4096), schedule.ACCELERATOR_FACTOR
    step = Periodwise(Model(ij.Poisson()), lanes=lanes, scale=scale)._periods_at_once(periods)
    assert periods % step == 0
    assert step * lanes >= min(periods * lanes, 64 * scale**2) / 2


def test_with_an_accelerators_settings_the_block_is_prepared_on_the_device(as_accelerator):
    x = np.r_[oracles.simulate("poisson", [0.3, 6.0], 150, n_series=300), np.full((1, 150), 300.0)]
    x[0, 7], x[1, 20], x[-1, ::2] = np.nan, 90, 320
    expected, ran = ij.fit(x), as_accelerator()
    found = ij.fit(x)
    assert {"summarise", "_surveyed", "pack", "search_round", "classify_endpoints"} <= set(ran)
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.params, expected.params, rtol=1e-8, atol=1e-10)
    assert_allclose(found.bse, expected.bse, rtol=1e-7)


def test_the_other_kernels_lower_for_cuda_with_no_host_callback():
    dp, rows = ij.DoublePoisson(), partial(np.ones, dtype=float)
    series = rows((2, 2, 3)), rows((2, 9)), np.ones((2, 9), bool), rows((2, 1, 9))
    with jax.enable_x64(True):
        assert_lowers_for_cuda(with_optax.optax_kernel, optax.lbfgs(), Model(dp), 16, (), *series)
        assert_lowers_for_cuda(efficiency.moment_covariance_kernel, Model(dp), rows((8, 3)))
        stationary = information.stationary_sum(Model(dp))
        assert_lowers_for_cuda(truncation.chain_kernel, stationary, 32, 6, rows((2, 3)))
        moving = Model(dp, predictor=Level(levels=1), thinning=as_thinning("beta_binomial"))
        bits = np.zeros((2, 5, 2), np.uint32)
        assert_lowers_for_cuda(sampling.inversion_kernel, moving, 32, bits, rows(6), rows(65))
        assert_lowers_for_cuda(sampling.path_kernel, 5, jax.random.key(0), 0.5, rows(65))
        assert_lowers_for_cuda(jax.jit(jax.grad(partial(ij.loglik, "dp"))), rows(3), rows(9))


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_threads_keep_to_a_containers_quota(files, cores, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(schedule, "_CGROUP", tmp_path)
    monkeypatch.setattr(schedule, "_quota", schedule._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert schedule._cores() == cores
