"""Poisson thinning. With Poisson innovations it gives the INARCH model."""

from __future__ import annotations

import numpy as np
from jax import Array

from inarjax.families.parameter import Values
from inarjax.numerics import special
from inarjax.numerics.lanes import namespace
from inarjax.thinnings.base import Thinning


class PoissonThinning(Thinning):
    """Each unit leaves Poisson(alpha) successors: P(s) = exp(-n alpha) (n alpha)^s / s!."""

    name = "poisson"
    smooth = True
    _multiplies = True

    def log_weight(self, survivors: Array, units: Array, alpha: Array, *params: Array) -> Array:
        return special.log_poisson(survivors, units) + units * (1 - alpha)

    def variance(self, units: Values, alpha: Values, *params: Values) -> Values:
        return units * alpha

    def draw(
        self, rng: np.random.Generator, units: np.ndarray, alpha: np.ndarray, *params: np.ndarray
    ) -> np.ndarray:
        return rng.poisson(units * alpha)

    def unit_pgf(self, w: np.ndarray, alpha: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return namespace(w, alpha).expm1(alpha * w)

    def _log_pmf(self, survivors: Array, units: Array, alpha: Array, *params: Array) -> Array:
        return special.log_poisson(survivors, units * alpha)
