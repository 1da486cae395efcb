"""The logarithm of a sum, with its derivatives, added up a few terms at a time.

The gradient is the terms' mean score, and the Hessian their mean curvature plus the covariance of
their scores, each term counting by its share of the sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from inarjax.likelihood.derivatives import upper
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, add_up, largest, namespace, shared
from inarjax.numerics.special import log
from inarjax.numerics.summation import leading

Each = Float[Array, "*#lanes"]
Terms = Float[Array, "width *#lanes"]

_TERMS_IN_NUMPY = 8192  # in one pass: enough to hide the cost of Python


class Sums(NamedTuple):
    """Of the first `done` terms. `total` is in units of exp(`peak`), and the rest are means."""

    done: Each
    peak: Each
    total: Each
    scores: list[Each]
    bends: list[Each]

    @classmethod
    def empty(cls, size: int, zero: Each) -> Sums:
        return cls(zero, zero - np.inf, zero, [zero] * size, [zero] * len(upper(size)))

    def next_terms(self, count: Each) -> Terms:
        """The numbers of the terms to add next, of `count` in all."""
        width = 1
        if namespace(count) is np:
            left = np.fmax.reduce(count - self.done, initial=1)  # a wild step can leave NaN
            width = max(min(_TERMS_IN_NUMPY // len(count), int(left)), 1)
        return self.done[None] + leading(np.arange(width), self.done)

    @property
    def value(self) -> Each:
        return self.peak + elementwise(log, (), namespace(self.total).maximum(self.total, 1e-300))


class Shares(NamedTuple):
    """How the terms so far and the new ones make up the sum."""

    earlier: Each
    new: Terms

    def mean(self, old: Each, new: Terms) -> Each:
        xp = namespace(self.new)
        return self.earlier * old + add_up(xp.where(self.new != 0, self.new * new, 0))


def add_terms(
    sums: Sums,
    logs: Terms,
    times: Terms,
    scores: Sequence[Terms],
    bends: Sequence[Terms],
    raw: int = 0,
) -> tuple[Sums, Shares]:
    """Add `times` * exp(`logs`). The first `raw` of the `bends` are only averaged."""
    xp = namespace(logs)
    peak = xp.maximum(sums.peak, largest(logs))
    level = xp.where(peak > -np.inf, peak, 0)
    if len(logs) == 1:  # one of the two factors is 1
        smaller = xp.exp(xp.minimum(sums.peak, logs[0]) - level)
        rises = logs[0] > sums.peak
        earlier = xp.where(rises, smaller, 1)
        new = xp.where(rises, 1, smaller)[None]
    else:
        earlier = xp.exp(sums.peak - level)
        new = xp.exp(logs - level[None])
    earlier = earlier * sums.total
    new = new * times
    total = earlier + add_up(new)
    divisor = xp.where(total != 0, total, 1)
    shares = Shares(earlier / divisor, new / divisor[None])

    means = shared(list(map(shares.mean, sums.scores, scores)))
    # An outlier's scores are huge and nearly equal, so they are centred before they are multiplied.
    moved = [old - mean for old, mean in zip(sums.scores, means, strict=True)]
    centred = [value - mean[None] for value, mean in zip(scores, means, strict=True)]
    curvatures = list(map(shares.mean, sums.bends[:raw], bends[:raw]))
    for old, bend, (a, b) in list(zip(sums.bends, bends, upper(len(means)), strict=True))[raw:]:
        curvatures.append(shares.mean(old + moved[a] * moved[b], bend + centred[a] * centred[b]))
    return Sums(sums.done + len(logs), peak, total, means, curvatures), shares


def own_lanes(*arrays: Array) -> Sequence[Array]:
    """Each array with a value for every lane, along one axis."""
    return [array.ravel() for array in namespace(*arrays).broadcast_arrays(*arrays)]
