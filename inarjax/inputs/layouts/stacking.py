"""Make a long table of one that has a column for each series and variable."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from inarjax.errors import InputError
from inarjax.inputs.cells import arrow
from inarjax.inputs.cells.vocabulary import name_key
from inarjax.inputs.notes import listed, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.table import CODED_TEXT, TEXT, Table, numbered
from inarjax.panels.matching import places_among

Groups = Mapping[str, Mapping[str, int]]
"""For each variable, its column for each series."""

_OTHER_COLUMNS = 12


def pattern_columns(table: Table, name: str) -> dict[str, int]:
    """The columns that a name such as "QTY_*" stands for, by what takes the place of the star."""
    if name.count("*") != 1 or name in table.names:
        return {}
    pattern = re.compile("(.+)".join(map(re.escape, name.split("*"))), re.IGNORECASE)
    found = {c: m[1] for c, title in enumerate(table.names) if (m := pattern.fullmatch(title))}
    if len(set(found.values())) < len(found):
        raise InputError(f"Two of the columns {quoted(name)} have the same name. Rename one.")
    return {series: column for column, series in found.items()}


def by_patterns(table: Table, options: Options, counts: bool) -> tuple[Table, Options]:
    """Stack the columns that `target_col` and `exog` name with a star, if they do."""
    named = (*options.target_col, *options.exog)
    groups = {name: found for name in named if (found := pattern_columns(table, name))}
    if not groups:
        return table, options
    if counts and list(options.target_col) != list(groups)[:1]:
        raise InputError(
            f"{quoted(list(groups)[-1])} stands for a column for each series, so name the counts "
            f"with one such pattern too, as in {spelled('target_col', 'sold_*')}."
        )
    return stacked(table, groups, options)


def stacked(table: Table, groups: Groups, options: Options) -> tuple[Table, Options]:
    """With a row for each row of `table` and each series of the first variable."""
    series = list(next(iter(groups.values())))
    used = {column for group in groups.values() for column in group.values()}
    others = [column for column in range(len(table.names)) if column not in used]
    named = (*options.id_col, *options.time_col, *options.exog, *options.version_col)
    keys = set(map(name_key, named))
    kept = [
        column
        for place, column in enumerate(others)
        if place < _OTHER_COLUMNS or name_key(table.names[column]) in keys
    ]
    rows, within = np.divmod(np.arange(len(table) * len(series)), len(series))
    columns = [table.data.column(column).take(arrow.from_numpy(rows)) for column in kept]
    codes = arrow.from_numpy(within.astype(np.int32))
    columns.append(pa.DictionaryArray.from_arrays(codes, arrow.from_texts(series)))
    for name, group in groups.items():
        places = places_among(series, list(group))
        if lacking := [each for each, place in zip(series, places, strict=True) if place < 0]:
            raise InputError(f"There is no column {quoted(name)} for {listed(lacking, 3)}.")
        joined = _end_to_end(table, np.array(list(group.values()))[places].tolist())
        columns.append(joined.take(arrow.from_numpy(within * len(table) + rows)))
    key = "(series)" if "unique_id" in table.names else "unique_id"
    long = replace(
        table,
        names=[*(table.names[column] for column in kept), key, *groups],
        data=numbered(columns),
        rows=table.rows[rows],
        labels=tuple(kept.index(column) for column in table.labels if column in kept),
        thinned=True,
    )
    return long, replace(options, id_col=(*(n for n in options.id_col if n != "none"), key))


def _end_to_end(table: Table, columns: list[int]) -> pa.ChunkedArray:
    parts = [table.data.column(column) for column in columns]
    types = {part.type for part in parts}
    kind = TEXT if types & {TEXT, CODED_TEXT} else pa.float64() if len(types) > 1 else types.pop()
    return pa.chunked_array([c for part in parts for c in part.cast(kind, safe=False).chunks], kind)
