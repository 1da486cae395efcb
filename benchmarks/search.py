"""The warm search: beside the first release, on a second core, and off the host.

Usage: python benchmarks/search.py [release] [cores] [host] [pooled]
       python benchmarks/search.py devices      (every platform that JAX has, such as a GPU)

"x n" is n copies of a panel, each with a tenth of its periods redrawn from the same series.
"""

import os
import sys
from functools import cache, partial

import jax
import numpy as np
from common import hardware, in_turns, lumpy, print_table, real_panel, seconds
from release import TODAY, first_release, scratch, session

import inarjax as ij
from inarjax.runtime import programs, schedule

# A long loop of calls ends up compiled. This gets there at once.
WARM = {"INARJAX_COMPILE": "always"}
GP = "ij.fit(x, 'gp')"
JOBS = {
    "carparts x 20": GP,
    "lumpy": GP,
    "hospital x 10": GP,
    "carparts x 2": "ij.fit(x, 'nb', season=12)",
    "low": GP,
}


def copies(x, count):
    rng, x = np.random.default_rng(0), np.tile(x, (count, 1))
    seen = (x == x).sum(1, keepdims=True)
    redrawn = np.take_along_axis(x, (rng.random(x.shape) * seen).astype(int), 1)
    return np.where((rng.random(x.shape) < 0.1) & (x == x), redrawn, x)


@cache
def stored(name):
    panel, _, count = name.partition(" x ")
    if name == "lumpy":
        x = lumpy(30_000)
    elif name == "low":
        x = ij.simulate("gp", [0.3, 1.0, 0.5], length=200, n_series=10_000, seed=0)
    elif (x := real_panel(panel)) is None:
        return None
    np.save(path := f"{scratch().name}/{name}.npy", copies(x, int(count)) if count else x)
    return path


def timed(name, *pairs, repeats=2):
    """Each (session, line) in turn, after one call to warm it."""
    for run, line in pairs:
        run(f"x = np.load({stored(name)!r}); {line}")
    return in_turns(*(partial(*pair) for pair in pairs), repeats=repeats)


@cache
def _beside_the_release():
    found = {}
    with session(first_release()) as old, session(TODAY, **WARM) as new:
        for name in filter(stored, JOBS):
            lines = (f"f = {JOBS[name]}",) * 2
            times = timed(name, *zip((old, new), lines, strict=True))
            old("np.save('old', f.llf)"), new("np.save('new', f.llf)")
            gain = np.load(f"{scratch().name}/new.npy") - np.load(f"{scratch().name}/old.npy")
            found[name] = *times, (gain > 1e-4).sum(), (gain < -1e-4).sum()
    return found


def release():
    header = ["Panel", "Call", "0.1.0, s", "Now, s", "Gain", "Higher, lower maxima"]
    rows = (
        (name, f"`{JOBS[name]}`", f"{old:.2f}", f"{new:.2f}", f"{old / new:.1f}", f"{up}, {down}")
        for name, (old, new, up, down) in _beside_the_release().items()
    )
    print_table(header, rows)


def cores():
    def rows(one, two):
        for name in filter(stored, ["carparts x 20", "carparts", "lumpy", "hospital", "syphilis"]):
            alone, both = timed(name, (one, GP), (two, GP), repeats=3)
            yield name, f"{alone:.2f}", f"{both:.2f}", f"{alone / both:.2f}"

    with session(TODAY, 1, **WARM) as one, session(TODAY, 2, **WARM) as two:
        print_table(["GP", "One core, s", "Two, s", "Gain"], rows(one, two))


def host():
    """With the tiles and the preparation meant for an accelerator, on one thread."""
    os.environ.update(WARM)
    inside, call = [], programs.Program.__call__

    def counted(program, *arrays):
        result = []
        inside.append(seconds(lambda: result.append(jax.block_until_ready(call(program, *arrays)))))
        return result[0]

    def rows():
        for name in filter(stored, ["carparts x 20", "low"]):
            ij.fit(x := np.load(stored(name)), "gp")
            inside.clear()
            outside = seconds(partial(ij.fit, x, "gp")) - sum(inside)
            yield (
                name,
                f"{outside:.3f}",
                f"{outside / _beside_the_release()[name][0]:.2f}",
                len(inside),
            )

    programs.Program.__call__, schedule._workers = counted, lambda _: 1
    schedule._factor = lambda _: schedule.ACCELERATOR_FACTOR
    print_table(["GP", "On the host, s", "Of 0.1.0's whole time", "Calls to the device"], rows())


def pooled():
    fit = "ij.fit(x, 'auto', level=True, pool=True, season=12).forecast(12)"
    lines = {"means": fit, "and two quantiles": f"{fit}.to_frame()"}
    with session(first_release()) as old, session(TODAY) as new:
        if stored("carparts"):
            plain, *times = timed("carparts", (old, GP), *((new, line) for line in lines.values()))
            rows = ((n, f"{t:.2f}", f"{t / plain:.1f}") for n, t in zip(lines, times, strict=True))
            print_table(["Pooled fit and 12 steps, carparts", "s", "Times 0.1.0's GP fit"], rows)


def devices():
    os.environ.update(WARM)
    platforms = list(dict.fromkeys(["cpu", jax.default_backend()]))

    def rows():
        for name in filter(stored, ["carparts x 20", "lumpy", "hospital x 10", "low"]):
            calls = [partial(ij.fit, np.load(stored(name)), "gp", device=on) for on in platforms]
            found = [call().llf for call in calls]
            gap = np.nanmax(abs(found[0] - found[-1]))
            yield name, *(f"{time:.2f}" for time in in_turns(*calls)), f"{gap:.1g}"

    names = (f"{jax.devices(each)[0].device_kind}, s" for each in platforms)
    print_table(["GP", *names, "Largest difference in llf"], rows())


if __name__ == "__main__":
    print(hardware())
    for part in sys.argv[1:] or ["release", "cores", "pooled", "host"]:
        globals()[part]()
