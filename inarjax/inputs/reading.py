"""Turn arrays, data frames and files into a `Panel`. Arrow and the readers load on first use."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import IO, Any, Unpack, cast

from inarjax.errors import InputError
from inarjax.inputs.cells.objects import is_sequence, library_of
from inarjax.inputs.layouts.arrays import array_panel
from inarjax.inputs.notes import Notes
from inarjax.inputs.options import TABLE_OPTIONS, FileOptions, Names, Options, checked
from inarjax.panels.panel import FrameKind, Panel
from inarjax.runtime.progress import waiting

Source = str | os.PathLike[str] | IO[bytes]


def as_panel(data: Any, *, exog: Names = None, **options: Unpack[FileOptions]) -> Panel:
    """The panel that an array, a list, a mapping, a data frame or a file holds.

    An array has time on its last axis, and a numeric one is neither copied nor scanned. In a
    wide frame each column is a series. `Layout` and `FileOptions` describe the options.

    Raises:
        InputError: The data or an option cannot be used, or can be understood in two ways.
    """
    chosen, notes = checked({**options, "exog": exog}), Notes()
    if isinstance(data, Panel):
        chosen.refuse_all_but([], "a Panel, which has been read already")
        return data
    data = _stacked_if_indexed(data)
    if _is_file(data) or _is_frame(data) or _is_columns(data, chosen):
        with waiting("Reading"):
            panel = _from_table(data, chosen, notes, counts=True)
        return _finish(panel, notes)
    return _finish(array_panel(data, chosen, notes), notes)


def read(source: Source, *, exog: Names = None, **options: Unpack[FileOptions]) -> Panel:
    """Read a CSV, TSV, Excel, Parquet, JSON, Stata or R file, compressed or not.

    `source` is a path, "-" for standard input, or a file opened in binary mode. `exog` names the
    columns to keep for `fit`'s `exog` and `exposure`, which are then not series. The result's
    `notes` say what was understood and what was set aside.

    Example:
        >>> import io
        >>> panel = read(io.BytesIO(b"month,north,south\\n2024-01,3,0\\n2024-02,1,2\\n"))
        >>> panel.names, panel.time.describe()
        (('north', 'south'), 'monthly')
    """
    if not _is_file(source):
        raise InputError(f"read takes a path or an open file, not {type(source).__name__}.")
    return as_panel(source, exog=exog, **options)


def read_covariates(
    source: Any, names: str | Sequence[str], **options: Unpack[FileOptions]
) -> Panel:
    """Read a file, frame or mapping of ids, periods and the covariates `names`, without counts.

    `values` is all NaN. With no id column there is one row, for every series, and `names` is
    None. The options that read the counts can be passed again: those about counts are ignored,
    and so are id and time columns that this table does not have.
    """
    chosen, notes = checked({**options, "exog": names}), Notes()
    chosen = replace(chosen, target_col=(), absent="missing", cumulative=False)
    if chosen.aggregate:
        chosen = replace(chosen, partial="keep")
    if not (_is_file(source) or _is_frame(source) or isinstance(source, Mapping)):
        raise InputError(f"Covariates must come in a table, not a {type(source).__name__}.")
    return _finish(_from_table(source, chosen, notes, counts=False), notes)


def _from_table(data: Any, options: Options, notes: Notes, *, counts: bool) -> Panel:
    from inarjax.inputs.layouts.direction import table_panel
    from inarjax.inputs.sources.files import read_table
    from inarjax.inputs.sources.frames import frame_table

    if _is_file(data):
        try:
            return table_panel(read_table(data, options, notes), options, notes, counts=counts)
        except InputError as error:
            raise InputError(f"{_file_name(data)}: {error}") from None
    options.refuse_all_but(TABLE_OPTIONS, "data in memory")
    table = frame_table(data)
    series = not hasattr(type(data), "columns") and not isinstance(data, Mapping)
    if series and not len(table):
        return array_panel([], Options(), notes)
    if series and counts and not options.target_col and options.aggregate != "count":
        name = table.names[-1] or "0"
        table = replace(table, names=[*("" if n == name else n for n in table.names[:-1]), name])
        options = replace(options, target_col=(name,))
    if series and not options.zero:
        # As in an array, NaN was put there to mean missing.
        options = replace(options, missing=(*options.missing, ""))
    panel = table_panel(table, options, notes, counts=counts)
    single = series and len(panel) == 1 and len(table.names) <= 2
    return replace(panel, single=single, frame_kind=cast(FrameKind, library_of(data) or "pandas"))


def _finish(panel: Panel, notes: Notes) -> Panel:
    notes.warn()
    return replace(panel, notes=tuple(notes.sentences))


def has_columns(data: object) -> bool:
    """Whether covariates can be read from the data by name."""
    table = _is_file(data) or hasattr(type(data), "columns") or isinstance(data, Panel)
    return table or _is_columns(data, Options())


def _is_file(data: object) -> bool:
    return isinstance(data, str | os.PathLike) or callable(getattr(type(data), "read", None))


def _file_name(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        return "Standard input" if source == "-" else os.fspath(source)
    return str(getattr(source, "name", "The input"))


def _is_frame(data: object) -> bool:
    library = library_of(data)
    if library == "pandas":
        return hasattr(data, "to_dict")
    return library is not None or hasattr(type(data), "columns")


def _is_columns(data: object, options: Options) -> bool:
    """Whether a mapping holds the columns of a table, and not one series for each name."""
    if not isinstance(data, Mapping) or not all(map(is_sequence, data.values())):
        return False
    named = options.id_col or options.time_col or options.target_col or options.exog
    return bool(named) or "ds" in data or "unique_id" in data


def _stacked_if_indexed(data: Any) -> Any:
    """Dated pandas series in a list or mapping as one long frame, so that no gap is closed up."""
    if not isinstance(data, Mapping | list | tuple) or not data:
        return data
    items = data.values() if isinstance(data, Mapping) else data
    if not all(library_of(item) == "pandas" and _is_dated(item) for item in items):
        return data
    import pandas as pd

    keys = data if isinstance(data, Mapping) else range(len(data))
    stacked = pd.concat(items, keys=list(map(str, keys)), names=["unique_id", "ds"])
    return stacked.to_frame("y")


def _is_dated(series: Any) -> bool:
    index = type(getattr(series, "index", None)).__name__
    return series.ndim == 1 and len(series) > 0 and index in ("DatetimeIndex", "PeriodIndex")
