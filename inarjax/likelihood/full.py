"""The full likelihood of INAR(1): the conditional one, the first count, and a bridge over each gap.

A count h periods after l is the survivors of l, each with chance alpha^h, plus the arrivals of
those h periods that are still there. The arrivals of 2n periods are those of n plus a copy thinned
by alpha^n, so any power of the transition matrix takes log h steps, and so does the stationary law.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.families.base import Family
from inarjax.likelihood import arrivals
from inarjax.likelihood.arrivals import Alphas, Pmfs
from inarjax.likelihood.by_transition import ByTransition, for_numpy
from inarjax.likelihood.derivatives import Derivatives, channel_count
from inarjax.likelihood.packing import Packed
from inarjax.likelihood.pmfs import table_sizes
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import Sample
from inarjax.models.innovations import law_of
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.schedule import Rows, check_for_interrupt

# These change a result: they are the limits of this method, and its accuracy.
MAX_BRIDGED = 1000  # a first count, or one beside a gap
MAX_STATES = 1536  # the counts in a table, whose cost grows with their square
_MOST_TERMS = 20_000_000  # in one series' table for thinning its innovations
_LOST = 1e-11  # the mass that a table may leave out
_LOST_AT_MOST = 1e-7  # and the largest table, which cannot grow
_FOR_EVER = 1 << 40  # the periods before a first count
_SMALLEST = 1e-290  # below this a probability has lost digits to underflow

# This changes only speed.
_CELLS_AT_ONCE = 1 << 20  # bounds the memory


class Bridges(NamedTuple):
    """The distinct steps that the conditional likelihood leaves out, by series and length."""

    series: Int[np.ndarray, " total"]
    periods: Int[np.ndarray, " total"]
    before: Int[np.ndarray, " total"]
    after: Int[np.ndarray, " total"]
    times: Int[np.ndarray, " total"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "n time"]) -> Bridges:
        series, period = np.nonzero(values == values)
        after = values[series, period].astype(np.int64)
        first = np.diff(series, prepend=-1) > 0
        periods = np.where(first, _FOR_EVER, np.diff(period, prepend=0))
        steps = np.stack([series, periods, np.where(first, 0, np.roll(after, 1)), after])
        steps = steps[:, periods > 1]
        steps = steps[:, np.lexsort(steps[::-1])]
        new = np.flatnonzero(np.diff(steps, prepend=-1).any(0))
        return cls(*steps[:, new], np.diff(new, append=steps.shape[1]))  # type: ignore[call-arg]

    def take(self, rows: Rows) -> Bridges:
        """For these series, which may repeat, numbered anew."""
        first, end = self.series.searchsorted([rows, rows + 1])
        owner = np.repeat(np.arange(len(rows)), end - first)
        index = np.arange(len(owner)) + (end - np.cumsum(end - first))[owner]
        return Bridges(owner, *(each[index] for each in self[1:]))

    def largest(self, count: int) -> Int[np.ndarray, " count"]:
        result = np.zeros(count, np.int64)
        np.maximum.at(result, self.series, np.maximum(self.before, self.after))
        return result


def _earlier_arrivals(
    latest: Pmfs, alpha: Alphas, size: int, lane: Rows, periods: Int[np.ndarray, " m"]
) -> tuple[Float[np.ndarray, "m size channels"], Float[np.ndarray, " n"]]:
    """What is left of the arrivals of so many `periods` before the latest; and the mass lost."""
    law = arrivals.thinned(latest, alpha, 1, size)
    law = np.pad(law, ((0, 0), (0, size - law.shape[1]), (0, 0)))
    result = law[lane]
    lost = np.zeros(len(law))
    n = 1
    lanes = np.arange(len(law))
    waiting = np.ones(len(lane), bool)

    def after_n(lanes: Rows, earlier: Pmfs) -> Pmfs:
        return arrivals.added(law[lanes], arrivals.thinned(earlier, alpha[lanes], n, size))

    while len(lanes):
        lost[lanes] += 1 - law[lanes, :, 0].sum(1)
        # Each doubling would also double the rounding of the total.
        law[lanes] = arrivals.normalized(law[lanes])
        # Arrivals from longer ago change neither the law nor its second derivatives.
        faded = (size * n**2 * alpha ** (n - 1) < 1e-11)[lane]
        due = waiting & (faded | (periods & n > 0))
        begun = due & ~faded & (periods % n > 0)
        if begun.any():
            result[begun] = after_n(lane[begun], result[begun])
        result[due & ~begun] = law[lane[due & ~begun]]
        waiting &= ~faded & (periods >= 2 * n)
        if len(lanes := np.unique(lane[waiting])):
            law[lanes] = after_n(lanes, law[lanes])
        n *= 2
    return result, lost


def _sums(
    family: Family, params: Vectors, bridges: Bridges, reach: int, size: int
) -> tuple[Float[np.ndarray, "n channels"], Float[np.ndarray, " n"]]:
    """From innovations below `reach` and earlier arrivals below `size`; and the mass lost."""
    series, periods, before, after, times = bridges
    new = np.diff([series, periods], prepend=-1).any(0)
    alpha = params[0]
    lane = series[new]
    width = max(before.max(), after.max()) + 1
    latest = arrivals.innovations(family, params[1:], reach)
    earlier, lost = _earlier_arrivals(latest, alpha, size, lane, periods[new] - 1)
    both = arrivals.added(latest[lane, :width], earlier[:, :width])
    needed = after[:, None] - np.arange(before.max() + 1)
    rest = both[np.cumsum(new)[:, None] - 1, np.maximum(needed, 0)] * (needed >= 0)[..., None]
    chances = arrivals.with_survivors(rest, before, alpha[series], periods)
    logs = np.where(chances[:, :1] > _SMALLEST, arrivals.log_of(chances), -np.inf)
    starts = series.searchsorted(np.arange(len(alpha)))
    return np.add.reduceat(logs * times[:, None], starts), lost


def _sizes(family: Family, params: Vectors, top: Rows) -> tuple[Rows, Rows]:
    """How many counts hold the innovations, and about how many the earlier arrivals."""
    alpha = params[0]
    law = law_of(family, params[1:])
    mean, variance = law.cumulants[:2]
    level = alpha * mean / (1 - alpha)
    spread = np.sqrt(alpha * (alpha * variance + mean) / (1 - alpha**2))
    least = np.maximum(level, top) + 8
    # The guess at a long tail errs on the long side, so it alone rules nothing out.
    tail = np.minimum(0.6 * alpha * (law.high - mean), MAX_STATES - least)
    size = np.floor(least + np.maximum(8 * spread, tail))
    both = np.nan_to_num([np.maximum(law.high, top + 8), size], nan=_MOST_TERMS)
    reach, size = map(table_sizes, np.clip(both, 24, _MOST_TERMS))
    return reach, size


def bridge_channels(
    family: Family, params: Vectors, bridges: Bridges
) -> Float[np.ndarray, "channels n"]:
    """Each lane's sum of log-probabilities; minus infinity where the tables would be too large."""
    count = params.shape[1]
    channels = channel_count(len(params))
    result = np.full((count, channels), -np.inf)
    top = bridges.largest(count)
    reach, size = _sizes(family, params, top)
    waiting = top <= MAX_BRIDGED
    each = np.bincount(bridges.series, minlength=count)
    while (waiting := waiting & (size <= MAX_STATES) & (reach * size <= _MOST_TERMS)).any():
        keys = np.where(waiting, size * _MOST_TERMS + reach, np.inf)
        members = np.flatnonzero(keys == keys.min())
        members = members[np.argsort(params[0, members], kind="stable")]
        rows, columns = int(reach[members[0]]), int(size[members[0]])
        cells = columns * (rows + channels * (columns + int(each[members].max())))
        for lanes in np.array_split(
            members, min(len(members) * cells // _CELLS_AT_ONCE + 1, len(members))
        ):
            check_for_interrupt()
            sums, lost = _sums(family, params[:, lanes], bridges.take(lanes), rows, columns)
            short = lost > (_LOST if columns < MAX_STATES else _LOST_AT_MOST)
            result[lanes[~short]], waiting[lanes] = sums[~short], short
            size[lanes] = table_sizes(size[lanes] + 1)
    return result.T


@dataclass(frozen=True)
class _FullObjective(ByTransition):
    bridges: Bridges = field(kw_only=True, compare=False)

    def __call__(
        self,
        data: Packed,
        series: Rows,
        params: Vectors,
        wanted: Bool[np.ndarray, " n"],
        to_beat: Float[np.ndarray, " n"] | float = -np.inf,
    ) -> Derivatives:
        given = super().__call__(data, series, params, wanted, to_beat)
        channels = np.full((channel_count(len(params)), len(series)), -np.inf)
        # The bridges can only lower the value.
        if len(lanes := np.flatnonzero(wanted & (given.value > to_beat))):
            own = self.bridges.take(series[lanes])
            channels[:, lanes] = bridge_channels(self.model.family, params[:, lanes], own)
        return Derivatives(*map(np.add, given, self._unpacked(channels)))


def prepare_full(model: Model, sample: Sample) -> Prepared:
    """Always in NumPy: the tables' sizes change with the parameters, and BLAS does the work."""
    conditional, data = for_numpy(model, sample, score_products=False)
    bridges = Bridges.of(sample.lag_counts)
    return Prepared(_FullObjective(model, layout=conditional.layout, bridges=bridges), data)
