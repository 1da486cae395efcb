"""Wild counts among those that came after the fit, and earlier ones that these now support."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from inarjax.estimation.censoring import roughly_completed
from inarjax.estimation.estimates import Estimates
from inarjax.joint.map_reduce import Part
from inarjax.joint.wild_counts import Suspects
from inarjax.likelihood.sample import prepare
from inarjax.panels.panel import FACTOR, UNLEARNED
from inarjax.prediction.history import past_marks
from inarjax.runtime.schedule import Rows, map_blocks


def with_wild_counts_marked(estimates: Estimates, fitted: Estimates) -> Estimates:
    """`estimates.panel` goes on from that of `fitted`."""
    spec, panel = estimates.spec, estimates.panel
    if not spec.drops_wild_counts:
        return estimates
    covariates = {name: each for name, each in panel.covariates.items() if name != FACTOR}
    unexposed = replace(panel, covariates=covariates)

    def suspects(rows: Rows) -> Suspects:
        part = roughly_completed(Part(prepare(unexposed, rows, spec.models[0])[0]))
        return spec.suspects(part.sample, panel)

    blocks = list(map_blocks(suspects, panel.lengths, estimates.device))
    jumps = np.sum([found.jumps for _, found in blocks], 0)
    marks = np.empty(panel.shape, np.float32)
    for rows, found in blocks:
        marks[rows] = found.stand_ins(jumps, (len(rows), panel.shape[1]))

    # The fit saw the whole panel, so what it accepted stands. Only a last count was still in doubt.
    earlier = past_marks(panel)
    for row, period in np.argwhere(~np.isnan(marks) & np.isnan(earlier)).tolist():
        old = fitted.panel.values[row]
        if (old[period + 1 :] >= 0).any() and old[period] == panel.values[row][period]:
            marks[row, period] = np.nan
    return replace(
        estimates, panel=replace(panel, covariates={**panel.covariates, UNLEARNED: marks})
    )
