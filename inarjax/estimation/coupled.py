"""Fitting a panel whose series have parameters in common, to a specification."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from inarjax.errors import InputError
from inarjax.estimation.censoring import reimputed, roughly_completed, with_censored_likelihood
from inarjax.estimation.estimates import Common, Estimates
from inarjax.estimation.methods import screen_for_filter
from inarjax.estimation.newcomers import NO_COUNT, count_sums, give, like_any_series
from inarjax.estimation.specification import Specification
from inarjax.families.linked import INTERCEPT
from inarjax.joint.candidates import best_pooled
from inarjax.joint.factor import Factor, TooFewPeriodsError, past_logs, season_of
from inarjax.joint.factor_search import exposed, settled_factor
from inarjax.joint.map_reduce import MapReduce, Part, StandIns, mapped, summed
from inarjax.joint.outbreaks import OUTBREAK_ROUNDS, without_outbreaks
from inarjax.joint.pooling import Pooled, refitted
from inarjax.joint.roles import Roles
from inarjax.joint.sharing import JointMaximum, share
from inarjax.joint.starts import STARTING_COUNTS
from inarjax.joint.wild_counts import Suspects, described
from inarjax.likelihood.sample import prepare
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.optimize.scaling import Scaling
from inarjax.panels.panel import UNLEARNED, Panel
from inarjax.panels.timeaxis import TimeAxis
from inarjax.runtime.schedule import Rows

_DOUBLING = np.log(2) / 12**0.5  # the scaled trend that doubles a mean over its history


class Screened(NamedTuple):
    """A block's estimates so far, and which of its series take part."""

    estimates: Estimates
    good: Rows
    empty: Rows  # those that have no count, which a pooled fit gives parameters afterwards
    suspects: Suspects | None


class Block(NamedTuple):
    """Its estimates; and for each count that was left out, the usual count in its place."""

    estimates: Estimates
    stand_ins: list[StandIns]


class Shared(NamedTuple):
    """What a joint fit found for the whole panel."""

    model: Model
    common: Common
    factor: Factor | None = None


def screened(spec: Specification, panel: Panel, rows: Rows) -> Part:
    """The panel makes up for what a series lacks, so more of them can be fitted than alone."""
    model = max(spec.models, key=spec.free_count)
    sample, screening = prepare(panel, rows, model, spec.given)
    if spec.filters:
        screen_for_filter(model, sample, screening)
    status, steps = screening.status, sample.usable.sum(1)
    if spec.pool:
        able = screening.nobs > 0
    else:
        level_is_shared = model.law.parameters[0].name in spec.shared
        able = (steps >= max(spec.free_count(model), 1)) & (
            (status != Status.CONSTANT) | level_is_shared
        )
    block = Estimates.empty(spec, panel, len(rows))
    block.status[:], block.message[:], block.nobs[:] = status, screening.message, screening.nobs
    good = np.flatnonzero(able & (status != Status.INVALID))
    empty = np.flatnonzero((screening.nobs == 0) & (status != Status.INVALID) & spec.pool)
    part = Part(sample.take(good))
    part = part if spec.filters else roughly_completed(part)
    suspects = spec.suspects(part.sample, panel) if spec.drops_wild_counts else None
    return replace(part, origin=Screened(block, good, empty, suspects))


def _without_wild_counts(blocks: MapReduce) -> MapReduce:
    jumps = summed(blocks, lambda part: part.origin.suspects.jumps)

    def without(part: Part) -> Part:
        return part.without(part.origin.suspects.stand_ins(jumps, part.sample.values.shape))

    return mapped(blocks, without)


def _with_levels_started(blocks: MapReduce, needed: int) -> MapReduce:
    """Each series' first counts are not explained: fewer, if that would leave too few."""

    def usable(part: Part, starting: int) -> np.ndarray:
        return part.sample.usable & ((part.sample.values >= 0).cumsum(1) > starting)

    for starting in range(STARTING_COUNTS, 0, -1):
        if summed(blocks, lambda part, starting=starting: usable(part, starting).sum()) >= needed:  # type: ignore[misc]
            break

    def started(part: Part) -> Part:
        return replace(part, sample=replace(part.sample, usable=usable(part, starting)))

    return mapped(blocks, started)


class _PanelSums(NamedTuple):
    """Over the panel. The last three are over the `steps`, the counts that are explained."""

    empty: int
    series: int
    periods: int
    counts: int
    steps: int
    covariates: np.ndarray
    squares: np.ndarray
    offset: float


def _panel_sums(part: Part) -> _PanelSums:
    sample = part.sample
    used = (np.where(sample.usable, column, 0) for column in sample.columns)
    sums = np.reshape([(each.sum(), np.vdot(each, each)) for each in used], (-1, 2)).T
    offset = 0 if sample.offset is None else sample.offset.sum(where=sample.usable)
    sizes = len(part.origin.empty), len(sample), sample.values.size, (sample.values >= 0).sum()
    return _PanelSums(*sizes, sample.usable.sum(), sums[0], sums[1], offset)


def _scaling(spec: Specification, sums: _PanelSums) -> Scaling:
    """One for the whole panel, so that a coefficient means the same in every series."""
    steps, total, squares, offset = sums[4:]
    plain = np.isin(spec.regressors.names, list(spec.regressors.seasonal_bands))
    centre = np.where(plain, 0, total / steps)
    spread = np.sqrt(np.maximum(squares / steps - centre**2, 0))
    spread = np.where(plain | (spread <= 1e-7 * abs(centre)), np.maximum(abs(centre), 1), spread)
    centred = INTERCEPT not in {*spec.fixed, *spec.shared}
    return Scaling(centred * centre[:, None], spread[:, None], np.full(1, centred * offset / steps))


def _scaled(part: Part, scaling: Scaling) -> Part:
    sample = part.sample
    offset = None if sample.offset is None else sample.offset - scaling.offset
    own, (centre, spread, _) = sample.covariates.shape[1], scaling
    covariates = (sample.covariates - centre[:own]) / spread[:own]
    common = None if sample.common is None else (sample.common - centre[own:]) / spread[own:]
    sample = replace(sample, covariates=covariates, common=common, offset=offset)
    return replace(part, sample=sample)


def _roles(spec: Specification, model: Model, scaling: Scaling, sums: _PanelSums) -> Roles:
    values = np.array([spec.fixed.get(name, 0.0) for name in model.names])[:, None]
    values = scaling.scale(model, values) if model.predictor.varies else values
    fixed = {name: float(values[model.names.index(name), 0]) for name in spec.fixed}
    bands = {f"beta_{name}": band for name, band in spec.regressors.seasonal_bands.items()}
    length = sums.counts / sums.series
    unrepeated = [f"beta_{name}" for name in spec.regressors.unrepeated(length)]
    roles = Roles.of(model, fixed, spec.shared, bands, unrepeated, sums.series)
    # A baseline whose trend was drawn to the panel's would lag, and the CUSUM adds that up.
    return roles.with_least("beta_trend", _DOUBLING) if spec.discounts_outbreaks else roles


def _searched(
    spec: Specification, blocks: MapReduce, scaling: Scaling, sums: _PanelSums
) -> tuple[Model, Pooled]:
    roles = {each: _roles(spec, each, scaling, sums) for each in spec.models}
    if found := best_pooled(roles, blocks, sums.series, sums.counts):
        return found
    raise InputError("no starting value gives every series a positive probability: fit 'nb'")


def _with_factor(
    spec: Specification,
    blocks: MapReduce,
    scaling: Scaling,
    sums: _PanelSums,
    time: TimeAxis | None,
) -> tuple[Model, Pooled, Factor]:
    """As a rule the factor is read from the counts alone, and one search is enough.

    Covariates are fitted before it is read, or it would take their effects for its own.
    """
    regressors = spec.regressors
    logs = np.zeros(sums.periods // sums.series)
    season = season_of(regressors, time, len(logs))
    given = len(regressors.names) - len(regressors.seasonal_bands)
    if not given:
        logs = past_logs(blocks, spec.models[0], 0, season, logs)
        blocks = exposed(blocks, logs)
    model, best = _searched(spec, blocks, scaling, sums)
    best, logs = settled_factor(model, best, season, logs, given, "alpha" in spec.fixed)

    def refit(last: tuple[Pooled, np.ndarray], blocks: MapReduce) -> tuple[Pooled, np.ndarray]:
        better = past_logs(blocks, model, given, season, last[1])
        again = refitted(model, last[0], exposed(blocks, better - last[1]))
        return last if again is None else (again, better)

    best, logs = reimputed(model, (best, logs), lambda last: last[0].blocks, refit)
    return model, best, Factor.of(best.blocks, model, season, logs, optional=bool(spec.preset))


def _pooled(
    spec: Specification, blocks: MapReduce, sums: _PanelSums, time: TimeAxis | None
) -> tuple[MapReduce, Shared]:
    scaling, factor = _scaling(spec, sums), None
    if spec.models[0].predictor.varies:
        blocks = mapped(blocks, partial(_scaled, scaling=scaling))
    if spec.common:
        try:
            chosen, best, factor = _with_factor(spec, blocks, scaling, sums, time)
        except TooFewPeriodsError:
            if not spec.preset:  # a preset does without the factor
                raise
    if factor is None:
        chosen, best = _searched(spec, blocks, scaling, sums)

        def refit(last: Pooled, blocks: MapReduce) -> Pooled:
            return refitted(chosen, last, blocks) or last

        best = reimputed(chosen, best, attrgetter("blocks"), refit)
    if spec.discounts_outbreaks:
        for _ in range(OUTBREAK_ROUNDS):
            calm = mapped(best.blocks, partial(without_outbreaks, chosen))
            best = refitted(chosen, best, calm) or best

    def restored(part: Part) -> Part:
        assert part.found is not None
        found = scaling.restore(chosen, part.found) if chosen.predictor.varies else part.found
        for name, value in spec.fixed.items():
            found.params[chosen.names.index(name)] = value
        return replace(part, found=found)

    common = _what_was_pooled(chosen, best, scaling)
    return mapped(best.blocks, restored), Shared(chosen, common, factor)


def _what_was_pooled(model: Model, found: Pooled, scaling: Scaling) -> Common:
    prior = found.prior
    centre, slope, _ = prior.roles.to_params(prior.values[: model.size, None])
    units = np.r_[np.ones(model.size - len(scaling.spread)), 1 / scaling.spread[:, 0]]
    errors, spreads = slope[:, 0] * units * found.errors[: model.size], units * prior.spreads
    if model.predictor.varies:
        centre = scaling.unscale(model, centre)
        if scaling.centre.any():  # it is then not among the values that were searched
            errors[model.intercept] = np.nan
    rows = zip(centre[:, 0].tolist(), abs(errors).tolist(), spreads.tolist(), strict=True)
    return dict(zip(model.names, rows, strict=True))


def _shared(spec: Specification, blocks: MapReduce, count: int) -> tuple[MapReduce, Shared]:
    def fits() -> Iterator[tuple[float, MapReduce, Shared]]:
        for model in spec.models:
            names = [name for name in spec.shared if name in model.names]

            def fit(
                _: object, blocks: MapReduce, model: Model = model, names: list[str] = names
            ) -> JointMaximum:
                return share(model, spec.fixed, names, blocks)

            found = reimputed(model, fit(None, blocks), attrgetter("blocks"), fit)
            together, cost = found.together, np.log(count) / 2 if spec.criterion == "bic" else 1

            def score(part: Part, model: Model = model) -> float:
                nobs = part.origin.estimates.nobs[part.origin.good]
                each = np.log(nobs) / 2 if spec.criterion == "bic" else 1
                return np.nansum(with_censored_likelihood(part).llf - each * spec.free_count(model))

            errors = np.where(together.no_error[:, 0], np.nan, np.diag(together.cov[..., 0]) ** 0.5)
            rows = zip(found.names, together.params[:, 0].tolist(), errors.tolist(), strict=True)
            common = {name: (value, error, 0.0) for name, value, error in rows}
            total = summed(found.blocks, score) - cost * len(names)
            yield total, found.blocks, Shared(model, common)

    return max(fits(), key=lambda each: each[0])[1:]


def fit_together(
    spec: Specification, blocks: MapReduce, time: TimeAxis | None
) -> tuple[MapReduce, Shared]:
    """From the `screened` parts that have any series, to a `Block` for each."""
    needed = spec.models[0].size - len(spec.regressors.seasonal_bands)
    if spec.drops_wild_counts:
        blocks = _without_wild_counts(blocks)
    if spec.pool and spec.models[0].predictor.levels:
        blocks = _with_levels_started(blocks, needed)
    sums = summed(blocks, _panel_sums)
    if sums.steps < needed:
        raise InputError(
            f"a joint fit of {needed} parameters needs as many counts to explain in the whole "
            f"panel; it has {sums.steps}"
        )
    with np.errstate(all="ignore"):
        result = (
            _pooled(spec, blocks, sums, time) if spec.pool else _shared(spec, blocks, sums.steps)
        )
    fitted, shared = result
    model, common, _ = shared
    typical = None
    if sums.empty:
        centre = np.array([common[name][0] for name in model.names])[:, None]
        if shared.factor is not None:
            blocks = exposed(blocks, shared.factor.logs)
        whole = summed(blocks, lambda part: count_sums(model, part.sample, centre).sum(1))
        typical = like_any_series(model, centre, whole)

    def recorded(part: Part) -> Block:
        estimates, good, empty, _ = part.origin
        found = with_censored_likelihood(part)
        estimates = replace(estimates.with_found(model, good, found), common=common)
        if typical is not None:
            give(estimates, empty, model, typical, NO_COUNT)
        return Block(estimates, [each._replace(rows=good[each.rows]) for each in part.stand_ins])

    return mapped(fitted, recorded), shared


def completed(
    estimates: Estimates, shared: Shared, stand_ins: Sequence[tuple[Rows, list[StandIns]]]
) -> Estimates:
    """With what the panel has in common, and with the counts that each block left out marked."""
    spec = replace(estimates.spec, common=shared.factor is not None)
    estimates = replace(estimates, spec=spec, common=shared.common).with_factor(shared.factor)
    marked = [(rows, each) for rows, own in stand_ins for each in own]
    if not marked:
        return estimates
    marks = np.full(estimates.panel.shape, np.nan, np.float32)
    for rows, each in marked:
        np.fmax.at(marks, (rows[each.rows], each.periods), each.counts)
    panel = replace(estimates.panel, covariates={**estimates.panel.covariates, UNLEARNED: marks})
    messages = estimates.message.copy()
    for row, text in described(panel) if spec.drops_wild_counts else ():
        messages[row] = messages[row] or text
    return replace(estimates, panel=panel, message=messages)
