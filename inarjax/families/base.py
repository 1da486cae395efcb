"""What an innovation law must give, and what follows from that."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from inarjax.summation import (
    bracket,
    cumulants_of,
    leading,
    log_sum,
    narrow_to_peak,
    summation_rule,
)

# One parameter of many series: a NumPy array on the host, a JAX array inside a kernel.
Values = Any

EDGE_GAP = 1e-10  # how near the search comes to an end that the range leaves out
NEGLIGIBLE = 45.0  # a weight this far below the largest, in logs, cannot change a double


@dataclass(frozen=True)
class Parameter:
    """A parameter and its range, which leaves out both ends unless `includes_lower` is set."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    includes_lower: bool = False

    def __str__(self) -> str:
        return f"{'[' if self.includes_lower else '('}{self.lower:g}, {self.upper:g})"

    def contains(self, value: Values) -> Values:
        above = value >= self.lower if self.includes_lower else value > self.lower
        return above & (value < self.upper)


@dataclass(frozen=True)
class Edge:
    """The constraint normal . z >= bound on search coordinates z.

    A maximum on it leaves `parameters` without standard errors. `flat` marks an edge that
    stands for a whole region in which the likelihood does not change. Toward some edges it usually
    falls without limit; from further away than `steep`, a step goes only part of the way.
    """

    normal: tuple[float, ...]
    bound: float
    parameters: tuple[str, ...]
    message: str
    flat: bool = False
    steep: float = math.inf


def lower_edge(name: str, normal: tuple[float, ...], bound: float) -> Edge:
    return Edge(normal, bound, (name,), f"{name} is at the lower end of its range")


def upper_edge(name: str, normal: tuple[float, ...], bound: float) -> Edge:
    return Edge(normal, bound, (name,), f"{name} is at the upper end of its range")


def box_edges(parameters: tuple[Parameter, ...]) -> tuple[Edge, ...]:
    edges = []
    for unit, parameter in zip(np.eye(len(parameters)), parameters, strict=True):
        if parameter.lower > -math.inf:
            gap = 0 if parameter.includes_lower else EDGE_GAP
            edges.append(lower_edge(parameter.name, tuple(unit), parameter.lower + gap))
        if parameter.upper < math.inf:
            edges.append(upper_edge(parameter.name, tuple(-unit), EDGE_GAP - parameter.upper))
    return tuple(edges)


@dataclass(frozen=True)
class Chart:
    """Coordinates to search in, with edges that are linear in them; by default the parameters.

    Holding any one parameter fixed must also be a linear constraint in the coordinates.
    """

    edges: tuple[Edge, ...]

    def to_params(self, *z: Values) -> tuple[Values, ...]:
        return z

    def from_params(self, *params: Values) -> tuple[Values, ...]:
        return params

    def suits(self, *params: Float[np.ndarray, " series"]) -> Bool[np.ndarray, " series"]:
        """Where to use this chart. The last of a family's charts takes what is left."""
        return np.ones(params[0].shape, bool)

    def slope_scale(self, *z: Values) -> Values:
        """The factor by which covariates' coefficients are multiplied to give coordinates."""
        return 1.0


class Family:
    """The law of the innovations. Subclass it to fit your own.

    Set `name` and `parameters`, and write `log_weight` and `start`. Derivatives, the
    normalising constant, moments, simulation and forecasts all follow from those.

    Attributes:
        name: The name in results.
        parameters: Names and ranges. Covariates act on the first, through a log link.
        normalized: The weights already add up to 1. Otherwise they are summed.
        smooth: Apart from y = 0 the weights rise to one peak and fall, smoothly. Transitions
            between large counts are then summed from a band of terms instead of all of them.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]]
    normalized: ClassVar[bool] = False
    smooth: ClassVar[bool] = False

    # `start` solves the moment equations exactly, so it serves as an estimator.
    _start_is_estimator: ClassVar[bool] = False
    # At low dispersion the weights end at a count that depends on the parameters.
    _cuts_support: ClassVar[bool] = False
    # The values of the parameters after the first at which the law is Poisson, if any.
    _poisson_at: ClassVar[tuple[float, ...] | None] = None

    def log_weight(self, y: Array, *params: Array) -> Array:
        """The log-pmf, up to a constant unless `normalized`, elementwise in `jax.numpy`.

        `y` holds floats. They are whole up to 23; above, sums over a long range also use the
        values in between, so write log y! as `gammaln(y + 1)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_weight(y, ...)")

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        """Parameters that give about this mean and variance, from NumPy arrays of them."""
        raise NotImplementedError(f"{type(self).__name__} must define start(mean, variance)")

    # Compiled programs are keyed by family, so equal settings must compare equal.
    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((type(self), *sorted(vars(self).items())))

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"

    # The rest has defaults that suit any family; the built-in ones refine them.

    def _window(self, *params: Array) -> tuple[Array, Array]:
        """The counts outside which, 0 apart, the weights are negligible."""

        def log_term(y: Array) -> Array:
            return self.log_weight(y, *lifted(params))

        probes = leading(np.unique(np.round(2 ** np.arange(0, 31.5, 0.5))), params[0])
        values = log_term(probes)
        low, high = bracket(jnp.broadcast_to(probes, values.shape), values, NEGLIGIBLE)
        return narrow_to_peak(log_term, low, high, NEGLIGIBLE, 16)

    def _rule(self, *params: Array) -> tuple[Array, Array, Array]:
        """Nodes, their weights and the log-weights there, for sums over all counts."""
        nodes, weights = summation_rule(*self._window(*lax.stop_gradient(params)))
        return nodes, weights, self.log_weight(nodes, *lifted(params))

    def _log_mass(self, *params: Array) -> Array:
        """log of the sum of the weights."""
        if self.normalized:
            return jnp.zeros_like(params[0])
        _, weights, log_weights = self._rule(*params)
        return log_sum(log_weights, weights)

    def _log_normalizer(self, *params: Array) -> Array:
        """What the likelihood subtracts from each log-weight."""
        return self._log_mass(*params)

    def _needs_normalizer(self, *params: np.ndarray) -> Bool[np.ndarray, " series"]:
        return np.full(params[0].shape, not self.normalized)

    def _cumulants(self, *params: Array) -> tuple[Array, Array, Array, Array]:
        """The first four cumulants of the pmf that adds up to 1."""
        return cumulants_of(*self._rule(*params))

    def _moments(self, *params: Array) -> tuple[Array, Array]:
        """The mean and variance to report."""
        return self._cumulants(*params)[:2]

    def _has_pgf(self, *params: np.ndarray) -> Bool[np.ndarray, " series"]:
        """Where `_pgf` applies. Elsewhere the pmf is summed."""
        return np.full(params[0].shape, type(self)._pgf is not Family._pgf)

    def _pgf(self, s: np.ndarray, *params: np.ndarray) -> np.ndarray:
        """E[s^y] in closed form, for complex |s| <= 1."""
        raise NotImplementedError

    def _least_squares(
        self, mean: Values, variance: Values, yule_walker: tuple[Values, ...]
    ) -> tuple[Values, ...]:
        """The CLS estimates, from the CLS mean and variance of the innovations."""
        return self.start(mean, variance)

    def _refine_start(self, *params: np.ndarray) -> tuple[np.ndarray, ...]:
        """A better place to climb from than these moment estimates, if there is one."""
        return params

    def _alpha_factor(self, dispersion: Values) -> Values:
        """What takes Yule-Walker's alpha nearer the maximum, given the data's dispersion index."""
        return 1.0

    def _search_ranges(self) -> tuple[Parameter, ...]:
        return self.parameters

    def _charts(self, constrained: bool) -> tuple[Chart, ...]:
        """Where to search. `constrained`: a parameter is held fixed or varies in time."""
        return (Chart(box_edges(self._search_ranges())),)

    def _nested(self) -> tuple[Family, ...]:
        """Simpler families whose fits are worth starting from."""
        return ()

    def _from_nested(self, nested: Family, *params: np.ndarray) -> tuple[Values, ...]:
        """The parameters at which this family is the given nested one."""
        assert self._poisson_at is not None
        return (params[0], *self._poisson_at)

    def _diverged(self, *params: np.ndarray) -> Bool[np.ndarray, " series"]:
        """Where the search has run into a pole of an approximate normaliser."""
        return np.zeros(params[0].shape, bool)


def lifted(params: tuple[Array, ...]) -> tuple[Array, ...]:
    """Parameters with a first axis for the counts to run along."""
    return tuple(value[None] for value in params)
