"""Innovations whose pmf is free (Drost, van den Akker and Werker, 2009)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from inarjax.errors import InputError, whole_number
from inarjax.families.base import Family
from inarjax.families.parameter import Parameter, Values
from inarjax.numerics import complex_logs
from inarjax.numerics.summation import leading

MAX_SUPPORT = 127


@cache
def probabilities(count: int, upper: float) -> tuple[Parameter, ...]:
    return tuple(Parameter(f"p_{y}", 0, upper, includes_lower=True) for y in range(count))


@dataclass(frozen=True)
class Semiparametric(Family):
    """P(y) = p_y up to `max_count`, and 0 beyond. The p_y are divided by their sum."""

    max_count: int = MAX_SUPPORT

    name = "semiparametric"
    _free_pmf = True

    def __post_init__(self) -> None:
        whole_number(self.max_count, "the largest semiparametric innovation", 1, MAX_SUPPORT)

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return probabilities(self.max_count + 1, math.nextafter(1, 2))  # 1 is allowed

    def log_weight(self, y: Array, *params: Array) -> Array:
        weight = jnp.zeros_like(y)
        for count, probability in enumerate(params):
            weight = jnp.where(y == count, probability, weight)
        return jnp.where(weight > 0, jnp.log(jnp.where(weight > 0, weight, 1)), -jnp.inf)

    def _resized(self, size: int) -> Family:
        if not 2 <= size <= MAX_SUPPORT + 1:
            raise InputError(
                f"{self.name} params are the alphas, then 2 to {MAX_SUPPORT + 1} probabilities"
            )
        return Semiparametric(size - 1)

    def _unused(self, *params: np.ndarray) -> Int[np.ndarray, " series"]:
        # Those above the largest innovation, and one for their sum.
        return 1 + (np.array(params[::-1]) > 0).argmax(0)

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        return (0 * mean + 1 / len(self.parameters),) * len(self.parameters)

    def _window(self, *params: Array) -> tuple[Array, Array]:
        one = jnp.ones_like(params[0])
        return one, one * self.max_count

    def _rule(self, *params: Array) -> tuple[Array, Array, Array]:
        counts = jnp.asarray(leading(np.arange(len(params)), params[0]))
        pmf = jnp.concatenate([each[None] for each in jnp.broadcast_arrays(*params)])
        return counts, jnp.ones_like(counts), jnp.log(pmf)

    def _log_mass(self, *params: Array) -> Array:
        return jnp.log(sum(params))

    def _log_pgf(self, w: np.ndarray, *params: np.ndarray) -> np.ndarray:
        # 1 + w times the sum of P(Y > y) (1 + w)^y, which keeps its digits near w = 0.
        tails, s = np.cumsum(params[::-1], axis=0), 1 + w
        total = np.zeros(np.broadcast_shapes(w.shape, tails.shape[1:]), complex)
        for tail in tails[:-1]:
            if tail.any():
                total = total * s + tail
        return complex_logs.log1p(w * total / tails[-1])

    def _mean_and_variance(self, *params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pmf, counts = np.array(params) / sum(params), leading(np.arange(len(params)), params[0])
        mean = (pmf * counts).sum(0)
        return mean, (pmf * (counts - mean) ** 2).sum(0)
