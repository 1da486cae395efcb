"""The Fisher information in a series of a general model, given its first count.

    I = sum over t, l and k of P(X[t - 1] = l) grad P_t(k | l) grad P_t(k | l)' / P_t(k | l)

That sum is exact with at most one lag, where the parameters do not follow the counts. Otherwise
the information is the mean, over simulated series, of the outer products of their steps' scores.
"""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from inarjax.errors import FitWarning, InputError
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import MAX_COUNT, Sample, survivor_limit
from inarjax.models.general import GeneralModel
from inarjax.models.general_paths import Course, drawn_paths
from inarjax.models.pure_calls import DEFAULT_MAX_COUNT, concrete, validity
from inarjax.runtime.schedule import own_settings
from inarjax.theory.loglik import over_batch
from inarjax.theory.next_count import next_pmfs

_SIZES = 32, 64, 128, 256, 512, 1024  # tried in turn. A step costs the cube of the size.
_TINY = 1e-150  # a probability below this adds nothing, and its inverse could overflow
_TRANSITIONS = 200_000  # simulated, for an error of about 1%
_FEWEST_SERIES = 100  # simulated, so that their spread shows that error


@partial(jax.jit, static_argnums=(0, 1))
def _summed(
    model: GeneralModel, size: int, params: Array, first: Array, exog: Array, offset: Array
) -> Float[Array, " k*k+1"]:
    """The information, then the probability that a count leaves the table."""
    state = model.blank_state(params)

    def advance(law: Array, period: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        is_first, *inputs = period
        before = jnp.where(is_first, first[0], np.arange(size))[:, None]

        def matrix(params: Array) -> tuple[Array, Array]:
            local = model.local(params, state, *inputs)
            return (next_pmfs(model, size, local, before[:, : len(model.lags)]),) * 2

        slopes, pmfs = jax.jacfwd(matrix, has_aux=True)(params)
        law = law if model.lags else jnp.ones(1)
        weights = law[:, None] * jnp.where(pmfs > _TINY, 1 / jnp.maximum(pmfs, _TINY), 0)
        later = law @ pmfs
        return later, (jnp.einsum("lk,lka,lkb->ab", weights, slopes, slopes), 1 - later.sum())

    periods = np.arange(len(offset) - model.depth) == 0, exog[model.depth :], offset[model.depth :]
    each, lost = lax.scan(advance, jnp.zeros(size).at[0].set(1), periods)[1]
    return jnp.append(each.sum(0).ravel() * validity(model, params), jnp.maximum(lost.max(), 0))


def _exact(
    model: GeneralModel, arrays: list[Any], max_count: int | None, tol: float
) -> tuple[Any, Any]:
    sizes: Any = _SIZES
    if max_count is not None or any(concrete(each) is None for each in arrays):
        sizes = [(DEFAULT_MAX_COUNT if max_count is None else max_count) + 1]
    for size in sizes:
        found = over_batch(partial(_summed, model, size), arrays, 1)
        lost = found[..., -1]
        if (known := concrete(lost)) is not None and (known <= tol).all():
            break
    return found[..., :-1] * jnp.where(lost <= tol, 1, np.nan)[..., None], lost


def _simulated(
    model: GeneralModel, params: np.ndarray, first: np.ndarray, exog: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    """The information; and last, the largest relative standard error on its diagonal."""
    length, depth = len(offset), model.depth
    copies = max(_TRANSITIONS // length, _FEWEST_SERIES)
    counts = np.where(np.arange(length) < depth, first, np.nan)[None]
    course = Course(counts, np.ones((1, length), bool), exog.T[None], offset[None])
    drawn = drawn_paths(model, params[:, None], course, depth, copies, np.random.default_rng(0))[0]
    values = np.hstack([np.repeat(counts[:, :depth], copies, 0), drawn])
    if not (values <= min(MAX_COUNT, survivor_limit(model) - 1 if model.lags else np.inf)).all():
        raise InputError(
            "at these parameters the simulated counts grow too large for the likelihood"
        )
    usable = np.broadcast_to(np.arange(length) >= depth, values.shape)
    offsets = np.broadcast_to(offset, values.shape)
    sample = Sample(values, usable, np.zeros((copies, 0, length)), offsets, exog.T)
    every = np.arange(copies), np.repeat(params[:, None], copies, 1)
    with own_settings():
        products = Prepared.of(model, sample, score_products=True)(*every).hessian
    mean, spread = products.mean(-1), products.std(-1)
    return np.append(mean, np.nanmax(np.diag(spread) / np.diag(mean)) / np.sqrt(copies))


def general_information(
    model: GeneralModel, arrays: list[Any], max_count: int | None, tol: float
) -> tuple[Float[Any, "*batch k*k"], Float[Any, "*batch"]]:
    """And the probability that was left out. `arrays` are params, first, exog and offset."""
    if model.filterable and not model.ma:
        return _exact(model, arrays, max_count, tol)
    if any(isinstance(each, jax.core.Tracer) for each in arrays):
        raise InputError(
            "this model's conditional information is simulated, so it is not supported under jit, "
            "vmap or grad: use observed_information or opg_information there"
        )
    each = np.vectorize(partial(_simulated, model), signature="(k),(f),(t,c),(t)->(m)")
    found = each(*map(np.asarray, arrays))
    text = (
        f"this information is simulated, with a standard error of up to {found[..., -1].max():.1%}"
    )
    warnings.warn(f"{text} on its diagonal", FitWarning, stacklevel=4)
    return found[..., :-1], 0 * found[..., -1]
