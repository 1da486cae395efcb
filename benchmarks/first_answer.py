"""Whole processes with no cache, against starting JAX and against the last release.

Usage: python benchmarks/first_answer.py [scripts] [calls] [sizes] [million]
"""

import re
import sys
from functools import partial

import numpy as np
from common import DATA, hardware, in_turns, print_table, seconds
from release import TODAY, last_release, scratch, session, whole_process

import inarjax as ij

LOW = [0.3, 1.0, 0.5]
start_jax = partial(whole_process, TODAY, "-c", "import jax; jax.numpy.zeros(1)")


def scripts():
    readme = re.search(r"```python\n(.*?)```", (TODAY / "README.md").read_text(), re.S)[1]
    jobs = {"The README's first example": partial(whole_process, TODAY, "-c", readme)}
    if (DATA / "carparts.csv").exists():
        script = f"import inarjax as ij; ij.fit({str(DATA / 'syphilis.csv')!r}, 'gp')"
        jobs["A script that fits syphilis.csv, GP"] = partial(whole_process, TODAY, "-c", script)
        arguments = "-m", "inarjax", "fit", DATA / "carparts.csv", "--family", "gp", "-q"
        command = partial(whole_process, TODAY, *arguments)
        jobs["`inarjax fit carparts.csv --family gp`"] = command
        jobs["The same, with a warm cache"] = partial(
            command, INARJAX_CACHE=f"{scratch().name}/cache"
        )
    for job in jobs.values():
        job()
    bare, *times = in_turns(start_jax, *jobs.values(), repeats=5)
    rows = ((name, f"{t:.1f}", f"{t / bare:.2f}") for name, t in zip(jobs, times, strict=True))
    print_table(["Process", "s", f"Times starting JAX, {bare:.1f} s"], rows)


def calls():
    lines = [
        "f = ij.fit(x, 'gp')",
        "f.forecast(12).to_frame()",
        "f.diagnostics().to_frame()",
        "ij.fit(x, 'auto')",
        "ij.fit(x, 'gp', season=12)",
        "ij.fit(x, 'gp', lags=2)",
        "ij.fit(x, 'nb', level=True)",
        "ij.expected_information('gp', f.params)",
    ]
    x = ij.simulate("gp", LOW, length=120, seed=0).tolist()
    with session(TODAY) as run:
        run(f"import jax; x = {x}")
        times = [seconds(partial(run, line)) for line in lines]
    (bare,) = in_turns(start_jax)
    rows = (
        (f"`{line}`", f"{t:.2f}", f"{t / bare:.2f}") for line, t in zip(lines, times, strict=True)
    )
    print_table(["First call on 120 counts", "s", "Times starting JAX"], rows)


def _beside_the_release(counts, length, repeats):
    def rows():
        for count in counts:
            pieces = enumerate(np.diff(np.r_[0:count:20_000, count]).tolist())
            drawn = (ij.simulate("gp", LOW, length=length, n_series=n, seed=at) for at, n in pieces)
            np.save(
                f"{scratch().name}/x", np.concatenate([each.astype(np.int16) for each in drawn])
            )
            script = "import numpy, inarjax; inarjax.fit(numpy.load('x.npy'), 'gp')"
            jobs = (partial(whole_process, code, "-c", script) for code in (last_release(), TODAY))
            old, new = in_turns(*jobs, repeats=repeats)
            yield f"{count:,}", f"{old:.1f}", f"{new:.1f}", f"{new / old:.2f}"

    print_table([f"Series of {length} counts", "Last release, s", "Now, s", "Ratio"], rows())


def sizes():
    _beside_the_release([1, 1000, 10_000, 30_000, 100_000], 100, repeats=3)


def million():
    _beside_the_release([1_000_000], 100, repeats=1)


if __name__ == "__main__":
    print(hardware())
    last_release()
    for part in sys.argv[1:] or ["scripts", "calls", "sizes", "million"]:
        globals()[part]()
