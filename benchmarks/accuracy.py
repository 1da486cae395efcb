"""Forecasts of held-out periods, against the empirical distribution and statsforecast.

Usage: python benchmarks/accuracy.py

One origin for each panel. Series count if they are complete and vary before that origin.
"""

import numpy as np
from common import hardware, print_table, real_panel
from statsforecast.models import ADIDA, TSB, CrostonClassic

import inarjax as ij

HELD_OUT = {"carparts": 12, "syphilis": 26}
QUANTILES = (0.5, 0.9, 0.95)
POINT_METHODS = {"Croston": CrostonClassic(), "TSB (0.1, 0.1)": TSB(0.1, 0.1), "ADIDA": ADIDA()}


def rmse(mean, actual):
    return f"{np.sqrt(np.mean((mean - actual) ** 2)):.3f}"


def scores(mean, cdf, actual):
    """`cdf` has the counts 0, 1, ... on its first axis."""

    def quantile(level):
        return (cdf < level - 1e-12).sum(0)

    errors = [(level, actual - quantile(level)) for level in QUANTILES]
    losses = [np.maximum(level * error, (level - 1) * error).mean() for level, error in errors]
    rps = ((cdf - (np.arange(len(cdf))[:, None, None] >= actual)) ** 2).sum(0).mean()
    coverage = ((quantile(0.05) <= actual) & (actual <= quantile(0.95))).mean()
    return rmse(mean, actual), f"{rps:.3f}", *(f"{loss:.3f}" for loss in losses), f"{coverage:.1%}"


def rows(past, actual):
    counts = np.arange(4 * max(past.max(), actual.max()))[:, None, None]
    steps = actual.shape[1]
    models = {"INAR, poisson": {}, "INAR, gp": {"family": "gp"}, "INAR, auto": {"family": "auto"}}
    for name, options in models.items():
        forecast = ij.fit(past, **options).forecast(steps)
        yield name, *scores(forecast.mean(), forecast.cdf(counts), actual)
    empirical = (past <= counts).mean(2, keepdims=True)
    yield "Empirical", *scores(past.mean(1, keepdims=True), empirical, actual)
    for name, method in POINT_METHODS.items():
        mean = np.array([method.forecast(series, steps)["mean"] for series in past])
        yield name, rmse(mean, actual), *[""] * (2 + len(QUANTILES))


if __name__ == "__main__":
    print(hardware())
    for name, steps in HELD_OUT.items():
        if (x := real_panel(name)) is not None:
            x = x[~np.isnan(x).any(1) & (np.ptp(x[:, :-steps], axis=1) > 0)]
            header = [f"{name}: {len(x):,} series, {steps} steps", "RMSE", "RPS"]
            header += [*(f"Loss at {level}" for level in QUANTILES), "In the 90% interval"]
            print_table(header, rows(x[:, :-steps], x[:, -steps:]))
