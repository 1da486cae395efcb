"""Jobs near the stated limits: each must finish in little memory, or be refused at once.

Usage: python benchmarks/limits.py [categories] [harmonics] [year] [semiparametric] [horizon]
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import hardware, peak_megabytes, print_table

import inarjax as ij

RNG = np.random.default_rng(0)


def categories():
    """One series of 2,000 counts with 400 categories"""
    return ij.fit(RNG.poisson(5, 2000), exog={"c": np.arange(2000) % 400}, categorical=["c"])


def harmonics():
    """One series of 3,000 counts with 500 harmonics"""
    return ij.fit(RNG.poisson(5, 3000), season=1001, harmonics=500)


def year():
    """400 series of 1,461 days, pooled, with a yearly season"""
    return ij.fit(RNG.poisson(3, (400, 1461)), "auto", pool=True, season=365.25)


def semiparametric():
    """5,900 semiparametric series, one of which reaches 127"""
    x = RNG.poisson(1, (5900, 30))
    x[0, 5] = 127
    return ij.fit(x, "semiparametric")


def horizon():
    """10,000 steps of one series with a level"""
    x = ij.simulate("nb", [0.2, 0, 0.5, 0.4, 0.8], level=True, length=200, seed=0)
    return ij.fit(x, "nb", level=True).forecast(10_000).to_frame()


def measured(job):
    start, outcome = time.perf_counter(), "finishes"
    try:
        job()
    except ij.InputError:
        outcome = "refused"
    return job.__doc__, outcome, f"{time.perf_counter() - start:.1f}", f"{peak_megabytes():,.0f}"


def in_fresh_process(name):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, globals()[name]).result()


if __name__ == "__main__":
    print(hardware())
    names = sys.argv[1:] or ["categories", "harmonics", "year", "semiparametric", "horizon"]
    print_table(["Job", "Outcome", "s", "Peak MB"], map(in_fresh_process, names))
