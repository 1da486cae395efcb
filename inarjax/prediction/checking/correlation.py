"""Sample autocorrelations of many series, with gaps."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

Correlations = Float[np.ndarray, "series lags"]


def row_means(values: Float[np.ndarray, "... time"]) -> Float[np.ndarray, "..."]:
    """The mean of what is not NaN, and quietly NaN where that is nothing."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=-1) / np.count_nonzero(~np.isnan(values), axis=-1)


def acf(values: Float[np.ndarray, "series time"], nlags: int) -> Correlations:
    """At lags 0 to `nlags`. A missing value adds nothing to any sum."""
    centred, length = np.nan_to_num(values - row_means(values)[:, None]), values.shape[1]
    sums = [
        (centred[:, lag:] * centred[:, : max(length - lag, 0)]).sum(1) for lag in range(nlags + 1)
    ]
    with np.errstate(invalid="ignore"):
        return np.stack(sums, 1) / sums[0][:, None]


def pacf(correlations: Correlations) -> Correlations:
    """By the Durbin-Levinson recursion."""
    result, weights = correlations.copy(), np.zeros((len(correlations), 0))
    for lag in range(1, correlations.shape[1]):
        earlier = correlations[:, 1:lag]
        with np.errstate(divide="ignore", invalid="ignore"):
            new = (correlations[:, lag] - (weights * earlier[:, ::-1]).sum(1)) / (
                1 - (weights * earlier).sum(1)
            )
        weights, result[:, lag] = (
            np.column_stack([weights - new[:, None] * weights[:, ::-1], new]),
            new,
        )
    return result
