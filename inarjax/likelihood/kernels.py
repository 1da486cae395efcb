"""The kernels for a model's transitions, under one name.

A kernel gives the channels of log P(after | before), without the normaliser, in that period's own
parameters: the thinning's, then the law's. The general ones are `band` for one lag and
`convolved_lags` for several. `fast_paths` says when another stands in for them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from inarjax.errors import InputError
from inarjax.likelihood import fast_paths
from inarjax.likelihood.band import band_channels
from inarjax.likelihood.convolved_lags import convolved_channels
from inarjax.likelihood.derivatives import channel_count, hessian_channels, weight_partials
from inarjax.likelihood.normalizer import law_channels
from inarjax.likelihood.pmfs import survivors_of_lags
from inarjax.likelihood.recurrence import recurrence_channels
from inarjax.likelihood.several_lags import LAG_WIDTHS, lags_channels
from inarjax.likelihood.terms import own_lanes
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace
from inarjax.runtime.schedule import check_for_interrupt

# This changes only speed.
_TERMS_AT_ONCE = 1 << 17  # in NumPy: an array of them stays in the cache


def require_parametric(model: Model) -> None:
    if model.family._free_pmf:
        raise InputError(
            f"this is not supported with the {model.family.name} family, which has a search of "
            "its own: use inarjax.fit, conf_int(method='bootstrap') or lr_test"
        )


def channels_of_zero(
    model: Model, params: Sequence[np.ndarray], before: Float[np.ndarray, "lags time n"]
) -> Float[np.ndarray, "channels time n"]:
    """For counts of 0, under binomial thinning and a divisible law.

    log P(0 | l) = l log(1 - alpha) + log p(0), and log p(0) is proportional to the law's mean.
    """
    alphas, (eta, *shape), _ = model.split(params)
    zero = 0 * alphas[0]
    value, first, second = weight_partials(model.law, zero, [zero, *shape])
    mean = np.exp(eta)
    channels = np.zeros((channel_count(len(params)), *eta.shape))
    for place, each in zip(law_channels(model), [value, *first, *second.values()], strict=True):
        np.multiply(mean, each, out=channels[place])
    for lag, (alpha, units) in enumerate(zip(alphas, before, strict=True)):
        channels[0] += units * np.log1p(-alpha)
        channels[1 + lag] = units / (alpha - 1)
        channels[hessian_channels(len(params))[lag, lag]] = channels[1 + lag] / (1 - alpha)
    return channels


def _recurrence_or_band(
    model: Model, params: Sequence[np.ndarray], before: np.ndarray, after: np.ndarray
) -> list[Float[np.ndarray, "*cells"]]:
    units, counts, *params = own_lanes(before, after, *params)
    found, hold = recurrence_channels(model.law, params, units, counts)
    channels = np.stack(found)
    if len(rest := np.flatnonzero(~hold)):
        own = [each[rest] for each in params]
        channels[:, rest] = band_channels(model.law, model.thinning, own, units[rest], counts[rest])
    return list(channels.reshape(-1, *after.shape))


def channels_of(
    model: Model,
    params: Sequence[Array],
    before: Float[Array, "lags *cells"],
    after: Float[Array, "*cells"],
    width: int,
    most: float = np.inf,
) -> Sequence[Float[Array, "*cells"]]:
    """Counts are below `most`, and with several lags the survivors are fewer than `width`."""
    if len(model.lags) > 1:
        if fast_paths.has_lag_filters(model):
            return lags_channels(model.law, width, params, before, after)
        return convolved_channels(model, width, params, before, after)
    # A trace cannot pick out the cells that the recurrence leaves.
    if namespace(after, *params) is np and fast_paths.has_recurrence(model):
        return _recurrence_or_band(model, params, before[0], after)
    return band_channels(model.law, model.thinning, params, before[0], after, most)


def _with_free_pmf(
    model: Model,
    params: Float[np.ndarray, "k n"],
    before: Int[np.ndarray, "n lags"],
    after: Int[np.ndarray, " n"],
) -> Float[np.ndarray, " n"]:
    thinning, pmf, _ = model.split(params)
    width = int(model.most_survivors(before.T, after).max(initial=0)) + 1
    kept = after[:, None] - np.arange(len(pmf))
    (table,) = survivors_of_lags(model.thinning, before.T, width, thinning)
    table = np.take_along_axis(table, kept % width, 1)
    return np.log((table * pmf.T).sum(1, where=(kept >= 0) & (kept < width)))


def transition_channels(
    model: Model,
    params: Float[np.ndarray, "k n"],
    before: Int[np.ndarray, "n lags"],
    after: Int[np.ndarray, " n"],
) -> Float[np.ndarray, "channels n"]:
    """`channels_of` any number of transitions, from the host.

    A free pmf, with its many parameters, gets the value alone.
    """
    if model.family._free_pmf:
        return _with_free_pmf(model, params, before, after)[None]
    result = np.full((channel_count(len(params)), len(after)), np.nan)
    width_of: Array = np.zeros(len(after), int)
    if len(model.lags) > 1:
        width_of = np.searchsorted(LAG_WIDTHS, model.most_survivors(before.T, after), side="right")
    for index, width in enumerate(LAG_WIDTHS):
        members = np.flatnonzero(width_of == index)
        at_once = _TERMS_AT_ONCE // width
        for first in range(0, len(members), at_once):
            check_for_interrupt()
            rows = members[first : first + at_once]
            counts = before[rows].T * 1.0, after[rows] * 1.0
            with np.errstate(all="ignore"):
                result[:, rows] = channels_of(model, list(params[:, rows]), *counts, width)
    return result
