"""A model's three parts, and what its parameter vector means.

X[t] = sum over the lags of thinning(X[t - lag], alpha) + innovation[t]
innovation[t] ~ family(predictor(t))
"""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from inarjax.errors import InputError, whole_number
from inarjax.families import Family, is_built_in
from inarjax.families.parameter import Parameter, Values
from inarjax.models.open_periods import Skipped, skipped_periods
from inarjax.numerics.lanes import namespace
from inarjax.panels.panel import EXPOSURE, FACTOR
from inarjax.predictors import Constant, Feedback, MeanPredictor
from inarjax.runtime.schedule import Rows
from inarjax.thinnings import BUILT_IN, Binomial, Thinning

MAX_LAGS = 3
LONGEST_LAG = 1_000_000  # a year has 525,600 minutes

_NONE: tuple[Any, ...] = 0, [0], (0,), [], ()  # ways to ask for no lag

Cells = Float[np.ndarray, "n time"]


@dataclass(frozen=True)
class Model:
    """Parameters come in the order: one alpha a lag, the thinning's, the law's, the predictor's.

    Attributes:
        pauses: The process stands still in a closed period, which passes on the count before it.
            In fits saved before format 3 it runs on unseen, as in any other gap.
        skips: Consecutive lags count open periods. In fits saved before format 4 they count all.
        stationary: The alphas add up to less than 1, even where units can multiply.
    """

    family: Family
    lags: tuple[int, ...] = (1,)
    predictor: MeanPredictor = field(default_factory=Constant)
    thinning: Thinning = field(default_factory=Binomial)
    pauses: bool = True
    skips: bool = True
    stationary: bool = True

    general: ClassVar[bool] = False  # see `GeneralModel`

    @cached_property
    def law(self) -> Family:
        """The family, in the parameters that a period has."""
        return self.predictor.law(self.family)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        names = ("alpha" if lag == 1 else f"alpha_{lag}" for lag in self.lags)
        upper = np.inf if self.may_grow else 1
        alphas = (Parameter(name, 0, upper, includes_lower=True) for name in names)
        parts = self.thinning, self.law, self.predictor
        return (*alphas, *(each for part in parts for each in part.parameters))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.predictor.covariates

    @property
    def ma(self) -> bool:
        """Whether survivors may wait before they are counted, as in INARMA."""
        return False

    @property
    def filterable(self) -> bool:
        """Whether the last count is all that the next depends on, so that a filter is exact."""
        return self.lags == (1,) and not self.predictor.levels

    @property
    def may_grow(self) -> bool:
        return self.thinning._multiplies and not self.stationary

    @property
    def required(self) -> tuple[int, ...]:
        """The lags whose counts must be known for a count to be explained."""
        return self.lags

    @property
    def depth(self) -> int:
        """The first counts, which are only conditioned on."""
        return max(self.required, default=0)

    @property
    def plain(self) -> bool:
        """Whether this is a stationary INAR(1)."""
        return self.lags == (1,) and not self.predictor.varies

    @property
    def built_in(self) -> bool:
        """Whether it holds no code of a user's."""
        return is_built_in(self.family) and type(self.thinning) in BUILT_IN.values()

    @property
    def size(self) -> int:
        return len(self.parameters)

    @property
    def intercept(self) -> int:
        """The place of the law's first parameter, on which the predictor acts."""
        return len(self.lags) + len(self.thinning.parameters)

    def split(self, params: Values) -> tuple[Values, Values, Values]:
        """The thinning's with the alphas first, the law's, the predictor's; on the first axis."""
        first, last = self.intercept, self.intercept + len(self.family.parameters)
        return params[:first], params[first:last], params[last:]

    def alphas(self, params: Values) -> Values:
        return params[: len(self.lags)]

    def persistence(self, params: Float[np.ndarray, "k n"]) -> tuple[str, Float[np.ndarray, " n"]]:
        """The share of a disturbance that lasts a generation longer, and what to call it."""
        return " + ".join(self.alphas(self.names)), self.alphas(params).sum(0)

    def betas(self, params: Values) -> Values:
        return self.predictor.betas(params)

    def by_lag(self, params: Values) -> list[tuple[Values, ...]]:
        """Each lag's arguments for the thinning: its alpha, then the parameters that all share."""
        return [(alpha, *params[len(self.lags) : self.intercept]) for alpha in self.alphas(params)]

    def skipped(self, closed: Bool[np.ndarray, "n time"]) -> Skipped | None:
        """The closed periods that consecutive lags pass over, if any."""
        return skipped_periods(self.lags, closed) if self.skips else None

    def most_survivors(self, before: Values, after: Values) -> Values:
        """In transitions from the counts `before`, which has the lags first."""
        return namespace(after).minimum(after, sum(map(self.thinning.most, before)))

    def log_factors(
        self, params: Float[np.ndarray, "k n"], columns: Mapping[str, np.ndarray], rows: Rows
    ) -> Cells | None:
        """What covariates and exposure add to the intercept; None if there are none."""
        exposures = [columns[name] for name in (EXPOSURE, FACTOR) if name in columns]
        if not (self.covariates or exposures):
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            offset = sum((np.log(each[rows]) for each in exposures), 0.0)
        covariates = (columns[name][rows] for name in self.covariates)
        logs = self.predictor.log_factors(params[..., None], covariates, offset)
        return np.maximum(logs, -1e300)  # an exposure of 0 means no innovations

    def shift(
        self,
        params: Float[np.ndarray, "k n"],
        counts: Cells,
        log_factors: Cells | None,
        to_come: Bool[np.ndarray, "n later"] | None = None,
    ) -> tuple[Cells | None, Feedback | None]:
        """What the predictor adds to the intercept, if anything; and what counts `to_come` will.

        With those, it is only for the last periods, which they cover.
        """
        if not self.predictor.varies:
            return None, None
        logs = np.zeros(counts.shape) if log_factors is None else log_factors
        given = params[self.intercept], self.split(params)[2], counts.T, logs.T
        if to_come is None:
            return self.predictor.shift(*given).T, None
        shift, feedback = self.predictor.ahead(*given, to_come.T)
        return shift.T, feedback

    def period_laws(
        self, params: Float[np.ndarray, "k n"], shift: Float[np.ndarray, "n periods"] | None
    ) -> Float[np.ndarray, "m n*periods"]:
        """The law's parameters in each period, series by series. Without a shift, once for each."""
        own = self.split(params)[1]
        if shift is not None:
            own = np.repeat(own, shift.shape[1], axis=1)
            own[0] += shift.ravel()
        return own

    def admits(self, params: Float[Values, "k *batch"]) -> Bool[Values, "*batch"]:
        inside = (sum(self.alphas(params)) < 1) | self.may_grow
        for parameter, value in zip(self.parameters, params, strict=True):
            inside &= parameter.contains(value)
        return inside

    def complaint(self, params: Float[np.ndarray, " k"]) -> str:
        """Why one parameter vector is outside the parameter space."""
        for parameter, value in zip(self.parameters, params, strict=True):
            if not parameter.contains(value):
                return f"{parameter.name} = {value:.6g} is outside its range {parameter}"
        alphas = " + ".join(self.alphas(self.names))
        return f"{alphas} = {self.alphas(params).sum():.6g} must be below 1"

    def check(self, params: Float[np.ndarray, "*batch k"]) -> None:
        """Raise unless every parameter vector is inside the parameter space."""
        outside = np.argwhere(~np.atleast_1d(self.admits(np.moveaxis(params, -1, 0))))
        if len(outside):
            index = tuple(outside[0].tolist())[: params.ndim - 1]
            where = f" in params[{', '.join(map(str, index))}]" if index else ""
            raise InputError(f"{self.family.name}: {self.complaint(params[index])}{where}")


def as_lags(lags: Any, *, or_none: bool = False) -> tuple[int, ...]:
    """Lags in rising order. As in statsmodels, a number p stands for 1, ..., p."""
    if (
        or_none
        and lags is not False
        and isinstance(lags, Integral | list | tuple)
        and lags in _NONE
    ):
        return ()
    try:
        listed = range(1, min(int(lags), MAX_LAGS + 1) + 1) if isinstance(lags, Integral) else lags
        ordered = tuple(sorted(map(operator.index, listed)))
    except TypeError:
        ordered = ()
    if not 1 <= len(set(ordered)) == len(ordered) <= MAX_LAGS or ordered[0] < 1:
        raise InputError(
            f"lags must be 1 to {MAX_LAGS} different positive whole numbers, such as [1, 12], "
            f"{'or 0 alone, ' * or_none}not {lags!r}"
        )
    whole_number(ordered[-1], "the longest lag", 1, LONGEST_LAG)
    return ordered
