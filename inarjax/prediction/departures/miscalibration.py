"""Recent one-step forecasts that were plainly wrong, where the earlier ones were not.

The errors are Pearson's residuals, clipped so that a few wild counts decide nothing, and measured
against the spread of the earlier ones. A model that has always fitted badly is a matter for
`diagnostics`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from inarjax.estimation.specification import Specification
from inarjax.prediction.track_record import TrackRecord

# These change a result.
PERIODS = 192  # that are looked at: the longest window, and twice as many before it
_WINDOWS = 8, 12, 16, 24, 32, 48, 64
_LEAST_EARLIER = 12  # errors, to show their usual spread
_LEAST_SPREAD = 0.7  # of the earlier errors. Less is luck, as in a run of zeros.
_FAR = 3.0  # standard deviations. By Chebyshev at most a ninth of any errors are so far out.
_BIAS = 5.0  # standard errors of their mean: chance is ruled out even in a very large panel
_LEAST_BIAS = 1.0  # standard deviations. A 90% interval then misses a quarter of the counts.
_FAR_SHARE = 0.25
_LEAST_FAR = 6  # so many are no burst
_JUMPS = (2, 2.0), (1, 4.0)  # so many last counts, each far out and so many times any earlier error


def _remedy(spec: Specification) -> str:
    follows = "" if spec.departures else "fit with preset='forecast', which follows a change, or "
    return f"{follows}give the cause as a covariate, or fit on the later periods alone"


def findings(record: TrackRecord, spec: Specification) -> Iterator[tuple[int, str]]:
    """A place in the record, and what to say of that series."""
    record = record.last(PERIODS)
    errors = np.where(record.scored, (record.counts - record.mean) / np.sqrt(record.variance), 0)
    # A change inflates the fitted dispersion, and so makes the earlier errors look small.
    least = _LEAST_SPREAD * np.sqrt((1 + record.usual_excess) / (1 + record.excess))
    found: dict[int, str] = {}
    for periods in _WINDOWS:
        earlier, recent = errors[:, :-periods], errors[:, -periods:]
        known, count = record.scored[:, :-periods].sum(1), record.scored[:, -periods:].sum(1)
        spread = np.fmax(np.sqrt(np.vecdot(earlier, earlier) / known), least)
        recent = recent / spread[:, None]
        bias = np.clip(recent, -_FAR, _FAR).sum(1) / count
        biased = abs(bias) > np.maximum(_BIAS / np.sqrt(count), _LEAST_BIAS)
        far = (abs(recent) > _FAR).sum(1)
        scattered = far >= np.maximum(_FAR_SHARE * count, _LEAST_FAR)
        for at in np.flatnonzero((biased | scattered) & (known >= _LEAST_EARLIER)).tolist():
            side = "above" if bias[at] > 0 else "below"
            what = f"{side} their one-step forecasts" if biased[at] else "far from their forecasts"
            how = "steadily" if biased[at] else "often"
            found[at] = f"its last {count[at]} counts lay {how} {what}"
    for at, text in found.items():
        yield at, f"{text}, and the model cannot follow: {_remedy(spec)}"

    # Too few counts to tell a burst from a change, which the user may know.
    for periods, times in _JUMPS:
        earlier, recent = errors[:, :-periods], errors[:, -periods:]
        limit = np.maximum(times * abs(earlier).max(1, initial=0), _FAR)[:, None]
        jumped = (recent > limit).all(1) | (recent < -limit).all(1)
        jumped &= record.scored[:, :-periods].sum(1) >= _LEAST_EARLIER
        for at in sorted(set(np.flatnonzero(jumped).tolist()) - set(found)):
            what = "count lay" if periods == 1 else f"{periods} counts lay"
            found[at] = f"its last {what} far out, and the model cannot follow so soon"
            yield at, f"{found[at]}: if that is a real change, forecast again with the next counts"
