"""Conditional maximum likelihood for a block of series, from the host."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from inarjax.families.linked import INTERCEPT
from inarjax.likelihood import fast_paths
from inarjax.likelihood.full import prepare_full
from inarjax.likelihood.prepared import Prepared, spread_over
from inarjax.likelihood.sample import Sample
from inarjax.models.general import GeneralModel
from inarjax.models.model import Model
from inarjax.numerics.lanes import put, stacked, take
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.general import maximise_general
from inarjax.optimize.local_maximum import LocalMaximum
from inarjax.optimize.moments import Moments, regressions, sample_moments
from inarjax.optimize.newton import Flags
from inarjax.optimize.optimum import Optimum
from inarjax.optimize.scaling import standardize
from inarjax.optimize.search import Search, Starts
from inarjax.optimize.space import Space
from inarjax.optimize.starts import LONG, Fixed, Plan, Stage
from inarjax.runtime import checks
from inarjax.runtime.programs import Program, signature
from inarjax.runtime.schedule import tile_scale


def summarise(lags: tuple[int, ...], regress: bool, sample: Sample) -> tuple[Moments, Flags, Any]:
    """What the starts need to know of the data."""
    slopes = regressions(lags, sample) if regress else None
    return sample_moments(sample.values, lags), sample.usable.sum(1, dtype=np.int32) < LONG, slopes


def _summary(model: Model, sample: Sample, count: int) -> tuple[Moments, Flags, Any]:
    """`summarise` for the first `count` series: by a program, if they are on a device."""
    static = model.lags, bool(model.covariates)

    def in_numpy(rows: np.ndarray) -> tuple[Moments, Flags, Any]:
        return summarise(*static, jax.device_get(sample).take(rows))

    def agrees() -> bool:
        rows = spread_over(found[0].mean)
        return np.allclose(stacked(take(found, rows)), stacked(in_numpy(rows)), equal_nan=True)

    if isinstance(sample.values, jax.Array) and checks.trusted():
        program = Program(summarise, static)
        found = take(jax.device_get(program(sample)), np.arange(count))
        if checks.confirmed((program, signature(sample)), agrees):
            return found
    return in_numpy(np.arange(count))


class _Maximiser:
    """Fits a model, and where they are needed as starts, the models nested in it."""

    def __init__(self, sample: Sample, fixed: Fixed, mean_over_scale: Vectors, full: bool) -> None:
        self._sample = sample
        self._fixed = fixed
        self._mean_over_scale = mean_over_scale
        self._prepare = prepare_full if full else Prepared.of
        self._explained = replace(sample, usable=sample.values >= 0) if full else sample
        self._prepared: dict[Any, Prepared] = {}
        self._solved: dict[Model, tuple[LocalMaximum, Flags]] = {}
        self._plans: dict[Model, Plan] = {}

    def plan(self, model: Model) -> Plan:
        if model not in self._plans:
            summary = _summary(model, self._explained, self._mean_over_scale.shape[1])
            fixed = {name: value for name, value in self._fixed.items() if name in model.names}
            self._plans[model] = Plan(model, *summary, fixed, self._sample.offset is not None)
        return self._plans[model]

    def search(self, model: Model) -> Search:
        key = model.lags, model.thinning, model.predictor, fast_paths.compiles(model)
        if key not in self._prepared:
            self._prepared[key] = self._prepare(model, self._sample.for_model(model))
        return Search(_space(model, self._fixed), self._prepared[key].for_model(model))

    def starts(self, model: Model, rows: np.ndarray, params: Vectors, known: np.ndarray) -> Starts:
        mean_over_scale = self._mean_over_scale[: len(model.covariates), rows]
        return Starts(rows.astype(np.int32), params, known, mean_over_scale)

    def _improve(
        self, model: Model, stage: Stage, wanted: Flags, best: LocalMaximum, first: LocalMaximum
    ) -> None:
        """Search from all of a stage's starts at once, and write the winners into `best`."""
        tries = []
        for attempt in stage:
            who, start = attempt(best, first)
            if len(rows := np.flatnonzero(who & wanted)):
                tries.append((rows, start))
        if not tries:
            return
        series = np.concatenate([rows for rows, _ in tries])
        params = np.concatenate([start()[:, rows] for rows, start in tries], 1)
        found = self.search(model).run(self.starts(model, series, params, best.score[series]))
        ends = np.cumsum([len(rows) for rows, _ in tries])
        for lanes in np.split(np.arange(len(series)), ends[:-1]):  # in turn, so that ties go first
            wins = lanes[take(found, lanes).beats(take(best, series[lanes]))]
            put(best, series[wins], take(found, wins))

    def solve(
        self, model: Model, wanted: Flags, start: Vectors | None = None, restarts: bool = True
    ) -> LocalMaximum:
        """The best maxima. Only those of the `wanted` series need be there."""
        if model not in self._solved:
            self._solved[model] = LocalMaximum.empty(model.size, len(wanted)), np.zeros_like(wanted)
        best, done = self._solved[model]
        wanted = wanted & ~done
        if not wanted.any():
            return best
        done |= wanted
        plan = self.plan(model)
        for stage in plan.opening(start):
            self._improve(model, stage, wanted, best, best)
        if not restarts:
            return best
        first = jax.tree.map(np.copy, best)
        for stage in plan.restarts(lambda simpler, who: self.solve(simpler, who & wanted)):
            self._improve(model, stage, wanted, best, first)
        return best

    def solve_with(
        self, optimizer: Any, model: Model, on_host: Sample, start: Vectors | None
    ) -> LocalMaximum:
        from inarjax.optimize.with_optax import maximise_with_optax

        plan = self.plan(model)
        start = plan.first_start() if start is None else plan.with_fixed(start)
        count = len(on_host)
        starts = self.starts(model, np.arange(count), start, np.full(count, -np.inf))
        return maximise_with_optax(optimizer, self.search(model), on_host, starts)


def _space(model: Model, fixed: Fixed) -> Space:
    return Space.of(model, tuple(at for at, name in enumerate(model.names) if name in fixed))


def maximise(
    model: Model,
    sample: Sample,
    fixed: Fixed,
    start: Vectors | None = None,
    optimizer: Any = None,
    *,
    restarts: bool = True,
    full: bool = False,
) -> Optimum:
    """The maximum for each series of a screened sample, from Yule-Walker or from `start`.

    The `full` likelihood also explains the first count, and those after gaps.
    """
    if model.general or sample.censored is not None:
        model = GeneralModel.of(model)
        objective = Prepared.of(model, sample).objective
        return maximise_general(model, objective, sample, fixed, start, restarts)
    if reduced := model.family._reduced_by(fixed):
        at = model.intercept + len(reduced.parameters)
        start = None if start is None else np.delete(start, at, 0)
        others = {name: value for name, value in fixed.items() if name != model.names[at]}
        simpler = replace(model, family=reduced)
        found = maximise(simpler, sample, others, start, optimizer, restarts=restarts, full=full)
        return found.with_fixed(at, fixed[model.names[at]])
    count = len(sample)

    def solved(maximiser: _Maximiser, on_host: Sample, start: Vectors | None) -> LocalMaximum:
        if optimizer is not None:
            return maximiser.solve_with(optimizer, model, on_host, start)
        return maximiser.solve(model, np.ones(count, bool), start, restarts)

    if not model.predictor.varies:
        # An accelerator gets the block once, and prepares it there.
        sent = fast_paths.compiles(model) and tile_scale() > 1 and not full
        data = sample.on_device() if sent else sample
        best = solved(_Maximiser(data, fixed, np.zeros((0, count)), full), sample, start)
        return Optimum.of(_space(model, fixed), best)

    # The search sees standardised covariates, and so it needs the fixed values on their scale.
    scaled, scaling = standardize(INTERCEPT not in fixed, sample)
    values = np.stack([np.zeros(count) + fixed.get(name, 0) for name in model.names])
    rows = zip(model.names, scaling.scale(model, values), strict=True)
    held = {name: row for name, row in rows if name in fixed}
    start = None if start is None else scaling.scale(model, start)
    best = solved(_Maximiser(scaled, held, scaling.mean_over_scale, full), scaled, start)
    best = scaling.restore(model, best)
    for at in map(model.names.index, fixed):
        best.params[at] = np.where(np.isnan(best.llf), np.nan, values[at])
    return Optimum.of(_space(model, fixed), best)
