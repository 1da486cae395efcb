"""The moving levels after some period, carried forward one period at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.models.model import Model
from inarjax.numerics.lanes import namespace, possibly
from inarjax.numerics.linalg import Vectors
from inarjax.predictors.level_sums import sums_after

ByLevel = Float[np.ndarray, "levels n #paths"]
Each = Float[np.ndarray, "n #paths"]


class Levels(NamedTuple):
    """Those that have any weight. `sums` and `totals` are N and D, on each of several paths."""

    constant: Each
    weights: ByLevel
    discounts: ByLevel
    sums: ByLevel
    totals: ByLevel

    @classmethod
    def after_history(
        cls,
        model: Model,
        params: Vectors,
        counts: Float[np.ndarray, "n time"],
        log_factors: Float[np.ndarray, "n time"],
    ) -> Levels:
        places = np.array([model.names.index(name) for name in model.predictor.weight_names])
        weights, discounts = params[places], params[places + 1]
        sums, totals = sums_after(counts.T, log_factors.T, discounts)
        parts = (each[..., None] for each in (weights, discounts, sums, totals))
        return cls(np.exp(params[model.intercept])[:, None], *parts)

    def take(self, rows: np.ndarray | slice) -> Levels:
        used = self.weights[:, rows].any((1, 2))
        return Levels(self.constant[rows], *(each[:, rows][used] for each in self[1:]))

    @property
    def gains(self) -> ByLevel:
        return (self.weights * (self.totals > 0)) / np.maximum(self.totals, 1e-300)

    @property
    def mean(self) -> Each:
        """The innovations', for each unit of the period's factor."""
        mean = self.constant
        for weight, sums, totals in zip(self.weights, self.sums, self.totals, strict=True):
            mean = mean + weight * sums / (totals + 1e-300)
        return mean

    def after(self, counts: Each, factors: Each, feed: Bool[np.ndarray, "n 1"]) -> Levels:
        xp = namespace(feed)
        discounts = xp.where(feed, self.discounts, 1)
        if possibly(~feed):
            counts, factors = xp.where(feed, counts, 0), xp.where(feed, factors, 0)
        sums, totals = discounts * self.sums + counts, discounts * self.totals + factors
        return self._replace(sums=sums, totals=totals)
