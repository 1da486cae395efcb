"""Forecasts under a common factor: the exact laws given a path, mixed over simulated paths."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float, Int

from inarjax.joint.factor import PATHS, Factor
from inarjax.joint.factor_readings import excess_dispersion
from inarjax.models import innovations
from inarjax.panels.panel import Panel
from inarjax.prediction.forecasting.by_branching import ByBranching
from inarjax.prediction.forecasting.path_means import means_on_paths
from inarjax.prediction.forecasting.series_laws import SeriesLaws, until_first
from inarjax.prediction.forecasting.timeline import Timeline
from inarjax.prediction.laws.mixtures import GivenFactor, OnPaths, mixed
from inarjax.prediction.levels import Each, Levels
from inarjax.prediction.remarks import METHOD, Remark
from inarjax.predictors import Feedback
from inarjax.runtime.schedule import Rows, check_for_interrupt

Paths = Float[np.ndarray, "steps paths"]  # of log g

SIMULATED = f"simulated: mixed over {PATHS:,} paths of the common factor"
_CALM = 0.2  # with a standard deviation of log g below this, one anchor path is enough
_OUTER_ANCHORS = 0.02, 0.98
_HIGHEST_MEAN = 1e12


def anchors_of(paths: Paths) -> Paths:
    """The mean of g; and if it moves much, a low and a high quantile on either side."""
    middle = np.log(np.exp(paths).mean(1))
    if paths.std(1).max() < _CALM:
        return middle[:, None]
    low, high = np.quantile(paths, _OUTER_ANCHORS, axis=1)
    return np.stack([np.minimum(low, middle - 0.01), middle, np.maximum(high, middle + 0.01)], 1)


def _without_padding(laws: Int[np.ndarray, "*tiles"], means: np.ndarray) -> tuple[Rows, OnPaths]:
    laws, means = laws.ravel(), means.reshape(laws.size, -1)
    return (laws, means) if laws.min() >= 0 else (laws[laws >= 0], means[laws >= 0])


@dataclass(frozen=True)
class ByFactor:
    """For these `rows` of the panel.

    Attributes:
        line: Their timeline under any path, which gives the known counts and the closed periods.
        levels: At the origin.
        factors: s in the periods ahead, without g.
    """

    panel: Panel
    rows: Rows
    line: Timeline
    levels: Levels
    factors: Float[np.ndarray, "rows steps"]
    factor: Factor
    paths: Paths
    anchors: Paths
    tol: float
    _kept: dict[bool, SeriesLaws] = field(default_factory=dict, init=False, repr=False)
    _totals: list[tuple[Rows, OnPaths]] = field(default_factory=list, init=False, repr=False)
    _parts: dict[bool, tuple[SeriesLaws, GivenFactor]] = field(
        default_factory=dict, init=False, repr=False
    )

    @property
    def steps(self) -> int:
        return len(self.paths)

    @property
    def cells(self) -> int:
        return 32 * self.line.counts.size * self.anchors.shape[1] + len(self.rows) * PATHS

    def _law(self, logs: np.ndarray) -> list[np.ndarray]:
        """The innovations' parameters besides the mean, at these values of log g."""
        variance = 1 + self._excess[:, None] * self.factor.dispersion(logs)
        return list(self.line.model.law.start(np.ones(variance.shape), variance)[1:])

    @cached_property
    def _excess(self) -> Float[np.ndarray, " rows"]:
        return excess_dispersion(self.line.model, self.line.params)

    def _means(self, total: bool) -> Iterator[tuple[Rows, OnPaths]]:
        """Some laws at a time. The totals are small enough to keep, which saves finding them."""
        if total and self._totals:
            yield from self._totals
            return
        totals = []
        for series, means in means_on_paths(self.line, self.levels, self.factors, self.paths):
            totals.append(_without_padding(series, means.sum(1)))
            steps = series[:, None] * self.steps + np.arange(self.steps)[:, None]
            yield totals[-1] if total else _without_padding(steps, means)
        self._totals[:] = totals

    def _on_paths(
        self, total: bool, known: Float[np.ndarray, " laws"] | None
    ) -> Iterator[tuple[Rows, OnPaths]]:
        """Z: the means, less those of any `known` part."""
        for laws, means in self._means(total):
            yield laws, means if known is None else np.maximum(means - known[laws, None], 0)

    def draws(self, paths: Paths, rng: np.random.Generator) -> Float[np.ndarray, "rows n steps"]:
        """One draw of the counts on each of these paths."""
        line, model, levels = self.line, self.line.model, self.levels.take(slice(None))
        assert line.feedback is not None
        shape = len(self.rows), paths.shape[1]
        origin = line.counts.shape[1] - self.steps

        def arrivals(mean: Each, logs: np.ndarray) -> Each:
            log_mean = np.log(np.broadcast_to(mean, shape).clip(1e-80, _HIGHEST_MEAN))
            return model.law._draw(rng, log_mean, *self._law(logs))

        values: list[Each] = []
        for t, known in enumerate(line.counts.T[..., None]):
            check_for_interrupt()
            value, random = known, line.random[:, t, None]
            if t >= origin:
                factors = self.factors[:, t - origin, None] * np.exp(paths[t - origin])
                value = arrivals(factors * levels.mean, paths[t - origin])
            elif random.any():
                mean = np.nan_to_num(line.arrivals.mean[line.law[:, t, None]])
                value = arrivals(mean, np.full(paths.shape[1], self.factor.typical))
            for lag, own in line.thinnings_at(slice(None), t) if random.any() else ():
                if lag <= t:
                    units = np.broadcast_to(values[t - lag], shape).astype(np.int64)
                    value = value + model.thinning.draw(rng, units, *(e[:, None] for e in own))
            if not random.all():
                still = np.where(np.isnan(known), values[-1] if t else 0, known)
                value = np.where(random, value, still)
            values.append(value)
            if t >= origin:
                levels = levels.after(value, factors, line.feedback.feed[:, t, None])
        drawn = np.where(line.closed[:, None, origin:], 0, np.stack(values[origin:], 2))
        return np.where(until_first(line.lacks_covariates, 1)[:, None, origin:], drawn, np.nan)

    def _unevenness(self) -> Float[np.ndarray, "rows 1"]:
        """What to add to log g in the dispersion of a total, as anchors are smoother than paths.

        A period's excess variance goes as g^(1 + power). Where log g varies by v about a path's own
        mean, the average of that is exp(power (1 + power) v / 2) times larger.
        """
        means = self.factors * np.exp(self.paths).mean(1) * ~self.line.closed[:, -self.steps :]
        shares = np.nan_to_num(means / means.sum(1, keepdims=True))
        within = shares @ self.paths.var(1) - (shares @ self.paths).var(1)
        return (1 + self.factor.power) * within[:, None] / 2

    def _along(self, logs: Float[np.ndarray, " steps"], unevenness: Each | float) -> Timeline:
        """The timeline under one path."""
        line, levels, ahead = self.line, self.levels, np.s_[..., -self.steps :]
        assert line.feedback is not None
        assert line.shift is not None
        shift, gains, factors = (
            line.shift.copy(),
            line.feedback.gains.copy(),
            self.factors * np.exp(logs),
        )
        for t in range(-self.steps, 0):
            check_for_interrupt()
            now = factors[:, t, None]
            mean = np.log((now * levels.mean).clip(1e-80) / levels.constant)[:, 0]
            shift[:, t] = np.where(np.isnan(shift[:, t]), np.nan, mean)
            gains[..., t] = (now * levels.gains)[..., 0]
            levels = levels.after(0 * now, now, line.feedback.feed[:, t, None])
        own = line.model.period_laws(line.params, shift).reshape(-1, *shift.shape)
        whole = np.full(shift.shape, self.factor.typical)
        whole[ahead] = logs + unevenness
        own[1:] = np.reshape(self._law(whole), own[1:].shape)
        return replace(
            line,
            shift=shift,
            feedback=Feedback(line.feedback.feed, gains, line.feedback.discounts),
            arrivals=innovations.Pgf(line.model.law, np.nan_to_num(own.reshape(len(own), -1))),
            law=np.arange(shift.size).reshape(shift.shape),
            by_period=True,
        )

    def _exact(self, total: bool) -> tuple[SeriesLaws, list[SeriesLaws]]:
        """On the middle anchor path; and on each, as if all known counts had no survivors."""
        unevenness = self._unevenness() if total else 0.0
        lines = [self._along(logs, unevenness) for logs in self.anchors.T]

        def laws(line: Timeline) -> SeriesLaws:
            return ByBranching(self.panel, self.rows, line, self.steps, self.tol).laws(total)

        fresh = [laws(replace(line, counts=0 * line.counts)) for line in lines]
        middle = len(lines) // 2
        return laws(lines[middle]) if self.line.alphas.any() else fresh[middle], fresh

    def _given(self, total: bool, whole: SeriesLaws, fresh: list[SeriesLaws]) -> GivenFactor:
        middle = fresh[len(fresh) // 2]

        def parts(each: list[np.ndarray], of_whole: Callable[[], np.ndarray]) -> np.ndarray:
            own = each[len(each) // 2]
            return np.stack([0 * own if whole is middle else of_whole() - own, *each], 1)

        def log_pgfs(which: Rows, w: np.ndarray) -> np.ndarray:
            each = [part.laws.log_pgf(which, w) for part in fresh]
            return parts(each, lambda: whole.laws.log_pgf(which, w))

        means = parts([each.mean for each in fresh], lambda: whole.mean)
        variances = parts([each.laws.variance for each in fresh], lambda: whole.laws.variance)
        on_paths = partial(self._on_paths, total, None if whole is middle else means[:, 0])
        return GivenFactor(means, variances, 0 * whole.laws.mean, log_pgfs, on_paths)

    def given(self, total: bool) -> tuple[SeriesLaws, GivenFactor]:
        if total not in self._parts:
            whole, fresh = self._exact(total)
            self._parts[total] = whole, self._given(total, whole, fresh)
        return self._parts[total]

    def laws(self, total: bool) -> SeriesLaws:
        if total not in self._kept:
            whole, given = self.given(total)
            laws, mean = mixed(given, whole.laws.smooth, float(np.max(whole.laws.lump)), self.tol)
            simulated = [Remark(row, METHOD, SIMULATED) for row in self.rows.tolist()]
            remarks = [*whole.remarks, *simulated]
            self._kept[total] = SeriesLaws(self.rows, laws, whole.law, mean, remarks)
        return self._kept[total]
