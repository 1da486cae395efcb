"""Plots of series, forecasts and fits. They need the extra `inarjax[plot]`.

Each function returns a Matplotlib figure, a new one unless `figure` is given. Those that show one
series take its name or position as `series`.
"""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from inarjax.errors import InputError, whole_number
from inarjax.inference.properties import sample_properties
from inarjax.inputs.reading import as_panel
from inarjax.models.status import STATUS_NAMES
from inarjax.outputs.writing import printable
from inarjax.panels.panel import Panel
from inarjax.prediction.checking import correlation
from inarjax.prediction.checking.checks import Diagnostics
from inarjax.prediction.forecasting.forecasts import MAX_STEPS, Forecast, proportions
from inarjax.prediction.monitoring.monitor import Monitor
from inarjax.results import Fit
from inarjax.runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

__all__ = ["diagnostics", "factor", "forecast", "monitor", "overview", "series"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_BLUE, _ORANGE, _GREEN, _RED, _PINK, _INK = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#333333",
)
_STATUS_STYLE = [(_BLUE, "o"), (_ORANGE, "s"), (_GREEN, "^"), (_RED, "X"), (_PINK, "D")]
_ALIKE = 0.02  # alphas this close would be drawn as one line
_SURPRISING = 1e-3
_MOST_LAGS = 10_000  # far more bars than a plot has pixels


def _canvas(figure: Figure | None, height: float, mosaic: str) -> tuple[Figure, dict[str, Axes]]:
    require("plot")
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(9, height)
    figure.set_layout_engine("constrained")
    axes = figure.subplot_mosaic(mosaic)
    for each in axes.values():
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _row(panel: Panel, key: str | int | None) -> int:
    if key is None and len(panel) > 1:
        raise InputError(f"there are {len(panel):,} series: choose one with series=")
    return panel.row_of(0 if key is None else key)


def _periods(panel: Panel, positions: np.ndarray) -> np.ndarray:
    return positions if panel.time is None else panel.time.at(positions)


def _counts(panel: Panel, row: int) -> np.ndarray:
    values = np.asarray(panel.values[row], float)
    return np.where(np.isfinite(values), values, np.nan)


def _draw_counts(
    axes: Axes, panel: Panel, row: int, title: str = "", last: int | None = None
) -> None:
    from matplotlib import ticker

    values = _counts(panel, row)
    periods, shown = _periods(panel, np.arange(len(values))), slice(-last if last else None, None)
    axes.plot(periods[shown], values[shown], ".-", color=_INK, lw=0.8, ms=3, label="observed")
    axes.set_title(printable(panel.name(row)) + title, loc="left", parse_math=False)
    axes.set_ylabel("count")
    axes.yaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))
    _mark_periods(axes, periods)


def _mark_periods(axes: Axes, periods: np.ndarray) -> None:
    from matplotlib import dates, ticker

    if periods.dtype.kind == "M":
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    else:
        axes.xaxis.set_major_locator(
            ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        )


def _draw_correlations(axes: Axes, values: np.ndarray, count: int, label: str) -> None:
    band = 1.96 / np.sqrt(max(count, 1))
    axes.axhspan(-band, band, color=_BLUE, alpha=0.15, lw=0)
    axes.axhline(0, color=_INK, lw=0.6)
    axes.vlines(np.arange(1, len(values)), 0, values[1:], color=_BLUE, lw=2)
    axes.set(xlabel="lag", ylabel=label)
    axes.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def _legend(axes: Axes) -> None:
    axes.legend(
        frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 0.98), fontsize="small"
    )


def _caption(axes: Axes, message: str) -> None:
    if message:
        caption = textwrap.fill(printable(message), 120)
        axes.set_xlabel(caption, loc="left", fontsize="small", parse_math=False)


def series(
    data: Any, series: str | int | None = None, *, nlags: int = 20, figure: Figure | None = None
) -> Figure:
    """A series above its ACF and PACF. `data` is a fit, or anything that `fit` takes."""
    panel = data._estimates.panel if isinstance(data, Fit) else as_panel(data)
    row = _row(panel, series)
    values, nlags = _counts(panel, row)[None], whole_number(nlags, "nlags", 0)
    figure, axes = _canvas(figure, 5.5, "AA;BC")
    _draw_counts(axes["A"], panel, row)
    count = int(np.isfinite(values).sum())
    found = correlation.acf(values, max(min(nlags, count // 2, _MOST_LAGS), 1))
    _draw_correlations(axes["B"], found[0], count, "ACF")
    _draw_correlations(axes["C"], correlation.pacf(found)[0], count, "PACF")
    return figure


def forecast(
    forecast: Forecast,
    series: str | int | None = None,
    *,
    levels: Any = (0.5, 0.8, 0.95),
    history: int = 60,
    figure: Figure | None = None,
) -> Figure:
    """The last `history` counts, then the forecast's mean and its intervals as a fan."""
    panel = forecast._panel
    row = _row(panel, series)
    if forecast._summed:
        raise InputError("a total has no fan: plot the forecast that it came from")
    message = forecast._messages()[row]
    if np.isnan(forecast._mean[row, 0]):
        raise InputError(f"{panel.name(row)!r} has no forecast: {message}")
    history = whole_number(history, "history", 0)
    widest_first = np.sort(proportions(levels, "level"))[::-1]
    # Only this series' quantiles are computed, however large the panel.
    wanted = (1 + np.array([-widest_first, widest_first]))[..., None, None] / 2
    ends = forecast._predictive.take(np.array([row])).ask(
        "ppf", wanted + np.zeros(forecast._mean.shape[1]), total=False
    )[:, :, 0]
    figure, axes = _canvas(figure, 3.4, "A")
    _draw_counts(axes["A"], panel, row, last=history)
    _caption(axes["A"], message)
    around = _periods(panel, panel.lengths[row] + np.arange(-1, forecast._mean.shape[1] + 1))
    exact = around.astype("datetime64[s]") if around.dtype.kind == "M" else around
    edges = exact[:-1] + np.diff(exact) / 2
    for level, low, high, strength in zip(
        widest_first, *ends, np.linspace(0.8, 0.35, len(widest_first)), strict=True
    ):
        # Half a count either way, so that an interval of one whole number is visible.
        low, high = np.maximum(np.r_[low, low[-1]] - 0.5, 0), np.r_[high, high[-1]] + 0.5
        colour = tuple(strength + (1 - strength) * np.array([0, 0.447, 0.698]))
        axes["A"].fill_between(
            edges, low, high, step="post", color=colour, lw=0, label=f"{level:.0%}"
        )
    axes["A"].plot(around[1:-1], forecast._mean[row], ".-", color=_RED, ms=4, label="mean")
    axes["A"].legend(
        frameon=False, ncols=5, loc="lower right", bbox_to_anchor=(1, 0.98), fontsize="small"
    )
    return figure


def factor(fit: Fit, *, h: int = 0, figure: Figure | None = None) -> Figure:
    """The common factor on a log scale; with `h`, also the spread of its paths so far ahead."""
    estimates, steps = fit._estimates, whole_number(h, "h", 0, MAX_STEPS)
    if estimates.factor is None:
        raise InputError("the fit has no common factor: fit a panel with common=True")
    figure, named = _canvas(figure, 3.4, "A")
    axes, logs = named["A"], estimates.factor.logs
    periods = _periods(estimates.panel, np.arange(len(logs) + steps))
    axes.plot(periods[: len(logs)], np.exp(logs), color=_INK, lw=1.2, label="estimated")
    if steps:
        paths = estimates.factor.paths(estimates.spec.regressors, estimates.panel.time, steps, 0)
        paths, ahead = np.exp(np.vstack([0 * paths[0] + logs[-1], paths])), periods[-steps - 1 :]
        for level, strength in ((0.95, 0.2), (0.5, 0.4)):
            ends = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=1)
            axes.fill_between(ahead, *ends, color=_BLUE, alpha=strength, lw=0, label=f"{level:.0%}")
        axes.plot(ahead, np.median(paths, 1), color=_RED, lw=1.2, label="median")
        _legend(axes)
    axes.set_title("Common factor", loc="left")
    axes.set(ylabel="factor", yscale="log")
    _plain_log_ticks(axes.yaxis)
    _mark_periods(axes, periods)
    return figure


def diagnostics(
    fit: Fit, series: str | int | None = None, *, figure: Figure | None = None
) -> Figure:
    """Fitted values with surprising counts ringed, Pearson residuals, their ACF, and the PIT."""
    one = fit[_row(fit._estimates.panel, series)]
    checks, panel = Diagnostics(one._estimates), one._estimates.panel
    residuals = checks.resid_pearson
    if not (count := int(np.isfinite(residuals).sum())):
        raise InputError(f"{one.series!r} has no fitted model to check: {one.message}")
    figure, axes = _canvas(figure, 7, "AA;BB;CD")
    periods = _periods(panel, np.arange(len(residuals)))
    _draw_counts(axes["A"], panel, 0, f": {one.family}, {one.status}")
    axes["A"].plot(periods, checks.fittedvalues, color=_BLUE, lw=1.2, label="fitted")
    if (rare := checks.tail_probability < _SURPRISING).any():
        ring = {"facecolors": "none", "edgecolors": _RED, "label": f"tail < {_SURPRISING:g}"}
        axes["A"].scatter(periods[rare], panel.values[0][rare], 70, **ring)  # type: ignore[arg-type]
    _legend(axes["A"])
    axes["B"].sharex(axes["A"])
    axes["B"].axhspan(-2, 2, color=_BLUE, alpha=0.15, lw=0)
    axes["B"].plot(periods, residuals, ".", color=_INK, ms=4)
    axes["B"].set_ylabel("Pearson residual")
    _draw_correlations(axes["C"], checks.acf(max(min(20, count // 2), 1)), count, "residual ACF")
    axes["D"].bar(np.arange(10) / 10, checks.pit(10), 0.1, align="edge", color=_BLUE, ec="white")
    axes["D"].axhline(1, color=_INK, lw=0.8, ls="--")
    axes["D"].set(xlabel="PIT", ylabel="density")
    return figure


def monitor(
    monitor: Monitor,
    series: str | int | None = None,
    *,
    history: int = 60,
    figure: Figure | None = None,
) -> Figure:
    """The newer counts with their thresholds and alarms, above the CUSUM.

    The last `history` fitted counts come before them, on grey.
    """
    panel, found = monitor._panel, monitor._found
    row, history = _row(panel, series), whole_number(history, "history", 0)
    if np.isnan(found.tail[row]).all():
        reason = monitor._messages[row] or "it has no newer count"
        raise InputError(f"{panel.name(row)!r} is not monitored: {reason}")
    start, end = monitor._start[row], panel.lengths[row]
    periods, own = _periods(panel, np.arange(start, end)), np.s_[row, : end - start]
    figure, axes = _canvas(figure, 5, "A;A;B")
    above, below, limit = axes["A"], axes["B"], monitor._limits[row]
    _draw_counts(above, panel, row, last=end - start + history)
    if history and start:
        fitted = _periods(panel, np.array([max(start - history, 0), start - 1]))
        above.axvspan(*fitted, color=_INK, alpha=0.07, lw=0)
    above.plot(periods, found.mean[own], ".-", color=_BLUE, lw=1.2, ms=2, label="expected")
    steps = {"drawstyle": "steps-mid", "marker": "_", "ms": 3, "lw": 1.2}
    above.plot(periods, found.threshold[own], color=_ORANGE, label="threshold", **steps)  # type: ignore[arg-type]
    below.sharex(above)
    # One large count would flatten the rest, so the statistic is cut off.
    top = 2 * limit if limit > 0 else 1
    cusum = np.minimum(monitor._cusum[own], top)
    below.plot(periods, cusum, ".-", color=_INK, lw=0.8, ms=3)
    below.axhline(limit, color=_ORANGE, lw=1.2)
    label = "CUSUM, capped" if (monitor._cusum[own] > top).any() else "CUSUM"
    below.set(ylabel=label, ylim=(-0.05 * top, 1.1 * top))
    for each, alarm, values in (
        (above, monitor._alarm[own], monitor._counts[own]),
        (below, monitor._cusum_alarm[own], cusum),
    ):
        each.scatter(periods[alarm], values[alarm], 28, _RED, marker="^", label="alarm", zorder=3)
    _legend(above)
    _caption(below, monitor._messages[row])
    return figure


def _plain_log_ticks(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    digits = "" if high / low >= 300 else "25" if high / low > 5 else "123456789"
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in digits else "")


def overview(fit: Fit, *, figure: Figure | None = None) -> Figure:
    """Each series' alpha against its sample dispersion index, marked by status.

    Where the alphas are pooled or nearly all alike, the sample mean takes their place.
    """
    estimates = fit._estimates
    figure, named = _canvas(figure, 4.5, "A")
    axes, lags = named["A"], len(estimates.spec.models[0].lags)
    alpha = estimates.params[:, :lags].sum(1)
    sample = sample_properties(estimates.panel)
    dispersion = sample["dispersion_index"]
    shown = np.isfinite(alpha) & (dispersion > 0)
    ends = np.quantile(alpha[shown], [0.1, 0.9]) if shown.sum() > 1 else np.arange(2)
    unlike = not (estimates.spec.pool or estimates.spec.models[0].general)
    alike = shown.any() and not (unlike and np.ptp(ends) >= _ALIKE)
    across = sample["mean"] if alike else alpha
    size = 30 if len(fit) < 300 else 9
    for status, (colour, marker) in enumerate(_STATUS_STYLE):
        if (own := shown & (estimates.status == status)).any():
            label = f"{STATUS_NAMES[status]} ({own.sum():,})"
            axes.scatter(
                across[own],
                dispersion[own],
                size,
                colour,
                marker=marker,
                alpha=0.6,
                lw=0,
                label=label,
            )
    axes.axhline(1, color=_INK, lw=0.8, ls="--")
    title = "alpha" if lags == 1 else "sum of the alphas"
    if alike:
        title = f"mean count (median {title}: {np.median(alpha[shown]):.2g})"
    axes.set(xlabel=title, ylabel="variance / mean", yscale="log")
    _plain_log_ticks(axes.yaxis)
    if alike:
        axes.set_xscale("log")
        _plain_log_ticks(axes.xaxis)
    left_out = f" ({(~shown).sum():,} not shown)" if not shown.all() else ""
    axes.set_title(f"{len(fit):,} series{left_out}", loc="left")
    if shown.any():
        _legend(axes)
    return figure
