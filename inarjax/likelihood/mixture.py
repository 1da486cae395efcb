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
from inarjax.likelihood.pmfs import survivors_of_lags, table_sizes
from inarjax.likelihood.sample import Sample
from inarjax.likelihood.transitions import Transitions, distinct_transitions
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.schedule import Rows, check_for_interrupt
from inarjax.thinnings import Thinning

_CELLS_AT_ONCE = 1 << 18
_NONE = 1 << 20  # an innovation that explains no transition, as padding


@dataclass(frozen=True)
class Mixture:
    """Some series' distinct transitions side by side, padded with ones that were seen 0 times.

    Attributes:
        points: The innovations that could explain some transition. No other gets any weight.
    """

    thinning: Thinning
    transitions: Transitions
    points: Int[np.ndarray, "n m"]

    def tables(
        self, series: Rows, params: Float[np.ndarray, "m n"], order: int = 0
    ) -> tuple[Float[np.ndarray, "n steps"], list[Float[np.ndarray, "n steps m"]]]:
        """How often each transition was seen; and its probability given each point.

        That comes with its derivatives up to `order` in `params`, which are the thinning's.
        """
        each = self.transitions
        sizes = each.sizes[series, None]
        within = np.arange(each.sizes[series].max())
        cells = each.starts[series, None] + np.minimum(within, sizes - 1)
        before = each.before[:, cells]
        after = each.after[cells]
        width = int(np.minimum(self.thinning.most(before).sum(0), after).max()) + 1
        kept = after[..., None] - self.points[series, None]
        possible = (kept >= 0) & (kept < width)
        index = kept * possible + width * np.arange(cells.size).reshape(*cells.shape, 1)
        tables = survivors_of_lags(self.thinning, before, width, params[..., None], order)
        times = each.times[cells] * (within < sizes)
        return times, [table.take(index) * possible for table in tables]

    def pieces(self, series: Rows) -> list[Rows]:
        """Places in `series`, few enough at a time for their tables to stay in the cache."""
        sizes = self.transitions.sizes[series]
        count = int(sizes.sum()) * self.points.shape[1] * 4 // _CELLS_AT_ONCE + 1
        return np.array_split(np.argsort(sizes, kind="stable"), min(count, len(series)))

    def derivatives(self, series: Rows, params: Vectors, *_: object) -> Derivatives:
        """In the thinning's parameters and the points' weights. It is called as an `Objective`."""
        size = len(params)
        own = len(params) - self.points.shape[1]
        found = Derivatives(*(np.empty((size,) * rank + (len(series),)) for rank in range(3)))
        for lanes in self.pieces(series):
            check_for_interrupt()
            times, tables = self.tables(series[lanes], params[:own, lanes], order=2)
            weights = params[own:, lanes].T[..., None]
            steps = times.sum(1)
            chance, *slopes = (table @ weights for table in tables)
            scores = np.concatenate([*slopes[:own], tables[0]], 2) / chance
            hessian = -(scores * times[..., None]).swapaxes(1, 2) @ scores
            pull = times[:, None] / chance.swapaxes(1, 2)
            for a in range(own):
                hessian[:, a, own:] += (pull @ tables[1 + a])[:, 0]
                hessian[:, own:, a] = hessian[:, a, own:]
            for (a, b), bend in zip(upper(own), slopes[own:], strict=True):
                hessian[:, a, b] += (pull @ bend)[:, 0, 0]
                hessian[:, b, a] = hessian[:, a, b]
            gradient = (times[:, None] @ scores)[:, 0].T
            gradient[own:] -= steps
            value = (times * np.log(chance[..., 0])).sum(1) - steps * (weights.sum((1, 2)) - 1)
            for whole, part in zip(found, (value, gradient, hessian.T), strict=True):
                whole[..., lanes] = part
        return found


def _possible_points(
    thinning: Thinning, each: Transitions, top: int
) -> Bool[np.ndarray, "n top+1"]:
    owner = each.starts.searchsorted(np.arange(len(each.after)), "right") - 1
    ends = np.zeros((len(each.sizes), top + 2), np.int64)
    fewest = np.maximum(each.after - thinning.most(each.before).sum(0), 0).astype(np.int64)
    np.add.at(ends, (owner, fewest), each.times)
    np.subtract.at(ends, (owner, each.after + 1), each.times)
    return ends.cumsum(1)[:, :-1] > 0


def mixtures(model: Model, sample: Sample) -> Iterator[tuple[Rows, Mixture]]:
    """The series in groups with about as many points, each with a `Mixture` that serves it."""
    top = int(np.nanmax(sample.values))
    lags = model.lags
    usable = sample.usable[:, max(lags) :]
    each = distinct_transitions(sample.lag_counts, usable, lags, top + 2, sample.skipped)
    possible = _possible_points(model.thinning, each, top)
    sizes = table_sizes(possible.sum(1))
    points = np.sort(np.where(possible, np.arange(top + 1), _NONE), axis=1)
    points = np.pad(points, ((0, 0), (0, max(sizes.max() - top - 1, 0))), constant_values=_NONE)
    for size in np.unique(sizes):
        yield np.flatnonzero(sizes == size), Mixture(model.thinning, each, points[:, :size])
