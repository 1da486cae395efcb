"""One-step distributions of small counts, as tables. That is many times faster than inversion."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.families.base import Family
from inarjax.models import innovations
from inarjax.prediction.batching import batches
from inarjax.prediction.one_step import Steps
from inarjax.runtime.schedule import Rows

_WIDTHS = np.array([8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
_MOST_UNITS = 512  # thinning takes a pass for each
_CELLS_AT_ONCE = 1 << 17

# The probabilities of 0, 1, ..., and last that of all larger counts, under each of two laws.
Pair = Float[np.ndarray, "n 2 width"]


class Tables(NamedTuple):
    rows: Rows  # of the transitions
    pmf: Pair
    kind: Int[np.ndarray, " rows"]  # which of `pmf` each transition has


def _arrivals(family: Family, own: Float[np.ndarray, "m n"], width: int) -> np.ndarray:
    logs = innovations.log_weights(family, np.tile(np.arange(width), (own.shape[1], 1)), own)
    # A law with a generating function in closed form already adds up to 1.
    if len(summed := np.flatnonzero(~family._has_pgf(*own))):
        logs[summed] -= innovations.law_of(family, own[:, summed]).log_mass[:, None]
    pmf = np.exp(logs)
    pmf[:, -1] = np.maximum(1 - pmf[:, :-1].sum(1), 0)
    return pmf


def _with_survivors(
    pmf: Pair, alpha: Float[np.ndarray, " n"], law: Rows, units: Int[np.ndarray, " rows"]
) -> tuple[Pair, Rows, Rows]:
    """Each row's law plus its thinned units: the distinct results, their laws, and each row's."""
    most = np.zeros(len(pmf), units.dtype)
    np.maximum.at(most, law, units)
    order = np.argsort(-most, kind="stable")  # so that the laws still needed are always the first
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    active = np.cumsum(np.bincount(most)[::-1])[::-1]
    first = np.cumsum(active) - active
    needed, place = np.zeros(active.sum(), bool), first[units] + rank[law]
    needed[place] = True

    table, results, laws = pmf[order], [], []
    moves = alpha[order, None, None] * (np.arange(pmf.shape[2]) < pmf.shape[2] - 1)
    for count, (start, size) in enumerate(zip(first.tolist(), active.tolist(), strict=True)):
        if count:
            flat, moved = table[:size].ravel(), (table[:size] * moves[:size]).ravel()
            flat -= moved
            flat[1:] += moved[:-1]
        kept = np.flatnonzero(needed[start : start + size])
        results.append(table[kept])
        laws.append(order[kept])
    return np.concatenate(results), np.concatenate(laws), (np.cumsum(needed) - 1)[place]


def tabulated(
    steps: Steps, other: Float[np.ndarray, "m laws"], beyond: float, least: np.ndarray | int = 0
) -> Iterator[Tables]:
    """Tables for the transitions whose counts are small, each under two laws of the innovations.

    The second has the parameters `other`, for each of `steps.arrivals`. Under the first, a table
    leaves no more than `beyond` for its last entry, which comes after the count `least`.
    """
    (arrivals, law), units = steps.arrivals, steps.before.T * (steps.alphas > 0)
    # Neighbours with the same parameters share their tables.
    new = np.r_[True, (np.diff(law) != 0) | (np.diff(steps.alphas) != 0).any(0)]
    starts = np.flatnonzero(new)
    sizes, alphas, law = np.diff(starts, append=len(law)), steps.alphas[:, starts], law[starts]
    most = np.maximum.reduceat(units, starts, axis=1)
    mean = arrivals.mean[law] + (alphas * most).sum(0)
    variance = arrivals.variance[law] + (alphas * (1 - alphas) * most).sum(0)
    reach = mean + np.sqrt(-2 * np.log(beyond) * variance) + 2 * variance / np.maximum(mean, 1)
    highest = np.maximum.reduceat(np.broadcast_to(least, len(new)), starts)
    rung = np.searchsorted(_WIDTHS, np.maximum(reach, highest + 2))
    rung[most.sum(0) > _MOST_UNITS] = len(_WIDTHS)

    for index, width in enumerate(_WIDTHS.tolist()):
        members = np.flatnonzero(rung == index)
        weights = np.minimum(sizes[members], (most[:, members] + 1).prod(0)) * width
        for batch in batches(weights, _CELLS_AT_ONCE):
            own = members[batch]
            group = np.repeat(np.arange(len(own)), sizes[own])
            rows = np.arange(len(group)) + (starts[own] + sizes[own] - sizes[own].cumsum())[group]
            both = np.stack([arrivals.params[:, law[own]], other[:, law[own]]], 2)
            pmf = _arrivals(steps.family, both.reshape(len(both), -1), width).reshape(-1, 2, width)
            kind, parent = group, np.arange(len(own))
            for alpha, counts in zip(alphas[:, own], units[:, rows], strict=True):
                pmf, laws, kind = _with_survivors(pmf, alpha[parent], kind, counts)
                parent = parent[laws]
            narrow = np.bincount(parent, ~(pmf[:, 0, -1] <= beyond), len(own)) > 0
            rung[own[narrow]] += 1
            if (done := ~narrow[group]).any():
                yield Tables(rows[done], pmf, kind[done])
