"""log P and its derivatives for a flat list of transitions, each with its own parameters."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from inarjax.families.base import Family
from inarjax.likelihood.band import band_channels
from inarjax.likelihood.jets import channel_count
from inarjax.likelihood.several_lags import LAG_WIDTHS, lags_channels
from inarjax.likelihood.survivors import survivors
from inarjax.runtime.schedule import check_for_interrupt

_TERMS_AT_ONCE = 1 << 17


def _with_free_pmf(
    params: Float[np.ndarray, "k n"],
    before: Int[np.ndarray, "n lags"],
    after: Int[np.ndarray, " n"],
) -> Float[np.ndarray, " n"]:
    lags, width = before.shape[1], int(np.minimum(before.sum(1), after).max(initial=0)) + 1
    kept = after[:, None] - np.arange(len(params) - lags)
    table = np.take_along_axis(survivors(before.T, width, params[:lags]), kept % width, 1)
    return np.log((table * params[lags:].T).sum(1, where=(kept >= 0) & (kept < width)))


def transition_channels(
    family: Family,
    params: Float[np.ndarray, "k n"],
    before: Int[np.ndarray, "n lags"],
    after: Int[np.ndarray, " n"],
) -> Float[np.ndarray, "channels n"]:
    """The channels of log P for each transition, without the normaliser, computed in NumPy.

    A free pmf, with its many parameters, gets the value alone.
    """
    if family._free_pmf:
        return _with_free_pmf(params, before, after)[None]
    result = np.full((channel_count(len(params)), len(after)), np.nan)
    one_lag = before.shape[1] == 1
    width_of = np.searchsorted(LAG_WIDTHS, np.minimum(before.sum(1), after), side="right")
    for index, width in enumerate(LAG_WIDTHS[:1] if one_lag else LAG_WIDTHS):
        members = np.flatnonzero(one_lag | (width_of == index))
        for first in range(0, len(members), _TERMS_AT_ONCE // width):
            check_for_interrupt()
            rows = members[first : first + _TERMS_AT_ONCE // width]
            own, earlier, later = list(params[:, rows]), before[rows].T * 1.0, after[rows] * 1.0
            with np.errstate(all="ignore"):
                if one_lag:
                    result[:, rows] = band_channels(family, own, earlier[0], later)
                else:
                    result[:, rows] = lags_channels(family, width, own, earlier, later)
    return result
