"""What an innovation law must give: two methods. The optional extras are in `hooks`."""

from __future__ import annotations

from typing import ClassVar

from jax import Array

from inarjax.families.hooks import ForecastHooks, SearchHooks
from inarjax.families.parameter import Component, Parameter, Values


class Family(Component, SearchHooks, ForecastHooks):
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

    def log_weight(self, y: Array, *params: Array) -> Array:
        """The log-pmf, up to a constant unless `normalized`, elementwise in `jax.numpy`.

        `y` holds floats. They are whole up to 23; above, sums over a long range also use the
        values in between, so write log y! as `gammaln(y + 1)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_weight(y, ...)")

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        """Parameters that give about this mean and variance, from NumPy arrays of them."""
        raise NotImplementedError(f"{type(self).__name__} must define start(mean, variance)")
