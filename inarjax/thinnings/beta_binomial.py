"""Beta-binomial thinning: binomial, with a survival probability that is drawn anew each time."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from inarjax.families.parameter import Parameter, Values
from inarjax.numerics import special
from inarjax.numerics.lanes import namespace
from inarjax.thinnings.base import Thinning
from inarjax.thinnings.binomial import Binomial
from inarjax.thinnings.rising import log_rising


def _log_later_factors(count: Array, mean: Array, rho: Array) -> Array:
    """The sum of log(mean (1 - rho) + j rho) over j = 1, ..., count - 1."""
    terms, first = jnp.maximum(count - 1, 0), mean * (1 - rho) + rho
    return terms * special.log(first) + log_rising(rho / first, terms)


class BetaBinomial(Thinning):
    """The probability is Beta(a, b), with mean alpha and rho = 1 / (a + b + 1).

    P(s) = C(n, s) B(a + s, b + n - s) / B(a, b)

    rho is the correlation between two units' fates, and rho = 0 is binomial thinning.
    """

    name = "beta_binomial"
    parameters = (Parameter("rho", 0, 1, includes_lower=True),)
    _starts = ((0.1,), (0.25,), (0.6,), (0.99,))

    def log_weight(self, survivors: Array, units: Array, alpha: Array, *params: Array) -> Array:
        (rho,), lost = params, units - survivors
        return (
            special.log_choose(units, survivors)
            + jnp.where(lost > 0, special.log1p(-alpha), 0)
            + jnp.where(lost * survivors > 0, special.log1p(-rho), 0)
            + _log_later_factors(survivors, alpha, rho)
            + _log_later_factors(lost, 1 - alpha, rho)
            - log_rising(rho, units - 1)
        )

    def power(self, survivors: Values) -> Values:
        return namespace(survivors).minimum(survivors, 1)

    def most(self, units: Values) -> Values:
        return units

    def variance(self, units: Values, alpha: Values, *params: Values) -> Values:
        return units * alpha * (1 - alpha) * (1 + (units - 1) * params[0])

    def draw(
        self, rng: np.random.Generator, units: np.ndarray, alpha: np.ndarray, *params: np.ndarray
    ) -> np.ndarray:
        total = 1 / np.maximum(params[0], 1e-18) - 1
        chance = rng.beta(np.maximum(alpha * total, 1e-300), (1 - alpha) * total, np.shape(units))
        return rng.binomial(units, chance)

    def _nested(self) -> dict[Thinning, tuple[float, ...]]:
        return {Binomial(): (0.0,)}
