"""Parameters for a series that took no part in a pooled fit: a new item, or one with no count.

It gets the panel's. The innovations' law is then set to give its own mean count, or with no count
the mean and the variance of a count drawn from the whole panel.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from inarjax.estimation.censoring import roughly_completed
from inarjax.estimation.estimates import Estimates
from inarjax.joint.map_reduce import Part
from inarjax.joint.starts import inside, successive_variance
from inarjax.likelihood.sample import Sample, prepare
from inarjax.models.innovations import Pgf
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics.linalg import Vectors
from inarjax.panels.panel import Panel
from inarjax.runtime.schedule import Rows, map_blocks, own_settings

NEW = "it is new to the fit, so its parameters are the panel's, at its own mean count"
NO_COUNT = "it has no count, so it is taken for any series of the panel"
_LEAST_CONSTANT = 0.01  # the share of the mean that does not follow the counts

# Of 1, y, s, y y, y s and s s over the counts y, with s the factor from covariates and exposure.
Sums = Float[np.ndarray, "6 *series"]


def count_sums(model: Model, sample: Sample, centre: Vectors) -> Sums:
    logs = sample.log_factors(model, centre)
    factors = np.ones(sample.values.shape) if logs is None else np.exp(logs)
    seen = np.isfinite(sample.values + factors)
    y, s = np.where(seen, sample.values, 0.0).astype(float), np.where(seen, factors, 0)
    return np.stack([each.sum(1) for each in (seen, y, s, y * y, y * s, s * s)])


def _matching(
    model: Model, params: Vectors, share: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> Vectors:
    """With the law that has these moments, of which only a `share` is the constant's."""
    own = list(np.broadcast_arrays(*model.law.start(mean, np.maximum(variance, 1.001 * mean))))
    own[0] = own[0] + np.log(share) if model.predictor.varies else own[0] * share
    thinning, _, coefficients = model.split(params + 0 * mean)
    return np.stack([*thinning, *inside(model, own), *coefficients])


def like_any_series(model: Model, centre: Vectors, panel: Sums) -> Vectors:
    """Independent counts: what varies between series is not learned from a first count."""
    _, counts, factors, squares, products, factor_squares = panel[:, None]
    mean, params = (counts + 0.5) / factors, centre.copy()
    variance = (squares - 2 * mean * products + mean**2 * factor_squares) / factors
    model.alphas(params)[:] = 0
    for name in model.predictor.weight_names:
        params[model.names.index(name)] = 0
    return _matching(model, params, np.ones(1), mean, variance)


def _at_own_mean(model: Model, centre: Vectors, sample: Sample) -> Vectors:
    periods, counts, factors, *_ = count_sums(model, sample, centre)
    mean, own = (counts + 0.5) / factors, np.repeat(model.split(centre)[1], len(sample), 1)
    own[0] = np.log(mean) if model.predictor.varies else mean
    # The mean is itself uncertain, by a variance over the number of counts.
    usual = Pgf(model.law, own).variance * (1 + 1 / periods)
    variance = np.fmax(usual, successive_variance(sample) * periods / factors)
    weights = sum(centre[model.names.index(name)] for name in model.predictor.weight_names)
    share = np.maximum(1 - model.alphas(centre).sum(0) - weights, _LEAST_CONSTANT)
    return _matching(model, centre, share, mean, variance)


def give(estimates: Estimates, rows: Rows, model: Model, params: Vectors, message: str) -> None:
    """In place. They are no estimates, so they have no errors and no likelihood."""
    spec = estimates.spec
    estimates.params[rows], estimates.cov[rows], estimates.llf[rows] = np.nan, np.nan, np.nan
    estimates.params[np.ix_(rows, spec.columns(model))] = params.T
    for name in (*spec.fixed, *spec.shared):
        if name in estimates.common:
            estimates.params[rows, spec.names.index(name)] = estimates.common[name][0]
    estimates.choice[rows] = spec.models.index(model)
    estimates.status[rows], estimates.message[rows] = Status.OK, message


def admit(estimates: Estimates, rows: Rows, panel: Panel, pooled: Estimates) -> None:
    """Give these `rows` parameters from the `pooled` fit, in place. `panel` has their counts."""
    names = set(pooled.common)
    model = next(each for each in pooled.spec.models if set(each.names) == names)
    model = next((each for each, *_ in pooled.groups()), model)
    centre = np.array([pooled.common[name][0] for name in model.names])[:, None]

    def sums(rows: Rows) -> Sums:
        return count_sums(model, prepare(pooled.panel, rows, model)[0], centre).sum(1)

    with own_settings():
        sample = roughly_completed(Part(prepare(panel, rows, model)[0])).sample
        if pooled.spec.drops_wild_counts:
            suspects = pooled.spec.suspects(sample, panel)
            sample = sample.without(suspects.stand_ins(suspects.jumps, sample.values.shape))
        known = count_sums(model, sample, centre)[0] > 0
        if len(some := np.flatnonzero(known)):
            give(estimates, rows[some], model, _at_own_mean(model, centre, sample.take(some)), NEW)
        if not known.all():
            whole = np.sum([each for _, each in map_blocks(sums, pooled.panel.lengths)], 0)
            give(estimates, rows[~known], model, like_any_series(model, centre, whole), NO_COUNT)
