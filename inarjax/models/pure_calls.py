"""What the pure public functions share: float64 in a scope, and checks where values are known."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import ArrayLike, Float

from inarjax.errors import InputError
from inarjax.families import claims_normalized
from inarjax.families.normalization import check_sums
from inarjax.models.model import Model
from inarjax.runtime.schedule import own_settings

P = ParamSpec("P")
T = TypeVar("T")

# The bound on counts where they are traced and the caller gives none.
DEFAULT_MAX_COUNT = 255


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _has_tracer(value: Any) -> bool:
    return any(map(is_traced, value if isinstance(value, list | tuple) else [value]))


def refuse_tracers(function: str, instead: str, *values: Any) -> None:
    if any(map(_has_tracer, values)):
        raise InputError(
            f"{function} runs on the host, so it cannot be used under jit, vmap or grad: use the "
            f"pure function {instead} there"
        )


def concrete(value: Any) -> np.ndarray | None:
    """The numbers, which are known under `grad` but not under `jit` or `vmap`."""
    value = lax.stop_gradient(value) if is_traced(value) else value
    return None if is_traced(value) else np.asarray(value)


def _narrowed(value: Any) -> Any:
    if not is_traced(value):
        return np.asarray(value)[()] if isinstance(value, Array) else value
    return value.astype({"f": jnp.float32, "i": jnp.int32}.get(value.dtype.kind, value.dtype))


def _behind_32_bits(function: Callable[..., Any], core: int) -> Callable[..., Any]:
    """function(params, *traced) in float64, with derivatives that JAX sees only in 32 bits.

    Reverse mode runs after the scope has closed, where float64 is refused. So derivatives are
    taken inside it, one parameter at a time for the whole batch, and so on at every order.
    """

    @jax.custom_jvp
    def wrapped(params: Array, *traced: Array) -> Any:
        with jax.enable_x64(True):
            results = function(jnp.asarray(params, jnp.float64), *traced)
            return jax.tree.map(lambda value: jnp.asarray(value, jnp.float32), results)

    def slopes(params: Array, *traced: Array) -> Any:
        return jax.jacfwd(
            lambda step: function(params + step[(None,) * (params.ndim - 1)], *traced)
        )(jnp.zeros(params.shape[-1]))

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        if not all(isinstance(each, SymbolicZero) for each in tangents[1:]):
            raise InputError("derivatives by anything but params need JAX's 64-bit mode")
        results, jacobians = wrapped(*primals), _behind_32_bits(slopes, core + 1)(*primals)
        batch = jax.tree.leaves(results)[0].ndim - core

        def along(jacobian: Array) -> Array:
            step = jnp.broadcast_to(tangents[0], (*jacobian.shape[:batch], jacobian.shape[-1]))
            return (jacobian * jnp.expand_dims(step, range(batch, jacobian.ndim - 1))).sum(-1)

        return results, jax.tree.map(along, jacobians)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def in_float64(core: int | None) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Compute in float64 whatever the caller's setting, and return what the caller can use.

    With JAX's default of 32 bits, a traced result is rounded to that, and any other comes back
    as a NumPy float64 array, because JAX would refuse to do arithmetic on it in 64 bits. `core`
    is the number of the result's axes after the batch's, or None if it has no derivative.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)

        @wraps(function)
        def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
            if jax.config.jax_enable_x64:
                return function(*args, **kwargs)
            given = signature.bind(*args, **kwargs).arguments
            if core is None or not _has_tracer(given["params"]):
                with jax.enable_x64(True):
                    return jax.tree.map(_narrowed, function(*args, **kwargs))
            names = ["params", *(k for k, v in given.items() if k != "params" and _has_tracer(v))]

            def of_traced(*values: Array) -> T:
                return function(**given | dict(zip(names, values, strict=True)))  # type: ignore[arg-type, call-arg]

            return _behind_32_bits(of_traced, core)(*(jnp.asarray(given[name]) for name in names))

        return scoped

    return decorate


def vmapped_in_scope(function: Callable[..., T]) -> Callable[..., T]:
    """A function of arrays whose `vmap` is traced in 64 bits too. It has no reverse mode.

    The caller's `vmap` comes after the scope has closed, where JAX would narrow its types.
    """

    @custom_vmap
    def scoped(*arrays: Any) -> T:
        with own_settings():
            return function(*arrays)

    @scoped.def_vmap
    def rule(_: int, batched: list[Any], *arrays: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda each: 0 if each else None, tuple(batched))
        results = vmapped_in_scope(jax.vmap(function, axes))(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return scoped


def with_auto_axes(function: Callable[..., T], counts: Any) -> Callable[..., T]:
    """For `counts` on a mesh with explicit axes, where each gather would need its own sharding.

    XLA shards the work instead, and the results' leading axes are sharded as those of the counts.
    """
    sharding = jax.typeof(counts).sharding
    if not sharding.mesh.explicit_axes:
        return function
    leading = sharding.update(spec=jax.P(*sharding.spec[:-1]))
    return jax.sharding.auto_axes(function, axes=sharding.mesh.explicit_axes, out_sharding=leading)


def as_floats(value: ArrayLike | Any, name: str) -> Any:
    """Float64, as a NumPy array unless it is traced: that keeps it known inside `jit`."""
    try:
        if _has_tracer(value):
            return jnp.asarray(value, jnp.float64)
        return np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def sized_by(model: Model, params: ArrayLike | Any) -> Model:
    """With as many parameters as are given, if the family leaves their number open."""
    if (own := as_floats(params, "params").shape[-1:]) and model.family._free_pmf:
        return replace(model, family=model.family._resized(own[0] - model.intercept))
    return model


def as_params(model: Model, params: ArrayLike | Any) -> Float[Any, "*batch k"]:
    """Parameter vectors, refused if they are known to be outside their space, or no law."""
    values = as_floats(params, "params")
    if values.shape[-1:] != (model.size,):
        if model.family._free_pmf:
            raise InputError(f"this is not supported with the {model.family.name} family")
        raise InputError(
            f"params must have {', '.join(model.names)} on its last axis, "
            f"but has shape {values.shape}"
        )
    if (known := concrete(values)) is not None:
        model.check(known)
        if claims_normalized(model.family) and not model.general:
            check_sums(model.law, model.split(known.reshape(-1, model.size).T)[1].T)
    return values


def validity(model: Model, params: Float[Array, " k"]) -> Float[Array, ""]:
    """1, or NaN outside the parameter space. A factor, so that derivatives turn NaN too."""
    return jnp.where(model.admits(params), 1.0, jnp.nan)
