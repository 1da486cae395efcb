"""A fit, reviewed against each series' latest counts before it forecasts or monitors.

The fit stays as it is. Each series is reviewed alone, from its counts up to the origin. So newer
counts need no refit, and saved fits, backtests and a cluster's partitions get the same result.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from inarjax.estimation.estimates import Estimates
from inarjax.estimation.presets import own_cycles
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.effort import review_effort
from inarjax.panels.panel import EXPOSURE
from inarjax.prediction.batching import batches
from inarjax.prediction.departures import messages, miscalibration
from inarjax.prediction.departures.averaging import Average, collapsed, has_a_free_dispersion
from inarjax.prediction.departures.own_models import own_models
from inarjax.prediction.departures.windows import Memory
from inarjax.prediction.laws.one_step import conditional_moments, transitions_in
from inarjax.prediction.remarks import MISCALIBRATED, OWN_MODEL, Remark
from inarjax.prediction.track_record import TrackRecord, learnt_sample
from inarjax.runtime.schedule import Rows, check_for_interrupt, map_blocks

# This changes a result.
_NEGLIGIBLE = 0.01  # a level's weight, which the whole past then gets

# This changes only speed.
_CELLS_AT_ONCE = 1 << 20


class Review(NamedTuple):
    """The estimates to go on with, an exposure for the periods ahead if any, and what to say."""

    estimates: Estimates
    exposure: Float[np.ndarray, "series steps"] | None
    remarks: list[Remark]

    def exposed(self, future: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        if self.exposure is None:
            return future
        return {**future, EXPOSURE: future.get(EXPOSURE, 1) * self.exposure}


def _panels_memory(estimates: Estimates, model: Model) -> Memory:
    """The levels' weights and discounts. The whole past has the weight that they leave."""
    centres = {name: centre for name, (centre, *_) in estimates.common.items()}
    places = (model.names.index(name) for name in model.predictor.weight_names)
    levels = [(centres[model.names[at]], centres[model.names[at + 1]]) for at in places]
    if levels:  # survivors are much like a level without memory
        levels.append((sum(centres[name] for name in model.alphas(model.names)), 0.0))
    total = max(sum(weight for weight, _ in levels), 1)
    moving = [
        (weight / total, discount)
        for weight, discount in levels
        if weight > _NEGLIGIBLE and discount < 1 - _NEGLIGIBLE**2
    ]
    return [(1 - sum(weight for weight, _ in moving), 1.0), *moving]


class _Found(NamedTuple):
    """For a batch: its remarks, and the series that leave the panel's model with what they get."""

    remarks: list[Remark]
    rows: Rows
    params: Vectors
    exposure: Float[np.ndarray, "rows steps"]


def _general_record(estimates: Estimates, rows: Rows) -> TrackRecord:
    def recent(_: Rows, sample: Sample, __: object) -> np.ndarray:
        return sample.usable[:, ::-1].cumsum(1)[:, ::-1] <= miscalibration.PERIODS

    counts = estimates.panel.block(rows).astype(float)
    moments = np.full((2, *counts.shape), np.nan)
    place = np.empty(len(estimates), int)
    place[rows] = np.arange(len(rows))
    for series, period, transitions in transitions_in(estimates, rows, recent):
        moments[:, place[series], period] = conditional_moments(transitions)
    return TrackRecord.of_moments(counts, *moments)


def _batch(estimates: Estimates, steps: int, model: Model, rows: Rows, fitted: Vectors) -> _Found:
    spec = estimates.spec
    if model.general:
        said = miscalibration.findings(_general_record(estimates, rows), spec)
        remarks = [Remark(int(rows[at]), MISCALIBRATED, text) for at, text in said]
        return _Found(remarks, rows[:0], fitted[:, :0], np.ones((0, steps)))
    given = {*spec.fixed, *spec.shared}
    may_leave = spec.departures and model.names[model.intercept] not in given
    sample = learnt_sample(estimates, model, rows)
    if not (may_leave or model.predictor.levels):
        sample = sample.since(estimates.panel.lengths[rows].min() - miscalibration.PERIODS)
    record = TrackRecord.of(estimates, model, rows, sample, fitted)

    found = _Found([], rows[:0], fitted[:, :0], np.ones((0, steps)))
    followed = np.zeros(len(rows), bool)
    if may_leave:
        cycles = own_cycles(spec.preset, spec.regressors, estimates.panel.time)
        models = own_models(record, cycles, _panels_memory(estimates, model))
        average = Average.of(record, models, steps)
        if len(some := average.rows):
            free = has_a_free_dispersion(model, given)
            said = messages.of_departures(record, models, average, free)
            remarks = [Remark(int(rows[at]), OWN_MODEL, text) for at, text in said]
            own = collapsed(model, sample.take(some), fitted[:, some], average, given)
            found = _Found(remarks, rows[some], *own)
            followed[some] = average.probable & (free | ~average.changes_spread(record))
    for at, text in miscalibration.findings(record, spec):
        if not followed[at]:
            found.remarks.append(Remark(int(rows[at]), MISCALIBRATED, text))
    return found


def reviewed(estimates: Estimates, steps: int) -> Review:
    """For the `steps` periods after each series of `estimates.panel`."""
    spec, lengths = estimates.spec, estimates.panel.lengths

    def work(block: Rows) -> list[tuple[Model, _Found]]:
        results = []
        for model, rows, fitted in estimates.groups(block):
            for some in batches(lengths[rows], _CELLS_AT_ONCE):
                check_for_interrupt()
                with np.errstate(all="ignore"):
                    found = _batch(estimates, steps, model, rows[some], fitted[:, some])
                results.append((model, found))
        return results

    params, exposure = estimates.params.copy(), None
    remarks = list(messages.of_wild_counts(estimates))
    effort = review_effort(int(lengths.sum()), len(lengths) * spec.departures, estimates.device)
    for _, results in map_blocks(work, lengths, estimates.device, **effort._asdict()):
        for model, found in results:
            remarks += found.remarks
            params[np.ix_(found.rows, spec.columns(model))] = found.params.T
            if len(found.rows) and model.predictor.varies:
                exposure = np.ones((len(estimates), steps)) if exposure is None else exposure
                exposure[found.rows] = found.exposure
    return Review(replace(estimates, params=params), exposure, remarks)
