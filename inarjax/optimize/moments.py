"""Yule-Walker and conditional least squares, as estimators and as starting values."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from inarjax.families.base import Family
from inarjax.families.charts import EDGE_GAP
from inarjax.likelihood.derivatives import differentiate
from inarjax.likelihood.sample import Sample
from inarjax.likelihood.transitions import lagged
from inarjax.models.model import Model
from inarjax.numerics import linalg
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, namespace
from inarjax.thinnings import Thinning

METHODS = ("cml", "ml", "yw", "cls")
_GAUSS_NEWTON_STEPS = 30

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
        alphas = model.alphas(thinning)
        spread = namespace(self.variance).sqrt(self.variance)
        explained = (alphas * linalg.apply(self.between_lags, alphas)).sum(0)
        survivors = sum(
            _mean_variance(model.thinning, self.mean, spread, *each)
            for each in model.by_lag(thinning)
        )
        return self.mean * (1 - alphas.sum(0)), self.variance * (1 - explained) - survivors


def _mean_variance(thinning: Thinning, mean: Series, spread: Series, *params: Series) -> Series:
    """E[Var(S | units)]. Two points give it, as Var(S | units) is at most quadratic."""
    return sum(thinning.variance(mean + side * spread, *params) for side in (-1, 1)) / 2


def _variance_slopes(thinning: Thinning, units: Array, *params: Array) -> list[Array]:
    return differentiate(partial(thinning.variance, units), params)[1]


def variance_slopes(thinning: Thinning, units: Array, *params: Array) -> list[Array]:
    """The derivatives of Var(S | units) in alpha and in the thinning's other parameters."""
    return elementwise(_variance_slopes, (thinning,), units, *params)


def _dot(left: Array, right: Array) -> Series:
    return np.einsum("nt,nt->n", left, right) if namespace(left) is np else (left * right).sum(1)


def sample_moments(values: Float[Array, "n time"], lags: tuple[int, ...]) -> Moments:
    """With gaps, each autocovariance is scaled up for the pairs that they remove."""
    xp = namespace(values)
    seen = values == values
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


def _regress_squares(
    thinning: Thinning, alpha: Series, before: np.ndarray, squares: np.ndarray, usable: np.ndarray
) -> Float[np.ndarray, "m n"]:
    """The thinning's other parameters, by Gauss-Newton on squares = Var(S | before) + c."""
    others = np.array(thinning._start()[0])[:, None] + 0 * alpha
    for _ in range(_GAUSS_NEWTON_STEPS):
        params = alpha[:, None], *others[..., None]
        slopes = np.stack([usable * z for z in variance_slopes(thinning, before, *params)[1:]])
        slopes -= usable * (slopes.sum(2) / usable.sum(1))[..., None]
        inverse, definite = linalg.invert(np.einsum("ant,bnt->abn", slopes, slopes))
        pull = np.einsum("ant,nt->an", slopes, squares - thinning.variance(before, *params))
        step = np.where(definite, linalg.apply(inverse, pull), np.nan)
        others += step
        if not (moving := (abs(step) > 1e-8 * (1 + abs(others))).any(0)).any():
            break
    return np.where(moving, np.nan, others)


def least_squares(model: Model, sample: Sample) -> Float[np.ndarray, "k n"]:
    """Regress X[t] on X[t-1], then match the conditional variance to the squared residuals."""
    values = sample.lag_counts
    usable = sample.usable[:, 1:]
    count = usable.sum(1)
    after, before = (np.where(usable, view, 0).astype(float) for view in lagged(values, (1,)))
    level_after, level_before = after.sum(1) / count, before.sum(1) / count
    after, before = (
        (after - level_after[:, None]) * usable,
        (before - level_before[:, None]) * usable,
    )
    alpha = _dot(after, before) / _dot(before, before)
    residuals = after - alpha[:, None] * before
    thinning = model.thinning
    spread = np.sqrt(_dot(before, before) / count)
    others = []
    if thinning.parameters:
        units = before + level_before[:, None]
        others = list(_regress_squares(thinning, alpha, units, residuals**2, usable))
    survivors = _mean_variance(thinning, level_before, spread, alpha, *others)
    variance = _dot(residuals, residuals) / count - survivors
    moments = sample_moments(sample.values, (1,))
    reference = model.law.start(
        *moments.innovation(model, np.vstack([moments.yule_walker(), *others]))
    )
    own = model.law._least_squares(level_after - alpha * level_before, variance, tuple(reference))
    return np.stack([alpha, *others, *own])


def start_at(
    model: Model, moments: Moments, thinning: Float[Array, "m n"], dispersion: Range
) -> Float[np.ndarray, "k n"]:
    """Parameters inside their space that match the moments, given the thinning's.

    The innovations' dispersion index is kept within `dispersion`: from 1 on, no built-in family
    gives an observed count probability 0.
    """
    xp = namespace(thinning, moments.mean)
    family = model.law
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
    xp = namespace(sample.values)
    first = max(lags)
    covariates = xp.where(sample.usable[:, None], sample.design(), 0)[..., first:]
    inverse, definite = linalg.invert(xp.moveaxis(covariates @ covariates.swapaxes(1, 2), 0, -1))
    counts = xp.where(sample.usable[:, first:], xp.stack(sample.lagged(lags)), 0)
    products = xp.moveaxis(counts.swapaxes(0, 1).astype(float) @ covariates.swapaxes(1, 2), 0, -1)
    return xp.where(definite, linalg.products(products, inverse), 0)
