"""The fast path for a law that is the same in every period: each distinct transition once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.derivatives import (
    Derivatives,
    channel_count,
    hessian_channels,
    upper,
)
from inarjax.likelihood.fourier import fourier_sums
from inarjax.likelihood.kernels import allows_regions, channels_of
from inarjax.likelihood.normalizer import log_normalizers, subtracted
from inarjax.likelihood.packing import Packed, RowLayout, TabledRows, TableShape
from inarjax.likelihood.pmfs import is_bernoulli
from inarjax.likelihood.table import table_channels
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, add_up, namespace, take
from inarjax.numerics.linalg import Vectors
from inarjax.numerics.ragged import sum_rows
from inarjax.numerics.regions import region
from inarjax.runtime.programs import Program

_POOL = 256  # lanes that search side by side
# What a tile holds, to suit a processor's cache: rows, normalisers, and terms for several lags.
_ROWS, _NORMALIZERS, _LAG_TERMS = 8, 64, 1024
_WORTH_FOURIER = 40  # possible numbers of survivors in the average transition, for one lag
_IN_NUMPY = 512  # times as many hide the cost of Python


@dataclass(frozen=True)
class Objective:
    """Exact derivatives in the model's parameters, for data packed in this layout.

    Attributes:
        scale: Compiled tiles are this many times those that suit a processor.
        score_products: Give the sum of the scores' outer products in place of the Hessian.
        most: A bound on the counts, if one is known, which leaves out code for larger ones.
    """

    model: Model
    layout: RowLayout
    scale: int = 1
    score_products: bool = False
    most: float = np.inf

    @property
    def lanes(self) -> int:
        """Of a compiled search."""
        return _POOL * self.scale

    def program(self, function: Callable[..., Any], *static: Hashable, donated: int = 0) -> Program:
        """A compiled function whose only foreign code is this objective's family."""
        regions = self.scale == 1 and allows_regions(self.model)
        return Program(function, static, donated, regions, storable=self.model.built_in)

    def _tile(self, rows: int, like: Array) -> int:
        return rows * (_IN_NUMPY if namespace(like) is np else self.scale)

    def _normalizers(self, own: Sequence[Array], wanted: Bool[Array, "*shape"]) -> Array | None:
        return log_normalizers(self.model.law, own, wanted, self._tile(_NORMALIZERS, own[0]))

    def _general_rows(
        self, width: int, data: Packed, params: Vectors, rows: Array, lane: Array
    ) -> Array:
        """The sums over rows of transitions."""
        model, xp, sizes = self.model, namespace(params, rows), take(data.row_sizes, rows)
        within = np.arange(self.layout.row, dtype=np.int32)[:, None]
        cells, used = take(data.row_starts, rows) + xp.minimum(within, sizes - 1), within < sizes
        before, after, times = take(data.transitions[:3], cells)
        local, before, after = (
            take(params, lane)[:, None],
            before.astype(float),
            after.astype(float),
        )
        channels = list(channels_of(model, list(local), before, after, width, self.most))
        if self.score_products:
            channels = subtracted(model, channels, self._normalizers(model.split(local)[1], used))
            scores = channels[1 : 1 + len(local)]
            channels[1 + len(local) :] = [scores[a] * scores[b] for a, b in upper(len(local))]
        return add_up(xp.where(used & (times != 0), xp.stack(channels) * times, 0), 1)

    def _unpacked(self, sums: Array) -> Derivatives:
        xp, size = namespace(sums), self.model.size
        rows = [xp.stack([sums[place] for place in row]) for row in hessian_channels(size)]
        return Derivatives(sums[0], sums[1 : 1 + size], xp.stack(rows))

    def _from_table(
        self, shape: TableShape, table: TabledRows, series: Array, params: Vectors, wanted: Array
    ) -> Array:
        def kernel(rows: Array, lane: Array) -> Array:
            xp = namespace(rows)
            codes, times = (xp.take(each, rows, 0, mode="clip") for each in table[:2])
            return table_channels(self.model.family, shape.size, take(params, lane).T, codes, times)

        first, count = take(table[2:], series[None])
        tile = shape.tile * (32 if namespace(params) is np else self.scale)
        return region(sum_rows)(kernel, channel_count(len(params)) + 1, tile, first, count * wanted)

    def _are_large(self, data: Packed, series: Array) -> Bool[np.ndarray, " n"] | bool:
        """Where a Fourier transform is quicker than summing over the survivors."""
        if self.score_products or data.terms is None or not is_bernoulli(self.model.thinning):
            return False
        least = _WORTH_FOURIER / len(self.model.lags) ** 2 * data.transitions.steps[series]
        return data.terms[series] > least

    def __call__(
        self,
        data: Packed,
        series: Int[Array, " n"],
        params: Vectors,
        wanted: Bool[Array, " n"],
        to_beat: Float[Array, " n"] | float = -np.inf,
    ) -> Derivatives:
        """For the `wanted` lanes. Values certainly below `to_beat` may come back as -inf."""
        model, layout, xp = self.model, self.layout, namespace(params, series)
        channels, normalizers = channel_count(model.size), None
        if not self.score_products:
            normalizers = self._normalizers(model.split(params)[1], wanted)
        first, count = take((data.first, data.count), series)
        sums, redo = xp.zeros((channels, len(series))), xp.zeros_like(wanted)
        large = wanted & self._are_large(data, series) if xp is np else False
        wanted = wanted ^ large
        if layout.tables:
            tables = zip(layout.tables, data.tables, strict=True)
            output: Array = sum(self._from_table(*each, series, params, wanted) for each in tables)
            # What left the range of a double is redone in logs, unless it is lost anyway.
            steps, overflow = take(data.tabled_steps, series), ~xp.isfinite(add_up(output))
            lost = wanted & ((output[-1] < steps - 0.5) | overflow)
            at_most = output[0] if normalizers is None else output[0] - steps * normalizers[0]
            hopeless = lost & ~overflow & (at_most < to_beat)
            sums = xp.where(hopeless, -np.inf, xp.where(lost, 0, output[:-1]))
            wanted, redo = wanted & ~hopeless, lost & ~hopeless
        count = count * xp.stack([*[wanted] * len(layout.groups), *[redo] * bool(layout.tables)])
        if len(model.lags) == 1:
            kernel = partial(self._general_rows, 0, data, params)
            sums += region(sum_rows)(
                kernel, channels, self._tile(_ROWS, params) * (4 if xp is np else 1), first, count
            )
        for group, width in enumerate(layout.groups if len(model.lags) > 1 else ()):
            kernel = partial(self._general_rows, width, data, params)
            tile = max(_LAG_TERMS // width, 8) * (32 if xp is np else self.scale)
            sums += region(sum_rows)(kernel, channels, tile, first[group, None], count[group, None])
        if len(lanes := np.flatnonzero(large)):
            sums[:, lanes] = fourier_sums(model, data.transitions, series[lanes], params[:, lanes])
        if normalizers is not None:
            total = normalizers * take(data.transitions.steps, series)
            sums = xp.stack(subtracted(model, sums, total))
        return self._unpacked(sums)
