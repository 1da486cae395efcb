"""Fits with censored counts: by the filter where that is exact, and else by stochastic EM."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from inarjax.estimation.specification import Specification
from inarjax.joint.imputation import MOST_ROUNDS, SETTLED, Imputation
from inarjax.joint.map_reduce import MapReduce, Part
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.optimize.multistart import maximise
from inarjax.optimize.optimum import Optimum

Fit = TypeVar("Fit")


def by_stochastic_em(spec: Specification, model: Model, sample: Sample) -> Optimum:
    """For series that are fitted alone. Each stops when its own imputed counts have settled."""
    imputation = Imputation.rough(sample)
    found = maximise(model, imputation.completed(sample), spec.fixed)
    found.llf[:] -= imputation.log_chances(sample)
    moving = np.ones(len(sample), bool)
    for _ in range(MOST_ROUNDS):
        imputation = imputation.under(model, sample, found.params)
        moving &= (imputation.change > SETTLED * imputation.added) & np.isfinite(found.llf)
        if not len(rows := np.flatnonzero(moving)):
            break
        completed = imputation.completed(sample).take(rows)
        again = maximise(model, completed, spec.fixed, found.params[:, rows], restarts=False)
        again.llf[:] -= imputation.log_chances(sample)[rows]
        found.put(rows, again)
    return found


def roughly_completed(part: Part) -> Part:
    if part.sample.censored is None:
        return part
    imputation = Imputation.rough(part.sample)
    return replace(part, sample=imputation.completed(part.sample), imputation=imputation)


def reimputed(
    model: Model,
    fitted: Fit,
    blocks: Callable[[Fit], MapReduce],
    refit: Callable[[Fit, MapReduce], Fit],
) -> Fit:
    """For a joint fit. `blocks` gives its parts with what was found, and `refit` the next fit."""

    def imputed(part: Part) -> tuple[Part, np.ndarray]:
        if part.imputation is None:
            return part, np.zeros(2)
        assert part.found is not None
        imputation = part.imputation.under(model, part.sample, part.found.params)
        sums = np.array([imputation.change.sum(), imputation.added.sum()])
        return replace(part, sample=imputation.completed(part.sample), imputation=imputation), sums

    for _ in range(MOST_ROUNDS):
        completed, (change, added) = blocks(fitted).each(imputed)
        if change <= SETTLED * added:
            break
        fitted = refit(fitted, completed)
    return fitted


def with_censored_likelihood(part: Part) -> Optimum:
    """With the log-likelihood of what was seen, in place of that of the completed counts."""
    assert part.found is not None
    if part.imputation is None:
        return part.found
    return replace(part.found, llf=part.found.llf - part.imputation.log_chances(part.sample))
