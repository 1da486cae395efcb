"""The parametric bootstrap: every replica of every series, refitted as one batch."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float

from inarjax.estimation.batch import point_estimates
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.resampling import resample
from inarjax.likelihood.sample import prepare
from inarjax.models.model import Model
from inarjax.runtime.schedule import Rows, map_blocks

Refits = Float[np.ndarray, "n copies k"]


def _refit(
    estimates: Estimates, model: Model, members: Rows, copies: int, seed: int, block: Rows
) -> Refits:
    spec, rows = estimates.spec, members[block]
    sample = prepare(estimates.panel, rows, model, spec.given)[0]
    params = estimates.params[np.ix_(rows, spec.columns(model))].T
    drawn = resample(model, params, sample, copies, np.random.default_rng([seed, rows[0]]))
    refits = np.full((len(drawn), model.size), np.nan)
    varying = np.flatnonzero(np.nanmax(drawn.values, axis=1) > np.nanmin(drawn.values, axis=1))
    if len(varying):
        refits[varying] = point_estimates(spec, model, drawn.take(varying)).params.T
    return refits.reshape(len(rows), copies, -1)


def refit_replicas(
    estimates: Estimates, copies: int, seed: int
) -> Iterator[tuple[Model, Rows, Refits]]:
    """Estimates from `copies` simulated series for each fitted one; NaN for a constant replica."""
    for model, members, _ in estimates.groups():
        work = partial(_refit, estimates, model, members, copies, seed)
        # A fixed split, so that a seed gives the same draws on any machine.
        for block, refits in map_blocks(work, copies * estimates.panel.lengths[members], shares=1):
            yield model, members[block], refits
