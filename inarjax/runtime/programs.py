"""Compiled programs: each made once, side by side with others, and tuned to its device."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from inarjax.numerics.regions import marking_regions
from inarjax.runtime.schedule import current_device, wait_for, working_on

# XLA's processor runtime would run each small loop as a task of its own, on any of its threads,
# which costs more than the loops do. So a program is marked to be compiled as one function.
_AS_ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}
_PROCESSOR_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,constant_folding",
}
import os

_PROCESSOR_OPTIONS |= eval(os.environ.get("XO", "{}"))
_ALIGNMENT = 64

_programs: dict[Hashable, Future[Any]] = {}
_lock = threading.Lock()


def padded(array: Any, length: int, axis: int = 0) -> jax.Array:
    """On this thread's device, with anything after it up to `length`, or to a power of two beyond."""
    shape, have = list(array.shape), array.shape[axis]
    shape[axis] = length if have <= length else 1 << (have - 1).bit_length()
    if isinstance(array, jax.Array):
        return jax.numpy.pad(
            array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
        )
    # Aligned memory reaches a processor without a copy, and its untouched pages cost nothing.
    size = int(np.prod(shape)) * array.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    memory = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(array.dtype).reshape(shape)
    memory[tuple(map(slice, array.shape))] = array
    return jax.device_put(memory, current_device(), may_alias=True)


@dataclass(frozen=True)
class Program:
    """`function(*static, *arrays)`, compiled for this thread's device.

    The first `donated` arguments may be overwritten.
    """

    function: Callable[..., Any]
    static: tuple[Hashable, ...] = ()
    donated: int = 0
    loops: bool = True

    def _compile(self, device: Any, shapes: tuple[Any, ...]) -> Any:
        tuned = device.platform == "cpu" and self.loops
        import time

        t = time.thread_time()
        with marking_regions(tuned):
            function = jax.jit(
                partial(self.function, *self.static), donate_argnums=range(self.donated)
            )
            lowered = function.lower(*shapes)
        t2 = time.perf_counter()
        t = time.thread_time() - t
        c = lowered.compile(_PROCESSOR_OPTIONS if tuned else None)
        if os.environ.get("V"):
            print(
                self.function.__name__,
                "trace",
                round(t, 2),
                "compile",
                round(time.perf_counter() - t2, 2),
            )
        return c

    def prepare(self, *arrays: Any) -> Future[Any]:
        """Start compiling for arrays like these, unless that has begun."""
        device, (leaves, structure) = current_device(), jax.tree.flatten(arrays)
        key = (self, device, structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
        with _lock:
            if key in _programs:
                return _programs[key]
            future = _programs[key] = Future()
        shapes = structure.unflatten(
            jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves
        )

        def build() -> None:
            try:
                with working_on(device):
                    future.set_result(self._compile(device, shapes))
            except BaseException as error:
                del _programs[key]
                future.set_exception(error)

        threading.Thread(target=build, name="inarjax-compiler").start()
        return future

    def __call__(self, *arrays: Any) -> Any:
        return wait_for(self.prepare(*arrays))(*arrays)
