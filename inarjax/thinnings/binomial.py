"""Binomial thinning (Steutel and van Harn, 1979)."""

from __future__ import annotations

import numpy as np
from jax import Array

from inarjax.families.parameter import Values
from inarjax.numerics import special
from inarjax.thinnings.base import Thinning


class Binomial(Thinning):
    """Each unit survives with probability alpha: P(s) = C(n, s) alpha^s (1 - alpha)^(n - s)."""

    name = "binomial"
    smooth = True

    def log_weight(self, survivors: Array, units: Array, alpha: Array, *params: Array) -> Array:
        return special.log_choose(units, survivors) + (units - survivors) * special.log1p(-alpha)

    def variance(self, units: Values, alpha: Values, *params: Values) -> Values:
        return units * alpha * (1 - alpha)

    def draw(
        self, rng: np.random.Generator, units: np.ndarray, alpha: np.ndarray, *params: np.ndarray
    ) -> np.ndarray:
        return rng.binomial(units, alpha)

    def most(self, units: Values) -> Values:
        return units

    def unit_pgf(self, w: np.ndarray, alpha: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return alpha * w

    def _log_pmf(self, survivors: Array, units: Array, alpha: Array, *params: Array) -> Array:
        return special.log_binomial(survivors, units, alpha)
