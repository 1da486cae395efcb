"""Each observation against its law given the counts before it.

That law is a sum of independent parts, the innovation and the survivors at each lag, so their
means, variances and log generating functions add up.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float, Int

from inarjax.estimation.estimates import Estimates
from inarjax.families.base import Family
from inarjax.likelihood import pmfs
from inarjax.likelihood.hidden import Tables
from inarjax.likelihood.kernels import transition_channels
from inarjax.likelihood.sample import Sample, prepare
from inarjax.likelihood.transitions import every_transition
from inarjax.models import innovations
from inarjax.models.general import MA, GeneralModel
from inarjax.models.general_paths import filtered
from inarjax.models.model import Model
from inarjax.numerics import complex_logs
from inarjax.prediction.batching import batches
from inarjax.prediction.history import stand_ins
from inarjax.prediction.laws.inversion import MAX_MEAN, TOL, Laws
from inarjax.prediction.laws.scores import Scores, scores
from inarjax.prediction.laws.tabulated import log_pgf_of_pmf
from inarjax.runtime.schedule import Rows, map_blocks
from inarjax.thinnings import Thinning

# Inversion resolves probabilities to about 1e-13, so smaller ones than these are redone in logs.
_SMALL_PROBABILITY, _SMALL_TAIL = 1e-6, 1e-9
_SURE = 1 - 1e-16  # the largest probability of surviving that has a table
_TAIL_TERMS = 64
_MOST_SURVIVORS = 1 << 16
_TABLES_AT_ONCE = 1 << 23


@dataclass(frozen=True)
class ObservedTransitions:
    """Transitions, each under its own parameters.

    Attributes:
        thinning: The alphas, then the thinning's other parameters.
        own: The parameters of the innovations' law in that period.
        before: The counts at the lags.
        after: The count that was observed.
        carried: The law of the units that come from INARMA's hidden pool. `before` is then 0.
    """

    model: Model
    thinning: Float[np.ndarray, "k n"]
    own: Float[np.ndarray, "m n"]
    before: Int[np.ndarray, "n lags"]
    after: Int[np.ndarray, " n"]
    carried: Float[np.ndarray, "n size"] | None = None

    @property
    def family(self) -> Family:
        return self.model.law

    @property
    def alphas(self) -> Float[np.ndarray, "lags n"]:
        return self.model.alphas(self.thinning)

    def by_lag(self, rows: Rows | slice = slice(None)) -> Iterator[tuple[np.ndarray, ...]]:
        """Each lag's units, followed by the parameters with which they are thinned."""
        pairs = zip(self.before[rows].T, self.model.by_lag(self.thinning[:, rows]), strict=True)
        return ((units, *params) for units, params in pairs)

    @cached_property
    def arrivals(self) -> tuple[innovations.Pgf, Rows]:
        """The distinct laws of the innovations, and which one each transition has."""
        distinct, index = innovations.distinct_laws(self.own)
        return innovations.Pgf(self.family, distinct), index

    def take(self, rows: Rows) -> ObservedTransitions:
        parts = self.thinning[:, rows], self.own[:, rows], self.before[rows], self.after[rows]
        carried = None if self.carried is None else self.carried[rows]
        return ObservedTransitions(self.model, *parts, carried)

    def log_pmf(self, rows: Rows, counts: Int[np.ndarray, "rows m"]) -> np.ndarray:
        if self.carried is not None:
            needed = counts[..., None] - np.arange(self.carried.shape[1])
            logs = replace(self, carried=None).log_pmf(rows, needed.clip(0).reshape(len(rows), -1))
            weights = self.carried[rows, None] * (needed >= 0)
            return scipy.special.logsumexp(logs.reshape(needed.shape), 2, weights)
        each = np.repeat(rows, counts.shape[1])
        params = np.vstack([self.thinning[:, each], self.own[:, each]])
        weights = transition_channels(self.model, params, self.before[each], counts.ravel())[0]
        log_mass = innovations.law_of(self.family, self.own[:, rows]).log_mass
        return weights.reshape(counts.shape) - log_mass[:, None]

    def log_chance_of_zero(self) -> Float[np.ndarray, " n"]:
        """log P(X = 0): no survivor at any lag, and no innovation."""
        laws, index = self.arrivals
        chances = [pmfs.innovations(self.family, 1, list(laws.params))[index, 0]]
        for units, *params in self.by_lag():
            chances.append(pmfs.survivors(self.model.thinning, units, 1, params)[0])
        chances += [] if self.carried is None else [self.carried[:, :1]]
        return np.log(chances).sum(0)[:, 0]


def conditional_moments(transitions: ObservedTransitions) -> Float[np.ndarray, "2 n"]:
    laws, index = transitions.arrivals
    result = np.stack([laws.mean, laws.variance])[:, index]
    for units, alpha, *others in transitions.by_lag():
        result += alpha * units, transitions.model.thinning.variance(1.0 * units, alpha, *others)
    if (pmf := transitions.carried) is not None:
        counts = np.arange(pmf.shape[1])
        result += pmf @ counts, pmf @ counts**2 - (pmf @ counts) ** 2
    return result


def _table_size(thinning: Thinning, units: np.ndarray, *params: np.ndarray) -> np.ndarray:
    """How many counts hold the survivors' law; `_MOST_SURVIVORS` or more if too many."""
    reach = params[0] * units + 40 * (1 + np.sqrt(thinning.variance(1.0 * units, *params)))
    needed = np.minimum(thinning.most(1.0 * units), reach) + 1
    return pmfs.table_sizes(np.minimum(needed, _MOST_SURVIVORS))


def _survivors_log_pgf(
    thinning: Thinning, w: np.ndarray, units: np.ndarray, *params: np.ndarray
) -> Complex[np.ndarray, "n m"]:
    """log E[(1 + w)^S]: a multiple of one unit's if they are independent, else from the pmf."""
    if thinning.independent:
        distinct, which = innovations.distinct_laws(np.array(params))
        one_unit = complex_logs.log1p(thinning.unit_pgf(w, *distinct[..., None]))
        return units[:, None] * one_unit[which]
    result = np.empty((len(units), len(w)), complex)
    for size, rows in innovations.groups_of_like_width(_table_size(thinning, units, *params)):
        (pmf,) = pmfs.survivors(thinning, units[rows], size, [each[rows] for each in params])
        result[rows] = log_pgf_of_pmf(pmf, w)
    return result


def _far_tail(transitions: ObservedTransitions, rows: Rows) -> np.ndarray:
    """The first terms of P(X >= count), then a geometric series for the rest."""
    logs = transitions.log_pmf(rows, transitions.after[rows, None] + np.arange(_TAIL_TERMS))
    ratio = np.nan_to_num(np.minimum(np.exp(logs[:, -1] - logs[:, -2]), 1 - 1e-9))
    return np.exp(logs).sum(1) + np.exp(logs[:, -1]) * ratio / (1 - ratio)


def distinct_columns(keys: Int[np.ndarray, "k n"]) -> tuple[Rows, Rows]:
    """One column of each kind, in order of the last key, and which of them each column is."""
    order = np.lexsort(keys)
    new = np.r_[True, np.diff(keys[:, order]).any(0)]
    kind = np.empty_like(order)
    kind[order] = np.cumsum(new) - 1
    return order[new], kind


def _laws_of(
    transitions: ObservedTransitions, moments: np.ndarray, laws: slice, rows: slice
) -> tuple[Laws, Rows]:
    """For the transitions `rows`, which are those whose innovations follow `laws`."""
    arrivals = transitions.arrivals[0].take(np.arange(laws.start, laws.stop))
    index, before = transitions.arrivals[1][rows] - laws.start, transitions.before[rows].T
    thinning = transitions.model.thinning
    # Transitions from the same counts under the same parameters have the same distribution.
    same_thinning = innovations.distinct_laws(transitions.thinning[:, rows])[1]
    apart = np.arange(len(index)) * (transitions.carried is not None)
    typical, kind = distinct_columns(np.vstack([apart, before, same_thinning, index]))

    def log_pgf(kinds: Rows, w: np.ndarray) -> np.ndarray:
        each = typical[kinds]
        distinct, which = np.unique(index[each], return_inverse=True)
        values = arrivals.log(distinct, np.tile(w, (len(distinct), 1)))[which]
        for units, *params in transitions.by_lag(rows.start + each):
            if len(some := np.flatnonzero(params[0] * units)):
                own = (each[some] for each in (units, *params))
                values[some] += _survivors_log_pgf(thinning, w, *own)
        if transitions.carried is not None:
            values += log_pgf_of_pmf(transitions.carried[rows.start + each], w)
        return values

    mean, variance = moments[:, rows][:, typical]
    usable = (mean <= MAX_MEAN) & np.isfinite(variance + arrivals.cost[index[typical]])
    for units, *params in () if thinning.independent else transitions.by_lag(rows.start + typical):
        usable &= (params[0] == 0) | (_table_size(thinning, units, *params) < _MOST_SURVIVORS)
    smooth = transitions.family.smooth and (thinning.smooth or not transitions.alphas.any())
    found = Laws(np.where(usable, mean, np.nan), variance, log_pgf, smooth, TOL)
    return found, kind


def conditional_laws(transitions: ObservedTransitions) -> Iterator[tuple[slice, Laws, Rows]]:
    """Runs of transitions, their distinct distributions, and which of those each has."""
    (arrivals, index), moments = transitions.arrivals, conditional_moments(transitions)
    for laws in batches(np.nan_to_num(arrivals.cost, posinf=0), _TABLES_AT_ONCE):
        rows = slice(*index.searchsorted([laws.start, laws.stop]))
        yield rows, *_laws_of(transitions, moments, laws, rows)


def resolve_far_tails(transitions: ObservedTransitions, tail: Float[np.ndarray, " n"]) -> None:
    if len(far := np.flatnonzero(tail < _SMALL_TAIL)):
        tail[far] = _far_tail(transitions, far)


def conditional_scores(transitions: ObservedTransitions) -> Float[np.ndarray, "5 n"]:
    """`Scores`, with the log of the probability in place of the probability."""
    result = np.empty((len(Scores._fields), len(transitions.after)))
    for rows, laws, kind in conditional_laws(transitions):
        result[:, rows] = scores(laws, kind, transitions.after[rows].astype(float))
    small = np.flatnonzero(~(result[0] > _SMALL_PROBABILITY))
    result[0] = np.log(result[0])
    if len(small):
        result[0, small] = transitions.log_pmf(small, transitions.after[small, None])[:, 0]
    resolve_far_tails(transitions, result[2])
    return result


# (rows, their sample, its shift) -> which periods are wanted
Choice = Callable[[Rows, Sample, np.ndarray | None], Bool[np.ndarray, "rows time"]]


def _from_the_pool(
    model: GeneralModel,
    rows: Rows,
    params: np.ndarray,
    sample: Sample,
    local: Float[np.ndarray, "local rows time"],
    wanted: Bool[np.ndarray, "rows time"],
) -> Iterator[tuple[Rows, Rows, ObservedTransitions]]:
    period = model.period_model
    for own, found in Tables.of(model, sample).laws(params):
        size, leaves = found.pools.shape[1], 1 - params[model.names.index(MA.name), own, None]
        (leaving,) = pmfs.survivors(model.thinning, np.arange(size), size, [leaves.clip(max=_SURE)])
        carried = np.moveaxis(found.pools, -1, 0)[:, : wanted.shape[1]] @ leaving
        series, places = np.nonzero(wanted[own])
        if len(series):
            thinning, law, _ = period.split(local[:, own[series], places])
            after = sample.values[own[series], places].astype(np.int32)
            given = thinning, law, 0 * after[:, None], after, carried[series, places]
            yield rows[own[series]], places, ObservedTransitions(period, *given)


def _general_transitions(
    model: GeneralModel,
    rows: Rows,
    params: np.ndarray,
    sample: Sample,
    usual: np.ndarray | None,
    choose: Choice | None,
) -> Iterator[tuple[Rows, Rows, ObservedTransitions]]:
    course, period = sample.course(), model.period_model
    if usual is not None:  # a level passes over a count that has a stand-in; a predictor sees that
        usual = np.where(
            np.isnan(usual), course.counts, np.nan if model.predictor.levels else usual
        )
        course = course._replace(counts=usual)
    local = filtered(model, params, course)[1]
    wanted = sample.usable & model.allows(local)
    if choose is not None:
        wanted &= choose(rows, sample, local[period.intercept])
    if model.ma:
        yield from _from_the_pool(model, rows, params, sample, local, wanted)
    elif wanted.any():
        thinned = sample.thinned(model.lags) or [0 * sample.values]
        before, after = np.stack(thinned, 2)[wanted], sample.values[wanted]
        series, places = np.nonzero(wanted)
        counts = before.astype(np.int32), after.astype(np.int32)
        thinning, own, _ = period.split(local[:, wanted])
        yield rows[series], places, ObservedTransitions(period, thinning, own, *counts)


def transitions_in(
    estimates: Estimates, block: Rows, choose: Choice | None = None
) -> Iterator[tuple[Rows, Rows, ObservedTransitions]]:
    """The series, periods and transitions that the fit explains, for each of its models."""
    for model, rows, params in estimates.groups(block):
        sample = prepare(estimates.panel, rows, model, estimates.spec.given)[0]
        usual = stand_ins(estimates.panel, rows, sample.values.shape[1])
        if isinstance(model, GeneralModel):
            yield from _general_transitions(model, rows, params, sample, usual, choose)
            continue
        shift = sample.shift(model, params, usual is not None and ~np.isnan(usual))
        wanted = sample.usable if choose is None else sample.usable & choose(rows, sample, shift)
        if not wanted.any():
            continue
        steps = wanted[:, max(model.lags) :]
        seen = every_transition(sample.lag_counts, steps, model.lags, sample.skipped)
        thinning, own, _ = model.split(np.repeat(params, seen.sizes, axis=1))
        if shift is not None:
            own[0] += shift[wanted]
        series, period = np.nonzero(wanted)
        chosen = ObservedTransitions(model, thinning, own, seen.before.T, seen.after)
        yield rows[series], period, chosen


def for_each_transition(
    estimates: Estimates, measure: Callable[[ObservedTransitions], np.ndarray], count: int
) -> Float[np.ndarray, "count series time"]:
    """`count` measures of every observation that the fit explains; NaN for the others."""
    result = np.full((count, *estimates.panel.shape), np.nan)

    def work(block: Rows) -> None:
        for series, period, transitions in transitions_in(estimates, block):
            result[:, series, period] = measure(transitions)

    for _ in map_blocks(work, estimates.panel.lengths, estimates.device, label="Checking"):
        pass
    return result
