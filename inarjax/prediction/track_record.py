"""Each count beside the one-step forecast that the fitted model made of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.estimation.estimates import Estimates
from inarjax.joint.factor_readings import survivors
from inarjax.joint.one_step import Innovations
from inarjax.joint.starts import STARTING_COUNTS
from inarjax.likelihood.sample import Sample, prepare
from inarjax.models.innovations import Pgf
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors
from inarjax.prediction.history import stand_ins
from inarjax.runtime.schedule import Rows

Cells = Float[np.ndarray, "n time"]
Each = Float[np.ndarray, " n"]


def learnt_sample(estimates: Estimates, model: Model, rows: Rows) -> Sample:
    """Without the counts that the model leaves out."""
    sample = prepare(estimates.panel, rows, model)[0]
    usual = stand_ins(estimates.panel, rows, sample.values.shape[1])
    return sample if usual is None else sample.without(usual)


def _panels_dispersion(estimates: Estimates, model: Model, params: Vectors) -> Each:
    """The variance over the mean, with these series' constants and the panel's other parameters."""
    first, *_ = model.split(params)[1]
    others = (estimates.common[name][0] + 0 * first for name in model.split(model.names)[1][1:])
    law = Pgf(model.law, np.stack([first, *others]))
    return law.variance / law.mean


def _move_to_the_end(cells: list[np.ndarray], seen: Bool[np.ndarray, "n time"]) -> np.ndarray:
    """What follows each last count is empty, so it can go to the front. Returns how much it was."""
    empty, length = seen[:, ::-1].argmax(1), seen.shape[1]
    moved = np.flatnonzero(empty)
    source = (np.arange(length) - empty[moved, None]) % length
    for each in cells:
        each[moved] = np.take_along_axis(each[moved], source, 1)
    return empty


class TrackRecord(NamedTuple):
    """Each series is moved so that its last count is in the last column.

    Attributes:
        counts, factors: Both are 0 in a period without a count.
        scored: The periods in which the model made a forecast.
        mean, variance: Of those.
        swell: The common factor's effect on the excess dispersion.
        level: The mean that the model now expects, per unit of the factors.
        past_level: The mean of all the counts, likewise.
        excess: The innovations' variance over their mean, less 1.
        usual_excess: The panel's, where that is lower.
        gap: The periods after the last count.
    """

    counts: Cells
    factors: Cells
    scored: Bool[np.ndarray, "n time"]
    mean: Cells
    variance: Cells
    swell: Cells
    level: Each
    past_level: Each
    excess: Each
    usual_excess: Each
    gap: Int[np.ndarray, " n"]

    @classmethod
    def of(
        cls, estimates: Estimates, model: Model, rows: Rows, sample: Sample, params: Vectors
    ) -> TrackRecord:
        length = sample.values.shape[1]
        arrivals = Innovations.of(model, sample, params)
        swell = np.ones(length)
        if estimates.factor is not None:
            swell = estimates.factor.dispersion(estimates.factor.logs[:length])
        # A count whose lags are missing is held against the long-run mean.
        lagged = sample.usable & (np.arange(length) >= max(model.lags))
        arriving = 1 - model.alphas(params).sum(0)
        arrived = np.where(lagged, arrivals.mean, arrivals.mean / arriving[:, None])
        kept, thinned = np.where(lagged, survivors(model, sample, params), 0)
        mean = arrived + kept
        seen = (sample.values >= 0) & (arrivals.factors > 0)
        scored = seen & np.isfinite(mean) & (lagged | (arriving > 0)[:, None])
        if model.predictor.levels:
            scored &= seen.cumsum(1) > STARTING_COUNTS
        excess = usual = arrivals.excess
        if estimates.spec.departures:
            usual = np.minimum(excess, _panels_dispersion(estimates, model, params) - 1)
        variance = arrived * (1 + excess[:, None] * swell) + thinned
        cells = [
            np.where(seen, sample.values, 0.0).astype(float),
            np.where(seen, arrivals.factors, 0),
            scored,
            np.where(scored, mean, 1),
            np.where(scored, variance, 1),
            np.broadcast_to(swell, seen.shape).copy(),
        ]
        empty = _move_to_the_end(cells, seen)
        level = arrivals.level / arriving
        past_level = cells[0].sum(1) / cells[1].sum(1)
        lengths = estimates.panel.lengths[rows]
        gap = empty - (lengths.max() - lengths)
        return cls(*cells, level, past_level, excess, usual, gap)  # type: ignore[call-arg]

    @classmethod
    def of_moments(cls, counts: Cells, mean: Cells, variance: Cells) -> TrackRecord:
        """With only the forecasts, which are NaN where none was made."""
        scored = variance > 0
        moments = (np.where(scored, each, 1) for each in (mean, variance))
        cells = [np.nan_to_num(counts), 1.0 * scored, scored, *moments, np.ones(scored.shape)]
        gap, none = _move_to_the_end(cells, scored.copy()), np.zeros(len(counts))
        return cls(*cells, none, none, none, none, gap)  # type: ignore[call-arg]

    def take(self, rows: Rows) -> TrackRecord:
        return TrackRecord(*(each[rows] for each in self))

    def last(self, periods: int, but: int = 0) -> TrackRecord:
        """The last so many periods, `but` for the very last ones."""
        kept = np.s_[:, -periods : -but or None]
        return TrackRecord(*(each[kept] if each.ndim == 2 else each for each in self))

    def variance_with(self, excess: Each) -> Cells:
        return self.variance + self.mean * self.swell * (excess - self.excess)[:, None]
