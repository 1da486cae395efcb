"""The factor common to a panel: its past values, how it moves, and how dispersion follows it.

With g[t] the factor, the innovations of series i have the mean and the variance

    m[i, t] = g[t] s[i, t] (constant + sum over the levels of weight N[i, t] / D[i, t]),
    m[i, t] (1 + excess[i] (g[t] / typical)^power).

g acts as an exposure, in D too, so the pooled search needs to know nothing of it. That search takes
`power` as 0. It is estimated afterwards, and `typical` keeps the average dispersion as fitted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Float

from inarjax.errors import InputError
from inarjax.inputs.regressors import Regressors
from inarjax.joint.factor_dynamics import (
    NAMES,
    Dynamics,
    Periods,
    Readings,
    Season,
    estimate_dynamics,
    latin_hypercube,
    shrunk,
)
from inarjax.joint.factor_readings import FEW, OneStep, first_readings, readings_of
from inarjax.joint.map_reduce import MapReduce, Part, summed
from inarjax.models.model import Model
from inarjax.panels.timeaxis import TimeAxis

# These change a result.
PATHS = 1000  # of the factor in a forecast: 25 lie beyond each end of a 95% interval
LEAST_PERIODS = 8  # more than its movement has coefficients
_MOST_PASSING = 1.5  # times the spread, so that one wild series cannot widen all the others
_USUAL_MONTH = 365.25 / 12 * 5 / 7  # weekdays
_POWERS = np.linspace(0, 1.5, 16)  # 0 keeps the variance proportional to the mean, 1 to its square


class TooFewPeriodsError(InputError):
    """The counts show the factor in too few periods to tell how it moves."""


def _working_days(time: TimeAxis, length: int) -> Periods:
    """Each period's weekdays beyond five in seven, per month. That is about the size of a sine."""
    months = (time.start + time.step * np.arange(length + 1)).astype("datetime64[M]")
    edges = months.astype("datetime64[D]")
    usual = np.diff(edges).astype(int) * 5 / 7
    return (np.busday_count(edges[:-1], edges[1:]) - usual) * _USUAL_MONTH / usual


def season_of(regressors: Regressors, time: TimeAxis | None, length: int) -> Season:
    """With months it includes their working days, as does a trading-day adjustment."""
    terms = regressors.built_in(np.arange(length), time)
    columns = [terms[name] for name in regressors.seasonal_bands]
    bands = list(regressors.seasonal_bands.values())
    if bands and time is not None and time.unit == "month":
        columns = [*columns, _working_days(time, length)]
        bands = [*bands, max(bands) + 1]
    cycle = max(dict(regressors.seasons), default=0)
    return Season(np.reshape(columns, (-1, length)).T, np.array(bands, int), cycle)


def _enough(readings: Readings) -> Readings:
    if (count := np.isfinite(readings.noise[1:]).sum()) < LEAST_PERIODS - 4:
        raise TooFewPeriodsError(
            f"common needs about {LEAST_PERIODS} periods with counts, and these show the factor in "
            f"{count}: fit with common=False"
        )
    return readings


def past_logs(
    blocks: MapReduce, model: Model, given: int, season: Season, logs: Periods
) -> Periods:
    """log g, net of the first `given` covariates. The blocks' offsets hold the earlier `logs`."""
    readings = _enough(first_readings(blocks, model, given, logs))
    return shrunk(readings, season)


def _dispersion_law(logs: Periods, squares: Float[np.ndarray, "3 time"]) -> tuple[float, float]:
    """The power and the typical log g, by the gamma quasi-likelihood of Pearson's statistics."""
    statistic, count, explained = squares[:, squares[1] > 0]
    if not explained.sum() > 0:
        return 0.0, 0.0
    growth = np.exp(_POWERS[:, None] * logs[squares[1] > 0])
    average = growth @ explained / explained.sum()
    expected = count - explained + explained * growth / average[:, None]
    expected *= statistic.sum() / count.sum() + 1e-12
    best = int(
        (count * np.exp(logs[squares[1] > 0]) * (statistic / expected + np.log(expected)))
        .sum(1)
        .argmin()
    )
    return float(_POWERS[best]), float(np.log(average[best]) / _POWERS[best]) if best else 0.0


def _passing_spread(errors: Periods, means: Periods, variances: Periods) -> float:
    """What the fit leaves in the panel's total, beyond the series' own variances.

    The readings give little weight to large and erratic series, whose joint surprises then go
    unseen. Yet those make up much of a total.
    """
    return float(np.sqrt(max((errors**2 - variances).sum() / (means @ means + 1e-300), 0)))


@dataclass(frozen=True, eq=False)
class Factor:
    """What was found.

    Attributes:
        logs: log g in each period.
        inputs: The readings of it from which it is forecast.
        candidates: For how it moves.
        power, typical: Those of the dispersion's law. The second is a log.
        passing: The standard deviation of a further shock to log g that lasts one period.
        noise: The variance of a usual reading.
    """

    logs: Periods
    inputs: Periods
    candidates: tuple[Dynamics, ...]
    power: float
    typical: float
    passing: float
    noise: float

    @classmethod
    def of(
        cls, blocks: MapReduce, model: Model, season: Season, logs: Periods, optional: bool
    ) -> Factor:
        """From blocks that were fitted under `logs`.

        The dynamics explain what the fit leaves, so a season that it has is not counted again.
        An `optional` factor is given up if the panel has too few counts to read it from.
        """

        def totals(part: Part) -> tuple[np.ndarray, ...]:
            assert part.found is not None
            steps = OneStep.of(model, part.sample, part.found.params)
            return steps.totals(), steps.squares(), steps.plain_totals()

        (observed, expected), squares, plain = summed(blocks, totals)
        if optional and expected.mean() < FEW:
            raise TooFewPeriodsError("the counts are too few to show a common factor")
        readings = _enough(readings_of(observed, expected / np.exp(logs), logs))
        noise = readings.usual_noise
        candidates = estimate_dynamics(inputs := readings.tamed(logs, noise), readings, season)
        spread = sum(each.weight * each.spread for each in candidates)
        passing = min(_passing_spread(*plain), float(spread) * _MOST_PASSING)
        return cls(logs, inputs, candidates, *_dispersion_law(logs, squares), passing, noise)

    def dispersion(self, logs: np.ndarray) -> np.ndarray:
        """The factor on each series' excess dispersion."""
        return np.exp(self.power * (logs - self.typical))

    def paths(
        self, regressors: Regressors, time: TimeAxis | None, steps: int, seed: int
    ) -> Float[np.ndarray, "steps paths"]:
        """Of log g in the next periods. Each candidate has its share of them."""
        season = season_of(regressors, time, len(self.logs) + steps)
        ends = np.round(PATHS * np.cumsum([0, *(each.weight for each in self.candidates)]))
        counts = np.diff(ends).astype(int).tolist()
        lasting = np.hstack(
            [
                each.paths(self.inputs, season, count, np.random.default_rng([seed, index]))
                for index, (each, count) in enumerate(zip(self.candidates, counts, strict=True))
            ]
        )
        normal = latin_hypercube(
            np.random.default_rng([seed, PATHS]), steps, PATHS, scipy.special.ndtri
        )
        return lasting + self.passing * (normal - self.passing / 2)

    def described(self) -> dict[str, float]:
        """Averages over the candidates of what can be said in a few numbers."""
        rows = [
            (each.spread, *each.coefficients[: len(NAMES)], each.coefficients[len(NAMES) :].any())
            for each in self.candidates
        ]
        means = np.average(np.array(rows), 0, [each.weight for each in self.candidates]).tolist()
        return {
            **dict(zip(("spread", *NAMES, "seasonal"), means, strict=True)),
            "passing": self.passing,
            "power": self.power,
        }
