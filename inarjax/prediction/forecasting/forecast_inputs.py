"""From the arguments of `Fit.forecast` to the counts before its origin and the covariates after."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.inputs.notes import Notes, counted
from inarjax.inputs.regressors import Columns
from inarjax.inputs.regressors.attaching import set_aside
from inarjax.inputs.regressors.closures import (
    NO_ROWS,
    bridged,
    either,
    on_dates,
)
from inarjax.inputs.regressors.gaps import doubt_absent_rows, first_place
from inarjax.inputs.regressors.later import Later, with_later
from inarjax.inputs.regressors.supplied import Supplied, check_series, only, placed
from inarjax.models.status import Status
from inarjax.panels.panel import CLOSED, EXPOSURE, Panel, compact
from inarjax.prediction.continuation import Continued, constant_levels, continued, read_newer
from inarjax.prediction.factor_filter import with_factor_read
from inarjax.prediction.newer_wild_counts import with_wild_counts_marked


def _refuse_stale_constants(joined: Continued) -> None:
    rows, level = constant_levels(joined.fitted)
    stale = rows[(np.abs(joined.estimates.panel.block(rows) - level[:, None]) > 0).any(1)]
    joined.estimates.status[stale] = Status.TOO_SHORT
    joined.estimates.message[stale] = "it was constant when fitted: fit it again"


def supplied_for(
    panel: Panel, later: Later, exog: Any, exposure: Any, layout: dict[str, Any]
) -> Supplied:
    """The arguments that give values for periods after the fitted ones."""
    wanted = later.wanted(exposure)
    if exog is not None and not wanted:
        raise InputError("the model was fitted without covariates, so exog has no use")
    supplied = Supplied.of(panel, layout, exog, exposure, later.closures.marks, wanted)
    check_series(supplied, panel)
    return supplied


def values_ahead(panel: Panel, later: Later, table: Panel, known: Any, notes: Notes) -> Columns:
    """The values in a table of the periods after `panel`, for all but the `known` columns."""
    needed = [name for name in later.wanted(table.covariates.get(EXPOSURE)) if name not in known]
    if missing := [name for name in needed if name not in table.covariates]:
        raise InputError(
            f"the forecast needs the next {table.shape[1]} values of "
            f"{', '.join(map(repr, missing))}: pass them as exog= / --future"
        )
    columns = later.values(table)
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
    closed = either(table.shape, columns.pop(CLOSED, None), shut)
    return columns | ({CLOSED: closed} if closed is not None and compact(closed).any() else {})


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
    if earlier:
        table = placed(table, rows, earlier + np.arange(steps)[None])
    future = values_ahead(panel, later, table, (), notes)
    ends = panel.lengths[:, None] if np.ptp(panel.lengths) else panel.lengths[:1, None]
    if CLOSED in future:
        last = {
            n: np.take_along_axis(panel.covariates[n], np.maximum(panel.lengths[:, None] - 1, 0), 1)
            for n in future
            if n != CLOSED
        }
        future |= bridged({name: future[name] for name in last}, future[CLOSED], last)
    terms = regressors.built_in(ends + np.arange(steps))
    return estimates, future | {name: np.broadcast_to(t, table.shape) for name, t in terms.items()}


def _doubt_newer(
    joined: Continued, panel: Panel, later: Later, supplied: Supplied, notes: Notes
) -> None:
    """Say where the newer counts cannot be used as the fitted ones were."""
    first, regressors = int(joined.fitted.panel.lengths.min()), later.regressors
    apart = {name for table in supplied.tables for name in table.covariates}
    if (column := regressors.closed_by) and column not in {*joined.new.covariates, *apart}:
        notes.doubt(f"The newer counts have no column {column!r}, so they are taken as open.")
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
    data: Any,
    exog: Any,
    exposure: Any,
    closed: Any,
    layout: dict[str, Any],
) -> tuple[Estimates, Columns]:
    """The estimates with a panel that runs to the origin, and the covariates after it."""
    later, notes, joined, newer = Later.of(estimates.spec.regressors, closed), Notes(), None, 0
    if data is not None:
        joined = continued(estimates, read_newer(data, estimates.panel, later, layout), later)
        estimates = joined.estimates
        newer = max(int((estimates.panel.lengths - joined.fitted.panel.lengths).max()), 0)
    supplied = supplied_for(estimates.panel, later, exog, exposure, layout)
    estimates, future = with_future(estimates, steps, later, supplied, notes, newer)
    if joined is not None:
        estimates = with_wild_counts_marked(estimates, joined.fitted)
        estimates = with_factor_read(estimates, joined.fitted)
        _refuse_stale_constants(joined._replace(estimates=estimates))
        _doubt_newer(joined, estimates.panel, later, supplied, notes)
    notes.warn()
    return estimates, future
