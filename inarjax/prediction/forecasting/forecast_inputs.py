"""From the arguments of `Fit.forecast` to the counts before its origin and the covariates after."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.inputs.notes import Notes, counted
from inarjax.inputs.options import spelled
from inarjax.inputs.regressors import Columns
from inarjax.inputs.regressors.attaching import set_aside
from inarjax.inputs.regressors.closures import (
    NO_ROWS,
    bridged,
    either,
    on_dates,
)
from inarjax.inputs.regressors.effects import check_periods, check_series, oriented
from inarjax.inputs.regressors.gaps import doubt_absent_rows, first_place
from inarjax.inputs.regressors.kept import kept_table
from inarjax.inputs.regressors.later import Later, with_later
from inarjax.inputs.regressors.supplied import Supplied, only, placed
from inarjax.models.status import Status
from inarjax.panels.panel import CENSORED, CLOSED, EXPOSURE, UNAVAILABLE, Panel, compact
from inarjax.prediction.continuation import Continued, constant_levels, continued, read_newer
from inarjax.prediction.factor_filter import with_factor_read
from inarjax.prediction.newer_wild_counts import with_wild_counts_marked


def _refuse_stale_constants(joined: Continued) -> None:
    rows, level = constant_levels(joined.fitted)
    stale = rows[(np.abs(joined.estimates.panel.block(rows) - level[:, None]) > 0).any(1)]
    joined.estimates.status[stale] = Status.TOO_SHORT
    joined.estimates.message[stale] = "it was constant when fitted: fit it again"


def supplied_for(
    panel: Panel, later: Later, exog: Any, exposure: Any, layout: dict[str, Any], notes: Notes
) -> Supplied:
    """The arguments that give values for periods after the fitted ones."""
    wanted = later.wanted(exposure)
    if exog is not None and not wanted:
        raise InputError("the model was fitted without covariates, so exog has no use")
    marks = later.closures.marks, later.available.marks, later.censored.marks
    supplied = oriented(Supplied.of(panel, layout, exog, exposure, *marks, wanted), panel, notes)
    # Marks of stock that are only in order have gone with the newer counts.
    in_order = (each for each in supplied.in_order if each[0] not in (UNAVAILABLE, CENSORED))
    supplied = replace(supplied, in_order=tuple(in_order))
    check_series(supplied, panel, notes)
    return supplied


def values_ahead(panel: Panel, later: Later, table: Panel, known: Any, notes: Notes) -> Columns:
    """The values in a table of the periods after `panel`, for all but the `known` columns.

    What it lacks may have been in the tables of the fit.
    """
    given = {*known, *table.covariates} - {CLOSED}
    exposures = {EXPOSURE, later.regressors.exposure or EXPOSURE}
    given |= exposures if given & exposures else set()
    kept = kept_table(panel, panel.shape[1], table.shape[1], but=given)
    held = {**kept.covariates, **table.covariates}
    needed = [name for name in later.wanted(held.get(EXPOSURE)) if name not in known]
    if missing := [name for name in needed if name not in held]:
        raise InputError(
            f"the forecast needs the next {table.shape[1]} values of "
            f"{', '.join(map(repr, missing))}: pass them as exog= / --future"
        )
    columns, earlier = later.values(table), later.values(kept)
    closures = [CLOSED, *filter(None, [later.closures.column])]
    gaps = only(
        table, [n for n in (*dict(later.regressors.categories), *closures) if n not in known]
    )
    shut = on_dates(later.closures.dates, panel.time, panel.shape[1] + np.arange(table.shape[1]))
    if NO_ROWS in later.closures.dates and table._unlisted is not None:
        shut |= table._unlisted
    gaps = replace(
        gaps, _no_row={name: compact(cells) & ~shut for name, cells in gaps._no_row.items()}
    )
    doubt_absent_rows(panel, gaps, closures, panel.shape[1], notes)
    closed = either(table.shape, columns.pop(CLOSED, None), earlier.pop(CLOSED, None), shut)
    return (
        earlier
        | columns
        | ({CLOSED: closed} if closed is not None and compact(closed).any() else {})
    )


def _unknown_at_end(estimates: Estimates) -> int:
    """How many of the last periods reach back to all that lack a count and a covariate."""
    panel, names = estimates.panel, [*estimates.spec.regressors.given, EXPOSURE]
    columns = (compact(panel.covariates[name]) for name in names if name in panel.covariates)
    unknown = np.any([np.isnan(each[:, : panel.shape[1]]).any(0)[::-1] for each in columns], 0)
    if not unknown.any():
        return 0
    return (
        int(np.flatnonzero(unknown[: panel._observed()[:, ::-1].argmax(1).max()]).max(initial=-1))
        + 1
    )


def with_future(
    estimates: Estimates, steps: int, later: Later, supplied: Supplied, notes: Notes, newer: int = 0
) -> tuple[Estimates, Columns]:
    """Every covariate of the model in the next periods, and which of those are closed.

    What is supplied also fills in those that the panel lacks in its last periods, of which `newer`
    came after the fit.
    """
    panel, regressors, earlier = estimates.panel, estimates.spec.regressors, newer
    if supplied.tables and not supplied.in_order and panel.time is not None:
        earlier = max(newer, _unknown_at_end(estimates))
    rows = np.arange(len(panel))
    table = supplied.on(panel, panel.shape[1] - earlier, earlier + steps, earlier)
    if earlier and table.covariates:
        past = later.values(placed(table, rows, np.arange(earlier)[None]), unknown=True)
        panel = with_later(panel, past, panel.lengths - earlier, overwrite=False)
        estimates = replace(estimates, panel=(panel := set_aside(panel, regressors)))
    if newer and panel._kept:
        past = later.values(kept_table(panel, panel.shape[1] - newer, newer, whole=False), True)
        panel = with_later(panel, past, panel.lengths - newer, overwrite=False)
        estimates = replace(estimates, panel=(panel := set_aside(panel, regressors)))
    if earlier:
        table = placed(table, rows, earlier + np.arange(steps)[None])
    future = values_ahead(panel, later, table, (), notes)
    for name in UNAVAILABLE, CENSORED:  # the forecast is of what there would be to count
        future.pop(name, None)
    ends = panel.lengths[:, None] if np.ptp(panel.lengths) else panel.lengths[:1, None]
    if CLOSED in future:
        last = {
            n: np.take_along_axis(panel.covariates[n], np.maximum(panel.lengths[:, None] - 1, 0), 1)
            for n in future
            if n != CLOSED
        }
        future |= bridged({name: future[name] for name in last}, future[CLOSED], last)
    terms = regressors.built_in(ends + np.arange(steps), panel.time)
    return estimates, future | {name: np.broadcast_to(t, table.shape) for name, t in terms.items()}


def doubt_availability(joined: Continued, later: Later, notes: Notes) -> None:
    """Where the fit knew which periods were available or censored, and nothing says so now."""
    cut = later.censored
    told = cut.dates or cut.marks is not None or cut.column in joined.new.covariates
    if (later.regressors.censors or cut.column) and not told:
        notes.doubt(
            "Nothing says which of the newer counts are censored, so none is. "
            f"Give {spelled('censored')}."
        )
    known, length = joined.fitted.panel._unavailable, joined.estimates.panel.shape[1]
    told = later.available.column in joined.new.covariates or later.available.marks is not None
    if told or (later.closures.marks is not None and not later.available.column):
        return
    if later.available.column or (known is not None and known.shape[1] < length):
        notes.doubt(
            "Nothing says where the newer counts were available, so all are taken as they are. "
            f"Give {spelled('available')}."
        )


def _doubt_newer(
    joined: Continued, panel: Panel, later: Later, supplied: Supplied, notes: Notes
) -> None:
    """Say where the newer counts cannot be used as the fitted ones were."""
    first, regressors = int(joined.fitted.panel.lengths.min()), later.regressors
    apart = {name for table in supplied.tables for name in table.covariates}
    known = {*joined.new.covariates, *apart, *panel._kept}
    if (column := regressors.closed_by) and column not in known:
        notes.doubt(f"The newer counts have no column {column!r}, so they are taken as open.")
    doubt_availability(joined, later, notes)
    if not joined.fitted.spec.models[0].predictor.levels or first >= panel.shape[1]:
        return
    names = [name for name in (*regressors.given, EXPOSURE) if name in panel.covariates]
    lost = np.zeros((len(panel), panel.shape[1] - first), bool)
    for name in names:
        lost |= np.isnan(compact(panel.covariates[name])[:, first:])
    lost &= panel._observed()[:, first:] & (
        np.arange(first, panel.shape[1]) >= joined.fitted.panel.lengths[:, None]
    )
    if lost.any():
        sources = ", ".join(map(repr, [*regressors.sources, *filter(None, [regressors.exposure])]))
        notes.doubt(
            f"The level does not learn from {counted(int(lost.sum()), 'newer count')}, such as "
            f"{first_place(panel, lost, first)}, for want of covariates. Give {sources} in data= / "
            "--data, or for those periods too in exog= / --future."
        )


def forecast_inputs(
    estimates: Estimates,
    steps: int,
    layout: dict[str, Any],
    data: Any = None,
    exog: Any = None,
    exposure: Any = None,
    closed: Any = None,
    available: Any = None,
    censored: Any = None,
) -> tuple[Estimates, Columns]:
    """The estimates with a panel that runs to the origin, and the covariates after it."""
    later = Later.of(estimates.spec.regressors, closed, available, censored)
    notes, joined, newer = Notes(), None, 0
    if data is not None:
        joined = continued(estimates, read_newer(data, estimates.panel, later, layout), later)
        estimates = joined.estimates
        newer = max(int((estimates.panel.lengths - joined.fitted.panel.lengths).max()), 0)
    elif any(isinstance(each.marks, np.ndarray) for each in (later.available, later.censored)):
        raise InputError("available and censored mark the newer counts in data=, which is missing")
    supplied = supplied_for(estimates.panel, later, exog, exposure, layout, notes)
    check_periods(supplied, estimates.panel, estimates.panel.shape[1], notes)
    estimates, future = with_future(estimates, steps, later, supplied, notes, newer)
    if joined is not None:
        estimates = with_wild_counts_marked(estimates, joined.fitted)
        estimates = with_factor_read(estimates, joined.fitted)
        _refuse_stale_constants(joined._replace(estimates=estimates))
        _doubt_newer(joined, estimates.panel, later, supplied, notes)
    notes.warn()
    return estimates, future
