"""What a fit keeps of its side tables for the periods after its counts."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from inarjax.inputs.cells.vocabulary import is_open_name
from inarjax.inputs.regressors.closures import NO_ROWS, closed_in, either
from inarjax.inputs.regressors.events import with_ordinary_periods
from inarjax.inputs.regressors.later import either_lengthened
from inarjax.inputs.regressors.supplied import Supplied, aligned, placed
from inarjax.inputs.regressors.terms import Regressors
from inarjax.panels.panel import CLOSED, EXPOSURE, Kept, Panel, compact


def kept_of(supplied: Supplied, counts: Panel, model: Regressors) -> dict[str, Kept]:
    """The model's covariates and closures, in the tables that reach beyond the counts."""
    kept: dict[str, Kept] = {}
    first = counts.shape[1]
    closed = None
    used = {*model.sources, model.exposure, EXPOSURE, model.closed_by}
    for table in supplied.tables:
        if (length := supplied.reach(table, counts) - first) < 1:
            continue
        later = with_ordinary_periods(aligned(table, counts, first, length), model.flags or ())
        for name in filter(used.__contains__, later.covariates):
            events = name in (*later._labels, *(model.flags or ()), model.closed_by)
            listing = events and name not in later._no_row and not is_open_name(name)
            kept[name] = Kept(first, later.covariates[name], later._labels.get(name, ()), listing)
        unlisted = later._unlisted if NO_ROWS in model.closed else None
        own = either(later.shape, unlisted, *closed_in(later, [CLOSED]))
        closed = either_lengthened(closed, own)
    if closed is not None and compact(closed).any():
        kept[CLOSED] = Kept(first, closed, (), True)
    return kept


def kept_table(
    panel: Panel, first: int, length: int, but: Collection[str] = (), whole: bool = True
) -> Panel:
    """Those covariates from the position `first`; if `whole`, only those that reach so far."""
    shape, rows = (len(panel), length), np.arange(len(panel))
    found = Panel(np.broadcast_to(np.nan, shape))
    for name, (start, values, labels, listing) in panel._kept.items():
        if name in but or (whole and not listing and start + values.shape[1] < first + length):
            continue
        positions = np.arange(first - start, first - start + length)
        own = placed(Panel(values, covariates={name: values}), rows, positions[None])
        column = compact(own.covariates[name]).astype(float)
        unknown = np.isnan(column) if not labels else compact(own._no_row[name])
        if listing:
            beyond = positions >= values.shape[1]
            column, unknown = np.where(beyond, np.nan if labels else 0, column), unknown & ~beyond
        found = replace(
            found,
            covariates={**found.covariates, name: np.broadcast_to(column, shape)},
            _labels={**found._labels, name: labels} if labels else found._labels,
            _no_row={**found._no_row, name: np.broadcast_to(unknown, shape)},
        )
    return found
