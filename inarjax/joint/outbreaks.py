"""Past outbreaks, which a baseline for alarms must not learn from.

They raise the level and the dispersion, and so hide the next one. As in Farrington's method, the
model is fitted again without the counts that its first fit finds far too high.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy
from jaxtyping import Float

from inarjax.joint.factor_readings import OneStep
from inarjax.joint.map_reduce import Part
from inarjax.models.model import Model

# These change a result.
OUTBREAK_ROUNDS = 2  # a large outbreak hides a smaller one from the first
RARE = 0.005  # the tail probability below which a count is left out; 2.58 as a normal deviate


def without_outbreaks(model: Model, part: Part) -> Part:
    """The tails are those of the negative binomial that has each count's mean and variance.

    Such a count is neither explained nor learnt from, and later lags see its mean instead.
    """
    assert part.found is not None
    sample = part.sample
    steps = OneStep.of(model, sample, part.found.params)
    errors = steps.arrived - steps.mean
    variance = steps.variance
    high = steps.used & (errors > 2 * np.sqrt(variance))
    counts = sample.values[high].astype(float)
    mean = counts - errors[high]
    excess = np.maximum(variance[high] / mean - 1, 1e-6)
    rare = scipy.special.betainc(counts, mean / excess, excess / (1 + excess)) < RARE
    high[high], states = rare, sample.lag_counts.copy()
    states[high] = np.round(mean[rare])
    values = np.where(high, np.nan, sample.values)
    sample = replace(sample, values=values, states=states, usable=sample.usable & ~high)
    return replace(
        part, sample=sample, outbreaks=high if part.outbreaks is None else high | part.outbreaks
    )


def stand_ins_of(part: Part) -> Float[np.ndarray, "n time"] | float:
    """The usual count in place of each that was left out, and NaN elsewhere."""
    return (
        np.nan
        if part.outbreaks is None
        else np.where(part.outbreaks, part.sample.lag_counts, np.nan)
    )
