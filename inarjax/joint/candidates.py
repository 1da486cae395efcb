"""Choosing a pooled fit by its evidence: the family, and whether the constants are tied.

Beside a level, a series' mean has a constant part. The constants are

- tied, if their spread is held at its least, so that the levels must tell the series apart;
- untied, if the evidence chooses their spread;
- their own, if each is drawn toward a share of its series' mean count, not toward the others.

Tied ones are searched first. If untied ones then prove better, the result has their own: drawing
them to the panel's would cut the stock of the few large items, which matter most.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from inarjax.joint.map_reduce import MapReduce, summed
from inarjax.joint.pilot import outlying_constants, pilot_sample, start_from, widened
from inarjax.joint.pooling import Pooled, pool
from inarjax.joint.roles import Roles
from inarjax.joint.starts import start_for, steady_start
from inarjax.models.model import Model

# These change a result.
_DECISIVE = 3.0  # a sample's gain in evidence, which chance gives less than once in a hundred
_EXPLOSIVE = 1.1  # a sum of the levels' weights. Those of a drifting panel are within 0.05 of 1.


class Choice(NamedTuple):
    model: Model
    fit: Pooled


def _challenged(
    best: Choice | None, model: Model, roles: Roles, blocks: MapReduce, rough: bool
) -> tuple[Choice | None, Pooled | None]:
    """The better of the `best` so far and a fit with these roles; and that fit."""
    if best is None:
        fit = pool(model, roles, blocks, partial(start_for, model, model), rough=rough)
        return fit and Choice(model, fit), fit
    start = partial(start_for, model, best.model)
    fit = pool(model, roles, best.fit.blocks, start, best.fit.prior, best.fit.evidence, rough=rough)
    price: float = model.size - best.model.size  # as in AIC
    if rough:
        price += _DECISIVE
    if fit and fit.evidence - price > best.fit.evidence:
        return Choice(model, fit), fit
    return best, fit


def _with_own_constants(best: Choice, rough: bool) -> Choice:
    model, fit = best
    roles = fit.prior.roles.with_own(model.intercept)
    own = pool(model, roles, fit.blocks, partial(start_for, model, model), fit.prior, rough=rough)
    return Choice(model, own or fit)


def _compared(
    candidates: Mapping[Model, Roles], blocks: MapReduce, rough: bool = False
) -> Choice | None:
    """The first model settles whether the constants are tied, and the others follow it."""
    (first, roles), *others = candidates.items()
    best, fit = _challenged(None, first, roles, blocks, rough)
    if fit and fit.held_back:
        best, _ = _challenged(best, first, roles.untied, blocks, rough)
    untied = best is not None and best.fit.prior.roles != roles
    for model, roles in others:
        best, _ = _challenged(best, model, roles.untied if untied else roles, blocks, rough)
    if best is not None and best.fit.prior.roles != candidates[best.model]:
        return _with_own_constants(best, rough)
    return best


def _from_a_pilot(
    model: Model, roles: Roles, blocks: MapReduce, sample: MapReduce
) -> Choice | None:
    """One search of the whole panel in place of three, if a sample shows untied constants.

    None also if a constant is outlying. It can then have a second, higher mode farther out, which
    only the search for untied constants leads to.
    """
    pilot = _compared({model: roles}, sample, rough=True)
    if pilot is None or not pilot.fit.prior.roles.field("own").any():
        return None
    prior = pilot.fit.prior
    fit = pool(model, prior.roles, blocks, partial(start_from, prior, model), widened(prior))
    if fit is None or summed(fit.blocks, partial(outlying_constants, fit.prior)):
        return None
    return Choice(model, fit)


def _with_the_season_first(best: Choice) -> Choice:
    """A level with a weight far above 1 can mimic the rise of a sharp season, and then overshoots.

    So there the season is also fitted without levels, and the search goes on from that.
    """
    model, fit = best
    roles, names = fit.prior.roles, model.predictor.weight_names
    weight = sum(fit.prior.values[model.names.index(name)] for name in names)
    if weight < _EXPLOSIVE or not len(roles.seasonal):
        return best
    first = pool(model, roles.held_low(names), fit.blocks, partial(steady_start, model))
    if first is None:
        return best
    start = partial(start_for, model, model)
    other = pool(model, roles, first.blocks, start, first.prior)
    return Choice(model, other) if other and other.evidence > fit.evidence else best


def best_pooled(
    candidates: Mapping[Model, Roles], blocks: MapReduce, series: int, counts: int
) -> Choice | None:
    """None if no start gives every series a positive probability."""
    (model, roles), *others = candidates.items()
    may_untie = roles.untied != roles
    sample = pilot_sample(blocks, series, counts) if may_untie and not others else None
    piloted = sample and _from_a_pilot(model, roles, blocks, sample)
    best = piloted or _compared(candidates, blocks)
    return best and _with_the_season_first(best)
