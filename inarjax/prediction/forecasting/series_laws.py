"""The predictive laws of a batch of series, however they were found."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.prediction.laws.inversion import Laws
from inarjax.prediction.remarks import MISSING, PARTIAL, Remark
from inarjax.runtime.schedule import Rows

LACKING = "a covariate or the exposure is missing in a period that the forecast needs"
LACKING_OR_OUTSIDE = f"the predictor puts a parameter outside its range, or {LACKING}"


class SeriesLaws(NamedTuple):
    """A target is one step, or the total of the steps.

    Attributes:
        rows: The series, in the panel.
        laws: The distinct laws. Targets that have the same one share it.
        law: Which of them each target has.
        mean: Of each law, also where its probabilities cannot be found.
        remarks: What to say of these series' forecasts.
    """

    rows: Rows
    laws: Laws
    law: Int[np.ndarray, "rows targets"]
    mean: Float[np.ndarray, " laws"]
    remarks: list[Remark]

    @classmethod
    def one_each(cls, rows: Rows, laws: Laws, remarks: list[Remark]) -> SeriesLaws:
        """With a law for each target, series by series."""
        return cls(rows, laws, np.arange(len(laws.mean)).reshape(len(rows), -1), laws.mean, remarks)

    def incomplete(self) -> Iterator[tuple[int, int, str]]:
        """For each series that lacks a law: its place, the first such target, and the concern."""
        lacking = np.isnan(self.laws.mean)[self.law]
        for at in np.flatnonzero(lacking.any(1)).tolist():
            kind = MISSING if np.isnan(self.mean[self.law[at, 0]]) else PARTIAL
            yield at, int(lacking[at].argmax()), kind


class ForecastMethod(Protocol):
    """A way to find the laws of some series. It holds what the steps and their total share."""

    @property
    def cells(self) -> int:
        """About how many numbers it holds."""

    def laws(self, total: bool) -> SeriesLaws: ...


def until_first(faults: Bool[np.ndarray, "lines periods"], copies: int) -> np.ndarray:
    """The periods before each series' first fault, in any of its `copies` lines."""
    faults = faults.reshape(-1, copies, faults.shape[1]).any(1)
    return ~np.logical_or.accumulate(faults, axis=1)
