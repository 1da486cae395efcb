"""Forecasts of held-out periods, against each series' histogram and statsforecast.

Usage: python benchmarks/accuracy.py [--only carparts,lumpy,shared] [--origins 3] [--rivals]

Origin 0 holds out the last h periods, origin 1 the h before those, and so on. wQL is twice the
pinball loss over the sum of the counts, averaged over the quantiles 0.1, ..., 0.9. "Over" is the
share of totals over the horizon that exceed their 0.95 quantile. `--rivals` needs statsforecast.
"""

import argparse

import numpy as np
from common import hardware, lumpy, print_table, real_frame

import inarjax as ij

PANELS = {"carparts": (12, 12), "hospital": (12, 12), "syphilis": (26, 52), "m5": (28, 7)}
LEVELS = np.arange(1, 10) / 10


def loss(quantiles, levels, actual):
    errors, levels = actual - quantiles, np.reshape(levels, (-1, 1, 1))
    pinball = np.maximum(levels * errors, (levels - 1) * errors)
    return 2 * np.nansum(pinball, (1, 2)) / np.nansum(actual)


def scores(actual, mean, quantiles=None, stock=None):
    assert not (np.isnan(mean + 0 * actual) > np.isnan(actual)).any()
    totals = actual.sum(1)
    return (
        "" if quantiles is None else f"{loss(quantiles, LEVELS, actual).mean():.4f}",
        f"{np.sqrt(np.nanmean((mean - actual) ** 2)):.3f}",
        "" if stock is None else f"{(totals > stock)[totals == totals].mean():.1%}",
    )


def rivals(past, actual, season):
    from statsforecast.models import ADIDA, TSB, AutoETS

    steps, series = actual.shape[1], [row[row == row] for row in past]
    for name, method in (("TSB (0.1, 0.1)", TSB(0.1, 0.1)), ("ADIDA", ADIDA())):
        yield name, *scores(actual, np.array([method.forecast(y, steps)["mean"] for y in series]))
    widths, ets = [80, 60, 40, 20], AutoETS(season_length=season)
    found = [ets.forecast(y, steps, level=widths) for y in series]
    columns = [*(f"lo-{w}" for w in widths), "mean", *(f"hi-{w}" for w in widths[::-1])]
    quantiles = np.array([[each[name] for each in found] for name in columns])
    yield "AutoETS", *scores(actual, quantiles[4], quantiles)


def contest(frame, actual, season, with_rivals):
    past = frame.to_numpy(float).T
    for name, options in (("The preset", {}), ("No factor", {"common": False, "season": season})):
        forecast = ij.fit(frame, preset="forecast", **options).forecast(actual.shape[1])
        quantiles, stock = forecast.ppf(LEVELS[:, None, None]), forecast.total().ppf(0.95)
        yield name, *scores(actual, forecast.mean(), quantiles, stock)
    quantiles = np.nanquantile(past, LEVELS, axis=1, method="inverted_cdf")[..., None]
    yield "Histogram", *scores(actual, np.nanmean(past, 1, keepdims=True), quantiles)
    if with_rivals:
        yield from rivals(past, actual, season)


def held_out(name, origins, with_rivals):
    steps, season = PANELS[name]
    if (frame := real_frame(name)) is None:
        return
    for origin in range(origins):
        end = len(frame) - steps * (origin + 1)
        actual = frame.to_numpy(float)[end : end + steps].T
        for row in contest(frame[:end], actual, season, with_rivals):
            yield name, origin, *row


def stationary():
    """Where nothing drifts, the level should cost nothing.

    A few huge orders decide the loss, so the same 12 steps are scored against 50 continuations.
    """
    rng, levels, shape = np.random.default_rng(0), np.array([0.5, 0.95, 0.99]), (3000, 72 + 600)
    rate, size = rng.beta(4, 36, (3000, 1)), rng.lognormal(1.5, 1.4, (3000, 1))
    panels = {
        "alike": lumpy(*shape),
        "of many sizes": (rng.random(shape) < rate)
        * np.ceil(size * rng.lognormal(-0.3, 0.8, shape)),
    }
    for name, x in panels.items():
        past, later = x[:, :72], x[:, 72:]
        fits = ij.fit(past, "auto", level=True, pool=True, season=12), ij.fit(past, "nb")
        quantiles = (np.tile(fit.forecast(12).ppf(levels[:, None, None]), 50) for fit in fits)
        pooled, plain = (loss(each, levels, later) for each in quantiles)
        yield name, *(f"{ratio:.3f}" for ratio in pooled / plain)


def coverage(replications=400):
    """Of shared parameters, with a mean of each series' own."""
    truth = np.array([[0.3, mu, 0.3] for mu in np.linspace(1, 3, 10)])
    panels = (ij.simulate("gp", truth, length=200, seed=seed) for seed in range(replications))
    ends = np.array([ij.fit(x, "gp", shared=["alpha", "phi"]).conf_int() for x in panels])
    covered = ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).mean((0, 1))
    yield f"10 series of 200, {replications} times", *(f"{share:.1%}" for share in covered)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default=",".join([*PANELS, "lumpy", "shared"]))
    parser.add_argument("--origins", type=int, default=3)
    parser.add_argument("--rivals", action="store_true")
    arguments = parser.parse_args()
    wanted = arguments.only.split(",")
    print(hardware())
    names = filter(wanted.__contains__, PANELS)
    rows = (row for n in names for row in held_out(n, arguments.origins, arguments.rivals))
    print_table(["Panel", "Origin", "Forecaster", "wQL", "RMSE", "Over"], rows)
    if "lumpy" in wanted:
        print_table(["Lumpy series: loss over plain nb's", "0.5", "0.95", "0.99"], stationary())
    if "shared" in wanted:
        print_table(["95% intervals", "Shared alpha", "Own mu", "Shared phi"], coverage())
