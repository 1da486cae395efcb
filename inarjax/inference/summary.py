"""A fit in a few small tables, as text and as HTML."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import scipy

from inarjax.estimation.estimates import Estimates
from inarjax.estimation.specification import Specification
from inarjax.inference.intervals import confidence_intervals
from inarjax.models.general import GeneralModel
from inarjax.models.links import link_name
from inarjax.models.status import STATUS_NAMES, Status
from inarjax.outputs.columns import family_names
from inarjax.outputs.writing import printable
from inarjax.thinnings import DEFAULT

_METHODS = {"cml": "Conditional ML", "ml": "Full ML", "yw": "Yule-Walker", "cls": "Conditional LS"}
_SHOWN = 10
_OF_THE_FACTOR = {
    "spread": "standard deviation of a period's shock to its log",
    "growth": "share of the last change that goes on",
    "growth2": "share of the change before that",
    "pull": "toward its mean of the last few periods",
    "pull2": "toward its mean of the last few dozen",
    "reversion": "toward 0",
    "drift": "added in each period",
    "seasonal": "share of its paths that have a season",
    "passing": "standard deviation of a shock that lasts one period",
    "power": "of it by which excess dispersion grows",
}


@dataclass(frozen=True)
class TextTable:
    """Rows of text. `text_columns` are aligned left and the others right."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    text_columns: tuple[int, ...] = (0,)

    def lines(self) -> list[str]:
        rows = [list(map(printable, row)) for row in filter(None, [self.header, *self.rows])]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(width) if at in self.text_columns else cell.rjust(width)
                for at, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in rows
        ]
        return [lines[0], "-" * max(map(len, lines)), *lines[1:]] if self.header else lines

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            sides = ("left" if at in self.text_columns else "right" for at in range(len(cells)))
            parts = (
                f'<{tag} style="text-align:{side}">{escape(printable(cell))}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        head = f"<thead>{row(self.header, 'th')}</thead>" if self.header else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        return f"<table>{head}<tbody>{body}</tbody></table>"


class Summary:
    """Print it, or leave it as the last line of a notebook cell."""

    def __init__(self, title: str, tables: Sequence[TextTable], notes: Sequence[str]) -> None:
        self._title, self._tables, self._notes = title, tables, notes

    def as_text(self) -> str:
        """Plain text."""
        blocks = [table.lines() for table in self._tables]
        rule = "=" * max(len(line) for block in blocks for line in block)
        body = [line for block in blocks for line in (*block, rule)]
        return "\n".join(
            [self._title.center(len(rule)).rstrip(), rule, *body, *map(printable, self._notes)]
        )

    def as_html(self) -> str:
        """An HTML fragment."""
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes)
        tables = "".join(table.html() for table in self._tables)
        return f"<div><strong>{escape(self._title)}</strong>{tables}{notes}</div>"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def number(value: float) -> str:
    if np.isnan(value):
        return "nan"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.3e}"


def _heading(estimates: Estimates, *pairs: tuple[str, str]) -> TextTable:
    spec = estimates.spec
    cells = [*pairs, ("Method:", _METHODS[spec.method]), ("Covariance Type:", spec.cov_label)]
    half = len(cells) // 2
    return TextTable(
        [(*a, *b) for a, b in zip(cells[:half], cells[half:], strict=True)], None, (0, 2)
    )


def _one_series(estimates: Estimates, alpha: float) -> tuple[list[TextTable], list[str]]:
    model = estimates.spec.models[estimates.choice[0]]
    heading = _heading(
        estimates,
        ("Dep. Variable:", estimates.panel.name(0)),
        ("Family:", family_names(estimates)[0]),
        ("Lags:", ", ".join(map(str, model.lags or [0]))),
        ("Status:", STATUS_NAMES[estimates.status[0]]),
        ("No. Observations:", str(estimates.nobs[0])),
        ("Log-Likelihood:", f"{estimates.llf[0]:.3f}"),
        ("AIC:", f"{estimates.criterion('aic')[0]:.2f}"),
        ("BIC:", f"{estimates.criterion('bic')[0]:.2f}"),
    )
    ends, rows = confidence_intervals(estimates, alpha, "wald")[0], []
    unused = _unused_terms(estimates)
    for name, at in zip(model.names, estimates.spec.columns(model), strict=True):
        if name in unused:
            continue
        value, error = estimates.params[0, at], estimates.bse[0, at]
        z = value / error if error > 0 else np.nan
        tests = f"{z:.3f}", f"{2 * scipy.special.ndtr(-abs(z)):.3f}"
        rows.append((name, number(value), number(error), *tests, *map(number, ends[at])))
    header = ("", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
    notes = [estimates.message[0]] if estimates.message[0] else []
    notes += ["The terms that pooling has no use for are not listed."] * bool(unused)
    return [heading, TextTable(rows, header), *_common_tables(estimates)], notes


def _unused_terms(estimates: Estimates) -> set[str]:
    """The parameters of the seasonal terms and levels that pooling has dropped."""
    seasonal = {f"beta_{name}" for name in estimates.spec.regressors.seasonal_bands}
    common = estimates.common.items()
    zero = {name for name, (value, _, spread) in common if not value and not spread}
    levels = [
        name.removesuffix("weight") for name in zero if re.fullmatch(r"level\d*_weight", name)
    ]
    return zero & seasonal | {level + part for level in levels for part in ("weight", "discount")}


def _common_tables(estimates: Estimates) -> list[TextTable]:
    """What the series share."""
    unused = _unused_terms(estimates)
    rows = [
        (name, number(value), number(error), number(spread) if spread else "shared")
        for name, (value, error, spread) in estimates.common.items()
        if name not in unused
    ]
    tables = [TextTable(rows, ("for the panel", "coef", "std err", "spread"))] if rows else []
    if estimates.factor is not None:
        rows_of_factor = [
            (name, number(value), _OF_THE_FACTOR[name])
            for name, value in estimates.factor.described().items()
            if name != "seasonal" or estimates.spec.regressors.seasons
        ]
        tables.append(TextTable(rows_of_factor, ("common factor", "coef", ""), (0, 2)))
    return tables


def panel_tables(estimates: Estimates) -> list[TextTable]:
    """Counts by status and family, and the spread of each parameter's estimates."""
    families, names = family_names(estimates), estimates.spec.names
    present = np.unique(estimates.status)
    counts, spread = [], []
    # Any value would do for a parameter that is not identified, however absurd.
    arbitrary = (estimates.status == Status.UNIDENTIFIED)[:, None] & np.isnan(estimates.bse)
    identified = np.where(arbitrary & bool(estimates.spec.regressors), np.nan, estimates.params)
    for family in dict.fromkeys(families):
        own = families == family
        tallies = np.bincount(estimates.status[own], minlength=len(Status))[present]
        counts.append((family, *(f"{count:,}" for count in tallies)))
        for name, values in zip(names, identified[own].T, strict=True):
            differs = name not in estimates.common or estimates.common[name][2]
            if differs and len(known := values[np.isfinite(values)]):
                quantiles = np.quantile(known, [0, 0.25, 0.5, 0.75, 1])
                spread.append((family, name, *map(number, quantiles)))
    return [
        TextTable(counts, ("family", *STATUS_NAMES[present])),
        *_common_tables(estimates),
        TextTable(spread, ("family", "", "min", "25%", "median", "75%", "max"), (0, 1)),
    ]


def _panel(estimates: Estimates) -> tuple[list[TextTable], list[str]]:
    heading = _heading(
        estimates,
        ("No. Series:", f"{len(estimates):,}"),
        ("No. Observations:", f"{estimates.nobs.sum():,}"),
        ("Lags:", ", ".join(map(str, estimates.spec.models[0].lags or [0]))),
        ("Log-Likelihood:", f"{np.nansum(estimates.llf):.3f}"),
    )
    errors, aic, spec = estimates.bse, estimates.criterion("aic"), estimates.spec
    # The table of what is common has the rest.
    hidden = {name for name, (_, _, spread) in estimates.common.items() if not spread}
    hidden |= {f"beta_{name}" for name in spec.regressors.seasonal_bands if spec.pool}
    shown = [at for at, name in enumerate(spec.names) if name not in hidden]
    rows = [
        (
            estimates.panel.name(row),
            STATUS_NAMES[estimates.status[row]],
            *(
                f"{number(v)} ({number(e)})"
                for v, e in zip(estimates.params[row, shown], errors[row, shown], strict=True)
            ),
            f"{aic[row]:.2f}",
        )
        for row in range(min(len(estimates), _SHOWN))
    ]
    first = TextTable(rows, ("series", "status", *(spec.names[at] for at in shown), "AIC"), (0, 1))
    notes = ["Standard errors are in parentheses."]
    if len(estimates) > _SHOWN:
        notes.append(f"The first {_SHOWN} series are shown; to_frame() has them all.")
    return [heading, *panel_tables(estimates), first], notes


def _preset_note(spec: Specification) -> str:
    """The options that give the same model, whatever the preset becomes."""
    model, seasons = spec.models[0], [season for season, _ in spec.regressors.seasons]
    options = {
        "family": model.family.name if len(spec.models) == 1 else "auto",
        "level": model.predictor.levels,
        "pool": spec.pool,
        "common": spec.common,
        **({"trend": True} if spec.regressors.trend else {}),
        "season": [float(each) for each in seasons] or None,
    }
    listed = ", ".join(f"{name}={value!r}" for name, value in options.items())
    note = f"With the preset {spec.preset!r} the model has {listed}."
    if spec.discounts_outbreaks:
        note += " It is fitted again without past outbreaks."
    if spec.drops_wild_counts:
        note += " It leaves out single counts that nothing supports, and names them."
    if not seasons:
        note += " If the counts have a season that their periods do not show, give season=."
    return note


def model_notes(spec: Specification) -> list[str]:
    """What the parameters' names leave unsaid."""
    notes = [f"{name} is fixed at {value:g}." for name, value in spec.fixed.items()]
    if (thinning := spec.models[0].thinning) != DEFAULT:
        notes.insert(0, f"The thinning is {thinning.name}.")
    if isinstance(model := spec.models[0], GeneralModel):
        notes += [f"The predictor is {model.recursion!r}."] * (model.recursion is not None)
        notes += [
            f"The coefficients of {each.name} are on the scale of its {link_name(each)}."
            for each in model.estimated
            if each.name in model.linear and each.name != model.first
        ]
    if spec.preset:
        notes.insert(0, _preset_note(spec))
    if spec.bias_correction:
        notes.append("The estimates are corrected for bias; the log-likelihood is the maximum's.")
    if spec.pool:
        notes.append(
            "Each series is drawn toward the panel. A spread is the standard deviation between "
            "series: of the log or the logit, for a parameter with a bounded range."
        )
    if spec.regressors.censors and not spec.filters:
        notes.append(
            "The censored counts are imputed. So the log-likelihood is approximate, and the "
            "standard errors are too small."
        )
    if spec.common:
        notes.append("The log-likelihood and the standard errors take the common factor as known.")
    return notes + spec.regressors.notes()


def summarize(estimates: Estimates, alpha: float) -> Summary:
    tables, notes = _one_series(estimates, alpha) if estimates.panel.single else _panel(estimates)
    return Summary("INAR Results", tables, notes + model_notes(estimates.spec))
