"""Start-up, scaling, large counts and forecasts.

Usage: python benchmarks/scale.py [start] [growth] [million] [forecasts] [spare_parts]
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from common import DATA, hardware, in_turns, lumpy, peak_megabytes, print_table, real_panel, seconds

import inarjax as ij

LOW = [0.3, 1.0, 0.5]


def start():
    if real_panel("carparts") is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        caches = (os.path.join(folder, str(number)) for number in range(100))

        def command(cache=None):
            arguments = [
                "fit",
                DATA / "carparts.csv",
                "--family",
                "gp",
                "-q",
                "-o",
                f"{folder}/fits.csv",
            ]
            environment = os.environ | {"INARJAX_CACHE": cache or next(caches)}
            subprocess.run(
                [sys.executable, "-m", "inarjax", *arguments], env=environment, check=True
            )

        bare = partial(
            subprocess.run, [sys.executable, "-c", "import jax; jax.numpy.zeros(1)"], check=True
        )
        first, cold, second, warm = in_turns(bare, command, bare, partial(command, f"{folder}/0"))
    for name, time in (("empty", cold), ("warm", warm)):
        yield (
            f"`inarjax fit carparts.csv`, {name} cache",
            f"{time:.1f} s, {2 * time / (first + second):.1f} times starting JAX",
        )


def growth():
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


def collected(part):
    return list(globals()[part]())


def rows(parts):
    for part in parts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield from pool.submit(collected, part).result()


if __name__ == "__main__":
    print(hardware())
    every = ["start", "growth", "million", "forecasts", "spare_parts"]
    print_table(["Job", "Measured"], rows(sys.argv[1:] or every))
