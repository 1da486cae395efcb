"""Several seasons, categories, closed periods and launches, each against the same done by hand."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

DAYS = pd.date_range("2023-09-01", periods=120)  # to 29 December
X = oracles.simulate("poisson", [0.4, 4.0], 120, n_series=2).astype(float)
WIDE = pd.DataFrame(X.T, DAYS, ["a", "b"])
EVENT = np.array(["", "", "sale", "", "fair", "", "", "", ""] * 14, object)[:120]


def long(**columns):
    table = {"unique_id": np.repeat(["a", "b"], 120), "ds": np.tile(DAYS, 2), "y": X.ravel()}
    return pd.DataFrame(table | {name: np.tile(each, 2) for name, each in columns.items()})


def reopened(fit, folder):
    fit.save(folder / "fit.inar")
    return ij.load(folder / "fit.inar")


def test_several_seasons_are_their_sines_and_cosines(tmp_path):
    fit = reopened(ij.fit(X, season=[7, 30.5], harmonics=[2, 1]), tmp_path)
    angles = 2 * np.pi * np.arange(123)[:, None] / [7, 3.5, 30.5]
    waves = np.stack([np.sin(angles), np.cos(angles)], 2).reshape(123, 6)
    by_hand = ij.fit(X, exog=waves[:120])
    assert fit.param_names[-3:] == ("beta_cos2_7", "beta_sin1_30.5", "beta_cos1_30.5")
    assert_allclose(fit.params, by_hand.params, atol=1e-6)
    assert_allclose(fit.forecast(3).mean(), by_hand.forecast(3, exog=waves[120:]).mean(), 1e-6)


@pytest.mark.parametrize("form", ["column", "file", "dict", "category", "dates", "codes"])
def test_categories_are_indicators(form, tmp_path):
    long(event=np.where(EVENT == "", "NA", EVENT)).to_csv(tmp_path / "x.csv", index=False)
    listed = pd.DataFrame({"ds": DAYS, "event": EVENT})[EVENT != ""]
    codes = {"": np.nan, "fair": 2, "sale": 10}
    data, options = {
        "column": (long(event=EVENT), {"exog": "event"}),
        "file": (tmp_path / "x.csv", {"exog": "event"}),
        "dict": (WIDE, {"exog": {"event": [each or None for each in EVENT]}}),
        "category": (long(event=EVENT).astype({"event": "category"}), {"exog": "event"}),
        "dates": (WIDE, {"exog": listed}),
        "codes": (long(event=[*map(codes.get, EVENT)]), {"exog": "event", "categorical": "event"}),
    }[form]
    fit = reopened(ij.fit(data, **options), tmp_path)
    by_hand = ij.fit(X, exog={name: name == EVENT for name in ("fair", "sale")})
    names, ahead = ("fair", "sale"), ["sale", None]
    if form == "codes":
        names, ahead = ("2", "10"), [10, None]
    assert fit.param_names[2:] == tuple(f"beta_event={name}" for name in names)
    assert_allclose(fit.params, by_hand.params, atol=1e-6)
    expected = by_hand.forecast(2, exog={"fair": [0, 0], "sale": [1, 0]}).mean()
    assert_allclose(fit.forecast(2, exog={"event": ahead}).mean(), expected, rtol=1e-6)
    table = pd.DataFrame({"ds": ["2023-12-30", "2023-12-31"], "event": ahead})
    assert_allclose(fit.forecast(2, exog=table).mean(), expected, rtol=1e-6)
    with pytest.raises(ij.InputError, match="has the category 'strike', but was fitted with"):
        fit.forecast(1, exog={"event": ["strike"]})


def test_a_weekday_is_a_full_weekly_season():
    frame = long(day=DAYS.day_name())
    fit = ij.fit(frame[frame.ds < "2023-12-20"], exog="day")
    by_season = ij.fit(WIDE[:"2023-12-19"], season=7, harmonics=3)
    assert "beta_day=Friday" not in fit.param_names
    found, expected = fit.monitor(frame).to_frame(), by_season.monitor(WIDE).to_frame()
    assert_allclose(found.tail_probability, expected.tail_probability, rtol=1e-4)


SHUT = (DAYS.day_of_week == 6) | (DAYS == "2023-12-25")


@pytest.mark.parametrize("form", ["dates", "column", "marks"])
def test_closed_periods_tell_nothing_and_are_forecast_as_zero(form, tmp_path):
    frame, ahead = long(shut=SHUT), np.arange(4) == 1
    frame.loc[frame.shut, "y"] = 0
    closed, future = {
        "dates": (["sunday", "12-25"], {}),
        "column": ("shut", {"exog": {"shut": ahead}}),
        "marks": (SHUT, {"closed": ahead}),
    }[form]
    fit = reopened(ij.fit(frame, closed=closed, target_col="y"), tmp_path)
    by_hand = ij.fit(X[:, ~SHUT])
    assert_allclose(fit.params, by_hand.params, rtol=1e-6)
    forecast, expected = fit.forecast(4, **future), by_hand.forecast(3)
    assert_allclose(forecast.mean(), np.insert(expected.mean(), 1, 0, 1), rtol=1e-6)
    assert_array_equal(forecast.ppf(0.9), np.insert(expected.ppf(0.9), 1, 0, 1))
    assert_array_equal(forecast.pmf(0)[:, 1], 1)
    assert_array_equal(forecast.rvs(50, seed=0).any(0), [~ahead] * 2)
    assert (forecast.message == "").all()


@pytest.mark.parametrize("closed", [[0, 1, 0, 0], [1, 0, 1, 1], [1, 1, 1, 1]])
@pytest.mark.parametrize("model", [{}, {"exposure": np.ones(120)}])
def test_a_total_leaves_out_closed_periods(closed, model):
    fit = ij.fit(np.vstack([X, np.full(120, 3)]), **model)
    total = fit.forecast(4, closed=closed, **{name: np.ones(4) for name in model}).total()
    assert total.mean()[2] == 3 * closed.count(0)
    matrix = oracles.transition_matrix("poisson", ij.fit(X[0]).params, 50)
    joint = np.zeros((50, 200))  # of the latest count and the sum
    joint[int(X[0, -1]), 0] = 1
    for _ in range(closed.count(0)):
        joint = np.array([np.roll(row, k) for k, row in enumerate(matrix.T @ joint)])
    assert_allclose(total.pmf(np.arange(200)[:, None])[:, 0], joint.sum(0), atol=1e-6)


def test_a_backtest_counts_a_closed_period_as_zero():
    table = ij.backtest(WIDE, h=7, total=True, closed="12-25").to_frame()
    assert_array_equal(table.y, np.delete(X[:, -7:], 2, 1).sum(1))
    steps = ij.fit(WIDE[:-7], closed="12-25").forecast(7)
    assert_allclose(table["mean"], steps.mean().sum(1))


@pytest.mark.filterwarnings("ignore:The counts have blanks")
def test_newer_counts_and_backtests_skip_closed_periods():
    shop, opened = WIDE.mul(~SHUT, axis=0), X[:, ~SHUT]
    fit = ij.fit(shop[:100], closed=["Sunday", "2023-12-25"])
    by_hand = ij.fit(opened[:, : (~SHUT[:100]).sum()])
    found, expected = fit.monitor(shop).to_frame(), by_hand.monitor(opened).to_frame()
    numbers = ["y", "mean", "threshold", "tail_probability", "cusum"]
    assert_allclose(found[numbers], expected[numbers], rtol=1e-5)
    found = fit.forecast(1, data=shop[:116])  # it ends in two closed days
    assert_allclose(found.mean(), by_hand.forecast(1, data=opened[:, :-4]).mean(), rtol=1e-6)
    fitted = fit.diagnostics().fittedvalues
    assert_allclose(fitted[:, ~SHUT[:100]], by_hand.diagnostics().fittedvalues, rtol=1e-6)
    result = ij.backtest(shop, h=7, closed=SHUT)
    assert_allclose(result.scores(), ij.backtest(opened, h=5).scores(), rtol=1e-5)
    assert_array_equal(result.to_frame()["mean"] == 0, np.tile(SHUT[-7:], 2))


@pytest.mark.parametrize(
    ("freq", "closed", "count"),
    [("MS", "2024-02", 1), ("W-MON", "2023-09-11", 1), ("h", pd.Timestamp("2023-09-02"), 24)],
)
def test_closed_dates_at_other_frequencies(freq, closed, count):
    periods = pd.date_range("2023-09-01", periods=120, freq=freq, tz="Asia/Tokyo")
    fit = ij.fit(pd.Series(X[0], periods), closed=closed)
    gaps = np.isnan(fit._estimates.panel.values[0])
    assert gaps.sum() == count
    assert str(periods[gaps][0]).startswith(str(closed)[:10])


def test_christmas_in_the_shops(data_file):
    sales = pd.read_csv(data_file("m5.csv"), index_col=0, parse_dates=True)
    sales = sales.loc["2013":"2015-12-22", sales.columns.str.startswith("FOODS_3_080")].iloc[:, :2]
    fit, plain = (ij.fit(sales, "nb", season=7, closed=closed) for closed in ("12-25", None))
    assert (fit.status == "ok").all()
    # Without two stray zeros phi is another number, and its error with it.
    assert np.isfinite(fit.bse).all()
    assert_allclose(np.delete(fit.bse, 2, 1), np.delete(plain.bse, 2, 1), rtol=0.05)
    forecast = fit.forecast(4)
    assert not forecast.ppf(0.999)[:, 2].any()
    mean, (alpha, intercept, _, *betas) = forecast.mean(), fit.params.T
    angles = 2 * np.pi * (len(sales) + 3) / 7 * np.arange(1, len(betas) // 2 + 1)
    waves = np.stack([np.sin(angles), np.cos(angles)], 1).ravel()
    assert_allclose(mean[:, 3], alpha * mean[:, 1] + np.exp(intercept + waves @ betas))


@pytest.mark.parametrize("closed", [["Sunday"], ["Saturday", "Sunday"], ["Sunday", "Wednesday"]])
def test_the_day_after_a_closure_keeps_its_own_demand(closed):
    days = pd.date_range("2024-01-01", periods=364)
    means = np.where(days.day_of_week == 0, 30, 10) * ~days.day_name().isin(closed)
    sales = pd.Series(np.random.default_rng(0).poisson(means), days)
    fit = ij.fit(sales[:280], "auto", level=True, pool=True, season=7, closed=closed)
    mean = fit.forecast(7).mean()
    assert_allclose([mean[0], mean.sum()], [30, means[:7].sum()], rtol=0.1)
    table = fit.monitor(sales).to_frame()
    assert len(table) == np.count_nonzero(means[280:])
    assert table.alarm.sum() + table.cusum_alarm.sum() <= 1


def test_the_bootstrap_stands_still_in_closed_periods():
    shut = np.arange(600) % 3 > 0
    x = np.zeros(600)
    x[~shut] = opened = oracles.simulate("poisson", [0.6, 2.0], 200)[0]
    found = ij.fit(x, closed=shut).conf_int(0.2, method="bootstrap", replications=199)
    assert_allclose(found[0], ij.fit(opened).conf_int(0.2)[0], atol=0.03)


def test_zeros_before_a_launch():
    late = np.vstack([np.r_[np.zeros(40), X[0, 40:]], X[1], np.zeros(120)])
    with pytest.warns(ij.InputWarning, match="33% of the series start with.*40 in '0'"):
        kept = ij.fit(late)
    assert_array_equal(ij.fit(late, leading_zeros="keep").params, kept.params)
    fit = ij.fit(late[:, :110], leading_zeros="missing")
    assert_allclose(fit.params[0], ij.fit(X[0, 40:110]).params)
    assert fit.status[2] == "constant"
    assert fit.monitor(late).to_frame().ds.min() == 110
    assert fit.monitor(np.zeros((3, 2))).to_frame().y.tolist() == [0] * 6


def test_sparse_series_are_not_taken_for_late_launches(recwarn):
    ij.fit(oracles.simulate("poisson", [0.6, 0.02], 200, n_series=50), method="yw")
    assert not [each for each in recwarn if each.category is ij.InputWarning]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X, {"season": [7, 7]}, "same length twice"),
        (X, {"season": [7, 1]}, "season must be"),
        (X, {"season": [7, 12], "harmonics": [1, 2, 3]}, "one for each season"),
        (X, {"closed": "12-25"}, "the data have none"),
        (X, {"closed": np.arange(120)}, "true or false"),
        (WIDE, {"closed": "25-12"}, "MM-DD"),
        (WIDE[::7], {"closed": "12-25"}, "they are weekly"),
        (WIDE[::7], {"closed": "2023-09-02"}, "not a period of these data"),
        (X, {"leading_zeros": "drop"}, "leading_zeros must be"),
        (X, {"categorical": "day"}, "not among the covariates"),
        (long(z=["1", "2", "x"] * 40), {"exog": "z"}, "'x' in row .*only plain numbers"),
        (long(z=EVENT), {"exposure": "z"}, "must hold numbers"),
        (long(z=EVENT), {"exog": "z", "aggregate": "sum", "freq": "W"}, "several categories"),
    ],
)
@pytest.mark.filterwarnings("ignore::inarjax.InputWarning")
def test_mistakes_are_named(data, options, message):
    with pytest.raises(ij.InputError, match=message):
        ij.fit(data, **options)


@pytest.mark.parametrize("form", ["${}", "{} €", "{}%", "{} kg", "EUR {}", "-£{}"])
def test_amounts_with_a_unit_are_not_taken_for_categories(form):
    prices = np.where(EVENT == "", form.format("1.50"), form.format("2.25"))
    for data, exog in ((long(price=prices), "price"), (WIDE, {"price": prices})):
        with pytest.raises(ij.InputError, match="price"):
            ij.fit(data, exog=exog)


def test_a_category_is_the_same_however_its_spaces_and_accents_are_typed():
    spellings = np.resize(["fête 1", "fe\u0302te 1", " fête\u00a0 1"], len(EVENT))
    fit = ij.fit(long(event=np.where(EVENT == "", "", spellings)), exog="event")
    assert fit.param_names[2:] == ("beta_event=fête 1",)
