"""How the common factor moves: a season, and an autoregression of what is left.

With S the seasonal terms, u[t] = log g[t] - S[t] b, and two discounted means of the earlier u,

    u[t] = u[t-1] + growth (u[t-1] - u[t-2]) + pull (recent[t] - u[t-1])
           + reversion (overall[t] - u[t-1]) + spread e[t].

The counts show log g[t] only as a reading z[t], whose noise has a known variance v[t]. As in the
update of a Kalman filter, log g[t] is then its own forecast plus spread^2 / (spread^2 + v[t]) of
the reading's surprise. So the factor of a panel that shows no common movement stands still.

The coefficients are a posterior mode, found by Gauss-Newton. The seasonal ones have a normal prior
about 0, whose variance for each band of harmonics maximises the evidence (MacKay, 1992). The
discount of `recent`, and whether there is a season, are left open, by Bayesian model averaging.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from inarjax.numerics.filters import discounted
from inarjax.numerics.lanes import Array, namespace, scan

Periods = Float[np.ndarray, " time"]
Terms = Float[np.ndarray, "time terms"]

SLOPES = ("growth", "pull", "reversion")
DISCOUNTS = 0.7, 0.9, 0.97
# A weak prior, centred on exponential smoothing. It matters only in a short history.
_PRIOR_MEAN, _PRIOR_SPREAD = np.array([0, 0.3, 0]), np.array([0.5, 0.5, 0.25])
_ROUNDS = 12
_LEAST_WEIGHT = 0.01
# Paths stay within these of the range that log g has had, as the autoregression knows no ceiling.
_BELOW, _ABOVE = 2.0, 1.5


class Readings(NamedTuple):
    """Of log g, with the variance of their noise. That is infinite in a period without counts."""

    value: Periods
    noise: Periods


class Memory(NamedTuple):
    """What the autoregression keeps of the past: two values, and two means with their weights."""

    last: Array
    before: Array
    recent: Array
    recent_weight: Array
    overall: Array
    overall_weight: Array

    @classmethod
    def along(cls, values: Float[np.ndarray, "time m"], discount: float) -> Memory:
        """Before each period, and after the last. The past begins with a copy of the first."""
        padded = np.concatenate([values[:1], values[:1], values])
        pairs = np.concatenate([padded[1:], padded[:1]]), np.ones((len(padded), 1))
        (recent, few), (overall, many) = (
            [discounted(each, np.full((len(padded), 1), decay))[1:] for each in pairs]
            for decay in (discount, 1.0)
        )
        return cls(padded[1:], padded[:-1], recent / few, few, overall / many, many)

    @property
    def regressors(self) -> tuple[Array, Array, Array]:
        return self.last - self.before, self.recent - self.last, self.overall - self.last

    def forecast(self, slopes: Sequence[Array]) -> Array:
        growth, pull, reversion = self.regressors
        return self.last + slopes[0] * growth + slopes[1] * pull + slopes[2] * reversion

    def after(self, value: Array, discount: float) -> Memory:
        few, many = discount * self.recent_weight + 1, self.overall_weight + 1
        recent = self.recent + (value - self.recent) / few
        return Memory(
            value, self.last, recent, few, self.overall + (value - self.overall) / many, many
        )


class Dynamics(NamedTuple):
    """One candidate for the factor's movement.

    Attributes:
        weight: Its posterior probability.
        coefficients: The `SLOPES`, then b.
        spread: The standard deviation of the shocks.
        shocks: Standardised residuals, which paths resample.
    """

    weight: float
    discount: float
    coefficients: Float[np.ndarray, " k"]
    cov: Float[np.ndarray, "k k"]
    spread: float
    shocks: Float[np.ndarray, " m"]

    @property
    def season(self) -> Float[np.ndarray, " terms"]:
        return self.coefficients[len(SLOPES) :]

    def gain(self, noise: Array) -> Array:
        return self.spread**2 / (self.spread**2 + noise)

    def memory(self, logs: Periods, terms: Terms) -> Memory:
        """After these values of log g."""
        rest = (logs - terms[: len(logs)] @ self.season)[:, None]
        return Memory(*(each[-1, 0] for each in Memory.along(rest, self.discount)))

    def filtered(self, readings: Readings, terms: Terms) -> Periods:
        """log g, from the readings up to each period."""
        season = terms @ self.season
        rest, gains = readings.value - season, self.gain(readings.noise)
        first = np.flatnonzero(np.isfinite(readings.noise))[:8]
        fading = np.r_[1, np.cumprod(1 - gains[first[:-1]])]
        start = np.average(rest[first], weights=fading / readings.noise[first])

        def step(memory: Memory, value: Array, gain: Array) -> tuple[Memory, tuple[Array]]:
            expected = memory.forecast(self.coefficients)
            value = expected + gain * (value - expected)
            return memory.after(value, self.discount), (value,)

        return season + scan(step, Memory(start, start, start, 1.0, start, 1.0), rest, gains)[1][0]

    def paths(
        self, logs: Periods, terms: Terms, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "steps count"]:
        """Of log g in the periods of `terms` after `logs`, with the estimates' own uncertainty."""
        steps, size = len(terms) - len(logs), len(self.coefficients)
        values, vectors = np.linalg.eigh(self.cov)
        normal = _stratified(rng, size, count, scipy.special.ndtri)
        drawn = self.coefficients[:, None] + vectors * np.sqrt(values.clip(0)) @ normal
        slopes, season = _stable(drawn[: len(SLOPES)]), drawn[len(SLOPES) :]
        # A smoothed bootstrap, since a short history has few residuals and none in the far tail.
        width = 1.06 * len(self.shocks) ** -0.2
        ordered, freedom = np.sort(self.shocks), max(len(self.shocks), 5)
        picks, blurs = rng.spawn(2)  # streams of their own, so a longer horizon begins the same
        shocks = _stratified(picks, steps, count, lambda u: ordered[(u * len(ordered)).astype(int)])
        shocks = shocks + width * _stratified(blurs, steps, count, scipy.special.ndtri)
        shocks *= self.spread * np.sqrt(freedom / rng.chisquare(freedom, count) / (1 + width**2))

        both = Memory.along(np.c_[logs, terms[: len(logs)]], self.discount)
        memory = Memory(
            *(m[-1, 0] - m[-1, 1:] @ season if "weight" not in name else m[-1, 0]
              for name, m in both._asdict().items())
        )  # fmt: skip
        bounds = logs.min() - _BELOW, logs.max() + _ABOVE
        return _continued(memory, slopes, self.discount, terms[-steps:] @ season, shocks, bounds)


def _continued(
    memory: Memory,
    slopes: Float[Array, "3 count"],
    discount: float,
    season: Float[Array, "steps count"],
    shocks: Float[Array, "steps count"],
    bounds: tuple[float, float],
) -> Float[Array, "steps count"]:
    def step(memory: Memory, usual: Array, shock: Array) -> tuple[Memory, tuple[Array]]:
        value = namespace(shock).clip(usual + memory.forecast(slopes) + shock, *bounds)
        return memory.after(value - usual, discount), (value,)

    return scan(step, memory, season, shocks)[1][0]


def _stratified(rng: np.random.Generator, rows: int, count: int, quantile: Array) -> np.ndarray:
    """A Latin hypercube sample: each row has every one of `count` evenly spaced quantiles."""
    return rng.permuted(np.tile(quantile((np.arange(count) + 0.5) / count), (rows, 1)), axis=1)


def _stable(slopes: Float[np.ndarray, "3 *n"]) -> Float[np.ndarray, "3 *n"]:
    """Moved to where the autoregression neither explodes nor swings ever wider."""
    growth, reversion = np.clip(slopes[0], -0.45, 0.95), np.clip(slopes[2], 0, 1)
    return np.stack([growth, np.clip(slopes[1], -reversion / 2, 1.05 - reversion), reversion])


def _candidate(
    logs: Periods,
    readings: Readings,
    terms: Terms,
    bands: Int[np.ndarray, " terms"],
    discount: float,
) -> tuple[float, Dynamics]:
    """The log of its evidence, by Laplace's approximation, and the candidate."""
    used = np.flatnonzero(np.isfinite(readings.noise))
    used = used[used > 0]
    (value, noise), size = (each[used] for each in readings), len(SLOPES)
    memory = Memory(*(each[used] for each in Memory.along(np.c_[logs, terms], discount)))
    regressors = np.stack(memory.regressors)
    centre = np.r_[_PRIOR_MEAN, np.zeros(len(bands))]
    coefficients = centre.copy()
    variance = max(np.mean((value - memory.last[:, 0]) ** 2), 1e-8)
    scales = np.full(bands.max(initial=-1) + 1, variance)

    def linearised() -> tuple[Periods, Float[np.ndarray, "time k"]]:
        forecasts, season = memory.forecast(coefficients), coefficients[size:]
        seasonal = terms[used] - forecasts[:, 1:]
        own = regressors[..., 0] - regressors[..., 1:] @ season
        return value - forecasts[:, 0] - seasonal @ season, np.c_[own.T, seasonal]

    for _ in range(_ROUNDS):
        (errors, design), weights = linearised(), 1 / (variance + noise)
        prior = np.r_[_PRIOR_SPREAD**2, scales[bands]]
        cov = np.linalg.inv((design.T * weights) @ design + np.diag(1 / prior))
        coefficients += cov @ (design.T @ (weights * errors) - (coefficients - centre) / prior)
        coefficients[:size] = _stable(coefficients[:size])
        errors, leverage = linearised()[0], ((design @ cov) * design).sum(1) * weights
        if len(bands):
            determined = np.bincount(bands, (1 - cov.diagonal() / prior)[size:])
            scales = np.bincount(bands, coefficients[size:] ** 2) / determined.clip(1e-9) + 1e-12
        # Fisher scoring of the restricted likelihood.
        excess = errors**2 - (1 - leverage) * noise
        variance = max(weights**2 @ excess / (weights**2 @ (1 - leverage)), variance / 8)

    total = variance + noise
    evidence = np.linalg.slogdet(cov)[1] - np.log(prior).sum() - np.log(total).sum()
    evidence -= (errors**2 / total).sum() + ((coefficients - centre) ** 2 / prior).sum()
    shocks = errors / np.sqrt(total * (1 - leverage).clip(0.05))
    shocks = (shocks - shocks.mean()) / max(shocks.std(), 1e-9)
    return evidence / 2, Dynamics(1.0, discount, coefficients, cov, variance**0.5, shocks)


def estimate_dynamics(
    logs: Periods, readings: Readings, terms: Terms, bands: Int[np.ndarray, " terms"]
) -> tuple[Dynamics, ...]:
    """Regress each reading on the earlier `logs`. The most probable candidate comes first."""
    found = []
    for count in {0, len(bands)}:
        for discount in DISCOUNTS:
            evidence, each = _candidate(logs, readings, terms[:, :count], bands[:count], discount)
            room = 0, len(bands) - count
            each = each._replace(
                coefficients=np.pad(each.coefficients, room), cov=np.pad(each.cov, room)
            )
            # Each band's variance was chosen to fit, which Akaike's rule charges for.
            found.append((evidence - len(set(bands[:count].tolist())) / 2, each))
    weights = scipy.special.softmax([evidence for evidence, _ in found])
    weights = np.where(weights < _LEAST_WEIGHT, 0, weights)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    return tuple(found[at][1]._replace(weight=weights[at] / weights.sum()) for at in order)


def shrunk(readings: Readings, terms: Terms, bands: Int[np.ndarray, " terms"]) -> Periods:
    """log g, about 0. The filter and the regression on its output take turns."""
    known = np.flatnonzero(np.isfinite(readings.noise))
    logs = np.interp(np.arange(len(terms)), known, readings.value[known])
    for _ in range(2):
        logs = estimate_dynamics(logs, readings, terms, bands)[0].filtered(readings, terms)
    return logs - logs[known].mean()
