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

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from inarjax.numerics import complex_logs
from inarjax.prediction.batching import batches
from inarjax.prediction.laws.inversion import MAX_MEAN, Laws
from inarjax.runtime.schedule import Rows

# By the factor's variance over the count's own: up to which ratio so many strata are enough, and
# the normal deviate beyond which the last begins.
_STRATA = (0.3, 1, 0.0), (2, 5, 1.6), (20, 12, 2.4), (np.inf, 32, 2.7)
_SKEW = 8  # a wide factor needs strata too: so many times its squared relative spread is a ratio
_CELLS_AT_ONCE = 1 << 16


class GivenFactor(NamedTuple):
    """Everything here adds up over series, which are independent given a path.

    Attributes:
        means, variances: Of the known part, and then of the innovations' part on each anchor path.
        on_paths: Z.
        log_pgfs: Of the same parts, for some of the laws, at the points 1 + w.
        able: 0 where those can be found, and else NaN.
    """

    means: Float[np.ndarray, "laws 1+anchors"]
    variances: Float[np.ndarray, "laws 1+anchors"]
    on_paths: Float[np.ndarray, "laws paths"]
    able: Float[np.ndarray, " laws"]
    log_pgfs: Callable[[Rows, np.ndarray], Complex[np.ndarray, "some 1+anchors m"]]

    @classmethod
    def unaffected(cls, laws: Laws, mean: np.ndarray) -> GivenFactor:
        def log_pgfs(which: Rows, w: np.ndarray) -> np.ndarray:
            return laws.log_pgf(which, w)[:, None]

        nothing = np.zeros((len(mean), 0))
        return cls(mean[:, None], laws.variance[:, None], nothing, 0 * laws.mean, log_pgfs)


class _Strata(NamedTuple):
    """Of laws that have the same number of them."""

    chances: Float[np.ndarray, " k"]
    mean: Float[np.ndarray, "n k"]
    scale: Float[np.ndarray, "n k"]  # V / M
    blend: Float[np.ndarray, "n k anchors"]  # c, in the anchors' log generating functions

    @classmethod
    def of(cls, on_paths: np.ndarray, anchors: np.ndarray, count: int, reach: float) -> _Strata:
        """`on_paths` is sorted in place."""
        paths = on_paths.shape[1]
        starts = np.r_[0, paths * scipy.special.ndtr(np.linspace(-reach, reach, count - 1))]
        starts = np.unique(starts.astype(int))
        sizes = np.diff(starts, append=paths)
        if reach:
            on_paths.sort()
        each = np.split(on_paths, starts[1:], 1)
        mean = (np.stack([part.sum(1) for part in each], 1) / sizes).clip(1e-150)
        scale = np.stack([np.vecdot(part, part) for part in each], 1) / sizes / mean - mean
        scale = np.maximum(scale, 1e-13 * mean)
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


def mixed(
    given: GivenFactor, parts: Sequence[Laws], tol: float
) -> tuple[Laws, Float[np.ndarray, " laws"]]:
    """The laws, and their means, which are known even where their probabilities are not.

    They are as smooth as the laws of their `parts`.
    """
    mean, variance = given.means[:, 0].copy(), given.variances[:, 0].copy()
    kinds, places, strata = np.zeros(len(mean), int), np.zeros(len(mean), int), {}
    if given.on_paths.size:
        paths, middle = given.on_paths, given.variances.shape[1] // 2
        average = paths.mean(1)
        moving = (np.vecdot(paths, paths) / paths.shape[1] - average**2).clip(0)
        ratio = np.nan_to_num(moving / (variance + given.variances[:, middle] + 1e-300))
        ratio = np.fmax(ratio, np.minimum(_SKEW * moving / (average**2 + 1e-300), _STRATA[2][0]))
        kinds = np.searchsorted([most for most, *_ in _STRATA], ratio)
        mean += average
        for kind in np.unique(kinds).tolist():
            rows = np.flatnonzero(kinds == kind)
            strata[kind] = _Strata.of(paths[rows], given.means[rows, 1:], *_STRATA[kind][1:])
            variance[rows] += moving[rows] + strata[kind].own_variance(given.variances[rows, 1:])
            places[rows] = np.arange(len(rows))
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
    smooth = all(each.smooth for each in parts)
    lump = max((np.max(each.lump) for each in parts), default=0.0)
    return Laws(inverted, variance, log_pgf, smooth, tol, lump=lump), mean
