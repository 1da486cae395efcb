"""Monitoring under a common factor, whose value in the period being scored is not yet known.

That value would absorb an outbreak that hits every series. So each count is scored against its
one-step forecast, mixed over the factor's paths, and only then is the factor read from the counts
that raised no alarm.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from inarjax.estimation.estimates import Estimates
from inarjax.panels.panel import EXPOSURE, FACTOR, UNLEARNED
from inarjax.prediction.factor_filter import FactorFilter, first_change
from inarjax.prediction.forecasting.predictive import PredictiveLaws
from inarjax.prediction.history import past_marks
from inarjax.prediction.laws.inversion import TOL
from inarjax.prediction.monitoring import cusum
from inarjax.prediction.monitoring.tail_probabilities import TailProbabilities, newer_counts


def _scored(
    usual: PredictiveLaws, counts: Float[np.ndarray, "n 1"], rate: float, rise: float
) -> Float[np.ndarray, "4 n"]:
    mean, variance, _ = usual.moments(False)
    threshold = usual.ask("ppf", np.full(counts.shape, 1 - rate), False)
    exposure = usual.future.get(EXPOSURE, 1) * cusum.factor_of_rise(mean, variance, rise)
    raised = replace(usual, future={**usual.future, EXPOSURE: exposure})
    chance, other = (each.ask("pmf", counts, False) for each in (usual, raised))
    # Beyond what inversion resolves, a count speaks for a rise if it is high.
    ratio = np.log(np.maximum(other, TOL) / np.maximum(chance, TOL))
    ratio = np.where(chance < 100 * TOL, np.where(counts > mean, np.inf, -1 / TOL), ratio)
    return np.stack([mean, threshold, usual.ask("sf", counts - 1, False), ratio])[..., 0]


def scores_under_factor(
    estimates: Estimates,
    fitted: Estimates,
    limits: Float[np.ndarray, " series"],
    rate: float,
    rise: float,
) -> TailProbabilities:
    """`limits` are the CUSUM's."""
    panel, start = estimates.panel, fitted.panel.shape[1]
    first = first_change(fitted.panel, panel)
    reader = FactorFilter(replace(estimates, factor=fitted.factor), first)
    for _ in range(first, start):
        reader.read()
    counts, marks = newer_counts(estimates, fitted.panel.lengths), past_marks(panel)
    values = panel.block(np.arange(len(panel)))
    found = np.full((len(TailProbabilities._fields), *counts.shape), np.nan)
    for step, t in enumerate(range(start, panel.shape[1])):
        if len(rows := np.flatnonzero(counts[:, step] >= 0)):
            known = reader.estimates
            covariates = {**known.panel.covariates, UNLEARNED: marks}
            past = replace(known.panel, values=values[:, :t], covariates=covariates)
            future = {
                name: each[:, t, None]
                for name, each in panel.covariates.items()
                if name not in (FACTOR, UNLEARNED)
            }
            usual = PredictiveLaws(replace(known, panel=past), 1, TOL, future).take(rows)
            found[:, rows, step] = _scored(usual, counts[rows, step, None], rate, rise)
        mean, threshold, _, ratio = found[..., : step + 1]
        alarms = (counts[:, step] > threshold[:, -1]) | (
            cusum.accumulate(ratio, limits)[:, -1] > limits
        )
        marks[:, t] = np.where(alarms, np.minimum(np.round(mean[:, -1]), counts[:, step]), np.nan)
        reader.read(marks[:, t])
    return TailProbabilities(*found)
