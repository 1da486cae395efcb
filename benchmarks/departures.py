"""Changes planted in a twentieth of a panel's series, forecast by the preset and by the release.

Usage: python benchmarks/departures.py [--only steps,seasons,wild,sound,cost]

The loss is the pinball loss over the deciles. "Gap" is the release's loss on the planted series
over that of an oracle, which knows what was planted, and "closed" is the share of that gap that
today's code removes. "Others" is the loss on the other series over the release's.

- steps: up and down by 2 to 5 times, 4 to 26 weeks before the origin. The oracle is the true law.
- seasons: a peak of 5 to 30 times the usual count in each cycle, the next one within the horizon.
  It multiplies the counts, is added to them, or replaces them. The oracle plants it in paths drawn
  from the release's forecast of the panel as it was.
- wild: one count of 10 to 100 times the mean. The oracle is the forecast without it.
- sound: the share of series with a new kind of message, where nothing was planted.
- cost: the time of the preset's fit, and of its forecast too. It needs a quiet machine.
"""

import argparse
import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import hardware, in_turns, print_table, real_frame
from release import TODAY, last_release, scratch, session
from scipy import stats

DECILES = np.arange(1, 10) / 10
LEVELS = np.r_[DECILES, 0.05, 0.95][:, None, None]
SHARE = 20
HORIZONS = {"carparts": 12, "hospital": 12, "syphilis": 26, "m5": 28, "pasta": 13, "vn2": 13}
SEEDS = {"hospital": 1, "m5": 4, "vn2": 2}  # so that each has 16 planted series or more
# The panel, the cycle, and the usual standard deviation of the peak, in periods.
SEASONS = {
    "hospital": ("hospital", 12, 0.7),
    "vn2": ("vn2", 365.25 / 7, 2),
    "m5, yearly": ("m5", 365.25, 7),
    "m5, weekly": ("m5", 7, 0.4),
}
# The range of the means, and the variance over the mean.
STEADY = (20, 20, 1), (5, 100, 1), (5, 100, 3), (1, 8, 1), (1, 8, 2)
NEW_MESSAGES = "of its own", "own level", "leaves out", "cannot follow"


class Case(NamedTuple):
    past: pd.DataFrame
    actual: np.ndarray
    planted: np.ndarray
    oracle: np.ndarray


def asked(run, past, steps, question):
    """Of the preset's forecast `f`, in the process that `run` gives a line to."""
    path = Path(scratch().name, "job")
    path.write_bytes(pickle.dumps((past, LEVELS)))
    run(f"import pickle; x, levels = pickle.load(open({str(path)!r}, 'rb'))")
    run(f"f = ij.fit(x, preset='forecast').forecast({steps})")
    run(f"with open({str(path)!r}, 'wb') as file: pickle.dump({question}, file)")
    return pickle.loads(path.read_bytes())


def loss(actual, quantiles):
    errors, levels = actual - quantiles[: len(DECILES)], DECILES[:, None, None]
    return np.maximum(levels * errors, (levels - 1) * errors).sum((0, 2))


def scored(cases, release, today):
    sums = np.zeros(7)
    for past, actual, planted, oracle in cases:
        old, new = (asked(run, past, actual.shape[1], "f.ppf(levels)") for run in (release, today))
        losses = np.array([loss(actual, each) for each in (oracle, old, new)])
        covered = ((new[-2] <= actual) & (actual <= new[-1]))[planted]
        others = losses[1:, ~planted].sum(1)
        sums += [*losses[:, planted].sum(1), *others, covered.sum(), covered.size]
    best, old, new, others_old, others_new, covered, cells = sums
    closed = (old - new) / (old - best)
    return (
        f"{old / best:.2f}",
        f"{closed:.0%}",
        f"{covered / cells:.0%}",
        f"{others_new / others_old:.3f}",
    )


def chosen(rng, count):
    return rng.permutation(count) < -(-count // SHARE)


def log_uniform(rng, low, high, size):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def steady(seed, low, high, dispersion, share=1):
    """300 series of 104 weeks, and 8 to forecast."""
    rng, weeks = np.random.default_rng(seed), np.arange(112)
    planted, size = chosen(rng, 300), (300, 1)
    step = rng.uniform(2, 5, size) ** (rng.choice([-1, 1], size) * planted[:, None] * share)
    mean = log_uniform(rng, low, high, size) * step ** (weeks >= 104 - rng.integers(4, 27, size))

    def law(mean):
        if dispersion == 1:
            return stats.poisson(mean)
        return stats.nbinom(mean / (dispersion - 1), 1 / dispersion)

    x = law(mean).rvs(random_state=rng)
    past = pd.DataFrame(x[:, :104].T, pd.date_range("2021-01-04", periods=104, freq="7D"))
    return Case(past, x[:, 104:], planted, law(mean[:, 104:]).ppf(LEVELS))


def steps(*runs):
    for low, high, dispersion in STEADY:
        cases = (steady(seed, low, high, dispersion) for seed in range(3))
        yield f"Means {low} to {high}, variance {dispersion} times", *scored(cases, *runs)


def split(name):
    """The past, and the counts that follow."""
    frame, end = real_frame(name), -HORIZONS[name]
    return (None, None) if frame is None else (frame[:end], frame.to_numpy(float)[end:].T)


def with_peaks(seed, past, actual, paths, cycle, width, shape):
    rng, size = np.random.default_rng(seed), (len(actual), 1)
    planted, x = chosen(rng, len(actual)), past.to_numpy(float).T
    periods = np.arange(-len(past), actual.shape[1]) - rng.integers(0, actual.shape[1], size)
    distance = ((periods + cycle / 2) % cycle - cycle / 2) / (width * rng.uniform(0.5, 1.5, size))
    peaks = planted[:, None] * log_uniform(rng, 5, 30, size) * np.exp(-(distance**2) / 2)
    usual = np.maximum(x.mean(1, keepdims=True), 1)

    def plant(counts, peaks):
        kept = counts * ~(planted[:, None] & (shape == "replaced"))
        return kept + rng.poisson(peaks * (counts if shape == "multiplied" else usual + 0 * counts))

    earlier, ahead = np.split(peaks, [len(past)], 1)
    oracle = np.quantile(plant(paths, ahead), DECILES, axis=0, method="inverted_cdf")
    return Case(
        pd.DataFrame(plant(x, earlier).T, past.index), plant(actual, ahead), planted, oracle
    )


def seasons(release, today):
    for label, (name, *season) in SEASONS.items():
        past, actual = split(name)
        if past is None:
            continue
        paths = asked(release, past, actual.shape[1], "f.rvs(1000, seed=0)")
        for shape in ("multiplied", "added", "replaced"):
            cases = [with_peaks(s, past, actual, paths, *season, shape) for s in range(SEEDS[name])]
            yield f"{label}, {shape}", *scored(cases, release, today)


def with_wild_counts(seed, past, actual, oracle):
    """A third are the last count, and the others up to 12 and 60 periods before it."""
    rng, x = np.random.default_rng(seed), past.to_numpy(float).T.copy()
    rows = np.flatnonzero(planted := chosen(rng, len(x)))
    ago = 1 + rng.integers(rng.choice([1, 12, 60], len(rows)))
    x[rows, -ago] = np.round(x[rows].mean(1).clip(1) * log_uniform(rng, 10, 100, len(rows)))
    return Case(pd.DataFrame(x.T, past.index), actual, planted, oracle)


def wild(release, today):
    for name, seeds in SEEDS.items():
        past, actual = split(name)
        if past is not None:
            oracle = asked(release, past, actual.shape[1], "f.ppf(levels)")
            cases = (with_wild_counts(seed, past, actual, oracle) for seed in range(seeds))
            yield name, *scored(cases, release, today)


def sound(_, today):
    panels = {f"Steady, {kind}": steady(0, *kind, share=0).past for kind in STEADY}
    for name, past in (panels | {name: split(name)[0] for name in HORIZONS}).items():
        if past is not None:
            messages = asked(today, past, 8, "f.message")
            found = np.array([[words in each for words in NEW_MESSAGES] for each in messages])
            kinds = found[:, :2].any(1), found[:, 2], found[:, 3], found.any(1)
            yield name, *(f"{each.mean():.1%}" for each in kinds)


def cost(*runs):
    for name, horizon in HORIZONS.items():
        if (past := split(name)[0]) is None:
            continue
        ratios = []
        for run in runs:
            asked(run, past, horizon, "0")
        for job in ("", f".forecast({horizon}).ppf(levels)"):
            line = f"ij.fit(x, preset='forecast'){job}"
            old, new = in_turns(*(lambda run=run, line=line: run(line) for run in runs))
            ratios += f"{old:.2f}", f"{new / old:.2f}"
        yield name, *ratios


SCORES = ["Gap", "Closed", "In the 90% interval", "Others"]
TABLES = {
    steps: ["Steps", *SCORES],
    seasons: ["Seasons", *SCORES],
    wild: ["Wild counts", *SCORES],
    sound: ["Nothing planted", "Own model", "Wild count", "Cannot follow", "Any"],
    cost: ["Panel", "The release's fit, s", "Ratio", "With its forecast, s", "Ratio"],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default=",".join(each.__name__ for each in TABLES))
    wanted = parser.parse_args().only.split(",")
    print(hardware())
    # Or whichever job came second would pay for compiling.
    with (
        session(last_release(), INARJAX_COMPILE="never") as release,
        session(TODAY, INARJAX_COMPILE="never") as today,
    ):
        for rows, header in TABLES.items():
            if rows.__name__ in wanted:
                print_table(header, rows(release, today))
