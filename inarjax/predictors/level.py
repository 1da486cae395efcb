"""The moving level: a discounted mean of the earlier counts, each per unit of its period's factor.

With factors s from the covariates and the exposure, the innovations' mean is

    s[t] (exp(intercept) + sum over the levels of weight N[t] / D[t]),

where N and D are discounted sums of the counts and of the factors before t. A period without a
count or a factor leaves both as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from inarjax.families.base import Family
from inarjax.families.charts import Edge
from inarjax.families.linked import MeanLinked, log_linked
from inarjax.families.parameter import Parameter, Values
from inarjax.numerics.filters import Filter, discounted, over_time
from inarjax.numerics.lanes import Array, add_up, namespace, shared
from inarjax.numerics.linalg import Vectors
from inarjax.predictors.base import (
    Constant,
    EtaDerivatives,
    Feedback,
    History,
    MeanPredictor,
    Periods,
    Start,
    TimeSums,
)
from inarjax.predictors.level_sums import (
    LOG_FACTOR_RANGE,
    LevelChain,
    LevelSums,
    factors_of,
    sums_after,
)
from inarjax.predictors.log_linear import LogLinear

_NAMES = ("level", "level2", "level3")
MOST_LEVELS = len(_NAMES)

# The share of the innovations' mean that moves, the discount, and alpha.
_STARTS = (0.7, 0.6, 0), (0.7, 0.9, 0.2), (0.5, 0.995, 0), (0.3, 0.1, 0)
# For one, two and three levels: each one's weight and discount.
_PANEL_STARTS = (0.97, 0.85), (0.67, 0.93, 0.3, 0.5), (0.37, 0.98, 0.4, 0.85, 0.2, 0.3)


@dataclass(frozen=True)
class Level(MeanPredictor):
    """Its coefficients are a weight and a discount for each level, then the betas."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        pairs = (
            Parameter(f"{name}_{part}", 0, upper, includes_lower=True)
            for name in _NAMES[: self.levels]
            for part, upper in (("weight", np.inf), ("discount", 1))
        )
        return (*pairs, *super().parameters)

    def _pairs(self, coefficients: Values) -> tuple[Values, Values]:
        """The weights and the discounts."""
        return coefficients[: 2 * self.levels : 2], coefficients[1 : 2 * self.levels : 2]

    def law(self, family: Family) -> Family:
        return MeanLinked(log_linked(family).base)

    def _from_sums(
        self, intercept: Array, coefficients: Values, sums: Array, totals: Array
    ) -> tuple[Float[Array, "time *n"], Float[Array, "time levels *n"]]:
        """What N and D add to the intercept; and the gains, weight / D."""
        xp, weights = namespace(coefficients, sums), self._pairs(coefficients)[0]
        gains = xp.where(totals > 0, weights[None] / xp.where(totals > 0, totals, 1), 0)
        return xp.log1p(add_up(gains * sums, 1) * xp.exp(-intercept)[None]), gains

    def shift(
        self, intercept: Array, coefficients: Values, counts: Array, log_factors: Array
    ) -> Float[Array, "time *n"]:
        def each(earlier: Filter, counts: Array, logs: Array) -> tuple[Array, None]:
            seen = ~xp.isnan(counts + logs)
            sums = LevelSums.of(earlier, counts, logs, seen, self._pairs(coefficients)[1])
            return logs + self._from_sums(intercept, coefficients, *sums[:2])[0], None

        xp = namespace(coefficients, counts, log_factors)
        given = xp.broadcast_arrays(counts, log_factors)
        return over_time(each, *(map(np.ascontiguousarray, given) if xp is np else given))[0]

    def pull_back(
        self, intercept: Array, coefficients: Vectors, history: History, given: EtaDerivatives
    ) -> TimeSums:
        weights, discounts = shared(self._pairs(coefficients))
        constant = namespace(intercept).exp(intercept)
        chain = LevelChain(constant[None, None], weights[None], discounts, self.betas(coefficients))
        return chain.pull_back(history, given)

    def ahead(
        self,
        intercept: np.ndarray,
        coefficients: Vectors,
        counts: Periods,
        log_factors: Periods,
        to_come: Bool[np.ndarray, "later n"],
    ) -> tuple[Periods, Feedback | None]:
        first, discounts = len(counts) - len(to_come), self._pairs(coefficients)[1]
        starts = iter(sums_after(counts[:first], log_factors[:first], discounts))
        counts, log_factors = counts[first:], log_factors[first:]
        feed = to_come & (log_factors > -LOG_FACTOR_RANGE)
        seen, known = feed | ~np.isnan(counts + log_factors), np.nan_to_num(counts)

        def earlier(values: Array, decay: Array) -> Array:
            return discounted(values, decay, start=next(starts))

        sums = LevelSums.of(earlier, known, log_factors, seen, discounts)
        shift, gains = self._from_sums(intercept, coefficients, sums.counts, sums.totals)
        gains = np.nan_to_num(np.moveaxis(gains, 0, 2) * factors_of(log_factors).T)
        fading = np.where(feed.T, discounts[..., None], 1)
        return log_factors + shift, Feedback(feed.T, gains, fading)

    def after(
        self, coefficients: Values, sums: Float[Array, "2 levels"], count: Array, factor: Array
    ) -> Float[Array, "2 levels"]:
        """N and D after one more period."""
        latest = namespace(count, factor).stack([count, factor])[:, None]
        return self._pairs(coefficients)[1][None] * sums + latest

    def shift_after(
        self, intercept: Array, coefficients: Values, sums: Float[Array, "2 levels"]
    ) -> Array:
        """What these N and D add to the intercept in the next period."""
        return self._from_sums(intercept, coefficients, *sums[:, None])[0][0]

    def long_run_shift(self, persistence: np.ndarray, coefficients: Vectors) -> np.ndarray:
        moving = self._pairs(coefficients)[0].sum(0) / (1 - persistence)
        xp = namespace(moving)
        return -xp.log1p(-xp.where(moving < 1, moving, np.nan))

    def edges(self) -> tuple[Edge, ...]:
        discount_of = dict(zip(*self._pairs([each.name for each in self.parameters]), strict=True))
        return tuple(
            replace(edge, message=f"{name} is 0", idle=(discount_of[name],))
            if (name := edge.parameters[0]) in discount_of
            else edge
            for edge in super().edges()
        )

    def nested(self, with_offset: bool) -> MeanPredictor | None:
        return LogLinear(self.covariates) if self.covariates or with_offset else Constant()

    def from_nested(
        self, family: Family, nested: MeanPredictor, own: Sequence[Values], coefficients: Values
    ) -> list[Values]:
        xp = namespace(own[0])
        mean, *rest = family._by_mean(xp.exp(own[0]) if nested.varies else own[0], *own[1:])
        return [xp.log(mean), *rest, *(0.0, 0.8) * self.levels, *coefficients]

    def starts(self) -> tuple[Start, ...]:
        """Points from which levels of each memory can grow."""

        def start(share: float, discount: float, alpha: float) -> Start:
            weight = share * (1 - alpha) / self.levels
            pairs = (each for n in range(self.levels) for each in (weight, discount ** (4**n)))
            return Start(alpha, np.log(1 - share), tuple(pairs))

        return tuple(start(*each) for each in _STARTS)

    @property
    def weight_names(self) -> tuple[str, ...]:
        return tuple(f"{name}_weight" for name in _NAMES[: self.levels])

    def panel_start(self) -> Start:
        pairs = _PANEL_STARTS[self.levels - 1]
        return Start(0.0, np.log(1 - sum(pairs[::2])), pairs)
