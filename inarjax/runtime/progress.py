"""A line on standard error that says what a long wait is for, in a terminal or a notebook."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

Progress = Callable[[int, int], None]  # parts done, parts in all

_PATIENCE = 1.5  # seconds before a wait is shown
_TICK = 0.25  # and between redrawings
_BAR = 20  # characters

_hidden: ContextVar[bool] = ContextVar("hidden", default=False)


@contextmanager
def hidden(hide: bool = True) -> Iterator[None]:
    token = _hidden.set(hide or _hidden.get())
    try:
        yield
    finally:
        _hidden.reset(token)


def _is_watched() -> bool:
    if _hidden.get() or os.environ.get("INARJAX_PROGRESS") == "off":
        return False
    if threading.current_thread() is not threading.main_thread() or sys.stderr is None:
        return False
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


@contextmanager
def waiting(label: str) -> Iterator[Progress]:
    """Show `label` and the time taken, if the block lasts. The outermost of several is shown."""
    if not _is_watched():
        yield lambda done, total: None
        return
    over = threading.Event()
    stream = sys.stderr
    start = time.monotonic()
    share = [0, 0]  # parts done, and in all

    def show() -> None:
        width = 0
        with suppress(OSError, ValueError):
            while not over.wait(_TICK if width else _PATIENCE):
                done, total = share
                filled = _BAR * done // max(total, 1)
                bar = f" [{'#' * filled:<{_BAR}}] {done / total:4.0%}" if done else ""
                line = f"{label}{bar} {time.monotonic() - start:.0f} s"
                print(f"\r{line:<{width}}", end="", file=stream, flush=True)
                width = max(width, len(line))
            if width:
                print(f"\r{'':<{width}}\r", end="", file=stream, flush=True)

    def advance(done: int, total: int) -> None:
        share[:] = done, total

    display = threading.Thread(target=show, name="inarjax-progress", daemon=True)
    display.start()
    try:
        with hidden():
            yield advance
    finally:
        over.set()
        display.join()
