"""From each period's derivatives in its own parameters to a series' derivatives in the model's.

The predictor's parameters b reach period t only through eta[t]; the others, a, act directly. With
l[t] the period's log-probability and J[t] = d eta[t] / d b,

    dL/db = sum of l_eta J,        d2L/da db = sum of l_a,eta J,
    d2L/db db' = sum of l_eta,eta J J' + l_eta d2 eta / db db'.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from inarjax.likelihood.derivatives import Derivatives, hessian_channels, upper
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace, possibly
from inarjax.numerics.linalg import gram
from inarjax.predictors.base import Expansion


def chain_rule(
    model: Model,
    expansion: Expansion,
    channels: Float[Array, "channels time n"],
    products: Bool[Array, ""] | bool,
) -> Derivatives:
    """With `products`, the sum of the scores' outer products stands in for the Hessian."""
    xp, eta = namespace(channels), model.intercept
    local = eta + len(model.law.parameters)
    direct, second = np.delete(np.arange(local), eta), hessian_channels(local)
    slopes, score = expansion.slopes(), channels[1 + eta]
    weight: Array = 0.0
    rest, exact = weight, ~xp.asarray(products)
    if possibly(exact):
        weight, rest = expansion.curvature(slopes, score * exact)
    if possibly(~exact):
        pairs = [channels[1 + a] * channels[1 + b] for a, b in upper(local)]
        channels = xp.where(exact, channels, xp.stack([*channels[: 1 + local], *pairs]))
    columns = xp.stack([score, *(channels[second[eta, at]] for at in direct)], 2)
    weighted = (channels[second[eta, eta]] + weight)[..., None] * slopes
    sums, totals = gram(xp.concatenate([columns, weighted], 2), slopes), channels.sum(1)
    gradient = xp.concatenate([totals[1 + direct].T, sums[:, 0]], 1)
    across, within = sums[:, 1:local], sums[:, local:] + rest
    corner = xp.moveaxis(totals[second[np.ix_(direct, direct)]], 2, 0)
    within = (within + within.swapaxes(1, 2)) / 2
    hessian = xp.block([[corner, across], [across.swapaxes(1, 2), within]])
    # So far the direct parameters came first.
    order = np.insert(np.delete(np.arange(model.size), len(direct)), eta, len(direct))
    return Derivatives(totals[0], gradient.T[order], xp.moveaxis(hessian, 0, 2)[order][:, order])
