"""Double Poisson innovations (Efron, 1986)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from inarjax.errors import one_of
from inarjax.families.base import Family
from inarjax.families.charts import EDGE_GAP, Chart, Edge, lower_edge, upper_edge
from inarjax.families.hooks import NEGLIGIBLE
from inarjax.families.parameter import Parameter, Values
from inarjax.families.poisson import Poisson
from inarjax.numerics.lanes import namespace
from inarjax.numerics.special import deviance, log, stirling_rest

# On the ridge the supremum has mu = 0. This is about as near as 1 / mu^3 stays a double.
SMALLEST_MU = 1e-100
_PHI_EDGES = (
    replace(lower_edge("phi", (0, 1), EDGE_GAP), steep=1e-6),
    upper_edge("phi", (0, -1), -1e9),
)
_RIDGE = "mu runs to 0 with phi*log(mu) fixed, which is a proper distribution"


class _MeanChart(Chart):
    """(mu, phi): at large counts the data pin down mu, which is a straight valley here."""

    def suits(self, *params: Values) -> Bool[Values, " series"]:
        mu, phi = params
        return (mu > 10) & (mu * phi > 2)


class _NaturalChart(Chart):
    """(phi log mu, phi): the exponential family's own, in which the ridge is a straight line."""

    def to_params(self, *z: Values) -> tuple[Values, ...]:
        return z[0].__array_namespace__().exp(z[0] / z[1]), z[1]

    def from_params(self, *params: Values) -> tuple[Values, ...]:
        mu, phi = params
        return phi * namespace(mu).log(mu), phi

    def slope_scale(self, *z: Values) -> Values:
        return z[1]


@dataclass(frozen=True, kw_only=True)
class DoublePoisson(Family):
    r"""Efron's double Poisson innovations, "dp", whose variance can be above or below the mean.

    .. math:: P(y) = Z \sqrt{\phi} e^{-\phi \mu} \frac{e^{-y} y^y}{y!} (e \mu / y)^{\phi y}

    The mean is about mu and the variance about mu / phi; phi = 1 is Poisson.

    Args:
        normalizer: "exact" sums the weights, "efron" takes Efron's approximation of Z and
            "none" takes Z = 1.
    """

    normalizer: Literal["exact", "efron", "none"] = "exact"

    name = "double_poisson"
    parameters = (Parameter("mu", 0), Parameter("phi", 0))
    smooth = True
    _start_is_estimator = True
    _one_bump = True
    _narrow_dispersion = 0.05
    _poisson_at = (1.0,)

    def __post_init__(self) -> None:
        one_of(self.normalizer, "normalizer", ("exact", "efron", "none"))

    def log_weight(self, y: Array, *params: Array) -> Array:
        mu, phi = params
        return 0.5 * log(phi) - stirling_rest(y) - phi * deviance(y, mu)

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        return mean, mean / variance

    def _refine_start(self, *params: Values) -> tuple[Values, ...]:
        mu, phi = params
        if self.normalizer != "exact":
            return mu, phi
        # Efron's moments fail as mu phi falls below 1. The constants are a rough fit to the
        # parameters that give these moments exactly, and save about half a Newton step.
        xp = namespace(mu)
        shrink = xp.clip(2.4 * (1 - phi) * xp.exp(-2.15 * mu * phi), 0, xp.minimum(0.7, 2 * mu))
        phi = phi * (1 - shrink)
        return xp.maximum(mu * xp.exp(-0.38 * shrink / (mu * phi)), EDGE_GAP), phi

    def _window(self, *params: Array) -> tuple[Array, Array]:
        mu, phi = params
        reach = NEGLIGIBLE / phi
        # Both ends start from quadratic lower bounds on the deviance. It is convex, so Newton
        # steps tighten the upper end without ever passing it.
        high = mu + reach + jnp.sqrt(reach * (reach + 2 * mu))
        for _ in range(3):
            slope = jnp.log(high / mu)
            high -= (high * slope - high + mu - reach) / slope
        return jnp.maximum(mu - jnp.sqrt(2 * mu * reach) - 1, 0), high + 2

    def _log_normalizer(self, *params: Array) -> Array:
        if self.normalizer == "exact":
            return self._log_mass(*params)
        if self.normalizer == "efron":
            return jnp.log(_efron_mass(*params))
        return jnp.zeros_like(params[0])

    def _sums_normalizer(self) -> bool:
        return self.normalizer == "exact"

    def _is_proper(self) -> bool:
        return self.normalizer == "exact"

    def _needs_normalizer(self, *params: Values) -> Bool[Values, " series"]:
        return np.full(params[0].shape, self.normalizer != "none")

    def _moments(self, *params: Array) -> tuple[Array, Array]:
        mu, phi = params
        return super()._moments(mu, phi) if self.normalizer == "exact" else (mu, mu / phi)

    def _charts(self, constrained: bool) -> tuple[Chart, ...]:
        mean = _MeanChart((lower_edge("mu", (1, 0), EDGE_GAP), *_PHI_EDGES))
        if self.normalizer != "exact":
            return (mean,)
        ridge = Edge((1, -math.log(SMALLEST_MU)), 0, ("mu",), _RIDGE)
        return mean, _NaturalChart((ridge, *_PHI_EDGES))

    def _nested(self) -> tuple[Family, ...]:
        return (Poisson(),)

    def _diverged(self, *params: Values) -> Bool[Values, " series"]:
        mu, phi = params
        if self.normalizer == "exact":
            return super()._diverged(mu, phi)
        # Either way one count's "probability" is then far above 1 and growing.
        spike = phi > 1e3 * namespace(mu).maximum(mu, 1)
        return spike | (_efron_mass(mu, phi) < 0.05) if self.normalizer == "efron" else spike


def _efron_mass(mu: Values, phi: Values) -> Values:
    return 1 + (1 - phi) / (12 * mu * phi) * (1 + 1 / (mu * phi))
