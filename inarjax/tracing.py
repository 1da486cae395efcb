"""What the pure public functions share: float64 in a scope, and checks where values are known."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from inarjax.errors import InputError
from inarjax.model import Model

P = ParamSpec("P")
T = TypeVar("T")

# The bound on counts where they are traced and the caller gives none.
DEFAULT_MAX_COUNT = 255


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def concrete(value: Any) -> np.ndarray | None:
    """The numbers, which are known under `grad` but not under `jit` or `vmap`."""
    value = lax.stop_gradient(value) if is_traced(value) else value
    return None if is_traced(value) else np.asarray(value)


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Compute in float64 whatever the caller's setting, and return what the caller can use.

    With JAX's default of 32 bits, a traced result is rounded to that, and any other comes back
    as a NumPy float64 array, because JAX would refuse to do arithmetic on it in 64 bits.
    """

    def for_32_bits(value: Any) -> Any:
        if not is_traced(value):
            return np.asarray(value)[()] if isinstance(value, Array) else value
        narrow = {"f": jnp.float32, "i": jnp.int32}.get(value.dtype.kind, value.dtype)
        return value.astype(narrow)

    @wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return jax.tree.map(for_32_bits, function(*args, **kwargs))

    return scoped


def as_floats(value: ArrayLike | Any, name: str) -> Any:
    """Float64, as a NumPy array unless it is traced: that keeps it known inside `jit`."""
    try:
        if any(map(is_traced, value if isinstance(value, list | tuple) else [value])):
            return jnp.asarray(value, jnp.float64)
        return np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def as_params(model: Model, params: ArrayLike | Any) -> Float[Any, "*batch k"]:
    """Parameter vectors, refused if they are known to be outside their space."""
    values = as_floats(params, "params")
    if values.shape[-1:] != (model.size,):
        raise InputError(
            f"params must have {', '.join(model.names)} on its last axis, "
            f"but has shape {values.shape}"
        )
    if (known := concrete(values)) is not None:
        model.check(known)
    return values


def validity(model: Model, params: Float[Array, " k"]) -> Float[Array, ""]:
    """1, or NaN outside the parameter space. A factor, so that derivatives turn NaN too."""
    return jnp.where(model.admits(params), 1.0, jnp.nan)


def padded_size(needed: int) -> int:
    """A size of at least `needed`, from few enough that compiled programs are reused."""
    step = max(1 << max((needed - 1).bit_length() - 2, 0), 16)
    return -(-max(needed, 1) // step) * step
