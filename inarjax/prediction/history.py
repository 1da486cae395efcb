"""A panel's past as a model conditions on it: with closed periods, and without alarms."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from inarjax.likelihood.sample import carried_over
from inarjax.models.model import Model
from inarjax.models.open_periods import distances
from inarjax.panels.panel import EXPOSURE, FACTOR, UNLEARNED, Panel, compact, take_rows
from inarjax.runtime.schedule import Rows

Cells = Float[np.ndarray, "rows time"]


def rows_of(
    matrix: Shaped[np.ndarray, "series time"], rows: Rows
) -> Shaped[np.ndarray, "#rows time"]:
    """`matrix[rows]`, as one row if all series share it."""
    return compact(take_rows(matrix, rows))


def closed_cells(panel: Panel, rows: Rows, length: int) -> Bool[np.ndarray, "rows time"]:
    """The closed periods of each series' own history."""
    if panel._closed is None:
        return np.zeros((len(rows), length), bool)
    within = np.arange(length) < panel.lengths[rows, None]
    return rows_of(panel._closed[:, :length], rows) & within


def stand_ins(panel: Panel, rows: Rows, length: int) -> Cells | None:
    """For each count that raised an alarm, the one that later lags see instead; else NaN."""
    marks = panel.covariates.get(UNLEARNED)
    return None if marks is None else marks[rows, :length]


def log_factors(
    model: Model, params: np.ndarray, columns: Mapping[str, np.ndarray], rows: Rows, length: int
) -> Float[np.ndarray, "rows length"]:
    """What covariates, exposure and factor add to the intercept in the first periods."""
    names = (name for name in (*model.covariates, EXPOSURE, FACTOR) if name in columns)
    own = {name: rows_of(columns[name][:, :length], rows) for name in names}
    logs = model.log_factors(params, own, slice(None))  # type: ignore[arg-type]
    return np.broadcast_to(0.0 if logs is None else logs, (len(rows), length))


def past_marks(panel: Panel) -> Cells:
    """A copy of the panel's stand-ins, with room for those of every period."""
    marks = np.full(panel.shape, np.nan)
    if (known := stand_ins(panel, np.arange(len(panel)), panel.shape[1])) is not None:
        marks[:, : known.shape[1]] = known
    return marks


def learnt_counts(panel: Panel, rows: Rows, values: Cells) -> Cells:
    """The counts `values` of these series, as a level sees them."""
    usual = stand_ins(panel, rows, values.shape[1])
    return values if usual is None else np.where(np.isnan(usual), values, np.nan)


def lag_counts(model: Model, panel: Panel, rows: Rows, values: Cells) -> Cells:
    """The counts `values` of these series, as the thinning of later periods sees them."""
    if (usual := stand_ins(panel, rows, values.shape[1])) is not None:
        values = np.where(np.isnan(usual + values), values, usual)
    if model.pauses and panel._closed is not None:
        return carried_over(values, closed_cells(panel, rows, values.shape[1]))
    return values


def lag_sources(model: Model, panel: Panel, rows: Rows) -> list[Int[np.ndarray, "rows time"]]:
    """For each lag, the period whose count it thins in each period; negative if there is none."""
    periods = np.arange(panel.shape[1])
    skipped = model.skipped(closed_cells(panel, rows, len(periods)))
    shape = len(rows), len(periods)
    return [np.broadcast_to(periods - each, shape) for each in distances(model.lags, skipped)]
