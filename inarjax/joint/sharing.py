"""Joint maximum likelihood, where some parameters have one value for the whole panel.

The usual search fits each series with those held. Their profile likelihood then has an exact
gradient and Hessian, as sums over the series, and the same Newton method maximises it. With s the
shared parameters, o a series' own, and C the inverse of -H_oo, that series adds
g_s + H_so C g_o to the gradient, and the Schur complement H_ss + H_so C H_os to the Hessian.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from inarjax.families.charts import Chart, box_edges
from inarjax.families.linked import INTERCEPT, LinkedChart
from inarjax.families.parameter import Parameter
from inarjax.joint.map_reduce import MapReduce, Part, mapped
from inarjax.joint.starts import rough_params
from inarjax.likelihood.derivatives import Derivatives
from inarjax.likelihood.prepared import Prepared
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.multistart import maximise
from inarjax.optimize.optimum import Optimum
from inarjax.optimize.search import Starts, search_all
from inarjax.optimize.space import Space
from inarjax.runtime.schedule import own_settings

# These change a result.
_MOST_ROUNDS = 6  # of restarts. Each but the last must move some series to a higher maximum.
_WORTH_A_ROUND = 1e-5  # in log-likelihood: more than the series' searches leave between them


def _space(model: Model, names: tuple[str, ...]) -> Space:
    """Of the shared parameters alone. The intercept, if it is one of them, comes first."""
    parameters = tuple(model.parameters[model.names.index(name)] for name in names)
    space = Space.box((), parameters)
    if not (model.predictor.levels and INTERCEPT in names):
        return space
    # Beside a level, the intercept's exponential is a constant that can reach 0.
    edges = box_edges((Parameter(INTERCEPT, 2e-10), *parameters[1:]))
    return replace(space, charts=(LinkedChart(edges, Chart(()), -np.inf),))


@dataclass(frozen=True)
class _ProfiledBlock:
    """`follow` is d (a series' parameters) / d (the shared ones); `counted` series take part."""

    part: Part
    follow: Float[np.ndarray, "k shared n"] | None = None
    counted: Bool[np.ndarray, " n"] | None = None


@dataclass(frozen=True)
class _Profile:
    model: Model
    fixed: Mapping[str, float]
    names: tuple[str, ...]

    @property
    def places(self) -> list[int]:
        return [self.model.names.index(name) for name in self.names]

    def at(
        self, block: _ProfiledBlock, values: np.ndarray, restarts: bool
    ) -> tuple[_ProfiledBlock, Derivatives]:
        """A series that cannot be fitted at the first values takes no part."""
        model = self.model
        places = self.places
        sample = block.part.sample
        start = rough_params(model, sample)
        if (earlier := block.part.found) is not None:
            start = np.where(np.isnan(earlier.params), start, earlier.params)
        held = {**self.fixed, **dict(zip(self.names, values.tolist(), strict=True))}
        found = maximise(model, sample, held, start, restarts=restarts)
        counted = ~np.isnan(found.llf) if block.counted is None else block.counted
        params = np.where(counted, found.params, start)
        derivatives = Prepared.of(model, sample)(np.arange(len(sample)), params)
        gradient = np.where(counted, np.nan_to_num(derivatives.gradient), 0)
        shared_rows = np.where(counted, np.nan_to_num(derivatives.hessian[places]), 0)
        of_own = linalg.products(np.nan_to_num(found.cov), shared_rows)  # C H_os
        follow = linalg.identity(model.size)[:, places] + of_own
        sums = Derivatives(
            value=np.nan_to_num(found.llf, nan=-np.inf)[counted].sum(),
            gradient=np.einsum("ksn,kn->s", follow, gradient),
            hessian=np.einsum("skn,ktn->st", shared_rows, follow),
        )
        return _ProfiledBlock(replace(block.part, found=found), follow, counted), sums

    def finished(self, block: _ProfiledBlock, shared: Optimum) -> Part:
        found = block.part.found
        follow = block.follow
        assert found is not None and follow is not None  # noqa: PT018
        cov = found.cov + np.einsum("asn,st,btn->abn", follow, shared.cov[..., 0], follow)
        no_error = found.no_error | (shared.status == Status.NOT_CONVERGED)
        no_error[self.places] = shared.no_error
        message = found.message.copy()
        if note := shared.message[0]:
            message += (
                np.where(message == "", "for the panel, ", "; for the panel, ").astype(object)
                + note
            )
        found = Optimum(
            found.params, found.llf, cov, no_error, np.maximum(found.status, shared.status), message
        )
        return replace(block.part, found=found)


class JointMaximum(NamedTuple):
    """`blocks` holds the parts with what was found, and `together` is about `names`."""

    blocks: MapReduce
    names: tuple[str, ...]
    together: Optimum


class _ProfileLikelihood:
    """An `Objective` with one lane. Each evaluation starts from the best one so far."""

    def __init__(self, profile: _Profile, blocks: MapReduce) -> None:
        self.profile = profile
        self.blocks = blocks
        self.value = -np.inf

    def at(self, values: np.ndarray, restarts: bool) -> tuple[MapReduce, Derivatives]:
        profile = self.profile
        blocks, derivatives = self.blocks.each(lambda block: profile.at(block, values, restarts))
        if derivatives.value > self.value:
            self.blocks, self.value = blocks, derivatives.value
        return blocks, derivatives

    def __call__(self, _: Any, __: Any, params: Vectors, *___: Any) -> Derivatives:
        return Derivatives(
            *(np.asarray(each)[..., None] for each in self.at(params[:, 0], False)[1])
        )


def share(
    model: Model, fixed: Mapping[str, float], names: Sequence[str], blocks: MapReduce
) -> JointMaximum:
    names = tuple(sorted(names, key=lambda name: name != INTERCEPT))
    profile = _Profile(model, fixed, names)

    def begin(part: Part) -> tuple[_ProfiledBlock, tuple[int, np.ndarray]]:
        rough = rough_params(model, part.sample)[profile.places]
        return _ProfiledBlock(replace(part, found=None)), (
            len(part.sample),
            np.median(rough, 1) * len(part.sample),
        )

    blocks, (count, total) = blocks.each(begin)
    values = total / count
    objective = _ProfileLikelihood(profile, blocks)
    objective.at(values, restarts=True)
    space = _space(model, names)
    for _ in range(_MOST_ROUNDS):
        start = Starts(
            np.zeros(1, np.int32), values[:, None], np.full(1, -np.inf), np.zeros((0, 1))
        )
        with own_settings():
            together = Optimum.of(
                space, search_all(space, objective, None, start, np.ones(1, bool))
            )
        values = np.where(np.isnan(together.llf), values, together.params[:, 0])
        # Where the shared values have got to, a series may have a higher local maximum.
        blocks, derivatives = objective.at(values, restarts=True)
        if not derivatives.value > together.llf[0] + _WORTH_A_ROUND:
            break
    else:
        together.status[:] = Status.NOT_CONVERGED
    return JointMaximum(
        mapped(blocks, lambda block: profile.finished(block, together)), names, together
    )
