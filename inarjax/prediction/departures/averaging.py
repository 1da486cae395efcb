"""Bayesian averaging of the panel's model and a series' own, collapsed to one model by its moments.

The result is the fitted model with other parameters, and an exposure in the periods ahead. So every
kind of forecast can be made from it. With p the own levels' share of the mean, the alphas, the
levels' weights and the constant shrink by 1 - p, and one level gets the weight p and their
discount. That level carries the uncertainty of a new mean into later steps and totals. The exposure
then makes the mean that of the average.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from inarjax.joint.one_step import TINY_MEAN, Innovations
from inarjax.joint.starts import inside
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors
from inarjax.prediction.departures.windows import OwnModel
from inarjax.prediction.track_record import Each, TrackRecord
from inarjax.runtime.schedule import Rows

Steps = Float[np.ndarray, "n steps"]

# These change a result.
# The own models' weight is stretched so that these become 0 and 1. A series that agrees with its
# panel then keeps its forecast exactly, and there is no jump where it starts to leave. And one that
# has clearly left is not widened by a remote chance, which two moments would overstate.
_DISREGARDED = 0.2, 0.95
_NOTABLE_SPREAD = 2.0  # times the standard deviation: a 90% interval would then cover under 60%
_LEAST_CONSTANT = 1e-6  # a share of it stays, as it is kept in logs


class Average(NamedTuple):
    """For the `rows` of a track record that leave the panel's model at all.

    Attributes:
        weight: That of all the own models.
        own_mean: The share of the average level that comes from own levels.
        levels: The mean in each step, per unit of the factors.
        excess: The next count's variance over its mean, less 1.
        discount: The own levels' mean one.
        best: The place of the most probable own model.
        factor: The last period's, which stands for the next one's.
    """

    rows: Rows
    weight: Each
    own_mean: Each
    levels: Steps
    excess: Each
    discount: Each
    best: Int[np.ndarray, " n"]
    factor: Each

    @classmethod
    def of(cls, record: TrackRecord, models: Sequence[OwnModel], steps: int) -> Average:
        log_odds = np.full((len(models), len(record.counts)), -np.inf)
        for odds, model in zip(log_odds, models, strict=True):
            sound = np.isfinite(model.excess + (0 if model.level is None else model.level))
            sound &= record.scored[model.rows, -model.periods :].any(1)
            odds[model.rows] = np.where(sound, np.fmax(model.log_odds, -np.inf), -np.inf)
        weight = scipy.special.expit(scipy.special.logsumexp(log_odds, 0))
        rows = np.flatnonzero(weight > _DISREGARDED[0])
        weight = np.interp(weight[rows], _DISREGARDED, (0, 1))
        shares = weight * scipy.special.softmax(log_odds[:, rows], 0)

        levels = np.repeat(((1 - weight) * record.level[rows])[:, None], steps, 1)
        # Sums over the models, of the next count's variance and its squared mean among others.
        factor = record.factors[rows, -1]
        variance = levels[:, 0] * factor * (1 + record.excess[rows])
        squares = (1 - weight) * (record.level[rows] * factor) ** 2
        own_mean, panels, discount = np.zeros((3, len(rows)))
        panels += levels[:, 0]
        for share, model in zip(shares, models, strict=True):
            some = np.flatnonzero(share)
            share, at = share[some], np.searchsorted(model.rows, rows[some])
            level = record.level[rows[some], None]
            if model.level is not None:
                level = model.level[at, None]
                own_mean[some] += share * level[:, 0]
            else:
                panels[some] += share * level[:, 0]
            if model.discount is not None:
                discount[some] += share * level[:, 0] * model.discount[at]
            if model.season is not None:
                ahead = record.gap[rows[some], None] + np.arange(1, steps + 1)
                level = level * model.season.ahead(at, ahead)
            levels[some] += share[:, None] * level
            mean = level[:, 0] * factor[some]
            variance[some] += share * mean * (1 + model.excess[at])
            squares[some] += share * mean**2
        mean = levels[:, 0] * factor
        excess = (variance + np.maximum(squares - mean**2, 0)) / mean - 1
        discount /= np.maximum(own_mean, TINY_MEAN)
        own_mean /= own_mean + panels
        return cls(rows, weight, own_mean, levels, excess, discount, shares.argmax(0), factor)

    @property
    def probable(self) -> Bool[np.ndarray, " n"]:
        return self.weight > 0.5

    def changes_spread(self, record: TrackRecord) -> Bool[np.ndarray, " n"]:
        ratio = (1 + self.excess) / (1 + record.excess[self.rows])
        return abs(np.log(ratio)) / 2 > np.log(_NOTABLE_SPREAD)


def has_a_free_dispersion(model: Model, given: Collection[str]) -> bool:
    """Whether its law has one parameter besides the first, which a variance then determines."""
    others = model.split(model.names)[1][1:]
    return len(others) == 1 and others[0] not in given


def _scale_constant(model: Model, params: Vectors, factor: Each) -> None:
    if model.predictor.varies:
        params[model.intercept] += np.log(factor)
    else:
        params[model.intercept] *= factor


def _shift_weight(model: Model, params: Vectors, average: Average, weight: Each) -> None:
    """To the level with the usual memory, where the own means have this `weight` in all."""
    places = [model.names.index(name) for name in model.predictor.weight_names]
    params[places] *= 1 - average.own_mean
    _scale_constant(model, params, np.maximum(1 - average.own_mean, _LEAST_CONSTANT))
    at = places[(len(places) - 1) // 2]
    weight = np.maximum(weight, 0)
    share = weight / np.maximum(params[at] + weight, TINY_MEAN)
    params[at + 1] += share * (average.discount - params[at + 1])
    params[at] += weight


def collapsed(
    model: Model, sample: Sample, fitted: Vectors, average: Average, given: Collection[str]
) -> tuple[Vectors, Steps]:
    """The parameters and the exposure. Those that the user has `given` stay as they are."""
    params = fitted.copy()
    held = np.isin(model.names, list(given))
    alphas = model.alphas(params)
    alphas[~model.alphas(held)] *= 1 - average.own_mean
    arriving = 1 - alphas.sum(0)  # the innovations' share of the mean
    if has_a_free_dispersion(model, given):
        mean = average.levels[:, 0] * arriving * average.factor
        law = inside(model, list(model.law.start(mean, mean * (1 + average.excess))))
        params[model.intercept + 1] = law[1]
    coefficients = model.split(held)[2]
    if model.predictor.levels and not coefficients[: 2 * model.predictor.levels].any():
        free = 1 - model.alphas(fitted)[model.alphas(held)].sum(0)
        gain = Innovations.of(model, sample, params).gain
        _shift_weight(model, params, average, average.own_mean * free / gain)
    wanted = average.levels * arriving[:, None]
    _scale_constant(model, params, wanted[:, 0] / Innovations.of(model, sample, params).level)
    return params, wanted / Innovations.of(model, sample, params).level[:, None]
