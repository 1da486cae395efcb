"""Which models each estimator can fit."""

from __future__ import annotations

from inarjax.errors import InputError
from inarjax.estimation.specification import Specification


def check_method(spec: Specification) -> None:
    if spec.method != "cml":
        _check_moment_method(spec)


def _check_moment_method(spec: Specification) -> None:
    model = spec.models[0]
    obstacles = {
        "family='auto'": len(spec.models) > 1,
        "covariates or an exposure": model.linked,
        "lags other than [1]": model.lags != (1,) or bool(spec.given),
        "fixed parameters": bool(spec.fixed),
        f"cov_type={spec.cov_type!r}": spec.cov_type != "observed",
        f"the {model.family.name} family": not model.family._start_is_estimator,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise InputError(f"method={spec.method!r} is not supported with {obstacle}: use 'cml'")
