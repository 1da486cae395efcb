"""Fitting a whole panel to a specification, block by block."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from jaxtyping import Int

from inarjax.errors import InputError
from inarjax.estimation.censoring import by_stochastic_em
from inarjax.estimation.correction import correct_bias
from inarjax.estimation.coupled import completed, fit_together, screened
from inarjax.estimation.covariance import add_moment_covariance, change_covariance
from inarjax.estimation.estimates import ARRAYS, TIE, Estimates
from inarjax.estimation.methods import (
    for_shape,
    screen_for_method,
    sized_for,
    with_filters_limit_told,
    with_limits_told,
)
from inarjax.estimation.specification import Execution, Specification
from inarjax.joint.map_reduce import OnThreads
from inarjax.likelihood.hidden import needs_filter
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import Sample, prepare
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.optimize.effort import Effort, effort_for
from inarjax.optimize.free_pmf import maximise_free_pmf
from inarjax.optimize.moments import least_squares, sample_moments, yule_walker
from inarjax.optimize.multistart import maximise
from inarjax.optimize.optimum import Optimum
from inarjax.panels.panel import Panel
from inarjax.runtime import checks, progress
from inarjax.runtime.blas import one_blas_thread
from inarjax.runtime.schedule import (
    DeviceIds,
    Devices,
    Rows,
    blocks_of,
    map_blocks,
    map_items,
    resolve_devices,
)


def point_estimates(
    spec: Specification, model: Model, sample: Sample, optimizer: Any = None
) -> Optimum:
    """The estimates for a screened sample."""
    if model.family._free_pmf:
        if optimizer is not None:
            raise InputError(f"optimizer is not supported with the {model.family.name} family")
        return maximise_free_pmf(model, sample, spec.fixed)
    if spec.method == "ml":
        return with_limits_told(maximise(model, sample, spec.fixed, full=True))
    if spec.method == "cml":
        found = maximise(model, sample, spec.fixed, optimizer=optimizer)
        if spec.bias_correction:
            correct_bias(spec, model, sample, found)
        return found
    found = Optimum.empty(model.size, len(sample))
    if spec.method == "yw":
        found.params[:] = yule_walker(model, sample_moments(sample.values, model.lags))
    else:
        found.params[:] = least_squares(model, sample)
    return found


def _complete_moment_fit(model: Model, sample: Sample, found: Optimum) -> None:
    inside = model.admits(found.params)
    found.status[:] = np.where(inside, Status.OK, Status.INADMISSIBLE)
    for row in np.flatnonzero(~inside):
        found.message[row] = model.complaint(found.params[:, row])
    if len(rows := np.flatnonzero(inside)):
        found.llf[rows] = Prepared.of(model, sample)(rows, found.params[:, rows]).value
        found.message[np.isneginf(found.llf)] = "these estimates give the data probability 0"
    add_moment_covariance(model, sample, found)


def _found(spec: Specification, model: Model, sample: Sample, optimizer: Any) -> Optimum:
    if sample.censored is not None and not spec.filters:
        return by_stochastic_em(spec, model, sample)
    found = point_estimates(spec, model, sample, optimizer)
    if spec.by_moments:
        _complete_moment_fit(model, sample, found)
    elif spec.cov_type != "observed":
        change_covariance(spec.cov_type, model, sample, found)
    return with_filters_limit_told(found) if needs_filter(model, sample) else found


def _fit_model(
    spec: Specification, model: Model, optimizer: Any, panel: Panel, rows: Rows
) -> Estimates:
    sample, screening = prepare(panel, rows, model, spec.given)
    screen_for_method(spec, model, sample, screening)
    block = Estimates.empty(spec, panel, len(rows))
    block.choice[:] = spec.models.index(model)
    block.status[:], block.message[:] = screening.status, screening.message
    block.nobs[:] = screening.nobs
    censored = np.zeros(len(rows), bool) if sample.censored is None else sample.censored.any(1)
    for chosen, own in (~censored, replace(sample, censored=None)), (censored, sample):
        if len(good := np.flatnonzero(chosen & (screening.status == Status.OK))):
            block = block.with_found(model, good, _found(spec, model, own.take(good), optimizer))
    return block


def _fit_block(spec: Specification, optimizer: Any, panel: Panel, rows: Rows) -> Estimates:
    best, *others = (_fit_model(spec, model, optimizer, panel, rows) for model in spec.models)
    for other in others:
        score, to_beat = (each.criterion(spec.criterion) for each in (other, best))
        wins = (score < to_beat - TIE) | (np.isnan(to_beat) & ~np.isnan(score))
        for name in ARRAYS:
            getattr(best, name)[wins] = getattr(other, name)[wins]
    return best


def own_copy(panel: Panel) -> Panel:
    """Later changes to the caller's array must not reach the fit. Float32 holds every count."""
    if isinstance(panel.values, tuple):
        return panel
    with np.errstate(over="ignore"):
        return replace(panel, values=panel.values.astype(np.float32))


def _sizes(spec: Specification, panel: Panel, covariates: bool) -> Int[np.ndarray, " series"]:
    """The memory that each series takes in a block, in periods of a plain model.

    A search of its own scales the `covariates` for each series, so even common ones take room.
    """
    own = len(spec.regressors.names if covariates else spec.regressors.given)
    return panel.lengths * max(own // 8, 1) + len(spec.names) ** 2 // 32 * (len(spec.names) > 16)


def coupled_effort(spec: Specification, panel: Panel, device: Devices, copies: float = 1) -> Effort:
    searches = 1 if spec.pool else 3
    held = [*spec.fixed, *spec.shared]
    return effort_for(spec.models, held, panel, searches * copies, device, spec.pool)


def _estimate_together(estimates: Estimates, execution: Execution) -> Estimates:
    spec, panel = estimates.spec, estimates.panel
    # Prepared data stay on their device from one step to the next.
    device = resolve_devices(execution.device)[:1]
    effort = coupled_effort(spec, panel, execution.device)
    hessians = len(spec.names) ** 2 // 2  # a block keeps several for each series
    blocks = blocks_of(_sizes(spec, panel, covariates=False) + hessians, device, effort.shares)
    parts = list(map_items(partial(screened, spec, panel), blocks, device))
    for rows, part in zip(blocks, parts, strict=True):
        estimates.put(rows, part.origin.estimates)
    if taking_part := [index for index, part in enumerate(parts) if len(part.sample)]:
        hidden = progress.hidden(execution.progress is not None)
        with hidden, progress.waiting("Fitting"), one_blas_thread():
            threads = OnThreads([parts[index] for index in taking_part], device, effort.compiled)
            done, shared = fit_together(spec, threads, panel.time)
        pairs = list(zip(taking_part, cast(OnThreads, done).blocks, strict=True))
        for index, block in pairs:
            estimates.put(blocks[index], block.estimates)
        stand_ins = [(blocks[index], block.stand_ins) for index, block in pairs]
        estimates = completed(estimates, shared, stand_ins)
    if execution.progress:
        execution.progress(len(panel), len(panel))
    return estimates


def estimate(panel: Panel, spec: Specification, execution: Execution) -> Estimates:
    """Fit every series. Nothing is raised or warned for one that cannot be fitted."""
    was_trusted = checks.trusted()
    estimates = _estimate(panel, spec, execution)
    if was_trusted and not checks.trusted():  # what programs gave before that may be wrong too
        return _estimate(panel, spec, execution)
    return estimates


def _estimate(panel: Panel, spec: Specification, execution: Execution) -> Estimates:
    spec = sized_for(panel, spec)
    if spec.common:
        spec = for_shape(spec, len(panel), np.unique(panel.lengths).tolist())
    device, done = DeviceIds.of(execution.device), 0
    estimates = replace(Estimates.empty(spec, own_copy(panel), len(panel)), device=device)
    if spec.coupled:
        return _estimate_together(estimates, execution)
    # Moment estimates take one evaluation each, where a search takes about ten.
    effort = effort_for(spec.models, [*spec.fixed], panel, 0.1 if spec.by_moments else 1, device)
    work = partial(_fit_block, spec, execution.optimizer, panel)
    blocks = map_blocks(
        work, _sizes(spec, panel, covariates=True), device, label="Fitting", **effort._asdict()
    )
    with progress.hidden(execution.progress is not None), closing(blocks):
        for rows, block in blocks:
            estimates.put(rows, block)
            done += len(rows)
            if execution.progress:
                execution.progress(done, len(panel))
    return estimates
