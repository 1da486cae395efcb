"""Read a long table a part at a time, on a grid that a part's own few dates may not show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from inarjax.errors import InputError
from inarjax.inputs.cells.frequency import Uneven
from inarjax.inputs.cells.placing import Placement
from inarjax.inputs.layouts import rows, versions
from inarjax.inputs.layouts.down import lay_out
from inarjax.inputs.layouts.keys import place_rows, rounded_down, row_periods, series_keys
from inarjax.inputs.layouts.roles import ColumnRoles
from inarjax.inputs.layouts.sharing import with_shared_covariates
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options, spelled
from inarjax.inputs.sources.frames import frame_table
from inarjax.inputs.sources.table import as_texts
from inarjax.panels.matching import id_key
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


def id_hashes(frame: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """A number for each row's series that depends neither on the ids' types nor on the frame."""
    table, hashes = frame_table(frame[list(columns)].reset_index(drop=True)), {}
    for column in range(len(columns)):
        levels, codes = table.distinct(column)
        keys = np.array([id_key(text) for text in as_texts(levels)], object)
        hashes[column] = pd.util.hash_array(keys)[codes]
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(hashes), index=False))


def ranks_of(distinct: pd.Series, options: Options) -> np.ndarray:
    """The order of a whole table's versions, as `versions.version_ranks` gives it."""
    table = frame_table(distinct.reset_index(drop=True).to_frame())
    ranks = versions.version_ranks(table, 0, options)
    if (lacking := ranks == versions.UNVERSIONED).any():
        raise InputError(
            f"{quoted(table.cell(lacking.argmax(), 0))} in {quoted(table.title(0))} is not a "
            "version like the others."
        )
    return ranks


@dataclass(frozen=True)
class Calendar:
    """Every distinct time of the whole table, and where it falls."""

    times: pd.DataFrame
    placed: Placement
    options: Options
    shared: tuple[Panel, ...] = ()  # each with a covariate that depends on the period alone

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

    @property
    def unlisted(self) -> np.ndarray:
        return ~np.isin(np.arange(self.placed.length), self.placed.positions)

    def outline(self, frame: pd.DataFrame) -> Panel:
        """The series of these rows on the whole table's periods, with no count."""
        ids = list(self.options.id_col)
        table = frame_table(frame[ids].reset_index(drop=True))
        keys = series_keys(table, range(len(ids))) if len(table) else None
        return Panel(
            np.broadcast_to(np.nan, (len(keys.names) if keys else 1, self.placed.length)),
            tuple(keys.names) if keys else ("",),
            keys.ids if keys else {name: np.array([""], object) for name in ids},
            self.placed.axis,
            _unlisted=self.unlisted,
            _time_columns=self.options.time_col,
        )

    def _positions(self, frame: pd.DataFrame) -> np.ndarray:
        known = self.times.assign(**{"(position)": self.placed.positions})
        return _times(frame, self.options).merge(known, how="left")["(position)"].to_numpy()

    def witnesses(self, frame: pd.DataFrame, name: str) -> pd.DataFrame:
        """Two rows a period: with different values of this covariate, or else of two series."""
        rows = frame.reset_index(drop=True).assign(**{"(position)": self._positions(frame)})
        rows = rows[rows["(position)"] >= 0]
        rows = rows.drop_duplicates(["(position)", name, *self.options.id_col])
        again = rows.duplicated(["(position)", name]).to_numpy()
        rows = rows.iloc[np.argsort(again, kind="stable")]
        return rows.groupby("(position)").head(2).drop(columns="(position)")

    def sharing(self, name: str, witnesses: pd.DataFrame) -> Calendar:
        """With this covariate among `shared`, if the witnesses of all parts show that it is."""
        rows = self.witnesses(witnesses, name)
        which = rows.groupby(self._positions(rows)).cumcount()
        alone = replace(self, options=replace(self.options, exog=(name,)), shared=())
        panel = alone.panel(rows.assign(**dict.fromkeys(self.options.id_col, which)), Notes())
        if panel is None or len(panel) < 2:
            return self
        panel = with_shared_covariates(panel, fill=True)
        return (
            self
            if panel.covariates[name].strides[0]
            else replace(self, shared=(*self.shared, panel))
        )

    def panel(self, frame: pd.DataFrame, notes: Notes) -> Panel | None:
        """The panel of some whole series, or None if no row has a period."""
        if not len(frame):
            return None
        options, table = self.options, frame_table(frame.reset_index(drop=True))
        named = ("id_col", "time_col", "target_col", "exog", "version_col")
        found = ColumnRoles(*(table.find(getattr(options, name), name) for name in named))
        positions = self._positions(frame)
        if not (dated := positions != _UNDATED).all():
            rows.check_undated(table, dated, found.time, found.values, options, notes)
            table, positions = table.take(np.flatnonzero(dated)), positions[dated]
        if not len(table):
            return None
        if found.version:
            cells = [table.distinct(column)[1] for column in (*found.ids, *found.time)]
            kept = versions.latest_rows(table, found.version[0], cells, options, notes)
            table, positions = table.take(kept), positions[kept]
        placed = self.placed._replace(positions=positions)
        panel = lay_out(table, found, series_keys(table, found.ids), placed, options, notes)
        for each in self.shared:
            whole = each.take(np.zeros(len(panel), int))
            panel = replace(
                panel,
                covariates={**panel.covariates, **whole.covariates},
                _labels={**panel._labels, **whole._labels},
                _no_row={**panel._no_row, **whole._no_row},
            )
        return replace(panel, _unlisted=self.unlisted)
