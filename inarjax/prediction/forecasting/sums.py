"""The predictive laws of sums over groups of series.

A group's law is found as a series' is, from what its `members` add up to.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import scipy
from jaxtyping import Float, Int

from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.joint.factor import PATHS
from inarjax.models.status import Status
from inarjax.outputs.columns import series_names
from inarjax.panels.panel import Panel
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting.by_factor import SIMULATED
from inarjax.prediction.forecasting.double_counting import add_to_groups, in_batches_of_series
from inarjax.prediction.forecasting.members import Groups, Members, Totals
from inarjax.prediction.forecasting.predictive import Memo, PredictiveLaws
from inarjax.prediction.forecasting.series_laws import SeriesLaws
from inarjax.prediction.history import closed_cells
from inarjax.prediction.laws.large_sums import ERROR_UNDER_A_FACTOR, MANY_SERIES, approximated
from inarjax.prediction.laws.mixtures import GivenFactor, OnPaths, mixed
from inarjax.prediction.remarks import METHOD, MISSING, Remark
from inarjax.runtime.schedule import Rows

WHOLE = "total"
INDEPENDENT = (
    "the series are taken as independent, so if they move together this is too narrow: fit with "
    "common=True"
)
_CELLS_AT_ONCE = 1 << 22


def for_each_series(values: Any, panel: Panel, name: str) -> np.ndarray:
    """A dict or a pandas Series is matched by the series' names, and anything else by position."""
    names = series_names(panel).tolist()
    if isinstance(values, Mapping) or (hasattr(values, "items") and hasattr(values, "index")):
        given = {str(key): value for key, value in values.items()}
        if not (lacking := [each for each in names if each not in given]):
            values = [given[each] for each in names]
        elif isinstance(values, Mapping) or list(values.index) != list(range(len(values))):
            raise InputError(f"{name} has no entry for the series {lacking[0]!r}")
    found = np.asarray(values)
    if found.shape != (len(panel),):
        raise InputError(
            f"{name} needs one entry for each of the {len(panel):,} series, not the shape "
            f"{found.shape}"
        )
    return found


def grouping(panel: Panel, by: Any) -> tuple[Groups, Panel]:
    """Each series' group; and a panel of the groups' sums, in order of appearance."""
    columns = [by] if isinstance(by, str) else by
    if by is None:
        labels = {}
    elif (
        isinstance(columns, list | tuple)
        and columns
        and all(isinstance(each, str) and each in panel.ids for each in columns)
    ):
        labels = {name: panel.ids[name] for name in columns}
    elif isinstance(by, str):
        known = ", ".join(map(repr, panel.ids)) or "none"
        raise InputError(
            f"by = {by!r} is not an id column (the data have {known}): name one, or give a label "
            "for each series"
        )
    else:
        labels = {"series": (given := for_each_series(by, panel, "by"))}
        if blank := [
            row for row, each in enumerate(given.tolist()) if str(each) in ("None", "nan", "<NA>")
        ]:
            raise InputError(f"by has no label for the series {panel.name(blank[0])!r}")
    keys = list(zip(*(map(str, each) for each in labels.values()), strict=True))
    places: dict[tuple[str, ...], int] = {}
    groups = np.array(
        [places.setdefault(key, len(places)) for key in keys or [(WHOLE,)] * len(panel)]
    )
    first = np.unique(groups, return_index=True)[1]
    outline = Panel(
        sums_of_counts(panel, groups, len(places)),
        tuple("/".join(key) for key in places),
        {name: each[first] for name, each in labels.items() if name in panel.ids},
        panel.time,
        single=by is None,
        frame_kind=panel.frame_kind,
    )
    return groups, outline


def added_up(values: Float[np.ndarray, "series *rest"], groups: Groups, count: int) -> np.ndarray:
    rows = np.flatnonzero(groups >= 0)
    adder = scipy.sparse.csr_array((np.ones(len(rows)), (groups[rows], rows)), (count, len(groups)))
    return (adder @ values.reshape(len(groups), -1)).reshape(count, *values.shape[1:])


def sums_of_counts(panel: Panel, groups: Groups, count: int) -> Float[np.ndarray, "groups time"]:
    """NaN where a series' count is missing, unless it was closed."""
    sums = np.zeros((count, panel.shape[1]))
    for rows, counts in in_batches_of_series(panel):
        counts[closed_cells(panel, rows, counts.shape[1])] = 0
        add_to_groups(sums, counts, groups[rows])
    return sums


def worst_statuses(
    statuses: Int[np.ndarray, " series"], groups: Groups, count: int
) -> Int[np.ndarray, " groups"]:
    worst = np.where(np.isin(range(count), groups), Status.OK, Status.INVALID).astype(np.int8)
    # A constant series has a forecast, so it makes no sum doubtful.
    own = np.where(statuses == Status.CONSTANT, Status.OK, statuses).astype(np.int8)
    np.maximum.at(worst, groups[groups >= 0], own[groups >= 0])
    return worst


class AnyMembers(Protocol):
    """`Members`, wherever they are."""

    def totals(self) -> Totals: ...

    def log_pgfs(self, which: Rows, w: np.ndarray) -> np.ndarray: ...

    def on_paths(self) -> OnPaths: ...


@dataclass(frozen=True, kw_only=True)
class SumLaws(PredictiveLaws):
    """`estimates` has only the groups' past sums and worst statuses."""

    _sums: Memo[SeriesLaws] = field(default_factory=Memo, init=False, repr=False)

    def _members_of(self, block: Rows, total: bool) -> AnyMembers:
        raise NotImplementedError

    def _caveats(self, block: Rows, *_: Any) -> list[Remark]:
        return []

    def _some_laws(self, block: Rows, total: bool) -> SeriesLaws:
        members, targets = self._members_of(block, total), 1 if total else self.steps
        sizes, missing, smooth, lump, means, variances, able = members.totals()
        lacking = (sizes == 0) | np.isin(range(len(block)), [group for group, _ in missing])
        means[lacking.repeat(targets)] = variances[lacking.repeat(targets)] = np.nan
        given = GivenFactor(means, variances, able, members.log_pgfs)
        if under_a_factor := means.shape[1] > 1:
            given = given._replace(on_paths=lambda: [(np.arange(len(means)), members.on_paths())])
        allowed = max(self.tol, ERROR_UNDER_A_FACTOR * under_a_factor)
        if allowed >= ERROR_UNDER_A_FACTOR and smooth and not lump:
            given = approximated(given, (sizes >= MANY_SERIES).repeat(targets), allowed)
        laws, mean = mixed(given, smooth, lump, self.tol)

        result = SeriesLaws.one_each(block, laws, [])._replace(mean=mean)
        for at, _, kind in result.incomplete():
            text = "some of its series lack part of their forecast: see their own messages"
            if names := [name for group, name in missing if group == at]:
                text = (
                    f"{len(names):,} of its series, such as {names[0]!r}, cannot be forecast: "
                    "leave them out of the fit or the group"
                )
            result.remarks.append(Remark(int(block[at]), MISSING if names else kind, text))
        if under_a_factor:
            result.remarks.extend(Remark(row, METHOD, SIMULATED) for row in block.tolist())
        elif not self.estimates.spec.common:
            result.remarks.extend(Remark(row, "", INDEPENDENT) for row in block[sizes > 1].tolist())
        return result

    def _laws(self, block: Rows, total: bool) -> Iterator[SeriesLaws]:
        block, cells = np.sort(block), (1 if total else self.steps) * PATHS
        for batch in batches(np.full(len(block), cells), _CELLS_AT_ONCE):
            if (key := (block[batch].tobytes(), total)) not in self._sums:
                self._sums[key] = self._some_laws(block[batch], total)
            yield self._sums[key]


@dataclass(frozen=True, kw_only=True)
class GroupLaws(SumLaws):
    members: PredictiveLaws
    groups: Groups

    @classmethod
    def of(cls, members: PredictiveLaws, groups: Groups, outline: Panel) -> GroupLaws:
        if isinstance(members, GroupLaws):
            if members.leads is not None:
                members = replace(members, members=members._members)
            groups, members = groups[members.groups], members.members
        own = members.estimates
        estimates = replace(Estimates.empty(own.spec, outline, len(outline)), device=own.device)
        estimates.status[:] = worst_statuses(own.status, groups, len(outline))
        leads = None
        if members.leads is not None:
            np.maximum.at(leads := np.ones(len(outline), int), groups, members.leads)
        steps, tol = members.steps, members.tol
        return cls(estimates, steps, tol, leads=leads, members=members, groups=groups)

    @property
    def draws_in_a_path(self) -> int:
        return self.members.draws_in_a_path

    def take(self, rows: Rows) -> GroupLaws:
        places = np.full(len(self.estimates) + 1, -1)
        places[rows] = np.arange(len(rows))
        leads = None if self.leads is None else self.leads[rows]
        estimates, groups = self.estimates.take(rows), places[self.groups]
        return replace(self, estimates=estimates, leads=leads, groups=groups)

    @property
    def _members(self) -> PredictiveLaws:
        """With their groups' lead times, unless they have their own."""
        if self.leads is None or self.members.leads is not None:
            return self.members
        return replace(self.members, leads=self.leads[self.groups])

    def _members_of(self, block: Rows, total: bool) -> Members:
        return Members(self._members, self.groups, block, total)

    def paths(
        self, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count series steps"]:
        """Of the members, a few at a time. Steps beyond a member's lead time add nothing."""
        members, parts = self._members, []
        for batch in batches(np.full(count, self.draws_in_a_path), 4 * _CELLS_AT_ONCE):
            drawn = members.paths(len(range(count)[batch]), rng).swapaxes(0, 1)
            parts.append(added_up(drawn, self.groups, len(self.estimates)).swapaxes(0, 1))
        return np.concatenate(parts)
