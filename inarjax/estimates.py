"""Everything a fit found, as plain arrays with one row a series."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int, Shaped

from inarjax.model import Model
from inarjax.panel import Panel
from inarjax.regressors import EXPOSURE, Regressors
from inarjax.schedule import Rows
from inarjax.status import Status

METHODS = ("cml", "yw", "cls")
TIE = 1e-6  # criteria this close go to the earlier candidate, whatever the rounding
ARRAYS = ("choice", "params", "cov", "llf", "nobs", "status", "message")


@dataclass(frozen=True)
class Specification:
    """What was asked for.

    Attributes:
        models: The candidates; one unless each series chooses its own.
        criterion: What they choose by.
        fixed: Parameters held at a value, by name.
        given: Lags that must be observed, besides a model's own, for a period to count.
    """

    models: tuple[Model, ...]
    method: str = "cml"
    cov_type: str = "observed"
    criterion: str = "aic"
    fixed: Mapping[str, float] = field(default_factory=dict)
    given: tuple[int, ...] = ()
    regressors: Regressors = field(default_factory=Regressors)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The candidates' parameters together: alphas, the families', betas."""
        parts = zip(*(model.split(model.names) for model in self.models), strict=True)
        return tuple(dict.fromkeys(name for part in parts for names in part for name in names))

    @property
    def cov_label(self) -> str:
        if self.method != "cml":
            return "asymptotic"
        simulated = self.cov_type == "expected" and not self.models[0].plain
        return "expected (simulated)" if simulated else self.cov_type

    def columns(self, model: Model) -> Int[np.ndarray, " k"]:
        """Where a candidate's parameters stand among `names`."""
        return np.array([self.names.index(name) for name in model.names])

    def free_count(self, model: Model) -> int:
        return sum(name not in self.fixed for name in model.names)


@dataclass(frozen=True, eq=False)
class Estimates:
    """`params` and `cov` follow `spec.names`, and are NaN where a series has no such value."""

    spec: Specification
    panel: Panel
    choice: Int[np.ndarray, " series"]  # an index into `spec.models`
    params: Float[np.ndarray, "series k"]
    cov: Float[np.ndarray, "series k k"]
    llf: Float[np.ndarray, " series"]
    nobs: Int[np.ndarray, " series"]
    status: Int[np.ndarray, " series"]
    message: Shaped[np.ndarray, " series"]

    @classmethod
    def empty(cls, spec: Specification, panel: Panel, count: int) -> Estimates:
        size = len(spec.names)
        return cls(
            spec,
            panel,
            choice=np.zeros(count, np.int16),
            params=np.full((count, size), np.nan),
            cov=np.full((count, size, size), np.nan),
            llf=np.full(count, np.nan),
            nobs=np.zeros(count, np.int64),
            status=np.full(count, Status.INVALID, np.int8),
            message=np.full(count, "", object),
        )

    def __len__(self) -> int:
        return len(self.llf)

    def take(self, rows: Rows) -> Estimates:
        arrays = {name: getattr(self, name)[rows] for name in ARRAYS}
        return replace(self, panel=replace(self.panel.take(rows), single=False), **arrays)

    @property
    def bse(self) -> Float[np.ndarray, "series k"]:
        return np.sqrt(np.abs(np.diagonal(self.cov, axis1=1, axis2=2)))

    def criterion(self, name: str) -> Float[np.ndarray, " series"]:
        """AIC or BIC."""
        free = np.array([self.spec.free_count(model) for model in self.spec.models])
        cost = np.log(np.maximum(self.nobs, 1)) if name == "bic" else 2
        return free[self.choice] * cost - 2 * self.llf

    def groups(self, rows: Rows | None = None) -> Iterator[tuple[Model, Rows, np.ndarray]]:
        """(model, rows, parameters with shape (k, n)) for the series that have a usable model."""
        rows = np.arange(len(self)) if rows is None else rows
        usable = (self.status[rows] <= Status.NOT_CONVERGED) & ~np.isnan(self.params[rows, 0])
        for index, model in enumerate(self.spec.models):
            if len(members := rows[usable & (self.choice[rows] == index)]):
                yield model, members, self.params[np.ix_(members, self.spec.columns(model))].T


def log_mu_shift(
    model: Model, params: Float[np.ndarray, "k n"], covariates: Mapping[str, np.ndarray], rows: Rows
) -> Float[np.ndarray, "n time"] | None:
    """What covariates and exposure add to the intercept in each period; None if there are none."""
    if not model.linked:
        return None
    effects = zip(model.covariates, model.split(params)[2], strict=True)
    terms = [beta[:, None] * covariates[name][rows] for name, beta in effects]
    if EXPOSURE in covariates:
        with np.errstate(divide="ignore", invalid="ignore"):
            terms.append(np.log(covariates[EXPOSURE][rows]))
    return np.maximum(np.sum(terms, axis=0), -1e300)  # an exposure of 0 means no innovations
