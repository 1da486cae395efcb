"""The one place that chooses a kernel for a model's transitions.

A kernel gives the channels of log P(after | before), without the normaliser, in that period's own
parameters: the thinning's, then the law's.

| Model                                          | Kernel                                    |
|------------------------------------------------|-------------------------------------------|
| Binomial thinning, one lag, a constant law     | `table` for small counts, else as below   |
| Binomial, one lag, a (zero-inflated) Katz law  | `recurrence` for few survivors, or `band` |
| Any thinning, one lag                          | `band`                                    |
| Binomial thinning, several lags                | `several_lags`                            |
| Any thinning, several lags                     | `convolved_lags`                          |

In NumPy, `objective` first gives whole series of large counts with a constant law to `fourier`.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.errors import InputError
from inarjax.likelihood import band
from inarjax.likelihood.convolved_lags import convolved_channels
from inarjax.likelihood.derivatives import (
    channel_count,
    has_plain_weights,
    hessian_channels,
    weight_partials,
)
from inarjax.likelihood.normalizer import law_channels
from inarjax.likelihood.pmfs import is_bernoulli, survivors_of_lags
from inarjax.likelihood.recurrence import recurrence_channels
from inarjax.likelihood.several_lags import LAG_WIDTHS, lags_channels
from inarjax.likelihood.terms import own_lanes
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace
from inarjax.runtime.schedule import check_for_interrupt
from inarjax.thinnings import Binomial

_TERMS_AT_ONCE = 1 << 17


class Kernel(IntEnum):
    """A compiled program holds one of these."""

    GENERAL = 0
    QUICK = 1  # the recurrence
    FEW_SURVIVORS = 2  # the recurrence from its first term


def require_parametric(model: Model) -> None:
    if model.family._free_pmf:
        raise InputError(
            f"this is not supported with the {model.family.name} family, which has a search of "
            "its own: use inarjax.fit, conf_int(method='bootstrap') or lr_test"
        )


def has_tables(model: Model) -> bool:
    return is_bernoulli(model.thinning) and len(model.lags) == 1 and not model.predictor.varies


def has_quick_kernel(model: Model) -> bool:
    return (
        is_bernoulli(model.thinning)
        and len(model.lags) == 1
        and model.built_in
        and (model.law._is_katz or model.law._inflates_katz)
    )


def compiled_kernels(model: Model, few_survivors: bool = False) -> list[Kernel]:
    """In the order in which to try them. Each gets what those before it fail on."""
    if not has_quick_kernel(model):
        return [Kernel.GENERAL]
    return [*[Kernel.FEW_SURVIVORS] * few_survivors, Kernel.QUICK, Kernel.GENERAL]


def quick_channels(
    model: Model,
    params: Sequence[Array],
    before: Array,
    after: Array,
    kernel: Kernel = Kernel.QUICK,
) -> tuple[Sequence[Array], Bool[Array, "*cells"]]:
    """`channels_of` by the recurrence, and where that holds."""
    return recurrence_channels(model.law, params, before[0], after, kernel == Kernel.QUICK)


def channels_of_zero(
    model: Model, params: Sequence[np.ndarray], before: Float[np.ndarray, "lags time n"]
) -> Float[np.ndarray, "channels time n"] | None:
    """For counts of 0, if the law is divisible: log p(0) is then proportional to its mean."""
    if not (is_bernoulli(model.thinning) and model.predictor.varies and model.law._divisible):
        return None
    alphas, (eta, *rest), _ = model.split(params)
    value, first, second = weight_partials(model.law, 0 * alphas[0], [0 * alphas[0], *rest])
    channels, mean = np.zeros((channel_count(len(params)), *eta.shape)), np.exp(eta)
    for place, each in zip(law_channels(model), [value, *first, *second.values()], strict=True):
        np.multiply(mean, each, out=channels[place])
    for lag, (alpha, units) in enumerate(zip(alphas, before, strict=True)):
        channels[0] += units * np.log1p(-alpha)
        channels[1 + lag] = units / (alpha - 1)
        channels[hessian_channels(len(params))[lag, lag]] = channels[1 + lag] / (1 - alpha)
    return channels


def allows_regions(model: Model) -> bool:
    """Whether the model's kernel holds only loops and elementwise arithmetic."""
    plain = model.built_in or (has_plain_weights(model.law) and model.thinning == Binomial())
    return plain and (is_bernoulli(model.thinning) or len(model.lags) == 1)


def channels_of(
    model: Model,
    params: Sequence[Array],
    before: Float[Array, "lags *cells"],
    after: Float[Array, "*cells"],
    width: int,
    most: float = np.inf,
) -> Sequence[Float[Array, "*cells"]]:
    """Counts are below `most`, and with several lags the survivors are fewer than `width`."""
    if len(model.lags) == 1:
        terms = band.BinomialTerms if is_bernoulli(model.thinning) else band.ThinningTerms
        summed = partial(band.band_channels, model.law, terms(model.thinning))
        if namespace(after, *params) is not np or not has_quick_kernel(model):
            return summed(params, before[0], after, most)
        units, counts, *params = own_lanes(before[0], after, *params)
        found, hold = recurrence_channels(model.law, params, units, counts)
        channels = np.stack(found)
        if len(rest := np.flatnonzero(~hold)):
            channels[:, rest] = summed([each[rest] for each in params], units[rest], counts[rest])
        return list(channels.reshape(-1, *after.shape))
    if is_bernoulli(model.thinning):
        return lags_channels(model.law, width, params, before, after)
    return convolved_channels(model, width, params, before, after)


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
        for first in range(0, len(members), _TERMS_AT_ONCE // width):
            check_for_interrupt()
            rows = members[first : first + _TERMS_AT_ONCE // width]
            own, earlier, later = list(params[:, rows]), before[rows].T * 1.0, after[rows] * 1.0
            with np.errstate(all="ignore"):
                result[:, rows] = channels_of(model, own, earlier, later, width)
    return result
