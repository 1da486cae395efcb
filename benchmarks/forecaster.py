"""The forecast preset's whole job, from the fit to a sum's interval, beside the last release.

Usage: python benchmarks/forecaster.py [jobs] [sums] [shop] [peer] [host] [dask]

"x n" is n copies of a panel, as in `search.py`. `shop` takes minutes. `peer` needs statsforecast.
"""

import sys
import time
from functools import cache, partial
from unittest import mock

import jax
import numpy as np
import pandas as pd
from common import DATA, hardware, print_table, real_frame, seconds
from release import TODAY, last_release, scratch, session
from search import copies, with_an_accelerators_settings

import inarjax as ij

HORIZONS = {
    "carparts": 12,
    "hospital": 12,
    "vn2": 13,
    "vn2 x 5": 13,
    "pasta": 13,
    "flusight": 4,
    "m5 x 10": 28,
}
STAGES = {
    "`fit`": "fit = ij.fit(frame, preset='forecast')",
    "`forecast`": "ahead = fit.forecast(h)",
    "`to_frame()`": "ahead.to_frame()",
    "`total().ppf(0.95)`": "ahead.total().ppf(0.95)",
    "`sum().interval(0.9)`": "ahead.sum().interval(0.9)",
}
SHOP, STORES, DAYS = 30_490, 10, 28
SAMPLE = 40  # of the shop's series, for the peer


def _flusight():
    if not (path := DATA / "flusight" / "admissions.csv.gz").exists():
        return None
    known = pd.read_csv(path, dtype={"location": str}, parse_dates=["date", "as_of"])
    last = known[known.as_of == known.as_of.max()]
    return last.pivot(index="date", columns="location", values="value").asfreq("7D")


def _vn2():
    if (sales := real_frame("vn2")) is None:
        return None
    in_stock = pd.read_csv(DATA / "vn2" / "in_stock.csv", index_col=[0, 1]).to_numpy().T
    return sales.where(in_stock[: len(sales)])


@cache
def frame_of(name):
    """Periods by series, with dates; or None."""
    if name == "shop":
        if (m5 := frame_of("m5")) is None:
            return None
        tens = range(-(-SHOP // (10 * m5.shape[1])))
        counts = np.vstack([copies(m5.to_numpy(np.float32).T, 10, seed) for seed in tens])
        return pd.DataFrame(counts[:SHOP].T, m5.index)
    panel, _, count = name.partition(" x ")
    frame = {"flusight": _flusight, "vn2": _vn2}.get(panel, partial(real_frame, panel))()
    if frame is None or not count:
        return frame
    return pd.DataFrame(copies(frame.to_numpy(float).T, int(count)).T, frame.index)


def stage_times(code, name, h, stages):
    """In a new process with no cache, which has only imported JAX. Then its peak megabytes."""
    frame_of(name).to_pickle(path := f"{scratch().name}/frame.pickle")
    with session(code) as run:
        run("import jax, pandas as pd, resource; jax.numpy.zeros(1)")
        run(f"frame, h = pd.read_pickle({path!r}), {h}")
        times = [seconds(partial(run, line)) for line in stages]
        run("np.save('peak', resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)")
    return np.array(times), float(np.load(f"{scratch().name}/peak.npy"))


def jobs():
    gains, codes = [], (last_release(), TODAY)

    def rows():
        for name, h in HORIZONS.items():
            if (frame := frame_of(name)) is None:
                continue
            # The release's sums take minutes, so only the fits are repeated.
            old, new = (stage_times(code, name, h, STAGES.values())[0] for code in codes)
            for code, times in zip(codes, (old, new), strict=True):
                times[0] = min(times[0], *stage_times(code, name, h, [STAGES["`fit`"]])[0])
            gains.append((old[0] / new[0], old.sum() / new.sum()))
            figures = *new, new.sum(), *gains[-1]
            yield name, "{1:,} x {0:,}".format(*frame.shape), h, *(f"{x:.1f}" for x in figures)

    header = ["Panel", "Series x periods", "h", *STAGES, "Whole, s"]
    print_table([*header, "The fit's gain on the last release", "The whole's"], rows())
    print("\nGeometric means of the gains:", np.exp(np.log(gains).mean(0)).round(2))


def sums():
    def rows():
        for name in ("carparts", "hospital", "vn2", "pasta", "m5"):
            if (frame := frame_of(name)) is None:
                continue
            ahead = ij.fit(frame, preset="forecast").forecast(4)
            errors = []
            for size in (35, 100, frame.shape[1]):
                groups = np.arange(frame.shape[1]) // size
                with mock.patch("inarjax.prediction.forecasting.sums.MANY_SERIES", np.inf):
                    exact = ahead.sum(groups)
                counts = exact.ppf(
                    np.reshape([0.001, 0.05, 0.25, 0.5, 0.75, 0.95, 0.999], (-1, 1, 1))
                )
                errors.append(abs(ahead.sum(groups).cdf(counts) - exact.cdf(counts)).max())
            yield name, *(f"{each:.1g}" for each in errors)

    print_table(["Largest error in a sum's cdf", "Groups of 35", "Of 100", "The panel"], rows())


def shop():
    if frame_of("shop") is None:
        return
    *stages, _ = STAGES.values()
    by_store = f"ahead.sum(np.arange({SHOP}) % {STORES}).interval(0.9)"

    def rows():
        for label, code, more in (("Today", TODAY, [by_store]), ("Last", last_release(), [])):
            times, peak = stage_times(code, "shop", DAYS, stages + more)
            cells = [f"{each:.0f}" for each in times] + [""] * (not more)
            yield label, *cells, f"{times.sum():.0f}", f"{peak:,.0f}"

    header = ["Release", *[*STAGES][:-1], f"Sums for {STORES} stores", "Whole, s", "Peak MB"]
    print_table(header, rows())


def peer():
    from statsforecast.models import AutoETS

    if (frame := frame_of("shop")) is None:
        return
    x = frame.to_numpy(float).T[:: SHOP // SAMPLE][:SAMPLE]
    AutoETS(season_length=7).forecast(x[0, :50], DAYS)  # its own start is not counted
    taken = seconds(lambda: [AutoETS(season_length=7).forecast(y, DAYS, level=[90]) for y in x])
    print(
        f"\nAutoETS on one core, from {SAMPLE} of the shop's series: {taken / SAMPLE * SHOP:,.0f} s"
    )


def host():
    if (frame := frame_of("m5 x 10")) is None:
        return
    names = {"ij": ij, "frame": frame, "h": DAYS}

    def rows(inside):
        for warm in (False, True):
            for label, line in STAGES.items():
                inside.clear()
                taken = seconds(partial(exec, line, names))
                if warm:
                    yield label, f"{taken:.2f}", f"{taken - sum(inside):.2f}", len(inside)

    with with_an_accelerators_settings() as inside, jax.default_device(jax.devices()[0]):
        print_table(["m5 x 10, warm", "s", "Outside compiled programs", "Calls"], rows(inside))


def dask():
    import dask.dataframe as dd
    from distributed import Client

    if (frame := frame_of("m5 x 10")) is None:
        return
    long = frame.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    dd.from_pandas(long, 2).to_parquet(folder := f"{scratch().name}/long", write_index=False)

    def locally():
        return ij.fit(pd.read_parquet(folder), preset="forecast").forecast(DAYS).to_frame()

    def on_workers():
        return ij.forecast_dask(folder, preset="forecast", h=DAYS).compute()

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:

        def cpu_seconds():
            return time.process_time() + sum(client.run(time.process_time).values())

        def rows():
            for label, job in (("Locally", locally), ("On two workers", on_workers)):
                marks = [cpu_seconds()]
                for _ in range(4):
                    table = job()
                    marks.append(cpu_seconds())
                first, *later = np.diff(marks)
                yield label, f"{first:.1f}", f"{min(later):.1f}", table["q0.95"].sum()

        print_table(["m5 x 10", "First, CPU s", "Warm, CPU s", "Sum of the quantiles"], rows())


if __name__ == "__main__":
    print(hardware())
    for part in sys.argv[1:] or ["jobs", "sums", "shop", "host", "dask"]:
        globals()[part]()
