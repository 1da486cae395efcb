"""Forecasts of sums over groups of series that stay in their partitions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.estimation.estimates import Estimates
from inarjax.estimation.specification import Specification
from inarjax.models.status import Status
from inarjax.panels.panel import Panel
from inarjax.prediction.forecasting.double_counting import GroupCounts, totals_among
from inarjax.prediction.forecasting.forecasts import Forecast, remarks_on_sums
from inarjax.prediction.forecasting.members import Groups, Members, Totals
from inarjax.prediction.forecasting.predictive import Memo
from inarjax.prediction.forecasting.sums import SumLaws, grouping, worst_statuses
from inarjax.runtime.schedule import Rows, on_one_thread


class _Survey(NamedTuple):
    """The groups of one partition, with what the whole table needs to know of each."""

    outline: Panel
    spec: Specification
    statuses: Int[np.ndarray, " groups"]
    doubted: Int[np.ndarray, " groups"]
    counts: GroupCounts

    @classmethod
    def of(cls, by: Any, forecast: Forecast | None) -> _Survey | None:
        if forecast is None:
            return None
        estimates = forecast._predictive.estimates
        groups, outline = grouping(estimates.panel, by)
        statuses = worst_statuses(estimates.status, groups, len(outline))
        counts = GroupCounts.of(estimates.panel, groups, len(outline))
        doubted = forecast._doubted(groups, len(outline))
        return cls(outline, estimates.spec, statuses, doubted, counts)


@dataclass(frozen=True)
class _Partition:
    """Its forecast, and each series' group among those of the whole table."""

    forecast: Forecast
    groups: Groups
    _members: Memo[Members] = field(default_factory=Memo)

    @classmethod
    def of(cls, forecast: Forecast, by: Any, places: Rows) -> _Partition:
        return cls(forecast, places[grouping(forecast._panel, by)[0]])

    @on_one_thread()
    def answer(self, block: Rows, total: bool, question: Callable[[Members], Any]) -> Any:
        if (key := (block.tobytes(), total)) not in self._members:
            self._members[key] = Members(self.forecast._predictive, self.groups, block, total)
        return question(self._members[key])

    def double_counts(self, counts: GroupCounts) -> list[tuple[int, str]]:
        return list(totals_among(self.forecast._panel, self.groups, counts))


def _on_each(work: Callable[[Any], Any], delayed: Sequence[Any]) -> tuple[Any, ...]:
    import dask

    return dask.compute(*map(dask.delayed(partial(work), traverse=False), delayed))


class _MembersOnDask(NamedTuple):
    partitions: Sequence[Any]
    block: Rows
    total: bool

    def _each(self, *call: Any) -> tuple[Any, ...]:
        question = methodcaller("answer", self.block, self.total, methodcaller(*call))
        return _on_each(question, self.partitions)

    def totals(self) -> Totals:
        return reduce(Totals.plus, self._each("totals"))

    def log_pgfs(self, which: Rows, w: np.ndarray) -> np.ndarray:
        return reduce(np.add, self._each("log_pgfs", which, w))

    def on_paths(self) -> Float[np.ndarray, "sums paths"]:
        return reduce(np.add, self._each("on_paths"))


@dataclass(frozen=True, kw_only=True)
class _SumsOnDask(SumLaws):
    partitions: Sequence[Any]

    def _members_of(self, block: Rows, total: bool) -> _MembersOnDask:
        return _MembersOnDask(self.partitions, block, total)


def _joined(outlines: Sequence[Panel]) -> Panel:
    """With a series for each group of each partition."""
    first = outlines[0]
    ids = {name: np.concatenate([each.ids[name] for each in outlines]) for name in first.ids}
    values = np.broadcast_to(np.nan, (sum(map(len, outlines)), first.shape[1]))
    return replace(first, values=values, names=None, ids=ids)


def summed(forecasts: Sequence[Any], by: Any, steps: int, total: bool) -> Forecast:
    """From a delayed `Forecast` for each partition, which is None if that has no series."""
    import dask

    forecasts = dask.persist(*forecasts)
    surveys = _on_each(partial(_Survey.of, by), forecasts)
    forecasts = [each for each, survey in zip(forecasts, surveys, strict=True) if survey]
    outlines, (spec, *_), *by_group = zip(*filter(None, surveys), strict=True)
    groups, outline = grouping(_joined(outlines), by)
    places = np.split(groups, np.cumsum([len(each) for each in outlines[:-1]], dtype=int))

    estimates = Estimates.empty(spec, outline, len(outline))
    estimates.status[:] = Status.OK
    doubted = np.zeros(len(outline), int)
    counts = GroupCounts(np.zeros(len(outline), int), np.zeros(outline.shape))
    for own, statuses, own_doubted, own_counts in zip(places, *by_group, strict=True):
        estimates.status[own] = np.maximum(estimates.status[own], statuses)
        doubted[own] += own_doubted
        counts.sizes[own] += own_counts.sizes
        counts.sums[own] += own_counts.sums

    make = dask.delayed(lambda forecast, own: _Partition.of(forecast, by, own))
    partitions = dask.persist(*map(make, forecasts, places))
    result = Forecast(_SumsOnDask(estimates, steps, partitions=partitions))
    found = _on_each(methodcaller("double_counts", counts), partitions)
    twice = dict(each for own in found for each in own)
    result._remarks += remarks_on_sums(doubted, twice.items())
    return Forecast(result._predictive, steps=result) if total else result
