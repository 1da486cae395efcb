"""`Forecast`: whole-number predictive distributions with SciPy's method names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from inarjax.errors import InputError, proportion, whole_number
from inarjax.estimation.estimates import Estimates
from inarjax.models.paths import generator
from inarjax.models.pure_calls import as_floats
from inarjax.models.status import STATUS_NAMES
from inarjax.outputs import writing
from inarjax.outputs.columns import Columns, shaped, with_ids
from inarjax.prediction.continuation import future_covariates, with_newer
from inarjax.prediction.inversion import Table
from inarjax.prediction.outlook import Outlook, parameter_draws
from inarjax.theory.truncation import check_tol

MAX_STEPS = 10_000


def proportions(values: Any, name: str) -> list[float]:
    listed = [values] if np.ndim(values) == 0 else values
    return list(dict.fromkeys(proportion(value, name) for value in listed))


class Forecast:
    """The distribution of each future count, from `Fit.forecast`.

    Results have shape (h,) for one series and (series, h) for a panel; after `total()` the last
    axis is gone. As in SciPy, an array argument broadcasts against that shape. A series that
    cannot be forecast gives NaN, and `message` says why.
    """

    def __init__(self, outlook: Outlook, *, summed: bool = False) -> None:
        self._outlook, self._summed, self._panel = outlook, summed, outlook.estimates.panel
        self._tables, self._mean, self._variance, self._remarks = outlook.distributions(summed)

    def __repr__(self) -> str:
        what = "total over" if self._summed else "each of"
        return f"<Forecast: {len(self._panel):,} series, {what} {self._outlook.steps} steps>"

    def _shaped(self, values: np.ndarray) -> Any:
        values = values[..., 0, :] if self._panel.single else values
        return (values[..., 0] if self._summed else values).copy()[()]

    def _apply(
        self, method: Callable[[Table, np.ndarray], np.ndarray], values: np.ndarray
    ) -> np.ndarray:
        """`values` ends in the axes (series, targets)."""
        result = np.full(values.shape, np.nan)
        for table in self._tables:
            result[..., table.rows, :] = method(table, values[..., table.rows, :])
        return result

    def _evaluate(
        self, method: Callable[[Table, np.ndarray], np.ndarray], value: Any, name: str
    ) -> Any:
        values, own = as_floats(value, name), np.shape(self.mean())
        try:
            full = np.broadcast_shapes(values.shape, own)
            values = np.broadcast_to(values, full).reshape(
                *full[: len(full) - len(own)], *self._mean.shape
            )
        except ValueError:
            raise InputError(
                f"{name} has shape {np.shape(value)}, which does not broadcast against "
                f"{own}; for a grid give it the shape {(np.size(value), *[1] * len(own))}"
            ) from None
        return self._shaped(self._apply(method, values))

    def mean(self) -> Any:
        """The expected count."""
        return self._shaped(self._mean)

    def var(self) -> Any:
        """The variance."""
        return self._shaped(self._variance)

    def std(self) -> Any:
        """The standard deviation."""
        return np.sqrt(self.var())

    def pmf(self, k: ArrayLike) -> Any:
        """P(X = k)."""
        return self._evaluate(Table.probability, k, "k")

    def cdf(self, k: ArrayLike) -> Any:
        """P(X <= k)."""
        return self._evaluate(Table.cdf, k, "k")

    def sf(self, k: ArrayLike) -> Any:
        """P(X > k): the chance of exceeding k."""
        return self._evaluate(Table.sf, k, "k")

    def ppf(self, q: ArrayLike) -> Any:
        """The smallest whole number k with P(X <= k) >= q."""
        proportions(np.unique(as_floats(q, "quantile")).tolist(), "quantile")
        return self._evaluate(Table.ppf, q, "q")

    def median(self) -> Any:
        """`ppf(0.5)`."""
        return self.ppf(0.5)

    def mode(self) -> Any:
        """The most likely count; the smallest, where several tie."""
        return self._shaped(self._apply(lambda table, _: table.mode(), self._mean))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Whole numbers that enclose the count with at least this probability, ends included."""
        outside = (1 - proportion(level, "level")) / 2
        return self.ppf(outside), self.ppf(1 - outside)

    def total(self) -> Forecast:
        """The distribution of the sum over the horizon, with its serial dependence."""
        return self if self._summed else Forecast(self._outlook, summed=True)

    def rvs(self, size: int = 1, *, seed: int | np.random.Generator | None = None) -> Any:
        """`size` sample paths, on a new first axis."""
        able = np.flatnonzero(~np.isnan(self._mean[:, 0]))
        paths = self._outlook.paths(able, whole_number(size, "size", 1), generator(seed))
        return self._shaped(paths.sum(2, keepdims=True) if self._summed else paths)

    def _periods(self) -> np.ndarray:
        steps = np.arange(self._outlook.steps)[-self._mean.shape[1] :]
        positions = self._panel.lengths[:, None] + steps
        return positions if self._panel.time is None else self._panel.time.at(positions)

    @property
    def ds(self) -> Any:
        """The periods forecast, as dates or else as positions; for a total, the last of them."""
        return self._shaped(self._periods())

    def _messages(self) -> np.ndarray:
        messages = np.where(np.isnan(self._mean[:, 0]), self._outlook.estimates.message, "")
        if self._outlook.draws is not None:
            note = f"simulated: averaged over {self._outlook.copies} draws of the parameters"
            messages[~np.isnan(self._mean[:, 0])] = note
        messages[list(self._remarks)] = list(self._remarks.values())
        return messages

    @property
    def status(self) -> Any:
        """The status of each series' fit."""
        return shaped(STATUS_NAMES[self._outlook.estimates.status], self._panel)

    @property
    def message(self) -> Any:
        """Why a series has no forecast, or in what way it is not exact. Otherwise empty."""
        return shaped(self._messages(), self._panel)

    def _table(self, quantiles: Any = (0.5, 0.95), levels: Any = ()) -> Columns:
        series, targets = self._mean.shape
        rows = np.repeat(np.arange(series), targets)
        columns = {
            "ds": self._periods().ravel(),
            "step": np.tile(np.arange(1, self._outlook.steps + 1)[-targets:], series),
            "status": STATUS_NAMES[self._outlook.estimates.status[rows]],
            "message": self._messages()[rows],
            "mean": self._mean.ravel(),
            "var": self._variance.ravel(),
        }
        wanted = {f"q{q:.12g}": q for q in proportions(quantiles, "quantile")}
        for level in proportions(levels, "level"):
            wanted |= {f"lo{level:.12g}": (1 - level) / 2, f"hi{level:.12g}": (1 + level) / 2}
        if wanted:
            grid = np.array(list(wanted.values()))[:, None, None] + np.zeros(self._mean.shape)
            columns |= zip(
                wanted, self._apply(Table.ppf, grid).reshape(len(wanted), -1), strict=True
            )
        return with_ids(columns, self._panel, rows)

    def to_frame(
        self,
        *,
        quantiles: float | Sequence[float] = (0.5, 0.95),
        levels: float | Sequence[float] = (),
    ) -> Any:
        """One row for each series and step, with these quantiles and intervals at these levels."""
        return writing.to_frame(self._table(quantiles, levels), self._panel.frame_kind)


def horizon(h: Any) -> int:
    if (steps := whole_number(h, "h, the horizon,", 1)) > MAX_STEPS:
        raise InputError(f"h, the horizon, is {steps:,}, above the limit of {MAX_STEPS:,}")
    return steps


def make_forecast(
    estimates: Estimates,
    h: int,
    *,
    data: Any = None,
    exog: Any = None,
    exposure: Any = None,
    replications: int = 0,
    seed: int | None = 0,
    tol: float = 1e-12,
    **layout: Any,
) -> Forecast:
    steps, tol, draws = horizon(h), check_tol(tol), None
    if layout and data is None and exog is None:
        raise InputError(f"{', '.join(layout)} describes data= or exog=, and neither was given")
    if data is not None:
        estimates = with_newer(estimates, data, layout)
    future = future_covariates(estimates, steps, exog, exposure, layout)
    if whole_number(replications, "replications", 0):
        draws = parameter_draws(estimates, replications, int(generator(seed).integers(1 << 62)))
    return Forecast(Outlook(estimates, steps, tol, future, draws))
