"""Confidence intervals for a fit's parameters: Wald, profile likelihood and bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy
from jaxtyping import Float

from inarjax.errors import InputError, one_of, proportion
from inarjax.estimation.estimates import Estimates
from inarjax.families.charts import EDGE_GAP
from inarjax.families.parameter import Parameter
from inarjax.inference.bootstrap import Refits, check_replications, refit_replicas, refuse_refitting
from inarjax.likelihood.sample import Sample, prepare
from inarjax.models.model import Model
from inarjax.models.paths import generator
from inarjax.models.status import Status, warn_of
from inarjax.numerics.linalg import Vectors
from inarjax.optimize.effort import effort_for
from inarjax.optimize.multistart import maximise
from inarjax.runtime.schedule import Rows, map_blocks

METHODS = ("wald", "profile", "bootstrap")
Intervals = Float[np.ndarray, "n k 2"]

_PROFILE_ROUNDS = 60
_FARTHEST = 1e8  # an interval that reaches this far is taken to be unbounded


def _inside(model: Model, ends: Intervals, params: Float[np.ndarray, "k n"]) -> Intervals:
    """Cut intervals at the ends of each parameter's range."""
    lower = np.array(
        [each.lower + EDGE_GAP * (not each.includes_lower) for each in model.parameters]
    )
    upper = np.array([each.upper - EDGE_GAP for each in model.parameters])
    return np.clip(
        ends, np.minimum(lower, params.T)[..., None], np.maximum(upper, params.T)[..., None]
    )


def _distance_to_root(
    excess: Callable[[Rows, np.ndarray], np.ndarray],
    guess: np.ndarray,
    limit: np.ndarray,
    start: float,
) -> np.ndarray:
    """Where a rising function, `start` < 0 at distance 0, crosses 0; inf if not within `limit`."""
    near, far = np.zeros_like(guess), np.full_like(guess, np.inf)
    at_near, at_far = np.full_like(guess, start), np.full_like(guess, np.inf)
    trial, going = np.minimum(guess, limit), limit > 0
    root, side = np.where(going, np.nan, np.inf), np.zeros(len(guess))
    for _ in range(_PROFILE_ROUNDS):
        if not len(rows := np.flatnonzero(going)):
            break
        value = np.full_like(guess, np.nan)
        value[rows] = excess(rows, trial[rows])
        below, above = value < 0, value >= 0
        # The Illinois rule: an end that stays twice running counts for half.
        at_far[below & (side < 0)] /= 2
        at_near[above & (side > 0)] /= 2
        near[below], at_near[below], side[below] = trial[below], value[below], -1
        far[above], at_far[above], side[above] = trial[above], value[above], 1
        found = going & ((np.abs(value) < 1e-5) | (far - near < 1e-9 * trial))
        unbounded = below & ~found & (trial >= limit)
        root[found], root[unbounded] = trial[found], np.inf
        going &= ~found & ~unbounded
        share = np.where(np.isfinite(at_far), at_near / (at_near - at_far), 0.5)
        onward = near * np.clip(start / np.minimum(start - at_near, -1e-9), 1.01, 8)
        trial = np.minimum(np.where(np.isfinite(far), near + share * (far - near), onward), limit)
    return root


def _profile_one(
    estimates: Estimates,
    model: Model,
    rows: Rows,
    sample: Sample,
    peak: Vectors,
    index: int,
    z: float,
) -> Float[np.ndarray, "n 2"]:
    parameter: Parameter = model.parameters[index]
    twice = np.repeat(np.arange(len(rows)), 2)
    params = peak[:, twice]
    error = estimates.bse[rows[twice], estimates.spec.columns(model)[index]]
    sign, centre = np.tile([-1.0, 1.0], len(rows)), params[index]
    alphas = model.alphas(model.names)
    others = sum(estimates.spec.fixed.get(name, 0) for name in alphas)
    upper = parameter.upper - (others if parameter.name in alphas else 0)
    lower = parameter.lower + EDGE_GAP * (not parameter.includes_lower)
    ends = np.clip(np.where(sign < 0, lower, upper - 1e3 * EDGE_GAP), -_FARTHEST, _FARTHEST)
    # A positive parameter is searched in logs: its interval can span many powers of ten.
    logs = (parameter.lower, parameter.upper, parameter.includes_lower) == (0, np.inf, False)
    if logs:
        error, centre, ends = np.minimum(error / centre, 1), np.log(centre), np.log(ends)

    def value_at(which: Rows, distance: np.ndarray) -> np.ndarray:
        value = centre[which] + sign[which] * distance
        return np.exp(value) if logs else np.maximum(value, lower)

    def excess(which: Rows, distance: np.ndarray) -> np.ndarray:
        fixed = {**estimates.spec.fixed, parameter.name: value_at(which, distance)}
        full = estimates.spec.method == "ml"
        best = maximise(model, sample.take(twice[which]), fixed, params[:, which], full=full).llf
        drop = np.nan_to_num(estimates.llf[rows[twice[which]]] - best, nan=np.inf, posinf=np.inf)
        return np.sqrt(2 * np.maximum(drop, 0)) - z

    guess = np.where(error > 0, z * error, 0.1)
    distance = _distance_to_root(excess, guess, sign * (ends - centre), -z)
    whole_range = np.where(sign < 0, parameter.lower, upper)
    return np.where(
        np.isinf(distance), whole_range, value_at(np.arange(len(sign)), distance)
    ).reshape(-1, 2)


def _profile(estimates: Estimates, model: Model, members: Rows, z: float, block: Rows) -> Intervals:
    rows = members[block]
    sample = prepare(estimates.panel, rows, model, estimates.spec.given)[0]
    peak = estimates.params[np.ix_(rows, estimates.spec.columns(model))].T
    if estimates.spec.bias_correction:  # the estimates have left the maximum that `llf` belongs to
        peak = maximise(model, sample, estimates.spec.fixed).params
    ends = np.full((len(rows), model.size, 2), np.nan)
    for index, name in enumerate(model.names):
        if name not in estimates.spec.fixed:
            ends[:, index] = _profile_one(estimates, model, rows, sample, peak, index, z)
    return ends


def _percentiles(refits: Refits, alpha: float) -> Intervals:
    known = ~np.isnan(refits).all(1, keepdims=True)
    levels = [alpha / 2, 1 - alpha / 2]
    ends = np.nanquantile(np.where(known, refits, 0), levels, axis=1, method="weibull")
    return np.moveaxis(np.where(known[:, 0], ends, np.nan), 0, -1)


def _unclipped(
    estimates: Estimates, alpha: float, method: str, replications: int, seed: int | None
) -> Iterator[tuple[Model, Rows, Intervals]]:
    z = -float(scipy.special.ndtri(alpha / 2))
    if method == "bootstrap":
        copies = check_replications(estimates, replications, int(np.ceil(2 / alpha)) - 1)
        root = int(generator(seed).integers(1 << 62))
        for model, rows, refits in refit_replicas(estimates, copies, root):
            yield model, rows, _percentiles(refits, alpha)
        return
    for model, rows, params in estimates.groups():
        if method == "wald":
            errors = estimates.bse[np.ix_(rows, estimates.spec.columns(model))]
            yield model, rows, params.T[..., None] + errors[..., None] * [-z, z]
            continue
        work = partial(_profile, estimates, model, rows, z)
        # Each parameter is a model of its own, fitted some six times at either end.
        panel, device = estimates.panel.take(rows), estimates.device
        effort = effort_for([model], ["profile", *estimates.spec.fixed], panel, 12, device)
        for block, ends in map_blocks(
            work, 2 * panel.lengths, device, label="Profiling", **effort._asdict()
        ):
            yield model, rows[block], ends


def confidence_intervals(
    estimates: Estimates, alpha: float, method: str, replications: int = 999, seed: int | None = 0
) -> Intervals:
    alpha = proportion(alpha, "alpha")
    if one_of(method, "method", METHODS) == "profile" and estimates.spec.by_moments:
        raise InputError("profile intervals are not supported for moment estimates: fit by 'cml'")
    if method == "profile":
        refuse_refitting(estimates, "a profile interval")
    result = np.full((*estimates.params.shape, 2), np.nan)
    for model, rows, ends in _unclipped(estimates, alpha, method, replications, seed):
        place = np.ix_(rows, estimates.spec.columns(model))
        result[place] = _inside(model, ends, estimates.params[place].T)
    result[:, [name in estimates.spec.fixed for name in estimates.spec.names]] = np.nan
    return result


def warn_of_missing(estimates: Estimates, intervals: Intervals, method: str) -> None:
    """A constant series has no parameters, and Wald's interval has none on an edge: no news."""
    unfitted = estimates.status >= Status.TOO_SHORT
    free = method != "wald" and any(map(estimates.spec.free_count, estimates.spec.models))
    failed = np.isnan(intervals).all((1, 2)) & (estimates.status <= Status.NOT_CONVERGED) & free
    counts = {"without a fit": unfitted.sum(), f"for which the {method} failed": failed.sum()}
    remedy = "try another method=" if failed.any() else "the fit's message says why"
    warn_of("intervals", len(estimates), counts, f"theirs are NaN; {remedy}")
