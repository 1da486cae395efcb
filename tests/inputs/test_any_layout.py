"""One panel, written in every layout, order and spelling, gives that panel or a question."""

import io
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inarjax.errors import InputError, InputWarning
from inarjax.inputs.reading import as_panel

pytestmark = [
    pytest.mark.filterwarnings("ignore::inarjax.InputWarning"),
    # Of weeks sorted by number, with no year, the question comes as a warning.
    pytest.mark.filterwarnings("error:.*follows a long gap"),
]

DAYS = pd.date_range("2023-12-20", periods=20)
WEEKS = pd.date_range("2022-10-03", periods=30, freq="7D")
MONTHS = pd.date_range("2022-04-01", periods=24, freq="MS")
QUARTERS = pd.date_range("2019-04-01", periods=12, freq="QS")
YEARS = pd.date_range("2011-01-01", periods=10, freq="YS")
GERMAN = ["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]


def written(dates, *formats):
    return {each: (dates, {"when": dates.strftime(each)}) for each in formats}


def quarters(*formats):
    def text(form, date):
        return date.strftime(form.replace("%q", str(date.quarter)))

    return {f: (QUARTERS, {"when": [text(f, date) for date in QUARTERS]}) for f in formats}


def serial(dates):
    return (dates - pd.Timestamp("1899-12-30")).days


FISCAL = MONTHS.year + (MONTHS.month >= 4)
SEASONS = [f"{year - 1}/{year % 100}" for year in FISCAL]
# The dates that must come back, if any, and the columns that spell them.
SPELLINGS = {
    **written(DAYS, "%F", "%Y%m%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%d%b%Y"),
    **written(DAYS, "%F 00:00:00", "%FT00:00:00.000", "%b %d, %Y", "%Y.%m.%d"),
    **written(
        WEEKS, "%G-W%V", "%GW%V", "%G W%V", "%Gw%V", "KW %V/%G", "%G-%V", "%V.%G", "%d %b %Y"
    ),
    **written(
        MONTHS, "%Y-%m", "%Y%m", "%m/%Y", "%m.%Y", "%Y.%m", "%b-%y", "%b%y", "%b %y", "%y-%b"
    ),
    **written(MONTHS, "%b %Y", "%B %Y", "%Y %b", "%YM%m", "%Ym%m", "%Y年%m月", "%b.%y", "%Y_%m"),
    **quarters("%YQ%q", "%Y Q%q", "Q%q %Y", "Q%q-%y", "%qQ%y", "%Yq%q"),
    "pandas weeks": (WEEKS, {"when": WEEKS.to_period("W").astype(str)}),
    "serial days": (DAYS, {"date": serial(DAYS)}),
    "serial months": (MONTHS, {"date": serial(MONTHS)}),
    "decimal years": (MONTHS, {"time": (MONTHS.year + (MONTHS.month - 1) / 12).round(3)}),
    "years": (None, {"year": YEARS.year}),
    "numbers": (None, {"t": range(1, 16)}),
    "numbered days": (None, {"day": [f"d_{day}" for day in range(1, 16)]}),
    "numbered weeks": (None, {"when": [f"Semana {week:02}" for week in range(3, 16)]}),
    "weeks of no year": (None, {"week": WEEKS.isocalendar().week.tolist()}),
    "named weeks of no year": (None, {"when": WEEKS.strftime("KW %V")}),
    "months of no year": (None, {"when": MONTHS[5:12].strftime("%b")}),
    "year and week": (WEEKS, {"Jahr": WEEKS.strftime("%G"), "Kalenderwoche": WEEKS.strftime("%V")}),
    "year and month": (MONTHS, {"year": MONTHS.year, "x": [GERMAN[m - 1] for m in MONTHS.month]}),
    "year, month and day": (DAYS, {"año": DAYS.year, "mes": DAYS.month, "día": DAYS.day}),
    "fiscal year": (MONTHS, {"FY": FISCAL, "Month": MONTHS.strftime("%b")}),
    "marked fiscal year": (MONTHS, {"Yr": [f"FY{y % 100}" for y in FISCAL], "Month": MONTHS.month}),
    "season": (MONTHS, {"Season": SEASONS, "Month": MONTHS.strftime("%B")}),
    "season of weeks": (WEEKS, {"Saison": ["2022/2023"] * 30, "Woche": WEEKS.strftime("%V")}),
    "fiscal periods": (None, {"FY": np.repeat([2023, 2024], 13), "Period": [*range(1, 14)] * 2}),
}
ANSWERS = {"year_starts": {"season of weeks": 10, "weeks of no year": 10, "months of no year": 9}}
ANSWERS["year_starts"]["named weeks of no year"] = 10
NAMES = {"text": ("ash", "birch", "elm"), "numbers": ("10023", "10024", "20511")}
LAYOUTS = ("wide", "long", "long by period", "long without zeros", "across", "across with others")
ORDERS = ("oldest first", "newest first", "shuffled", "alphabetical")
FORMS = ("csv", "semicolons", "frame", "json")


def table(counts, names, columns, layout, order, rng):
    times = pd.DataFrame({name: list(values) for name, values in columns.items()})
    sorters = {
        "oldest first": times.index,
        "newest first": times.index[::-1],
        "shuffled": rng.permutation(len(times)),
        "alphabetical": times.astype(str).sort_values(list(times)).index,
    }
    wide = pd.concat([times, pd.DataFrame(counts.T, columns=names)], axis=1).loc[sorters[order]]
    if layout == "wide":
        return wide.reset_index(drop=True)
    if layout.startswith("long"):
        long = wide.reset_index(drop=True).melt(list(times), var_name="Artikel", ignore_index=False)
        long = long.sort_index(kind="stable") if layout == "long by period" else long
        long = long[long["value"] > 0] if layout == "long without zeros" else long
        return long.reset_index(drop=True)
    across = wide.set_index(list(times)).T.rename(columns=str).reset_index(names="Artikel")
    if layout == "across with others":
        across.insert(1, "Lead time", [11, 4, 7])
        across = across.assign(Total=counts.sum(axis=1), Mean=counts.mean(axis=1))
    return across


def saved(frame, form):
    if form == "frame":
        return frame
    if form == "json":
        return io.BytesIO(frame.to_json(orient="records", lines=len(frame) % 2).encode())
    return io.BytesIO(frame.to_csv(index=False, sep=";" if form == "semicolons" else ",").encode())


def trials(spelling, rng, every=False):
    columns = SPELLINGS[spelling][1]
    for layout, order in itertools.product(LAYOUTS, ORDERS):
        if layout.startswith("across") and len(columns) > 1:
            continue
        choices = list(itertools.product(NAMES.values(), FORMS))
        for names, form in choices if every else [choices[rng.integers(len(choices))]]:
            counts = rng.poisson(2, (3, len(next(iter(columns.values())))))
            counts[1] += 1  # so that every period keeps a row
            frame = table(counts, names, columns, layout, order, rng)
            yield f"{layout}, {order}, {form}", frame, form, dict(zip(names, counts, strict=True))


def read_or_answer(frame, form, spelling):
    """The panel, after answering a question about the calendar; None after any other."""
    try:
        return as_panel(saved(frame, form), absent="zero")
    except (InputError, InputWarning) as error:
        options = set(re.findall(r"(\w+)=\S* / --", str(error)))
        assert options, error  # noqa: PT017
    answer = {"consecutive": True} if spelling == "fiscal periods" else {}
    if "year_starts" in options:
        answer = {"year_starts": ANSWERS["year_starts"].get(spelling, 4)}
    return as_panel(saved(frame, form), absent="zero", **answer) if answer else None


def check(spelling, case, frame, form, expected):
    panel = read_or_answer(frame, form, spelling)
    if panel is not None:
        assert sorted(panel.names) == list(expected), case
        assert_array_equal(panel.values, [expected[name] for name in panel.names], case)
        if (dates := SPELLINGS[spelling][0]) is not None:
            assert_array_equal(panel.time.at(np.arange(len(dates))), dates.to_numpy(), case)
    return panel is not None


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_same_panel_or_a_question(spelling):
    rng = np.random.default_rng(list(SPELLINGS).index(spelling))
    read = [check(spelling, *trial) for trial in trials(spelling, rng)]
    assert np.mean(read) >= 0.75
