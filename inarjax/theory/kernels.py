"""Sums of a transition's score products over the law of the counts before it.

    I = sum over l of pi(l) sum over k of grad P(k | l) grad P(k | l)' / P(k | l)

Each is a `truncation.Kernel`, and gives its matrices flat.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from inarjax.likelihood import pmfs
from inarjax.likelihood.derivatives import hessian_channels
from inarjax.likelihood.pmfs import Channels, Each, Pmf
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace, repeat
from inarjax.theory import chain
from inarjax.theory.pairs import stationary_pairs

Row = Float[Array, "m *batch"]
Flat = Float[Array, "*batch outputs"]


def flat(*parts: Array, lost: Each) -> Flat:
    columns = [part.reshape(*lost.shape, -1) for part in (*parts, lost)]
    return namespace(*parts).concatenate(columns, -1)


def _information(
    model: Model, thinning: Sequence[Each], before: Pmf, arrivals: Channels
) -> tuple[Float[Array, "*batch k k"], Each]:
    """In a transition from the law `before`; and the mass that it loses."""
    measure = partial(chain.score_products, len(thinning) + arrivals.shape[-2] - 1)
    products, lost = chain.from_each_count(measure, model.thinning, thinning, arrivals)
    weights = namespace(before).moveaxis(before, -1, 0)
    return (weights[..., None, None] * products).sum(0), (weights * lost).sum(0)


def stationary_information(model: Model, size: int, doublings: int, params: Row) -> Flat:
    thinning, own, _ = model.split(params)
    arrivals = pmfs.innovations(model.law, size, own, order=1)
    law = chain.stationary(model.thinning, thinning, arrivals[..., :1, :], doublings)[..., 0, :]
    information, lost = _information(model, thinning, law, arrivals)
    return flat(information, lost=lost)


def two_lag_information(model: Model, size: int, doublings: int, params: Row) -> Flat:
    """The far lag's survivors count as arrivals, in a transition from the near lag."""
    xp, (alphas, own, _) = namespace(params), model.split(params)
    arrivals = pmfs.innovations(model.law, size, own, order=1)
    law, wrapped = stationary_pairs(model, arrivals[..., 0, :], alphas)
    (with_far,) = chain.from_each_count(lambda row: (row,), model.thinning, alphas[1:], arrivals)
    information, lost = _information(model, alphas[:1], xp.moveaxis(law, -1, 0), with_far)
    return flat(information.sum(0), lost=xp.maximum(lost.sum(0), wrapped))


def _point_mass(count: Each, size: int) -> Pmf:
    return (count[..., None] == np.arange(size)).astype(float)


@dataclass(frozen=True)
class GivenFirst:
    """The total over `steps` transitions. A row ends with the first count."""

    steps: int

    def __call__(self, model: Model, size: int, doublings: int, row: Row) -> Flat:
        thinning, own, (first,) = model.split(row)
        arrivals = pmfs.innovations(model.law, size, own, order=1)
        matrix = chain.transition_matrix(model.thinning, thinning, arrivals[..., 0, :])
        start = _point_mass(first, size)[..., None, :]
        visits = repeat(self.steps - 1, lambda _, visits: start + visits @ matrix, start)
        information, lost = _information(model, thinning, visits[..., 0, :], arrivals)
        return flat(information, lost=namespace(row).where(first < size, lost / self.steps, 1))


def period_by_period(model: Model, size: int, doublings: int, row: Row) -> Flat:
    """Each transition's information, where the first of the family's parameters varies.

    After the parameters and the largest known count, a row has each transition's shift in that
    parameter, and then the count that each starts from: -1 where that is not known.
    """
    xp, (thinning, own, further) = namespace(row), model.split(row)
    largest, (shifts, starts) = further[0], xp.split(further[1:], 2)
    arrivals = pmfs.innovations(model.law, size, [own[0] + shifts, *own[1:, None]], order=1)
    nothing = _point_mass(xp.zeros_like(largest), size)
    matrix = chain.transition_matrix(model.thinning, thinning, nothing)

    def step(law: Pmf, start: Each, transform: Array) -> Any:
        law = xp.where(start[..., None] < 0, law, _point_mass(start, size))
        survivors = xp.fft.rfft((law[..., None, :] @ matrix)[..., 0, :], 2 * size)
        return xp.fft.irfft(survivors * transform)[..., :size], (law,)

    transforms = xp.fft.rfft(arrivals[..., 0, :], 2 * size)
    (laws,) = pmfs.scan(step, arrivals[0, ..., 0, :], starts, transforms)[1]
    information, lost = _information(model, thinning, laws, arrivals)
    return flat(xp.moveaxis(information, 0, -3), lost=xp.where(largest < size, lost.mean(0), 1))


def bias_sums(model: Model, size: int, doublings: int, params: Row) -> Flat:
    """The information K, and two arrays by (r, s, u) that are to be summed against its inverse.

    One is the mean of P_r P_su / (2 P^2). The other is what the stationary law alone adds to the
    derivative of K_rs by parameter u.
    """
    xp, count, (thinning, own, _) = namespace(params), len(params), model.split(params)
    arrivals = pmfs.innovations(model.law, size, own, order=2)
    laws = chain.stationary(model.thinning, thinning, arrivals[..., : 1 + len(own), :], doublings)
    measure = partial(chain.score_products, count)
    products, lost = chain.from_each_count(measure, model.thinning, thinning, arrivals, len(own))
    sums = laws @ xp.moveaxis(products.reshape(*lost.shape, -1), 0, -2)
    sums = sums.reshape(*laws.shape[:-1], count, -1)
    return flat(
        sums[..., 0, :, :count],
        sums[..., 0, :, :][..., hessian_channels(count) - 1] / 2,
        xp.moveaxis(sums[..., 1:, :, :count], -3, -1),
        lost=(laws[..., 0, :] * xp.moveaxis(lost, 0, -1)).sum(-1),
    )
