"""Newer observations and future covariates, lined up with a fit's series and periods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.inputs.reading import as_panel, has_columns
from inarjax.inputs.regressors import Columns, Regressors, as_column, column_names
from inarjax.inputs.regressors.attaching import set_aside
from inarjax.inputs.regressors.categories import Given, as_numbers, expanded
from inarjax.inputs.regressors.closures import Closures, marked, on_dates
from inarjax.inputs.regressors.given import dated_columns, given_columns, is_dated, placed
from inarjax.likelihood.sample import screen_counts
from inarjax.models.status import Status
from inarjax.panels.panel import CLOSED, EXPOSURE, Panel
from inarjax.runtime.schedule import Rows, map_blocks


def _matching_rows(old: Panel, new: Panel, strict: bool) -> Rows:
    """For each new series its row in the fit, or -1."""
    if new.names is None or (new.single and len(old) == 1):
        if len(new) != len(old):
            raise InputError(f"data has {len(new):,} unnamed series, but the fit has {len(old):,}")
        return np.arange(len(old))
    rows = np.array([old.row_of(name) if name in old else -1 for name in new.names])
    if strict and (rows < 0).all():
        raise InputError(f"none of the series in data, such as {new.names[0]!r}, is in the fit")
    return rows


def _offsets(old: Panel, new: Panel) -> Int[np.ndarray, " series"]:
    """The position of each series' first newer count among the fitted periods."""
    if old.time is not None and new.time is not None:
        return np.full(len(old), old.time.offset_of(new.time))
    # Without dates, data that begins with the fitted counts is the whole history.
    whole = all(
        len(b) >= len(a) and ((a == b[: len(a)]) | np.isnan(a)).all()
        for a, b in zip(old.values, new.values, strict=True)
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
    return replace(new, values=values, time=old.time or new.time, _labels={})


def _extended_covariates(estimates: Estimates, panel: Panel) -> Columns:
    length, columns = panel.shape[1], {}
    for name, known in estimates.panel.covariates.items():
        room = max(length - known.shape[1], 0)
        columns[name] = np.pad(known, ((0, 0), (0, room)), constant_values=np.nan)
    terms = estimates.spec.regressors.built_in(np.arange(length))
    return columns | {name: np.broadcast_to(term, panel.shape) for name, term in terms.items()}


class Continued(NamedTuple):
    """`estimates` are for the series of `new`, with a panel that runs to its end."""

    estimates: Estimates
    fitted: Estimates  # the same series, as they were fitted
    new: Panel
    offsets: Int[np.ndarray, " series"]

    def carried(self, names: Sequence[str], positions: Int[np.ndarray, "#series time"]) -> Given:
        """The covariates that came with the newer counts, at positions of the joined panel."""
        rows = np.arange(len(self.new))
        return placed(self.new, names, rows, positions - self.offsets[:, None], len(rows))


def read_newer(data: Any, names: Sequence[str], layout: dict[str, Any]) -> Panel:
    """With these covariates, if the data are a table."""
    if isinstance(data, Panel):
        return data
    if isinstance(data, np.ndarray) and data.shape[1:] == (1,):
        data = list(data)  # one newer period is no sign of a transposed array
    return as_panel(data, exog=names if has_columns(data) else None, **layout)


def continued(estimates: Estimates, new: Panel, *, strict: bool = True) -> Continued:
    """If `strict`, some series must be in both."""
    rows, regressors = _matching_rows(estimates.panel, new, strict), estimates.spec.regressors
    if np.array_equal(rows, np.arange(len(estimates))):
        fitted = replace(
            estimates, status=estimates.status.copy(), message=estimates.message.copy()
        )
    else:
        fitted = estimates.take(np.maximum(rows, 0))
    offsets = _offsets(fitted.panel, new)
    panel = _joined(fitted.panel, new, offsets)
    if new.names is None:
        panel = replace(panel, names=estimates.panel.names, ids=estimates.panel.ids)

    status, message = fitted.status, fitted.message
    for block, found in map_blocks(lambda block: screen_counts(new, block)[1], new.lengths):
        invalid = found.status > 0
        status[block[invalid]], message[block[invalid]] = Status.INVALID, found.message[invalid]
    status[rows < 0], message[rows < 0] = Status.INVALID, "the fit has no series of this name"
    result, marks = Continued(fitted, fitted, new, offsets), None
    if regressors.closed_by and regressors.closed_by in new.covariates:
        (marks,) = result.carried([regressors.closed_by], np.arange(panel.shape[1])[None]).values()
    panel = replace(panel, covariates=_extended_covariates(fitted, panel))
    return result._replace(estimates=replace(fitted, panel=set_aside(panel, regressors, marks)))


def constant_levels(estimates: Estimates) -> tuple[Rows, np.ndarray]:
    """The series that were constant when fitted, and their counts."""
    rows = np.flatnonzero(estimates.status == Status.CONSTANT)
    return rows, np.fmax.reduce(estimates.panel.block(rows), axis=1, initial=0)


def with_newer(estimates: Estimates, data: Any, layout: dict[str, Any]) -> Estimates:
    """The estimates for the series in `data`, with a panel that runs to its end."""
    names = column_names(estimates.spec.regressors.closed_by)
    joined, fitted, *_ = continued(estimates, read_newer(data, names, layout))
    rows, level = constant_levels(fitted)
    stale = rows[(np.abs(joined.panel.block(rows) - level[:, None]) > 0).any(1)]
    joined.status[stale] = Status.TOO_SHORT
    joined.message[stale] = "it was constant when fitted: fit it again"
    return joined


def _closures(regressors: Regressors, closed: Any) -> Closures:
    """Dates add to the fit's. Marks or a column take the place of its column."""
    dates, column, marks = Closures.of(closed)
    column = column or (regressors.closed_by if marks is None else None)
    return Closures((*regressors.closed, *dates), column, marks)


def wanted_columns(regressors: Regressors, exposure: Any, closed: Any) -> list[str]:
    """What a table of later periods must hold, given these arguments for them."""
    wanted = list(regressors.sources)
    if regressors.exposure is None and exposure is not None:
        raise InputError("the model was fitted without an exposure")
    if regressors.exposure is not None and exposure is None:
        wanted.append(regressors.exposure)
    return wanted + list(column_names(_closures(regressors, closed).column))


def future_covariates(
    estimates: Estimates,
    steps: int,
    exog: Any,
    exposure: Any,
    layout: dict[str, Any],
    closed: Any = None,
    carried: Given | None = None,
) -> Columns:
    """Every covariate of the model in the next periods, and which of those are closed.

    The built-in ones extend themselves. `carried` stands in for `exog`.
    """
    panel, regressors = estimates.panel, estimates.spec.regressors
    shape, wanted = (len(panel), steps), wanted_columns(regressors, exposure, closed)
    if exog is not None and not wanted:
        raise InputError("the model was fitted without covariates, so exog has no use")

    given = carried or {}
    if exog is not None and panel.time is not None and is_dated(exog, wanted):
        given = dated_columns(exog, wanted, panel, panel.shape[1], steps, layout)
    elif exog is not None:
        given = given_columns(exog, shape)
        if not hasattr(exog, "keys") and not hasattr(exog, "columns") and len(given) == len(wanted):
            given = dict(zip(wanted, given.values(), strict=True))
    if missing := [name for name in wanted if name not in given]:
        raise InputError(
            f"the forecast needs the next {steps} values of {', '.join(map(repr, missing))}: "
            "pass them as exog= / --future"
        )
    own = {name: given[name] for name in regressors.sources}
    columns = expanded(own, dict(regressors.categories))
    if (name := regressors.exposure) is not None:
        ahead = as_numbers(name, given[name]) if exposure is None else exposure
        columns[EXPOSURE] = as_column(ahead, "exposure", shape)
    positions = panel.lengths[:, None] + np.arange(steps)
    dates, name, marks = _closures(regressors, closed)
    shut = on_dates(dates, panel.time, positions)
    if (marks := marks if name is None else given[name]) is not None:
        shut |= marked(marks, shape)
    return columns | regressors.built_in(positions) | ({CLOSED: shut} if shut.any() else {})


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
    if data is not None:
        estimates = with_newer(estimates, data, layout)
    return estimates, future_covariates(estimates, steps, exog, exposure, layout, closed)
