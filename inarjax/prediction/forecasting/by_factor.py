"""Forecasts under a common factor: the exact laws given a path, mixed over simulated paths."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from inarjax.joint.factor import PATHS, Factor
from inarjax.joint.factor_readings import excess_dispersion
from inarjax.models import innovations
from inarjax.panels.panel import Panel
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting.by_branching import ByBranching
from inarjax.prediction.forecasting.series_laws import SeriesLaws, until_first
from inarjax.prediction.forecasting.timeline import Timeline
from inarjax.prediction.laws.mixtures import GivenFactor, mixed
from inarjax.prediction.levels import Each, Levels
from inarjax.prediction.remarks import METHOD, Remark
from inarjax.predictors import Feedback
from inarjax.runtime.schedule import Rows, check_for_interrupt

Paths = Float[np.ndarray, "steps paths"]  # of log g

SIMULATED = f"simulated: mixed over {PATHS:,} paths of the common factor"
_CALM = 0.2  # with a standard deviation of log g below this, one anchor path is enough
_OUTER_ANCHORS = 0.02, 0.98
_CELLS_IN_CACHE = 1 << 15
_HIGHEST_MEAN = 1e12


def anchors_of(paths: Paths) -> Paths:
    """The mean of g; and if it moves much, a low and a high quantile on either side."""
    middle = np.log(np.exp(paths).mean(1))
    if paths.std(1).max() < _CALM:
        return middle[:, None]
    low, high = np.quantile(paths, _OUTER_ANCHORS, axis=1)
    return np.stack([np.minimum(low, middle - 0.01), middle, np.maximum(high, middle + 0.01)], 1)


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

    @property
    def steps(self) -> int:
        return len(self.paths)

    @property
    def cells(self) -> int:
        return 32 * self.line.counts.size * self.anchors.shape[1]

    def _law(self, rows: slice, logs: np.ndarray) -> list[np.ndarray]:
        """The innovations' parameters besides the mean, at these values of log g."""
        variance = 1 + self._excess[rows, None] * self.factor.dispersion(logs)
        return list(self.line.model.law.start(np.ones(variance.shape), variance)[1:])

    @cached_property
    def _excess(self) -> Float[np.ndarray, " rows"]:
        return excess_dispersion(self.line.model, self.line.params)

    def _walk(
        self,
        rows: slice,
        paths: Paths,
        arrive: Callable[[Each, np.ndarray], Each],
        survive: Callable[..., Each],
    ) -> Iterator[Each]:
        """What each step shows on each path, given how to find its innovations and survivors."""
        line, levels = self.line, self.levels.take(rows)
        assert line.feedback is not None
        origin = line.counts.shape[1] - self.steps
        values: list[Each] = []
        for t, known in enumerate(line.counts[rows].T[..., None]):
            check_for_interrupt()
            value, random = known, line.random[rows, t, None]
            if t >= origin:
                logs = paths[t - origin]
                factors = self.factors[rows, t - origin, None] * np.exp(logs)
                value = arrive(factors * levels.mean, logs)
            elif random.any():
                mean = np.nan_to_num(line.arrivals.mean[line.law[rows, t, None]])
                value = arrive(mean, np.full(paths.shape[1], self.factor.typical))
            for lag, own in line.thinnings_at(rows, t) if random.any() else ():
                own = tuple(each[:, None] for each in own)
                value = value + (survive(values[t - lag], *own) if lag <= t else 0)
            if not random.all():
                still = np.where(np.isnan(known), values[-1] if t else 0, known)
                value = np.where(random, value, still)
            values.append(value)
            if t >= origin:
                levels = levels.after(value, factors, line.feedback.feed[rows, t, None])
                closed = line.closed[rows, t, None]
                yield np.where(closed, 0, value) if closed.any() else value

    def _on_paths(self, total: bool) -> Float[np.ndarray, "laws paths"]:
        """The means, which follow the counts' recursion. The last law is a closed period's."""
        count = self.paths.shape[1]
        by_law = np.zeros((len(self.rows) * (1 if total else self.steps) + 1, count))
        result = by_law[:-1].reshape(len(self.rows), -1, count)
        for rows in batches(np.full(len(self.rows), count), _CELLS_IN_CACHE):
            means = self._walk(rows, self.paths, lambda m, _: m, lambda units, a, *_: a * units)
            for step, mean in enumerate(means):
                result[rows, 0 if total else step] += mean
        return by_law

    def draws(self, paths: Paths, rng: np.random.Generator) -> Float[np.ndarray, "rows n steps"]:
        """One draw of the counts on each of these paths."""
        model, every = self.line.model, slice(None)
        shape = len(self.rows), paths.shape[1]

        def arrive(mean: Each, logs: np.ndarray) -> Each:
            log_mean = np.log(np.broadcast_to(mean, shape).clip(1e-80, _HIGHEST_MEAN))
            return model.law._draw(rng, log_mean, *self._law(every, logs))

        def survive(units: Each, *own: np.ndarray) -> Each:
            return model.thinning.draw(rng, np.broadcast_to(units, shape).astype(np.int64), *own)

        drawn = np.stack([*self._walk(every, paths, arrive, survive)], 2)
        sound = until_first(self.line.lacks_covariates, 1)[:, None, -self.steps :]
        return np.where(sound, drawn, np.nan)

    def _along(self, logs: Float[np.ndarray, " steps"]) -> Timeline:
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
        whole = np.full(shift.shape[1], self.factor.typical)
        whole[ahead] = logs
        own[1:] = np.reshape(self._law(slice(None), whole), own[1:].shape)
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
        lines = [self._along(logs) for logs in self.anchors.T]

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
        on_paths = self._on_paths(total)
        if whole is not middle:
            np.maximum(on_paths - means[:, :1], 0, out=on_paths)
        return GivenFactor(means, variances, on_paths, 0 * whole.laws.mean, log_pgfs)

    def given(self, total: bool) -> tuple[SeriesLaws, GivenFactor]:
        whole, fresh = self._exact(total)
        return whole, self._given(total, whole, fresh)

    def laws(self, total: bool) -> SeriesLaws:
        if total not in self._kept:
            whole, given = self.given(total)
            laws, mean = mixed(given, [whole.laws], self.tol)
            simulated = [Remark(row, METHOD, SIMULATED) for row in self.rows.tolist()]
            remarks = [*whole.remarks, *simulated]
            self._kept[total] = SeriesLaws(self.rows, laws, whole.law, mean, remarks)
        return self._kept[total]
