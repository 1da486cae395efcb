"""Covariates centred and scaled for the search, and the estimates turned back."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics import linalg
from inarjax.numerics.lanes import Array, namespace
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.optimize.local_maximum import LocalMaximum
from inarjax.optimize.optimum import Optimum

Found = TypeVar("Found", LocalMaximum, Optimum)


class Scaling(NamedTuple):
    centre: Float[Array, "covariates n"]
    spread: Float[Array, "covariates n"]
    offset: Float[Array, " n"]

    @property
    def mean_over_scale(self) -> Float[Array, "covariates n"]:
        return self.centre / self.spread

    def _matrix(self, model: Model) -> Matrices:
        """d (the user's parameters) / d (the scaled ones)."""
        xp = namespace(self.centre)
        own = np.zeros((model.size - len(self.centre), len(self.offset)))
        factors = xp.concatenate([own + 1, 1 / self.spread])
        means = xp.concatenate([own, self.mean_over_scale])
        return linalg.identity(model.size) * factors[None] - linalg.outer(_level(model), means)

    def scale(self, model: Model, params: Vectors) -> Vectors:
        others = params[: model.size - len(self.spread)]
        betas = model.betas(params)
        scaled = namespace(params, self.centre).concatenate([others, betas * self.spread])
        return scaled + _level(model) * ((betas * self.centre).sum(0) + self.offset)

    def unscale(self, model: Model, params: Vectors) -> Vectors:
        return linalg.apply(self._matrix(model), params) - _level(model) * self.offset

    def restore(self, model: Model, found: Found) -> Found:
        cov = linalg.transform(self._matrix(model), found.cov)
        return found._replace(params=self.unscale(model, found.params), cov=cov)


def _level(model: Model) -> Float[np.ndarray, "k 1"]:
    return np.eye(model.size)[:, model.intercept, None]


def centre_and_spread(centred: bool, sample: Sample) -> tuple[Array, Array, Array]:
    """Of each series' covariates, in the periods that count; and which of them are constant."""
    xp = namespace(sample.values)
    usable, design = sample.usable[:, None], sample.design()
    known = xp.where(usable, design, 0)
    centre = centred * known.sum(2) / sample.usable.sum(1)[:, None]
    spread = xp.where(usable, abs(design - centre[..., None]), 0).max(2, initial=0)
    constant = spread <= 1e-13 * abs(known).max(2, initial=0)
    return centre, xp.where(constant, 1, spread), constant


def standardize(centred: bool, sample: Sample) -> tuple[Sample, Scaling]:
    """Centring moves the intercept, so it is left out where that is held fixed."""
    xp = namespace(sample.values)
    steps = sample.usable.sum(1)
    centre, spread, constant = centre_and_spread(centred, sample)
    covariates = sample.design() - centre[..., None]
    covariates *= xp.where(constant, 0, 1 / spread)[..., None]
    offset = sample.offset
    level = xp.zeros(len(sample))
    if offset is not None and centred:
        level = xp.log(xp.where(sample.usable, xp.exp(offset), 0).sum(1) / steps)
        offset = offset - level[:, None]
    scaled = replace(sample, covariates=covariates, common=None, offset=offset)
    return scaled, Scaling(centre.T, spread.T, level)
