"""What lies ahead of each series: its distributions as tables, and paths drawn from them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.estimation.estimates import Estimates
from inarjax.inference.bootstrap import refit_replicas
from inarjax.likelihood.sample import screen_counts
from inarjax.models.innovations import MAX_TABLE
from inarjax.models.model import Model, log_mu_shift
from inarjax.models.paths import continue_paths
from inarjax.models.status import Status
from inarjax.prediction import branching
from inarjax.prediction.branching import Timeline
from inarjax.prediction.inversion import Table, invert
from inarjax.runtime.schedule import Rows, map_blocks

TOO_WIDE = "the forecast spreads over too many counts to tabulate"
_APPROXIMATE = (
    "approximate: a gap within the last lags is bridged without the counts that follow it"
)
_FORGOTTEN = 1e-17


class Distributions(NamedTuple):
    tables: list[Table]
    mean: Float[np.ndarray, "series targets"]
    variance: Float[np.ndarray, "series targets"]
    remarks: dict[int, str]


@dataclass(frozen=True)
class Outlook:
    """Forecasts start after each series of `estimates.panel`.

    Attributes:
        future: Every covariate's values in the next `steps` periods.
        draws: Parameter vectors to average over, with shape (series, draws, k).
    """

    estimates: Estimates
    steps: int
    tol: float
    future: Mapping[str, Float[np.ndarray, "series steps"]] = field(default_factory=dict)
    draws: np.ndarray | None = None

    @property
    def copies(self) -> int:
        return 1 if self.draws is None else self.draws.shape[1]

    def _recent(
        self, model: Model, rows: Rows, params: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and counts of the periods that matter, aligned at their ends."""
        panel, depth = self.estimates.panel, max(model.lags)
        values, lengths = screen_counts(panel, rows)[0], panel.lengths[rows]
        runs = np.pad(values == values, ((0, 0), (depth, 0)), constant_values=True).cumsum(1)
        whole = np.pad(runs, ((0, 0), (1, 0)))
        whole = whole[:, depth:] - whole[:, :-depth] == depth
        first = whole.shape[1] - 1 - whole[:, ::-1].argmax(1) - depth
        survival = np.fmax(model.split(params)[0].sum(0), 1e-9).reshape(len(rows), -1).max(1)
        scale = depth * (np.fmax.reduce(values, axis=1, initial=1) + 1e3)
        memory = depth * np.ceil(1 + np.log(_FORGOTTEN / scale) / np.log(survival))
        first = np.maximum(first, lengths - memory).astype(int)
        positions = lengths[:, None] + np.arange(-(lengths - first).max(), 0)
        counts = np.take_along_axis(values, np.maximum(positions, 0), 1)
        return positions, np.where(positions >= np.maximum(first, 0)[:, None], counts, 0)

    def _timeline(
        self, model: Model, rows: Rows, params: np.ndarray, remarks: dict[int, str]
    ) -> tuple[Rows, Timeline]:
        """The series that can be forecast, each once for every parameter draw."""
        copies = self.copies
        if self.draws is not None:
            params = (
                self.draws[rows][..., self.estimates.spec.columns(model)].reshape(-1, model.size).T
            )
        positions, past = self._recent(model, rows, params)
        counts = np.pad(past.astype(float), ((0, 0), (0, self.steps)), constant_values=np.nan)
        unknown = np.isnan(counts)
        bridged = (unknown[:, :-1] & ~unknown[:, 1:]).any(1)
        remarks |= dict.fromkeys(rows[bridged].tolist(), _APPROXIMATE)
        columns = {
            name: np.hstack(
                [
                    self.estimates.panel.covariates[name][rows[:, None], positions.clip(0)],
                    ahead[rows],
                ]
            )
            for name, ahead in self.future.items()
        }
        each = np.repeat(np.arange(len(rows)), copies)
        shift, able = log_mu_shift(model, params, columns, each), np.ones(len(rows), bool)
        if shift is not None:
            shift = np.where(unknown[each], shift, 0)
            able = np.max(shift[::copies], axis=1) < np.inf
            reason = "a covariate or the exposure is missing in a period that the forecast needs"
            remarks |= dict.fromkeys(rows[~able].tolist(), reason)
        line = Timeline(model, params, counts[each], shift)
        return rows[able], line.take(np.flatnonzero(able[each]))

    def _timelines(self, block: Rows, remarks: dict[int, str]) -> Iterator[tuple[Rows, Timeline]]:
        for model, members, params in self.estimates.groups(block):
            rows, line = self._timeline(model, members, params, remarks)
            if len(rows):
                yield rows, line

    def _constants(self, block: Rows) -> tuple[Rows, Int[np.ndarray, " n"]]:
        rows = block[self.estimates.status[block] == Status.CONSTANT]
        values = self.estimates.panel.block(rows)
        return rows, np.fmax.reduce(values, axis=1, initial=0).astype(np.int64)

    def _tabulate(self, total: bool, block: Rows) -> Distributions:
        targets, copies = 1 if total else self.steps, self.copies
        mean, variance = np.full((2, len(block), targets), np.nan)
        found = Distributions([], mean, variance, {})
        rows, level = self._constants(block)
        if len(rows):
            low = np.repeat(level[:, None] * (self.steps if total else 1), targets, axis=1)
            found.tables.append(Table(rows, low, np.ones((*low.shape, 1))))
            mean[np.searchsorted(block, rows)], variance[np.searchsorted(block, rows)] = low, 0

        for rows, line in self._timelines(block, found.remarks):
            each = branching.moments(line, line.targets(self.steps, total))
            each = each.reshape(3, len(rows), copies, targets)
            centre, spread = each[0].mean(1), each[1].mean(1) + each[0].var(1)
            # The innovations' own table must fit too; `invert` skips what reaches too far.
            reach = np.where(each[2] < MAX_TABLE / 4, each[2] * np.log(self.tol) / -45, np.inf).max(
                1
            )

            def pgf(some: Rows, z: np.ndarray, line: Timeline = line) -> np.ndarray:
                parts = (line.take(some * copies + copy) for copy in range(copies))
                each = (branching.generating_functions(p, self.steps, total, z) for p in parts)
                return reduce(np.add, each) / copies

            missed = np.ones(len(rows), bool)
            for table in invert(pgf, centre, spread, reach, self.tol):
                missed[table.rows], at = False, np.searchsorted(block, rows[table.rows])
                mean[at], variance[at] = centre[table.rows], spread[table.rows]
                found.tables.append(table._replace(rows=rows[table.rows]))
            found.remarks.update(dict.fromkeys(rows[missed].tolist(), TOO_WIDE))
        return found

    def distributions(self, total: bool) -> Distributions:
        """Of each step, or of the total over the steps."""
        mean, variance = np.empty((2, len(self.estimates), 1 if total else self.steps))
        found = Distributions([], mean, variance, {})
        cost = (self.estimates.panel.lengths + self.steps) * self.copies
        for rows, block in map_blocks(partial(self._tabulate, total), cost):
            mean[rows], variance[rows] = block.mean, block.variance
            found.tables.extend(block.tables)
            found.remarks.update(block.remarks)
        return found

    def paths(
        self, block: Rows, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count series steps"]:
        """Joint draws of the next counts for the series in `block`; NaN for the others."""
        result = np.full((len(self.estimates), count, self.steps), np.nan)
        rows, level = self._constants(block)
        result[rows] = level[:, None, None]
        each = -(-count // self.copies)
        for rows, line in self._timelines(block, {}):
            start = np.zeros((len(line.counts), each, max(line.model.lags)), np.int64)
            periods = line.counts.shape[1]
            drawn = continue_paths(
                line.model, line.params, start, periods, rng, line.shift, line.counts
            )
            drawn = drawn[..., -self.steps :].reshape(len(rows), self.copies, each, self.steps)
            result[rows] = drawn.swapaxes(1, 2).reshape(len(rows), -1, self.steps)[:, :count]
        return result.swapaxes(0, 1)


def parameter_draws(
    estimates: Estimates, count: int, seed: int
) -> Float[np.ndarray, "series count k"]:
    """Bootstrap refits, which respect edges as draws from a normal law would not."""
    draws = np.repeat(estimates.params[:, None], count, axis=1)
    for model, rows, refits in refit_replicas(estimates, count, seed):
        columns = estimates.spec.columns(model)
        sound = model.admits(np.moveaxis(refits, -1, 0))[..., None]
        place = np.ix_(rows, np.arange(count), columns)
        draws[place] = np.where(sound, refits, draws[place])
    return draws
