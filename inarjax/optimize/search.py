"""From starting values to the best maximum: charts, fixed parameters and restarts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from inarjax.families.charts import EDGE_GAP
from inarjax.likelihood.jets import Jet
from inarjax.likelihood.objective import Objective
from inarjax.models.status import Status
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.newton import BETTER, climb
from inarjax.optimize.optimum import Optimum, describe
from inarjax.optimize.space import Space
from inarjax.runtime.schedule import Rows

# Between rounds each series takes the chart that suits where it has got to.
_ROUNDS, _STEPS_IN_A_ROUND = 16, 15

UNBOUNDED = (
    "the likelihood is unbounded with this approximate normalizer, so there is no fit: "
    "use normalizer='exact'"
)


@dataclass(frozen=True)
class Search:
    """Maximises an objective with the parameters at `fixed` held at their starting values."""

    objective: Objective
    fixed: tuple[int, ...] = ()

    def spaces(self) -> list[Space]:
        model = self.objective.model
        own = range(len(model.lags), len(model.lags) + len(model.family.parameters))
        constrained = any(index in own for index in self.fixed)
        return [Space(model, chart) for chart in model.family._charts(constrained)]

    def _evaluate(
        self, space: Space, series: Rows, rows: Rows, z: Vectors, to_beat: np.ndarray
    ) -> Jet:
        return space.pull_back(z, self.objective(series[rows], space.to_params(z), to_beat))

    def run(
        self,
        series: Rows,
        start: Vectors,
        known: Float[np.ndarray, " n"] | float = -np.inf,
    ) -> Optimum:
        """Climb from one start for each of the given series."""
        model, spaces = self.objective.model, self.spaces()
        found = Optimum.empty(*start.shape)
        found.params[:] = start
        known = np.broadcast_to(known, len(series))
        pending = np.arange(len(series))
        for _ in range(_ROUNDS):
            waiting, pending = pending, pending[:0]
            for space in spaces:
                own = model.split(found.params[:, waiting])[1]
                suits = space.chart.suits(*own) | (space is spaces[-1])
                rows, waiting = waiting[suits], waiting[~suits]
                if not len(rows):
                    continue
                z = space.from_params(found.params[:, rows])
                fixed = (
                    space.jacobian(z)[list(self.fixed)] if self.fixed else np.empty((0, *z.shape))
                )
                fixed = fixed / np.abs(fixed).max(1, keepdims=True)
                evaluate = partial(self._evaluate, space, series[rows])
                end = climb(evaluate, space, z, fixed, known[rows], _STEPS_IN_A_ROUND)
                found.put(rows, describe(space, end, fixed))
                pending = np.r_[pending, rows[end.unfinished]]
            pending = pending[~model.family._diverged(*model.split(found.params[:, pending])[1])]
            if not len(pending):
                break
        # A start beyond an edge is moved onto it, which must not change what is held fixed.
        held = list(self.fixed)
        kept = np.isclose(found.params[held], start[held], rtol=1e-7, atol=4 * EDGE_GAP).all(0)
        found.params[held], found.llf[~kept] = start[held], -np.inf
        self._discard_failures(found)
        return found

    def _discard_failures(self, found: Optimum) -> None:
        model = self.objective.model
        impossible = ~np.isfinite(found.llf)
        diverged = model.family._diverged(*model.split(found.params)[1]) & ~impossible
        failed = np.flatnonzero(impossible | diverged)
        found.put(failed, Optimum.empty(model.size, len(failed)))
        found.message[impossible] = "no starting value gives the data a positive probability"
        found.message[diverged] = UNBOUNDED

    def improve(self, best: Optimum, rows: Rows, start: Vectors) -> None:
        """Climb from further starts, any number for each series, and keep what is better."""
        if not len(rows):
            return
        known = _score(best)[rows]
        found = self.run(rows, start, known)
        score = _score(found)
        # Take each series' starts in turn, so that ties go to the earlier one.
        waiting = np.arange(len(rows))
        while len(waiting):
            turn = waiting[np.unique(rows[waiting], return_index=True)[1]]
            wins = turn[score[turn] > _score(best)[rows[turn]] + BETTER]
            best.put(rows[wins], found.take(wins))
            waiting = np.setdiff1d(waiting, turn, assume_unique=True)


def _score(optimum: Optimum) -> Float[np.ndarray, " n"]:
    """The log-likelihood, less a little where the point is not known to be a maximum."""
    doubt = np.where(optimum.status == Status.NOT_CONVERGED, 1e-5, 0)
    return np.where(np.isnan(optimum.llf), -np.inf, optimum.llf - doubt)
