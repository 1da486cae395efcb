"""The likelihood where a count is hidden, by the forward filter.

Each counted unit leaves survivors, which join a pool E. A unit in the pool stays there with
probability `ma`, and is otherwise counted (Bracher and Sobolová's INARMA(1, 1)):

    E[t] = S[t - 1] + thinning(X[t - 1], alpha)
    S[t] ~ Binomial(E[t], ma)
    X[t] = E[t] - S[t] + innovation[t]

With ma = 0 that is INAR(1). The filter carries the joint law of X and S given what was seen: X
itself, that X is at least a censored count, or nothing in a gap. The law is a table over 0, ...,
size - 1. It has one column where S is always 0, and else one row: INARMA's counts are not
censored, as both together would cost the cube of the size.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from inarjax.likelihood.direct import steps_of, survivor_terms
from inarjax.likelihood.pmfs import convolve_rows, is_bernoulli
from inarjax.models.general import MA, GeneralModel
from inarjax.numerics.lanes import Array as AnyArray
from inarjax.thinnings import Thinning

Pmf = Float[Array, " size"]
Joint = Float[Array, "#size #size"]  # of the count, and of the units that stay
Table = Float[Array, "units size"]  # the law of the survivors of so many units

_LARGEST_LOG = 600.0  # of a scaled probability, so that its derivatives are finite too
_EDGE = 1 / 8  # the share of a table, at its top, that should hold no probability
# The expected number of periods that the hidden counts spend there. What lies beyond is less.
MOST_AT_THE_EDGE = 1e-8


class Shape(NamedTuple):
    """What a filter is compiled for: its `size`, and whether any count is `uncertain`."""

    size: int
    uncertain: bool


class Observed(NamedTuple):
    """A series, or many on the first axis.

    Attributes:
        counts: NaN in a gap, and in a closed period.
        censored: Where the true count was at least that.
        closed: Where the process stands still.
    """

    counts: Float[AnyArray, "*n time"]
    covariates: Float[AnyArray, "*n time covariates"]
    offset: Float[AnyArray, "*n time"]
    censored: Bool[AnyArray, "*n time"]
    closed: Bool[AnyArray, "*n time"]


class Filtered(NamedTuple):
    """Each is given all that was seen before, from the first exact count on.

    Attributes:
        log_probabilities: Of what was seen in each period.
        pools: The law of E in each period.
        last: The law of X and S after the last count.
        first_pool: The law of E in the period of the first count.
    """

    log_probabilities: Float[AnyArray, " time"]
    pools: Float[AnyArray, "time size"]
    last: Float[AnyArray, "#size #size"]
    first_pool: Pmf


def _shifts(array: Array) -> Callable[[Array | int], Array]:
    """Gives the array moved right on its last axis by so many places, or left if negative."""
    size = array.shape[-1]
    wide = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(size, size)])
    return lambda by: lax.dynamic_slice_in_dim(
        wide, size - by, size, -1, allow_negative_indices=False
    )


def _sum_over(count: Array | int, term: Callable[[Array | int], Array]) -> Array:
    """A loop is several times faster here than a sum over an array of all the terms."""
    return lax.fori_loop(1, count, lambda index, total: total + term(index), term(0))


def _binomial(size: int, chance: Array) -> Table:
    """By Pascal's rule, one unit at a time."""

    def one_more(row: Pmf, _: None) -> tuple[Pmf, Pmf]:
        return (1 - chance) * row + chance * jnp.pad(row[:-1], (1, 0)), row

    return lax.scan(one_more, 0 * chance + (np.arange(size) == 0), length=size)[1]


def _survivors(thinning: Thinning, size: int, units: Array, *params: Array) -> Table:
    logs, factors, _ = survivor_terms(thinning, size, *jnp.broadcast_arrays(units, *params))
    return (jnp.exp(logs) * factors).T


def _convolved(left: Pmf, right: Pmf, reach: Array | int) -> Pmf:
    """The law of a sum of two counts, of which the `left` is below `reach`."""
    shifted = _shifts(right)
    return _sum_over(reach, lambda count: left[count] * shifted(count))


def _unseen(size: int, alpha: Array, ma: Array) -> tuple[Table, Table]:
    """Of a pool's units, and of the innovations, how many are in the next pool.

    A pool's unit is there, itself or by a survivor, with probability ma + (1 - ma) alpha.
    """
    return _binomial(size, ma + (1 - ma) * alpha), _binomial(size, alpha)


def _stationary_pool(remaining: Table, joining: Pmf) -> Pmf:
    matrix = convolve_rows(remaining, joining)
    matrix /= matrix.sum(1, keepdims=True)
    inverse = jnp.linalg.inv(np.eye(len(matrix)) - matrix.T + 1)
    return jnp.maximum(inverse.sum(1), 0)


def predict(joint: Joint, survivors: Table, reach: Array | int) -> Pmf:
    """The law of the next pool: of S, plus the survivors of X, who are fewer than `reach`."""
    if joint.shape[1] == 1:
        return (joint * survivors).sum(0)
    return _convolved(survivors[0], joint[0], reach)


def condition_on(
    pool: Pmf,
    leaving: Table | None,
    log_arrivals: Pmf,
    count: Array,
    allowed: Pmf | None,
    reach: Array | int,
) -> tuple[Joint, Array]:
    """The law of X and S given what was seen, and the log of that event's probability.

    Args:
        leaving: In row l and column s, the chance that l of l + s units leave. None if all do.
        count: The least that X can be.
        allowed: The probability of what was seen, given each X. None if X is `count`.
        reach: Fewer than so many leave.
    """
    needed = count - np.arange(len(pool))
    logs = log_arrivals[jnp.maximum(needed, 0)]
    # An outlier's probability would underflow, so all are taken relative to the likeliest way.
    scale = lax.stop_gradient(jnp.max(jnp.log(pool) + logs))
    scale = jnp.where(scale > -jnp.inf, scale, 0)
    logs = jnp.where(needed >= 0, logs, -jnp.inf) if allowed is None else log_arrivals
    arrivals = jnp.exp(jnp.minimum(logs - scale, _LARGEST_LOG))
    later_arrivals, larger_pool = _shifts(arrivals), _shifts(pool)

    def with_so_many_leaving(left: Array | int) -> Joint:
        stay = pool[left, None] if leaving is None else larger_pool(-left) * leaving[left]
        counts = arrivals[left, None] if allowed is None else later_arrivals(left)
        return counts[:, None] * stay[None]

    joint = _sum_over(reach, with_so_many_leaving) * (1 if allowed is None else allowed[:, None])
    size = lax.stop_gradient(joint.sum())
    joint *= 1 / jnp.where(size > 0, size, 1)  # which keeps the next derivatives finite
    total = jnp.where(size > 0, joint.sum(), 1)
    return joint * (1 / total), scale + jnp.log(size) + jnp.log(total)


def _each_periods_parameters(
    model: GeneralModel, params: Array, series: Observed
) -> Float[Array, "local time"]:
    """A period that lacks a covariate takes those of the last that has them all."""
    known = ~jnp.isnan(series.offset + series.covariates.sum(1))
    source = lax.cummax(jnp.where(known, np.arange(len(known)), known.argmax()))
    terms = series.covariates[source], series.offset[source]
    return model.filtered(params, series.counts, *terms)[1].T


def run(
    model: GeneralModel,
    shape: Shape,
    params: Array,
    series: Observed,
    edge_weight: Array | float,
    largest: Array | None = None,
) -> Filtered:
    """For one series.

    Args:
        edge_weight: It is 1, and multiplies the top of each table, for `at_the_edge`.
        largest: A bound on the counts, which shortens the sums. It rules out reverse mode.
    """
    period, size = model.period_model, shape.size
    hides_count = shape.uncertain and not model.ma
    reach = size if hides_count or largest is None else largest + 1
    grid, times = jnp.arange(size * 1.0), np.arange(len(series.counts))
    edge = jnp.where(grid >= (1 - _EDGE) * size, edge_weight, 1)
    seen = series.counts >= 0
    counts = jnp.where(seen, series.counts, 0).astype(np.int32)
    before = counts[jnp.roll(lax.cummax(jnp.where(series.closed, 0, times)), 1)]
    exact = seen & ~series.censored
    first = exact.argmax()
    moves = (times >= first) & (times < len(times) - seen[::-1].argmax()) & ~series.closed
    local = _each_periods_parameters(model, params, series)

    def log_arrivals_at(t: Array) -> Pmf:
        own = period.split(local[:, t])[1]
        return model.family.log_weight(grid, *own) - model.family._log_mass(*own)

    def survivors_at(t: Array, units: Array) -> Table:
        return _survivors(model.thinning, size, units, *period.by_lag(local[:, t])[0])

    # These serve in every period, unless the parameters vary.
    log_arrivals = log_arrivals_at(first)
    first_pool, leaving = jnp.asarray(grid == 0, float), None
    if model.ma:
        ma = params[model.names.index(MA.name)]
        left, stayed = np.indices((size, size))
        leaving = _binomial(size, ma)[np.minimum(left + stayed, size - 1), stayed]
        remaining, table = _unseen(size, local[0, first], ma)
        first_pool = _stationary_pool(remaining, jnp.exp(log_arrivals) @ table)
    elif is_bernoulli(model.thinning):
        table = _binomial(size, local[0, first])
    else:
        table = survivors_at(first, grid)

    def across_a_gap(t: Array, pool: Pmf, logs: Pmf) -> Joint:
        """For INARMA. The survivors of the unseen count are taken in with the units that stay."""
        own = _unseen(size, local[0, t + 1], ma) if model.thinning_varies else (remaining, table)
        return _convolved(pool @ own[0], jnp.exp(logs) @ own[1], size)[None]

    def step(joint: Joint, t: Array) -> tuple[Joint, tuple[Array, Pmf]]:
        survivors = table if hides_count else table[before[t], None]
        if model.thinning_varies:
            survivors = survivors_at(t, grid if hides_count else 1.0 * before[t, None])
        pool = jnp.where(t == first, first_pool, predict(joint, survivors, reach))
        logs = log_arrivals_at(t) if model.linear or model.recursion else log_arrivals
        allowed = jnp.where(exact[t], grid == counts[t], grid >= counts[t]) * edge
        given = logs, counts[t], allowed if hides_count else None, reach
        after, log_probability = condition_on(pool * edge, leaving, *given)
        if not model.ma:  # an exact count is all the state, even one that the model rules out
            after = jnp.where(exact[t], (grid == counts[t])[:, None] if hides_count else 1, after)
        elif shape.uncertain:
            after = jnp.where(seen[t], after, across_a_gap(t, pool * edge, logs))
        return jnp.where(moves[t], after, joint), (log_probability, pool)

    blank = jnp.zeros((size if hides_count else 1, size if model.ma else 1)).at[0, 0].set(1)
    last, (logs, pools) = lax.scan(jax.checkpoint(step, prevent_cse=False), blank, times)
    sound = model.allows(local).all() & (counts.max() < size)
    return Filtered(logs * jnp.where(sound, 1, np.nan), pools, last, first_pool)


def at_the_edge(model: GeneralModel, params: Array, found: Filtered, slope: Array) -> Array:
    """How much of the hidden counts' law lies at the top of the table.

    `slope` is the log-likelihood's derivative in `edge_weight`. That is the expected number of
    periods spent there, given all the counts, later ones too.
    """
    top = found.first_pool[int((1 - _EDGE) * len(found.first_pool)) :].sum()
    return abs(slope) + (top * params[model.names.index(MA.name)] if model.ma else 0)


def checked_run(
    model: GeneralModel, shape: Shape, params: Array, series: Observed, scored: Bool[Array, " time"]
) -> tuple[Filtered, Array]:
    """`run`, and `at_the_edge` for the likelihood of the `scored` periods."""

    def total(edge_weight: Array) -> tuple[Array, Filtered]:
        found = run(model, shape, params, series, edge_weight)
        return jnp.where(scored, found.log_probabilities, 0).sum(), found

    _, slope, found = jax.jvp(total, (jnp.ones(()),), (jnp.ones(()),), has_aux=True)
    return found, at_the_edge(model, params, found, slope)


def log_transitions(
    model: GeneralModel,
    shape: Shape,
    params: Array,
    counts: Array,
    covariates: Array,
    offset: Array,
) -> Float[Array, " steps"]:
    """As `direct.log_transitions`, for INARMA. They are NaN if the table is too small."""
    if len(counts) < 2:
        return jnp.zeros(0)
    none = np.zeros(len(counts), bool)
    series = Observed(counts, covariates, offset, none, none)
    scored = jnp.pad(steps_of(model, counts, covariates, offset).usable, (1, 0))
    edge = checked_run(model, shape, lax.stop_gradient(params), lax.stop_gradient(series), scored)[
        1
    ]
    logs = jnp.where(scored, run(model, shape, params, series, 1.0).log_probabilities, 0)
    return logs[1:] * jnp.where(edge > MOST_AT_THE_EDGE, np.nan, 1)
