"""The predictive laws of a panel's next counts, and paths drawn from them.

| The model                                                      | Method          |
|----------------------------------------------------------------|-----------------|
| Independent units, and divisible innovations if it has a level | `by_branching`  |
| Else one lag, no feedback, and counts of a few hundred         | `by_matrix`     |
| The same, on each path of a common factor                      | `by_factor`     |
| A general model, with a state or without independent units     | `by_recursion`  |
| INARMA, or a last count that is censored                       | `by_filter`     |
| Anything else                                                  | `by_simulation` |
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.estimation.estimates import Estimates
from inarjax.inference.bootstrap import refit_replicas
from inarjax.likelihood.sample import screen_counts
from inarjax.models.general import GeneralModel
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.optimize.effort import IN_NUMPY, Effort
from inarjax.panels.panel import CENSORED, CLOSED, FACTOR, take_rows
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting import caveats
from inarjax.prediction.forecasting.by_branching import ByBranching
from inarjax.prediction.forecasting.by_factor import ByFactor, Paths, anchors_of
from inarjax.prediction.forecasting.by_filter import (
    BEYOND_THE_FILTER,
    ByFilter,
    ends_hidden,
    from_the_law_of_the_count,
    hidden_states,
)
from inarjax.prediction.forecasting.by_matrix import by_matrix
from inarjax.prediction.forecasting.by_recursion import OneSeries, by_recursion
from inarjax.prediction.forecasting.by_simulation import PATHS, BySimulation, draw_paths
from inarjax.prediction.forecasting.series_laws import ForecastMethod, SeriesLaws
from inarjax.prediction.forecasting.timeline import Future, Timeline, timeline_of
from inarjax.prediction.history import learnt_counts, log_factors
from inarjax.prediction.laws.inversion import TOL, Laws
from inarjax.prediction.laws.mixtures import GivenFactor
from inarjax.prediction.levels import Levels
from inarjax.prediction.remarks import MISSING, Remark
from inarjax.runtime.schedule import Rows, map_blocks

T = TypeVar("T")

_TABLES_AT_ONCE, _LAWS_AT_ONCE, _DRAWS_AT_ONCE = 1 << 23, 1 << 16, 1 << 22
_CELLS_KEPT = 1 << 27  # between questions, for the whole panel

# (laws, which one each query is about, its count or level) -> answers, on the last axis.
# Or the name of such a method of the laws.
Question = Callable[[Laws, Rows, np.ndarray], Any] | Literal["pmf", "cdf", "sf", "ppf", "mode"]


class Memo(dict[Any, T]):
    """What can be computed again. It holds closures, so a pickle or a copy of it starts empty."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()


class ForecastMoments(NamedTuple):
    """A target is one step, or the total of the steps."""

    mean: Float[np.ndarray, "series targets"]
    variance: Float[np.ndarray, "series targets"]
    remarks: list[Remark]


@dataclass(frozen=True)
class PredictiveLaws:
    """Forecasts start after each series of `estimates.panel`.

    Attributes:
        steps: The horizon.
        tol: The error allowed in a probability.
        future: Every covariate's values in the next `steps` periods, and which are `CLOSED`.
        draws: Parameter vectors to average over, with shape (series, draws, k).
        seed: For the paths of a common factor.
        leads: The steps in each series' total, if not all of them.
        horizon: That of the forecast whose first steps these are, if it was longer.
        fitted: The estimates before their review, by which the caveats judge the last counts.
        effort: What to compile, and whether to use threads. They gain little on NumPy's calls.
    """

    estimates: Estimates
    steps: int
    tol: float = TOL
    future: Future = field(default_factory=dict)
    draws: np.ndarray | None = None
    seed: int = 0
    leads: Int[np.ndarray, " series"] | None = None
    horizon: int = 0
    fitted: Estimates | None = None
    effort: Effort = IN_NUMPY
    # By block of series, so that no history is filtered, and no path drawn, a second time.
    _kept: Memo[list[ForecastMethod]] = field(default_factory=Memo, init=False, repr=False)

    @property
    def copies(self) -> int:
        return 1 if self.draws is None else self.draws.shape[1]

    @property
    def draws_in_a_path(self) -> int:
        return len(self.estimates) * self.steps

    def take(self, rows: Rows) -> PredictiveLaws:
        return replace(
            self,
            estimates=self.estimates.take(rows),
            fitted=None if self.fitted is None else self.fitted.take(rows),
            future={name: take_rows(ahead, rows) for name, ahead in self.future.items()},
            draws=None if self.draws is None else self.draws[rows],
            leads=None if self.leads is None else self.leads[rows],
        )

    @cached_property
    def _factor_paths(self) -> Paths:
        factor, steps = self.estimates.factor, max(self.steps, self.horizon)
        assert factor is not None
        return factor.paths(
            self.estimates.spec.regressors, self.estimates.panel.time, steps, self.seed
        )

    @cached_property
    def _ahead(self) -> Future:
        """`future`, with the mean of any common factor."""
        if self.estimates.factor is None:
            return self.future
        mean = np.exp(self._factor_paths[: self.steps]).mean(1)
        return {**self.future, FACTOR: np.broadcast_to(mean, (len(self.estimates), self.steps))}

    def _by_factor(
        self, model: Model, rows: Rows, params: np.ndarray, drawing: bool = False
    ) -> Iterator[ByFactor]:
        """As many series at a time as fit in memory. Those of `drawing` decide the seeded draws."""
        panel, factor, paths = self.estimates.panel, self.estimates.factor, self._factor_paths
        assert factor is not None
        paths, anchors = paths[: self.steps], anchors_of(paths)[: self.steps]
        if drawing:
            cells = max(paths.size, 8 * panel.shape[1])
        else:
            cells = max(self.steps * _DRAWS_AT_ONCE // _LAWS_AT_ONCE, panel.shape[1])
        for batch in batches(np.full(len(rows), cells), _DRAWS_AT_ONCE):
            some, own = rows[batch], params[:, batch]
            counts = learnt_counts(panel, some, screen_counts(panel, some)[0])
            past = log_factors(model, own, panel.covariates, some, counts.shape[1])
            levels = Levels.after_history(model, own, counts, past)
            factors = np.nan_to_num(np.exp(log_factors(model, own, self.future, some, self.steps)))
            line = self._timeline(model, some, own)
            yield ByFactor(panel, some, line, levels, factors, factor, paths, anchors, self.tol)

    def _drawn(self, model: Model, rows: Rows, params: np.ndarray) -> np.ndarray:
        """Each series' parameter draws in a row, if there are any; else its `params`."""
        if self.draws is None:
            return params
        return self.draws[rows][..., self.estimates.spec.columns(model)].reshape(-1, model.size).T

    def _timeline(self, model: Model, rows: Rows, params: np.ndarray) -> Timeline:
        """Of these series, with a line for each parameter draw."""
        params = self._drawn(model, rows, params)
        return timeline_of(model, params, self.estimates.panel, rows, self._ahead, self.steps)

    def _one_by_one(self, model: Model, rows: Rows, params: np.ndarray) -> Iterator[OneSeries]:
        """A series whose hidden state is beyond the filter starts from its imputed count."""
        panel, copies = self.estimates.panel, self.copies
        params = self._drawn(model, rows, params)
        lines = np.repeat(self._hidden(model, rows), copies)
        found = iter(hidden_states(model, params[:, lines], panel, np.repeat(rows, copies)[lines]))
        states = [next(found) if hidden else None for hidden in lines]
        for at, row in enumerate(rows.tolist()):
            own = slice(at * copies, (at + 1) * copies)
            known = [each for each in states[own] if each] if all(states[own]) else []
            if known or not model.ma:
                given = params[:, own], panel, row, self.future, self.steps, known
                yield OneSeries(GeneralModel.of(model), *given)

    def _hidden(self, model: Model, rows: Rows) -> Bool[np.ndarray, " rows"]:
        """The series that are forecast from the filter's last state."""
        if self.estimates.spec.filters and (
            model.ma or CENSORED in self.estimates.panel.covariates
        ):
            return ends_hidden(model, self.estimates.panel, rows) & (not model.family._free_pmf)
        return np.zeros(len(rows), bool)

    def _from_hidden_states(
        self, model: Model, rows: Rows, params: np.ndarray
    ) -> Iterator[ForecastMethod]:
        for one in self._one_by_one(model, rows, params):
            exact: list[ForecastMethod] = []
            if len(one.states) == 1:
                line, state = one.timeline(), one.states[0]
                if model.thinning.independent:
                    exact = [
                        ByFilter.of(model, one.params, one.row, state, line, self.steps, self.tol)
                    ]
                elif not one.model.thinning_varies:
                    line = from_the_law_of_the_count(line, state)
                    exact = list(by_matrix(np.array([one.row]), line, self.steps, self.tol))
            yield from exact or by_recursion(iter([one]))

    def _constants(self, block: Rows) -> tuple[Rows, Float[np.ndarray, "n steps"]]:
        """The series that never changed, and their next counts."""
        rows = block[self.estimates.status[block] == Status.CONSTANT]
        count = np.fmax.reduce(self.estimates.panel.block(rows), axis=1, initial=0, dtype=float)
        opened: Bool[np.ndarray, "*n steps"] = np.ones(self.steps, bool)
        return rows, count[:, None] * (
            ~self.future[CLOSED][rows] if CLOSED in self.future else opened
        )

    def _methods(self, model: Model, rows: Rows, params: np.ndarray) -> Iterator[ForecastMethod]:
        """For these series, as many at a time as fit in memory."""
        if self.estimates.factor is not None:
            yield from self._by_factor(model, rows, params)
            return
        if (hidden := self._hidden(model, rows)).any():
            yield from self._from_hidden_states(model, rows[hidden], params[:, hidden])
            if hidden.all():
                return
            rows, params = rows[~hidden], params[:, ~hidden]
        if isinstance(model, GeneralModel) and (model.remembers or not model.thinning.independent):
            yield from by_recursion(self._one_by_one(model, rows, params))
            return
        panel, steps, line = self.estimates.panel, self.steps, self._timeline(model, rows, params)
        lines = np.arange(len(line.counts)).reshape(-1, self.copies)

        def some(places: Rows) -> tuple[Rows, Timeline]:
            return rows[places], line.take(lines[places].ravel())

        branches = line.branches[lines].all(1)
        exact, rest = np.flatnonzero(branches), np.flatnonzero(~branches)
        tables = np.nan_to_num(line.cost, posinf=0).sum(1)[lines[exact]].sum(1)
        for batch in batches(tables / _TABLES_AT_ONCE + self.copies * steps / _LAWS_AT_ONCE, 1):
            yield ByBranching(panel, *some(exact[batch]), steps, self.tol)
        for method in by_matrix(*some(rest), steps, self.tol) if len(rest) else ():
            rest = rest[~np.isin(rows[rest], method.rows)]
            yield method
        for batch in batches(np.full(len(rest), PATHS * steps), _DRAWS_AT_ONCE):
            yield BySimulation.of(panel, *some(rest[batch]), steps)

    @cached_property
    def _by_lead(self) -> dict[int, PredictiveLaws]:
        """With each lead time as the horizon. The anchor paths stay those of the whole horizon."""
        shorter = {}
        for lead in np.unique(np.asarray(self.leads)).tolist():
            future = {name: ahead[:, :lead] for name, ahead in self.future.items()}
            shorter[lead] = replace(self, steps=lead, future=future, leads=None, horizon=self.steps)
        return shorter

    def given(self, total: bool, block: Rows) -> Iterator[tuple[SeriesLaws, GivenFactor]]:
        """For sums: what adds up over the series. The first of each pair says where it belongs."""
        for own, rows in self._parts(block):
            if self.estimates.factor is not None:
                yield from (cast(ByFactor, each).given(total) for each in own._kept_methods(rows))
                continue
            for part in own._laws(rows, total):
                yield part, GivenFactor.unaffected(part.laws, part.mean)

    def _parts(self, block: Rows) -> list[tuple[PredictiveLaws, Rows]]:
        if self.leads is None:
            return [(self, block)]
        leads = self.leads[block]
        return [(self._by_lead[lead], block[leads == lead]) for lead in np.unique(leads).tolist()]

    def _laws(self, block: Rows, total: bool) -> Iterator[SeriesLaws]:
        """Of the series in the block that have a forecast."""
        if self.leads is not None:
            for own, rows in self._parts(block):
                yield from own._laws(rows, total)
            return
        rows, counts = self._constants(block)
        if len(rows):
            yield SeriesLaws.one_each(rows, Laws.at(counts.sum(1) if total else counts.ravel()), [])
        yield from (method.laws(total) for method in self._kept_methods(block))

    def _kept_methods(self, block: Rows) -> Iterator[ForecastMethod]:
        """They are made again for each question only if they would take too much memory."""
        if (key := block.tobytes()) in self._kept:
            yield from self._kept[key]
            return
        kept, room = [], _CELLS_KEPT * len(block) / len(self.estimates)
        for model, rows, params in self.estimates.groups(block):
            for method in self._methods(model, rows, params):
                if (room := room - method.cells) >= 0:
                    kept.append(method)
                yield method
        if room >= 0:
            self._kept[key] = kept

    def in_blocks(self, work: Callable[[Rows], T]) -> list[T]:
        """The blocks are the same each time, so that their methods can be kept."""
        cost = (self.estimates.panel.lengths + self.steps) * self.copies
        device, (compiled, shares) = self.estimates.device, self.effort
        return [
            found for _, found in map_blocks(work, cost, device, shares, compiled, "Forecasting")
        ]

    def _caveats(self, block: Rows, mean: np.ndarray, variance: np.ndarray) -> list[Remark]:
        known = self.draws is None
        fitted = self.estimates if self.fitted is None else self.fitted
        return list(caveats.about(fitted, block, (mean, variance), self._ahead, known))

    def _why_missing(self, row: int) -> str:
        has_a_fit = self.estimates.status[row] <= Status.NOT_CONVERGED
        beyond = has_a_fit and self.estimates.spec.models[0].ma
        return BEYOND_THE_FILTER if beyond else self.estimates.message[row]

    def moments(self, total: bool, with_caveats: bool = False) -> ForecastMoments:
        """The moments of each step, or of the total over the steps, and what to say of them."""
        estimates = self.estimates
        mean, variance = np.full((2, len(estimates), 1 if total else self.steps), np.nan)

        def work(block: Rows) -> list[Remark]:
            remarks: list[Remark] = []
            unfitted = block
            for part in self._laws(block, total):
                mean[part.rows] = part.mean[part.law]
                variance[part.rows] = part.laws.variance[part.law]
                remarks, unfitted = remarks + part.remarks, np.setdiff1d(unfitted, part.rows)
            if not with_caveats:
                return remarks
            missing = [Remark(r, MISSING, self._why_missing(r)) for r in unfitted.tolist()]
            return [*missing, *self._caveats(block, mean[block], variance[block]), *remarks]

        return ForecastMoments(
            mean, variance, [remark for each in self.in_blocks(work) for remark in each]
        )

    def ask(
        self, question: Question, values: np.ndarray, total: bool, answers: tuple[int, ...] = ()
    ) -> np.ndarray:
        """`values` ends in the axes (series, targets). `answers` are axes to put in front."""
        result = np.full((*answers, *values.shape), np.nan)

        def work(block: Rows) -> None:
            for part in self._laws(block, total):
                asked = values[..., part.rows, :]
                answer = (
                    getattr(type(part.laws), question) if isinstance(question, str) else question
                )
                found = answer(
                    part.laws, np.broadcast_to(part.law, asked.shape).ravel(), asked.ravel()
                )
                result[..., part.rows, :] = np.reshape(found, (*answers, *asked.shape))

        if values.size:
            self.in_blocks(work)
        return result

    def paths(
        self, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count series steps"]:
        """Joint draws of the next counts; NaN from a series' first step that cannot be drawn."""
        result = np.full((len(self.estimates), count, self.steps), np.nan)
        rows, counts = self._constants(np.arange(len(self.estimates)))
        result[rows] = counts[:, None]
        if self.estimates.factor is not None:
            every = self._factor_paths
            paths = every[:, rng.integers(every.shape[1], size=count)]
        for model, rows, params in self.estimates.groups():
            if self.estimates.factor is not None:
                for method in self._by_factor(model, rows, params, drawing=True):
                    result[method.rows] = method.draws(paths, rng)
                continue
            alone = self._hidden(model, rows) | model.general
            for one in self._one_by_one(model, rows[alone], params[:, alone]):
                result[one.row] = one.paths(count, rng)
            if alone.all():
                continue
            rows, params = rows[~alone], params[:, ~alone]
            line = self._timeline(model, rows, params).take(np.arange(len(rows) * self.copies))
            result[rows] = draw_paths(line, self.copies, self.steps, count, rng)
        if self.leads is not None:
            result = np.where(np.arange(self.steps) < self.leads[:, None, None], result, 0)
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
