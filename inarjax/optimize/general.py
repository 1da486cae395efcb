"""The search for a general model: Newton's method from the moments, in NumPy or under a trace.

Each linear predictor is searched as if its covariates were centred and scaled. The predictor of a
user may look at the covariates too, so the coordinates change and the data stay as they are.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from inarjax.families.charts import EDGE_GAP, Chart, Edge, box_edges
from inarjax.likelihood.derivatives import Derivatives
from inarjax.likelihood.objective import Objective
from inarjax.likelihood.sample import Sample
from inarjax.models.general import MA, GeneralModel
from inarjax.models.links import link
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.lanes import Array, choose, namespace, put, take
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.optimize.local_maximum import LocalMaximum
from inarjax.optimize.moments import sample_moments
from inarjax.optimize.newton import Flags
from inarjax.optimize.optimum import Optimum
from inarjax.optimize.scaling import centre_and_spread
from inarjax.optimize.search import Starts, search_all
from inarjax.optimize.space import Space
from inarjax.optimize.starts import LONG, Fixed, Plan

# These change a result, where a series has several maxima.
_RESTARTS = 0.05, 0.5, 0.85  # sums of the alphas: little, middling and much thinning
_BESIDE_A_MEMORY = 0.1  # their sum at first, where the mean follows the counts too
_MA_AT_FIRST, _MA_AGAIN = 0.2, 0.6
_SMALLEST_MEAN = 1e-8  # of a start's intercept, which an exposure can make tiny


def space_of(model: GeneralModel, fixed: Fixed) -> Space:
    """Each parameter's own range; and the constant alphas add up to less than 1."""
    edges = box_edges(model.parameters)
    if model.ma and "alpha" in model.names:  # without survivors, nothing waits
        edges = (replace(edges[0], idle=(MA.name,)), *edges[1:])
    if len(alphas := model.alphas(model.names)) > 1 and not model.may_grow:
        normal = tuple(-float(name in alphas) for name in model.names)
        edges += (Edge(normal, EDGE_GAP - 1, alphas, f"{' + '.join(alphas)} runs to 1"),)
    held = tuple(at for at, name in enumerate(model.names) if name in fixed)
    unbounded = (at for at, p in enumerate(model.parameters) if p.upper == -p.lower == np.inf)
    return Space(model.names, (0, model.size), (Chart(edges),), fixed=held, linked=tuple(unbounded))


def _coordinates(model: GeneralModel, sample: Sample, fixed: Fixed) -> tuple[Matrices, Matrices]:
    """The matrix that takes coordinates to parameters, and its inverse."""
    centre, spread = (each.T for each in centre_and_spread(True, sample)[:2])
    unit = np.eye(model.size)[..., None] + 0 * sample.usable[:, 0]
    forward, inverse = unit, unit
    for intercept, betas in model.linear.values():
        row = unit[model.names.index(intercept)]
        for name, covariate in betas.items():
            column = unit[model.names.index(name)]
            own, across = linalg.outer(column, column), linalg.outer(row, column)
            mean = centre[covariate] * (intercept not in fixed)
            forward = forward + (own * (1 - spread[covariate]) - across * mean) / spread[covariate]
            inverse = inverse + own * (spread[covariate] - 1) + across * mean
    return forward, inverse


def starts(model: GeneralModel, sample: Sample, fixed: Fixed, again: bool) -> Iterator[Vectors]:
    """The first ones, or those to try `again`. No covariate has an effect at any of them."""
    xp, period = namespace(sample.values), model.period_model
    moments = sample_moments(sample.values, period.lags)
    held = {name: value for name, value in fixed.items() if name in period.names}
    if model.remembers:
        held.pop(model.first, None)  # it is then only the constant part of the mean
    short = sample.usable.sum(1) < LONG
    plan = Plan(period, moments, short, None, held | ({} if model.lags else {"alpha": 0.0}), False)
    if again:
        sums = _RESTARTS if model.lags else ()
        plain = [plan.at_alphas(each / len(model.lags)) for each in sums]
    else:
        plain = [plan.at_alphas(_BESIDE_A_MEMORY) if model.remembers else plan.first_start()]
    exposure = 1.0
    if sample.offset is not None:
        exposure = xp.where(sample.usable, xp.exp(sample.offset), 0).sum(1) / sample.usable.sum(1)
    for each in plain:
        values = dict(zip(period.names, each, strict=True))
        values[model.first] = values[model.first] / exposure
        values[MA.name] = _MA_AGAIN if again else _MA_AT_FIRST
        for moving in _with_memory(model, values, moments.mean, moments.variance):
            yield _linked(model, moving, fixed, xp.zeros(len(sample)))


def _with_memory(
    model: GeneralModel, values: dict[str, Any], mean: Array, variance: Array
) -> Iterator[dict[str, Any]]:
    """With each start of the levels, and each of the predictor."""
    first, options = model.first, [values]
    if model.predictor.levels:
        names = [each.name for each in model.family.parameters]
        by_mean = dict(zip(names, model.family._by_mean(*map(values.get, names)), strict=True))
        options = [
            values
            | by_mean
            | {first: by_mean[first] * np.exp(start.shift)}
            | dict(zip(model.split(model.names)[2], start.coefficients, strict=False))
            for start in model.predictor.starts()
        ]
    for option in options:
        if model.recursion is None:
            yield option
            continue
        names = [first, *(each.name for each in model.recursion.parameters)]
        for start in model.recursion._starts(option[first], mean, variance):
            yield option | dict(zip(names, start, strict=True))


def _linked(model: GeneralModel, values: dict[str, Any], fixed: Fixed, zero: Array) -> Vectors:
    for parameter in model.estimated:
        if (linear := model.linear.get(parameter.name)) is not None:
            near = {"inside": _SMALLEST_MEAN} if parameter.name == model.first else {}
            values = values | {linear.intercept: link(parameter, values[parameter.name], **near)}
    values = {**values, **fixed}
    return namespace(zero).stack([zero + values.get(name, 0.0) for name in model.names])


class _Search:
    """For the series of one sample. Its results are in the coordinates."""

    def __init__(
        self, model: GeneralModel, objective: Objective, sample: Sample, fixed: Fixed
    ) -> None:
        self.space = space_of(model, fixed)
        self.objective = objective
        self.sample = sample
        self.forward, self.inverse = _coordinates(model, sample, fixed)

    def _in_coordinates(self, data: Sample, series: Array, z: Vectors, *rest: Any) -> Derivatives:
        forward = take(self.forward, series)
        value, gradient, hessian = self.objective(data, series, linalg.apply(forward, z), *rest)
        turned = forward.swapaxes(0, 1)
        return Derivatives(value, linalg.apply(turned, gradient), linalg.transform(turned, hessian))

    def best_of(
        self, starts: Sequence[Vectors], rows: Int[Array, " n"], best: LocalMaximum, wanted: Flags
    ) -> LocalMaximum:
        """All starts search side by side. `best` is what is known of these rows."""
        xp, count = namespace(self.sample.values), len(starts)
        series, known, wanted = (xp.tile(each, count) for each in (rows, best.score, wanted))
        z = xp.concatenate([take(linalg.apply(self.inverse, each), rows) for each in starts], 1)
        given = Starts(series, z, known, np.zeros((0, len(series))))
        found = search_all(self.space, self._in_coordinates, self.sample, given, wanted)
        for lanes in np.arange(len(series)).reshape(count, -1):
            best = choose(take(found, lanes).beats(best), take(found, lanes), best)
        return best

    def restored(self, found: LocalMaximum) -> LocalMaximum:
        """An intercept is not identified either, if a beta that it is mixed with is not."""
        flat = linalg.apply(abs(self.forward), 1.0 * found.flat) > 0
        return found._replace(
            params=linalg.apply(self.forward, found.params),
            cov=linalg.transform(self.forward, found.cov),
            no_error=found.no_error | flat,
            flat=flat,
        )


def maximise_general(
    model: GeneralModel,
    objective: Objective,
    sample: Sample,
    fixed: Fixed,
    start: Vectors | None,
    restarts: bool,
) -> Optimum:
    """From the host. Only short or doubtful series are searched again."""
    search, count = _Search(model, objective, sample, fixed), len(sample)
    best = LocalMaximum.empty(model.size, count)

    def improve(own: Sequence[Vectors], wanted: Flags) -> None:
        if own and len(rows := np.flatnonzero(wanted).astype(np.int32)):
            put(best, rows, search.best_of(own, rows, take(best, rows), wanted[rows]))

    everyone = np.ones(count, bool)
    if start is not None:
        given = zip(model.names, start, strict=True)
        improve([np.stack([0 * row + fixed.get(name, row) for name, row in given])], everyone)
    if start is None or restarts:
        improve(list(starts(model, sample, fixed, again=False)), everyone)
    if restarts:
        doubtful = (best.status != Status.OK) | (sample.usable.sum(1) < LONG)
        improve(list(starts(model, sample, fixed, again=True)), doubtful)
    found = search.restored(best)
    for name, value in fixed.items():
        found.params[model.names.index(name)] = np.where(np.isnan(found.llf), np.nan, value)
    return Optimum.of(search.space, found)


def maximise_general_traced(
    model: GeneralModel, objective: Objective, sample: Sample, able: Flags
) -> LocalMaximum:
    """For one series, from every start."""
    search = _Search(model, objective, sample, {})
    every = [start for again in (False, True) for start in starts(model, sample, {}, again)]
    blank = LocalMaximum.empty(model.size, 1)
    return search.restored(search.best_of(every, np.zeros(1, np.int32), blank, able))
