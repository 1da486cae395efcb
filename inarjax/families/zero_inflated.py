"""Innovations that are 0 with probability pi, and otherwise follow another law."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inarjax.families.base import Family
from inarjax.families.negative_binomial import NegativeBinomial
from inarjax.families.parameter import Parameter, Values
from inarjax.families.poisson import Poisson
from inarjax.numerics import complex_logs, special
from inarjax.numerics.lanes import namespace

_PI = Parameter("pi", 0, 1, includes_lower=True)


class _ZeroInflated(Family):
    normalized = True
    smooth = True
    _inflates_katz = True
    _base: ClassVar[Family]

    def log_weight(self, y: Array, *params: Array) -> Array:
        *own, pi = params
        plain = self._base.log_weight(y, *own)
        at_zero = jnp.where(y == 0, plain, 0)
        scale = lax.stop_gradient(jnp.maximum(jnp.log(pi), at_zero))
        mixed = pi * jnp.exp(jnp.minimum(-scale, 700)) + (1 - pi) * jnp.exp(at_zero - scale)
        return jnp.where(y == 0, scale + jnp.log(mixed), plain + jnp.log1p(-pi))

    def _katz(self, *params: Array) -> tuple[Array, Array]:
        return self._base._katz(*params[:-1])

    def _without_spike(self, y: Array, *params: Array) -> Array:
        return self._base.log_weight(y, *params[:-1]) + special.log1p(-params[-1])

    def _window(self, *params: Array) -> tuple[Array, Array]:
        return self._base._window(*params[:-1])

    def _log_pgf(self, w: np.ndarray, *params: np.ndarray) -> np.ndarray:
        *own, pi = params
        with np.errstate(divide="ignore"):
            return complex_logs.logaddexp(np.log(pi), np.log1p(-pi) + self._base._log_pgf(w, *own))

    def _draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        *own, pi = params
        drawn = self._base._draw(rng, *own)
        return drawn * (rng.random(drawn.shape) >= pi)

    def _mean_and_variance(self, *params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        *own, pi = params
        mean, variance = self._base._mean_and_variance(*own)
        return (1 - pi) * mean, (1 - pi) * (variance + pi * mean**2)

    def _search_ranges(self) -> tuple[Parameter, ...]:
        # At pi = 0 exactly, the score in pi is exp(mu) and overflows: stay just inside.
        return (*self._base.parameters, Parameter("pi", 0, 1))

    def _reduced_by(self, fixed: Mapping[str, Any]) -> Family | None:
        # Just inside, pi would still explain the zeros among large counts.
        return self._base if np.all(fixed.get("pi", 1) == 0) else None


class ZeroInflatedPoisson(_ZeroInflated):
    """Innovations that are 0 with probability pi, and otherwise Poisson with mean mu: "zip"."""

    name = "zero_inflated_poisson"
    _base = Poisson()
    parameters = (*Poisson.parameters, _PI)
    _start_is_estimator = True
    _poisson_at = (0.0,)

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        mu = mean + variance / mean - 1
        return mu, 1 - mean / mu

    def _nested(self) -> tuple[Family, ...]:
        return (Poisson(),)


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """Innovations that are 0 with probability pi, and otherwise negative binomial: "zinb".

    The negative binomial has mean mu and size 1 / phi.
    """

    name = "zero_inflated_negative_binomial"
    _base = NegativeBinomial()
    parameters = (*NegativeBinomial.parameters, _PI)
    _poisson_at = (0.0, 0.0)

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        # Two moments cannot separate phi from pi, so each explains half of the excess.
        factor = (1 + namespace(mean).maximum(variance - mean, 0) / mean**2) ** 0.5
        return mean * factor, factor - 1, 1 - 1 / factor

    def _nested(self) -> tuple[Family, ...]:
        return NegativeBinomial(), ZeroInflatedPoisson()

    def _from_nested(self, nested: Family, *params: Values) -> tuple[Values, ...]:
        mu, other = params
        return (mu, other, 0.0) if nested == self._base else (mu, 0.0, other)
