"""A user's program, written against what release 0.2.0 added. Never edit what it asks.

`python tests/releases/second_program.py FOLDER`, with that release first on the path, wrote its
results and saved fits into the folder `0.2.0`.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from program import PROMO, X, record

import inarjax as ij

TIME = np.arange(90)
SHELF = np.array(["front", "back", "aisle"])[TIME // 4 % 3]
FITS = {
    "level": lambda: ij.fit(X, "poisson", level=True),
    "shared": lambda: ij.fit(X, "nb", exog={"promo": PROMO}, shared=["alpha", "beta_promo"]),
    "pooled": lambda: ij.fit(X, "auto", level=True, pool=True, season=5),
    "calendar": lambda: ij.fit(
        X, season=[5, 12], exog={"shelf": SHELF}, categorical=["shelf"], closed=TIME % 30 == 17
    ),
    "full": lambda: ij.fit(np.where(TIME % 3 == 1, np.nan, X), method="ml"),
    "corrected": lambda: ij.fit(X, "gp", bias_correction=True),
    "free": lambda: ij.fit(X[0], "semiparametric"),
}
FUTURES = {
    "shared": {"exog": {"promo": [1, 0, 0]}},
    "calendar": {"exog": {"shelf": ["back", "front", "front"]}, "closed": [False, True, False]},
}


def uses(name, fit):
    future = FUTURES.get(name, {})
    ahead, newer = fit.forecast(3, **future), np.array([3, 0, 25]) + 0 * X[:, :1]
    return {
        "table": fit.to_frame(),
        "cov": fit.cov,
        "forecast": ahead.to_frame(),
        "total": ahead.total().to_frame(),
        "monitor": fit.monitor(newer[0] if name == "free" else newer, **future).to_frame(),
    }


def tests():
    return {
        "information": ij.information_test(X[0], "poisson", replications=39).to_frame(),
        "family": ij.lr_test(X[0], "semiparametric", null="poisson", replications=9).to_frame(),
        "totals": ij.backtest(X, h=2, n_windows=3, window=60, total=True).scores(baseline=True),
        "bias": ij.asymptotic_bias("poisson", [0.4, 1.5]),
        "lags": ij.expected_information("poisson", [0.3, 0.2, 0.5], lags=2),
        "exog": ij.conditional_information("poisson", [0.4, 0, 1], length=90, first=2, exog=PROMO),
    }


def simulations():
    return {
        "level": ij.simulate("nb", [0.2, 0, 0.5, 0.4, 0.8], level=True, length=40, seed=0),
        "free": ij.simulate("semiparametric", [0.4, 0.5, 0.1, 0.4], length=40, seed=1),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ij.FitWarning)
    record(Path(sys.argv[1]), FITS, uses, tests=tests(), simulations=simulations())
