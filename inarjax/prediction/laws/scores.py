"""How observed counts sit in their distributions, without a table of the tail.

The Brier score is 1 - 2 P(y) + P(X = X'), and the ranked probability score is
E|X - y| - E|X - X'| / 2, for an independent copy X'. The terms in y need the counts up to y. Those
in X' are integrals of the generating function's squared modulus around the unit circle.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from inarjax.prediction.laws.inversion import Laws, Values
from inarjax.prediction.laws.windows import CDF, PMF, SUMMED_CDF
from inarjax.runtime.schedule import Rows

_MOST_NODES = 1 << 14
_CELLS_AT_ONCE = 1 << 18
_SETTLED = 1e-6  # doubling the nodes about squares the error


class Scores(NamedTuple):
    probability: Values  # P(X = count)
    below: Values  # P(X < count)
    tail: Values  # P(X >= count)
    brier: Values  # the sum over k of (P(X = k) - [count = k])^2
    rps: Values  # the sum over k of (P(X <= k) - [count <= k])^2


@cache
def _rule(octaves: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes t = tan(angle / 2) and weights, for an integral over t > 0.

    Jacobi's sc spaces them evenly in log t between 2^-octaves and 1, and keeps the integrand
    periodic, so that the midpoint rule converges geometrically.
    """
    finest = 2.0**-octaves
    step = scipy.special.ellipkm1(finest**2) / count
    sn, cn, dn, _ = scipy.special.ellipj(step * (np.arange(count // 2) + 0.5), 1 - finest**2)
    nodes, relative = finest * sn / cn, step * dn / (sn * cn)
    nodes = np.r_[nodes, finest / nodes[::-1]]
    return nodes, nodes * np.r_[relative, relative[::-1]]


def _integrals(laws: Laws, which: Rows, octaves: int, count: int) -> Float[np.ndarray, "2 n"]:
    t, weights = _rule(octaves, count)
    w, parts = -2 * t * (t + 1j) / (1 + t * t), []
    for some in np.array_split(which, -(-len(which) * count // _CELLS_AT_ONCE)):
        logs = 2 * laws.log_pgf(some, w).real
        parts.append(
            [np.exp(logs) @ (2 * weights / (1 + t * t)), -np.expm1(logs) @ (weights / t**2)]
        )
    return np.hstack(parts) / np.pi


def _against_a_copy(laws: Laws, which: Rows) -> Float[np.ndarray, "2 n"]:
    """P(X = X') and E|X - X'|."""
    mean, variance = laws.mean[which], laws.variance[which]
    result = np.where(laws.certain[which], [[1.0], [0.0]], np.nan)
    asked = ~np.isnan(mean) & ~laws.certain[which]
    # A heavy tail reaches about as far as the dispersion index.
    reach = np.where(asked, np.maximum(np.sqrt(variance), variance / mean), 1)
    octaves = 2 * np.ceil(np.log2(np.maximum(reach, 1)) / 2).astype(int) + 1
    for octave in np.unique(octaves[asked]).tolist():
        rows, count = np.flatnonzero(asked & (octaves == octave)), 2 * octave + 6
        rough = _integrals(laws, which[rows], octave, count)
        while len(rows) and (count := 2 * count) <= _MOST_NODES:
            fine = _integrals(laws, which[rows], octave, count)
            settled = (np.abs(fine - rough) <= _SETTLED * fine + 1e-12).all(0)
            result[:, rows[settled]] = fine[:, settled]
            rows, rough = rows[~settled], fine[:, ~settled]
    return result


def scores(laws: Laws, which: Rows, counts: Values) -> Scores:
    probability, cdf, summed = laws.cumulated(which, counts, (PMF, CDF, SUMMED_CDF))
    seen = ~np.isnan(probability)
    distinct, index = np.unique(which[seen], return_inverse=True)
    tie, gap = np.full((2, len(counts)), np.nan)
    tie[seen], gap[seen] = _against_a_copy(laws, distinct)[:, index]
    below = np.clip(cdf - probability, 0, 1)
    distance = laws.mean[which] - counts + 2 * (summed - cdf)
    brier, rps = np.maximum([1 - 2 * probability + tie, distance - gap / 2], 0)
    return Scores(np.minimum(probability, 1), below, 1 - below, brier, rps)
