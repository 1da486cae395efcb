"""A panel with its censored counts filled in, for whatever takes the counts as exact."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from inarjax.estimation.estimates import Estimates
from inarjax.joint.imputation import Imputation
from inarjax.panels.panel import CENSORED, RECORDED, Panel
from inarjax.prediction.track_record import learnt_sample
from inarjax.runtime.schedule import Rows, map_blocks


def _with_values(panel: Panel, matrix: Float[np.ndarray, "series time"]) -> Panel:
    values: Any = matrix
    if isinstance(panel.values, tuple):
        values = tuple(row[:length] for row, length in zip(matrix, panel.lengths, strict=True))
    return replace(panel, values=values)


def as_recorded(panel: Panel) -> Panel:
    return (
        _with_values(panel, panel.covariates[RECORDED]) if RECORDED in panel.covariates else panel
    )


def with_counts_imputed(estimates: Estimates, *, drawn: bool = False) -> Estimates:
    """Each is its expected value under the fit; or `drawn`, which keeps the counts' spread too."""
    panel = as_recorded(estimates.panel)
    if CENSORED not in panel.covariates:
        return estimates
    estimates = replace(estimates, panel=panel)
    recorded = panel.block(np.arange(len(panel))).astype(np.float32)
    counts = recorded.copy()

    def work(block: Rows) -> None:
        for model, rows, params in estimates.groups(block):
            sample = learnt_sample(estimates, model, rows)
            own = counts[rows, : sample.values.shape[1]]
            marked = panel.covariates[CENSORED][rows, : own.shape[1]] == 1
            own[marked & (own == 0) & np.isnan(sample.values)] = np.nan  # as the fit left them out
            if sample.censored is not None:
                sample = replace(sample, censored=sample.censored & (sample.values >= 0))
                with np.errstate(all="ignore"):
                    found = Imputation.as_recorded(sample).under(model, sample, params, drawn)
                    own[found.cells] = found.draws if drawn else found.rounded_means
            counts[rows, : own.shape[1]] = own

    for _ in map_blocks(work, panel.lengths, estimates.device):
        pass
    panel = replace(
        _with_values(panel, counts), covariates={**panel.covariates, RECORDED: recorded}
    )
    return replace(estimates, panel=panel)
