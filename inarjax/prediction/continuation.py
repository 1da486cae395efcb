"""Newer counts and their covariates, lined up with a fit's series and periods."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from inarjax.errors import InputError
from inarjax.estimation.estimates import ARRAYS, Estimates
from inarjax.estimation.newcomers import admit
from inarjax.inputs.notes import Notes, counted
from inarjax.inputs.options import Options, checked
from inarjax.inputs.reading import read_counts
from inarjax.inputs.regressors.attaching import set_aside
from inarjax.inputs.regressors.closures import (
    NO_ROWS,
    either,
    excuse_absent_rows,
    on_dates,
    with_censored,
)
from inarjax.inputs.regressors.gaps import with_constant_exposure
from inarjax.inputs.regressors.later import Later, lengthened, with_later
from inarjax.inputs.regressors.supplied import Supplied, merged, placed
from inarjax.likelihood.sample import screen_counts
from inarjax.models.status import Status
from inarjax.panels.matching import rows_in
from inarjax.panels.panel import Panel
from inarjax.prediction.factor_filter import with_factor_read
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
    time = old.time._continued_by(new.time) if old.time else new.time
    panel = replace(new, values=values, time=time, _labels={}, _no_row={})
    length = panel.shape[1]
    return replace(
        panel,
        covariates={n: lengthened(each, length, np.nan) for n, each in old.covariates.items()},
        _closed=None if old._closed is None else lengthened(old._closed, length, False),
        _unavailable=old._unavailable,
        _kept=old._kept,
        _unlisted=None,
        _time_columns=new._time_columns or old._time_columns,
    )


def _without_history(panel: Panel, unseen: Bool[np.ndarray, " series"]) -> Panel:
    """The series that the fit lacks keep only what all series share."""

    def own(matrix: np.ndarray, nothing: Any) -> np.ndarray:
        shared = matrix.strides[0] == 0
        return matrix if shared else np.where(unseen[:, None], nothing, matrix)

    return panel._without(np.broadcast_to(unseen[:, None], panel.shape))._with_each_matrix(own)


class Continued(NamedTuple):
    """`estimates` are for the series of `new`, with a panel that runs to its end."""

    estimates: Estimates
    fitted: Estimates  # the same series, as they were fitted
    new: Panel
    unseen: Bool[np.ndarray, " series"]  # not in the fit: invalid, and with no fitted counts


def from_the_end_of(old: Panel, new: Panel, options: Options, notes: Notes) -> Panel:
    """Where no row means zero, so do the periods between two tables, unless they are too many."""
    if options.absent != "zero" or options.cumulative or old.time is None or new.time is None:
        return new
    if (gap := old.time.offset_of(new.time) - old.shape[1]) < 1:
        return new
    active = np.flatnonzero(np.r_[True, (np.asarray(old.values) > 0).any(0), True])
    if gap > 2 * np.diff(active).max():
        notes.doubt(
            f"Took the {counted(gap, 'period')} between the fitted counts and the newer ones as "
            "missing: the fitted counts have no such run of zeros."
        )
        return new
    positions = np.arange(-gap, new.shape[1])
    table = placed(new, np.arange(len(new)), positions[None])
    return replace(
        new,
        values=np.pad(np.asarray(new.values), ((0, 0), (gap, 0))),
        time=replace(
            old.time, start=old.time.start + old.shape[1] * old.time.step, length=len(positions)
        ),
        covariates=table.covariates,
        _no_row=table._no_row,
        _unlisted=np.pad(
            np.zeros(new.shape[1], bool) if new._unlisted is None else new._unlisted,
            (gap, 0),
            constant_values=True,
        ),
    )


def _with_own_marks(new: Panel, later: Later, layout: dict[str, Any]) -> Panel:
    """Marks of stock that have no periods are shaped like the newer counts."""
    given = Supplied.of(new, layout, available=later.available.marks, censored=later.censored.marks)
    return (
        merged(new, replace(given, tables=()).on(new, 0, new.shape[1])) if given.in_order else new
    )


def read_newer(data: Any, old: Panel, later: Later, layout: dict[str, Any]) -> Panel:
    """With the model's covariates, as far as the data have them."""
    if isinstance(data, Panel):
        return _with_own_marks(data, later, layout)
    if isinstance(data, np.ndarray) and data.shape[1:] == (1,):
        data = list(data)  # one newer period is no sign of a transposed array
    panel = read_counts(data, later.columns, layout, notes := Notes(), lenient=True, after=old.time)
    panel = excuse_absent_rows(panel, later.closures.dates, notes)
    panel = from_the_end_of(old, panel, checked(layout), notes)
    notes.warn()
    return _with_own_marks(panel, later, layout)


def continued(estimates: Estimates, new: Panel, later: Later, *, strict: bool = True) -> Continued:
    """If `strict`, some series must be in both, unless the fit is pooled."""
    if estimates.spec.models[0].ma and (
        later.censored.marks is not None or any(later.censored[:2])
    ):
        raise InputError("censored is not supported with ma: leave it out")
    regressors, admits = estimates.spec.regressors, estimates.spec.pool and bool(estimates.common)
    unseen = (rows := _matching_rows(estimates.panel, new, strict and not admits)) < 0
    if np.array_equal(rows, np.arange(len(estimates))):
        fitted = replace(estimates, **{name: getattr(estimates, name).copy() for name in ARRAYS})
    else:
        fitted = estimates.take(np.maximum(rows, 0))
    if unseen.any():
        fitted = replace(fitted, panel=_without_history(fitted.panel, unseen))
    status, message = fitted.status, fitted.message
    status[unseen], message[unseen] = Status.INVALID, "the fit has no series of this name"
    admitted = unseen & admits
    for block, found in map_blocks(lambda block: screen_counts(new, block)[1], new.lengths):
        invalid = found.status > 0
        status[block[invalid]], message[block[invalid]] = Status.INVALID, found.message[invalid]
        admitted[block[invalid]] = False

    offsets = _offsets(fitted.panel, new, ~unseen)
    panel = _joined(fitted.panel, new, offsets)
    if new.names is None:
        panel = replace(panel, names=estimates.panel.names, ids=estimates.panel.ids)
    positions = np.arange(panel.shape[1])
    terms = {
        n: np.broadcast_to(t, panel.shape)
        for n, t in regressors.built_in(positions, panel.time).items()
    }
    panel = replace(panel, covariates={**panel.covariates, **terms})
    if later.closures.dates:
        closed = on_dates(later.closures.dates, panel.time, positions)
        if NO_ROWS in later.closures.dates and panel.time is not None:
            closed |= positions < offsets[0]  # between the two tables
        closed &= positions >= fitted.panel.shape[1]
        panel = replace(panel, _closed=either(panel.shape, panel._closed, closed))
    if later.censored.dates:
        panel = with_censored(panel, later.censored.dates)
    table = new
    if regressors.exposure in new.covariates:
        table = with_constant_exposure(new, str(regressors.exposure))
    columns = later.values(table, unknown=new._observed() if table._no_row else False)
    panel = set_aside(with_later(panel, columns, offsets), regressors)
    if admits:  # a series that had no count when fitted is new too
        admitted |= (fitted.nobs == 0) & (status == Status.OK)
    if admitted.any():
        # A new item's mean is taken per unit of the factor.
        panel = with_factor_read(replace(fitted, panel=panel), fitted).panel
        admit(fitted, np.flatnonzero(admitted), panel, estimates)
    return Continued(replace(fitted, panel=panel), fitted, new, unseen)


def constant_levels(estimates: Estimates) -> tuple[Rows, np.ndarray]:
    """The series that were constant when fitted, and their counts."""
    rows = np.flatnonzero(estimates.status == Status.CONSTANT)
    return rows, np.fmax.reduce(estimates.panel.block(rows), axis=1, initial=0)
