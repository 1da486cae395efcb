"""Yule-Walker and conditional least squares, as estimators and as starting values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from inarjax.families.base import Family
from inarjax.families.charts import EDGE_GAP
from inarjax.likelihood.sample import Sample
from inarjax.likelihood.transitions import lagged
from inarjax.models.model import Model
from inarjax.numerics import linalg
from inarjax.numerics.lanes import Array, namespace

METHODS = ("cml", "ml", "yw", "cls")

Series = Float[Array, " n"]
Range = tuple[float, float]


class Moments(NamedTuple):
    """Sample moments of the observed values; the variance has divisor T - 1."""

    mean: Series
    variance: Series
    correlations: Float[Array, "lags n"]
    between_lags: Float[Array, "lags lags n"]

    def yule_walker(self) -> Float[Array, "lags n"]:
        inverse, definite = linalg.invert(self.between_lags)
        return namespace(inverse).where(definite, linalg.apply(inverse, self.correlations), np.nan)

    def innovation(self, model: Model, thinning: Float[Array, "m n"]) -> tuple[Series, Series]:
        """The innovations' mean and variance that give these moments with that thinning."""
        alphas, spread = model.alphas(thinning), namespace(self.variance).sqrt(self.variance)
        explained = (alphas * linalg.apply(self.between_lags, alphas)).sum(0)
        # Two points give the mean of the survivors' variance, which is at most quadratic.
        survivors = sum(
            model.thinning.variance(self.mean + side * spread, *each) / 2
            for each in model.by_lag(thinning)
            for side in (-1, 1)
        )
        return self.mean * (1 - alphas.sum(0)), self.variance * (1 - explained) - survivors


def _dot(left: Array, right: Array) -> Series:
    return np.einsum("nt,nt->n", left, right) if namespace(left) is np else (left * right).sum(1)


def sample_moments(values: Float[Array, "n time"], lags: tuple[int, ...]) -> Moments:
    """With gaps, each autocovariance is scaled up for the pairs that they remove."""
    xp, seen = namespace(values), values == values
    gaps = xp is not np or not seen.all()
    count = seen.sum(1) if gaps else np.full(len(values), values.shape[1])
    centred = (xp.where(seen, values, 0) if gaps else values).astype(float)
    mean = centred.sum(1) / count
    centred -= mean[:, None]
    if gaps:
        centred *= seen
    squares = _dot(centred, centred)
    at = {0: xp.ones(len(values))}
    for lag in {*lags, *(abs(a - b) for a in lags for b in lags)} - {0}:
        at[lag] = _dot(*lagged(centred, (lag,))) / squares
        if gaps:
            at[lag] *= (count - lag) / xp.maximum(xp.logical_and(*lagged(seen, (lag,))).sum(1), 1)
    between = xp.array([[at[abs(a - b)] for a in lags] for b in lags])
    return Moments(mean, squares / (count - 1), xp.array([at[lag] for lag in lags]), between)


def yule_walker(model: Model, moments: Moments) -> Float[np.ndarray, "k n"]:
    alphas = moments.yule_walker()
    return np.stack([*alphas, *model.law.start(*moments.innovation(model, alphas))])


def least_squares(model: Model, sample: Sample) -> Float[np.ndarray, "k n"]:
    """Regress X[t] on X[t-1], then match the conditional variance to the squared residuals."""
    values, usable = sample.lag_counts, sample.usable[:, 1:]
    count = usable.sum(1)
    after, before = (np.where(usable, view, 0).astype(float) for view in lagged(values, (1,)))
    level_after, level_before = after.sum(1) / count, before.sum(1) / count
    after, before = (
        (after - level_after[:, None]) * usable,
        (before - level_before[:, None]) * usable,
    )
    alpha = _dot(after, before) / _dot(before, before)
    residuals = after - alpha[:, None] * before
    variance = _dot(residuals, residuals) / count - model.thinning.variance(level_before, alpha)
    reference = tuple(yule_walker(model, sample_moments(sample.values, (1,)))[1:])
    own = model.law._least_squares(level_after - alpha * level_before, variance, reference)
    return np.stack([alpha, *own])


def start_at(
    model: Model, moments: Moments, thinning: Float[Array, "m n"], dispersion: Range
) -> Float[np.ndarray, "k n"]:
    """Parameters inside their space that match the moments, given the thinning's.

    The innovations' dispersion index is kept within `dispersion`: from 1 on, no built-in family
    gives an observed count probability 0.
    """
    xp, family = namespace(thinning, moments.mean), model.law
    mean, variance = moments.innovation(model, thinning)
    own = _start(family, mean, xp.clip(variance, dispersion[0] * mean, dispersion[1] * mean))
    inside = [
        xp.clip(xp.broadcast_to(value, mean.shape), each.lower + EDGE_GAP, each.upper - EDGE_GAP)
        for each, value in zip(family.parameters, own, strict=True)
    ]
    return xp.stack([*thinning, *inside])


def _start(family: Family, mean: Series, variance: Series) -> Sequence[Series]:
    try:
        return family.start(mean, variance)
    except jax.errors.JAXTypeError:
        # A user's `start` may call NumPy, which cannot be traced, so it is tabulated.
        powers = np.arange(-80, 97)
        means, ratios = np.meshgrid(2.0 ** (powers / 4), 2.0 ** (powers / 4), indexing="ij")
        table = np.broadcast_arrays(
            means,
            *(
                np.ravel(v).reshape(means.shape) if np.ndim(v) else v
                for v in family.start(means.ravel(), (means * ratios).ravel())
            ),
        )
        place = jnp.round(4 * jnp.log2(jnp.stack([mean, variance / mean]))) - powers[0]
        row, column = jnp.clip(place, 0, len(powers) - 1).astype(np.int32)
        return list(jnp.asarray(np.stack(table[1:]))[:, row, column])


def regressions(lags: tuple[int, ...], sample: Sample) -> Float[Array, "1+lags covariates n"]:
    """The least-squares slopes of the counts, then of each lag, on centred covariates."""
    xp, first = namespace(sample.values), max(lags)
    covariates = xp.where(sample.usable[:, None], sample.design(), 0)[..., first:]
    inverse, definite = linalg.invert(xp.moveaxis(covariates @ covariates.swapaxes(1, 2), 0, -1))
    counts = xp.where(sample.usable[:, first:], xp.stack(lagged(sample.lag_counts, lags)), 0)
    products = xp.moveaxis(counts.swapaxes(0, 1).astype(float) @ covariates.swapaxes(1, 2), 0, -1)
    return xp.where(definite, linalg.products(products, inverse), 0)
