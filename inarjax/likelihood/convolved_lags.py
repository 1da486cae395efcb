"""The kernel for two or three lags of any thinning: a convolution of each lag's survivors.

    P(after | before) = sum over s of P(S1 + S2 + ... = s) p(after - s)

As in `several_lags`, the factors are tilted by exp(+-t s) and scaled, which leaves each product as
it is and keeps those that matter from underflowing.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from inarjax.likelihood import pmfs
from inarjax.likelihood.derivatives import upper, weight_partials
from inarjax.likelihood.several_lags import _SAFE_UNTILTED, SMALLEST, _balancing_tilt, _scaled
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace


def convolved_channels(
    model: Model, width: int, params: Sequence[Array], before: Array, after: Array
) -> list[Float[Array, "*transitions"]]:
    """The channels of log P(after | before), without the normaliser. `before` has lags first."""
    xp = namespace(before, *params)
    shape = after.shape
    count = model.intercept  # of the thinning's parameters
    local = xp.stack([xp.broadcast_to(each, shape).ravel() for each in params])
    before = before.reshape(len(before), -1)
    after = after.ravel()
    tilted = width > _SAFE_UNTILTED
    if xp is np:
        before = before.astype(int)  # they index a table of factorials
        width = min(width, int(model.most_survivors(before, after).max(initial=0)) + 1)
    kept = np.arange(width * 1.0)[:, None]
    arrivals = after[None] - kept
    weight, first, second = weight_partials(model.law, xp.maximum(arrivals, 0), local[count:])
    weight = xp.where(arrivals >= 0, weight, -xp.inf)

    lags = list(zip(before, model.by_lag(local), strict=True))
    log_factors = []
    scale = 0.0
    if tilted:
        logs = [pmfs.log_survivors(model.thinning, units, width, own).T for units, own in lags]
        slope = kept * _balancing_tilt(kept, logs, weight)[None]
        peaks = [(each + slope).max(0) for each in logs]
        log_factors = [(slope - peak[None]).T for peak in peaks]
        scale = sum(peaks)
        weight = weight - slope
    weight, peak = _scaled(weight)
    tables = pmfs.survivors_of_lags(model.thinning, before, width, local[:count], 2, log_factors)

    thinned = dict(zip(pmfs.partials(count, 2), tables, strict=True))
    factors: dict[pmfs.Partial, Array] = {(): 1.0}
    factors |= {(a,): each for a, each in enumerate(first)}
    factors |= {(a, b): each + first[a] * first[b] for (a, b), each in second.items()}
    added = {by: xp.where(weight > 0, weight * each, 0).T for by, each in factors.items()}

    def derivative(*by: int) -> Array:
        own, others = pmfs.parted(by, count)
        return (thinned[own] * added[others]).sum(1)

    size = len(params)
    probability = derivative()
    scores = [derivative(a) / probability for a in range(size)]
    hessian = [derivative(a, b) / probability - scores[a] * scores[b] for a, b in upper(size)]
    # An underflow is reported as impossible, never as a rough value.
    value = xp.where(probability > SMALLEST, xp.log(probability) + peak + scale, -xp.inf)
    return [each.reshape(shape) for each in (value, *scores, *hessian)]
