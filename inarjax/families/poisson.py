"""Poisson innovations."""

from __future__ import annotations

import numpy as np
from jax import Array

from inarjax.families.base import Family
from inarjax.families.parameter import Parameter, Values
from inarjax.numerics.lanes import namespace
from inarjax.numerics.special import log, log_poisson


class Poisson(Family):
    r"""Poisson innovations, "poisson", whose mean and variance are both mu.

    .. math:: P(y) = e^{-\mu} \mu^y / y!
    """

    name = "poisson"
    parameters = (Parameter("mu", 0),)
    normalized = True
    smooth = True
    _divisible = True
    _start_is_estimator = True
    _one_bump = True

    def log_weight(self, y: Array, *params: Array) -> Array:
        return log_poisson(y, params[0])

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        return (mean,)

    def _katz(self, *params: Array) -> tuple[Array, Array]:
        return log(params[0]), 0 * params[0]

    def _cumulants(self, *params: Array) -> tuple[Array, Array, Array, Array]:
        (mu,) = params
        return mu, mu, mu, mu

    def _alpha_factor(self, dispersion: Values) -> Values:
        # Thinning lowers the conditional variance, so excess variance pushes alpha down. This is
        # the first-order maximum of the normal approximation to the likelihood.
        return 1 / (2 - 1 / namespace(dispersion).fmax(dispersion, 1))

    def _log_pgf(self, w: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return params[0] * w

    def _draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        return rng.poisson(params[0])

    def _mean_and_variance(self, *params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return params[0], params[0]
