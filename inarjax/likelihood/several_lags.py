"""The kernel for two or three lags: one transition a row.

The survivors of all lags are a convolution of binomials. As in `table`, two units of each lag
are kept out of it and applied last, as short filters, which gives every derivative in the alphas
from one convolution and without dividing by them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import sum_together, upper, weight_partials
from inarjax.models.innovations import distinct_laws
from inarjax.numerics.lanes import Array, namespace, repeat
from inarjax.numerics.special import log
from inarjax.numerics.summation import leading

# A row needs a width above min(count after, sum of counts before). The cost is its square.
LAG_WIDTHS = (8, 32, 128, 512, 2048)

# These change a result, where a transition is very unlikely.
_SAFE_UNTILTED = 32  # a width at which no product that matters underflows
_STEEPEST = 60.0  # a tilt, which balances odds down to 1e-26 for each survivor
_BISECTIONS = 14  # leave the tilt so close that the widest row is off by a factor of exp(8)
SMALLEST = 1e-280  # a scaled probability below this has lost digits to underflow

# These change only speed. In NumPy, a row wider than `_PROBES` takes its tilt from so many counts,
# and is tried without its factors' values below `_FLOOR`.
_PROBES = 128
_FLOOR = 1e-30
_NEGLIGIBLE = 1e-16  # the share of the sum that those may have had
_WELL_TILTED = 1e-200  # a scaled probability below this needs a tilt from all the counts

BySurvivors = Float[Array, "width rows"]


def _log_binomials(kept: Float[Array, "width 1"], units: Array, alpha: Array) -> BySurvivors:
    xp = namespace(units)
    lost = units[None] - kept
    steps = xp.where(kept > 0, xp.maximum(lost + 1, 1) / xp.maximum(kept, 1), 1)
    ways = xp.cumsum(np.log(steps) if xp is np else log(steps), 0)
    survive = xp.where(kept > 0, kept * xp.log(alpha)[None], 0)
    return xp.where(lost >= 0, ways + survive + lost * xp.log1p(-alpha)[None], -xp.inf)


def _balancing_tilt(kept: Array, binomials: list[BySurvivors], innovation: BySurvivors) -> Array:
    """The slope t at which the factors, times exp(+-t i), peak where they meet.

    Tilting leaves each product unchanged, and brings those that matter near 1. Bisection finds it.
    """
    xp = namespace(innovation)
    own, *others = (each.T.copy() for each in (innovation, *binomials))

    def peak(values: Array) -> Array:
        if xp is np:
            return kept[values.argmax(1), 0]
        return xp.where(values == values.max(1, keepdims=True), kept.T, np.inf).min(1)

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        tilt, step = state
        slope = kept.T * tilt[:, None]
        supply = sum(peak(each + slope) for each in others)
        return tilt + step * xp.sign(peak(own - slope) - supply), step / 2

    start = xp.zeros_like(innovation[0]), xp.asarray(_STEEPEST / 2)
    return repeat(_BISECTIONS, halve, start)[0]


def _convolve_in_numpy(left: BySurvivors, right: BySurvivors) -> BySurvivors:
    """In full. A matrix product convolves each run of `left` with `right`; the runs then add up."""
    size, rows = left.shape
    run = math.isqrt(len(left)) + 1
    runs = -(-size // run)
    width = len(right) + run - 1
    a = np.zeros((rows, runs * run))
    b = np.zeros((rows, width + run - 1))
    a[:, :size], b[:, run - 1 : width] = left.T, right.T
    shifted = np.ascontiguousarray(sliding_window_view(b, width, 1)[:, ::-1])
    parts = a.reshape(rows, runs, run) @ shifted
    total = np.zeros((rows, runs * run + width))
    for block in range(runs):
        total[:, block * run : block * run + width] += parts[:, block]
    return total[:, : size + len(right) - 1].T


def _survivors(factors: Sequence[BySurvivors], floor: float) -> tuple[slice, BySurvivors, Array]:
    """A run of counts, the factors' convolution on it, and a bound on what was left out.

    In NumPy each factor is cut to where some row of it is above `floor`.
    """
    width = len(factors[0])
    if namespace(*factors) is not np:
        return slice(0, width), reduce(_convolve, factors), 0.0
    first = 0
    cut = []
    lost = 0.0
    for each in factors:
        low, high = np.flatnonzero((each > floor).any(1) | (each[:, 0] == each[:, 0].max()))[
            [0, -1]
        ]
        first = first + low
        lost = lost + each[:low].sum(0) + each[high + 1 :].sum(0)
        cut.append(each[low : high + 1])
    first = min(first, width - 1)
    total = reduce(_convolve_in_numpy, cut)
    # The filters reach two counts further for each lag.
    total = np.vstack([total, np.zeros((2 * len(factors), total.shape[1]))])[: width - first]
    return slice(first, first + len(total)), total, lost * width ** (len(factors) - 1)


def _innovations(family: Family, arrivals: BySurvivors, own: Sequence[Array]) -> Callable[..., Any]:
    """A function from a run of survivors to the log-weights there, or to their `partials`.

    Where rows share their law, as a series' do without covariates, each is tabulated once.
    """
    xp = namespace(arrivals, *own)
    counts = namespace(arrivals).maximum(arrivals, 0)
    index: Array = None
    given: tuple[Array, Array] = counts, own
    if xp is np:
        distinct, law = distinct_laws(np.stack(own))
        if distinct.shape[1] * (size := int(counts.max()) + 1) < counts.size / 2:
            index = counts.astype(int) + law * size
            given = (np.arange(size * 1.0), distinct[..., None])
    shape = counts.shape if index is None else (distinct.shape[1], size)
    found = jax.tree.map(lambda each: xp.broadcast_to(each, shape), weight_partials(family, *given))

    def at(run: slice, partials: bool) -> Any:
        return jax.tree.map(
            lambda each: each[run] if index is None else each.take(index[run]),
            found[1:] if partials else found[0],
        )

    return at


def _convolve(left: BySurvivors, right: BySurvivors) -> BySurvivors:
    padded = jnp.concatenate([jnp.zeros_like(right), right])

    def add(i: Array, total: BySurvivors) -> BySurvivors:
        return total + left[i][None] * lax.dynamic_slice_in_dim(padded, len(right) - i, len(right))

    return lax.fori_loop(0, len(left), add, jnp.zeros_like(left), unroll=8)


def _scaled(log_terms: BySurvivors) -> tuple[BySurvivors, Array]:
    xp = namespace(log_terms)
    peak = log_terms.max(0)
    return xp.exp(log_terms - xp.where(xp.isfinite(peak), peak, 0)[None]), peak


def lags_channels(
    family: Family,
    width: int,
    params: Sequence[Array],
    before: Array,
    after: Array,
    floor: float = _FLOOR,
) -> list[Float[Array, "*transitions"]]:
    """The channels of log P(after | before), without the normaliser. `before` has lags first.

    Wide rows are tried without the factors' values below `floor`, then in full if those matter.
    """
    xp = namespace(before, *params)
    shape = after.shape
    params = [xp.broadcast_to(each, shape).ravel() for each in params]
    after = after.ravel()
    before = before.reshape(len(before), -1)
    lags = len(before)
    alphas, own = params[:lags], params[lags:]
    tilts = width > _SAFE_UNTILTED
    if xp is not np or width <= _PROBES:
        floor = 0
    if xp is np:
        most_survivors = int(np.minimum(before.sum(0), after).max(initial=0))
        width = max(min(width, most_survivors + 1), 2 * lags + 1)

    # The factors of each term, tilted and scaled; and the convolution of the lags'.
    kept = leading(np.arange(width), after)
    arrivals = after[None] - kept
    innovations = _innovations(family, arrivals, own)
    weight = xp.where(arrivals >= 0, innovations(slice(None), partials=False), -xp.inf)
    binomials = [
        _log_binomials(kept, xp.maximum(units - 2, 0), alpha)
        for units, alpha in zip(before, alphas, strict=True)
    ]
    tilt = xp.zeros_like(after)
    if tilts:
        probes = np.s_[:: -(-width // _PROBES) if floor else 1]
        tilt = _balancing_tilt(kept[probes], [each[probes] for each in binomials], weight[probes])
    weight, scale = _scaled(weight - kept * tilt[None])
    tilted, scales = zip(*(_scaled(each + kept * tilt[None]) for each in binomials), strict=True)
    run, survivors, lost = _survivors(tilted, floor)
    weight = weight[run]
    first, second = innovations(run, partials=True)

    # An outlier's scores are huge and nearly equal, so only their differences are multiplied.
    common = [0.0] * lags + [value[0] for value in first]
    first = [xp.broadcast_to(value - value[:1], weight.shape) for value in first]
    factors: dict[tuple[int, ...], Array | float] = {(): 1.0}
    factors |= {(a,): value for a, value in enumerate(first)}
    factors |= {(a, b): value + first[a] * first[b] for (a, b), value in second.items()}
    table = [xp.where(weight > 0, weight * each, 0) for each in factors.values()]
    # The sums over survivors, for each number of the units kept out that may join them.
    shifts = range(2 * lags + 1)
    moved = [xp.pad(survivors, ((shift, 0), (0, 0)))[: len(weight)] for shift in shifts]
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
        values = filtered(orders[:-1])
        lag = len(orders) - 1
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

    size = len(params)
    probability = derivative()
    scores = [derivative(index) / probability for index in range(size)]
    hessian = [derivative(a, b) / probability - scores[a] * scores[b] for a, b in upper(size)]
    # An underflow is reported as impossible, never as a rough value.
    value = xp.where(probability > SMALLEST, xp.log(probability) + scale + sum(scales), -xp.inf)
    channels = xp.stack([value, *map(xp.add, scores, common), *hessian])
    if xp is np and floor:
        least = np.min(sums[:: len(table)], axis=0)
        rough = (lost > _NEGLIGIBLE * least) | (tilts & ~(probability > _WELL_TILTED))
        if len(rows := np.flatnonzero(rough)):
            given = [each[rows] for each in params], before[:, rows], after[rows]
            channels[:, rows] = lags_channels(family, LAG_WIDTHS[-1], *given, floor=0)
    return list(channels.reshape(-1, *shape))
