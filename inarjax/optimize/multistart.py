"""Conditional maximum likelihood for a block of series, from the host."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from inarjax.families.linked import INTERCEPT
from inarjax.likelihood.full import prepare_full
from inarjax.likelihood.prepared import Prepared, where_it_lies
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.models.pure_calls import padded_size
from inarjax.numerics.lanes import put, take
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.local_maximum import LocalMaximum
from inarjax.optimize.moments import Moments, regressions, sample_moments
from inarjax.optimize.newton import Flags
from inarjax.optimize.optimum import Optimum
from inarjax.optimize.scaling import standardize
from inarjax.optimize.search import Search, Starts
from inarjax.optimize.space import Space
from inarjax.optimize.starts import LONG, Fixed, Plan, Stage
from inarjax.runtime.schedule import compiling, current_device, tile_scale


def summarise(lags: tuple[int, ...], regress: bool, sample: Sample) -> tuple[Moments, Flags, Any]:
    """What the starts need to know of the data."""
    slopes = regressions(lags, sample) if regress else None
    return sample_moments(sample.values, lags), sample.usable.sum(1, dtype=np.int32) < LONG, slopes


class _Maximiser:
    """Fits a model, and where they are needed as starts, the models nested in it."""

    def __init__(self, sample: Sample, fixed: Fixed, mean_over_scale: Vectors, full: bool) -> None:
        self._prepare = prepare_full if full else Prepared.of
        self._explained = replace(sample, usable=sample.values >= 0) if full else sample
        self._sample, self._fixed, self._mean_over_scale = sample, fixed, mean_over_scale
        self._prepared: dict[Any, Prepared] = {}
        self._solved: dict[Model, tuple[LocalMaximum, Flags]] = {}
        self._plans: dict[Model, Plan] = {}

    def plan(self, model: Model) -> Plan:
        if model not in self._plans:
            static = model.lags, bool(model.covariates)
            summary = _fetched(
                where_it_lies(summarise, static, self._explained), self._mean_over_scale.shape[1]
            )
            fixed = {name: value for name, value in self._fixed.items() if name in model.names}
            self._plans[model] = Plan(model, *summary, fixed, self._sample.offset is not None)  # type: ignore[call-arg]
        return self._plans[model]

    def search(self, model: Model) -> Search:
        key = model.lags, model.thinning, model.predictor, compiling(model)
        if key not in self._prepared:
            self._prepared[key] = self._prepare(model, self._sample.for_model(model))
        held = tuple(index for index, name in enumerate(model.names) if name in self._fixed)
        return Search(Space.of(model, held), self._prepared[key].for_model(model))

    def starts(self, model: Model, rows: np.ndarray, params: Vectors, known: np.ndarray) -> Starts:
        return Starts(
            rows.astype(np.int32),
            params,
            known,
            self._mean_over_scale[: len(model.covariates), rows],
        )

    def _improve(
        self, model: Model, stage: Stage, wanted: Flags, best: LocalMaximum, first: LocalMaximum
    ) -> None:
        tries = [attempt(best, first) for attempt in stage]
        tries = [(rows, start) for who, start in tries if len(rows := np.flatnonzero(who & wanted))]
        if not tries:
            return
        rows = np.concatenate([rows for rows, _ in tries])
        params = np.concatenate([start()[:, rows] for rows, start in tries], 1)
        found = self.search(model).run(self.starts(model, rows, params, best.score[rows]))
        for turn in np.split(np.arange(len(rows)), np.cumsum([len(own) for own, _ in tries])[:-1]):
            wins = turn[take(found, turn).beats(take(best, rows[turn]))]
            put(best, rows[wins], take(found, wins))

    def solve(
        self, model: Model, wanted: Flags, start: Vectors | None = None, restarts: bool = True
    ) -> LocalMaximum:
        """The best maxima. Only those of the `wanted` series need be there."""
        best, done = self._solved.setdefault(
            model, (LocalMaximum.empty(model.size, len(wanted)), wanted & False)
        )
        if not (wanted := wanted & ~done).any():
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


def _sent_over(model: Model, sample: Sample) -> Sample:
    """On an accelerator the block goes over once, and is prepared there.

    It is padded to one of a few sizes, with missing periods and empty series.
    """
    if not (compiling(model) and tile_scale() > 1):
        return sample
    rows, periods = (padded_size(size) - size for size in sample.values.shape)

    def grown(array: np.ndarray) -> np.ndarray:
        widths = [(0, rows), *[(0, 0)] * (array.ndim - 2), (0, periods)]
        return np.pad(array, widths, constant_values=np.nan if array.dtype.kind == "f" else 0)

    return jax.device_put(jax.tree.map(grown, sample), current_device())


def _fetched(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda array: np.asarray(array)[..., :count], tree)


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
    count, held, scaled = len(sample), fixed, sample
    if not (full or model.predictor.varies):
        scaled = _sent_over(model, sample)
    mean_over_scale, values = np.zeros((0, count)), np.zeros((model.size, count))
    if model.predictor.varies:
        scaled, scaling = standardize(INTERCEPT not in fixed, sample)
        for name, value in fixed.items():
            values[model.names.index(name)] = value
        rows = zip(model.names, scaling.scale(model, values), strict=True)
        held, mean_over_scale = (
            {name: row for name, row in rows if name in fixed},
            scaling.mean_over_scale,
        )
        start = None if start is None else scaling.scale(model, start)
    maximiser = _Maximiser(scaled, held, mean_over_scale, full)
    if optimizer is None:
        best = maximiser.solve(model, np.ones(count, bool), start, restarts)
    else:
        from inarjax.optimize.with_optax import maximise_with_optax

        plan = maximiser.plan(model)
        start = plan.first_start() if start is None else plan.with_fixed(start)
        starts = maximiser.starts(model, np.arange(count), start, np.full(count, -np.inf))
        on_host = scaled if model.predictor.varies else sample
        best = maximise_with_optax(optimizer, maximiser.search(model), on_host, starts)
    if model.predictor.varies:
        best = scaling.restore(model, best)
        for index in map(model.names.index, fixed):
            best.params[index] = np.where(np.isnan(best.llf), np.nan, values[index])
    return Optimum.of(Space.of(model, tuple(sorted(map(model.names.index, fixed)))), best)
