"""Jumps and kinks of the likelihood, met as a search runs into them.

If a family's support ends at a count that depends on its parameters, then with covariates every
period has places where its own support changes. In the right chart these discontinuities are
planes. A step that is refused after crossing one is tried again to just beyond it. From then on
the plane is a constraint, on whichever side the search has come to stand.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.likelihood.sample import Sample
from inarjax.numerics import linalg
from inarjax.numerics.lanes import Array, add_up, choose, lowest_of, namespace, until_done
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.space import Normals, Space

_GAP = 1e-9  # kept from a discontinuity, so that rounding cannot change the side


def _gap(side: Array) -> Array:
    """Were both sides' gaps equal, the period midway between two planes would lie on its own."""
    return namespace(side).where(side > 0, _GAP, _GAP * (5**0.5 - 1) / 2)


class Discontinuities(NamedTuple):
    """The planes normal . z = bound that a search remembers. An unused place has a zero normal.

    Attributes:
        ages: How many planes have been met since each.
    """

    normals: Normals
    bounds: Float[Array, "planes n"]
    ages: Float[Array, "planes n"]
    probing: Bool[Array, " n"]  # the step leads to one side of the newest
    near_side: Float[Array, " n"]  # the length to try if its far side is refused
    settled: Float[Array, " n"]  # the value at which they were last forgotten

    @classmethod
    def none(cls, space: Space, z: Vectors) -> Discontinuities | None:
        if space.discontinuous is None:
            return None
        xp = namespace(z)
        places = len(z) + 3
        bounds = xp.full((places, z.shape[1]), -np.inf)
        return cls(
            xp.zeros((places, *z.shape)),
            bounds,
            -bounds,
            bounds[0] > 0,
            xp.zeros(z.shape[1]),
            bounds[0],
        )

    def as_edges(self, z: Vectors) -> tuple[Normals, Float[Array, "planes n"]]:
        """Normals that point to this side, and the room left."""
        xp = namespace(z)
        height = linalg.apply(self.normals, z) - self.bounds
        room = xp.where(abs(height) > 2 * _GAP, xp.minimum(abs(height), 1e300) - _gap(height), 0)
        return self.normals * xp.sign(height)[:, None], room

    def forgotten(self, where: Bool[Array, " n"], value: Float[Array, " n"]) -> Discontinuities:
        return choose(where, Discontinuities(0.0, -np.inf, np.inf, False, 0.0, value), self)


class _Crossing(NamedTuple):
    """The first plane on a move: covariates . slopes + discontinuity_normal . own = bound."""

    waiting: Bool[Array, " n"]  # it is still to be looked for
    fraction: Float[Array, " n"]  # of the move; infinite if no discontinuity is crossed
    covariates: Float[Array, "covariates n"]
    bound: Float[Array, " n"]


def _first_crossing(
    space: Space, data: Sample, found: _Crossing, series: Array, z: Vectors, move: Vectors
) -> _Crossing:
    assert space.discontinuous is not None
    xp = namespace(z)
    chart = space.charts[space.discontinuous]
    sample = data.take(series)
    usable = sample.usable.T
    design = xp.where(usable[None], xp.moveaxis(sample.design(), 0, 2), 0)
    offset = xp.where(usable, 0.0 if sample.offset is None else sample.offset.T, 0.0)

    def level(point: Vectors) -> Float[Array, "time n"]:
        _, own, slopes = space.split(point)
        own = add_up(np.array(chart.discontinuity_normal)[:, None] * own)
        return own[None] + (design * slopes[:, None]).sum(0)

    here = level(z) + offset
    change = level(move)
    for order, height in enumerate(chart.discontinuities):
        distance = (height - here) / change
        # Of planes that are all at hand the earlier kinds, the jumps, are met first.
        rank = distance + (1.5 + order * 1e3) * _GAP / abs(change)
        lowest, at = lowest_of(xp.where(usable & (distance > 0) & (distance < 1), rank, np.inf))
        discontinuity = _Crossing(
            found.waiting, lowest, (design * at[None]).sum(1), height - (offset * at).sum(0)
        )
        found = choose(lowest < found.fraction, discontinuity, found)
    return found._replace(waiting=xp.zeros_like(found.waiting))


def meet_discontinuity(
    space: Space,
    data: Sample,
    discontinuities: Discontinuities,
    series: Array,
    z: Vectors,
    step: Vectors,
    length: Array,
    refused: Array,
) -> tuple[Discontinuities, Float[Array, " n"]]:
    """Remember the first plane that a refused move crosses; and the length that just passes it."""
    assert space.discontinuous is not None
    xp = namespace(z)
    move = step * length
    zero = namespace(z).zeros_like(length)
    none = _Crossing(refused, zero + np.inf, xp.zeros_like(space.betas(z)), zero)
    look = partial(_first_crossing, space, data)
    _, fraction, covariates, bound = until_done(
        lambda found, *_: found.waiting, look, none, series, z, move
    )
    own = [zero + each for each in space.charts[space.discontinuous].discontinuity_normal]
    normal = xp.stack([*[zero] * space.charted[0], *own, *covariates])
    met = fraction < np.inf
    change = linalg.dot(normal, move)
    # The oldest discontinuity makes way, unless the search stands on it.
    place = lowest_of(-discontinuities.ages + 1e6 * (discontinuities.as_edges(z)[1] == 0))[1] & met
    normals = xp.where(place[:, None], normal[None], discontinuities.normals)
    bounds = xp.where(place, bound, discontinuities.bounds)
    distance = (bound - linalg.dot(normal, z)) / change
    before = _gap(-change) / abs(change)
    beyond = 1.5 * _gap(change) / abs(change)
    near_side = xp.where(met & (distance > 2 * before), length * (distance - before), 0)
    ages = xp.where(place, 0, discontinuities.ages + met)
    return Discontinuities(
        normals, bounds, ages, met, near_side, discontinuities.settled
    ), length * (distance + beyond)
