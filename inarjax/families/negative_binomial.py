"""Negative binomial and geometric innovations."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from inarjax.families.base import Family
from inarjax.families.parameter import Parameter, Values
from inarjax.families.poisson import Poisson
from inarjax.numerics import complex_logs, special
from inarjax.numerics.special import SERIES_FROM, log_poisson, stirling_series


class Geometric(Family):
    """P(y) = mu^y / (1 + mu)^(y + 1), with mean mu."""

    name = "geometric"
    parameters = (Parameter("mu", 0),)
    normalized = True
    smooth = True
    _start_is_estimator = True

    def log_weight(self, y: Array, *params: Array) -> Array:
        (mu,) = params
        return y * special.log(mu) - (y + 1) * special.log1p(mu)

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        return (mean,)

    def _log_pgf(self, w: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return -complex_logs.log1p(-params[0] * w)

    def _mean_and_variance(self, *params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (mu,) = params
        return mu, mu * (1 + mu)


class NegativeBinomial(Family):
    """Mean mu and variance mu + phi mu^2. The size is 1 / phi, and phi = 0 is Poisson."""

    name = "negative_binomial"
    parameters = (Parameter("mu", 0), Parameter("phi", 0, includes_lower=True))
    normalized = True
    smooth = True
    _start_is_estimator = True
    _divisible_at_mean = True
    _poisson_at = (0.0,)

    def log_weight(self, y: Array, *params: Array) -> Array:
        # Poisson plus a correction that is smooth through phi = 0, where the gamma functions
        # of the textbook formula are infinite.
        mu, phi = params
        excess, stretch = y - mu, 1 + phi * mu
        spread = phi * excess**2 / stretch * _entropy_ratio(phi * excess / stretch)
        gammas = _stirling_error(phi / (1 + y * phi)) - _stirling_error(phi)
        return log_poisson(y, mu) + spread - 0.5 * special.log1p(y * phi) + gammas

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        return mean, (variance - mean) / mean**2

    def _log_pgf(self, w: np.ndarray, *params: np.ndarray) -> np.ndarray:
        mu, phi = params[0], np.maximum(params[1], 1e-100)
        return complex_logs.log1p(-phi * mu * w) * (-1 / phi)

    def _mean_and_variance(self, *params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mu, phi = params
        return mu, mu * (1 + phi * mu)

    def _draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        mu, phi = params[0], np.maximum(params[1], 1e-100)
        return rng.poisson(np.minimum(rng.gamma(1 / phi, mu * phi), 1e18))

    def _at_mean(self, *params: Values) -> tuple[Values, ...]:
        # The variance is then mean (1 + phi), and the law is divisible.
        mean, phi = params
        return mean, phi / mean

    def _by_mean(self, *params: Values) -> tuple[Values, ...]:
        mu, phi = params
        return mu, phi * mu

    def _nested(self) -> tuple[Family, ...]:
        return Poisson(), Geometric()

    def _from_nested(self, nested: Family, *params: np.ndarray) -> tuple[Values, ...]:
        return params[0], float(isinstance(nested, Geometric))


@special.differentiated_once
def _entropy_ratio(u: Array) -> Array:
    """((1 + u) log(1 + u) - u) / u^2."""
    small = jnp.abs(u) < 0.05
    near, far = jnp.where(small, u, 0), jnp.where(small, 1, u)
    series = jnp.zeros_like(u)
    for n in range(13, -1, -1):
        series = 1 / ((n + 1) * (n + 2)) - near * series
    return jnp.where(small, series, ((1 + far) * special.log1p(far) - far) / far**2)


@special.differentiated_once
def _stirling_error(inverse: Array) -> Array:
    """The error of Stirling's formula at x = 1 / inverse, stepping small x up to the series."""
    large = inverse <= 1 / SERIES_FROM
    x = 1 / jnp.where(large, 1, inverse)
    top = x + SERIES_FROM
    # x (x + 1) ... (x + 15), with its factors paired from both ends.
    ends = x * (top - 1)
    rising = math.prod(ends + j * (SERIES_FROM - 1 - j) for j in range(SERIES_FROM // 2))
    stepped = (
        (top - 0.5) * special.log(top)
        - (x - 0.5) * special.log(x)
        - SERIES_FROM
        - special.log(rising)
    )
    return stirling_series(jnp.where(large, inverse, 1 / top)) + jnp.where(large, 0, stepped)
