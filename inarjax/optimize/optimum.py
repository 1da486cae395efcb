"""A block's estimates on the host, with their messages."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Shaped

from inarjax.models.status import Status
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.optimize.peak import Ending, Peak
from inarjax.optimize.space import Space

STOPPED_SHORT = "the search stopped short of a maximum; this is the best point found"
ON_A_WALL = "the maximum is on a kink or a jump, where the support changes in some period"
_SEPARATED = "the covariates separate the periods that have no arrivals from the rest, so "
_ENDINGS = {
    Ending.IMPOSSIBLE: "no starting value gives the data a positive probability",
    Ending.UNBOUNDED: "the likelihood is unbounded with this approximate normalizer, so there is "
    "no fit: use normalizer='exact'",
    Ending.OPTIMIZER_SHORT: "the optimizer stopped short of a maximum; this is its best point",
}


@dataclass
class Optimum:
    """`cov` is zero along whatever was held, and `no_error` marks those parameters."""

    params: Vectors
    llf: Float[np.ndarray, " n"]
    cov: Matrices
    no_error: Bool[np.ndarray, "k n"]
    status: Shaped[np.ndarray, " n"]
    message: Shaped[np.ndarray, " n"]

    @classmethod
    def empty(cls, size: int, count: int) -> Optimum:
        blank = Peak.empty(size, count)
        return cls(*blank[:4], blank.status, np.full(count, "", object))

    def _replace(self, **changes: np.ndarray) -> Optimum:
        return replace(self, **changes)

    @classmethod
    def of(cls, space: Space, peak: Peak) -> Optimum:
        message = np.full(len(peak.llf), "", object)
        if len(rows := np.flatnonzero(peak.status != Status.OK)):
            codes = peak.status | peak.ending << 3 | peak.chart << 6 | peak.edges << 9
            keys = np.vstack([codes[rows], np.packbits(peak.flat[:, rows], axis=0)])
            keys = np.ascontiguousarray(keys.T).view(f"V{keys.itemsize * len(keys)}")
            _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
            texts = [_message(space, peak, row) for row in rows[first]]
            message[rows] = np.array(texts, object)[kind.ravel()]
        return cls(*peak[:4], peak.status, message)


def _message(space: Space, peak: Peak, row: int) -> str:
    if peak.ending[row] in _ENDINGS or peak.status[row] == Status.NOT_CONVERGED:
        return _ENDINGS.get(peak.ending[row], STOPPED_SHORT)
    reasons = [*(edge.message for edge in space.edges[peak.chart[row]]), ON_A_WALL]
    parts = [reason for index, reason in enumerate(reasons) if peak.edges[row] >> index & 1]
    if names := [space.names[index] for index in np.flatnonzero(peak.flat[:, row])]:
        reason = _SEPARATED if peak.ending[row] == Ending.SEPARATED else ""
        parts.append(f"{reason}the likelihood is flat in {', '.join(names)}")
    return "; ".join(dict.fromkeys(parts))
