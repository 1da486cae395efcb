"""Empirical Bayes for normal priors, on a quadratic model of each lane's log-likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.numerics import linalg
from inarjax.numerics.linalg import Matrices, Vectors

SPREADS = np.r_[0, 2.0 ** np.arange(-9, 3.1, 0.25)]  # the standard deviations that a prior may have
_FIRST_SPREAD = 0.125
_TRUSTED = 2.0  # how far from where it was made a quadratic model is believed
# In the marginal log-likelihood. The second is the price of having any spread, as in AIC.
_WORTH_A_MOVE, _WORTH_A_SPREAD = 0.3, 1.0


class Posterior(NamedTuple):
    """Of deviations d from the centre, whose log-likelihood is g.d - d'Hd / 2.

    Attributes:
        varying: The coordinates whose prior has any spread. `cov` is for those.
        response: H cov, which is minus the derivative of their mode in the centre.
        information: H, but with its curvature turned where it would outweigh the prior's.
    """

    varying: Int[np.ndarray, " v"]
    cov: Float[np.ndarray, "v v n"]
    response: Float[np.ndarray, "k v n"]
    information: Matrices

    @classmethod
    def of(cls, information: Matrices, spreads: Vectors) -> Posterior:
        varying = np.flatnonzero(spreads.any(1))
        own, scale = np.ix_(varying, varying), linalg.outer(spreads[varying], spreads[varying])
        unit, scaled = linalg.identity(len(varying)), information[own] * scale
        inverse, definite = linalg.invert(unit + scaled) if len(varying) else (scale, True)
        if len(weak := np.flatnonzero(~(definite & (linalg.diagonal(inverse) < 4).all(0)))):
            values, vectors = np.linalg.eigh(scaled[..., weak].T)
            turned, information = vectors.swapaxes(1, 2), information.copy()
            inverse[..., weak] = (vectors / (1 + abs(values))[:, None] @ turned).T
            positive = (vectors * abs(values)[:, None] @ turned).T
            information[np.ix_(varying, varying, weak)] = positive / scale[..., weak]
        cov = inverse * scale
        return cls(varying, cov, linalg.products(information[:, varying], cov), information)

    def mode(self, gradient: Vectors) -> Vectors:
        found = np.zeros_like(gradient)
        found[self.varying] = linalg.apply(self.cov, gradient[self.varying])
        return found

    def schur_gradient(self, gradient: Vectors) -> Vectors:
        """Of the profile in the centre: g - H (H + P)^-1 g, with P the prior's precision."""
        return gradient - linalg.apply(self.response, gradient[self.varying])

    @property
    def schur_information(self) -> Matrices:
        return self.information - linalg.products(self.response, self.information[:, self.varying])

    def total_cov(self, centre_cov: Matrices) -> Matrices:
        """Of the centre plus the deviations."""
        follow = np.repeat(linalg.identity(len(centre_cov)), centre_cov.shape[-1], -1)
        follow[self.varying] -= self.response.swapaxes(0, 1)
        total = linalg.products(linalg.products(follow, centre_cov), follow)
        total[np.ix_(self.varying, self.varying)] += self.cov
        return total

    def log_volume(self, spreads: Vectors) -> Float[np.ndarray, " n"]:
        """Relative to the prior's."""
        scale = spreads[self.varying]
        return np.linalg.slogdet((self.cov / linalg.outer(scale, scale)).T)[1] / 2

    def evidence(
        self, gradient: Vectors, spreads: Vectors, at: Vectors, which: Int[np.ndarray, " m"]
    ) -> Float[np.ndarray, "m spreads n"]:
        """The marginal log-likelihood if one of the coordinates `which` had each of `SPREADS`.

        The quadratic model was made `at` these deviations. See Tipping and Faul (2003).
        """
        followed = (self.response * self.information[:, self.varying]).sum(1)
        precision = (linalg.diagonal(self.information) - followed)[which]
        alone = 1 / (1 - precision * spreads[which] ** 2).clip(1e-12)
        precision, slope = precision * alone, self.schur_gradient(gradient)[which] * alone
        slope -= precision * at[which]
        precision = np.maximum(precision, abs(slope) / _TRUSTED)
        slope += precision * at[which]
        variances = SPREADS[:, None].astype(np.float32) ** 2
        ratio = precision[:, None].astype(np.float32) * variances
        return ((slope[:, None] ** 2 * variances) / (1 + ratio) - np.log1p(ratio)) / 2


def best_spreads(
    evidence: Float[np.ndarray, "k spreads"],
    bands: Int[np.ndarray, " k"],
    now: Float[np.ndarray, " k"],
    reach: float,
) -> Float[np.ndarray, " k"]:
    """One for each band of coordinates. It stays as it is unless another is clearly better."""
    found = now.copy()
    for band in np.unique(bands):
        members = np.flatnonzero(bands == band)
        spread = now[members[0]]
        allowed = (spread * reach or _FIRST_SPREAD) >= SPREADS
        allowed &= (spread / reach**2 <= SPREADS) | (SPREADS == 0)
        total = np.where(allowed, evidence[members].sum(0), -np.inf)
        total[0] += _WORTH_A_SPREAD
        if total.max() > total[abs(SPREADS - spread).argmin()] + _WORTH_A_MOVE:
            found[members] = SPREADS[total.argmax()]
    return found
