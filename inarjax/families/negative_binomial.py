"""Negative binomial and geometric innovations."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inarjax.families.base import Family
from inarjax.families.parameter import Parameter, Values
from inarjax.families.poisson import Poisson
from inarjax.numerics import complex_logs, special
from inarjax.numerics.lanes import namespace
from inarjax.numerics.special import SERIES_FROM, log_poisson

_REMAINDER_SERIES = [(-1) ** n / (n + 2) for n in range(14)]
_STIRLING_SERIES = [0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188]
_PAIRED_FACTORS = np.poly([-j * (SERIES_FROM - 1 - j) for j in range(1, SERIES_FROM // 2)])[::-1]


class Geometric(Family):
    r"""Geometric innovations, "geometric", with mean mu and variance mu + mu^2.

    .. math:: P(y) = \mu^y / (1 + \mu)^{y + 1}
    """

    name = "geometric"
    parameters = (Parameter("mu", 0),)
    normalized = True
    smooth = True
    _start_is_estimator = True
    _one_bump = True

    def log_weight(self, y: Array, *params: Array) -> Array:
        (mu,) = params
        return y * special.log(mu) - (y + 1) * special.log1p(mu)

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        return (mean,)

    def _katz(self, *params: Array) -> tuple[Array, Array]:
        return -special.log1p(1 / params[0]), jnp.ones_like(params[0])

    def _log_pgf(self, w: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return -complex_logs.log1p(-params[0] * w)

    def _mean_and_variance(self, *params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (mu,) = params
        return mu, mu * (1 + mu)

    def _draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        return rng.geometric(1 / (1 + params[0])) - 1


class NegativeBinomial(Family):
    """Negative binomial innovations, "nb", with mean mu and variance mu + phi mu^2.

    The size is 1 / phi, and phi = 0 is Poisson.
    """

    name = "negative_binomial"
    parameters = (Parameter("mu", 0), Parameter("phi", 0, includes_lower=True))
    normalized = True
    smooth = True
    _start_is_estimator = True
    _one_bump = True
    _divisible_at_mean = True
    _poisson_at = (0.0,)

    def log_weight(self, y: Array, *params: Array) -> Array:
        return _log_pmf(y, *params)

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        return mean, (variance - mean) / mean**2

    def _katz(self, *params: Array) -> tuple[Array, Array]:
        mu, phi = params
        return special.log(mu) - special.log1p(phi * mu), phi

    def _log_pgf(self, w: np.ndarray, *params: np.ndarray) -> np.ndarray:
        mu, phi = params[0], namespace(*params).maximum(params[1], 1e-100)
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


def _log_remainder(u: Array, whole: Array) -> list[Array]:
    """(u - log(1 + u)) / u^2 and its derivative. `whole` is 1 + u, with its digits near 0."""
    small = jnp.abs(u) < 0.05
    near, far, whole = jnp.where(small, u, 0), jnp.where(small, 1, u), jnp.where(small, 2, whole)
    per = 1 / far
    value = (1 - special.log(whole) * per) * per
    series = special.polynomial_jet(_REMAINDER_SERIES, near)[:2]
    closed = value, (1 / whole - 2 * value) * per
    return [jnp.where(small, *pair) for pair in zip(series, closed, strict=True)]


@jax.jit
def stirling_error_jet(inverse: Array) -> list[Array]:
    """The error of Stirling's formula at x = 1 / inverse, stepping small x up to the series."""
    large = inverse <= 1 / SERIES_FROM
    per = jnp.where(large, 1, inverse)
    x = 1 / per
    top = x + SERIES_FROM
    w = jnp.where(large, inverse, 1 / top)
    series = special.polynomial_jet(_STIRLING_SERIES, w)
    # (x + 1) ... (x + 14), with its factors paired from both ends; and its log's derivatives in x.
    inner, first, second = special.polynomial_jet(_PAIRED_FACTORS, x * (top - 1))
    rate, last = x + top - 1, 1 / (top - 1)
    first, second = first / inner, second / inner
    second, first = (second - first**2) * rate**2 + 2 * first - last**2, first * rate + last
    ratio = special.log(top * per)
    value = (x + 0.5) * ratio + special.log(top ** (SERIES_FROM - 1) * last / inner)
    square = w * w
    slope = ratio - 0.5 * (w + per) - first - series[1] * square
    bend = w - per + 0.5 * (square + per**2) - second + (series[2] * w + 2 * series[1]) * w * square
    stepped = series[0] + value - SERIES_FROM, -slope * x**2, (bend * x + 2 * slope) * x**3
    return [jnp.where(large, *pair) for pair in zip(series, stepped, strict=True)]


def _log_pmf_jet(y: Array, mu: Array, phi: Array) -> list[Array]:
    """A form that is smooth through phi = 0, where log-gamma is infinite, and has no cancellation.

    With e = y - mu, s = 1 + phi mu and k = 1 + phi y, it is

        log Poisson(y; mu k / s) - phi (e / s)^2 log_remainder(phi e / s) - log(k) / 2
        + stirling_error(phi / k) - stirling_error(phi).
    """
    e, k, per_s = y - mu, 1 + phi * y, 1 / (1 + phi * mu)
    per_k, per_variance = 1 / k, per_s / jnp.where(mu > 0, mu, 1)
    (slope, bend), square = _log_remainder(phi * e * per_s, k * per_s), (e * per_s) ** 2
    at_y, at_0 = map(stirling_error_jet, (phi * per_k, phi))
    correction = -phi * square * slope - 0.5 * special.log1p(y * phi) + (at_y[0] - at_0[0])
    rate, gammas = y * per_k, at_y[1] * per_k**2
    return [
        log_poisson(y, mu * (k * per_s)) + correction,
        e * per_variance,
        square * slope - 0.5 * rate + (gammas - at_0[1]),
        (phi * mu * mu - y * (1 + 2 * phi * mu)) * per_variance**2,
        -e * per_s**2,
        square * per_s * (e * per_s * bend - 2 * mu * slope)
        + 0.5 * rate**2
        + (at_y[2] * per_k**4 - 2 * rate * gammas - at_0[2]),
    ]


_log_pmf = special.with_derivatives(_log_pmf_jet, variables=2)
