"""Single counts that neither a series' past nor what follows supports, such as typing errors.

The test needs no fit, which such a count would distort. With m the discounted mean of the counts
before a count y, or that of those after if it is higher, the count's excess is

    x = log((y + 1) / (m + 1)).

Let u be the series' next largest excess after k others, and S the sum of their distances from u. If
the tail beyond u is exponential, as in Hill's estimator, a further one passes x with probability

    (1 + (x - u) / S)^-k.

So each series is judged by its own tail, which is heavy for lumpy demand and promotions. A count
that is far too low is found by the mirror image of this.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.sample import Sample, place_of
from inarjax.numerics.filters import discounted
from inarjax.panels.panel import UNLEARNED, Panel

Cells = Float[np.ndarray, "n time"]
Each = Float[np.ndarray, " n"]
Means = Float[np.ndarray, "2 n time"]
# In each period, the series that jump up, those that jump down, and all that have a count.
Jumps = Int[np.ndarray, "3 time"]

# These change a result.
_IMPROBABLE = 3e-3  # under the series' own tail. Under 1% of real series have such a count.
_TAIL = 20  # k, where a series has so many: the scale of the tail is then known to about a fifth
_BEYOND_ANY = np.log(2)  # a count is supported by any other whose ratio is half as large
_LEAST = np.log(4)  # a smaller excess does little harm, and is often real
_LEAST_LAST = np.log(8)  # nothing follows the last count, and a smaller jump may start a real rise
_LEAST_PAIR = np.log(16)  # of two like counts, which are less often errors
_NEAR = 3  # periods, within which two counts are one burst
_FEW_CYCLES = 4  # in a longer history, a seasonal peak would have come more than twice
_PHASE = 0.05  # of a cycle, by which such a peak may move
_LEAST_DEVIANCE = 100.0  # ten of Poisson's standard deviations. Less does little harm.
_DISCOUNT = 0.9  # a memory so long that the counts of a short peak do not hide each other
_LUMPY_SCALE = 2.0  # added to the tail's, times the share of zeros cubed: about 1 at 80% zeros
_UNUSUAL = 2.0  # standard deviations of a covariate, from which it may be the cause of a count
_JUMP = np.log(2)  # an excess that shows in few series at once by chance
_TOGETHER = 0.25  # the share of the other series whose jumps show an event, such as a holiday
_MOST_ROUNDS = 4  # a wild count hides a smaller one, so its series is looked at again


def _discounted_means(counts: Cells, factors: Cells) -> Means:
    """Per unit of the factors, before and after each period. NaN where there is no count."""
    both = np.empty((counts.shape[1], 2, len(counts)))  # each period together, for the filters
    both[:, 0], both[:, 1] = counts.T, factors.T
    missing = np.isnan(both[:, :1])
    np.copyto(both, 0, where=missing)
    decay = np.where(missing, 1, _DISCOUNT)
    sums = (discounted(both, decay, later) for later in (False, True))
    return np.array([(each[:, 0] / each[:, 1]).T for each in sums], order="C")


def _neighbours(
    seen: Bool[np.ndarray, "n time"], periods: Int[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """The periods of the counts just before and after these, or -1."""
    places = np.arange(seen.shape[1])
    earlier = np.where(seen & (places < periods[:, None]), places, -1).max(1)
    later = seen & (places > periods[:, None])
    return earlier, np.where(later.any(1), later.argmax(1), -1)


def _excess(counts: Cells, factors: Cells, means: Means, sign: int) -> Cells:
    """x, upward or downward; and 0 where it is below that, or unknown."""
    mean = (np.fmax if sign > 0 else np.fmin)(*means) * factors
    return np.fmax(sign * np.log((counts + 1) / (mean + 1)), 0)


def _other_excesses(
    counts: Cells, factors: Cells, excess: Cells, sign: int, cycles: Sequence[float]
) -> Float[np.ndarray, "n tail+1"]:
    """The largest, in order, without the count in doubt. It would raise the means of the others.

    One like count is no support, as an error may be repeated, unless it is whole cycles away.
    """
    counts = counts.copy()

    def without(rows: np.ndarray, periods: np.ndarray) -> Cells:
        counts[rows, periods] = np.nan
        kept = counts[rows], factors[rows]
        return _excess(*kept, _discounted_means(*kept), sign)

    others = without(np.arange(len(counts)), excess.argmax(1))
    apart = abs(others.argmax(1) - excess.argmax(1))
    alike = others.max(1) > np.maximum(excess.max(1) - _BEYOND_ANY, _LEAST_PAIR)
    paired = alike & (apart > _NEAR)
    for cycle in cycles:
        if counts.shape[1] < _FEW_CYCLES * cycle:
            paired &= abs(apart - cycle * np.round(apart / cycle)) > 1 + cycle * _PHASE
    others[paired] = without(np.flatnonzero(paired), others[paired].argmax(1))
    return -np.sort(-np.pad(others, ((0, 0), (0, _TAIL + 1))), 1)[:, : _TAIL + 1]


def _tail_chance(counts: Cells, own: Each, others: Float[np.ndarray, "n tail+1"]) -> Each:
    """Of an excess as large as this one."""
    threshold = others[:, -1]
    tail = others[:, :-1] - threshold[:, None]
    size = np.count_nonzero(tail, axis=1)
    # A few orders among many zeros say little of how large an order can be.
    zeros, orders = (counts == 0).sum(1), (counts > 0).sum(1)
    lumpy = (zeros / (zeros + orders)) ** 3 * size / orders
    scale = tail.sum(1) + size * _LUMPY_SCALE * lumpy
    chance = (1 + np.fmax(own - threshold, 0) / scale) ** -size
    # Counts that are all alike, and many, have no tail at all.
    return np.where((size == 0) & (orders > _TAIL), 0, chance)


def _stands_out(
    counts: Cells, factors: Cells, before: Cells, excess: Cells, runner_up: Each, sign: int
) -> Bool[np.ndarray, " n"]:
    """Also from the counts on either side. A last one has only the rise that may have begun."""
    rows, periods = np.arange(len(counts)), excess.argmax(1)
    count, factor = counts[rows, periods], factors[rows, periods]
    earlier, later = _neighbours(~np.isnan(counts), periods)

    def beside(others: Int[np.ndarray, " n"]) -> Each:
        return np.where(others >= 0, counts[rows, others] / factors[rows, others] * factor, np.nan)

    def log_ratio(one: Each, other: Each) -> Each:
        return sign * np.log((one + 1) / (other + 1))

    own = np.fmin.reduce(
        [excess.max(1), *(log_ratio(count, beside(at)) for at in (earlier, later))]
    )
    begun = np.fmax(log_ratio(beside(earlier), before[rows, earlier] * factor), 0)
    least = np.maximum(runner_up + _BEYOND_ANY, np.where(later < 0, _LEAST_LAST, _LEAST))
    return own - np.where(later < 0, begun, 0) > least


def _is_wild(
    counts: Cells, factors: Cells, means: Means, excess: Cells, sign: int, cycles: Sequence[float]
) -> Bool[np.ndarray, " n"]:
    """Whether each series' count with the largest excess is."""
    at = np.arange(len(counts)), excess.argmax(1)
    mean = (np.fmax if sign > 0 else np.fmin)(means[0][at], means[1][at]) * factors[at]
    count = counts[at]
    deviance = 2 * (np.where(count > 0, count * np.log(count / mean), 0) - count + mean)
    wild = (excess[at] > _LEAST) & (deviance > _LEAST_DEVIANCE)
    if sign < 0:  # a low count has a precedent in any other that is as low
        wild &= (counts <= counts[at][:, None]).sum(1) == 1
    rows = np.flatnonzero(wild)
    counts, factors, excess = counts[rows], factors[rows], excess[rows]
    others = _other_excesses(counts, factors, excess, sign, cycles)
    improbable = _tail_chance(counts, excess.max(1), others) < _IMPROBABLE
    wild[rows] = improbable & _stands_out(
        counts, factors, means[0, rows], excess, others[:, 0], sign
    )
    return wild


def _has_a_cause(
    sample: Sample, given: int, periods: Int[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """Whether one of the user's covariates is unusual then, as in a rare promotion."""
    found = np.zeros(len(sample), bool)
    for column in sample.columns[:given]:
        known = np.ma.masked_invalid(np.broadcast_to(column, sample.values.shape))
        distance = abs(known[np.arange(len(sample)), periods] - known.mean(1))
        found |= np.ma.filled(distance > _UNUSUAL * known.std(1), False)
    return found


class Suspects(NamedTuple):
    """The counts that their own series does not support.

    Attributes:
        usual: The count in place of each.
        sides: 0 for one that is too high, and 1 for one that is too low.
        jumps: They add up over a panel's blocks.
    """

    rows: Int[np.ndarray, " m"]
    periods: Int[np.ndarray, " m"]
    usual: Float[np.ndarray, " m"]
    sides: Int[np.ndarray, " m"]
    jumps: Jumps

    @classmethod
    def of(cls, sample: Sample, given: int, length: int, cycles: Sequence[float]) -> Suspects:
        """In a panel of this `length`. The first `given` covariates are the user's."""
        factors = np.ones(sample.values.shape) if sample.offset is None else np.exp(sample.offset)
        counts = np.where(factors > 0, sample.values, np.nan)
        jumps, found = np.zeros((3, length), int), []
        rows = np.arange(len(counts))
        for done in range(_MOST_ROUNDS):
            own = counts[rows], factors[rows]
            means = _discounted_means(*own)
            above, below = (_excess(*own, means, sign) for sign in (1, -1))
            if not done:
                kinds = above > _JUMP, below > _JUMP, counts >= 0
                jumps[:, : counts.shape[1]] = [each.sum(0) for each in kinds]
            too_high = _is_wild(*own, means, above, 1, cycles)
            some = np.flatnonzero(too_high | _is_wild(*own, means, below, -1, cycles))
            periods = np.where(too_high, above.argmax(1), below.argmax(1))[some]
            rows = rows[some]
            before, after = means[:, some, periods]
            usual = np.round(np.where(np.isnan(before), after, before) * factors[rows, periods])
            kept = ~_has_a_cause(sample.take(rows), given, periods)
            found.append([each[kept] for each in (rows, periods, usual, 1 - too_high[some])])
            rows, periods = rows[kept], periods[kept]
            counts[rows, periods] = np.nan
            if not len(rows):
                break
        return cls(*map(np.concatenate, zip(*found, strict=True)), jumps)  # type: ignore[call-arg]

    def stand_ins(self, jumps: Jumps, shape: tuple[int, ...]) -> Cells:
        """For those that the whole panel's `jumps` do not support either; NaN elsewhere."""
        others = jumps[:, self.periods] - 1
        alone = others[self.sides, np.arange(len(self.rows))] <= _TOGETHER * others[2]
        result = np.full(shape, np.nan, np.float32)
        result[self.rows[alone], self.periods[alone]] = self.usual[alone]
        return result


def described(panel: Panel) -> Iterator[tuple[int, str]]:
    """Each series that has stand-ins, and what its message says of them."""
    if (stand_ins := panel.covariates.get(UNLEARNED)) is None:
        return
    wild = ~np.isnan(stand_ins)
    for row in np.flatnonzero(wild.any(1)).tolist():
        periods = np.flatnonzero(wild[row]).tolist()
        named = [f"{panel.values[row][at]:,.0f} {place_of(panel, at)}" for at in periods]
        what, it = ("count", "it") if len(named) == 1 else ("counts", "them")
        text = f"the model leaves out the {what} {' and '.join(named)}"
        remedy = f"correct {it}, or give the cause as a covariate"
        yield row, f"{text}, as little else supports {it}: {remedy}"
