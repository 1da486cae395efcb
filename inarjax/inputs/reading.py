"""Turn arrays, data frames and files into a `Panel`. Arrow and the readers load on first use."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any, Unpack, cast

from inarjax.errors import InputError
from inarjax.inputs.cells.flags import are_flags
from inarjax.inputs.cells.objects import is_sequence, library_of
from inarjax.inputs.layouts.arrays import array_panel
from inarjax.inputs.notes import Notes
from inarjax.inputs.options import TABLE_OPTIONS, FileOptions, Names, Options, checked
from inarjax.panels.panel import FrameKind, Panel
from inarjax.panels.timeaxis import TimeAxis
from inarjax.runtime.progress import waiting

if TYPE_CHECKING:
    from inarjax.inputs.sources.table import Table

Source = str | os.PathLike[str] | IO[bytes]


def as_panel(data: Any, *, exog: Names = None, **options: Unpack[FileOptions]) -> Panel:
    """The panel that an array, a list, a mapping, a data frame or a file holds.

    An array has time on its last axis, and a numeric one is neither copied nor scanned. In a
    wide frame each column is a series. `Layout` and `FileOptions` describe the options.

    Raises:
        InputError: The data or an option cannot be used, or can be understood in two ways.
    """
    panel = read_counts(data, exog, options, notes := Notes())
    notes.warn()
    return panel


def read_counts(
    data: Any,
    exog: Names,
    layout: Mapping[str, Any],
    notes: Notes,
    *,
    lenient: bool = False,
    after: TimeAxis | None = None,
) -> Panel:
    """As `as_panel`, leaving it to the caller to warn.

    If `lenient`, with only those of the covariates that the data have. `after` is the axis of the
    counts that these continue.
    """
    chosen = checked({**layout, "exog": exog}).beside(after)
    if lenient and not _has_columns(data, chosen):
        chosen = replace(chosen, exog=())
    if isinstance(data, Panel):
        chosen.refuse_all_but([], "a Panel, which has been read already")
        return data
    data = _stacked_if_indexed(data)
    if _is_file(data) or _is_frame(data) or _is_columns(data, chosen):
        with waiting("Reading"):
            panel = _from_table(data, chosen, notes, lenient, after)
    else:
        panel = array_panel(data, chosen, notes)
    return replace(panel, notes=tuple(notes.sentences))


def read(source: Source, *, exog: Names = None, **options: Unpack[FileOptions]) -> Panel:
    """Read a CSV, TSV, Excel, Parquet, JSON, Stata or R file, compressed or not.

    The result's `notes` say what was understood and what was set aside.

    Args:
        source: A path, "-" for standard input, or a file opened in binary mode.
        exog: The columns to keep for `fit`'s `exog` and `exposure`, which are then not series.
        **options: How to read the file: `id_col`, `time_col`, `target_col`, `aggregate`, `absent`,
            `sheet` and the others that the manual lists under Input.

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
    source: Any,
    counts: Panel,
    layout: Mapping[str, Any],
    wanted: Sequence[str] = (),
    name: str | None = None,
) -> Panel | None:
    """Read a file, frame or mapping of covariates for `counts`, by the options that read those.

    With no id column the result has one row, for every series, and no names. It is None for a
    frame with neither periods nor ids.

    Args:
        layout: Its options about counts, and the columns that this table lacks, are passed over.
        wanted: The covariates to look for; by default every column is one.
        name: What to call the covariate of a table that is known to hold just one.
    """
    from inarjax.inputs.layouts.beside import covariate_panel
    from inarjax.inputs.sources.frames import frame_table

    chosen = checked({**layout, "exog": wanted}).beside(counts.time)
    weeks = chosen.weeks or (counts.time.weeks if counts.time else None)
    chosen = replace(chosen, target_col=(), absent="missing", cumulative=False, weeks=weeks)
    chosen, file = replace(chosen, partial="keep" if chosen.aggregate else None), _is_file(source)
    if chosen.aggregate:
        chosen = replace(chosen, aggregate="sum")

    def laid_out(options: Options) -> Panel | None:
        found = covariate_panel(table, counts, name, options, notes := Notes(), file=file)
        if found is not None and found.time is not None and counts.time is not None:
            counts.time.positions_of(found.time)
        notes.warn()
        return found

    with _blamed_on(source if file else None):
        table = _file_beside(source, chosen) if file else frame_table(source)
        try:
            return laid_out(chosen)
        except InputError:
            # A list of events names only its own dates, which do not show the frequency.
            with suppress(InputError):
                found = laid_out(replace(chosen, freq=counts.time.freq)) if counts.time else None
                if found is not None and all(_marks_events(found, n) for n in found.covariates):
                    return found
            raise


def _marks_events(found: Panel, name: str) -> bool:
    return name in found._labels or are_flags(found.covariates[name])


def _file_beside(source: Any, options: Options) -> Table:
    """The options that open the file of counts need not suit this one."""
    from inarjax.inputs.sources.files import read_table

    plain = replace(options, sheet=None, encoding=None, separator=None, header=None)
    if plain != options and os.path.isfile(source if isinstance(source, str | os.PathLike) else ""):
        with suppress(InputError):
            if len((table := read_table(source, options, Notes())).names) > 1:
                return table
        options = plain
    table = read_table(source, options, notes := Notes())
    notes.warn()
    return table


@contextmanager
def _blamed_on(file: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if file is None:
            raise
        raise InputError(f"{_file_name(file)}: {error}") from None


def _from_table(
    data: Any, options: Options, notes: Notes, lenient: bool, after: TimeAxis | None
) -> Panel:
    from inarjax.inputs.layouts.direction import table_panel, with_present_covariates
    from inarjax.inputs.sources.files import read_table
    from inarjax.inputs.sources.frames import frame_table

    def laid_out(table: Table, options: Options) -> Panel:
        present = with_present_covariates(table, options) if lenient else options
        earlier = deepcopy(notes)
        panel = table_panel(table, present, notes)
        if after is None or options.freq or not after.differs_by_weekends(panel.time):
            return panel
        vars(notes).update(vars(earlier))
        return table_panel(table, replace(present, freq=after.freq), notes)

    if _is_file(data):
        with _blamed_on(data):
            return laid_out(read_table(data, options, notes), options)
    options.refuse_all_but(TABLE_OPTIONS, "data in memory")
    table = frame_table(data)
    series = not hasattr(type(data), "columns") and not isinstance(data, Mapping)
    if series and not len(table):
        return array_panel([], Options(), notes)
    if series and not options.target_col and options.aggregate != "count":
        name = table.names[-1] or "0"
        table = replace(table, names=[*("" if n == name else n for n in table.names[:-1]), name])
        options = replace(options, target_col=(name,))
    if series and not options.zero:
        # As in an array, NaN was put there to mean missing.
        options = replace(options, missing=(*options.missing, ""))
    panel = laid_out(table, options)
    single = series and len(panel) == 1 and len(table.names) <= 2
    return replace(panel, single=single, frame_kind=cast(FrameKind, library_of(data) or "pandas"))


def _has_columns(data: Any, options: Options) -> bool:
    keyed = isinstance(data, Mapping) and any(name in data for name in options.exog)
    table = _is_file(data) or hasattr(type(data), "columns")
    return keyed or table or _is_columns(data, replace(options, exog=()))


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
