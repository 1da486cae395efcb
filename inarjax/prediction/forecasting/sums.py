"""The predictive laws of sums over groups of series.

Given a path of the common factor the series are independent, so their log generating functions add.
Without a factor there is one path. Either way a group's law is then found as a series' is.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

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
from inarjax.prediction.forecasting.predictive import Memo, PredictiveLaws
from inarjax.prediction.forecasting.series_laws import SeriesLaws
from inarjax.prediction.history import closed_cells
from inarjax.prediction.laws.inversion import Laws
from inarjax.prediction.laws.mixtures import GivenFactor, mixed
from inarjax.prediction.remarks import METHOD, MISSING, Remark
from inarjax.runtime.schedule import Rows

Groups = Int[np.ndarray, " series"]  # -1 for a series that is in none

WHOLE = "total"
INDEPENDENT = (
    "the series are taken as independent, so if they move together this is too narrow: fit with "
    "common=True"
)
_CELLS_AT_ONCE, _VALUES_AT_ONCE = 1 << 22, 1 << 19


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
    counts = panel.block(rows := np.arange(len(panel)))
    return added_up(np.where(closed_cells(panel, rows, counts.shape[1]), 0, counts), groups, count)


def _summed(
    parts: Iterator[tuple[SeriesLaws, GivenFactor]], groups: Groups, count: int, targets: int
) -> tuple[GivenFactor | None, list[Laws], np.ndarray]:
    """Also the series' own laws, and which series have a forecast."""
    arrays, terms, members_laws, found = None, [], [], np.zeros(len(groups), bool)
    for laws, given in parts:
        sums = (groups[laws.rows, None] * targets + np.arange(targets)).ravel()
        shape = count * targets, len(given.means)
        adder = scipy.sparse.csr_array((np.ones(len(sums)), (sums, laws.law.ravel())), shape)
        own = [adder @ each for each in given[:4]]
        arrays = own if arrays is None else list(map(np.add, arrays, own))
        terms.append((adder, given.log_pgfs))
        members_laws.append(laws.laws)
        found[laws.rows] = True
    if arrays is None:
        return None, members_laws, found
    width = arrays[0].shape[1]

    def log_pgfs(which: Rows, w: np.ndarray) -> np.ndarray:
        result = np.zeros((len(which), 2 * width * len(w)))
        for adder, of_members in terms:
            members = np.unique((asked := adder[which]).indices)
            for batch in batches(np.full(len(members), width * len(w)), _VALUES_AT_ONCE):
                logs = np.ascontiguousarray(of_members(members[batch], w)).view(float)
                result += asked[:, members[batch]] @ logs.reshape(len(logs), -1)
        return result.view(complex).reshape(len(which), width, len(w))

    return GivenFactor(*arrays, log_pgfs), members_laws, found  # type: ignore[call-arg]


@dataclass(frozen=True, kw_only=True)
class GroupLaws(PredictiveLaws):
    """`estimates` has only the groups' past sums and worst statuses."""

    members: PredictiveLaws
    groups: Groups
    _sums: Memo[SeriesLaws] = field(default_factory=Memo, init=False, repr=False)

    @classmethod
    def of(cls, members: PredictiveLaws, groups: Groups, outline: Panel) -> GroupLaws:
        if isinstance(members, GroupLaws):
            if members.leads is not None:
                members = replace(members, members=members._members)
            groups, members = groups[members.groups], members.members
        own = members.estimates
        estimates = replace(Estimates.empty(own.spec, outline, len(outline)), device=own.device)
        estimates.status[:] = np.where(
            np.isin(range(len(outline)), groups), Status.OK, Status.INVALID
        )
        # A constant series has a forecast, so it makes no sum doubtful.
        status = np.where(own.status == Status.CONSTANT, Status.OK, own.status).astype(np.int8)
        np.maximum.at(estimates.status, groups[groups >= 0], status[groups >= 0])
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

    def _caveats(self, block: Rows, *_: Any) -> list[Remark]:
        return []

    def _some_laws(self, block: Rows, total: bool) -> SeriesLaws:
        rows = np.flatnonzero(np.isin(self.groups, block))
        members, groups = self._members.take(rows), np.searchsorted(block, self.groups[rows])
        targets, names = 1 if total else self.steps, members.estimates.panel
        given, parts, found = _summed(members.given(total), groups, len(block), targets)
        if given is None:
            nothing = np.full((len(block) * targets, 1), np.nan)
            given = GivenFactor(nothing, nothing, nothing[:, :0], nothing[:, 0], np.add)
        lacking = np.repeat(added_up(1.0 * ~found, groups, len(block)) > 0, targets)
        lacking |= np.repeat(~np.isin(range(len(block)), groups), targets)
        given.means[lacking] = given.variances[lacking] = np.nan
        laws, mean = mixed(given, parts, self.tol)
        result = SeriesLaws.one_each(block, laws, [])._replace(mean=mean)
        for at, _, kind in result.incomplete():
            text = "some of its series lack part of their forecast: see their own messages"
            if len(missing := np.flatnonzero(~found & (groups == at))):
                text = (
                    f"{len(missing):,} of its series, such as {names.name(missing[0])!r}, cannot "
                    "be forecast: leave them out of the fit or the group"
                )
            result.remarks.append(Remark(int(block[at]), MISSING if len(missing) else kind, text))
        if members.estimates.factor:
            result.remarks.extend(Remark(row, METHOD, SIMULATED) for row in block.tolist())
        else:
            several = np.bincount(groups, minlength=len(block)) > 1
            result.remarks.extend(Remark(row, "", INDEPENDENT) for row in block[several].tolist())
        return result

    def _laws(self, block: Rows, total: bool) -> Iterator[SeriesLaws]:
        block, cells = np.sort(block), (1 if total else self.steps) * PATHS
        for batch in batches(np.full(len(block), cells), _CELLS_AT_ONCE):
            if (key := (block[batch].tobytes(), total)) not in self._sums:
                self._sums[key] = self._some_laws(block[batch], total)
            yield self._sums[key]

    def paths(
        self, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count series steps"]:
        """Of the members, a few at a time. Steps beyond a member's lead time add nothing."""
        members, parts = self._members, []
        for batch in batches(np.full(count, self.draws_in_a_path), 4 * _CELLS_AT_ONCE):
            drawn = members.paths(len(range(count)[batch]), rng).swapaxes(0, 1)
            parts.append(added_up(drawn, self.groups, len(self.estimates)).swapaxes(0, 1))
        return np.concatenate(parts)
