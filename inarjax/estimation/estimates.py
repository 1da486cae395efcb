"""Everything a fit found, as plain arrays with one row a series."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float, Int, Shaped

from inarjax.estimation.specification import Specification
from inarjax.joint.factor import Factor
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.optimize.optimum import Optimum
from inarjax.panels.panel import FACTOR, Panel
from inarjax.runtime.schedule import DeviceIds, Rows

TIE = 1e-6  # criteria this close go to the earlier candidate, whatever the rounding
GROWS = "grows without bound, and has no stationary law"
ARRAYS = ("choice", "params", "cov", "llf", "nobs", "status", "message")
# By name: the panel's value, its standard error, and the series' standard deviation about it.
Common = Mapping[str, tuple[float, float, float]]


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
    device: DeviceIds | None = None  # where later work on the fit runs, if that was chosen
    common: Common = field(default_factory=dict)
    factor: Factor | None = None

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

    def with_found(self, model: Model, rows: Rows, found: Optimum) -> Estimates:
        """With this model's estimates for some of the series."""
        new = replace(self, **{name: getattr(self, name).copy() for name in ARRAYS})
        columns = self.spec.columns(model)
        cov = np.where(found.no_error[:, None] | found.no_error[None], np.nan, found.cov)
        new.params[np.ix_(rows, columns)] = found.params.T
        new.cov[np.ix_(rows, columns, columns)] = np.moveaxis(cov, -1, 0)
        new.llf[rows], new.status[rows], new.message[rows] = found.llf, found.status, found.message
        if model.may_grow or model.general:
            name, growth = model.persistence(found.params)
            for row, total in zip(rows[growth >= 1], growth[growth >= 1], strict=True):
                text = f"{name} is {total:.4g}, so the series {GROWS}"
                new.message[row] = "; ".join(filter(None, [new.message[row], text]))
        new.choice[:] = self.spec.models.index(model)
        return new

    def with_factor(self, factor: Factor | None) -> Estimates:
        """The panel carries its values too, as it does an exposure."""
        if factor is None:
            return self
        values = np.broadcast_to(np.exp(factor.logs), (len(self.panel), len(factor.logs)))
        panel = replace(self.panel, covariates={**self.panel.covariates, FACTOR: values})
        return replace(self, panel=panel, factor=factor)

    def put(self, rows: Rows, block: Estimates) -> None:
        for name in ARRAYS:
            getattr(self, name)[rows] = getattr(block, name)

    @property
    def bse(self) -> Float[np.ndarray, "series k"]:
        return np.sqrt(np.abs(np.diagonal(self.cov, axis1=1, axis2=2)))

    def criterion(self, name: str) -> Float[np.ndarray, " series"]:
        """AIC or BIC."""
        free = np.array([self.spec.free_count(model) for model in self.spec.models])
        free = free[self.choice]
        for model, rows, params in self.groups():
            free[rows] -= model.family._unused(*model.split(params)[1])
        cost = np.log(np.maximum(self.nobs, 1)) if name == "bic" else 2
        return free * cost - 2 * self.llf

    def groups(self, rows: Rows | None = None) -> Iterator[tuple[Model, Rows, np.ndarray]]:
        """(model, rows, parameters with shape (k, n)) for the series that have a usable model."""
        rows = np.arange(len(self)) if rows is None else rows
        usable = (self.status[rows] <= Status.NOT_CONVERGED) & ~np.isnan(self.params[rows, 0])
        for index, model in enumerate(self.spec.models):
            if len(members := rows[usable & (self.choice[rows] == index)]):
                yield model, members, self.params[np.ix_(members, self.spec.columns(model))].T
