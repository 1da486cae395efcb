"""Tables of the number of units that survive thinning, in NumPy and without logs."""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy
from jaxtyping import Float, Int


@cache
def _log_factorials(bits: int) -> Float[np.ndarray, " size"]:
    return scipy.special.gammaln(np.arange(1.0, (1 << bits) + 1))


def binomial(
    units: Int[np.ndarray, "*#batch"], width: int, chance: Float[np.ndarray, "*#batch"]
) -> Float[np.ndarray, "*batch width"]:
    """The probabilities of 0, ..., width - 1 survivors; all 0 where `units` is negative."""
    logs = _log_factorials(int(units.max(initial=width)).bit_length())
    units, chance, kept = units[..., None], chance[..., None], np.arange(width)
    lost = units - kept
    ways = logs.take(units, mode="clip") - logs[kept] - logs.take(lost, mode="clip")
    log_death = np.log1p(-chance)
    log_odds = np.maximum(np.log(chance), -1e4) - log_death  # 0 times log 0 must be 0
    table = kept * log_odds + units * log_death
    table += np.where(lost >= 0, ways, -np.inf)
    return np.exp(table, out=table)


def survivors(
    units: Int[np.ndarray, "lags *batch"], width: int, alphas: Float[np.ndarray, "lags *#batch"]
) -> Float[np.ndarray, "*batch width"]:
    """`binomial` for the sum over several lags."""
    total, *others = (
        binomial(count, width, alpha) for count, alpha in zip(units, alphas, strict=True)
    )
    for other in others:
        padded = np.concatenate([np.zeros_like(total[..., 1:]), total], -1)
        windows = np.lib.stride_tricks.sliding_window_view(padded, width, -1)
        total = np.einsum("...ij,...j->...i", windows, other[..., ::-1].copy())
    return total


def one_more(table: Float[np.ndarray, "*shape"], axis: int = -1) -> Float[np.ndarray, "*shape"]:
    """The change in a pmf when one more unit survives.

    The derivative in alpha of the survivors of l units is l times this for those of l - 1.
    """
    change = -table
    change.swapaxes(0, axis)[1:] += table.swapaxes(0, axis)[:-1]
    return change


def table_sizes(needed: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """The next of 2, 3, 4, 6, 8, 12, ...: few enough sizes for series to share them."""
    power = 2 ** np.ceil(np.log2(np.maximum(needed, 2)))
    return np.where(needed <= 0.75 * power, np.ceil(0.75 * power), power).astype(np.int64)
