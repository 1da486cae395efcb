"""The log-likelihood of any model, period by period: predictor, kernel, chain rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.chain_rule import chain_rule
from inarjax.likelihood.derivatives import Derivatives, channel_count
from inarjax.likelihood.kernels import channels_of, transition_channels
from inarjax.likelihood.normalizer import log_normalizers, subtracted
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace
from inarjax.numerics.linalg import Vectors
from inarjax.predictors.base import Expansion, History, Periods
from inarjax.runtime.schedule import check_for_interrupt

_NUMBERS_AT_ONCE = 1 << 20  # periods times series times parameters
_LAWS_AT_ONCE = 1 << 15


class Steps(NamedTuple):
    """Each period's transition. Its counts are 0 where its weight is."""

    before: Float[Array, "lags time n"]
    after: Periods
    weights: Periods


def periods_of(model: Model, sample: Sample) -> tuple[History, Steps]:
    """The sample with time first, and no NaN."""
    xp, usable = namespace(sample.values), sample.usable.T
    values, states = (each.T.astype(float) for each in (sample.values, sample.lag_counts))
    offset = xp.zeros(values.shape) if sample.offset is None else sample.offset.T
    z = xp.moveaxis(sample.design(compact=True), 2, 0)
    seen = ~xp.isnan(values + offset + z.sum(2))
    history = History(
        xp.where(seen, values, 0),
        seen,
        xp.where(xp.isfinite(z), z, 0),
        xp.where(seen & xp.isfinite(offset), offset, 0),
    )
    before = xp.stack([xp.where(usable, xp.roll(states, lag, 0), 0) for lag in model.lags])
    weights = xp.where(usable, 1.0 if sample.weights is None else sample.weights.T, 0.0)
    return history, Steps(before, xp.where(usable, values, 0), weights)


@dataclass(frozen=True)
class Periodwise:
    """Exact derivatives in the model's parameters, for a `Sample`.

    Attributes:
        score_products: Give the sum of the scores' outer products in place of the Hessian.
        width, most: Under a trace, bounds on the survivors of several lags and on the counts.
    """

    model: Model
    score_products: bool = False
    width: int = 0
    most: float = np.inf

    def expand(self, history: History, params: Vectors) -> Expansion:
        _, own, coefficients = self.model.split(params)
        return self.model.predictor.expand(own[0], coefficients, history)

    def _on_host(self, local: Sequence[Array], steps: Steps) -> Float[Array, "channels time n"]:
        """Only the periods that count go to the kernel."""
        cells, shape = np.flatnonzero(steps.weights), steps.after.shape
        params = np.stack([each.take(cells % each.size) for each in local])
        before = steps.before.reshape(len(steps.before), -1).take(cells, 1)
        channels = np.zeros((channel_count(len(local)), steps.after.size))
        channels[:, cells] = transition_channels(
            self.model, params, before.T, steps.after.take(cells)
        )
        return channels.reshape(-1, *shape)

    def channels(
        self, steps: Steps, params: Vectors, eta: Periods
    ) -> Float[Array, "channels time n"]:
        """Of each period's log-probability in its own parameters, times its weight."""
        model, xp, used = self.model, namespace(params, eta), steps.weights != 0
        thinning, own, _ = model.split(params[:, None])
        law = [eta, *own[1:]]
        if xp is np:
            found: Sequence[Array] = self._on_host([*thinning, *law], steps)
        else:
            found = channels_of(model, [*thinning, *law], *steps[:2], self.width, self.most)
        wanted = used if model.predictor.varies else used.any(0, keepdims=True)
        found = subtracted(model, found, log_normalizers(model.law, law, wanted, _LAWS_AT_ONCE))
        return xp.where(used[None], xp.stack(found) * steps.weights[None], 0)

    def _derivatives(
        self, sample: Sample, params: Vectors, wanted: Bool[Array, " n"]
    ) -> Derivatives:
        history, steps = periods_of(self.model, sample)
        steps = Steps(*(each * wanted[(None,) * (each.ndim - 1)] for each in steps))
        expansion = self.expand(history, params)
        channels = self.channels(steps, params, expansion.eta)
        return chain_rule(self.model, expansion, channels, self.score_products)

    def __call__(
        self,
        data: Sample,
        series: Int[Array, " n"],
        params: Vectors,
        wanted: Bool[Array, " n"],
        to_beat: Float[Array, " n"] | float = -np.inf,
    ) -> Derivatives:
        if namespace(params, series) is not np:
            return self._derivatives(data.take(series), params, wanted)
        numbers = len(series) * data.values.shape[1] * (self.model.size + 16)
        parts, pieces = [], min(-(-numbers // _NUMBERS_AT_ONCE), len(series))
        for lanes in np.array_split(np.arange(len(series)), pieces):
            check_for_interrupt()
            parts.append(
                self._derivatives(data.take(series[lanes]), params[:, lanes], wanted[lanes])
            )
        return Derivatives(*(np.concatenate(each, -1) for each in zip(*parts, strict=True)))
