"""A block's estimates on the host, with their messages."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Shaped

from inarjax.models.status import Status
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.optimize.local_maximum import Ending, LocalMaximum
from inarjax.optimize.space import Space

STOPPED_SHORT = "the search stopped short of a maximum; this is the best point found"
ON_A_DISCONTINUITY = "the maximum is on a kink or a jump, where the support changes in some period"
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
        blank = LocalMaximum.empty(size, count)
        return cls(*blank[:4], blank.status, np.full(count, "", object))

    def _replace(self, **changes: np.ndarray) -> Optimum:
        return replace(self, **changes)

    def put(self, rows: Shaped[np.ndarray, " m"], other: Optimum) -> None:
        for name, values in vars(other).items():
            getattr(self, name)[..., rows] = values

    def with_fixed(self, at: int, value: float) -> Optimum:
        """With one more parameter in this place, which was held at this value."""
        return replace(
            self,
            params=np.insert(self.params, at, np.where(np.isnan(self.llf), np.nan, value), 0),
            cov=np.insert(np.insert(self.cov, at, 0, 0), at, 0, 1),
            no_error=np.insert(self.no_error, at, True, 0),
        )

    @classmethod
    def of(cls, space: Space, found: LocalMaximum) -> Optimum:
        message = np.full(len(found.llf), "", object)
        if len(rows := np.flatnonzero(found.status != Status.OK)):
            codes = found.status | found.ending << 3 | found.chart << 6 | found.edges << 9
            keys = np.vstack([codes[rows], np.packbits(found.flat[:, rows], axis=0)])
            keys = np.ascontiguousarray(keys.T).view(f"V{keys.itemsize * len(keys)}")
            _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
            texts = [_message(space, found, row) for row in rows[first]]
            message[rows] = np.array(texts, object)[kind.ravel()]
        return cls(*found[:4], found.status, message)


def _message(space: Space, found: LocalMaximum, row: int) -> str:
    if found.ending[row] in _ENDINGS or found.status[row] == Status.NOT_CONVERGED:
        return _ENDINGS.get(found.ending[row], STOPPED_SHORT)
    reasons = [*(edge.message for edge in space.edges[found.chart[row]]), ON_A_DISCONTINUITY]
    parts = [reason for index, reason in enumerate(reasons) if found.edges[row] >> index & 1]
    if names := [space.names[index] for index in np.flatnonzero(found.flat[:, row])]:
        reason = _SEPARATED if found.ending[row] == Ending.SEPARATED else ""
        parts.append(f"{reason}the likelihood is flat in {', '.join(names)}")
    return "; ".join(dict.fromkeys(parts))
