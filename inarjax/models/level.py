"""The moving level: a discounted mean of the earlier counts, each per unit of its period's factor.

With factors s from the covariates and the exposure, the innovations' mean is

    s[t] (exp(intercept) + weight N[t] / D[t]),

where N and D are discounted sums of the counts and of the factors before t. A period without a
count or a factor leaves both as they are.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from inarjax.families.moving import Moving
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace

_RUN, _WIDE = 16, 400  # a loop over time pays for Python only on rows this wide
LOG_FACTOR_RANGE = 200.0  # beyond it, the sums' derivatives would overflow


def discounted(values: Float[Array, "time *lanes"], discount: Array) -> Float[Array, "time *lanes"]:
    """At each time the sum of the earlier values, each discounted once for every later one."""
    if namespace(values, discount) is not np:
        return lax.scan(lambda y, x: (discount * y + x, y), 0 * values[0] * discount, values)[1]
    if len(values) > 2 * _RUN and values[0].size < _WIDE:
        runs = np.zeros((-(-len(values) // _RUN), _RUN + 1, *values.shape[1:]))
        whole = np.zeros((len(runs) * _RUN, *values.shape[1:]))
        whole[: len(values)] = values
        runs[:, :_RUN] = whole.reshape(len(runs), _RUN, *values.shape[1:])
        within = discounted(runs.swapaxes(0, 1), discount).swapaxes(0, 1)
        powers = discount ** np.arange(_RUN).reshape(-1, *[1] * (values.ndim - 1))
        carried = discounted(within[:, -1], discount**_RUN)[:, None] * powers
        return (within[:, :-1] + carried).reshape(whole.shape)[: len(values)]
    sums = np.zeros(values.shape)
    for earlier, value, later in zip(sums, values, sums[1:], strict=False):
        np.multiply(earlier, discount, out=later)
        later += value
    return sums


def factors_of(log_factors: Array) -> Array:
    xp = namespace(log_factors)
    return xp.exp(xp.clip(log_factors, -LOG_FACTOR_RANGE, LOG_FACTOR_RANGE))


class Feedback(NamedTuple):
    """How counts that are still to come raise the innovations' means in later periods.

    Each level keeps a sum of those that `feed` it, and adds its gain times that sum to the mean.
    """

    feed: Bool[np.ndarray, "n periods"]
    gains: Float[np.ndarray, "levels n periods"]
    discounts: Float[np.ndarray, "levels n periods"]  # 1 in a period that does not feed

    def take(self, rows: Any, periods: Any = slice(None)) -> Feedback:
        return Feedback(*(each[..., rows, periods] for each in self))

    @property
    def acts(self) -> Bool[np.ndarray, " n"]:
        return self.gains[..., 1:].sum((0, 2)) > 0


def level_terms(
    model: Model,
    params: Float[np.ndarray, "k n"],
    values: Float[np.ndarray, "n time"],
    log_factors: Float[np.ndarray, "n time"] | None,
    to_come: Bool[np.ndarray, "n time"] | bool = False,
) -> tuple[Float[np.ndarray, "n time"], Feedback]:
    """What the factors and the known counts add to the intercept; and what those `to_come` will."""
    assert isinstance(model.family, Moving)
    law, weights, discounts = model.family.parts(model.split(params)[1])
    logs = np.zeros(values.shape) if log_factors is None else log_factors
    factors, feed = factors_of(logs), to_come & (logs > -LOG_FACTOR_RANGE)
    seen = feed | ~np.isnan(values + factors)
    order = np.argsort(~seen, axis=1, kind="stable")
    packed = np.take_along_axis(np.nan_to_num([values, factors]), order[None], 2)
    sums = np.stack([discounted(packed.transpose(2, 0, 1), each) for each in discounts])
    earlier = seen.cumsum(1) - seen
    counts, totals = np.take_along_axis(sums.transpose(2, 0, 3, 1), earlier[None, None], 3)
    gains = weights[..., None] / np.where(totals > 0, totals, np.inf)
    shift = logs + np.log1p((gains * counts).sum(0) * np.exp(-law[0])[:, None])
    gains = np.nan_to_num(gains * factors)
    return shift, Feedback(feed, gains, np.where(feed, discounts[..., None], 1))
