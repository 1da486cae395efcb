"""White's information-matrix test, with its null law from the parametric bootstrap."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import Bool, Float

from inarjax.estimation.batch import estimate, point_estimates
from inarjax.estimation.covariance import score_products, within_limits
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.options import ModelOptions
from inarjax.estimation.request import Request
from inarjax.estimation.resampling import resample
from inarjax.estimation.specification import Specification
from inarjax.families import FamilyLike, as_family
from inarjax.inference.bootstrap import can_be_drawn, check_replications, without_extrapolation
from inarjax.inference.hypotheses import HypothesisTest
from inarjax.likelihood.sample import Sample, prepare
from inarjax.models.paths import generator
from inarjax.models.status import STATUS_NAMES, Status, announce, warn_of
from inarjax.numerics import linalg
from inarjax.optimize.effort import effort_for
from inarjax.runtime import progress
from inarjax.runtime.options import lists_options
from inarjax.runtime.schedule import Rows, map_blocks

_FEWEST = 19  # replicas that allow a p-value of 0.05
_UNTESTED = "not tested: no parameter is free, or too few replicas have a fit like this one"


def _discrepancies(
    spec: Specification, sample: Sample
) -> tuple[Float[np.ndarray, "n k k"], Bool[np.ndarray, "n k"]]:
    """The sandwich covariance less the observed one, in units of that; and the free parameters.

    This is White's sum of Hessians and score products, in coordinates that make it nearly pivotal.
    """
    model = spec.models[0]
    result, free = (
        np.zeros((len(sample), *[model.size] * 2)),
        np.zeros((len(sample), model.size), bool),
    )
    varies = np.nanmax(sample.values, axis=1) > np.nanmin(sample.values, axis=1)
    if not len(rows := np.flatnonzero(varies & within_limits(model, sample))):
        return result, free
    found = point_estimates(spec, model, sample := sample.take(rows))
    if not len(good := np.flatnonzero(found.status < Status.NOT_CONVERGED)):
        return result, free
    cov, own = found.cov[..., good], ~found.no_error[:, good]
    excess = linalg.transform(cov, score_products(model, sample.take(good), found.params[:, good]))
    both = linalg.outer(own, own)
    excess, cov = np.where(both, excess - cov, 0), np.where(both, cov, linalg.identity(model.size))
    # Cholesky's elimination, applied to both matrices at once.
    for at in range(model.size):
        step = np.repeat(linalg.identity(model.size), len(good), 2)
        step[at + 1 :, at] = -cov[at + 1 :, at] / cov[at, at]
        step[at, at] = cov[at, at] ** -0.5
        excess, cov = linalg.transform(step, excess), linalg.transform(step, cov)
    result[rows[good]] = np.moveaxis(excess, -1, 0)
    free[rows[good]] = (own & np.isfinite(excess).all((0, 1))).T
    return result, free


def _rank_first(vectors: Float[np.ndarray, "1+replicas entries"]) -> tuple[float, float]:
    """The first vector's squared Mahalanobis distance from the others, and its p-value.

    A vector's distance from the rest rises with its leverage among all, which treats all alike.
    """
    count, centred = len(vectors), vectors - vectors.mean(0)
    basis, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    leverage = (basis[:, lengths > max(1e-9 * lengths[0], 1e-6)] ** 2).sum(1)
    most, own = 1 - 1 / count, leverage[0]
    statistic = (count - 2) * own / (most * max(most - own, 1e-15))
    return statistic, np.mean(leverage >= own * (1 - 1e-6))  # short series tie


def _test_block(
    estimates: Estimates, members: Rows, copies: int, seed: int, block: Rows
) -> Float[np.ndarray, "n 3"]:
    """Each series' statistic, p-value and number of replicas."""
    spec, rows = estimates.spec, members[block]
    model, params = spec.models[0], estimates.params[rows].T
    sample = without_extrapolation(
        model, params, prepare(estimates.panel, rows, model, spec.given)[0]
    )
    results = np.tile([np.nan, np.nan, 0], (len(rows), 1))
    if not len(able := can_be_drawn(model, params, sample)):
        return results
    sample, rng = sample.take(able), np.random.default_rng([seed, rows[0]])
    drawn = resample(model, params[:, able], sample, copies, rng)
    # In one batch with its replicas, the data need no compiled program of their own.
    excess, free = _discrepancies(
        spec, jax.tree.map(lambda *two: np.concatenate(two), sample, drawn)
    )
    for at, row in enumerate(able):
        # Only replicas on the same edges as the data have the same discrepancies to compare.
        replicas = len(able) + at * copies + np.arange(copies)
        alike = replicas[(free[replicas] == free[at]).all(1) & free[at].any()]
        entries, results[row, 2] = np.triu(np.outer(free[at], free[at])), len(alike)
        if len(alike) >= max(_FEWEST, 2 * entries.sum()):
            results[row, :2] = _rank_first(excess[np.r_[at, alike]][:, entries])
    return results


@lists_options(ModelOptions)
def information_test(
    data: Any,
    family: FamilyLike,
    *,
    replications: int = 199,
    seed: int | None = 0,
    **options: Unpack[ModelOptions],
) -> HypothesisTest:
    """White's (1982) test that the model is right, with no particular alternative.

    If it is, the observed information and the scores' outer product estimate the same matrix. The
    statistic is the squared Mahalanobis distance of their difference from those of series drawn
    from the fit and refitted, and the p-value is its rank among them.

    Args:
        data: As in `fit`.
        family: The innovations of the model to test.
        replications: How many series to draw for each. No p-value is below 1 / (this + 1).
        seed: For those draws.
        {options}
    """
    request, root = Request.of(ModelOptions, options), int(generator(seed).integers(1 << 62))
    panel, regressors = request.load(data)
    spec = request.specify(regressors, as_family(family))
    fit, size = estimate(panel, spec, request.execution), len(spec.names)
    copies = check_replications(fit, replications, max(_FEWEST, size * (size + 1)))
    fitted = fit.status < Status.NOT_CONVERGED
    announce(panel, np.where(fitted, Status.OK, fit.status), fit.message)
    results = np.tile([np.nan, np.nan, 0], (len(panel), 1))
    if len(members := np.flatnonzero(fitted)):
        work, own = partial(_test_block, fit, members, copies, root), panel.take(members)
        compiled = effort_for(spec.models, [], own, copies, fit.device).compiled
        # A fixed split, so that a seed gives the same draws on any machine.
        blocks = map_blocks(work, copies * own.lengths, fit.device, 1, compiled, "Bootstrapping")
        with progress.hidden(request.execution.progress is False):
            for block, found in blocks:
                results[members[block]] = found
    untested = fitted & np.isnan(results[:, 1])
    warn_of("information test", len(panel), {"without a p-value": untested.sum()}, _UNTESTED)
    message = np.where(untested, _UNTESTED, fit.message)
    columns = {"status": STATUS_NAMES[fit.status], "message": message, "nobs": fit.nobs}
    columns |= {"replications": results[:, 2].astype(np.int64)}
    columns |= {"statistic": results[:, 0], "pvalue": results[:, 1]}
    return HypothesisTest("Information-matrix test", panel, columns)
