"""A block of series made ready for one model: screened, with the steps that count."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Bool, Float, Int, Real

from inarjax.likelihood.past_shifts import past_shifts
from inarjax.likelihood.several_lags import LAG_WIDTHS
from inarjax.likelihood.transitions import complete, lagged
from inarjax.models.general_paths import Course
from inarjax.models.model import Model
from inarjax.models.open_periods import Skipped, distances, max_distance, shifted, skipped_periods
from inarjax.models.status import Status
from inarjax.numerics.lanes import Array, namespace
from inarjax.panels.panel import CENSORED, EXPOSURE, FACTOR, Panel
from inarjax.runtime.padding import padded, padded_size
from inarjax.runtime.schedule import Rows, current_device

MAX_COUNT = 10_000_000
# The general objective sums over every number of survivors: with one lag, and with their square.
_MOST_SUMMED = 1 << 16, 1 << 8


def padded_shape(series: int, periods: int) -> tuple[int, int]:
    """An empty series is never visited, but a missing period is: so there are more lengths."""
    return padded_size(series, 2, multiple_of=8), padded_size(periods, 8, multiple_of=8)


@register_dataclass
@dataclass(frozen=True)
class Sample:
    """Counts, NaN where missing, with what a model needs to explain them.

    Attributes:
        usable: The periods whose count is explained.
        covariates: The first of the model's covariates. `common` are the rest.
        offset: The log of the exposure.
        common: Covariates that are the same for every series, stored once.
        states: The counts with each closed period passing on the one before it, if there is any.
        weights: A factor on each period's log-probability.
        skipped: The closed periods that consecutive lags pass over, if any.
        censored: Where the true count was at least the one seen, if the filter is to allow for it.
    """

    values: Float[Array, "n time"]
    usable: Bool[Array, "n time"]
    covariates: Float[Array, "n own time"]
    offset: Float[Array, "n time"] | None = None
    common: Float[Array, "common time"] | None = None
    states: Float[Array, "n time"] | None = None
    weights: Float[Array, "n time"] | None = None
    skipped: Skipped | None = None
    censored: Bool[Array, "n time"] | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def lag_counts(self) -> Float[Array, "n time"]:
        """The counts as later periods' thinning sees them."""
        return self.values if self.states is None else self.states

    def lagged(self, lags: tuple[int, ...]) -> list[Float[Array, "n steps"]]:
        """Each count from max(lags) on, then the counts that its lags thin."""
        return lagged(self.lag_counts, lags, self.skipped)

    def thinned(self, lags: tuple[int, ...]) -> list[Float[Array, "n time"]]:
        """The count that each lag thins in each period. The first max(lags) are arbitrary."""
        return [shifted(self.lag_counts, each) for each in distances(lags, self.skipped)]

    @property
    def columns(self) -> list[Float[Array, "#n time"]]:
        """Every covariate."""
        common = [] if self.common is None else self.common[:, None]
        return [*self.covariates.swapaxes(0, 1), *common]

    def design(self, compact: bool = False) -> Float[Array, "#n covariates time"]:
        """Every covariate in one array. If `compact` and all are common, it has one row."""
        if self.common is None:
            return self.covariates
        if compact and not self.covariates.shape[1]:
            return self.common[None]
        xp = namespace(self.common)
        common = xp.broadcast_to(self.common, (len(self), *self.common.shape))
        return xp.concatenate([self.covariates, common], 1)

    def take(self, rows: Rows) -> Sample:
        if namespace(rows) is np and np.array_equal(rows, np.arange(len(self))):
            return self
        own = jax.tree.map(
            lambda array: namespace(array, rows).take(array, rows, 0, mode="clip"),
            replace(self, common=None),
        )
        return replace(own, common=self.common)

    def since(self, first: int) -> Sample:
        """Without the earlier periods. The first that are left may lack their lags."""
        return jax.tree.map(lambda array: array[..., max(first, 0) :], self)

    def without(self, stand_ins: Float[np.ndarray, "n time"]) -> Sample:
        """A count with a stand-in is neither explained nor learnt from, and later lags see that."""
        kept = np.isnan(stand_ins + self.values)
        if kept.all():
            return self
        values = np.where(kept, self.values, np.nan)
        states = np.where(kept, self.lag_counts, stand_ins).astype(values.dtype)
        return replace(self, values=values, states=states, usable=self.usable & kept)

    def course(self) -> Course:
        """For a general model."""
        offset = np.zeros(self.values.shape) if self.offset is None else self.offset
        return Course(self.lag_counts, self.values >= 0, self.design(), offset)

    def on_device(self, compact: bool = False) -> Sample:
        """Padded to a `padded_shape`, with missing periods and empty series.

        If `compact`, an offset that all series share has one row, which `take` gives to each.
        """
        series, periods = padded_shape(*self.values.shape)
        once = {"common": self.common}
        if compact and isinstance(self.offset, np.ndarray) and not self.offset.strides[0]:
            once["offset"] = self.offset[:1]
        own = replace(self, **dict.fromkeys(once))
        whole = jax.tree.map(lambda array: padded(array, {0: series, -1: periods}), own)
        whole = replace(whole, **jax.tree.map(lambda array: padded(array, {-1: periods}), once))
        return jax.device_put(whole, current_device(), may_alias=True)

    def for_model(self, model: Model) -> Sample:
        """Without its covariates, for a nested model that has none."""
        if model.covariates:
            return self
        return replace(self, covariates=self.covariates[:, :0], common=None)

    def log_factors(self, model: Model, params: Float[np.ndarray, "k n"]) -> np.ndarray | None:
        """What covariates and exposure add to the intercept in each period, if anything does."""
        if not model.predictor.varies:
            return None
        offset = np.zeros(self.values.shape) if self.offset is None else self.offset
        return model.predictor.log_factors(params[..., None], self.columns, offset)

    def shift(
        self, model: Model, params: Float[np.ndarray, "k n"], unlearned: Any = False
    ) -> np.ndarray | None:
        """The same, with what a moving level adds, which passes over the `unlearned` periods."""
        counts = np.where(unlearned, np.nan, self.values)
        return past_shifts(model, params, counts, self.log_factors(model, params))


@dataclass(frozen=True)
class Screening:
    """Which series can be fitted (`Status.OK`), and why the others cannot."""

    status: Int[np.ndarray, " n"]
    message: np.ndarray
    nobs: Int[np.ndarray, " n"]

    def refuse(self, row: int | np.integer, status: Status, message: str) -> None:
        if self.status[row] == Status.OK:
            self.status[row], self.message[row] = status, message


def place_of(panel: Panel, position: int) -> str:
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
    low, high = (ends.reduce(raw, 1, initial=0).astype(float) for ends in (np.fmin, np.fmax))
    wrong = (low < 0) | (high > MAX_COUNT)
    if raw.dtype.kind == "f":
        wrong |= (np.floor(raw) < raw).any(1)
        found.nobs[:] = np.count_nonzero(raw == raw, axis=1)
    for row in np.flatnonzero(wrong):
        counts = raw[row] * np.ones(1, np.float64)
        bad = (counts < 0) | (counts > MAX_COUNT) | (np.floor(counts) < counts)
        position = int(bad.argmax())
        value = raw[row, position].item()
        text = repr(value).removesuffix(".0")
        found.refuse(row, Status.INVALID, f"{text} {place_of(panel, position)} {_fault(value)}")
    values = raw.astype(np.float32)
    values[found.status == Status.INVALID] = np.nan
    return values, found


def _screen_regressors(
    panel: Panel, sample: Sample, names: tuple[str, ...], found: Screening
) -> None:
    for name, column in zip(names, sample.columns, strict=True):
        if (infinite := np.isinf(column)).any():
            for row, position in np.argwhere(infinite & (sample.values >= 0)):
                found.refuse(row, Status.INVALID, f"{name} is infinite {place_of(panel, position)}")
    if sample.offset is not None:
        for row, position in np.argwhere(np.isinf(sample.offset) & (sample.values >= 0)):
            message = f"the exposure {place_of(panel, position)} is not a positive, finite number"
            found.refuse(row, Status.INVALID, message)


def survivor_limit(model: Model) -> float:
    """A transition must have fewer. One lag of a tuned model has no limit."""
    if model.general:
        return _MOST_SUMMED[len(model.lags) > 1]
    return LAG_WIDTHS[-1] if len(model.lags) > 1 else np.inf


def _screen_size(panel: Panel, sample: Sample, model: Model, found: Screening) -> None:
    if (limit := survivor_limit(model)) == np.inf:
        return
    survivors = model.most_survivors(sample.thinned(model.lags), sample.values)
    too_large = (survivors >= limit) & sample.usable
    kinds = ["several lags"] * (len(model.lags) > 1) + ["vary or a predictor"] * model.general
    for row in np.flatnonzero(too_large.any(1)):
        position = int(too_large[row].argmax())
        message = (
            f"{sample.values[row, position]:.0f} {place_of(panel, position)} is above the limit of "
            f"{limit - 1:,} for models with {' and '.join(kinds)}"
        )
        found.refuse(row, Status.INVALID, message + ": lags=0 has none" * model.general)


def censored_cells(
    panel: Panel, rows: Rows, values: Float[np.ndarray, "n time"]
) -> Bool[np.ndarray, "n time"] | None:
    """Among the counts `values` of these series; None if there is none."""
    if CENSORED not in panel.covariates:
        return None
    cells = (panel.covariates[CENSORED][rows, : values.shape[1]] == 1) & (values == values)
    return cells if cells.any() else None


def _screen_censored(sample: Sample, model: Model, found: Screening) -> None:
    assert sample.censored is not None
    exact = (sample.usable & ~sample.censored).sum(1)
    for row in np.flatnonzero((exact < model.size) & sample.censored.any(1)):
        message = f"{model.size} parameters need as many counts that are not censored"
        found.refuse(row, Status.TOO_SHORT, f"{message}; it has {exact[row]} to explain")


def carried_over(
    values: Float[np.ndarray, "n time"], closed: Bool[np.ndarray, "n time"]
) -> Float[np.ndarray, "n time"]:
    """The counts, with that of the last open period in each closed one."""
    last_open = np.maximum.accumulate(np.arange(values.shape[1]) * ~closed, axis=1)
    return np.take_along_axis(values, last_open, 1)


def _covariates(panel: Panel, rows: Rows, names: tuple[str, ...], length: int) -> dict[str, Any]:
    """A sample's `covariates` and `common`."""
    matrices = [panel.covariates[name][:, :length] for name in names]
    count = len(names)
    while count and matrices[count - 1].strides[0] == 0:
        count -= 1
    own = np.empty((len(rows), count, length))
    for column in range(count):
        own[:, column] = matrices[column][rows]
    common = [matrix[0] for matrix in matrices[count:]]
    return {"covariates": own, "common": np.array(common, float) if common else None}


def prepare(
    panel: Panel, rows: Rows, model: Model, given: tuple[int, ...] = ()
) -> tuple[Sample, Screening]:
    """The sample for these series, and which of them can be fitted.

    A period counts only if the counts at the `given` lags are there too, besides the model's:
    that puts models with different lags on the same observations.
    """
    values, found = screen_counts(panel, rows)
    length = values.shape[1]
    censored = censored_cells(panel, rows, values)
    if censored is not None and not model.filterable:  # "at least 0" says nothing to impute from
        empty_shelves = censored & (values == 0)
        values[empty_shelves], censored[empty_shelves] = np.nan, False
        found.nobs[:] -= empty_shelves.sum(1)
    needed = tuple({*model.required, *given})
    first = max(needed, default=0)
    states = offset = skipped = None
    if model.pauses and panel._closed is not None:
        closed = panel._closed[rows, :length]
        states = carried_over(values, closed)
        skipped = skipped_periods(needed, closed) if model.skips else None
    usable = values == values
    usable[:, :first] = False
    usable[:, first:] &= complete(values if states is None else states, needed, skipped)
    if skipped is not None:
        usable &= max_distance(needed, skipped) <= np.arange(length)
    if censored is not None and model.filterable and model.lags:
        exact = (values == values) & ~censored
        usable &= exact.cumsum(1) > exact  # the filter starts from an exact count
    if model.predictor.varies and EXPOSURE in panel.covariates:
        offset = np.log(np.maximum(panel.covariates[EXPOSURE][rows, :length], 0))
        usable &= ~np.isnan(offset)
    if FACTOR in panel.covariates:
        common = np.log(panel.covariates[FACTOR][:1, :length])
        offset = np.broadcast_to(common if offset is None else common + offset, values.shape)
    regressors = _covariates(panel, rows, model.covariates, length)
    sample = Sample(values, usable, offset=offset, states=states, skipped=skipped, **regressors)
    sample = replace(sample, censored=censored)
    for column in sample.columns:
        usable &= ~np.isnan(column)

    _screen_regressors(panel, sample, model.covariates, found)
    _screen_size(panel, sample, model, found)
    largest = np.fmax.reduce(values, axis=1, initial=-1)
    constant = (found.nobs > 1) & (largest == np.fmin.reduce(values, axis=1, initial=np.inf))
    if censored is not None:
        constant &= ~censored.any(1) | (largest == 0)
        _screen_censored(sample, model, found)
    for row in np.flatnonzero(constant):
        found.refuse(row, Status.CONSTANT, f"every observed value is {largest[row]:.0f}")
    steps = np.count_nonzero(usable, axis=1)
    for row in np.flatnonzero(steps < model.size):
        message = f"{model.size} parameters need as many complete transitions; it has {steps[row]}"
        found.refuse(row, Status.TOO_SHORT, message)
    return sample, found
