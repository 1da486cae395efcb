"""Laws that are mixtures over the paths of a common factor.

Given a path, a count or a sum of counts has two independent parts. One descends from the known
counts, with the generating function K(s). The other descends from innovations, so it is infinitely
divisible, and its generating function is exp(Z c(s)), where Z is its mean on that path.

Z is known exactly for every path. The cumulant function c depends on the path only through the
dispersion, which changes slowly. So it is found exactly on a few anchor paths, and interpolated in
Z between them. The paths are put in strata by Z, and within stratum k, of probability p[k], Z is
taken as a gamma variable with the stratum's mean M[k] and variance V[k]. That leaves

    G(s) = K(s) sum over k of p[k] (1 - V[k] / M[k] c[k](s))^(-M[k]^2 / V[k]),

whose cost does not grow with the number of paths. Without movement it is the exact law.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from inarjax.numerics import complex_logs
from inarjax.prediction.batching import batches
from inarjax.prediction.laws.inversion import MAX_MEAN, Laws
from inarjax.runtime.schedule import Rows

OnPaths = Float[np.ndarray, "n paths"]

# By the factor's variance over the count's own: up to which ratio so many strata are enough, and
# the normal deviate beyond which the last begins.
_STRATA = (0.3, 1, 0.0), (2, 5, 1.6), (20, 12, 2.4), (np.inf, 32, 2.7)
_SKEW = 8  # a wide factor needs strata too: so many times its squared relative spread is a ratio
_CELLS_AT_ONCE = 1 << 16


class GivenFactor(NamedTuple):
    """Everything here adds up over series, which are independent given a path.

    Attributes:
        means, variances: Of the known part, and then of the innovations' part on each anchor path.
        able: 0 where their generating functions can be found, and else NaN.
        log_pgfs: Those, for some of the laws, at the points 1 + w.
        on_paths: Gives some laws at a time with their Z, which would not all fit in memory.
    """

    means: Float[np.ndarray, "laws 1+anchors"]
    variances: Float[np.ndarray, "laws 1+anchors"]
    able: Float[np.ndarray, " laws"]
    log_pgfs: Callable[[Rows, np.ndarray], Complex[np.ndarray, "some 1+anchors m"]]
    on_paths: Callable[[], Iterable[tuple[Rows, OnPaths]]] = tuple

    @classmethod
    def unaffected(cls, laws: Laws, mean: np.ndarray) -> GivenFactor:
        def log_pgfs(which: Rows, w: np.ndarray) -> np.ndarray:
            return laws.log_pgf(which, w)[:, None]

        return cls(mean[:, None], laws.variance[:, None], 0 * laws.mean, log_pgfs)


class _Strata(NamedTuple):
    """Of laws that have the same number of them."""

    chances: Float[np.ndarray, " k"]
    mean: Float[np.ndarray, "n k"]
    scale: Float[np.ndarray, "n k"]  # V / M
    blend: Float[np.ndarray, "n k anchors"]  # c, in the anchors' log generating functions

    @classmethod
    def of(cls, kind: int, paths: int, sums: np.ndarray, anchors: np.ndarray) -> _Strata:
        """From `_sums_in_strata`, and Z on the anchor paths."""
        sizes = np.diff(_starts(kind, paths), append=paths)
        mean = (sums[0] / sizes).clip(1e-150)
        scale = np.maximum(sums[1] / sizes / mean - mean, 1e-13 * mean)
        # A path counts in the variance by its size, so that is where to interpolate.
        gaps = np.diff(anchors)[:, None].clip(1e-150)
        beyond = (((mean + scale)[..., None] - anchors[:, None, :-1]) / gaps).clip(0, 1)
        beyond = np.minimum.accumulate(beyond, axis=2)
        blend = -np.diff(beyond, prepend=1, append=0) / anchors[:, None].clip(1e-150)
        return cls(sizes / paths, mean, scale, blend)

    def own_variance(self, anchors: Float[np.ndarray, "n anchors"]) -> Float[np.ndarray, " n"]:
        """The mean of the variance given the path."""
        return (self.mean * (self.blend @ anchors[..., None])[..., 0]) @ self.chances

    def log_pgf(self, rows: Rows, anchors: Complex[np.ndarray, "n anchors m"]) -> np.ndarray:
        scale = self.scale[rows, :, None]
        logs = (-scale * self.blend[rows] @ np.ascontiguousarray(anchors).view(float)).view(complex)
        logs = complex_logs.log1p(logs) * (-self.mean[rows, :, None] / scale)
        if len(self.chances) == 1:
            return logs[:, 0]
        peak = logs.real.max(1)
        return peak + complex_logs.log(self.chances @ complex_logs.exp(logs - peak[:, None]))


def _starts(kind: int, paths: int) -> Rows:
    """Of the strata, among the paths in order of Z."""
    _, count, reach = _STRATA[kind]
    starts = np.r_[0, paths * scipy.special.ndtr(np.linspace(-reach, reach, count - 1))]
    return np.unique(starts.astype(int))


def _sums_in_strata(
    on_paths: OnPaths, own_variance: Float[np.ndarray, " n"]
) -> Iterator[tuple[int, Rows, Float[np.ndarray, "2 some k"]]]:
    """Each kind in `_STRATA` that some of the laws need, with their sums of Z and its square."""
    count = on_paths.shape[1]
    whole = np.stack([on_paths @ np.ones(count), np.vecdot(on_paths, on_paths)])
    average = whole[0] / count
    moving = (whole[1] / count - average**2).clip(0)
    ratio = np.nan_to_num(moving / (own_variance + 1e-300))
    ratio = np.fmax(ratio, np.minimum(_SKEW * moving / (average**2 + 1e-300), _STRATA[2][0]))
    kinds = np.searchsorted([most for most, *_ in _STRATA], ratio)
    for kind in np.unique(kinds).tolist():
        rows = np.flatnonzero(kinds == kind)
        if not kind:
            yield kind, rows, whole[:, rows, None]
            continue
        ordered = on_paths[rows]
        ordered.sort()
        strata = np.split(ordered, _starts(kind, count)[1:], 1)
        sums = [(each.sum(1), np.vecdot(each, each)) for each in strata]
        yield kind, rows, np.stack(sums, 2)


def mixed(
    given: GivenFactor, smooth: bool, lump: float, tol: float
) -> tuple[Laws, Float[np.ndarray, " laws"]]:
    """The laws, and their means, which are known even where their probabilities are not.

    `smooth` and `lump` are those of the laws that they are made from.
    """
    mean, variance = given.means[:, 0].copy(), given.variances[:, 0].copy()
    own_variance = variance + given.variances[:, given.variances.shape[1] // 2]
    pieces = defaultdict(list)
    for laws, on_paths in given.on_paths():
        for kind, rows, sums in _sums_in_strata(on_paths, own_variance[laws]):
            pieces[kind, on_paths.shape[1]].append((laws[rows], sums))
    kinds, places, strata = np.full(len(mean), -1), np.zeros(len(mean), int), {}
    for (kind, paths), own in pieces.items():
        rows = np.concatenate([laws for laws, _ in own])
        sums = np.concatenate([each for _, each in own], 1)
        strata[kind] = _Strata.of(kind, paths, sums, given.means[rows, 1:])
        average, square = sums.sum(2) / paths
        mean[rows] += average
        variance[rows] += (square - average**2).clip(0)
        variance[rows] += strata[kind].own_variance(given.variances[rows, 1:])
        kinds[rows], places[rows] = kind, np.arange(len(rows))
    log_pgfs = given.log_pgfs  # so that the paths need not be kept

    def log_pgf(which: Rows, w: np.ndarray) -> np.ndarray:
        logs = log_pgfs(which, w)
        result = logs[:, 0].copy()
        for kind, own in strata.items():
            some = np.flatnonzero(kinds[which] == kind)
            for batch in batches(np.full(len(some), len(own.chances) * len(w)), _CELLS_AT_ONCE):
                at = some[batch]
                result[at] += own.log_pgf(places[which[at]], logs[at, 1:])
        return result

    inverted = np.where((mean <= MAX_MEAN) & np.isfinite(variance), mean + given.able, np.nan)
    return Laws(inverted, variance, log_pgf, smooth, tol, lump=lump), mean
