"""From each period's derivatives in its own parameters to a series' derivatives in the model's.

The predictor's parameters b reach period t only through eta[t]; the others, a, act directly. With
l[t] the period's log-probability and J[t] = d eta[t] / d b,

    dL/db = sum of l_eta J,        d2L/da db = sum of l_a,eta J,
    d2L/db db' = sum of l_eta,eta J J' + l_eta d2 eta / db db'.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from inarjax.likelihood.derivatives import Derivatives, hessian_channels, upper
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, add_up, namespace, picked, possibly
from inarjax.numerics.linalg import Vectors, symmetric_blocks
from inarjax.predictors.base import EtaDerivatives, History, Periods, TimeSums

Totals = Sequence[Float[Array, " n"]]  # of each channel, over time


def _places(model: Model) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of a period's parameters, those that act directly, and the Hessian's channels."""
    local = model.intercept + len(model.law.parameters)
    return local, np.delete(np.arange(local), model.intercept), hessian_channels(local)


def parted(
    model: Model, channels: Sequence[Periods], products: Bool[Array, ""] | bool
) -> tuple[EtaDerivatives, Totals]:
    """What goes through eta, and the channels' sums over time.

    With `products`, the scores' outer products stand in for the second derivatives.
    """
    xp = namespace(*channels)
    eta = model.intercept
    local, direct, second = _places(model)
    score = channels[1 + eta]
    exact = ~xp.asarray(products)
    if possibly(~exact):
        pairs = [channels[1 + a] * channels[1 + b] for a, b in upper(local)]
        bends = map(partial(xp.where, exact), channels[1 + local :], pairs)
        channels = [*channels[: 1 + local], *bends]
    rows = xp.stack([score, *(channels[second[eta, at]] for at in direct)], 1)
    through = EtaDerivatives(rows, channels[second[eta, eta]], score * exact)
    return through, [add_up(each) for each in channels]


def pull_back(model: Model, params: Vectors, history: History, through: EtaDerivatives) -> TimeSums:
    _, own, coefficients = model.split(params)
    return model.predictor.pull_back(own[0], coefficients, history, through)


def chain_rule(model: Model, pulled_back: TimeSums, totals: Totals) -> Derivatives:
    rows, within = pulled_back.assembled()
    _, direct, second = _places(model)
    xp = namespace(*totals)
    totals = xp.stack(totals)
    gradient = xp.concatenate([picked(totals, 1 + direct), rows[0]])
    corner = picked(totals, second[np.ix_(direct, direct)])
    hessian = symmetric_blocks(corner, rows[1:], (within + within.swapaxes(0, 1)) / 2)
    # So far the direct parameters came first.
    order = np.insert(np.delete(np.arange(model.size), len(direct)), model.intercept, len(direct))
    return Derivatives(totals[0], picked(gradient, order), picked(picked(hessian, order), order, 1))
