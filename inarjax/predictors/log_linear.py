"""Covariates and an exposure, through a log link."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from jaxtyping import Float

from inarjax.families.base import Family
from inarjax.families.linked import log_linked
from inarjax.families.parameter import Values
from inarjax.numerics.lanes import Array, namespace
from inarjax.numerics.linalg import Vectors
from inarjax.predictors.base import Constant, Expansion, History, Linear, Periods, Predictor


def effects(betas: Vectors, history: History) -> Periods:
    """`log_factors` for a history, as one product."""
    xp, z = namespace(betas, history.offset), history.covariates
    if z.shape[1] == 1:
        return history.offset + z[:, 0] @ betas
    return history.offset + xp.einsum("tnc,cn->tn", z, betas)


@dataclass(frozen=True)
class LogLinear(Predictor):
    """log mu[t] = intercept + beta . z[t] + offset[t]."""

    def law(self, family: Family) -> Family:
        return log_linked(family)

    def shift(
        self, intercept: Array, coefficients: Values, counts: Array, log_factors: Array
    ) -> Float[Array, "time *n"]:
        return log_factors

    def expand(self, intercept: Array, coefficients: Vectors, history: History) -> Expansion:
        eta = intercept[None] + effects(coefficients, history)
        shape = (*eta.shape, len(coefficients))
        return Linear(eta, namespace(eta).broadcast_to(history.covariates, shape))

    def nested(self, with_offset: bool) -> Predictor | None:
        if not self.covariates:
            return None
        return LogLinear() if with_offset else Constant()

    def from_nested(
        self, family: Family, nested: Predictor, own: Sequence[Values], coefficients: Values
    ) -> list[Values]:
        intercept = own[0] if nested.varies else namespace(own[0]).log(own[0])
        return [intercept, *own[1:], *[0.0] * len(self.covariates)]
