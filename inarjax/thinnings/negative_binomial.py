"""Negative binomial thinning (Ristić, Bakouch and Nastić, 2009)."""

from __future__ import annotations

import numpy as np
from jax import Array

from inarjax.families.parameter import Values
from inarjax.numerics import special
from inarjax.thinnings.base import Thinning


class NegativeBinomialThinning(Thinning):
    """Each unit leaves a geometric number of successors, with mean alpha.

    P(s) = C(n + s - 1, s) alpha^s / (1 + alpha)^(n + s)
    """

    name = "negative_binomial"
    smooth = True
    _multiplies = True

    def log_weight(self, survivors: Array, units: Array, alpha: Array, *params: Array) -> Array:
        trials = units + survivors
        return special.log_choose(trials - 1, survivors) - trials * special.log1p(alpha)

    def variance(self, units: Values, alpha: Values, *params: Values) -> Values:
        return units * alpha * (1 + alpha)

    def draw(
        self, rng: np.random.Generator, units: np.ndarray, alpha: np.ndarray, *params: np.ndarray
    ) -> np.ndarray:
        return rng.poisson(rng.gamma(units, alpha))

    def unit_pgf(self, w: np.ndarray, alpha: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return alpha * w / (1 - alpha * w)

    def _log_pmf(self, survivors: Array, units: Array, alpha: Array, *params: Array) -> Array:
        binomial = special.log_binomial(survivors, units + survivors, alpha / (1 + alpha))
        return binomial - special.log1p(survivors / units)
