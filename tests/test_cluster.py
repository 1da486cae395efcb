"""Dask, on a cluster of two local processes."""

import os
import sys
import threading
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import oracles
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_allclose

import inarjax as ij
from inarjax.cli import run
from inarjax.cluster import together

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


@pytest.fixture(scope="module")
def orders():
    """A line for each unit sold, at some time in its month; the last month has only begun."""
    sku, month = (np.repeat(each.ravel(), X[:20].ravel()) for each in np.indices(X[:20].shape))
    rng = np.random.default_rng(0)
    starts, ends = ((600 + month + later).astype("M8[M]").astype("M8[s]") for later in (0, 1))
    ends = np.where(month == 47, starts + np.timedelta64(5, "D"), ends)
    frame = pd.DataFrame(
        {"sku": sku, "ds": starts + (ends - starts) * rng.random(len(sku)), "y": 1}
    )
    frame.loc[len(frame)] = {"sku": 3, "ds": pd.NaT, "y": 1}
    return frame.sample(frac=1, random_state=0)


@pytest.mark.parametrize("how", ["sum", "count"])
def test_events_are_added_up_on_one_grid_and_the_workers_warn(client, orders, how):
    table = dd.from_pandas(orders, npartitions=3, sort=False)
    with pytest.warns(ij.InputWarning, match="Left out the last period, 2023-12"):
        results = ij.fit_dask(table, id_col="sku", aggregate=how, freq="M")
    with pytest.warns(ij.InputWarning, match="In one partition.*no date"):
        found = results.compute().sort_values("sku")
    expected = ij.fit(X[:20, :47]).to_frame()
    assert_allclose(found[["alpha", "mu", "llf"]], expected[["alpha", "mu", "llf"]], rtol=1e-6)


@pytest.fixture
def local_threads():
    with dask.config.set({"scheduler": "threads", "dataframe.shuffle.method": "tasks"}):
        yield


def test_local_threads_warn_and_never_change_the_filters(local_threads, sales, monkeypatch):
    """Two threads that each restore the filters they found can leave one of theirs behind."""
    changed_by, change = [], warnings.catch_warnings.__enter__

    def watched(self):
        caller = sys._getframe(1).f_globals["__name__"]
        if caller.startswith("inarjax") and threading.current_thread() != threading.main_thread():
            changed_by.append(caller)
        return change(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    results = ij.fit_dask(dd.from_pandas(sales, npartitions=8), id_col="sku")
    with pytest.warns(ij.InputWarning, match="with no row"):
        results.compute(num_workers=4)
    assert not changed_by


def test_the_order_of_the_first_rows_dates_a_season(local_threads):
    weeks = [*range(40, 53), *range(1, 21)]
    frame = pd.DataFrame(
        {"unique_id": np.repeat(range(6), 33), "week": weeks * 6, "y": X[:6, :33].ravel()}
    )
    results = ij.fit_dask(dd.from_pandas(frame, npartitions=3), time_col="week")
    found = results.compute().sort_values("unique_id")
    assert_allclose(found["llf"], ij.fit(X[:6, :33]).llf, rtol=1e-6)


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


@pytest.fixture(scope="module")
def shop():
    """Five items with events, of which one comes in a single item, and one new item at the end."""
    days = pd.date_range("2023-11-10", periods=48)
    frame = pd.DataFrame(
        {"unique_id": np.repeat(range(6), 48), "ds": np.tile(days, 6), "y": X[:6].ravel()}
    )
    frame["event"] = np.where(frame.index % 5 == 0, "sale", None)
    frame.loc[[1, 8, 16], "event"] = "fair"
    frame = frame.assign(size=1 + frame.index % 2, shut=frame.index % 23 == 22)
    later = frame.ds > "2023-12-21"
    return frame[~later & (frame.unique_id < 5)], frame[later]


def assert_same_rows(found, expected):
    found, expected = (
        each.sort_values(["series", "ds"], ignore_index=True) for each in (found, expected)
    )
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-6)


@pytest.mark.parametrize("parts", [None, 2])
def test_forecasts_are_those_of_one_process(local_threads, shop, parts):
    past, future = shop[0], shop[1].drop(columns="y")
    model = {"exog": "event", "exposure": "size", "closed": ["12-25", "shut"]}
    ahead = dd.from_pandas(future, npartitions=parts) if parts else future
    found = ij.forecast_dask(dd.from_pandas(past, npartitions=7), h=6, future=ahead, **model)
    assert_same_rows(found.compute(), ij.fit(past, **model).forecast(6, exog=future).to_frame())


def test_the_presets_are_those_of_one_process(local_threads, shop):
    past, newer = (each[["unique_id", "ds", "y"]] for each in shop)
    past = past.assign(y=past.y * (1 + past.ds.dt.day % 9 // 3))
    past.loc[30, "y"] = 50_000
    past.loc[(past.unique_id == 3) & (past.ds > "2023-12-15"), "y"] += 300
    tables = dd.from_pandas(past, npartitions=3), dd.from_pandas(newer, npartitions=2)
    with warnings.catch_warnings(action="ignore", category=ij.FitWarning):
        wanted = ij.fit(past, preset="forecast").forecast(3).to_frame()
    assert wanted.message.str.contains("common factor").all()
    assert "leaves out the count 50,000" in wanted.message[0]
    with warnings.catch_warnings(action="ignore", category=ij.FitWarning):
        followed = ij.fit(past, "nb", pool=True).forecast(3).to_frame()
    assert followed["mean"][11] == pytest.approx(305, rel=0.05)
    assert_same_rows(ij.forecast_dask(tables[0], "nb", h=3, pool=True).compute(), followed)
    assert_same_rows(ij.forecast_dask(tables[0], h=3, preset="forecast").compute(), wanted)
    wanted = ij.fit(past, preset="monitor").monitor(newer[newer.unique_id < 5]).to_frame()
    found = ij.monitor_dask(tables[0], tables[1][tables[1].unique_id < 5], preset="monitor")
    assert_same_rows(found.compute(), wanted)
    with pytest.raises(ij.InputError, match="common is not supported by monitor_dask"):
        ij.monitor_dask(*tables, common=True)


@pytest.fixture(scope="module")
def stores():
    """Two stores of 40 items that move together, and a third that has a total among its items."""
    rng = np.random.default_rng(0)
    means = rng.gamma(2, 2, (84, 1)) * np.exp(rng.normal(0, 0.1, 30).cumsum())
    counts = rng.poisson(means)
    counts[-1] = counts[80:-1].sum(0)
    item, week = np.indices(counts.shape).reshape(2, -1)
    return pd.DataFrame({"store": item // 40, "item": item, "ds": week, "y": counts.ravel()})


@pytest.mark.parametrize(
    ("model", "asked"),
    [
        ({"preset": "forecast"}, {"by": "store"}),
        ({"preset": "forecast"}, {"sum": True, "total": True}),
        ({"family": "poisson"}, {"by": ["store"], "total": True}),
    ],
    ids=str,
)
def test_sums_are_those_of_one_process(client, stores, model, asked):
    model = {"id_col": ["store", "item"], **model}
    wanted = ij.fit(stores, **model).forecast(3).sum(asked.get("by"))
    wanted = (wanted.total() if "total" in asked else wanted).to_frame()
    assert wanted.message.str.contains("counts them again").any() == ("by" in asked)
    found = ij.forecast_dask(dd.from_pandas(stores, npartitions=3), h=3, **model, **asked)
    assert_same_rows(found.compute(), wanted)


def test_the_groups_of_a_sum_must_be_ids(local_threads, stores):
    with pytest.raises(ij.InputError, match="by must name id columns"):
        ij.forecast_dask(dd.from_pandas(stores, npartitions=2), id_col="item", by="store")


def test_a_pooled_fit_compiles_on_the_workers_and_survives_the_loss_of_one(
    client, stores, monkeypatch
):
    model = {"family": "poisson", "id_col": "item", "level": 1, "pool": True}
    wanted, steps, each = ij.fit(stores, **model).to_frame(), [], together._OnWorkers.each

    def each_with_a_loss(blocks, step):
        steps.append(step)
        if len(steps) == 12:
            holder = next(iter(client.who_has(blocks.futures[:1]).values()))[0]
            os.kill(client.run(os.getpid)[holder], 9)
        return each(blocks, step)

    def programs():
        from inarjax.runtime import programs

        return len(programs._programs)

    monkeypatch.setattr(together._OnWorkers, "each", each_with_a_loss)
    monkeypatch.setattr(together, "_compiled", lambda *_: True)
    found = ij.fit_dask(dd.from_pandas(stores, npartitions=2), **model).compute()
    assert len(steps) > 12
    assert any(client.run(programs).values())
    assert_allclose(found.sort_values("item").llf, wanted.llf, rtol=1e-8)


def test_monitoring_is_that_of_one_process(client, shop):
    past, newer = shop
    tables = dd.from_pandas(past, npartitions=7), dd.from_pandas(newer, npartitions=2)
    model = {"exog": "event", "exposure": "size", "closed": "shut"}
    found = ij.monitor_dask(tables[0], tables[1].astype({"unique_id": "int32"}), **model)
    assert_same_rows(found.compute(), ij.fit(past, **model).monitor(newer).to_frame())


def test_the_commands_forecast_and_monitor_folders(local_threads, shop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    past, newer = (
        each.drop(columns=["event", "size", "shut"]).astype({"unique_id": str}) for each in shop
    )
    newer.loc[47, "y"] = 30
    for name, frame in {"past": past, "newer": newer}.items():
        dd.from_pandas(frame, npartitions=3).to_parquet(name, write_index=False)
    for line in ("forecast past -h 3 --total -o totals", "monitor past newer --alarms -o alarms"):
        assert run([*line.split(), "--no-cache"]) == 0
    fit = ij.fit(past)
    assert_same_rows(pd.read_parquet("totals"), fit.forecast(3).total().to_frame())
    assert_same_rows(pd.read_parquet("alarms"), fit.monitor(newer).to_frame(alarms=True))
    assert 30 in pd.read_parquet("alarms").y.tolist()


@pytest.mark.parametrize(
    ("own", "other"),
    [("int16", "int64"), ("int16", "str"), ("str", "float64"), ("category", "str")],
)
def test_ids_of_different_types_meet(local_threads, shop, own, other):
    past, newer = (each.assign(unique_id=each.unique_id + 100) for each in shop)
    # The new item's id is 101 in the last 16 bits.
    newer = newer.assign(unique_id=newer.unique_id.replace(105, 65637).astype(other))
    if other == "str":
        newer = pd.concat([newer, newer[:1].assign(unique_id="A1")])
    past, model = past.astype({"unique_id": own}), {"exposure": "size"}
    tables = dd.from_pandas(past, npartitions=4), dd.from_pandas(newer, npartitions=2)
    fit, found = ij.fit(past, **model), ij.monitor_dask(*tables, **model).compute()
    assert_same_rows(
        found.drop(columns="unique_id"), fit.monitor(newer).to_frame().drop(columns="unique_id")
    )
    assert found.tail_probability.notna().sum() == 5 * 6
    found = ij.forecast_dask(tables[0], h=6, future=tables[1], **model).compute()
    assert_same_rows(found, fit.forecast(6, exog=newer).to_frame())
    assert found["mean"].notna().all()


@pytest.mark.parametrize("apart", [False, True])
def test_a_tills_export_is_read_as_in_one_process(local_threads, apart):
    """Rows only for what sold, no row on Sundays, and an earlier version of each."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=45)
    flyers = pd.DataFrame({"ds": days, "promo": np.where(days.day % 4, "", "flyer")})
    counts = rng.poisson((1 + (flyers.promo != "")) * (days.day_of_week < 6), (9, 45))[:, :40]
    item, day = np.nonzero(counts)
    rows = pd.DataFrame({"unique_id": item, "ds": days[day], "y": counts[item, day], "as_of": 2})
    rows = pd.concat([rows, rows.assign(y=9, as_of=1), rows.assign(y=7, as_of=3)])
    rows = rows if apart else rows.merge(flyers)
    model = {"exog": flyers if apart else "promo", "closed": "no rows"}
    layout = {"absent": "zero", "as_of": 2}
    table = dd.from_pandas(rows.reset_index(drop=True), npartitions=5)
    found = ij.forecast_dask(table, h=5, future=None if apart else flyers, **model, **layout)
    by_hand = ij.fit(pd.DataFrame(counts.T, days[:40]), exog=flyers, closed="Sunday")
    assert_allclose(
        found.compute().sort_values(["unique_id", "ds"])["mean"],
        by_hand.forecast(5, exog=flyers).mean().ravel(),
        rtol=1e-6,
    )
    assert_same_rows(
        found.compute(), ij.fit(rows, **model, **layout).forecast(5, exog=flyers).to_frame()
    )
