"""Censored counts by stochastic EM, for the models in which a filter would not be exact.

A censored count c is replaced by a draw from its one-step law, given that it is at least c. The
model is fitted to the completed counts, and both steps are repeated. That law is taken as the
negative binomial with the model's mean m and variance d m. With h = P(X = c) / P(X >= c),

    E[X | X >= c] = m + d c h,

which follows from its recurrence (k + 1) p(k + 1) = (m + (d - 1) k) p(k) / d.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from jaxtyping import Bool, Float

from inarjax.joint.one_step import one_step_moments
from inarjax.likelihood.sample import MAX_COUNT, Sample, carried_over
from inarjax.models.model import Model
from inarjax.numerics.filters import discounted
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.schedule import Rows

Cells = Float[np.ndarray, "n time"]
Each = Float[np.ndarray, " censored"]

# These change a result.
MOST_ROUNDS = 8
SETTLED = 0.05  # a round's change in the expected counts, over what they add to the recorded ones
_ROUGH_ROUNDS = 6  # before there is a fit
_ROUGH_DISCOUNT = 0.9  # on either side of a period, for its mean before there is a fit
_MOST_PASSES = 40  # each carries a change one period further along a run of censored counts
_STILL = 0.02  # standard deviations: a count that moves less has its expected value
_LEAST_DISPERSION = 1.001  # the negative binomial has none below 1
_TINY = 1e-280  # a tail this small has lost its digits, and is then taken as geometric
_WALKED = 50  # a draw that is further above c on average comes from a gamma law


@dataclass(frozen=True)
class Tails:
    """Negative binomial laws with this `mean` and `dispersion`, above these `bounds`."""

    mean: Each
    dispersion: Each
    bounds: Each

    @classmethod
    def of(cls, mean: Each, variance: Each, bounds: Each, widest: Each) -> Tails:
        """Where the model gives no law, as for want of a covariate, a count is its own mean."""
        known = (mean > 0) & (mean < MAX_COUNT) & np.isfinite(variance)
        dispersion = np.where(known, variance / mean, 1).clip(_LEAST_DISPERSION, widest)
        return cls(np.where(known, mean, bounds + 0.5), dispersion, bounds)

    def log_pmf(self, counts: Each) -> Each:
        size, stop = self.mean / (self.dispersion - 1), 1 / self.dispersion
        ways = -scipy.special.betaln(size, counts + 1) - np.log(size + counts)
        return ways + size * np.log(stop) + counts * np.log1p(-stop)

    def _ratio(self, counts: Each, at: Rows | slice = slice(None)) -> Each:
        """p(k + 1) / p(k)."""
        dispersion = self.dispersion[at]
        return (self.mean[at] + (dispersion - 1) * counts) / (dispersion * (counts + 1))

    @cached_property
    def hazard(self) -> Each:
        size, stop = self.mean / (self.dispersion - 1), 1 / self.dispersion
        tail = np.where(self.bounds > 0, scipy.special.betainc(self.bounds, size, 1 - stop), 1)
        far = 1 - self._ratio(self.bounds)
        return np.where(tail > _TINY, np.exp(self.log_pmf(self.bounds)) / tail.clip(_TINY), far)

    @cached_property
    def expected(self) -> Each:
        return np.maximum(self.mean + self.dispersion * self.bounds * self.hazard, self.bounds)

    @cached_property
    def variance(self) -> Each:
        mean, dispersion = self.mean, self.dispersion
        square = dispersion * self.bounds**2 * self.hazard + mean
        square += (mean + dispersion - 1) * self.expected
        return np.maximum(square - self.expected**2, 0)

    def quantiles(self, levels: Each) -> Each:
        excess, counts = self.expected - self.bounds, self.bounds.copy()
        wide = excess + np.sqrt(self.variance) > _WALKED
        scale = self.variance[wide] / excess[wide]
        counts[wide] += np.round(
            scale * scipy.special.gammaincinv(excess[wide] / scale, levels[wide])
        )
        at = np.flatnonzero(~wide)
        chance, left = self.hazard[at], levels[at]
        while (going := (chance < left) & (chance > _TINY)).any():
            at, left = at[going], (left - chance)[going]
            chance = chance[going] * self._ratio(counts[at], at)
            counts[at] += 1
        return np.minimum(counts, MAX_COUNT)

    def log_chances(self, counts: Each) -> Each:
        """log P(X = count | X >= c)."""
        return self.log_pmf(counts) - self.log_pmf(self.bounds) + np.log(self.hazard)


def _with_counts(sample: Sample, cells: Bool[np.ndarray, "n time"], counts: Each) -> Sample:
    """A count that has been left out stays so. Closed periods pass on the new counts."""
    values = sample.values.copy()
    values[cells] = counts + 0 * values[cells]
    if sample.states is None:
        return replace(sample, values=values, censored=None)
    change = carried_over(np.nan_to_num(values - sample.values), np.isnan(values))
    states = np.where(np.isnan(values), np.round(sample.states + change).clip(0), values)
    return replace(sample, values=values, states=states, censored=None)


def _levels(recorded: Sample) -> Each:
    """Each series' draws are stratified, in an order that depends on that series alone."""
    assert recorded.censored is not None
    series, period = np.nonzero(recorded.censored)
    seeds = np.nansum(recorded.values, axis=1, dtype=float).astype(np.int64)
    keys = np.random.default_rng(0).random(1 << 16).take(period + seeds[series], mode="wrap")
    counts = np.bincount(series)
    ranks = (
        np.argsort(np.argsort(series + keys, kind="stable")) - (counts.cumsum() - counts)[series]
    )
    return (ranks + 0.5) / counts[series]


@dataclass(frozen=True)
class Imputation:
    """What is believed of a sample's censored counts.

    Attributes:
        cells: Where they are.
        tails: Their laws.
        levels: The quantile of its law at which each is drawn, in every round.
        widest: The most dispersion that a law may have: one more than its series' largest count.
            That is about the length of its tail, and the counts cannot show a longer one. Without
            this, demand in lumps that all sell out would be imputed without bound.
        change: How far each series' expected counts moved in the last round, in all.
    """

    cells: Bool[np.ndarray, "n time"]
    tails: Tails
    levels: Each
    widest: Each
    change: Float[np.ndarray, " n"]

    @classmethod
    def as_recorded(cls, sample: Sample) -> Imputation:
        assert sample.censored is not None
        bounds = sample.values[sample.censored].astype(float)
        widest = 1.0 + np.fmax.reduce(sample.values, 1, initial=1)[np.nonzero(sample.censored)[0]]
        tails = Tails.of(bounds, bounds, bounds, widest)
        return cls(sample.censored, tails, _levels(sample), widest, np.full(len(sample), np.inf))

    @classmethod
    def rough(cls, sample: Sample) -> Imputation:
        """Before there is a fit: each mean is that of the counts nearby, per unit of exposure.

        It starts from the recorded counts, so it errs low where they say little of the spread.
        """
        start = cls.as_recorded(sample)
        cells, tails = start.cells, start.tails
        exposure = np.exp(0 * sample.values + (0 if sample.offset is None else sample.offset))
        exposure = np.nan_to_num(exposure, posinf=0)
        counts, spread = np.where(exposure > 0, sample.values, 0.0), np.zeros(cells.shape)
        decay = np.full((cells.shape[1], 1), _ROUGH_DISCOUNT)

        def nearby(values: Cells) -> Cells:
            """With the whole series' mean as one more neighbour."""
            sums = discounted(values.T, decay) + discounted(values.T, decay, later=True)
            return sums.T + values.sum(1, keepdims=True) / (exposure > 0).sum(1, keepdims=True)

        shares = exposure / nearby(exposure)
        for _ in range(_ROUGH_ROUNDS):
            mean = shares * nearby(counts)
            dispersion = ((counts - mean) ** 2 + spread).sum(1) / mean.sum(1)
            tails = Tails.of(
                mean[cells], (mean * dispersion[:, None])[cells], tails.bounds, start.widest
            )
            counts[cells], spread[cells] = tails.expected, tails.variance
        return replace(start, tails=tails)

    def _by_series(self, values: Each) -> Float[np.ndarray, " n"]:
        return np.bincount(np.nonzero(self.cells)[0], values, len(self.cells))

    def under(
        self, model: Model, sample: Sample, params: Vectors, drawn: bool = True
    ) -> Imputation:
        """Each law rests on the imputed counts before it, so the two are iterated to agreement.

        Those are `drawn` for a fit, which would else take their noise for more dispersion.
        """
        bounds = self.tails.bounds
        counts = (self.draws if drawn else self.tails.expected).copy()
        laws = np.stack([self.tails.mean, self.tails.dispersion])
        series = np.nonzero(self.cells)[0]
        rows = np.unique(series)
        for _ in range(_MOST_PASSES):
            cells, at = self.cells[rows], np.flatnonzero(np.isin(series, rows, kind="table"))
            own = _with_counts(sample.take(rows), cells, counts[at])
            mean, variance = one_step_moments(model, own, params[:, rows], cells)
            tails = Tails.of(mean, variance, bounds[at], self.widest[at])
            moved = abs(tails.mean - laws[0, at]) > _STILL * np.sqrt(laws[:, at].prod(0))
            moved |= abs(tails.dispersion / laws[1, at] - 1) > _STILL
            at = at[moved]
            laws[:, at] = tails.mean[moved], tails.dispersion[moved]
            tails = Tails(laws[0, at], laws[1, at], bounds[at])
            earlier, counts[at] = (
                counts[at],
                tails.quantiles(self.levels[at]) if drawn else tails.expected,
            )
            if not len(rows := np.unique(series[at[counts[at] != earlier]])):
                break
        tails = Tails(laws[0], laws[1], bounds)
        change = self._by_series(abs(tails.expected - self.tails.expected))
        return replace(self, tails=tails, change=change)

    @property
    def added(self) -> Float[np.ndarray, " n"]:
        """What each series' expected counts add to the recorded ones."""
        return self._by_series(self.tails.expected - self.tails.bounds)

    @cached_property
    def draws(self) -> Each:
        return self.tails.quantiles(self.levels)

    @property
    def rounded_means(self) -> Each:
        """Each passes its remainder on to the series' next, so that their sums are right."""
        excess = np.zeros(self.cells.shape)
        excess[self.cells] = self.tails.expected - self.tails.bounds
        whole = np.diff(np.round(excess.cumsum(1)), prepend=0)[self.cells]
        return np.minimum(self.tails.bounds + whole, MAX_COUNT)

    def completed(self, sample: Sample) -> Sample:
        return _with_counts(sample, self.cells, self.draws)

    def log_chances(self, sample: Sample) -> Float[np.ndarray, " n"]:
        """What the draws add to each series' log-likelihood, beyond their being at least c."""
        return self._by_series(
            np.where(sample.usable[self.cells], self.tails.log_chances(self.draws), 0)
        )
