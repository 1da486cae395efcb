"""What is assumed of a user's family: that its weights add up to 1, and that mu is a scale."""

from __future__ import annotations

from functools import lru_cache

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from inarjax.errors import InputError
from inarjax.families.base import Family
from inarjax.numerics.interpreter import tabulate

_TOLERANCE = 1e-6
_COUNTS, _VECTORS = 4096, 8
_FADED = 25.0  # in logs: a tail this far below the peak holds less than the tolerance
_MEANS = np.array([0.3, 1.3, 4.0, 15.0])


def _log_weight(family: Family, y: Array, *own: Array) -> Array:
    return family.log_weight(y, *own)


def check_sums(family: Family, params: Float[np.ndarray, "n k"]) -> None:
    """Raise if the weights do not add up to 1 at a few of these parameter vectors.

    They are added term by term, since quadrature would wrong a law that is not smooth. So a sum
    below 1 counts only where the tail has faded within the terms taken.
    """
    if not len(params):
        return
    params = params[np.linspace(0, len(params) - 1, _VECTORS).astype(int)]
    counts = np.tile(np.arange(_COUNTS), (_VECTORS, 1))
    logs = tabulate(_log_weight, (family,), counts, *params.T[..., None])[0]
    with np.errstate(over="ignore"):
        sums = np.exp(logs).sum(1)
    faded = logs[:, _COUNTS // 2 :].max(1) < logs[:, 1:].max(1) - _FADED
    if len(wrong := np.flatnonzero((sums > 1 + _TOLERANCE) | (faded & (sums < 1 - _TOLERANCE)))):
        row = wrong[0]
        values = zip(family.parameters, params[row], strict=True)
        where = ", ".join(f"{each.name} = {value:.6g}" for each, value in values)
        raise InputError(
            f"{family.name} sets normalized = True, but at {where} its weights add up to "
            f"{'' if faded[row] else 'at least '}{sums[row]:.7g}, not 1: correct log_weight, or "
            "set normalized = False to have them divided by their sum"
        )


def _starts(family: Family, dispersions: tuple[float, float]) -> Float[np.ndarray, "n k"]:
    means = np.tile(_MEANS, len(dispersions))
    with np.errstate(all="ignore"):
        found = family.start(means, means * np.repeat(dispersions, len(_MEANS)))
    values = np.array([np.broadcast_to(value, means.shape) for value in found], float)
    inside = [each.contains(value) for each, value in zip(family.parameters, values, strict=True)]
    return values.T[np.all(inside, axis=0)]


def _mean(family: Family, *own: Array) -> Array:
    return family._cumulants(*own)[0]


@lru_cache(maxsize=256)
def first_lowers_the_mean(family: Family) -> bool:
    """Whether the mean falls as the first parameter doubles, as Poisson-Lindley's does."""
    if type(family).__module__.startswith("inarjax."):
        return False
    with jax.core.eval_context():
        params = np.array([[each.typical for each in family.parameters]])
        if type(family).start is not Family.start:
            params = np.vstack([params, _starts(family, (1.25, 2.5))])
        doubled = params * np.r_[2, np.ones(params.shape[1] - 1)]
        before, after = (tabulate(_mean, (family,), *each.T)[0] for each in (params, doubled))
    return bool((after < before).sum() > (after > before).sum())


@lru_cache(maxsize=256)
def check_typical_sums(family: Family) -> None:
    """`check_sums` where the family would start a search, before any parameters are known."""
    if type(family).start is Family.start:  # simulation and `loglik` need none
        return
    # Many laws are exact only when overdispersed, so the others are a last resort.
    with jax.core.eval_context():
        params = _starts(family, (1.25, 2.5))
        params = params if len(params) else _starts(family, (0.5, 0.8))
    check_sums(family, params)
