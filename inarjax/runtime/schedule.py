"""Where and in what pieces the work runs: blocks of series on threads, rows on devices."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from inarjax.errors import InputError
from inarjax.runtime.blas import one_blas_thread
from inarjax.runtime.memory import release_freed_arrays, reuse_freed_arrays
from inarjax.runtime.progress import waiting

T = TypeVar("T")
Rows = Int[np.ndarray, " rows"]
Devices = Any  # None, a platform's name, one jax.Device or several
Compiled = bool | frozenset[Any]  # all models or none, or those that repay compiling

_CGROUP = Path("/sys/fs/cgroup")

# These change only speed.
BLOCK_CELLS = 1_000_000  # observations in a block: enough to hide the cost of Python
_SHORTEST = 64  # a shorter series counts as this long, for the work that each one brings
BLOCK_SERIES = BLOCK_CELLS // _SHORTEST
_SMALLEST_SHARE = 16  # fewer series than this are not worth a thread
# A processor's tiles are sized for its cache. An accelerator needs far more rows to fill it, and
# takes blocks as large as the host can prepare at once.
ACCELERATOR_FACTOR = 64
_ACCELERATOR_BLOCKS = 8
_MANY_BLOCKS = 8  # whose work dwarfs that of releasing memory before it
_HEARTBEAT = 0.05  # seconds between looks at whether the caller is still waiting


@dataclass(frozen=True)
class _Seat:
    """What a thread works with.

    Attributes:
        device: Where its programs run; None for JAX's default.
        compiled: The models for which its job repays compiling.
        abandoned: Set when the caller has stopped waiting for it.
    """

    device: Any = None
    compiled: Compiled = False
    abandoned: threading.Event = field(default_factory=threading.Event)


_seat: ContextVar[_Seat] = ContextVar("seat", default=_Seat())  # noqa: B039

_turn = threading.RLock()
_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


@contextmanager
def on_one_thread() -> Iterator[None]:
    """For a caller that already has a task running on every core, as Dask does."""
    token = _thread_limit.set(1)
    try:
        yield
    finally:
        _thread_limit.reset(token)


@dataclass(frozen=True)
class DeviceIds:
    """A choice of devices that, unlike the devices, can be pickled with a fit."""

    platform: str
    ids: tuple[int, ...]

    @classmethod
    def of(cls, device: Devices) -> DeviceIds | None:
        if device is None and jax.config.jax_default_device is None:
            return None
        devices = resolve_devices(device)
        return cls(devices[0].platform, tuple(each.id for each in devices))


def names_accelerator(device: Devices) -> bool:
    chosen = DeviceIds.of(device)
    return chosen is not None and chosen.platform != "cpu"


def resolve_devices(device: Devices) -> list[Any]:
    if isinstance(device, DeviceIds):
        with suppress(RuntimeError):  # a pickled fit may have come to another machine
            if found := [
                d for d in jax.local_devices(backend=device.platform) if d.id in device.ids
            ]:
                return found
        device = None
    if device is None:
        device = jax.config.jax_default_device
    if device is None:
        return jax.local_devices()
    if isinstance(device, str):
        try:
            return jax.local_devices(backend=device)
        except RuntimeError:
            known = ", ".join(sorted({each.platform for each in jax.local_devices()}))
            raise InputError(f"device={device!r} is not available; JAX has: {known}") from None
    devices = list(device) if isinstance(device, Sequence) else [device]
    if not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise InputError(f"device must be a platform such as 'cpu', or JAX devices, not {device!r}")
    return devices


def current_device() -> Any:
    return _seat.get().device or resolve_devices(None)[0]


def compiling(model: Any) -> bool:
    """Whether this thread's job is large enough for this model's compiled programs."""
    compiled = _seat.get().compiled
    return compiled if isinstance(compiled, bool) else model in compiled


def tile_scale() -> int:
    return _factor(current_device())


def check_for_interrupt() -> None:
    """End this thread's work if the caller has stopped waiting for it, as after Ctrl-C."""
    if _seat.get().abandoned.is_set():
        raise CancelledError


def wait_until(happens_within: Callable[[float], object]) -> None:
    """For a wait that takes a timeout, such as an event's. Ctrl-C can end it."""
    while not happens_within(_HEARTBEAT):
        check_for_interrupt()


def wait_for(future: Future[T]) -> T:
    wait_until(lambda timeout: future.done() or wait([future], timeout).done)
    return future.result()


@contextmanager
def in_turn(unless: Hashable = None) -> Iterator[None]:
    """For many short NumPy calls, where threads lose more to Python's lock than they gain.

    They need not wait if the job compiles what `unless` names.
    """
    if unless is not None and compiling(unless):
        yield
        return
    wait_until(lambda timeout: _turn.acquire(timeout=timeout))
    try:
        yield
    finally:
        _turn.release()


def _factor(device: Any) -> int:
    return 1 if device.platform == "cpu" else ACCELERATOR_FACTOR


@cache
def _quota() -> float:
    """The cores that a container may use, which can be far fewer than it sees."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            allowed, period = map(int, " ".join((_CGROUP / n).read_text() for n in names).split())
            if allowed > 0:
                return allowed / period
    return math.inf


def _cores() -> int:
    if limit := _thread_limit.get():
        return limit
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(seen, _quota()))


@contextmanager
def own_settings() -> Iterator[None]:
    """JAX as the package's code expects it, for this thread only. NaN and -inf are on purpose."""
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
        np.errstate(all="ignore"),
    ):
        yield


@contextmanager
def working_on(device: Any, **seat: Any) -> Iterator[None]:
    token = _seat.set(_Seat(device, **seat))
    try:
        with own_settings(), jax.default_device(device):
            yield
    finally:
        _seat.reset(token)


def _split(lengths: Int[np.ndarray, " series"], cells: int, workers: int) -> list[Rows]:
    """Blocks of series of like length, dealt like cards so that costly neighbours part."""
    blocks: list[Rows] = []
    octave = np.log2(np.maximum(lengths, _SHORTEST // 2)).astype(np.int8)
    for value in np.flatnonzero(np.bincount(octave))[::-1]:
        rows = np.flatnonzero(octave == value)
        longest = max(int(lengths[rows].max()), _SHORTEST)
        needed = math.ceil(len(rows) * longest / cells)
        for_every_worker = math.ceil(needed / workers) * workers
        worth_having = len(rows) // _SMALLEST_SHARE
        count = max(needed, min(for_every_worker, worth_having))
        blocks += [rows[start::count] for start in range(min(count, len(rows)))]
    return blocks


def _workers(devices: Sequence[Any]) -> int:
    # On an accelerator one thread prepares while another waits for the device.
    return max(_cores(), len(devices)) if _factor(devices[0]) == 1 else 2 * len(devices)


def blocks_of(
    lengths: Int[np.ndarray, " series"], device: Devices = None, shares: int | None = None
) -> list[Rows]:
    """Blocks that cover every series once: a multiple of `shares`, or of the number of threads."""
    devices = resolve_devices(device)
    cells = BLOCK_CELLS * (1 if _factor(devices[0]) == 1 else _ACCELERATOR_BLOCKS)
    return _split(lengths, cells, shares or _workers(devices))


def map_items(
    work: Callable[[Any], T],
    items: Sequence[Any],
    device: Devices = None,
    compiled: Compiled = False,
) -> Generator[T, None, None]:
    """Run `work` on each item, keeping all cores or devices busy.

    `compiled` tells the work that the job is large enough to repay compiling.
    """
    reuse_freed_arrays()
    devices = resolve_devices(device)
    abandoned = threading.Event()
    workers = _workers(devices)
    free: SimpleQueue[Any] = SimpleQueue()
    for seat in range(workers):
        free.put(devices[seat % len(devices)])

    def run(item: Any) -> T:
        seat = free.get()
        try:
            with working_on(seat, compiled=compiled, abandoned=abandoned):
                return work(item)
        finally:
            free.put(seat)

    pool = ThreadPoolExecutor(workers, thread_name_prefix="inarjax")
    try:
        if min(workers, len(items)) > 1:
            with one_blas_thread():
                yield from pool.map(run, items)
        else:
            yield from map(run, items)
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def map_blocks(
    work: Callable[[Rows], T],
    lengths: Int[np.ndarray, " series"],
    device: Devices = None,
    shares: int | None = None,
    compiled: Compiled = False,
    label: str = "Working",
) -> Generator[tuple[Rows, T], None, None]:
    """`map_items` on `blocks_of` the series. `label` is shown if it takes long."""
    blocks = blocks_of(lengths, device, shares)
    if len(blocks) > _MANY_BLOCKS:
        release_freed_arrays()
    done = 0
    with waiting(label) as advance, closing(map_items(work, blocks, device, compiled)) as results:
        for rows, result in zip(blocks, results, strict=True):
            done += len(rows)
            advance(done, len(lengths))
            yield rows, result
