"""Each observation against its distribution given the counts before it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from inarjax.estimation.estimates import Estimates
from inarjax.families.base import Family
from inarjax.likelihood.rowwise import transition_channels
from inarjax.likelihood.sample import prepare
from inarjax.likelihood.transitions import every_transition
from inarjax.models import innovations
from inarjax.prediction.inversion import Scores, invert
from inarjax.runtime.schedule import Rows, map_blocks

_TOL = 1e-13
# The FFT resolves probabilities to about 1e-15, so smaller ones than these are redone in logs.
_SMALL_PROBABILITY, _SMALL_TAIL = 1e-6, 1e-9
_TAIL_TERMS = 64


@dataclass(frozen=True)
class Steps:
    """Transitions, each with its own alphas and family's parameters."""

    family: Family
    alphas: Float[np.ndarray, "lags n"]
    own: Float[np.ndarray, "m n"]
    before: Int[np.ndarray, "n lags"]
    after: Int[np.ndarray, " n"]

    def law(self) -> innovations.Law:
        distinct, index = innovations.distinct_laws(self.own)
        return innovations.Law(
            *(part[..., index] for part in innovations.law_of(self.family, distinct))
        )

    def moments(self, law: innovations.Law) -> Float[np.ndarray, "2 n"]:
        survivors = self.alphas * self.before.T
        return law.cumulants[:2] + np.stack([survivors, (1 - self.alphas) * survivors]).sum(1)

    def log_pmf(
        self, law: innovations.Law, rows: Rows, counts: Int[np.ndarray, " rows"]
    ) -> np.ndarray:
        params = np.vstack([self.alphas, self.own])[:, rows]
        return (
            transition_channels(self.family, params, self.before[rows], counts)[0]
            - law.log_mass[rows]
        )


def conditional_moments(steps: Steps) -> Float[np.ndarray, "2 n"]:
    return steps.moments(steps.law())


def _far_tail(steps: Steps, law: innovations.Law, rows: Rows) -> np.ndarray:
    """The first terms of P(X >= count), then a geometric series for the rest."""
    counts = steps.after[rows, None] + np.arange(_TAIL_TERMS)
    logs = steps.log_pmf(law, np.repeat(rows, _TAIL_TERMS), counts.ravel()).reshape(counts.shape)
    ratio = np.nan_to_num(np.minimum(np.exp(logs[:, -1] - logs[:, -2]), 1 - 1e-9))
    return np.exp(logs).sum(1) + np.exp(logs[:, -1]) * ratio / (1 - ratio)


def conditional_scores(steps: Steps) -> Float[np.ndarray, "5 n"]:
    """`Scores`, with the log of the probability in place of the probability."""
    law, result = steps.law(), np.full((len(Scores._fields), len(steps.after)), np.nan)

    def pgf(rows: Rows, z: np.ndarray) -> np.ndarray:
        distinct, index = innovations.distinct_laws(steps.own[:, rows])
        every = np.arange(distinct.shape[1])
        values = innovations.Pgf(steps.family, distinct)(every, np.tile(z, (len(every), 1)))[index]
        for alpha, units in zip(steps.alphas[:, rows, None], steps.before[rows].T, strict=True):
            values *= (1 + alpha * (z - 1)) ** units[:, None]
        return values[:, None]

    mean, variance = steps.moments(law)[..., None]
    reach = np.where(law.high < innovations.MAX_TABLE, 0.7 * (law.high - law.cumulants[0]), np.inf)
    for table in invert(pgf, mean, variance, reach[:, None], _TOL):
        result[:, table.rows] = np.array(table.scores(steps.after[table.rows, None]))[..., 0]
    small, far = (
        np.flatnonzero(~(result[0] > _SMALL_PROBABILITY)),
        np.flatnonzero(result[2] < _SMALL_TAIL),
    )
    result[0] = np.log(result[0])
    if len(small):
        result[0, small] = steps.log_pmf(law, small, steps.after[small])
    if len(far):
        result[2, far] = _far_tail(steps, law, far)
    return result


def for_each_step(
    estimates: Estimates, measure: Callable[[Steps], np.ndarray], count: int
) -> Float[np.ndarray, "count series time"]:
    """`count` measures of every observation that the fit explains; NaN for the others."""
    result = np.full((count, *estimates.panel.shape), np.nan)

    def work(block: Rows) -> None:
        for model, rows, params in estimates.groups(block):
            sample = prepare(estimates.panel, rows, model, estimates.spec.given)[0]
            seen = every_transition(sample.values, sample.usable[:, max(model.lags) :], model.lags)
            alphas, own, _ = model.split(np.repeat(params, seen.sizes, axis=1))
            if (shift := sample.shift(model, params)) is not None:
                own[0] += shift[sample.usable]
            series, period = np.nonzero(sample.usable)
            result[:, rows[series], period] = measure(
                Steps(model.family, alphas, own, seen.before, seen.after)
            )

    for _ in map_blocks(work, estimates.panel.lengths):
        pass
    return result
