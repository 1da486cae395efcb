"""What a thinning operator must give."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from jax import Array

from inarjax.families.parameter import Component, Parameter, Values
from inarjax.numerics import special
from inarjax.numerics.lanes import namespace
from inarjax.numerics.numpy_calls import with_numpy_traced


class Thinning(Component):
    """How earlier counts carry into the next one. Subclass it to fit your own operator.

    It is the law of S, the survivors of `units` earlier counts, whose mean is alpha * units::

        P(S = s) = alpha ** power(s) * exp(log_weight(s, units, alpha, ...))

    The power stands apart so that derivatives stay exact at alpha = 0, where many maxima lie.

    Attributes:
        name: The name in results.
        parameters: Any besides alpha. All lags share them.
        smooth: The probabilities rise to one peak and fall, smoothly. Transitions between large
            counts are then summed from a band of terms instead of all of them.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    smooth: ClassVar[bool] = False

    # Whether alpha may pass 1, as it can where a unit leaves any number of successors.
    _multiplies: ClassVar[bool] = False

    # Values of `parameters` to start a search from; the first row is the usual start.
    _starts: ClassVar[tuple[tuple[float, ...], ...]] = ()

    def __init_subclass__(cls) -> None:
        for name in {"power", "most", "variance", "unit_pgf"} & set(vars(cls)):
            setattr(cls, name, with_numpy_traced(vars(cls)[name]))

    def log_weight(self, survivors: Array, units: Array, alpha: Array, *params: Array) -> Array:
        """log P(S = survivors) without the power of alpha, elementwise in `jax.numpy`.

        It is asked only for units >= 1, and for survivors up to `most(units)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_weight(survivors, ...)")

    def variance(self, units: Values, alpha: Values, *params: Values) -> Values:
        """Var(S), in plain arithmetic. It must be linear or quadratic in `units`."""
        raise NotImplementedError(f"{type(self).__name__} must define variance(units, alpha)")

    def draw(
        self, rng: np.random.Generator, units: np.ndarray, alpha: np.ndarray, *params: np.ndarray
    ) -> np.ndarray:
        """One S for each of `units`."""
        raise NotImplementedError(f"{type(self).__name__} must define draw(rng, units, alpha)")

    def power(self, survivors: Values) -> Values:
        """The order at which P(S = survivors) vanishes as alpha goes to 0."""
        return survivors

    def most(self, units: Values) -> Values:
        """The largest S. By default units can multiply."""
        return namespace(units).where(units > 0, np.inf, 0.0)

    def unit_pgf(self, w: np.ndarray, alpha: np.ndarray, *params: np.ndarray) -> np.ndarray:
        """G(1 + w) - 1, where G is the pgf of one unit's survivors, if units are independent."""
        raise NotImplementedError

    @property
    def independent(self) -> bool:
        """Whether S is a sum of independent counts, one for each unit."""
        return type(self).unit_pgf is not Thinning.unit_pgf

    def _log_pmf(self, survivors: Array, units: Array, alpha: Array, *params: Array) -> Array:
        """For alpha > 0. Override it where the two factors would cancel at large counts."""
        weight = self.log_weight(survivors, units, alpha, *params)
        return self.power(survivors) * special.log(alpha) + weight

    def _start(self) -> tuple[tuple[float, ...], ...]:
        return self._starts or (tuple(each.typical for each in self.parameters),)

    def _nested(self) -> dict[Thinning, tuple[float, ...]]:
        """Simpler operators, each with the values of `parameters` that give it."""
        return {}
