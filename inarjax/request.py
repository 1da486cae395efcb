"""From the arguments of `fit` to a panel and a checked specification."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from inarjax.errors import InputError, one_of, whole_number
from inarjax.estimates import METHODS, Specification
from inarjax.families import DEFAULT_CANDIDATES, Family, FamilyLike, as_family
from inarjax.families.linked import log_linked
from inarjax.inputs import as_panel
from inarjax.model import Model, as_lags
from inarjax.panel import Panel
from inarjax.regressors import Regressors, attach, column_names

COV_TYPES = ("observed", "expected", "opg", "sandwich")
CRITERIA = ("aic", "bic")


def load_panel(
    data: Any,
    *,
    exog: Any = None,
    exposure: Any = None,
    trend: bool = False,
    season: float | None = None,
    harmonics: int = 1,
    **layout: Any,
) -> tuple[Panel, Regressors]:
    """The data as a panel that carries the model's covariates."""
    built_in = Regressors(trend=bool(trend), season=season, harmonics=harmonics)
    named = (*column_names(exog), *column_names(exposure))
    if named and not isinstance(data, Panel):
        layout["exog"] = named
    panel = as_panel(data, **layout)
    if not len(panel):
        raise InputError("the data hold no series")
    return attach(panel, exog, exposure, built_in)


def candidate_families(
    family: FamilyLike, candidates: Sequence[FamilyLike] | None
) -> tuple[Family, ...]:
    if isinstance(family, list | tuple):
        raise InputError("to choose among families, pass family='auto' and candidates=[...]")
    if not (isinstance(family, str) and family.lower() == "auto"):
        if candidates is not None:
            raise InputError("candidates is for family='auto'")
        return (as_family(family, ("auto",)),)
    listed = DEFAULT_CANDIDATES if candidates is None else candidates
    if isinstance(listed, str | Family) or not listed:
        raise InputError(f"candidates must be a list of families, not {candidates!r}")
    return tuple(dict.fromkeys(map(as_family, listed)))


def _checked_fixed(fixed: Any, models: Sequence[Model]) -> dict[str, float]:
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must be a dict such as {{'alpha': 0}}, not {fixed!r}")
    for model in models:
        for name, value in fixed.items():
            if name not in model.names:
                known = ", ".join(model.names)
                raise InputError(f"fixed names {name!r}, but {model.family.name} has only {known}")
            parameter = model.parameters[model.names.index(name)]
            if not (isinstance(value, Real) and parameter.contains(value)):
                raise InputError(f"fixed {name} = {value!r} is outside its range {parameter}")
        if sum(fixed.get(name, 0) for name in model.split(model.names)[0]) >= 1:
            raise InputError("the fixed alphas must add up to less than 1")
    return {name: float(value) for name, value in fixed.items()}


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


def specify(
    regressors: Regressors,
    family: FamilyLike,
    *,
    candidates: Sequence[FamilyLike] | None = None,
    method: str = "cml",
    cov_type: str = "observed",
    criterion: str = "aic",
    lags: int | Sequence[int] = 1,
    hold_back: int = 0,
    fixed: Mapping[str, float] | None = None,
) -> Specification:
    families = candidate_families(family, candidates)
    models = tuple(
        Model(log_linked(each) if regressors else each, as_lags(lags), regressors.names)
        for each in families
    )
    spec = Specification(
        models,
        method=one_of(method, "method", METHODS),
        cov_type=one_of(cov_type, "cov_type", COV_TYPES),
        criterion=one_of(criterion, "criterion", CRITERIA),
        fixed=_checked_fixed({} if fixed is None else fixed, models),
        given=tuple(np.arange(1, whole_number(hold_back, "hold_back", 0) + 1).tolist()),
        regressors=regressors,
    )
    if method != "cml":
        _check_moment_method(spec)
    return spec
