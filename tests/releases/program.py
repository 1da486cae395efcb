"""A user's program, written against release 0.1.0, on made-up data. Never edit what it asks.

`python tests/releases/program.py FOLDER`, with that release (commit 020c529) first on the path,
wrote its results and saved fits into the folder `0.1.0`.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import inarjax as ij

PROMO = (np.arange(90) % 5 == 0).astype(float)
STORES = 1 + np.arange(90) // 30


def counts():
    """Drawn by plain arithmetic, so that the data owe nothing to the package or to a generator."""
    state, rows = 12345, []

    def heads(tosses, chance):
        nonlocal state
        total = 0
        for _ in range(tosses):
            state = state * 48271 % 2147483647
            total += state / 2147483647 < chance
        return total

    for burst in (2, 4, 7):
        row = [3]
        for promo in PROMO[1:]:
            arrivals = heads(12, 0.1 + 0.1 * promo) + heads(1, 0.25) * heads(2 * burst, 0.5)
            row.append(heads(row[-1], 0.45) + arrivals)
        rows.append(row)
    return np.array(rows)


X = counts()


def long_frame():
    weeks = pd.date_range("2024-01-06", periods=90, freq="7D")
    ids = {"shop": np.repeat(["=A1", "é", "é"], 90), "sku": np.repeat([1, 1, 2], 90)}
    return pd.DataFrame({**ids, "ds": np.tile(weeks, 3), "y": X.ravel()})


FITS = {
    "covariates": lambda: ij.fit(X, "poisson", exog={"promo": PROMO}, exposure=STORES, season=12),
    "lags": lambda: ij.fit(X, "poisson", lags=[1, 2], hold_back=3),
    "auto": lambda: ij.fit(X, "auto", criterion="bic", cov_type="sandwich"),
    "ragged": lambda: ij.fit([X[0], X[1, :50], [4, 4, 4], [1], [2, -1, 0, 3]], "gp"),
    "long": lambda: ij.fit(long_frame(), "nb", id_col=["shop", "sku"], fixed={"alpha": 0.3}),
    "moments": lambda: ij.fit(X[2], ij.GeneralizedPoisson(normalizer="none"), method="cls"),
}


def uses(name, fit):
    """What the program does with a fit, whether it has just made it or has opened it."""
    future = {"exog": {"promo": [1, 0, 0]}, "exposure": [3, 3, 4]} if name == "covariates" else {}
    ahead = fit.forecast(3, **future)
    return {
        "table": fit.to_frame(),
        "cov": fit.cov,
        "intervals": fit.conf_int(),
        "forecast": ahead.to_frame(quantiles=[0.5, 0.95], levels=0.8),
        "total": ahead.total().to_frame(),
        "pmf": ahead.pmf(4),
        "paths": ahead.rvs(3, seed=1),
        "checks": fit.diagnostics().to_frame(),
    }


def tests():
    return {
        "dispersion": ij.dispersion_test(X, alternative="over").to_frame(),
        "poisson": ij.lr_test(X, "gp").to_frame(),
        "independence": ij.lr_test(X, "poisson", null="independence").to_frame(),
        "compare": ij.compare(X, candidates=["poisson", "gp"]),
        "backtest": ij.backtest(X, "gp", h=2, n_windows=3).scores(by="step"),
        "profile": ij.fit(X[0]).conf_int(method="profile"),
        "bootstrap": ij.fit(X[0]).conf_int(method="bootstrap", replications=39, seed=3),
        "loglik": ij.loglik("gp", [0.4, 1.5, 0.2], X),
        "information": ij.expected_information("poisson", [0.4, 1.5]),
    }


def simulations():
    return {
        "gp": ij.simulate("gp", [0.3, 1.0, 0.5], length=40, n_series=2, seed=0),
        "dp": ij.simulate("dp", [0.6, 20.0, 2.0], length=40, seed=1),
        "lags": ij.simulate("poisson", [0.3, 0.2, 2.0], lags=2, length=40, seed=2),
        "exog": ij.simulate("poisson", [0.3, 0.2, 0.8], exog=PROMO, length=90, seed=3),
        "initial": ij.simulate("nb", [0.5, 2.0, 0.5], length=40, initial=30, seed=4),
        "path": ij.sample_path(jax.random.key(5), "poisson", [0.5, 2.0], length=40),
    }


def plain(value):
    """A frame as its columns and an array as lists, for JSON."""
    if isinstance(value, dict | pd.DataFrame):
        return {name: plain(value[name]) for name in value}
    array = np.asarray(value)
    if array.dtype.kind == "M":
        array = array.astype("datetime64[D]").astype(str)
    return array.tolist()


def record(folder, fits, uses, **results):
    for name, make in fits.items():
        fit = make()
        fit.save(folder / f"{name}.inar")
        results[name] = uses(name, fit)
    lines = (f"{json.dumps(name)}: {json.dumps(plain(part))}" for name, part in results.items())
    (folder / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ij.FitWarning)
    record(Path(sys.argv[1]), FITS, uses, tests=tests(), simulations=simulations())
