"""Where a model's searches start, and when to start again. It runs in NumPy or under a trace."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float

from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.lanes import Array, namespace
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.local_maximum import LocalMaximum
from inarjax.optimize.moments import Moments, Range, start_at
from inarjax.optimize.newton import Flags
from inarjax.predictors.base import Start

Fixed = Mapping[str, Any]  # a parameter's name, and its value for all series or for each
# (the best so far, the best after the opening stages) -> (who tries, a way to get the start)
Try = Callable[[LocalMaximum, LocalMaximum], tuple[Flags, Callable[[], Vectors]]]
Stage = list[Try]  # tries that can search side by side

Solve = Callable[[Model, Flags], LocalMaximum]  # a nested model's fit, for at least these series

# These change a result, where a series has several maxima.
_VAGUE_ALPHA = 0.1  # a standard error at which the likelihood may have a second maximum
LONG = 100  # transitions, from which a second maximum showed only with such doubts
LARGE_MEAN = 10  # from which the restarts found all that a nested model's fit did
_LARGE_ORDER = 10  # a variance over the mean, from which a few survivors make a peak of their own
_SURVIVORS_ABOVE, _SURVIVORS_BELOW = 2, 0.4  # of a usual order, in starts on each side of that peak
_NESTED_RIVAL = 2  # a nested fit that is lower by more than this leads to no higher maximum
_FOR_MOMENTS = 0.99  # a series that grows has no moments, so it starts as one that nearly does
_SOUND_BETA = 3  # a larger standardised effect is on its way to infinity, and no start


def _doubtful(found: LocalMaximum, moments: Moments, short: Flags, lags: int) -> Flags:
    """Where one start is not enough.

    The same variance can come from much thinning and wild innovations, or from little and tame
    ones. On simulated and real panels a second maximum showed only where alpha was vague or at an
    edge, or the series was short and not clearly overdispersed.
    """
    vague = linalg.diagonal(found.cov)[:lags].max(0) > _VAGUE_ALPHA**2
    tame = (moments.variance < 2 * moments.mean) & short
    return (found.status != Status.OK) | vague | tame


def _restarts(
    model: Model, found: LocalMaximum, moments: Moments
) -> Iterator[tuple[Any, Any, Range]]:
    """(which series, the sum of the alphas, the innovations' dispersion index) for each restart."""
    alpha = namespace(found.llf).nan_to_num(found.params[: len(model.lags)].sum(0), nan=0.5)
    tame = moments.variance < 1.2 * moments.mean
    yield (alpha > 0) | tame, 0.0, (0.3, np.inf)
    yield True, 0.5, (0.5, np.inf)
    yield (alpha > 0.4) | tame, 0.9, (1.0, np.inf)
    yield alpha > 0.6, 0.75, (0.3, np.inf)
    if least := model.law._narrow_dispersion:
        narrow = moments.variance < 0.8 * moments.mean
        yield narrow, alpha + 0.1 * (1 - alpha), (0.35, 0.35)
        yield from ((narrow, each, (least, least)) for each in (0.1, 0.25, 0.4, 0.55, 0.7))


def simpler_models(model: Model, with_offset: bool) -> Iterator[Model]:
    """The models one step below this one."""
    if predictor := model.predictor.nested(with_offset):
        yield replace(model, predictor=predictor)
    yield from (replace(model, thinning=thinning) for thinning in model.thinning._nested())
    if model.predictor.starts():
        return
    if len(model.lags) > 1:
        yield from (
            replace(model, lags=few) for few in combinations(model.lags, len(model.lags) - 1)
        )
    # Where the moments give a start of their own, the restarts reach the nested families' fits.
    if model.predictor.varies or len(model.lags) > 1 or not model.family._start_is_estimator:
        yield from (replace(model, family=family) for family in model.family._nested())


def _embed(model: Model, simpler: Model, params: Vectors) -> Vectors:
    """The parameters at which `model` is the simpler one."""
    xp = namespace(params)
    thinning, own, coefficients = simpler.split(params)
    others = thinning[len(simpler.lags) :]
    rest = [*own, *coefficients]
    if simpler.predictor != model.predictor:
        rest = model.predictor.from_nested(model.family, simpler.predictor, own, coefficients)
    elif simpler.family != model.family:
        # Every built-in nesting keeps the first parameter as it is, so a link does not matter.
        rest = [*model.family._from_nested(simpler.family, *own), *coefficients]
    elif simpler.thinning != model.thinning:
        others = model.thinning._nested()[simpler.thinning]
    by_lag = dict(zip(simpler.lags, thinning, strict=False))
    alphas = (by_lag.get(lag, 0.0) for lag in model.lags)
    return xp.stack(xp.broadcast_arrays(*alphas, *others, *rest))


@dataclass(frozen=True)
class Plan:
    """The starts for one model.

    Attributes:
        short: The series with fewer than `LONG` transitions.
        slopes: Of the counts and of each lag on the covariates.
        with_offset: Whether there is an exposure.
    """

    model: Model
    moments: Moments
    short: Flags
    slopes: Float[Array, "1+lags covariates n"] | None
    fixed: Fixed
    with_offset: bool

    def with_fixed(self, start: Vectors) -> Vectors:
        xp = namespace(start)
        rows = zip(self.model.names, start, strict=True)
        return xp.stack([xp.zeros_like(row) + self.fixed.get(name, row) for name, row in rows])

    def _from_moments(self, alphas: Any, dispersion: Range, others: int = 0) -> Vectors:
        """`others` says which of the thinning's starts to take."""
        model = self.model
        xp = namespace(self.short)
        zero = xp.zeros(len(self.short))
        names = model.alphas(model.names)
        held = xp.stack([zero + self.fixed.get(name, 0) for name in names])
        free = np.array([name not in self.fixed for name in names])[:, None] * (alphas + zero)
        held = held / xp.maximum(held.sum(0) / _FOR_MOMENTS, 1) if model.may_grow else held
        alphas = held + free / xp.maximum(free.sum(0) / (0.95 * (1 - held.sum(0))), 1)
        thinning = xp.stack([*alphas, *(zero + each for each in model.thinning._start()[others])])
        start = start_at(model, self.moments, thinning, dispersion)
        return self.with_fixed(xp.stack([*start, *[zero] * len(model.predictor.parameters)]))

    def at_alphas(self, alphas: float) -> Vectors:
        """With each alpha that is free at this value, and the rest from the moments."""
        return self._from_moments(alphas, (1.0, np.inf))

    def first_start(self) -> Vectors:
        model = self.model
        moments = self.moments
        xp = namespace(self.short)
        factor = model.law._alpha_factor(moments.variance / moments.mean)
        alphas = xp.clip(xp.nan_to_num(moments.yule_walker() * factor), 0.05, 0.9)
        start = self._from_moments(alphas, (1.0, np.inf))
        if self.fixed:
            return start
        (thinning, own, betas), alphas = model.split(start), model.alphas(start)
        if self.slopes is not None:
            # The counts less their expected survivors, relative to the mean innovation. A
            # straight line is a fair guide to an exponential only while the effect is small.
            betas = self.slopes[0] - (alphas[:, None] * self.slopes[1:]).sum(0)
            betas = betas / moments.innovation(model, thinning)[0]
            betas = betas / xp.maximum(abs(betas).sum(0) / 2, 1)
        return xp.stack([*thinning, *model.law._refine_start(*own), *betas])

    def _widened(self, factor: float) -> Vectors:
        """A fixed parameter may cut the support short of the data; a larger mu extends it."""
        start = list(self.first_start())
        at = self.model.intercept
        start[at] = (
            start[at] + np.log(factor) if self.model.predictor.varies else start[at] * factor
        )
        return self.with_fixed(namespace(self.short).stack(start))

    def opening(self, start: Vectors | None) -> list[Stage]:
        """The stages that give each series its first maximum, from `start` or from the moments."""
        if start is None and self.model.predictor.starts():
            return []
        first = self.first_start if start is None else partial(self.with_fixed, start)
        stages: list[Stage] = [[lambda best, _: (best.llf != best.llf, first)]]
        for factor in (3, 9, 81) if self.fixed else ():
            wider = partial(self._widened, factor)
            stages.append([lambda best, _, wider=wider: (best.llf != best.llf, wider)])  # type: ignore[misc]
        return stages

    @property
    def _lumpy(self) -> Flags:
        return self.moments.variance > 2 * self.moments.mean**2

    def _doubtful(self, first: LocalMaximum) -> Flags:
        return _doubtful(first, self.moments, self.short, len(self.model.lags))

    def _restart(
        self, index: int, _: LocalMaximum, first: LocalMaximum
    ) -> tuple[Flags, Callable[[], Vectors]]:
        which, alpha, dispersion = list(_restarts(self.model, first, self.moments))[index]
        start = partial(self._from_moments, alpha / len(self.model.lags), dispersion)
        # After a rare large order, the next count is either its survivors or a new order.
        return (self._doubtful(first) | (self._lumpy & (index == 0))) & which, start

    def _few_survivors(
        self, from_first: bool, _: LocalMaximum, first: LocalMaximum
    ) -> tuple[Flags, Callable[[], Vectors]]:
        """Large orders allow another maximum near alpha = 1 / order, where a few units survive.

        A search from the moments can step over it. So another starts from the first maximum.
        """
        model, xp = self.model, namespace(self.short)
        order = self.moments.variance / self.moments.mean
        survivors = _SURVIVORS_BELOW if from_first else _SURVIVORS_ABOVE
        alpha = survivors / order / len(model.lags)

        def start() -> Vectors:
            usual = self._from_moments(alpha, (1.0, np.inf))
            kept = from_first & (np.arange(model.size) >= model.intercept)[:, None]
            return xp.where(kept & (first.llf == first.llf)[None], first.params, usual)

        return self._lumpy & (order > _LARGE_ORDER), start

    def _other_thinning(
        self, row: int, _: LocalMaximum, first: LocalMaximum
    ) -> tuple[Flags, Callable[[], Vectors]]:
        """Near alpha = 0 the thinning's other parameters hardly move, yet they set its slope."""
        model = self.model
        xp = namespace(self.short)

        def start() -> Vectors:
            usual = self._from_moments(0.3 / len(model.lags), (1.0, np.inf), row)
            others = np.isin(np.arange(model.size), range(len(model.lags), model.intercept))
            stay = model.alphas(first.params).sum(0) < _VAGUE_ALPHA
            return xp.where(stay[None] & ~others[:, None], first.params, usual)

        return self._doubtful(first), start

    def _from_predictor(
        self, start: Start, nested: Model, solve: Solve, *_: LocalMaximum
    ) -> tuple[Flags, Callable[[], Vectors]]:
        """With the nested fit's betas, where they are sound."""
        model = self.model
        xp = namespace(self.short)
        everyone = self.short | True
        known = solve(nested, everyone)

        def params() -> Vectors:
            betas = nested.betas(known.params)
            sound = (known.status <= Status.BOUNDARY) & (abs(betas) < _SOUND_BETA).all(0)
            moments = self._from_moments(start.alpha / len(model.lags), (1.0, np.inf))
            thinning, (intercept, *own), _ = model.split(moments)
            rows = *thinning, intercept + start.shift, *own, *start.coefficients
            return self.with_fixed(xp.stack(xp.broadcast_arrays(*rows, *xp.where(sound, betas, 0))))

        return everyone, params

    def _from_simpler(
        self, simpler: Model, solve: Solve, best: LocalMaximum, first: LocalMaximum
    ) -> tuple[Flags, Callable[[], Vectors]]:
        """Search from a nested model's fit, so that it does not end above this one."""
        always = bool(self.model.predictor.starts()) or simpler.thinning != self.model.thinning
        # With large counts the restarts find what a nested fit would lead to, at less cost.
        settled = (self.moments.mean > LARGE_MEAN) & (best.status <= Status.BOUNDARY)
        settled &= self.model.family._one_bump
        wanted = ((self._doubtful(first) | self.short) & ~settled) | always
        known = solve(simpler, wanted)
        wanted &= ~(known.llf < best.llf - _NESTED_RIVAL) & (known.llf == known.llf)
        return wanted, lambda: self.with_fixed(_embed(self.model, simpler, known.params))

    def restarts(self, solve: Solve) -> list[Stage]:
        """The stages that follow the opening ones."""
        model = self.model
        simpler = list(simpler_models(self.model, self.with_offset))
        nested: list[Try] = [partial(self._from_simpler, each, solve) for each in simpler]
        if starts := model.predictor.starts():
            own = (partial(self._from_predictor, each, simpler[0], solve) for each in starts)
            return [[*nested, *own]]
        count = len(list(_restarts(model, LocalMaximum.empty(model.size, 1), self.moments)))
        stage: Stage = [partial(self._restart, index) for index in range(count)]
        stage += [partial(self._few_survivors, from_first) for from_first in (False, True)]
        stage += [partial(self._other_thinning, n) for n in range(1, len(model.thinning._start()))]
        return [stage, *([each] for each in nested)]
