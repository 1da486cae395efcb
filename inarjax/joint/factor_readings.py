"""What the counts say of the common factor, from sums over the series in each period.

A reading is the log of a ratio: the panel's innovations, over what they would be expected to be at
g = 1. Each series is weighted by one over its dispersion, so the weighted total has about a Poisson
count's precision, and the reading's variance is one over it.

Before there is a fit, the expected values come from the two-way model a[i] g[t] s[i, t],
by iterative proportional fitting. In the last rounds a[i] drifts slowly, so that a series which
starts, ends or has a gap does not move g.
"""

from __future__ import annotations

from dataclasses import dataclass
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.joint.factor_dynamics import Periods, Readings
from inarjax.joint.map_reduce import MapReduce, Part, mapped
from inarjax.likelihood import fast_paths
from inarjax.likelihood.sample import Sample, padded_shape
from inarjax.models.innovations import Pgf
from inarjax.models.model import Model
from inarjax.numerics.filters import two_sided
from inarjax.numerics.lanes import Array, either, namespace
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.tiles import Tiled, in_tiles

Cells = Float[np.ndarray, "n time"]

# These change a result.
_STEADY_ROUNDS = 3  # of iterative proportional fitting, which converges in about so many
_DRIFTING_ROUNDS = 2  # no more, or a[i] would take the slow movements of g for its own
_DRIFT = 0.8  # the discount, on either side, of the periods that give a[i]
_IMPROBABLE = 1e-4  # the chance of a first run of zeros that is taken for the time before a launch
FEW = 2  # from this expected total on, half a count leaves a bias of under 0.02 in its log
_FARTHEST = 6.0  # standard deviations: a count beyond it is taken as only that far out


def _bias_of_the_log(mean: Periods) -> Periods:
    """E[log(N + 1/2)] - log(mean) for a Poisson count N. It is 0.8 at a mean of 0.3."""
    counts, small = np.arange(10 * FEW)[:, None], np.clip(mean, 1e-300, FEW)
    pmf = np.exp(-small) * np.where(counts > 0, small / counts.clip(1), 1).cumprod(0)
    return np.where((mean > 0) & (mean < FEW), np.log(counts + 0.5).T[0] @ pmf - np.log(small), 0)


def readings_of(observed: Periods, expected: Periods, logs: Periods | None = None) -> Readings:
    """From the weighted totals. Half a count makes the log of a large one nearly unbiased.

    The noise is that at `logs`, if a reading is not far from them. By its own total, a high reading
    would count for more than a low one.
    """
    known = expected > 0
    total = np.maximum(observed, 0) + 0.5
    value = np.log(total / np.where(known, expected, total))
    if logs is not None:
        value = value - _bias_of_the_log(expected * np.exp(logs))
        usual = expected * np.exp(logs) + 0.5
        total = np.where((value - logs) ** 2 * usual < _FARTHEST**2, usual, total)
    return Readings(value, np.where(known, 1 / total, np.inf))


def survivors(model: Model, sample: Sample, params: Vectors) -> Float[np.ndarray, "2 n time"]:
    """The mean and variance of those in each period."""
    result = np.zeros((2, *sample.values.shape))
    thinned = sample.thinned(model.lags)
    for counts, own in zip(thinned, model.by_lag(params[..., None]), strict=True):
        if own[0].any():
            units = counts.astype(float)
            result += own[0] * units, model.thinning.variance(units, *own)
    return result


def _before_launch(values: Cells) -> Bool[np.ndarray, "n time"]:
    """The first zeros, where the later counts make such a run improbable, and the count after."""
    launched = (values > 0).cumsum(1) > 0
    waits, later = (((values == 0) & each).sum(1) for each in (~launched, launched))
    chance = ((later + 0.5) / ((launched & (values >= 0)).sum(1) + 1)) ** waits
    early = np.c_[np.ones(len(values), bool), ~launched[:, :-1]]
    return early & (chance < _IMPROBABLE)[:, None]


class _Round(NamedTuple):
    """Of iterative proportional fitting, under this `factor`.

    Attributes:
        drifting: Whether a[i] does.
        total: The weighted total so far, if the series are to get new weights first; else 0.
    """

    factor: Float[Array, " time"]
    drifting: Bool[Array, ""]
    total: Float[Array, ""]


@dataclass(frozen=True)
class _WeightsAndTotals:
    """Both in one array, for a `Tiled`."""

    def __call__(self, given: _Round, two_way: _TwoWay) -> Float[Array, " n+2*time"]:
        weights, totals = _weights_and_totals(two_way, given)
        return namespace(totals).concatenate([weights, totals.ravel()])


def _weights_and_totals(
    two_way: _TwoWay, given: _Round
) -> tuple[Float[Array, " n"], Float[Array, "2 time"]]:
    counts, factors = two_way.counts.astype(float), two_way.factors.astype(float)
    xp = namespace(counts)
    exposed = factors * given.factor[:, None]
    volume = xp.maximum(counts.sum(0), 0)
    steady = xp.broadcast_to(volume / xp.maximum(exposed.sum(0), 1e-300), counts.shape)

    def drifting_sizes() -> Array:
        little = 0.05 * exposed  # of the whole history, for a count that has no neighbour
        near = xp.maximum(two_sided(counts, _DRIFT), 0) + little * steady
        return near / xp.maximum(two_sided(exposed, _DRIFT) + little, 1e-300)

    def new_weights() -> Array:
        """A series' share of the weighted total is the part of its noise that g has taken."""
        dispersion = ((counts - drifting * exposed) ** 2).sum(0) / (volume + 0.5)
        dispersion /= xp.maximum(1 - two_way.weights * volume / given.total, 0.25)
        return 1 / xp.maximum(dispersion, 1)

    drifting = either(given.drifting | (given.total > 0), drifting_sizes, lambda: steady)
    weights = either(given.total > 0, new_weights, lambda: two_way.weights)
    expected = xp.where(given.drifting, drifting, steady) * factors
    return weights, xp.stack([counts @ weights, expected @ weights])


class _TwoWay(NamedTuple):
    """`counts` and `factors` are 0 in the cells that take no part. Tiles are on a first axis."""

    counts: Float[Array, "*tiles time n"]
    factors: Float[Array, "*tiles time n"]
    weights: Float[Array, "*tiles n"]

    @classmethod
    def of(cls, part: Part, model: Model, given: int, logs: Periods) -> _TwoWay:
        """With the thinning and the first `given` covariates of any fit, made under `logs`."""
        sample = part.sample
        counts = sample.values.astype(float)
        seen = sample.values >= 0
        effects = np.zeros(counts.shape) if sample.offset is None else sample.offset - logs
        if part.found is not None:
            counts = counts - survivors(model, sample, part.found.params)[0]
            counts[:, : max(model.lags)] = np.nan
            betas = model.betas(part.found.params)[:given, :, None]
            effects = sum(map(np.multiply, betas, sample.columns), effects)
        seen &= ~_before_launch(sample.values) & np.isfinite(counts + effects)
        factors = np.exp(effects, out=np.zeros(counts.shape), where=seen)
        cells = [np.where(seen, counts, 0).T, factors.T]
        if part.found is None and sample.offset is None:  # whole numbers, in half the memory
            cells = [each.astype(np.float32) for each in cells]
        lanes = padded_shape(*counts.shape)[0] if fast_paths.compiles_readings() else len(counts)
        tiles = [in_tiles(each, lanes, "zero") for each in cells]
        return cls(tiles[0], tiles[1], np.ones((len(tiles[0]), lanes)))

    def after(self, given: _Round) -> tuple[_TwoWay, Float[np.ndarray, "2 time"]]:
        """With its weights; and the weighted totals of the counts, and of their means at g = 1."""
        each_tile = Tiled(_WeightsAndTotals(), 1, fast_paths.compiles_readings())
        weights, totals = np.split(np.vstack([*each_tile(given, self)]), [self.weights.shape[1]], 1)
        return self._replace(weights=weights), totals.sum(0).reshape(2, -1)


def first_readings(blocks: MapReduce, model: Model, given: int, logs: Periods) -> Readings:
    """They are right up to a constant."""
    blocks = mapped(blocks, lambda part: _TwoWay.of(part, model, given, logs))
    # Weighted as if there were no factor, a wild series cannot make itself the factor.
    factor = np.ones(len(logs))
    total = np.inf
    for done in range(_STEADY_ROUNDS + _DRIFTING_ROUNDS):
        reweighs = done in (0, _STEADY_ROUNDS - 1)
        now = _Round(factor, np.bool_(done >= _STEADY_ROUNDS), np.float64(total if reweighs else 0))
        blocks, sums = blocks.each(methodcaller("after", now))
        readings = readings_of(*sums)
        total = max(sums[0].sum(), 1)
        factor = np.exp(readings.value)
    return readings


class OneStep(NamedTuple):
    """Each count against the fitted model, given the earlier counts and the factor.

    Attributes:
        arrived: The count less its expected survivors.
        mean: That of the innovations.
        thinned: The variance of the survivors.
        excess: The innovations' variance over their mean, less 1.
    """

    used: Bool[np.ndarray, "n time"]
    arrived: Cells
    mean: Cells
    thinned: Cells
    excess: Float[np.ndarray, "n 1"]

    @classmethod
    def of(cls, model: Model, sample: Sample, params: Vectors) -> OneStep:
        kept, thinned = survivors(model, sample, params)
        own = model.split(params)[1]
        mean = np.exp(own[0, :, None] + sample.shift(model, params))
        used = sample.usable & np.isfinite(mean + kept) & (mean > 0)
        arrived, mean, thinned = np.where(used, [sample.values - kept, mean, thinned], 0)
        return cls(used, arrived, mean, thinned, excess_dispersion(model, params)[:, None])

    @property
    def variance(self) -> Cells:
        return self.mean * (1 + self.excess) + self.thinned

    @property
    def errors(self) -> Cells:
        """Winsorised, so that one wild count moves nothing."""
        limit = _FARTHEST * (np.sqrt(self.variance) + (1 + self.excess) / 2)
        return np.clip(self.arrived - self.mean, -limit, limit)

    def totals(self) -> Float[np.ndarray, "2 time"]:
        """Weighted: the innovations, and their means."""
        weights = self.mean.sum(1) / self.variance.sum(1).clip(1e-300)
        return np.stack([weights @ (self.mean + self.errors), weights @ self.mean])

    def plain_totals(self) -> Float[np.ndarray, "3 time"]:
        """Unweighted: the errors, the means, and the variances."""
        return np.stack(
            [each.sum(0) for each in (self.arrived - self.mean, self.mean, self.variance)]
        )

    def squares(self) -> Float[np.ndarray, "3 time"]:
        """Pearson's statistic, the counts in it, and its part that excess dispersion explains."""
        telling = self.used & (self.mean > 0.1)  # below, nearly all of it is in rare counts
        per = np.divide(1, self.variance, out=np.zeros(telling.shape), where=telling)
        terms = self.errors**2 * per, telling, self.mean * self.excess * per
        return np.stack([each.sum(0) for each in terms])


def excess_dispersion(model: Model, params: Vectors) -> Float[np.ndarray, " n"]:
    own = model.split(params)[1]
    return (Pgf(model.law, np.vstack([0 * own[0], own[1:]])).variance - 1).clip(0)
