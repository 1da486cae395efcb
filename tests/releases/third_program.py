"""A user's program, written against what release 0.3.0 added. Never edit what it asks.

`python tests/releases/third_program.py FOLDER`, with that release first on the path, wrote its
results and saved fits into the folder `0.3.0`.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from program import X, record

import inarjax as ij

DAYS = pd.date_range("2024-01-01", periods=90)
WAVE = np.round(6 + 5 * np.sin(np.arange(90) / 7)).astype(int)
PANEL = pd.DataFrame(np.vstack([X + WAVE, X[:, ::-1] + 2 * WAVE]).T, DAYS, list("abcdef"))
FITS = {
    "inarch": lambda: ij.fit(X, "nb", thinning="poisson"),
    "geometric": lambda: ij.fit(X, "poisson", thinning="negative_binomial", season=5),
    "beta": lambda: ij.fit(X, "poisson", thinning="beta_binomial"),
    "closed": lambda: ij.fit(PANEL, "poisson", season=7, closed="Sunday"),
    "common": lambda: ij.fit(PANEL, "nb", level=True, pool=True, common=True),
    # A preset may improve, so only what was saved with it is held to these results.
    "forecaster": lambda: ij.fit(PANEL, preset="forecast"),
    "baseline": lambda: ij.fit(PANEL, preset="monitor"),
}


def uses(name, fit):
    ahead = fit.forecast(3)
    return {
        "table": fit.to_frame(),
        "cov": fit.cov,
        "factor": fit.factor if name == "common" else 0,
        "forecast": ahead.to_frame(quantiles=[0.5, 0.9], long=True),
        "sum": ahead.sum().to_frame(),
        "lead times": ahead.total(1 + np.arange(len(fit)) % 3).to_frame(),
        "shortage": ahead.shortage(4),
    }


def tests():
    reports = pd.DataFrame({"ds": np.r_[DAYS, DAYS], "y": np.r_[X[0], X[1]]})
    reports["issued"] = np.repeat(pd.to_datetime(["2024-04-01", "2024-04-08"]), 90)
    return {
        "compare": ij.compare(X, candidates=["poisson"], thinning=["binomial", "poisson"]),
        "sums": ij.backtest(X, h=2, n_windows=3, sum=True).scores(),
        "information": ij.expected_information("poisson", [0.4, 1.5], thinning="poisson"),
        "as of": ij.fit(reports, version_col="issued", as_of="2024-04-02").params,
    }


def simulations():
    level = [0.2, 0, 0.5, 0.4, 0.8]
    return {
        "poisson": ij.simulate("nb", [0.4, 2, 0.5], thinning="poisson", length=40, seed=0),
        "geometric": ij.simulate(
            "poisson", [0.4, 2], thinning="negative_binomial", length=40, seed=1
        ),
        "beta": ij.simulate("poisson", [0.4, 0.3, 2], thinning="beta_binomial", length=40, seed=2),
        "path": ij.sample_path(jax.random.key(3), "nb", level, level=True, length=40),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ij.FitWarning)
    record(Path(sys.argv[1]), FITS, uses, tests=tests(), simulations=simulations())
