"""A process with known means, written down in many ways, gives one forecast near the truth."""

import io
from dataclasses import dataclass, replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inarjax as ij
from inarjax.cli import run
from inarjax.estimation.options import FitOptions
from inarjax.estimation.request import Request

pytestmark = pytest.mark.filterwarnings(
    "ignore::inarjax.FitWarning", "ignore::inarjax.InputWarning"
)

SERIES, FITTED, NEWER, AHEAD = 4, 171, 14, 7
DAYS = pd.date_range("2024-01-01", periods=FITTED + NEWER + AHEAD)  # both origins are Wednesdays
CHOICES = {
    "closed": [None, "Sunday", "shut", "no rows"],
    "absent": [None, "at random", "zeros"],
    "promo": [None, "shared column", "own column", "long table", "wide table"],
    "ids": [(int, str), (str, int), ("category", float)],
    "level": [False, True],
    "pool": [False, True],
    "lags": [1, 2],
    "season": [None, 7],
}
CASES = 8


def drawn(seed):
    """Each choice comes up about equally often among the cases, in a random mix."""
    rng = np.random.default_rng(0)
    return {name: each[rng.permutation(CASES)[seed] % len(each)] for name, each in CHOICES.items()}


@dataclass
class Shop:
    rows: pd.DataFrame
    future: pd.DataFrame | None
    options: dict
    truth: np.ndarray

    def between(self, first, end):
        return self.rows[self.rows.ds.between(DAYS[first], DAYS[end - 1])]


def written_down(seed):
    case, rng = drawn(seed), np.random.default_rng(seed)
    shape, day = (SERIES, len(DAYS)), np.arange(len(DAYS))
    shut = np.zeros(len(DAYS), bool) if case["closed"] is None else DAYS.day_of_week == 6
    if case["closed"] == "shut":
        shut = (rng.random(len(DAYS)) < 0.15) & (DAYS.day_of_week != 2)
    elif case["closed"] == "no rows":
        shut |= np.isin(day, [40, 41, 100, FITTED])
    promo = np.broadcast_to(rng.random(shape[case["promo"] == "shared column" :]) < 0.25, shape)
    log_mu = np.log([[2], [4], [7], [12]]) + 0.7 * promo * bool(case["promo"])
    mu = np.exp(log_mu + 0.5 * np.sin(2 * np.pi * day / 7) * bool(case["season"]))
    alpha, stock, means = 0.3, np.zeros(shape, int), np.zeros(shape)
    for t in day:
        survival, arrivals = (1, 0) if shut[t] else (alpha, mu[:, t])
        stock[:, t] = rng.binomial(stock[:, t - 1], survival) + rng.poisson(arrivals)
        means[:, t] = stock[:, t] if t < FITTED else survival * means[:, t - 1] + arrivals

    own, other = case["ids"]
    ids = pd.Series(np.repeat(101 + np.arange(SERIES), len(DAYS)))
    table = pd.DataFrame({"unique_id": ids.astype(own), "ds": np.tile(DAYS, SERIES)})
    table = table.assign(y=(stock * ~shut).ravel(), promo=1 * promo.ravel())
    table["shut"] = np.tile(np.where(shut, "Yes", "No"), SERIES)
    options = {name: case[name] for name in ("closed", "level", "pool", "lags", "season")}
    inside = ["promo"] * str(case["promo"]).endswith("column") + ["shut"] * (
        case["closed"] == "shut"
    )
    ahead = list({*inside, *["promo"] * bool(case["promo"])})
    future = table.assign(unique_id=ids.astype(other))[["unique_id", "ds", *ahead]]
    future = future.sample(frac=1, random_state=seed)
    if "promo" in inside:
        options["exog"] = "promo"
    elif case["promo"] == "long table":
        options["exog"] = future[["unique_id", "ds", "promo"]]
    elif case["promo"]:
        wide = future.pivot(index="ds", columns="unique_id", values="promo")
        options["exog"] = wide.add_prefix("promo_").reset_index()
    gone = np.tile(shut, SERIES) & (case["closed"] != "shut")
    if case["absent"] == "zeros":
        options["absent"] = "zero"
        gone |= (table.y == 0) & (table.shut == "No")
    elif case["absent"]:
        gone |= (rng.random(len(table)) < 0.04) & (table.ds.dt.day_of_week != 2)
    rows = table[~gone][["unique_id", "ds", "y", *inside]].sample(frac=1, random_state=seed)
    truth = (means * ~shut)[:, FITTED : FITTED + AHEAD]
    options = {name: value for name, value in options.items() if value is not None}
    return Shop(rows.reset_index(drop=True), future if ahead else None, options, truth)


def means(frame):
    return (
        frame.astype({"series": int})
        .sort_values(["series", "ds"])["mean"]
        .to_numpy()
        .reshape(SERIES, -1)
    )


def by_command(shop, past, closed, capsys):
    past.to_csv("past.csv", index=False)
    line = ["forecast", "past.csv", "--family", "poisson", "-h", AHEAD, "--no-cache"]
    for name, value in (shop.options | {"future": shop.future}).items():
        if isinstance(value, pd.DataFrame):
            value.to_csv(f"{name}.csv", index=False)
            value = f"{name}.csv"
        line += (
            [] if value is None or value is False else [f"--{name}"] + [value] * (value is not True)
        )
    assert run([*map(str, line), *(each for day in closed for each in ("--closed", day))]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


@pytest.mark.parametrize("seed", range(CASES))
def test_every_way_to_write_it_down_gives_the_forecast(seed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shop, case = written_down(seed), drawn(seed)
    past, layout = shop.between(0, FITTED), {"absent": shop.options.get("absent")}
    if (case["absent"], case["promo"]) == ("zeros", "own column"):
        with pytest.raises(ij.InputError, match="table of their own"):
            ij.fit(past, **shop.options)
        shop.options["exog"] = shop.future[["unique_id", "ds", "promo"]]
        shop.rows = shop.rows.drop(columns="promo")
        past = shop.between(0, FITTED)
    holiday = [str(DAYS[FITTED].date())] * (case["closed"] == "no rows")
    fit = ij.fit(past, **shop.options)
    found = means(fit.forecast(AHEAD, exog=shop.future, closed=holiday or None).to_frame())
    assert_allclose(found, shop.truth, rtol=0.3)
    assert_allclose(found.sum(), shop.truth.sum(), rtol=0.1)

    fit.save("fit.inar")
    saved = ij.load("fit.inar")
    again = saved.forecast(AHEAD, exog=shop.future, closed=holiday or None)
    assert_allclose(means(again.to_frame()), found, rtol=1e-12)
    assert_allclose(means(by_command(shop, past, holiday, capsys)), found, rtol=1e-6)
    options = shop.options | ({"closed": ["no rows", *holiday]} if holiday else {})
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        table = dd.from_pandas(past, npartitions=2)
        on_dask = ij.forecast_dask(table, h=AHEAD, future=shop.future, **options).compute()
    assert_allclose(means(on_dask), found, rtol=1e-4)

    whole = Request.of(FitOptions, shop.options).load(shop.between(0, FITTED + NEWER))[0]
    whole = whole.take(np.array([whole.row_of(name) for name in fit.series]))
    expected = ij.Fit(replace(fit._estimates, panel=whole)).forecast(AHEAD, exog=shop.future)
    for each, first in ((fit, FITTED), (saved, 0)):
        newer = shop.between(first, FITTED + NEWER)
        later = each.forecast(AHEAD, data=newer, exog=shop.future, **layout)
        assert_allclose(means(later.to_frame()), means(expected.to_frame()), rtol=1e-9)


def test_promotions_lower_the_loss_on_daily_pasta(data_file, tmp_path):
    """Every tenth item over the last year, from a file as its publisher laid it out."""
    pasta = pd.read_csv(data_file("pasta.csv"), index_col=0)["2018":]
    pasta.iloc[:, np.r_[0:118:10, 118:236:10]].to_csv(path := tmp_path / "pasta.csv")
    options = {"target_col": "QTY_*", "closed": "no rows", "season": 7, "level": True, "pool": True}
    plain, promoted = (
        ij.backtest(path, "nb", h=14, n_windows=3, exog=exog, **options).scores()
        for exog in (None, "PROMO_*")
    )
    assert plain.n[0] == promoted.n[0] == 12 * 39
    for loss in ("rps", "log_score", "loss_q0.95"):
        assert promoted[loss][0] < plain[loss][0]
