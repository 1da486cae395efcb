"""Exact laws of a branching process: moments by recursion, and the rest from generating functions.

A series may have several lines, one for each draw of its parameters. Its law is then their mixture.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from inarjax.numerics import complex_logs
from inarjax.panels.panel import Panel
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting.branching import Branching
from inarjax.prediction.forecasting.caveats import TOO_WIDE
from inarjax.prediction.forecasting.moments import moments
from inarjax.prediction.forecasting.series_laws import (
    LACKING,
    LACKING_OR_OUTSIDE,
    SeriesLaws,
    until_first,
)
from inarjax.prediction.forecasting.timeline import Timeline
from inarjax.prediction.laws.inversion import MAX_MEAN, Laws
from inarjax.prediction.remarks import Remark
from inarjax.runtime.schedule import Rows

# With feedback, each step's generating function takes a recursion through all the steps before it.
MOST_STEPS_WITH_FEEDBACK = 2_000
_TOO_FAR = (
    "there are only the mean and variance, as a level's probabilities reach "
    f"{MOST_STEPS_WITH_FEEDBACK:,} steps: use total() or rvs(), or forecast fewer steps"
)
_APPROXIMATE = (
    "approximate: a gap within the last lags is bridged without the counts that follow it"
)
_DEAD = -45.0  # a log pgf this far below that of a point mass at the mean is as good as -inf
_LASTING = 0.9
_TABLES_OF_A_SERIES, _VALUES_AT_ONCE = 1 << 25, 1 << 20


@dataclass(frozen=True)
class ByBranching:
    """For the next `steps` periods of these `rows` of the panel."""

    panel: Panel
    rows: Rows
    line: Timeline
    steps: int
    tol: float

    @property
    def cells(self) -> int:
        return 16 * self.line.counts.size

    def _lacking(self, at: int, period: int) -> str:
        """Why a series cannot be forecast past this period of the timeline."""
        if (since_origin := period + self.steps - self.line.counts.shape[1]) >= 0:
            return LACKING if self.line.thinning is None else LACKING_OR_OUTSIDE
        position, time = int(self.panel.lengths[self.rows[at]]) + since_origin, self.panel.time
        name = f"position {position}" if time is None else time.label(position)
        return (
            f"it has no count for {name}, and a covariate or the exposure is missing there too: "
            "add that period to a dated exog= / --future"
        )

    def laws(self, total: bool) -> SeriesLaws:
        rows, line = self.rows, self.line.take(np.arange(len(self.line.counts)))  # for its tables
        copies, periods = len(line.counts) // len(rows), line.counts.shape[1]
        targets, span = (1, self.steps) if total else (self.steps, 1)
        # With one law throughout, the steps beyond a series' memory are all alike.
        steady = line.homogeneous & (line.shift is None)
        memory = np.where(steady, line.memory, targets).reshape(-1, copies).max(1)
        distinct = np.minimum(memory + 1, targets)
        first = np.cumsum(distinct) - distinct
        law = first[:, None] + np.minimum(np.arange(targets), distinct[:, None] - 1)
        series = np.repeat(np.arange(len(rows)), distinct)
        target = np.arange(len(series)) - first[series]
        end = target + periods - targets

        # A fault in one period touches only the targets from there on.
        given, finite = (until_first(f, copies) for f in (line.lacks_covariates, line.overflows))
        affordable = line.cost.reshape(-1, copies, periods).sum(1).cumsum(1) <= _TABLES_OF_A_SERIES
        line.arrivals.forgo(line.law[~np.repeat(affordable, copies, 0) & (line.cost > 0)])
        too_far = line.feeds_back.reshape(-1, copies).any(1)[series]
        too_far &= target >= MOST_STEPS_WITH_FEEDBACK

        found = moments(line, int(end.max()) + 1, periods - span if total else None)
        means, variances = found[:, series[:, None] * copies + np.arange(copies), end[:, None]]
        mixed = means.mean(1), variances.mean(1) + means.var(1)
        mean, variance = np.where((given & finite)[series, end], mixed, np.nan)
        usable = affordable[series, end] & (mean <= MAX_MEAN) & np.isfinite(variance) & ~too_far

        branching = Branching(line)

        def of_each_draw(sums: Rows, draws: Rows, w: np.ndarray) -> np.ndarray:
            floor = _DEAD + mean[sums] * complex_logs.log1p(w).real.min()
            lines = (series[sums] * copies + draws[:, None]).ravel()
            ends, floors = (np.tile(each, len(draws)) for each in (end[sums], floor))
            return branching.log_pgf(lines, ends, span, w, floors).reshape(len(draws), -1, len(w))

        def log_pgf(sums: Rows, w: np.ndarray) -> np.ndarray:
            if copies == 1:
                return of_each_draw(sums, np.arange(1), w)[0]
            mixed = []
            for batch in batches(np.full(copies, len(sums) * len(w)), _VALUES_AT_ONCE):
                logs = of_each_draw(sums, np.arange(copies)[batch], w)
                peak = logs.real.max(0)
                mixed.append(peak + complex_logs.log(complex_logs.exp(logs - peak).sum(0) / copies))
                mixed = [reduce(complex_logs.logaddexp, mixed)]
            return mixed[0]

        # A closed period shows 0, which is one more law.
        closed = line.closed[::copies, -self.steps :]
        law = np.where(closed.all(1, keepdims=True) if total else closed, len(mean), law)
        inverted = np.r_[np.where(usable, mean, np.nan), 0]
        smooth = line.model.law.smooth and (line.model.thinning.smooth or not line.alphas.any())
        lump = np.r_[line.lumps.reshape(-1, copies, periods).max(1)[series, end], 0]
        # Within one step's count, the earlier periods' lumps shrink by alpha in each period.
        lasting = line.alphas.sum(0).reshape(-1, copies).max(1)[series] > _LASTING
        many = np.r_[lasting | (span > 1), False]
        variance = np.r_[variance, 0]
        laws = Laws(inverted, variance, log_pgf, smooth, self.tol, lump=lump, many_lumps=many)
        remarks = [Remark(row, "", _APPROXIMATE) for row in rows[line.bridged[::copies]].tolist()]
        result = SeriesLaws(rows, laws, law, np.r_[mean, 0], remarks)
        for at, step, kind in result.incomplete():
            reason = f"{TOO_WIDE}: fit a simpler model, or forecast fewer steps"
            if not given[at, end[law[at, step]]]:
                reason = self._lacking(at, int(given[at].argmin()))
            elif too_far[law[at, step]]:
                reason = _TOO_FAR
            where = f"from step {step + 1} " if step else ""
            remarks.append(Remark(int(rows[at]), kind, where + reason))
        return result
