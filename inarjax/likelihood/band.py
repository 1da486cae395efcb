"""The kernel for large counts and outliers: one transition a row, in the log domain.

Of the terms of P(k | l), one for each number of survivors, only a band of about 16 standard
deviations matters. Across it they form a smooth bump, and for such a bump every h-th term, times
h, gives the sum with an error near exp(-2 pi^2 sigma^2 / h^2). So a fixed number of terms serves
any count. Each row checks that this held, and the caller sums its band in full where it did not.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from inarjax.families.base import Family
from inarjax.families.hooks import lifted
from inarjax.likelihood.jets import differentiate
from inarjax.numerics.special import deviance, log_binomial
from inarjax.numerics.summation import leading, narrow_to_peak

WIDTHS = (4, 16, 64)
_DEPTH = 36.0
# The odd and the even terms are each the rule at step 2h, whose error is at least the square
# root of the error at step h.
_HALVES_AGREE = 1e-6
_END_NEGLIGIBLE = 1e-13
# Far below rounding, yet its square is a double: the derivatives at alpha = 0 need that.
_TINY_ALPHA = 1e-60


@partial(jax.jit, static_argnums=(0, 1))
def band_kernel(
    family: Family, width: int, params: Float[Array, "rows k"], spans: Float[Array, "rows 5"]
) -> Float[Array, "rows channels+3"]:
    """Sum the terms of a span of survivors, without the normaliser.

    A row of `spans` is: the count before, the count after, the fewest and the most survivors
    (below the count after), and whether to add the term with no innovation. That term stands
    apart because a spike at zero is no part of a smooth bump.

    Returns the channels of log P, then whether the result can be trusted and the
    two ends of the band.
    """
    before, after, low, high, with_zero = spans.T
    exact_alpha, *innovation = params.T
    alpha = jnp.maximum(exact_alpha, _TINY_ALPHA)

    def log_weight(kept: Array, *params: Array) -> Array:
        return family.log_weight(after[None] - kept, *params)

    def rough_term(kept: Array) -> Array:
        lost = before[None] - kept
        thinning = deviance(kept, (before * alpha)[None])
        thinning += deviance(lost, (before * (1 - alpha))[None])
        return log_weight(kept, *lifted(tuple(innovation))) - thinning

    if width == WIDTHS[-1]:
        low, high = narrow_to_peak(rough_term, low, high, _DEPTH, width - 1)
    stride = jnp.maximum(jnp.ceil((high - low) / (width - 2)), 1)
    index = leading(np.arange(width), low)
    is_zero = index == width - 1
    kept = jnp.where(is_zero, after[None], low[None] + index * stride[None])
    used = jnp.where(is_zero, ((with_zero > 0) & (after <= before))[None], kept <= high[None])
    kept = jnp.where(used, kept, 0)

    weight, first, second = differentiate(partial(log_weight, kept), lifted(tuple(innovation)))
    terms = jnp.where(used, weight + log_binomial(kept, before[None], alpha[None]), -jnp.inf)
    peak = terms.max(0)
    share = jnp.exp(terms - jnp.where(jnp.isfinite(peak), peak, 0)[None])
    share *= jnp.where(is_zero, 1, stride[None])
    total = share.sum(0)

    share = share / jnp.where(total > 0, total, 1)[None]

    def mean(values: Array) -> Array:
        return jnp.where(share > 0, share * values, 0).sum(0)

    # In falling factorials the derivatives in alpha have no cancellation at either end.
    lost, per_kept, per_lost = before[None] - kept, 1 / alpha[None], 1 / (1 - alpha)[None]
    slope = kept * per_kept - lost * per_lost
    bend = kept * (kept - 1) * per_kept**2 + lost * (lost - 1) * per_lost**2
    bend -= 2 * kept * lost * per_kept * per_lost
    gradient = [mean(slope), *map(mean, first)]
    # An outlier's scores are huge and nearly equal, so they are centred before they are multiplied.
    centred = [value - centre[None] for value, centre in zip(first, gradient[1:], strict=True)]
    hessian = [mean(bend) - gradient[0] ** 2, *(mean(slope * value) for value in centred)]
    hessian += [mean(value + centred[a] * centred[b]) for (a, b), value in second.items()]

    # Without survivors the value is the first term alone, however the others compare.
    alone = jnp.where(spans[:, 2] == 0, family.log_weight(after, *innovation), -jnp.inf)
    value = jnp.where(exact_alpha == 0, alone, peak + jnp.log(total))

    bump = jnp.where(is_zero, 0, share)
    imbalance = jnp.abs((bump * leading((-1.0) ** np.arange(width), low)).sum(0))
    at_end = (index == 0) | (kept + stride[None] > high[None])
    ends = jnp.where(at_end, bump, 0).max(0)
    trusted = (stride == 1) | ((imbalance < _HALVES_AGREE) & (ends < _END_NEGLIGIBLE))
    return jnp.stack([value, *gradient, *hessian, trusted, low, high], 1)
