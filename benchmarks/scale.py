"""Scaling, large counts and forecasts.

Usage: python benchmarks/scale.py [growth] [million] [forecasts] [spare_parts] [pooled]
"""

import multiprocessing
import os
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from common import hardware, in_turns, lumpy, peak_megabytes, print_table, real_panel, seconds

import inarjax as ij

LOW = [0.3, 1.0, 0.5]


def growth():
    os.environ["INARJAX_COMPILE"] = "always"

    def fitting(series, length):
        return partial(ij.fit, ij.simulate("gp", LOW, length=length, n_series=series, seed=0), "gp")

    huge = ij.simulate("gp", [0.5, 12_500, 0.5], length=300, seed=0)
    small = list(ij.simulate("gp", LOW, length=200, n_series=5000, seed=0))
    calls = [fitting(5000, 200), fitting(50_000, 200), fitting(5000, 2000)]
    calls += [partial(ij.fit, data, "gp") for data in (huge, small, [*small, huge])]
    for call in calls:
        call()
    base, wider, longer, alone, without, together = in_turns(*calls)
    yield "Ten times the series (5,000 to 50,000)", f"{wider / base:.1f} times the time"
    yield "Ten times the length (200 to 2,000)", f"{longer / base:.1f} times the time"
    yield "One series of 300 counts near 50,000", f"{alone:.2f} s"
    yield (
        "That series among 5,000 small ones",
        f"{together / (alone + without):.2f} times the two apart",
    )


def million():
    x = np.empty((1_000_000, 100), np.int64)
    for seed, block in enumerate(np.split(x, 50)):
        block[:] = ij.simulate("gp", LOW, length=100, n_series=len(block), seed=seed)
    time = seconds(partial(ij.fit, x, "gp"))
    extra = peak_megabytes() - x.nbytes / 1e6
    yield "A million series of 100 counts", f"{time:.0f} s, {extra:,.0f} MB beyond the input"


def forecasts():
    os.environ["INARJAX_COMPILE"] = "always"
    for name in ("carparts", "hospital"):
        if (x := real_panel(name)) is None:
            continue
        for family in ("poisson", "gp", "dp"):
            fit = ij.fit(x, family)

            def forecast(fit=fit):
                return fit.forecast(12).to_frame(quantiles=[0.05, 0.5, 0.95])

            forecast()
            fitting, ahead = in_turns(
                partial(ij.fit, x, family), forecast, repeats=3 if name == "carparts" else 1
            )
            figure = f"{ahead:.2f} s, {ahead / fitting:.2f} times its fit"
            figure += f"; peak {peak_megabytes():,.0f} MB"
            yield f"12 steps and three quantiles, {name}, {family}", figure


def spare_parts():
    os.environ["INARJAX_COMPILE"] = "always"
    x = lumpy(5000)
    fit = ij.fit(x, "auto")

    def forecast():
        return fit.forecast(12).to_frame(quantiles=[0.5, 0.95, 0.99])

    missing = forecast().select_dtypes(float).isna().sum().sum()
    fitting, ahead = in_turns(partial(ij.fit, x, "auto"), forecast)
    yield (
        "12 steps and three quantiles, 5,000 lumpy series, auto",
        f"{ahead:.2f} s, {ahead / fitting:.2f} times its fit; {missing} NaN",
    )


def pooled():
    def cost(series, length):
        params = [0, -1, 0.5, 0.7, 0.8]
        x = ij.simulate("nb", params, length=length, n_series=series, level=True, seed=0)
        tracemalloc.start()
        time = seconds(lambda: ij.fit(x, "auto", level=True, pool=True, season=12).forecast(12))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([time, peak])

    cost(50, 50)
    base = cost(1000, 50)
    for what, more in (("series (1,000", cost(10_000, 50)), ("length (50", cost(1000, 500))):
        time, memory = more / base
        yield (
            f"Pooled, ten times the {what} at first)",
            f"{time:.1f} times the time, {memory:.1f} the memory",
        )


def collected(part):
    return list(globals()[part]())


def rows(parts):
    for part in parts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield from pool.submit(collected, part).result()


if __name__ == "__main__":
    print(hardware())
    every = ["growth", "million", "forecasts", "spare_parts", "pooled"]
    print_table(["Job", "Measured"], rows(sys.argv[1:] or every))
