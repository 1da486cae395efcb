"""The whole search for one series, restarts and nested models included, under a JAX trace."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from inarjax.likelihood.forward_filter import Shape
from inarjax.likelihood.general import General
from inarjax.likelihood.hidden import Hidden
from inarjax.likelihood.kernels import require_parametric
from inarjax.likelihood.packing import lag_groups
from inarjax.likelihood.periodwise import Periodwise
from inarjax.likelihood.sample import Sample
from inarjax.models.general import GeneralModel
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, choose, varying_like
from inarjax.optimize.general import maximise_general_traced
from inarjax.optimize.local_maximum import LocalMaximum
from inarjax.optimize.multistart import summarise
from inarjax.optimize.newton import Flags
from inarjax.optimize.scaling import standardize
from inarjax.optimize.search import Starts, search_all
from inarjax.optimize.space import Space
from inarjax.optimize.starts import Plan, Try, simpler_models


def maximise_traced(model: Model, sample: Sample, most: int | Shape, able: Flags) -> LocalMaximum:
    """For a sample of one series, with fewer than `most` survivors in any transition.

    For INARMA that is the shape of its filter.
    """
    require_parametric(model)
    if isinstance(most, Shape):
        return maximise_general_traced(
            GeneralModel.of(model), Hidden(model, tables=most), sample, able
        )
    if isinstance(model, GeneralModel):
        return maximise_general_traced(model, General(model, sizes=most), sample, able)
    with_offset = sample.offset is not None
    mean_over_scale = jnp.zeros((0, 1))
    solved = {}
    if model.predictor.varies:
        sample, scaling = standardize(True, sample)
        mean_over_scale = scaling.mean_over_scale

    def solve(model: Model, _: Flags = able) -> LocalMaximum:
        if model not in solved:
            solved[model] = search(model)
        return solved[model]

    def search(model: Model) -> LocalMaximum:
        plan = Plan(model, *summarise(model.lags, bool(model.covariates), sample), {}, with_offset)
        for simpler in simpler_models(model, with_offset):
            solve(simpler)  # outside the loop, so that other models can use it too
        tries = [each for stage in (*plan.opening(None), *plan.restarts(solve)) for each in stage]
        objective = Periodwise(model, width=lag_groups(most)[-1], most=most)
        data = sample.for_model(model)

        def made(attempt: Try, best: LocalMaximum, first: LocalMaximum) -> tuple[Flags, Array]:
            wanted, start = attempt(best, first)
            return varying_like((wanted & able, start()))

        def attempt_each(
            index: Array, state: tuple[LocalMaximum, LocalMaximum]
        ) -> tuple[LocalMaximum, LocalMaximum]:
            best, first = state
            wanted, params = lax.switch(index, [partial(made, each) for each in tries], best, first)
            starts = Starts(
                jnp.zeros(1, np.int32), params, best.score, mean_over_scale[: len(model.covariates)]
            )
            found = search_all(Space.of(model), objective, data, starts, wanted)
            best = choose(wanted & found.beats(best), found, best)
            return best, choose(index == 0, best, first)

        blank = varying_like(jax.tree.map(jnp.asarray, LocalMaximum.empty(model.size, 1)), able)
        return lax.fori_loop(0, len(tries), attempt_each, (blank, blank))[0]

    return scaling.restore(model, solve(model)) if model.predictor.varies else solve(model)
