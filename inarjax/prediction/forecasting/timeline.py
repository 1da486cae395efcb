"""The periods on which a forecast depends: the last of the history, and those to come."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.sample import screen_counts
from inarjax.models import innovations
from inarjax.models.general import GeneralModel
from inarjax.models.general_paths import Course, filtered
from inarjax.models.model import Model
from inarjax.models.open_periods import Skipped, Thinnings, by_distance, max_distance
from inarjax.panels.panel import CLOSED, EXPOSURE, Panel
from inarjax.prediction.batching import batches
from inarjax.prediction.history import closed_cells, lag_counts, learnt_counts, log_factors
from inarjax.predictors import Feedback
from inarjax.runtime.schedule import Rows

Future = Mapping[str, Float[np.ndarray, "series steps"]]  # every covariate, and what is `CLOSED`
Flags = Bool[np.ndarray, "n periods"]

NEGLIGIBLE = 1e-18  # so few expected descendants cannot change a probability
_FORGOTTEN = 1e-17  # likewise, before the size of the innovations is known
_SPIKE = 1e-4  # a chance of 0 that can part a sum into peaks
_FILTERED_AT_ONCE = 1 << 19


@dataclass(frozen=True)
class Timeline:
    """Recent and future periods of n series, aligned at the end. Before the first, counts are 0.

    Attributes:
        params: The model's, for each series.
        counts: As later lags see them; NaN where unknown.
        closed: The periods that show 0, and that a total leaves out.
        shift: What the predictor adds to the intercept if the unknown counts are all 0.
        feedback: What those counts add to later means, if the predictor follows them.
        arrivals: The distinct laws of the innovations, under `shift`.
        law: Which of `arrivals` each period has.
        by_period: Whether their other parameters differ between periods, as the first does.
        thinning: Each period's alphas and further parameters of the thinning, if those differ too.
            `params` then holds the largest.
        start: The law of the count before the first period, if that is hidden.
    """

    model: Model
    params: Float[np.ndarray, "k n"]
    counts: Float[np.ndarray, "n periods"]
    closed: Flags
    shift: Float[np.ndarray, "n periods"] | None
    feedback: Feedback | None
    arrivals: innovations.Pgf
    law: Int[np.ndarray, "n periods"]
    by_period: bool = False
    thinning: Float[np.ndarray, "k n periods"] | None = None
    start: Float[np.ndarray, "n counts"] | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        params: np.ndarray,
        counts: np.ndarray,
        closed: Flags,
        shift: np.ndarray | None = None,
        feedback: Feedback | None = None,
    ) -> Timeline:
        if shift is not None:
            # A period without innovations needs no law, so it shares the first that is needed.
            needed = np.isnan(counts) & ~(closed & model.pauses)
            first = np.take_along_axis(np.where(needed, shift, 0), needed.argmax(1)[:, None], 1)
            shift = np.where(needed, shift, first)
        distinct, law = innovations.distinct_laws(model.period_laws(params, shift))
        law = np.broadcast_to(law.reshape(len(counts), -1), counts.shape)
        arrivals = innovations.Pgf(model.law, distinct)
        return cls(model, params, counts, closed, shift, feedback, arrivals, law)

    @classmethod
    def varying(
        cls,
        model: Model,
        local: Float[np.ndarray, "k n periods"],
        counts: np.ndarray,
        closed: Flags,
    ) -> Timeline:
        """With each period's own parameters, which are NaN where it lacks a covariate."""
        lacking = np.isnan(local).any(0)
        typical = np.array([each.typical for each in model.parameters])[:, None, None]
        local = np.where(lacking, typical, local)
        thinning, own, _ = model.split(local)
        distinct, law = innovations.distinct_laws(own.reshape(len(own), -1))
        laws = innovations.Pgf(model.law, distinct), law.reshape(counts.shape)
        shift = np.where(lacking, np.nan, 0)
        return cls(model, local.max(2), counts, closed, shift, None, *laws, True, thinning)

    def take(self, rows: Rows) -> Timeline:
        """These series, without the early periods that none of them needs."""
        kept = np.s_[rows, int((self.counts[rows] != 0).any(0).argmax()) :]
        used, law = np.unique(self.law[kept], return_inverse=True)
        return replace(
            self,
            params=self.params[:, rows],
            counts=self.counts[kept],
            closed=self.closed[kept],
            shift=None if self.shift is None else self.shift[kept],
            feedback=None if self.feedback is None else self.feedback.take(*kept),
            arrivals=self.arrivals.take(used),
            law=law.reshape(len(rows), -1),
            thinning=None if self.thinning is None else self.thinning[(slice(None), *kept)],
            start=None if self.start is None else self.start[rows],
        )

    @property
    def alphas(self) -> Float[np.ndarray, "lags n"]:
        return self.model.alphas(self.params)

    @cached_property
    def paused(self) -> Flags:
        """The unknown counts that repeat the one before."""
        return np.isnan(self.counts) & self.closed & self.model.pauses

    @cached_property
    def skipped(self) -> Skipped | None:
        return self.model.skipped(self.closed)

    def thinnings_at(self, rows: Rows | slice, t: int) -> Thinnings:
        """Those of period t that have survivors, each with the distance of the count it thins."""
        params = self.params[:, rows] if self.thinning is None else self.thinning[:, rows, t]
        pairs = zip(self.model.lags, self.model.by_lag(params), strict=True)
        thinnings = [(lag, own) for lag, own in pairs if own[0].any()]
        skipped = None if self.skipped is None else self.skipped[rows, :, t]
        return list(by_distance(self.model.lags, thinnings, skipped))

    @cached_property
    def thinnings(self) -> Thinnings:
        """Those of all periods, with parameters of the shape of the counts."""
        shape = self.counts.shape
        params = self.params[..., None] if self.thinning is None else self.thinning
        pairs = zip(self.model.lags, self.model.by_lag(params), strict=True)
        thinnings = [
            (lag, tuple(np.broadcast_to(each, shape).ravel() for each in own))
            for lag, own in pairs
            if own[0].any()
        ]
        skipped = self.skipped
        if skipped is not None:
            skipped = skipped.swapaxes(1, 2).reshape(self.counts.size, -1)
        found = by_distance(self.model.lags, thinnings, skipped)
        return [(distance, tuple(each.reshape(shape) for each in own)) for distance, own in found]

    @cached_property
    def most_skipped(self) -> Int[np.ndarray, " n"]:
        """The most closed periods that a lag of an unknown count passes over."""
        if self.skipped is None:
            return np.zeros(len(self.counts), int)
        return (self.skipped[:, -1] * self.random).max(1)

    @cached_property
    def random(self) -> Flags:
        """The unknown counts that are survivors plus innovations."""
        return np.isnan(self.counts) & ~self.paused

    @property
    def bridged(self) -> Bool[np.ndarray, " n"]:
        """Where a known count follows an unknown one."""
        return (np.isnan(self.counts[:, :-1]) & ~np.isnan(self.counts[:, 1:])).any(1)

    @property
    def lacks_covariates(self) -> Flags:
        return self.random & (self.shift is not None and ~(self.shift < np.inf))

    @property
    def overflows(self) -> Flags:
        return self.random & ~np.isfinite(self.arrivals.variance)[self.law]

    @cached_property
    def cost(self) -> Float[np.ndarray, "n periods"]:
        """The size of the table, if any, that each period is the first to need."""
        new = np.diff(self.law, axis=1, prepend=-1) != 0
        return np.where(new, self.arrivals.cost[self.law], 0)

    @cached_property
    def standard(self) -> innovations.Pgf:
        """With a predictor that varies, each series' innovations where eta is 0."""
        own = self.model.split(self.params)[1]
        return innovations.Pgf(self.model.law, np.vstack([np.zeros_like(own[0]), own[1:]]))

    @cached_property
    def feeds_back(self) -> Bool[np.ndarray, " n"]:
        """Where counts to come move the means of later innovations."""
        return np.zeros(len(self.counts), bool) if self.feedback is None else self.feedback.acts

    @cached_property
    def homogeneous(self) -> Bool[np.ndarray, " n"]:
        """Where a unit's descendants have the same law whichever period it is counted in."""
        return ~(self.feeds_back | self.paused.any(1) | (self.most_skipped > 0) | self.by_period)

    @property
    def branches(self) -> Bool[np.ndarray, " n"]:
        """Where units have descendants independently of each other, as in a branching process."""
        family, own = self.model.law, self.model.split(self.params)[1]
        independent = self.model.thinning.independent | ~self.alphas.any(0)
        return independent & (~self.feeds_back | (family._divisible & family._has_pgf(*own)))

    @cached_property
    def origin(self) -> Int[np.ndarray, " n"]:
        """The last period whose count is known, or -1."""
        return np.where(np.isnan(self.counts), -1, np.arange(self.counts.shape[1])).max(1)

    @cached_property
    def load(self) -> Float[np.ndarray, "n periods"]:
        """About the most units that any period brings, up to each one."""
        size = (self.arrivals.mean + np.sqrt(self.arrivals.variance))[self.law]
        return 1 + np.maximum.accumulate(np.nan_to_num(np.fmax(size, self.counts), posinf=0), 1)

    @property
    def lumps(self) -> Float[np.ndarray, "n periods"]:
        """Up to each period: the most that innovations with a spike at 0 bring when they come."""
        if self.model.family._one_bump:
            return np.zeros(self.counts.shape)
        zero = self.arrivals(np.arange(count := len(self.arrivals.mean)), np.zeros((count, 1))).real
        sizes = self.arrivals.mean * (zero[:, 0] > _SPIKE) / (1 - zero[:, 0]).clip(1e-12)
        # Where the alphas add up to 1 or more, a lump lasts through all the periods.
        leaving = np.where((total := self.alphas.sum(0)) < 1, 1 - total, 1 / self.counts.shape[1])
        with_survivors = np.nan_to_num(sizes)[self.law] / leaving[:, None]
        return np.maximum.accumulate(with_survivors, 1)

    @cached_property
    def memory(self) -> Int[np.ndarray, " n"]:
        """After this many periods, nothing that went before matters."""
        survival = np.clip(self.alphas.sum(0), 1e-300, 1 - 1e-12)
        generations = np.ceil(np.log(NEGLIGIBLE / self.load[:, -1]) / np.log(survival))
        generations = np.where(self.feeds_back, np.inf, generations).clip(max=1 << 30)
        standing = self.paused if self.skipped is None else self.closed
        return max(self.model.lags) * generations.astype(np.int64) + standing.sum(1)


def last_whole(
    model: Model, counts: np.ndarray, closed: Flags
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """The last period, up to the next, whose lags are all known; and the earliest of those."""
    periods = np.arange(counts.shape[1] + 1)
    starts = np.broadcast_to(periods - max(model.lags), (len(counts), len(periods)))
    if (skipped := model.skipped(np.pad(closed, ((0, 0), (0, 1))))) is not None:
        starts = periods - max_distance(model.lags, skipped)
    gaps_before = np.pad(np.isnan(counts), ((0, 0), (1, 0))).cumsum(1, dtype=np.int32)
    whole = gaps_before == np.take_along_axis(gaps_before, starts.clip(0), 1)
    last = periods[-1 - whole[:, ::-1].argmax(1)]
    return last, starts[np.arange(len(counts)), last]


def _first_needed(
    model: Model, params: np.ndarray, counts: np.ndarray, closed: Flags, after_the_end: Flags
) -> Int[np.ndarray, " n"]:
    """The start of the last full set of lags, unless the process has forgotten it since."""
    depth, first = max(model.lags), last_whole(model, counts, closed)[1]
    survival = model.alphas(params).sum(0).reshape(len(counts), -1).max(1)
    survival = np.clip(np.nan_to_num(survival, nan=1), 1e-9, 1 - 1e-12)
    scale = depth * (np.fmax.reduce(counts, axis=1, initial=1) + 1e3)
    memory = depth * np.ceil(1 + np.log(_FORGOTTEN / scale) / np.log(survival))
    moves_since = (~(closed | after_the_end)[:, ::-1]).cumsum(1, dtype=np.int32)
    return np.maximum(first, np.count_nonzero(moves_since > memory[:, None], axis=1))


def _predicted(
    model: Model,
    params: Float[np.ndarray, "k n"],
    panel: Panel,
    future: Future,
    rows: Rows,
    periods: Int[np.ndarray, "n periods"],
    to_come: Bool[np.ndarray, "n steps"],
) -> list[np.ndarray]:
    """The shift in these periods and any feedback's fields, by filtering the whole history."""
    values, steps = screen_counts(panel, rows)[0], to_come.shape[1]
    length = values.shape[1]

    def joined(past: np.ndarray, ahead: np.ndarray | float, padding: float) -> np.ndarray:
        whole = np.full((len(rows), length + steps), padding)
        whole[:, :length] = past
        np.put_along_axis(whole, periods[:, -steps:], ahead, 1)
        return whole

    values = learnt_counts(panel, rows, values)
    logs = joined(
        log_factors(model, params, panel.covariates, rows, length),
        log_factors(model, params, future, rows, steps),
        np.nan,
    )
    first = max(periods.min(), 0)
    coming = joined(np.zeros((1, 1), bool), to_come, False)[:, first:]
    shift, feedback = model.shift(params, joined(values, np.nan, np.nan), logs, coming)
    place = np.arange(len(rows))[:, None], periods.clip(0) - first
    return [each[(..., *place)] for each in (np.asarray(shift), *(feedback or ()))]


def course_ahead(
    model: GeneralModel, panel: Panel, rows: Rows, future: Future, steps: int
) -> tuple[Course, Flags]:
    """These series with the `steps` periods after each one's end; and which periods are closed."""
    values = screen_counts(panel, rows)[0]
    length = values.shape[1]
    ahead = panel.lengths[rows, None] + np.arange(steps)

    def joined(past: np.ndarray, later: Any, padding: Any = np.nan) -> np.ndarray:
        whole = np.full((len(rows), length + steps), padding)
        whole[:, :length] = past
        np.put_along_axis(whole, ahead, later, 1)
        return whole

    def column(name: str) -> np.ndarray:
        return joined(panel.covariates[name][rows, :length], future[name][rows])

    shut = future[CLOSED][rows] if CLOSED in future else False
    closed = joined(closed_cells(panel, rows, length), shut, False)
    counts = joined(lag_counts(model, panel, rows, values), np.nan)
    # The counts after the last one are drawn, and a predictor follows them as it did the others.
    if model.predictor.levels:
        feeds = joined(learnt_counts(panel, rows, values) >= 0, True, False)
    else:
        seen = joined(values >= 0, False, False)
        feeds = seen | ~np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
    covariates = np.reshape([*map(column, model.covariates)], (-1, *counts.shape)).swapaxes(0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        offset = np.log(column(EXPOSURE)) if EXPOSURE in future else np.zeros(counts.shape)
    return Course(counts, feeds & ~closed, covariates, offset), closed


def timeline_of(
    model: Model,
    params: Float[np.ndarray, "k rows*copies"],
    panel: Panel,
    rows: Rows,
    future: Future,
    steps: int,
) -> Timeline:
    """Of these series, each as many times in a row as it has parameter vectors."""
    values, lengths = screen_counts(panel, rows)[0], panel.lengths[rows, None]
    each, local = np.repeat(np.arange(len(rows)), params.shape[1] // len(rows)), None
    if isinstance(model, GeneralModel):
        local = filtered(model, params, course_ahead(model, panel, rows[each], future, steps)[0])[1]
        local = np.where(model.allows(local), local, np.nan)
        model, params = model.period_model, np.fmax.reduce(local, 2)
    states = lag_counts(model, panel, rows, values)
    closed = closed_cells(panel, rows, values.shape[1]) & model.pauses
    after_the_end = np.arange(values.shape[1]) >= lengths
    first = _first_needed(model, params, states, closed, after_the_end)[:, None]
    periods = lengths + np.arange(-(lengths - first).max(), steps)

    past = periods[:, :-steps].clip(0)
    recent = np.where(periods[:, :-steps] >= first.clip(0), np.take_along_axis(states, past, 1), 0)
    counts = np.pad(recent.astype(float), ((0, 0), (0, steps)), constant_values=np.nan)
    shut = future[CLOSED][rows] if CLOSED in future else np.zeros((len(rows), steps), bool)
    closed = np.hstack([np.take_along_axis(closed, past, 1), shut])
    if local is not None:
        local = np.take_along_axis(local, periods[each].clip(0)[None], 2)
        return Timeline.varying(model, local, counts[each], closed[each])
    if not model.predictor.varies:
        return Timeline.of(model, params, counts[each], closed[each])

    parts = []
    for batch in batches(np.full(len(each), values.shape[1] + steps), _FILTERED_AT_ONCE):
        own = rows[each[batch]], periods[each[batch]], ~shut[each[batch]]
        parts.append(_predicted(model, params[:, batch], panel, future, *own))
    shift, *fields = (np.concatenate(field, -2) for field in zip(*parts, strict=True))
    feedback = Feedback(*fields) if fields else None
    return Timeline.of(model, params, counts[each], closed[each], shift, feedback)
