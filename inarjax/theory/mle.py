"""The maximum-likelihood estimator as a pure, differentiable function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import ArrayLike, Bool, Float, Int

from inarjax.errors import InputError
from inarjax.families import FamilyLike
from inarjax.likelihood.forward_filter import Shape
from inarjax.likelihood.hidden import FILLED
from inarjax.likelihood.sample import MAX_COUNT, Sample
from inarjax.likelihood.transitions import complete
from inarjax.models.general import GeneralModel
from inarjax.models.model import Model
from inarjax.models.pure_calls import (
    as_floats,
    concrete,
    is_traced,
    vmapped_in_scope,
    with_auto_axes,
)
from inarjax.models.status import Status
from inarjax.numerics.lanes import varying_like
from inarjax.optimize.general import space_of
from inarjax.optimize.space import Space
from inarjax.optimize.traced import maximise_traced
from inarjax.predictors import Predictor
from inarjax.runtime.padding import padded_size
from inarjax.runtime.schedule import own_settings
from inarjax.theory.loglik import Observations, filter_shape, is_count, step_terms, table_size
from inarjax.thinnings import ThinningLike


class Estimate(NamedTuple):
    """What `mle` returns: a `Fit`'s attributes of these names, with the status as a code."""

    params: Float[Array, "*batch k"]
    cov: Float[Array, "*batch k k"]
    llf: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


class _Inputs(NamedTuple):
    """What the estimates have derivatives in. Time is the first axis of each."""

    weights: Float[Array, " time"]
    exog: Float[Array, "time covariates"]
    exposure: Float[Array, " time"]


class _Found(NamedTuple):
    """`cov` is 0 along whatever is held on an edge, so a derivative keeps to that edge."""

    params: Float[Array, " k"]
    cov: Float[Array, "k k"]
    llf: Float[Array, ""]


class _Verdict(NamedTuple):
    status: Int[Array, ""]
    no_error: Bool[Array, " k"]
    on_a_discontinuity: Bool[Array, ""]


class _Problem(NamedTuple):
    model: Model
    size: int  # counts are below this
    with_exposure: bool
    precision: Any  # the caller's
    shape: Shape | None  # of INARMA's filter


def _wide(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.asarray(array, np.float64), tree)


@partial(jax.jit, static_argnums=0)
def _search(problem: _Problem, x: Array, inputs: _Inputs) -> tuple[_Found, _Verdict]:
    model, (weights, exog, exposure) = problem.model, inputs
    offset, first = jnp.log(jnp.maximum(exposure, 0)), min(model.depth, len(x))
    usable = jnp.pad(complete(x, model.required), (first, 0)) & ~jnp.isnan(offset + exog.sum(1))
    wrong = (jnp.isinf(offset + abs(exog).sum(1)) & (x >= 0)) | (~(weights >= 0) & usable)
    invalid = (wrong | ~is_count(x) | (x >= problem.size) | jnp.isinf(weights)).any()
    constant = (jnp.nanmax(x) == jnp.nanmin(x)) & ((x == x).sum() > 1)
    status = jnp.where((usable & (weights > 0)).sum() < model.size, Status.TOO_SHORT, Status.OK)
    status = jnp.where(invalid, Status.INVALID, jnp.where(constant, Status.CONSTANT, status))
    status = status.astype(np.int32)
    able = status[None] == Status.OK
    sample = Sample(
        jnp.where(able, x, np.nan)[None],
        (usable & able)[None],
        exog.T[None],
        offset[None] if problem.with_exposure else None,
        weights=weights[None],
    )
    peak = jax.tree.map(
        lambda each: each[..., 0],
        maximise_traced(model, sample, problem.shape or problem.size, able),
    )
    status = jnp.where(able[0], peak.status, status)
    space = space_of(model, {}) if isinstance(model, GeneralModel) else Space.of(model)
    on_a_discontinuity = peak.edges >> len(space.edges[0]) > 0
    return _Found(peak.params, peak.cov, peak.llf), _Verdict(
        status, peak.no_error, on_a_discontinuity
    )


def _contracted(left: Array, right: Array) -> Array:
    """`tensordot(left, right, 1)`, which a caller's `vmap` in 32 bits would narrow."""
    left = jnp.expand_dims(left, range(left.ndim, left.ndim + right.ndim - 1))
    return (left * right[(None,) * (left.ndim - right.ndim)]).sum(-right.ndim)


@partial(jax.jit, static_argnums=(0, 1))
def _influence(problem: _Problem, field: str, x: Array, inputs: _Inputs, found: _Found) -> _Found:
    """The derivatives of the solution in one input u, by the implicit function theorem.

    With L the log-likelihood and C its inverse information, d params / du = C d2L / d params du,
    and dC / du = C (the total derivative of L's Hessian) C.
    """
    model, first = problem.model, problem.model.depth

    def total(params: Array, value: Array) -> Array:
        weights, exog, exposure = inputs._replace(**{field: value})
        logs = step_terms(model, problem.shape or problem.size, x, exog, jnp.log(exposure), params)
        return (logs * weights[first:]).sum()

    def derivatives(function: Callable[..., Array]) -> tuple[Array, ...]:
        orders = function, jax.jacfwd(function), jax.jacfwd(jax.jacfwd(function))
        return tuple(each(found.params, getattr(inputs, field)) for each in orders)

    # The input has many entries and the parameters few: reverse mode for one, forward for those.
    value, gradient, hessian = derivatives(jax.grad(total, 1))
    params = _contracted(found.cov, jnp.moveaxis(gradient, -1, 0))
    third = derivatives(jax.jacfwd(total))[2]
    hessian = jnp.moveaxis(hessian, (-2, -1), (0, 1)) + _contracted(third, params)
    cov = _contracted(found.cov, _contracted(found.cov, hessian).swapaxes(0, 1))
    return _Found(params, cov, value)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(problem: _Problem, x: Array, inputs: _Inputs) -> tuple[_Found, _Verdict]:
    def narrowed(*arrays: Any) -> tuple[_Found, _Verdict]:
        found, verdict = _search(problem, *varying_like(_wide(arrays)))
        return jax.tree.map(lambda each: each.astype(problem.precision), found), verdict

    return vmapped_in_scope(narrowed)(x, inputs)


@partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(problem: _Problem, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    # Reverse mode runs after the scope has closed, where float64 may be refused. So Jacobians are
    # taken inside it, and only their products with the tangents are left to JAX.
    if not isinstance(tangents[0], SymbolicZero):
        raise InputError("mle has no derivative in the counts: use weights, exog or exposure")
    found, verdict = _solve(problem, *primals)
    change = jax.tree.map(jnp.zeros_like, found)
    for field, tangent in zip(_Inputs._fields, tangents[1], strict=True):
        if isinstance(tangent, SymbolicZero):
            continue
        with own_settings():
            slopes = _influence(problem, field, *_wide((*primals, found)))
            # A discontinuity moves with the covariates, which the theorem knows nothing of.
            sound = jnp.where(verdict.on_a_discontinuity & (field != "weights"), np.nan, 1.0)
            slopes = jax.tree.map(
                lambda each, sound=sound: (each * sound).astype(problem.precision), slopes
            )
        parts = (jnp.tensordot(each, tangent, tangent.ndim) for each in slopes)
        change = _Found(*map(jnp.add, change, parts))
    return (found, verdict), (
        change,
        jax.tree.map(lambda each: np.zeros(each.shape, jax.dtypes.float0), verdict),
    )


@partial(jax.jit, static_argnums=0)
def _estimate(problem: _Problem, x: Array, *inputs: Array) -> Estimate:
    def one(x: Array, *inputs: Array) -> Estimate:
        found, (status, no_error, _) = _solve(problem, x, _Inputs(*inputs))
        return Estimate(
            found.params,
            jnp.where(no_error[:, None] | no_error[None], np.nan, found.cov),
            found.llf,
            status,
        )

    def flat(*arrays: Array) -> tuple[Array, ...]:
        return tuple(one(*arrays))

    each = jnp.vectorize(flat, signature="(t),(t),(t,c),(t)->(k),(k,k),(),()")
    return Estimate(*with_auto_axes(each, x)(x, *inputs))


def mle(
    family: FamilyLike,
    x: Float[ArrayLike, "*#batch time"],
    *,
    max_count: int | None = None,
    lags: int | Sequence[int] = 1,
    exog: Float[ArrayLike, "*#batch time covariates"] | None = None,
    exposure: Float[ArrayLike, "*#batch time"] | None = None,
    weights: Float[ArrayLike, "*#batch time"] | None = None,
    level: bool | int = False,
    thinning: ThinningLike = "binomial",
    vary: Mapping[str, Any] | None = None,
    predictor: Predictor | None = None,
    ma: bool = False,
) -> Estimate:
    """The conditional maximum-likelihood estimates: `fit`'s search, as a pure function.

    It works under `jit`, `vmap` and sharding. `params`, `cov` and `llf` have derivatives in
    `weights`, `exog` and `exposure`; a maximum on an edge stays on it.

    Args:
        family: A name such as "gp", or a `Family`.
        x: Counts, with time on the last axis. NaN is missing.
        max_count: A static bound on the counts, used where `x` is traced (255 by default). A
            series that passes it is invalid.
        lags: As in `fit`.
        exog: Covariates of log mu. With these or an exposure, an intercept replaces mu.
        exposure: A known factor on mu.
        weights: A factor, 0 or more, on the log-probability of each period's count.
        level: As in `loglik`.
        thinning: As in `fit`.
        vary: As in `loglik`.
        predictor: As in `fit`.
        ma: As in `loglik`. If the pool may pass `max_count`, the search does not converge.

    Returns:
        A named tuple of `params`, `cov`, `llf` and `status`. The status is 0 for ok, 1 boundary,
        2 unidentified, 3 not_converged, 5 constant, 6 too_short and 7 invalid.
    """
    given, wide = (x, exog, exposure, weights), jax.config.jax_enable_x64
    traced = any(
        map(
            is_traced, jax.tree.leaves([each for each in given if not isinstance(each, np.ndarray)])
        )
    )
    precision = np.float64 if wide or not traced else np.float32
    with own_settings():
        series = Observations(x, lags, exog, exposure, None, level, thinning, vary, predictor, ma)
        model, counts, *_ = series.checked(family)
        size, length = table_size(counts, model, max_count), counts.shape[-1]
        if (known := concrete(counts)) is not None:
            size = padded_size(int(np.fmax.reduce(known, None, initial=0)) + 1)
        elif not model.lags and max_count is None:  # there is no sum to bound
            size = MAX_COUNT + 1
        shape = filter_shape(counts, max_count) if ma else None
        size = size if shape is None else int(FILLED * shape.size) + 1
    defaults = {
        "x": None,
        "weights": np.ones(length),
        "exog": np.zeros((length, 0)),
        "exposure": np.ones(length),
    }
    arrays: list[Any] = []
    for (name, default), value in zip(defaults.items(), (x, weights, exog, exposure), strict=True):
        value = default if value is None else value if is_traced(value) else as_floats(value, name)
        arrays.append(jnp.asarray(value, precision) if is_traced(value) else value)
    if arrays[1].shape[-1:] != (length,):
        raise InputError(f"weights must be (..., {length}), not {arrays[1].shape}")
    arrays[2] = arrays[2][:, None] if arrays[2].ndim == 1 else arrays[2]
    problem = _Problem(model, size, exposure is not None, precision, shape)
    if traced or wide:
        return _estimate(problem, *arrays)
    with own_settings():
        return jax.tree.map(
            lambda each: each if is_traced(each) else np.asarray(each)[()],
            _estimate(problem, *arrays),
        )
