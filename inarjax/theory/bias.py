"""The first-order bias of conditional maximum likelihood for INAR(1)."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from inarjax.families import FamilyLike, as_family
from inarjax.models.model import Model
from inarjax.models.pure_calls import as_params, in_float64
from inarjax.numerics import linalg
from inarjax.numerics.lanes import Array, namespace
from inarjax.theory.kernels import bias_sums
from inarjax.theory.truncation import DEFAULT_TOL, StateSum, as_result, evaluate
from inarjax.thinnings import ThinningLike, as_thinning


def bias_parts(
    sums: Float[Array, "n outputs"], size: int, free: Int[np.ndarray, " free"]
) -> Float[Array, "2 free n"]:
    """From `bias_sums`: the bias that independent transitions would have, and what memory adds.

    Both are NaN where the `free` parameters are not identified.
    """
    xp, cut = namespace(sums), size * size
    information = sums.T[:cut].reshape(size, size, -1)[np.ix_(free, free)]
    arrays = sums.T[cut:].reshape(2, size, size, size, -1)[:, *np.ix_(free, free, free)]
    with np.errstate(all="ignore"):
        inverse, definite = linalg.invert(information)
        pull = (arrays * inverse[None, None]).sum((2, 3))
        return -(inverse[None] * pull[:, None]).sum(2) * xp.where(definite, 1, np.nan)[None, None]


@in_float64(core=1)
def asymptotic_bias(
    family: FamilyLike,
    params: Float[ArrayLike, "*batch k"],
    *,
    thinning: ThinningLike = "binomial",
    tol: float = DEFAULT_TOL,
    max_count: int | None = None,
) -> Float[jax.Array, "*batch k"]:
    r"""The limit of (T - 1) times the bias of CML for INAR(1). Pure and differentiable.

    Let :math:`k_{rs}` and :math:`k_{rsu}` be the stationary means of the second and third
    derivatives of log P, and C the inverse of :math:`-k_{rs}`. After Cox and Snell (1968), the
    bias of parameter a is

    .. math:: \sum_{r,s,u} C_{ar} C_{su} (\partial_u k_{rs} - k_{rsu} / 2)

    Bartlett's identities turn this into exact sums of lower derivatives. It holds inside the
    parameter space, and is NaN where the parameters are not identified. The arguments are those
    of `expected_information`.

    >>> asymptotic_bias("dp", [0.3, 5.0, 0.5]).round(3)
    array([-1.602,  9.801,  2.379])
    """
    model = Model(as_family(family), thinning=as_thinning(thinning))
    values, size = as_params(model, params), model.size
    sums = evaluate(StateSum.of(bias_sums, model), values.reshape(-1, size), max_count, tol)[0]
    return as_result(bias_parts(sums, size, np.arange(size)).sum(0).T.reshape(values.shape))
