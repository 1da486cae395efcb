"""What the benchmarks share: data, timing, memory and tables."""

import os
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import inarjax as ij

DATA = Path(os.environ.get("INARJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
warnings.simplefilter("ignore", ij.FitWarning)
warnings.simplefilter("ignore", ij.InputWarning)


def real_panel(name: str) -> np.ndarray | None:
    if name == "weekly pasta" and (DATA / "pasta.csv").exists():
        days = pd.read_csv(DATA / "pasta.csv", index_col=0, parse_dates=True).filter(like="QTY_")
        return days.resample("W-WED").sum()[:-1].to_numpy(float).T
    if not (path := DATA / f"{name}.csv").exists():
        print(
            f"Skipping {name}.csv: set INARJAX_DATA to the folder that holds it.", file=sys.stderr
        )
        return None
    return np.asarray(ij.read(path).values, float)


def real_frame(name: str) -> pd.DataFrame | None:
    """Periods by series. Pasta's are weekly sales, without the last week, which is not whole."""
    if name == "vn2" and (path := DATA / "vn2" / "sales.csv").exists():
        frame = pd.read_csv(path, index_col=[0, 1]).reset_index(drop=True).T
        return frame.set_index(pd.to_datetime(frame.index))
    if real_panel(name) is None:
        return None
    frame = pd.read_csv(DATA / f"{name}.csv", index_col=0, parse_dates=True)
    return frame.filter(like="QTY").resample("W-WED").sum()[:-1] if name == "pasta" else frame


def lumpy(n_series: int, length: int = 84, seed: int = 0) -> np.ndarray:
    """Made-up spare parts: 90% zeros, mostly small orders, and one in 20 in the hundreds."""
    rng, shape = np.random.default_rng(seed), (n_series, length)
    orders = np.where(
        rng.random(shape) < 0.05, rng.integers(100, 1000, shape), rng.geometric(0.3, shape)
    )
    return orders * (rng.random(shape) < 0.1)


def hardware() -> str:
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        models = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = models[0].split(": ")[1] if models else name
    return (
        f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, JAX {version('jax')}"
    )


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def in_turns(*calls: Callable[[], object], repeats: int = 3) -> np.ndarray:
    """Median times. Taking turns lets a busy spell slow all of them alike."""
    return np.median([[seconds(call) for call in calls] for _ in range(repeats)], axis=0)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
