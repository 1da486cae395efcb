"""Several devices, lowering for CUDA, and Dask on a cluster of two local processes."""

import os
import re
import subprocess
import sys
from functools import partial

import dask.dataframe as dd
import jax
import numpy as np
import optax
import oracles
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_allclose

import inarjax as ij
from inarjax import innovations, schedule
from inarjax.cli import run
from inarjax.likelihood import band, rowwise, several_lags, table
from inarjax.model import Model
from inarjax.optimize import space, with_optax
from inarjax.theory import efficiency, information, process, simulation, truncation

pytestmark = pytest.mark.filterwarnings(
    "ignore::inarjax.FitWarning", "ignore::inarjax.InputWarning", "ignore::ResourceWarning"
)

X = np.minimum(oracles.simulate("poisson", [0.4, 1.0], 48, n_series=160), 20)

ON_FOUR_DEVICES = """
import sys, jax, numpy as np, inarjax as ij
from inarjax import schedule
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


@pytest.fixture(scope="module")
def client():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        # The scheduler serves HTTP even without a dashboard, and each test process has a cluster.
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def sales():
    """Shuffled, so that every series is split; zeros are left out; one series has two rows."""
    months = pd.date_range("2020-01-01", periods=48, freq="MS")
    frame = pd.DataFrame(
        {
            "sku": np.repeat([f"{n:03}" for n in range(160)], 48),
            "ds": np.tile(months, 160),
            "y": X.ravel(),
        }
    )
    frame = frame[(frame.y > 0) & ((frame.sku != "000") | (frame.index % 24 == 3))]
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def assert_same_fits(found, sales):
    expected = ij.fit(sales, id_col="sku", absent="zero").to_frame().sort_values("series")
    found = found.sort_values("series")
    for name in ("series", "sku", "status", "nobs"):
        assert found[name].tolist() == expected[name].tolist()
    assert_allclose(
        found[["alpha", "mu_se", "llf"]], expected[["alpha", "mu_se", "llf"]], rtol=1e-9
    )


def test_series_split_across_partitions_are_fitted_whole(client, sales):
    results = ij.fit_dask(dd.from_pandas(sales, npartitions=5), id_col="sku", absent="zero")
    assert results.npartitions == 5
    assert_same_fits(results.compute(), sales)


def test_the_command_runs_on_a_scheduler(client, sales, tmp_path):
    dd.from_pandas(sales, npartitions=3).to_parquet(tmp_path / "in", write_index=False)
    line = f"fit {tmp_path}/in --id sku --absent zero --no-cache -o {tmp_path}/out"
    line += f" --scheduler {client.scheduler.address}"
    assert run(line.split()) == 0
    assert len(list((tmp_path / "out").iterdir())) == 3
    assert_same_fits(pd.read_parquet(tmp_path / "out"), sales)
    assert run(line.split()) == 2


def test_a_worker_killed_mid_run_loses_and_repeats_no_series(client, sales, tmp_path):
    marker = tmp_path / "killed"

    def die_once(part, partition_info=None):
        if partition_info and partition_info["number"] == 2 and not marker.exists():
            marker.write_text(get_worker().address)
            os.kill(os.getpid(), 9)
        return part

    results = ij.fit_dask(dd.from_pandas(sales, npartitions=6), id_col="sku", absent="zero")
    results.map_partitions(die_once, meta=results._meta).to_parquet(
        tmp_path / "out", write_index=False
    )
    assert marker.exists()
    assert_same_fits(pd.read_parquet(tmp_path / "out"), sales)
