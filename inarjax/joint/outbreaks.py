"""Past outbreaks, which a baseline for alarms must not learn from.

They raise the level and the dispersion, and so hide the next one. As in Farrington's method, the
model is fitted again without the counts that its first fit finds far too high.
"""

from __future__ import annotations

import numpy as np
import scipy

from inarjax.joint.factor_readings import OneStep
from inarjax.joint.map_reduce import Part
from inarjax.models.model import Model

# These change a result.
OUTBREAK_ROUNDS = 2  # a large outbreak hides a smaller one from the first
RARE = 0.005  # the tail probability below which a count is left out; 2.58 as a normal deviate


def without_outbreaks(model: Model, part: Part) -> Part:
    """The tails are those of the negative binomial that has each count's mean and variance."""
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
    stand_ins = np.full(high.shape, np.nan, np.float32)
    stand_ins[high] = np.where(rare, np.round(mean), np.nan)
    return part.without(stand_ins)
