"""Give a panel a model's covariates, and take from it the counts that the model leaves out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from inarjax.errors import InputError
from inarjax.inputs.layouts.names import doubt_lookalikes
from inarjax.inputs.notes import Notes, quoted
from inarjax.inputs.regressors import effects, gaps
from inarjax.inputs.regressors.categories import Coded, Given, as_numbers, categories_of, expanded
from inarjax.inputs.regressors.closures import (
    NO_ROWS,
    bridged,
    censored_in,
    closed_in,
    either,
    on_dates,
    unavailable_in,
    with_censored,
    with_weekdays,
)
from inarjax.inputs.regressors.events import flags_among, with_ordinary_periods
from inarjax.inputs.regressors.given import carried
from inarjax.inputs.regressors.kept import kept_of
from inarjax.inputs.regressors.later import either_lengthened, lengthened
from inarjax.inputs.regressors.launches import before_launch
from inarjax.inputs.regressors.supplied import Supplied, merged, only
from inarjax.inputs.regressors.terms import Regressors
from inarjax.panels.panel import CENSORED, CLOSED, EXPOSURE, MARKS, Panel, compact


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
    """The panel without its closed or unavailable counts, nor its zeros before a launch.

    Closed are the periods that were already, those of the model's dates, and `closed`.
    """
    dated = on_dates(regressors.closed, panel.time, np.arange(panel.shape[1])[None])
    closed = either(panel.shape, panel._closed, closed, dated if regressors.closed else None)
    if closed is not None:
        covariates = bridged(panel.covariates, closed)
        panel = replace(panel._without(closed), covariates=covariates, _closed=closed)
    if panel._unavailable is not None:
        panel = panel._without(lengthened(panel._unavailable, panel.shape[1], False))
    return panel._without(before_launch(panel)) if regressors.launches else panel


def covariate_names(
    panel: Panel, apart: Panel, named: Sequence[str], others: Sequence[str | None]
) -> list[str]:
    """The named columns and all that came apart, unless the names pick among the latter.

    `others` are the columns of the exposure and of closures.
    """
    if any(name in apart.covariates and name not in panel.covariates for name in named):
        return list(named)
    taken = {EXPOSURE, *MARKS, *named, *(name for name in others if name not in panel.covariates)}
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
    roles = *named, model.exposure, model.closed_by, model.available_by, model.censored_by
    own = [name for name in roles if name and name in panel.covariates]
    table = merged(apart, only(panel, own))
    exposure = EXPOSURE if EXPOSURE in table.covariates else model.exposure
    if exposure in own:
        table = gaps.with_constant_exposure(table, exposure)

    unlisted = panel._unlisted if NO_ROWS in model.closed else None
    model = replace(model, closed=with_weekdays(model.closed, panel.time, unlisted))
    marks = [name for name in (model.closed_by, *MARKS) if name and name in table.covariates]
    carried(table, list(filter(None, [model.closed_by])))
    carried(panel, list(filter(None, [model.available_by, model.censored_by])))
    if (marked := either(panel.shape, *closed_in(table, [model.closed_by, CLOSED]))) is not None:
        effects.doubt_marks("closed", panel, compact(marked), notes)
    unavailable = either_lengthened(
        unavailable_in(table, model.available_by), supplied.unavailable(panel)
    )
    if unavailable is not None:
        effects.doubt_marks("unavailable", panel, compact(unavailable), notes)
    censored = censored_in(table, model.censored_by)
    panel = replace(panel, covariates={}, _labels={}, _no_row={}, _unavailable=unavailable)
    panel = set_aside(panel, model, either(panel.shape, unlisted, marked))

    if model.flags is None:
        numeric = [name for name in names if name not in dict(model.categories)]
        model = replace(model, flags=flags_among(table, numeric))
    table = with_ordinary_periods(table, model.flags or ())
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
    gaps.doubt_absent_rows(panel, only(table, listed), marks, 0, notes)
    gaps.doubt_season(panel, model, notes)
    terms = model.built_in(np.arange(panel.shape[1]), panel.time)
    columns = columns if panel._closed is None else bridged(columns, panel._closed)
    columns |= {name: np.broadcast_to(term, panel.shape) for name, term in terms.items()}
    kept = kept_of(supplied, panel, model)
    if marked is not None:
        later = kept[CLOSED].values if CLOSED in kept else None
        effects.note_marks("closed", marked, later, notes)
    if unavailable is not None:
        effects.note_marks("unavailable", unavailable[:, : panel.shape[1]], None, notes)
    apart = only(table, [name for name in names if name not in own])
    effects.note_events(apart, model.flags or (), list(categories), notes)
    panel = replace(panel, covariates=columns, _kept=kept)
    if model.censors:
        panel = with_censored(panel, model.censored, censored)
        cells = (panel.covariates[CENSORED] == 1) & panel._observed()
        effects.note_marks("censored", cells, None, notes)
    return panel, model
