"""Keep one version of each count, in a table that keeps their revisions."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import parse_time
from inarjax.inputs.cells.periods import as_stamps, read_labels
from inarjax.inputs.notes import Notes, counted, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.frames import cell_text
from inarjax.inputs.sources.table import Table, as_texts, combine_codes

UNVERSIONED, LATER = -1, -2


def _moments(texts: Sequence[str], name: str, options: Options) -> tuple[list[int], np.ndarray]:
    """Which texts are dates or numbers, such as "v2", and their values."""
    texts = [re.sub(r"(?i)^\s*(?:v|ver|version|r|rev|revision)[ ._-]*(?=\d)", "", t) for t in texts]
    times = {i: time for i, text in enumerate(texts) if (time := parse_time(text))}
    if all(time.form == "number" and abs(time.value) < 20_000 for time in times.values()):
        return list(times), np.array([time.value for time in times.values()], float)
    plain = Options(dayfirst=options.dayfirst, weeks=options.weeks)
    labels = read_labels(texts, "date", plain, Notes())
    stamps = as_stamps(labels, lambda i: f"{quoted(texts[i])} in {quoted(name)}", plain, Notes())
    return list(labels.values), stamps.values


def _up_to(as_of: Any, values: np.ndarray, name: str, options: Options) -> np.ndarray:
    """A date stands for the whole of its day."""
    text = cell_text(as_of.astype("M8[us]").item() if isinstance(as_of, np.datetime64) else as_of)
    known, limit = _moments([text], name, options)
    if not known or (limit.dtype.kind == "M") != (values.dtype.kind == "M"):
        example = values.max().astype("M8[D]") if values.dtype.kind == "M" else f"{values.max():g}"
        raise InputError(
            f"{spelled('as_of')} cannot be {quoted(text)}: the versions in {quoted(name)} are "
            f"such as '{example}'."
        )
    if values.dtype.kind == "M" and ":" not in text:
        return np.asarray(values < limit[0] + np.timedelta64(dt.timedelta(days=1)))
    return np.asarray(values <= limit[0])


def version_ranks(table: Table, column: int, options: Options) -> np.ndarray:
    """Each row's place in the order of the versions, or `UNVERSIONED`, or `LATER` than `as_of`."""
    (levels, codes), name = table.distinct(column), table.title(column)
    known, values = _moments(texts := as_texts(levels), name, options)
    if not known:
        raise InputError(f"The column {quoted(name)} holds no dates or numbers of versions.")
    ranks = np.full(len(texts), UNVERSIONED)
    ranks[known] = np.unique(values, return_inverse=True)[1]
    if options.as_of is not None:
        if not (early := _up_to(options.as_of, values, name, options)).any():
            raise InputError(
                f"No version is as early as {spelled('as_of', cell_text(options.as_of))}: the "
                f"first in {quoted(name)} is {quoted(texts[known[values.argmin()]])}."
            )
        ranks[np.array(known)[~early]] = LATER
    return ranks[codes]


def as_it_stood(table: Table, column: int, options: Options, notes: Notes) -> Table:
    """Without the rows that came after `as_of`."""
    later = version_ranks(table, column, options) == LATER
    if not later.any():
        return table
    notes.add(f"Set aside {counted(int(later.sum()), 'row')} of later versions.")
    return table.take(np.flatnonzero(~later))


def latest_rows(
    table: Table, column: int, keys: Sequence[np.ndarray], options: Options, notes: Notes
) -> np.ndarray:
    """The rows of the latest version among those with the same codes in `keys`."""
    ranks = version_ranks(table, column, options)
    if (lacking := ranks == UNVERSIONED).any():
        row = int(lacking.argmax())
        raise InputError(
            f"Row {table.rows[row]} has {quoted(table.cell(row, column))} in "
            f"{quoted(table.title(column))}, which is not a version like the others."
        )
    cells = combine_codes([np.zeros(len(table), np.int32), *keys, np.zeros(len(table), int)])[0]
    latest = np.zeros(len(table), ranks.dtype)
    np.maximum.at(latest, cells, ranks)
    kept = np.flatnonzero(ranks == latest[cells])
    last = quoted(table.cell(int(ranks.argmax()), column))
    notes.add(
        f"Took the latest version of each count, up to {last}, "
        f"and set aside {counted(len(table) - len(kept), 'earlier row')}."
    )
    return kept
