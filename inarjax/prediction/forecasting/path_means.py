"""The means of the next counts on each path of a common factor, in NumPy or compiled.

Given the path g, they follow the counts' own recursion, which is linear:

    m[t] = s[t] g[t] (constant + sum of weight N[t] / D[t]) + sum of alpha m[t - lag]
    N[t + 1] = discount N[t] + m[t],    D[t + 1] = discount D[t] + s[t] g[t].
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from inarjax.likelihood import fast_paths
from inarjax.numerics.lanes import Array, namespace, scan
from inarjax.prediction.forecasting.timeline import Timeline
from inarjax.prediction.levels import Levels
from inarjax.runtime.schedule import check_for_interrupt, tile_scale
from inarjax.runtime.tiles import Tiled, in_tiles

Steps = Float[Array, "steps n"]
Means = Float[Array, "steps n paths"]

# These change only speed.
_LANES = 4  # of a program's tile, whose sums then stay in the cache
_LANES_IN_NUMPY = 32  # enough to hide the cost of Python
_CELLS_AT_ONCE = 1 << 20  # of the results


class _Ahead(NamedTuple):
    """What does not depend on the path.

    Attributes:
        factors: s.
        random, feed, shown: 1 where a step has innovations, feeds the levels, and is not closed.
        carried: The mean that comes from the periods before the origin.
        alphas: The share of the mean 1, 2, ... steps before that comes again.
    """

    factors: Steps
    random: Steps
    feed: Steps
    shown: Steps
    carried: Steps
    alphas: Float[Array, "steps depth n"]

    @classmethod
    def of(cls, line: Timeline, factors: Float[np.ndarray, "n steps"]) -> _Ahead:
        assert line.feedback is not None
        steps = factors.shape[1]
        origin = line.counts.shape[1] - steps
        shares = [(distance, own[0] * line.random) for distance, own in line.thinnings]
        shares += [(1, 1.0 * line.paused)] * bool(line.paused.any())
        arriving = np.nan_to_num(line.arrivals.mean)[line.law] * line.random
        past = np.nan_to_num(line.counts) + arriving
        past[:, origin:] = 0
        for t in np.flatnonzero(np.isnan(line.counts).any(0)):
            for distance, share in shares:
                if 0 <= t - distance < origin:
                    past[:, t] += share[:, t] * past[:, t - distance]
        within = [(distance, share) for distance, share in shares if distance < steps]
        alphas = np.zeros((steps, max(dict(within), default=0), len(factors)))
        for distance, share in within:
            alphas[:, distance - 1] += share[:, origin:].T
        columns = line.random, line.feedback.feed, ~line.closed, past
        random, feed, shown, carried = (1.0 * each[:, origin:].T for each in columns)
        return cls(factors.T, random, feed, shown, carried, alphas)


@dataclass(frozen=True)
class _MeansOnPaths:
    def __call__(self, paths: Float[Array, "steps paths"], tile: tuple[Levels, _Ahead]) -> Means:
        """`paths` are of g. The `Levels` lack their axis of paths."""
        first, ahead = jax.tree.map(lambda each: each[..., None], tile)
        xp = namespace(paths)

        def step(state: tuple, g: Array, *now: Array) -> tuple[tuple, tuple[Array]]:
            check_for_interrupt()
            (sums, totals, recent), now = state, _Ahead(*now)
            levels = first._replace(sums=sums, totals=totals)
            factors = now.factors * g
            mean = now.random * factors * levels.mean + now.carried
            for alpha, earlier in zip(now.alphas, recent, strict=True):
                mean = mean + alpha * earlier
            levels = levels.after(mean, factors, now.feed > 0)
            return (levels.sums, levels.totals, (mean, *recent)[:-1]), (mean * now.shown,)

        zero = xp.zeros((len(first.constant), paths.shape[1]))
        start = first.sums + zero, first.totals + zero, (zero,) * ahead.alphas.shape[1]
        return scan(step, start, paths, *ahead)[1][0]


def means_on_paths(
    line: Timeline,
    levels: Levels,
    factors: Float[np.ndarray, "n steps"],
    logs: Float[np.ndarray, "steps paths"],
) -> Iterator[tuple[np.ndarray, Float[np.ndarray, "tiles steps lanes paths"]]]:
    """A few tiles of series at a time, and the series in each lane; -1 in one that is left over."""
    paths, ahead = np.exp(logs), _Ahead.of(line, factors)
    compiles = fast_paths.compiles_path_means(ahead.alphas.shape[1])
    scale = tile_scale() if compiles else 1
    lanes = _LANES * scale if compiles else min(_LANES_IN_NUMPY, len(factors))
    lanes = min(lanes, max(_CELLS_AT_ONCE * scale // paths.size, 1))
    at_once = max(_CELLS_AT_ONCE // (lanes * paths.size), 1)
    levels = levels if compiles else levels.take(slice(None))  # a program keeps to one shape
    given = jax.tree.map(lambda each: each[..., 0], levels), ahead
    tiles = jax.tree.map(lambda each: in_tiles(each, lanes), given)
    series = np.arange(len(tiles[1].factors) * lanes).reshape(-1, lanes)
    series[series >= len(factors)] = -1
    done = 0
    for found in Tiled(_MeansOnPaths(), at_once, compiles)(paths, tiles):
        yield series[done : done + len(found)], found
        done += len(found)
