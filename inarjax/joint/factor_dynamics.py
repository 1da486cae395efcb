"""How the common factor moves: a season, and an autoregression of what is left.

With S the seasonal terms, u[t] = log g[t] - S[t] b, and two discounted means of the earlier u,

    u[t] - u[t-1] = growth (u[t-1] - u[t-2]) + growth2 (u[t-2] - u[t-3])
        + pull (short[t] - u[t-1]) + pull2 (long[t] - u[t-1]) - reversion u[t-1]
        + drift + spread e[t].

The counts show log g[t] only as a reading z[t], whose noise has a known variance v[t]. As in the
update of a Kalman filter, log g[t] is then its own forecast plus spread^2 / (spread^2 + v[t]) of
the reading's surprise. So the factor of a panel that shows no common movement stands still.

The coefficients are a posterior mode, found by Gauss-Newton. A period has the weight g[t-1], since
an error in log g costs counts in that proportion. The terms of b have normal priors about 0, whose
variance for each band of harmonics maximises the evidence (MacKay, 1992).

A history seldom settles whether the factor comes back or wanders, and a season that was learnt from
few cycles can mislead. So there is a candidate of each kind, with and without the season. Their
weights are those of stacking, with one cycle left out at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from inarjax.numerics.filters import discounted
from inarjax.numerics.lanes import Array, namespace, scan

Periods = Float[np.ndarray, " time"]

SLOPES = ("growth", "growth2", "pull", "pull2", "reversion")
NAMES = (*SLOPES, "drift")  # the coefficients before b

# These change a result.
_DISCOUNTS = 0.7, 0.97  # of the short and the long mean: memories of 3 and of 33 periods
# The means and standard deviations of the priors of `NAMES`: for a factor that comes back in waves,
# and for one that wanders, which is exponential smoothing. The drift's is in units of the spread.
_PRIORS = np.array(
    [
        [[0, 0, 0, 0, 0, 0], [0.5, 0.5, 0, 0.5, 0.5, 1]],
        [[0, 0, 0.5, 0, 0, 0], [0.25, 0, 0.5, 0, 0, 0.25]],
    ]
)
_ROUNDS = 14  # of Gauss-Newton: two for the season alone, and a dozen with the slopes
_STACKING_ROUNDS = 200  # of the EM algorithm, which is slow but cheap
_MOST_FOLDS = 12  # short cycles are left out several at a time
_PRIOR_PERIODS = 0.5  # Jeffreys' prior on the rivals' weights
_LEAST_WEIGHT = 0.01  # a candidate with less would have fewer than ten paths
_RIVAL = 1.5  # a candidate whose errors are larger than the best's by more than this is none
# Paths stay within these of the range that log g has had, as the autoregression knows no ceiling.
_BELOW, _ABOVE = 2.0, 1.5


class Readings(NamedTuple):
    """Of log g, with the variance of their noise. That is infinite in a period without counts."""

    value: Periods
    noise: Periods

    @property
    def usual_noise(self) -> float:
        return float(np.median(self.noise[np.isfinite(self.noise)]))

    def tamed(self, logs: Periods, usual_noise: float) -> Periods:
        """The values, drawn toward `logs` where they are much noisier than is usual."""
        return logs + np.minimum(2 * usual_noise / self.noise, 1) * (self.value - logs)


class Season(NamedTuple):
    """S; the band of each of its terms; and the length of the longest cycle."""

    terms: Float[np.ndarray, "time terms"]
    bands: Int[np.ndarray, " terms"]
    cycle: float

    @property
    def none(self) -> Season:
        return self._replace(terms=self.terms[:, :0], bands=self.bands[:0])


class Memory(NamedTuple):
    """What the autoregression keeps of the past: three values, and the two means."""

    last: Array
    before: Array
    earlier: Array
    short: Array
    long: Array

    @classmethod
    def along(cls, values: Float[np.ndarray, "time m"]) -> Memory:
        """Before each period, and after the last. The past begins with a copy of the first."""
        padded = np.concatenate([values[[0, 0, 0]], values, values[:1]])
        means = (
            discounted(padded[2:], np.full((len(values) + 2, 1), each))[1:]
            * _step_of_mean(each, np.arange(len(values) + 1))[:, None]
            for each in _DISCOUNTS
        )
        return cls(padded[2:-1], padded[1:-2], padded[:-3], *means)

    @property
    def regressors(self) -> tuple[Array, ...]:
        last, before = self.last, self.before
        return last - before, before - self.earlier, self.short - last, self.long - last, -last

    def forecast(self, slopes: Array) -> Array:
        """Without the drift."""
        return sum((b * x for b, x in zip(slopes, self.regressors, strict=False)), self.last)

    def after(self, value: Array, period: Array) -> Memory:
        means = (
            mean + (value - mean) * _step_of_mean(discount, period + 1)
            for mean, discount in zip(self[3:], _DISCOUNTS, strict=True)
        )
        return Memory(value, self.last, self.before, *means)


def _step_of_mean(discount: float, earlier: Array) -> Array:
    """The weight of the latest value, after so many."""
    return (1 - discount) / (1 - discount ** (earlier + 1))


class Dynamics(NamedTuple):
    """One candidate for the factor's movement.

    Attributes:
        weight: Its share of the paths.
        coefficients: Those in `NAMES`, then b.
        cov: Their posterior covariance.
        spread: The standard deviation of the shocks.
        shocks: Standardised residuals in rising order, which paths resample.
    """

    weight: float
    coefficients: Float[np.ndarray, " k"]
    cov: Float[np.ndarray, "k k"]
    spread: float
    shocks: Float[np.ndarray, " m"]

    def _terms(self, season: Season) -> Float[np.ndarray, "time terms"]:
        """Those that it was fitted with: newer counts may bring a calendar that the fit lacked."""
        return season.terms[:, : len(self.coefficients) - len(NAMES)]

    def usual(self, season: Season) -> Periods:
        return self._terms(season) @ self.coefficients[len(NAMES) :]

    def forecast(self, memory: Memory) -> Array:
        """Of u."""
        return memory.forecast(self.coefficients) + self.coefficients[len(SLOPES)]

    def memory(self, logs: Periods, season: Season) -> Memory:
        """After these values of log g."""
        rest = logs - self.usual(season)[: len(logs)]
        return Memory(*(each[-1, 0] for each in Memory.along(rest[:, None])))

    def filtered(self, inputs: Periods, readings: Readings, season: Season) -> Periods:
        """log g: each period's forecast from the earlier `inputs`, updated by its reading."""
        usual = self.usual(season)
        gains = self.spread**2 / (self.spread**2 + readings.noise)
        expected = usual + self.forecast(Memory.along((inputs - usual)[:, None]))[:-1, 0]
        return expected + gains * (readings.value - expected)

    def paths(
        self, logs: Periods, season: Season, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "steps count"]:
        """Of log g in the season's periods after `logs`, with the estimates' own uncertainty."""
        past = len(logs)
        terms = self._terms(season)
        normal = latin_hypercube(rng, len(self.cov), count, scipy.special.ndtri)
        values, vectors = np.linalg.eigh(self.cov)
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        drawn = self.coefficients[:, None] + root @ normal
        slopes, (drift,), betas = np.split(drawn, [len(SLOPES), len(NAMES)])
        slopes = _stable(slopes, self.coefficients[: len(SLOPES)])
        both = Memory.along(np.c_[logs, terms[:past]])
        memory = Memory(*(each[-1, 0] - each[-1, 1:] @ betas for each in both))
        moves = drift + self._shocks(len(terms) - past, count, rng)
        bounds = logs.min() - _BELOW, logs.max() + _ABOVE
        return _continued(memory, slopes, past, terms[past:] @ betas, moves, bounds)

    def _shocks(self, steps: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """A smoothed bootstrap, since a short history has few residuals and none far out."""
        size = len(self.shocks)
        picks, blurs = rng.spawn(2)  # streams of their own, so a longer horizon begins the same
        width = 1.06 * size**-0.2
        freedom = max(size, 5)
        shocks = latin_hypercube(picks, steps, count, lambda u: self.shocks[(u * size).astype(int)])
        shocks += width * latin_hypercube(blurs, steps, count, scipy.special.ndtri)
        variances = freedom / rng.chisquare(freedom, count) / (1 + width**2)
        return self.spread * np.sqrt(variances) * shocks


def _continued(
    memory: Memory,
    slopes: Float[Array, "slopes count"],
    start: int,
    usual: Float[Array, "steps count"],
    moves: Float[Array, "steps count"],
    bounds: tuple[float, float],
) -> Float[Array, "steps count"]:
    def step(memory: Memory, usual: Array, move: Array, t: Array) -> tuple[Memory, tuple[Array]]:
        value = namespace(move).clip(usual + memory.forecast(slopes) + move, *bounds)
        return memory.after(value - usual, t), (value,)

    return scan(step, memory, usual, moves, start + np.arange(len(moves)))[1][0]


def latin_hypercube(
    rng: np.random.Generator, rows: int, count: int, quantile: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, "rows count"]:
    """Each row has `count` evenly spaced quantiles, in an order of its own."""
    return rng.permuted(np.tile(quantile((np.arange(count) + 0.5) / count), (rows, 1)), axis=1)


def _explosive(slopes: Float[np.ndarray, "slopes n"]) -> Bool[np.ndarray, " n"]:
    """Where the matrix that moves the memory on has an eigenvalue outside the unit circle."""
    units = Memory(*np.eye(len(Memory._fields))[..., None] + 0 * slopes[0])
    matrix = np.stack(units.after(units.forecast(slopes), np.inf))
    return np.abs(np.linalg.eigvals(np.moveaxis(matrix, 2, 0))).max(1) > 1 + 1e-6


def _stable(slopes: Float[np.ndarray, "slopes n"], safe: np.ndarray) -> np.ndarray:
    """Moved toward the `safe` ones as far as it takes."""
    slopes, doubtful = slopes.copy(), np.arange(slopes.shape[1])
    slopes[-1] = slopes[-1].clip(0)
    for kept in (0.9, 0.8, 0.7, 0.5, 0.5, 0):
        if not len(doubtful := doubtful[_explosive(slopes[:, doubtful])]):
            break
        slopes[:, doubtful] = kept * slopes[:, doubtful] + (1 - kept) * safe[:, None]
    return slopes


def _candidate(
    logs: Periods, readings: Readings, season: Season, first: Float[np.ndarray, "2 names"]
) -> tuple[Dynamics, Periods]:
    """Also the log density of each reading when its cycle is left out, in the periods `_used`."""
    used, importance = _used(logs, readings)
    value, noise = (each[used] for each in readings)
    slopes = len(SLOPES)
    size = len(NAMES)
    memory = Memory(*(each[used] for each in Memory.along(np.c_[logs, season.terms])))
    regressors = np.stack(memory.regressors)
    bands = season.bands
    centre = np.r_[first[0], np.zeros(len(bands))]
    coefficients = centre.copy()
    variance = max(np.mean((value - memory.last[:, 0]) ** 2), 1e-8)
    scales = np.full(bands.max(initial=-1) + 1, variance)

    def linearised() -> tuple[Periods, Float[np.ndarray, "time k"]]:
        forecasts = memory.forecast(coefficients)
        betas = coefficients[size:]
        linear = np.c_[np.ones(len(used)), season.terms[used] - forecasts[:, 1:]]
        own = regressors[..., 0] - regressors[..., 1:] @ betas
        return value - forecasts[:, 0] - linear @ coefficients[slopes:], np.c_[own.T, linear]

    for done in range(_ROUNDS):
        errors, design = linearised()
        weights = importance / (variance + noise)
        # The season has the first rounds to itself, or the slopes would mimic its cycle.
        prior = np.r_[first[1] ** 2 * np.r_[[done >= 2] * slopes, variance], scales[bands]] + 1e-12
        precision = (design.T * weights) @ design + np.diag(1 / prior)
        score = design.T @ (weights * errors) - (coefficients - centre) / prior
        cov = np.linalg.inv(precision)
        step = cov @ score
        if (below := coefficients[slopes - 1] + step[slopes - 1]) < 0:  # the reversion stays at 0
            step -= cov[slopes - 1] * below / cov[slopes - 1, slopes - 1]
        coefficients += step
        errors = linearised()[0]
        leverage = ((design @ cov) * design).sum(1) * weights
        determined = np.bincount(bands, (1 - cov.diagonal() / prior)[size:])
        scales = np.bincount(bands, coefficients[size:] ** 2) / determined.clip(1e-9)
        # Fisher scoring of the restricted likelihood.
        excess = errors**2 - (1 - leverage) * noise
        weights = weights / (variance + noise)
        variance = max(weights @ excess / (weights @ (1 - leverage)), variance / 8)
    coefficients[:slopes] = _stable(coefficients[:slopes, None], first[0, :slopes])[:, 0]

    total = variance + noise
    shocks = errors / np.sqrt(total * (1 - leverage).clip(0.05))
    levels = (np.arange(len(used)) + 0.5) / len(used)
    shocks = np.quantile(shocks, levels, weights=importance, method="inverted_cdf")
    shocks = (shocks - shocks.mean()) / max(shocks.std(), 1e-9)
    folds = (used[-1] - used) // max(season.cycle, len(used) / _MOST_FOLDS)
    left_out = _left_out(design, errors, importance / total, precision, folds)
    scale = np.average(left_out**2 / total, weights=importance) + 1e-12
    density = -(left_out**2 / (scale * total) + np.log(scale * total)) / 2
    # The priors' variances were chosen on these very periods, which flatters the errors in them.
    return Dynamics(1.0, coefficients, cov, np.sqrt(variance * max(scale, 1)), shocks), density


def _used(logs: Periods, readings: Readings) -> tuple[Int[np.ndarray, " used"], Periods]:
    """The periods of the regression, and weights that add up to their effective number."""
    used = np.flatnonzero(np.isfinite(readings.noise))
    importance = np.exp(logs[(used := used[used > 0]) - 1])
    return used, importance * importance.sum() / (importance @ importance)


def _left_out(
    design: np.ndarray, errors: Periods, weights: Periods, precision: np.ndarray, folds: np.ndarray
) -> Periods:
    """The errors of a weighted ridge regression, had each one's fold been left out of it."""
    result = errors.copy()
    for fold in np.unique(folds):
        own = folds == fold
        weighted = design[own].T * weights[own]
        rest = precision - weighted @ design[own]
        result[own] += design[own] @ np.linalg.solve(rest, weighted @ errors[own])
    return result


def _stacked(
    log_densities: Float[np.ndarray, "candidates time"],
    importance: Periods,
    untried: Bool[np.ndarray, " candidates"],
) -> Float[np.ndarray, " candidates"]:
    """The weights of the best mixture, by the EM algorithm. A prior keeps rivals above 0.

    The `untried` ones get weight only if no other is their rival.
    """
    means = np.average(log_densities, 1, importance)
    rivals = means > means.max() - np.log(_RIVAL)
    allowed = ~untried | ~(rivals & ~untried).any()
    densities = np.exp(log_densities - log_densities.max(0)) + 1e-300
    weights = allowed / allowed.sum()
    for _ in range(_STACKING_ROUNDS):
        weights = weights * (densities / (weights @ densities) @ importance)
        weights += _PRIOR_PERIODS * (rivals & allowed)
        weights /= weights.sum()
    return weights


def estimate_dynamics(inputs: Periods, readings: Readings, season: Season) -> tuple[Dynamics, ...]:
    """Regress each reading on the earlier `inputs`, which are the readings but for wild ones.

    Filtered values would not do. Where they stand still they show nothing of the slopes, and those
    that one candidate has filtered tell the others what it knows.
    """
    seasons = (season, season.none)[: 1 + bool(len(season.bands))]
    kinds = [(own, prior) for own in seasons for prior in _PRIORS]
    found, densities = zip(*(_candidate(inputs, readings, *kind) for kind in kinds), strict=True)
    used, importance = _used(inputs, readings)
    untried = [len(own.bands) > 0 and np.ptp(used) < 2 * season.cycle for own, _ in kinds]
    weights = _stacked(np.array(densities), importance, np.array(untried))
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights >= _LEAST_WEIGHT)]

    def padded(at: int) -> Dynamics:
        each = found[at]
        room = (0, len(season.bands) - len(kinds[at][0].bands))
        coefficients, cov = np.pad(each.coefficients, room), np.pad(each.cov, room)
        return Dynamics(weights[at] / weights[order].sum(), coefficients, cov, *each[3:])

    return tuple(map(padded, order))


def shrunk(readings: Readings, season: Season) -> Periods:
    """log g, about 0."""
    known = np.flatnonzero(np.isfinite(readings.noise))
    readings = readings._replace(value=readings.value - readings.value[known].mean())
    logs = np.interp(np.arange(len(readings.value)), known, readings.value[known])
    for _ in range(2):  # the second round is without the wild readings
        inputs = readings.tamed(logs, readings.usual_noise)
        candidates = estimate_dynamics(inputs, readings, season)
        logs = np.sum([c.weight * c.filtered(inputs, readings, season) for c in candidates], 0)
    return logs - logs[known].mean()
