"""New samples drawn from fitted models, with the data's own first counts, gaps and covariates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from inarjax.likelihood.sample import MAX_COUNT, Sample
from inarjax.models.general import GeneralModel
from inarjax.models.general_paths import Course, drawn_paths
from inarjax.models.model import Model
from inarjax.models.paths import paths_after


def _to_draw(sample: Sample, first: Float[np.ndarray, "n depth"]) -> Course:
    """After these counts. A period that lacks a covariate is drawn at the usual ones."""
    course = sample.course()

    def filled(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), values, values.mean(-1, where=usable, keepdims=True))

    counts = np.full(course.counts.shape, np.nan)
    counts[:, : first.shape[1]] = first
    covariates = filled(course.covariates, sample.usable[:, None])
    return Course(
        counts, course.feeds & course.known, covariates, filled(course.offset, sample.usable)
    )


def resample(
    model: Model,
    params: Float[np.ndarray, "k n"],
    sample: Sample,
    copies: int,
    rng: np.random.Generator,
) -> Sample:
    """`copies` series for each of the sample's, next to each other."""
    depth, (count, length) = model.depth, sample.values.shape
    typical = np.round(np.nanmean(sample.values, axis=1, keepdims=True))
    first = np.where(np.isnan(sample.lag_counts[:, :depth]), typical, sample.lag_counts[:, :depth])
    history = np.repeat(first.astype(np.int64)[:, None], copies, axis=1)
    paused = np.isnan(sample.values) & ~np.isnan(sample.lag_counts)
    if isinstance(model, GeneralModel):
        course = _to_draw(sample, first)
        paths = drawn_paths(model, params, course, depth, copies, rng, paused, sample.skipped)
        paths = np.nan_to_num(paths, nan=2 * MAX_COUNT)  # one that has exploded is beyond the limit
    else:
        shift, seen = sample.log_factors(model, params), ~np.isnan(sample.values)
        if shift is not None:
            usual, seen = (
                shift.mean(1, where=sample.usable, keepdims=True),
                seen & np.isfinite(shift),
            )
            shift = np.where(np.isfinite(shift), shift, usual)
        paths = paths_after(
            model, params, history, length, rng, shift, seen, paused, sample.skipped
        )
    repeated = sample.take(np.repeat(np.arange(count), copies))
    drawn = np.concatenate([history, paths], 2).reshape(-1, length).astype(np.float32)

    def with_gaps_of(counts: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(counts), np.float32(np.nan), drawn)

    states = None if repeated.states is None else with_gaps_of(repeated.states)
    return replace(repeated, values=with_gaps_of(repeated.values), states=states)
