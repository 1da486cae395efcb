"""What a tuned predictor of the mean must give, and the one that changes nothing.

In period t the innovations follow `law(family)`, with `shift[t]` added to its first parameter. That
sum, eta[t], is the only way in which time, covariates and earlier counts reach the innovations.
Time is the first axis of every array here.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from inarjax.families.base import Family
from inarjax.families.charts import Edge, box_edges
from inarjax.families.parameter import Parameter, Values
from inarjax.numerics.filters import Filter, over_time
from inarjax.numerics.lanes import Array, add_up, namespace
from inarjax.numerics.linalg import Matrices, Vectors, gram, outer_sum

Periods = Float[Array, "time n"]

# This changes only speed.
_WORTH_A_PRODUCT = 10_000  # cells, from which a matrix product beats a sum over the covariates


class History(NamedTuple):
    """What a predictor may look at.

    A count is NaN unless it, the covariates and the offset are all known. The others are finite.
    """

    counts: Periods
    covariates: Float[Array, "time covariates #n"]
    offset: Float[Array, "time #n"]  # the log of the exposure


def effects(betas: Vectors, history: History) -> Periods:
    """`log_factors` for a history."""
    z = history.covariates
    if namespace(betas, z) is not np:
        return history.offset + add_up(z * betas[None], 1)
    return history.offset + (
        z[..., 0] @ betas if z.shape[2] == 1 else np.einsum("tcn,cn->tn", z, betas)
    )


class Feedback(NamedTuple):
    """How counts that are still to come raise the innovations' means in later periods.

    Each level keeps a sum of those that `feed` it, and adds its gain times that sum to the mean.
    """

    feed: Bool[np.ndarray, "n periods"]
    gains: Float[np.ndarray, "levels n periods"]
    discounts: Float[np.ndarray, "levels n periods"]  # 1 in a period that does not feed

    def take(self, rows: Any, periods: Any = slice(None)) -> Feedback:
        return Feedback(*(each[..., rows, periods] for each in self))

    @property
    def acts(self) -> Bool[np.ndarray, " n"]:
        return self.gains[..., 1:].sum((0, 2)) > 0


class PulledBack(NamedTuple):
    """Sums over time, in the m parameters that eta depends on: the intercept, then the rest."""

    rows: Float[Array, "k m n"]
    hessian: Matrices

    def assembled(self) -> PulledBack:
        return self


class TimeSums(Protocol):
    """A tree of sums over time. Assembling them is little work, but slow to compile."""

    def assembled(self) -> PulledBack: ...


class EtaDerivatives(NamedTuple):
    """Of each period's log-probability l. With J = d eta / d parameters, the chain rule needs

        the sum of `rows` J',    and the sum of `bend` J J' + `score` d2 eta.

    Attributes:
        rows: l_eta, and its derivatives in the period's other parameters.
        bend, score: l_eta,eta and l_eta; or l_eta^2 and 0, for the scores' outer products.
    """

    rows: Float[Array, "time k n"]
    bend: Periods
    score: Periods


class Start(NamedTuple):
    """Where a predictor's search may begin, besides the fit of the predictor nested in it."""

    alpha: float  # the sum of the alphas
    shift: float  # to add to the intercept that matches the moments
    coefficients: tuple[float, ...]  # the predictor's parameters, without the betas


@dataclass(frozen=True)
class MeanPredictor:
    """Its parameters, here called coefficients, end with one beta for each covariate.

    Attributes:
        levels: How many sums of the earlier counts the mean follows.
        varies: Whether periods differ. The law's first parameter is then an intercept, in logs.
    """

    covariates: tuple[str, ...] = ()
    levels: int = 0

    varies: ClassVar[bool] = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(f"beta_{name}") for name in self.covariates)

    def law(self, family: Family) -> Family:
        """The family, in the parameters that a period has."""
        raise NotImplementedError

    def betas(self, coefficients: Values) -> Values:
        return coefficients[len(coefficients) - len(self.covariates) :]

    def log_factors(
        self, coefficients: Values, covariates: Iterable[Array], offset: Array | float = 0.0
    ) -> Array:
        """log s[t] = beta . z[t] + offset[t], for betas that broadcast against each covariate."""
        betas, covariates = self.betas(coefficients), list(covariates)
        rows = [each for each in covariates if namespace(each) is np and each.shape[:-1] == (1,)]
        same_for_all = len(rows) == len(covariates) > 1 and np.shape(betas)[2:] == (1,)
        if same_for_all and betas[0].size * rows[0].size > _WORTH_A_PRODUCT:
            return betas[..., 0].T @ np.concatenate(rows) + offset
        effects = zip(betas, covariates, strict=True)
        return sum((beta * column for beta, column in effects), offset)

    def shift(
        self, intercept: Array, coefficients: Values, counts: Array, log_factors: Array
    ) -> Float[Array, "time *n"]:
        """eta[t] - intercept, from the counts before t, NaN where unknown. It is the definition."""
        raise NotImplementedError

    def pull_back(
        self, intercept: Array, coefficients: Vectors, history: History, given: EtaDerivatives
    ) -> TimeSums:
        """The chain rule through intercept + `shift`. This one is for a shift that is linear."""

        def sums(_: Filter, z: Array, given: EtaDerivatives) -> tuple[None, PulledBack]:
            slopes = namespace(z).concatenate([np.ones((len(z), 1, z.shape[2])), z], 1)
            return None, PulledBack(outer_sum(given.rows, slopes), gram(given.bend, slopes))

        return over_time(sums, history.covariates, given)[1]

    def ahead(
        self,
        intercept: np.ndarray,
        coefficients: Vectors,
        counts: Periods,
        log_factors: Periods,
        to_come: Bool[np.ndarray, "later n"],
    ) -> tuple[Periods, Feedback | None]:
        """The shift if the counts `to_come` were 0, and what they will add to the mean.

        Both are only for the last periods, as many as `to_come` has.
        """
        return self.shift(intercept, coefficients, counts, log_factors)[-len(to_come) :], None

    def long_run_shift(self, persistence: np.ndarray, coefficients: Vectors) -> np.ndarray:
        """The mean effect of the earlier counts, given the sum of the alphas. NaN if unbounded."""
        return 0 * persistence

    def edges(self) -> tuple[Edge, ...]:
        """The constraints on the coefficients."""
        return box_edges(self.parameters)

    def nested(self, with_offset: bool) -> MeanPredictor | None:
        """The predictor one step simpler than this one."""
        return None

    def from_nested(
        self, family: Family, nested: MeanPredictor, own: Sequence[Values], coefficients: Values
    ) -> list[Values]:
        """The law's parameters and the coefficients at which this is the nested predictor."""
        raise NotImplementedError

    def starts(self) -> tuple[Start, ...]:
        """If there are any, they replace the usual starts and restarts from the moments."""
        return ()

    @property
    def weight_names(self) -> tuple[str, ...]:
        """The coefficients by which the earlier counts' means add to the innovations' mean."""
        return ()

    def panel_start(self) -> Start:
        """Where a joint fit of a panel begins."""
        return Start(0.0, 0.0, ())


@dataclass(frozen=True)
class Constant(MeanPredictor):
    """Every period has the family's parameters as they are."""

    varies = False

    def law(self, family: Family) -> Family:
        return family

    def shift(
        self, intercept: Array, coefficients: Values, counts: Array, log_factors: Array
    ) -> Float[Array, "1 *n"]:
        return namespace(counts).zeros((1, *counts.shape[1:]))
