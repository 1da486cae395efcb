"""What the series of each group add up to, before that is a law.

Given a path of the common factor the series are independent, so their log generating functions add.
Without a factor there is one path.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from inarjax.joint.factor import PATHS
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting.predictive import PredictiveLaws
from inarjax.prediction.forecasting.series_laws import SeriesLaws
from inarjax.prediction.laws.mixtures import GivenFactor, OnPaths
from inarjax.runtime.schedule import Rows, map_items

Groups = Int[np.ndarray, " series"]  # -1 for a series that is in none

_VALUES_AT_ONCE = 1 << 19


class Totals(NamedTuple):
    """Over some of the series, for each group; or for each of its targets, as in `GivenFactor`.

    Attributes:
        sizes: The number of series.
        missing: The group and the name of each that has no forecast.
        smooth, lump: As in `Laws`, for them all.
    """

    sizes: Int[np.ndarray, " groups"]
    missing: list[tuple[int, str]]
    smooth: bool
    lump: float
    means: Float[np.ndarray, "sums parts"]
    variances: Float[np.ndarray, "sums parts"]
    able: Float[np.ndarray, " sums"]

    def plus(self, other: Totals) -> Totals:
        return Totals(
            self.sizes + other.sizes,
            self.missing + other.missing,
            self.smooth and other.smooth,
            max(self.lump, other.lump),
            *map(np.add, self[4:], other[4:]),
        )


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

    def log_pgfs(self, which: Rows, w: np.ndarray) -> np.ndarray:
        asked, size = self.adder[which], self.given.means.shape[1] * len(w)
        members = np.unique(asked.indices)
        members = members[self.laws.mean[members] > 0]  # a closed period adds nothing
        result = np.zeros((len(which), 2 * size))
        for batch in batches(np.full(len(members), size), _VALUES_AT_ONCE):
            logs = np.ascontiguousarray(self.given.log_pgfs(members[batch], w)).view(float)
            result += asked[:, members[batch]] @ logs.reshape(len(logs), -1)
        return result.view(complex).reshape(len(which), -1, len(w))

    def on_paths(self) -> tuple[Rows, OnPaths]:
        """The sums that it adds to, and its part of their Z."""
        sums = np.flatnonzero(np.diff(self.adder.indptr))
        adder, result = self.adder[sums].tocsc(), np.zeros((len(sums), PATHS))
        for laws, means in self.given.on_paths():
            some = adder[:, laws].tocsr()
            used = np.flatnonzero(np.diff(some.indptr))
            result[used] += some[used] @ means
        return sums, result


class Members:
    """The series that `groups` puts in a `block` of groups. Each method's results add up."""

    def __init__(self, laws: PredictiveLaws, groups: Groups, block: Rows, total: bool) -> None:
        rows = np.flatnonzero(np.isin(groups, block))
        self._laws = laws if len(rows) == len(groups) else laws.take(rows)
        self._groups, self._count = np.searchsorted(block, groups[rows]), len(block)
        self._sums = len(block) * (1 if total else laws.steps)

        def terms_of(some: Rows) -> list[_Term]:
            given = self._laws.given(total, some)
            return [_Term.of(*each, self._groups, len(block)) for each in given]

        found = self._laws.in_blocks(terms_of) if len(rows) else []
        self._terms = [term for each in found for term in each]

    def _each(self, work: Callable[[_Term], Any]) -> Iterator[Any]:
        return map_items(work, self._terms, self._laws.estimates.device, self._laws.effort.compiled)

    def totals(self) -> Totals:
        found = np.zeros(len(self._groups), bool)
        sums = [np.zeros((self._sums, 1)), np.zeros((self._sums, 1)), np.zeros(self._sums)]
        for adder, laws, given in self._terms:
            found[laws.rows] = True
            sums = [old + adder @ new for old, new in zip(sums, given, strict=False)]
        name = self._laws.estimates.panel.name
        missing = [(int(self._groups[row]), name(row)) for row in np.flatnonzero(~found).tolist()]
        smooth = all(term.laws.laws.smooth for term in self._terms)
        lump = max((float(np.max(term.laws.laws.lump)) for term in self._terms), default=0.0)
        sizes = np.bincount(self._groups, minlength=self._count)
        return Totals(sizes, missing, smooth, lump, *sums)

    def log_pgfs(self, which: Rows, w: np.ndarray) -> np.ndarray:
        nothing = np.zeros((len(which), 1, len(w)), complex)
        return reduce(np.add, self._each(methodcaller("log_pgfs", which, w)), nothing)

    def on_paths(self) -> OnPaths:
        """Under a common factor."""
        total = np.zeros((self._sums, PATHS))
        for sums, part in self._each(_Term.on_paths):
            total[sums] += part
        return total
