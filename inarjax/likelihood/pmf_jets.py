"""Thinning and adding independent counts, on pmfs that carry their derivatives.

The last axis holds the channels of `jets`, with alpha as the first parameter. A probability is
always a sum of positive terms, so the far tail keeps its digits, as it would not in a transform.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import channel_count, hessian_channels, upper, weight_partials
from inarjax.likelihood.survivors import binomial, one_more

Pmfs = Float[np.ndarray, "n counts channels"]
Channels = Float[np.ndarray, "*batch channels"]
Alphas = Float[np.ndarray, " n"]

_UNITS_AT_ONCE = 128


def _parameter_count(channels: int) -> int:
    return math.isqrt(2 * channels) - 1


@cache
def _product_rule(channels: int) -> Float[np.ndarray, "channels channels*channels"]:
    size, rule = _parameter_count(channels), np.zeros((channels,) * 3)
    rule[0] = rule[:, 0] = np.eye(channels)
    for (a, b), channel in np.ndenumerate(hessian_channels(size)):
        rule[1 + a, 1 + b, channel] = 1 + (a == b)
    return rule.reshape(channels, -1)


def _multiplier(jets: Channels) -> Float[np.ndarray, "*batch channels channels"]:
    """The matrices that multiply a row of channels by these jets."""
    channels = jets.shape[-1]
    return (jets.reshape(-1, channels) @ _product_rule(channels)).reshape(*jets.shape, channels)


def _relative_change(jets: Channels) -> tuple[Channels, Channels]:
    """The jets of u = f / value - 1 and of its square, after which all powers vanish."""
    change = jets / jets[..., :1]
    change[..., 0] = 0
    return change, (change[..., None, :] @ _multiplier(change))[..., 0, :]


def log_of(jets: Channels) -> Channels:
    change, square = _relative_change(jets)
    result = change - square / 2
    result[..., 0] = np.log(jets[..., 0])
    return result


def normalized(weights: Pmfs) -> Pmfs:
    total = weights.sum(1)
    change, square = _relative_change(total)
    inverse = square - change
    inverse[:, 0] = 1
    return weights @ _multiplier(inverse / total[:, :1])


def innovations(family: Family, own: Float[np.ndarray, "m n"], size: int) -> Pmfs:
    """For a `size` that holds the whole law."""
    logs, first, second = weight_partials(family, np.arange(size)[None], list(own[..., None]))
    weights = np.exp(logs - logs.max(1, keepdims=True))
    result = np.zeros((own.shape[1], size, channel_count(1 + len(own))))
    result[..., 0] = 1
    for a, score in enumerate(first):
        result[..., 2 + a] = score
    for a, b in upper(len(own)):
        result[..., hessian_channels(1 + len(own))[1 + a, 1 + b]] = (
            second[a, b] + first[a] * first[b]
        )
    return normalized(np.where(weights[..., None] > 0, result * weights[..., None], 0))


def _by_alpha(
    alpha: Alphas, steps: Int[np.ndarray, " n"] | int, channels: int
) -> Float[np.ndarray, "2 n channels channels"]:
    """Multipliers for the first and second derivative in the chance of survival, alpha^steps."""
    terms, twice = np.zeros((2, len(alpha), channels)), 1 + _parameter_count(channels)
    terms[0, :, 1] = steps * alpha ** (steps - 1)
    terms[0, :, twice] = steps * (steps - 1.0) * alpha ** np.maximum(steps - 2, 0)
    terms[1, :, twice] = terms[0, :, 1] ** 2
    return _multiplier(terms)


def thinned(pmfs: Pmfs, alpha: Alphas, steps: int, most: int) -> Pmfs:
    """What is left after `steps` periods, on fewer than `most` counts."""
    (count, size, channels), chance = pmfs.shape, alpha**steps

    def width_for(units: int) -> int:
        mean = chance.max() * units
        return min(int(mean + 9 * math.sqrt(mean) + 12), units, most)

    # The derivatives in the chance take one unit away first, and then a second.
    units, fewer = np.arange(size), np.zeros((3, *pmfs.shape))
    fewer[0] = pmfs
    for order in (1, 2):
        fewer[order, :, :-1] = fewer[order - 1, :, 1:] * units[1:, None]
    plain, once, twice = sums = np.zeros((3, count, width_for(size), channels))
    for first in range(0, size, _UNITS_AT_ONCE):
        some = units[first : first + _UNITS_AT_ONCE]
        table = binomial(some, width := width_for(some[-1] + 1), chance[:, None]).swapaxes(1, 2)
        sums[:, :, :width] += table @ fewer[:, :, first : first + _UNITS_AT_ONCE]
    slope, bend = _by_alpha(alpha, steps, channels)
    return plain + one_more(once @ slope + one_more(twice @ bend, 1), 1)


def added(wide: Pmfs, narrow: Pmfs) -> Pmfs:
    """The law of the sum, on the counts of `wide`.

    It is one matrix product, each row of which gives a `run` of counts.
    """
    (count, size, channels), width = wide.shape, narrow.shape[1]
    run = max(math.isqrt(size // channels), 1)
    span, factors = width + run - 1, _multiplier(narrow[:, ::-1])
    padded = np.zeros((count, size + span, channels))
    padded[:, width - 1 : width - 1 + size] = wide
    windows = sliding_window_view(padded.reshape(count, -1), span * channels, 1)
    shifted = np.zeros((count, span, channels, run, channels))
    for place in range(run):
        shifted[:, place : place + width, :, place] = factors
    rows = np.ascontiguousarray(windows[:, : size * channels : run * channels])
    sums = rows @ shifted.reshape(count, span * channels, -1)
    return sums.reshape(count, -1, channels)[:, :size]


def with_survivors(
    rest: Pmfs, units: Int[np.ndarray, " n"], alpha: Alphas, steps: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "n channels"]:
    """The mean of `rest` at the number of the `units` that survive `steps` periods."""
    (_, width, channels), chance = rest.shape, alpha**steps
    plain, once, twice = (binomial(units - fewer, width, chance)[:, None] for fewer in range(3))
    slope, bend = _by_alpha(alpha, steps, channels)
    factor = units[:, None, None]
    first = factor * one_more(once) @ rest @ slope
    second = factor * (factor - 1) * one_more(one_more(twice)) @ rest @ bend
    return (plain @ rest + first + second)[:, 0]
