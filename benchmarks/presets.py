"""The presets on public contests, and the coverage and cost of the common factor.

Usage: python benchmarks/presets.py [--only flusight,fev,totals,outbreaks,cusum,cost]

- flusight: four-week forecasts of influenza admissions from the counts as they stood each week. The
  score is the weighted interval score over that of the hub's baseline.
- fev: two tasks of fev-bench, by its scaled quantile loss.
- totals: how often the whole panel's total lay in its 90% interval.
- outbreaks: simulated weekly surveillance, after Noufaily and others (2013).
- cusum: its run length under those trends, with no outbreak to find.
- cost: the time to fit and forecast, with and without the factor. It needs a quiet machine.
"""

import argparse
import os

import numpy as np
import pandas as pd
from common import DATA, hardware, in_turns, print_table, real_frame

import inarjax as ij

DECILES = np.arange(1, 10) / 10
HUB_LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
# The horizon and the number of origins.
WINDOWS = {
    "carparts": (12, 1),
    "hospital": (12, 4),
    "syphilis": (26, 3),
    "m5": (28, 6),
    "pasta": (13, 10),
}
FEV_LAGS = {"hospital": 12, "pasta": 1}
HISTORY, MONITORED, EACH = 312, 49, 30
# The mean at the end of the history, the log trend a year, two harmonics, and variance over mean.
KINDS = {
    "sparse": (0.2, 0, 0.3, 0, 1.2),
    "low": (1.5, 0, 0.6, 0, 1.5),
    "mid": (6, 0, 0.5, 0, 2),
    "rising": (6, 0.13, 0.5, 0, 2),
    "falling": (40, -0.08, 0.4, 0.2, 3),
    "large": (150, 0, 0.15, 0, 5),
}


def pinball(actual, quantiles, levels):
    """Twice the loss, averaged over the levels, which are on the first axis."""
    errors = (actual - quantiles).T
    return 2 * np.maximum(levels * errors, (levels - 1) * errors).mean(-1).T


def flusight():
    for folder in (DATA / "flusight", DATA / "flusight_2025"):
        if folder.exists():
            yield from flusight_seasons(folder)


def flusight_seasons(folder):
    known, cells = (
        pd.read_csv(folder / f"{name}.csv.gz", dtype={"location": str}, parse_dates=dates)
        for name, dates in (("admissions", ["date", "as_of"]), ("scores", ["reference_date"]))
    )
    for as_of, rows in known.groupby("as_of"):
        past = rows.pivot(index="date", columns="location", values="value")
        past = past.reindex(pd.date_range(past.index[0], as_of, freq="7D"))
        week = cells[cells.reference_date == as_of + pd.Timedelta(days=7)]
        quantiles = ij.fit(past, preset="forecast").forecast(4).ppf(HUB_LEVELS[:, None, None])
        quantiles = quantiles[:, past.columns.get_indexer(week.location), week.horizon]
        y = week.y.to_numpy()
        cells.loc[week.index, "loss"] = pinball(y, quantiles, HUB_LEVELS)
        cells.loc[week.index, "covered"] = 1.0 * ((quantiles[1] <= y) & (y <= quantiles[-2]))
    assert cells.loss.notna().all()
    for season, own in cells.groupby((cells.reference_date - pd.DateOffset(months=7)).dt.year):
        ours, theirs = own[["loss", "ensemble"]].mean() / own.baseline.mean()
        yield season, f"{ours:.3f}", f"{own.covered.mean():.0%}", f"{theirs:.3f}"


def windows(name):
    if (frame := real_frame(name)) is not None:
        steps, count = WINDOWS[name]
        for end in len(frame) - steps * np.arange(1, count + 1):
            yield frame[:end], frame.to_numpy(float)[end : end + steps].T


def fev():
    for name, lag in FEV_LAGS.items():
        losses = []
        for past, actual in windows(name):
            forecast = ij.fit(past, preset="forecast").forecast(actual.shape[1])
            loss = pinball(actual, forecast.ppf(DECILES[:, None, None]), DECILES)
            losses.append(np.mean(loss.T / past.diff(lag).abs().mean().to_numpy()))
        if losses:
            yield name, f"{np.mean(losses):.4f}"


def totals():
    def covered(data, steps, count):
        found = ij.backtest(data, preset="forecast", h=steps, n_windows=count, sum=True, levels=0.9)
        return found.scores()["coverage0.9"][0]

    for name, (steps, count) in WINDOWS.items():
        if (frame := real_frame(name)) is not None:
            yield name, f"{covered(frame, steps, count):.0%}"
    truth = np.c_[np.full(40, 0.3), np.geomspace(0.3, 20, 40), np.full(40, 0.3)]
    panels = (ij.simulate("nb", truth, length=112, seed=seed) for seed in range(40))
    yield "independent, simulated", f"{np.mean([covered(x, 12, 1) for x in panels]):.0%}"


def surveillance(seed, monitored=MONITORED):
    """The usual counts, four past outbreaks in each series, and three sets of new ones."""
    rng, t = np.random.default_rng(seed), np.arange(HISTORY + monitored)
    mean, trend, first, second, spread = np.repeat(list(KINDS.values()), EACH, 0).T[..., None]
    angle = 2 * np.pi * t / 52 + rng.uniform(0, 2 * np.pi, mean.shape)
    mean = mean * np.exp(
        trend * (t - HISTORY) / 52 + first * np.cos(angle) + second * np.sin(2 * angle)
    )
    usual, sd = rng.negative_binomial(mean / (spread - 1), 1 / spread), np.sqrt(mean * spread)

    def outbreak(cases, start, length):
        weeks = start + np.floor(rng.lognormal(0, 0.5, rng.poisson(cases))).astype(int)
        return np.bincount(weeks[weeks < length], minlength=length)

    def outbreaks(size):
        starts = enumerate(HISTORY + rng.integers(23, 43, len(mean)))
        return np.array([outbreak(size * sd[row, at], at, len(t)) for row, at in starts])

    for row, counts in enumerate(usual):
        for start in rng.integers(52, HISTORY - 8, 4):
            counts[:HISTORY] += outbreak(rng.choice([2, 3, 5, 10]) * sd[row, start], start, HISTORY)
    # Those of three standard deviations are drawn too, as they were for the peer's figures.
    return usual, [[outbreaks(size) for _ in range(3)] for size in (3, 5)][1]


def monitor_of(counts):
    weeks = pd.date_range("2015-01-05", periods=counts.shape[1], freq="7D")
    fit = ij.fit(pd.DataFrame(counts.T, weeks)[:HISTORY], preset="monitor")

    def alarms(counts, column, **options):
        table = fit.monitor(pd.DataFrame(counts.T, weeks), **options).to_frame()
        return table[column].to_numpy().reshape(len(counts), -1)

    return alarms


def outbreaks():
    usual, new = surveillance(0)
    alarms, rate = monitor_of(usual), {"false_alarm_rate": 0.005}
    found = [
        (alarms(usual + each, "alarm", **rate) & (each[:, HISTORY:] > 0)).any(1) for each in new
    ]
    found = 100 * np.mean(found, 0).reshape(len(KINDS), -1).mean(1)
    false = 100 * alarms(usual, "alarm", **rate).mean()
    yield f"{false:.2f}", f"{found.mean():.1f}", *(f"{each:.0f}" for each in found)


def cusum(panels=8):
    for stated in (200, 1000):
        rates = []
        for seed in range(panels):
            usual = surveillance(seed, 104)[0]
            alarms = monitor_of(usual)(usual, "cusum_alarm", run_length=stated)
            rates.append(alarms.reshape(len(KINDS), -1).mean(1))
        yield stated, *(f"{1 / rate:,.0f}" if rate else "none" for rate in np.mean(rates, 0))


def cost():
    os.environ["INARJAX_COMPILE"] = "never"  # or whichever job came second would pay for compiling
    for name in WINDOWS:
        for past, actual in list(windows(name))[:1]:

            def job(common, past=past, steps=actual.shape[1]):
                forecast = ij.fit(past, preset="forecast", common=common).forecast(steps)
                forecast.ppf(DECILES[:, None, None])

            plain, common = in_turns(lambda: job(False), lambda: job(True))
            yield name, f"{plain:.2f}", f"{common:.2f}", f"{common / plain:.2f}"


TABLES = {
    flusight: ["Season from", "Relative score", "95% coverage", "The hub's ensemble"],
    fev: ["Task", "Scaled quantile loss"],
    totals: ["Panel", "Totals in their 90% interval"],
    outbreaks: ["False alarms, %", "Found, %", *KINDS],
    cusum: ["Stated run length", *KINDS],
    cost: ["Fit and forecast, s", "Without the factor", "With it", "Ratio"],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default=",".join(each.__name__ for each in TABLES))
    wanted = parser.parse_args().only.split(",")
    print(hardware())
    for rows, header in TABLES.items():
        if rows.__name__ in wanted:
            print_table(header, rows())
