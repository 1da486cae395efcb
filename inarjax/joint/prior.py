"""What a pooled panel has in common, and Newton's step for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.families.charts import EDGE_GAP
from inarjax.joint.roles import Roles
from inarjax.joint.shrinkage import SPREADS, Posterior, Stack, best_spreads
from inarjax.numerics import linalg
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.step import newton_step

Values = Float[np.ndarray, " k+slopes"]
Volumes = Float[np.ndarray, " n"]

# These change a result.
_VOLUME_REACH = 2.5  # standard deviations of the log volume, which hold all but 1% of the series
_FIRST_SEASON = 0.125  # a seasonal swing of an eighth: between none and a strong one
_FLAT = 1e-4  # information below which a value is not determined at all: an error of 100
_INVOLVED = 1e-2  # a value with this squared share in a flat direction is not determined either
_ON_AN_EDGE = 1e-12  # a distance that only rounding leaves
_OUT_OF_REACH = 1e9  # an edge that is farther away is none


class StartSums(NamedTuple):
    """Over the series, for regressing their starts y on their log volumes v."""

    series: int
    v: float
    vv: float
    y: Float[np.ndarray, " k"]
    yv: Float[np.ndarray, " k"]

    @classmethod
    def of(cls, y: Vectors, volumes: Volumes) -> StartSums:
        return cls(len(volumes), volumes.sum(), volumes @ volumes, y.sum(1), y @ volumes)


class Quadratic(NamedTuple):
    """The Schur complement: the log-posterior in the panel's values, with deviations eliminated."""

    gradient: Values
    information: Float[np.ndarray, "k+slopes k+slopes"]


@dataclass(frozen=True)
class Prior:
    """On the scales of `roles`.

    Attributes:
        values: The centres, and their slopes in the log volume less `middle`. Those end at
            `reach`, so that one huge series cannot tilt them.
        spreads: The standard deviations of the series about the centres.
        season: Those of the seasonal centres about 0.
    """

    roles: Roles
    middle: float
    reach: float
    values: Values
    spreads: Float[np.ndarray, " k"]
    season: Float[np.ndarray, " terms"]

    @classmethod
    def near(cls, roles: Roles, sums: StartSums) -> Prior:
        """By least squares. A ridge of 1 keeps the slopes finite if all volumes are alike."""
        middle = sums.v / sums.series
        slopes = (sums.yv - middle * sums.y) / (sums.vv - middle * sums.v + 1)
        values = np.clip(np.r_[sums.y / sums.series, slopes[roles.sloped]], *roles.bounds)
        season = np.full(len(roles.seasonal), _FIRST_SEASON)
        reach = _VOLUME_REACH * np.sqrt(max(sums.vv / sums.series - middle**2, 0))
        return cls(roles, middle, reach, values, roles.field("spread").astype(float), season)

    def with_spreads_of(self, other: Prior) -> Prior:
        """Those that another fit has learned, for the parameters that both models have."""
        learned = dict(zip(other.roles.names, other.spreads, strict=True))
        own = zip(self.roles.names, self.spreads, strict=True)
        spreads = [learned.get(name, spread) for name, spread in own]
        spreads = np.clip(spreads, self.roles.field("least"), self.roles.field("most"))
        return replace(self, spreads=spreads, season=other.season)

    def _relative(self, volumes: Volumes) -> Volumes:
        return np.clip(volumes - self.middle, -self.reach, self.reach)

    def centres(self, volumes: Volumes) -> Vectors:
        size = len(self.roles)
        centres = np.repeat(self.values[:size, None], len(volumes), 1)
        centres[self.roles.sloped] += self.values[size:, None] * self._relative(volumes)
        return centres

    def summed(self, gradient: Vectors, information: Stack, volumes: Volumes) -> Quadratic:
        """From each series' derivatives in its centres, which are linear in the values."""
        sloped = self.roles.sloped
        v = self._relative(volumes)
        across = np.tensordot(v, information[:, sloped], 1)
        of_slopes = np.tensordot(v**2, information[:, sloped[:, None], sloped], 1)
        whole = np.block([[information.sum(0), across.T], [across, of_slopes]])
        return Quadratic(np.r_[gradient.sum(1), gradient[sloped] @ v], whole)

    def centre_cov(self, cov: Float[np.ndarray, "k+slopes k+slopes"], volumes: Volumes) -> Stack:
        """The covariance of each series' centres, from that of the values."""
        size = len(self.roles)
        v = self._relative(volumes)[:, None, None]
        placed = np.eye(size)[:, self.roles.sloped]
        across = cov[:size, size:] @ placed.T
        of_slopes = placed @ cov[size:, size:] @ placed.T
        return cov[:size, :size] + (across + across.T + of_slopes * v) * v

    @property
    def all_spreads(self) -> Float[np.ndarray, " k+terms"]:
        return np.r_[self.spreads, self.season]

    @property
    def _precisions(self) -> Values:
        precisions = np.zeros(len(self.values))
        precisions[self.roles.seasonal] = np.where(self.season > 0, self.season, np.inf) ** -2.0
        return precisions

    @property
    def penalty(self) -> float:
        """Minus the log of the seasonal centres' prior density, but for a constant."""
        return float(self._precisions @ self.values**2) / 2

    @property
    def dropped(self) -> Bool[np.ndarray, " k+slopes"]:
        """The seasonal terms that the panel as a whole does not show."""
        return np.isin(np.arange(len(self.values)), self.roles.seasonal[self.season == 0])

    def with_best_season(self, quadratic: Quadratic, reach: float) -> Prior:
        """The seasonal centres are to the panel what deviations are to a series."""
        terms = self.roles.seasonal
        if not len(terms):
            return self
        information = quadratic.information[np.ix_(terms, terms)]
        centres = self.values[terms, None]
        gradient_at_0 = quadratic.gradient[terms, None] + information @ centres
        spreads = self.season[:, None]
        posterior = Posterior.of(information[None], spreads)
        evidence = posterior.evidence(gradient_at_0, spreads, centres, np.arange(len(terms)))
        bands = self.roles.field("band")[terms]
        return replace(self, season=best_spreads(evidence[..., 0], bands, self.season, reach))

    def with_best_spreads(
        self, evidence: Float[np.ndarray, "banded spreads"], reach: float, series: int
    ) -> Prior:
        banded = self.roles.banded
        bands, least, most = (self.roles.field(name)[banded] for name in ("band", "least", "most"))
        allowed = (least[:, None] <= SPREADS) & (most[:, None] >= SPREADS)
        evidence = np.where(allowed, evidence, -np.inf)
        spreads = self.spreads.copy()
        spreads[banded] = best_spreads(evidence, bands, spreads[banded], reach, series)
        return replace(self, spreads=spreads)

    @property
    def _room_for_alphas(self) -> float:
        room = 1 - EDGE_GAP - self.values[: self.roles.lags].sum()
        return room if room > _ON_AN_EDGE else 0.0

    def _edges(
        self, values: Values, free: Int[np.ndarray, " free"]
    ) -> tuple[Float[np.ndarray, " edges"], Float[np.ndarray, "edges free"]]:
        """The room to each bound of the `free` values and of the alphas' sum; and the normals."""
        lower, upper = self.roles.bounds
        longest = np.r_[self.roles.field("longest"), np.full(len(self.roles.sloped), np.inf)]
        room = np.minimum([values - lower, upper - values], longest)[:, free].ravel()
        normals = np.r_[np.eye(len(free)), -np.eye(len(free))]
        near = room < _OUT_OF_REACH
        room = np.where(room > _ON_AN_EDGE, room, 0)
        of_alphas = -1.0 * (free < self.roles.lags)
        return np.r_[room[near], self._room_for_alphas], np.vstack([normals[near], of_alphas])

    def stepped(self, quadratic: Quadratic) -> tuple[Prior, float]:
        """After Newton's step in the values; and its squared Newton decrement."""
        lower, upper = self.roles.bounds
        values = np.where(self.dropped, 0, self.values)
        gradient = quadratic.gradient - quadratic.information @ (values - self.values)
        gradient -= self._precisions * values
        information = quadratic.information + np.diag(self._precisions)
        free = np.flatnonzero(~self.dropped & (lower < upper))
        decrement = np.zeros(1)
        if len(free):
            room, normals = self._edges(values, free)
            curvature = information[np.ix_(free, free)]
            one_lane = values[free, None], gradient[free, None], curvature[..., None]
            step, decrement = newton_step(*one_lane, room[:, None], normals[..., None], fixed=[])
            values[free] += step[:, 0]
        values = np.where(values - lower < _ON_AN_EDGE, lower, np.minimum(values, upper))
        return replace(self, values=values), float(decrement[0])

    def toward(self, other: Prior, length: float) -> Prior:
        values = other.values + (1 - length) * (self.values - other.values)
        return replace(self, values=np.where(self.dropped, 0, values))

    def cov(
        self, quadratic: Quadratic
    ) -> tuple[Float[np.ndarray, "k+slopes k+slopes"], Bool[np.ndarray, " k+slopes"]]:
        """Of the values; and which are held, on an edge or undetermined, and so have none."""
        lower, upper = self.roles.bounds
        held = self.dropped | (self.values <= lower) | (self.values >= upper - _ON_AN_EDGE)
        held[: self.roles.lags] |= not self._room_for_alphas
        free = linalg.identity(len(held)) * ~held[:, None, None]
        information = quadratic.information + np.diag(self._precisions)
        restricted = linalg.restrict(free, information[..., None])
        inverse, flat, _ = linalg.invert_where_curved(restricted, np.array([_FLAT]))
        undetermined = linalg.diagonal(flat)[:, 0] > _INVOLVED
        return linalg.transform(free, inverse)[..., 0], held | undetermined
