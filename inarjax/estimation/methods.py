"""Which models each estimator can fit, and which series."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.estimation.specification import Specification
from inarjax.families.semiparametric import MAX_SUPPORT
from inarjax.joint.factor import LEAST_PERIODS
from inarjax.likelihood import hidden
from inarjax.likelihood.full import MAX_BRIDGED, MAX_STATES, Bridges
from inarjax.likelihood.pmfs import is_bernoulli
from inarjax.likelihood.sample import Sample, Screening, screen_counts
from inarjax.models.general import GeneralModel
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.optimize.optimum import Optimum
from inarjax.panels.panel import Panel
from inarjax.runtime.schedule import map_blocks

_MOST_COVARIANCES = 100_000_000  # 0.8 GB, of which fitting holds a few copies
_WITHOUT_A_FILTER = "level=True, without ma, takes counts of any size"


def needs_stationarity(method: str, pool: bool, bias_correction: bool) -> bool:
    """The conditional likelihood of a series alone does not."""
    return method != "cml" or bool(pool) or bool(bias_correction)


def _check_general(spec: Specification, model: GeneralModel, optimizer: Any) -> None:
    asked = {"predictor": model.recursion, "vary": model.vary, "lags=0": not model.lags}
    asked["ma"] = model.ma
    obstacles = {
        f"preset={spec.preset!r}": spec.preset is not None,
        "common": spec.common,
        "pool": spec.pool,
        f"method={spec.method!r}": spec.method != "cml",
        "bias_correction": spec.bias_correction,
        "optimizer": optimizer is not None,
    }
    remedy = "leave one of them out"
    remedy += ". With shared=, the series learn from each other" * spec.pool
    _refuse(next(filter(asked.get, asked)), obstacles, remedy)


def _check_censoring(spec: Specification, optimizer: Any) -> None:
    obstacles = {
        f"method={spec.method!r}": spec.method != "cml",
        "bias_correction": spec.bias_correction,
        "optimizer": optimizer is not None,
        "the semiparametric family": any(each.family._free_pmf for each in spec.models),
        "ma": spec.models[0].ma,
        "an approximate normalizer": not all(each.family._is_proper() for each in spec.models),
    }
    _refuse("censored", obstacles, "leave one of them out")
    unknown = "it needs the stock of the periods that did not sell out. 'opg' estimates it"
    _refuse("censored", {"cov_type='expected'": spec.cov_type == "expected"}, unknown)
    imputed = {f"cov_type={spec.cov_type!r}": spec.cov_type != "observed" and not spec.filters}
    _refuse("censored", imputed, "this model imputes the censored counts")


def check_method(spec: Specification, optimizer: Any) -> None:
    if spec.regressors.censors:
        _check_censoring(spec, optimizer)
    if isinstance(model := spec.models[0], GeneralModel):
        _check_general(spec, model, optimizer)
    if spec.common:
        _refuse("common", dict.fromkeys(obstacles_to_factor(spec), True), "leave one of them out")
    _check_extensions(spec, optimizer)
    if spec.bias_correction:
        _check_correction(spec)
    if spec.method == "ml":
        _check_full_likelihood(spec)
    elif spec.method != "cml":
        _check_moment_method(spec)
    for model in spec.models:
        if twice := [name for name in model.names if model.names.count(name) > 1]:
            raise InputError(f"two of the model's parameters are called {twice[0]}: rename one")
        if model.family._free_pmf:
            _check_free_pmf(spec, model)


def _refuse(what: str, obstacles: dict[str, bool], remedy: str) -> None:
    for obstacle, present in obstacles.items():
        if present:
            raise InputError(f"{what} is not supported with {obstacle}: {remedy}")


def obstacles_to_factor(spec: Specification) -> list[str]:
    """Given the factor, forecasts must be those of a branching process with a level."""
    model = spec.models[0]
    obstacles = {
        "pool=False": not spec.pool,
        "level=False": not model.predictor.levels,
        f"method={spec.method!r}": spec.method != "cml",
        f"{model.thinning.name} thinning": not model.thinning.independent,
        "a negative phi": spec.fixed.get("phi", 0) < 0,
        **{f"the {m.family.name} family": not m.law._divisible for m in spec.models},
    }
    return [name for name, present in obstacles.items() if present]


def _check_extensions(spec: Specification, optimizer: Any) -> None:
    if both := [name for name in spec.shared if name in spec.fixed]:
        raise InputError(f"{both[0]} is both fixed and shared: leave it out of one")
    asked = {"pool": spec.pool, "shared": spec.shared, "level": spec.models[0].predictor.levels}
    for option in filter(asked.get, asked):
        obstacles = {
            f"method={spec.method!r}": spec.method != "cml",
            "optimizer": optimizer is not None,
            "bias_correction": spec.bias_correction,
            "the semiparametric family": any(each.family._free_pmf for each in spec.models),
            f"cov_type={spec.cov_type!r}": spec.coupled and spec.cov_type != "observed",
        }
        _refuse(option, obstacles, "leave one of them out")


def _check_correction(spec: Specification) -> None:
    obstacles = {
        f"method={spec.method!r}": spec.method != "cml",
        "covariates or an exposure": spec.models[0].predictor.varies,
        "lags other than [1]": spec.models[0].lags != (1,),
        "the semiparametric family": any(each.family._free_pmf for each in spec.models),
    }
    known = "the bias is known for conditional maximum likelihood of a stationary INAR(1)"
    _refuse("bias_correction", obstacles, known)


def _check_moment_method(spec: Specification) -> None:
    model = spec.models[0]
    obstacles = {
        "family='auto'": len(spec.models) > 1,
        "covariates or an exposure": model.predictor.varies,
        "lags other than [1]": model.lags != (1,) or bool(spec.given),
        "fixed parameters": bool(spec.fixed),
        f"cov_type={spec.cov_type!r}": spec.cov_type != "observed",
        f"the {model.family.name} family": not model.family._start_is_estimator,
        # Autocovariances cannot tell the thinning's spread from the innovations'.
        f"{model.thinning.name} thinning": spec.method == "yw" and bool(model.thinning.parameters),
    }
    _refuse(f"method={spec.method!r}", obstacles, "use 'cml'")


def _check_full_likelihood(spec: Specification) -> None:
    for model in spec.models:
        obstacles = {
            "covariates or an exposure, which leave no stationary law": model.predictor.varies,
            "lags other than [1]": model.lags != (1,),
            "hold_back": bool(spec.given),
            f"cov_type={spec.cov_type!r}": spec.cov_type != "observed",
            f"the {model.family.name} family": model.family._free_pmf,
            f"{model.thinning.name} thinning": not is_bernoulli(model.thinning),
            "an approximate normalizer": not model.family._is_proper(),
        }
        _refuse("method='ml'", obstacles, "use 'cml'")


def _check_free_pmf(spec: Specification, model: Model) -> None:
    obstacles = {
        "fixed probabilities": not set(spec.fixed) <= set(model.split(model.names)[0]),
        f"cov_type={spec.cov_type!r}": spec.cov_type != "observed",
    }
    _refuse(f"the {model.family.name} family", obstacles, "leave that out")


def for_shape(spec: Specification, series: int, lengths: Collection[int]) -> Specification:
    """A factor needs a panel. Without one a preset goes on, and `common=True` is refused."""
    obstacles = {
        "a single series": series < 2,
        "series of different lengths, whose periods may not line up": len(lengths) > 1,
        f"fewer than {LEAST_PERIODS} periods": max(lengths) < LEAST_PERIODS,
    }
    if spec.common and not spec.preset:
        _refuse("common", obstacles, "leave it out")
    return replace(spec, common=False) if any(obstacles.values()) else spec


def sized_for(panel: Panel, spec: Specification) -> Specification:
    """A free pmf gets a probability for each count up to the largest of any series it can fit."""
    if not any(model.family._free_pmf for model in spec.models):
        return spec
    top = 1
    for _, values in map_blocks(lambda rows: screen_counts(panel, rows)[0], panel.lengths):
        largest = np.fmax.reduce(values, axis=1, initial=0)
        top = max(top, int(largest.max(where=largest <= MAX_SUPPORT, initial=0)))
    models = tuple(replace(each, family=each.family._resized(top + 1)) for each in spec.models)
    spec = replace(spec, models=models)
    if len(panel) > (most := _MOST_COVARIANCES // len(spec.names) ** 2):
        raise InputError(
            f"with counts up to {top} the semiparametric family takes at most {most:,} series at "
            f"once, as each has a covariance matrix of {len(spec.names)} rows: fit it in parts"
        )
    return spec


def screen_for_filter(model: Model, sample: Sample, found: Screening) -> None:
    if not hidden.needs_filter(model, sample):
        return
    series = hidden.observed(sample)
    filtered = series.censored.any(1) | model.ma
    for row in np.flatnonzero(filtered & (hidden.least_sizes(series) > hidden.LARGEST_SIZE)):
        largest, limit = np.nanmax(sample.values[row]), int(hidden.LARGEST_SIZE * hidden.FILLED)
        message = f"{largest:.0f} is above the exact filter's limit of {limit}: {_WITHOUT_A_FILTER}"
        found.refuse(row, Status.INVALID, message)


def with_filters_limit_told(found: Optimum) -> Optimum:
    """The search takes what is beyond the filter's tables for impossible."""
    found.message[found.status == Status.NOT_CONVERGED] += (
        f"; the hidden counts may spread beyond the exact filter's tables: {_WITHOUT_A_FILTER}"
    )
    return found


def screen_for_method(spec: Specification, model: Model, sample: Sample, found: Screening) -> None:
    """Put this estimator's own needs in place of those of conditional maximum likelihood."""
    if spec.filters:
        screen_for_filter(model, sample, found)
    short = found.status == Status.TOO_SHORT
    if spec.method == "ml":
        found.status[short], found.message[short] = Status.OK, ""
        for row in np.flatnonzero(found.nobs <= model.size):
            message = f"{model.size} parameters need more observed values than {found.nobs[row]}"
            found.refuse(row, Status.TOO_SHORT, message)
        largest, limit = Bridges.of(sample.lag_counts).largest(len(sample)), MAX_BRIDGED
        whose = "for a first count, or one beside a gap, with method='ml': use 'cml'"
    elif model.family._free_pmf:
        # A free pmf has more parameters than most series can tell apart, and needs no more steps.
        found.status[short], found.message[short] = Status.OK, ""
        steps, least = sample.usable.sum(1), len(model.lags) + 1
        for row in np.flatnonzero(steps < least):
            message = f"the model needs {least} complete transitions; it has {steps[row]}"
            found.refuse(row, Status.TOO_SHORT, message)
        largest, limit = np.fmax.reduce(sample.values, axis=1, initial=0), MAX_SUPPORT
        whose = f"for the {model.family.name} family: fit a parametric one"
    else:
        return
    for row in np.flatnonzero(largest > limit):
        message = f"{largest[row]:.0f} is above the limit of {limit:,} {whose}"
        found.refuse(row, Status.INVALID, message)


def with_limits_told(found: Optimum) -> Optimum:
    """The full likelihood's search takes what is beyond its tables for impossible."""
    found.message[found.status == Status.NOT_CONVERGED] += (
        f"; method='ml' cannot reach a law that spreads beyond about {MAX_STATES:,} counts, or "
        "one that makes a count nearly impossible: use 'cml'"
    )
    return found
