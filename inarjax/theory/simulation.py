"""Exact simulation from a stationary start."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from inarjax.errors import InputError, whole_number
from inarjax.families import Family, FamilyLike, as_family
from inarjax.inputs.regressors import as_column, as_columns
from inarjax.models.innovations import law_of
from inarjax.models.model import Model, as_lags
from inarjax.models.paths import continue_paths, generator, paths_after
from inarjax.models.pure_calls import (
    as_floats,
    as_params,
    concrete,
    in_float64,
    refuse_tracers,
    sized_by,
)
from inarjax.panels.panel import EXPOSURE
from inarjax.predictors import as_levels, predictor_for
from inarjax.theory import chain
from inarjax.theory.sizes import MAX_LENGTH, MAX_SERIES, check_cells
from inarjax.theory.truncation import DEFAULT_TOL, chain_kernel, given_size, grown, require_all

_CELLS_AT_ONCE = 1 << 21
_LONGEST_RUN_IN = 1 << 20
_FORGOTTEN = 1e-15  # the chance that a longer run-in would have changed the start


def _stationary_start(model: Model, params: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Run in from zero until no unit from before could still be there."""
    depth, total = max(model.lags), model.alphas(params).sum(0)
    level = law_of(model.law, model.split(params)[1]).cumulants[0] / (1 - total)
    needed = depth * (
        1 + np.log(_FORGOTTEN / (depth + depth * level)) / np.log(np.fmax(total, 1e-9))
    )
    if needed.max() > _LONGEST_RUN_IN:
        alpha = f"alpha = {total[needed.argmax()]:.10g}"
        lag_matters_more = depth > needed.max() / depth
        cause = f"lag {depth:,} is too long" if lag_matters_more else f"{alpha} is too near 1"
        raise InputError(f"{cause} for a stationary start: give the first counts as initial=")
    steps = 2 ** np.ceil(np.log2(needed)).astype(int)
    history = np.zeros((len(total), 1, depth), np.int64)
    for run_in in np.unique(steps):
        rows = np.flatnonzero(steps == run_in)
        stride = max(min(run_in, _CELLS_AT_ONCE // len(rows)), depth)
        for _ in range(-(-run_in // stride)):
            history[rows] = continue_paths(model, params[:, rows], history[rows], stride, rng)[
                ..., -depth:
            ]
    return history


def _long_run_shift(model: Model, params: np.ndarray) -> np.ndarray:
    """What the levels add to the intercept on average."""
    shift = model.predictor.long_run_shift(model.alphas(params).sum(0), model.split(params)[2])
    if np.isnan(shift).any():
        raise InputError(
            "the alphas and the levels' weights add up to 1 or more, so there is no mean to start "
            "from: give the first counts as initial="
        )
    return shift


def _series_count(params: np.ndarray, n_series: int | None) -> int:
    if params.ndim not in (1, 2):
        raise InputError(f"params must be one vector, or one for each series, not {params.shape}")
    given = len(params) if params.ndim == 2 else None
    if n_series is None:
        return given or 1
    if given not in (None, 1, whole_number(n_series, "n_series", 1, MAX_SERIES)):
        raise InputError(f"n_series is {n_series}, but params has {given} rows")
    return int(n_series)


def _as_initial(initial: Any, count: int, depth: int) -> Int[np.ndarray, "series 1 depth"]:
    first = as_floats(initial, "initial")
    first = first[:, None] if depth == 1 and first.ndim == 1 else first
    whole = (np.isfinite(first) & (first >= 0)).all() and not (first % 1).any()
    if not whole or first.shape not in ((), (depth,), (1, depth), (count, depth)):
        raise InputError(f"initial must be the first {depth} count(s), for all series or for each")
    return np.broadcast_to(first, (count, depth)).astype(np.int64)[:, None]


def simulate(
    family: FamilyLike,
    params: Float[ArrayLike, "*series k"],
    *,
    length: int,
    n_series: int | None = None,
    seed: int | np.random.Generator | None = None,
    lags: int | Sequence[int] = 1,
    exog: Any = None,
    exposure: Any = None,
    level: bool | int = False,
    initial: Any = None,
) -> Int[np.ndarray, "*series length"]:
    """Draw series from the model, starting in its stationary law.

    Args:
        family: A name or a `Family`. The pmf that adds up to 1 is used, whatever the normaliser.
        params: One vector, or one for each series.
        length: The number of periods.
        n_series: How many series to draw from one vector. Without it the result is 1-D.
        seed: For NumPy's generator.
        lags: As in `fit`.
        exog: As in `fit`. An intercept then replaces mu, and the start is stationary for the
            first period's covariates.
        exposure: As in `fit`.
        level: As in `loglik`. The first counts are drawn at the mean that the process tends to.
        initial: The first max(lags) counts, in place of a stationary start.

    >>> simulate("gp", [0.3, 1.0, 0.5], length=200, n_series=1000, seed=0).shape
    (1000, 200)
    """
    refuse_tracers("simulate", "inarjax.sample_path", params, seed, exog, exposure, initial)
    values, length = as_floats(params, "params"), whole_number(length, "length", 1, MAX_LENGTH)
    count, rng, law = _series_count(values, n_series), generator(seed), as_family(family)
    lags = as_lags(lags)
    depth, law = max(lags), law._resized(values.shape[-1] - len(lags))
    check_cells("the simulated series", count, max(length, depth))
    columns = {} if exog is None else as_columns(exog, (count, length))
    names = tuple(columns)
    if exposure is not None:
        columns[EXPOSURE] = as_column(exposure, "exposure", (count, length))
    model = Model(law, lags, predictor_for(names, bool(columns), as_levels(level)))
    every = np.broadcast_to(as_params(model, values), (count, model.size)).T
    if law._free_pmf and not model.split(every)[1].any(0).all():
        raise InputError(f"{law.name}: the probabilities are all 0")
    first = None if initial is None else _as_initial(initial, count, depth)

    result = np.empty((count, max(length, depth)), np.int64)
    for rows in np.array_split(np.arange(count), min(count * length // _CELLS_AT_ONCE + 1, count)):
        shift, at_first = model.log_factors(every[:, rows], columns, rows), every[:, rows]
        if first is None:
            at_first[model.intercept] += _long_run_shift(model, at_first)
        if shift is not None:
            if not np.isfinite(shift).all():
                raise InputError("exog must be finite, and exposure positive")
            at_first[model.intercept] += shift[:, 0]
        history = _stationary_start(model, at_first, rng) if first is None else first[rows]
        result[rows, :depth] = history[:, 0]
        if length > depth:
            paths = paths_after(model, every[:, rows], history, length, rng, shift)
            result[rows, depth:] = paths[:, 0]
    return result[0, :length] if values.ndim == 1 and n_series is None else result[:, :length]


def _laws(family: Family, size: int, doublings: int, params: Array) -> Array:
    pmf = chain.innovation_pmf(family, size, params[1:])
    return jnp.concatenate([pmf, chain.stationary_with_loss(pmf, params[0], doublings)])


@in_float64(core=None)
def _path_laws(family: Family, params: Any, max_count: int | None) -> Float[Array, "2*size+1"]:
    """The innovations' pmf, the stationary pmf, and the mass that they lose."""
    model = sized_by(Model(family), params)
    family, params = model.family, as_params(model, params)
    if params.ndim != 1:
        raise InputError("params must be one vector: use jax.vmap for more")
    if max_count is None and (known := concrete(params)) is not None:
        with jax.core.eval_context():
            parts = list(grown(_laws, family, known[None], DEFAULT_TOL))
        require_all(np.arange(len(parts)), 1)
        return parts[0][2][0]
    return chain_kernel(_laws, family, given_size(max_count), 16, lax.stop_gradient(params[None]))[
        0
    ]


@partial(jax.jit, static_argnums=0)
def path_kernel(
    length: int, key: PRNGKeyArray, alpha: Float[Array, ""], laws: Float[Array, "2*size+1"]
) -> Int[Array, " length"]:
    size, keys = len(laws) // 2, jax.random.split(key, 3)
    arrivals = jax.random.choice(keys[0], size, (length - 1,), p=laws[:size])
    first = jax.random.choice(keys[1], size, p=jnp.maximum(laws[size:-1], 0))

    def step(count: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        survivors = jax.random.binomial(inputs[0], count, jnp.clip(alpha, 0, 1))
        return (survivors.astype(count.dtype) + inputs[1],) * 2

    path = lax.scan(step, first, (jax.random.split(keys[2], length - 1), arrivals))[1]
    return jnp.where(laws[-1] <= DEFAULT_TOL, jnp.concatenate([first[None], path]), -1)


def sample_path(
    key: PRNGKeyArray,
    family: FamilyLike,
    params: Float[ArrayLike, " k"],
    *,
    length: int,
    max_count: int | None = None,
) -> Int[Array, " length"]:
    """One stationary INAR(1) series from a JAX key. Pure: `vmap` it over keys or parameters.

    Traced parameters need a static `max_count` (255 by default) that holds the stationary law.
    If it does not, or they are outside their space, every count is -1.
    The draws have JAX's precision: 32 bits unless its 64-bit mode is on.
    """
    length = whole_number(length, "length", 1, MAX_LENGTH)
    laws = _path_laws(as_family(family), params, max_count)
    return path_kernel(length, key, jnp.asarray(params)[0], laws)
