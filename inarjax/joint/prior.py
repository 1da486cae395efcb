"""What a pooled panel has in common, and Newton's step for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.families.charts import EDGE_GAP
from inarjax.joint.roles import Roles
from inarjax.joint.shrinkage import SPREADS, Posterior, best_spreads
from inarjax.numerics import linalg
from inarjax.numerics.linalg import Matrices, Vectors
from inarjax.optimize.step import newton_step

Values = Float[np.ndarray, " k+slopes"]
Volumes = Float[np.ndarray, " n"]

_VOLUME_REACH = 2.5  # in standard deviations
_FIRST_SEASON = 0.125
_FLAT = 1e-4  # information below which a value is not determined at all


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
    def near(cls, roles: Roles, sums: tuple) -> Prior:
        """From `sums_for_start`, by least squares."""
        count, volume, square, total, product = sums
        middle = volume / count
        slopes = (product - middle * total) / (square - middle * volume + 1)
        values = np.clip(np.r_[total / count, slopes[roles.sloped]], *roles.bounds)
        season = np.full(len(roles.seasonal), _FIRST_SEASON)
        reach = _VOLUME_REACH * np.sqrt(max(square / count - middle**2, 0))
        return cls(roles, middle, reach, values, roles.field("spread").astype(float), season)

    @staticmethod
    def sums_for_start(y: Vectors, volumes: Volumes) -> tuple:
        return len(volumes), volumes.sum(), volumes @ volumes, y.sum(1), y @ volumes

    def like(self, other: Prior) -> Prior:
        """With the spreads that another family's fit has learned for the parameters in both."""
        known = dict(zip(other.roles.names, other.spreads, strict=True))
        spreads = [known.get(*pair) for pair in zip(self.roles.names, self.spreads, strict=True)]
        return replace(
            self,
            spreads=np.clip(spreads, *map(self.roles.field, ("least", "most"))),
            season=other.season,
        )

    def _relative(self, volumes: Volumes) -> Volumes:
        return np.clip(volumes - self.middle, -self.reach, self.reach)

    def centres(self, volumes: Volumes) -> Vectors:
        size = len(self.roles)
        centres = np.repeat(self.values[:size, None], len(volumes), 1)
        centres[self.roles.sloped] += self.values[size:, None] * self._relative(volumes)
        return centres

    def summed(self, gradient: Vectors, information: Matrices, volumes: Volumes) -> Quadratic:
        """From each series' derivatives in its centres."""
        sloped, v = self.roles.sloped, self._relative(volumes)
        across, corner = information[:, sloped] @ v, information[np.ix_(sloped, sloped)] @ v**2
        whole = np.block([[information.sum(2), across], [across.T, corner]])
        return Quadratic(np.r_[gradient.sum(1), gradient[sloped] @ v], whole)

    def centre_cov(self, cov: np.ndarray, volumes: Volumes) -> Matrices:
        """The covariance of each series' centres, from that of the values."""
        size, v = len(self.roles), self._relative(volumes)
        pick = np.eye(size)[:, self.roles.sloped]
        across, corner = cov[:size, size:] @ pick.T, pick @ cov[size:, size:] @ pick.T
        return (
            cov[:size, :size, None] + (across + across.T)[..., None] * v + corner[..., None] * v**2
        )

    @property
    def amounts(self) -> Float[np.ndarray, " k+terms"]:
        return np.r_[self.spreads, self.season]

    @property
    def _precisions(self) -> Values:
        precisions = np.zeros(len(self.values))
        precisions[self.roles.seasonal] = np.where(self.season > 0, self.season, np.inf) ** -2.0
        return precisions

    @property
    def penalty(self) -> float:
        return float(self._precisions @ self.values**2) / 2

    @property
    def dropped(self) -> Bool[np.ndarray, " k+slopes"]:
        """The seasonal terms that the panel as a whole does not show."""
        return np.isin(np.arange(len(self.values)), self.roles.seasonal[self.season == 0])

    def with_best_season(self, found: Quadratic, reach: float) -> Prior:
        if not len(terms := self.roles.seasonal):
            return self
        information, now = found.information[np.ix_(terms, terms)], self.values[terms, None]
        gradient, spreads = found.gradient[terms, None] + information @ now, self.season[:, None]
        posterior = Posterior.of(information[..., None], spreads)
        evidence = posterior.evidence(gradient, spreads, now, np.arange(len(terms)))[..., 0]
        bands = self.roles.field("band")[terms]
        return replace(self, season=best_spreads(evidence, bands, self.season, reach))

    def with_best_spreads(
        self, evidence: Float[np.ndarray, "banded spreads"], reach: float
    ) -> Prior:
        which, spreads = self.roles.banded, self.spreads.copy()
        bands, least, most = (self.roles.field(name)[which] for name in ("band", "least", "most"))
        evidence = np.where(
            (least[:, None] <= SPREADS) & (most[:, None] >= SPREADS), evidence, -np.inf
        )
        spreads[which] = best_spreads(evidence, bands, spreads[which], reach)
        return replace(self, spreads=spreads)

    @property
    def _room_for_alphas(self) -> float:
        room = 1 - EDGE_GAP - self.values[: self.roles.lags].sum()
        return room if room > 1e-12 else 0.0

    def stepped(self, found: Quadratic) -> tuple[Prior, float]:
        """After Newton's step in the values; and its squared Newton decrement."""
        (lower, upper), values = self.roles.bounds, np.where(self.dropped, 0, self.values)
        gradient = found.gradient - found.information @ (values - self.values)
        gradient, decrement = gradient - self._precisions * values, np.zeros(1)
        if len(free := np.flatnonzero(~self.dropped & (lower < upper))):
            information = (found.information + np.diag(self._precisions))[np.ix_(free, free)]
            room = np.r_[(values - lower)[free], (upper - values)[free]]
            edges, unit = np.flatnonzero(room < 1e9), np.eye(len(free))
            room, normals = np.where(room > 1e-12, room, 0)[edges], np.r_[unit, -unit][edges]
            lane = values[free, None], gradient[free, None], information[..., None]
            room = np.r_[room, self._room_for_alphas][:, None]
            normals = np.r_[normals, -1.0 * (free < self.roles.lags)[None]][..., None]
            step, decrement = newton_step(*lane, room, normals, [])
            values[free] += step[:, 0]
        values = np.where(values - lower < 1e-12, lower, np.minimum(values, upper))
        return replace(self, values=values), float(decrement[0])

    def toward(self, other: Prior, length: float) -> Prior:
        values = other.values + (1 - length) * (self.values - other.values)
        return replace(self, values=np.where(self.dropped, 0, values))

    def cov(self, found: Quadratic) -> tuple[np.ndarray, Bool[np.ndarray, " k+slopes"]]:
        """Of the values; and which are held, on an edge or undetermined, and so have none."""
        (lower, upper), information = (
            self.roles.bounds,
            found.information + np.diag(self._precisions),
        )
        held = self.dropped | (self.values <= lower) | (self.values >= upper - 1e-12)
        held[: self.roles.lags] |= not self._room_for_alphas
        free = linalg.identity(len(held)) * ~held[:, None, None]
        restricted = linalg.restrict(free, information[..., None])
        inverse, flat, _ = linalg.invert_where_curved(restricted, np.array([_FLAT]))
        return linalg.transform(free, inverse)[..., 0], held | (linalg.diagonal(flat)[:, 0] > 1e-2)
