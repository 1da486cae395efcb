"""Hidden counts: what censoring recovers and costs, INARMA's speed, and both models' coverage.

Usage: python benchmarks/hidden.py [panels] [cost] [imputed] [inarma] [coverage]
"""

import os
import sys
import warnings
from functools import partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import hardware, in_turns, print_table, real_frame, seconds
from jax.scipy.stats import binom, poisson
from scipy.optimize import minimize

import inarjax as ij

LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 0.95])
GOLD = [0.808, 0.326, 0.307]  # alpha, ma and mu of the gold particle counts


def quantile_losses(forecast, actual, scale):
    """Over all the levels, and at the highest."""
    errors = actual - np.array([forecast.ppf(level) for level in LEVELS])
    levels = LEVELS[:, None, None]
    each = np.nanmean(np.maximum(levels * errors, (levels - 1) * errors) / scale, (1, 2))
    return each.mean(), each[-1]


def cut(demand: pd.DataFrame, recent: int):
    """At a stock that is the upper quartile of each series' recent counts, and at least 1."""
    stock = np.ceil(demand.rolling(recent, min_periods=4).quantile(0.75).shift()).clip(lower=1)
    sold_out = demand >= stock
    return demand.mask(sold_out, stock), sold_out


def panels(origins=6):
    def rows():
        for name, h, recent in ("m5", 28, 56), ("hospital", 6, 12):
            if (demand := real_frame(name)) is None:
                continue
            sales, sold_out = cut(demand, recent)
            losses, means = np.zeros((3, 2)), np.zeros(3)
            for end in len(demand) - h * np.arange(1, origins + 1):
                actual = demand[end : end + h].to_numpy().T
                scale = demand[:end].mean().to_numpy()[:, None]
                for at, (counts, marks) in enumerate(
                    [(demand, None), (sales, None), (sales, sold_out[:end])]
                ):
                    fit = ij.fit(counts[:end], preset="forecast", censored=marks)
                    losses[at] += quantile_losses(forecast := fit.forecast(h), actual, scale)
                    means[at] += np.nanmean(forecast.mean() / scale)
            for at, way in (1, "Ignoring it"), (2, "`censored=`"):
                ratios = means[at] / means[0], *losses[at] / losses[0]
                yield name, f"{sold_out.to_numpy().mean():.0%}", way, *(f"{r:.3f}" for r in ratios)

    print_table(["Panel", "Sold out", "", "Mean", "Quantile loss", "At 0.95"], rows())


def cost():
    """Of the preset's fit, in NumPy and compiled."""

    def rows():
        for name, recent in ("m5", 56), ("hospital", 12):
            if (demand := real_frame(name)) is not None:
                sales, sold_out = cut(demand, recent)
                fit = partial(ij.fit, sales, preset="forecast")
                for mode in "never", "always":
                    with patch.dict(os.environ, INARJAX_COMPILE=mode):
                        fit()
                        plain, told = in_turns(fit, partial(fit, censored=sold_out), repeats=2)
                    yield name, mode, f"{plain:.1f}", f"{told:.1f}", f"{told / plain:.2f}"

    print_table(["Panel", "Compiling", "Ignoring it, s", "`censored=`, s", "Ratio"], rows())


def _sold(family, params, stock, length, n_series):
    demand = ij.simulate(family, params, length=length, n_series=n_series, seed=0)
    stock = np.random.default_rng(1).integers(*stock, demand.shape)
    return np.minimum(demand, stock), demand >= stock


def imputed():
    """Stochastic EM against the truth, for an INAR(1) to which two lags are fitted."""
    truth = np.array([0.4, 0.0, 6.0, 0.3])
    sales, sold_out = _sold("nb", truth[[0, 2, 3]], (9, 17), 400, 200)
    fit = ij.fit(sales, "nb", lags=2, fixed={"alpha_2": 0}, censored=sold_out)
    errors, spread = fit.params - truth, fit.params.std(0)
    columns = (
        truth,
        fit.params.mean(0),
        fit.bse.mean(0) / spread,
        (abs(errors) < 1.96 * fit.bse).mean(0),
    )
    rows = (
        (name, *(f"{each[at]:.2f}" for each in columns))
        for at, name in enumerate(fit.param_names)
        if at != 1
    )
    print_table(
        [f"{sold_out.mean():.0%} sold out", "True", "Mean", "Standard error / spread", "Coverage"],
        rows,
    )


@jax.jit
@jax.value_and_grad
def _plain_filter(params, x):
    (alpha, ma, mu), counts = params, np.arange(41)
    staying, offspring = (binom.pmf(counts, counts[:, None], chance) for chance in (ma, alpha))

    def step(pool, count):
        stay = pool @ (staying * poisson.pmf(count - counts[:, None] + counts, mu))
        return jnp.convolve(stay / stay.sum(), offspring[count])[:41], jnp.log(stay.sum())

    start = poisson.pmf(counts, alpha * mu / (1 - alpha) / (1 - ma))
    return -jax.lax.scan(step, start, x)[1][1:].sum()


def inarma(looped=12):
    x = ij.simulate("poisson", GOLD, ma=True, length=380, n_series=1000, seed=0)
    bounds = [(1e-4, 0.999), (1e-4, 0.999), (1e-4, None)]

    def loop():
        with jax.enable_x64(True):
            fit = partial(minimize, _plain_filter, [0.5, 0.2, 1.0], jac=True, bounds=bounds)
            return [-fit(args=(series,)).fun for series in x[:looped]]

    gap = abs(ij.fit(x[:100], "poisson", ma=True).llf[:looped] - loop()).max()
    ours, theirs = seconds(partial(ij.fit, x, "poisson", ma=True)) / len(x), seconds(loop) / looped
    row = f"{ours * 1e3:.0f}", f"{theirs * 1e3:.0f}", f"{theirs / ours:.1f}", f"{gap:.0e}"
    print_table(["ms a series", "SciPy loop", "Ratio", "Largest difference in llf"], [row])


def coverage(length=800, n_series=1000):
    def rows():
        x = ij.simulate("poisson", GOLD, ma=True, length=length, n_series=n_series, seed=1)
        sales, sold_out = _sold("poisson", [0.4, 1.5], (2, 6), length, n_series)
        jobs = {
            "INARMA(1, 1)": (GOLD, x, {"ma": True}),
            f"{sold_out.mean():.0%} censored": ([0.4, 1.5], sales, {"censored": sold_out}),
        }
        for name, (truth, counts, options) in jobs.items():
            fit = ij.fit(counts, "poisson", **options)
            covered = (abs(fit.params - truth) < 1.96 * fit.bse).mean(0)
            yield name, ", ".join(f"{each:.1%}" for each in covered)

    print_table([f"{n_series:,} series of {length}", "Each parameter's 95% Wald interval"], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware())
    for part in sys.argv[1:] or ["panels", "cost", "imputed", "inarma", "coverage"]:
        globals()[part]()
