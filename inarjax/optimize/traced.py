"""The whole search for one series, restarts and nested models included, under a JAX trace."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from inarjax.likelihood.objective import Objective
from inarjax.likelihood.packing import general_layout, pack
from inarjax.likelihood.prepared import transitions_of
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, choose
from inarjax.optimize.maximum import summarise
from inarjax.optimize.newton import Flags
from inarjax.optimize.peak import Ending, Peak
from inarjax.optimize.scaling import standardize
from inarjax.optimize.search import Starts, climb_all
from inarjax.optimize.space import Space
from inarjax.optimize.starts import Plan, Try, simpler_models


def maximise_traced(
    model: Model, sample: Sample, weights: Float[Array, "1 time"], most: int, able: Flags
) -> Peak:
    """For a sample of one series, with fewer than `most` survivors in any transition."""
    lean, solved = jnp.zeros((0, 1)), {}
    if model.linked:
        sample, scaling = standardize(True, sample)
        lean = scaling.lean

    def solve(model: Model, _: Flags = able) -> Peak:
        if model not in solved:
            solved[model] = search(model)
        return solved[model]

    def search(model: Model) -> Peak:
        plan = Plan(model, *summarise(model.lags, bool(model.covariates), sample), {})
        tries = [*plan.opening(None)[0], *plan.restarts()]
        for simpler in simpler_models(model, sample.offset is not None):
            solve(simpler)  # outside the loop, so that other models can use it too
            tries.append(partial(plan.from_simpler, simpler, solve))
        layout = general_layout(len(model.lags), most, grouped=False)
        data = pack(layout, transitions_of(model, None, sample, weights), None)
        objective = Objective.for_one_series(model, layout, sample.values.shape[1], most)

        def made(attempt: Try, best: Peak, first: Peak) -> tuple[Flags, Array]:
            wanted, start = attempt(best, first)
            return wanted & able, start()

        def climb(index: Array, state: tuple[Peak, Peak]) -> tuple[Peak, Peak]:
            best, first = state
            wanted, params = lax.switch(index, [partial(made, each) for each in tries], best, first)
            starts = Starts(
                jnp.zeros(1, np.int32), params, best.score, lean[: len(model.covariates)]
            )
            found = climb_all(Space(model), objective, data, starts, wanted)
            wins = wanted & ((found.score > best.to_beat) | (best.ending == Ending.UNTRIED))
            best = choose(wins, found, best)
            return best, choose(index == 0, best, first)

        blank = jax.tree.map(jnp.asarray, Peak.empty(model.size, 1))
        return lax.fori_loop(0, len(tries), climb, (blank, blank))[0]

    return scaling.restore(model, solve(model)) if model.linked else solve(model)
