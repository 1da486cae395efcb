"""The link that suits each range: the logit of an interval, the log of a half-line, or none."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, nn

from inarjax.families.parameter import Parameter, Values
from inarjax.numerics.lanes import namespace

_FARTHEST_LOGIT = 30.0  # beyond it a probability would round to 1
_FARTHEST_LOG = 200.0  # beyond it, derivatives through exp would overflow
_INSIDE = 0.02  # of an interval, or from the end of a half-line: where a start is moved to


def link_name(parameter: Parameter) -> str:
    ends = math.isfinite(parameter.lower) + math.isfinite(parameter.upper)
    return ("own values", "log", f"logit in {parameter}")[ends]


def link(parameter: Parameter, value: Values, inside: float = _INSIDE) -> Values:
    """For a start. A value at an end of the range has no link, so it is moved `inside`."""
    xp, lower, upper = namespace(value), parameter.lower, parameter.upper
    if math.isfinite(lower) and math.isfinite(upper):
        share = xp.clip((value - lower) / (upper - lower), inside, 1 - inside)
        return xp.log(share / (1 - share))
    if math.isfinite(lower):
        return xp.log(xp.maximum(value - lower, inside))
    return -xp.log(xp.maximum(upper - value, inside)) if math.isfinite(upper) else value


def inverse_link(parameter: Parameter, eta: Array) -> Array:
    lower, upper = parameter.lower, parameter.upper
    if math.isfinite(lower) and math.isfinite(upper):
        return lower + (upper - lower) * nn.sigmoid(
            jnp.clip(eta, -_FARTHEST_LOGIT, _FARTHEST_LOGIT)
        )
    if math.isfinite(lower):
        return lower + jnp.exp(jnp.clip(eta, -_FARTHEST_LOG, _FARTHEST_LOG))
    if math.isfinite(upper):
        return upper - jnp.exp(-jnp.clip(eta, -_FARTHEST_LOG, _FARTHEST_LOG))
    return eta
