"""A block of series made ready for one model: screened, with the steps that count."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Bool, Float, Int, Real

from inarjax.likelihood.several_lags import LAG_WIDTHS
from inarjax.likelihood.transitions import complete, lagged
from inarjax.models.level import level_terms
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics.lanes import Array
from inarjax.panels.panel import EXPOSURE, Panel
from inarjax.runtime.schedule import Rows

MAX_COUNT = 10_000_000


@register_dataclass
@dataclass(frozen=True)
class Sample:
    """`usable` marks the periods whose count is explained by the model."""

    values: Float[Array, "n time"]
    usable: Bool[Array, "n time"]
    covariates: Float[Array, "n covariates time"]
    offset: Float[Array, "n time"] | None = None

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Rows) -> Sample:
        if len(rows) == len(self) and (rows == np.arange(len(self))).all():
            return self
        offset = None if self.offset is None else self.offset[rows]
        return Sample(self.values[rows], self.usable[rows], self.covariates[rows], offset)

    def log_factors(self, model: Model, params: Float[np.ndarray, "k n"]) -> np.ndarray | None:
        """What covariates and exposure add to the intercept in each period, if there are any."""
        if not model.linked:
            return None
        effect = np.einsum("cn,nct->nt", model.split(params)[2], self.covariates)
        return effect if self.offset is None else effect + self.offset

    def shift(
        self, model: Model, params: Float[np.ndarray, "k n"], unlearned: Any = False
    ) -> np.ndarray | None:
        """The same, with what a moving level adds, which passes over the `unlearned` periods."""
        if (logs := self.log_factors(model, params)) is None or not model.levels:
            return logs
        return level_terms(model, params, np.where(unlearned, np.nan, self.values), logs)[0]


@dataclass(frozen=True)
class Screening:
    """Which series can be fitted (`Status.OK`), and why the others cannot."""

    status: Int[np.ndarray, " n"]
    message: np.ndarray
    nobs: Int[np.ndarray, " n"]

    def refuse(self, row: int | np.integer, status: Status, message: str) -> None:
        if self.status[row] == Status.OK:
            self.status[row], self.message[row] = status, message


def _place(panel: Panel, position: int) -> str:
    label = "" if panel.time is None else f" ({panel.time.label(position)})"
    return f"at position {position}{label}"


def _fault(value: float) -> str:
    if np.isinf(value):
        return "is infinite"
    if value > MAX_COUNT:
        return f"is above the limit of {MAX_COUNT:,}"
    return "is negative" if value < 0 else "is not a whole number"


def screen_counts(panel: Panel, rows: Rows) -> tuple[Float[np.ndarray, "n time"], Screening]:
    """The series as float32, which holds every allowed count, and all NaN where one is invalid."""
    raw: Real[np.ndarray, "n time"] = panel.block(rows)
    found = Screening(
        np.zeros(len(rows), np.int8), np.full(len(rows), "", object), panel.lengths[rows].copy()
    )
    if panel.problems:
        for row in np.flatnonzero(np.isin(rows, list(panel.problems))):
            found.refuse(row, Status.INVALID, panel.problems[int(rows[row])])
    bad = (raw < 0) | (raw > np.float32(MAX_COUNT))
    if raw.dtype.kind == "f":
        bad |= np.floor(raw) < raw
        found.nobs[:] = np.count_nonzero(raw == raw, axis=1)
    for row in np.flatnonzero(bad.any(1)):
        position = int(bad[row].argmax())
        value = raw[row, position].item()
        text = repr(value).removesuffix(".0")
        found.refuse(row, Status.INVALID, f"{text} {_place(panel, position)} {_fault(value)}")
    values = raw.astype(np.float32)
    values[found.status == Status.INVALID] = np.nan
    return values, found


def _screen_regressors(
    panel: Panel, sample: Sample, names: tuple[str, ...], found: Screening
) -> None:
    for row, column, position in np.argwhere(
        np.isinf(sample.covariates) & (sample.values >= 0)[:, None]
    ):
        found.refuse(row, Status.INVALID, f"{names[column]} is infinite {_place(panel, position)}")
    if sample.offset is not None:
        for row, position in np.argwhere(np.isinf(sample.offset) & (sample.values >= 0)):
            message = f"the exposure {_place(panel, position)} is not a positive, finite number"
            found.refuse(row, Status.INVALID, message)


def _screen_size(panel: Panel, sample: Sample, lags: tuple[int, ...], found: Screening) -> None:
    after, *before = lagged(sample.values, lags)
    survivors = np.minimum(after, reduce(np.add, before))
    too_large = (survivors >= LAG_WIDTHS[-1]) & sample.usable[:, max(lags) :]
    for row in np.flatnonzero(too_large.any(1)):
        position = int(too_large[row].argmax()) + max(lags)
        message = (
            f"{sample.values[row, position]:.0f} {_place(panel, position)} is above the limit of "
            f"{LAG_WIDTHS[-1] - 1:,} for models with several lags"
        )
        found.refuse(row, Status.INVALID, message)


def prepare(
    panel: Panel, rows: Rows, model: Model, given: tuple[int, ...] = ()
) -> tuple[Sample, Screening]:
    """The sample for these series, and which of them can be fitted.

    A period counts only if the counts at the `given` lags are there too, besides the model's:
    that puts models with different lags on the same observations.
    """
    values, found = screen_counts(panel, rows)
    length = values.shape[1]
    needed = tuple({*model.lags, *given})
    usable = np.zeros(values.shape, bool)
    usable[:, max(needed) :] = complete(values, needed)
    covariates = np.empty((len(rows), len(model.covariates), length))
    for column, name in enumerate(model.covariates):
        covariates[:, column] = panel.covariates[name][rows, :length]
        usable &= ~np.isnan(covariates[:, column])
    offset = None
    if model.linked and EXPOSURE in panel.covariates:
        offset = np.log(np.maximum(panel.covariates[EXPOSURE][rows, :length], 0))
        usable &= ~np.isnan(offset)
    sample = Sample(values, usable, covariates, offset)

    _screen_regressors(panel, sample, model.covariates, found)
    if len(model.lags) > 1:
        _screen_size(panel, sample, model.lags, found)
    largest = np.fmax.reduce(values, axis=1, initial=-1)
    constant = (found.nobs > 1) & (largest == np.fmin.reduce(values, axis=1, initial=np.inf))
    for row in np.flatnonzero(constant):
        found.refuse(row, Status.CONSTANT, f"every observed value is {largest[row]:.0f}")
    steps = np.count_nonzero(usable, axis=1)
    for row in np.flatnonzero(steps < model.size):
        message = f"{model.size} parameters need as many complete transitions; it has {steps[row]}"
        found.refuse(row, Status.TOO_SHORT, message)
    return sample, found
