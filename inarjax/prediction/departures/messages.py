"""What a forecast says of a series that has left the panel's model, or has a count left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from inarjax.estimation.estimates import Estimates
from inarjax.joint.wild_counts import described
from inarjax.prediction.departures.averaging import Average
from inarjax.prediction.departures.windows import OwnModel
from inarjax.prediction.remarks import WILD_COUNT, Remark
from inarjax.prediction.track_record import TrackRecord

# A departure is worth a message if it changes a planner's figures by so many times.
_NOTABLE_LEVEL = 1.5
_NOTABLE_SEASON = 3.0  # from its trough to its peak


def of_departures(
    record: TrackRecord, models: Sequence[OwnModel], average: Average, free_dispersion: bool
) -> Iterator[tuple[int, str]]:
    """A place in the record, and what to say of that series."""
    moved, changed = (
        abs(np.log(average.levels[:, 0] / each[average.rows])) > np.log(_NOTABLE_LEVEL)
        for each in (record.level, record.past_level)
    )
    changed &= record.past_level[average.rows] > 0
    spread = free_dispersion & average.changes_spread(record)
    for at in np.flatnonzero(average.probable).tolist():
        row, best = int(average.rows[at]), models[average.best[at]]
        lately = f"in about its last {best.periods} periods it has"
        indices = np.ones(1)
        if best.season is not None:
            indices = best.season.by_phase[np.searchsorted(best.rows, row)]
        if indices.max() > _NOTABLE_SEASON * indices.min():
            since = "it has" if best.periods == record.counts.shape[1] else f"{lately} had"
            yield row, f"{since} a season of its own, which the forecast follows"
        elif best.level is not None and moved[at] and not changed[at]:
            yield row, "it has a level of its own, far from the panel's, which the forecast follows"
        elif best.level is not None and moved[at]:
            text = f"{lately} left the panel's model, so the forecast goes on from its own level"
            remedy = "make those periods missing, or give the cause as a covariate"
            yield row, f"{text}: if that will not last, {remedy}"
        elif spread[at]:
            yield row, f"{lately} had a dispersion of its own, which the forecast follows"


def of_wild_counts(estimates: Estimates) -> Iterator[Remark]:
    if estimates.spec.drops_wild_counts:
        yield from (Remark(row, WILD_COUNT, text) for row, text in described(estimates.panel))
