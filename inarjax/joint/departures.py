"""Series whose counts contradict their pooled fit, and which get a mean of their own instead.

Pooling shares the levels' weights, so in a steady panel no series' mean can move, and it lets a
large dispersion explain a series that is far below the rest. Both show in the last counts. With O
their sum over a window and E that of their one-step means, the quasi-Poisson deviance is

    2 (O log(O / E) - (O - E)) / dispersion,

where the dispersion comes from the series' successive differences, and not from the fit in doubt.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from inarjax.joint.starts import successive_variance, volumes
from inarjax.likelihood.sample import Sample
from inarjax.models.innovations import Pgf
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.multistart import maximise
from inarjax.optimize.optimum import Optimum
from inarjax.runtime.schedule import Rows, current_device, working_on

OWN_MEAN = "its counts contradict the panel's model, so its mean follows its own history"

# These change a result.
_SHORTEST = 12  # counts in a window. A lull that fills only one may be a stock-out.
_DEVIANCE = 12.5  # in each of two windows: five standard deviations together
_FACTOR = 1.25  # between O and E. In a long series a smaller error is significant, yet harmless.
_FIRST_DISCOUNT = 0.8  # where the search for an own smoothing starts: a memory of five periods
_MAY_LOSE = 3.0  # in log-likelihood: the pooled fit has more parameters


def _one_step_means(model: Model, sample: Sample, params: Vectors) -> Float[np.ndarray, "n time"]:
    """With the innovations' mean taken as proportional to the law's first parameter."""
    own = model.split(params)[1].copy()
    shift = 0.0
    if (moved := sample.shift(model, params)) is not None:
        typical = np.log(volumes(sample))
        own[0], shift = typical, moved + (own[0] - typical)[:, None]
    means = Pgf(model.law, own).mean[:, None] * np.exp(shift)
    for lag, alpha in zip(model.lags, model.alphas(params), strict=True):
        means = means + alpha[:, None] * np.roll(sample.lag_counts, lag, 1)
    return means


def _contradicted(model: Model, sample: Sample, params: Vectors) -> Bool[np.ndarray, " n"]:
    """Where the last two windows of some length both err, in the same direction.

    Only a level can follow a change, so without one the windows are the series' two halves.
    """
    from_end = [
        np.where(sample.usable, each, 0)[:, ::-1].cumsum(1, float)
        for each in (sample.values, _one_step_means(model, sample, params))
    ]
    steps = np.count_nonzero(sample.usable, axis=1)
    places = np.flatnonzero(sample.usable[:, ::-1])
    firsts = steps.cumsum() - steps
    dispersion = np.maximum(successive_variance(sample) / volumes(sample), 1)

    def of_last(length: np.ndarray) -> Float[np.ndarray, "2 n"]:
        length = np.minimum(length, steps)
        cells = places.take(firsts + length - 1, mode="clip")
        return np.stack([each.take(cells) for each in from_end]) * (length > 0)

    def direction(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        log_ratio = np.log(np.maximum(observed, 1e-9) / expected)
        deviance = 2 * (observed * log_ratio - (observed - expected)) / dispersion
        return np.sign(log_ratio) * ((deviance > _DEVIANCE) & (abs(log_ratio) > np.log(_FACTOR)))

    half = steps // 2
    found = np.zeros(len(sample), bool)
    doublings = int(half.max() // _SHORTEST).bit_length() if model.predictor.levels else 0
    for length in (*(_SHORTEST << np.arange(doublings)), half) if len(places) else ():
        last = of_last(length)
        found |= direction(*last) * direction(*(of_last(2 * length) - last)) > 0
    return found


def _own_fit(model: Model, sample: Sample, start: Vectors, free: Collection[str]) -> Optimum:
    """The maximum over the `free` parameters, with the covariates' effects as an offset."""
    size = model.size - len(model.covariates)
    result = Optimum.empty(*start.shape)
    offset, result.params = sample.log_factors(model, start), start.copy()
    bare = replace(model, predictor=replace(model.predictor, covariates=()))
    fixed = {name: row for name, row in zip(bare.names, start, strict=False) if name not in free}
    with working_on(current_device()):  # a few series repay no compiling
        sample = replace(sample.for_model(bare), offset=offset)
        own = maximise(bare, sample, fixed, start[:size], restarts=False)
    result.params[:size], result.cov[:size, :size] = own.params, own.cov
    result.no_error[:size], result.llf = own.no_error, own.llf
    return result


def with_departures(
    model: Model, sample: Sample, found: Optimum, centre: Vectors, given: Collection[str]
) -> Optimum:
    """`centre` has the panel's parameters, and `given` those that the user fixed or shared.

    Where there is a level, the own mean is an exponential smoothing of the series' counts.
    """
    intercept, *others = model.split(model.names)[1]
    if intercept in given:
        return found
    if not len(rows := np.flatnonzero(_contradicted(model, sample, found.params))):
        return found
    sample = sample.take(rows)
    start = found.params[:, rows]
    smoothing = model.predictor.smoothing(model.alphas(start).sum(0))
    free = {*others, *(name for name, value in smoothing.items() if value is None)}
    changed = {**{name: centre[model.names.index(name)] for name in others}, **smoothing}
    for name, value in changed.items():
        if name not in given:
            start[model.names.index(name)] = _FIRST_DISCOUNT if value is None else value

    # Half a count in all is Jeffreys' estimate for a series of zeros. It keeps any count possible.
    total = np.where(sample.usable, sample.values, 0).sum(1, float)
    constant = (0.5 + total * (not smoothing)) / sample.usable.sum(1)
    if (logs := sample.log_factors(model, start)) is not None:
        constant = np.log(constant / np.exp(logs).mean(1, where=sample.usable))
    start[model.intercept] = constant

    result = Optimum(*(each.copy() for each in vars(found).values()))
    for group, names in ((total == 0, set()), (total > 0, free - set(given))):
        if len(some := np.flatnonzero(group)):
            own = _own_fit(model, sample.take(some), start[:, some], names)
            sound = own.llf > found.llf[rows[some]] - (_MAY_LOSE if names else np.inf)
            _replace(result, rows[some[sound]], own, np.flatnonzero(sound))
    return result


def _replace(pooled: Optimum, rows: Rows, own: Optimum, lanes: Rows) -> None:
    """The parameters that keep their pooled values keep their errors too."""
    kept = own.params[:, lanes] == pooled.params[:, rows]
    both = kept[:, None] & kept[None]
    pooled.cov[..., rows] = np.where(both, pooled.cov[..., rows], own.cov[..., lanes])
    pooled.no_error[:, rows] = np.where(kept, pooled.no_error[:, rows], own.no_error[:, lanes])
    pooled.params[:, rows], pooled.llf[rows] = own.params[:, lanes], own.llf[lanes]
    pooled.message[rows] = OWN_MEAN
