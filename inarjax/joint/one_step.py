"""The mean and variance of each count, given the earlier ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.likelihood.past_shifts import past_shifts
from inarjax.likelihood.sample import Sample
from inarjax.models.general import GeneralModel
from inarjax.models.general_paths import filtered
from inarjax.models.innovations import Pgf
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors

Cells = Float[np.ndarray, "n time"]
Each = Float[np.ndarray, " n"]

TINY_MEAN = 1e-9  # keeps logarithms and ratios finite


class Innovations(NamedTuple):
    """Their mean is taken as proportional to the law's first parameter.

    Attributes:
        mean: In each period.
        level: After the last period, per unit of `factors`.
        excess: The variance over the mean, less 1, in an average period.
        gain: The mean over the first parameter, there.
        factors: s, from the covariates, the exposure and the common factor.
    """

    mean: Cells
    level: Each
    excess: Each
    gain: Each
    factors: Cells

    @classmethod
    def of(cls, model: Model, sample: Sample, params: Vectors) -> Innovations:
        own = model.split(params)[1].copy()
        logs = sample.log_factors(model, params)
        relative = np.ones((len(sample), sample.values.shape[1] + 1))
        if logs is not None:
            one_more = (0, 0), (0, 1)
            counts = np.pad(sample.values, one_more, constant_values=np.nan)
            shift = past_shifts(model, params, counts, np.pad(logs, one_more))
            assert shift is not None
            relative = np.exp(shift)
            known = np.isfinite(relative)  # as the last always is
            typical = relative.mean(1, where=known)
            relative /= typical[:, None]
            own[0] += np.log(typical)
        law = Pgf(model.law, own)
        means = np.maximum(law.mean[:, None] * relative, TINY_MEAN)
        factors = np.ones(sample.values.shape) if logs is None else np.exp(logs)
        gain = law.mean / (own[0] if logs is None else np.exp(own[0]))
        return cls(means[:, :-1], means[:, -1], law.variance / law.mean - 1, gain, factors)


def one_step_moments(
    model: Model, sample: Sample, params: Vectors, cells: Bool[np.ndarray, "n time"]
) -> Float[np.ndarray, "2 cells"]:
    """A count whose lags are missing gets the long-run mean."""
    if isinstance(model, GeneralModel):
        local = filtered(model, params, sample.course())[1][:, cells]
        period, local = model.period_model, np.where(model.allows(local), local, np.nan)
        law = Pgf(period.law, np.nan_to_num(period.split(local)[1], nan=0.5))
        moments = np.stack([law.mean, law.variance]) + 0 * local.sum(0)
    else:
        arrivals, series = Innovations.of(model, sample, params), np.nonzero(cells)[0]
        period, local = model, params[:, series]
        moments = arrivals.mean[cells] * [1 + 0 * series, 1 + arrivals.excess[series]]
    lagged = sample.usable[cells]
    long_run = moments / (1 - period.alphas(local).sum(0))
    for units, own in zip(sample.thinned(model.lags), period.by_lag(local), strict=False):
        units = units[cells].astype(float)
        moments += own[0] * units, model.thinning.variance(units, *own)
    return np.where(lagged, moments, long_run)
