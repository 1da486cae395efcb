"""Sums of a smooth, single-peaked sequence over any range, with a fixed number of terms."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from inarjax.numerics.lanes import Array, namespace, possibly, take, until_done

_PROBES = 16
_HEAD, _OVERLAP, _GAUSS = 32, 8, 64
_INTEGRAL_FROM = _HEAD - _OVERLAP - 0.5


def leading(nodes: np.ndarray, like: Array) -> Float[Array, "nodes ..."]:
    """`nodes` on a new first axis, ready to broadcast against `like`."""
    return np.asarray(nodes, like.dtype).reshape(-1, *[1] * like.ndim)


def bracket(
    probes: Float[Array, "probes *batch"], values: Float[Array, "probes *batch"], depth: float
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The probes on either side of those whose value is within `depth` of the largest.

    No such term of a single-peaked sequence lies outside them. Probes rise along the first axis.
    """
    xp = namespace(values)
    matters = (values >= (values.max(0) - depth)[None]) & (values > -np.inf)
    first = xp.where(matters, probes, probes[-1:]).min(0, keepdims=True)
    last = xp.where(matters, probes, probes[:1]).max(0, keepdims=True)
    high = xp.where(probes > last, probes, probes[-1:]).min(0)
    return xp.minimum(xp.where(probes < first, probes, probes[:1]).max(0), high), high


def narrow_to_peak(
    log_term: Callable[..., Array],
    low: Float[Array, "*batch"],
    high: Float[Array, "*batch"],
    depth: float,
    enough: int,
    *given: Array,
    likely: tuple[Array, Array] | None = None,
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Probe [low, high] evenly and `bracket` it, until that gains little or `enough` is left.

    `log_term` takes the probes, then `given`. But for its two ends, the first round probes only
    the range where the terms are `likely` to matter. A good guess saves rounds.
    """
    xp, places = namespace(low, high), leading(np.linspace(0, 1, _PROBES), low)

    def shrink(state: tuple[Array, ...], *given: Array) -> tuple[Array, ...]:
        low, high, _, left, right = state
        probes = xp.round(left[None] + places * (right - left)[None])
        probes = xp.where(places == 0, low[None], xp.where(places == 1, high[None], probes))
        low, high = bracket(probes, log_term(probes, *given), depth)
        gains = (high - low < 0.6 * (right - left)) | (low < left) | (high > right)
        return low, high, (high - low >= enough) & gains, low, high

    likely = likely or (low, high)
    state = (low, high, high - low >= enough, *(xp.clip(end, low, high) for end in likely))
    return until_done(lambda state, *_: state[2], shrink, state, *given)[:2]


@cache
def _head_weights() -> Float[np.ndarray, " head"]:
    """Weights on 0, 1, ... that make a sum of them and an integral equal the whole series.

    The midpoint Euler-Maclaurin correction is the sum over n of c_n times the n-th central
    difference at the join, with c_n from the series of 1/d - 1/(2 asinh(d/2)).
    """
    order = np.arange(1, _OVERLAP + 1)
    asinh_ratio = np.cumprod(np.r_[1.0, -((2 * order - 1) ** 2) / (8 * order * (2 * order + 1))])
    inverse = [1.0]
    for n in order:
        inverse.append(-sum(asinh_ratio[j] * inverse[n - j] for j in range(1, n + 1)))
    weights = (np.arange(_HEAD) < _INTEGRAL_FROM).astype(float)
    difference, join = np.array([-1.0, 1.0]), _HEAD - _OVERLAP
    for n in order:
        weights[join - n : join + n] += inverse[n] * difference
        difference = np.convolve(difference, [1, -2, 1])
    return weights


@cache
def _long_rule() -> Float[np.ndarray, "2 nodes"]:
    """Each node's place within the integral, from 0 to 1, and its weight."""
    points, weights = np.polynomial.legendre.leggauss(_GAUSS)
    return np.stack([np.r_[np.zeros(_HEAD), points + 1] / 2, np.r_[_head_weights(), weights]])


def node_count(low: Float[Array, "*batch"], high: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """How many of `summation_rule`'s nodes matter."""
    xp = namespace(low, high)
    return xp.minimum(xp.floor(high) - xp.maximum(xp.floor(low), 1) + 2, _HEAD + _GAUSS)


def nodes_at(
    index: Float[Array, "nodes *#batch"], low: Float[Array, "*batch"], high: Float[Array, "*batch"]
) -> tuple[Float[Array, "nodes *batch"], Float[Array, "nodes *batch"]]:
    """The nodes of `summation_rule` with these numbers, and their weights."""
    xp = namespace(index, low, high)
    start = xp.maximum(xp.floor(low), 1)[None]
    whole, short = (
        xp.where(index > 0, start + index - 1, 0),
        high[None] - start < _HEAD + _GAUSS - 2,
    )
    if not possibly(~short):
        return whole, xp.ones_like(whole)
    left, right = (
        xp.sqrt(xp.sqrt(end))[None]
        for end in (xp.maximum(low, _INTEGRAL_FROM), xp.maximum(high, _HEAD))
    )
    place, weight = take(_long_rule(), index.astype(np.int32))
    in_head, root = index < _HEAD, left + (right - left) * place
    cube = root * root * root
    weight = weight * xp.where(in_head, 1, 2 * (right - left) * cube)
    return xp.where(short, whole, xp.where(in_head, index, root * cube)), xp.where(short, 1, weight)


def summation_rule(
    low: Float[Array, "*batch"], high: Float[Array, "*batch"]
) -> tuple[Float[Array, "nodes *batch"], Float[Array, "nodes *batch"]]:
    """Nodes and weights that sum f(0) + f(1) + ..., where only 0 and [low, high] matter.

    A short range is summed term by term. A long one is smooth, so beyond the first terms it is
    integrated, by Gauss-Legendre in the fourth root of y, which resolves both a power law near
    the start and a peak far out. f must then accept real y above 23.
    """
    return nodes_at(leading(np.arange(_HEAD + _GAUSS), low), low, high)


def log_sum(
    log_terms: Float[Array, "nodes *batch"], weights: Float[Array, "nodes *batch"] | float = 1.0
) -> Float[Array, "*batch"]:
    """log of the weighted sum of exp(log_terms) over the first axis."""
    peak = lax.stop_gradient(log_terms.max(0))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + jnp.log((weights * jnp.exp(log_terms - peak[None])).sum(0))


def cumulants_of(
    nodes: Float[Array, "nodes *#batch"],
    weights: Float[Array, "nodes *batch"] | float,
    log_terms: Float[Array, "nodes *batch"],
) -> tuple[Array, Array, Array, Array]:
    """The first four cumulants of the law proportional to weights * exp(log_terms)."""
    mass = weights * jnp.exp(log_terms - log_sum(log_terms, weights)[None])
    mean = (mass * nodes).sum(0)
    second, third, fourth = ((mass * (nodes - mean[None]) ** n).sum(0) for n in (2, 3, 4))
    return mean, second, third, fourth - 3 * second**2
