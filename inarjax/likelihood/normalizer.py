"""The logarithm of a family's normalising constant, with its derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import (
    channel_count,
    differentiate,
    hessian_channels,
    weight_partials,
)
from inarjax.likelihood.terms import Each, Sums, add_terms, own_lanes
from inarjax.models.model import Model
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import (
    Array,
    namespace,
    possibly,
    shared,
    take,
    until_done,
    varying_like,
)
from inarjax.numerics.ragged import sum_rows
from inarjax.numerics.summation import node_count, nodes_at


def _closed_form(family: Family, *own: Each) -> list[Each]:
    value, first, second = differentiate(family._log_normalizer, own)
    return [value, *first, *second.values()]


def _window(family: Family, *own: Each) -> tuple[Each, Each]:
    return family._mass_window(*own)


def _add(family: Family, sums: Sums, count: Each, low: Each, high: Each, *own: Each) -> Sums:
    index = sums.next_terms(count)
    nodes, times = shared(nodes_at(index, low, high))
    weight, first, second = weight_partials(family, nodes, own)
    logs = shared(namespace(index).where(index < count[None], weight, -np.inf))
    return add_terms(sums, logs, times, shared(first), list(second.values()))[0]


def _channels(family: Family, own: Sequence[Each]) -> Sequence[Each]:
    """In the family's parameters, for lanes along one axis that need it."""
    if not family._sums_normalizer():
        return own_lanes(*own, *elementwise(_closed_form, (family,), *own))[len(own) :]
    low, high, *own = own_lanes(*elementwise(_window, (family,), *own), *own)
    count = node_count(low, high)
    start = Sums.empty(len(own), namespace(count).zeros_like(count))
    given = count, low, high, *own
    sums = until_done(
        lambda sums, count, *_: sums.done < count, partial(_add, family), start, *given, idles=True
    )
    return [sums.value, *sums.scores, *sums.bends]


def log_normalizers(
    family: Family, own: Sequence[Array], wanted: Bool[Array, "*shape"], tile: int
) -> Float[Array, "channels *shape"] | None:
    """The channels of the log-normaliser, `tile` laws at a time; None if they are all 0."""
    xp = namespace(wanted, *own)
    if family.normalized or not possibly(needed := wanted & family._needs_normalizer(*own)):
        return None
    flat = xp.stack([xp.broadcast_to(each, needed.shape).ravel() for each in own])

    def kernel(_: Array, lane: Array) -> Array:
        return xp.stack(_channels(family, take(flat, lane)))

    count = needed.reshape(1, -1).astype(np.int32)
    channels = channel_count(len(own))
    count = count if xp is np else varying_like(count, flat)
    sums = sum_rows(kernel, channels, min(tile, needed.size), count, count)
    return sums.reshape(-1, *needed.shape)


def law_channels(model: Model) -> list[int]:
    """Where the channels in the law's parameters stand among those of a period."""
    first = model.intercept
    size = model.intercept + len(model.law.parameters)
    second = hessian_channels(size)[first:, first:][np.triu_indices(size - first)]
    return [0, *range(1 + first, 1 + size), *second.tolist()]


def subtracted(model: Model, channels: Sequence[Array], normalizers: Array | None) -> list[Array]:
    """A period's channels, less those of the log-normaliser."""
    result = list(channels)
    if normalizers is not None:
        for place, value in zip(law_channels(model), normalizers, strict=True):
            result[place] = result[place] - value
    return result
