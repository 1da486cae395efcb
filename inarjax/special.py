"""Poisson and binomial log-probabilities that keep their digits at large counts.

Written with log-factorials, they subtract numbers near n log n and lose that many units in the
last place. Here each is a small Stirling remainder plus a deviance, as in Loader (2000).
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

SERIES_FROM = 16
_FIRST_RESTS = np.array(
    [0.0] + [math.lgamma(n + 1) - n * math.log(n) + n for n in range(1, SERIES_FROM)]
)


def stirling_series(inverse: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The error of Stirling's formula for log n!, from 1/n. Exact to rounding from n = 16."""
    square = inverse * inverse
    tail = 1 / 1260 - square * (1 / 1680 - square / 1188)
    return inverse * (1 / 12 - square * (1 / 360 - square * tail))


def stirling_rest(n: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """log n! - (n log n - n), for whole n below 16 and any real n from there on."""
    large = jnp.maximum(n, SERIES_FROM)
    series = 0.5 * jnp.log(2 * math.pi * large) + stirling_series(1 / large)
    index = jnp.clip(n, 0, SERIES_FROM - 1).astype(jnp.int32)
    first = jnp.asarray(_FIRST_RESTS, series.dtype).at[index].get(mode="promise_in_bounds")
    return jnp.where(jnp.less(n, SERIES_FROM), first, series)


@jax.custom_jvp
def deviance(y: Float[Array, "*#shape"], mean: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """y log(y / mean) - y + mean: half the Poisson deviance. Differentiable in `mean` only."""
    excess = y - mean
    # log1p(-1 + tiny) would round to -inf where the mean dwarfs y, so take the ratio that is >= 0.
    log_ratio = jnp.sign(excess) * jnp.log1p(jnp.abs(excess) / jnp.minimum(y, mean))
    return jnp.where(y > 0, y * log_ratio, 0.0) - excess


@deviance.defjvp
def _deviance_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, ...]:
    y, mean = primals
    return deviance(y, mean), (mean - y) / jnp.where(mean > 0, mean, 1.0) * tangents[1]


def log_poisson(y: Float[Array, "*#shape"], mean: Float[Array, "*#shape"]) -> Array:
    return -stirling_rest(y) - deviance(y, mean)


def log_binomial(
    kept: Float[Array, "*#shape"], size: Float[Array, "*#shape"], alpha: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """log P(`kept` of `size` survive), for 0 <= kept <= size."""
    survivors = log_poisson(kept, size * alpha)
    return survivors + log_poisson(size - kept, size * (1 - alpha)) + stirling_rest(size)
