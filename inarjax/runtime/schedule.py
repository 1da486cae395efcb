"""Where and in what pieces the work runs: blocks of series on threads, rows on devices."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from inarjax.errors import InputError

T = TypeVar("T")
Rows = Int[np.ndarray, " rows"]
Devices = Any  # None, a platform's name, one jax.Device or several

_BLOCK_CELLS = 1_000_000  # observations in a block: enough to hide the cost of Python
_SMALLEST_SHARE = 16  # fewer series than this are not worth a thread
# CPU chunks are sized for the cache. An accelerator needs far more rows to fill it.
ACCELERATOR_FACTOR = 64
_TILES_IN_A_CALL = 48

_chunk_factor: ContextVar[int] = ContextVar("chunk_factor", default=1)


def resolve_devices(device: Devices) -> list[Any]:
    if device is None:
        return jax.local_devices()
    if isinstance(device, str):
        try:
            return jax.local_devices(backend=device)
        except RuntimeError:
            found = ", ".join(sorted({each.platform for each in jax.local_devices()}))
            raise InputError(f"device={device!r} is not available; JAX has: {found}") from None
    devices = list(device) if isinstance(device, Sequence) else [device]
    if not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise InputError(f"device must be a platform such as 'cpu', or JAX devices, not {device!r}")
    return devices


def _factor(device: Any) -> int:
    return 1 if device.platform == "cpu" else ACCELERATOR_FACTOR


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _working_on(device: Any) -> Iterator[None]:
    """Float64 and the device, for this thread only. Kernels make NaN and -inf on purpose."""
    token = _chunk_factor.set(_factor(device))
    try:
        with (
            jax.enable_x64(True),
            jax.default_device(device),
            jax.debug_nans(False),
            jax.debug_infs(False),
            np.errstate(all="ignore"),
        ):
            yield
    finally:
        _chunk_factor.reset(token)


def _split(lengths: Int[np.ndarray, " series"], cells: int, workers: int) -> list[Rows]:
    """Blocks of series of like length, dealt like cards so that costly neighbours part."""
    blocks: list[Rows] = []
    octave = np.log2(np.maximum(lengths, 32)).astype(np.int8)
    for value in np.flatnonzero(np.bincount(octave))[::-1]:
        rows = np.flatnonzero(octave == value)
        needed = -(-len(rows) * max(int(lengths[rows].max()), 64) // cells)
        count = max(min(-(-needed // workers) * workers, len(rows) // _SMALLEST_SHARE), needed)
        blocks += [rows[start::count] for start in range(min(count, len(rows)))]
    return blocks


def map_blocks(
    work: Callable[[Rows], T],
    lengths: Int[np.ndarray, " series"],
    device: Devices = None,
    shares: int | None = None,
) -> Iterator[tuple[Rows, T]]:
    """Run `work` on blocks that cover every series once, keeping all cores or devices busy.

    The number of blocks is a multiple of `shares`, by default the number of threads.
    """
    devices = resolve_devices(device)
    on_cpu = devices[0].platform == "cpu"
    # On an accelerator one thread prepares while another waits for the device.
    workers = max(_cores(), len(devices)) if on_cpu else 2 * len(devices)
    blocks = _split(lengths, _BLOCK_CELLS * (1 if on_cpu else 8), shares or workers)
    free: SimpleQueue[Any] = SimpleQueue()
    for seat in range(workers):
        free.put(devices[seat % len(devices)])

    def run(rows: Rows) -> tuple[Rows, T]:
        seat = free.get()
        try:
            with _working_on(seat):
                return rows, work(rows)
        finally:
            free.put(seat)

    if len(blocks) == 1:
        yield run(blocks[0])
        return
    pool = ThreadPoolExecutor(workers, thread_name_prefix="inarjax")
    try:
        yield from pool.map(run, blocks)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@cache
def _stored(make: Callable[[int], np.ndarray], size: int, device: Any) -> Array:
    with jax.enable_x64(True):
        return jax.device_put(make(size), device)


def on_device(make: Callable[[int], np.ndarray], size: int) -> Array:
    """A constant table, copied to this thread's device only once."""
    return _stored(make, size, jax.config.jax_default_device)  # type: ignore[attr-defined]


def in_chunks(kernel: Callable[..., Array], chunk: int, *arrays: np.ndarray) -> np.ndarray:
    """Apply a jitted kernel to any number of rows, at least one, through one compiled shape."""
    chunk *= _chunk_factor.get()
    count = len(arrays[0])

    def piece(array: np.ndarray, start: int) -> np.ndarray:
        if start + chunk <= count:
            return array[start : start + chunk]
        return array[start:].take(np.arange(chunk), axis=0, mode="clip")

    with jax.enable_x64(True):
        parts = [
            np.asarray(kernel(*(piece(array, start) for array in arrays)))
            for start in range(0, count, chunk)
        ]
    return np.concatenate(parts)[:count]


@partial(jax.jit, static_argnums=(0, 1, 2))
def tile_loop(
    kernel: Callable[..., Array],
    static: tuple[Hashable, ...],
    tile: int,
    tiles: Int[Array, ""],
    shared: tuple[Array, ...],
    arrays: tuple[Array, ...],
) -> Array:
    def pieces(index: Array | int) -> tuple[Array, ...]:
        return tuple(lax.dynamic_slice_in_dim(array, index * tile, tile) for array in arrays)

    # Each step fetches the next one's rows. Otherwise XLA fuses the slicing into every loop of
    # the kernel, and cannot vectorise them.
    def step(
        index: Array, state: tuple[Array, tuple[Array, ...]]
    ) -> tuple[Array, tuple[Array, ...]]:
        found = kernel(*static, *shared, *state[1])
        return lax.dynamic_update_slice_in_dim(state[0], found, index * tile, 0), pieces(index + 1)

    first = pieces(0)
    one = jax.eval_shape(partial(kernel, *static), *shared, *first)
    results = jnp.zeros((len(arrays[0]), *one.shape[1:]), one.dtype)
    return lax.fori_loop(0, tiles, step, (results, first))[0]


def in_tiles(
    kernel: Callable[..., Array],
    static: tuple[Hashable, ...],
    tile: int,
    *arrays: np.ndarray,
    shared: tuple[Array, ...] = (),
) -> np.ndarray:
    """Like `in_chunks`, for the kernels where the time goes: kernel(*static, *shared, *rows).

    One call loops over as many tiles as there is work for. A tile's scratch memory stays in the
    cache, a call's overhead is spread over many tiles, and a few rows cost only one.
    """
    tile *= _chunk_factor.get()
    count, chunk, parts = len(arrays[0]), tile * _TILES_IN_A_CALL, []
    with jax.enable_x64(True):
        for start in range(0, count, chunk):
            rows = min(count - start, chunk)
            tiles, pieces = -(-rows // tile), [array[start : start + rows] for array in arrays]
            for index, piece in enumerate(pieces if rows < chunk else ()):
                pieces[index] = padded = np.zeros((chunk, *piece.shape[1:]), piece.dtype)
                padded[:rows], padded[rows : tiles * tile] = piece, piece[-1]
            parts.append(np.asarray(tile_loop(kernel, static, tile, tiles, shared, tuple(pieces))))
    return np.concatenate(parts)[:count]
