"""The log-likelihood when log mu is linear in covariates, so every transition has its own law."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from inarjax.likelihood.jets import Jet, unpack, upper
from inarjax.likelihood.objective import Objective
from inarjax.likelihood.transitions import Transitions, sum_ranges
from inarjax.models.model import Model
from inarjax.runtime.schedule import Rows


class RegressionObjective(Objective):
    """`covariates` and `offset` have one entry for each of the transitions."""

    def __init__(
        self,
        model: Model,
        transitions: Transitions,
        covariates: Float[np.ndarray, "covariates total"],
        offset: Float[np.ndarray, " total"],
    ) -> None:
        super().__init__(model, transitions)
        self._covariates, self._offset = covariates, offset

    def _local_params(self, rows: Rows, params: Float[np.ndarray, "k n"]) -> np.ndarray:
        index, each = self.transitions.of(rows), super()._local_params(rows, params)
        size = len(each) - len(self._covariates)
        effect = np.einsum("cn,cn->n", each[size:], self._covariates[:, index])
        each[len(self.model.lags)] += effect + self._offset[index]
        return each[:size]

    def _chain(self, rows: Rows, params: np.ndarray) -> tuple[Jet, list[int], list[np.ndarray]]:
        """Each transition's jet; and for each parameter, the entry it acts on and how much."""
        size = len(params) - len(self._covariates)
        covariates = list(self._covariates[:, self.transitions.of(rows)])
        source = [*range(size), *[len(self.model.lags)] * len(covariates)]
        factors = [*[np.ones(1)] * size, *covariates]
        return unpack(self._normalized_channels(rows, params), size), source, factors

    def __call__(
        self, rows: Rows, params: Float[np.ndarray, "k n"], to_beat: np.ndarray | float = -np.inf
    ) -> Jet:
        each, source, factor = self._chain(rows, params)
        sizes, size = self.transitions.sizes[rows], len(params)
        sums = [sum_ranges(each.value, sizes)]
        sums += [sum_ranges(each.gradient[source[a]] * factor[a], sizes) for a in range(size)]
        for a, b in upper(size):
            terms = each.hessian[source[a], source[b]] * (factor[a] * factor[b])
            sums.append(sum_ranges(terms, sizes))
        return unpack(np.stack(sums), size)

    def scores(self, rows: Rows, params: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k total"]:
        each, source, factor = self._chain(rows, params)
        return np.stack([each.gradient[at] * by for at, by in zip(source, factor, strict=True)])
