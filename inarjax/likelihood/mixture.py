"""The likelihood of a free pmf: each transition's probability is linear in it.

With weights w in place of the pmf, the sum of log P less the number of transitions times
(sum of w - 1) is largest where the weights add up to 1. So their only constraint is w >= 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.derivatives import Derivatives, upper
from inarjax.likelihood.sample import Sample
from inarjax.likelihood.survivors import one_more, survivors, table_sizes
from inarjax.likelihood.transitions import Transitions, distinct_transitions
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.schedule import Rows, check_for_interrupt

_CELLS_AT_ONCE = 1 << 18
_NONE = 1 << 20  # an innovation that explains no transition, as padding


@dataclass(frozen=True)
class Mixture:
    """Some series' distinct transitions side by side, padded with ones that were seen 0 times.

    Attributes:
        points: The innovations that could explain some transition. No other gets any weight.
    """

    transitions: Transitions
    points: Int[np.ndarray, "n m"]

    def tables(
        self, series: Rows, alphas: Float[np.ndarray, "lags n"], orders: list[tuple[int, ...]]
    ) -> tuple[Float[np.ndarray, "n steps"], list[Float[np.ndarray, "n steps m"]]]:
        """How often each transition was seen; and its probability given each point.

        An order lists the alphas by which that is differentiated.
        """
        each = self.transitions
        sizes, within = each.sizes[series, None], np.arange(each.sizes[series].max())
        cells = each.starts[series, None] + np.minimum(within, sizes - 1)
        before, after = each.before[:, cells], each.after[cells]
        width = int(np.minimum(before.sum(0), after).max()) + 1
        kept = after[..., None] - self.points[series, None]
        possible = (kept >= 0) & (kept < width)
        index = kept * possible + width * np.arange(cells.size).reshape(*cells.shape, 1)
        result = []
        for order in orders:
            units, factor = before.copy(), np.ones(cells.shape)
            for lag in order:
                factor *= units[lag]
                units[lag] -= 1
            table = survivors(units, width, alphas[..., None]) * factor[..., None]
            for _ in order:
                table = one_more(table)
            result.append(table.take(index) * possible)
        return each.times[cells] * (within < sizes), result

    def pieces(self, series: Rows) -> list[Rows]:
        """Places in `series`, few enough at a time for their tables to stay in the cache."""
        sizes = self.transitions.sizes[series]
        count = int(sizes.sum()) * self.points.shape[1] * 4 // _CELLS_AT_ONCE + 1
        return np.array_split(np.argsort(sizes, kind="stable"), min(count, len(series)))

    def derivatives(self, series: Rows, params: Vectors, *_: object) -> Derivatives:
        """In the alphas and the points' weights. It takes the arguments of an `Objective`."""
        size, lags = len(params), len(self.transitions.before)
        found = Derivatives(*(np.empty((size,) * rank + (len(series),)) for rank in range(3)))
        orders = [(), *((lag,) for lag in range(lags)), *upper(lags)]
        for lanes in self.pieces(series):
            check_for_interrupt()
            times, tables = self.tables(series[lanes], params[:lags, lanes], orders)
            weights, steps = params[lags:, lanes].T[..., None], times.sum(1)
            chance, *slopes = (table @ weights for table in tables)
            scores = np.concatenate([*slopes[:lags], tables[0]], 2) / chance
            hessian = -(scores * times[..., None]).swapaxes(1, 2) @ scores
            pull = times[:, None] / chance.swapaxes(1, 2)
            for lag in range(lags):
                hessian[:, lag, lags:] += (pull @ tables[1 + lag])[:, 0]
                hessian[:, lags:, lag] = hessian[:, lag, lags:]
            for (a, b), bend in zip(upper(lags), slopes[lags:], strict=True):
                hessian[:, a, b] += (pull @ bend)[:, 0, 0]
                hessian[:, b, a] = hessian[:, a, b]
            gradient = (times[:, None] @ scores)[:, 0].T
            gradient[lags:] -= steps
            value = (times * np.log(chance[..., 0])).sum(1) - steps * (weights.sum((1, 2)) - 1)
            for whole, part in zip(found, (value, gradient, hessian.T), strict=True):
                whole[..., lanes] = part
        return found


def _possible_points(each: Transitions, top: int) -> Bool[np.ndarray, "n top+1"]:
    owner = each.starts.searchsorted(np.arange(len(each.after)), "right") - 1
    ends = np.zeros((len(each.sizes), top + 2), np.int64)
    np.add.at(ends, (owner, np.maximum(each.after - each.before.sum(0), 0)), each.times)
    np.subtract.at(ends, (owner, each.after + 1), each.times)
    return ends.cumsum(1)[:, :-1] > 0


def mixtures(sample: Sample, lags: tuple[int, ...]) -> Iterator[tuple[Rows, Mixture]]:
    """The series in groups with about as many points, each with a `Mixture` that serves it."""
    top = int(np.nanmax(sample.values))
    each = distinct_transitions(sample.lag_counts, sample.usable[:, max(lags) :], lags, top + 2)
    possible = _possible_points(each, top)
    sizes = table_sizes(possible.sum(1))
    points = np.sort(np.where(possible, np.arange(top + 1), _NONE), axis=1)
    points = np.pad(points, ((0, 0), (0, max(sizes.max() - top - 1, 0))), constant_values=_NONE)
    for size in np.unique(sizes):
        yield np.flatnonzero(sizes == size), Mixture(each, points[:, :size])
