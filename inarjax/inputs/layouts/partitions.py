"""Read a long table a part at a time, on a grid that a part's own few dates may not show."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from inarjax.errors import InputError
from inarjax.inputs.cells.frequency import Uneven
from inarjax.inputs.cells.placing import Placement
from inarjax.inputs.layouts import rows
from inarjax.inputs.layouts.down import lay_out
from inarjax.inputs.layouts.keys import place_rows, rounded_down, row_periods, series_keys
from inarjax.inputs.layouts.roles import Roles
from inarjax.inputs.notes import Notes, listed
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.frames import frame_table
from inarjax.panels.panel import Panel

_UNDATED = -2


def distinct_times(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    return _times(frame, options).drop_duplicates()


def _times(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The time columns, as coarse as the periods allow, so that few are distinct."""
    times = frame[list(options.time_col)].reset_index(drop=True)
    for name, column in times.items():
        if column.dtype.kind == "M" and pa.types.is_timestamp((moments := pa.array(column)).type):
            times[name] = rounded_down(moments, options).to_pandas().astype(column.dtype)
    return times


@dataclass(frozen=True)
class Calendar:
    """Every distinct time of the whole table, and where it falls."""

    times: pd.DataFrame
    placed: Placement
    options: Options

    @classmethod
    def of(
        cls, first: pd.DataFrame, times: pd.DataFrame, options: Options, notes: Notes
    ) -> Calendar:
        """`first` holds the ids and times of the first rows, whose order may matter."""
        times = pd.concat([_times(first, options), times.drop_duplicates()], ignore_index=True)
        table, columns = frame_table(times), list(range(times.shape[1]))
        if not len(table):
            raise InputError("The table has no rows of data.")
        # The times of later rows come in no order, so each is a series of its own.
        series = np.arange(len(table))
        series[: len(first)] = first.groupby(
            list(options.id_col), sort=False, dropna=False, observed=True
        ).ngroup()
        periods = row_periods(table, columns, options, notes)
        if periods.labels.form == "label" or not periods.labels.values:
            names = listed(options.time_col)
            raise InputError(f"With Dask, the periods in {names} must be dates or numbers.")
        dated = np.flatnonzero(periods.codes >= 0)
        try:
            placed = place_rows(
                table.take(dated), columns, periods.take(dated), series[dated], options, notes
            )
        except Uneven as error:
            raise InputError(f"{error} For single events, give {spelled('aggregate')}.") from None
        positions = np.full(len(table), _UNDATED)
        positions[dated] = placed.positions
        distinct = ~times.duplicated().to_numpy()
        if len(times.assign(**{"(position)": positions}).drop_duplicates()) > distinct.sum():
            raise InputError(
                "Only the order of the rows dates these periods. With Dask, give dates."
            )
        return cls(times[distinct], placed._replace(positions=positions[distinct]), options)

    def panel(self, frame: pd.DataFrame, notes: Notes) -> Panel | None:
        """The panel of some whole series, or None if no row has a period."""
        if not len(frame):
            return None
        options, table = self.options, frame_table(frame.reset_index(drop=True))
        named = ("id_col", "time_col", "target_col", "exog")
        found = Roles(*(table.find(getattr(options, name), name) for name in named))
        known = self.times.assign(**{"(position)": self.placed.positions})
        positions = _times(frame, options).merge(known, how="left")["(position)"].to_numpy()
        if not (dated := positions != _UNDATED).all():
            rows.check_undated(table, dated, found.time, found.values, options, notes)
            table = table.take(np.flatnonzero(dated))
        if not len(table):
            return None
        placed = self.placed._replace(positions=positions[dated])
        return lay_out(table, found, series_keys(table, found.ids), placed, options, notes)
