"""Checks that a user's operator is what it claims: every moment and start rests on that."""

from __future__ import annotations

from functools import lru_cache
from inspect import unwrap

import numpy as np

from inarjax.errors import InputError
from inarjax.families.parameter import Parameter
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array
from inarjax.thinnings.base import Thinning

_UNITS, _ALPHA, _TERMS = (1, 2, 3, 7), 0.3, 4096


def _log_pmf(thinning: Thinning, *args: Array) -> Array:
    return thinning._log_pmf(*args)


def _check_declarations(thinning: Thinning) -> None:
    kind, parameters = type(thinning).__name__, thinning.parameters
    if not isinstance(getattr(thinning, "name", None), str):
        raise InputError(f"{kind} must set `name` to a string")
    if not (isinstance(parameters, tuple) and all(isinstance(p, Parameter) for p in parameters)):
        raise InputError(f"{kind} must set `parameters` to a tuple of inarjax.Parameter")
    for method in ("log_weight", "variance"):
        if unwrap(getattr(type(thinning), method)) is getattr(Thinning, method):
            raise InputError(f"{kind} must define {method}")


@lru_cache(maxsize=64)
def check_definition(thinning: Thinning) -> None:
    """At typical parameters, compare the pmf with what the other methods say of it."""
    _check_declarations(thinning)
    kind, params = type(thinning).__name__, np.array([_ALPHA, *thinning._start()[0]])
    for units in np.array(_UNITS, float):
        counts = np.arange(min(thinning.most(units) + 1, _TERMS), dtype=float)
        pmf = np.exp(elementwise(_log_pmf, (thinning,), counts, units, *params))
        mean, variance = _ALPHA * units, thinning.variance(units, *params)
        at = [thinning.variance(each, *params) for each in np.arange(3.0)]
        quadratic = np.polyval(np.polyfit(range(3), at, 2), units)
        claims = {
            "its probabilities add up to {:.6g}, not {:.6g}": (pmf.sum(), 1),
            "its mean is {:.6g}, not alpha * units = {:.6g}": (pmf @ counts, mean),
            "its variance is {:.6g}, not {:.6g}": (pmf @ (counts - mean) ** 2, variance),
            "its variance is {:.6g}, where a quadratic in units gives {:.6g}": (
                variance,
                quadratic,
            ),
        }
        if thinning.independent:
            pgf = (1 + thinning.unit_pgf(np.float64(-0.5), *params)) ** units  # type: ignore[arg-type]
            claims["its pgf at 0.5 is {:.6g}, but unit_pgf gives {:.6g}"] = pmf @ 0.5**counts, pgf
        for complaint, (found, claimed) in claims.items():
            if not abs(found - claimed) <= 1e-6 * (1 + abs(claimed)):
                where = f"for {units:g} unit(s) at alpha = {_ALPHA}"
                raise InputError(f"{kind}: {where}, {complaint.format(found, claimed)}")
