"""Set aside the rows of a table that are not data: blanks, totals and footnotes."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import parse_time
from inarjax.inputs.cells.kinds import Kind, is_total
from inarjax.inputs.cells.periods import GIVE_CONSECUTIVE
from inarjax.inputs.cells.vocabulary import name_key
from inarjax.inputs.notes import Notes, quoted, row_ranges
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import CODED_TEXT, TEXT, Table, as_texts

_LABEL_COLUMNS = 10
_FOOTER_ROWS = 500


def check_undated(
    table: Table,
    dated: np.ndarray,
    time: Sequence[int],
    values: Sequence[int],
    options: Options,
    notes: Notes,
) -> None:
    """Notes the rows that have no period, or raise if one of them looks like data."""
    positions = np.flatnonzero(~dated)
    rest = table.take(positions)
    kinds = rest.cell_kinds()
    blank = blank_rows(rest)
    counts = np.isin(kinds[list(values)], (Kind.NUMBER, Kind.CODE)).any(axis=0)
    # A covariate's text is data too, beside what was meant for a date.
    texts = [column for column in values if table.kinds[column] == Kind.TEXT]
    numbered = matching_rows(rest, time, lambda text: text.strip()[:1].isdigit())
    counts |= (kinds[texts] == Kind.TEXT).any(axis=0) & numbered
    total = total_rows(rest, range(len(rest.names))) & ~blank
    below = positions > np.flatnonzero(dated).max(initial=-1)
    if options.aggregate:
        # An event may lack its date, but a date that cannot be read needs a look.
        counts = (kinds != Kind.EMPTY).sum(axis=0) > (not table.typed and len(kinds) > 1)
        undated = (kinds[list(time)] == Kind.EMPTY).any(axis=0)
        undated |= ~matching_rows(rest, time, lambda text: any(map(str.isdigit, text)))
        undated |= matching_rows(rest, time, lambda text: is_unknown(text, options))
        undated &= counts & ~total
        report_rows(rest, undated, "no date, so not counted", notes, doubtful=True)
        counts, blank = counts & ~undated, blank | undated
    for row in np.flatnonzero(counts & ~total).tolist():
        text = " ".join(rest.cell(row, column) for column in time).strip()
        # Under the table, "Average" or an unlabelled sum is a summary; a bad date is not.
        if table.typed or not dated.any() or not below[row] or any(map(str.isdigit, text)):
            fault = (
                f"{quoted(text)}, which is not a period like the others" if text else "no period"
            )
            names = " and ".join(quoted(table.title(column)) for column in time)
            remedy = "Correct it."
            if not dated.any():
                remedy = (
                    f"If that is the column of periods, {GIVE_CONSECUTIVE}, in the table's order."
                )
            elif not options.aggregate and not any(map(str.isdigit, text)):
                remedy = f"Correct it. Undated events are left out by {spelled('aggregate')}."
            elif not options.aggregate and parse_time(text):
                remedy = f"Correct it. In another calendar, {GIVE_CONSECUTIVE}."
            elif options.aggregate and len(time) == 1:
                remedy = f"Correct it, or leave such rows out with {spelled('missing', text)}."
            raise InputError(
                f"Row {rest.rows[row]} has counts, but in {names} it has {fault}. {remedy}"
            )
    other = ~blank & ~total
    report_rows(rest, blank_rows(rest), "empty", notes)
    report_rows(rest, total, "totals", notes)
    report_rows(rest, other & below & ~counts, "footnotes", notes)
    report_rows(rest, other & (~below | counts), "no period", notes, doubtful=True)


def is_unknown(period: str, options: Options) -> bool:
    """Whether `missing` names this period, or its day."""
    own, *named = (re.sub(r"[t ]\d\d?:.*", "", name_key(t)) for t in (period, *options.missing))
    return own in named


def trim_footer(table: Table, notes: Notes) -> Table:
    """Drop the blanks, totals and footnotes that end a table with no column of periods."""
    if table.typed:
        return table
    end = len(table)
    while end:
        start = max(0, end - _FOOTER_ROWS)
        tail = table.take(np.arange(start, end))
        kinds = tail.cell_kinds()
        blank = blank_rows(tail)
        total = total_rows(tail, range(len(kinds)))
        note = (kinds[0] == Kind.TEXT) & ~np.isin(kinds, (Kind.NUMBER, Kind.CODE)).any(axis=0)
        # A series without counts, or a last count that is spoilt, is a word and not a sentence.
        note &= matching_rows(tail, [0], _is_sentence) | np.logical_or.accumulate(
            _after_data(blank, kinds)
        )
        kept = np.flatnonzero(~(blank | total | note))
        end = start + (kept[-1] + 1 if len(kept) else 0)
        gone = np.arange(start, start + len(tail)) >= end
        report_rows(tail, gone & total, "totals", notes, doubtful=True)
        report_rows(tail, gone & note & ~total, "footnotes", notes, doubtful=True)
        if len(kept):
            break
    return table.take(np.arange(end))


def blank_rows(table: Table) -> np.ndarray:
    """Which rows have nothing in them. A row that only names the series "NA" has something."""
    labelled = matching_rows(table, range(min(len(table.names), _LABEL_COLUMNS)), str.strip)
    return np.asarray(~labelled & ~table.cell_kinds().any(axis=0))


def total_rows(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Which rows say "Total" or the like in one of the first of these columns."""
    return matching_rows(table, columns[:_LABEL_COLUMNS], is_total)


def matching_rows(
    table: Table, columns: Sequence[int], test: Callable[[str], object]
) -> np.ndarray:
    """Which rows have text that passes `test` in one of these columns."""
    found = np.zeros(len(table), dtype=bool)
    for column in columns:
        if table.data.column(column).type in (TEXT, CODED_TEXT):
            levels, codes = table.distinct(column)
            found |= np.array([bool(test(text)) for text in as_texts(levels)], dtype=bool)[codes]
    return found


def _after_data(blank: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The blank rows that no number follows."""
    last = np.flatnonzero((kinds == Kind.NUMBER).any(axis=0)).max(initial=-1)
    return blank & (np.arange(len(blank)) > last)


def _is_sentence(text: str) -> bool:
    text = text.strip()
    return text.count(" ") > 2 or ":" in text or text.startswith(("*", "#", "`", "©"))


def report_rows(
    table: Table, chosen: np.ndarray, why: str, notes: Notes, *, doubtful: bool = False
) -> None:
    if not chosen.any():
        return
    first = int(chosen.argmax())
    cells = (table.cell(first, column) for column in range(min(len(table.names), 4)))
    text = " ".join(filter(None, cells))
    example = f", starting {quoted(text)}" if text else ""
    rows = row_ranges(table.rows[chosen].tolist())
    notes.add(f"Set aside {rows} ({why}){example}.", doubtful=doubtful)
