"""Compiling a stretch of many small loops as one function.

XLA's processor runtime makes a task of every loop, and hands them from thread to thread, which
costs more than loops over a few dozen numbers do. It has a mark that prevents this.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from inarjax.numerics.jaxprs import OWN

F = TypeVar("F", bound=Callable[..., Any])

REGION, STORED = "region_", f"{OWN}stored"  # how the names of those calls begin

_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
_LARGEST_CONSTANT = 1 << 14
_marking: ContextVar[bool] = ContextVar("marking", default=False)
_within: ContextVar[bool] = ContextVar("within", default=False)


def _marked(value: Any, **metadata: str) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata  # here, where a failure is caught

    return set_xla_metadata(value, **metadata)


@contextmanager
def marking_regions() -> Iterator[None]:
    token = _marking.set(True)
    try:
        yield
    finally:
        _marking.reset(token)


def region(function: F) -> F:
    """Mark the function's work, if it is traced within `marking_regions` and no other region."""

    @wraps(function)
    def marked(*arguments: Any) -> Any:
        if not _marking.get() or _within.get():
            return function(*arguments)
        token = _within.set(True)
        try:
            closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        finally:
            _within.reset(token)
        if not closed.out_avals:
            return shapes

        def call(*inputs: Any) -> Any:
            # XLA aborts on a marked call that leaves an input unused, so all are handed back.
            return lax.optimization_barrier((*jax.core.eval_jaxpr(closed.jaxpr, inputs), *inputs))

        call.__name__ = REGION + function.__name__
        first, *rest = jax.jit(call)(*closed.consts)
        results = lax.optimization_barrier((_marked(first, **_MARK), *rest))
        return jax.tree.unflatten(jax.tree.structure(shapes), results[: len(closed.out_avals)])

    return marked  # type: ignore[return-value]


@jax.jit
def _identity(values: Any) -> Any:
    return lax.optimization_barrier(values)


@jax.jit
def inarjax_stored(values: Any) -> Any:
    """So that XLA does not move their computation into what uses them."""
    return _marked(_identity(values), inlineable="false")


def stored(values: Any) -> Any:
    """An array to compute once, however many things use it."""
    if _marking.get():
        return inarjax_stored(values)
    # XLA repeats cheap arithmetic in each of its users, but never a division.
    return values / jnp.where(values == values, 1.0, 2.0) if values.dtype.kind == "f" else values


def empty_sums(like: Any) -> Any:
    """Zeros to add to. XLA compiles a loop to fill in one number, but copies mixed 0 and -0."""
    if not (_marking.get() and like.dtype == float and 1 < like.size <= _LARGEST_CONSTANT):
        return jnp.zeros_like(like)
    return np.r_[-0.0, np.zeros(like.size - 1)].reshape(like.shape)
