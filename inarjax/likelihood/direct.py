"""The definition of every model's log-likelihood, plainly in `jax.numpy`.

    P(X[t] = k | the past) = sum over s1, s2, ... of P(S1 = s1) P(S2 = s2) ... p_t(k - sum of s)

where S are the survivors of each lag, and p_t is the innovations' pmf at the parameters that the
predictor gives period t. It serves any transformation, and the other kernels are tested against it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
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
from inarjax.numerics import special
from inarjax.thinnings import Thinning

T = TypeVar("T")
Each = Float[Array, " steps"]
Rows = Sequence[Each] | Float[Array, "rows steps"]
Terms = Float[Array, "size steps"]  # with the steps last, where loops over them are vectorised

# Powers of alpha up to this one stay outside the exponential, which makes derivatives up to this
# order exact at alpha = 0.
_POLYNOMIAL = 4
_TERMS_AT_ONCE = 1 << 20
# Far below rounding, yet its square is a double: the derivatives at alpha = 0 need that.
TINY_ALPHA = 1e-60


def survivor_terms(
    thinning: Thinning, size: int, units: Each, alpha: Each, *params: Each
) -> tuple[Terms, Terms, Terms]:
    """The probabilities of 0, 1, ... survivors as exp(first) * second; and log(second)."""
    counts = np.arange(size, dtype=float)[:, None]
    powers = np.asarray(thinning.power(counts)).astype(int)
    few = np.count_nonzero(powers <= _POLYNOMIAL)
    units, alpha, *params = (each[None] for each in (units, alpha, *params))  # type: ignore[assignment]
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
    logs = jnp.where(counts <= thinning.most(units), (units > 0) * logs, -jnp.inf)
    outside = np.where(powers <= _POLYNOMIAL, powers, 0)
    factors = math.prod(jnp.where(outside > n, alpha, 1) for n in range(_POLYNOMIAL))
    vanishes = (powers > 0) & (alpha <= 0)
    factors = jnp.where(vanishes & (outside == 0), 0, factors)
    return logs, factors, jnp.where(vanishes, -jnp.inf, outside * special.log(held))


def _log_sum_of_products(logs: Array, factors: Array, log_factors: Array) -> Array:
    """log of the sum over the terms of exp(logs) * factors; -inf, with slope 0, if empty."""
    sizes = lax.stop_gradient(logs + log_factors)
    # Dividing by the largest term, derivatives and all, keeps an outlier's scores from cancelling.
    peak = sizes.max(-2, keepdims=True)
    top = sizes >= peak - 1e-3  # XLA may compute `sizes` twice, with different rounding
    largest = jnp.where(top, logs, 0).sum(-2, keepdims=True)
    largest /= top.sum(-2, logs.dtype, keepdims=True)
    possible = peak > -jnp.inf
    peak = jnp.where(possible, peak + (largest - lax.stop_gradient(largest)), 0)
    total = (jnp.exp(jnp.minimum(logs - peak, 600)) * factors).sum(-2, keepdims=True)
    return jnp.where(possible, peak + jnp.log(jnp.where(possible, total, 1)), -jnp.inf)[..., 0, :]


def log_transition(model: Model, size: int, local: Rows, before: Rows, after: Each) -> Each:
    """log P(after | before) without the normaliser, from at most size - 1 survivors.

    `local` holds each step's parameters: the thinning's and the law's.
    """
    arrivals = after[None] - np.arange(size, dtype=float)[:, None]
    own = (each[None] for each in model.split(local)[1])
    rest = jnp.where(arrivals >= 0, model.law.log_weight(jnp.maximum(arrivals, 0), *own), -jnp.inf)
    # Row s of `rest` is the log-probability of making up the count, given s survivors so far.
    for lag, params in reversed(list(enumerate(model.by_lag(local)))):
        logs, *factors = survivor_terms(model.thinning, size, before[lag], *params)
        if lag:
            so_far = np.arange(size, dtype=np.int32)
            rest = rest.at[so_far[:, None] + so_far].get(mode="fill", fill_value=-np.inf)
            logs, *factors = (each[None] for each in (logs, *factors))
        rest = _log_sum_of_products(logs + rest, *factors)
    return rest


class Steps(NamedTuple):
    """A series: its transitions from `Model.depth` on, and what the predictor sees of it all.

    Attributes:
        before, after: Both are 0 in a step that is not `usable`.
        counts: NaN in a period that lacks a covariate or the offset.
        covariates, offset: 0 in such a period.
    """

    before: Float[Array, "lags steps"]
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
    before = jnp.stack(at_lags(model.lags) or [jnp.zeros(len(after))])
    return Steps(
        jnp.where(usable[None], before, 0),
        jnp.where(usable, after, 0),
        usable,
        seen,
        jnp.where(known[:, None], covariates, 0),
        jnp.where(known, offset, 0),
    )


def periods(model: Model, params: Float[Array, " k"], steps: Steps) -> Float[Array, "local steps"]:
    """Each step's own parameters: the thinning's and the law's. NaN if they leave their ranges."""
    usable = steps.usable[None]
    if isinstance(model, GeneralModel):
        local = model.filtered(params, steps.counts, steps.covariates, steps.offset)[1]
        local = local[model.depth :].T
        local = jnp.where(usable, local, lax.stop_gradient(local))
        return local * jnp.where(model.allows(local)[None] | ~usable, 1, np.nan)
    thinning, own, coefficients = model.split(params)
    log_factors = model.predictor.log_factors(coefficients, steps.covariates.T, steps.offset)
    shift = model.predictor.shift(own[0], coefficients, steps.counts, log_factors)
    shift = jnp.where(usable, shift[None, model.depth :] if model.predictor.varies else 0.0, 0)
    local = jnp.concatenate([thinning, own])
    return local[:, None] + shift * (np.arange(len(local)) == model.intercept)[:, None]


def log_probabilities(model: Model, size: int, local: Rows, before: Rows, after: Each) -> Each:
    """log P(after | before); NaN if there can be `size` survivors."""
    period = model.period_model if isinstance(model, GeneralModel) else model
    own = period.split(local)[1]
    if model.lags:
        weight = log_transition(period, size, local, before, after)
    else:
        weight = period.law.log_weight(after, *own)
    enough = jnp.where(period.most_survivors(before, after) < size, 1, jnp.nan)
    return (weight - period.law._log_normalizer(*own)) * enough


def terms_of_a_step(model: Model, size: int) -> int:
    """Held at once, in the sums over survivors."""
    return size ** min(len(model.lags), 2)


def in_pieces(model: Model, size: int, function: Callable[..., T], *inputs: Array) -> T:
    """A function of steps on the last axis: a few at a time, if their terms would fill memory."""
    steps = inputs[0].shape[-1]
    at_once = max(_TERMS_AT_ONCE // terms_of_a_step(model, size), 1)
    if at_once >= steps:
        return function(*inputs)
    pieces = np.minimum(np.arange(-(-steps // at_once) * at_once), steps - 1).reshape(-1, at_once)
    found = lax.map(jax.checkpoint(lambda at: function(*(x[..., at] for x in inputs))), pieces)
    whole = jax.tree.map(lambda each: jnp.moveaxis(each, 0, -2), found)
    return jax.tree.map(lambda each: each.reshape(*each.shape[:-2], -1)[..., :steps], whole)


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
    terms = in_pieces(model, size, partial(log_probabilities, model, size), *inputs)
    return jnp.where(steps.usable, terms, 0)
