"""White's information-matrix test, with its null law from the parametric bootstrap."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack

import numpy as np
from jaxtyping import Float

from inarjax.estimation.batch import estimate, point_estimates
from inarjax.estimation.covariance import score_products
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.options import ModelOptions
from inarjax.estimation.request import Request
from inarjax.estimation.specification import Specification
from inarjax.families import FamilyLike, as_family
from inarjax.inference.bootstrap import check_replications, refit_replicas
from inarjax.inference.hypotheses import HypothesisTest
from inarjax.likelihood.sample import Sample, prepare
from inarjax.models.paths import generator
from inarjax.models.status import STATUS_NAMES, Status, announce, warn_of
from inarjax.numerics import linalg
from inarjax.runtime import progress
from inarjax.runtime.options import lists_options
from inarjax.runtime.schedule import Rows, map_blocks

_FEWEST = 19  # replicas that allow a p-value of 0.05
_LEAST_RATIO = 1e-6  # a short series' score products can be singular
_UNTESTED = "not tested: no parameter is free, or too few replicas have a fit like this one"


def _discrepancies(
    spec: Specification, sample: Sample
) -> tuple[Float[np.ndarray, "n k"], Float[np.ndarray, "n k k"]]:
    """The estimates, NaN where not free; and White's sum of Hessians and score products.

    The sum is in coordinates in which the observed information is the identity.
    """
    model = spec.models[0]
    params, result = (
        np.full((len(sample), model.size), np.nan),
        np.zeros((len(sample), *[model.size] * 2)),
    )
    found = point_estimates(spec, model, sample)
    if not len(good := np.flatnonzero(found.status < Status.NOT_CONVERGED)):
        return params, result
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
    sound = np.isfinite(excess).all((0, 1))
    result[good[sound]] = np.moveaxis(excess[..., sound], -1, 0)
    params[good] = np.where(own & sound, found.params[:, good], np.nan).T
    return params, result


def _measure(spec: Specification, sample: Sample) -> Float[np.ndarray, "n k+k*k"]:
    """The estimates, then the matrix logarithm of the ratio of the two informations.

    In logs either can exceed the other equally far, which takes the skew out of the null law.
    """
    params, excess = _discrepancies(spec, sample)
    values, axes = np.linalg.eigh(excess)
    logs = axes * np.log(np.maximum(1 + values, _LEAST_RATIO))[:, None] @ axes.swapaxes(1, 2)
    return np.hstack([params, logs.reshape(len(params), -1)])


def _studentised(
    vectors: Float[np.ndarray, "1+replicas entries"], params: Float[np.ndarray, "1+replicas free"]
) -> Float[np.ndarray, "1+replicas entries"]:
    """Without the centre and the spread that follow from each one's own estimates.

    Replicas' estimates scatter around the data's, so their null laws would add up to a wider one.
    """
    scaled = (params - params.mean(0)) / np.maximum(params.std(0), 1e-300)
    design = np.column_stack([np.ones(len(params)), scaled])

    def explained(values: np.ndarray) -> np.ndarray:
        return design @ np.linalg.lstsq(design, values, rcond=1e-6)[0]

    rest = vectors - explained(vectors)
    sizes = np.log(abs(rest) + 0.1 * abs(rest).mean(0) + 1e-9)
    return rest / np.exp(explained(sizes) - sizes.mean(0))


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


def _compared(rows: Float[np.ndarray, "1+replicas k+k*k"], size: int) -> tuple[float, float, int]:
    """The first row's statistic and p-value, and the number of replicas that they rest on."""
    free = ~np.isnan(rows[:, :size])
    # Only replicas on the same edges as the data have the same discrepancies to compare.
    rows, free = rows[(free == free[0]).all(1)], free[0]
    entries, count = np.triu(np.outer(free, free)).ravel(), (len(rows) - 1) * free.any()
    if count < max(_FEWEST, 2 * entries.sum()):
        return np.nan, np.nan, count
    params, logs = np.split(rows, [size], 1)
    return *_rank_first(_studentised(logs[:, entries], params[:, free])), count


def _results(fit: Estimates, copies: int, seed: int) -> Float[np.ndarray, "n 3"]:
    spec, model = fit.spec, fit.spec.models[0]
    own, results = np.empty((len(fit), model.size * (model.size + 1))), np.empty((len(fit), 3))

    def of_data(rows: Rows) -> np.ndarray:
        return _measure(spec, prepare(fit.panel, rows, model, spec.given)[0])

    for rows, found in map_blocks(of_data, fit.panel.lengths, fit.device):
        own[rows] = found
    for _, rows, replicas in refit_replicas(
        fit, copies, seed, (partial(_measure, spec), own.shape[1])
    ):
        for row, drawn in zip(rows, replicas, strict=True):
            results[row] = _compared(np.vstack([own[row], drawn]), model.size)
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
    statistic is the squared Mahalanobis distance of their log ratio from those of series drawn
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
        with progress.hidden(request.execution.progress is False):
            results[members] = _results(fit.take(members), copies, root)
    untested = fitted & np.isnan(results[:, 1])
    warn_of("information test", len(panel), {"without a p-value": untested.sum()}, _UNTESTED)
    message = np.where(untested, _UNTESTED, fit.message)
    columns = {"status": STATUS_NAMES[fit.status], "message": message, "nobs": fit.nobs}
    columns |= {"replications": results[:, 2].astype(np.int64)}
    columns |= {"statistic": results[:, 0], "pvalue": results[:, 1]}
    return HypothesisTest("Information-matrix test", panel, columns)
