"""Own models, estimated from the last k periods of a series.

Each has a dispersion of its own. Its mean is the panel's, or else

    s[t] index[t] N[t] / D[t],

where s is the panel's factor, and the index is 1 or that of an own season. N and D are discounted
sums, over the window, of the counts and of s index. Its log odds against the panel's model are

    log prior + sum over the periods since the change of (log p_own(y[t]) - log p_panel(y[t])).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from inarjax.joint.one_step import TINY_MEAN
from inarjax.numerics.filters import discounted
from inarjax.prediction.departures.own_season import (
    OwnSeason,
)
from inarjax.prediction.departures.scoring import Baseline, own_excess
from inarjax.prediction.track_record import Cells, Each
from inarjax.runtime.schedule import Rows

Memory = Sequence[tuple[float, float]]  # of a level: weights that add up to 1, with their discounts

# This changes a result.
_LEAST_RATE = 0.5  # of forgetting, over a window, so that a new level can still move


class OwnModel(NamedTuple):
    """For some `rows` of a track record.

    Attributes:
        periods: k.
        excess: The variance of the next count over its mean, less 1.
        level: N / D after the last period; None if the mean is the panel's.
        discount: One that makes a level over the whole history as uncertain as this one.
    """

    rows: Rows
    log_odds: Each
    periods: int
    excess: Each
    level: Each | None = None
    season: OwnSeason | None = None
    discount: Each | None = None


Scored = tuple[OwnModel, Cells]  # with its log odds after each of its periods


def _level(
    counts: Cells, factors: Cells, memory: Memory, least: Each
) -> tuple[Float[np.ndarray, "n time+1"], Cells]:
    """N / D before each period and after the last; and one over D. N is at least `least`."""
    both = np.zeros((counts.shape[1] + 1, 2, len(counts)))
    both[:-1, 0], both[:-1, 1] = counts.T, factors.T
    level = per_total = np.zeros(1)
    for weight, discount in memory:
        decay = np.where(both[:, 1:] > 0, discount, 1)
        sums, totals = np.moveaxis(discounted(both, decay), 0, -1)
        level = level + weight * np.maximum(sums, least[:, None]) / totals
        per_total = per_total + weight**2 / totals[:, :-1]
    return level, per_total


def _discount_for(periods: int, fall: Each) -> Each:
    """The d at which a discounted sum of all the counts is about the plain sum of the last k.

    If the mean was `fall` times higher before, d = exp(-c / k) where c = 1 + (fall - 1) exp(-c).
    """
    rate = 1 + scipy.special.lambertw((fall - 1) / np.e).real
    return np.exp(-np.fmax(rate, _LEAST_RATE) / periods)


class Window(NamedTuple):
    """The last periods, from which own models are estimated for some `rows`.

    Attributes:
        earlier: Those back to the next window, in any of which the change may lie too.
        before: The excess dispersion before them.
        cost: Minus the log prior, for each period that an own model lasts.
    """

    rows: Rows
    since: Baseline
    earlier: Baseline
    before: Each
    cost: float

    @property
    def periods(self) -> int:
        return self.since.logs.shape[1]

    def _log_odds(self, prior: float, temper: float, since: Cells, earlier: Cells) -> Cells:
        """From the log-probabilities in both parts, summed over the periods of the change."""
        further = (self.earlier.gains(earlier) / temper - self.cost)[:, ::-1].cumsum(1)
        begun = np.log(prior) + np.logaddexp.reduce(further, 1, initial=0, keepdims=True)
        return begun + (self.since.gains(since) / temper - self.cost).cumsum(1)

    def own_dispersion(self, prior: float, temper: float) -> Scored:
        excess = own_excess(self.since.record, self.since.record.mean, 1, self.before)
        logs = (
            part.log_chances(part.record.mean, part.record.variance_with(excess))
            for part in (self.since, self.earlier)
        )
        log_odds = self._log_odds(prior, temper, *logs)
        return OwnModel(self.rows, log_odds[:, -1].copy(), self.periods, excess), log_odds

    def own_mean(
        self, prior: float, temper: float, memory: Memory, season: OwnSeason | None = None
    ) -> Scored:
        record, earlier, before = self.since.record, self.earlier.record, self.before
        factors, earlier_factors = record.factors, earlier.factors
        if season is not None:
            steps = np.arange(-earlier.counts.shape[1], 0)[None] + 1 - self.periods
            earlier_factors = earlier_factors * season.ahead(np.arange(len(before)), steps)
            factors, before = factors * season.past, np.minimum(before, season.excess)
        # Half of a usual order is Jeffreys' estimate for a run of zeros.
        level, per_total = _level(record.counts, factors, memory, (1 + before) / 2)
        mean = np.maximum(level[:, :-1] * factors, TINY_MEAN)
        widening = 1 + factors * per_total  # by the level's own error. The first count has none.
        excess = own_excess(record, mean, widening, before)
        variance = mean * (1 + excess[:, None] * record.swell) * widening
        logs = np.where(widening < np.inf, self.since.log_chances(mean, variance), self.since.heavy)

        # The counts before the window took no part in that level, so it forecasts them too.
        fading = sum(weight * discount for weight, discount in memory)
        excess = (1 + excess) * (1 + max(1 / self.periods, (1 - fading) / 2)) - 1
        mean = np.maximum(level[:, -1:] * earlier_factors, TINY_MEAN)
        earlier_logs = self.earlier.log_chances(mean, mean * (1 + excess[:, None] * earlier.swell))
        log_odds = self._log_odds(prior, temper, logs, earlier_logs)

        if season is not None:  # one dispersion has to serve the peaks too, which that one weighs
            excess = np.maximum(excess, np.sqrt((1 + excess) * (1 + season.excess)) - 1)
        discount = np.minimum(fading, _discount_for(self.periods, record.past_level / level[:, -1]))
        now = log_odds[:, -1].copy(), self.periods, excess, level[:, -1].copy()
        return OwnModel(self.rows, *now, season, discount), log_odds
