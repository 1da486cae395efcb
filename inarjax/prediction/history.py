"""A panel's past as a model conditions on it: with closed periods, and without alarms."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Shaped

from inarjax.likelihood.sample import carried_over
from inarjax.models.model import Model
from inarjax.panels.panel import UNLEARNED, Panel, compact, take_rows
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


def lag_counts(model: Model, panel: Panel, rows: Rows, values: Cells) -> Cells:
    """The counts `values` of these series, as the thinning of later periods sees them."""
    if (usual := stand_ins(panel, rows, values.shape[1])) is not None:
        values = np.where(np.isnan(usual + values), values, usual)
    if model.pauses and panel._closed is not None:
        return carried_over(values, closed_cells(panel, rows, values.shape[1]))
    return values
