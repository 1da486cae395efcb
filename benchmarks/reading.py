"""Time a long CSV file becoming a panel, against `pandas.read_csv` on the same file.

With --events the file holds order lines, which are added up by month, and pandas also runs a
`groupby`. With --clock each order has a time of day.

Usage: python benchmarks/reading.py [--rows N] [--repeats N] [--shuffled | --events | --clock]
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from common import hardware
from pyarrow import csv

from inarjax.errors import InputWarning
from inarjax.inputs.reading import read
from inarjax.panels.panel import Panel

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
    write(path, columns)


def write_orders(path: Path, rows: int, clock: bool) -> None:
    """Three years of order lines in the order of time, two to an order and 500 to an article."""
    rng = np.random.default_rng(0)
    moments = np.datetime64("2021-01-01", "s") + np.sort(rng.integers(1095 * 86_400, size=rows))
    articles = pa.array([f"item_{i:07d}" for i in range(max(rows // 500, 2))])
    columns = {
        "order": 1_000_000 + np.arange(rows) // 2,
        "sku": articles.take(rng.integers(len(articles), size=rows)),
        "date": moments if clock else moments.astype("M8[D]"),
        "qty": 1 + rng.poisson(1, rows),
    }
    write(path, columns)


def sum_with_pandas(path: Path) -> pd.Series:
    lines = pd.read_csv(path, parse_dates=["date"])
    return lines.groupby(["sku", lines["date"].dt.to_period("M")])["qty"].sum()


def sum_with_inarjax(path: Path) -> Panel:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # that the order numbers are set aside
        return read(path, aggregate="sum", freq="M")


def write(path: Path, columns: dict) -> None:
    with path.open("wb") as file:
        file.write(",".join(columns).encode() + b"\n")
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
    parser.add_argument("--events", action="store_true", help="order lines, added up by month")
    parser.add_argument("--clock", action="store_true", help="the same, with times of day")
    arguments = parser.parse_args()

    events = arguments.events or arguments.clock
    calls = (sum_with_pandas, sum_with_inarjax) if events else (pd.read_csv, read)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        if events:
            write_orders(path, arguments.rows, arguments.clock)
            counts = sum_with_pandas(path).unstack(fill_value=0).to_numpy()
        else:
            counts = np.random.default_rng(0).poisson(3, (arguments.rows // PERIODS, PERIODS))
            write_sample(path, counts, arguments.shuffled)
        panel = calls[1](path)
        if not np.array_equal(panel.values[np.argsort(panel.names)], counts):
            raise SystemExit("The panel differs from the counts that were written.")
        # In turns, so that a busy spell slows both alike.
        times = [[seconds(call, path) for call in calls] for _ in range(arguments.repeats)]
    theirs, ours = np.min(times, axis=0)
    print(f"{hardware()}, pandas {pd.__version__}")
    print(f"{arguments.rows:,} rows, {len(counts):,} series, best of {arguments.repeats}")
    print(f"{'pandas, groupby' if events else 'pandas.read_csv'}  {theirs:6.2f} s")
    print(f"inarjax.read     {ours:6.2f} s")
    print(f"ratio            {ours / theirs:6.2f}   (target: at most {TARGET})")


if __name__ == "__main__":
    main()
