"""The warm search: beside the last release, on a second core, and off the host.

Usage: python benchmarks/search.py [release] [cores] [host]
       python benchmarks/search.py devices      (every platform that JAX has, such as a GPU)

"x n" is n copies of a panel, each with a tenth of its periods redrawn from the same series.
"""

import os
import sys
import time
from contextlib import contextmanager
from functools import cache, partial
from unittest import mock

import jax
import numpy as np
from common import hardware, in_turns, lumpy, print_table, real_panel, seconds
from release import TODAY, last_release, scratch, session

import inarjax as ij
from inarjax.runtime import programs, schedule

# A long loop of calls ends up compiled. This gets there at once.
WARM = {"INARJAX_COMPILE": "always"}
GP = "ij.fit(x, 'gp')"
JOBS = {
    "carparts x 20": GP,
    "lumpy": GP,
    "hospital": GP,
    "hospital x 10": GP,
    "carparts x 2": "ij.fit(x, 'nb', season=12)",
    "low": GP,
}


def copies(x, count, seed=0):
    rng, x = np.random.default_rng(seed), np.tile(x, (count, 1))
    seen = (x == x).sum(1, keepdims=True)
    redrawn = np.take_along_axis(x, (rng.random(x.shape) * seen).astype(int), 1)
    return np.where((rng.random(x.shape) < 0.1) & (x == x), redrawn, x)


@cache
def stored(name):
    panel, _, count = name.partition(" x ")
    if name == "lumpy":
        x = lumpy(30_000)
    elif mu := {"low": 1.0, "mid": 10.0}.get(name):
        x = ij.simulate("gp", [0.3, mu, 0.5], length=200, n_series=10_000, seed=0)
    elif name == "horse kicks":
        x = np.asarray(ij.horse_kicks().values)
    elif (x := real_panel(panel)) is None:
        return None
    np.save(path := f"{scratch().name}/{name}.npy", copies(x, int(count)) if count else x)
    return path


def timed(name, *pairs, repeats=5):
    """Each (session, line) in turn, after one call to warm it."""
    for run, line in pairs:
        run(f"x = np.load({stored(name)!r}); {line}")
    return in_turns(*(partial(*pair) for pair in pairs), repeats=repeats)


@cache
def _beside_the_release():
    found = {}
    with session(last_release(), **WARM) as old, session(TODAY, **WARM) as new:
        for name in filter(stored, JOBS):
            lines = (f"f = {JOBS[name]}",) * 2
            times = timed(name, *zip((old, new), lines, strict=True))
            old("np.save('old', f.llf)"), new("np.save('new', f.llf)")
            gain = np.load(f"{scratch().name}/new.npy") - np.load(f"{scratch().name}/old.npy")
            found[name] = *times, (gain > 1e-4).sum(), (gain < -1e-4).sum()
    return found


def release():
    header = ["Panel", "Call", "Last release, s", "Now, s", "Gain", "Higher, lower maxima"]
    rows = (
        (name, f"`{JOBS[name]}`", f"{old:.2f}", f"{new:.2f}", f"{old / new:.1f}", f"{up}, {down}")
        for name, (old, new, up, down) in _beside_the_release().items()
    )
    print_table(header, rows)


def cores():
    def rows(one, two):
        for name in filter(stored, ["carparts x 20", "carparts", "lumpy", "hospital", "syphilis"]):
            alone, both = timed(name, (one, GP), (two, GP))
            yield name, f"{alone:.2f}", f"{both:.2f}", f"{alone / both:.2f}"

    with session(TODAY, 1, **WARM) as one, session(TODAY, 2, **WARM) as two:
        print_table(["GP", "One core, s", "Two, s", "Gain"], rows(one, two))


@contextmanager
def with_an_accelerators_settings():
    """Its tiles and preparation, on one thread. Yields the times that programs take."""
    inside, call = [], programs.Program.__call__

    def counted(program, *arrays, **options):
        start = time.perf_counter()
        result = jax.block_until_ready(call(program, *arrays, **options))
        inside.append(time.perf_counter() - start)
        return result

    with (
        mock.patch.dict(os.environ, WARM),
        mock.patch.object(programs.Program, "__call__", counted),
        mock.patch.object(schedule, "_workers", return_value=1),
        mock.patch.object(schedule, "_factor", return_value=schedule.ACCELERATOR_FACTOR),
    ):
        yield inside


def host():
    def rows(inside):
        for name in filter(stored, ["carparts x 20", "low"]):
            ij.fit(x := np.load(stored(name)), "gp")
            inside.clear()
            yield name, f"{seconds(partial(ij.fit, x, 'gp')) - sum(inside):.3f}", len(inside)

    with with_an_accelerators_settings() as inside:
        print_table(["GP", "On the host, s", "Calls to the device"], rows(inside))


def devices():
    os.environ.update(WARM)
    platforms = list(dict.fromkeys(["cpu", jax.default_backend()]))

    def rows():
        for name in filter(stored, ["carparts x 20", "lumpy", "hospital x 10", "low"]):
            calls = [partial(ij.fit, np.load(stored(name)), "gp", device=on) for on in platforms]
            found = [call().llf for call in calls]
            gap = np.nanmax(abs(found[0] - found[-1]))
            yield name, *(f"{each:.2f}" for each in in_turns(*calls)), f"{gap:.1g}"

    names = (f"{jax.devices(each)[0].device_kind}, s" for each in platforms)
    print_table(["GP", *names, "Largest difference in llf"], rows())


if __name__ == "__main__":
    print(hardware())
    for part in sys.argv[1:] or ["release", "cores", "host"]:
        globals()[part]()
