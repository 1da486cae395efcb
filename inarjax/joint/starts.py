"""Rough parameters for each series, from which a joint fit takes its first shared values."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from inarjax.families.charts import EDGE_GAP
from inarjax.joint.map_reduce import Part
from inarjax.likelihood.sample import Sample
from inarjax.models.general import GeneralModel
from inarjax.models.innovations import Pgf
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors
from inarjax.optimize import general

STARTING_COUNTS = 3  # in a pooled fit these only start the level


def _known(values: Float[np.ndarray, "n time"]) -> Int[np.ndarray, " n"]:
    return (values >= 0).sum(1, np.int32)


def volumes(sample: Sample) -> Float[np.ndarray, " n"]:
    """The mean count, with half a count added so that it has a logarithm."""
    return (np.fmax(sample.values, 0).sum(1, float) + 0.5) / _known(sample.values).clip(1)


def successive_variance(sample: Sample) -> Float[np.ndarray, " n"]:
    """Half the mean squared change (von Neumann, 1941): the variance about a moving mean."""
    changes = abs(np.diff(sample.values))
    known = _known(changes)
    changes = np.fmax(changes, 0)
    return np.einsum("nt,nt->n", changes, changes, dtype=float) / (2 * known.clip(1))


def inside(model: Model, own: list[np.ndarray]) -> list[np.ndarray]:
    return [
        np.clip(value, each.lower + EDGE_GAP * (not each.includes_lower), each.upper - EDGE_GAP)
        for value, each in zip(own, model.law.parameters, strict=True)
    ]


def rough_params(model: Model, sample: Sample) -> Vectors:
    """With no thinning, no effects, and at least a little overdispersion."""
    if isinstance(model, GeneralModel):
        return next(general.starts(model, sample, {}, again=False))
    mean = volumes(sample)
    if model.predictor.levels:
        variance = successive_variance(sample)
    else:
        squares = (sample.values - mean[:, None]) ** 2
        variance = np.nansum(squares, 1) / (squares == squares).sum(1).clip(1)
    own = list(np.broadcast_arrays(*model.law.start(mean, np.maximum(variance, 1.2 * mean))))
    if sample.offset is not None:
        seen = (sample.values >= 0) & np.isfinite(sample.offset)
        exposure = np.exp(sample.offset).sum(1, where=seen) / seen.sum(1).clip(1)
        own[0] = own[0] - np.log(np.where(exposure > 0, exposure, 1))
    start = model.predictor.panel_start()
    own[0] = own[0] + start.shift
    thinning = *[start.alpha] * len(model.lags), *model.thinning._start()[0]
    rest = *start.coefficients, *[0.0] * len(model.covariates)
    return np.stack(np.broadcast_arrays(*thinning, *inside(model, own), *rest))


def steady_start(model: Model, part: Part) -> Vectors:
    """Rough parameters whose constant is the whole mean, for levels that have no weight."""
    params = rough_params(model, part.sample)
    params[model.intercept] -= model.predictor.panel_start().shift
    return params


def like_params(model: Model, other: Model, params: Vectors, sample: Sample) -> Vectors:
    """The parameters that give about the same means and variances as those of another family."""
    thinning, own, coefficients = other.split(params)
    typical = own.copy()
    if model.predictor.levels:  # the law at the series' mean, not at its constant
        typical[0] = np.log(volumes(sample))
    laws = Pgf(other.law, typical)
    variance = np.maximum(laws.variance, 1.001 * laws.mean)
    law = list(np.broadcast_arrays(*model.law.start(laws.mean, variance)))
    law[0] = law[0] + (own[0] - typical[0])
    return np.stack([*thinning, *inside(model, law), *coefficients])


def start_for(model: Model, earlier: Model, part: Part) -> Vectors:
    """From what was found for the `earlier` model, if anything was."""
    if part.found is None:
        return rough_params(model, part.sample)
    if model == earlier:
        return part.found.params
    return like_params(model, earlier, part.found.params, part.sample)
