"""Exact laws of a Markov chain of moderate counts, from its transition matrix.

Where the units' fates depend on each other there is no branching structure. With one lag and no
feedback, the count's pmf still moves by

    p[t] = (p[t - 1] S) * f[t],

where row n of S is the pmf of the survivors of n units, f[t] is the innovations' pmf, and * is
convolution. Multiplying entry k by s^k in each period of a total gives its generating function.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from inarjax.likelihood import pmfs
from inarjax.numerics import complex_logs
from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting.series_laws import SeriesLaws, until_first
from inarjax.prediction.forecasting.timeline import Timeline
from inarjax.prediction.laws.inversion import Laws
from inarjax.prediction.laws.tabulated import TabulatedLaws
from inarjax.runtime.schedule import Rows, check_for_interrupt

_SIZES = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_EDGE_MASS, _LOST_MASS = 1e-13, 1e-9  # allowed in a table's last eighth, and beyond it
_CELLS_AT_ONCE = 1 << 21

# Rows that the matrix moves alike. The first is the pmf.
State = Float[np.ndarray, "lines rows size"]


def _run(line: Timeline, size: int, rows: int, visit: Callable[[int, State], State]) -> State:
    """The state after the last period. `visit` sees it, and may change it, in every unknown one."""
    model, counts = line.model, np.arange(size)
    matrix = pmfs.survivors(model.thinning, counts, size, model.by_lag(line.params[..., None])[0])[
        0
    ]
    state = np.zeros((len(line.counts), rows, size))
    start = np.ones((1, 1)) if line.start is None else line.start[:, :size]
    state[:, 0, : start.shape[1]] = start
    for t, count in enumerate(line.counts.T):
        check_for_interrupt()
        if (random := line.random[:, t]).any():
            own = line.arrivals.params[:, line.law[:, t]]
            arrivals = pmfs.innovations(model.law, size, list(own))[:, 0]
            moved = pmfs.convolve_rows(state @ matrix, arrivals)
            state = np.where(random[:, None, None], moved, state)
        known = ~np.isnan(count)
        state[known, 0] = counts == count[known, None]
        state = state if known.all() else visit(t, state)
    return state


def _pmfs(line: Timeline, size: int, steps: int) -> tuple[np.ndarray, Bool[np.ndarray, " lines"]]:
    """Each step's pmf, and the lines that stay within the table in every period."""
    found, inside = np.empty((len(line.counts), steps, size)), np.ones(len(line.counts), bool)

    def record(t: int, state: State) -> State:
        pmf = state[:, 0]
        inside[:] &= (pmf[:, -size // 8 :].sum(1) < _EDGE_MASS) & (pmf.sum(1) > 1 - _LOST_MASS)
        if (step := t + steps - line.counts.shape[1]) >= 0:
            shown = pmf / pmf.sum(1, keepdims=True)
            found[:, step] = np.where(line.closed[:, t, None], np.arange(size) == 0, shown)
        return state

    _run(line, size, 1, record)
    return found, inside


@dataclass(frozen=True)
class ByMatrix:
    """For the next `steps` periods of these `rows`, whose counts stay below `size`."""

    rows: Rows
    line: Timeline
    steps: int
    tol: float
    size: int
    each_step: TabulatedLaws

    @property
    def cells(self) -> int:
        return self.each_step.weights.size + 8 * self.line.counts.size

    def _added(self, line: Timeline, t: int) -> Float[np.ndarray, "lines 1 size"]:
        """What each count in period t adds to the total."""
        counted = ~line.closed[:, t] & (t >= line.counts.shape[1] - self.steps)
        return counted[:, None, None] * np.arange(self.size)

    def _expected(self, series: Rows, rows: int, visit: Callable[..., State]) -> np.ndarray:
        """The sums of the state's last rows over its first, averaged over the parameter draws."""
        copies, parts = len(self.line.counts) // len(self.rows), []
        lines = (series[:, None] * copies + np.arange(copies)).ravel()
        for batch in batches(np.full(len(lines), self.size * (self.size + rows)), _CELLS_AT_ONCE):
            line = self.line.take(lines[batch])

            def each_period(t: int, state: State, line: Timeline = line) -> State:
                return visit(self._added(line, t), state)

            sums = _run(line, self.size, 1 + rows, each_period).sum(2)
            parts.append(sums[:, 1:] / sums[:, :1])
        return np.vstack(parts).reshape(len(series), copies, rows).mean(1)

    def _log_pgf(self, series: Rows, w: np.ndarray) -> np.ndarray:
        """The rows after the pmf hold E[s^total - 1; count], its real parts and then the others."""
        less_1 = complex_logs.expm1(complex_logs.log1p(w)[:, None] * np.arange(self.size))

        def visit(added: np.ndarray, state: State) -> State:
            pmf, real, imaginary = np.split(state, [1, 1 + len(w)], 1)
            change = (added > 0) * less_1 * (pmf + real + 1j * imaginary)
            return np.concatenate([pmf, real + change.real, imaginary + change.imag], 1)

        real, imaginary = np.split(self._expected(series, 2 * len(w), visit), 2, 1)
        return complex_logs.log1p(real + 1j * imaginary)

    def laws(self, total: bool) -> SeriesLaws:
        if not total:
            return SeriesLaws.one_each(self.rows, self.each_step, [])

        def visit(added: np.ndarray, state: State) -> State:
            pmf, first, second = np.split(state, 3, 1)  # E[total^n; count]
            second = second + added * (2 * first + added * pmf)
            return np.concatenate([pmf, first + added * pmf, second], 1)

        mean, square = self._expected(np.arange(len(self.rows)), 2, visit).T
        laws = Laws(mean, np.maximum(square - mean**2, 0), self._log_pgf, False, self.tol)
        return SeriesLaws.one_each(self.rows, laws, [])


def by_matrix(rows: Rows, line: Timeline, steps: int, tol: float) -> Iterator[ByMatrix]:
    """For those of the series that form such a chain, each in the smallest table that holds it."""
    if line.model.lags != (1,):
        return
    lines = np.arange(len(line.counts)).reshape(len(rows), -1)
    faults = line.lacks_covariates | line.overflows | line.feeds_back[:, None]
    waiting, load = until_first(faults, lines.shape[1])[:, -1], line.load[lines, -1].max(1)
    for size in _SIZES:
        tried = np.flatnonzero(waiting & (load < 0.8 * size))
        weight = lines.shape[1] * size * (size + steps)
        for batch in batches(np.full(len(tried), weight), _CELLS_AT_ONCE):
            found, inside = _pmfs(line.take(lines[tried[batch]].ravel()), size, steps)
            inside = inside.reshape(-1, lines.shape[1]).all(1)
            if len(done := tried[batch][inside]):
                pmf = found.reshape(len(inside), -1, steps, size)[inside].mean(1).reshape(-1, size)
                laws = TabulatedLaws.of(np.broadcast_to(np.arange(size * 1.0), pmf.shape), pmf)
                waiting[done] = False
                yield ByMatrix(rows[done], line.take(lines[done].ravel()), steps, tol, size, laws)
