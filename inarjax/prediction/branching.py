"""Moments and generating functions of future counts, from the model's branching structure.

A unit counted in period t is counted again in t + lag with probability alpha, independently for
each lag. So what one unit adds to any sum of future counts has a generating function that
follows from those of later periods, and the sum's is a product of these: a power for each known
count, and the innovations' generating function for each unknown one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from inarjax.models import innovations
from inarjax.models.model import Model
from inarjax.runtime.schedule import Rows

_NEGLIGIBLE = 1e-18

Targets = Float[np.ndarray, "targets periods"]  # 1 for the periods that each sum includes


@dataclass(frozen=True)
class Timeline:
    """Recent and future periods. `counts` is NaN where unknown; before the first, all are 0."""

    model: Model
    params: Float[np.ndarray, "k n"]
    counts: Float[np.ndarray, "n periods"]
    shift: Float[np.ndarray, "n periods"] | None

    def take(self, rows: Rows) -> Timeline:
        """These series, without the early periods that none of them needs."""
        counts = self.counts[rows]
        first = int((counts != 0).any(0).argmax())
        shift = None if self.shift is None else self.shift[rows, first:]
        return replace(self, params=self.params[:, rows], counts=counts[:, first:], shift=shift)

    @property
    def alphas(self) -> Float[np.ndarray, "lags n"]:
        return self.model.split(self.params)[0]

    def own(self, period: int) -> Float[np.ndarray, "m n"]:
        """The family's parameters in one period."""
        own = self.model.split(self.params)[1].copy()
        if self.shift is not None:
            own[0] += self.shift[:, period]
        return own

    def targets(self, steps: int, total: bool) -> Targets:
        each = np.eye(steps, self.counts.shape[1], self.counts.shape[1] - steps)
        return each.sum(0, keepdims=True) if total else each


def moments(line: Timeline, targets: Targets) -> Float[np.ndarray, "3 n targets"]:
    """The mean and variance of each sum, and how far one innovation's tail reaches."""
    series, periods = line.counts.shape
    varying = range(periods) if line.shift is not None else range(1)
    law = innovations.law_of(line.model.family, np.hstack([line.own(t) for t in varying]))
    first, second, reach = (
        np.broadcast_to(each.reshape(-1, series, 1), (periods, series, 1))
        for each in (*law.cumulants[:2], law.high - law.cumulants[0])
    )
    result = np.zeros((3, series, len(targets)))
    later: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for t in range(periods - 1, -1, -1):
        mean, variance = np.zeros((2, series, len(targets)))
        mean += targets[:, t]
        for lag, alpha in zip(line.model.lags, line.alphas[..., None], strict=True):
            child_mean, child_variance = later.get(t + lag, (0, 0))
            mean += alpha * child_mean
            variance += alpha * (child_variance + (1 - alpha) * child_mean**2)
        unknown = np.isnan(line.counts[:, t, None])
        units = np.where(unknown, first[t], line.counts[:, t, None])
        result[0] += units * mean
        result[1] += units * variance + np.where(unknown, second[t], 0) * mean**2
        result[2] = np.maximum(result[2], np.where(unknown, reach[t], 0) * mean)
        later[t] = mean * unknown, variance * unknown
        later.pop(t + max(line.model.lags), None)
    return result


def _multiply_by_arrivals(
    product: Complex[np.ndarray, "n m"],
    law: innovations.Pgf,
    points: np.ndarray,
    wanted: np.ndarray,
) -> None:
    """Skip series and points at which the innovations' factor cannot matter."""
    rows = np.flatnonzero(wanted & (np.abs(points[:, -1] - 1) + np.abs(points[:, 1] - 1) > 0))
    if len(rows):
        alive = np.flatnonzero((np.abs(product[rows]) > _NEGLIGIBLE).any(0))[-1] + 1
        product[rows, :alive] *= law(rows, points[rows, :alive])


def _sum_pgf(line: Timeline, included: np.ndarray, z: np.ndarray, laws: dict) -> np.ndarray:
    product = np.ones((len(line.counts), len(z)), complex)
    later: dict[int, np.ndarray] = {}
    for t in range(np.flatnonzero(included)[-1], -1, -1):
        unit = np.broadcast_to(z ** included[t], product.shape)
        for lag, alpha in zip(line.model.lags, line.alphas[..., None], strict=True):
            if t + lag in later:
                unit = unit * (1 + alpha * (later[t + lag] - 1))
        unknown = np.isnan(line.counts[:, t])
        if len(rows := np.flatnonzero(line.counts[:, t] > 0)):
            product[rows] *= unit[rows] ** line.counts[rows, t, None]
        if unknown.any():
            key = 0 if line.shift is None else t
            if key not in laws:
                laws[key] = innovations.Pgf(line.model.family, line.own(t))
            _multiply_by_arrivals(product, laws[key], unit, unknown)
            later[t] = np.where(unknown[:, None], unit, 1)
        later.pop(t + max(line.model.lags), None)
    return product


def _plain_steps(line: Timeline, steps: int, z: np.ndarray) -> np.ndarray:
    """INAR(1) with one law throughout: each step needs only one factor more than the last."""
    series, periods = line.counts.shape
    origin = periods - 1 - (~np.isnan(line.counts))[:, ::-1].argmax(1)
    known = ~np.isnan(line.counts[np.arange(series), origin])
    last = np.where(known, line.counts[np.arange(series), origin], 0)[:, None]
    gap = np.where(known, periods - 1 - origin, periods) - steps
    law, alpha = innovations.Pgf(line.model.family, line.own(0)), line.alphas[0][:, None]
    result = np.empty((series, steps, len(z)), complex)
    product, unit = np.ones_like(result[:, 0]), np.broadcast_to(z, (series, len(z)))
    for distance in range(gap.max() + steps):
        step = distance - gap
        _multiply_by_arrivals(product, law, unit, step < steps)
        unit = 1 + alpha * (unit - 1)
        rows = np.flatnonzero((step >= 0) & (step < steps))
        result[rows, step[rows]] = product[rows] * unit[rows] ** last[rows]
    return result


def generating_functions(
    line: Timeline, steps: int, total: bool, z: Complex[np.ndarray, " m"]
) -> Complex[np.ndarray, "n targets m"]:
    """Of each of the last `steps` counts, or of their total, at z running from 1 to -1."""
    if line.model.plain and not total:
        return _plain_steps(line, steps, z)
    laws: dict[int, innovations.Pgf] = {}
    return np.stack([_sum_pgf(line, each, z, laws) for each in line.targets(steps, total)], 1)
