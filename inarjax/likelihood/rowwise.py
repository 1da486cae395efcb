"""log P and its derivatives for a flat list of transitions, each with its own parameters."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from inarjax.families.base import Family
from inarjax.likelihood.band import WIDTHS, band_kernel
from inarjax.likelihood.jets import channel_count, differentiate, hessian_channels, upper
from inarjax.likelihood.several_lags import LAG_WIDTHS, lags_kernel
from inarjax.likelihood.transitions import ranges, sum_ranges
from inarjax.runtime.schedule import in_tiles

_TERMS_IN_A_TILE = 4096
_WORTH_A_WIDTH = 20_000  # fewer transitions do not repay compiling the narrowest kernel
_PIECES_AT_ONCE = 1 << 16


@partial(jax.jit, static_argnums=0)
def normalizer_kernel(family: Family, params: Float[Array, "rows k"]) -> Float[Array, "rows _"]:
    value, first, second = differentiate(family._log_normalizer, list(params.T))
    return jnp.stack([value, *first, *second.values()], 1)


def subtract_normalizer(
    channels: Float[np.ndarray, "channels n"],
    family: Family,
    params: Float[np.ndarray, "k n"],
    times: Int[np.ndarray, " n"],
) -> None:
    """Take the normaliser, `times` over, off channels in (alphas, the family's parameters)."""
    size, first = len(params), len(params) - len(family.parameters)
    needed = np.flatnonzero(family._needs_normalizer(*params[first:]))
    if len(needed):
        inputs = params[first:, needed].T
        values = in_tiles(normalizer_kernel, (family,), 32, inputs).T
        second = hessian_channels(size)[first:, first:][np.triu_indices(size - first)]
        own = np.r_[0, 1 + first : 1 + size, second]
        channels[own[:, None], needed] -= values * times[needed]


def _run_band(family: Family, width: int, params: np.ndarray, spans: np.ndarray) -> np.ndarray:
    return in_tiles(band_kernel, (family, width), _TERMS_IN_A_TILE // width, params, spans)


def _sum_in_full(family: Family, params: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Every term of each span, in pieces that the band kernel need not thin out."""
    step = WIDTHS[-1] - 1
    parts_of = ((spans[:, 3] - spans[:, 2]) // step).astype(int) + 1
    if parts_of.sum() > _PIECES_AT_ONCE and len(spans) > 1:
        halves = zip(np.array_split(params, 2), np.array_split(spans, 2), strict=True)
        return np.concatenate([_sum_in_full(family, *half) for half in halves])
    number = ranges(np.zeros_like(parts_of), parts_of)
    pieces = np.repeat(spans, parts_of, axis=0)
    pieces[:, 2] += number * step
    pieces[:, 3] = np.minimum(pieces[:, 2] + step - 1, pieces[:, 3])
    pieces[:, 4] = number == 0
    parts = _run_band(family, WIDTHS[-1], np.repeat(params, parts_of, axis=0), pieces)[:, :-3]
    peak = np.nan_to_num(np.maximum.reduceat(parts[:, 0], np.cumsum(parts_of) - parts_of), neginf=0)
    share = np.exp(parts[:, :1] - np.repeat(peak, parts_of)[:, None])
    total, size = sum_ranges(share, parts_of), params.shape[1]

    def mean(values: np.ndarray) -> np.ndarray:
        return sum_ranges(np.where(share > 0, share * values, 0), parts_of) / total

    gradient, (a, b) = mean(parts[:, 1 : 1 + size]), np.array(upper(size)).T
    centred = parts[:, 1 : 1 + size] - np.repeat(gradient, parts_of, axis=0)
    hessian = mean(parts[:, 1 + size :] + centred[:, a] * centred[:, b])
    return np.column_stack([peak + np.log(total[:, 0]), gradient, hessian])


def _one_lag(
    family: Family, params: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    most = np.minimum(before, after - 1)
    spans = np.stack([before, after, np.zeros_like(most), most, np.ones_like(most)], 1).astype(
        float
    )
    result = np.empty((len(after), channel_count(params.shape[1])))
    tiny, narrow, wide = most < WIDTHS[0] - 1, most < WIDTHS[1] - 1, most >= WIDTHS[2] - 1
    tiny &= tiny.sum() >= _WORTH_A_WIDTH
    redo = wide & (not family.smooth)
    for width, chosen in zip(WIDTHS, (tiny, narrow & ~tiny, ~narrow & ~redo), strict=True):
        if chosen.any():
            rows = np.flatnonzero(chosen)
            output = _run_band(family, width, params[rows], spans[rows])
            result[rows], spans[rows, 2:4] = output[:, :-3], output[:, -2:]
            redo[rows] = output[:, -3] == 0
    if redo.any():
        result[redo] = _sum_in_full(family, params[redo], spans[redo])
    return result


def _several_lags(
    family: Family, params: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    counts = np.column_stack([after, before]).astype(float)
    width_of = np.searchsorted(LAG_WIDTHS, np.minimum(before.sum(1), after), side="right")
    result = np.full((len(after), channel_count(params.shape[1])), np.nan)
    for index, width in enumerate(LAG_WIDTHS):
        if len(rows := np.flatnonzero(width_of == index)):
            tile = max(_TERMS_IN_A_TILE // width, 8)
            result[rows] = in_tiles(lags_kernel, (family, width), tile, params[rows], counts[rows])
    return result


def transition_channels(
    family: Family,
    params: Float[np.ndarray, "k n"],
    before: Int[np.ndarray, "n lags"],
    after: Int[np.ndarray, " n"],
) -> Float[np.ndarray, "channels n"]:
    """The channels of log P for each transition, without the normaliser."""
    if before.shape[1] == 1:
        return _one_lag(family, params.T, before[:, 0], after).T
    return _several_lags(family, params.T, before, after).T
