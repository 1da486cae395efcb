"""The log-likelihood as a pure function of parameters and counts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int

from inarjax.errors import InputError, whole_number
from inarjax.families import FamilyLike, as_family
from inarjax.likelihood import forward_filter, hidden
from inarjax.likelihood.direct import log_transitions, terms_of_a_step
from inarjax.likelihood.forward_filter import Observed, Shape
from inarjax.likelihood.sample import MAX_COUNT
from inarjax.likelihood.transitions import lagged
from inarjax.models.assembly import as_vary, check_varied, model_of
from inarjax.models.general import GeneralModel
from inarjax.models.model import Model, as_lags
from inarjax.models.pure_calls import (
    DEFAULT_MAX_COUNT,
    as_floats,
    as_params,
    concrete,
    in_float64,
    sized_by,
    validity,
    with_auto_axes,
)
from inarjax.numerics.lanes import namespace
from inarjax.predictors import Predictor, as_levels, as_predictor
from inarjax.runtime.padding import padded_size
from inarjax.thinnings import ThinningLike, as_thinning

# (a function from one parameter vector to its steps' log-probabilities, that vector) -> result
Reduction = Callable[[Callable[[Array], Array], Array], Array]

_MOST_WITH_SEVERAL_LAGS = 1 << 13  # a transition then sums over the square of `max_count`
_POOL_ROOM = 3  # INARMA's hidden pool seldom passes so many times the largest count
_USUAL_POOL = 64  # its table, where the counts are traced


def is_count(x: Any) -> Any:
    return ~((x < 0) | (x > MAX_COUNT) | (x.__array_namespace__().floor(x) < x))


def step_terms(
    model: Model, size: int | Shape, x: Array, exog: Array, offset: Array, params: Array
) -> Array:
    if isinstance(size, Shape):
        terms = forward_filter.log_transitions(
            GeneralModel.of(model), size, params, x, exog, offset
        )
    else:
        terms = log_transitions(model, size, params, x, exog, offset)
    return terms * (validity(model, params) * jnp.where(is_count(x).all(), 1, jnp.nan))


def over_batch(function: Callable[..., Array], arrays: Sequence[Any], at_once: int) -> Array:
    """For one series' params, x, exog and offset, with all their leading axes broadcast."""
    cores = 1, 1, 2, 1
    shapes = [array.shape[:-core] for array, core in zip(arrays, cores, strict=True)]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"params and the data must have leading axes that broadcast, not {shapes}"
        ) from None
    if not batch:
        return function(*arrays)
    flat = [
        jnp.broadcast_to(array, batch + array.shape[-core:]).reshape(
            (int(np.prod(batch)), *array.shape[-core:])
        )
        for array, core in zip(arrays, cores, strict=True)
    ]
    result = jax.lax.map(lambda row: function(*row), flat, batch_size=at_once)
    return result.reshape(batch + result.shape[1:])


@partial(jax.jit, static_argnums=(0, 1, 2))
def _reduce_each(reduction: Reduction, model: Model, size: int | Shape, *arrays: Array) -> Array:
    def one(params: Array, x: Array, exog: Array, offset: Array) -> Array:
        return reduction(partial(step_terms, model, size, x, exog, offset), params)

    each = size.size**2 if isinstance(size, Shape) else terms_of_a_step(model, size)
    terms = max(arrays[1].shape[-1], 1) * each
    return over_batch(one, arrays, max((1 << 20) // terms, 1))


def conditioned_on(model: Model, origin: int, steps: int) -> Int[np.ndarray, " counts"]:
    """The periods before the origin whose counts the next `steps` need."""
    return np.array(
        [origin - lag + n for lag in model.required for n in range(min(lag, steps))], int
    )


def _check_counts(x: np.ndarray) -> None:
    if len(bad := np.argwhere(~is_count(x))):
        index = tuple(bad[0].tolist())
        raise InputError(
            f"x[{', '.join(map(str, index))}] = {x[index]:g} is not a whole number from 0 to "
            f"{MAX_COUNT:,}"
        )


def table_size(x: Any, model: Model, max_count: int | None) -> int:
    lags = model.lags
    bound = None if max_count is None else whole_number(max_count, "max_count", 0)
    if (known := concrete(x)) is None:
        most = MAX_COUNT if len(lags) < 2 else _MOST_WITH_SEVERAL_LAGS
        return whole_number(DEFAULT_MAX_COUNT if bound is None else bound, "max_count", 0, most) + 1
    _check_counts(known)
    if bound is not None and (known > bound).any():
        raise InputError(f"x holds {np.nanmax(known):.0f}, which is above max_count = {bound}")
    after, *before = lagged(known, lags)
    return padded_size(
        int(np.fmax.reduce(model.most_survivors(before, after), None, initial=0)) + 1
    )


def filter_shape(x: Any, max_count: int | None) -> Shape:
    known, uncertain, limit = concrete(x), True, hidden.LARGEST_SIZE
    if known is not None:
        _check_counts(known)
        none = np.zeros(x.shape, bool)
        uncertain = bool(hidden.is_uncertain(Observed(known, none, none, none, none)).any())
    largest = 0 if known is None else int(np.fmax.reduce(known, None, initial=0))
    size = _USUAL_POOL if known is None else min(padded_size(_POOL_ROOM * largest + 8), limit)
    if max_count is not None:
        size = whole_number(max_count, "with ma, max_count", 1, limit) + 1
    if largest > hidden.FILLED * size:
        raise InputError(
            f"x holds {largest}, but with ma the filter takes counts up to "
            f"{int(hidden.FILLED * size)}" + ": raise max_count" * (size < limit)
        )
    return Shape(size, uncertain)


@dataclass(frozen=True)
class Observations:
    """The arguments that describe data to a pure function."""

    x: Any
    lags: int | Sequence[int] = 1
    exog: Any = None
    exposure: Any = None
    max_count: int | None = None
    level: bool | int = False
    thinning: ThinningLike = "binomial"
    vary: Mapping[str, Any] | None = None
    predictor: Predictor | None = None
    ma: bool = False

    def checked(self, family: FamilyLike) -> tuple[Model, Any, Any, Any]:
        """The model, the counts, the covariates and the log of the exposure."""
        x, lags = as_floats(self.x, "x"), as_lags(self.lags, or_none=True)
        if x.ndim == 0:
            raise InputError("x must have time on its last axis, but is a single number")
        length = x.shape[-1]
        exog = np.zeros((length, 0)) if self.exog is None else as_floats(self.exog, "exog")
        exog = exog[:, None] if exog.ndim == 1 else exog
        offset: Any = np.zeros(length)
        if self.exposure is not None:
            offset = jnp.log(jnp.maximum(as_floats(self.exposure, "exposure"), 0))
        if exog.shape[-2:-1] != (length,) or offset.shape[-1:] != (length,):
            raise InputError(
                f"exog must be (..., {length}, covariates) and exposure (..., {length})"
            )
        names = tuple(f"x{j + 1}" for j in range(exog.shape[-1]))
        vary = as_vary(self.vary, names)
        terms = names, self.exposure is not None, as_levels(self.level), vary
        parts = as_family(family), lags, as_thinning(self.thinning), *terms
        linked = self.exog is not None
        model = model_of(
            *parts, as_predictor(self.predictor), linked=linked, ma=self.ma, stationary=False
        )
        check_varied(vary, [model])
        return model, x, exog, offset

    def continued(self, family: FamilyLike, params: Any, steps: int) -> tuple[Any, ...]:
        """The model as a general one, its params, and x, exog and offset with `steps` more."""
        x = as_floats(self.x, "x")
        if x.ndim == 0:
            raise InputError("x must have time on its last axis, but is a single number")
        origin, only_ahead = x.shape[-1], []

        def lengthened(name: str, values: Any, axis: int, blank: float) -> Any:
            """Values for the periods ahead alone get blanks before them."""
            if values is None:
                return None
            values = as_floats(values, name)
            axis = max(axis, -values.ndim)
            if not (origin and values.ndim and values.shape[axis] == steps):
                return values
            only_ahead.append(name)
            room = [(0, 0)] * values.ndim
            room[axis] = origin, 0
            return namespace(values).pad(values, room, constant_values=blank)

        room = [(0, 0)] * (x.ndim - 1) + [(0, steps)]
        whole = replace(
            self,
            x=namespace(x).pad(x, room, constant_values=np.nan),
            exog=lengthened("exog", self.exog, -2, 0),
            exposure=lengthened("exposure", self.exposure, -1, 1),
        )
        model, *arrays = whole.checked(family)
        params = as_params(model := sized_by(model, params), params)
        model = GeneralModel.of(model)
        if only_ahead and model.remembers:
            raise InputError(
                f"this model follows the earlier counts, so {only_ahead[0]} must cover them too: "
                f"{origin + steps} periods in all"
            )
        if origin < model.depth:
            raise InputError(f"the model needs the last {model.depth} count(s), but has {origin}")
        if (known := concrete(x)) is not None:
            _check_counts(known)
            if np.isnan(known[..., conditioned_on(model, origin, steps)]).any():
                raise InputError(
                    "a count at the last lags is missing: start from an earlier period"
                )
        return model, params, *arrays

    def reduce(self, reduction: Reduction, family: FamilyLike, params: Any) -> Array:
        """Apply `reduction` to each series, with all leading axes broadcast."""
        model, x, exog, offset = self.checked(family)
        params = as_params(model := sized_by(model, params), params)
        try:
            np.broadcast_shapes(params.shape[:-1], x.shape[:-1], exog.shape[:-2], offset.shape[:-1])
        except ValueError:
            raise InputError(
                f"params {params.shape} and x {x.shape} must have leading axes that broadcast"
            ) from None
        size = filter_shape(x, self.max_count) if model.ma else table_size(x, model, self.max_count)
        each = with_auto_axes(partial(_reduce_each, reduction, model, size), x)
        result = each(params, x, exog, offset)
        if (
            isinstance(size, Shape)
            and (known := concrete(result)) is not None
            and np.isnan(known).any()
        ):
            raise InputError(f"the hidden pool may pass {size.size - 1}: raise max_count")
        return result


def _total(terms: Callable[[Array], Array], params: Array) -> Array:
    return terms(params).sum()


@in_float64(core=0)
def loglik(
    family: FamilyLike,
    params: Float[ArrayLike, "*#batch k"],
    x: Float[ArrayLike, "*#batch time"],
    *,
    lags: int | Sequence[int] = 1,
    thinning: ThinningLike = "binomial",
    exog: Float[ArrayLike, "*#batch time covariates"] | None = None,
    exposure: Float[ArrayLike, "*#batch time"] | None = None,
    level: bool | int = False,
    vary: Mapping[str, Any] | None = None,
    predictor: Predictor | None = None,
    ma: bool = False,
    max_count: int | None = None,
) -> Float[Array, "*batch"]:
    """The log-likelihood of `x` given its first count: the sum of log P(x[t] | x[t-1]).

    Pure, so it works under `jit`, `vmap`, `grad` and `hessian`. Transitions that touch a NaN
    are left out. Parameters outside their space and values that are no counts raise an
    `InputError`, or give NaN where they are traced.

    Args:
        family: A name such as "gp", or a `Family`.
        params: In the order of a fit's `param_names`: alpha, mu, phi.
        x: Counts, with time on the last axis.
        lags: As in `fit`.
        thinning: As in `fit`. Any parameters that it adds follow the alphas.
        exog: Covariates of log mu. With these or an exposure, an intercept replaces mu.
        exposure: A known factor on mu.
        level: As in `fit`. An intercept then replaces mu, and each level adds two parameters.
        vary: As in `fit`. The covariates are called "x1", "x2", ..., or go by their place from 0.
        predictor: As in `fit`.
        ma: As in `fit`. The parameter `ma` follows alpha.
        max_count: A static bound on the counts, used where `x` is traced (255 by default). A
            transition that needs more gives NaN. With `ma` it bounds the hidden pool too, and is
            63 by default.

    >>> round(float(loglik("poisson", [0.5, 1.0], [0, 1, 0])), 4)
    -2.6931
    """
    series = Observations(x, lags, exog, exposure, max_count, level, thinning, vary, predictor, ma)
    return series.reduce(_total, family, params)
