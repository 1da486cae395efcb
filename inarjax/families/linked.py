"""A family with its first parameter on the log scale, which is where covariates act."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from inarjax.errors import InputError
from inarjax.families.base import Family
from inarjax.families.charts import EDGE_GAP, Chart, box_edges, lower_edge
from inarjax.families.double_poisson import DoublePoisson
from inarjax.families.generalized_poisson import GeneralizedPoisson
from inarjax.families.parameter import Parameter, Values
from inarjax.numerics.lanes import namespace

INTERCEPT = "intercept"
_LOWEST = -200.0  # below this, derivatives through exp would overflow


@dataclass(frozen=True)
class LinkedChart(Chart):
    inner: Chart
    least: float  # the lowest intercept that it suits

    def to_params(self, *z: Values) -> tuple[Values, ...]:
        level, *rest = self.inner.to_params(*z)
        return level.__array_namespace__().log(level), *rest

    def from_params(self, *params: Values) -> tuple[Values, ...]:
        return self.inner.from_params(namespace(*params).exp(params[0]), *params[1:])

    def suits(self, *params: Values) -> Bool[Values, " series"]:
        return (params[0] > self.least) & self.inner.suits(
            namespace(*params).exp(params[0]), *params[1:]
        )

    def slope_scale(self, *z: Values) -> Values:
        return self.inner.slope_scale(*z)


class _CutChart(Chart):
    """(log mu, log -phi): GP's support loses the count m on the plane log mu - log -phi = log m.

    The likelihood jumps as 1 goes and kinks as 2 goes; later counts fade out smoothly.
    """

    discontinuities = (0.0, math.log(2))
    discontinuity_normal = (1.0, -1.0)

    def to_params(self, *z: Values) -> tuple[Values, ...]:
        return z[0], -namespace(z[1]).exp(z[1])

    def from_params(self, *params: Values) -> tuple[Values, ...]:
        return params[0], namespace(params[1]).log(-params[1])

    def suits(self, *params: Values) -> Bool[Values, " series"]:
        return (params[0] < math.log(10)) & (params[1] < -1e-3)


class LogLinked(Family):
    """`base`, taking log mu in place of mu. Make one with `log_linked`."""

    def __init__(self, base: Family) -> None:
        parameters = (Parameter(INTERCEPT), *base.parameters[1:])
        inherited = ("name", "normalized", "smooth", "_divisible", "_poisson_at", "_inflates_katz")
        vars(self).update({key: getattr(base, key) for key in inherited}, parameters=parameters)
        self.base = base

    def unlink(self, level: Values, *rest: Values) -> tuple[Values, ...]:
        xp = level.__array_namespace__()
        return xp.exp(xp.where(level > _LOWEST, level, _LOWEST)), *rest

    def log_weight(self, y: Array, *params: Array) -> Array:
        return self.base.log_weight(y, *self.unlink(*params))

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        level, *rest = self.base.start(mean, variance)
        return namespace(level).log(level), *rest

    def _window(self, *params: Array) -> tuple[Array, Array]:
        return self.base._window(*self.unlink(*params))

    def _log_mass(self, *params: Array) -> Array:
        return self.base._log_mass(*self.unlink(*params))

    def _log_normalizer(self, *params: Array) -> Array:
        return self.base._log_normalizer(*self.unlink(*params))

    def _sums_normalizer(self) -> bool:
        return self.base._sums_normalizer()

    def _katz(self, *params: Array) -> tuple[Array, Array]:
        return self.base._katz(*self.unlink(*params))

    def _without_spike(self, y: Array, *params: Array) -> Array:
        return self.base._without_spike(y, *self.unlink(*params))

    @property
    def _is_katz(self) -> bool:
        return self.base._is_katz

    def _mass_window(self, *params: Array) -> tuple[Array, Array]:
        return self.base._mass_window(*self.unlink(*params))

    def _needs_normalizer(self, *params: Values) -> Bool[Values, " series"]:
        return self.base._needs_normalizer(*self.unlink(*params))

    def _cumulants(self, *params: Array) -> tuple[Array, Array, Array, Array]:
        return self.base._cumulants(*self.unlink(*params))

    def _moments(self, *params: Array) -> tuple[Array, Array]:
        return self.base._moments(*self.unlink(*params))

    def _has_pgf(self, *params: np.ndarray) -> Bool[np.ndarray, " series"]:
        return self.base._has_pgf(*self.unlink(*params))

    def _log_pgf(self, w: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return self.base._log_pgf(w, *self.unlink(*params))

    def _draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        return self.base._draw(rng, *self.unlink(*params))

    def _mean_and_variance(self, *params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.base._mean_and_variance(*self.unlink(*params))

    def _base_charts(self, least: float) -> tuple[Chart, ...]:
        first = self.base.parameters[0].name

        def relabelled(chart: Chart) -> Chart:
            edges = tuple(
                replace(e, parameters=tuple(INTERCEPT if n == first else n for n in e.parameters))
                for e in chart.edges
            )
            return LinkedChart(edges, chart, least)

        return tuple(map(relabelled, self.base._charts(constrained=True)))

    def _charts(self, constrained: bool) -> tuple[Chart, ...]:
        # Large counts pin down mu itself. Small ones can send the intercept to minus infinity,
        # along a line that is straight only in logs.
        box = box_edges((self.parameters[0], *self.base._search_ranges()[1:]))
        return *self._base_charts(least=np.log(10)), Chart(box)

    def _diverged(self, *params: Values) -> Bool[Values, " series"]:
        return self.base._diverged(*self.unlink(*params))


class MeanLinked(LogLinked):
    """`base`, taking the log of its mean. That mean is a sum of parts, such as a level's."""

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        vars(self).update(_divisible=base._divisible or base._divisible_at_mean)

    def unlink(self, level: Values, *rest: Values) -> tuple[Values, ...]:
        return self.base._at_mean(*super().unlink(level, *rest))

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        mean, *rest = self.base._by_mean(*self.base.start(mean, variance))
        return namespace(mean).log(mean), *rest

    def _charts(self, constrained: bool) -> tuple[Chart, ...]:
        # The constant part is searched as it is, not in logs, so that it can reach 0.
        constant = replace(self.base.parameters[0], name=INTERCEPT)
        first, *others = box_edges((constant, *self.parameters[1:]))
        first = replace(first, message="the mean has no constant part")
        return (LinkedChart((first, *others), Chart(()), -np.inf),)


class _LinkedDoublePoisson(LogLinked):
    """On the ridge phi log mu matters however small mu is, so log mu cannot be cut off."""

    def log_weight(self, y: Array, *params: Array) -> Array:
        level, phi = params
        below = jnp.where(level > _LOWEST, 0, level - _LOWEST)
        return super().log_weight(y, level, phi) + phi * y * below

    def _charts(self, constrained: bool) -> tuple[Chart, ...]:
        return self._base_charts(least=-np.inf)

    _log_mass = _log_normalizer = Family._log_mass
    _cumulants = Family._cumulants
    _moments = Family._moments


class _LinkedGeneralizedPoisson(LogLinked):
    def _charts(self, constrained: bool) -> tuple[Chart, ...]:
        return _CutChart((lower_edge("phi", (0, -1), EDGE_GAP),)), *super()._charts(constrained)


def log_linked(family: Family) -> LogLinked:
    first = family.parameters[0]
    if family._free_pmf:
        raise InputError(
            f"the {family.name} family is not supported with covariates, a trend, a season or an "
            "exposure, as it has no mu for them to act on"
        )
    if (first.lower, first.upper) != (0, np.inf):
        raise InputError(
            f"covariates act on a family's first parameter through a log link, so {first.name} "
            f"of {family.name} must have the range (0, inf), not {first}"
        )
    if isinstance(family, GeneralizedPoisson):
        return _LinkedGeneralizedPoisson(family)
    return (_LinkedDoublePoisson if family == DoublePoisson() else LogLinked)(family)
