"""Choosing a pooled fit by its evidence: the family, and whether the constants are tied."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from inarjax.joint.map_reduce import MapReduce
from inarjax.joint.pilot import outlying_constants, pilot_sample, start_from, widened
from inarjax.joint.pooling import Pooled, pool
from inarjax.joint.roles import Roles
from inarjax.joint.starts import start_for
from inarjax.models.model import Model

Choice = tuple[Model, Pooled] | None

_DECISIVE = 3.0  # a sample's gain in evidence, which chance gives less than once in a hundred


def _compared(candidates: Mapping[Model, Roles], blocks: MapReduce, rough: bool = False) -> Choice:
    first = chosen = next(iter(candidates))
    best: Pooled | None = None
    search, tied = partial(pool, rough=rough), True
    for model, roles in candidates.items():
        for each in (roles, roles.untied)[not tied :]:
            start = partial(start_for, model, chosen)
            if best is None:
                found = search(model, each, blocks, start)
            else:
                found = search(model, each, best.blocks, start, best.prior, best.evidence)
            price = model.size - chosen.size + rough * _DECISIVE
            if found and (best is None or found.evidence - price > best.evidence):
                best, chosen, tied = found, model, each == roles
            if not (found and found.held_back and model == first):
                break
    if best is not None and not tied:
        # The series keep levels of their own. Drawing those to the panel's would cut the stock
        # of the few large items, which matter most.
        own, start = best.prior.roles.with_own(chosen.intercept), partial(start_for, chosen, chosen)
        best = search(chosen, own, best.blocks, start, best.prior) or best
    return best and (chosen, best)


def best_pooled(
    candidates: Mapping[Model, Roles], blocks: MapReduce, series: int, counts: int
) -> Choice:
    """None if no start gives every series a positive probability.

    Untied constants take three searches, of which two only show that they are needed. In a large
    panel a sample can show that, and give the third its start. But an outlying constant can have
    a second, higher mode farther out, which only the search for untied constants leads to.
    """
    (model, roles), *others = candidates.items()
    if roles.untied != roles and not others and (sample := pilot_sample(blocks, series, counts)):
        pilot = _compared(candidates, sample, rough=True)
        if pilot and (prior := pilot[1].prior).roles.field("own").any():
            start = partial(start_from, prior, model)
            found = pool(model, prior.roles, blocks, start, widened(prior))
            if found and not found.blocks.each(partial(outlying_constants, found.prior))[1]:
                return model, found
    return _compared(candidates, blocks)
