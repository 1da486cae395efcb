"""A pooled fit and its common factor, each estimated given the other until they agree."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from inarjax.joint.factor import past_logs
from inarjax.joint.factor_dynamics import Season
from inarjax.joint.factor_readings import OneStep
from inarjax.joint.map_reduce import MapReduce, Part, mapped, summed
from inarjax.joint.pooling import Pooled, refitted
from inarjax.models.model import Model
from inarjax.panels.panel import compact

# These change a result.
# The factor is read from the counts less their survivors. It is read again if the alphas have moved
# by more than this, up to so many times.
_ALPHA_TOLERANCE = 0.1
_MOST_READINGS = 3
_NO_MEMORY = 0.2  # a level with a lower discount is little but the last count, as survivors are
_MOST_ALPHA = 0.9  # nearer to 1, the survivors would leave no innovations to read the factor from


def exposed(blocks: MapReduce, change: np.ndarray) -> MapReduce:
    """With this added to the log of every series' exposure."""

    def step(part: Part) -> Part:
        sample = part.sample
        offset = change if sample.offset is None else compact(sample.offset) + change
        offset = np.broadcast_to(offset, sample.values.shape)
        return replace(part, sample=replace(sample, offset=offset))

    return mapped(blocks, step)


def _thinned(
    model: Model, found: Pooled, season: Season, logs: np.ndarray
) -> tuple[Pooled, np.ndarray, float] | None:
    """The mode at which alpha does the work of a level without memory, if that is the higher.

    A factor that was read with no survivors favours such a level, which moves with it. The other
    mode is searched only if its first one-step errors are smaller. Also returns log g and alpha.
    """
    at = model.names.index(model.predictor.weight_names[-1])
    weight, discount = found.prior.values[at : at + 2]
    alpha = model.alphas(found.prior.values).sum() + weight
    mimics_survivors = discount <= _NO_MEMORY and weight >= _ALPHA_TOLERANCE
    if model.lags[0] != 1 or not mimics_survivors or alpha > _MOST_ALPHA:
        return None

    def swapped(part: Part) -> Part:
        assert part.found is not None
        params = part.found.params.copy()
        params[0], params[at] = params[0] + weight, 0
        return replace(part, found=replace(part.found, params=params))

    def squared_errors(part: Part) -> float:
        """Each over a variance that is the same for both modes."""
        assert part.found is not None
        steps = OneStep.of(model, part.sample, part.found.params)
        two_counts = part.sample.values + np.roll(part.sample.lag_counts, 1, 1)
        variance = (np.where(steps.used, two_counts, 0) + 1) * (1 + steps.excess)
        return ((steps.arrived - steps.mean) ** 2 / variance).sum()

    blocks = mapped(found.blocks, swapped)
    better = past_logs(blocks, model, 0, season, logs)
    blocks = exposed(blocks, better - logs)
    if not summed(blocks, squared_errors) < summed(found.blocks, squared_errors):
        return None
    other = refitted(model, found, blocks)
    return (other, better, alpha) if other and other.evidence > found.evidence else None


def settled_factor(
    model: Model, best: Pooled, season: Season, logs: np.ndarray, given: int, fixed_alpha: bool
) -> tuple[Pooled, np.ndarray]:
    """From a fit under the factor's `logs`, with so many covariates `given` by the user."""
    read_with = np.inf if given else 0.0  # the alpha; a reading that lacks covariates is redone
    if not given and not fixed_alpha and (other := _thinned(model, best, season, logs)):
        best, logs, read_with = other
    for _ in range(_MOST_READINGS):
        alpha = model.alphas(best.prior.values).sum()
        if abs(alpha - read_with) < _ALPHA_TOLERANCE:
            break
        read_with = alpha
        better = past_logs(best.blocks, model, given, season, logs)
        if (again := refitted(model, best, exposed(best.blocks, better - logs))) is None:
            break
        best, logs = again, better
    return best, logs
