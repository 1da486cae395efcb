"""`sample_path`: one series from a JAX key, as a pure function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from inarjax.likelihood.sample import MAX_COUNT
from inarjax.models.assembly import model_of
from inarjax.models.general import GeneralModel, State
from inarjax.models.model import Model, as_lags
from inarjax.models.pure_calls import (
    DEFAULT_MAX_COUNT,
    as_floats,
    as_params,
    concrete,
    in_float64,
    sized_by,
    validity,
)
from inarjax.numerics.lanes import namespace
from inarjax.predictors import Predictor, as_levels
from inarjax.runtime.schedule import own_settings
from inarjax.theory import chain
from inarjax.theory.loglik import Observations, conditioned_on, is_count
from inarjax.theory.sizes import MAX_LENGTH, RUN_IN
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
Bits = UInt32[Array, "2 length draws"]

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


def _uniforms(bits: Bits) -> Float[Array, "length draws"]:
    return bits[0].astype(float) / 2.0**32 + bits[1].astype(float) / 2.0**64


def _continued(
    model: GeneralModel, size: int, uniforms: Array, params: Array, x: Array, *regressors: Array
) -> Float[Array, " length"]:
    """The last periods of `x`, one for each row of `uniforms`; NaN from a draw beyond the table.

    Each lag's survivors and the innovation come from their pmfs below `size`, by inversion.
    """
    period, origin = model.period_model, len(x) - len(uniforms)

    def step(carry: tuple[Array, State], inputs: tuple[Array, ...]) -> tuple[Any, Array]:
        (recent, state), (uniform, z, offset) = carry, inputs
        local = model.local(params, state, z, offset)
        (arrivals,) = pmfs.innovations(model.family, size, list(period.split(local)[1]))
        count = _quantile(arrivals, uniform[-1]) * jnp.where(model.allows(local), 1, np.nan)
        for place, (lag, own) in enumerate(zip(model.lags, period.by_lag(local), strict=False)):
            (survivors,) = pmfs.survivors(model.thinning, recent[-lag], size, own)
            count += _quantile(survivors, uniform[place])
        return (
            jnp.append(recent, count)[1:],
            model.updated(params, state, z, offset, count),
        ), count

    state = model.filtered(params, x[:origin], *(each[:origin] for each in regressors))[0]
    recent = x[origin - model.depth : origin]
    path = lax.scan(step, (recent, state), (uniforms, *(each[origin:] for each in regressors)))[1]
    known = ~jnp.isnan(x[conditioned_on(model, origin, len(uniforms))]).any() & is_count(x).all()
    return path * validity(model, params) * jnp.where(known, 1, np.nan)


def _whole(path: Float[Array, " length"], sound: Any = True) -> Int[Array, " length"]:
    return jnp.where(sound & (path == path).all(), path, -1).astype(int)


@partial(jax.jit, static_argnums=(0, 1))
def inversion_kernel(
    model: Model, size: int, bits: Bits, params: Float[Array, " k"], laws: Laws
) -> Int[Array, " length"]:
    """For one lag and no covariate, from a first count that follows the stationary law."""
    uniforms, length = _uniforms(bits), bits.shape[1]
    with own_settings():
        law = jnp.maximum(laws[len(laws) // 2 : -1].astype(float), 0)
        first = _quantile(law / law.sum(), uniforms[0, 0])
        series = jnp.full(length, first), jnp.zeros((length, 0)), jnp.zeros(length)
        later = _continued(GeneralModel.of(model), size, uniforms[1:], params, *series)
        path = jnp.concatenate([first[None], later]) * validity(model, params)
    return _whole(path, laws[-1] <= DEFAULT_TOL)


@partial(jax.jit, static_argnums=(0, 1))
def history_kernel(model: GeneralModel, size: int, bits: Bits, *arrays: Array) -> Array:
    with own_settings():
        return _whole(_continued(model, size, _uniforms(bits), *arrays))


@in_float64(core=None)
def _after_history(
    bits: Bits, family: FamilyLike, params: Any, given: Observations, length: int
) -> Int[Array, " length"]:
    """The `bits` are for any run-in, which has the first period's covariates, then the path."""
    if run_in := bits.shape[1] - length:

        def repeated(values: Any) -> Any:
            periods = np.maximum(np.arange(-run_in - given.x.size, length), 0)
            if values is not None and np.shape(values)[:1] != (length,):
                raise InputError(f"exog and exposure must have {length} periods")
            return None if values is None else as_floats(values, "exog")[periods]

        given = replace(given, exog=repeated(given.exog), exposure=repeated(given.exposure))
    model, *arrays = given.continued(family, params, bits.shape[1])
    if [each.ndim for each in arrays] != [1, 1, 2, 1]:
        raise InputError("params and the data must be those of one series: use jax.vmap for more")
    bound = DEFAULT_MAX_COUNT if given.max_count is None else given.max_count
    size = whole_number(bound, "max_count", 0, MAX_COUNT) + 1
    while True:
        path = history_kernel(model, size, bits, *map(lax.stop_gradient, arrays))[run_in:]
        # Larger tables give the same draws, so trying again selects nothing.
        known = None if given.max_count is not None else concrete(path)
        if known is None or known[0] >= 0 or (size := size * _LEVEL_ROOM) > MAX_STATES:
            return path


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
    history: Float[ArrayLike, " time"] | None = None,
    lags: int | Sequence[int] = 1,
    thinning: ThinningLike = "binomial",
    exog: Float[ArrayLike, "periods covariates"] | None = None,
    exposure: Float[ArrayLike, " periods"] | None = None,
    level: bool | int = False,
    vary: Mapping[str, Any] | None = None,
    predictor: Predictor | None = None,
    max_count: int | None = None,
) -> Int[Array, " length"]:
    """One series from a JAX key. Pure: `vmap` it over keys or parameters.

    With a `history` it is the next `length` counts, so a sampler's draws of the parameters give
    draws from the posterior forecast. Without, the first count of an INAR(1) follows its stationary
    law, and other models are first run for 1,000 periods.

    Traced parameters need a static `max_count` (255 by default) that holds every innovation, each
    lag's survivors and any stationary law. If it does not, or they are outside their space, every
    count is -1. A plain INAR(1) with binomial thinning is drawn in JAX's precision: 32 bits unless
    its 64-bit mode is on.

    Args:
        key: A JAX key.
        family: A name or a `Family`.
        params: As in `loglik`.
        length: The number of counts to draw.
        history: The counts before them.
        lags: As in `loglik`.
        thinning: Likewise.
        exog: The covariates of the history and of the counts to draw. Unless the parameters follow
            the counts, those of the latter are enough.
        exposure: Likewise.
        level: As in `loglik`.
        vary: Likewise.
        predictor: Likewise.
        max_count: See above.
    """
    length, lags = whole_number(length, "length", 1, MAX_LENGTH), as_lags(lags, or_none=True)
    if lags != (1,) or any(each is not None for each in (history, exog, exposure, vary, predictor)):
        run_in = RUN_IN if history is None else 0
        x = np.zeros(max(lags, default=1)) if history is None else history
        given = Observations(x, lags, exog, exposure, max_count, level, thinning, vary, predictor)
        bits = jax.random.bits(key, (2, run_in + length, len(lags) + 1), jnp.uint32)
        return jnp.asarray(_after_history(bits, family, params, given, length))
    model = model_of(as_family(family), lags, as_thinning(thinning), levels=as_levels(level))
    with jax.enable_x64(True):
        model = sized_by(model, params)
    if pmfs.is_bernoulli(model.thinning) and not model.predictor.varies:
        return path_kernel(
            length, key, jnp.asarray(params)[0], _first_laws(model, params, max_count)
        )
    # Drawn here, as 64 random bits at once would need JAX's 64-bit mode to be on when compiling.
    bits = jax.random.bits(key, (2, length, 2), jnp.uint32)
    return jnp.asarray(_by_inversion(bits, model, params, max_count))
