"""The parametric bootstrap: every replica of every series, refitted as one batch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from inarjax.errors import InputError, whole_number
from inarjax.estimation.batch import point_estimates
from inarjax.estimation.covariance import within_limits
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.resampling import resample
from inarjax.likelihood.sample import MAX_COUNT, Sample, prepare
from inarjax.models.innovations import law_of
from inarjax.models.model import Model
from inarjax.models.paths import drawable
from inarjax.optimize.effort import effort_for
from inarjax.runtime.schedule import Rows, map_blocks

Refits = Float[np.ndarray, "n copies k"]
# What to compute from replicas in place of their estimates, and how many numbers that is for each.
Measure = tuple[Callable[[Sample], Float[np.ndarray, "n k"]], int]

MAX_REPLICATIONS = 100_000
MAX_REPLICATED = 100_000_000  # replications times the longest series, or times all the series
_COVARIANCES_AT_ONCE = 1 << 24


def refuse_refitting(estimates: Estimates, what: str) -> None:
    if estimates.spec.coupled:
        raise InputError(
            f"{what} is not supported with shared or pool, since it refits each series alone"
        )
    if estimates.spec.regressors.censors and not estimates.spec.filters:
        raise InputError(f"{what} is not supported with a model that imputes the censored counts")


def check_replications(estimates: Estimates, replications: int, least: int) -> int:
    copies = whole_number(replications, "replications", least)
    if copies:
        refuse_refitting(estimates, "the bootstrap")
        if estimates.spec.regressors.censors:
            raise InputError(
                "the bootstrap is not supported with censored, as it needs the stock of the "
                "periods that did not sell out"
            )
    most = min(MAX_REPLICATIONS, MAX_REPLICATED // max(*estimates.panel.shape, 1))
    if copies > most:
        series, length = estimates.panel.shape
        raise InputError(
            f"replications is {copies:,}, above the limit of {most:,} "
            f"for {series:,} series of {length:,} periods"
        )
    return copies


def without_extrapolation(model: Model, params: Float[np.ndarray, "k n"], sample: Sample) -> Sample:
    """A trend can explode after a series has ended, where what is drawn is dropped anyway."""
    if model.general or (shift := sample.shift(model, params)) is None:
        return sample
    highest = np.max(shift, axis=1, where=sample.usable, initial=-np.inf, keepdims=True)
    beyond = np.isnan(sample.values) & (shift > highest)
    covariates = np.where(beyond[:, None], np.nan, sample.design())
    return replace(sample, covariates=covariates, common=None)


def can_be_drawn(model: Model, params: Float[np.ndarray, "k n"], sample: Sample) -> Rows:
    """The series whose innovations stay within reach, even where their level is highest."""
    if model.general:  # its paths are judged one by one
        return np.arange(len(sample))
    own = model.split(params)[1].copy()
    if (shift := sample.shift(model, params)) is not None:
        own[0] += np.max(shift, axis=1, where=np.isfinite(shift), initial=-np.inf)
    law = law_of(model.law, own)
    return np.flatnonzero(drawable(model.law, law) & (law.cumulants[0] <= MAX_COUNT))


def _refit(
    estimates: Estimates,
    model: Model,
    members: Rows,
    copies: int,
    seed: int,
    measure: Measure | None,
    block: Rows,
) -> Refits:
    spec, rows = estimates.spec, members[block]
    sample = prepare(estimates.panel, rows, model, spec.given)[0]
    params = estimates.params[np.ix_(rows, spec.columns(model))].T
    sample = without_extrapolation(model, params, sample)
    compute, size = measure or (
        lambda drawn: point_estimates(spec, model, drawn).params.T,
        model.size,
    )
    refits = np.full((len(rows), copies, size), np.nan)
    if not len(able := can_be_drawn(model, params, sample)):
        return refits
    rng = np.random.default_rng([seed, rows[0]])
    drawn = resample(model, params[:, able], sample.take(able), copies, rng)
    varies = np.nanmax(drawn.values, axis=1) > np.nanmin(drawn.values, axis=1)
    if len(fit := np.flatnonzero(varies & within_limits(model, drawn))):
        for some in np.array_split(fit, len(fit) * model.size**2 // _COVARIANCES_AT_ONCE + 1):
            refits[able[some // copies], some % copies] = compute(drawn.take(some))
    return refits


def refit_replicas(
    estimates: Estimates, copies: int, seed: int, measure: Measure | None = None
) -> Iterator[tuple[Model, Rows, Refits]]:
    """Estimates from `copies` simulated series for each fitted one.

    They are NaN for a replica that is constant or has a count above the limit.
    """
    for model, members, _ in estimates.groups():
        work = partial(_refit, estimates, model, members, copies, seed, measure)
        panel, device = estimates.panel.take(members), estimates.device
        effort = effort_for([model], [*estimates.spec.fixed], panel, copies, device)
        # A fixed split, so that a seed gives the same draws on any machine.
        for block, refits in map_blocks(
            work, copies * panel.lengths, device, 1, effort.compiled, "Bootstrapping"
        ):
            yield model, members[block], refits
