"""The pooled forecaster: its first call, a whole shop's panel, and the time spent on the host.

Usage: python benchmarks/forecaster.py [first] [shop] [host]

"x n" is n copies of a panel, as in `search.py`. `shop` takes minutes, and needs statsforecast.
"""

import sys
import time
from functools import cache, partial

import jax
import numpy as np
from common import hardware, peak_megabytes, print_table, real_panel, seconds
from release import TODAY, last_release, session
from search import copies, stored, with_an_accelerators_settings

import inarjax as ij

POOLED = "ij.fit(x, 'auto', level=True, pool=True, season={})"
JOBS = {
    "m5 x 10": POOLED.format(7),
    "weekly pasta": POOLED.format(52.18),
    "carparts": POOLED.format(12),
    "horse kicks": POOLED.format(None),
    "hospital": "ij.fit(x, 'nb', season=12)",
}
SHOP, SAMPLE, DAYS, ROUNDS = 30_490, 40, 28, 3


def first_call(code, name):
    """In a process that has only imported JAX. Also the log-likelihoods."""
    with session(code) as run:
        run(f"import jax; jax.numpy.zeros(1); x = np.load({stored(name)!r})")
        taken = seconds(partial(run, f"f = {JOBS[name]}"))
        run(f"np.save({stored(name)!r} + '.llf', f.llf)")
    return taken, np.load(f"{stored(name)}.llf.npy")


@cache
def first_calls(name):
    """The median seconds and the log-likelihoods: the last release's, then today's."""
    runs = [[first_call(code, name) for code in (last_release(), TODAY)] for _ in range(ROUNDS)]
    return [(np.median([run[0] for run in own]), own[0][1]) for own in zip(*runs, strict=True)]


def first():
    def rows():
        for name in filter(stored, JOBS):
            (old, before), (new, now) = first_calls(name)
            times = new, new / np.load(stored(name)).size * 1e6, old, old / new
            changes = (f"{each(now - before):+.2f}" for each in (np.nansum, np.nanmin))
            yield name, f"`{JOBS[name]}`", *(f"{each:.1f}" for each in times), *changes

    header = ["Panel", "Call", "s", "µs a count", "Last release, s", "Gain"]
    print_table([*header, "Change in log-likelihood", "In the worst series"], rows())


def _auto_ets(x):
    from statsforecast.models import AutoETS

    AutoETS(season_length=7).forecast(x[0, :50], DAYS)  # its own start is not counted
    return seconds(lambda: [AutoETS(season_length=7).forecast(y, DAYS, level=[90]) for y in x])


def shop():
    if (m5 := real_panel("m5")) is None:
        return
    x = np.empty((SHOP, m5.shape[1]), np.float32)
    for seed, start in enumerate(range(0, SHOP, 10 * len(m5))):
        x[start : start + 10 * len(m5)] = copies(m5, 10, seed)[: SHOP - start]
    start = time.perf_counter()
    fit = ij.fit(x, "auto", level=True, pool=True, season=7)
    fitted = time.perf_counter()
    table = fit.forecast(DAYS).to_frame()
    times, memory = np.diff([start, fitted, time.perf_counter()]), peak_megabytes()
    assert (fit.status == "ok").all()
    assert not table[["mean", "q0.95"]].isna().any(axis=None)
    peer = _auto_ets(x[:: SHOP // SAMPLE][:SAMPLE].astype(float)) / SAMPLE * SHOP
    header = ["Series x days", "Fit, s", "Forecast, s", "µs a count", "Peak MB"]
    row = *(f"{each:.0f}" for each in times), f"{times.sum() / x.size * 1e6:.1f}", f"{memory:,.0f}"
    print_table(
        [*header, f"AutoETS on one core, from {SAMPLE} series, s"],
        [(f"{SHOP:,} x {x.shape[1]:,}", *row, f"{peer:,.0f}")],
    )


def host():
    if not stored(name := "m5 x 10"):
        return
    old, x = first_calls(name)[0][0], np.load(stored(name))
    with with_an_accelerators_settings() as inside:
        fit = partial(ij.fit, x, "auto", level=True, pool=True, season=7, device=jax.devices()[0])
        outside = seconds(fit) - sum(inside)
    header = ["Pooled", "Outside compiled programs, s", "Of the last release's time", "Calls"]
    print_table(header, [(name, f"{outside:.1f}", f"{outside / old:.3f}", len(inside))])


if __name__ == "__main__":
    print(hardware())
    for part in sys.argv[1:] or ["first", "shop", "host"]:
        globals()[part]()
