"""One-step laws of small counts, as tables. That is many times faster than inversion.

P(X = k | past) = sum over s of P(s survivors) P(k - s innovations)
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.families.base import Family
from inarjax.likelihood import pmfs
from inarjax.models import innovations
from inarjax.models.model import Model
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array
from inarjax.prediction.batching import batches
from inarjax.prediction.laws.one_step import (
    ObservedTransitions,
    conditional_moments,
)
from inarjax.runtime.schedule import Rows

_WIDTHS = np.array([8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
_CELLS_AT_ONCE = 1 << 17

# The probabilities of 0, 1, ..., and last that of all larger counts, under each of two laws.
Pair = Float[np.ndarray, "n 2 width"]


class PmfPairs(NamedTuple):
    """Tables of one width.

    Attributes:
        rows: The transitions that they are for.
        pmf: The distinct pairs of tables.
        kind: Which of them each transition has.
    """

    rows: Rows
    pmf: Pair
    kind: Int[np.ndarray, " rows"]


def _katz_start(family: Family, *own: Array) -> tuple[Array, Array, Array]:
    return family.log_weight(0 * own[0], *own), *family._katz(*own)


def _arrivals(model: Model, own: Float[np.ndarray, "m n"], width: int) -> np.ndarray:
    family = model.law
    if model.built_in and family._is_katz:  # p(y) / p(y - 1) = a (1 + q (y - 1)) / y
        zero, log_a, q = elementwise(_katz_start, (family,), *own[..., None])
        logs, y = np.empty((own.shape[1], width)), np.arange(1.0, width)
        logs[:, :1], logs[:, 1:] = zero, log_a + np.log((1 + q * (y - 1)) / y)
        return np.exp(logs.cumsum(1))
    logs = innovations.log_weights(family, np.arange(width)[None], own)
    # A law with a generating function in closed form already adds up to 1.
    if len(summed := np.flatnonzero(~family._has_pgf(*own))):
        logs[summed] -= innovations.law_of(family, own[:, summed]).log_mass[:, None]
    return np.exp(logs)


def tabulated(
    transitions: ObservedTransitions,
    other: Float[np.ndarray, "m laws"],
    beyond: float,
    least: np.ndarray | int = 0,
) -> Iterator[PmfPairs]:
    """Tables for the transitions whose counts are small, each under two laws of the innovations.

    The second has the parameters `other`, for each of `transitions.arrivals`. Under the first, a
    table leaves no more than `beyond` for its last entry, which comes after the count `least`.
    """
    if transitions.carried is not None:
        return
    model, (arrivals, law) = transitions.model, transitions.arrivals
    units = transitions.before.T * (transitions.alphas > 0)
    # Neighbours with the same parameters share their tables.
    new = np.r_[True, (np.diff(law) != 0) | (np.diff(transitions.thinning) != 0).any(0)]
    starts = np.flatnonzero(new)
    sizes = np.diff(starts, append=len(law))
    thinning, law = transitions.thinning[:, starts], law[starts]
    most = np.maximum.reduceat(units, starts, axis=1)
    mean, variance = conditional_moments(replace(transitions.take(starts), before=most.T))
    # A guess at the width, from a normal tail and the dispersion. Too narrow a table is redone.
    reach = mean + np.sqrt(-2 * np.log(beyond) * variance) + 2 * variance / np.maximum(mean, 1)
    highest = np.maximum.reduceat(np.broadcast_to(least, len(new)), starts)
    rung = np.searchsorted(_WIDTHS, np.maximum(reach, highest + 2))

    for index, width in enumerate(_WIDTHS.tolist()):
        members = np.flatnonzero(rung == index)
        weights = np.minimum(sizes[members], (most[:, members] + 1).prod(0)) * width
        for batch in batches(weights, _CELLS_AT_ONCE):
            own = members[batch]
            group = np.repeat(np.arange(len(own)), sizes[own])
            rows = np.arange(len(group)) + (starts[own] + sizes[own] - sizes[own].cumsum())[group]
            both = np.stack([arrivals.params[:, law[own]], other[:, law[own]]], 2)
            pmf = _arrivals(model, both.reshape(len(both), -1), width).reshape(-1, 2, width)
            kind, parent = group, np.arange(len(own))
            for counts, params in zip(units[:, rows], model.by_lag(thinning[:, own]), strict=True):
                params = tuple(each[parent] for each in params)
                pmf, laws, kind = pmfs.with_survivors(model.thinning, pmf, kind, counts, params)
                parent = parent[laws]
            pmf[..., -1] = np.maximum(1 - pmf[..., :-1].sum(2), 0)
            narrow = np.bincount(parent, ~(pmf[:, 0, -1] <= beyond), len(own)) > 0
            rung[own[narrow]] += 1
            if (done := ~narrow[group]).any():
                yield PmfPairs(rows[done], pmf, kind[done])
