"""A general model on the host: each period's parameters for a panel, and random paths."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from inarjax.families.base import Family
from inarjax.models import innovations
from inarjax.models.general import MA, GeneralModel, State
from inarjax.models.open_periods import Skipped, by_distance
from inarjax.models.paths import draw
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.padding import padded, padded_size
from inarjax.runtime.schedule import check_for_interrupt, own_settings

Cells = Float[np.ndarray, "n time"]

_HIGHEST = 1e12  # a path that passes it has exploded, and is NaN from there on
_WIDEST_TABLE = 1 << 17  # counts, of a law that has no sampler of its own


class Course(NamedTuple):
    """What a general model is given of some series.

    Attributes:
        counts: As later lags see them.
        feeds: The periods whose count, known or drawn, updates the state.
    """

    counts: Cells
    feeds: Bool[np.ndarray, "n time"]
    covariates: Float[np.ndarray, "n covariates time"]
    offset: Cells

    def until(self, stop: int) -> Course:
        return Course(*(each[..., :stop] for each in self))

    def take(self, rows: np.ndarray) -> Course:
        return Course(*(each[rows] for each in self))

    @property
    def known(self) -> Bool[np.ndarray, "n time"]:
        return ~np.isnan(self.offset + self.covariates.sum(1))


@partial(jax.jit, static_argnums=0)
def _filtered(model: GeneralModel, *arrays: Array) -> tuple[State, Array]:
    return jax.vmap(model.filtered)(*arrays)


def filtered(
    model: GeneralModel, params: Vectors, course: Course
) -> tuple[State, Float[np.ndarray, "local n time"]]:
    """The last states; and each period's parameters, NaN where it lacks a covariate."""
    count, length = course.counts.shape
    shape = {0: padded_size(count, 1), 1: padded_size(length, 2, multiple_of=8)}
    counts = np.where(course.feeds, course.counts, np.nan)
    arrays = counts, course.covariates.swapaxes(1, 2), course.offset
    given = (padded(params.T, {0: shape[0]}), *(padded(a.astype(float), shape) for a in arrays))
    with own_settings():
        states, local = jax.tree.map(
            lambda each: np.asarray(each)[:count], _filtered(model, *given)
        )
    return states, np.where(course.known, np.moveaxis(local[:, :length], 2, 0), np.nan)


def has_sampler(family: Family) -> bool:
    return type(family)._draw is not Family._draw


def _innovations(
    family: Family, own: Float[np.ndarray, "m lanes"], rng: np.random.Generator
) -> Float[np.ndarray, " lanes"]:
    """One from each law; NaN where that is too wide to draw from."""
    result = np.full(own.shape[1], np.nan)
    direct = has_sampler(family) & family._has_pgf(*own)
    if (some := direct & (own[0] < _HIGHEST)).any():
        result[some] = family._draw(rng, *own[:, some])
    if len(rest := np.flatnonzero(~direct)):
        rest = rest[np.lexsort(own[:, rest])]  # so that equal laws share a table
        distinct, which = innovations.distinct_laws(own[:, rest])
        law = innovations.law_of(family, distinct)
        rest = rest[(law.summable & (law.high - law.low < _WIDEST_TABLE))[which]]
    if len(rest):
        result[rest] = draw(family, own[:, rest], rng.random((len(rest), 1)))[:, 0]
    return result


@partial(jax.jit, static_argnums=0)
def _local(model: GeneralModel, *arrays: Any) -> Array:
    return jax.vmap(jax.vmap(model.local, (None, 0, None, None)))(*arrays)


@partial(jax.jit, static_argnums=0)
def _updated(model: GeneralModel, *arrays: Any) -> State:
    return jax.vmap(jax.vmap(model.updated, (None, 0, None, None, 0)))(*arrays)


def _next_parts(
    model: GeneralModel,
    local: Float[np.ndarray, "local n paths"],
    earlier: Float[np.ndarray, "time n paths"],
    skipped: np.ndarray | None,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "n paths"], Int[np.ndarray, "n paths"]]:
    """The innovations, NaN where a path cannot go on; and the survivors."""
    period, sound = model.period_model, model.allows(local)
    arrivals, survivors = np.full(sound.shape, np.nan), np.zeros(sound.shape, np.int64)
    arrivals[sound] = _innovations(model.family, period.split(local)[1][:, sound], rng)
    thinnings = list(zip(model.lags, period.by_lag(local), strict=False))
    for distance, own in by_distance(model.lags, thinnings, skipped):
        units = earlier[max(len(earlier) - distance, 0)]
        sound &= units * np.maximum(own[0], 1) < _HIGHEST
        own = tuple(each[sound] for each in own)
        survivors[sound] += model.thinning.draw(rng, units[sound].astype(np.int64), *own)
    return np.where(sound, arrivals, np.nan), survivors


def _usually_waiting(
    model: GeneralModel,
    local: Float[np.ndarray, "local n paths"],
    ma: Cells,
    rng: np.random.Generator,
) -> Int[np.ndarray, "n paths"]:
    """With the stationary mean. For Poisson innovations it is their law, whatever the count."""
    (alpha,), own, _ = model.period_model.split(np.nan_to_num(local[..., 0]))
    pool = alpha * innovations.Pgf(model.family, own).mean / (1 - alpha) / (1 - ma[:, 0])
    return rng.poisson(ma * np.nan_to_num(pool[:, None]).clip(0, _HIGHEST), local.shape[1:])


def drawn_paths(
    model: GeneralModel,
    params: Vectors,
    course: Course,
    first: int,
    paths: int,
    rng: np.random.Generator,
    paused: Bool[np.ndarray, "n time"] | None = None,
    skipped: Skipped | None = None,
    hidden: tuple[Int[np.ndarray, "n paths"], Int[np.ndarray, "n paths"]] | None = None,
) -> Float[np.ndarray, "n paths steps"]:
    """The counts from period `first` on, drawn where they are NaN. A `paused` one repeats the last.

    A path is NaN from where a covariate is missing, or the parameters leave their ranges. What
    is `hidden` are draws of the units that wait in INARMA's pool, and of the count before `first`.
    """
    count, length = course.counts.shape
    states = filtered(model, params, course.until(first))[0]
    states = jax.tree.map(lambda each: np.repeat(each[:, None], paths, 1), states)
    reach = max(model.lags, default=0) + (0 if skipped is None else int(skipped.max()))
    begin = max(first - max(reach, 1), 0)
    counts = np.repeat(np.nan_to_num(course.counts.T[begin:, :, None].astype(float)), paths, 2)
    known, lost = course.known, np.zeros((count, paths), bool)
    waiting = None
    if hidden is not None:
        waiting, counts[first - begin - 1] = hidden
    with own_settings():
        for t in range(first, length):
            check_for_interrupt()
            now = t - begin
            period = np.nan_to_num(course.covariates[..., t]), np.fmax(course.offset[:, t], -1e300)
            local = np.moveaxis(np.asarray(_local(model, params.T, states, *period)), 2, 0)
            local = np.where(known[:, t, None], local, np.nan)
            passed = None if skipped is None else skipped[..., t]
            drawn, survivors = _next_parts(model, local, counts[:now], passed, rng)
            if model.ma:
                ma = params[model.names.index(MA.name), :, None]
                waiting = _usually_waiting(model, local, ma, rng) if waiting is None else waiting
                staying = rng.binomial(waiting + survivors, ma)
                survivors += waiting - staying
                waiting = (
                    staying if paused is None else np.where(paused[:, t, None], waiting, staying)
                )
            drawn += survivors
            if paused is not None:
                drawn = np.where(paused[:, t, None], counts[max(now - 1, 0)], drawn)
            drawn = np.where(np.isnan(course.counts[:, t, None]), drawn, counts[now])
            lost |= np.isnan(drawn)
            counts[now] = np.where(lost, np.nan, drawn)
            if model.remembers:
                fed = np.where(course.feeds[:, t, None], counts[now], np.nan)
                states = _updated(model, params.T, states, *period, fed)
    return np.moveaxis(counts[first - begin :], 0, 2)
