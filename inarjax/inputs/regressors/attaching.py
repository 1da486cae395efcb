"""Give a panel a model's covariates, and take from it the counts that the model leaves out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from inarjax.errors import InputError
from inarjax.inputs.layouts.names import doubt_lookalikes
from inarjax.inputs.notes import Notes, quoted
from inarjax.inputs.regressors import gaps
from inarjax.inputs.regressors.categories import Coded, Given, as_numbers, categories_of, expanded
from inarjax.inputs.regressors.closures import (
    NO_ROWS,
    bridged,
    either,
    marked,
    on_dates,
    with_weekdays,
)
from inarjax.inputs.regressors.given import carried
from inarjax.inputs.regressors.launches import before_launch
from inarjax.inputs.regressors.supplied import Supplied, merged, only
from inarjax.inputs.regressors.terms import Regressors
from inarjax.panels.panel import CLOSED, EXPOSURE, Panel


def categories_in(
    panel: Panel, given: Given, known: Mapping[str, tuple[str, ...]], notes: Notes
) -> dict[str, tuple[str, ...]]:
    """Of each covariate that holds text, or is `known` as categorical without its categories."""
    categories = dict(known)
    if unknown := [name for name in categories if name not in given]:
        raise InputError(f"categorical names {unknown[0]!r}, which is not among the covariates")
    for name, column in given.items():
        if (name in categories or isinstance(column, Coded)) and not categories.get(name):
            categories[name] = categories_of(name, column, panel._observed())
            doubt_lookalikes(categories[name], notes, f"Categories of {quoted(name)}")
    return categories


def set_aside(
    panel: Panel, regressors: Regressors, closed: Bool[np.ndarray, "#series time"] | None = None
) -> Panel:
    """The panel without its counts in closed periods, nor its zeros before a launch.

    Closed are the periods that were already, those of the model's dates, and `closed`.
    """
    dated = on_dates(regressors.closed, panel.time, np.arange(panel.shape[1])[None])
    closed = either(panel.shape, panel._closed, closed, dated if regressors.closed else None)
    if closed is not None:
        covariates = bridged(panel.covariates, closed)
        panel = replace(panel._without(closed), covariates=covariates, _closed=closed)
    return panel._without(before_launch(panel)) if regressors.launches else panel


def covariate_names(
    panel: Panel, apart: Panel, named: Sequence[str], others: Sequence[str | None]
) -> list[str]:
    """The named columns and all that came apart, unless the names pick among the latter.

    `others` are the columns of the exposure and of closures.
    """
    if any(name in apart.covariates and name not in panel.covariates for name in named):
        return list(named)
    taken = {EXPOSURE, CLOSED, *named, *(name for name in others if name not in panel.covariates)}
    return [*named, *(name for name in apart.covariates if name not in taken)]


def attach(
    panel: Panel, named: Sequence[str], supplied: Supplied, model: Regressors, notes: Notes
) -> tuple[Panel, Regressors]:
    """The panel with exactly the model's covariates, built-in ones included.

    Args:
        named: The covariates that are columns, of the data or of a supplied table.
        model: With the name of the exposure's column, if it has one. A categorical covariate
            that it lists without categories gets those of the data.
    """
    apart = supplied.on(panel, 0, panel.shape[1])
    names = covariate_names(panel, apart, named, [model.exposure, model.closed_by])
    own = [n for n in (*named, model.exposure, model.closed_by) if n and n in panel.covariates]
    table = merged(apart, only(panel, own))
    exposure = EXPOSURE if EXPOSURE in table.covariates else model.exposure
    if exposure in own:
        table = gaps.with_constant_exposure(table, exposure)

    unlisted = panel._unlisted if NO_ROWS in model.closed else None
    model = replace(model, closed=with_weekdays(model.closed, panel.time, unlisted))
    marks = carried(table, [*filter(None, [model.closed_by]), *({CLOSED} & set(table.covariates))])
    closed = either(panel.shape, unlisted, *(marked(each, panel.shape) for each in marks.values()))
    panel = set_aside(replace(panel, covariates={}, _labels={}, _no_row={}), model, closed)

    given = carried(table, names)
    gaps.refuse_the_counts(panel, only(apart, names))
    categories = categories_in(panel, given, dict(model.categories), notes)
    columns = expanded(given, categories)
    model = replace(model, given=tuple(columns), categories=tuple(categories.items()))
    if exposure is not None:
        columns[EXPOSURE] = as_numbers(exposure, carried(table, [exposure])[exposure])
        model = replace(model, exposure="exposure" if exposure == EXPOSURE else exposure)
    needed = [*names, *filter(None, [exposure])]
    gaps.refuse_filled_zeros(panel, only(table, [name for name in needed if name in own]))
    gaps.doubt_missing(
        panel, only(table, [name for name in needed if name not in categories]), notes
    )
    listed = [name for name in (*categories, *marks) if name not in own]
    gaps.doubt_absent_rows(panel, only(table, listed), list(marks), 0, notes)
    gaps.doubt_season(panel, model, notes)
    terms = model.built_in(np.arange(panel.shape[1]))
    columns = columns if panel._closed is None else bridged(columns, panel._closed)
    columns |= {name: np.broadcast_to(term, panel.shape) for name, term in terms.items()}
    return replace(panel, covariates=columns), model
