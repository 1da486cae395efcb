"""The log-likelihood of any of a block's series, each transition by its cheapest exact kernel."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.errors import InputError
from inarjax.families import is_built_in
from inarjax.likelihood.band import band_channels
from inarjax.likelihood.jets import Jet, channel_count, has_plain_weights, hessian_channels, upper
from inarjax.likelihood.normalizer import normalizer_channels
from inarjax.likelihood.packing import Layout, Packed, Table, TableShape
from inarjax.likelihood.several_lags import lags_channels
from inarjax.likelihood.table import table_channels
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, add_up, namespace, possibly, take
from inarjax.numerics.linalg import Vectors, outer
from inarjax.numerics.ragged import sum_rows
from inarjax.numerics.regions import region
from inarjax.runtime.programs import Program

# What a tile holds, to suit a processor's cache: rows, normalisers, and terms for several lags.
_ROWS, _NORMALIZERS, _LAG_TERMS = 16, 64, 1024
_IN_NUMPY = 512  # times as many hide the cost of Python


def own_channels(size: int, first: int) -> list[int]:
    """Where a jet in the parameters from `first` on stands among the channels of all `size`."""
    second = hessian_channels(size)[first:, first:][np.triu_indices(size - first)]
    return [0, *range(1 + first, 1 + size), *second.tolist()]


@dataclass(frozen=True)
class Objective:
    """Exact derivatives in the model's parameters, for data packed in this layout.

    Attributes:
        scale: Compiled tiles are this many times those that suit a processor.
        score_products: Give the sum of the scores' outer products in place of the Hessian.
        most: A bound on the counts, if one is known, which leaves out code for larger ones.
    """

    model: Model
    layout: Layout
    scale: int = 1
    score_products: bool = False
    most: float = np.inf

    def __post_init__(self) -> None:
        if self.model.family._free_pmf:
            raise InputError(
                f"this is not supported with the {self.model.family.name} family, which has a "
                "search of its own: use inarjax.fit, conf_int(method='bootstrap') or lr_test"
            )

    @classmethod
    def for_one_series(cls, model: Model, layout: Layout, length: int, most: int) -> Objective:
        """With the whole series in one tile."""
        return cls(model, layout, scale=-(-length // _ROWS), most=most)

    def program(self, function: Callable[..., Any], *static: Hashable, donated: int = 0) -> Program:
        """A compiled function whose only foreign code is this objective's family."""
        family = self.model.family
        regions = self.scale == 1 and (is_built_in(family) or has_plain_weights(family))
        regions &= not self.model.levels  # a region holds no matrix product
        return Program(function, static, donated, regions, storable=is_built_in(family))

    def _tile(self, rows: int, like: Array) -> int:
        return rows * (_IN_NUMPY if namespace(like) is np else self.scale)

    @region
    def _normalizers(self, own: Sequence[Array], wanted: Bool[Array, "*shape"]) -> Array | None:
        """The channels of the log-normaliser in the family's parameters, unless they are all 0."""
        family, xp = self.model.family, namespace(wanted, *own)
        if family.normalized or not possibly(needed := wanted & family._needs_normalizer(*own)):
            return None
        flat = xp.stack([xp.broadcast_to(each, needed.shape).ravel() for each in own])

        def kernel(_: Array, lane: Array) -> Array:
            return xp.stack(normalizer_channels(family, take(flat, lane)))

        count, channels = needed.reshape(1, -1).astype(np.int32), channel_count(len(own))
        tile = min(self._tile(_NORMALIZERS, flat), needed.size)
        return sum_rows(kernel, channels, tile, count, count).reshape(-1, *needed.shape)

    def _less(self, channels: Sequence[Array], normalizers: Array | None) -> list[Array]:
        result, lags = list(channels), len(self.model.lags)
        if normalizers is not None:
            places = own_channels(lags + len(self.model.family.parameters), lags)
            for place, value in zip(places, normalizers, strict=True):
                result[place] = result[place] - value
        return result

    def _general_rows(
        self, width: int, data: Packed, params: Vectors, rows: Array, lane: Array
    ) -> Array:
        """The sums over rows of transitions, carried on to the betas by the chain rule."""
        model, xp, transitions = self.model, namespace(params, rows), data.transitions
        lags, sizes = len(model.lags), take(data.row_sizes, rows)
        within = np.arange(self.layout.row, dtype=np.int32)[:, None]
        cells, used = take(data.row_starts, rows) + xp.minimum(within, sizes - 1), within < sizes
        before, after, times, regressors = take(transitions[:4], cells)
        alphas, own, betas = model.split(take(params, lane)[:, None])
        own = list(own)
        if regressors is not None:
            own[0] = own[0] + regressors[-1] + add_up(betas * regressors[:-1])
        local, before, after = [*alphas, *own], before.astype(float), after.astype(float)
        if lags == 1:
            channels = band_channels(model.family, local, before[0], after, self.most)
        else:
            channels = lags_channels(model.family, width, local, before, after)
        if self._normalizes_each:
            channels = self._less(channels, self._normalizers(own, used))
        if self.score_products:
            scores = channels[1 : 1 + len(local)]
            channels[1 + len(local) :] = [scores[a] * scores[b] for a, b in upper(len(local))]
        values = xp.where(used & (times != 0), xp.stack(channels) * times, 0)
        if len(betas):
            covariates, across = regressors[:-1], hessian_channels(len(local))[lags]
            first = xp.stack([values[1 + lags], *(values[place] for place in across)])
            second = outer(first[1 + lags] * covariates, covariates)
            blocks = (
                block.reshape(-1, *used.shape) for block in (outer(first, covariates), second)
            )
            values = xp.concatenate([values, *blocks])
        return add_up(values, 1)

    @property
    def _normalizes_each(self) -> bool:
        return self.model.linked or self.score_products

    def _unpacked(self, sums: Array) -> Jet:
        xp, betas = namespace(sums), len(self.model.covariates)
        size = self.model.size - betas
        own, rest = sums[: channel_count(size)], sums[channel_count(size) :]
        rows = [xp.stack([own[place] for place in row]) for row in hessian_channels(size)]
        gradient, hessian = own[1 : 1 + size], xp.stack(rows)
        if betas:
            rest = rest.reshape(1 + size + betas, betas, -1)
            gradient, across = (
                xp.concatenate([gradient, rest[0]]),
                rest[1 : 1 + size].swapaxes(0, 1),
            )
            hessian = xp.concatenate([xp.concatenate([hessian, across]), rest[1:]], 1)
        return Jet(own[0], gradient, hessian)

    def _from_table(
        self, shape: TableShape, table: Table, series: Array, params: Vectors, wanted: Array
    ) -> Array:
        def kernel(rows: Array, lane: Array) -> Array:
            xp = namespace(rows)
            codes, times = (xp.take(each, rows, 0, mode="clip") for each in table[:2])
            return table_channels(self.model.family, shape.size, take(params, lane).T, codes, times)

        first, count = take(table[2:], series[None])
        tile = shape.tile * (32 if namespace(params) is np else self.scale)
        return region(sum_rows)(kernel, channel_count(len(params)) + 1, tile, first, count * wanted)

    def __call__(
        self,
        data: Packed,
        series: Int[Array, " n"],
        params: Vectors,
        wanted: Bool[Array, " n"],
        to_beat: Float[Array, " n"] | float = -np.inf,
    ) -> Jet:
        """The `wanted` lanes' jets. Values certainly below `to_beat` may come back as -inf."""
        model, layout, xp = self.model, self.layout, namespace(params, series)
        betas = len(model.covariates)
        size = model.size - betas
        channels = channel_count(size) + betas * (1 + size + betas)
        normalizers = None
        if not self._normalizes_each:
            normalizers = self._normalizers(model.split(params)[1], wanted)
        first, count = take((data.first, data.count), series)
        sums, redo = xp.zeros((channels, len(series))), xp.zeros_like(wanted)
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
                kernel, channels, self._tile(_ROWS, params) * (2 if xp is np else 1), first, count
            )
        for group, width in enumerate(layout.groups if len(model.lags) > 1 else ()):
            kernel = partial(self._general_rows, width, data, params)
            tile = max(_LAG_TERMS // width, 8) * (32 if xp is np else self.scale)
            sums += region(sum_rows)(kernel, channels, tile, first[group, None], count[group, None])
        if normalizers is not None:
            sums = xp.stack(self._less(sums, normalizers * take(data.transitions.steps, series)))
        return self._unpacked(sums)
