"""Information matrices: pure, batched over leading axes, and differentiable."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from inarjax.errors import InputError, whole_number
from inarjax.families import FamilyLike, as_family
from inarjax.models.general import GeneralModel
from inarjax.models.model import Model, as_lags
from inarjax.models.pure_calls import as_floats, as_params, concrete, in_float64
from inarjax.numerics.lanes import namespace
from inarjax.predictors import Predictor
from inarjax.theory import pairs
from inarjax.theory.general_information import general_information
from inarjax.theory.kernels import (
    GivenFirst,
    period_by_period,
    stationary_information,
    two_lag_information,
)
from inarjax.theory.loglik import Observations
from inarjax.theory.sizes import MAX_LENGTH
from inarjax.theory.truncation import DEFAULT_TOL, StateSum, as_result, evaluate
from inarjax.thinnings import ThinningLike, as_thinning

_MAX_PAIRS = 1 << 9  # two lags sum over the cube of this
_MAX_DENSE = 1 << 12  # the finite-sample information holds a whole transition matrix
_MAX_CARRIED = 1 << 22  # and, with covariates, the law of every period
_LONG_RUN = 2000  # simulated transitions, over which the first count hardly matters


def _minus_hessian(terms: Callable[[Array], Array], params: Array) -> Array:
    return -jax.jacfwd(jax.jacfwd(lambda params: terms(params).sum()))(params)


def _score_products(terms: Callable[[Array], Array], params: Array) -> Array:
    scores = jax.jacfwd(terms)(params)
    return scores.T @ scores


@in_float64(core=2)
def observed_information(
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
) -> Float[Array, "*batch k k"]:
    """Minus the Hessian of `loglik`, which takes the same arguments."""
    series = Observations(x, lags, exog, exposure, max_count, level, thinning, vary, predictor, ma)
    return series.reduce(_minus_hessian, family, params)


@in_float64(core=2)
def opg_information(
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
) -> Float[Array, "*batch k k"]:
    """The sum over transitions of the outer product of their scores. Arguments as in `loglik`."""
    series = Observations(x, lags, exog, exposure, max_count, level, thinning, vary, predictor, ma)
    return series.reduce(_score_products, family, params)


def has_exact_information(model: Model) -> bool:
    """Whether the expected information can be summed, given counts that are small enough."""
    if model.general:
        return False
    if model.predictor.varies:
        return model.lags == (1,) and not model.predictor.levels
    branching = model.thinning.independent and not model.thinning.parameters
    return len(model.lags) <= 1 + branching and pairs.reduced(model.lags)[-1] <= pairs.LONGEST


def stationary_sum(model: Model) -> StateSum:
    if len(model.lags) == 1:
        return StateSum.of(stationary_information, model)
    return StateSum.of(two_lag_information, model, limit=_MAX_PAIRS)


def varying_sum(
    model: Model,
    params: Float[Any, "n k"],
    shifts: Float[Any, "n steps"],
    starts: Float[Any, "n steps"],
) -> tuple[StateSum, Float[Any, "n m"]]:
    """The sum of each transition's information, and its rows."""
    xp, steps, top = namespace(params, shifts, starts), shifts.shape[1], shifts.max(1)[:, None]
    thinning, own, _ = (each.T for each in model.split(params.T))
    columns = thinning, own[:, :1] + top, own[:, 1:]
    rows = xp.concatenate([*columns, starts.max(1)[:, None], shifts - top, starts], 1)
    limit = min(_MAX_DENSE, 1 << (_MAX_CARRIED // steps).bit_length() >> 1)
    return StateSum.of(period_by_period, model, steps, steps, limit), rows


def with_betas(
    model: Model, each: Float[Any, "n steps own own"], covariates: Float[Any, "n steps covariates"]
) -> Float[Any, "n k k"]:
    """The total over the transitions. A beta's score is the intercept's times its covariate."""
    xp, turned, at = namespace(each, covariates), covariates.swapaxes(1, 2), model.intercept
    across, corner = turned @ each[:, :, at], turned @ (each[:, :, at, at : at + 1] * covariates)
    return xp.block([[each.sum(1), across.swapaxes(1, 2)], [across, corner]])


def _as_matrices(flat: Any, lost: Any, shape: tuple[int, ...], return_lost_mass: bool) -> Any:
    matrices = as_result(flat.reshape(*shape, shape[-1]))
    return (matrices, as_result(lost.reshape(shape[:-1]))) if return_lost_mass else matrices


@in_float64(core=2)
def expected_information(
    family: FamilyLike,
    params: Float[ArrayLike, "*batch k"],
    *,
    lags: int | Sequence[int] = 1,
    thinning: ThinningLike = "binomial",
    ma: bool = False,
    tol: float = DEFAULT_TOL,
    max_count: int | None = None,
    return_lost_mass: bool = False,
) -> Any:
    r"""The Fisher information in one transition of the stationary process.

    .. math:: \sum_l \pi(l) \sum_k \frac{\nabla P(k | l) \, \nabla P(k | l)^T}{P(k | l)}

    Here pi is the stationary law of the earlier count l, which with two lags is the pair of counts
    at those lags. The last two axes of the result run over the parameters.

    Args:
        family: A name or a `Family`. The pmf that adds up to 1 is used, whatever the normaliser.
        params: An alpha for each lag, then the thinning's other parameters and the family's.
        lags: As in `fit`, but at most two.
        thinning: As in `fit`. Two lags need one whose units are independent.
        ma: As in `loglik`. The information is then simulated, and a warning gives its error.
        tol: The probability that a transition leaves the counts summed over. Beyond it the
            result is NaN.
        max_count: The largest count summed over. It is chosen from `tol`, except under `jit` or
            `vmap`, where it is static: 255 by default, and 63 with two lags.
        return_lost_mass: Return that probability too.

    >>> expected_information("poisson", [0.3, 5.0]).round(4)
    array([[8.6182, 1.0666],
           [1.0666, 0.1552]])
    """
    if ma:
        options: Any = {"lags": lags, "thinning": thinning, "ma": ma, "return_lost_mass": True}
        total, lost = conditional_information(family, params, 0, _LONG_RUN + 1, **options)
        return (total / _LONG_RUN, lost) if return_lost_mass else total / _LONG_RUN
    model = Model(as_family(family), as_lags(lags), thinning=as_thinning(thinning))
    if not has_exact_information(model):
        if has_exact_information(Model(model.family, model.lags)):
            raise InputError(
                f"exact information with two lags is not supported with {model.thinning.name} "
                "thinning. fit(cov_type='expected') simulates it"
            )
        raise InputError(
            f"exact information is not supported with lags={list(model.lags)}: it takes one lag, "
            f"or two up to {pairs.LONGEST}. fit(cov_type='expected') simulates it for others"
        )
    values = as_params(model, params)
    results = evaluate(stationary_sum(model), values.reshape(-1, model.size), max_count, tol)
    return _as_matrices(*results, values.shape, return_lost_mass)


def _regressors(plain: Model, length: int, exog: Any, exposure: Any) -> tuple[Model, Any, Any]:
    """The model, and each transition's covariates and log exposure."""
    whole_number(length, "with covariates, length", 2, _MAX_CARRIED // 32)
    given = np.zeros((length, 0)) if exog is None else exog
    model, _, covariates, _ = Observations(
        np.zeros(length), exog=given, thinning=plain.thinning
    ).checked(plain.family)
    factor = np.ones(length) if exposure is None else as_floats(exposure, "exposure")
    if factor.shape[-1:] != (length,):
        raise InputError(f"exposure must be (..., {length}), not {factor.shape}")
    with np.errstate(all="ignore"):
        parts = covariates[..., 1:, :], namespace(factor).log(factor[..., 1:])
    if not all(known is None or np.isfinite(known).all() for known in map(concrete, parts)):
        raise InputError("exog must be finite, and exposure positive")
    return model, *parts


@in_float64(core=2)
def conditional_information(
    family: FamilyLike,
    params: Float[ArrayLike, "*#batch k"],
    first: Float[ArrayLike, "*#batch"],
    length: int,
    *,
    lags: int | Sequence[int] = 1,
    thinning: ThinningLike = "binomial",
    exog: Float[ArrayLike, "*#batch length covariates"] | None = None,
    exposure: Float[ArrayLike, "*#batch length"] | None = None,
    vary: Mapping[str, Any] | None = None,
    predictor: Predictor | None = None,
    ma: bool = False,
    tol: float = DEFAULT_TOL,
    max_count: int | None = None,
    return_lost_mass: bool = False,
) -> Any:
    """The exact Fisher information in a series of `length` counts, given that it starts at `first`.

    It is the total over the length - 1 transitions of INAR(1). `lags`, `exog`, `exposure`, `vary`,
    `predictor` and `ma` are as in `loglik`, and the rest as in `expected_information`.

    With other lags than 1 or none, `ma`, or a predictor with a state, there is no exact sum.
    It is then simulated, with `first` for each of the first counts, and a warning gives its error.

    >>> conditional_information("poisson", [0.0, 0.0, 0.0], 1, 3, exog=[0, 1, 2]).round(4)
    array([[3., 2., 3.],
           [2., 2., 3.],
           [3., 3., 5.]])
    """
    steps = whole_number(length, "length", 2, MAX_LENGTH) - 1
    start = as_floats(first, "first")
    if (known := concrete(start)) is not None and not ((known >= 0) & (known % 1 == 0)).all():
        raise InputError("first must hold whole numbers, 0 or more")
    if ma or vary or predictor is not None or as_lags(lags, or_none=True) != (1,):
        given = np.zeros(length), lags, exog, exposure, None, False, thinning, vary, predictor, ma
        model, _, *regressors = Observations(*given).checked(family)
        arrays = [as_params(model, params), start[..., None], *regressors]
        total, lost = general_information(GeneralModel.of(model), arrays, max_count, tol)
        return _as_matrices(total, lost, (*lost.shape, model.size), return_lost_mass)
    model = Model(as_family(family), thinning=as_thinning(thinning))
    covariates, offset = np.zeros((0, 0)), np.zeros(0)
    if exog is not None or exposure is not None:
        model, covariates, offset = _regressors(model, steps + 1, exog, exposure)
    values = as_params(model, params)
    shapes = values.shape[:-1], start.shape, covariates.shape[:-2], offset.shape[:-1]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"params, first, exog and exposure must have leading axes that broadcast, not {shapes}"
        ) from None

    def listed(array: Any, core: int) -> Any:
        own = array.shape[-core:]
        return namespace(array).broadcast_to(array, batch + own).reshape(math.prod(batch), *own)

    values, start = listed(values, 1), listed(start[..., None], 1)
    if model.predictor.varies:
        covariates, size = listed(covariates, 2), model.size - len(model.covariates)
        shifts = (covariates * values[:, None, size:]).sum(2) + listed(offset, 1)
        starts = namespace(start).where(np.arange(steps)[None] == 0, start, -1)
        each, lost = evaluate(*varying_sum(model, values, shifts, starts), max_count, tol)
        total = with_betas(model, each.reshape(-1, steps, size, size), covariates)
    else:
        rows = namespace(values, start).concatenate([values, start], 1)
        given_first = StateSum.of(GivenFirst(steps), model, steps, limit=_MAX_DENSE)
        total, lost = evaluate(given_first, rows, max_count, tol)
    return _as_matrices(total, lost, (*batch, model.size), return_lost_mass)
