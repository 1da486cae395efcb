"""`sample_path`: one series from a JAX key, as a pure function."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, UInt32

from inarjax.errors import InputError, whole_number
from inarjax.families import FamilyLike, as_family
from inarjax.likelihood import pmfs
from inarjax.models.model import Model
from inarjax.models.pure_calls import as_params, concrete, in_float64, sized_by, validity
from inarjax.numerics.lanes import namespace
from inarjax.predictors import as_levels, predictor_for
from inarjax.runtime.schedule import own_settings
from inarjax.theory import chain
from inarjax.theory.sizes import MAX_LENGTH
from inarjax.theory.truncation import (
    DEFAULT_TOL,
    MAX_STATES,
    StateSum,
    chain_kernel,
    grown,
    require_all,
)
from inarjax.thinnings import ThinningLike, as_thinning

Laws = Float[Array, "2*size+1"]  # the innovations' pmf, the stationary pmf, and the mass they lose
Bits = UInt32[Array, "2 length 2"]

_LEVEL_ROOM = 4  # a level wanders, so its tables are this many times those of its first count


def _laws(model: Model, size: int, doublings: int, params: Array) -> Laws:
    thinning, own, _ = model.split(params)
    pmf = pmfs.innovations(model.law, size, own)[0]
    law = chain.stationary_with_loss(model.thinning, thinning, pmf, doublings)
    return namespace(law).concatenate([pmf, law])


def _checked(model: Model, params: Any) -> Float[Any, " k"]:
    if (params := as_params(model, params)).ndim != 1:
        raise InputError("params must be one vector: use jax.vmap for more")
    return params


@in_float64(core=None)
def _first_laws(model: Model, params: Any, max_count: int | None) -> Laws:
    """With a level, at the mean that the process tends to."""
    params, total = _checked(model, params), StateSum.of(_laws, model)
    known = concrete(params)
    thinning, own, coefficients = model.split(lax.stop_gradient(params) if known is None else known)
    shift = model.predictor.long_run_shift(thinning[0], coefficients)
    row = namespace(own).concatenate([thinning, own[:1] + shift, own[1:]])[None]
    if known is not None and np.isnan(shift):
        raise InputError("alpha and the levels' weights add up to 1 or more: there is no mean")
    if max_count is not None or known is None:
        return chain_kernel(total, total.given_size(max_count), 16, row)[0]
    with jax.core.eval_context():
        parts = list(grown(total, row, DEFAULT_TOL))
    require_all(total, np.arange(len(parts)), 1)
    return parts[0][2][0]


@partial(jax.jit, static_argnums=0)
def path_kernel(
    length: int, key: PRNGKeyArray, alpha: Float[Array, ""], laws: Laws
) -> Int[Array, " length"]:
    """For binomial thinning and no level, where a step needs no table."""
    size, keys = len(laws) // 2, jax.random.split(key, 3)
    arrivals = jax.random.choice(keys[0], size, (length - 1,), p=laws[:size])
    first = jax.random.choice(keys[1], size, p=jnp.maximum(laws[size:-1], 0))

    def step(count: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        survivors = jax.random.binomial(inputs[0], count, jnp.clip(alpha, 0, 1))
        return (survivors.astype(count.dtype) + inputs[1],) * 2

    path = lax.scan(step, first, (jax.random.split(keys[2], length - 1), arrivals))[1]
    return jnp.where(laws[-1] <= DEFAULT_TOL, jnp.concatenate([first[None], path]), -1)


def _quantile(pmf: Float[Array, " size"], uniform: Float[Array, ""]) -> Float[Array, ""]:
    """The inverse distribution function; NaN beyond the table."""
    below = jnp.cumsum(pmf) <= uniform
    return jnp.where(below[-1] | jnp.isnan(pmf[0]), jnp.nan, below.sum(dtype=float))


@partial(jax.jit, static_argnums=(0, 1))
def inversion_kernel(
    model: Model, size: int, bits: Bits, params: Float[Array, " k"], laws: Laws
) -> Int[Array, " length"]:
    """For any model: each period's survivors and innovation, from their pmfs below `size`."""
    thinning, own, coefficients = model.split(params)
    uniforms = bits[0].astype(float) / 2.0**32 + bits[1].astype(float) / 2.0**64

    def step(state: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], Array]:
        count, memory = state
        memory, shift = model.predictor.advance(own[0], coefficients, memory, count)
        (survivors,) = pmfs.survivors(model.thinning, count, size, thinning)
        (arrivals,) = pmfs.innovations(model.law, size, [own[0] + shift, *own[1:]])
        count = _quantile(survivors, uniform[0]) + _quantile(arrivals, uniform[1])
        return (count, memory), count

    with own_settings():
        law = jnp.maximum(laws[len(laws) // 2 : -1].astype(float), 0)
        first = _quantile(law / law.sum(), uniforms[0, 0])
        later = lax.scan(step, (first, jnp.zeros((2, model.predictor.levels))), uniforms[1:])[1]
        path = jnp.concatenate([first[None], later]) * validity(model, params)
    return jnp.where((laws[-1] <= DEFAULT_TOL) & (path == path).all(), path, -1).astype(int)


@in_float64(core=None)
def _by_inversion(
    bits: Bits, model: Model, params: Any, max_count: int | None
) -> Int[Array, " length"]:
    laws, params = _first_laws(model, params, max_count), _checked(model, params)
    size = len(laws) // 2
    chosen = max_count is None and model.predictor.varies and concrete(params) is not None
    while True:
        size *= _LEVEL_ROOM if chosen else 1
        path = inversion_kernel(model, size, bits, lax.stop_gradient(params), laws)
        # Larger tables give the same draws, so trying again selects nothing.
        if not chosen or (known := concrete(path)) is None or known[0] >= 0 or size > MAX_STATES:
            return path


def sample_path(
    key: PRNGKeyArray,
    family: FamilyLike,
    params: Float[ArrayLike, " k"],
    *,
    length: int,
    thinning: ThinningLike = "binomial",
    level: bool | int = False,
    max_count: int | None = None,
) -> Int[Array, " length"]:
    """One INAR(1) series from a JAX key. Pure: `vmap` it over keys or parameters.

    `thinning` and `level` are as in `simulate`, and so is the stationary first count. Traced
    parameters need a static `max_count` (255 by default) that holds the stationary law, and every
    innovation that a level leads to. If it does not, or they are outside their space, every count
    is -1. With binomial thinning and no level, the draws have JAX's precision: 32 bits unless its
    64-bit mode is on.
    """
    length, predictor = (
        whole_number(length, "length", 1, MAX_LENGTH),
        predictor_for((), False, as_levels(level)),
    )
    model = Model(as_family(family), (1,), predictor, as_thinning(thinning))
    with jax.enable_x64(True):
        model = sized_by(model, params)
    if pmfs.is_bernoulli(model.thinning) and not predictor.varies:
        return path_kernel(
            length, key, jnp.asarray(params)[0], _first_laws(model, params, max_count)
        )
    # Drawn here, as 64 random bits at once would need JAX's 64-bit mode to be on when compiling.
    bits = jax.random.bits(key, (2, length, 2), jnp.uint32)
    return jnp.asarray(_by_inversion(bits, model, params, max_count))
