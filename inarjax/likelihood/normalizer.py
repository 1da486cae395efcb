"""The logarithm of a family's normalising constant, with its derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from inarjax.families.base import Family
from inarjax.likelihood.jets import differentiate, weight_jets
from inarjax.likelihood.terms import Each, Sums, add_terms, own_lanes
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import namespace, shared, until_done
from inarjax.numerics.summation import node_count, nodes_at


def _closed_form(family: Family, *own: Each) -> list[Each]:
    value, first, second = differentiate(family._log_normalizer, own)
    return [value, *first, *second.values()]


def _window(family: Family, *own: Each) -> tuple[Each, Each]:
    return family._mass_window(*own)


def _add(family: Family, sums: Sums, count: Each, low: Each, high: Each, *own: Each) -> Sums:
    index = sums.next_terms(count)
    nodes, times = shared(nodes_at(index, low, high))
    weight, first, second = weight_jets(family, nodes, own)
    logs = shared(namespace(index).where(index < count[None], weight, -np.inf))
    return add_terms(sums, logs, times, shared(first), list(second.values()))[0]


def normalizer_channels(family: Family, own: Sequence[Each]) -> Sequence[Each]:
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
