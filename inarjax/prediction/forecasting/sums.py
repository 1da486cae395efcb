"""The predictive laws of sums over groups of series.

Given a path of the common factor the series are independent, so their log generating functions add.
Without a factor there is one path. Either way a group's law is then found as a series' is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import methodcaller
from typing import Any, NamedTuple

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
from inarjax.prediction.laws.large_sums import ERROR_UNDER_A_FACTOR, MANY_SERIES, approximated
from inarjax.prediction.laws.mixtures import GivenFactor, OnPaths, mixed
from inarjax.prediction.remarks import METHOD, MISSING, Remark
from inarjax.runtime.schedule import Rows, map_items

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
    sums = np.zeros((count, panel.shape[1]))
    for some in batches(np.full(len(panel), panel.shape[1]), _VALUES_AT_ONCE):
        counts = panel.block(rows := np.arange(len(panel))[some])
        counts = np.where(closed_cells(panel, rows, counts.shape[1]), 0, counts)
        counts = np.pad(
            counts, ((0, 0), (0, panel.shape[1] - counts.shape[1])), constant_values=np.nan
        )
        present, places = np.unique(groups[rows], return_inverse=True)
        sums[present[present >= 0]] += added_up(counts, places, len(present))[present >= 0]
    return sums


class _Term(NamedTuple):
    """A batch of series. `adder` has a row for each sum, and a column for each of their laws."""

    adder: Any
    laws: SeriesLaws
    given: GivenFactor

    @classmethod
    def of(cls, laws: SeriesLaws, given: GivenFactor, groups: Groups, count: int) -> _Term:
        targets = laws.law.shape[1]
        sums = (groups[laws.rows, None] * targets + np.arange(targets)).ravel()
        shape = count * targets, len(given.means)
        adder = scipy.sparse.csr_array((np.ones(len(sums)), (sums, laws.law.ravel())), shape)
        return cls(adder, laws, given)

    def log_pgfs(self, which: Rows, w: np.ndarray) -> Float[np.ndarray, "which 2*parts*m"]:
        asked, size = self.adder[which], self.given.means.shape[1] * len(w)
        members = np.unique(asked.indices)
        members = members[self.laws.mean[members] > 0]  # a closed period adds nothing
        result = np.zeros((len(which), 2 * size))
        for batch in batches(np.full(len(members), size), _VALUES_AT_ONCE):
            logs = np.ascontiguousarray(self.given.log_pgfs(members[batch], w)).view(float)
            result += asked[:, members[batch]] @ logs.reshape(len(logs), -1)
        return result

    def on_paths(self) -> tuple[Rows, OnPaths]:
        """The sums that it adds to, and its part of their Z."""
        sums = np.flatnonzero(np.diff(self.adder.indptr))
        adder, result = self.adder[sums].tocsc(), np.zeros((len(sums), PATHS))
        for laws, means in self.given.on_paths():
            some = adder[:, laws].tocsr()
            used = np.flatnonzero(np.diff(some.indptr))
            result[used] += some[used] @ means
        return sums, result


def _summed(terms: Sequence[_Term], members: PredictiveLaws) -> GivenFactor:
    def each(work: Callable[[_Term], Any]) -> Iterator[Any]:
        return map_items(work, terms, members.estimates.device, members.effort.compiled)

    parts = ([term.adder @ array for array in term.given[:3]] for term in terms)
    means, variances, able = reduce(lambda *both: list(map(np.add, *both)), parts)

    def log_pgfs(which: Rows, w: np.ndarray) -> np.ndarray:
        total = reduce(np.add, each(methodcaller("log_pgfs", which, w)))
        return total.view(complex).reshape(len(which), -1, len(w))

    def on_paths() -> Iterator[tuple[Rows, OnPaths]]:
        if members.estimates.factor is not None:
            total = np.zeros((len(means), PATHS))
            for sums, part in each(_Term.on_paths):
                total[sums] += part
            yield np.arange(len(total)), total

    return GivenFactor(means, variances, able, log_pgfs, on_paths)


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
        members = self._members if len(rows) == len(self.groups) else self._members.take(rows)
        groups = np.searchsorted(block, self.groups[rows])
        targets, names = 1 if total else self.steps, members.estimates.panel
        sizes = np.bincount(groups, minlength=len(block))

        def terms_of(some: Rows) -> list[_Term]:
            return [_Term.of(*each, groups, len(block)) for each in members.given(total, some)]

        terms = [term for each in members.in_blocks(terms_of) for term in each]
        found, parts = np.zeros(len(groups), bool), [term.laws.laws for term in terms]
        for term in terms:
            found[term.laws.rows] = True
        nothing = np.full((len(block) * targets, 1), np.nan)
        given = (
            _summed(terms, members)
            if terms
            else GivenFactor(nothing, nothing, nothing[:, 0], np.add)
        )
        lacking = np.repeat(
            (added_up(1.0 * ~found, groups, len(block)) > 0) | (sizes == 0), targets
        )
        given.means[lacking] = given.variances[lacking] = np.nan
        allowed = max(self.tol, ERROR_UNDER_A_FACTOR if members.estimates.factor else 0)
        if allowed >= ERROR_UNDER_A_FACTOR and all(each.has_one_peak for each in parts):
            given = approximated(given, np.repeat(sizes >= MANY_SERIES, targets), allowed)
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
            result.remarks.extend(Remark(row, "", INDEPENDENT) for row in block[sizes > 1].tolist())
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
