"""A family whose mean follows discounted means of the past counts."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.families.base import Family
from inarjax.families.charts import Chart, box_edges
from inarjax.families.linked import INTERCEPT, LinkedChart, LogLinked, log_linked
from inarjax.families.parameter import Parameter, Values
from inarjax.numerics.lanes import namespace

_LEVELS = ("level", "level2", "level3")
MOST_LEVELS = len(_LEVELS)


class Moving(LogLinked):
    """`base` by its log mean, followed by a weight and a discount for each of `levels`.

    The law itself ignores those two. They act through the shift of the intercept, which
    `models.level` computes from the counts.
    """

    def __init__(self, base: Family, levels: int) -> None:
        super().__init__(base)
        pairs = tuple(
            parameter
            for name in _LEVELS[:levels]
            for parameter in (
                Parameter(f"{name}_weight", 0, includes_lower=True),
                Parameter(f"{name}_discount", 0, 1, includes_lower=True),
            )
        )
        divisible = base._divisible or base._divisible_at_mean
        vars(self).update(parameters=self.parameters + pairs, _divisible=divisible)
        self.levels = levels

    @property
    def law(self) -> Moving:
        """Without the parameters of the levels."""
        return Moving(self.base, 0)

    def parts(self, own: Values) -> tuple[Values, Values, Values]:
        """(the law's parameters, the weights, the discounts), cut along the first axis."""
        size = len(self.base.parameters)
        return own[:size], own[size::2], own[size + 1 :: 2]

    def unlink(self, level: Values, *rest: Values) -> tuple[Values, ...]:
        return self.base._at_mean(*super().unlink(*self.parts((level, *rest))[0]))

    def without_level(self, *base: Values) -> tuple[Values, ...]:
        """The parameters at which this is `base` with the given ones."""
        mean, *rest = self.base._by_mean(*base)
        return namespace(mean).log(mean), *rest, *(0.0, 0.8) * self.levels

    def start(self, mean: Values, variance: Values) -> tuple[Values, ...]:
        return self.without_level(*self.base.start(mean, variance))

    def _charts(self, constrained: bool) -> tuple[Chart, ...]:
        # The constant adds to the levels, so it is searched as it is, and can reach 0.
        constant = replace(self.base.parameters[0], name=INTERCEPT)
        edges = list(box_edges((constant, *self.parameters[1:])))
        _, weights, discounts = self.parts([each.name for each in self.parameters])
        idle = dict(zip(weights, discounts, strict=True))
        for index, edge in enumerate(edges):
            if (name := edge.parameters[0]) in idle:
                edges[index] = replace(edge, message=f"{name} is 0", idle=(idle[name],))
        edges[0] = replace(edges[0], message="the mean has no constant part")
        return (LinkedChart(tuple(edges), Chart(()), -np.inf),)

    def _nested(self) -> tuple[Family, ...]:
        return ()


def as_levels(level: Any) -> int:
    """False, True or a number of levels, as that number."""
    if not (isinstance(level, Integral | np.bool_) and 0 <= int(level) <= MOST_LEVELS):
        raise InputError(f"level must be True, False or up to {MOST_LEVELS} levels, not {level!r}")
    return int(level)


def varying(family: Family, regressors: bool, levels: int) -> Family:
    """The family as a model with these extras holds it."""
    if levels:
        return Moving(log_linked(family).base, levels)
    return log_linked(family) if regressors else family
