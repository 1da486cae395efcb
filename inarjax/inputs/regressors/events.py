"""Covariates that flag events, whose tables may leave out the ordinary periods."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from inarjax.inputs.cells.flags import are_flags, as_flags, flag_of, with_blanks_as_no
from inarjax.panels.panel import EXPOSURE, Panel, compact


def is_listing(table: Panel, name: str) -> bool:
    """Whether it lists only events or closures, so that a period with no row is an ordinary one."""
    values = compact(table.covariates[name])
    if name == EXPOSURE:
        return False
    if name in table._no_row:
        values, no_row = np.broadcast_arrays(values, compact(table._no_row[name]))
        values = values[~no_row]
    if name in table._labels:
        return not np.isnan(values).any() and 0 not in map(flag_of, table._labels[name])
    return bool(((values == 1) | np.isnan(values)).all())


def flags_among(table: Panel, names: Iterable[str]) -> tuple[str, ...]:
    """Those whose numbers are 0 or 1, and not all blank."""
    numeric = (name for name in names if name in table.covariates and name not in table._labels)
    columns = {name: compact(table.covariates[name]) for name in numeric}
    return tuple(
        name
        for name, values in columns.items()
        if are_flags(values[0]) and are_flags(values) and not np.isnan(values).all()
    )


def with_ordinary_periods(table: Panel, flags: Iterable[str]) -> Panel:
    """With these covariates as numbers. Where one has no 0, its blanks are 0."""
    covariates, labels = dict(table.covariates), dict(table._labels)
    for name in filter(table.covariates.__contains__, flags):
        values = compact(covariates[name])
        if name in labels and None not in map(flag_of, labels[name]):
            values = as_flags(values, labels.pop(name), name)
        if name not in labels and are_flags(values):
            no_row = compact(table._no_row[name]) if name in table._no_row else False
            covariates[name] = np.broadcast_to(with_blanks_as_no(values, no_row), table.shape)
    return replace(table, covariates=covariates, _labels=labels)
