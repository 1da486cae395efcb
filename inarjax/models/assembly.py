"""From the options that describe a model to a `Model`, which is general where it must be."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np

from inarjax.errors import InputError, InputWarning
from inarjax.families import Family
from inarjax.families.linked import log_linked
from inarjax.families.normalization import first_lowers_the_mean
from inarjax.models.general import MA, GeneralModel, Vary
from inarjax.models.general_paths import Course, filtered
from inarjax.models.model import Model
from inarjax.predictors import Predictor, predictor_for
from inarjax.runtime.schedule import own_settings
from inarjax.thinnings import Binomial, Thinning

_MOST_EDGES = 22  # that a search's messages can tell apart
_NUDGE = 0.1  # from the typical values, at which a coefficient of 0 would hide a term
_PERIODS = 8  # in which a term may show, if it acts with a delay


def as_vary(
    vary: Any, covariates: Sequence[str], groups: Mapping[str, Sequence[str]] | None = None
) -> Vary:
    """A term is a covariate's name or place, or the name of one of these `groups` of them."""
    if vary is None:
        return ()
    if not isinstance(vary, Mapping):
        raise InputError(f"vary must be a dict such as {{'alpha': 'season'}}, not {vary!r}")
    known: dict[Any, Sequence[str]] = {**(groups or {}), **{name: [name] for name in covariates}}
    result = []
    for name, terms in vary.items():
        chosen: set[str] = set()
        for term in [terms] if isinstance(terms, str | Integral) or terms is None else terms:
            if isinstance(term, Integral) and not isinstance(term, bool):
                term = covariates[int(term)] if 0 <= int(term) < len(covariates) else term
            if term not in known:
                terms = ", ".join(dict.fromkeys(known)) or "none"
                raise InputError(
                    f"vary names the term {term!r} for {name}, but the model's terms are {terms}: "
                    "add it with exog=, trend= or season="
                )
            chosen.update(known[term])
        result.append((str(name), tuple(each for each in covariates if each in chosen)))
    return tuple(result)


def check_varied(vary: Vary, models: Sequence[Model]) -> None:
    """Each must be a parameter of some candidate."""
    known = dict.fromkeys(
        each.name for model in models for each in GeneralModel.of(model).estimated
    )
    if unknown := [name for name, _ in vary if name not in known]:
        raise InputError(f"vary names {unknown[0]!r}, but a period has only {', '.join(known)}")


def _check_scale(family: Family, cause: str) -> None:
    log_linked(family)
    if first_lowers_the_mean(family):
        first = family.parameters[0].name
        raise InputError(
            f"{cause} multiplies a family's first parameter, but a larger {first} lowers the mean "
            f"of {family.name}: write the family in its mean, or in 1 / {first}"
        )


def _check_ma(model: GeneralModel) -> None:
    obstacles = {
        "lags other than [1]": model.lags != (1,),
        f"{model.thinning.name} thinning": type(model.thinning) is not Binomial,
        "a level": model.predictor.levels,
        "a predictor": model.recursion is not None,
        "terms that act on ma": MA.name in dict(model.vary),
        f"the {model.family.name} family": model.family._free_pmf,
        "an approximate normalizer": not model.family._is_proper(),
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise InputError(f"ma is not supported with {obstacle}: leave one of them out")


def _check_general(model: GeneralModel, exposure: bool) -> None:
    if model.family._free_pmf:
        raise InputError(
            f"the {model.family.name} family is not supported with vary, predictor or lags=0"
        )
    natural, gives = [each.name for each in model.natural], getattr(model.recursion, "gives", ())
    if unknown := [name for name in gives if name not in natural]:
        raise InputError(
            f"{type(model.recursion).__name__} gives {unknown[0]!r}, but a period of this model "
            f"has only {', '.join(natural)}"
        )
    if model.predictor.levels and model.first in gives:
        raise InputError(f"level is not supported with a predictor that gives {model.first}")
    if not model.lags and model.thinning.parameters:
        raise InputError(f"lags=0 has no thinning, so leave out {model.thinning.name} thinning")
    if not model.size:
        raise InputError("the model has no parameter to estimate")
    if np.isfinite([(each.lower, each.upper) for each in model.parameters]).sum() >= _MOST_EDGES:
        raise InputError(
            f"the parameters' ranges may have up to {_MOST_EDGES - 1} finite ends: leave some "
            "open, and transform them in predict"
        )
    if exposure and model.first not in gives:
        _check_scale(model.family, "an exposure")
    if model.recursion is not None:
        if model.recursion._follows_counts:
            _check_scale(model.family, type(model.recursion).__name__)
        _try_out(model)
        if model.first in gives:
            _check_used(model, exposure)


def _try_out(model: GeneralModel) -> None:
    """A mistake in a user's predictor is told now, and not from within a compiler's thread."""
    shapes = (model.size,), (2,), (2, len(model.covariates)), (2,)
    try:
        with own_settings():
            jax.eval_shape(model.filtered, *(jax.ShapeDtypeStruct(s, np.float64) for s in shapes))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{type(model.recursion).__name__} must be written in jax.numpy, with jnp.where in "
            f"place of if ({type(error).__name__})"
        ) from error


def _check_used(model: GeneralModel, exposure: bool) -> None:
    """Terms act on the family's first parameter. If the predictor gives that, it must read them."""
    names = [*model.covariates, *["the exposure"] * exposure]
    if not names:
        return
    typical = np.array([each.typical for each in model.parameters])
    params = typical + _NUDGE * np.random.default_rng(0).random(model.size)
    # The first of these series has ordinary terms, and each other has one of them changed.
    terms = np.eye(len(names) + 1, len(model.covariates) + 1, -1)[..., None].repeat(_PERIODS, 2)
    counts = np.ones((len(terms), _PERIODS))
    course = Course(counts, counts > 0, terms[:, :-1], terms[:, -1])
    local = filtered(model, np.repeat(params[:, None], len(terms), 1), course)[1]
    for place, name in enumerate(names, 1):
        if np.array_equal(local[:, place], local[:, 0]):
            warnings.warn(
                f"{name} seems to have no effect: {type(model.recursion).__name__} gives "
                f"{model.first} outright, so it must read period.exog or period.exposure itself",
                InputWarning,
                stacklevel=2,
            )


def model_of(
    family: Family,
    lags: tuple[int, ...],
    thinning: Thinning,
    covariates: tuple[str, ...] = (),
    exposure: bool = False,
    levels: int = 0,
    vary: Vary = (),
    recursion: Predictor | None = None,
    *,
    linked: bool = False,
    ma: Any = False,
    **settings: Any,
) -> Model:
    """`linked` asks for an intercept even with no covariate. The `settings` are a `Model`'s."""
    linked |= exposure or bool(recursion and recursion._in_logs)
    parts = family, lags, predictor_for(covariates, linked, levels), thinning
    if levels:
        _check_scale(family, "a level")
    if not isinstance(ma, bool | np.bool_):
        raise InputError(f"ma must be True or False, not {ma!r}: compare takes a list of both")
    if lags and not vary and recursion is None and not ma:
        if exposure:
            _check_scale(family, "an exposure")
        return Model(*parts, **settings)
    settings["stationary"] = False
    model = GeneralModel(*parts, **settings, vary=vary, recursion=recursion, waits=bool(ma))
    if ma:
        _check_ma(model)
    _check_general(model, exposure)
    return model
