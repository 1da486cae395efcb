"""Running the recursion forward with random draws."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from inarjax.errors import InputError
from inarjax.models.innovations import draw
from inarjax.models.model import Model


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}") from None


def continue_paths(
    model: Model,
    params: Float[np.ndarray, "k n"],
    history: Int[np.ndarray, "n paths max_lag"],
    steps: int,
    rng: np.random.Generator,
    shift: Float[np.ndarray, "n steps"] | None = None,
    known: Float[np.ndarray, "n steps"] | None = None,
) -> Int[np.ndarray, "n paths steps"]:
    """The next counts after `history`, whose last entry is the latest.

    `shift` is what covariates and exposure add to the intercept at each step. Steps at which
    `known` is not NaN take that count.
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
        if known is not None:
            given = known[:, now - depth, None]
            counts[now] = np.where(np.isnan(given), counts[now], given)
    return np.moveaxis(counts[depth:], 0, 2)
