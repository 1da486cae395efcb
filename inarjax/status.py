"""How a series' fit ended."""

from __future__ import annotations

from enum import IntEnum

import numpy as np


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
