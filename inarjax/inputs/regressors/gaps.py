"""Speak up where missing covariates, or gaps in the counts, keep counts from being explained."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from inarjax.errors import InputError
from inarjax.inputs.notes import Notes, counted, quoted
from inarjax.inputs.options import spelled
from inarjax.inputs.regressors.closures import NO_ROWS, WEEKDAYS
from inarjax.inputs.regressors.terms import Regressors
from inarjax.panels.panel import CENSORED, UNAVAILABLE, Panel, compact

_FEWEST_ZEROS = 5
_SAMPLE_SERIES = 2000
_CHANCE = 0.01
_OWN_TABLE = f"Give the covariates for every period in a table of their own: {spelled('exog')}."


def _titled(name: str) -> str:
    return quoted(name.strip("()"))


def first_place(panel: Panel, cells: Bool[np.ndarray, "#series time"], first: int = 0) -> str:
    """The first of these cells, whose columns start at the position `first`."""
    row, column = np.unravel_index(cells.argmax(), cells.shape)
    position = first + int(column)
    when = f"position {position}" if panel.time is None else panel.time.label(position)
    return (
        when if len(cells) == 1 or len(panel) == 1 else f"{when} in {quoted(panel.name(int(row)))}"
    )


def with_constant_exposure(table: Panel, name: str) -> Panel:
    """An exposure that is the same in all of a series' rows, such as a population, always holds."""
    if name not in table._no_row or name in table._labels:
        return table
    values, no_row = table.covariates[name], table._no_row[name]
    usual = np.fmin.reduce(values, axis=1, keepdims=True)
    filled = no_row & ((values == usual) | no_row).all(1, keepdims=True)
    return replace(
        table,
        covariates={**table.covariates, name: np.where(filled, usual, values)}
        if filled.any()
        else table.covariates,
        _no_row={**table._no_row, name: no_row & ~filled},
    )


def refuse_filled_zeros(panel: Panel, table: Panel) -> None:
    """A count without a row is a zero, and to leave out only zeros would bias the fit."""
    for name, no_row in table._no_row.items():
        if compact(no_row).any() and (cells := no_row & panel._observed()).any():
            raise InputError(
                f"{counted(int(cells.sum()), 'period')} with no row, such as "
                f"{first_place(panel, cells)}, count as zero but have no {_titled(name)}, and a "
                f"fit without them would be too high. {_OWN_TABLE}"
            )


def refuse_the_counts(panel: Panel, table: Panel) -> None:
    """A table of covariates may hold the counts too, if it was cut from the same frame."""
    rows = np.arange(min(len(panel), _SAMPLE_SERIES // 100)) if table.covariates else np.arange(0)
    seen = (counts := panel.block(rows)) == counts
    for name, values in table.covariates.items():
        own = values[rows, : counts.shape[1]][seen]
        if np.array_equal(own, counts[seen]) and len(np.unique(own)) > 2:
            raise InputError(f"The covariate {_titled(name)} holds the counts: leave it out.")


def doubt_missing(panel: Panel, table: Panel, notes: Notes) -> None:
    """Count the counts that a missing covariate leaves out, and refuse if they are the zeros."""
    for name, values in table.covariates.items():
        if not (unknown := np.isnan(compact(values))).any():
            continue
        observed = panel._observed()
        lost = unknown & observed
        lost[:, 0] = False  # it is only conditioned on in any case
        if not len(rows := np.flatnonzero(lost.any(1))):
            continue
        zero, kept = np.zeros(lost.shape, bool)[rows], (observed & ~unknown)[rows]
        counts = panel.block(rows)
        zero[:, : counts.shape[1]] = counts == 0
        # Zeros before the first known value, or after the last, may be those of an unlisted item.
        between = (
            np.logical_or.accumulate(kept, 1) & np.logical_or.accumulate(kept[:, ::-1], 1)[:, ::-1]
        )
        among = lost[rows] & between
        if among.sum() >= _FEWEST_ZEROS and zero[among].all() and not zero[kept].any():
            raise InputError(
                f"{_titled(name)} is missing just where the count is zero, such as "
                f"{first_place(panel, lost)}, and a fit without those would be too high. "
                f"{_OWN_TABLE}"
            )
        notes.doubt(
            f"Left out {counted(int(lost.sum()), 'count')} in {len(rows):,} series because "
            f"{_titled(name)} is missing there, such as {first_place(panel, lost)}."
        )


def doubt_absent_rows(
    panel: Panel, table: Panel, closures: Sequence[str], first: int, notes: Notes
) -> None:
    """Categories and closures whose table lists ordinary periods too, but not all of them.

    `table` starts at the position `first`. Of the panel's periods only those with a count matter.
    """
    for name, no_row in table._no_row.items():
        if (cells := compact(no_row)).any() and not first:
            cells = cells & panel._observed()
        if cells.any():
            state = {UNAVAILABLE: "available", CENSORED: "not censored"}.get(name, "open")
            title = "available" if name == UNAVAILABLE else name
            notes.doubt(
                f"The table with {_titled(title)} has no row for "
                f"{counted(int(cells.any(0).sum()), 'period')}, such as "
                f"{first_place(panel, cells, first)}, so they are taken as "
                f"{state if name in closures else 'blank'}."
            )


def doubt_season(panel: Panel, model: Regressors, notes: Notes) -> None:
    time = panel.time
    for season, _ in model.seasons:
        if time and time.unit == "business_day" and time.step == 1 and season in (7, 365, 365.25):
            notes.doubt(
                f"The periods are business days, five to a week, so a season of {season:g} does "
                f"not follow the calendar. Give {spelled('season', round(season * 5 / 7))}."
            )
        elif season == int(season) and 3 * season <= panel.shape[1]:
            _doubt_phase(panel, int(season), notes)


def _doubt_phase(panel: Panel, season: int, notes: Notes) -> None:
    """A phase that is missing in every cycle, more often than chance would have it."""
    some = panel.take(np.arange(0, len(panel), -(-len(panel) // _SAMPLE_SERIES)))
    observed = some._observed()
    span = (
        np.logical_or.accumulate(observed, 1)
        & np.logical_or.accumulate(observed[:, ::-1], 1)[:, ::-1]
    )
    if some._closed is not None:
        span &= ~some._closed[:, : span.shape[1]]

    def by_phase(cells: np.ndarray) -> np.ndarray:
        whole = np.pad(cells, ((0, 0), (0, -cells.shape[1] % season)))
        return whole.reshape(len(cells), -1, season).sum(1)

    seen, cycles = by_phase(observed), by_phase(span)
    others = np.where(seen > 0, cycles, 0).sum(1, keepdims=True)
    missing = (others - seen.sum(1, keepdims=True) + 1) / (others + 1)
    hidden = (seen == 0) & (cycles >= 3) & (missing**cycles < _CHANCE / seen.size)
    if not hidden.any():
        return
    row, phase = map(int, np.unravel_index(hidden.argmax(), hidden.shape))
    time, when = panel.time, f"at position {phase} and every {season} periods after it"
    remedy = f"name those periods with {spelled('closed')}"
    if time and (time.unit, time.step, season) == ("day", 1, 7):
        day = WEEKDAYS[(time.start + phase + 3) % 7].title()
        when, remedy = f"on every {day}", f"give {spelled('closed', day)}"
    elif time:
        when = f"in {time.label(phase)} and every {season} periods after it"
        remedy += "" if panel._unlisted is None else f", or give {spelled('closed', NO_ROWS)}"
    whose = f" of {quoted(some.name(row))}" if len(panel) > 1 else ""
    if (more := hidden.any(1).sum() - 1) > 0:
        whose += f" and {'at least ' * (len(some) < len(panel))}{more:,} more series"
    notes.doubt(
        f"The count{whose} is missing {when}, so the count after it is never explained and the "
        f"season is not learnt there. If nothing can be counted then, {remedy}."
    )
