"""Time a long CSV file becoming a panel, against `pandas.read_csv` on the same file.

Usage: python benchmarks/reading.py [--rows 10000000] [--repeats 3] [--shuffled]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from common import hardware
from pyarrow import csv

from inarjax.inputs.reading import read

PERIODS = 200
TARGET = 3


def write_sample(path: Path, counts: np.ndarray, shuffled: bool) -> None:
    """Weekly counts as rows of unique_id, ds and y."""
    rows = np.arange(counts.size)
    if shuffled:
        np.random.default_rng(1).shuffle(rows)
    ids = pa.array([f"item_{i:07d}" for i in range(len(counts))])
    weeks = pa.array(np.datetime64("2020-01-06") + np.arange(PERIODS) * np.timedelta64(7, "D"))
    columns = {
        "unique_id": ids.take(rows // PERIODS),
        "ds": weeks.take(rows % PERIODS),
        "y": counts.ravel()[rows],
    }
    with path.open("wb") as file:
        file.write(b"unique_id,ds,y\n")
        options = csv.WriteOptions(include_header=False, quoting_style="none")
        csv.write_csv(pa.table(columns), file, options)


def seconds(call: Callable[[Path], object], path: Path) -> float:
    start = time.perf_counter()
    call(path)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--shuffled", action="store_true", help="rows in random order")
    arguments = parser.parse_args()

    counts = np.random.default_rng(0).poisson(3, (arguments.rows // PERIODS, PERIODS))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        write_sample(path, counts, arguments.shuffled)
        panel = read(path)
        if not np.array_equal(panel.values[np.argsort(panel.names)], counts):
            raise SystemExit("The panel differs from the counts that were written.")
        # In turns, so that a busy spell slows both alike.
        times = [
            (seconds(pd.read_csv, path), seconds(read, path)) for _ in range(arguments.repeats)
        ]
    theirs, ours = np.min(times, axis=0)
    print(f"{hardware()}, pandas {pd.__version__}")
    print(f"{counts.size:,} rows, {len(counts):,} series, best of {arguments.repeats}")
    print(f"pandas.read_csv  {theirs:6.2f} s")
    print(f"inarjax.read     {ours:6.2f} s")
    print(f"ratio            {ours / theirs:6.2f}   (target: at most {TARGET})")


if __name__ == "__main__":
    main()
