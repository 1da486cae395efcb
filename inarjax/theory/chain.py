"""The process on the counts below a given size. The same code runs in NumPy or under a JAX trace.

Counts run along the last axis. A jet has channels before that: probabilities, their first
derivatives and perhaps their second, in the order of `likelihood.derivatives`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from inarjax.families.base import Family
from inarjax.likelihood.derivatives import weight_partials
from inarjax.numerics import lanes
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, namespace
from inarjax.runtime.schedule import check_for_interrupt

Pmf = Float[Array, "*batch size"]
Jet = Float[Array, "*batch channels size"]
Each = Float[Array, "*batch"]


def scan(step: Callable[..., Any], state: Any, *inputs: Array) -> tuple[Any, Any]:
    """`lanes.scan`, which Ctrl-C can end."""

    def checked(*arguments: Any) -> Any:
        check_for_interrupt()
        return step(*arguments)

    return lanes.scan(checked, state, *inputs)


def _log_pmf(family: Family, y: Array, *own: Array) -> Array:
    return family.log_weight(y, *own) - family._log_mass(*own)


def innovation_pmf(family: Family, size: int, own: Float[Array, "m *batch"]) -> Pmf:
    params = [each[..., None] for each in own]
    return namespace(*own).exp(elementwise(_log_pmf, (family,), np.arange(size * 1.0), *params))


def innovation_jet(family: Family, size: int, own: Float[Array, "m *batch"], order: int = 1) -> Jet:
    """With derivatives up to `order` in the family's parameters."""
    xp, pmf = namespace(*own), innovation_pmf(family, size, own)
    _, first, second = weight_partials(
        family, np.arange(size * 1.0), [each[..., None] for each in own]
    )

    def centred(factor: Array) -> Array:
        """The normaliser's part is whatever keeps the probabilities' sum constant."""
        factor = xp.where(pmf > 0, factor, 0)
        return factor if family.normalized else factor - (pmf * factor).sum(-1, keepdims=True)

    factors = [centred(each) for each in first]
    if order == 2:
        factors += [centred(each + factors[a] * factors[b]) for (a, b), each in second.items()]
    return xp.stack([pmf, *(pmf * each for each in factors)], -2)


def _change(pmf: Pmf) -> Pmf:
    """What one more unit, if it survives, does to a law."""
    return namespace(pmf).concatenate([-pmf[..., :1], pmf[..., :-1] - pmf[..., 1:]], -1)


def from_each_count(
    measure: Callable[[Jet], tuple[Array, ...]], jet: Jet, alpha: Each, slopes: int | None = None
) -> tuple[Array, ...]:
    """`measure` of the jet's law plus the survivors of 0, 1, ... units, along a new first axis.

    Alpha becomes the first parameter. `slopes` is the number of first derivatives in a jet that
    has second ones too. Nothing is divided by alpha.
    """
    xp, alpha = namespace(jet), alpha[..., None, None]
    end = None if slopes is None else 1 + slopes

    def step(state: tuple[Jet, Jet, Jet], units: Array) -> Any:
        jet, slope, bend = state
        parts = [jet[..., :1, :], units * slope[..., :1, :], jet[..., 1:end, :]]
        if end:
            parts += [units * (units - 1) * bend, units * slope[..., 1:end, :], jet[..., end:, :]]
            bend = _change(slope[..., :1, :])
        slope = _change(jet)
        return (jet + alpha * slope, slope, bend), measure(xp.concatenate(parts, -2))

    return scan(step, (jet, jet, jet[..., :1, :]), np.arange(jet.shape[-1] * 1.0))[1]


def transition_matrix(pmf: Pmf, alpha: Each) -> Float[Array, "*batch size size"]:
    """P(k | l) in row l and column k."""
    (rows,) = from_each_count(lambda jet: (jet[..., 0, :],), pmf[..., None, :], alpha)
    return namespace(pmf).moveaxis(rows, 0, -2)


def score_products(count: int, jet: Jet) -> tuple[Float[Array, "*batch count channels-1"], Each]:
    """The sum of each of `count` scores times each derivative, and the mass that is lost."""
    xp, pmf = namespace(jet), jet[..., :1, :]
    # Smaller terms add nothing, and their squares would underflow in a derivative.
    scores = jet[..., 1 : 1 + count, :] * (1 / xp.where(pmf > 1e-150, pmf, np.inf))
    return scores @ jet[..., 1:, :].swapaxes(-1, -2), 1 - pmf.sum((-1, -2))


def polynomials(
    coefficients: Float[Array, "*batch count size"], s: Complex[Array, "*batch points"]
) -> Complex[Array, "*batch count points"]:
    """Blocks of coefficients times the first powers of s, joined in pairs by Estrin's scheme."""
    xp, (*outer, size) = namespace(coefficients, s), coefficients.shape
    bits = (size - 1).bit_length()
    top = s[..., None, :]
    powers = xp.ones_like(top)
    for _ in range((bits + 1) // 2):
        powers, top = xp.concatenate([powers, powers * top], -2), top * top
    padded = xp.concatenate([coefficients, xp.zeros((*outer, (1 << bits) - size))], -1)
    parts = padded.reshape(*outer[:-1], -1, powers.shape[-2]) @ powers
    for _ in range(bits // 2):
        parts, top = parts[..., ::2, :] + parts[..., 1::2, :] * top, top * top
    return parts


def unit_circle(points: int) -> Complex[np.ndarray, " points"]:
    """The arguments, less 1, at which a generating function is the Fourier transform."""
    return np.expm1(-2j * np.pi * np.fft.fftfreq(points))


def stationary_jet(jet: Jet, alpha: Each, doublings: int) -> Jet:
    """The sum of 2^doublings thinned innovations; NaN if earlier ones would still matter.

    The sum of the last 2n is that of the last n plus a copy of it thinned by alpha^n. A jet with
    derivatives has zeros in its second channel, for the one in alpha.
    """
    xp, size = namespace(jet), jet.shape[-1]
    w, channel = unit_circle(2 * size)[: size + 1], np.arange(jet.shape[-2])[:, None]

    def double(state: tuple[Jet, Array, Array], _: Array) -> Any:
        jet, survival, slope = state
        own, s = xp.fft.rfft(jet, 2 * size), 1 + survival[..., 0] * w
        if len(channel) == 1:
            product = own * polynomials(jet, s)
        else:
            derivative = xp.roll(jet[..., :1, :] * np.arange(size), -1, -1)
            values = polynomials(xp.concatenate([jet, derivative], -2), s)
            thinned = values[..., :-1, :] + (channel == 1) * (slope * w * values[..., -1:, :])
            product = own * thinned[..., :1, :] + (channel > 0) * (own[..., :1, :] * thinned)
        jet = xp.fft.irfft(product)[..., :size]
        total = jet[..., :1, :].sum(-1, keepdims=True)
        return (jet / total, survival**2, 2 * survival * slope), ()

    alpha = alpha[..., None, None]
    (jet, survival, _), _ = scan(double, (jet, alpha, xp.ones_like(alpha)), np.arange(doublings))
    return jet * xp.where(survival * size < 1e-14, 1, np.nan)


def stationary_with_loss(pmf: Pmf, alpha: Each, doublings: int) -> Float[Array, "*batch size+1"]:
    """The stationary pmf, then the chance that a transition from it leaves the range."""
    xp, size = namespace(pmf), pmf.shape[-1]
    law = stationary_jet(pmf[..., None, :], alpha, doublings)
    thinned = polynomials(law, 1 + alpha[..., None] * unit_circle(2 * size)[: size + 1])
    kept = xp.fft.irfft(thinned[..., 0, :] * xp.fft.rfft(pmf, 2 * size))[..., :size]
    return xp.concatenate([law[..., 0, :], 1 - kept.sum(-1, keepdims=True)], -1)
