"""The coordinates that a family is searched in, and the edges that bound them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Bool

from inarjax.families.parameter import Parameter, Values

EDGE_GAP = 1e-10  # how near the search comes to an end that the range leaves out


@dataclass(frozen=True)
class Edge:
    """The constraint normal . z >= bound on search coordinates z.

    A maximum on it leaves `parameters` without standard errors. `flat` marks an edge that
    stands for a whole region in which the likelihood does not change. Toward some edges it usually
    falls without limit; from further away than `steep`, a step goes only part of the way.
    """

    normal: tuple[float, ...]
    bound: float
    parameters: tuple[str, ...]
    message: str
    flat: bool = False
    steep: float = math.inf
    idle: tuple[str, ...] = ()  # parameters that have no effect on this edge


def lower_edge(name: str, normal: tuple[float, ...], bound: float) -> Edge:
    return Edge(normal, bound, (name,), f"{name} is at the lower end of its range")


def upper_edge(name: str, normal: tuple[float, ...], bound: float) -> Edge:
    return Edge(normal, bound, (name,), f"{name} is at the upper end of its range")


def box_edges(parameters: tuple[Parameter, ...]) -> tuple[Edge, ...]:
    edges = []
    for unit, parameter in zip(np.eye(len(parameters)), parameters, strict=True):
        if parameter.lower > -math.inf:
            gap = 0 if parameter.includes_lower else EDGE_GAP
            edges.append(lower_edge(parameter.name, tuple(unit), parameter.lower + gap))
        if parameter.upper < math.inf:
            edges.append(upper_edge(parameter.name, tuple(-unit), EDGE_GAP - parameter.upper))
    return tuple(edges)


@dataclass(frozen=True)
class Chart:
    """Coordinates to search in, with edges that are linear in them; by default the parameters.

    Holding any one parameter fixed must also be a linear constraint in the coordinates.

    With covariates, the likelihood may jump or kink wherever a period's shift plus
    `discontinuity_normal` . z is one of `discontinuities`. Such a chart is entered only after a
    refused step.
    """

    edges: tuple[Edge, ...]

    discontinuities: ClassVar[tuple[float, ...]] = ()
    discontinuity_normal: ClassVar[tuple[float, ...]] = ()

    def to_params(self, *z: Values) -> tuple[Values, ...]:
        return z

    def from_params(self, *params: Values) -> tuple[Values, ...]:
        return params

    def suits(self, *params: Values) -> Bool[Values, " series"]:
        """Where to use this chart. The last of a family's charts takes what is left."""
        return np.ones(params[0].shape, bool)

    def slope_scale(self, *z: Values) -> Values:
        """The factor by which covariates' coefficients are multiplied to give coordinates."""
        return 1.0
