"""Let a user's arithmetic that calls NumPy run under a JAX trace too."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from numpy.lib.mixins import NDArrayOperatorsMixin

from inarjax.errors import InputError


class _Traced(NDArrayOperatorsMixin):
    """A traced array that answers NumPy's functions with their namesakes in `jax.numpy`."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> _Traced:
        args, kwargs = jax.tree.map(_bare, (args, kwargs))
        return _Traced(getattr(jnp, function.__name__)(*args, **kwargs))

    def __array_ufunc__(self, function: Any, _: str, *args: Any, **kwargs: Any) -> _Traced:
        return self.__array_function__(function, (), args, kwargs)

    def __bool__(self) -> bool:
        return bool(self.array)


def _bare(value: Any) -> Any:
    return value.array if isinstance(value, _Traced) else value


def with_numpy_traced(method: Callable[..., Any]) -> Callable[..., Any]:
    """For a method of elementwise arithmetic."""

    @wraps(method)
    def traceable(self: Any, *args: Any) -> Any:
        try:
            return method(self, *args)
        except jax.errors.JAXTypeError:
            pass
        try:
            return _bare(method(self, *map(_Traced, args)))
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"{method.__qualname__} must be elementwise arithmetic on arrays: write it in "
                "jax.numpy, with jnp.where in place of if"
            ) from error

    return traceable
