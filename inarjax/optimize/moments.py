"""Yule-Walker and conditional least squares, as estimators and as starting values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.families.base import Family
from inarjax.families.charts import EDGE_GAP
from inarjax.likelihood.transitions import lagged
from inarjax.numerics import linalg

METHODS = ("cml", "yw", "cls")

Series = Float[np.ndarray, " n"]
Range = tuple[float, float]


class Moments(NamedTuple):
    """Sample moments of the observed values; the variance has divisor T - 1."""

    mean: Series
    variance: Series
    correlations: Float[np.ndarray, "lags n"]
    between_lags: Float[np.ndarray, "lags lags n"]

    def yule_walker(self) -> Float[np.ndarray, "lags n"]:
        inverse, definite = linalg.invert(self.between_lags)
        return np.where(definite, linalg.apply(inverse, self.correlations), np.nan)

    def innovation(self, alphas: Float[np.ndarray, "lags n"]) -> tuple[Series, Series]:
        """The innovations' mean and variance that give these moments with those alphas."""
        explained = (alphas * linalg.apply(self.between_lags, alphas)).sum(0)
        thinning = self.mean * (alphas * (1 - alphas)).sum(0)
        return self.mean * (1 - alphas.sum(0)), self.variance * (1 - explained) - thinning


def _dot(left: np.ndarray, right: np.ndarray) -> Series:
    return np.einsum("nt,nt->n", left, right)


def sample_moments(values: Float[np.ndarray, "n time"], lags: tuple[int, ...]) -> Moments:
    """With gaps, each autocovariance is scaled up for the pairs that they remove."""
    seen = values == values
    gaps = not seen.all()
    count = seen.sum(1) if gaps else np.full(len(values), values.shape[1])
    centred = (np.where(seen, values, 0) if gaps else values).astype(float)
    mean = centred.sum(1) / count
    centred -= mean[:, None]
    if gaps:
        centred *= seen
    squares = _dot(centred, centred)
    at = {0: np.ones(len(values))}
    for lag in {*lags, *(abs(a - b) for a in lags for b in lags)} - {0}:
        at[lag] = _dot(*lagged(centred, (lag,))) / squares
        if gaps:
            at[lag] *= (count - lag) / np.maximum(np.logical_and(*lagged(seen, (lag,))).sum(1), 1)
    between = np.array([[at[abs(a - b)] for a in lags] for b in lags])
    return Moments(mean, squares / (count - 1), np.array([at[lag] for lag in lags]), between)


def yule_walker(family: Family, moments: Moments) -> Float[np.ndarray, "k n"]:
    alphas = moments.yule_walker()
    return np.stack([*alphas, *family.start(*moments.innovation(alphas))])


def least_squares(
    family: Family, values: Float[np.ndarray, "n time"], usable: Bool[np.ndarray, "n steps"]
) -> Float[np.ndarray, "k n"]:
    """Regress X[t] on X[t-1], then match the conditional variance to the squared residuals."""
    count = usable.sum(1)
    after, before = (np.where(usable, view, 0).astype(float) for view in lagged(values, (1,)))
    level_after, level_before = after.sum(1) / count, before.sum(1) / count
    after, before = (
        (after - level_after[:, None]) * usable,
        (before - level_before[:, None]) * usable,
    )
    alpha = _dot(after, before) / _dot(before, before)
    residuals = after - alpha[:, None] * before
    variance = _dot(residuals, residuals) / count - alpha * (1 - alpha) * level_before
    reference = tuple(yule_walker(family, sample_moments(values, (1,)))[1:])
    own = family._least_squares(level_after - alpha * level_before, variance, reference)
    return np.stack([alpha, *own])


def start_at(
    family: Family, moments: Moments, alphas: Float[np.ndarray, "lags n"], dispersion: Range
) -> Float[np.ndarray, "k n"]:
    """Parameters inside their space that match the moments, given alphas.

    The innovations' dispersion index is kept within `dispersion`: from 1 on, no built-in family
    gives an observed count probability 0.
    """
    mean, variance = moments.innovation(alphas)
    own = family.start(mean, np.clip(variance, dispersion[0] * mean, dispersion[1] * mean))
    inside = [
        np.clip(np.broadcast_to(value, mean.shape), each.lower + EDGE_GAP, each.upper - EDGE_GAP)
        for each, value in zip(family.parameters, own, strict=True)
    ]
    return np.stack([*alphas, *inside])


def slopes_at(
    arrivals: Float[np.ndarray, "n steps"], covariates: Float[np.ndarray, "n covariates steps"]
) -> Float[np.ndarray, "covariates n"]:
    """Starting betas: least squares on centred covariates, relative to the mean innovation.

    `arrivals` are the counts less their expected survivors, over that mean; 0 where unusable.
    """
    inverse, definite = linalg.invert(np.moveaxis(covariates @ covariates.swapaxes(1, 2), 0, -1))
    slopes = linalg.apply(inverse, np.einsum("nct,nt->cn", covariates, arrivals))
    # A straight line is a fair guide to an exponential only while the effect is small.
    return np.where(definite, slopes / np.maximum(np.abs(slopes).sum(0) / 2, 1), 0)
