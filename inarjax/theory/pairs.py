"""The stationary law of the two counts that a model with two lags looks back at.

Each unit leaves its own survivors at each lag, so this is a branching process. The pair's
generating function is the product, over all earlier periods, of the innovations' at that of one
unit's descendants. With G the pgf of a unit's survivors, that of the descendants of a unit n
periods back follows

    H[n] = G_near(H[n - short lag]) G_far(H[n - long lag]),

times the argument in each of the two periods that are counted. The counts between the two never
enter, however far apart the lags are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Complex, Float

from inarjax.likelihood.pmfs import Each, Pmf, scan
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace
from inarjax.theory.chain import polynomials, unit_circle

LONGEST = 64  # periods held at once
MOST_PERIODS = 1 << 16
_LINEAR = 1e-7  # this near 1, a generating function's curvature is below rounding
_FEWEST_ROUNDS = 4  # with the alphas at 0, the derivatives outlast the values

Round = Complex[Array, "periods *batch points"]


def reduced(lags: tuple[int, ...]) -> tuple[int, ...]:
    """Lags with a common factor interleave that many independent processes."""
    return tuple(lag // math.gcd(*lags) for lag in lags)


def periods_needed(
    lags: tuple[int, ...], alphas: Float[np.ndarray, "lags n"]
) -> Float[np.ndarray, " n"]:
    """About how far back innovations still matter."""
    return 20 * (np.array(lags) @ alphas) / (1 - alphas.sum(0)) + 2 * _FEWEST_ROUNDS * lags[-1]


def by_forward_mode(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function of a few numbers that reverse mode can pass, though it loops until it is done."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(
        lambda at, step: (wrapped(*at), by_forward_mode(jax.jacfwd(function))(*at) @ step[0])
    )
    return wrapped


def stationary_pairs(
    model: Model, pmf: Pmf, alphas: Float[Array, "2 *batch"]
) -> tuple[Float[Array, "*batch size size"], Each]:
    """The law of the counts at the two lags, and a bound on the mass that wraps around its ends.

    It is NaN if more than `MOST_PERIODS` matter.
    """
    xp, size, (short, long) = namespace(pmf), pmf.shape[-1], model.lags
    pmf, counts = pmf / pmf.sum(-1, keepdims=True), np.arange(size * 1.0)
    near, far = (alpha[..., None] for alpha in alphas)
    grid = np.broadcast_arrays(unit_circle(size)[:, None], unit_circle(size)[: size // 2 + 1])
    blank = xp.zeros((*pmf.shape[:-1], grid[0].size), complex)

    def earlier(later: Round, counted: dict[int, np.ndarray]) -> Round:
        """G - 1 for one unit's descendants, for the `long` periods before these."""
        w = list(later)
        for period in range(long):
            a, b = model.thinning.unit_pgf(w[-short], near), model.thinning.unit_pgf(w[-long], far)
            w.append(a + b + a * b)
            if period in counted:
                w[-1] = w[-1] + (1 + w[-1]) * counted[period].ravel()
        return xp.stack(w[long:])

    def times_innovations(total: Array, w: Array) -> Any:
        return total * polynomials(pmf[..., None, :], 1 + w)[..., 0, :], ()

    def nonlinear(w: Round) -> Array:
        return xp.abs(w).max((0, -1)) * size > _LINEAR

    def going(state: tuple[Round, Array, Array]) -> Array:
        w, _, rounds = state
        return (rounds < _FEWEST_ROUNDS) | (nonlinear(w).any() & (rounds < MOST_PERIODS // long))

    def advance(state: tuple[Round, Array, Array]) -> tuple[Round, Array, Array]:
        w, total, rounds = state
        return earlier(w, {}), scan(times_innovations, total, w)[0], rounds + 1

    state = earlier([blank] * long, {0: grid[0], long - short: grid[1]}), blank + 1, 0
    if xp is not np:
        state = lax.while_loop(going, advance, state)
    while xp is np and going(state):
        state = advance(state)
    w, total, _ = state
    # From here on the recursion is linear, and its sum is known.
    mean = (pmf * counts).sum(-1, keepdims=True) / (1 - near - far)
    total = total * xp.exp(mean * ((1 - near) * w.sum(0) + near * w[-short:].sum(0)))
    total = total * xp.where(nonlinear(w), np.nan, 1)[..., None]
    law = xp.fft.irfft2(total.reshape(*pmf.shape[:-1], size, -1), (size, size))
    # Whatever wraps around lowers the mean by `size` or more.
    return law, xp.abs(mean[..., 0] - (law.sum(-1) * counts).sum(-1)) / size
