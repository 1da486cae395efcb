"""The first-order linear recursion y[t + 1] = decay[t] y[t] + x[t], from y[0] = 0."""

from __future__ import annotations

import math

import numpy as np
from jax import lax
from jaxtyping import Float

from inarjax.numerics.lanes import Array, namespace, varying_like

_RUN, _WIDE = 16, 400  # a loop over time pays for Python only on rows this wide


def discounted(
    values: Float[Array, "time *#rest"], decay: Float[Array, "time *#rest"], later: bool = False
) -> Float[Array, "time *rest"]:
    """At each time the sum of the earlier values, each times the decays of the times between.

    The same sum over the `later` values is its adjoint.
    """
    xp, shape = namespace(values, decay), np.broadcast_shapes(values.shape, decay.shape)
    if xp is not np:
        start = varying_like(xp.zeros(shape[1:], values.dtype), values, decay)
        return lax.scan(lambda y, x: (x[1] * y + x[0], y), start, (values, decay), reverse=later)[1]
    if later:
        return discounted(values[::-1], decay[::-1])[::-1]
    if not math.prod(shape):
        return np.zeros(shape)
    if len(values) > 2 * _RUN and math.prod(shape[1:]) < _WIDE:
        return _in_runs(values, decay)
    sums = np.empty(shape)
    sums[:1] = 0
    for earlier, factor, value, out in zip(sums, decay, values, sums[1:], strict=False):
        np.multiply(earlier, factor, out=out)
        out += value
    return sums


def _in_runs(values: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """A blocked scan: within all runs at once, then from run to run."""
    count = -(-len(values) // _RUN)

    def by_position(array: np.ndarray) -> np.ndarray:
        whole = np.zeros((count * _RUN, *array.shape[1:]))
        whole[: len(array)] = array
        return whole.reshape(count, _RUN, *array.shape[1:]).swapaxes(0, 1)

    x, d = by_position(values), by_position(decay)
    sums, products = discounted(x, d), d.cumprod(0)
    carried = discounted(sums[-1] * d[-1] + x[-1], products[-1])
    sums[0] += carried
    sums[1:] += products[:-1] * carried
    return sums.swapaxes(0, 1).reshape(-1, *sums.shape[2:])[: len(values)]
