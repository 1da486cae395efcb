"""Several devices, and lowering for CUDA."""

import os
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import optax
import oracles
import pytest
from numpy.testing import assert_allclose

import inarjax as ij
from inarjax.likelihood import band, rowwise, several_lags, table
from inarjax.models import innovations
from inarjax.models.model import Model
from inarjax.optimize import space, with_optax
from inarjax.runtime import schedule
from inarjax.theory import efficiency, information, process, simulation, truncation

pytestmark = pytest.mark.filterwarnings(
    "ignore::inarjax.FitWarning", "ignore::inarjax.InputWarning", "ignore::ResourceWarning"
)

X = np.minimum(oracles.simulate("poisson", [0.4, 1.0], 48, n_series=160), 20)

ON_FOUR_DEVICES = """
import sys, jax, numpy as np, inarjax as ij
from inarjax.runtime import schedule
used, loop = set(), schedule.tile_loop
def watched(*arguments):
    result = loop(*arguments)
    used.update(device.id for device in result.devices())
    return result
schedule.tile_loop = watched
x = np.load(sys.argv[1])
params = ij.fit(x).params
assert used == {0, 1, 2, 3}, used
used.clear()
np.save(sys.argv[1], [params, ij.fit(x, device=jax.devices()[2]).params])
assert used == {2}, used
"""


def test_a_batch_spreads_over_four_devices_and_agrees_with_one(tmp_path):
    np.save(tmp_path / "x.npy", X)
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run(
        [sys.executable, "-c", ON_FOUR_DEVICES, tmp_path / "x.npy"], env=environment, check=True
    )
    assert_allclose(np.load(tmp_path / "x.npy"), [ij.fit(X).params] * 2, rtol=1e-12)


def test_an_accelerators_larger_tiles_give_the_same_fit(monkeypatch):
    expected = ij.fit(X[:20]).params
    monkeypatch.setattr(schedule, "_factor", lambda device: schedule.ACCELERATOR_FACTOR)
    assert_allclose(ij.fit(X[:20]).params, expected, rtol=1e-9)


def kernels():
    dp, rows = ij.DoublePoisson(), partial(np.ones, dtype=float)
    model, whole = Model(dp), partial(np.ones, dtype=np.int32)
    tiled = {
        table.table_kernel: (
            (dp,),
            (table.binomial_rows(24),),
            (rows((8, 3)), whole((8, 4)), whole((8, 52))),
        ),
        band.band_kernel: ((dp, 64), (), (rows((8, 3)), rows((8, 5)))),
        several_lags.lags_kernel: ((dp, 128), (), (rows((8, 4)), rows((8, 3)))),
        rowwise.normalizer_kernel: ((dp,), (), (rows((8, 2)),)),
        space.chart_kernel: ((space.Space(model, dp._charts(False)[1]),), (), (rows((8, 3)),) * 2),
    }
    for kernel, (static, shared, arrays) in tiled.items():
        yield schedule.tile_loop, (kernel, static, 4, 2, shared, arrays)
    series = rows((2, 2, 3)), rows((2, 9)), np.ones((2, 8), bool), rows((2, 1, 8))
    yield with_optax.optax_kernel, (optax.lbfgs(), model, 16, (), *series)
    yield innovations.law_kernel, (dp, rows((8, 2)))
    yield innovations.log_weight_kernel, (dp, rows((8, 16)), rows((8, 2)))
    yield process.moments_kernel, (dp, rows((8, 2)))
    yield efficiency.moment_covariance_kernel, (dp, rows((8, 3)))
    yield truncation.chain_kernel, (information.stationary_information, dp, 32, 6, rows((2, 3)))
    yield simulation.path_kernel, (5, jax.random.key(0), 0.5, rows(65))
    yield jax.jit(jax.grad(partial(ij.loglik, "dp"))), (rows(3), rows(9))


def test_every_kernel_lowers_for_cuda_with_no_host_callback():
    with jax.enable_x64(True):
        for kernel, arguments in kernels():
            exported = jax.export.export(kernel, platforms=["cuda"])(*arguments)
            assert exported.platforms == ("cuda",)
            assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
