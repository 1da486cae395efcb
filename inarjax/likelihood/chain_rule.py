"""From each period's derivatives in its own parameters to a series' derivatives in the model's.

The predictor's parameters b reach period t only through eta[t]; the others, a, act directly. With
l[t] the period's log-probability and J[t] = d eta[t] / d b,

    dL/db = sum of l_eta J,        d2L/da db = sum of l_a,eta J,
    d2L/db db' = sum of l_eta,eta J J' + l_eta d2 eta / db db'.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from inarjax.likelihood.derivatives import Derivatives, hessian_channels
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace
from inarjax.numerics.linalg import gram
from inarjax.predictors.base import Expansion


def chain_rule(
    model: Model, expansion: Expansion, channels: Float[Array, "channels time n"], products: bool
) -> Derivatives:
    """With `products`, the sum of the scores' outer products stands in for the Hessian."""
    xp, eta = namespace(channels), model.intercept
    local = eta + len(model.law.parameters)
    direct, second = np.delete(np.arange(local), eta), hessian_channels(local)
    slopes, score, totals = expansion.slopes(), channels[1 + eta], channels.sum(1)
    if products:
        own = xp.stack([channels[1 + at] for at in direct], 2)
        scores = xp.concatenate([own, slopes * score[..., None]], 2)
        gradient, hessian = scores.sum(0), gram(scores, scores)
    else:
        weights = xp.stack([score, *(channels[second[eta, at]] for at in direct)], 2)
        sums = gram(weights, slopes)
        gradient, across = xp.concatenate([totals[1 + direct].T, sums[:, 0]], 1), sums[:, 1:]
        within = expansion.hessian(slopes, score, channels[second[eta, eta]])
        corner = xp.moveaxis(totals[second[np.ix_(direct, direct)]], 2, 0)
        rest = across.swapaxes(1, 2), (within + within.swapaxes(1, 2)) / 2
        hessian = xp.block([[corner, across], [*rest]])
    # So far the direct parameters came first.
    order = np.insert(np.delete(np.arange(model.size), len(direct)), eta, len(direct))
    return Derivatives(totals[0], gradient.T[order], xp.moveaxis(hessian, 0, 2)[order][:, order])
