"""Say what a side table has marked, and speak up where it has no effect or the opposite one."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from inarjax.errors import InputError
from inarjax.inputs.cells.flags import negated
from inarjax.inputs.notes import Notes, counted, listed, quoted
from inarjax.inputs.options import spelled
from inarjax.inputs.regressors.events import is_listing
from inarjax.inputs.regressors.supplied import Supplied, aligned, is_lone
from inarjax.panels.matching import rows_in
from inarjax.panels.panel import CLOSED, MARKS, UNAVAILABLE, Panel, compact

Mask = Bool[np.ndarray, "#series time"]

_FEWEST_POSITIVE = 20  # counts in marked periods, from which the marks can be judged
_RARER = 0.1  # than in the marked periods, so few of the other periods' counts are positive
_OPPOSITE = {
    "closed": f"If true means available, give it as {spelled('available')}.",
    "unavailable": "If true means out of stock, call the column 'out_of_stock', or invert it.",
}
_SEVERAL = re.compile(r"(^|/ )(all\b|alle\b|\*|\(blank\))|[,;]", re.IGNORECASE)  # as an id


def _title(table: Panel) -> str:
    return listed([MARKS.get(name, name.strip("()")) for name in table.covariates], 3)


def unmatched_series(table: Panel, counts: Panel, notes: Notes) -> None:
    """For a table that has none of the series. Marks may well be of other series alone."""
    assert table.names is not None
    text = (
        f"are for the series {listed(table.names, 3)}, and the counts for others, such as "
        f"{quoted(counts.name(0))}"
    )
    if not set(table.covariates) <= set(MARKS):
        raise InputError(f"the covariates {text}")
    notes.doubt(f"The marks of {_title(table)} have no effect: they {text}.")


def _letters(name: object) -> str:
    """An id without the case, width and punctuation that a typist may get wrong."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(name)).casefold()))


def _doubt_unused_ids(table: Panel, counts: Panel, rows: np.ndarray, notes: Notes) -> None:
    """A table may cover other series too. But these ids were meant for some of the counts'."""
    assert table.names is not None
    own = {_letters(each) for ids in counts.ids.values() for each in ids.tolist()}
    own |= {_letters(name) for name in counts.names or ()}
    unused = np.setdiff1d(np.arange(len(table)), rows).tolist()
    meant = [
        name
        for name in (table.names[row] for row in unused)
        if _SEVERAL.search(name) or _letters(name) in own or name.count(" / ") < len(table.ids) - 1
    ]
    if meant:
        notes.doubt(
            f"The rows of {_title(table)} for {listed(meant, 3)} have no effect, as no series has "
            "that id. Give a row for each series that they hold for."
        )
    elif unused:
        others = listed([table.names[row] for row in unused], 3)
        notes.add(f"Set aside the rows of {_title(table)} for {others}, which have no counts.")


def check_series(supplied: Supplied, counts: Panel, notes: Notes) -> None:
    for table in supplied.tables:
        if not table.names or is_lone(table, counts):
            continue
        if ((rows := rows_in(counts, table)) < 0).all():
            unmatched_series(table, counts, notes)
        else:
            _doubt_unused_ids(table, counts, rows, notes)


def check_periods(supplied: Supplied, counts: Panel, first: int, notes: Notes) -> None:
    """For tables that are needed from the position `first` on."""
    for table in supplied.tables:
        marks = set(table.covariates) <= set(MARKS)
        if marks and all(np.isnan(compact(each)).all() for each in table.covariates.values()):
            notes.doubt(f"The table for {_title(table)} has no effect: it marks no period.")
        if table.time is None or counts.time is None:
            continue
        start = 0 if marks else first  # the fit's own marks may be given again
        listing = all(is_listing(table, name) for name in table.covariates)
        if supplied.reach(table, counts) <= start and (marks or (listing and first)):
            notes.doubt(
                f"The table for {_title(table)} has no effect: it has no row for "
                f"{counts.time.label(start)} or after it."
            )


def _positive(counts: Panel, marked: Mask) -> tuple[int, int, int, int]:
    """The positive counts and all counts: in the marked periods, then in the others."""
    values = (
        counts.block(np.arange(len(counts))) if isinstance(counts.values, tuple) else counts.values
    )
    marked = marked[:, : values.shape[1]]
    positive, seen = values > 0, values == values
    inside = [int(np.count_nonzero(each & marked)) for each in (positive, seen)]
    every = [int(np.count_nonzero(each)) for each in (positive, seen)]
    return inside[0], inside[1], every[0] - inside[0], every[1] - inside[1]


def _are_opposite(positive: int, seen: int, other_positive: int, other_seen: int) -> bool:
    """Whether the counts are in the marked periods, and hardly in any other."""
    rare = other_positive * seen <= _RARER * positive * other_seen
    return positive >= _FEWEST_POSITIVE and seen >= other_seen and rare


def oriented(supplied: Supplied, counts: Panel, notes: Notes) -> Supplied:
    """A table of closures that marks just the periods with counts is one of availability."""
    if any(UNAVAILABLE in table.covariates for table in supplied.tables):
        return supplied

    def checked(table: Panel) -> Panel:
        if set(table.covariates) != {CLOSED} or table.time is None or counts.time is None:
            return table
        marks = compact(aligned(table, counts, 0, counts.shape[1]).covariates[CLOSED])
        positive, seen, *_ = found = _positive(counts, marks == 1)
        if (marks == 0).any():  # the periods that it says nothing of are no evidence
            found = positive, seen, *_positive(counts, marks == 0)[:2]
        if not _are_opposite(*found) or 2 * seen < sum(_positive(counts, marks == 1)[1::2]):
            return table
        notes.doubt(
            "The table for 'closed' is true where there are counts, so it was taken to say where "
            f"each series was available. Giving it as {spelled('available')} says so."
        )
        no_row = {UNAVAILABLE: table._no_row[CLOSED]} if table._no_row else {}
        flags = negated(table.covariates[CLOSED], (), "closed", no_row.get(UNAVAILABLE, False))
        return replace(table, covariates={UNAVAILABLE: flags}, _no_row=no_row)

    return replace(supplied, tables=tuple(map(checked, supplied.tables)))


def doubt_marks(state: str, counts: Panel, marked: Mask, notes: Notes) -> None:
    """Marks that would leave out most of what was counted may say the opposite."""
    positive, _, other_positive, other_seen = _positive(counts, marked)
    if positive < _FEWEST_POSITIVE or positive <= other_positive:
        return
    share = positive / (positive + other_positive)
    text = f"{share:.0%} of the positive counts are in {state} periods. {_OPPOSITE[state]}"
    if other_seen >= _FEWEST_POSITIVE and _are_opposite(*_positive(counts, marked)):
        raise InputError(text)
    notes.doubt(text)


def _extent(marked: Mask) -> str:
    marked = compact(marked)
    periods = counted(int(np.count_nonzero(marked)), "period")
    return periods if len(marked) == 1 else f"{periods} in {marked.any(1).sum():,} series"


def note_marks(state: str, marked: Mask, later: Mask | None, notes: Notes) -> None:
    """How many periods of the counts are closed or unavailable, and how many `later` ones."""
    after = f", and {_extent(later)} after the counts" if later is not None and later.any() else ""
    notes.add(f"Took {_extent(marked)} as {state}{after}.")


def note_events(
    table: Panel, flags: Sequence[str], categories: Sequence[str], notes: Notes
) -> None:
    """How many periods each flag or category of a side table marks."""
    for name in filter(table.covariates.__contains__, (*flags, *categories)):
        values = compact(table.covariates[name])
        marked = values == 1 if name in flags else ~np.isnan(values)
        if not marked.all():
            notes.add(f"{quoted(name)} marks {_extent(marked)}.")
