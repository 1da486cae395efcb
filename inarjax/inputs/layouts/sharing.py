"""Fill in, where a series has no row, the covariates that depend on the period alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from inarjax.panels.panel import Panel, compact


def _by_period(
    values: Float[np.ndarray, "series time"], no_row: Bool[np.ndarray, "series time"]
) -> Float[np.ndarray, " time"] | None:
    """The value in each period, if all series with a row have the same.

    Periods with a single row agree by default, so the covariate must vary among the others.
    """
    common = values[no_row.argmin(0), np.arange(values.shape[1])]
    for some in (slice(16), slice(None)):  # most covariates of their own differ at once
        same = (values[some] == common) | (np.isnan(values[some]) & np.isnan(common))
        if not (same | no_row[some]).all():
            return None
    rows = len(values) - np.count_nonzero(no_row, axis=0)
    shown = len(np.unique(common[rows > 1]))
    return common if shown >= min(len(np.unique(common[rows > 0])), 2) else None


def with_shared_covariates(panel: Panel, *, fill: bool) -> Panel:
    """Such a covariate becomes a broadcast, and lacks only the periods that no series has."""
    covariates, no_row = dict(panel.covariates), dict(panel._no_row)
    for name, values in panel.covariates.items():
        if len(compact(values)) == 1:
            continue
        absent = no_row.get(name, np.broadcast_to(False, values.shape))
        if not fill and (absent != absent[0]).any():
            continue
        if (common := _by_period(values, absent)) is not None:
            covariates[name] = np.broadcast_to(common, values.shape)
            if name in no_row:
                no_row[name] = np.broadcast_to(absent.all(0), values.shape)
    return replace(panel, covariates=covariates, _no_row=no_row)
