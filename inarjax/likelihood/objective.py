"""The log-likelihood of a block of series, each by the cheapest kernel that is exact for it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.likelihood.jets import Jet, channel_count, unpack
from inarjax.likelihood.rowwise import subtract_normalizer, transition_channels
from inarjax.likelihood.table import binomial_rows, table_kernel
from inarjax.model import Model
from inarjax.schedule import Rows, in_tiles, on_device
from inarjax.transitions import Transitions, ranges, sum_ranges


class TableShape(NamedTuple):
    size: int  # counts are below this
    pairs: int  # distinct transitions in a row; a series with more takes several rows
    tile: int  # rows computed together


# Few, because compiling one takes as long as fitting ten thousand series.
TABLE_SHAPES = (TableShape(24, 64, 32), TableShape(40, 80, 16), TableShape(80, 96, 8))
_WORTH_A_SHAPE = 100


class _Table:
    """The series that share one shape of the table kernel, packed into its rows."""

    def __init__(self, shape: TableShape, transitions: Transitions, members: Rows) -> None:
        self.shape, (size, pairs, _) = shape, shape
        source, sizes = transitions.of(members), transitions.sizes[members]
        before, after = transitions.before[source, 0], transitions.after[source]
        # Transitions are sorted by the count before, so those from 0 and 1 come first.
        direct = before < 2
        skipped = sum_ranges(direct.astype(np.int32), sizes)
        self.rows_of = np.zeros(len(transitions.sizes), int)
        self.rows_of[members] = np.maximum(-(-(sizes - skipped) // pairs), 1)
        self.first_row = np.cumsum(self.rows_of) - self.rows_of
        first, count = self.first_row[members], self.rows_of.sum()
        codes, times = before * size + after, transitions.times[source]

        dense = np.zeros(count * 2 * size, np.int32)
        dense[np.repeat(first * 2 * size, skipped) + codes[direct]] = times[direct]
        listed = np.zeros((2, count * pairs), np.int32)
        target = ranges(first * pairs, sizes - skipped)
        listed[0, target], listed[1, target] = codes[~direct] - 2 * size, times[~direct]
        self.codes = listed[0].reshape(count, pairs)
        self.times = np.hstack([dense.reshape(count, -1), listed[1].reshape(count, pairs)])
        self.shared = (on_device(binomial_rows, size),)

    def __call__(self, model: Model, rows: Rows, params: Float[np.ndarray, "k n"]) -> np.ndarray:
        repeats = self.rows_of[rows]
        chosen = ranges(self.first_row[rows], repeats)
        inputs = np.repeat(params.T, repeats, axis=0), self.codes[chosen], self.times[chosen]
        output = in_tiles(
            table_kernel, (model.family,), self.shape.tile, *inputs, shared=self.shared
        )
        return sum_ranges(output, repeats).T


class Objective:
    """Evaluates any of a block's series, with exact derivatives in the model's parameters."""

    def __init__(self, model: Model, transitions: Transitions) -> None:
        self.model, self.transitions = model, transitions
        self.steps: Int[np.ndarray, " series"] = sum_ranges(transitions.times, transitions.sizes)
        self._shape_of = np.full(len(self.steps), len(TABLE_SHAPES))
        if self._uses_tables():
            largest = np.maximum(transitions.before[:, 0], transitions.after)
            largest = np.maximum.reduceat(largest, transitions.starts)
            self._shape_of = np.searchsorted([s.size for s in TABLE_SHAPES], largest, side="right")
            # The middle shape only saves time, and for a few series less than compiling it takes.
            middle = self._shape_of == 1
            self._shape_of += middle & (middle.sum() < _WORTH_A_SHAPE)
        self._tables = {
            index: _Table(shape, transitions, members)
            for index, shape in enumerate(TABLE_SHAPES)
            if len(members := np.flatnonzero(self._shape_of == index))
        }

    def _uses_tables(self) -> bool:
        return len(self.model.lags) == 1

    def __call__(
        self,
        rows: Rows,
        params: Float[np.ndarray, "k n"],
        to_beat: Float[np.ndarray, " n"] | float = -np.inf,
    ) -> Jet:
        """Values that are certainly below `to_beat` may come back as -inf."""
        channels = np.zeros((channel_count(len(params)), len(rows)))
        subtract_normalizer(channels, self.model.family, params, self.steps[rows])
        shape_of = self._shape_of[rows]
        rowwise = shape_of == len(TABLE_SHAPES)
        for index, table in self._tables.items():
            if len(chosen := np.flatnonzero(shape_of == index)):
                output = table(self.model, rows[chosen], params[:, chosen])
                overflow = ~np.isfinite(output.sum(0))
                lost = (output[-1] < self.steps[rows[chosen]] - 0.5) | overflow
                if lost.any():
                    bound = np.where(overflow, np.inf, channels[0, chosen] + output[0])
                    hopeless = lost & (bound < np.broadcast_to(to_beat, len(rows))[chosen])
                    output[:, lost], output[0, hopeless] = 0, -np.inf
                    rowwise[chosen] = lost & ~hopeless
                channels[:, chosen] += output[:-1]
        if rowwise.any():
            chosen = rows[rowwise]
            each = self._channels(chosen, self._local_params(chosen, params[:, rowwise]))
            channels[:, rowwise] += self._sum_by_series(chosen, each)
        return unpack(channels, len(params))

    def scores(self, rows: Rows, params: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k total"]:
        """The gradient of each of the given series' transitions."""
        return self._normalized_channels(rows, params)[1 : 1 + len(params)]

    def score_products(
        self, rows: Rows, params: Float[np.ndarray, "k n"]
    ) -> Float[np.ndarray, "k k n"]:
        """Each series' sum of outer products of its transitions' scores."""
        scores = self.scores(rows, params)
        return np.stack([self._sum_by_series(rows, score * scores) for score in scores])

    def _sum_by_series(self, rows: Rows, terms: Float[np.ndarray, "m total"]) -> np.ndarray:
        weighted = terms * self.transitions.times[self.transitions.of(rows)]
        return sum_ranges(weighted.T, self.transitions.sizes[rows]).T

    def _local_params(self, rows: Rows, params: Float[np.ndarray, "k n"]) -> np.ndarray:
        """The alphas and the family's parameters at each transition."""
        return np.repeat(params, self.transitions.sizes[rows], axis=1)

    def _channels(self, rows: Rows, local: Float[np.ndarray, "k total"]) -> np.ndarray:
        index = self.transitions.of(rows)
        before, after = self.transitions.before[index], self.transitions.after[index]
        return transition_channels(self.model.family, local, before, after)

    def _normalized_channels(self, rows: Rows, params: Float[np.ndarray, "k n"]) -> np.ndarray:
        local = self._local_params(rows, params)
        channels = self._channels(rows, local)
        subtract_normalizer(channels, self.model.family, local, np.ones(local.shape[1], int))
        return channels
