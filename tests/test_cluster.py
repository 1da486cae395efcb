"""Dask, on a cluster of two local processes."""

import os

import dask.dataframe as dd
import numpy as np
import oracles
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_allclose

import inarjax as ij
from inarjax.cli import run

pytestmark = pytest.mark.filterwarnings(
    "ignore::inarjax.FitWarning", "ignore::inarjax.InputWarning", "ignore::ResourceWarning"
)

X = np.minimum(oracles.simulate("poisson", [0.4, 1.0], 48, n_series=160), 20)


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
