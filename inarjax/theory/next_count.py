"""The law of one period's count as a table, in `jax.numpy`."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from inarjax.likelihood import pmfs
from inarjax.models.general import GeneralModel


def next_pmfs(
    model: GeneralModel, size: int, local: Float[Array, " local"], before: Float[Array, "n lags"]
) -> Float[Array, "#n size"]:
    """P(X = 0), ..., P(X = size - 1), after each row of counts at the lags."""
    period = model.period_model
    pmf = pmfs.innovations(model.family, size, list(period.split(local)[1]))
    for units, own in zip(before.T, period.by_lag(local), strict=False):
        (survivors,) = pmfs.survivors(model.thinning, units, size, own)
        shared = len(pmf) == 1
        pmf = pmfs.convolve_rows(survivors, pmf[0]) if shared else pmfs.convolve(survivors, pmf)
    return jnp.asarray(pmf)
