"""What pooling does with each parameter: the scale it is searched on, and its prior there."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.families.charts import EDGE_GAP
from inarjax.families.parameter import Parameter
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors

NO_BAND = -1
_TOP = 1 - EDGE_GAP
# Each level has a range of discounts to itself, so that two cannot merge. The first of three is
# the mean of the whole past.
_DISCOUNTS: dict[int, list[Any]] = {
    1: [(0, _TOP)],
    2: [(0.8, _TOP), (0, 0.8)],
    3: [(_TOP, _TOP), (0.6, 0.99), (0, 0.6)],
}
_FARTHEST = 30.0  # on a log scale
# However alike the others are, a series must be able to show a size and a dispersion of its own.
_LEAST_SPREAD = 2.0**-3.25
WIDE_SPREAD = 2.0


class Role(NamedTuple):
    """How one parameter is pooled.

    Attributes:
        lower, upper: The bounds of the panel's centre, on the scale of the search.
        stretched: A range that the scale stretches to the whole line, by a log or a logit.
        band: Parameters of one band have the same spread between series. `NO_BAND` has none.
        spread: Where the search for that starts; it stays from `least` to `most`.
        by_volume: The centre is a straight line in the log of the series' mean count.
        seasonal: The panel's centre is itself shrunk toward 0, by an amount for each band.
        own: The centre is little more than the series' own mean, so it adds no information.
    """

    lower: float = -np.inf
    upper: float = np.inf
    stretched: tuple[float, float] = (-np.inf, np.inf)
    band: int = NO_BAND
    spread: float = 0
    least: float = 0
    most: float = np.inf
    by_volume: bool = False
    seasonal: bool = False
    own: bool = False

    def to_param(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parameter, with its first and second derivative."""
        low, high = self.stretched
        if np.isinf(low) and np.isinf(high):
            return y, 1 + 0 * y, 0 * y
        if np.isinf(high - low):
            rest = np.exp(y) * (1 if np.isinf(high) else -1)
            return (low if np.isinf(high) else high) + rest, rest, rest
        share = 1 / (1 + np.exp(-y))
        slope = (high - low) * share / (1 + np.exp(y))
        return low + (high - low) * share, slope, slope * (1 - 2 * share)

    def from_param(self, value: np.ndarray) -> np.ndarray:
        low, high = self.stretched
        if np.isinf(low) and np.isinf(high):
            return value
        above, below = (np.log(np.maximum(each, EDGE_GAP)) for each in (value - low, high - value))
        return below if np.isinf(low) else above if np.isinf(high) else above - below


def _shared(parameter: Parameter, lower: float) -> Role:
    gap = 0 if parameter.includes_lower or lower > parameter.lower else EDGE_GAP
    return Role(lower + gap, parameter.upper - EDGE_GAP)


@dataclass(frozen=True)
class Roles:
    """The panel's values are a centre for each parameter, then a slope for each of `sloped`."""

    names: tuple[str, ...]
    each: tuple[Role, ...]
    lags: int  # the first so many are alphas, whose sum is below 1

    @classmethod
    def of(
        cls,
        model: Model,
        fixed: Mapping[str, float],
        shared: Collection[str],
        bands: Mapping[str, int],
        unrepeated: Collection[str],
    ) -> Roles:
        """`bands` numbers the seasonal terms that are shrunk alike, from 0.

        In one cycle a series' drift would pass for a season, so `unrepeated` terms have no spread.
        """
        alphas, betas = model.alphas(model.parameters), model.betas(model.parameters)
        law, levels = model.law.parameters, model.predictor.levels
        free = max(bands.values(), default=0) + 1
        roles = [Role(0, _TOP) for _ in alphas]
        roles += [_shared(each, each.lower) for each in model.thinning.parameters]
        poisson = (-np.inf, *(model.family._poisson_at or [-np.inf] * (len(law) - 1)))
        for index, (each, at) in enumerate(zip(law, poisson, strict=True)):
            # Underdispersion can cut the support short, and let one series veto the panel's values.
            lower = max(each.lower, at) if each.lower < 0 else each.lower
            spread = 1.0 if index else _LEAST_SPREAD if levels else WIDE_SPREAD
            role = Role(-_FARTHEST, _FARTHEST, (lower, each.upper), free + index, spread)
            role = role._replace(least=_LEAST_SPREAD, by_volume=index > 0)
            # A constant of each series' own can pass for a level, at a lower mode of the evidence.
            # So the constants are tied together at first.
            role = role._replace(most=spread) if levels and not index else role
            roles.append(_shared(each, lower) if each.name in shared else role)
        for discounts in _DISCOUNTS.get(levels, ()):
            roles += [Role(0), Role(*discounts)]
        for index, each in enumerate(betas, start=free + len(law)):
            role = Role(band=bands.get(each.name, index), seasonal=each.name in bands)
            role = role._replace(most=0) if each.name in unrepeated else role
            roles.append(Role() if each.name in shared else role)
        for name, value in fixed.items():
            roles[model.names.index(name)] = Role(value, value)
        return cls(model.names, tuple(roles), len(alphas))

    @property
    def untied(self) -> Roles:
        each = (role._replace(most=np.inf) if role.least else role for role in self.each)
        return replace(self, each=tuple(each))

    def with_least(self, name: str, spread: float) -> Roles:
        """With at least this spread between series, if the parameter has one."""
        each = (
            role._replace(spread=spread, least=spread)
            if own == name and role.band != NO_BAND
            else role
            for own, role in zip(self.names, self.each, strict=True)
        )
        return replace(self, each=tuple(each))

    def with_own(self, index: int) -> Roles:
        """With this parameter drawn toward the series' own volume, and not toward the panel."""
        tight = dict.fromkeys(("spread", "least", "most"), _LEAST_SPREAD)
        role = self.each[index]._replace(by_volume=True, own=True, **tight)  # type: ignore[arg-type]
        return replace(self, each=(*self.each[:index], role, *self.each[index + 1 :]))

    def __len__(self) -> int:
        return len(self.each)

    def field(self, name: str) -> np.ndarray:
        return np.array([getattr(role, name) for role in self.each])

    @cached_property
    def sloped(self) -> Int[np.ndarray, " slopes"]:
        return np.flatnonzero(self.field("by_volume"))

    @cached_property
    def seasonal(self) -> Int[np.ndarray, " terms"]:
        return np.flatnonzero(self.field("seasonal"))

    @cached_property
    def banded(self) -> Int[np.ndarray, " m"]:
        return np.flatnonzero(self.field("band") != NO_BAND)

    @cached_property
    def bounds(self) -> Float[np.ndarray, "2 k+slopes"]:
        slopes = np.outer([-3, 3], np.ones(len(self.sloped)))
        return np.hstack([[self.field("lower"), self.field("upper")], slopes])

    def to_params(self, y: Vectors) -> Float[np.ndarray, "3 k n"]:
        return np.stack([role.to_param(row) for role, row in zip(self.each, y, strict=True)], 1)

    def from_params(self, params: Vectors) -> Vectors:
        return np.stack([role.from_param(row) for role, row in zip(self.each, params, strict=True)])
