"""Every real panel, whole and cut short, through every model and every use of a fit.

Nothing may raise, and no NaN may lack a message. The exit code is 1 if either happens.

Usage: python benchmarks/sweep.py [--panels carparts m5] [--families gp] [--sample 100] ...
"""

import argparse
import itertools
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from common import hardware, print_table, real_panel

import inarjax as ij

SEASONS = {
    "violence": 12,
    "cuts": 12,
    "goldparticle": 12,
    "iceberg": 12,
    "measles": 52,
    "syphilis": 52,
    "m5": 7,
    "hospital": 12,
    "carparts": 12,
}
FAMILIES = ("poisson", "gp", "dp", "nb", "geometric", "zip", "zinb")
MODELS = ("plain", "trend", "season", "lags")
QUANTILES = (0.05, 0.5, 0.95)


def options_of(model: str, season: int) -> dict:
    choices = {"trend": {"trend": True}, "season": {"season": season}, "lags": {"lags": 2}}
    return choices.get(model, {})


def hardest(x: np.ndarray, count: int) -> np.ndarray:
    """Those with the largest counts, worst spikes, fewest sales, latest starts and most gaps."""
    filled = np.nan_to_num(x)
    total, top = filled.sum(1) + 1e-9, filled.max(1)
    centre = filled @ np.arange(x.shape[1]) / total
    scores = top, top * top / total, -(filled > 0).sum(1), centre, -centre, np.isnan(x).sum(1)
    in_turn = np.argsort(-np.array(scores), kind="stable").T.ravel()
    return x[sorted(list(dict.fromkeys(in_turn.tolist()))[:count])]


def unexplained(table) -> int:
    """Rows with a NaN and no message. Without a count to compare with there is no score."""
    numbers = table.select_dtypes(float)
    if "y" in table:
        scores = ["y", "log_score", "brier_score", "rps"]
        numbers.loc[table.y.isna(), scores] = 0
    return int((numbers.isna().any(axis=1) & (table.message == "")).sum())


def faults(x: np.ndarray, family: str, options: dict, horizons: Sequence[int]) -> Iterator[str]:
    """What is wrong with the uses of one fit."""
    fit = ij.fit(x, family, **options)
    for h in horizons:
        forecast = fit.forecast(h)
        tables = {
            "forecast": forecast.to_frame(quantiles=QUANTILES),
            "total": forecast.total().to_frame(quantiles=QUANTILES),
        }
        if h < x.shape[1]:
            result = ij.backtest(x, family, h=h, quantiles=QUANTILES, levels=(), **options)
            tables["backtest"] = result.to_frame()
        for name, table in tables.items():
            if count := unexplained(table):
                yield f"{name}, h = {h}: {count} rows have NaN and no message"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ij.FitWarning)
        table = fit.diagnostics().to_frame()
    silent = table[["log_score", "brier_score", "rps"]].isna().any(axis=1) & (fit.message == "")
    if silent.any() and not any("scores missing" in str(each.message) for each in caught):
        yield f"diagnostics: {silent.sum()} series have NaN and no message"


def sweep(asked: argparse.Namespace, found: list[str]) -> Iterator[tuple]:
    for name in asked.panels:
        if (whole := real_panel(name)) is None:
            continue
        for family, model in itertools.product(asked.families, asked.models):
            start, before = time.perf_counter(), len(found)
            for share in asked.origins:
                x = whole[:, : round(share * whole.shape[1])]
                x = hardest(x, asked.sample) if asked.sample else x
                case = f"{name}[:, :{x.shape[1]}], {family}, {model}"
                try:
                    options = options_of(model, SEASONS[name])
                    found += [f"{case}: {each}" for each in faults(x, family, options, asked.h)]
                except Exception:
                    found.append(f"{case}: {traceback.format_exc()}")
            yield name, family, model, len(found) - before, f"{time.perf_counter() - start:.1f}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--panels", nargs="+", choices=SEASONS, default=list(SEASONS))
    parser.add_argument("--families", nargs="+", choices=(*FAMILIES, "auto"), default=FAMILIES)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument(
        "--origins", nargs="+", type=float, default=(1, 0.76, 0.4), help="shares of the periods"
    )
    parser.add_argument("--h", nargs="+", type=int, default=(1, 12, 52))
    parser.add_argument("--sample", type=int, help="only this many of a panel's hardest series")
    asked, found = parser.parse_args(), []
    print(hardware())
    print_table(["Panel", "Family", "Model", "Faults", "Seconds"], sweep(asked, found))
    print("", *found, f"{len(found)} faults", sep="\n")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
