"""Means and variances of future counts and of their total, by a linear forward recursion.

Given the past, a count's mean is linear in the earlier counts and in the levels' sums N:

    X[t] = sum over lags of alpha X[t - lag] + mu[t] + sum over levels of gain[t] N[t] + e[t]
    N[t + 1] = discount[t] N[t] + feed[t] X[t]

The error e[t] is uncorrelated with the past. In a branching process its conditional variance is
linear in the same state, so its variance is that function of the state's mean. The state's mean and
covariance then move as in the prediction step of a Kalman filter. The total is one more sum, which
is never discounted. In a paused period X[t] = X[t - 1], and a known count has no variance.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from inarjax.prediction.batching import batches
from inarjax.prediction.forecasting.timeline import Timeline
from inarjax.runtime.schedule import check_for_interrupt

_CELLS_AT_ONCE = 1 << 20


def _recursion(
    line: Timeline, rows: slice, slots: int, stop: int, total_from: int | None
) -> Float[np.ndarray, "2 periods rows"]:
    """The state is the last `slots` counts in a ring, then the levels' sums, then the total."""
    model, counts = line.model, line.counts[rows].T
    random, paused = line.random[rows].T, line.paused[rows].T
    law, size = line.law[rows].T, counts.shape[1]
    feeds, gains, discounts = np.zeros((3, 0, *counts.shape))
    if line.feedback is not None and line.feeds_back[rows].any():
        feed, gains, discounts = (each.swapaxes(-1, -2) for each in line.feedback.take(rows))
        feeds = np.broadcast_to(feed, gains.shape)
    if total_from is not None:
        counted = ~line.closed[rows].T & (np.arange(len(counts)) >= total_from)[:, None]
        feeds = np.concatenate([feeds, counted[None]])
        discounts = np.concatenate([discounts, np.ones((1, *counts.shape))])
    levels, sums = slice(slots, slots + len(gains)), np.zeros((len(feeds), size))
    cov = np.zeros((slots + len(sums), slots + len(sums), size))
    means, result = counts.copy(), np.full((2, *counts.shape), np.nan)

    for t in range(int(np.isnan(counts).any(1).argmax()), stop):
        check_for_interrupt()
        # `row` is the covariance of X[t] with the state, and `terms` are X[t]'s coefficients on it.
        mean, variance = line.arrivals.mean[law[t]], line.arrivals.variance[law[t]]
        row = np.zeros(cov.shape[1:])
        terms: list[tuple[int, np.ndarray]] = []
        if len(gains):
            added = (gains[:, t] * sums[: len(gains)]).sum(0)
            mean, variance = mean + added, variance + added * (variance / mean)
            terms += zip(range(levels.start, levels.stop), gains[:, t], strict=True)
        for lag, own in line.thinnings_at(rows, t):
            if lag <= t:
                mean = mean + own[0] * means[t - lag]
                variance = variance + model.thinning.variance(means[t - lag], *own)
                terms += [((t - lag) % slots, own[0])] if lag <= slots else []
        for place, coefficient in terms:
            row += coefficient * cov[place]
        for place, coefficient in terms:
            variance = variance + coefficient * row[place]
        if not random[t].all():
            last = (t - 1) % slots
            mean = np.where(
                random[t], mean, np.where(paused[t], means[t - 1] if t else 0, counts[t])
            )
            row = np.where(random[t], row, np.where(paused[t], cov[last], 0))
            variance = np.where(random[t], variance, row[last])
        now = t % slots
        means[t], row[now] = mean, variance
        cov[now] = cov[:, now] = row
        if len(sums):
            feed, discount = feeds[:, t], discounts[:, t]
            sums = discount * sums + feed * mean
            cov[slots:] = discount[:, None] * cov[slots:] + feed[:, None] * row
            cov[:, slots:] = discount * cov[:, slots:] + feed * cov[:, now, None]
        result[:, t] = (mean, variance) if total_from is None else (sums[-1], cov[-1, -1])
    return result


def moments(
    line: Timeline, stop: int, total_from: int | None = None
) -> Float[np.ndarray, "2 n periods"]:
    """The mean and variance of each unknown count before period `stop`.

    With `total_from`, they are those of the running total of the open periods from that one on.
    """
    # A lag longer than the unknown stretch reaches only known counts, which have no covariance.
    unknown = stop - int(np.isnan(line.counts).any(0).argmax())
    slots = max([1, *(lag for lag in line.model.lags if lag < unknown)])
    slots += min(int(line.most_skipped.max(initial=0)), unknown)
    weights = np.full(len(line.counts), (slots + 4) ** 2)
    parts = [_recursion(line, r, slots, stop, total_from) for r in batches(weights, _CELLS_AT_ONCE)]
    return np.concatenate(parts, 2).swapaxes(1, 2)
