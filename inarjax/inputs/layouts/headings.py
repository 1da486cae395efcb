"""Find the run of column names that are periods, among ids, totals and derived columns."""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import UNDATED_FORMS, parse_time
from inarjax.inputs.cells.kinds import Kind
from inarjax.inputs.cells.periods import read_labels
from inarjax.inputs.cells.vocabulary import is_statistic_name, name_key, time_part
from inarjax.inputs.notes import Notes, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import Table

# A word before or after the period, as in "Sales 2024-01", or the X that R puts before a digit.
_WORDED = (
    re.compile(r"(?P<word>X)(?P<period>\d.*)"),
    re.compile(r"(?P<word>[^\W\d_]+(?:[ _][^\W\d_]+)*?)[ _.:/-]+(?P<period>\w.*)"),
    re.compile(r"(?P<word>\D+?)[ _.:/(-]*(?P<period>\d[^)]*)\)?"),
    re.compile(r"(?P<period>.*\d)[ _.:/-]+(?P<word>\D+)"),
)
_ALIKE = {"part": "month", "month and number": "month"}


class Heading(NamedTuple):
    """A name that holds a period. Those of one `family` are spelled alike."""

    period: str
    family: tuple[str, str]


@functools.lru_cache(1 << 16)
def _heading(name: str) -> Heading | None:
    readings = [(name, "")]
    readings += [(m["period"], m["word"]) for each in _WORDED if (m := each.fullmatch(name))]
    for period, word in readings:
        # R also turns hyphens into dots.
        for text in (period, period.replace(".", "-")):
            time = parse_time(text)
            if not time or (name[:1] == "X" and not word and len(name) > 4):
                continue
            # After any word, a small number is more likely to tell series apart.
            if word and time.form == "number" and not re.match(r"(19|20)\d\d", text):
                break
            own = re.sub(r"[\d\W_]", "", text.casefold()) if time.form == "numbered" else ""
            if time.form == "number":
                own = str(len(str(int(time.value)))) if time.value >= 1000 else ""
            return Heading(text, (_ALIKE.get(time.form, time.form), f"{name_key(word)} {own}"))
    return None


def period_texts(names: Sequence[str]) -> tuple[list[str], str]:
    """The periods in these column names, and what a column of such texts would be called."""
    texts = [heading.period if (heading := _heading(name)) else name for name in names]
    serial = all(re.fullmatch(r"[34]\d{4}", text) for text in texts)
    return texts, "date" if serial else ""


def named_headings(table: Table, names: Sequence[str]) -> list[int]:
    """The columns of periods that `time_col` gives as FIRST..LAST or one by one, if it does."""
    titles = {name_key(table.title(column)) for column in range(len(table.names))} if names else ()
    if len(names) == 1 and name_key(names[0]) not in titles and ".." in names[0]:
        first, last = sorted(table.find(names[0].split("..", 1), "time_col"))
        columns = list(range(first, last + 1))
        runs = _families(table, columns).values()
        return next((run for run in runs if run[0] == first and run[-1] == last), columns)
    families = {heading and heading.family for heading in map(_heading, names)}
    if len(names) > 1 and len(families) == 1 and None not in families:
        return sorted(table.find(names, "time_col"))
    return []


def dated_headings(table: Table, free: Sequence[int]) -> list[int]:
    # Beside a column of dates, names such as 2020-01 are cohorts or part numbers.
    leading = [c for c in free if c == 0 or time_part(table.names[c])]
    if any(table.kinds[column] == Kind.DATE for column in leading):
        return []
    return period_headings(table, [c for c in free if not table.names[c].isdecimal()], dated=True)


def period_headings(table: Table, free: Sequence[int], *, dated: bool) -> list[int]:
    """The longest run of names that are periods of one spelling: dates, or any such as "d_1"."""
    families = _families(table, free)
    runs = [run for (form, _), run in families.items() if not dated or form not in UNDATED_FORMS]
    runs = [run for run in runs if any(table.kinds[c] != Kind.TEXT for c in run)] or runs
    run = max(runs, key=len, default=[])
    numeric = [c for c in free if table.kinds[c] == Kind.NUMBER]
    counted = sum(not is_statistic_name(table.names[c]) for c in numeric)
    timed = any(time_part(table.names[c]) for c in free)
    if len(run) < max(2, counted / 2 if timed else min(counted / 2, 4)):
        return []
    periods = period_texts([table.names[c] for c in run])[0]
    for other in runs:
        if other is not run and period_texts([table.names[c] for c in other])[0] == periods:
            first, last = table.title(run[0]), table.title(run[-1])
            raise InputError(
                f"Both {quoted(first)} and {quoted(table.title(other[0]))} begin a run of periods. "
                f"Name the one with the counts, as in {spelled('time_col', f'{first}..{last}')}."
            )
    return run


def are_plainly_periods(
    table: Table, run: Sequence[int], free: Sequence[int], *, counter: bool
) -> bool:
    """Whether undated names cannot well be those of series: a run of years, months or weeks.

    Beside a `counter` of rows, which may number the days of each year, years are not enough.
    """
    if not run:
        return False
    texts, name = period_texts([table.names[column] for column in run])
    labels = read_labels(texts, name, Options(), Notes())
    if labels.form != "integer":
        return len(labels.values) == len(run) > 2 and run[0] != free[0]
    numbers = np.array(list(labels.values.values()))
    if len(numbers) > 1 and numbers.min() > 1800 and numbers.max() < 2200:
        labelled = any(table.kinds[c] == Kind.TEXT for c in free)
        bare = not counter and (table.names[run[0]].isdecimal() or run[0] != free[0])
        return (labelled or bare) and bool((np.abs(np.diff(numbers)) == 1).all())
    wordy = labels.example.strip("0123456789 ._-")[1:] != ""
    return labels.unit in ("week", "month") and wordy and run[0] != free[0] and len(run) > 2


def _families(table: Table, columns: Sequence[int]) -> dict[tuple[str, str], list[int]]:
    families = defaultdict(list)
    for column in columns:
        if heading := _heading(table.names[column]):
            families[heading.family].append(column)
    return families
