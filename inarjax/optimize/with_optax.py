"""Maximising with any optax optimizer, on the plain likelihood in unconstrained coordinates."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float
from scipy.special import logit

from inarjax.families.parameter import Parameter
from inarjax.likelihood.direct import log_transitions
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.models.open_periods import Skipped
from inarjax.numerics.lanes import choose
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.local_maximum import Ending, LocalMaximum
from inarjax.optimize.search import Search, Starts
from inarjax.runtime.padding import padded, padded_size
from inarjax.runtime.schedule import check_for_interrupt, tile_scale

# These change a result.
MAX_STEPS = 2000  # enough for a first-order method
_FLAT_GRADIENT = 1e-7  # for each transition
_PATIENCE = 100  # steps without a new best
# Unconstrained coordinates only approach an edge. If Newton's method finds no more than this
# left to gain, the optimizer has found the maximum, and Newton's point is reported.
_LEFT_TO_GAIN = 1e-2

# This changes only speed.
_TERMS_AT_ONCE = 128  # for each period. Few series go together, as all wait for the slowest.


def _bounded(parameter: Parameter, free: Array) -> Array:
    lower, upper = parameter.lower, parameter.upper
    if np.isfinite(lower) and np.isfinite(upper):
        return lower + (upper - lower) * jax.nn.sigmoid(free)
    if np.isfinite(lower) or np.isfinite(upper):
        return lower + jnp.exp(free) if np.isfinite(lower) else upper - jnp.exp(free)
    return free


def _unbounded(parameter: Parameter, value: np.ndarray) -> np.ndarray:
    """Starts are kept off the ends, where the gradient in these coordinates vanishes."""
    lower, upper = parameter.lower, parameter.upper
    if np.isfinite(lower) and np.isfinite(upper):
        return logit(np.clip((value - lower) / (upper - lower), 0.02, 0.98))
    if np.isfinite(lower) or np.isfinite(upper):
        return np.log(np.maximum(np.minimum(value - lower, upper - value), 1e-3))
    return value


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def optax_kernel(
    optimizer: Any,
    model: Model,
    size: int,
    fixed: tuple[int, ...],
    starts: Float[Array, "rows 2 k"],
    values: Float[Array, "rows time"],
    usable: Bool[Array, "rows time"],
    regressors: Float[Array, "rows covariates+1 time"],
    skipped: Skipped | None = None,
) -> Float[Array, "rows k"]:
    """The best parameters met. `starts` holds the start unconstrained, and as it is."""
    optimizer = optax.with_extra_args_support(optimizer)
    held = np.isin(np.arange(model.size), fixed)

    def solve(start: Array, values: Array, usable: Array, regressors: Array, skipped: Any) -> Array:
        def to_params(free: Array) -> Array:
            bounded = jnp.stack(list(map(_bounded, model.parameters, free)))
            return jnp.where(held, start[1], bounded)

        def loss(free: Array) -> Array:
            params = to_params(free)
            given = (values, regressors[:-1].T, regressors[-1], usable, skipped)
            mean = log_transitions(model, size, params, *given).sum() / usable.sum()
            return jnp.where(model.admits(params) & (mean == mean), -mean, jnp.inf)

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            free, inner, best, lowest, steps, stale, _ = state
            value, gradient = jax.value_and_grad(loss)(free)
            update, inner = optimizer.update(
                gradient, inner, free, value=value, grad=gradient, value_fn=loss
            )
            better = value < lowest
            best, lowest = jnp.where(better, free, best), jnp.where(better, value, lowest)
            stale = jnp.where(better, 0, stale + 1)
            going = jnp.isfinite(value) & (jnp.abs(gradient).max() > _FLAT_GRADIENT)
            going &= (steps < MAX_STEPS) & (stale < _PATIENCE)
            return optax.apply_updates(free, update), inner, best, lowest, steps + 1, stale, going

        state = (start[0], optimizer.init(start[0]), start[0], jnp.inf, 0, 0, True)
        return to_params(lax.while_loop(lambda state: state[-1], advance, state)[2])

    return jax.vmap(solve)(starts, values, usable, regressors, skipped)


def _descend(optimizer: Any, search: Search, sample: Sample, start: Vectors) -> Vectors:
    model = search.prepared.objective.model
    offset = np.zeros(sample.values.shape) if sample.offset is None else sample.offset
    regressors = np.concatenate([sample.design(), offset[:, None]], 1)
    regressors = np.where(sample.usable[:, None], regressors, 0)
    free = np.stack(list(map(_unbounded, model.parameters, start)))
    length = padded_size(sample.values.shape[1])
    by_period = [sample.lag_counts.astype(float), sample.usable, regressors]
    by_period += [] if sample.skipped is None else [sample.skipped]
    inputs = np.stack([free.T, start.T], 1), *(padded(each, {-1: length}) for each in by_period)
    after, *before = sample.lagged(model.lags)
    survivors = np.fmax.reduce(model.most_survivors(before, after), axis=1, initial=0)
    sizes = 4 ** np.ceil(np.log2(np.maximum(survivors + 1, 16)) / 2).astype(int)
    found = np.empty_like(start)
    for size in np.unique(sizes).tolist():
        members = np.flatnonzero(sizes == size)
        kernel = partial(optax_kernel, optimizer, model, size, search.space.fixed)
        at_once = max(_TERMS_AT_ONCE // size, 1) * tile_scale()
        for first in range(0, len(members), at_once):
            check_for_interrupt()
            rows = members[first : first + at_once]
            filled = padded(rows, {0: at_once}, "last")
            found[:, rows] = np.asarray(kernel(*(each[filled] for each in inputs)))[: len(rows)].T
    return found


def maximise_with_optax(
    optimizer: Any, search: Search, sample: Sample, starts: Starts
) -> LocalMaximum:
    """The optimizer's program needs no check: the usual search judges each point that it gives."""
    params = _descend(optimizer, search, sample, starts.params)
    value = search.prepared(starts.series, params).value
    found = search.run(starts._replace(params=params))
    missed = LocalMaximum.empty(*params.shape)._replace(params=params, llf=value)
    missed.ending[:] = Ending.OPTIMIZER_SHORT
    return choose(found.llf > value + _LEFT_TO_GAIN, missed, found)
