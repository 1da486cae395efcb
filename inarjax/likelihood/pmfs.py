"""Pmfs of innovations, of survivors and of their sums, in NumPy or under a JAX trace.

Counts run along the last axis. Derivatives are those of the probabilities, not of their logs, in
the channels of `derivatives`. A probability is always a sum of positive terms, so the far tail
keeps its digits, as it would not in a Fourier transform.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import product, zip_longest
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import differentiate, upper, weight_partials
from inarjax.likelihood.direct import TINY_ALPHA
from inarjax.numerics import lanes
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, namespace
from inarjax.runtime.schedule import check_for_interrupt
from inarjax.thinnings import Binomial, Thinning

Pmf = Float[Array, "*batch size"]
Channels = Float[Array, "*batch channels size"]  # a pmf, then its derivatives
Each = Float[Array, "*batch"]
Partial = tuple[int, ...]  # the parameters by which to differentiate

_LOW_POWERS = 4  # of alpha stay outside the exponential, as in `direct`: they are exact at 0
_LARGEST_LOG = 300.0  # of a weight, so that a product of two is finite


def is_bernoulli(thinning: Thinning) -> bool:
    """Whether each unit survives or not, on its own. Every closed form here rests on that."""
    return type(thinning) is Binomial


def scan(step: Callable[..., Any], state: Any, *inputs: Array) -> tuple[Any, Any]:
    """`lanes.scan`, which Ctrl-C can end."""

    def checked(*arguments: Any) -> Any:
        check_for_interrupt()
        return step(*arguments)

    return lanes.scan(checked, state, *inputs)


def partials(size: int, order: int) -> list[Partial]:
    """What each channel holds, for `size` parameters and derivatives up to `order`."""
    return [each for each in [(), *((a,) for a in range(size)), *upper(size)] if len(each) <= order]


def parted(by: Partial, count: int) -> tuple[Partial, Partial]:
    """For a product whose first factor has the first `count` parameters: each factor's part."""
    return tuple(a for a in by if a < count), tuple(a - count for a in by if a >= count)


def table_sizes(needed: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """The next of 2, 3, 4, 6, 8, 12, ...: few enough sizes for series to share them."""
    power = 2 ** np.ceil(np.log2(np.maximum(needed, 2)))
    return np.where(needed <= 0.75 * power, np.ceil(0.75 * power), power).astype(np.int64)


def _log_pmf(family: Family, y: Array, *own: Array) -> Array:
    return family.log_weight(y, *own) - family._log_mass(*own)


def innovations(family: Family, size: int, own: Sequence[Each], order: int = 0) -> Channels:
    """With derivatives up to `order` in the family's parameters, if `size` holds the whole law."""
    xp = namespace(*own)
    counts = np.arange(size * 1.0)
    params = [each[..., None] for each in own]
    pmf = xp.exp(elementwise(_log_pmf, (family,), counts, *params))
    if not order:
        return pmf[..., None, :]
    _, first, second = weight_partials(family, counts, params)

    def centred(factor: Array) -> Array:
        """The normaliser's part is whatever keeps the probabilities' sum constant."""
        factor = xp.where(pmf > 0, factor, 0)
        return factor if family.normalized else factor - (pmf * factor).sum(-1, keepdims=True)

    factors = [centred(each) for each in first]
    if order == 2:
        factors += [centred(each + factors[a] * factors[b]) for (a, b), each in second.items()]
    return xp.stack([pmf, *(pmf * each for each in factors)], -2)


@cache
def _log_factorials(bits: int) -> Float[np.ndarray, " size"]:
    return scipy.special.gammaln(np.arange(1.0, (1 << bits) + 1))


def _binomial(units: Int[np.ndarray, "*#batch"], width: int, alpha: np.ndarray) -> Pmf:
    """All 0 where `units` is negative."""
    logs = _log_factorials(int(units.max(initial=width)).bit_length())
    units = units[..., None]
    alpha = alpha[..., None]
    kept = np.arange(width)
    lost = units - kept
    ways = logs.take(units, mode="clip") - logs[kept] - logs.take(lost, mode="clip")
    log_death = np.log1p(-alpha)
    log_odds = np.maximum(np.log(alpha), -1e4) - log_death  # 0 times log 0 must be 0
    table = kept * log_odds + units * log_death
    table += np.where(lost >= 0, ways, -np.inf)
    return np.exp(table, out=table)


def one_more(pmf: Array, axis: int = -1) -> Array:
    """The change in a pmf when one more unit survives: p(k - 1) - p(k).

    Under binomial thinning, the derivative in alpha for l units is l times this for l - 1.
    """
    if namespace(pmf) is not np:
        return -jnp.diff(pmf, axis=axis, prepend=0)
    change = -pmf
    change.swapaxes(0, axis)[1:] += pmf.swapaxes(0, axis)[:-1]
    return change


def _log_survivors(thinning: Thinning, kept: Array, units: Array, *params: Array) -> Array:
    alpha, *others = params
    some = jnp.maximum(units, 1)
    possible = (kept <= thinning.most(units)) & ((alpha > 0) | (kept == 0))
    held = jnp.where(alpha > TINY_ALPHA, alpha, TINY_ALPHA)
    logs = thinning._log_pmf(jnp.minimum(kept, thinning.most(some)), some, held, *others)
    return jnp.where(possible, (units > 0) * logs, -jnp.inf)


def log_survivors(
    thinning: Thinning, units: Int[Array, "*#batch"], width: int, params: Sequence[Each]
) -> Float[Array, "*batch width"]:
    """log P(S = 0), ..., log P(S = width - 1)."""
    given = (each[..., None] for each in (units * 1.0, *params))
    return elementwise(_log_survivors, (thinning,), np.arange(width * 1.0), *given)


def _survivor_channels(
    thinning: Thinning,
    low_power: bool,
    order: int,
    kept: Array,
    log_factor: Array,
    units: Array,
    *params: Array,
) -> list[Array]:
    def probability(alpha: Array, *others: Array) -> Array:
        if not low_power:
            return jnp.exp(_log_survivors(thinning, kept, units, alpha, *others) + log_factor)
        some = jnp.maximum(units, 1)
        power = math.prod(jnp.where(thinning.power(kept) > n, alpha, 1) for n in range(_LOW_POWERS))
        floored = alpha + lax.stop_gradient(jnp.maximum(TINY_ALPHA - alpha, 0))
        logs = thinning.log_weight(jnp.minimum(kept, thinning.most(some)), some, floored, *others)
        weight = jnp.exp(jnp.minimum((units > 0) * logs + log_factor, _LARGEST_LOG))
        return jnp.where(kept <= thinning.most(units), power * weight, 0)

    if not order:
        return [probability(*params)]
    value, first, second = differentiate(probability, params)
    return [value, *first, *(second.values() if order == 2 else ())]


def survivors(
    thinning: Thinning,
    units: Int[Array, "*#batch"],
    width: int,
    params: Sequence[Each],
    order: int = 0,
    log_factors: Float[Array, "*batch width"] | None = None,
) -> list[Float[Array, "*batch width"]]:
    """P(S = 0), ..., P(S = width - 1), then its derivatives in `params`: alpha and any others.

    `log_factors` scale them all, before they can underflow.
    """
    xp = namespace(units, *params)
    kept = np.arange(width * 1.0)
    if xp is np and is_bernoulli(thinning) and log_factors is None:
        with np.errstate(divide="ignore"):
            tables = [_binomial(units - n, width, params[0]) for n in range(order + 1)]
        for n in range(order):
            tables[n + 1 :] = [one_more(each) * (units - n)[..., None] for each in tables[n + 1 :]]
        return tables
    given = [each[..., None] for each in (units * 1.0, *params)]
    pieces = []
    log_factors = np.zeros(width) if log_factors is None else log_factors
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in given))
    low = np.count_nonzero(np.asarray(thinning.power(kept)) <= _LOW_POWERS)
    for low_power, part in (True, np.s_[:low]), (False, np.s_[low:]):
        if count := len(kept[part]):
            arrays = kept[part], log_factors[..., part], *given
            found = elementwise(_survivor_channels, (thinning, low_power, order), *arrays)
            pieces.append([xp.broadcast_to(each, (*shape, count)) for each in found])
    return [xp.concatenate(each, -1) for each in zip(*pieces, strict=True)]


def _shifts(pmf: Pmf) -> Float[Array, "*batch size size"]:
    """The Toeplitz matrix with pmf[k - s] in row s and column k."""
    xp = namespace(pmf)
    size = pmf.shape[-1]
    padded = xp.concatenate([xp.zeros_like(pmf[..., 1:]), pmf], -1)
    if xp is np:
        return sliding_window_view(padded, size, -1)[..., ::-1, :]
    return padded[..., size - 1 + np.arange(size)[None] - np.arange(size)[:, None]]


def convolve(left: Pmf, right: Pmf) -> Pmf:
    """The law of the sum of two independent counts, on the counts that both have."""
    if namespace(left, right) is np:
        return np.einsum("...s,...sk->...k", left, _shifts(right))
    size = right.shape[-1]
    padded = jnp.concatenate([jnp.zeros_like(right), right], -1)

    def add(s: Array, total: Pmf) -> Pmf:
        shifted = lax.dynamic_slice_in_dim(padded, size - s, size, -1)
        return total + lax.dynamic_slice_in_dim(left, s, 1, -1) * shifted

    return lax.fori_loop(0, size, add, 0 * left * right)


def convolve_rows(table: Float[Array, "*batch rows size"], pmf: Pmf) -> Array:
    """`convolve` each row of a table with one law, as a matrix product."""
    return table @ namespace(pmf).array(_shifts(pmf))


def with_survivors(
    thinning: Thinning,
    pmf: Float[np.ndarray, "laws m width"],
    law: Int[np.ndarray, " rows"],
    units: Int[np.ndarray, " rows"],
    params: Sequence[Float[np.ndarray, " laws"]],
) -> tuple[Float[np.ndarray, "kinds m width"], Int[np.ndarray, " kinds"], Int[np.ndarray, " rows"]]:
    """Each row's law plus its survivors: the distinct results, their laws, and each row's."""
    width = pmf.shape[2]
    span = int(units.max()) + 1
    if not is_bernoulli(thinning) or span > 4 * width:
        distinct, kind = np.unique(law.astype(np.int64) * span + units, return_inverse=True)
        laws, counts = np.divmod(distinct, span)
        (kept,) = survivors(thinning, counts, width, [each[laws] for each in params])
        return convolve(pmf[laws], kept[:, None]), laws, kind
    # One unit at a time, p(k) + alpha (p(k - 1) - p(k)), so that a law's rows share their work.
    most = np.zeros(len(pmf), int)
    np.maximum.at(most, law, units.astype(int))
    order = np.argsort(-most, kind="stable")  # the laws still needed are then always the first
    active = np.cumsum(np.bincount(most)[::-1])[::-1]
    first = np.cumsum(active) - active
    needed = np.zeros(active.sum(), bool)
    place = first[units] + order.argsort()[law]
    needed[place] = True
    table = pmf[order]
    chance = params[0][order, None, None] * np.ones(width)
    results, owners = [], []
    for count, (start, size) in enumerate(zip(first.tolist(), active.tolist(), strict=True)):
        if count:
            moved = table[:size] * chance[:size]
            table[:size] -= moved
            moved[..., -1] = 0
            table[:size].reshape(-1)[1:] += moved.reshape(-1)[:-1]
        wanted = np.flatnonzero(needed[start : start + size])
        results.append(table[wanted])
        owners.append(order[wanted])
    return np.concatenate(results), np.concatenate(owners), (np.cumsum(needed) - 1)[place]


def survivors_of_lags(
    thinning: Thinning,
    units: Int[Array, "lags *batch"],
    width: int,
    params: Float[Array, "m *#batch"],
    order: int = 0,
    log_factors: Sequence[Array] = (),
) -> list[Float[Array, "*batch width"]]:
    """`survivors` for the sum over the lags. `params` has an alpha for each, then any others."""
    lags = range(len(units))
    own = partials(1 + len(thinning.parameters), order)
    others = params[len(lags) :]
    tables = [
        survivors(thinning, units[lag], width, [params[lag], *others], order, factors)
        for lag, factors in zip_longest(lags, log_factors)
    ]

    def places(index: int) -> list[tuple[int, int]]:
        """The lags that have this parameter, each with its place among that lag's."""
        return [(index, 0)] if index in lags else [(lag, 1 + index - len(lags)) for lag in lags]

    def term(taken: Sequence[tuple[int, int]]) -> Pmf:
        by = (tuple(sorted(at for owner, at in taken if owner == lag)) for lag in lags)
        return reduce(convolve, (tables[lag][own.index(each)] for lag, each in enumerate(by)))

    # The product rule: each derivative falls on one of the lags that have its parameter.
    return [
        reduce(namespace(params).add, map(term, product(*map(places, by))))
        for by in partials(len(params), order)
    ]
