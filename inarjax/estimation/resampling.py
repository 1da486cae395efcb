"""New samples drawn from fitted models, with the data's own first counts, gaps and covariates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.models.paths import paths_after


def resample(
    model: Model,
    params: Float[np.ndarray, "k n"],
    sample: Sample,
    copies: int,
    rng: np.random.Generator,
) -> Sample:
    """`copies` series for each of the sample's, next to each other."""
    depth, (count, length) = max(model.lags), sample.values.shape
    typical = np.round(np.nanmean(sample.values, axis=1, keepdims=True))
    first = np.where(np.isnan(sample.values[:, :depth]), typical, sample.values[:, :depth])
    history = np.repeat(first.astype(np.int64)[:, None], copies, axis=1)
    shift, seen = sample.log_factors(model, params), ~np.isnan(sample.values)
    if shift is not None:
        usual, seen = shift.mean(1, where=sample.usable, keepdims=True), seen & np.isfinite(shift)
        shift = np.where(np.isfinite(shift), shift, usual)
    paths = paths_after(model, params, history, length, rng, shift, seen)
    repeated = sample.take(np.repeat(np.arange(count), copies))
    values = np.concatenate([history, paths], 2).reshape(-1, length).astype(np.float32)
    values[np.isnan(repeated.values)] = np.nan
    return replace(repeated, values=values, states=None)
