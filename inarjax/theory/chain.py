"""The process as a Markov chain on the counts below a given size, in NumPy or under a JAX trace.

    P(k | l) = sum over s of P(S = s | l units) p(k - s)

For any thinning that is a product of two matrices, and the stationary law solves pi P = pi. With
binomial thinning each row follows from the one before and thinnings compose, so that no matrix is
held and far larger counts can be reached. `params` are the thinning's: alpha, then any others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from inarjax.likelihood import pmfs
from inarjax.likelihood.pmfs import Channels, Each, Pmf, is_bernoulli, one_more, partials, scan
from inarjax.numerics.lanes import Array, namespace
from inarjax.thinnings import Thinning

# From one transition's channels to a tuple of arrays, with any leading axes.
Measure = Callable[[Channels], tuple[Array, ...]]


def needs_matrices(thinning: Thinning) -> bool:
    """Whether the chain's cost grows with the cube of its size, and not the square."""
    return not is_bernoulli(thinning)


def _survivors(thinning: Thinning, params: Sequence[Each], size: int, order: int) -> list[Array]:
    """Matrices with a row for each number of units."""
    own = [each[..., None] for each in params]
    return pmfs.survivors(thinning, np.arange(size), size, own, order)


def _by_recursion(measure: Measure, alpha: Each, channels: Channels, slopes: int | None) -> Any:
    """P(. | l + 1) = P(. | l) + alpha one_more(P(. | l)). Nothing is divided by alpha."""
    xp, alpha = namespace(channels), alpha[..., None, None]
    end = None if slopes is None else 1 + slopes

    def step(state: tuple[Channels, Channels, Channels], units: Array) -> Any:
        row, slope, bend = state
        parts = [row[..., :1, :], units * slope[..., :1, :], row[..., 1:end, :]]
        if end:
            parts += [units * (units - 1) * bend, units * slope[..., 1:end, :], row[..., end:, :]]
            bend = one_more(slope[..., :1, :])
        slope = one_more(row)
        return (row + alpha * slope, slope, bend), measure(xp.concatenate(parts, -2))

    start = channels, channels, channels[..., :1, :]
    return scan(step, start, np.arange(channels.shape[-1] * 1.0))[1]


def from_each_count(
    measure: Measure,
    thinning: Thinning,
    params: Sequence[Each],
    channels: Channels,
    slopes: int | None = None,
) -> tuple[Array, ...]:
    """`measure` of a law plus the survivors of 0, 1, ... units, along a new first axis.

    The thinning's parameters come before the law's. `slopes` is the number of first derivatives in
    `channels` that have second ones too. They may have one leading axis that `params` lack.
    """
    if not needs_matrices(thinning):
        return _by_recursion(measure, params[0], channels, slopes)
    xp, count, order = namespace(channels), len(params), 1 if slopes is None else 2
    others = channels.shape[-2] - 1 if slopes is None else slopes
    tables = _survivors(thinning, params, channels.shape[-1], order)
    thinned = dict(zip(partials(count, order), tables, strict=True))

    def one(_: None, channels: Channels) -> Any:
        added = dict(zip(partials(others, order), xp.moveaxis(channels, -2, 0), strict=True))
        parts = (pmfs.parted(by, count) for by in partials(count + others, order))
        rows = [pmfs.convolve_rows(thinned[own], added[rest]) for own, rest in parts]
        return None, measure(xp.moveaxis(xp.stack(rows, -2), -3, 0))

    if channels.ndim == params[0].ndim + 2:
        return one(None, channels)[1]
    return tuple(each.swapaxes(0, 1) for each in scan(one, None, channels)[1])


def transition_matrix(
    thinning: Thinning, params: Sequence[Each], pmf: Pmf
) -> Float[Array, "*batch size size"]:
    """P(k | l) in row l and column k."""
    if needs_matrices(thinning):
        return pmfs.convolve_rows(_survivors(thinning, params, pmf.shape[-1], 0)[0], pmf)

    def step(row: Pmf, _: Array) -> Any:
        return row + params[0][..., None] * one_more(row), (row,)

    return namespace(pmf).moveaxis(scan(step, pmf, np.arange(pmf.shape[-1]))[1][0], 0, -2)


def score_products(
    count: int, channels: Channels
) -> tuple[Float[Array, "*batch count channels-1"], Each]:
    """The sum of each of `count` scores times each derivative, and the mass that is lost."""
    xp, pmf = namespace(channels), channels[..., :1, :]
    # Smaller terms add nothing, and their squares would underflow in a derivative.
    scores = channels[..., 1 : 1 + count, :] * (1 / xp.where(pmf > 1e-150, pmf, np.inf))
    return scores @ channels[..., 1:, :].swapaxes(-1, -2), 1 - pmf.sum((-1, -2))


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


def _by_doubling(channels: Channels, alpha: Each, doublings: int) -> Channels:
    """The sum of 2^doublings thinned innovations; NaN if earlier ones would still matter.

    The sum of the last 2n is that of the last n plus a copy of it thinned by alpha^n, so their
    generating functions are G_2n(s) = G_n(s) G_n(1 + alpha^n (s - 1)).
    """
    xp, size = namespace(channels), channels.shape[-1]
    if channels.shape[-2] > 1:
        pmf = channels[..., :1, :]
        channels = xp.concatenate([pmf, 0 * pmf, channels[..., 1:, :]], -2)
    w, channel = unit_circle(2 * size)[: size + 1], np.arange(channels.shape[-2])[:, None]

    def double(state: tuple[Channels, Array, Array], _: Array) -> Any:
        law, survival, slope = state
        own, s = xp.fft.rfft(law, 2 * size), 1 + survival[..., 0] * w
        if len(channel) == 1:
            product = own * polynomials(law, s)
        else:
            derivative = xp.roll(law[..., :1, :] * np.arange(size), -1, -1)
            values = polynomials(xp.concatenate([law, derivative], -2), s)
            thinned = values[..., :-1, :] + (channel == 1) * (slope * w * values[..., -1:, :])
            product = own * thinned[..., :1, :] + (channel > 0) * (own[..., :1, :] * thinned)
        law = xp.fft.irfft(product)[..., :size]
        total = law[..., :1, :].sum(-1, keepdims=True)
        return (law / total, survival**2, 2 * survival * slope), ()

    alpha = alpha[..., None, None]
    start = channels, alpha, xp.ones_like(alpha)
    (law, survival, _), _ = scan(double, start, np.arange(doublings))
    return law * xp.where(survival * size < 1e-14, 1, np.nan)


def _solve(matrix: Float[Array, "*batch size size"], rows: Channels) -> Channels:
    """x in x (I - P + 1 e0') = rows. Mass that leaves the range then starts again from 0."""
    size = matrix.shape[-1]
    system = (np.eye(size) + (np.arange(size) == 0)) - matrix
    solve = namespace(matrix).linalg.solve
    return solve(system.swapaxes(-1, -2), rows.swapaxes(-1, -2)).swapaxes(-1, -2)


def _invariant(matrix: Float[Array, "*batch size size"]) -> Channels:
    at_zero = 0 * matrix[..., :1, :] + (np.arange(matrix.shape[-1]) == 0)
    law = _solve(matrix, at_zero)
    return law / law.sum(-1, keepdims=True)


def stationary(
    thinning: Thinning, params: Sequence[Each], channels: Channels, doublings: int
) -> Channels:
    """The stationary pmf. If the innovations come with first derivatives, so does it."""
    if not needs_matrices(thinning):
        return _by_doubling(channels, params[0], doublings)
    if channels.shape[-2] == 1:
        return _invariant(transition_matrix(thinning, params, channels[..., 0, :]))
    xp, (rows,) = (
        namespace(channels),
        from_each_count(lambda row: (row,), thinning, params, channels),
    )
    matrices = xp.moveaxis(rows, 0, -2)
    law = _invariant(matrices[..., 0, :, :])
    # The derivative of pi = pi P is dpi (I - P) = pi dP, and dpi adds up to 0.
    moved = (law[..., None, :, :] @ matrices[..., 1:, :, :])[..., 0, :]
    return xp.concatenate([law, _solve(matrices[..., 0, :, :], moved)], -2)


def stationary_with_loss(
    thinning: Thinning, params: Sequence[Each], pmf: Pmf, doublings: int
) -> Float[Array, "*batch size+1"]:
    """The stationary pmf, then the chance that a transition from it leaves the range."""
    xp, size = namespace(pmf), pmf.shape[-1]
    if needs_matrices(thinning):
        law = _invariant(matrix := transition_matrix(thinning, params, pmf))
        kept = (law @ matrix)[..., 0, :]
    else:
        law = _by_doubling(pmf[..., None, :], params[0], doublings)
        thinned = polynomials(law, 1 + params[0][..., None] * unit_circle(2 * size)[: size + 1])
        kept = xp.fft.irfft(thinned[..., 0, :] * xp.fft.rfft(pmf, 2 * size))[..., :size]
    return xp.concatenate([law[..., 0, :], 1 - kept.sum(-1, keepdims=True)], -1)
