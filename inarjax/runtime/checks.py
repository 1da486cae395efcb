"""Whether compiled results can be trusted, and the warnings when a fast way has to be left.

A compiler can be wrong, or be told by a flag to be careless. So at a program's first use a few of
its results are held against NumPy's. After one mismatch no program is used again in this process,
since the others came from the same compiler.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Hashable

_MISMATCH = (
    "a compiled program gave results that NumPy does not confirm, so they were discarded, and "
    "inarjax compiles nothing more in this process. Its results are right, but slower. Look for a "
    "flag in XLA_FLAGS that changes arithmetic, or try another version of JAX"
)

_warned: set[str] = set()
_warning = threading.Lock()
_confirmed: set[Hashable] = set()
_checking = threading.RLock()
_distrust = threading.Event()


def warn_once(what: str, cause: object = None) -> None:
    """Once in a process, whatever the cause."""
    with _warning:
        if what in _warned:
            return
        _warned.add(what)
    text = what if cause is None else f"{what} ({cause!r:.200})"
    warnings.warn(text, RuntimeWarning, stacklevel=2)


def trusted() -> bool:
    return not _distrust.is_set()


def confirmed(use: Hashable, agrees: Callable[[], bool]) -> bool:
    """Whether a program's results may be kept. `agrees` is asked at the first such `use` only.

    Other threads with results of the same program wait for the answer.
    """
    if use not in _confirmed:
        with _checking:
            if trusted() and use not in _confirmed:
                if agrees():
                    _confirmed.add(use)
                else:
                    _distrust.set()
                    warn_once(_MISMATCH)
    return trusted()
