"""Flags, ranges and future dates mean the same in whatever form a calendar is kept."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij
from inarjax.cli import run
from inarjax.inputs.reading import as_panel

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
LENGTH, STEPS = 90, 14
DAYS = pd.date_range("2024-01-01", periods=LENGTH + STEPS)
SHOPS = ["north", "south", "west"]
SPELLINGS = [(True, False), (1, 0), ("yes", "no"), ("x", ""), (1, None), ("WAHR", "FALSCH")]


def sales(means=20, index=DAYS[:LENGTH], seed=0):
    counts = np.random.default_rng(seed).poisson(means, (len(SHOPS), len(index)))
    return pd.DataFrame(counts.T, index.rename("date"), SHOPS)


def long(wide, name):
    return wide.rename_axis(columns="shop").stack().rename(name).reset_index()


def calendar(seed, shared):
    """Some runs of days for each shop, one of which spans the end of the counts."""
    rng = np.random.default_rng(seed)
    flags = np.zeros((len(SHOPS), len(DAYS)), bool)
    for row in flags:
        for first in (*rng.integers(3, LENGTH - 10, 3), LENGTH - 1, LENGTH + rng.integers(6, 12)):
            row[first : first + rng.integers(2, 5)] = True
    flags = flags[[0] * len(SHOPS)] if shared else flags
    return pd.DataFrame(flags.T, DAYS.rename("date"), SHOPS)


def runs(flags):
    edges = np.flatnonzero(np.diff(np.r_[False, flags, False]))
    return list(zip(DAYS[edges[::2]], DAYS[edges[1::2] - 1], strict=True))


def forms(flags, shared, yes, no):
    cells = flags.map(lambda flag: yes if flag else no)
    rows = long(flags, "flag").assign(flag=lambda t: t.flag.map(lambda flag: yes if flag else no))
    listing = rows[long(flags, "flag").flag]
    ranges = pd.DataFrame(
        [(shop, *ends) for shop in SHOPS for ends in runs(flags[shop])],
        columns=["shop", "start", "end"],
    )
    yield "a column for each shop", cells.reset_index()
    yield "dates as headings", cells.set_axis(DAYS.astype(str)).T.rename_axis("shop").reset_index()
    yield "long", rows
    yield "only the flagged rows", listing
    yield "only their dates", listing.drop(columns="flag")
    yield "ranges", ranges
    yield "flagged ranges", ranges.set_axis(["shop", "From", "To"], axis=1).assign(flag=yes)
    window = (ranges.end - ranges.start).dt.days
    yield "windows", ranges[["shop"]].assign(ds=ranges.end, lower_window=-window, upper_window=0)
    texts = ranges.start.astype(str) + " to " + ranges.end.astype(str)
    yield "ranges in one cell", ranges[["shop"]].assign(date=texts)
    if shared:
        pairs = runs(flags.north)
        yield "one column", cells.north.rename("flag").reset_index()
        yield "shared ranges", ranges[ranges.shop == "north"].drop(columns="shop")
        yield "a list of dates", list(DAYS[flags.north].astype(str))
        yield "a list of pairs", pairs
        yield "a list of ranges", [f"{first:%F}..{last:%F}" for first, last in pairs]


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.booleans(), st.sampled_from(SPELLINGS), st.booleans())
@pytest.mark.parametrize("role", ["closed", "event"])
def test_one_calendar_gives_one_forecast(tmp_path_factory, role, seed, shared, spelling, as_file):
    flags, folder = calendar(seed, shared), tmp_path_factory.mktemp("calendar")
    marks = flags.to_numpy().T
    counts = long(sales(np.where(marks[:, :LENGTH], 0 if role == "closed" else 60, 20)), "sold")

    def options(form):
        return {"closed": form} if role == "closed" else {"exog": {"promo": form}}

    wanted = ij.fit(counts, **options(marks[:, :LENGTH])).forecast(
        STEPS, **options(marks[:, LENGTH:])
    )
    assert ((wanted.mean() == 0) if role == "closed" else (wanted.mean() > 45))[:, 0].all()
    for name, form in forms(flags, shared, *spelling):
        if as_file and isinstance(form, pd.DataFrame):
            form.to_csv(form := folder / "calendar.csv", index=False)
        fit = ij.fit(counts, **options(form))
        fit.save(folder / "fit.inar")
        for found in (
            fit.forecast(STEPS),
            fit.forecast(STEPS, **options(form)),
            ij.load(folder / "fit.inar").forecast(STEPS),
        ):
            assert_allclose(found.mean(), wanted.mean(), rtol=1e-5, err_msg=name)


@pytest.mark.parametrize("role", ["closed", "exog", "available"])
def test_the_command_dask_and_newer_counts_agree(tmp_path, role):
    flags = calendar(0, shared=False)
    counts = long(sales(np.where(flags.T.to_numpy()[:, :LENGTH], 2, 20)), "y")
    tables = dict(forms(~flags if role == "available" else flags, False, True, False))
    tables["flagged ranges" if role != "available" else "dates as headings"].to_csv(
        side := tmp_path / "side.csv", index=False
    )
    counts.to_csv(tmp_path / "sales.csv", index=False)
    fit = ij.fit(counts, **{role: side})
    wanted = fit.forecast(STEPS).to_frame()

    arguments = tmp_path / "sales.csv", f"--{role}", side, "-h", STEPS, "-o", tmp_path / "out.csv"
    assert run(["forecast", "--no-cache", *map(str, arguments)]) == 0
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["mean"], wanted["mean"], rtol=1e-6)
    layout = {"id_col": "shop", "time_col": "date", role: side}
    found = ij.forecast_dask(dd.from_pandas(counts, 2), h=STEPS, **layout).compute()
    assert_allclose(found.sort_values(["shop", "ds"])["mean"], wanted["mean"], rtol=1e-6)

    fixed = dict(zip(fit.param_names, fit.params[0], strict=True))
    whole = ij.fit(counts, fixed=fixed, **{role: side})
    early = ij.fit(counts[counts.date < DAYS[70]], fixed=fixed, **{role: side})
    early.save(tmp_path / "early.inar")
    for newer in (counts, counts[counts.date >= DAYS[70]]):
        found = ij.load(tmp_path / "early.inar").forecast(STEPS, data=newer)
        assert_allclose(found.mean(), whole.forecast(STEPS).mean())
    scored = early.monitor(counts).to_frame().dropna(subset="tail_probability")
    assert len(scored) == (
        flags[70:LENGTH].size if role == "exog" else (~flags[70:LENGTH]).sum().sum()
    )


@pytest.mark.parametrize(
    ("yes", "no"), [*SPELLINGS, ("in stock", "out of stock"), ("open", "closed")]
)
@pytest.mark.parametrize("form", ["dates as headings", "long", "a column for each shop", "own"])
def test_unavailable_counts_are_missing(form, yes, no):
    out = calendar(1, shared=False)
    counts = sales().mask(out[:LENGTH], 0)
    wanted = ij.fit(counts.mask(out[:LENGTH]).to_numpy().T, level=True).forecast(STEPS).mean()
    tables, counts = dict(forms(~out, False, yes, no)), long(counts, "y")
    if form == "own":
        fit = ij.fit(counts.merge(tables["long"]), available="flag", level=True)
    else:
        fit = ij.fit(counts, available=tables[form], level=True)
    assert_allclose(fit.forecast(STEPS).mean(), wanted)
    assert wanted.min() > 15


@pytest.mark.parametrize("option", ["--available", "--closed"])
def test_the_competitions_table_of_stock(data_file, tmp_path, capsys, option):
    sold, stocked = (data_file(f"vn2/{name}.csv") for name in ("sales", "in_stock"))
    counts, flags = (pd.read_csv(each, index_col=[0, 1]) for each in (sold, stocked))
    counts.where(flags).to_csv(tmp_path / "blanked.csv")
    found = []
    for given_as in ([sold, option, stocked], [tmp_path / "blanked.csv"]):
        arguments = *given_as, "--family", "nb", "-h", 3, "-o", tmp_path / "out.csv"
        run(["forecast", "--no-cache", *map(str, arguments)])
        found.append(pd.read_csv(tmp_path / "out.csv"))
    pd.testing.assert_frame_equal(*found)
    assert "Took 10,517 periods in" in capsys.readouterr().err


def test_closures_that_say_the_opposite():
    out = calendar(2, shared=False)
    counts = sales().mask(out[:LENGTH], 0)
    wanted = ij.fit(counts.mask(out[:LENGTH]).to_numpy().T).forecast(STEPS).mean()
    with pytest.warns(ij.InputWarning, match="where each series was available"):
        fit = ij.fit(counts, closed=~out)
    with pytest.warns(ij.InputWarning, match="where each series was available"):
        assert_allclose(fit.forecast(STEPS, closed=~out).mean(), wanted)
    with pytest.raises(ij.InputError, match="available="):
        ij.fit(counts, closed=~out[:LENGTH].to_numpy().T)
    with pytest.warns(ij.InputWarning, match="of the positive counts are in closed.*available="):
        ij.fit(sales(), closed=~out)

    rows = long(counts, "y")
    for table in (long(~out, "in_stock"), "in_stock"):
        own = rows.merge(long(~out, "in_stock")) if isinstance(table, str) else rows
        assert_allclose(ij.fit(own, closed=table).forecast(STEPS).mean(), wanted)
    shut = ij.fit(counts, closed=out).forecast(STEPS).mean()
    assert_allclose(ij.fit(rows, closed=long(~out, "Open")).forecast(STEPS).mean(), shut)
    fit = ij.fit(rows.merge(long(~out, "Open")), closed="Open")
    assert_allclose(fit.forecast(STEPS, exog=long(~out, "Open")).mean(), shut)


def test_newer_counts_need_their_availability():
    rows = long(sales(), "y").assign(stocked=lambda t: t.date != DAYS[LENGTH - 1])
    fit = ij.fit(rows[rows.date < DAYS[70]], available="stocked")
    wanted = fit.forecast(1, data=rows.assign(y=rows.y.where(rows.stocked)), missing="").mean()
    assert_allclose(fit.forecast(1, data=rows.assign(y=rows.y * rows.stocked)).mean(), wanted)
    with pytest.warns(ij.InputWarning, match="Nothing says where the newer counts were available"):
        fit.forecast(1, data=rows.drop(columns="stocked"))


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ({"shop": ["NORTH 1", "NORTH 1"], "date": DAYS[[3, 9]]}, "no effect.*'NORTH 1'"),
        ({"date": pd.to_datetime(["2014-01-05", "2014-03-09"])}, "no effect"),
        ({"start": ["2014-01-05"], "end": ["2014-01-09"]}, "no effect"),
        ({"start": DAYS[:0], "end": DAYS[:0]}, "no rows"),
        ({"date": DAYS, "shut": np.nan}, "no effect: it marks no period"),
        (
            {"date": DAYS[:3], "shut": ["igen", "nem", "igen"]},
            "'shut' of 'closed' holds no yes or no",
        ),
        ({"start": ["2024-01-09"], "end": ["2024-01-05"]}, "row 0 ends before it starts"),
        ({"start": ["2024-01-09"], "end": [None]}, "no end in row 0"),
        ({"start": DAYS[[3, 9]].astype(str), "end": ["2024-01-05", "soon"]}, "'soon'"),
        ({"alku": DAYS[[3, 9]], "loppu": DAYS[[5, 12]]}, "days 'start' and 'end'"),
        ({"start": DAYS[[3]], "end": DAYS[[5]], "days": [3]}, "column 'days' of 'closed'"),
    ],
)
@pytest.mark.parametrize("with_dask", [False, True])
def test_a_table_that_cannot_be_used_says_why(table, problem, with_dask):
    counts, closed = long(sales(), "y"), pd.DataFrame(table)
    with pytest.raises((ij.InputError, ij.InputWarning), match=problem):  # noqa: PT012
        if with_dask:
            ij.fit_dask(
                dd.from_pandas(counts, 2), id_col="shop", time_col="date", closed=closed
            ).compute()
        else:
            ij.fit(counts, closed=closed)


@pytest.mark.parametrize("other", ["ALL", "*", None, "north, west", "North", "north."])
def test_rows_that_were_meant_for_several_series(other):
    closed = pd.DataFrame({"shop": ["south", other, "east"], "date": DAYS[[3, 9, 20]]})
    with pytest.warns(ij.InputWarning, match="rows of 'closed' for '[^']*' have no effect"):
        ij.fit(long(sales(), "y"), closed=closed)


def test_stock_outs_are_known_by_their_name():
    out = calendar(2, shared=False)
    rows = long(sales().mask(out[:LENGTH], 0), "y")
    wanted = ij.fit(rows, available=long(~out, "flag")).params
    tables = dict(forms(out, False, "x", ""))
    for table in (
        long(out, "out_of_stock"),
        tables["only the flagged rows"].rename(columns={"flag": "Stockout"}),
        tables["ranges"].rename(columns={"start": "oos_start", "end": "oos_end"}),
    ):
        assert_allclose(ij.fit(rows, available=table).params, wanted)
    assert_allclose(ij.fit(rows.merge(long(out, "oos")), available="oos").params, wanted)
    for table in (long(out, "flag"), tables["ranges"]):
        with pytest.raises(ij.InputError, match="column 'out_of_stock'"):
            ij.fit(rows, available=table)


def test_closures_in_a_dict_or_beside_other_dates(tmp_path):
    closed = {"south": ["2024-04-01", ("2024-04-03", "2024-04-04")], "west": "2024-03-31"}
    found = ij.fit(sales(), closed=closed).forecast(5).mean() == 0
    assert_array_equal(found, [[0, 0, 0, 0, 0], [0, 1, 0, 1, 1], [1, 0, 0, 0, 0]])
    (path := tmp_path / "shut.csv").write_text(
        "created,start,end\n2024-01-02,2024-04-01,2024-04-02\n,,\n2024-02-01,2024-04-04,2024-04-04\n"
    )
    assert_array_equal(ij.fit(sales(), closed=path).forecast(5).mean()[0] == 0, [0, 1, 1, 0, 1])


def test_whole_days_among_hours():
    counts = sales(index=pd.date_range(end="2024-06-30 23:00", periods=99, freq="h"))
    closed = ["2024-07-01 08:00..2024-07-01 10:00", "2024-07-02..2024-07-02"]
    found = np.flatnonzero(ij.fit(counts, closed=closed).forecast(60).mean()[0] == 0)
    assert_array_equal(found, [8, 9, *range(24, 48)])


def test_holidays_as_other_packages_list_them():
    days = DAYS[[3, 20, 41, 41, 60, 91]]
    table = pd.DataFrame({"holiday": list("abbaab"), "ds": days, "prior_scale": 0.1})
    wanted = ij.fit(sales(), exog=table.drop(index=3, columns="prior_scale")).forecast(3).mean()
    with pytest.warns(ij.InputWarning, match="Rows 2 and 3 give 'holiday' two values"):
        assert_allclose(ij.fit(sales(), exog=table).forecast(3).mean(), wanted)
    by_date = dict(zip(days.unique().date, "abbab", strict=True))
    assert_allclose(ij.fit(sales(), exog={"holiday": by_date}).forecast(3).mean(), wanted)
    with pytest.raises(ij.InputError, match="Give a row for every period"):
        ij.fit(sales(), exog=pd.DataFrame({"ds": days.unique(), "discount": 0.2}))


def test_the_notes_count_the_marked_periods(tmp_path, capsys):
    sales().to_csv(tmp_path / "sales.csv")
    (tmp_path / "shut.csv").write_text(
        "Von;Bis;Grund\n05.02.2024;09.02.2024;Umbau\n01.04.2024;02.04.2024;\n"
    )
    (tmp_path / "promo.csv").write_text("date,promo\n2024-01-10,1\n2024-01-11,1\n2024-03-02,1\n")
    options = "--closed", tmp_path / "shut.csv", "--exog", tmp_path / "promo.csv"
    assert run(["fit", "--no-cache", *map(str, (tmp_path / "sales.csv", *options))]) == 0
    said = capsys.readouterr().err
    assert "Took 5 periods as closed, and 2 periods after the counts." in said
    assert "'promo' marks 3 periods." in said


def test_a_promotion_that_is_1_or_blank_and_none_that_is_planned():
    promo = np.arange(LENGTH) % 9 == 4
    counts = sales(np.where(promo, 60, 20))[["north"]]
    wanted = ij.fit(counts, exog={"promo": promo}).forecast(2, exog={"promo": [0, 0]}).mean()
    own = ij.fit(counts.assign(promo=np.where(promo, 1, np.nan)), exog="promo")
    assert_allclose(own.forecast(2, exog={"promo": ["no", "no"]}).mean(), wanted)
    listing = pd.DataFrame({"date": DAYS[:LENGTH][promo], "promo": 1})
    fit = ij.fit(counts, exog=listing)
    with pytest.raises(ij.InputError, match="needs the next 2 values of 'promo'"):
        fit.forecast(2)
    with pytest.warns(ij.InputWarning, match="no row for 2024-03-31 or after"):
        assert_allclose(fit.forecast(2, exog=listing).mean(), wanted)
    later = pd.DataFrame({"date": DAYS[-1:], "promo": 1})
    assert_allclose(fit.forecast(2, exog=later).mean(), wanted)


def test_a_table_of_prices_serves_only_as_far_as_it_reaches():
    prices = pd.DataFrame({"date": DAYS, "price": np.r_[1 + np.arange(LENGTH) % 3, [1] * STEPS]})
    fit = ij.fit(sales(), exog=prices)
    wanted = fit.forecast(STEPS, exog={"price": [1] * STEPS}).mean()
    assert_allclose(fit.forecast(STEPS).mean(), wanted)
    assert (fit.forecast(STEPS, exog={"price": [3] * STEPS}).mean() != wanted).all()
    with pytest.raises(ij.InputError, match="needs the next 15 values of 'price'"):
        fit.forecast(STEPS + 1)


HOLIDAYS = pd.to_datetime(["2022-04-17", "2022-12-25", "2023-04-10", "2023-12-25", "2024-03-30"])


@pytest.mark.parametrize(
    ("freq", "name", "period"),
    [
        ("W-MON", "date", "W-SUN"),
        ("W-SAT", "date", "W-SAT"),
        ("W-SUN", "week_ending", "W-SUN"),
        ("W-SUN", "week_start", "W-SAT"),
        ("MS", "date", "M"),
        ("ME", "date", "M"),
        ("QE", "date", "Q"),
        ("B", "date", "D"),
        ("6h", "date", "D"),
    ],
)
@pytest.mark.parametrize("window", [(0, 0), (-2, 1)])
def test_each_holiday_falls_in_its_period(freq, name, period, window):
    index = pd.date_range("2020-01-01", "2024-09-30", freq=freq, name=name)
    days = [day + pd.Timedelta(days=n) for day in HOLIDAYS for n in range(window[0], window[1] + 1)]
    flags = index.to_period(period).isin(pd.DatetimeIndex(days).to_period(period))
    past = index < "2024-01-01"
    counts = pd.Series(np.random.default_rng(0).poisson(np.where(flags, 60, 20)), index)[past]
    table = pd.DataFrame({"holiday": "feast", "ds": HOLIDAYS})
    if any(window):
        table = table.assign(lower_window=window[0], upper_window=window[1])
    wanted = ij.fit(counts, exog=flags[past]).forecast(int((~past).sum()), exog=flags[~past])
    assert_allclose(ij.fit(counts, exog=table).forecast(wanted.mean().size).mean(), wanted.mean())


def test_weeks_that_may_start_or_end_on_their_dates():
    counts = sales(index=pd.date_range("2022-01-02", periods=LENGTH, freq="7D"))
    with pytest.warns(ij.InputWarning, match="to end on its date.*'week_start'"):
        ij.fit(counts, exog={"feast": ["2022-04-15", "2022-12-24"]})


def test_only_whole_weeks_are_closed():
    counts = sales(index=pd.date_range("2022-01-03", periods=LENGTH, freq="7D"))
    with pytest.warns(ij.InputWarning, match="only a part of 2 periods, such as 2023-09-25"):
        fit = ij.fit(counts, closed="2023-09-28..2023-10-17")
    assert_array_equal(fit.forecast(5).mean()[0] == 0, [0, 1, 1, 0, 0])
    by_labels = ij.fit(counts, closed=[("2023-09-25", "2023-10-09")])
    assert_array_equal(by_labels.forecast(5).mean()[0] == 0, [1, 1, 1, 0, 0])


@pytest.mark.parametrize(
    ("index", "start", "end", "closed"),
    [
        (pd.RangeIndex(1, 61), 62, 63, [0, 1, 1, 0]),
        (pd.date_range(end="2024-01", periods=60, freq="MS"), "2024-03", "2024-04", [0, 1, 1, 0]),
        (DAYS[:60], "2024-03", "2024-03", [1, 1, 1, 1]),
        (DAYS[:60], "2024-W10", "2024-W11", [0, 0, 0, 1]),
        (DAYS[:60], "2024-03-03", "9999-12-31", [0, 0, 1, 1]),
        (DAYS[:60], 45353, 45354, [0, 1, 1, 0]),
        (
            pd.date_range(end="2024-05-01 09:00", periods=60, freq="h", tz="Asia/Tokyo"),
            "2024-05-01 11:00",
            "2024-05-01 13:00",
            [0, 1, 1, 0],
        ),
    ],
)
def test_ranges_of_other_periods(index, start, end, closed):
    counts = sales(index=index).rename_axis("period").reset_index()
    fit = ij.fit(counts, closed=pd.DataFrame({"start": [start], "end": [end]}))
    assert_array_equal(fit.forecast(4).mean()[0] == 0, closed)


def test_prices_that_hold_from_one_date_to_the_next():
    edges, prices = DAYS[::13].append(DAYS[-1:] + pd.Timedelta(days=1)), [2, 3, 2, 4, 3, 2, 4, 3]
    wanted = ij.fit(sales(), exog={"price": np.repeat(prices, 13)[:LENGTH]}).params
    for gap in (0, 1):
        ends = edges[1:] - pd.Timedelta(days=gap)
        table = pd.DataFrame({"valid_from": edges[:-1], "valid_to": ends, "price": prices})
        assert_allclose(ij.fit(sales(), exog=table).params, wanted)
    table.loc[2, "valid_to"] += pd.Timedelta(days=3)
    with pytest.raises(ij.InputError, match="Rows 2 and 3 give 'price' two values"):
        ij.fit(sales(), exog=table)


def test_a_row_that_is_exactly_repeated():
    rows = long(sales(), "y")
    for repeated in (rows[5:6], rows):
        with pytest.raises(ij.InputError, match="the same in every column") as caught:
            ij.fit(pd.concat([rows, repeated], ignore_index=True))
        assert "aggregate" not in str(caught.value)


@pytest.mark.parametrize("day", ["date_of_month", "day_of_month", "DayOfMonth", "date", "dom"])
def test_a_date_in_three_columns(day):
    parts = pd.DataFrame({"year": DAYS.year, "month": DAYS.month, day: DAYS.day, "y": 3})
    with warnings.catch_warnings(action="ignore", category=ij.InputWarning):
        time = as_panel(parts, time_col=["year", "month", day]).time
    assert (time.label(0), time.describe(), len(time)) == ("2024-01-01", "daily", len(DAYS))
