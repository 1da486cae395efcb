"""The largest results that are computed, so that a slip of the keyboard is refused at once."""

from __future__ import annotations

import math

from inarjax.errors import InputError

# Periods, where no stationary law is known. A memory of 0.98 leaves a billionth of the start.
RUN_IN = 1000
MAX_LENGTH = MAX_SERIES = 100_000_000
MAX_CELLS = 2_000_000_000  # 16 GB


def check_cells(what: str, *shape: int) -> None:
    if math.prod(shape) > MAX_CELLS:
        sides = " x ".join(f"{side:,}" for side in shape)
        raise InputError(f"{what} would hold {sides} numbers, above the limit of {MAX_CELLS:,}")
