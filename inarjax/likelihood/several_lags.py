"""The kernel for two or three lags: one transition a row.

The survivors of all lags are a convolution of binomials. As in `table`, two units of each lag
are kept out of it and applied last, as short filters, which gives every derivative in the alphas
from one convolution and without dividing by them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import sum_together, upper, weight_partials
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, namespace, repeat
from inarjax.numerics.special import log
from inarjax.numerics.summation import leading

# A row needs a width above min(count after, sum of counts before). The cost is its square.
LAG_WIDTHS = (8, 32, 128, 512, 2048)
_SAFE_UNTILTED = 32
_STEEPEST = 60.0

BySurvivors = Float[Array, "width rows"]


def _log_binomials(kept: Float[Array, "width 1"], units: Array, alpha: Array) -> BySurvivors:
    xp, lost = namespace(units), units[None] - kept
    steps = elementwise(
        log, (), xp.where(kept > 0, xp.maximum(lost + 1, 1) / xp.maximum(kept, 1), 1)
    )
    survive = xp.where(kept > 0, kept * xp.log(alpha)[None], 0)
    terms = xp.cumsum(steps, 0) + survive + lost * xp.log1p(-alpha)[None]
    return xp.where(lost >= 0, terms, -xp.inf)


def _balancing_tilt(kept: Array, binomials: list[BySurvivors], innovation: BySurvivors) -> Array:
    """The slope t at which the factors, times exp(+-t i), peak where they meet.

    Tilting leaves each product unchanged, and brings those that matter near 1.
    """

    xp = namespace(innovation)
    own, *others = (each.T.copy() for each in (innovation, *binomials))

    def peak(values: Array) -> Array:
        if xp is np:
            return values.argmax(1)
        return xp.where(values == values.max(1, keepdims=True), kept.T, np.inf).min(1)

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        tilt, step = state
        slope = kept.T * tilt[:, None]
        supply = sum(peak(each + slope) for each in others)
        return tilt + step * xp.sign(peak(own - slope) - supply), step / 2

    start = xp.zeros_like(innovation[0]), xp.asarray(_STEEPEST / 2)
    return repeat(14, halve, start)[0]


def _convolve(left: BySurvivors, right: BySurvivors) -> BySurvivors:
    if namespace(left) is np:
        # A matrix product convolves each run of `left` with `right`, and the runs then add up.
        width, rows = left.shape
        run = math.isqrt(width) + 1
        runs = -(-width // run)
        a, b = np.zeros((rows, runs * run)), np.zeros((rows, width + run - 1))
        a[:, :width], b[:, run - 1 :] = left.T, right.T
        shifted = np.ascontiguousarray(sliding_window_view(b, width, 1)[:, ::-1])
        parts, total = a.reshape(rows, runs, run) @ shifted, np.zeros((rows, width))
        for block in range(runs):
            total[:, block * run :] += parts[:, block, : width - block * run]
        return np.ascontiguousarray(total.T)
    padded = jnp.concatenate([jnp.zeros_like(right), right])

    def add(i: Array, total: BySurvivors) -> BySurvivors:
        return total + left[i][None] * lax.dynamic_slice_in_dim(padded, len(right) - i, len(right))

    return lax.fori_loop(0, len(left), add, jnp.zeros_like(left), unroll=8)


def _scaled(log_terms: BySurvivors) -> tuple[BySurvivors, Array]:
    xp, peak = namespace(log_terms), log_terms.max(0)
    return xp.exp(log_terms - xp.where(xp.isfinite(peak), peak, 0)[None]), peak


def lags_channels(
    family: Family, width: int, params: Sequence[Array], before: Array, after: Array
) -> list[Float[Array, "*transitions"]]:
    """The channels of log P(after | before), without the normaliser. `before` has lags first."""
    xp, shape = namespace(before, *params), after.shape
    params, after = [xp.broadcast_to(each, shape).ravel() for each in params], after.ravel()
    before = before.reshape(len(before), -1)
    lags = len(before)
    alphas, own = params[:lags], params[lags:]
    tilts = width > _SAFE_UNTILTED
    if xp is np:
        width = max(
            min(width, int(np.minimum(before.sum(0), after).max(initial=0)) + 1), 2 * lags + 1
        )
    kept = leading(np.arange(width), after)
    arrivals = after[None] - kept
    weight, first, second = weight_partials(family, xp.maximum(arrivals, 0), own)
    weight = xp.where(arrivals >= 0, weight, -xp.inf)
    binomials = [
        _log_binomials(kept, xp.maximum(units - 2, 0), alpha)
        for units, alpha in zip(before, alphas, strict=True)
    ]
    tilt = xp.zeros_like(after)
    if tilts:
        tilt = _balancing_tilt(kept, binomials, weight)
    weight, scale = _scaled(weight - kept * tilt[None])
    tilted, scales = zip(*(_scaled(each + kept * tilt[None]) for each in binomials), strict=True)
    survivors = reduce(_convolve, tilted)

    # An outlier's scores are huge and nearly equal, so only their differences are multiplied.
    common = [0.0] * lags + [value[0] for value in first]
    first = [xp.broadcast_to(value - value[:1], weight.shape) for value in first]
    factors: dict[tuple[int, ...], Array | float] = {(): 1.0}
    factors |= {(a,): value for a, value in enumerate(first)}
    factors |= {(a, b): value + first[a] * first[b] for (a, b), value in second.items()}
    table = [xp.where(weight > 0, weight * each, 0) for each in factors.values()]
    shifts = range(2 * lags + 1)
    moved = [xp.pad(survivors[: width - shift], ((shift, 0), (0, 0))) for shift in shifts]
    if xp is np:
        sums = [np.einsum("sr,sr->r", each, column) for each in moved for column in table]
    else:
        sums = list(sum_together([each * column for each in moved for column in table], 0))
    overlaps = [
        xp.stack(sums[shift * len(table) :][: len(table)]) * xp.exp(shift * tilt)[None]
        for shift in shifts
    ]

    @cache
    def filtered(orders: tuple[int, ...]) -> list[Array]:
        """The overlaps with the last two units of the first len(orders) lags applied."""
        if not orders:
            return overlaps
        values, lag = filtered(orders[:-1]), len(orders) - 1
        units = before[lag][None]
        for unit in range(2):
            if unit < orders[-1]:
                values = [(more - less) * (units - unit) for less, more in pairwise(values)]
            else:
                chance = xp.where(units > unit, alphas[lag][None], 0)
                values = [(1 - chance) * less + chance * more for less, more in pairwise(values)]
        return values

    def derivative(*indices: int) -> Array:
        column = list(factors).index(tuple(index - lags for index in indices if index >= lags))
        return filtered(tuple(indices.count(lag) for lag in range(lags)))[0][column]

    size, probability = len(params), derivative()
    scores = [derivative(index) / probability for index in range(size)]
    hessian = [derivative(a, b) / probability - scores[a] * scores[b] for a, b in upper(size)]
    # An underflow is reported as impossible, never as a rough value.
    value = xp.where(probability > 1e-280, xp.log(probability) + scale + sum(scales), -xp.inf)
    return [each.reshape(shape) for each in (value, *map(xp.add, scores, common), *hessian)]
