"""Jumps and kinks of the likelihood, met as a climb runs into them.

If a family's support ends at a count that depends on its parameters, then with covariates every
period has places where its own support changes. In the right chart these walls are planes. A step
that is refused after crossing one is tried again to just beyond it, and from then on the wall is
an edge, on whichever side the climb has come to stand.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.transitions import Transitions
from inarjax.numerics import linalg
from inarjax.numerics.lanes import Array, add_up, choose, lowest_of, namespace, take, until_done
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.space import Normals, Space

_GAP = 1e-9  # kept from a wall, so that rounding cannot change the side
_PERIODS_AT_ONCE = 32


def _gap(side: Array) -> Array:
    """Were both sides' gaps equal, the period midway between two walls would lie on its own."""
    return namespace(side).where(side > 0, _GAP, _GAP * (5**0.5 - 1) / 2)


class Walls(NamedTuple):
    """The walls that a climb remembers: normal . z = bound. An unused place has a zero normal."""

    normals: Normals
    bounds: Float[Array, "walls n"]
    ages: Float[Array, "walls n"]
    probing: Bool[Array, " n"]  # the step leads to one side of the newest
    near_side: Float[Array, " n"]  # the length to try if its far side is refused
    settled: Float[Array, " n"]  # the value at which they were last forgotten

    @classmethod
    def none(cls, space: Space, z: Vectors) -> Walls | None:
        if space.walled is None:
            return None
        xp, places = namespace(z), len(z) + 3
        bounds = xp.full((places, z.shape[1]), -np.inf)
        return cls(
            xp.zeros((places, *z.shape)),
            bounds,
            -bounds,
            bounds[0] > 0,
            xp.zeros(z.shape[1]),
            bounds[0],
        )

    def as_edges(self, z: Vectors) -> tuple[Normals, Float[Array, "walls n"]]:
        """Normals that point to this side, and the room left."""
        xp, height = namespace(z), linalg.apply(self.normals, z) - self.bounds
        room = xp.where(abs(height) > 2 * _GAP, xp.minimum(abs(height), 1e300) - _gap(height), 0)
        return self.normals * xp.sign(height)[:, None], room

    def forgotten(self, where: Bool[Array, " n"], value: Float[Array, " n"]) -> Walls:
        return choose(where, Walls(0.0, -np.inf, np.inf, False, 0.0, value), self)


class _Crossing(NamedTuple):
    looked: Int[Array, " n"]
    fraction: Float[Array, " n"]
    period: Int[Array, " n"]
    height: Float[Array, " n"]


def meet_wall(
    space: Space,
    data: Transitions,
    walls: Walls,
    series: Array,
    z: Vectors,
    step: Vectors,
    length: Array,
    refused: Array,
) -> tuple[Walls, Float[Array, " n"]]:
    """Remember the first wall that a refused move crosses; and the length that just passes it."""
    assert space.walled is not None
    xp, model, chart = namespace(z), space.model, space.charts[space.walled]
    move = step * length
    own_normal = np.array(chart.wall_normal)[:, None]

    def level(point: Vectors, covariates: Array) -> Array:
        _, own, slopes = model.split(point)
        return add_up(own_normal * own) + add_up(covariates * slopes[:, None])

    def look(found: _Crossing, start: Array, size: Array, z: Vectors, move: Vectors) -> _Crossing:
        index = found.looked + np.arange(_PERIODS_AT_ONCE, dtype=np.int32)[:, None]
        regressors = take(data.regressors, start + xp.minimum(index, size - 1))
        here, change = level(z, regressors[:-1]) + regressors[-1], level(move, regressors[:-1])
        for order, height in enumerate(chart.walls):
            distance = (height - here) / change
            # Of walls that are all at hand the earlier kinds, the jumps, are met first.
            passing = xp.where(distance > 0, distance + 1.5 * _GAP / abs(change), np.inf)
            rank = passing + order * 1e3 * _GAP / abs(change)
            lowest, at = lowest_of(xp.where(distance < 1, rank, np.inf))
            period = add_up(xp.where(at, start + xp.minimum(index, size - 1), 0)).astype(np.int32)
            found = choose(
                lowest < found.fraction, _Crossing(found.looked, lowest, period, height), found
            )
        return found._replace(looked=found.looked + _PERIODS_AT_ONCE)

    start, size = take((data.starts, data.sizes), series)
    zero = xp.zeros(len(series), np.int32)
    first = _Crossing(zero, zero + np.inf, zero, zero * 1.0)
    found = until_done(
        lambda found, _, size, *__: found.looked < size, look, first, start, size * refused, z, move
    )

    met, (*covariates, offset) = found.fraction < np.inf, take(data.regressors, found.period)
    normal = xp.stack(
        [0 * offset] * len(model.lags) + [c + 0 * offset for c in chart.wall_normal] + covariates
    )
    bound, change = found.height - offset, linalg.dot(normal, move)
    # The oldest wall makes way, unless the climb stands on it.
    place = lowest_of(-walls.ages + 1e6 * (walls.as_edges(z)[1] == 0))[1] & met
    normals, bounds = (
        xp.where(place[:, None], normal[None], walls.normals),
        xp.where(place, bound, walls.bounds),
    )
    distance = (bound - linalg.dot(normal, z)) / change
    before, beyond = _gap(-change) / abs(change), 1.5 * _gap(change) / abs(change)
    near_side = xp.where(met & (distance > 2 * before), length * (distance - before), 0)
    ages = xp.where(place, 0, walls.ages + met)
    return Walls(normals, bounds, ages, met, near_side, walls.settled), length * (distance + beyond)
