"""The fast path for a law that is the same in every period: each distinct transition once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from jax.tree_util import register_static
from jaxtyping import Bool, Float, Int

from inarjax.likelihood import fast_paths, packing
from inarjax.likelihood.derivatives import Derivatives, channel_count, hessian_channels, upper
from inarjax.likelihood.fourier import fourier_sums
from inarjax.likelihood.kernels import channels_of
from inarjax.likelihood.normalizer import log_normalizers, subtracted
from inarjax.likelihood.objective import LogLikelihood
from inarjax.likelihood.packing import Packed, RowLayout, TabledRows, TableShape
from inarjax.likelihood.sample import Sample
from inarjax.likelihood.table import table_channels
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, add_up, namespace, take
from inarjax.numerics.linalg import Vectors
from inarjax.numerics.ragged import sum_rows
from inarjax.runtime.schedule import tile_scale

Channels = Float[Array, "channels n"]

# These change only speed. Each pair is what a kernel takes at once: in a processor's program,
# where it must stay in the cache, and in NumPy, where it must hide the cost of Python.
_NORMALIZERS = 64, 1 << 15
_ROWS = 8, 1 << 14
_TILES = 1, 32  # of a table, or of the kernel for several lags
_LAG_TERMS = 1024  # in such a tile
_FEWEST_LAG_ROWS = 8  # in it, or a program's loops over them would not vectorise
_LANES = 256  # that search side by side: enough for their rows to fill the kernels' tiles


@register_static
@dataclass(frozen=True)
class ByTransition(LogLikelihood):
    """For data that are `Packed` in this layout."""

    layout: RowLayout = field(kw_only=True)

    def _at_once(self, sizes: tuple[int, int], like: Array) -> int:
        in_program, in_numpy = sizes
        return in_numpy if namespace(like) is np else in_program * self.scale

    def _normalizers(self, own: Sequence[Array], wanted: Bool[Array, "*shape"]) -> Array | None:
        return log_normalizers(self.model.law, own, wanted, self._at_once(_NORMALIZERS, own[0]))

    def _general_rows(
        self, width: int, data: Packed, params: Vectors, rows: Array, lane: Array
    ) -> Float[Array, "channels rows"]:
        """Each row's sum over its transitions. A short row repeats its last, with no weight."""
        model = self.model
        xp = namespace(params, rows)
        sizes = take(data.row_sizes, rows)
        within = np.arange(self.layout.row, dtype=np.int32)[:, None]
        used = within < sizes
        cells = take(data.row_starts, rows) + xp.minimum(within, sizes - 1)
        before, after, times = take(data.transitions[:3], cells)
        local = take(params, lane)[:, None]
        counts = before.astype(float), after.astype(float)
        channels = list(channels_of(model, list(local), *counts, width, self.most))
        if self.score_products:
            channels = subtracted(model, channels, self._normalizers(model.split(local)[1], used))
            scores = channels[1 : 1 + len(local)]
            channels[1 + len(local) :] = [scores[a] * scores[b] for a, b in upper(len(local))]
        return add_up(xp.where(used & (times != 0), xp.stack(channels) * times, 0), 1)

    def _general_sums(
        self, data: Packed, series: Array, params: Vectors, taken: Bool[Array, "groups n"]
    ) -> Channels:
        """Over the rows of each group that a lane has `taken`."""
        first, count = take((data.first, data.count), series)
        count = count * taken
        channels = channel_count(len(params))
        if len(self.model.lags) == 1:
            kernel = partial(self._general_rows, 0, data, params)
            return sum_rows(kernel, channels, self._at_once(_ROWS, params), first, count)
        sums: Array = 0
        for group, width in enumerate(self.layout.groups):
            kernel = partial(self._general_rows, width, data, params)
            rows = max(_LAG_TERMS // width, _FEWEST_LAG_ROWS) * self._at_once(_TILES, params)
            sums += sum_rows(kernel, channels, rows, first[group, None], count[group, None])
        return sums

    def _from_table(
        self, shape: TableShape, table: TabledRows, series: Array, params: Vectors, wanted: Array
    ) -> Float[Array, "channels+1 n"]:
        def kernel(rows: Array, lane: Array) -> Array:
            xp = namespace(rows)
            codes, times = (xp.take(each, rows, 0, mode="clip") for each in table[:2])
            return table_channels(self.model.family, shape.size, take(params, lane).T, codes, times)

        first, count = take((table.first, table.count), series[None])
        rows = shape.tile * self._at_once(_TILES, params)
        return sum_rows(kernel, channel_count(len(params)) + 1, rows, first, count * wanted)

    def _with_tables(
        self, data: Packed, series: Array, params: Vectors, wanted: Array, to_beat: Array
    ) -> Channels:
        """What left the range of a double in a table is redone in logs, unless it is lost anyway.

        `to_beat` is for the tabled transitions alone, without their normaliser.
        """
        xp = namespace(params, series)
        tables = zip(self.layout.tables, data.tables, strict=True)
        output: Array = sum(self._from_table(*each, series, params, wanted) for each in tables)
        sums, within_range = output[:-1], output[-1]
        underflow = within_range < take(data.tabled_steps, series) - 0.5
        overflow = ~xp.isfinite(add_up(output))
        failed = wanted & (underflow | overflow)
        hopeless = failed & ~overflow & (sums[0] < to_beat)  # after an underflow it is a bound
        sums = xp.where(hopeless, -np.inf, xp.where(failed, 0, sums))
        taken = xp.stack([*[wanted] * len(self.layout.groups), failed]) & ~hopeless[None]
        return sums + self._general_sums(data, series, params, taken)

    def _unpacked(self, sums: Channels) -> Derivatives:
        xp = namespace(sums)
        size = self.model.size
        rows = [xp.stack([sums[place] for place in row]) for row in hessian_channels(size)]
        return Derivatives(sums[0], sums[1 : 1 + size], xp.stack(rows))

    def __call__(
        self,
        data: Packed,
        series: Int[Array, " n"],
        params: Vectors,
        wanted: Bool[Array, " n"],
        to_beat: Float[Array, " n"] | float = -np.inf,
    ) -> Derivatives:
        model = self.model
        xp = namespace(params, series)
        steps = take(data.transitions.steps, series)
        # Products of scores need each transition's own score, so the rows take the normaliser off.
        normalizers = None
        if not self.score_products:
            normalizers = self._normalizers(model.split(params)[1], wanted)
        large: Any = False
        if data.terms is not None and not self.score_products:
            large = wanted & fast_paths.by_fourier(model, data.terms[series], steps)
        summed = wanted ^ large

        if self.layout.tables:
            if normalizers is not None:
                to_beat = to_beat + take(data.tabled_steps, series) * normalizers[0]
            sums = self._with_tables(data, series, params, summed, to_beat)
        else:
            sums = self._general_sums(data, series, params, summed[None])
        if len(lanes := np.flatnonzero(large)):
            sums[:, lanes] = fourier_sums(model, data.transitions, series[lanes], params[:, lanes])
        if normalizers is not None:
            sums = xp.stack(subtracted(model, sums, normalizers * steps))
        return self._unpacked(sums)


def for_numpy(model: Model, sample: Sample, score_products: bool) -> tuple[ByTransition, Packed]:
    found = packing.packed(model, sample, tables=not score_products, compiled=False)
    objective = ByTransition(model, score_products, layout=found.layout)
    return objective, packing.with_terms(model, found.data)


def for_program(
    model: Model, sample: Sample, score_products: bool
) -> tuple[ByTransition, Packed, float, Float[np.ndarray, " series"]]:
    """Also the terms of an evaluation; and equal sizes, as the rows are grouped by theirs."""
    layout, data, largest, terms = packing.packed(model, sample, not score_products, compiled=True)
    if isinstance(data.first, np.ndarray):
        data = packing.on_device(data)
    most = fast_paths.bound_on_counts(largest)
    scale = tile_scale()
    objective = ByTransition(model, score_products, most, _LANES * scale, scale, layout=layout)
    return objective, data, terms, np.zeros(len(sample))
