"""A varied set of whole jobs beside the last release, first and warm.

Usage: python benchmarks/regression.py [--rounds 2] [part of a job's name ...]

Ratios above 1 are slower than the release. Their geometric mean should stay below 1.1.
"""

import argparse

import numpy as np
from common import hardware, print_table
from jobs import JOBS, available, least_times
from release import TODAY, last_release


def rows(names, rounds):
    ratios = []
    for name in filter(available, names):
        old, new = least_times(rounds, name, (last_release(), ""), (TODAY, ""))
        ratios.append(new / old)
        yield name, *(f"{each:.2f}" for each in (*new, *ratios[-1]))
    yield "Geometric mean", "", "", *(f"{each:.2f}" for each in np.exp(np.log(ratios).mean(0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", default=[""])
    parser.add_argument("--rounds", type=int, default=2)
    asked = parser.parse_args()
    names = [name for name in JOBS if any(part in name for part in asked.jobs)]
    print(hardware())
    header = ["Job", "First, s", "Warm, s", "First / release's", "Warm / release's"]
    print_table(header, rows(names, asked.rounds))
