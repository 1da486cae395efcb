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
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.stages import Compiled

from inarjax.numerics.fusion import fused
from inarjax.runtime import cache
from inarjax.runtime.checks import warn_once
from inarjax.runtime.schedule import current_device, wait_for, wait_until, working_on
from inarjax.runtime.tuning import cpu_options

Work = Callable[[], object]

_NO_FUSION = (
    "inarjax cannot fuse loops with this version of JAX, so large fits are slower. "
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


class _Job(NamedTuple):
    """What to compile a program for. `traced` is set once that no longer needs Python's lock."""

    device: Any
    shapes: tuple[Any, ...]
    traced: threading.Event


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

    def _compile(self, job: _Job, suffix: str = "") -> Compiled:
        options = cpu_options() if job.device.platform == "cpu" else None
        function: Any = partial(self.function, *self.static)
        function.__name__ = self.function.__name__ + suffix

        def compiled(function: Callable[..., Any]) -> Compiled:
            with _in_turn_to_trace():
                lowered = jax.jit(function, donate_argnums=range(self.donated)).lower(*job.shapes)
            job.traced.set()
            return lowered.compile(options)

        if not self.fuses:
            return compiled(function)
        try:
            return compiled(fused(function))
        except Exception as error:  # the rewriting reads JAX's jaxprs, which may change in any way
            cause = error
        program = compiled(function)  # an error of the function's own is raised here, unwarned
        warn_once(_NO_FUSION, cause)
        return program

    def _load_or_compile(self, job: _Job) -> Compiled:
        if not (self.storable and cache.is_enabled()):
            return self._compile(job)
        device = job.device
        hardware = device.id, device.device_kind, device.client.platform_version
        description = repr((self.function.__qualname__, self.static, job.shapes, hardware))
        if stored := cache.fetch(description):
            try:
                return _loaded(stored, device)
            except Exception as error:  # this part of JAX is experimental
                warn_once(_NO_STORING, error)
        # A program from JAX's own cache loses its code when stored again. A new name is in none.
        program = self._compile(job, f"_{secrets.token_hex(8)}")
        try:
            cache.store(description, _serialised(program))
        except Exception as error:
            warn_once(_NO_STORING, error)
        return program

    def prepare(self, *arrays: Any, meanwhile: Work | None = None) -> Future[Compiled]:
        """Start compiling for arrays like these, unless that has begun.

        Whoever starts it does `meanwhile` while XLA compiles, when Python has nothing else to do.
        """
        key = self, signature(arrays)
        with _lock:
            if key in _programs:
                return _programs[key]
            future = _programs[key] = Future()
        job = _Job(current_device(), _shapes(arrays), threading.Event())

        def build() -> None:
            try:
                with working_on(job.device):
                    future.set_result(self._load_or_compile(job))
            except BaseException as error:
                del _programs[key]
                future.set_exception(error)
            job.traced.set()

        threading.Thread(target=build, name="inarjax-compiler").start()
        if meanwhile is not None:
            wait_until(job.traced.wait)
            if not future.done():
                meanwhile()
        return future

    def __call__(self, *arrays: Any, meanwhile: Work | None = None) -> Any:
        return wait_for(self.prepare(*arrays, meanwhile=meanwhile))(*arrays)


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
