"""The common factor in periods after the fit, read from their counts one period at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy
from jaxtyping import Bool, Float

from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.joint.factor import LEAST_PERIODS, season_of
from inarjax.joint.factor_readings import OneStep, excess_dispersion, readings_of
from inarjax.likelihood.sample import screen_counts
from inarjax.panels.panel import CENSORED, FACTOR, Panel
from inarjax.prediction.history import lag_counts, lag_sources, learnt_counts, log_factors
from inarjax.prediction.imputed import with_counts_imputed
from inarjax.prediction.levels import Levels

_REACH = 12.0  # a reading is sought within this of its forecast
_ROUNDS_WITH_CENSORING = 4  # of imputing the counts, and reading the factor from them
_MOST_REJECTED = 0.25  # of the series. If more are far out, they are a movement of the panel.


class FactorFilter:
    """From period `start` on. The factor of `estimates` is kept before it."""

    def __init__(self, estimates: Estimates, start: int) -> None:
        if np.ptp(estimates.panel.lengths):
            raise InputError(
                "with common, the newer counts must have one length: pad them with NaN"
            )
        assert estimates.factor is not None
        panel, length = estimates.panel, estimates.panel.shape[1]
        self._estimates, self._fitted = estimates, estimates.factor
        self._logs = estimates.factor.logs[:start].tolist()
        self._inputs = estimates.factor.inputs[:start].tolist()
        season = season_of(estimates.spec.regressors, estimates.panel.time, length)
        self._usual = [each.usual(season) for each in estimates.factor.candidates]
        self._memories = [
            each.memory(estimates.factor.inputs[:start], season)
            for each in estimates.factor.candidates
        ]
        model, rows = estimates.spec.models[0], np.zeros(0, int)
        params = np.zeros((model.size, 0))
        model, rows, params = next(estimates.groups(), (model, rows, params))  # a panel has one
        self._model, self._rows, self._params = model, rows, params
        values = screen_counts(panel, rows)[0].reshape(len(rows), length)
        self._counts, self._states = (
            learnt_counts(panel, rows, values),
            lag_counts(model, panel, rows, values).copy(),
        )
        self._sources = lag_sources(model, panel, rows)
        own = {name: each for name, each in panel.covariates.items() if name != FACTOR}
        self._log_factors = log_factors(model, params, own, rows, length)
        past = self._log_factors[:, :start] + self._fitted.logs[:start]
        self._levels = Levels.after_history(model, params, self._counts[:, :start], past)
        self._excess = excess_dispersion(model, params)[:, None]
        # A series that is launched later has no level yet against which to read the factor.
        self._launched = (values[:, :start] > 0).any(1)

    @property
    def estimates(self) -> Estimates:
        """With the factor up to the last period that was read."""
        factor = replace(self._fitted, logs=np.array(self._logs), inputs=np.array(self._inputs))
        return self._estimates.with_factor(factor)

    def _forecast(self, t: int) -> tuple[float, float]:
        """The mean and variance of log g."""
        candidates = self._fitted.candidates
        weights, spreads = np.transpose([(each.weight, each.spread) for each in candidates])
        means = np.array(
            [
                each.forecast(memory) + usual[t]
                for each, memory, usual in zip(candidates, self._memories, self._usual, strict=True)
            ]
        )
        mean = weights @ means
        return mean, weights @ (spreads**2 + (means - mean) ** 2)

    def _totals(self, t: int, expected: float, counts: Float[np.ndarray, " n"]) -> np.ndarray:
        """Those of a reading. It is Huber's M-estimate, as the errors are winsorised about it."""
        model, (kept, thinned) = self._model, np.zeros((2, len(counts)))
        for sources, own in zip(self._sources, model.by_lag(self._params), strict=True):
            if own[0].any():
                earlier = sources[:, t]
                units = self._states[np.arange(len(counts)), earlier.clip(0)]
                units = np.where(earlier < 0, np.nan, units)
                kept, thinned = (
                    kept + own[0] * units,
                    thinned + model.thinning.variance(units, *own),
                )
        per_factor = np.exp(self._log_factors[:, t]) * self._levels.mean[:, 0]
        used = self._launched & np.isfinite(counts + kept + per_factor) & (per_factor > 0)
        arrived, unit, thinned = (each[used, None] for each in (counts - kept, per_factor, thinned))

        def steps(log: float, counted: np.ndarray) -> OneStep:
            excess = self._excess[used] * self._fitted.dispersion(np.array(log))
            return OneStep(
                counted, arrived * counted, unit * np.exp(log) * counted, thinned, excess
            )

        def surplus(log: float, counted: np.ndarray) -> float:
            observed, wanted = steps(log, counted).totals()[:, 0]
            return observed + 0.5 - wanted

        def solved(counted: np.ndarray) -> tuple[float, OneStep]:
            log, low, high = expected, expected - _REACH, expected + _REACH
            if surplus(low, counted) > 0 > surplus(high, counted):
                log = scipy.optimize.brentq(surplus, low, high, (counted,), xtol=1e-10)
            return log, steps(log, counted)

        log, found = solved(np.ones(arrived.shape, bool))
        # Even winsorised, a series that has left the panel's model would move a small panel's g.
        far = found.errors != found.arrived - found.mean
        if self._estimates.spec.departures and 0 < far.sum() <= _MOST_REJECTED * len(far):
            log, found = solved(~far)
        return found.totals() / [[1], [np.exp(log)]]

    def read(self, stand_ins: Float[np.ndarray, " series"] | None = None) -> None:
        """The next period. A count that has a stand-in is not learnt from."""
        t = len(self._logs)
        counts = self._counts[:, t]
        if stand_ins is not None:
            alarms: Bool[np.ndarray, " n"] = ~np.isnan(own := stand_ins[self._rows])
            counts, self._states[alarms, t] = np.where(alarms, np.nan, counts), own[alarms]
        mean, variance = self._forecast(t)
        observed, expected = self._totals(t, mean, counts)
        (value,), (noise,) = reading = readings_of(observed, expected, np.array([mean]))
        log = mean + variance / (variance + noise) * (value - mean)
        self._logs.append(log)
        self._inputs.append(reading.tamed(log, self._fitted.noise)[0])
        self._memories = [
            memory.after(self._inputs[-1] - usual[t], t)
            for memory, usual in zip(self._memories, self._usual, strict=True)
        ]
        factors = np.exp(self._log_factors[:, t, None] + log)
        feed = ~np.isnan(counts[:, None] + factors)
        self._levels = self._levels.after(counts[:, None], factors, feed)


def first_change(fitted: Panel, joined: Panel) -> int:
    """The first period that is newer, or in which a fitted count has been revised."""
    length, rows = min(fitted.shape[1], joined.shape[1]), np.arange(len(fitted))
    old, new = fitted.block(rows)[:, :length], joined.block(rows)[:, :length]
    revised = ((old != new) & (new == new))[(old == old).any(1)].any(0)
    return max(int(np.r_[revised, True].argmax()), min(length, LEAST_PERIODS))


def with_factor_read(estimates: Estimates, fitted: Estimates) -> Estimates:
    """With the factor in every period of `estimates.panel`, which goes on from that of `fitted`."""
    if fitted.factor is None:
        return estimates
    start = first_change(fitted.panel, estimates.panel)
    censored = CENSORED in estimates.panel.covariates and start < estimates.panel.shape[1]
    for _ in range(_ROUNDS_WITH_CENSORING if censored else 1):
        reader = FactorFilter(replace(with_counts_imputed(estimates), factor=fitted.factor), start)
        with np.errstate(all="ignore"):
            for _ in range(start, estimates.panel.shape[1]):
                reader.read()
        estimates = estimates.with_factor(reader.estimates.factor)
    return estimates
