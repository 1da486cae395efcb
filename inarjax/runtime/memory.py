"""How glibc's allocator treats the arrays of a large job. With any other, this does nothing."""

from __future__ import annotations

import ctypes
import mmap
from contextlib import suppress
from pathlib import Path

import numpy as np

# These change only speed and memory.
_REUSED_BYTES = 31 << 20  # just below the most that glibc learns to reuse
_LARGE_PROCESS = 3 << 29  # bytes. In a smaller one, fetching the pages again is not worth it.


def reuse_freed_arrays() -> None:
    """glibc takes fresh pages for each array that is larger than any that it has yet freed.

    Those take several times as long to fill. So this frees a large one, which it never touches.
    """
    np.empty(_REUSED_BYTES, np.uint8)


def release_freed_arrays() -> None:
    """Between the stages of a job. Each thread's heap would keep them for itself."""
    with suppress(OSError, AttributeError):
        resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
        if resident_pages * mmap.PAGESIZE > _LARGE_PROCESS:
            ctypes.CDLL(None).malloc_trim(0)
