"""Each newer count against its one-step distribution, under parameters fitted before it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.estimation.estimates import Estimates
from inarjax.likelihood.sample import Sample, screen_counts
from inarjax.panels.panel import UNLEARNED, Panel
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting.predictive import PredictiveLaws
from inarjax.prediction.history import lag_counts, lag_sources
from inarjax.prediction.imputed import as_recorded
from inarjax.prediction.laws.inversion import TOL
from inarjax.prediction.laws.one_step import (
    ObservedTransitions,
    conditional_laws,
    conditional_moments,
    resolve_far_tails,
    transitions_in,
)
from inarjax.prediction.laws.tables import tabulated
from inarjax.prediction.monitoring import cusum
from inarjax.runtime.schedule import BLOCK_CELLS, Rows, map_blocks

Cells = Float[np.ndarray, "series steps"]
_SMALLEST = 1e-250  # a table's probabilities keep their digits down to here


class TailProbabilities(NamedTuple):
    """For each newer count y, under its one-step law.

    Attributes:
        mean: E[X].
        threshold: The largest count whose tail probability is above the false alarm rate.
        tail: P(X >= y).
        ratio: log P(y | the rise) - log P(y), which is the CUSUM's increment.
    """

    mean: Cells
    threshold: Cells
    tail: Cells
    ratio: Cells


def newer_counts(estimates: Estimates, start: Int[np.ndarray, " series"]) -> Cells:
    """The counts from each series' position `start` on, as they were recorded."""
    panel = as_recorded(estimates.panel)
    if not isinstance(panel.values, tuple) and (start == start[0]).all():
        return panel.values[:, start[0] :].astype(float)
    counts = np.full((len(panel), max((panel.lengths - start).max(), 0)), np.nan)
    for line, values, first in zip(counts, panel.values, start.tolist(), strict=True):
        line[: len(values[first:])] = values[first:]
    return counts


def _measure(
    transitions: ObservedTransitions, rate: float, rise: float
) -> Float[np.ndarray, "4 n"]:
    result = np.full((len(TailProbabilities._fields), len(transitions.after)), np.nan)
    mean, threshold, tail, ratio = result
    mean[:] = conditional_moments(transitions)[0]
    raised = cusum.raised(transitions, rise)
    for rows, pmf, kind in tabulated(transitions, raised, rate, transitions.after):
        tails, counts = np.cumsum(pmf[:, 0, ::-1], axis=1)[:, ::-1], transitions.after[rows]
        threshold[rows] = np.count_nonzero(tails[:, 1:] > rate + TOL / 2, axis=1)[kind]
        tail[rows] = np.minimum(tails[kind, counts], 1)
        usual, other = pmf[kind, 0, counts], pmf[kind, 1, counts]
        ratio[rows] = np.where(usual > _SMALLEST, np.log(other / usual), np.nan)
    if len(large := np.flatnonzero(np.isnan(threshold))):
        for some, laws, kind in conditional_laws(transitions.take(large)):
            threshold[large[some]] = laws.ppf(kind, np.full(len(kind), 1 - rate))
            tail[large[some]] = laws.sf(kind, transitions.after[large[some]] - 1.0)
    resolve_far_tails(transitions, tail)
    if len(rest := np.flatnonzero(np.isnan(ratio))):
        few, every = transitions.take(rest), np.arange(len(rest))
        usual, other = (
            each.log_pmf(every, few.after[:, None])[:, 0]
            for each in (few, cusum.after_rise(few, rise))
        )
        # Neither law allows the count. It then speaks for a rise if it is too high for both.
        ratio[rest] = np.where(np.isneginf(usual) & (tail[rest] == 0), np.inf, other - usual)
    return result


def _without_alarms(
    panel: Panel, series: Rows, period: Rows, transitions: ObservedTransitions
) -> ObservedTransitions:
    """The transitions from a usual count in place of each that raised an alarm."""
    if UNLEARNED not in panel.covariates:
        return transitions
    rows, row = np.unique(series, return_inverse=True)
    states = lag_counts(transitions.model, panel, rows, screen_counts(panel, rows)[0])
    sources = lag_sources(transitions.model, panel, rows)
    before = np.stack([states[row, each[row, period]] for each in sources], 1)
    return replace(transitions, before=np.nan_to_num(before).astype(transitions.before.dtype))


def _across_gaps(
    estimates: Estimates, rows: Rows, periods: Rows, counts: np.ndarray, rate: float
) -> Float[np.ndarray, "3 n"]:
    """A count that follows a missing one is scored by a forecast from the counts before."""
    panel = estimates.panel
    pasts = tuple(panel.values[r][:end] for r, end in zip(rows, periods, strict=True))
    chosen = estimates.take(rows)
    chosen = replace(chosen, panel=replace(chosen.panel, values=pasts))
    future = {name: matrix[rows, periods, None] for name, matrix in panel.covariates.items()}
    predictive = PredictiveLaws(chosen, 1, TOL, future)
    answers = (
        predictive.moments(False).mean,
        predictive.ask("ppf", np.full((len(rows), 1), 1 - rate), False),
        predictive.ask("sf", counts[:, None] - 1, False),
    )
    return np.stack(answers)[..., 0]


def tail_probabilities(
    estimates: Estimates,
    start: Int[np.ndarray, " series"],
    rate: float,
    rise: float,
    wanted: Bool[np.ndarray, "series steps"] | None = None,
) -> TailProbabilities:
    """For each series' `wanted` periods from `start` on; NaN without a count or a model."""
    counts = newer_counts(estimates, start)
    if wanted is not None:
        counts[~wanted[:, : counts.shape[1]]] = np.nan
    result = np.full((len(TailProbabilities._fields), *counts.shape), np.nan)
    waiting = np.zeros(counts.shape, bool)

    def newer(rows: Rows, sample: Sample, _: object) -> np.ndarray:
        waiting[rows] = ~np.isnan(counts[rows])
        chosen, (series, places) = np.zeros_like(sample.usable), np.nonzero(waiting[rows])
        chosen[series, start[rows[series]] + places] = True
        return chosen

    def work(block: Rows) -> None:
        for series, period, transitions in transitions_in(estimates, block, newer):
            cells = series * counts.shape[1] + period - start[series]
            transitions = replace(transitions, after=counts.ravel()[cells].astype(np.int32))
            found = _measure(transitions, rate, rise)
            # The CUSUM keeps the counts as they were, since its run length rests on their law.
            calm = _without_alarms(estimates.panel, series, period, transitions)
            if len(later := np.flatnonzero((calm.before != transitions.before).any(1))):
                found[:3, later] = _measure(calm.take(later), rate, rise)[:3]
            for whole, part in zip(result, found, strict=True):
                whole.ravel()[cells] = part
            waiting.ravel()[cells] = False

    for _ in map_blocks(work, estimates.panel.lengths, estimates.device, label="Monitoring"):
        pass
    rows, places = np.nonzero(waiting)
    for batch in batches(np.full(len(rows), estimates.panel.shape[1]), 4 * BLOCK_CELLS):
        r, s = rows[batch], places[batch]
        result[:3, r, s] = _across_gaps(estimates, r, start[r] + s, counts[r, s], rate)
    return TailProbabilities(*result)
