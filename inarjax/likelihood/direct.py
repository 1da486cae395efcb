"""The definition of every model's log-likelihood, plainly in `jax.numpy`.

    P(X[t] = k | the past) = sum over s1, s2, ... of P(S1 = s1) P(S2 = s2) ... p_t(k - sum of s)

where S are the survivors of each lag, and p_t is the innovations' pmf at the parameters that the
predictor gives period t. It serves any transformation, and the other kernels are tested against it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from inarjax.models.general import GeneralModel
from inarjax.models.model import Model
from inarjax.models.open_periods import distances
from inarjax.thinnings import Thinning

T = TypeVar("T")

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


class Steps(NamedTuple):
    """A series: its transitions from `Model.depth` on, and what the predictor sees of it all.

    Attributes:
        before, after: Both are 0 in a step that is not `usable`.
        counts: NaN in a period that lacks a covariate or the offset.
        covariates, offset: 0 in such a period.
    """

    before: Float[Array, "steps lags"]
    after: Float[Array, " steps"]
    usable: Bool[Array, " steps"]
    counts: Float[Array, " time"]
    covariates: Float[Array, "time covariates"]
    offset: Float[Array, " time"]


def steps_of(
    model: Model,
    counts: Float[Array, " time"],
    covariates: Float[Array, "time covariates"],
    offset: Float[Array, " time"],
    explained: Bool[Array, " time"] | None = None,
    skipped: Int[Array, "p-1 time"] | None = None,
) -> Steps:
    """Consecutive lags pass over the `skipped` periods, which are closed."""

    def at_lags(lags: tuple[int, ...]) -> list[Array]:
        reaches = distances(lags, None if skipped is None else skipped[None])
        sources = (np.arange(len(counts)) - jnp.squeeze(each) for each in reaches)
        return [
            jnp.where(each < 0, np.nan, counts[each.clip(0)])[model.depth :] for each in sources
        ]

    known = ~jnp.isnan(offset + covariates.sum(1))
    seen = jnp.where(known, counts, np.nan)
    after = seen[model.depth :]
    usable = ~jnp.isnan(after + sum(at_lags(model.required)))
    usable &= True if explained is None else explained[model.depth :]
    before = jnp.stack(at_lags(model.lags) or [jnp.zeros(len(after))], 1)
    return Steps(
        jnp.where(usable[:, None], before, 0),
        jnp.where(usable, after, 0),
        usable,
        seen,
        jnp.where(known[:, None], covariates, 0),
        jnp.where(known, offset, 0),
    )


def periods(model: Model, params: Float[Array, " k"], steps: Steps) -> Float[Array, "steps local"]:
    """Each step's own parameters: the thinning's and the law's. NaN if they leave their ranges."""
    usable = steps.usable[:, None]
    if isinstance(model, GeneralModel):
        local = model.filtered(params, steps.counts, steps.covariates, steps.offset)[1][
            model.depth :
        ]
        local = jnp.where(usable, local, lax.stop_gradient(local))
        return local * jnp.where(model.allows(local.T)[:, None] | ~usable, 1, np.nan)
    thinning, own, coefficients = model.split(params)
    log_factors = model.predictor.log_factors(coefficients, steps.covariates.T, steps.offset)
    shift = model.predictor.shift(own[0], coefficients, steps.counts, log_factors)
    shift = (
        jnp.where(usable, shift[model.depth :, None], 0) if model.predictor.varies else 0 * usable
    )
    local = jnp.concatenate([thinning, own])
    return local[None] + shift * (np.arange(len(local)) == model.intercept)[None]


def log_probability(
    model: Model, size: int, local: Float[Array, " k"], before: Float[Array, " lags"], after: Array
) -> Array:
    """log P(after | before); NaN if there can be `size` survivors."""
    period = model.period_model if isinstance(model, GeneralModel) else model
    own = period.split(local)[1]
    if model.lags:
        weight = log_transition(period, size, local, before, after)
    else:
        weight = period.law.log_weight(after, *own)
    enough = jnp.where(period.most_survivors(before, after) < size, 1, jnp.nan)
    return (weight - period.law._log_normalizer(*own)) * enough


def for_each_step(model: Model, size: int, function: Callable[..., T], *inputs: Array) -> T:
    """As `vmap`, but a few steps at a time where their terms would fill the memory."""
    at_once = max(_TERMS_AT_ONCE // size ** min(len(model.lags), 2), 1)
    if at_once >= len(inputs[0]):
        return jax.vmap(function)(*inputs)
    return lax.map(jax.checkpoint(lambda row: function(*row)), inputs, batch_size=at_once)


def log_transitions(
    model: Model, size: int, params: Float[Array, " k"], *series: Any
) -> Float[Array, " steps"]:
    """The log-probability of each count after the first `Model.depth`, for `steps_of(series)`.

    It is 0 in a period that lacks its count, a lag's count, a covariate or the offset, or that is
    not `explained`.
    """
    if len(series[0]) <= model.depth:
        return jnp.zeros(0)
    steps = steps_of(model, *series)
    inputs = periods(model, params, steps), steps.before, steps.after
    terms = for_each_step(model, size, partial(log_probability, model, size), *inputs)
    return jnp.where(steps.usable, terms, 0)
