"""Newer observations and future covariates, lined up with a fit's series and periods."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.inputs.reading import as_panel
from inarjax.inputs.regressors import Columns, as_column, as_columns, dated_columns, is_dated
from inarjax.likelihood.sample import screen_counts
from inarjax.models.status import Status
from inarjax.panels.panel import EXPOSURE, Panel
from inarjax.runtime.schedule import Rows, map_blocks


def _matching_rows(old: Panel, new: Panel) -> Rows:
    """For each new series its row in the fit, or -1."""
    if new.names is None or (new.single and len(old) == 1):
        if len(new) != len(old):
            raise InputError(f"data has {len(new):,} unnamed series, but the fit has {len(old):,}")
        return np.arange(len(old))
    rows = np.array([old.row_of(name) if name in old else -1 for name in new.names])
    if (rows < 0).all():
        raise InputError(f"none of the series in data, such as {new.names[0]!r}, is in the fit")
    return rows


def _joined(old: Panel, new: Panel) -> Panel:
    """Each series' fitted periods, then its newer ones, which win where they overlap."""
    if old.time is not None and new.time is not None:
        if (offset := old.time.offset_of(new.time)) < 0:
            new = replace(new, values=new.block(np.arange(len(new)))[:, -offset:])
        kept = [max(offset, 0)] * len(old)
    else:
        # Without dates, data that begins with the fitted counts is the whole history.
        pairs = zip(old.values, new.values, strict=True)
        whole = all(np.array_equal(a, b[: len(a)], equal_nan=True) for a, b in pairs)
        kept = [0] * len(old) if whole else old.lengths.tolist()
    values = tuple(
        np.concatenate([a[:keep], np.full(max(keep - len(a), 0), np.nan), b])
        for a, b, keep in zip(old.values, new.values, kept, strict=True)
    )
    ragged = len(set(map(len, values))) > 1
    return replace(new, values=values if ragged else np.array(values), time=old.time or new.time)


def _extended_covariates(estimates: Estimates, panel: Panel) -> Columns:
    length, columns = panel.shape[1], {}
    for name, known in estimates.panel.covariates.items():
        room = max(length - known.shape[1], 0)
        columns[name] = np.pad(known, ((0, 0), (0, room)), constant_values=np.nan)
    terms = estimates.spec.regressors.built_in(np.arange(length))
    return columns | {name: np.broadcast_to(term, panel.shape) for name, term in terms.items()}


def with_newer(estimates: Estimates, data: Any, layout: dict[str, Any]) -> Estimates:
    """The estimates for the series in `data`, with a panel that runs to its end."""
    new = data if isinstance(data, Panel) else as_panel(data, **layout)
    rows = _matching_rows(estimates.panel, new)
    chosen = estimates.take(np.maximum(rows, 0))
    panel = _joined(chosen.panel, new)
    if new.names is None:
        panel = replace(panel, names=estimates.panel.names, ids=estimates.panel.ids)
    fitted = chosen.panel.block(np.arange(len(rows)))
    level = np.fmax.reduce(fitted, axis=1, initial=0)

    def check(block: Rows) -> tuple[np.ndarray, ...]:
        values, found = screen_counts(new, block)
        return found.status, found.message, (np.abs(values - level[block, None]) > 0).any(1)

    status, message = chosen.status, chosen.message
    for block, (invalid, why, moved) in map_blocks(check, new.lengths):
        stale = block[moved & (status[block] == Status.CONSTANT)]
        status[stale], message[stale] = (
            Status.TOO_SHORT,
            "it was constant when fitted: fit it again",
        )
        status[block[invalid > 0]], message[block[invalid > 0]] = Status.INVALID, why[invalid > 0]
    status[rows < 0], message[rows < 0] = Status.INVALID, "the fit has no series of this name"
    panel = replace(panel, covariates=_extended_covariates(chosen, panel))
    return replace(chosen, panel=panel)


def future_covariates(
    estimates: Estimates, steps: int, exog: Any, exposure: Any, layout: dict[str, Any]
) -> Columns:
    """Every covariate of the model in the next periods. The built-in ones extend themselves."""
    panel, regressors = estimates.panel, estimates.spec.regressors
    shape, wanted = (len(panel), steps), list(regressors.given)
    if regressors.exposure is None and exposure is not None:
        raise InputError("the model was fitted without an exposure")
    if regressors.exposure is not None and exposure is None:
        wanted.append(regressors.exposure)
    if exog is not None and not wanted:
        raise InputError("the model was fitted without covariates, so exog has no use")

    given: Columns = {}
    if exog is not None and panel.time is not None and is_dated(exog, wanted):
        given = dated_columns(exog, wanted, panel, panel.shape[1], steps, layout)
    elif exog is not None:
        given = as_columns(exog, shape)
        if not hasattr(exog, "keys") and not hasattr(exog, "columns") and len(given) == len(wanted):
            given = dict(zip(wanted, given.values(), strict=True))
    if missing := [name for name in wanted if name not in given]:
        raise InputError(
            f"the forecast needs the next {steps} values of {', '.join(map(repr, missing))}: "
            "pass them as exog= / --future"
        )
    columns = {name: given[name] for name in regressors.given}
    if regressors.exposure is not None:
        ahead = given[regressors.exposure] if exposure is None else exposure
        columns[EXPOSURE] = as_column(ahead, "exposure", shape)
    return columns | regressors.built_in(panel.lengths[:, None] + np.arange(steps))
