"""The innovations that are still there after some periods of binomial thinning, for `full`.

Thinning for h periods is one thinning with the chance alpha^h. The last axis holds the channels of
`derivatives`, with alpha first, so that the product rule and a convolution are one matrix product.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from inarjax.families.base import Family
from inarjax.likelihood import pmfs
from inarjax.likelihood.derivatives import channel_count, hessian_channels
from inarjax.likelihood.pmfs import one_more, partials
from inarjax.thinnings import Binomial

Pmfs = Float[np.ndarray, "n counts channels"]
Channels = Float[np.ndarray, "*batch channels"]
Alphas = Float[np.ndarray, " n"]

_UNITS_AT_ONCE = 128


def _parameter_count(channels: int) -> int:
    return math.isqrt(2 * channels) - 1


@cache
def _product_rule(channels: int) -> Float[np.ndarray, "channels channels*channels"]:
    size = _parameter_count(channels)
    rule = np.zeros((channels,) * 3)
    rule[0] = rule[:, 0] = np.eye(channels)
    for (a, b), channel in np.ndenumerate(hessian_channels(size)):
        rule[1 + a, 1 + b, channel] = 1 + (a == b)
    return rule.reshape(channels, -1)


def _multiplier(values: Channels) -> Float[np.ndarray, "*batch channels channels"]:
    """The matrices that multiply a row of channels by these functions."""
    channels = values.shape[-1]
    return (values.reshape(-1, channels) @ _product_rule(channels)).reshape(*values.shape, channels)


def _relative_change(values: Channels) -> tuple[Channels, Channels]:
    """The channels of u = f / value - 1 and of its square, after which all powers vanish."""
    change = values / values[..., :1]
    change[..., 0] = 0
    return change, (change[..., None, :] @ _multiplier(change))[..., 0, :]


def log_of(values: Channels) -> Channels:
    change, square = _relative_change(values)
    result = change - square / 2
    result[..., 0] = np.log(values[..., 0])
    return result


def normalized(weights: Pmfs) -> Pmfs:
    total = weights.sum(1)
    change, square = _relative_change(total)
    inverse = square - change
    inverse[:, 0] = 1
    return weights @ _multiplier(inverse / total[:, :1])


def innovations(family: Family, own: Float[np.ndarray, "m n"], size: int) -> Pmfs:
    """For a `size` that holds the whole law."""
    result = np.zeros((own.shape[1], size, channel_count(1 + len(own))))
    without_alpha = [0 not in by for by in partials(1 + len(own), 2)]
    result[..., without_alpha] = pmfs.innovations(family, size, [*own], order=2).swapaxes(1, 2)
    return result


def _by_alpha(
    alpha: Alphas, steps: Int[np.ndarray, " n"] | int, channels: int
) -> Float[np.ndarray, "2 n channels channels"]:
    """Multipliers for the first and second derivative in the chance of survival, alpha^steps."""
    terms = np.zeros((2, len(alpha), channels))
    twice = 1 + _parameter_count(channels)
    terms[0, :, 1] = steps * alpha ** (steps - 1)
    terms[0, :, twice] = steps * (steps - 1.0) * alpha ** np.maximum(steps - 2, 0)
    terms[1, :, twice] = terms[0, :, 1] ** 2
    return _multiplier(terms)


def thinned(laws: Pmfs, alpha: Alphas, steps: int, most: int) -> Pmfs:
    """What is left after `steps` periods, on fewer than `most` counts."""
    count, size, channels = laws.shape
    chance = alpha**steps

    def width_for(units: int) -> int:
        mean = chance.max() * units
        return min(int(mean + 9 * math.sqrt(mean) + 12), units, most)

    # The derivatives in the chance take one unit away first, and then a second.
    units = np.arange(size)
    fewer = np.zeros((3, *laws.shape))
    fewer[0] = laws
    for order in (1, 2):
        fewer[order, :, :-1] = fewer[order - 1, :, 1:] * units[1:, None]
    plain, once, twice = sums = np.zeros((3, count, width_for(size), channels))
    for first in range(0, size, _UNITS_AT_ONCE):
        some = units[first : first + _UNITS_AT_ONCE]
        width = width_for(some[-1] + 1)
        table = pmfs.survivors(Binomial(), some, width, [chance[:, None]])[0].swapaxes(1, 2)
        sums[:, :, :width] += table @ fewer[:, :, first : first + _UNITS_AT_ONCE]
    slope, bend = _by_alpha(alpha, steps, channels)
    return plain + one_more(once @ slope + one_more(twice @ bend, 1), 1)


def added(wide: Pmfs, narrow: Pmfs) -> Pmfs:
    """The law of the sum, on the counts of `wide`.

    It is one matrix product, each row of which gives a `run` of counts.
    """
    count, size, channels = wide.shape
    width = narrow.shape[1]
    run = max(math.isqrt(size // channels), 1)
    span = width + run - 1
    factors = _multiplier(narrow[:, ::-1])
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
    _, width, channels = rest.shape
    chance = alpha**steps
    tables = pmfs.survivors(Binomial(), units, width, [chance], order=2)
    plain, once, twice = (table[:, None] @ rest for table in tables)
    slope, bend = _by_alpha(alpha, steps, channels)
    return (plain + once @ slope + twice @ bend)[:, 0]
