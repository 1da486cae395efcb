"""The log-likelihood written plainly in `jax.numpy`, for autodiff and for any transformation."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from inarjax.families.base import Family
from inarjax.families.moving import Moving
from inarjax.likelihood.transitions import lagged
from inarjax.models.model import Model
from inarjax.numerics.special import log_binomial

# Terms with at most this many survivors keep their power of alpha outside the exponential,
# which makes derivatives up to this order exact at alpha = 0.
_POLYNOMIAL = 4
_TERMS_AT_ONCE = 1 << 20


def _thinning(size: int, units: Array, alpha: Array) -> tuple[Array, Array]:
    """Binomial probabilities of 0, 1, ... survivors, each as exp(first) * second."""
    few = np.arange(min(size, _POLYNOMIAL + 1), dtype=float)
    ways = jnp.cumsum(
        jnp.log(jnp.where(few > 0, jnp.maximum(units - few + 1, 1) / np.fmax(few, 1), 1))
    )
    many = jnp.minimum(np.arange(len(few), size, dtype=float), units)
    floored = jnp.where(alpha > 1e-60, alpha, 1e-60)
    logs = jnp.concatenate(
        [ways + (units - few) * jnp.log1p(-alpha), log_binomial(many, units, floored)]
    )
    powers = jnp.stack([alpha**n for n in range(len(few))])
    factors = jnp.concatenate([powers, jnp.full(size - len(few), alpha > 0, alpha.dtype)])
    return jnp.where(np.arange(size) <= units, logs, -jnp.inf), factors


def _log_sum_of_products(logs: Array, factors: Array) -> Array:
    """log of the sum over the last axis of exp(logs) * factors; -inf, with slope 0, if empty."""
    sizes = lax.stop_gradient(logs + jnp.log(factors))
    # Dividing by the largest term, derivatives and all, keeps an outlier's scores from cancelling.
    peak = sizes.max(-1, keepdims=True)
    top = sizes == peak
    largest = jnp.where(top, logs, 0).sum(-1, keepdims=True) / top.sum(
        -1, logs.dtype, keepdims=True
    )
    possible = peak > -jnp.inf
    peak = jnp.where(possible, peak + (largest - lax.stop_gradient(largest)), 0)
    total = (jnp.exp(jnp.minimum(logs - peak, 600)) * factors).sum(-1, keepdims=True)
    return jnp.where(possible, peak + jnp.log(jnp.where(possible, total, 1)), -jnp.inf)[..., 0]


def _log_transition(
    family: Family, size: int, alphas: Array, own: Array, before: Array, after: Array
) -> Array:
    """log P(after | before) without the normaliser, from at most size - 1 survivors."""
    arrivals = after - np.arange(size, dtype=float)
    rest = family.log_weight(jnp.maximum(arrivals, 0), *own[:, None])
    rest = jnp.where(arrivals >= 0, rest, -jnp.inf)
    # Entry s of `rest` is the log-probability of making up the count, given s survivors so far.
    for lag in range(len(alphas) - 1, -1, -1):
        logs, factors = _thinning(size, before[lag], alphas[lag])
        so_far = jnp.arange(size if lag else 1)[:, None]
        shifted = rest.at[so_far + jnp.arange(size)[None]].get(mode="fill", fill_value=-np.inf)
        rest = _log_sum_of_products(logs[None] + shifted, factors[None])
    return rest[0]


def log_transitions(
    model: Model,
    size: int,
    params: Float[Array, " k"],
    values: Float[Array, " time"],
    usable: Bool[Array, " steps"],
    shift: Float[Array, " steps"] | None = None,
) -> Float[Array, " steps"]:
    """Each step's log-probability, 0 where it is not usable and NaN where `size` is too small.

    `shift` is added to the family's first parameter.
    """
    alphas, own, _ = model.split(params)
    after, *lags = (jnp.where(usable, view, 0) for view in lagged(values, model.lags))
    before = jnp.stack(lags, 1)
    if not len(after):
        return after
    local = jnp.broadcast_to(own, (1 if shift is None else len(after), len(own)))
    if shift is not None:
        local = local.at[:, 0].add(jnp.where(usable, shift, 0))
    one = partial(_log_transition, model.family, size, alphas)
    inputs = (jnp.broadcast_to(local, (len(after), len(own))), before, after)
    at_once = max(_TERMS_AT_ONCE // size ** min(len(alphas), 2), 1)
    if at_once >= len(after):
        terms = jax.vmap(one)(*inputs)
    else:
        terms = lax.map(jax.checkpoint(lambda row: one(*row)), inputs, batch_size=at_once)
    terms = jnp.where(usable, terms - model.family._log_normalizer(*local.T), 0)
    return terms * jnp.where(jnp.minimum(before.sum(1), after) < size, 1, jnp.nan)


def level_shift(
    model: Model,
    params: Float[Array, " k"],
    values: Float[Array, " time"],
    covariates: Float[Array, "time covariates"],
    offset: Float[Array, " time"],
) -> Float[Array, " time"]:
    """What the moving levels add to the intercept in each period. See `models.level`."""
    assert isinstance(model.family, Moving)
    _, own, betas = model.split(params)
    law, weights, discounts = model.family.parts(own)
    seen = ~jnp.isnan(values + offset + covariates.sum(1))
    logs = (jnp.where(seen[:, None], covariates, 0) * betas[None]).sum(1)
    pairs = jnp.stack([jnp.where(seen, values, 0), jnp.exp(logs + jnp.where(seen, offset, 0))], 1)

    def step(sums: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, factors = sums
        moved = (weights * counts / jnp.where(factors > 0, factors, 1)).sum()
        return jnp.where(period[0], discounts[None] * sums + period[1][:, None], sums), moved

    moved = lax.scan(step, jnp.zeros((2, model.levels)), (seen, pairs))[1]
    return jnp.log1p(moved * jnp.exp(-law[0]))
