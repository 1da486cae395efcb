"""Each observation against its distribution given the counts before it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from inarjax.estimation.estimates import Estimates
from inarjax.families.base import Family
from inarjax.likelihood.rowwise import transition_channels
from inarjax.likelihood.sample import prepare
from inarjax.likelihood.transitions import every_transition
from inarjax.models import innovations
from inarjax.numerics import complex_logs
from inarjax.prediction.branching import batches
from inarjax.prediction.inversion import MAX_MEAN, TOL, Laws
from inarjax.prediction.scores import Scores, scores
from inarjax.runtime.schedule import Rows, map_blocks

# Inversion resolves probabilities to about 1e-13, so smaller ones than these are redone in logs.
_SMALL_PROBABILITY, _SMALL_TAIL = 1e-6, 1e-9
_TAIL_TERMS = 64
_TABLES_AT_ONCE = 1 << 23


@dataclass(frozen=True)
class Steps:
    """Transitions, each with its own alphas and family's parameters."""

    family: Family
    alphas: Float[np.ndarray, "lags n"]
    own: Float[np.ndarray, "m n"]
    before: Int[np.ndarray, "n lags"]
    after: Int[np.ndarray, " n"]

    @cached_property
    def arrivals(self) -> tuple[innovations.Pgf, Rows]:
        """The distinct laws of the innovations, and which one each transition has."""
        distinct, index = innovations.distinct_laws(self.own)
        return innovations.Pgf(self.family, distinct), index

    def log_pmf(self, rows: Rows, counts: Int[np.ndarray, "rows m"]) -> np.ndarray:
        each = np.repeat(rows, counts.shape[1])
        params = np.vstack([self.alphas[:, each], self.own[:, each]])
        weights = transition_channels(self.family, params, self.before[each], counts.ravel())[0]
        log_mass = innovations.law_of(self.family, self.own[:, rows]).log_mass
        return weights.reshape(counts.shape) - log_mass[:, None]


def conditional_moments(steps: Steps) -> Float[np.ndarray, "2 n"]:
    (laws, index), survivors = steps.arrivals, steps.alphas * steps.before.T
    thinned = np.stack([survivors, (1 - steps.alphas) * survivors]).sum(1)
    return np.stack([laws.mean, laws.variance])[:, index] + thinned


def _far_tail(steps: Steps, rows: Rows) -> np.ndarray:
    """The first terms of P(X >= count), then a geometric series for the rest."""
    logs = steps.log_pmf(rows, steps.after[rows, None] + np.arange(_TAIL_TERMS))
    ratio = np.nan_to_num(np.minimum(np.exp(logs[:, -1] - logs[:, -2]), 1 - 1e-9))
    return np.exp(logs).sum(1) + np.exp(logs[:, -1]) * ratio / (1 - ratio)


def _distinct(keys: Int[np.ndarray, "k n"]) -> tuple[Rows, Rows]:
    """One column of each kind, in order of the last key, and which of them each column is."""
    order = np.lexsort(keys)
    new = np.r_[True, np.diff(keys[:, order]).any(0)]
    kind = np.empty_like(order)
    kind[order] = np.cumsum(new) - 1
    return order[new], kind


def _scores_of(steps: Steps, moments: np.ndarray, laws: slice, rows: slice) -> Scores:
    """For the transitions `rows`, which are those whose innovations follow `laws`."""
    arrivals = steps.arrivals[0].take(np.arange(laws.start, laws.stop))
    index, before = steps.arrivals[1][rows] - laws.start, steps.before[rows].T
    alphas = steps.alphas[:, rows]
    # Transitions from the same counts under the same parameters have the same distribution.
    same_alphas = innovations.distinct_laws(alphas)[1]
    typical, kind = _distinct(np.vstack([before, same_alphas, index]))

    def log_pgf(kinds: Rows, w: np.ndarray) -> np.ndarray:
        each = typical[kinds]
        distinct, which = np.unique(index[each], return_inverse=True)
        values = arrivals.log(distinct, np.tile(w, (len(distinct), 1)))[which]
        for alpha, units in zip(alphas[:, each], before[:, each], strict=True):
            some = np.flatnonzero(alpha * units)
            distinct, which = np.unique(alpha[some], return_inverse=True)
            values[some] += units[some, None] * complex_logs.log1p(distinct[:, None] * w)[which]
        return values

    mean, variance = moments[:, rows][:, typical]
    usable = (mean <= MAX_MEAN) & np.isfinite(variance + arrivals.cost[index[typical]])
    found = Laws(np.where(usable, mean, np.nan), variance, log_pgf, steps.family.smooth, TOL)
    return scores(found, kind, steps.after[rows].astype(float))


def conditional_scores(steps: Steps) -> Float[np.ndarray, "5 n"]:
    """`Scores`, with the log of the probability in place of the probability."""
    (arrivals, index), moments = steps.arrivals, conditional_moments(steps)
    result = np.empty((len(Scores._fields), len(steps.after)))
    for laws in batches(np.nan_to_num(arrivals.cost, posinf=0), _TABLES_AT_ONCE):
        rows = slice(*index.searchsorted([laws.start, laws.stop]))
        result[:, rows] = _scores_of(steps, moments, laws, rows)
    small = np.flatnonzero(~(result[0] > _SMALL_PROBABILITY))
    result[0] = np.log(result[0])
    if len(small):
        result[0, small] = steps.log_pmf(small, steps.after[small, None])[:, 0]
    if len(far := np.flatnonzero(result[2] < _SMALL_TAIL)):
        result[2, far] = _far_tail(steps, far)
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
                Steps(model.family, alphas, own, seen.before.T, seen.after)
            )

    for _ in map_blocks(work, estimates.panel.lengths, estimates.device, label="Checking"):
        pass
    return result
