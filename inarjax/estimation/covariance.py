"""Covariances of estimates other than the inverse of the observed information."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Bool, Float

from inarjax.errors import InputError
from inarjax.estimation.resampling import resample
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import MAX_COUNT, Sample, survivor_limit
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.optimize.optimum import Optimum
from inarjax.runtime.schedule import Rows
from inarjax.theory.efficiency import moment_covariances
from inarjax.theory.information import (
    has_exact_information,
    stationary_sum,
    varying_sum,
    with_betas,
)
from inarjax.theory.truncation import within_reach

SIMULATED_TRANSITIONS = 50_000
_MOST_TERMS = 6e7  # for one series; beyond this, simulating is cheaper
_ALWAYS_SUMMED = 128  # counts, with covariates: a long series is also long to simulate


def add_moment_covariance(model: Model, sample: Sample, found: Optimum) -> None:
    """The large-sample covariance of Yule-Walker or CLS, at the estimates."""
    if len(rows := np.flatnonzero(found.status == Status.OK)):
        limit = np.moveaxis(moment_covariances(model, found.params[:, rows].T), 0, -1)
        found.cov[..., rows] = limit / sample.usable[rows].sum(1)
        found.no_error[:, rows] = False
        remark(found, rows[np.isnan(limit[0, 0])], "no standard errors: a sum is out of reach")


_FEWEST_COPIES = 30  # whose spread shows a simulation's error


def score_products(model: Model, sample: Sample, params: Vectors) -> Matrices:
    return Prepared.of(model, sample, score_products=True)(np.arange(len(sample)), params).hessian


def _exact_stationary(model: Model, sample: Sample, params: Vectors) -> Matrices:
    most = np.inf if len(model.lags) == 1 else _MOST_TERMS
    each = np.full((len(sample), model.size**2), np.nan)
    if (settles := model.alphas(params).sum(0) < 1).any():
        each[settles] = within_reach(stationary_sum(model), params.T[settles], model.size**2, most)
    return each.T.reshape(model.size, model.size, -1) * sample.usable.sum(1)


def _exact_varying(model: Model, sample: Sample, params: Vectors) -> Matrices:
    """Each run of usable periods starts from its observed count, as it does in the likelihood."""
    usable, size = sample.usable[:, 1:], model.size - len(model.covariates)
    shifts = np.asarray(sample.shift(model, params))[:, 1:]
    lowest = shifts.min(1, where=usable, initial=np.inf, keepdims=True)
    starts = np.where(usable, np.where(sample.usable[:, :-1], -1.0, sample.values[:, :-1]), 0)
    total, rows = varying_sum(model, params.T, np.where(usable, shifts, lowest), starts)
    most = max(_MOST_TERMS, 2 * total.laws * _ALWAYS_SUMMED**2)
    each = within_reach(total, rows, total.laws * size**2, most)
    each = each.reshape(*usable.shape, size, size) * usable[..., None, None]
    covariates = np.where(usable[:, None], sample.design()[..., 1:], 0).swapaxes(1, 2)
    return np.moveaxis(with_betas(model, each, covariates), 0, -1)


def within_limits(model: Model, drawn: Sample) -> Bool[np.ndarray, " n"]:
    """Which simulated series have only counts that the likelihood takes."""
    after, *before = drawn.lagged(model.lags)
    too_wide = model.most_survivors(before, after) >= survivor_limit(model)
    return ~(too_wide | (after > MAX_COUNT)).any(1)


def _simulated(
    model: Model, one: Sample, params: Vectors
) -> tuple[Float[np.ndarray, "k k"] | float, float]:
    """And the largest relative error on its diagonal.

    It has a generator of its own, so that a series' result does not depend on its neighbours.
    """
    # A trend can explode after the series has ended.
    end = np.flatnonzero(one.usable[0])[-1] + 1
    one = jax.tree.map(lambda array: array[..., :end], one)
    copies = -(-SIMULATED_TRANSITIONS // int(one.usable.sum()))
    copies = max(copies, _FEWEST_COPIES) if model.general else copies
    try:
        drawn = resample(model, params, one, copies, np.random.default_rng(0))
    except InputError:  # the innovations are too wide to draw
        return np.nan, np.nan
    if not within_limits(model, drawn).all():
        return np.nan, np.nan
    each = score_products(model, drawn, np.repeat(params, copies, axis=1))
    squares = np.diagonal(each)
    return each.mean(-1), np.fmax.reduce(squares.std(0) / squares.mean(0)) / np.sqrt(copies)


def _expected(model: Model, sample: Sample, params: Vectors) -> tuple[Matrices, dict[int, float]]:
    """The information; and the series for which it was simulated, with its error."""
    information = np.full((model.size, model.size, len(sample)), np.nan)
    if has_exact_information(model):
        information = (_exact_varying if model.predictor.varies else _exact_stationary)(
            model, sample, params
        )
    rest = np.flatnonzero(np.isnan(information).all((0, 1)))
    errors = {}
    for row in rest[:, None]:
        information[..., row[0]], errors[row[0]] = _simulated(
            model, sample.take(row), params[:, row]
        )
    return information, errors


def remark(found: Optimum, rows: Rows, text: str) -> None:
    """Add to these series' messages."""
    for row in rows:
        found.message[row] = "; ".join(filter(None, [found.message[row], text]))


def _with_information(cov: Matrices, observed: Matrices, other: Matrices) -> Matrices:
    """The inverse of `other` on the directions in which `cov` inverts `observed`.

    It equals (1 + cov (other - observed))^-1 cov, so the edges that were held need not be known.
    """
    scale = np.sqrt(np.abs(linalg.diagonal(observed)) + np.abs(linalg.diagonal(other)))
    scale = np.where(scale > 0, scale, 1)
    scale = scale[:, None] * scale[None]
    cov, change = (np.moveaxis(each, -1, 0) for each in (cov * scale, (other - observed) / scale))
    system, result = np.eye(len(scale)) + cov @ change, np.full(cov.shape, np.nan)
    sound = np.isfinite(system).all((1, 2))
    sound[sound] = np.linalg.det(system[sound]) > 1e-12
    result[sound] = np.linalg.solve(system[sound], cov[sound])
    return np.moveaxis(result + result.swapaxes(1, 2), 0, -1) / (2 * scale)


def change_covariance(cov_type: str, model: Model, sample: Sample, found: Optimum) -> None:
    """Replace the covariance of maximum-likelihood estimates by that of `cov_type`."""
    if not len(rows := np.flatnonzero(found.status < Status.NOT_CONVERGED)):
        return
    sample, params, cov = sample.take(rows), found.params[:, rows], found.cov[..., rows]
    if cov_type == "expected":
        other, simulated = _expected(model, sample, params)
    else:
        other, simulated = score_products(model, sample, params), {}
    if cov_type == "sandwich":
        found.cov[..., rows] = linalg.transform(cov, other)
    else:
        observed = -Prepared.of(model, sample)(np.arange(len(rows)), params).hessian
        found.cov[..., rows] = _with_information(cov, observed, other)
    failed = np.isnan(found.cov[0, 0, rows])
    for at, error in simulated.items():
        detail = f", with a standard error of up to {error:.1%}" * model.general
        if not failed[at]:
            remark(found, rows[[at]], f"the expected information is simulated{detail}")
    reason = f"no standard errors: the {cov_type} information is singular or out of reach"
    remark(found, rows[failed], reason)
