"""What pooling does with each parameter: the scale it is searched on, and its prior there."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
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

# These change a result.
# Each level has a range of discounts to itself, so that two cannot merge. The first of three is
# the mean of the whole past.
_DISCOUNTS: dict[int, list[Any]] = {
    1: [(0, _TOP)],
    2: [(0.8, _TOP), (0, 0.8)],
    3: [(_TOP, _TOP), (0.6, 0.99), (0, 0.6)],
}
COSTLY_PANEL = 500  # series, beyond which a search saves steps where it can
# The discount of a level with little weight has almost no curvature, so Newton's step would throw
# it from one end of its range to the other. A costly panel's steps are no longer than this.
_DISCOUNT_STEP = 0.15
_FARTHEST = 30.0  # on a log scale: beyond any count, and far from overflow
_STEEPEST = 3.0  # a slope in the log volume. A variance like the mean squared needs only 1.
# However alike the others are, a series must be able to show a size and a dispersion of its own.
_LEAST_SPREAD = 2.0**-3.25
_SHAPE_SPREAD = 1.0  # where the search starts for a dispersion: series differ by a factor of e
WIDE_SPREAD = 2.0  # and for a mean, where they differ by its square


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
        longest: The most that the panel's centre may move in one step.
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
    longest: float = np.inf

    def to_param(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parameter, with its first and second derivative."""
        low, high = self.stretched
        if np.isinf(low) and np.isinf(high):
            return y, 1 + 0 * y, 0 * y
        if np.isinf(high):
            above = np.exp(y)
            return low + above, above, above
        if np.isinf(low):
            below = np.exp(y)
            return high - below, -below, -below
        share = 1 / (1 + np.exp(-y))
        slope = (high - low) * share / (1 + np.exp(y))
        return low + (high - low) * share, slope, slope * (1 - 2 * share)

    def from_param(self, value: np.ndarray) -> np.ndarray:
        low, high = self.stretched
        if np.isinf(low) and np.isinf(high):
            return value
        log_above = np.log(np.maximum(value - low, EDGE_GAP))
        log_below = np.log(np.maximum(high - value, EDGE_GAP))
        if np.isinf(high):
            return log_above
        return log_below if np.isinf(low) else log_above - log_below


def _shared(parameter: Parameter, lower: float) -> Role:
    """One value for the whole panel, on the parameter's own scale."""
    gap = 0 if parameter.includes_lower or lower > parameter.lower else EDGE_GAP
    return Role(lower + gap, parameter.upper - EDGE_GAP)


def _law_roles(model: Model, shared: Collection[str], first_band: int) -> Iterator[Role]:
    """The first parameter sets the mean, and the others the shape. Each has a band to itself."""
    parameters = model.law.parameters
    at_poisson = model.family._poisson_at or [-np.inf] * (len(parameters) - 1)
    for index, (each, poisson) in enumerate(zip(parameters, (-np.inf, *at_poisson), strict=True)):
        # Underdispersion can cut the support short, and let one series veto the panel's values.
        lower = max(each.lower, poisson) if each.lower < 0 else each.lower
        stretched = lower, each.upper
        role = Role(-_FARTHEST, _FARTHEST, stretched, first_band + index, least=_LEAST_SPREAD)
        if each.name in shared:
            yield _shared(each, lower)
        elif index > 0:
            yield role._replace(spread=_SHAPE_SPREAD, by_volume=True)
        elif model.predictor.levels:
            # A constant of each series' own can pass for a level, at a lower mode of the evidence.
            # So the constants are tied together at first.
            yield role._replace(spread=_LEAST_SPREAD, most=_LEAST_SPREAD)
        else:
            yield role._replace(spread=WIDE_SPREAD)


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
        series: int,
    ) -> Roles:
        """`bands` numbers the seasonal terms that are shrunk alike, from 0.

        In one cycle a series' drift would pass for a season, so `unrepeated` terms have no spread.
        """
        first_band = max(bands.values(), default=0) + 1  # that no seasonal term has
        roles = [Role(0, _TOP) for _ in model.lags]
        roles += [_shared(each, each.lower) for each in model.thinning.parameters]
        roles += _law_roles(model, shared, first_band)
        longest = _DISCOUNT_STEP if series > COSTLY_PANEL else np.inf
        for lower, upper in _DISCOUNTS.get(model.predictor.levels, ()):
            weight = Role(lower=0)
            roles += [weight, Role(lower, upper, longest=longest)]
        first_band += len(model.law.parameters)
        for own_band, each in enumerate(model.betas(model.parameters), start=first_band):
            if each.name in shared:
                roles.append(Role())
                continue
            band = bands.get(each.name, own_band)
            most = 0 if each.name in unrepeated else np.inf
            roles.append(Role(band=band, most=most, seasonal=each.name in bands))
        for name, value in fixed.items():
            roles[model.names.index(name)] = Role(value, value)
        return cls(model.names, tuple(roles), len(model.lags))

    @property
    def untied(self) -> Roles:
        """With no limit on the spread of the constants."""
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

    def held_low(self, names: Collection[str]) -> Roles:
        """With these parameters at their lower bounds."""
        each = (
            role._replace(upper=role.lower) if name in names else role
            for name, role in zip(self.names, self.each, strict=True)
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
        slopes = np.outer([-_STEEPEST, _STEEPEST], np.ones(len(self.sloped)))
        return np.hstack([[self.field("lower"), self.field("upper")], slopes])

    def to_params(self, y: Vectors) -> Float[np.ndarray, "3 k n"]:
        return np.stack([role.to_param(row) for role, row in zip(self.each, y, strict=True)], 1)

    def from_params(self, params: Vectors) -> Vectors:
        return np.stack([role.from_param(row) for role, row in zip(self.each, params, strict=True)])
