"""Compiled programs: each made once, side by side with others, and tuned to its device."""

from __future__ import annotations

import gc
import pickle
import secrets
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from inarjax.numerics.fusion import fused
from inarjax.runtime import cache
from inarjax.runtime.checks import warn_once
from inarjax.runtime.schedule import current_device, wait_for, working_on
from inarjax.runtime.tuning import cpu_options

_NO_FUSION = (
    "inarjax cannot fuse loops with this version of JAX, so large fits are up to twice as slow. "
    "Their results are the same"
)
_NO_STORING = (
    "inarjax cannot keep a compiled program in its cache, or open one from there, so it compiles "
    "it again in each process"
)

_programs: dict[Hashable, Future[Compiled]] = {}
_lock = threading.Lock()
_tracing = threading.Lock()


@contextmanager
def _in_turn_to_trace() -> Iterator[None]:
    """Tracing holds Python's lock anyway, and in turns the first program compiles meanwhile.

    It makes many objects that live until it ends, so garbage collection waits for it too.
    """
    with _tracing:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


def _shapes(arrays: Any) -> Any:
    return jax.tree.map(lambda each: jax.ShapeDtypeStruct(np.shape(each), _type(each)), arrays)


def _type(leaf: Any) -> np.dtype:
    return np.dtype(bool) if isinstance(leaf, bool) else leaf.dtype


def signature(arrays: Any) -> Hashable:
    """What a program for this tree of arrays is specific to."""
    leaves, structure = jax.tree.flatten(arrays)
    return current_device(), structure, *((np.shape(leaf), _type(leaf)) for leaf in leaves)


@dataclass(frozen=True)
class Program:
    """`function(*static, *arrays)`, compiled for this thread's device.

    Its results are not to be used before `checks.confirmed` has accepted some.

    Attributes:
        donated: The first so many arrays may be overwritten.
        fuses: Rewrite it with `numerics.fusion` first.
        storable: The `repr` of its arguments describes it in full, so it is kept in the cache.
    """

    function: Callable[..., Any]
    static: tuple[Hashable, ...] = ()
    donated: int = 0
    fuses: bool = False
    storable: bool = False

    def _lowered(self, shapes: tuple[Any, ...], suffix: str, fuses: bool) -> Lowered:
        function: Any = partial(self.function, *self.static)
        function.__name__ = self.function.__name__ + suffix
        function = fused(function) if fuses else function
        with _in_turn_to_trace():
            return jax.jit(function, donate_argnums=range(self.donated)).lower(*shapes)

    def _compile(self, device: Any, shapes: tuple[Any, ...], suffix: str = "") -> Compiled:
        options = cpu_options() if device.platform == "cpu" else None
        if not self.fuses:
            return self._lowered(shapes, suffix, fuses=False).compile(options)
        try:
            return self._lowered(shapes, suffix, fuses=True).compile(options)
        except Exception as error:  # the rewriting reads JAX's jaxprs, which may change in any way
            cause = error
        # An error of the function's own is raised here, with no warning.
        program = self._lowered(shapes, suffix, fuses=False).compile(options)
        warn_once(_NO_FUSION, cause)
        return program

    def _load_or_compile(self, device: Any, shapes: tuple[Any, ...]) -> Compiled:
        if not (self.storable and cache.is_enabled()):
            return self._compile(device, shapes)
        hardware = device.id, device.device_kind, device.client.platform_version
        description = repr((self.function.__qualname__, self.static, shapes, hardware))
        if stored := cache.fetch(description):
            try:
                return _loaded(stored, device)
            except Exception as error:  # this part of JAX is experimental
                warn_once(_NO_STORING, error)
        # A program from JAX's own cache loses its code when stored again. A new name is in none.
        program = self._compile(device, shapes, f"_{secrets.token_hex(8)}")
        try:
            cache.store(description, _serialised(program))
        except Exception as error:
            warn_once(_NO_STORING, error)
        return program

    def prepare(self, *arrays: Any) -> Future[Compiled]:
        """Start compiling for arrays like these, unless that has begun."""
        key = self, signature(arrays)
        with _lock:
            if key in _programs:
                return _programs[key]
            future = _programs[key] = Future()
        device = current_device()
        shapes = _shapes(arrays)

        def build() -> None:
            try:
                with working_on(device):
                    future.set_result(self._load_or_compile(device, shapes))
            except BaseException as error:
                del _programs[key]
                future.set_exception(error)

        threading.Thread(target=build, name="inarjax-compiler").start()
        return future

    def __call__(self, *arrays: Any) -> Any:
        return wait_for(self.prepare(*arrays))(*arrays)


def _serialised(program: Compiled) -> bytes:
    from jax.experimental import serialize_executable

    return pickle.dumps(serialize_executable.serialize(program))


def _loaded(stored: bytes, device: Any) -> Compiled:
    from jax.experimental import serialize_executable

    code, inputs, outputs = pickle.loads(stored)
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])


def where_it_lies(function: Callable[..., Any], static: tuple[Hashable, ...], *arrays: Any) -> Any:
    """`function(*static, *arrays)`: one program if the arrays are on a device."""
    if isinstance(jax.tree.leaves(arrays)[0], np.ndarray):
        return function(*static, *arrays)
    return Program(function, static)(*arrays)
