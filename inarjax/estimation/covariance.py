"""Covariances of estimates other than the inverse of the observed information."""

from __future__ import annotations

from functools import partial

import numpy as np

from inarjax.estimation.resampling import resample
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.optimize.optimum import Optimum
from inarjax.runtime.schedule import in_chunks
from inarjax.theory.efficiency import moment_covariance_kernel
from inarjax.theory.information import stationary_information
from inarjax.theory.truncation import DEFAULT_TOL, grown

SIMULATED_TRANSITIONS = 50_000


def add_moment_covariance(model: Model, sample: Sample, found: Optimum) -> None:
    """The large-sample covariance of Yule-Walker or CLS, at the estimates."""
    if len(rows := np.flatnonzero(found.status == Status.OK)):
        kernel = partial(moment_covariance_kernel, model.family)
        limit = np.moveaxis(in_chunks(kernel, 256, found.params[:, rows].T), 0, -1)
        found.cov[..., rows] = limit / sample.usable[rows].sum(1)
        found.no_error[:, rows] = False


def _score_products(model: Model, sample: Sample, params: Vectors) -> Matrices:
    return Prepared.of(model, sample, score_products=True)(np.arange(len(sample)), params).hessian


def _exact_expected(model: Model, sample: Sample, params: Vectors) -> Matrices:
    each = np.full((len(sample), model.size**2), np.nan)
    for rows, _, results in grown(stationary_information, model.family, params.T, DEFAULT_TOL):
        each[rows] = results[:, :-1]
    return each.T.reshape(model.size, model.size, -1) * sample.usable.sum(1)


def _simulated_expected(model: Model, sample: Sample, params: Vectors) -> Matrices:
    means = []
    # One generator a series, so that its result does not depend on its neighbours.
    for row in np.arange(len(sample))[:, None]:
        copies = -(-SIMULATED_TRANSITIONS // int(sample.usable[row].sum()))
        drawn = resample(model, params[:, row], sample.take(row), copies, np.random.default_rng(0))
        repeated = np.repeat(params[:, row], copies, axis=1)
        means.append(_score_products(model, drawn, repeated).mean(-1))
    return np.stack(means, -1)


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
        other = (_exact_expected if model.plain else _simulated_expected)(model, sample, params)
    else:
        other = _score_products(model, sample, params)
    if cov_type == "sandwich":
        found.cov[..., rows] = linalg.transform(cov, other)
    else:
        observed = -Prepared.of(model, sample)(np.arange(len(rows)), params).hessian
        found.cov[..., rows] = _with_information(cov, observed, other)
    for row in rows[np.isnan(found.cov[0, 0, rows])]:
        reason = f"no standard errors: the {cov_type} information is singular or out of reach"
        found.message[row] = "; ".join(filter(None, [found.message[row], reason]))
