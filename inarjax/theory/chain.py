"""The INAR(1) Markov chain on the counts below a given size, in pure `jax.numpy`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from inarjax.families.base import Family


def innovation_pmf(family: Family, size: int, own: Float[Array, " m"]) -> Float[Array, " size"]:
    params = tuple(own[:, None])
    counts = jnp.arange(size, dtype=own.dtype)
    return jnp.exp(family.log_weight(counts, *params) - family._log_mass(*params))


def _one_more(pmf: Float[Array, "... size"]) -> Float[Array, "... size"]:
    return jnp.pad(pmf[..., :-1], [(0, 0)] * (pmf.ndim - 1) + [(1, 0)])


def _add_unit(pmf: Float[Array, "... size"], alpha: Array) -> Float[Array, "... size"]:
    """The law after adding one unit that survives with probability alpha."""
    return (1 - alpha) * pmf + alpha * _one_more(pmf)


def _thinned(pmf: Float[Array, " size"], alpha: Array) -> Float[Array, " size"]:
    """Horner's rule for the generating function at 1 - alpha + alpha s."""
    first = jnp.arange(len(pmf)) == 0

    def step(total: Array, mass: Array) -> tuple[Array, None]:
        return _add_unit(total, alpha) + first * mass, None

    return lax.scan(step, jnp.zeros_like(pmf), pmf, reverse=True)[0]


def stationary_pmf(
    pmf: Float[Array, " size"], alpha: Array, doublings: int
) -> Float[Array, " size"]:
    """The sum of 2^doublings thinned innovations; NaN if earlier ones would still matter.

    The sum of the last 2n is that of the last n plus a copy of it thinned by alpha^n.
    """
    size = len(pmf)

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        law, survival = state
        both = jnp.fft.rfft(jnp.stack([law, _thinned(law, survival)]), 2 * size)
        law = jnp.fft.irfft(both[0] * both[1])[:size]
        return (law / law.sum(), survival**2), None

    (law, survival), _ = lax.scan(double, (pmf, alpha), length=doublings)
    return law * jnp.where(survival * size < 1e-14, 1, jnp.nan)


def stationary_with_loss(pmf: Float[Array, " size"], alpha: Array, doublings: int) -> Array:
    """The stationary pmf, then the chance that a transition from it leaves the range."""
    law = stationary_pmf(pmf, alpha, doublings)
    return jnp.append(law, 1 - _thinned(law, alpha) @ jnp.cumsum(pmf)[::-1])


def transition_matrix(pmf: Float[Array, " size"], alpha: Array) -> Float[Array, "size size"]:
    """P(k | l) in row l and column k."""
    return lax.scan(lambda row, _: (_add_unit(row, alpha), row), pmf, length=len(pmf))[1]


def information_by_state(
    family: Family, size: int, params: Float[Array, " k"]
) -> tuple[Float[Array, "size k k"], Float[Array, " size"]]:
    """For each count: the information in a transition from it, and the mass it loses."""
    alpha, own = params[0], params[1:]
    pmf = innovation_pmf(family, size, own)
    slopes = jax.jacfwd(lambda own: innovation_pmf(family, size, own))(own).T

    def step(
        state: tuple[Array, Array], units: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rows, previous = state
        gradient = jnp.concatenate([units * (_one_more(previous) - previous)[None], rows[1:]])
        # Smaller terms add nothing, and their squares would underflow in a derivative.
        matters = rows[0] > 1e-150
        scores = gradient * jnp.where(matters, 1 / jnp.where(matters, rows[0], 1), 0)[None]
        information = (scores[:, None] * gradient[None]).sum(2)
        return (_add_unit(rows, alpha), rows[0]), (information, 1 - rows[0].sum())

    start = jnp.concatenate([pmf[None], slopes]), pmf
    return lax.scan(step, start, jnp.arange(size, dtype=params.dtype))[1]
