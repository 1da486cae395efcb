"""Covariates centred and scaled for the search, and the estimates turned back."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics import linalg
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.optimum import Optimum


@dataclass(frozen=True)
class Scaling:
    model: Model
    centre: Float[np.ndarray, "covariates n"]
    spread: Float[np.ndarray, "covariates n"]
    offset: Float[np.ndarray, " n"]

    def _matrix(self) -> Float[np.ndarray, "k k n"]:
        """d (the user's parameters) / d (the scaled ones)."""
        size, level = self.model.size, len(self.model.lags)
        betas = np.arange(size - len(self.centre), size)
        matrix = np.repeat(linalg.identity(size), len(self.offset), axis=2)
        matrix[betas, betas] = 1 / self.spread
        matrix[level, betas] = -self.centre / self.spread
        return matrix

    def scale(self, params: Vectors) -> Vectors:
        scaled, betas = params.copy(), self.model.split(params)[2]
        scaled[len(self.model.lags)] += (betas * self.centre).sum(0) + self.offset
        self.model.split(scaled)[2][:] *= self.spread
        return scaled

    def restore(self, found: Optimum) -> Optimum:
        level, matrix = len(self.model.lags), self._matrix()
        params = linalg.apply(matrix, found.params)
        params[level] -= self.offset
        # The intercept at covariates of 0 inherits the doubt of any slope that leads there.
        flat = self.model.split(found.flat)[2] & (np.abs(self.centre) > 1e-9 * self.spread)
        no_error = found.no_error.copy()
        no_error[level] |= flat.any(0)
        cov = linalg.transform(matrix, found.cov)
        return replace(found, params=params, cov=cov, no_error=no_error)


def standardize(model: Model, sample: Sample, centred: bool) -> tuple[Sample, Scaling]:
    """Centring moves the intercept, so it is left out where that is held fixed."""
    usable, steps = sample.usable[:, None], sample.usable.sum(1)
    covariates = np.where(usable, sample.covariates, 0)
    centre = centred * covariates.sum(2) / steps[:, None]
    size = np.abs(covariates).max(2, initial=0)
    covariates = np.where(usable, covariates - centre[..., None], 0)
    spread = np.abs(covariates).max(2, initial=0)
    constant = spread <= 1e-13 * size
    covariates *= np.where(constant, 0, 1 / spread)[..., None]
    spread[constant] = 1
    offset, level = sample.offset, np.zeros(len(sample))
    if offset is not None and centred:
        level = np.log(np.where(sample.usable, np.exp(offset), 0).sum(1) / steps)
        offset = offset - level[:, None]
    scaled = replace(sample, covariates=covariates, offset=offset)
    return scaled, Scaling(model, centre.T, spread.T, level)
