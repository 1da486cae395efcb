"""The kernel for large counts under binomial thinning and one law for each series, in NumPy.

At the points s = exp(-2 pi i j / N), the survivors of l units have the generating function
(1 + alpha (s - 1))^l. With F the discrete Fourier transform of the innovations' weights,

    P(k | l) = mean over j of F(s) s^-k product over the lags of (1 + alpha (s - 1))^l.

A series has one F for all its transitions, and the product dies out within a few dozen points. A
derivative in alpha is a factor l (s - 1) / (1 + alpha (s - 1)). The rounding error is relative to
the likeliest count's probability, so unlikely transitions are left to the kernels that sum terms.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from inarjax.likelihood.derivatives import channel_count, upper, weight_partials
from inarjax.likelihood.kernels import transition_channels
from inarjax.likelihood.pmfs import parted, partials, table_sizes
from inarjax.likelihood.transitions import Transitions
from inarjax.models.model import Model
from inarjax.numerics import complex_logs
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.schedule import Rows, check_for_interrupt

Steps = Float[np.ndarray, "n steps"]

# These change a result, in its last digits.
_LOG_NEGLIGIBLE = 45.0  # survivors and points with a share below exp(-45) are left out
_OF_THE_TERMS = 2e-4  # a probability below this share of its terms' sizes has lost four digits
_LEAST = 1e-7  # and for one below this, what is left out could matter

# These change only speed, and bound the memory.
_LONGEST = 1 << 14  # transform. Beyond it a band of terms is quicker.
_CELLS_AT_ONCE = 1 << 16  # points times transitions, to stay in the cache
_CELLS_OF_A_SERIES = 1 << 21  # a series with more is left to the other kernels


class _Series(NamedTuple):
    """Padded with each series' last transition, seen 0 times."""

    before: Float[np.ndarray, "lags n steps"]
    after: Steps
    times: Steps

    @classmethod
    def of(cls, transitions: Transitions, series: Rows) -> _Series:
        sizes = transitions.sizes[series, None]
        steps = np.arange(sizes.max())
        cells = transitions.starts[series, None] + np.minimum(steps, sizes - 1)
        before, after, times = (each[..., cells] * 1.0 for each in transitions[:3])
        return cls(before, after, times * (steps < sizes))

    def take(self, lanes: Rows) -> _Series:
        return _Series(*(each[..., lanes, :] for each in self))


def _plan(alphas: Vectors, data: _Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each series: the least innovation that matters, N, and the points that are needed."""
    mean, variance = np.einsum("mln,lnt->mnt", [alphas, alphas * (1 - alphas)], data.before)
    # Bernstein's inequality bounds the survivors.
    reach = _LOG_NEGLIGIBLE / 3 + np.sqrt(_LOG_NEGLIGIBLE**2 / 9 + 2 * _LOG_NEGLIGIBLE * variance)
    low = np.floor((data.after - np.minimum(mean + reach, data.before.sum(0))).min(1))
    high = (data.after - np.maximum(mean - reach, 0)).max(1)
    size = table_sizes(np.nan_to_num(high - low + 2, nan=np.inf).clip(32, 2 * _LONGEST))
    # The product is at most exp(-variance (1 - cos angle)), with two units of each lag to spare.
    spared = variance.min(1) - 2 * (alphas * (1 - alphas)).sum(0)
    angle = np.arccos(np.fmax(1 - _LOG_NEGLIGIBLE / np.fmax(spared, 1), -1))
    return low, size, np.minimum(table_sizes(angle * size / (2 * np.pi) + 1), size // 2 + 1)


def _transforms(
    model: Model, own: Vectors, low: np.ndarray, size: int
) -> tuple[Complex[np.ndarray, "channels n points"], Float[np.ndarray, " n"]]:
    """Of the weights from `low` on, and of their derivatives; all over exp of the second result."""
    counts = low[:, None] + np.arange(size)
    logs, first, second = weight_partials(model.law, counts.clip(0), own[..., None])
    logs = np.where(counts >= 0, logs, -np.inf)
    weights = np.exp(logs - (scale := logs.max(1))[:, None])
    factors = [1.0, *first, *(each + first[a] * first[b] for (a, b), each in second.items())]
    return np.fft.rfft([np.where(weights > 0, weights * each, 0) for each in factors]), scale


def _channels(
    alphas: Vectors,
    transforms: Complex[np.ndarray, "channels n points"],
    size: int,
    data: _Series,
    parameters: int,
) -> tuple[Float[np.ndarray, "channels n steps"], Bool[np.ndarray, "n steps"]]:
    """Of log P, for counts `after` from the transforms' first; and where they hold."""
    lags = len(alphas)
    frequencies = np.arange(transforms.shape[2])
    turns = -2j * np.pi / size * frequencies
    moved = alphas[..., None] * (less_1 := complex_logs.expm1(turns))
    logs = [*complex_logs.log1p(moved), np.broadcast_to(-turns, moved[0].shape)]
    exponents = np.stack([*data.before, data.after], -1) @ np.stack(logs, 1).view(float)
    waves = complex_logs.exp(exponents.view(complex))

    # A real transform holds one of each pair of conjugate points.
    transforms = transforms * (np.where(2 * frequencies % size, 2, 1) / size)
    rates = less_1 / (1 + moved)
    of_the_law = partials(parameters - lags, 2)
    by = [parted(each, lags) for each in partials(parameters, 2)]
    columns = [
        math.prod((rates[lag] for lag in own), start=transforms[of_the_law.index(rest)])
        for own, rest in by
    ]
    sums = np.stack(columns, 1).conj().view(float) @ waves.view(float).swapaxes(1, 2)
    probability, *derivatives = sums.swapaxes(0, 1)
    for each, (own, _) in zip(derivatives, by[1:], strict=True):
        for turn, lag in enumerate(own):
            each *= data.before[lag] - own[:turn].count(lag)
        each /= probability
    scores, bends = derivatives[:parameters], derivatives[parameters:]
    for each, (a, b) in zip(bends, upper(parameters), strict=True):
        each -= scores[a] * scores[b]

    terms = np.exp(exponents[..., ::2]) @ abs(transforms[0, :, :, None])
    holds = (probability > _OF_THE_TERMS * terms[..., 0]) & np.isfinite(sums.sum(1))
    np.log(probability, out=probability)
    return sums.swapaxes(0, 1), holds


def fourier_sums(
    model: Model, transitions: Transitions, series: Int[np.ndarray, " n"], params: Vectors
) -> Float[np.ndarray, "channels n"]:
    """The channels of each series' log-likelihood, without the normaliser."""
    alphas, own, _ = model.split(params)
    data = _Series.of(transitions, series)
    low, sizes, points = _plan(alphas, data)
    sums = np.zeros((channel_count(len(params)), len(series)))
    left = data.times > 0
    in_memory = (sizes <= _LONGEST) & (points * left.shape[1] <= _CELLS_OF_A_SERIES)
    for size in np.unique(sizes[in_memory]).tolist():
        members = np.flatnonzero(in_memory & (sizes == size))
        members = members[points[members].argsort(kind="stable")]
        cells = np.maximum(points[members] * left.shape[1], size * 4).sum()
        for lanes in np.array_split(members, min(-(-cells // _CELLS_AT_ONCE), len(members))):
            check_for_interrupt()
            transforms, scale = _transforms(model, own[:, lanes], low[lanes], size)
            some = data.take(lanes)
            some = some._replace(after=some.after - low[lanes, None])
            transforms = transforms[..., : points[lanes].max()]
            found, holds = _channels(alphas[:, lanes], transforms, size, some, len(params))
            found[0] += scale[:, None]
            holds &= found[0] > np.log(_LEAST)
            sums[:, lanes] = np.vecdot(np.where(holds, found, 0), some.times)
            left[lanes] &= ~holds
    if left.any():
        lanes = np.nonzero(left)[0]
        before = data.before[:, left].T
        after = data.after[left]
        found = transition_channels(model, params[:, lanes], before.astype(int), after.astype(int))
        np.add.at(sums.T, lanes, (found * data.times[left]).T)
    return sums
