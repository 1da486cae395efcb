"""Newer observations and future covariates, lined up with a fit's series and periods."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.inputs.notes import Notes, counted
from inarjax.inputs.reading import read_counts
from inarjax.inputs.regressors import Columns
from inarjax.inputs.regressors.attaching import set_aside
from inarjax.inputs.regressors.closures import (
    NO_ROWS,
    bridged,
    either,
    excuse_absent_rows,
    on_dates,
)
from inarjax.inputs.regressors.gaps import doubt_absent_rows, first_place, with_constant_exposure
from inarjax.inputs.regressors.later import Later, lengthened, with_later
from inarjax.inputs.regressors.supplied import Supplied, check_series, only, placed
from inarjax.likelihood.sample import screen_counts
from inarjax.models.status import Status
from inarjax.panels.matching import rows_in
from inarjax.panels.panel import CLOSED, EXPOSURE, Panel, compact
from inarjax.runtime.schedule import Rows, map_blocks


def _matching_rows(old: Panel, new: Panel, strict: bool) -> Rows:
    """For each new series its row in the fit, or -1."""
    if new.names is None or (new.single and len(old) == 1):
        if len(new) != len(old):
            raise InputError(f"data has {len(new):,} unnamed series, but the fit has {len(old):,}")
        return np.arange(len(old))
    rows = rows_in(new, old if set(old.ids) == set(new.ids) else replace(old, ids={}))
    if strict and (rows < 0).all():
        raise InputError(f"none of the series in data, such as {new.names[0]!r}, is in the fit")
    return rows


def _offsets(
    old: Panel, new: Panel, known: Bool[np.ndarray, " series"]
) -> Int[np.ndarray, " series"]:
    """The position of each series' first newer count among the fitted periods."""
    if old.time is not None and new.time is not None:
        return np.full(len(old), old.time.offset_of(new.time))
    # Without dates, data that begins with the fitted counts is the whole history.
    whole = all(
        len(b) >= len(a) and ((a == b[: len(a)]) | np.isnan(a)).all()
        for a, b, counts in zip(old.values, new.values, known, strict=True)
        if counts
    )
    return old.lengths * (not whole)


def _joined(old: Panel, new: Panel, offsets: Int[np.ndarray, " series"]) -> Panel:
    """Each series' fitted periods, then its newer ones, which win where they overlap."""

    def join(a: np.ndarray, b: np.ndarray, offset: int) -> np.ndarray:
        gap = np.full((*a.shape[:-1], max(offset - a.shape[-1], 0)), np.nan)
        return np.concatenate([a[..., : max(offset, 0)], gap, b[..., max(-offset, 0) :]], -1)

    values: Any
    if isinstance(old.values, tuple) or isinstance(new.values, tuple):
        values = tuple(map(join, old.values, new.values, offsets.tolist()))
        values = values if len(set(map(len, values))) > 1 else np.array(values)
    else:
        values = join(old.values, new.values, int(offsets[0]))
    panel = replace(new, values=values, time=old.time or new.time, _labels={}, _no_row={})
    length = panel.shape[1]
    return replace(
        panel,
        covariates={n: lengthened(each, length, np.nan) for n, each in old.covariates.items()},
        _closed=None if old._closed is None else lengthened(old._closed, length, False),
        _unlisted=None,
        _time_columns=new._time_columns or old._time_columns,
    )


def _without_history(panel: Panel, unseen: Bool[np.ndarray, " series"]) -> Panel:
    """The series that the fit lacks keep only what all series share."""

    def own(matrix: np.ndarray, nothing: Any) -> np.ndarray:
        shared = matrix.strides[0] == 0
        return matrix if shared else np.where(unseen[:, None], nothing, matrix)

    return replace(
        panel._without(np.broadcast_to(unseen[:, None], panel.shape)),
        covariates={name: own(matrix, np.nan) for name, matrix in panel.covariates.items()},
        _closed=None if panel._closed is None else own(panel._closed, False),
    )


class Continued(NamedTuple):
    """`estimates` are for the series of `new`, with a panel that runs to its end."""

    estimates: Estimates
    fitted: Estimates  # the same series, as they were fitted
    new: Panel
    unseen: Bool[np.ndarray, " series"]  # not in the fit: invalid, and with no fitted counts


def read_newer(data: Any, old: Panel, later: Later, layout: dict[str, Any]) -> Panel:
    """With the model's covariates, as far as the data have them."""
    if isinstance(data, Panel):
        return data
    if isinstance(data, np.ndarray) and data.shape[1:] == (1,):
        data = list(data)  # one newer period is no sign of a transposed array
    panel = read_counts(data, later.columns, layout, notes := Notes(), lenient=True, after=old.time)
    panel = excuse_absent_rows(panel, later.closures.dates, notes)
    notes.warn()
    return panel


def continued(estimates: Estimates, new: Panel, later: Later, *, strict: bool = True) -> Continued:
    """If `strict`, some series must be in both."""
    regressors = estimates.spec.regressors
    unseen = (rows := _matching_rows(estimates.panel, new, strict)) < 0
    if np.array_equal(rows, np.arange(len(estimates))):
        fitted = replace(
            estimates, status=estimates.status.copy(), message=estimates.message.copy()
        )
    else:
        fitted = estimates.take(np.maximum(rows, 0))
    if unseen.any():
        fitted = replace(fitted, panel=_without_history(fitted.panel, unseen))
    status, message = fitted.status, fitted.message
    status[unseen], message[unseen] = Status.INVALID, "the fit has no series of this name"
    for block, found in map_blocks(lambda block: screen_counts(new, block)[1], new.lengths):
        invalid = found.status > 0
        status[block[invalid]], message[block[invalid]] = Status.INVALID, found.message[invalid]

    offsets = _offsets(fitted.panel, new, ~unseen)
    panel = _joined(fitted.panel, new, offsets)
    if new.names is None:
        panel = replace(panel, names=estimates.panel.names, ids=estimates.panel.ids)
    positions = np.arange(panel.shape[1])
    terms = {n: np.broadcast_to(t, panel.shape) for n, t in regressors.built_in(positions).items()}
    panel = replace(panel, covariates={**panel.covariates, **terms})
    if later.closures.dates:
        closed = on_dates(later.closures.dates, panel.time, positions)
        if NO_ROWS in later.closures.dates and panel.time is not None:
            closed |= positions < offsets[0]  # between the two tables
        closed &= positions >= fitted.panel.shape[1]
        panel = replace(panel, _closed=either(panel.shape, panel._closed, closed))
    table = new
    if regressors.exposure in new.covariates:
        table = with_constant_exposure(new, str(regressors.exposure))
    columns = later.values(table, unknown=new._observed() if table._no_row else False)
    panel = set_aside(with_later(panel, columns, offsets), regressors)
    return Continued(replace(fitted, panel=panel), fitted, new, unseen)


def constant_levels(estimates: Estimates) -> tuple[Rows, np.ndarray]:
    """The series that were constant when fitted, and their counts."""
    rows = np.flatnonzero(estimates.status == Status.CONSTANT)
    return rows, np.fmax.reduce(estimates.panel.block(rows), axis=1, initial=0)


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
        _refuse_stale_constants(joined._replace(estimates=estimates))
        _doubt_newer(joined, estimates.panel, later, supplied, notes)
    notes.warn()
    return estimates, future


def with_newer(estimates: Estimates, data: Any, layout: dict[str, Any]) -> Estimates:
    """The estimates for the series in `data`, with a panel that runs to its end."""
    later = Later.of(estimates.spec.regressors)
    _refuse_stale_constants(
        joined := continued(estimates, read_newer(data, estimates.panel, later, layout), later)
    )
    return joined.estimates


def future_covariates(
    estimates: Estimates,
    steps: int,
    exog: Any,
    exposure: Any,
    layout: dict[str, Any],
    closed: Any = None,
) -> Columns:
    return forecast_inputs(estimates, steps, None, exog, exposure, closed, layout)[1]
