"""A fit, reviewed against each series' latest counts before it forecasts or monitors.

The fit stays as it is. Each series is reviewed alone, from its counts up to the origin. So newer
counts need no refit, and saved fits, backtests and a cluster's partitions get the same result.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from inarjax.estimation.estimates import Estimates
from inarjax.estimation.presets import own_cycles
from inarjax.joint.wild_counts import described
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors
from inarjax.panels.panel import EXPOSURE, UNLEARNED
from inarjax.prediction.batching import batches
from inarjax.prediction.departures import miscalibration
from inarjax.prediction.departures.averaging import Average, collapsed, has_a_free_dispersion
from inarjax.prediction.departures.own_models import Memory, OwnModel, own_models
from inarjax.prediction.remarks import MISCALIBRATED, OWN_MODEL, WILD_COUNT, Remark
from inarjax.prediction.track_record import TrackRecord, learnt_sample
from inarjax.runtime.schedule import Rows, check_for_interrupt, map_blocks

# These change a result. A departure is worth a message if it is more probable than not, and moves
# the mean or the standard deviation by this factor.
_PROBABLE = 0.5
_NOTABLE = 1.25
_NOTABLE_SPREAD = 2.0
_NEGLIGIBLE = 0.01  # a level's weight, which the whole past then gets

# This changes only speed.
_CELLS_AT_ONCE = 1 << 17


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


def _departures(
    record: TrackRecord, models: Sequence[OwnModel], average: Average, by_dispersion: bool
) -> Iterator[tuple[int, str]]:
    """What to say of the series that have notably left the panel's model."""
    moved = abs(np.log(average.levels[:, 0] / record.level[average.rows])) > np.log(_NOTABLE)
    widened = abs(np.log((1 + average.excess) / (1 + record.excess[average.rows]))) / 2
    spread = by_dispersion & (widened > np.log(_NOTABLE_SPREAD))
    for at in np.flatnonzero(average.weight > _PROBABLE).tolist():
        row, best = int(average.rows[at]), models[average.best[at]]
        recent = f"in about its last {best.periods} periods it has"
        if best.season is not None:
            indices = best.season.by_phase[np.searchsorted(best.rows, row)]
            if indices.max() > _NOTABLE**2 * indices.min():
                since = "it has" if best.periods == record.counts.shape[1] else f"{recent} had"
                yield row, f"{since} a season of its own, which the forecast follows"
                continue
        if best.level is not None and moved[at]:
            yield (
                row,
                f"{recent} left the panel's model, so the forecast goes on from its own level: if "
                "that will not last, make those periods missing, or give the cause as a covariate",
            )
        elif spread[at]:
            yield row, f"{recent} had a dispersion of its own, which the forecast follows"


def _wild_counts(estimates: Estimates) -> Iterator[Remark]:
    marks = estimates.panel.covariates.get(UNLEARNED)
    if marks is not None and estimates.spec.drops_wild_counts:
        for row in np.flatnonzero(~np.isnan(marks).all(1)).tolist():
            yield Remark(row, WILD_COUNT, described(estimates.panel, row, marks[row]))


def reviewed(estimates: Estimates, steps: int) -> Review:
    """For the `steps` periods after each series of `estimates.panel`."""
    spec = estimates.spec
    given = {*spec.fixed, *spec.shared}
    cycles = own_cycles(spec.preset, spec.regressors, estimates.panel.time)
    params, exposure = estimates.params.copy(), np.ones((len(estimates), steps))

    def review(model: Model, rows: Rows, fitted: Vectors) -> Iterator[Remark]:
        may_leave = spec.departures and model.names[model.intercept] not in given
        sample = learnt_sample(estimates, model, rows)
        if not (may_leave or model.predictor.levels):
            sample = sample.since(estimates.panel.lengths[rows].min() - miscalibration.PERIODS)
        record = TrackRecord.of(estimates, model, rows, sample, fitted)
        followed = np.zeros(len(rows), bool)
        if may_leave:
            models = list(own_models(record, cycles, _panels_memory(estimates, model)))
            if len((average := Average.of(record, models, steps)).rows):
                some, by_dispersion = average.rows, has_a_free_dispersion(model, given)
                own = collapsed(model, sample.take(some), fitted[:, some], average, given)
                params[np.ix_(rows[some], spec.columns(model))] = own[0].T
                exposure[rows[some]] = own[1]
                followed[some] = (average.weight if by_dispersion else average.own_mean) > _PROBABLE
                for at, text in _departures(record, models, average, by_dispersion):
                    yield Remark(int(rows[at]), OWN_MODEL, text)
        for at, text in miscalibration.findings(record, spec):
            if not followed[at]:
                yield Remark(int(rows[at]), MISCALIBRATED, text)

    def work(block: Rows) -> list[Remark]:
        remarks: list[Remark] = []
        for model, rows, fitted in estimates.groups(block):
            for batch in batches(estimates.panel.lengths[rows], _CELLS_AT_ONCE):
                check_for_interrupt()
                with np.errstate(all="ignore"):
                    remarks += review(model, rows[batch], fitted[:, batch])
        return remarks

    blocks = map_blocks(work, estimates.panel.lengths, estimates.device, shares=1)
    remarks = [*_wild_counts(estimates), *(each for _, found in blocks for each in found)]
    varies = spec.models[0].predictor.varies and (exposure != 1).any()
    return Review(replace(estimates, params=params), exposure if varies else None, remarks)
