"""Paths drawn from a timeline, and the laws that they stand for where there is no exact one."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from inarjax.models.innovations import law_of
from inarjax.models.paths import continue_paths, drawable
from inarjax.panels.panel import Panel
from inarjax.prediction.forecasting.caveats import TOO_WIDE
from inarjax.prediction.forecasting.series_laws import LACKING, SeriesLaws, until_first
from inarjax.prediction.forecasting.timeline import Timeline
from inarjax.prediction.laws.tabulated import TabulatedLaws
from inarjax.prediction.remarks import METHOD, Remark
from inarjax.runtime.schedule import Rows, check_for_interrupt

PATHS = 2000
_FOR_A_LEVEL = "these innovations give a level no closed form"
_FOR_A_THINNING = "this thinning is exact only with one lag, no level and counts of a few hundred"


def _faults(line: Timeline) -> Bool[np.ndarray, "lines periods"]:
    family = line.model.law
    wide = ~drawable(family, law_of(family, line.arrivals.params))[line.law]
    return wide & line.random | line.lacks_covariates


def draw_paths(
    line: Timeline,
    copies: int,
    steps: int,
    count: int,
    rng: np.random.Generator,
    faults: Bool[np.ndarray, "lines periods"] | None = None,
    own_sampler: bool = False,
) -> Float[np.ndarray, "series count steps"]:
    """The counts that are shown; NaN from a series' first step that cannot be drawn.

    Each series has `copies` lines, which take turns. For `own_sampler` see `continue_paths`.
    """
    model, each = line.model, -(-count // copies)
    result = np.full((len(line.counts) // copies, count, steps), np.nan)
    sound = until_first(_faults(line) if faults is None else faults, copies)
    if not len(able := np.flatnonzero(sound[:, -steps])):
        return result
    line = line.take((able[:, None] * copies + np.arange(copies)).ravel())
    periods, shift = line.counts.shape[1], line.shift
    if shift is not None:  # what is drawn after a fault is dropped, so any law will do
        shift = np.where(sound[able, -periods:].repeat(copies, 0), shift, shift[:, :1])
    start = np.zeros((len(line.counts), each, max(model.lags)), np.int64)
    given = shift, line.counts, line.feedback, line.paused, line.skipped
    drawn = continue_paths(model, line.params, start, periods, rng, *given, own_sampler)
    drawn = (drawn * ~line.closed[:, None])[..., -steps:].reshape(len(able), copies, each, steps)
    drawn = drawn.swapaxes(1, 2).reshape(len(able), -1, steps)[:, :count]
    result[able] = np.where(sound[able, None, -steps:], drawn, np.nan)
    return result


def stream_of(counts: np.ndarray) -> np.random.Generator:
    """Seeded by a series' own counts, and so the same whatever is forecast beside it."""
    seen = counts[counts >= 0].astype("<i8")
    return np.random.default_rng(int.from_bytes(hashlib.sha256(seen.tobytes()).digest()[:16]))


@dataclass(frozen=True)
class BySimulation:
    """The empirical laws of paths of each series, and what its message says of them."""

    rows: Rows
    each_step: TabulatedLaws
    total: TabulatedLaws
    texts: Sequence[str]
    obstacle: str = f"{LACKING}, or {TOO_WIDE}"

    @classmethod
    def of(cls, panel: Panel, rows: Rows, line: Timeline, steps: int) -> BySimulation:
        faults, each_step, totals = _faults(line), [], []
        for row, lines in zip(rows, np.arange(len(faults)).reshape(len(rows), -1), strict=True):
            check_for_interrupt()
            own, rng = line.take(lines), stream_of(panel.values[row])
            own_faults = faults[lines, -own.counts.shape[1] :]
            (paths,) = draw_paths(own, len(lines), steps, PATHS, rng, own_faults, own_sampler=True)
            each_step.append(TabulatedLaws.of_draws(paths.T))
            totals.append(paths.sum(1))
        reason = _FOR_A_LEVEL if line.model.thinning.independent else _FOR_A_THINNING
        total = TabulatedLaws.of_draws(np.array(totals))
        text = f"simulated: from {PATHS:,} paths, since {reason}"
        return cls(rows, TabulatedLaws.joined(each_step), total, [text] * len(rows))

    @property
    def cells(self) -> int:
        return 2 * (self.each_step.weights.size + self.total.weights.size)

    def laws(self, total: bool) -> SeriesLaws:
        said = zip(self.rows.tolist(), self.texts, strict=True)
        remarks = [Remark(row, METHOD, text) for row, text in said if text]
        result = SeriesLaws.one_each(self.rows, self.total if total else self.each_step, remarks)
        for at, _, kind in result.incomplete():
            remarks.append(Remark(int(self.rows[at]), kind, self.obstacle))
        return result
