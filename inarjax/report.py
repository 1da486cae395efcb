"""One self-contained HTML page about a fit."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from itertools import count
from typing import Any

import numpy as np

from inarjax import __version__, plot
from inarjax.errors import FitWarning, InputError
from inarjax.estimation.estimates import Estimates
from inarjax.inference.properties import sample_properties
from inarjax.inference.summary import TextTable, model_notes, panel_tables
from inarjax.models.status import Status, tally
from inarjax.outputs.writing import printable
from inarjax.prediction.checking.checks import Diagnostics
from inarjax.prediction.forecasting.forecast_inputs import forecast_inputs
from inarjax.prediction.forecasting.forecasts import Forecast, forecast_from
from inarjax.prediction.monitoring.monitor import Monitor
from inarjax.results import Fit
from inarjax.runtime.extras import require

_LISTED = 200
_FALSE_ALARMS = 0.05

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums;
        display: block; overflow: auto; max-height: 32rem }
th, td { padding: .25rem .75rem; border-bottom: 1px solid #ddd; vertical-align: top }
th { position: sticky; top: 0; background: #f3f5f7 }
img { max-width: 100% }
h2 { margin-top: 2.5rem }
"""


def _text(tag: str, text: str) -> str:
    return f"<{tag}>{escape(printable(text))}</{tag}>"


def _image(draw: Callable[..., Any], description: str) -> str:
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # The heading above a plot has the name in full, whatever fonts Matplotlib has.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.simplefilter("ignore", FitWarning)  # the whole panel's checks have warned
        draw(figure=Figure()).savefig(buffer, format="png", dpi=105, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(printable(description))}" src="data:image/png;base64,{data}">'


def _forecast(estimates: Estimates, h: int) -> Forecast | None:
    """Without a warning, as the page says it all; None if it would need future covariates."""
    try:
        future = forecast_inputs(estimates, h, {})[1]
    except InputError:
        return None
    return forecast_from(estimates, h, future)


def _concerns(estimates: Estimates, h: int) -> dict[int, str]:
    """Rows that need attention and why, the most pressing first."""
    checks = Diagnostics(estimates)
    found: dict[int, list[str]] = {}

    def note(rows: np.ndarray, urgency: np.ndarray, reason: Callable[[int], str]) -> None:
        for row in np.flatnonzero(rows)[np.argsort(urgency[rows], kind="stable")].tolist():
            found.setdefault(row, []).append(reason(row))

    failed = (estimates.status >= Status.NOT_CONVERGED) & (estimates.status != Status.CONSTANT)
    note(failed, -estimates.status, lambda row: estimates.message[row])
    if (ahead := _forecast(estimates, h)) is not None:
        doubtful, messages = np.zeros_like(failed), ahead._messages()
        doubtful[list(set().union(*ahead._concerns().values()))] = True
        growth = np.nan_to_num(ahead._mean[:, -1], nan=np.inf)
        note(doubtful & ~failed, -growth, lambda row: f"its forecast is doubtful: {messages[row]}")

    tails = np.nan_to_num(checks._scores["tail"], nan=1)
    lowest, where = tails.min(1), tails.argmin(1)

    def surprise(row: int) -> str:
        time, at = estimates.panel.time, int(where[row])
        when = f"at position {at}" if time is None else f"in {time.label(at)}"
        value = estimates.panel.values[row][at]
        return f"the count {value:.0f} {when} has tail probability {lowest[row]:.1g}"

    # Over all the panel's observations, one false alarm has a chance of at most 5%.
    note(lowest * estimates.nobs.sum() < _FALSE_ALARMS, lowest, surprise)
    adjusted = np.atleast_1d(checks.ljung_box().pvalue_fdr)
    # The residuals of a series that never changes are only its fitted values.
    varies = sample_properties(estimates.panel)["dispersion_index"] > 0
    note(
        (adjusted < _FALSE_ALARMS) & varies,
        adjusted,
        lambda row: f"the residuals are correlated (adjusted p = {adjusted[row]:.1g})",
    )
    return {row: "; ".join(reasons) for row, reasons in found.items()}


def _series_section(one: Fit, concern: str, h: int) -> list[str]:
    parts = [_text("h3", one.series), _text("p", concern)]
    parts.append(one.summary()._tables[1].html())
    parts.append(_image(partial(plot.diagnostics, one), f"Checks for {one.series}"))
    ahead = _forecast(one._estimates, h)
    if ahead is not None and not np.isnan(ahead.mean()[0]):
        parts.append(_image(partial(plot.forecast, ahead), f"Forecast for {one.series}"))
    return parts


def _alarms_section(monitor: Monitor, plots: int) -> list[str]:
    """The least probable counts first, and among equals those furthest above their threshold."""
    found, asked, panel = monitor._found, monitor._sensitivity, monitor._panel
    rows, steps = np.nonzero(monitor._alarm | monitor._cusum_alarm)
    excess = (monitor._counts / (found.threshold + 1))[rows, steps]
    order = np.lexsort((-excess, found.tail[rows, steps]))
    rows, steps, adjusted = rows[order], steps[order], monitor._adjusted

    def line(cell: tuple[int, int]) -> tuple[str, ...]:
        at = int(monitor._start[cell[0]] + cell[1])
        kinds = {"count": monitor._alarm[cell], "CUSUM": monitor._cusum_alarm[cell]}
        return (
            panel.name(cell[0]),
            str(at) if panel.time is None else panel.time.label(at),
            ", ".join(kind for kind, raised in kinds.items() if raised),
            f"{monitor._counts[cell]:,.0f}",
            f"{found.mean[cell]:,.2f}",
            f"{found.threshold[cell]:,.0f}",
            f"{found.tail[cell]:.1g}",
            f"{adjusted[cell]:.1g}",
        )

    body = [_text("h2", f"Alarms ({len(rows):,})")]
    body.append(
        _text(
            "p",
            f"{monitor._tally()}. A count above its threshold has a tail probability of at most "
            f"{asked.false_alarm_rate:g}. The CUSUM looks for a lasting rise, with a false alarm "
            f"once in about {asked.run_length:,.0f} periods of a series.",
        )
    )
    if unscored := np.count_nonzero(np.isnan(found.tail) > np.isnan(monitor._counts)):
        body.append(_text("p", f"{unscored:,} newer counts could not be scored."))
    if len(rows):
        header = "series", "period", "alarm", "count", "expected", "threshold", "tail", "FDR"
        cells = zip(rows[:_LISTED].tolist(), steps.tolist(), strict=False)
        body.append(TextTable(list(map(line, cells)), header, (0, 1, 2)).html())
    if len(rows) > _LISTED:
        body.append(_text("p", f"The strongest {_LISTED} are listed."))
    for row in list(dict.fromkeys(rows.tolist()))[:plots]:
        body.append(_text("h3", name := panel.name(row)))
        body.append(_image(partial(plot.monitor, monitor, row), f"Alarms for {name}"))
    return body


def render_report(
    fit: Fit,
    title: str,
    notes: Sequence[str],
    h: int,
    plots: int,
    progress: Callable[[int, int], None] | None = None,
    monitor: Monitor | None = None,
) -> str:
    """`progress` is told (done, total) of the checks, the overview and each series' section."""
    require("plot")
    fitted = {row for _, rows_, _ in fit._estimates.groups() for row in rows_.tolist()}
    stages = count()

    def advance() -> None:
        if progress:
            progress(next(stages), 2 + min(plots, len(fitted)))

    advance()
    concerns, statuses = _concerns(fit._estimates, h), np.atleast_1d(fit.status)
    advance()
    body = [_text("h1", title), _text("p", tally(fit._estimates.status))]
    body.append(_text("p", " ".join([*notes, *model_notes(fit._estimates.spec)])))
    if monitor is not None:
        body += _alarms_section(monitor, plots)
    body.append(_text("h2", "Overview"))
    body += [table.html() for table in panel_tables(fit._estimates)]
    body.append(_image(partial(plot.overview, fit), "The dispersion of each series, by status"))
    if fit.factor is not None:
        body.append(_image(partial(plot.factor, fit, h=h), "The common factor and its forecast"))
    advance()

    body.append(_text("h2", f"Series that need attention ({len(concerns):,})"))
    body.append(
        _text(
            "p",
            "These could not be fitted, or have a doubtful forecast, a count far above what their "
            "model allows, or correlated residuals. A maximum on an edge (boundary) is usual and "
            "is not listed.",
        )
    )
    listed = list(concerns)[:_LISTED]
    if rows := [(fit._estimates.panel.name(r), statuses[r], concerns[r]) for r in listed]:
        body.append(TextTable(rows, ("series", "status", "why"), (0, 1, 2)).html())
    if len(concerns) > _LISTED:
        body.append(_text("p", f"The {_LISTED} most pressing are listed."))

    shown = [row for row in dict.fromkeys([*concerns, *range(len(fit))]) if row in fitted][:plots]
    if shown:
        body.append(_text("h2", "Series in detail"))
    for row in shown:
        body += _series_section(fit[row], concerns.get(row, "No concern."), h)
        advance()
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_text('title', title)}<style>{_STYLE}</style></head><body>{''.join(body)}"
        f"{_text('footer', f'Made by inarjax {__version__}.')}</body></html>\n"
    )
