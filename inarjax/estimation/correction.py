"""Taking the first-order bias off maximum-likelihood estimates."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from inarjax.estimation.covariance import remark
from inarjax.estimation.specification import Specification
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.models.status import Status
from inarjax.numerics import linalg
from inarjax.optimize.optimum import Optimum
from inarjax.theory.bias import bias_parts
from inarjax.theory.kernels import bias_sums
from inarjax.theory.truncation import StateSum, within_reach

_MOST_STATES = 1 << 12
_TOL = 1e-7  # a correction needs few digits, and each costs a longer sum
_SHARES = (1, 2, 4, 8)
# Half of chi-squared's 95% point. A larger step shows that the expansion does not hold.
_MOST_LOST = 1.92


def _unbroken(
    usable: Bool[np.ndarray, "n time"], alpha: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """The share of a transition's effect on later ones that gaps leave: 1 if there are none.

    The effect fades about as alpha does. The second transition stands for all those after it.
    """
    count = usable.sum(1)
    next_one, later = (
        (usable[:, lag:] & usable[:, :-lag]).sum(1) / np.maximum(count - lag, 1) for lag in (1, 2)
    )
    return (1 - alpha) * next_one + alpha * later


def correct_bias(spec: Specification, model: Model, sample: Sample, found: Optimum) -> None:
    """Move the interior estimates, and their covariance with them. `llf` stays the maximum."""
    free = np.flatnonzero([name not in spec.fixed for name in model.names])
    if not (len(free) and len(rows := np.flatnonzero(found.status == Status.OK))):
        return
    sample, peak, size = sample.take(rows), found.params[:, rows], model.size
    total = StateSum.of(bias_sums, model, limit=_MOST_STATES)
    sums = within_reach(total, peak.T, size**2 + 2 * size**3, tol=_TOL)
    own, serial = bias_parts(sums, size, free)
    bias = np.zeros_like(peak)
    bias[free] = (own + serial * _unbroken(sample.usable, peak[0])) / sample.usable.sum(1)
    left = ~(beyond := np.isnan(sums).all(1))
    reason = f"the process reaches counts above {total.limit:,}"
    remark(found, rows[beyond], f"the bias is not corrected: {reason}")
    likelihood = Prepared.of(model, sample)
    for share in _SHARES:
        moved = peak - bias / share
        if not len(tried := np.flatnonzero(left & model.admits(moved))):
            continue
        there = likelihood(tried, moved[:, tried])
        cov, definite = linalg.invert(-there.hessian[np.ix_(free, free)])
        sound = definite & (there.value >= found.llf[rows[tried]] - _MOST_LOST)
        left[done := tried[sound]] = False
        found.params[:, rows[done]] = moved[:, done]
        found.cov[np.ix_(free, free, rows[done])] = cov[..., sound]
        if share > 1:
            remark(found, rows[done], f"1/{share} of the bias is corrected: more would go too far")
    remark(found, rows[left], "the bias is not corrected: its estimate is too large to trust")
