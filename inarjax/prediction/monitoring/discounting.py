"""An alarm never raises a later threshold.

A count that raises one does not feed a level, and later lags see a stand-in: its mean, rounded.
Scores depend on earlier alarms and alarms on scores, so both are found by fixed-point iteration, on
all periods at once. The first period that changes in a round is final, which ensures an end.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.estimation.estimates import Estimates
from inarjax.models.general import GeneralModel
from inarjax.models.model import Model
from inarjax.panels.panel import UNLEARNED
from inarjax.prediction.history import past_marks
from inarjax.prediction.monitoring import cusum
from inarjax.prediction.monitoring.tail_probabilities import (
    Cells,
    TailProbabilities,
    newer_counts,
    tail_probabilities,
)

Marks = Bool[np.ndarray, "series steps"]


def _latest(marks: Marks) -> Int[np.ndarray, "series steps"]:
    """The last marked period up to each one, or -1."""
    return np.maximum.accumulate(np.where(marks, np.arange(marks.shape[1]), -1), axis=1)


def _with_runs_ahead(stand_ins: Cells, new: Marks, counts: Cells, threshold: Cells) -> Cells:
    """Guess that a `new` alarm lasts while counts stay above its threshold.

    A lasting rise would otherwise take a round for each of its periods.
    """
    alarm = _latest(new)
    limit, stand_in = (np.take_along_axis(each, alarm, 1) for each in (threshold, stand_ins))
    lasts = (alarm > _latest(counts <= limit)) & np.isnan(stand_ins)
    return np.where(lasts, np.minimum(stand_in, counts), stand_ins)


def _affected(model: Model, changed: Marks, counts: Cells) -> Marks:
    """The periods whose scores can depend on the `changed` ones."""
    change = np.pad(_latest(changed)[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    near = np.arange(changed.shape[1]) - change <= model.depth
    after_a_gap = _latest(np.isnan(counts)) >= 0
    return (
        (change >= 0) & (near | after_a_gap | GeneralModel.of(model).remembers) & ~np.isnan(counts)
    )


def discount_alarms(
    found: TailProbabilities,
    estimates: Estimates,
    start: Int[np.ndarray, " series"],
    limits: Float[np.ndarray, " series"],
    rate: float,
    rise: float,
) -> None:
    """Score again, in place, until the alarms stay the same. `limits` are the CUSUM's."""
    every_count = newer_counts(estimates, start)
    rows, used = np.arange(len(start)), np.full(every_count.shape, np.nan)

    def differ(one: Cells, other: Cells) -> Marks:
        return np.nan_to_num(one, nan=-1) != np.nan_to_num(other, nan=-1)

    while True:
        counts, threshold, before = every_count[rows], found.threshold[rows], used[rows]
        jumps = counts > threshold
        alarms = jumps | (cusum.accumulate(found.ratio[rows], limits[rows]) > limits[rows, None])
        stand_ins = np.where(alarms, np.minimum(np.round(found.mean[rows]), counts), np.nan)
        used[rows] = _with_runs_ahead(stand_ins, jumps & np.isnan(before), counts, threshold)
        wanted = _affected(estimates.spec.models[0], differ(used[rows], before), counts)
        rows, wanted = rows[wanted.any(1)], wanted[wanted.any(1)]
        if not len(rows):
            return
        some = estimates.take(rows)
        marks = past_marks(some.panel)
        series, steps = np.nonzero(~np.isnan(used[rows]))
        marks[series, start[rows[series]] + steps] = used[rows[series], steps]
        panel = replace(some.panel, covariates={**some.panel.covariates, UNLEARNED: marks})
        again = tail_probabilities(replace(some, panel=panel), start[rows], rate, rise, wanted)
        series, steps = np.nonzero(wanted)
        for whole, part in zip(found, again, strict=True):
            whole[rows[series], steps] = part[series, steps]
