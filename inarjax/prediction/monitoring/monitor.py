"""`Monitor`: alarms for the counts that came after a fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from inarjax.errors import InputError, proportion
from inarjax.estimation.estimates import Estimates
from inarjax.inference.hypotheses import adjust_for_fdr
from inarjax.models.status import STATUS_NAMES, Status, warn_of
from inarjax.outputs import writing
from inarjax.outputs.columns import Columns, with_ids
from inarjax.prediction.continuation import (
    constant_levels,
)
from inarjax.prediction.forecasting import caveats
from inarjax.prediction.forecasting.caveats import TOO_WIDE
from inarjax.prediction.monitoring import cusum
from inarjax.prediction.monitoring.discounting import discount_alarms
from inarjax.prediction.monitoring.tail_probabilities import (
    Cells,
    newer_counts,
    tail_probabilities,
)
from inarjax.prediction.monitoring.under_factor import scores_under_factor
from inarjax.prediction.remarks import DOUBTFUL_FIT

_CONSTANT = "it was constant when fitted, so any higher count is an alarm"
_NO_CUSUM = "it has no CUSUM, which needs a family whose first parameter is a scale"
_UNSCORED = f"some counts are not scored: a covariate or the exposure is missing, or {TOO_WIDE}"


@dataclass(frozen=True)
class Sensitivity:
    """The arguments of `Fit.monitor` that say when to raise an alarm."""

    false_alarm_rate: float = 0.001
    run_length: float = 1000
    rise: float = 2.0

    def __post_init__(self) -> None:
        if proportion(self.false_alarm_rate, "false_alarm_rate") < 1e-9:
            raise InputError(f"false_alarm_rate must be 1e-9 or more, not {self.false_alarm_rate}")
        for name, low, high in (("run_length", 10, 1e7), ("rise", 1.01, 100)):
            if not (isinstance(value := getattr(self, name), Real) and low <= float(value) <= high):
                raise InputError(f"{name} must be from {low} to {high:,.0f}, not {value!r}")


class Monitor:
    """Each newer count against its one-step forecast, and a CUSUM, from `Fit.monitor`."""

    def __init__(self, estimates: Estimates, fitted: Estimates, sensitivity: Sensitivity) -> None:
        """`estimates` are those of `fitted`, with a panel that goes on."""
        self._estimates, self._panel, self._sensitivity = estimates, estimates.panel, sensitivity
        self._start = start = fitted.panel.lengths
        self._counts = counts = newer_counts(estimates, start)
        self._limits = cusum.thresholds(fitted, sensitivity.rise, sensitivity.run_length)
        rates = sensitivity.false_alarm_rate, sensitivity.rise
        if fitted.factor is None:
            found = tail_probabilities(estimates, start, *rates)
            discount_alarms(found, estimates, start, self._limits, *rates)
        else:
            with np.errstate(all="ignore"):
                found = scores_under_factor(estimates, fitted, self._limits, *rates)
        rows, level = constant_levels(fitted)
        found.mean[rows] = found.threshold[rows] = level[:, None] + 0 * counts[rows]
        found.tail[rows] = (counts[rows] <= level[:, None]) + 0 * counts[rows]
        self._found = found
        self._cusum = cusum.accumulate(found.ratio, self._limits)
        self._alarm = counts > found.threshold
        self._cusum_alarm = self._cusum > self._limits[:, None]
        self._messages, self._concerns = self._explain()

    def _explain(self) -> tuple[np.ndarray, dict[str, list[int]]]:
        """Each series' message, and those that a warning counts."""
        estimates, status = self._estimates, self._estimates.status
        modelled, constant = status <= Status.NOT_CONVERGED, status == Status.CONSTANT
        unscored = (
            np.isnan(self._found.tail + self._found.threshold) > np.isnan(self._counts)
        ).any(1)

        def saying(rows: np.ndarray, text: str = "") -> list[tuple[int, str]]:
            return [(row, text or estimates.message[row]) for row in np.flatnonzero(rows).tolist()]

        remarks = {
            "without a fit": saying(~modelled & ~constant),
            "not scored in full": saying(modelled & unscored, _UNSCORED),
            "without a CUSUM": saying(modelled & np.isnan(self._limits), _NO_CUSUM),
            DOUBTFUL_FIT: list(caveats.doubtful_fits(estimates, np.arange(len(status)))),
        }
        messages = np.where(constant, np.array(_CONSTANT, object), "")
        for row, text in (remark for each in remarks.values() for remark in each):
            messages[row] += f"; {text}" if messages[row] else text
        return messages, {kind: sorted(dict(each)) for kind, each in remarks.items()}

    def _warn(self) -> None:
        if (first := next((rows[0] for rows in self._concerns.values() if rows), None)) is not None:
            detail = self._messages[first]
            if not self._panel.single:
                detail = f"each has a message, such as {self._panel.name(first)!r}: {detail}"
            counts = {kind: len(rows) for kind, rows in self._concerns.items()}
            warn_of("monitoring", len(self._panel), counts, detail)

    @cached_property
    def _adjusted(self) -> Cells:
        return adjust_for_fdr(self._found.tail)

    def _tally(self) -> str:
        either, scored = self._alarm | self._cusum_alarm, ~np.isnan(self._found.tail)
        return (
            f"{scored.sum():,} newer counts scored, {either.sum():,} with an alarm, "
            f"in {either.any(1).sum():,} of {len(self._panel):,} series"
        )

    def __repr__(self) -> str:
        return f"<Monitor: {self._tally()}>"

    def _table(self, alarms: bool = False) -> Columns:
        wanted = self._alarm | self._cusum_alarm if alarms else ~np.isnan(self._counts)
        (rows, steps), found, time = np.nonzero(wanted), self._found, self._panel.time
        positions = self._start[rows] + steps
        columns = {
            "ds": positions if time is None else time.at(positions),
            "y": self._counts[wanted],
            "mean": found.mean[wanted],
            "threshold": found.threshold[wanted],
            "tail_probability": found.tail[wanted],
            "pvalue_fdr": self._adjusted[wanted],
            "alarm": self._alarm[wanted],
            "cusum": self._cusum[wanted],
            "cusum_threshold": self._limits[rows],
            "cusum_alarm": self._cusum_alarm[wanted],
            "status": STATUS_NAMES[self._estimates.status][rows],
            "message": self._messages[rows],
        }
        return with_ids(columns, self._panel, rows)

    def to_frame(self, *, alarms: bool = False) -> Any:
        """One row for each newer count, or with `alarms` for each that raises either alarm."""
        return writing.to_frame(self._table(alarms), self._panel.frame_kind)
