"""Where a model's climbs start, and when to start again. It runs in NumPy or under a trace."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float

from inarjax.families.linked import LogLinked, log_linked, unlinked
from inarjax.families.moving import Moving
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.lanes import Array, namespace
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.moments import Moments, Range, start_at
from inarjax.optimize.newton import Flags
from inarjax.optimize.peak import Peak

Fixed = Mapping[str, Any]  # a parameter's name, and its value for all series or for each
# (the best peak so far, the best after the opening stages) -> (who tries, a way to get the start)
Try = Callable[[Peak, Peak], tuple[Flags, Callable[[], Vectors]]]
Stage = list[Try]  # tries that can climb side by side

_VAGUE_ALPHA = 0.1  # a standard error at which the likelihood may have a second peak
LONG = 100
# The share of the innovations' mean that moves, the discount, and alpha.
_LEVEL_STARTS = (0, 0.8, 0), (0.7, 0.6, 0), (0.7, 0.9, 0.2), (0.5, 0.995, 0), (0.3, 0.1, 0)


def _doubtful(found: Peak, moments: Moments, short: Flags, lags: int) -> Flags:
    """Where one start is not enough.

    The same variance can come from much thinning and wild innovations, or from little and tame
    ones. On simulated and real panels a second peak showed only where alpha was vague or at an
    edge, or the series was short and not clearly overdispersed.
    """
    vague = linalg.diagonal(found.cov)[:lags].max(0) > _VAGUE_ALPHA**2
    tame = (moments.variance < 2 * moments.mean) & short
    return (found.status != Status.OK) | vague | tame


def _restarts(model: Model, found: Peak, moments: Moments) -> Iterator[tuple[Any, Any, Range]]:
    """(which series, the sum of the alphas, the innovations' dispersion index) for each restart."""
    alpha = namespace(found.llf).nan_to_num(found.params[: len(model.lags)].sum(0), nan=0.5)
    tame = moments.variance < 1.2 * moments.mean
    yield (alpha > 0) | tame, 0.0, (0.3, np.inf)
    yield True, 0.5, (0.5, np.inf)
    yield (alpha > 0.4) | tame, 0.9, (1.0, np.inf)
    yield alpha > 0.6, 0.75, (0.3, np.inf)
    if least := model.family._narrow_dispersion:
        narrow = moments.variance < 0.8 * moments.mean
        yield narrow, alpha + 0.1 * (1 - alpha), (0.35, 0.35)
        yield from ((narrow, each, (least, least)) for each in (0.1, 0.25, 0.4, 0.55, 0.7))


def simpler_models(model: Model, with_offset: bool) -> Iterator[Model]:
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


def without_level(model: Model, with_offset: bool) -> Model:
    base = unlinked(model.family)
    return replace(model, family=log_linked(base) if model.covariates or with_offset else base)


def _embed(model: Model, simpler: Model, params: Vectors) -> Vectors:
    """The parameters at which `model` is the simpler one."""
    xp, (alphas, own, betas) = namespace(params), simpler.split(params)
    if isinstance(model.family, Moving):
        linked = isinstance(simpler.family, LogLinked)
        own = model.family.without_level(xp.exp(own[0]) if linked else own[0], *own[1:])
    elif model.linked and not simpler.linked:
        own = (xp.log(own[0]), *own[1:])
    elif simpler.family != model.family:
        own = model.family._from_nested(simpler.family, *own)
    by_lag = dict(zip(simpler.lags, alphas, strict=True))
    betas = betas if simpler.covariates else [0.0] * len(model.covariates)
    return xp.stack(
        xp.broadcast_arrays(*(by_lag.get(lag, 0.0) for lag in model.lags), *own, *betas)
    )


@dataclass(frozen=True)
class Plan:
    """The starts for one model.

    Attributes:
        short: The series with fewer than `LONG` transitions.
        slopes: Of the counts and of each lag on the covariates.
    """

    model: Model
    moments: Moments
    short: Flags
    slopes: Float[Array, "1+lags covariates n"] | None
    fixed: Fixed

    def with_fixed(self, start: Vectors) -> Vectors:
        xp, rows = namespace(start), zip(self.model.names, start, strict=True)
        return xp.stack(xp.broadcast_arrays(*(self.fixed.get(name, row) for name, row in rows)))

    def _from_moments(self, alphas: Any, dispersion: Range) -> Vectors:
        xp, (names, _, betas) = namespace(self.short), self.model.split(self.model.names)
        zero = xp.zeros(len(self.short))
        held = xp.stack([zero + self.fixed.get(name, 0) for name in names])
        free = np.array([name not in self.fixed for name in names])[:, None] * (alphas + zero)
        alphas = held + free / xp.maximum(free.sum(0) / (0.95 * (1 - held.sum(0))), 1)
        start = start_at(self.model.family, self.moments, alphas, dispersion)
        return self.with_fixed(xp.stack([*start, *[zero] * len(betas)]))

    def first_start(self) -> Vectors:
        model, moments, xp = self.model, self.moments, namespace(self.short)
        factor = model.family._alpha_factor(moments.variance / moments.mean)
        alphas = xp.clip(xp.nan_to_num(moments.yule_walker() * factor), 0.05, 0.9)
        start = self._from_moments(alphas, (1.0, np.inf))
        if self.fixed:
            return start
        alphas, own, betas = model.split(start)
        if self.slopes is not None:
            # The counts less their expected survivors, relative to the mean innovation. A
            # straight line is a fair guide to an exponential only while the effect is small.
            betas = self.slopes[0] - (alphas[:, None] * self.slopes[1:]).sum(0)
            betas = betas / moments.innovation(alphas)[0]
            betas = betas / xp.maximum(abs(betas).sum(0) / 2, 1)
        return xp.stack([*alphas, *model.family._refine_start(*own), *betas])

    def _widened(self, factor: float) -> Vectors:
        """A fixed parameter may cut the support short of the data; a larger mu extends it."""
        start, level = list(self.first_start()), len(self.model.lags)
        start[level] = start[level] + np.log(factor) if self.model.linked else start[level] * factor
        return self.with_fixed(namespace(self.short).stack(start))

    def opening(self, start: Vectors | None) -> list[Stage]:
        """The stages that give each series its first peak, from `start` or from the moments."""
        if start is None and self.model.levels:
            return []
        first = self.first_start if start is None else partial(self.with_fixed, start)
        stages: list[Stage] = [[lambda best, _: (best.llf != best.llf, first)]]
        for factor in (3, 9, 81) if self.fixed else ():
            wider = partial(self._widened, factor)
            stages.append([lambda best, _, wider=wider: (best.llf != best.llf, wider)])  # type: ignore[misc]
        return stages

    def _doubtful(self, first: Peak) -> Flags:
        return _doubtful(first, self.moments, self.short, len(self.model.lags))

    def _restart(self, index: int, _: Peak, first: Peak) -> tuple[Flags, Callable[[], Vectors]]:
        which, alpha, dispersion = list(_restarts(self.model, first, self.moments))[index]
        start = partial(self._from_moments, alpha / len(self.model.lags), dispersion)
        # After a rare large order, the next count is either its survivors or a new order.
        lumpy = self.short & (self.moments.variance > 2 * self.moments.mean**2) & (index == 0)
        return (self._doubtful(first) | lumpy) & which, start

    def restarts(self) -> Stage:
        count = len(list(_restarts(self.model, Peak.empty(self.model.size, 1), self.moments)))
        return [partial(self._restart, index) for index in range(count)]

    def level_starts(self, still: Model, known: Peak) -> Stage:
        """The fit without a level, and points from which levels of each memory can grow."""
        model, plain = self.model, _embed(self.model, still, known.params)
        sound = (known.status <= Status.BOUNDARY) & (abs(model.split(plain)[2]) < 3).all(0)

        def start(share: float, discount: float, alpha: float) -> Vectors:
            if not share:
                params = plain.copy()
            else:
                params = self._from_moments(alpha / len(model.lags), (1.0, np.inf))
                model.split(params)[2][:] = np.where(sound, model.split(plain)[2], 0)
            law, weights, discounts = model.family.parts(model.split(params)[1])  # type: ignore[attr-defined]
            law[0] += np.log(1 - share)
            weights[:] = share * (1 - alpha) / model.levels
            discounts[:] = discount ** (4.0 ** np.arange(model.levels))[:, None]
            return self.with_fixed(params)

        everyone = np.ones(len(self.short), bool)
        return [lambda *_, at=at: (everyone, partial(start, *at)) for at in _LEVEL_STARTS]

    def from_simpler(
        self, simpler: Model, solve: Callable[[Model, Flags], Peak], best: Peak, first: Peak
    ) -> tuple[Flags, Callable[[], Vectors]]:
        """Climb from a nested model's fit, so that it does not end above this one."""
        wanted = self._doubtful(first) | self.short
        known = solve(simpler, wanted)
        wanted &= ~(known.llf < best.llf - 2) & (known.llf == known.llf)
        return wanted, lambda: self.with_fixed(_embed(self.model, simpler, known.params))
