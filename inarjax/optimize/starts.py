"""Conditional maximum likelihood for a block: where to start, and when to start again."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Bool

from inarjax.families.linked import INTERCEPT, unlinked
from inarjax.likelihood.sample import Sample
from inarjax.likelihood.transitions import lagged
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.moments import Moments, Range, sample_moments, slopes_at, start_at
from inarjax.optimize.optimum import Optimum
from inarjax.optimize.scaling import standardize
from inarjax.optimize.search import Search

Fixed = Mapping[str, Any]  # a parameter's name, and its value for all series or for each

_VAGUE_ALPHA = 0.1  # a standard error at which the likelihood may have a second peak
_LONG = 100


def _doubtful(
    found: Optimum, moments: Moments, sample: Sample, lags: int
) -> Bool[np.ndarray, " n"]:
    """Where one start is not enough.

    The same variance can come from much thinning and wild innovations, or from little and tame
    ones. On simulated and real panels a second peak showed only where alpha was vague or at an
    edge, or the series was short and not clearly overdispersed.
    """
    vague = linalg.diagonal(found.cov)[:lags].max(0) > _VAGUE_ALPHA**2
    tame = (moments.variance < 2 * moments.mean) & (sample.usable.sum(1) < _LONG)
    return (found.status != Status.OK) | vague | tame


def _restarts(model: Model, found: Optimum, moments: Moments) -> Iterator[tuple[Any, Any, Range]]:
    """(which series, the sum of the alphas, the innovations' dispersion index) for each restart."""
    alpha = np.nan_to_num(found.params[: len(model.lags)].sum(0), nan=0.5)
    tame = moments.variance < 1.2 * moments.mean
    yield (alpha > 0) | tame, 0.0, (0.3, np.inf)
    yield True, 0.5, (0.5, np.inf)
    yield (alpha > 0.4) | tame, 0.9, (1.0, np.inf)
    yield alpha > 0.6, 0.75, (0.3, np.inf)
    if model.family._cuts_support:
        # Each length of the support can hold a peak of its own.
        narrow = moments.variance < 0.8 * moments.mean
        yield narrow, alpha + 0.1 * (1 - alpha), (0.35, 0.35)
        yield from ((narrow, each, (0.26, 0.26)) for each in (0.1, 0.25, 0.4, 0.55, 0.7))


def _simpler(model: Model, with_offset: bool) -> Iterator[Model]:
    """The models one step below this one."""
    if model.covariates:
        family = model.family if with_offset else unlinked(model.family)
        yield Model(family, model.lags)
    if len(model.lags) > 1:
        yield from (
            replace(model, lags=few) for few in combinations(model.lags, len(model.lags) - 1)
        )
    # Where the moments give a start of their own, the restarts reach the nested families' fits.
    if model.linked or len(model.lags) > 1 or not model.family._start_is_estimator:
        yield from (replace(model, family=family) for family in model.family._nested())


def _embed(model: Model, simpler: Model, params: Vectors) -> Vectors:
    """The parameters at which `model` is the simpler one."""
    alphas, own, betas = simpler.split(params)
    if model.linked and not simpler.linked:
        own = (np.log(own[0]), *own[1:])
    elif simpler.family != model.family:
        own = model.family._from_nested(simpler.family, *own)
    by_lag = dict(zip(simpler.lags, alphas, strict=True))
    betas = betas if simpler.covariates else [0.0] * len(model.covariates)
    return np.stack(
        np.broadcast_arrays(*(by_lag.get(lag, 0.0) for lag in model.lags), *own, *betas)
    )


class _Maximiser:
    """Fits one model, after the simpler ones that it starts from."""

    def __init__(self, model: Model, sample: Sample, fixed: Fixed) -> None:
        self.model, self.sample = model, sample
        self.fixed = {name: value for name, value in fixed.items() if name in model.names}
        self.moments = sample_moments(sample.values, model.lags)
        held = tuple(model.names.index(name) for name in self.fixed)
        self.search = Search(sample.objective(model), held)

    def with_fixed(self, start: Vectors) -> Vectors:
        for name, value in self.fixed.items():
            start[self.model.names.index(name)] = value
        return start

    def moment_start(self, alphas: Vectors, dispersion: Range) -> Vectors:
        names = self.model.split(self.model.names)[0]
        alphas = np.broadcast_to(alphas, (len(names), len(self.sample))).copy()
        free = np.array([name not in self.fixed for name in names])
        for index in np.flatnonzero(~free):
            alphas[index] = self.fixed[names[index]]
        room = 0.95 * (1 - alphas[~free].sum(0))
        alphas[free] /= np.maximum(alphas[free].sum(0) / room, 1)
        start = start_at(self.model.family, self.moments, alphas, dispersion)
        betas = np.zeros((len(self.model.covariates), len(self.sample)))
        return self.with_fixed(np.concatenate([start, betas]))

    def first_start(self) -> Vectors:
        model, sample = self.model, self.sample
        factor = model.family._alpha_factor(self.moments.variance / self.moments.mean)
        alphas = np.clip(np.nan_to_num(self.moments.yule_walker() * factor), 0.05, 0.9)
        start = self.moment_start(alphas, (1.0, np.inf))
        if self.fixed:
            return start
        alphas, own, betas = model.split(start)
        own[:] = model.family._refine_start(*own)
        if model.covariates:
            after, *before = lagged(sample.values, model.lags)
            arrivals = after - np.einsum("ln,lnt->nt", alphas, before)
            arrivals /= self.moments.innovation(alphas)[0][:, None]
            first = max(model.lags)
            arrivals = np.where(sample.usable[:, first:], arrivals - 1, 0)
            betas[:] = slopes_at(arrivals, sample.covariates[:, : len(betas), first:])
        return start

    def maximise(self, start: Vectors | None, solved: dict[Model, Optimum]) -> Optimum:
        count, lags = len(self.sample), len(self.model.lags)
        start = self.first_start() if start is None else self.with_fixed(start)
        best = self.search.run(np.arange(count), start)
        for factor in (3, 9, 81) if self.fixed else ():
            # A fixed parameter may cut the support short of the data; a larger mu extends it.
            failed, wider = np.flatnonzero(np.isnan(best.llf)), self.first_start()
            wider[lags] = (
                wider[lags] + np.log(factor) if self.model.linked else wider[lags] * factor
            )
            self.search.improve(best, failed, self.with_fixed(wider)[:, failed])
        doubtful = _doubtful(best, self.moments, self.sample, lags)
        if doubtful.any():
            self._restart(best, doubtful)
        short = self.sample.usable.sum(1) < _LONG
        self._match_simpler(best, np.flatnonzero(doubtful | short), solved)
        return best

    def _restart(self, best: Optimum, doubtful: Bool[np.ndarray, " n"]) -> None:
        lags = len(self.model.lags)
        rows, starts = [], []
        for which, alpha, dispersion in _restarts(self.model, best, self.moments):
            rows.append(np.flatnonzero(doubtful & which))
            starts.append(self.moment_start(np.array(alpha / lags), dispersion)[:, rows[-1]])
        self.search.improve(best, np.concatenate(rows), np.concatenate(starts, 1))

    def _match_simpler(self, best: Optimum, rows: np.ndarray, solved: dict[Model, Optimum]) -> None:
        """Climb from each nested model's fit, so that none of them ends above this one."""
        for simpler in _simpler(self.model, self.sample.offset is not None) if len(rows) else ():
            known = solved.setdefault(simpler, Optimum.empty(simpler.size, len(self.sample)))
            if len(new := rows[np.isnan(known.llf[rows])]):
                below = {key: value.take(new) for key, value in solved.items()}
                fixed = {
                    name: np.broadcast_to(v, len(known.llf))[new] for name, v in self.fixed.items()
                }
                below[simpler] = _Maximiser(simpler, self.sample.take(new), fixed).maximise(
                    None, below
                )
                for key, value in below.items():
                    solved.setdefault(key, Optimum.empty(key.size, len(self.sample))).put(
                        new, value
                    )
            worth = rows[~(known.llf[rows] < best.llf[rows] - 2) & np.isfinite(known.llf[rows])]
            start = self.with_fixed(_embed(self.model, simpler, known.params))
            self.search.improve(best, worth, start[:, worth])


def maximise(
    model: Model,
    sample: Sample,
    fixed: Fixed,
    start: Vectors | None = None,
    optimizer: Any = None,
) -> Optimum:
    """The maximum for each series of a screened sample, from Yule-Walker or from `start`."""
    if not model.linked:
        return _run(_Maximiser(model, sample, fixed), start, optimizer)
    sample, scaling = standardize(model, sample, centred=INTERCEPT not in fixed)
    values = np.zeros((model.size, len(sample)))
    for name, value in fixed.items():
        values[model.names.index(name)] = value
    scaled = dict(zip(model.names, scaling.scale(values), strict=True))
    maximiser = _Maximiser(model, sample, {name: scaled[name] for name in fixed})
    found = scaling.restore(
        _run(maximiser, None if start is None else scaling.scale(start), optimizer)
    )
    for name in fixed:
        index = model.names.index(name)
        found.params[index] = np.where(np.isnan(found.llf), np.nan, values[index])
    return found


def _run(maximiser: _Maximiser, start: Vectors | None, optimizer: Any) -> Optimum:
    if optimizer is None:
        return maximiser.maximise(None if start is None else start.copy(), {})
    from inarjax.optimize.with_optax import maximise_with_optax

    start = maximiser.first_start() if start is None else maximiser.with_fixed(start.copy())
    return maximise_with_optax(optimizer, maximiser.search, maximiser.sample, start)
