"""Empirical Bayes for normal priors, on a quadratic model of each lane's log-likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.numerics import linalg
from inarjax.numerics.linalg import Vectors

Stack = Float[np.ndarray, "n k k"]  # each matrix lies together in memory, as BLAS needs

# These change a result.
# The standard deviations that a prior may have: 0, then 0.002 to 8 in steps of a fifth.
SPREADS = np.r_[0, 2.0 ** np.arange(-9, 3.1, 0.25)]
_FIRST_SPREAD = 0.125  # the most that a spread of 0 may become, as no factor would move it
_TRUSTED = 2.0  # how far from where it was made a quadratic model is believed
_MOST_WIDENING = 4  # a posterior variance so many times the prior's comes from a wrong curvature
_WORTH_A_MOVE = 0.3  # in the evidence. Less is within Laplace's error, and would never settle.
# That error adds up over the series. In a large panel a spread would go back and forth within it,
# at the cost of a Newton step each time.
_ERROR_OF_A_SERIES = 0.005
_WORTH_A_SPREAD = 1.0  # the price of having any, as in AIC


def times(matrices: Float[np.ndarray, "n m k"], vectors: Vectors) -> Float[np.ndarray, "m n"]:
    return (matrices @ np.ascontiguousarray(vectors.T)[..., None])[..., 0].T


class Posterior(NamedTuple):
    """Of deviations d from the centre, whose log-likelihood is g.d - d'Hd / 2.

    Attributes:
        varying: The coordinates whose prior has any spread. `cov` is for those.
        response: cov H, which is minus the derivative of their mode in the centre.
        information: H, but with its curvature turned where it would outweigh the prior's.
        log_volume: Relative to the prior's.
    """

    varying: Int[np.ndarray, " v"]
    cov: Float[np.ndarray, "n v v"]
    response: Float[np.ndarray, "n v k"]
    information: Stack
    log_volume: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, information: Stack, spreads: Vectors) -> Posterior:
        """cov = S (I + S H S)^-1 S, where S has the spreads on its diagonal."""
        varying = np.flatnonzero(spreads.any(1))
        own = np.ascontiguousarray(spreads[varying].T)
        scale = own[:, :, None] * own[:, None]
        rows = information.take(varying, 1)
        scaled = rows.take(varying, 2) * scale
        inverse, pivots = linalg.invert_stack(scaled + np.eye(len(varying)))
        sound = (pivots > 0) & (inverse.diagonal(0, 1, 2) < _MOST_WIDENING)
        if len(unsound := np.flatnonzero(~sound.all(1))):
            # These take the absolute values of their eigenvalues.
            values, vectors = np.linalg.eigh(scaled[unsound])
            values = abs(values)[:, None]
            transposed = vectors.swapaxes(1, 2)
            inverse[unsound] = vectors / (1 + values) @ transposed
            pivots[unsound] = 1 + values[:, 0]
            information = information.copy()
            positive = vectors * values @ transposed
            information[np.ix_(unsound, varying, varying)] = positive / scale[unsound]
            rows[unsound] = information[np.ix_(unsound, varying)]
        cov = inverse * scale
        return cls(varying, cov, cov @ rows, information, -np.log(pivots).sum(1) / 2)

    def mode(self, gradient: Vectors) -> Vectors:
        found = np.zeros_like(gradient)
        found[self.varying] = times(self.cov, gradient[self.varying])
        return found

    def schur_gradient(self, gradient: Vectors) -> Vectors:
        """Of the profile in the centre: g - H (H + P)^-1 g, with P the prior's precision."""
        return gradient - times(self.response.swapaxes(1, 2), gradient[self.varying])

    @property
    def schur_information(self) -> Stack:
        explained = self.response.swapaxes(1, 2) @ self.information.take(self.varying, 1)
        return np.subtract(self.information, explained, out=explained)

    def total_cov(self, centre_cov: Stack) -> Stack:
        """Of the centre plus the deviations."""
        follow = np.tile(np.eye(centre_cov.shape[1]), (len(centre_cov), 1, 1))
        follow[:, self.varying] -= self.response
        total = follow @ centre_cov @ follow.swapaxes(1, 2)
        total[:, self.varying[:, None], self.varying] += self.cov
        return total

    def evidence(
        self, gradient: Vectors, spreads: Vectors, at: Vectors, which: Int[np.ndarray, " m"]
    ) -> Float[np.ndarray, "m spreads n"]:
        """The marginal log-likelihood if one of the coordinates `which` had each of `SPREADS`.

        Up to a constant it is (q^2 v / (1 + s v) - log(1 + s v)) / 2 for the variance v, where s
        and q are the coordinate's information and score with the others integrated out (Tipping and
        Faul, 2003). The quadratic model was made `at` these deviations.
        """
        explained = np.einsum("nvk,nvk->nk", self.response, self.information.take(self.varying, 1))
        s = (self.information.diagonal(0, 1, 2) - explained).T[which]
        q = self.schur_gradient(gradient)[which]
        # So far the coordinate's own prior is in both.
        without_prior = 1 / (1 - s * spreads[which] ** 2).clip(1e-12)
        s, q = s * without_prior, q * without_prior
        # A likelihood that is nearly linear there is bent, so that its peak is not too far away.
        slope = q - s * at[which]
        s = np.maximum(s, abs(slope) / _TRUSTED)
        q = slope + s * at[which]
        variances = SPREADS[:, None].astype(np.float32) ** 2  # enough digits for a choice
        ratio = s[:, None].astype(np.float32) * variances
        return ((q[:, None] ** 2 * variances) / (1 + ratio) - np.log1p(ratio)) / 2


def best_spreads(
    evidence: Float[np.ndarray, "k spreads"],
    bands: Int[np.ndarray, " k"],
    now: Float[np.ndarray, " k"],
    reach: float,
    series: int = 1,
) -> Float[np.ndarray, " k"]:
    """One for each band of coordinates. It stays as it is unless another is clearly better.

    It may grow by a factor `reach`, shrink by the square of that, or become 0. The `evidence` is a
    sum over so many `series`.
    """
    found = now.copy()
    for band in np.unique(bands):
        members = np.flatnonzero(bands == band)
        spread = now[members[0]]
        most = spread * reach if spread else _FIRST_SPREAD
        least = spread / reach**2
        allowed = ((least <= SPREADS) & (most >= SPREADS)) | (SPREADS == 0)
        total = np.where(allowed, evidence[members].sum(0), -np.inf)
        total[0] += _WORTH_A_SPREAD
        present = total[abs(SPREADS - spread).argmin()]
        best = SPREADS[total.argmax()]
        error = _ERROR_OF_A_SERIES * series if best and spread else 0
        if total.max() > present + max(_WORTH_A_MOVE, error):
            found[members] = best
    return found
