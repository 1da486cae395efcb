"""`forecast_pmf`: the probabilities of the next counts, as a pure function.

It carries the joint law of the last few unknown counts: as many as a later lag reaches, or all of
them if the parameters follow the counts. Each step multiplies that by the law of the next count,
and sums out the oldest, as in the Chapman-Kolmogorov equation.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from inarjax.errors import InputError, whole_number
from inarjax.families import FamilyLike
from inarjax.models.general import GeneralModel, State
from inarjax.models.pure_calls import DEFAULT_MAX_COUNT, concrete, in_float64, validity
from inarjax.predictors import Predictor
from inarjax.theory.loglik import Observations, conditioned_on, is_count, over_batch
from inarjax.theory.next_count import next_pmfs
from inarjax.theory.sizes import MAX_LENGTH
from inarjax.thinnings import ThinningLike

_LOST = 1e-6  # the probability that an earlier count may lie beyond the table
_MOST_CELLS = 1 << 24  # in a step
_SPARE_CELLS = 1 << 20  # so many cost little, and are spent on a table beyond `max_count`
_ROOM = 4  # times `max_count`, at most

Law = tuple[Float[Array, " paths"], State]


def _carried(model: GeneralModel, steps: int) -> int:
    """How many of the unknown counts matter at once."""
    return steps - 1 if model.remembers else max((n for n in model.lags if n < steps), default=0)


def _size(model: GeneralModel, steps: int, wanted: int) -> int:
    carried = _carried(model, steps)
    convolves = len(model.lags) > 1 or (model.lags and model.remembers)
    power = max(carried + 1 + bool(convolves), 2 * bool(model.lags), 1)
    if wanted**power > _MOST_CELLS:
        raise InputError(
            f"forecast_pmf is not supported for h = {steps} of this model with max_count = "
            f"{wanted - 1}, as it carries {carried} count(s) at once: lower max_count to "
            f"{int(_MOST_CELLS ** (1 / power)) - 1} or h, or use sample_path or Fit.forecast"
        )
    spare = min(int(_SPARE_CELLS ** (1 / power)), max(_ROOM * wanted, DEFAULT_MAX_COUNT + 1))
    return max(wanted, spare) if carried else wanted


@partial(jax.jit, static_argnums=(0, 1, 2))
def _pmfs(
    model: GeneralModel, size: int, steps: int, params: Array, x: Array, exog: Array, offset: Array
) -> Float[Array, "steps size"]:
    """The last `steps` periods of the series are those to forecast."""
    origin, carried = len(x) - steps, _carried(model, steps)
    # Row j holds the count j + 1 periods ago, on each path.
    recent = np.indices((size,) * carried).reshape(carried, size**carried)[::-1]
    state = model.filtered(params, x[:origin], exog[:origin], offset[:origin])[0]
    paths = recent.shape[1]

    def advance(law: Law, inputs: tuple[Any, Array, Array]) -> tuple[Law, Array]:
        weights, states = law
        step, period = inputs[0], inputs[1:]
        before = jnp.zeros((paths, len(model.lags)))
        for place, lag in enumerate(model.lags):
            unknown = recent[lag - 1] if lag <= carried else 0
            before = before.at[:, place].set(jnp.where(step < lag, x[origin + step - lag], unknown))
        if model.remembers:
            local = jax.vmap(lambda state: model.local(params, state, *period))(states)
            sound = model.allows(local.T)  # it need not be, on a path that cannot occur
            local = jnp.where(sound[:, None], local, lax.stop_gradient(local[weights.argmax()]))
            pmfs = jax.vmap(partial(next_pmfs, model, size))(local, before[:, None])[:, 0]
        else:
            local = model.local(params, state, *period)
            sound, pmfs = model.allows(local), next_pmfs(model, size, local, before)
        joint = (weights * sound)[:, None] * pmfs
        pmf = joint.sum(0) * jnp.where((weights * sound).sum() > 1 - _LOST, 1, np.nan)
        if not carried:
            return law, pmf
        if model.remembers:  # until the last step, the oldest count of every path is still 0
            parents = jax.tree.map(lambda each: each[np.arange(paths) // size], states)
            update = jax.vmap(lambda state, count: model.updated(params, state, *period, count))
            states = update(parents, recent[0] * 1.0)
        return (joint.reshape(size, -1).sum(0), states), pmf

    states = jax.tree.map(lambda each: jnp.broadcast_to(each, (paths, *each.shape)), state)
    start = jnp.zeros(paths).at[0].set(1), states
    pmfs = lax.scan(advance, start, (np.arange(steps), exog[origin:], offset[origin:]))[1]
    known = ~jnp.isnan(x[conditioned_on(model, origin, steps)]).any() & is_count(x).all()
    return pmfs * (validity(model, params) * jnp.where(known, 1, np.nan))


@in_float64(core=2)
def forecast_pmf(
    family: FamilyLike,
    params: Float[ArrayLike, "*#batch k"],
    x: Float[ArrayLike, "*#batch time"],
    *,
    h: int = 1,
    max_count: int = DEFAULT_MAX_COUNT,
    lags: int | Sequence[int] = 1,
    thinning: ThinningLike = "binomial",
    exog: Float[ArrayLike, "*#batch periods covariates"] | None = None,
    exposure: Float[ArrayLike, "*#batch periods"] | None = None,
    level: bool | int = False,
    vary: Mapping[str, Any] | None = None,
    predictor: Predictor | None = None,
) -> Float[Array, "*batch h max_count+1"]:
    """The probabilities of 0, ..., `max_count` in each of the `h` periods after `x`.

    They are exact. The function is pure, so it works under `jit`, `vmap` and `grad`. Earlier steps
    are summed over a table that is larger than `max_count` where that costs little. If a count
    passes it with a probability above 1e-6, that is an `InputError`, or NaN where traced.

    The cost is about `max_count` to the power of the counts that matter at once, plus two. With
    several lags, a level or `Ingarch`, only a few steps are in reach: `sample_path` has no limit.

    Args:
        family: A name or a `Family`. The pmf that adds up to 1 is used, whatever the normaliser.
        params: As in `loglik`.
        x: The counts so far. Those at the lags must not be missing.
        h: The number of periods ahead.
        max_count: The largest count to give a probability for.
        lags: As in `loglik`.
        thinning: Likewise.
        exog: The covariates in the periods of `x` and the `h` after. Unless the parameters follow
            the counts, the last `h` are enough.
        exposure: Likewise.
        level: As in `loglik`.
        vary: Likewise.
        predictor: Likewise.

    >>> forecast_pmf("poisson", [0.5, 1.0], [3, 1], h=2, max_count=2).round(4)
    array([[0.1839, 0.3679, 0.2759],
           [0.1673, 0.3068, 0.2719]])
    """
    steps = whole_number(h, "h", 1, MAX_LENGTH)
    wanted = whole_number(max_count, "max_count", 0) + 1
    given = Observations(x, lags, exog, exposure, None, level, thinning, vary, predictor)
    model, *arrays = given.continued(family, params, steps)
    size = _size(model, steps, wanted)
    result = over_batch(partial(_pmfs, model, size, steps), arrays, 1)[..., :wanted]
    if (known := concrete(result)) is not None and np.isnan(known).any():
        step = int(np.isnan(known).any(-1).reshape(-1, steps).any(0).argmax()) + 1
        cause = f"an earlier count may pass {size - 1}, so raise max_count; or " * (step > 1)
        raise InputError(
            f"step {step} has no probabilities: {cause}a covariate is missing, or the predictor "
            "leaves a parameter's range"
        )
    return result
