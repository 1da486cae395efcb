"""The INGARCH model (Ferland, Latour and Oraichi, 2006; Fokianos and Tjøstheim, 2011)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from inarjax.errors import one_of, whole_number
from inarjax.families.parameter import Parameter, Values
from inarjax.predictors.custom import Coefficients, Period, Predictor

Past = tuple[Array, Array]  # g of the last counts, and the last v; the latest first

_MOST = 6  # of either kind. Each range is an edge of the search, which tells 22 apart.
# The sums of the counts' and of the means' coefficients: a short, a middling and a long memory.
_STARTS = (0.3, 0.1), (0.3, 0.5), (0.08, 0.9)


class Ingarch(Predictor):
    r"""The mean follows the last `counts` counts and its own last `means` values.

    .. math:: v_t = \omega_t + \sum_i a_i \, g(x_{t-i}) + \sum_j b_j \, v_{t-j}

    With the "identity" link g(x) = x, mu is v, and covariates and an exposure multiply omega. With
    the "log" link g(x) = log(1 + x), mu is exp(v), and covariates add to omega; x and mu are then
    per unit of any exposure. Before the first period, g(x) and v are g of the first count.

    Args:
        counts: The number of the a, which are named `past_count`, `past_count_2`, ...
        means: The number of the b, which are named `past_mean`, `past_mean_2`, ...
        link: "identity", where no coefficient is negative, or "log".
    """

    name = "ingarch"
    _follows_counts = True

    def __init__(
        self, counts: int = 1, means: int = 1, link: Literal["identity", "log"] = "identity"
    ) -> None:
        self.counts = whole_number(counts, "counts", 1, _MOST)
        self.means = whole_number(means, "means", 0, _MOST)
        self.link = one_of(link, "link", ("identity", "log"))

    @property
    def _in_logs(self) -> bool:  # type: ignore[override]
        return self.link == "log"

    @property
    def _order(self) -> int:  # type: ignore[override]
        return self.counts + self.means

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        """The a, and then the b."""

        def named(stem: str, count: int, upper: float) -> list[Parameter]:
            names = (f"{stem}_{lag}" if lag > 1 else stem for lag in range(1, count + 1))
            if self._in_logs:
                return [Parameter(name, -upper, upper) for name in names]
            return [Parameter(name, 0, upper, includes_lower=True) for name in names]

        # With one b of 1 or more, v would never forget its start. Several may offset each other.
        most = np.inf if self._in_logs and self.means > 1 else 1
        return (*named("past_count", self.counts, np.inf), *named("past_mean", self.means, most))

    def _g(self, period: Period, count: Array) -> Array:
        return jnp.log((1 + count) / period.exposure) if self._in_logs else count

    def initial(self, coefficients: Coefficients, period: Period, count: Array) -> Past:
        """The earlier g(x) and v, which all start at g of the first count."""
        g = self._g(period, count)
        return jnp.full(self.counts, g), jnp.full(self.means, g)

    def predict(self, coefficients: Coefficients, state: Past, period: Period) -> dict[str, Array]:
        """The period's mean, from v."""
        constant, moving = period[period.first], coefficients @ jnp.concatenate(state)
        return {period.first: constant * jnp.exp(moving) if self._in_logs else constant + moving}

    def update(self, coefficients: Coefficients, state: Past, period: Period, count: Array) -> Past:
        """The earlier g(x) and v, with this period's in front."""
        mu = period[period.first]
        v = jnp.log(mu / period.exposure) if self._in_logs else mu
        counts, means = state
        return jnp.append(self._g(period, count), counts)[:-1], jnp.append(v, means)[:-1]

    def _persistence(self, coefficients: Values) -> Values:
        return np.maximum(abs(sum(coefficients)), abs(sum(coefficients[self.counts :])))

    def _starts(self, first: Values, mean: Values, variance: Values) -> list[Sequence[Values]]:
        """Each has about the long-run mean `first`."""

        def start(a: float, b: float) -> list[Values]:
            constant = first ** (1 - a - b) if self._in_logs else first * (1 - a - b)
            shares = [a / self.counts] * self.counts + [b / max(self.means, 1)] * self.means
            return [constant, *shares]

        return [start(*each) for each in (_STARTS if self.means else [(0.4, 0.0)])]
