"""Covariates, closures and newer counts in every form, against arrays that are lined up by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij
from inarjax.cli import run
from inarjax.estimation.options import FitOptions
from inarjax.estimation.request import Request
from inarjax.prediction.forecasting.forecast_inputs import forecast_inputs

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

CASES = Path(__file__).parent / "cases"
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=70)
IDS = ["007", "012", "345"]
PROMO = (RNG.random((3, 70)) < 0.3).astype(float)
Y = RNG.poisson(3 + 4 * PROMO)
LONG = pd.DataFrame(
    {"sku": np.repeat(IDS, 70), "date": np.tile(DAYS, 3), "sold": Y.ravel(), "promo": PROMO.ravel()}
)
SALES, PROMOS = LONG.drop(columns="promo"), LONG.drop(columns="sold").sample(frac=1, random_state=0)
WIDE = pd.DataFrame(Y.T, DAYS, IDS)
WIDE_PROMO = pd.DataFrame(PROMO.T, DAYS.rename("date"), IDS).iloc[::-1, ::-1]


def loaded(data, **options):
    return Request.of(FitOptions, options).load(data)[0]


def written(frame, path):
    frame.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("form", ["frame", "path", "text", "dict", "series"])
def test_a_dated_table_is_matched_by_its_dates(form):
    sales, path = CASES / "dated_sales.csv", CASES / "dated_promo.csv"
    frame = pd.read_csv(path)
    series = frame.set_index(pd.to_datetime(frame.date)).promo
    exog = {"frame": frame, "path": path, "text": str(path), "dict": {"promo": series}}
    fit = ij.fit(sales, exog=exog.get(form, series))
    assert fit.param_names == ("alpha", "intercept", "beta_promo")
    assert fit.params[0, 2] == pytest.approx(1.44, abs=0.01)


FORMS = {
    "long": lambda path: PROMOS,
    "integer ids": lambda path: PROMOS.astype({"sku": int}),
    "float ids": lambda path: PROMOS.astype({"sku": float}),
    "categories": lambda path: PROMOS.astype({"sku": "category"}),
    "other names": lambda path: PROMOS.rename(columns={"sku": "article", "date": "Tag"}),
    "text dates": lambda path: PROMOS.assign(date=PROMOS.date.dt.strftime("%d.%m.%Y")),
    "number dates": lambda path: PROMOS.assign(date=PROMOS.date.dt.strftime("%Y%m%d").astype(int)),
    "lists": lambda path: PROMOS.astype({"date": str}).to_dict("list"),
    "polars": lambda path: pl.from_pandas(PROMOS),
    "columns": lambda path: dict(PROMOS),
    "indexed": lambda path: PROMOS.set_index(["sku", "date"]).promo,
    "file": lambda path: written(PROMOS, path),
    "wide": lambda path: {"promo": WIDE_PROMO},
    "wide file": lambda path: {"promo": written(WIDE_PROMO.reset_index(), path)},
    "prefixed": lambda path: WIDE_PROMO.add_prefix("promo_"),
    "across": lambda path: {"promo": WIDE_PROMO.T.rename_axis("sku").reset_index()},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("data", [SALES, WIDE], ids=["long", "wide"])
def test_each_series_gets_its_own_covariates_in_the_fit_and_ahead(form, data, tmp_path):
    past = data[data.date < DAYS[60]] if "date" in data else data[:60]
    exog = FORMS[form](tmp_path / "promo.csv")
    fit = ij.fit(past, exog=exog)
    assert fit.param_names[2:] == ("beta_promo",)
    assert_array_equal(fit._estimates.panel.covariates["promo"], PROMO[:, :60])
    future = forecast_inputs(fit._estimates, 5, {}, exog=exog)[1]
    assert_array_equal(future["promo"], PROMO[:, 60:65])


def test_accents_match_however_they_are_stored():
    sales, promos = (t.replace("007", name) for t, name in ((SALES, "é"), (PROMOS, "e\u0301")))
    assert_array_equal(loaded(sales, exog=promos).covariates["promo"], PROMO)


def test_a_table_may_have_only_some_of_the_ids():
    sales = pd.concat([SALES.assign(store=store) for store in "NS"])
    promos = loaded(sales, exog=PROMOS).covariates["promo"]
    assert_array_equal(promos, np.tile(PROMO, (2, 1)))


def test_exposure_and_closures_come_in_tables_too():
    table = PROMOS.assign(size=PROMOS.promo + 1, shut=np.where(PROMOS.date == DAYS[9], "Y", "N"))
    named = loaded(SALES, exog=table, exposure="Size", closed="SHUT")
    apart = loaded(
        SALES, exog=PROMOS, exposure=WIDE_PROMO + 1, closed=pd.DataFrame({"ds": DAYS[9:10]})
    )
    for panel in (named, apart):
        assert list(panel.covariates) == ["promo", "(exposure)"]
        assert_array_equal(panel.covariates["(exposure)"], PROMO + 1)
        assert_array_equal(np.isnan(panel.values), [np.arange(70) == 9] * 3)
    assert list(loaded(SALES, exog=[table, "size"]).covariates) == ["size"]


def test_every_day_of_covariates_serves_business_days():
    open_ = DAYS.day_of_week < 5
    assert_array_equal(loaded(WIDE[open_], exog=PROMOS).covariates["promo"], PROMO[:, open_])


def test_a_frame_without_periods_stays_in_its_order():
    frame = pd.DataFrame({"month": DAYS.month, "price": PROMO[0]})
    assert list(loaded(WIDE, exog=frame).covariates) == ["month", "price"]
    by_name = loaded(WIDE, exog={"promo": WIDE_PROMO[::-1].reset_index(drop=True)})
    assert_array_equal(by_name.covariates["promo"], PROMO)
    with pytest.warns(ij.InputWarning, match="'price' has no periods"):
        loaded(WIDE[::-1], exog=frame.price)


def test_patterns_pair_the_columns_of_a_wide_table(tmp_path):
    table = WIDE.add_prefix("QTY_").join(WIDE_PROMO.add_prefix("PROMO_"))
    path = written(table.rename_axis("DATE").reset_index(), tmp_path / "wide.csv")
    for data in (table, path):
        panel = loaded(data, target_col="QTY_*", exog="PROMO_*")
        assert panel.names == tuple(IDS)
        assert_array_equal(panel.values, Y)
        assert_array_equal(panel.covariates["PROMO_*"], PROMO)
    with pytest.raises(ij.InputError, match=r"no column 'PROMO_\*' for '012'"):
        loaded(table.drop(columns="PROMO_012"), target_col="QTY_*", exog="PROMO_*")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SALES, {"exog": PROMOS.assign(sku="x" + PROMOS.sku)}, "for the series 'x"),
        (Y, {"exog": PROMOS[:70]}, "must hold numbers|holds dates"),
        (SALES, {"exog": LONG}, "'sold' holds the counts"),
        (SALES, {"exog": [PROMOS, PROMOS]}, "two covariates are called 'promo'"),
        (LONG[LONG.sold > 3], {"exog": "promo", "absent": "zero"}, "table of their own"),
        (CASES / "lines_with_promo.csv", {"exog": "promo", "aggregate": "sum"}, "of their own"),
        (
            LONG.assign(promo=LONG.promo.where(LONG.sold > 3), sold=LONG.sold * (LONG.sold > 3)),
            {"exog": "promo"},
            "missing just where the count is zero",
        ),
        (LONG.assign(shut="maybe"), {"closed": "shut"}, "yes or no, not 'maybe'"),
    ],
)
@pytest.mark.filterwarnings("ignore::inarjax.InputWarning")
def test_what_would_mislead_is_refused(data, options, message):
    with pytest.raises(ij.InputError, match=message):
        loaded(data, **options)


@pytest.mark.parametrize("text", [False, True])
def test_a_covariate_of_the_date_alone_is_filled_from_other_series(text):
    rng, flyer = np.random.default_rng(1), np.arange(70) % 4 == 0
    counts = rng.poisson(0.7 * (1 + flyer), (30, 70))
    sku, day = np.nonzero(counts)
    promo = np.where(flyer[day], "flyer", "") if text else flyer[day]
    rows = pd.DataFrame({"unique_id": sku, "ds": DAYS[day], "y": counts[sku, day], "promo": promo})
    panel = loaded(rows, exog="promo", absent="zero")
    (found,) = panel.covariates.values()
    assert_array_equal(found, [flyer] * 30)
    assert found.strides[0] == 0


def test_a_population_holds_in_the_periods_without_a_row():
    rows = LONG.assign(people=LONG.sku.astype(int))[LONG.sold > 2]
    panel = loaded(rows.drop(columns="promo"), exposure="people", absent="zero")
    assert_array_equal(panel.covariates["(exposure)"], np.repeat([[7], [12], [345]], 70, 1))


def test_counts_without_covariates_are_counted():
    with pytest.warns(
        ij.InputWarning, match="Left out 6 counts in 3 series because 'promo'.*03-09"
    ):
        loaded(SALES, exog=PROMOS[PROMOS.date < DAYS[68]])
    with pytest.warns(ij.InputWarning, match="Left out 1 count in 1 series because 'exposure'"):
        loaded(Y[0], exposure=np.where(np.arange(70) == 5, np.nan, 1))


def test_categories_that_look_alike_are_pointed_out():
    with pytest.warns(ij.InputWarning, match="Categories of 'event'.*'Market', 'market'"):
        loaded(WIDE, exog={"event": np.resize(["Market", "market", "", "", ""], 70)})


@pytest.mark.parametrize(
    "words", [("Yes", "No"), ("y", "N"), ("ja", "nein"), ("X", ""), ("closed", "open")]
)
def test_closures_may_be_words(words):
    frame = pd.read_csv(CASES / "closed_yes_no.csv")
    shut = (frame.shut == "Yes").to_numpy()
    marks = np.where(shut, *words)
    assert shut.any()
    assert_array_equal(loaded(frame.assign(shut=marks), closed="shut")._closed, [shut])
    assert_array_equal(loaded(frame.y, closed=marks)._closed, [shut])


def test_closures_that_stop_short_of_the_horizon_are_pointed_out(capsys):
    history, future = CASES / "closures_history.csv", CASES / "closures_future.csv"
    fit, said = ij.fit(history, closed="shut"), "no row for 7 periods, such as 2024-03-04"
    with pytest.warns(ij.InputWarning, match=said):
        fit.forecast(14, exog=future)
    assert run(f"forecast {history} --closed shut --future {future} -h 14 --no-cache".split()) == 0
    assert capsys.readouterr().err.count(said) == 1
    only_closed = pd.DataFrame({"ds": ["2024-03-03", "2024-03-10"], "shut": 1})
    assert_array_equal(fit.forecast(14, exog=only_closed).mean()[0] == 0, np.arange(14) % 7 == 6)


def test_periods_with_no_row_may_be_closed():
    shut = (DAYS.day_of_week == 6) | (DAYS == "2024-02-14") | (DAYS == "2024-03-05")
    rows = LONG[~np.tile(shut, 3)]
    past, future = rows[rows.date < DAYS[60]], rows[rows.date >= DAYS[60]]
    fit = ij.fit(past, exog="promo", closed="no rows")
    assert_array_equal(fit._estimates.panel._closed, [shut[:60]] * 3)
    mean = fit.forecast(9, exog=future).mean()
    assert_array_equal(mean > 0, [~shut[60:69]] * 3)
    assert_array_equal(mean == 0, [shut[60:69]] * 3)
    weekly = ij.fit(past.drop(columns="promo"), closed="no rows").forecast(7).mean()
    assert_array_equal(weekly[0] == 0, DAYS[60:67].day_of_week == 6)


@pytest.mark.parametrize("absent", [True, False])
def test_a_phase_that_is_always_missing_names_closed(absent, recwarn):
    sundays = DAYS.day_of_week == 6
    data = WIDE[~sundays] if absent else WIDE.mask(np.c_[sundays, sundays, sundays])
    with pytest.warns(ij.InputWarning, match='every Sunday.*closed="Sunday"'):
        loaded(data, season=7)
    loaded(data, season=7, closed="Sunday")
    loaded(WIDE.mask(np.random.default_rng(0).random(WIDE.shape) < 0.4), season=7)
    assert not [each for each in recwarn if "never explained" in str(each.message)]


def test_a_week_of_business_days_has_five():
    with pytest.warns(ij.InputWarning, match="season=5"):
        loaded(CASES / "weekdays.csv", season=7)


@pytest.fixture(scope="module")
def level():
    return ij.fit(CASES / "newer_history.csv", level=True, exog="promo")


@pytest.mark.parametrize("form", ["columns", "whole", "table", "array"])
def test_the_level_learns_from_newer_counts_with_covariates(level, form):
    old, new = (pd.read_csv(CASES / f"newer_{name}.csv") for name in ("history", "counts"))
    whole, ahead = pd.concat([old, new]), [0, 1, 0]
    promos = np.r_[new.promo, ahead]
    table = pd.DataFrame({"ds": pd.date_range(new.ds[0], periods=23), "promo": promos})
    data, exog = {
        "columns": (CASES / "newer_counts.csv", {"promo": ahead}),
        "whole": (whole, {"promo": ahead}),
        "table": (new[["ds", "y"]], table),
        "array": (new.y.to_numpy()[None], promos),
    }[form]
    fixed = dict(zip(level.param_names, level.params[0].tolist(), strict=True))
    expected = ij.fit(whole, level=True, exog="promo", fixed=fixed).forecast(
        3, exog={"promo": ahead}
    )
    assert_allclose(level.forecast(3, data=data, exog=exog).mean(), expected.mean(), rtol=1e-9)


def test_newer_counts_without_their_covariates_are_pointed_out(level):
    newer = pd.read_csv(CASES / "newer_counts.csv").drop(columns="promo")
    with pytest.warns(ij.InputWarning, match="does not learn from 20 newer counts.*'promo'"):
        level.forecast(1, data=newer, exog={"promo": [0]})


@pytest.mark.filterwarnings("ignore:Took 1 period with no row")
def test_a_series_without_its_last_row_takes_that_covariate_from_the_future_table():
    past = LONG[LONG.date < DAYS[60]].drop(index=59)
    fit = ij.fit(past, exog="promo")
    assert "2024-02-29" in fit.forecast(2, exog=PROMOS[PROMOS.date >= DAYS[60]]).message[0]
    gap = np.where(np.arange(60) == 59, np.nan, Y[0, :60])
    expected = ij.fit(gap, exog=PROMO[0, :60]).forecast(2, exog=PROMO[0, 60:62]).mean()
    assert_allclose(fit.forecast(2, exog=PROMOS).mean()[0], expected, rtol=1e-6)


def test_what_all_series_share_is_stored_once():
    sales = SALES.assign(holiday=np.tile(DAYS.day == 5, 3), shut=np.tile(DAYS.day == 9, 3))
    model = {"exog": "holiday", "closed": ["shut", "Sunday"], "season": 7}
    fit = ij.fit(sales[sales.date < DAYS[50]], **model)
    newer = sales[sales.date.between(DAYS[50], DAYS[59])].assign(
        sku=lambda f: f.sku.replace("012", "new")
    )
    joined, future = forecast_inputs(fit._estimates, 9, {}, newer, sales[:70].drop(columns="sku"))
    for panel in (fit._estimates.panel, fit[[2, 0]]._estimates.panel, joined.panel):
        assert {each.strides[0] for each in (*panel.covariates.values(), panel._closed)} == {0}
    assert {each.strides[0] for each in future.values()} == {0}
    assert_array_equal(joined.panel._closed[0], ((DAYS.day == 9) | (DAYS.day_of_week == 6))[:60])
    assert np.isnan(joined.panel.values[1, :50]).all()


def test_a_few_newer_days_are_read_as_the_fitted_ones_were():
    weekdays = WIDE[DAYS.day_of_week < 5]
    business = ij.fit(weekdays[:43]).monitor(weekdays[43:46]).to_frame()
    assert_array_equal(business.y, weekdays[43:46].T.to_numpy().ravel())
    daily = ij.fit(WIDE[:56]).monitor(weekdays[40:], absent="zero").to_frame()
    assert_array_equal(daily.y, (Y * (DAYS.day_of_week < 5))[:, 56:68].ravel())


def test_a_tills_zeros_between_two_exports_reach_the_level():
    days, rng = pd.date_range("2023-01-01", periods=400), np.random.default_rng(3)
    promos = pd.DataFrame({"ds": days, "promo": np.arange(400) % 5 == 0})
    sold = rng.poisson(0.7 * (1 + promos.promo))
    sold[[0, 359, 363, 385]], sold[360:363] = 1, 0
    rows = pd.DataFrame({"ds": days, "y": sold})[sold > 0]
    past, newer, model = rows.loc[:359], rows.loc[360:385], {"exog": promos, "absent": "zero"}
    total = ij.fit(rows.loc[:385], **model).forecast(14, exog=promos).total().mean()
    assert total[0] == pytest.approx(0.7 * (14 + promos.promo[386:].sum()), rel=0.1)
    fit = ij.fit(past, level=True, fixed={"level_weight": 0.5, "level_discount": 0.9}, **model)
    found, whole = (fit.forecast(2, data=each, **model).mean() for each in (newer, rows.loc[:385]))
    assert_allclose(found, whole, rtol=1e-12)
    with pytest.warns(ij.InputWarning, match="between the fitted counts and the newer"):
        fit.forecast(1, data=pd.DataFrame({"ds": days[397:399], "y": 1}), **model)
