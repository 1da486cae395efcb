"""How a series' fit ended."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from inarjax.errors import FitWarning, InputError
from inarjax.panels.panel import Panel


class Status(IntEnum):
    """Results give these as lower-case text. Up to NOT_CONVERGED there is a model to use."""

    OK = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    NOT_CONVERGED = 3
    INADMISSIBLE = 4
    CONSTANT = 5
    TOO_SHORT = 6
    INVALID = 7


STATUS_NAMES = np.array([status.name.lower() for status in Status], object)


def tally(status: np.ndarray) -> str:
    """Such as "70 series (61 ok, 9 boundary)"."""
    counts = np.bincount(status, minlength=len(Status))
    parts = [f"{count:,} {name}" for name, count in zip(STATUS_NAMES, counts, strict=True) if count]
    return f"{len(status):,} series ({', '.join(parts)})"


def announce(panel: Panel, status: np.ndarray, message: np.ndarray) -> None:
    """Raise if every series is invalid; otherwise warn once if any is not ok."""
    if (status == Status.INVALID).all():
        which = "the series is" if len(panel) == 1 else f"every series is, like {panel.name(0)!r},"
        raise InputError(f"{which} invalid: {message[0]}")
    if (status != Status.OK).any():
        detail = message[0] if panel.single else "each has a status and a message"
        if len(panel) > panel.shape[1] and (status >= Status.CONSTANT).all():
            detail += ". Is the array transposed? Time is its last axis"
        warnings.warn(f"{tally(status)}: {detail}", FitWarning, stacklevel=3)


def warn_of(what: str, total: int, counts: Mapping[str, int | np.integer], detail: str) -> None:
    """One warning, such as "forecasts of 70 series (2 missing): ...", if any count is positive."""
    if parts := [f"{count:,} {name}" for name, count in counts.items() if count]:
        # The warning points at the caller's line, however deep in the package it arose.
        level, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").startswith("inarjax."):
            level, frame = level + 1, frame.f_back
        text = f"{what} of {total:,} series ({', '.join(parts)}): {detail}"
        warnings.warn(text, FitWarning, stacklevel=level)
