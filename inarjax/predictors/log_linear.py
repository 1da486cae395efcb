"""Covariates and an exposure, through a log link."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from jaxtyping import Float

from inarjax.families.base import Family
from inarjax.families.linked import log_linked
from inarjax.families.parameter import Values
from inarjax.numerics.lanes import Array, namespace
from inarjax.predictors.base import Constant, MeanPredictor


@dataclass(frozen=True)
class LogLinear(MeanPredictor):
    """log mu[t] = intercept + beta . z[t] + offset[t]."""

    def law(self, family: Family) -> Family:
        return log_linked(family)

    def shift(
        self, intercept: Array, coefficients: Values, counts: Array, log_factors: Array
    ) -> Float[Array, "time *n"]:
        return log_factors

    def nested(self, with_offset: bool) -> MeanPredictor | None:
        if not self.covariates:
            return None
        return LogLinear() if with_offset else Constant()

    def from_nested(
        self, family: Family, nested: MeanPredictor, own: Sequence[Values], coefficients: Values
    ) -> list[Values]:
        intercept = own[0] if nested.varies else namespace(own[0]).log(own[0])
        return [intercept, *own[1:], *[0.0] * len(self.covariates)]
