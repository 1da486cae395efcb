"""A family's optional extras, grouped by who calls them.

Each default suits any family, so override one only where that is faster or more robust. They are
shared between the package's modules, and are not for users.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from inarjax.families.charts import Chart, box_edges
from inarjax.families.parameter import Parameter, Values
from inarjax.numerics.summation import (
    bracket,
    cumulants_of,
    leading,
    log_sum,
    narrow_to_peak,
    summation_rule,
)

if TYPE_CHECKING:
    from inarjax.families.base import Family

NEGLIGIBLE = 45.0  # a weight this far below the largest, in logs, cannot change a double


class SumHooks:
    """For `likelihood`, and whatever else sums over all counts: the range and the constant."""

    normalized: ClassVar[bool]
    log_weight: Callable[..., Array]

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

    def _sums_normalizer(self) -> bool:
        """Whether the normaliser, where it is needed, is the sum of the weights."""
        return True

    def _is_proper(self) -> bool:
        """Whether the likelihood's probabilities add up to 1."""
        return True

    _inflates_katz: ClassVar[bool] = False

    def _katz(self, *params: Array) -> tuple[Array, Array]:
        """log a and q, if p(y) / p(y - 1) = a (1 + q (y - 1)) / y (Katz, 1965)."""
        raise NotImplementedError

    @property
    def _is_katz(self) -> bool:
        return type(self)._katz is not SumHooks._katz and not self._inflates_katz

    def _without_spike(self, y: Array, *params: Array) -> Array:
        """If `_inflates_katz`: the log-weights of `_katz`, to which the last parameter adds 0s."""
        raise NotImplementedError

    def _mass_window(self, *params: Array) -> tuple[Array, Array]:
        """`_window`, wherever the normaliser is needed."""
        return self._window(*params)

    def _needs_normalizer(self, *params: Values) -> Bool[Values, " series"]:
        return np.full(params[0].shape, not self.normalized)


class ForecastHooks(SumHooks):
    """For `prediction` and `theory`: moments and generating functions."""

    # `_log_pgf` is proportional to the first parameter, so periods can share its values.
    _divisible: ClassVar[bool] = False

    # The same, when the parameters are those of `_at_mean`.
    _divisible_at_mean: ClassVar[bool] = False

    def _at_mean(self, *params: Values) -> tuple[Values, ...]:
        """The parameters, from those for a moving level: the mean, and what then stays the same."""
        return params

    def _by_mean(self, *params: Values) -> tuple[Values, ...]:
        """The inverse of `_at_mean`."""
        return params

    def _cumulants(self, *params: Array) -> tuple[Array, Array, Array, Array]:
        """The first four cumulants of the pmf that adds up to 1."""
        return cumulants_of(*self._rule(*params))

    def _moments(self, *params: Array) -> tuple[Array, Array]:
        """The mean and variance to report."""
        return self._cumulants(*params)[:2]

    def _has_pgf(self, *params: np.ndarray) -> Bool[np.ndarray, " series"]:
        """Where the two closed forms below apply. Elsewhere the pmf is summed."""
        return np.full(params[0].shape, type(self)._log_pgf is not ForecastHooks._log_pgf)

    def _log_pgf(self, w: np.ndarray, *params: np.ndarray) -> np.ndarray:
        """log E[(1 + w)^y] for complex |1 + w| <= 1. Large counts need w's digits near 0."""
        raise NotImplementedError

    def _draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        """One draw for each parameter vector. Needed where the law is divisible."""
        raise NotImplementedError

    def _mean_and_variance(self, *params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In NumPy, so that a forecast compiles nothing."""
        raise NotImplementedError


class SearchHooks:
    """For `optimize` and the tests between nested models: starts, charts and simpler families."""

    parameters: ClassVar[tuple[Parameter, ...]]
    start: Callable[..., tuple[Values, ...]]

    # `start` solves the moment equations exactly, so it serves as an estimator.
    _start_is_estimator: ClassVar[bool] = False
    # If the law can narrow to a few counts, each set of which can hold a peak of its own:
    # the dispersion index at which to look for those.
    _narrow_dispersion: ClassVar[float | None] = None
    # With large counts the law is one bump, with no spike at 0 to give further maxima.
    _one_bump: ClassVar[bool] = False
    # The values of the parameters after the first at which the law is Poisson, if any.
    _poisson_at: ClassVar[tuple[float, ...] | None] = None
    # The parameters are the probabilities of 0, 1, ..., which `optimize.free_pmf` searches.
    _free_pmf: ClassVar[bool] = False

    def _resized(self, size: int) -> Family:
        """With this many parameters, if their number is open."""
        return self  # type: ignore[return-value]

    def _unused(self, *params: np.ndarray) -> Values:
        """How many of the parameters AIC and BIC do not count."""
        return 0

    def _least_squares(
        self, mean: Values, variance: Values, yule_walker: tuple[Values, ...]
    ) -> tuple[Values, ...]:
        """The CLS estimates, from the CLS mean and variance of the innovations."""
        return self.start(mean, variance)

    def _refine_start(self, *params: Values) -> tuple[Values, ...]:
        """A better place to start from than these moment estimates, if there is one."""
        return params

    def _alpha_factor(self, dispersion: Values) -> Values:
        """What takes Yule-Walker's alpha nearer the maximum, given the data's dispersion index."""
        return 1.0

    def _search_ranges(self) -> tuple[Parameter, ...]:
        return self.parameters

    def _charts(self, constrained: bool) -> tuple[Chart, ...]:
        """Where to search. `constrained`: a parameter is held fixed or varies in time."""
        return (Chart(box_edges(self._search_ranges())),)

    def _reduced_by(self, fixed: Mapping[str, Any]) -> Family | None:
        """The family without its last parameter, if that is `fixed` where no search can go."""
        return None

    def _nested(self) -> tuple[Family, ...]:
        """Simpler families whose fits are worth starting from."""
        return ()

    def _from_nested(self, nested: Family, *params: Values) -> tuple[Values, ...]:
        """The parameters at which this family is the given nested one."""
        assert self._poisson_at is not None
        return (params[0], *self._poisson_at)

    def _diverged(self, *params: Values) -> Bool[Values, " series"]:
        """Where the search has run into a pole of an approximate normaliser."""
        return np.zeros(params[0].shape, bool)


def lifted(params: tuple[Array, ...]) -> tuple[Array, ...]:
    """Parameters with a first axis for the counts to run along."""
    return tuple(value[None] for value in params)
