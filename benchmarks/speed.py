"""inarjax against a hand-compiled loop, a SciPy loop and a plain `vmap`.

Usage: [FAMILIES=poisson,gp,dp] python benchmarks/speed.py [--only low,mid] [--plot docs/speed.png]

Each workload runs in a fresh process, so that cold times and peak memory are its own. The two slow
baselines fit a sample of its series.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import baselines
import jax
import numpy as np
import yardstick
from common import hardware, in_turns, peak_megabytes, print_table, real_panel, seconds

import inarjax as ij

FAMILIES = tuple(os.environ.get("FAMILIES", "gp").split(","))
WORKLOADS = ("low", "mid", "carparts", "syphilis", "hospital")
EXTENSIONS = ("four covariates", "two lags")
SAMPLE = 8
# A baseline may stop short of the maximum, but inarjax may not.
SLACK = 1e-5


def against(name, ours, theirs):
    if (theirs > ours + SLACK).any():
        raise SystemExit(f"{name} found a higher maximum, by {np.max(theirs - ours):.2g}")
    return int((theirs > ours - 1e-3).sum())


def measure(name):
    x = yardstick.workload(name) if name in yardstick.WORKLOADS else real_panel(name)
    if x is None:
        return []
    os.environ["INARJAX_COMPILE"] = "always"  # where a long loop of calls ends up
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    rows, fits = [], {}
    for family in FAMILIES:
        compiled.clear()
        cold = seconds(lambda family=family: fits.update({family: ij.fit(x, family)}))
        rows.append({"workload": name, "family": family, "cold": cold, "programs": sum(compiled)})
    memory, calls = peak_megabytes(), [partial(ij.fit, x, family) for family in FAMILIES]
    if name in yardstick.WORKLOADS:
        same = against("The yardstick", fits["gp"].llf, yardstick.fit(x)[:, 6])
        calls.append(partial(yardstick.fit, x))
    times = in_turns(*calls, repeats=9 if name == "low" else 3) / len(x)
    if name in yardstick.WORKLOADS:
        rows[FAMILIES.index("gp")] |= {"yardstick": times[-1], "yardstick same": same / len(x)}

    varying = np.flatnonzero(np.isfinite(fits["gp"].llf))
    chosen = np.random.default_rng(0).choice(varying, SAMPLE, replace=False)
    sample = x[chosen].astype(float)
    for row, family, warm in zip(rows, FAMILIES, times, strict=False):
        ours, found = fits[family].llf[chosen], []
        loop = seconds(
            lambda f=family, found=found: found.extend(baselines.scipy_fit(f, y) for y in sample)
        )
        row |= {"warm": warm, "series": len(x), "memory": memory, "scipy": loop / SAMPLE}
        row["scipy same"] = against("SciPy", ours, np.array(found))
        row["vmap same"] = against("vmap", ours, baselines.vmap_fit(family, sample))
        row["vmap"] = seconds(partial(baselines.vmap_fit, family, sample)) / SAMPLE
    return rows


def measure_extension(name):
    os.environ["INARJAX_COMPILE"] = "always"
    if name == "two lags":
        options, params = {"lags": (1, 2)}, [0.3, 0.2, 1.0, 0.3]
    else:
        options = {"exog": np.random.default_rng(0).normal(size=(200, 4))}
        params = [0.3, 0.0, 0.5, 0.2, -0.2, 0.1, 0.0]
    x = ij.simulate("gp", params, length=200, n_series=1000, seed=0, **options)
    ours, found = ij.fit(x, "gp", **options).llf[:SAMPLE], []

    def loop():
        found[:] = [baselines.scipy_fit("gp", y.astype(float), **options) for y in x[:SAMPLE]]

    warm, slow = in_turns(partial(ij.fit, x, "gp", **options), loop) / [len(x), SAMPLE]
    same = against("SciPy", ours, np.array(found))
    return [
        name,
        f"{warm * 1e3:.2f}",
        f"{slow * 1e3:.0f}",
        f"{slow / warm:.0f}",
        f"{same}/{SAMPLE}",
    ]


def in_fresh_process(function, name):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, name).result()


def cells(row):
    def slower(name):
        return f"{row[name] / row['warm']:,.0f} ({row[name + ' same']}/{SAMPLE})"

    yard = ""
    if "yardstick" in row:
        yard = f"{row['warm'] / row['yardstick']:.2f} ({row['yardstick same']:.1%})"
    timings = f"{row['cold']:.1f}", f"{row['warm'] * row['series']:.2f}", f"{row['warm'] * 1e3:.3f}"
    counts = row["programs"], f"{row['memory']:.0f}"
    return row["workload"], row["family"], *timings, *counts, yard, slower("scipy"), slower("vmap")


def plot(rows, path):
    from matplotlib.figure import Figure

    rows, figure = (
        [row for row in rows if row["family"] == "gp"],
        Figure((8, 3), layout="constrained"),
    )
    axes = figure.subplots()
    styles = {"yardstick": "#333333|", "warm": "#0072B2o", "vmap": "#009E73^", "scipy": "#D55E00s"}
    labels = ("hand-compiled loop", "inarjax", "plain vmap", "SciPy loop")
    for (key, style), label in zip(styles.items(), labels, strict=True):
        times = [row.get(key, np.nan) * 1e3 for row in rows]
        axes.scatter(
            times, [row["workload"] for row in rows], 70, style[:-1], marker=style[-1], label=label
        )
    axes.set(
        xscale="log", xlabel="milliseconds a series, generalized Poisson, warm", axisbelow=True
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(color="#e5e5e5")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default=",".join(WORKLOADS + EXTENSIONS))
    parser.add_argument("--plot", metavar="PNG")
    arguments, rows = parser.parse_args(), []
    wanted = arguments.only.split(",")

    def measured():
        for name in filter(wanted.__contains__, WORKLOADS):
            rows.extend(new := in_fresh_process(measure, name))
            yield from map(cells, new)

    print(hardware())
    print("In brackets: the share of series on which the other method reached the same maximum.")
    header = [
        "Workload",
        "Family",
        "Compiling and first call, s",
        "Warm, s",
        "ms a series",
        "Programs",
        "Peak MB",
    ]
    print_table([*header, "inarjax / yardstick", "SciPy / inarjax", "vmap / inarjax"], measured())
    print_table(
        ["GP with", "inarjax, ms", "SciPy, ms", "SciPy / inarjax", "Same maximum"],
        (in_fresh_process(measure_extension, name) for name in EXTENSIONS if name in wanted),
    )
    if arguments.plot:
        plot(rows, arguments.plot)


if __name__ == "__main__":
    main()
