"""A family together with its lags and covariates: what the parameter vector means."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from inarjax.errors import InputError, whole_number
from inarjax.families.base import Family
from inarjax.families.linked import LogLinked
from inarjax.families.parameter import Parameter, Values
from inarjax.panels.panel import EXPOSURE
from inarjax.runtime.schedule import Rows

MAX_LAGS = 3
LONGEST_LAG = 1_000_000  # a year has 525,600 minutes


@dataclass(frozen=True)
class Model:
    """Parameters come in the order: one alpha a lag, the family's, one beta a covariate."""

    family: Family
    lags: tuple[int, ...] = (1,)
    covariates: tuple[str, ...] = ()

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        names = ("alpha" if lag == 1 else f"alpha_{lag}" for lag in self.lags)
        alphas = (Parameter(name, 0, 1, includes_lower=True) for name in names)
        betas = (Parameter(f"beta_{name}") for name in self.covariates)
        return (*alphas, *self.family.parameters, *betas)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def linked(self) -> bool:
        """Whether log mu varies in time, with covariates, an exposure or a level."""
        return isinstance(self.family, LogLinked)

    @property
    def levels(self) -> int:
        """How many moving levels the mean follows."""
        return self.family.levels if isinstance(self.family, LogLinked) else 0

    @property
    def plain(self) -> bool:
        """Whether this is the paper's INAR(1)."""
        return self.lags == (1,) and not self.linked

    @property
    def size(self) -> int:
        return len(self.parameters)

    def split(self, params: Values) -> tuple[Values, Values, Values]:
        """(alphas, the family's parameters, betas), cut along the first axis."""
        first, last = len(self.lags), len(self.lags) + len(self.family.parameters)
        return params[:first], params[first:last], params[last:]

    def admits(self, params: Float[Values, "k *batch"]) -> Bool[Values, "*batch"]:
        inside = sum(self.split(params)[0]) < 1
        for parameter, value in zip(self.parameters, params, strict=True):
            inside &= parameter.contains(value)
        return inside

    def complaint(self, params: Float[np.ndarray, " k"]) -> str:
        """Why one parameter vector is outside the parameter space."""
        for parameter, value in zip(self.parameters, params, strict=True):
            if not parameter.contains(value):
                return f"{parameter.name} = {value:.6g} is outside its range {parameter}"
        alphas = " + ".join(self.split(self.names)[0])
        return f"{alphas} = {self.split(params)[0].sum():.6g} must be below 1"

    def check(self, params: Float[np.ndarray, "*batch k"]) -> None:
        """Raise unless every parameter vector is inside the parameter space."""
        outside = np.argwhere(~np.atleast_1d(self.admits(np.moveaxis(params, -1, 0))))
        if len(outside):
            index = tuple(outside[0].tolist())[: params.ndim - 1]
            where = f" in params[{', '.join(map(str, index))}]" if index else ""
            raise InputError(f"{self.family.name}: {self.complaint(params[index])}{where}")


def as_lags(lags: Any) -> tuple[int, ...]:
    """Lags in rising order. As in statsmodels, a number p stands for 1, ..., p."""
    try:
        listed = range(1, min(int(lags), MAX_LAGS + 1) + 1) if isinstance(lags, Integral) else lags
        ordered = tuple(sorted(map(operator.index, listed)))
    except TypeError:
        ordered = ()
    if not 1 <= len(set(ordered)) == len(ordered) <= MAX_LAGS or ordered[0] < 1:
        raise InputError(
            f"lags must be 1 to {MAX_LAGS} different positive whole numbers, such as [1, 12], "
            f"not {lags!r}"
        )
    whole_number(ordered[-1], "the longest lag", 1, LONGEST_LAG)
    return ordered


def log_mu_shift(
    model: Model, params: Float[np.ndarray, "k n"], covariates: Mapping[str, np.ndarray], rows: Rows
) -> Float[np.ndarray, "n time"] | None:
    """What covariates and exposure add to the intercept in each period; None if there are none."""
    effects = zip(model.covariates, model.split(params)[2], strict=True)
    terms = [beta[:, None] * covariates[name][rows] for name, beta in effects]
    if EXPOSURE in covariates:
        with np.errstate(divide="ignore", invalid="ignore"):
            terms.append(np.log(covariates[EXPOSURE][rows]))
    if not terms:
        return None
    return np.maximum(np.sum(terms, axis=0), -1e300)  # an exposure of 0 means no innovations
