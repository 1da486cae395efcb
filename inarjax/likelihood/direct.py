"""The definition of every model's log-likelihood, plainly in `jax.numpy`.

    P(X[t] = k | the past) = sum over s1, s2, ... of P(S1 = s1) P(S2 = s2) ... p_t(k - sum of s)

where S are the survivors of each lag, and p_t is the innovations' pmf at the parameters that the
predictor gives period t. It serves any transformation, and the other kernels are tested against it.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.transitions import lagged
from inarjax.models.model import Model
from inarjax.models.open_periods import max_distance
from inarjax.thinnings import Thinning

# Powers of alpha up to this one stay outside the exponential, which makes derivatives up to this
# order exact at alpha = 0.
_POLYNOMIAL = 4
_TERMS_AT_ONCE = 1 << 20
# Far below rounding, yet its square is a double: the derivatives at alpha = 0 need that.
TINY_ALPHA = 1e-60


def survivor_terms(
    thinning: Thinning, size: int, units: Array, alpha: Array, *params: Array
) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """The probabilities of 0, 1, ... survivors, each as exp(first) * second."""
    counts = np.arange(size, dtype=float)
    powers = np.asarray(thinning.power(counts)).astype(int)
    few = np.count_nonzero(powers <= _POLYNOMIAL)
    some = jnp.maximum(units, 1)
    kept = jnp.minimum(counts, thinning.most(some))
    floored = alpha + lax.stop_gradient(jnp.maximum(TINY_ALPHA - alpha, 0))
    held = jnp.where(alpha > TINY_ALPHA, alpha, TINY_ALPHA)
    logs = jnp.concatenate(
        [
            thinning.log_weight(kept[:few], some, floored, *params),
            thinning._log_pmf(kept[few:], some, held, *params),
        ]
    )
    factors = jnp.stack([alpha**n for n in range(_POLYNOMIAL + 1)] + [1.0 * (alpha > 0)])
    factors = factors[np.minimum(powers, _POLYNOMIAL + 1)]
    return jnp.where(counts <= thinning.most(units), (units > 0) * logs, -jnp.inf), factors


def _log_sum_of_products(logs: Array, factors: Array) -> Array:
    """log of the sum over the last axis of exp(logs) * factors; -inf, with slope 0, if empty."""
    sizes = lax.stop_gradient(logs + jnp.log(factors))
    # Dividing by the largest term, derivatives and all, keeps an outlier's scores from cancelling.
    peak = sizes.max(-1, keepdims=True)
    top = sizes >= peak - 1e-3  # XLA may compute `sizes` twice, with different rounding
    largest = jnp.where(top, logs, 0).sum(-1, keepdims=True) / top.sum(
        -1, logs.dtype, keepdims=True
    )
    possible = peak > -jnp.inf
    peak = jnp.where(possible, peak + (largest - lax.stop_gradient(largest)), 0)
    total = (jnp.exp(jnp.minimum(logs - peak, 600)) * factors).sum(-1, keepdims=True)
    return jnp.where(possible, peak + jnp.log(jnp.where(possible, total, 1)), -jnp.inf)[..., 0]


def log_transition(
    model: Model, size: int, local: Float[Array, " k"], before: Float[Array, " lags"], after: Array
) -> Array:
    """log P(after | before) without the normaliser, from at most size - 1 survivors.

    `local` holds one period's parameters: the thinning's and the law's.
    """
    arrivals = after - np.arange(size, dtype=float)
    rest = model.law.log_weight(jnp.maximum(arrivals, 0), *model.split(local)[1][:, None])
    rest = jnp.where(arrivals >= 0, rest, -jnp.inf)
    # Entry s of `rest` is the log-probability of making up the count, given s survivors so far.
    for lag, params in reversed(list(enumerate(model.by_lag(local)))):
        logs, factors = survivor_terms(model.thinning, size, before[lag], *params)
        so_far = np.arange(size if lag else 1, dtype=np.int32)[:, None]
        index = jnp.add(so_far, np.arange(size, dtype=np.int32)[None])
        shifted = rest.at[index].get(mode="fill", fill_value=-np.inf)
        rest = _log_sum_of_products(logs[None] + shifted, factors[None])
    return rest[0]


def log_transitions(
    model: Model,
    size: int,
    params: Float[Array, " k"],
    counts: Float[Array, " time"],
    covariates: Float[Array, "time covariates"],
    offset: Float[Array, " time"],
    explained: Bool[Array, " time"] | None = None,
    skipped: Int[Array, "p-1 time"] | None = None,
) -> Float[Array, " steps"]:
    """The log-probability of each count after the first max(lags); NaN if `size` is too small.

    It is 0 in a period that lacks its count, a lag's count, a covariate or the offset, or that is
    not `explained`. Consecutive lags pass over the `skipped` periods, which are closed.
    """
    first = max(model.lags)
    known = ~jnp.isnan(offset + covariates.sum(1))
    skipped = None if skipped is None else skipped[None]
    lags = [each[0] for each in lagged(counts[None], model.lags, skipped)[1:]]
    if skipped is not None:  # the first counts may have too few open periods before them
        reached = max_distance(model.lags, skipped)[0] <= np.arange(len(counts))
        lags = [jnp.where(reached[first:], each, np.nan) for each in lags]
    counts = jnp.where(known, counts, np.nan)
    after = counts[first:]
    if not len(after):
        return after
    usable = ~jnp.isnan(after + sum(lags)) & (True if explained is None else explained[first:])
    after = jnp.where(usable, after, 0)
    before = jnp.where(usable[:, None], jnp.stack(lags, 1), 0)

    thinning, own, coefficients = model.split(params)
    columns = jnp.where(known[:, None], covariates, 0).T
    log_factors = model.predictor.log_factors(coefficients, columns, jnp.where(known, offset, 0))
    shift = model.predictor.shift(own[0], coefficients, counts, log_factors)
    shift = jnp.where(usable, shift[first:], 0) if model.predictor.varies else shift
    local = jnp.concatenate([thinning, own])
    local = local[None] + shift[:, None] * (np.arange(len(local)) == model.intercept)[None]

    one = partial(log_transition, model, size)
    inputs = (jnp.broadcast_to(local, (len(after), local.shape[1])), before, after)
    at_once = max(_TERMS_AT_ONCE // size ** min(len(model.lags), 2), 1)
    if at_once >= len(after):
        terms = jax.vmap(one)(*inputs)
    else:
        terms = lax.map(jax.checkpoint(lambda row: one(*row)), inputs, batch_size=at_once)
    terms = jnp.where(usable, terms - model.law._log_normalizer(*model.split(local.T)[1]), 0)
    return terms * jnp.where(model.most_survivors(before.T, after) < size, 1, jnp.nan)
