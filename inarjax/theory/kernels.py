"""Sums of a transition's score products over the law of the counts before it.

Each is a `truncation.Kernel`, and gives its matrices flat.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import hessian_channels
from inarjax.numerics.lanes import Array, namespace, repeat
from inarjax.theory import chain
from inarjax.theory.chain import Each, Jet
from inarjax.theory.pairs import stationary_pairs

Row = Float[Array, "m *batch"]
Flat = Float[Array, "*batch outputs"]


def _flat(*parts: Array, lost: Each) -> Flat:
    columns = [part.reshape(*lost.shape, -1) for part in (*parts, lost)]
    return namespace(*parts).concatenate(columns, -1)


def _over(law: chain.Pmf, jet: Jet, alpha: Each) -> tuple[Float[Array, "*batch k k"], Each]:
    """The information in a transition from this law, and the mass that it loses."""
    products, lost = chain.from_each_count(partial(chain.score_products, jet.shape[-2]), jet, alpha)
    weights = namespace(law).moveaxis(law, -1, 0)
    return (weights[..., None, None] * products).sum(0), (weights * lost).sum(0)


def stationary_information(family: Family, size: int, doublings: int, params: Row) -> Flat:
    jet = chain.innovation_jet(family, size, params[1:])
    law = chain.stationary_jet(jet[..., :1, :], params[0], doublings)[..., 0, :]
    information, lost = _over(law, jet, params[0])
    return _flat(information, lost=lost)


@dataclass(frozen=True)
class TwoLags:
    lags: tuple[int, ...]

    def __call__(self, family: Family, size: int, doublings: int, params: Row) -> Flat:
        xp, jet = namespace(params), chain.innovation_jet(family, size, params[2:])
        law, wrapped = stationary_pairs(jet[..., 0, :], params[:2], self.lags)
        (with_far,) = chain.from_each_count(lambda jet: (jet,), jet, params[1])
        information, lost = _over(xp.moveaxis(law, -1, 0), with_far, params[0])
        return _flat(information.sum(0), lost=xp.maximum(lost.sum(0), wrapped))


def _at(count: Each, size: int) -> chain.Pmf:
    return (count[..., None] == np.arange(size)).astype(float)


@dataclass(frozen=True)
class GivenFirst:
    """The total over `steps` transitions. A row ends with the first count."""

    steps: int

    def __call__(self, family: Family, size: int, doublings: int, row: Row) -> Flat:
        jet, start = chain.innovation_jet(family, size, row[1:-1]), _at(row[-1], size)[..., None, :]
        matrix = chain.transition_matrix(jet[..., 0, :], row[0])
        visits = repeat(self.steps - 1, lambda _, visits: start + visits @ matrix, start)
        information, lost = _over(visits[..., 0, :], jet, row[0])
        return _flat(information, lost=namespace(row).where(row[-1] < size, lost / self.steps, 1))


def period_by_period(family: Family, size: int, doublings: int, row: Row) -> Flat:
    """Each transition's information, where the first of the family's parameters varies.

    After the parameters and the largest known count, a row has each transition's shift in that
    parameter, and then the count that each starts from: -1 where that is not known.
    """
    xp, end = namespace(row), 1 + len(family.parameters)
    alpha, (shifts, starts) = row[0], xp.split(row[end + 1 :], 2)
    jet = chain.innovation_jet(family, size, [row[1] + shifts, *row[2:end, None]])
    thinning = chain.transition_matrix(_at(xp.zeros_like(alpha), size), alpha)

    def step(law: chain.Pmf, start: Each, arrivals: Array) -> Any:
        law = xp.where(start[..., None] < 0, law, _at(start, size))
        survivors = xp.fft.rfft((law[..., None, :] @ thinning)[..., 0, :], 2 * size)
        return xp.fft.irfft(survivors * arrivals)[..., :size], (law,)

    transforms = xp.fft.rfft(jet[..., 0, :], 2 * size)
    (laws,) = chain.scan(step, jet[0, ..., 0, :], starts, transforms)[1]
    information, lost = _over(laws, jet, alpha)
    return _flat(xp.moveaxis(information, 0, -3), lost=xp.where(row[end] < size, lost.mean(0), 1))


def bias_sums(family: Family, size: int, doublings: int, params: Row) -> Flat:
    """The information K, and two arrays by (r, s, u) that are to be summed against its inverse.

    One is the mean of P_r P_su / (2 P^2). The other is what the stationary law alone adds to the
    derivative of K_rs by parameter u.
    """
    xp, alpha, count = namespace(params), params[0], len(params)
    jet = chain.innovation_jet(family, size, params[1:], order=2)
    start = xp.concatenate([jet[..., :1, :], 0 * jet[..., :1, :], jet[..., 1:count, :]], -2)
    laws = chain.stationary_jet(start, alpha, doublings)
    measure = partial(chain.score_products, count)
    products, lost = chain.from_each_count(measure, jet, alpha, slopes=count - 1)
    sums = laws @ xp.moveaxis(products.reshape(*lost.shape, -1), 0, -2)
    sums = sums.reshape(*laws.shape[:-1], count, -1)
    return _flat(
        sums[..., 0, :, :count],
        sums[..., 0, :, :][..., hessian_channels(count) - 1] / 2,
        xp.moveaxis(sums[..., 1:, :, :count], -3, -1),
        lost=(laws[..., 0, :] * xp.moveaxis(lost, 0, -1)).sum(-1),
    )
