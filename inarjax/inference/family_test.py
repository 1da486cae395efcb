"""A likelihood ratio with a bootstrap null law, as for a parametric family against a free pmf."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from inarjax.estimation.batch import point_estimates
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.specification import Specification
from inarjax.inference.bootstrap import check_replications, refit_replicas
from inarjax.likelihood.sample import Sample
from inarjax.models.paths import generator
from inarjax.models.status import Status

_TIE = 1e-6  # short series repeat the data's transitions, and rounding must not decide


def _ratios(free: Specification, null: Specification, drawn: Sample) -> Float[np.ndarray, "n 1"]:
    # The search takes each series' own support. Only the report would grow with the model.
    model = replace(free.models[0], family=free.models[0].family._resized(2))
    larger = point_estimates(free, model, drawn).llf
    smaller = point_estimates(null, null.models[0], drawn).llf
    return 2 * (larger - smaller)[:, None]


def bootstrap_pvalues(
    statistic: Float[np.ndarray, " n"],
    free: Specification,
    null: Estimates,
    replications: int,
    seed: int | None,
) -> Float[np.ndarray, " n"]:
    """The data's rank among series drawn from the `null` fit, leaving out those with no ratio."""
    copies, pvalue = check_replications(null, replications, 1), np.full(len(null), np.nan)
    seed = int(generator(seed).integers(1 << 62))
    tested = np.flatnonzero(~np.isnan(statistic) & (null.status <= Status.NOT_CONVERGED))
    measure = partial(_ratios, free, null.spec)
    for _, rows, ratios in refit_replicas(null.take(tested), copies, seed, (measure, 1)):
        rows, ratios = tested[rows], ratios[..., 0]
        above, known = (ratios >= statistic[rows, None] - _TIE).sum(1), (ratios == ratios).sum(1)
        pvalue[rows] = np.where(known > 0, (1 + above) / (1 + known), np.nan)
    return pvalue
