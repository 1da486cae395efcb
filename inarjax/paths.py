"""Running the recursion forward with random draws."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from inarjax.innovations import draw
from inarjax.model import Model


def continue_paths(
    model: Model,
    params: Float[np.ndarray, "k n"],
    history: Int[np.ndarray, "n paths max_lag"],
    steps: int,
    rng: np.random.Generator,
    shift: Float[np.ndarray, "n steps"] | None = None,
) -> Int[np.ndarray, "n paths steps"]:
    """The next counts after `history`, whose last entry is the latest.

    `shift` is what covariates and exposure add to the intercept at each step.
    """
    alphas, own, _ = model.split(params)
    series, paths, depth = history.shape
    if shift is None:
        arrivals = draw(model.family, own, rng.random((series, steps * paths)))
    else:
        local = np.repeat(own, steps, axis=1)
        local[0] += shift.ravel()
        arrivals = draw(model.family, local, rng.random((series * steps, paths)))
    counts = np.concatenate(
        [np.moveaxis(history, 2, 0), arrivals.reshape(series, steps, paths).swapaxes(0, 1)]
    )
    for now in range(depth, depth + steps):
        for lag, alpha in zip(model.lags, alphas, strict=True):
            counts[now] += rng.binomial(counts[now - lag], alpha[:, None])
    return np.moveaxis(counts[depth:], 0, 2)
