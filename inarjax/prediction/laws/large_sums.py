"""The generating function of a sum of many series, from its first four cumulants.

Inverting a sum takes hundreds of points, and each costs a recursion for every series in it. But
cumulants add, and a sum of many counts depends on little else. So its log is taken as that of two
negative binomials,

    log G(1 + w) = -sum over j of a[j] log(1 - phi[j] w) / phi[j].

The factorial cumulants of that law are k[r + 1] = r! sum of a phi^r, so a and phi are the weights
and nodes of a two-point Gauss rule. The mean and the variance are exact. The next two cumulants are
those that give the exact generating function at one frequency.

By Fourier inversion, no cumulative probability is then wrong by more than

    the integral over t > 0 of |G(exp(it)) - the exact one| dt / (pi t).

That is estimated from a few exact frequencies, and a sum for which it is too large stays exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from inarjax.numerics import complex_logs
from inarjax.prediction.laws.mixtures import GivenFactor
from inarjax.runtime.schedule import Rows

Each = Float[np.ndarray, "n parts"]
Logs = Complex[np.ndarray, "n parts m"]

# These change a result.
ERROR_UNDER_A_FACTOR = 1e-3  # a seventh of the error that 1,000 paths leave in a 95% quantile
MANY_SERIES = 30  # with fewer, the exact sum costs little
# Frequencies, in units of one over the standard deviation. A normal law has e^-8 left at the last.
_LOWEST, _MATCHED, _HIGHEST = 0.8, 1.4, 4.0
_FREQUENCIES = 4
_MOST_LEFT = 0.05  # of |G| at the last of them. With more, they do not show the law's shape.
_ROUNDS = 4  # of matching: each leaves about a tenth of the error of the one before
_LEAST_NODE = 1e-30  # in size, so that it can divide


class _TwoNegativeBinomials(NamedTuple):
    weights: Float[np.ndarray, "2 n parts"]
    nodes: Float[np.ndarray, "2 n parts"]

    @classmethod
    def of(cls, mean: Each, centre: Each, spread: Each, skew: Each) -> _TwoNegativeBinomials:
        """From the mean of phi, and its second and third central moments."""
        middle = np.where(spread > 0, skew / (2 * spread), 0)
        reach = np.sqrt(middle**2 + np.maximum(spread, 0))
        sides = np.array([-1, 1])[:, None, None]
        shares = (1 - sides * np.where(reach > 0, middle / reach, 0)) / 2
        nodes = centre + middle + sides * reach
        return cls(mean * shares, np.where(abs(nodes) > _LEAST_NODE, nodes, _LEAST_NODE))

    def log_pgfs(self, laws: Rows | slice, w: Complex[np.ndarray, "*#n_parts m"]) -> Logs:
        weights, nodes = (each[:, laws, :, None] for each in self)
        return (complex_logs.log1p(-nodes * w) * (-weights / nodes)).sum(0)


def _matched(
    mean: Each, variance: Each, w: Complex[np.ndarray, "n parts"], exact: np.ndarray
) -> _TwoNegativeBinomials:
    """With the `exact` log generating function at w, by Newton's method from one of the two."""
    centre = np.where(mean > 0, variance / mean - 1, 0)
    spread, skew = np.zeros((2, *mean.shape))
    # The derivatives in those two moments, from Taylor's series of -log(1 - phi w) / phi in phi.
    nodes = centre[..., None] + np.array([-2, -1, 0, 1, 2]) * (step := 0.02 / abs(w))[..., None]
    nodes = np.where(abs(nodes) > _LEAST_NODE, nodes, _LEAST_NODE)
    values = complex_logs.log1p(-nodes * w[..., None]) * (-mean[..., None] / nodes)
    by_spread = values @ [0, 1, -2, 1, 0] / (2 * step**2)
    by_skew = values @ [-1, 2, 0, -2, 1] / (12 * step**3)
    determinant = (by_spread.conj() * by_skew).imag
    for _ in range(_ROUNDS):
        found = _TwoNegativeBinomials.of(mean, centre, spread, skew)
        miss = exact - found.log_pgfs(slice(None), w[..., None])[..., 0]
        miss = miss.real + 1j * np.angle(np.exp(1j * miss.imag))  # a log's phase has whole turns
        spread = np.fmax(spread + (miss.conj() * by_skew).imag / determinant, 0)
        skew = np.where(spread > 0, skew + (by_spread.conj() * miss).imag / determinant, 0)
    return _TwoNegativeBinomials.of(mean, centre, spread, skew)


def _on_each_path(parts: np.ndarray) -> np.ndarray:
    """The known part, with that of the innovations on each anchor path if there is any."""
    return parts[:, :1] + parts[:, 1:] if parts.shape[1] > 1 else parts


def _approximation(
    given: GivenFactor, laws: Rows, frequencies: Float[np.ndarray, " m"]
) -> tuple[_TwoNegativeBinomials, Float[np.ndarray, " laws"]]:
    """Also the estimate of its error. The `frequencies` are in geometric steps."""
    w = complex_logs.expm1(1j * frequencies)
    exact, variances = given.log_pgfs(laws, w), given.variances[laws]
    # The known part is matched at the scale of the sum, which is where it matters.
    scales = np.sqrt(_on_each_path(variances))
    scales = np.c_[scales[:, :1], scales][:, -variances.shape[1] :]
    nearest = abs(np.log(frequencies * scales[..., None] / _MATCHED)).argmin(2)
    there = np.take_along_axis(exact, nearest[..., None], 2)[..., 0]
    found = _matched(given.means[laws], variances, w[nearest], there)

    right, ours = (np.exp(_on_each_path(each)) for each in (exact, found.log_pgfs(slice(None), w)))
    # By the rectangle rule in log t. The last term counts twice, for what lies beyond it.
    misses = abs(right - ours)
    error = (misses.sum(2) + misses[..., -1]) * np.log(frequencies[1] / frequencies[0]) / np.pi
    shown = (abs(right[..., -1]) < _MOST_LEFT).all(1) & (found.nodes > -1).all((0, 2))
    return found, np.where(shown, error.max(1), np.inf)


def approximated(given: GivenFactor, large: Bool[np.ndarray, " laws"], error: float) -> GivenFactor:
    """For those of the `large` sums whose probabilities then have no more than this `error`."""
    spreads = np.sqrt(_on_each_path(given.variances))
    # A narrower law would need frequencies of nearly half a turn, where it shows its lattice.
    laws = np.flatnonzero(large & (spreads.min(1) > _HIGHEST) & np.isfinite(given.able))
    laws = laws[np.isfinite(spreads[laws]).all(1)]
    # Rounded to half octaves, so that like sums are evaluated together.
    ends = np.stack([_LOWEST / spreads[laws].max(1), _HIGHEST / spreads[laws].min(1)], 1)
    ranges, kinds = np.unique(2 ** (np.ceil(2 * np.log2(ends)) / 2), axis=0, return_inverse=True)
    found = _TwoNegativeBinomials(*np.ones((2, 2, *given.means.shape)))
    suited = np.zeros(len(large), bool)
    for kind, (lowest, highest) in enumerate(ranges):
        some = laws[kinds == kind]
        own, errors = _approximation(given, some, np.geomspace(lowest, highest, _FREQUENCIES))
        found.weights[:, some], found.nodes[:, some] = own
        suited[some] = errors <= error
    exact = given.log_pgfs

    def log_pgfs(which: Rows, w: np.ndarray) -> Logs:
        result = found.log_pgfs(which, w)
        if (rest := ~suited[which]).any():
            result[rest] = exact(which[rest], w)
        return result

    return given._replace(log_pgfs=log_pgfs) if suited.any() else given
