"""The baseline of a backtest: each series' own past counts, taken as the law of the next."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from inarjax.outputs.columns import Columns
from inarjax.panels.panel import Panel
from inarjax.prediction.laws.scores import Scores
from inarjax.runtime.schedule import Rows, map_blocks

Matrix = Float[np.ndarray, "origins n"]


def _sums(values: Matrix, span: int) -> Matrix:
    """Of every `span` counts in a row; NaN where one is missing, and in a last column."""
    values = np.pad(values, ((0, 0), (0, span)), constant_values=np.nan)
    running = np.stack([np.nan_to_num(values, posinf=0), ~np.isfinite(values)]).cumsum(2)
    running = np.pad(running, ((0, 0), (0, 0), (1, 0)))
    sums, gaps = running[..., span:] - running[..., :-span]
    return np.where(gaps > 0, np.nan, sums)


def _describe(past: Matrix, actual: Matrix, levels: list[float]) -> list[Matrix]:
    """The mean, the quantiles and the `Scores`."""
    past, rank = np.sort(past, axis=1), np.arange(past.shape[1])
    count = np.count_nonzero(seen := past == past, axis=1, keepdims=True)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.sum(values, axis=1, where=seen, keepdims=True) / count

    run = np.maximum.accumulate(rank * (past != np.roll(past, 1, axis=1)), axis=1)
    tie, gap = mean(2 * (rank - run) + 1) / count, 2 * mean((2 * rank + 1 - count) * past) / count
    probability, below, distance = (
        np.hstack([mean(measure(past, y[:, None])) + 0 * y[:, None] for y in actual.T])
        for measure in (np.equal, np.less, lambda a, b: np.abs(a - b))
    )
    ranks = (np.ceil(level * count - 1e-9).astype(int) - 1 for level in levels)
    quantiles = [np.take_along_axis(past, each.clip(0), 1) for each in ranks]
    scores = Scores(probability, below, 1 - below, 1 - 2 * probability + tie, distance - gap / 2)
    return np.broadcast_arrays(mean(past), *quantiles, *scores)  # type: ignore[return-value]


def histogram_forecasts(
    pasts: Panel, actual: Matrix, span: int, quantiles: Mapping[str, float]
) -> tuple[Columns, Scores]:
    """For sums of `span` counts: the mean and the named quantiles, and the scores of `actual`."""
    found = np.empty((1 + len(quantiles) + len(Scores._fields), *actual.shape))

    def work(rows: Rows) -> list[Matrix]:
        return _describe(_sums(pasts.block(rows), span), actual[rows], list(quantiles.values()))

    for rows, block in map_blocks(work, pasts.lengths, label="Scoring the baseline"):
        found[:, rows] = block
    found, names = found.reshape(len(found), -1), ["mean", *quantiles]
    return dict(zip(names, found, strict=False)), Scores(*found[len(names) :])
