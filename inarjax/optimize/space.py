"""The coordinates and linear constraints in which a whole model is searched."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.families.base import Family
from inarjax.families.charts import EDGE_GAP, Chart, Edge, lower_edge
from inarjax.likelihood.jets import Derivatives, Jet, differentiate
from inarjax.models.model import Model
from inarjax.numerics import linalg
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, add_up, choose, namespace, possibly, take
from inarjax.numerics.linalg import Matrices, Vectors

Charts = Int[Array, " n"]  # each lane's chart, as an index into the family's
Normals = Float[Array, "edges k n"]

# A step from afar lands on an edge only to within the rounding of where it came from.
_TOUCHING = 5e-11


@cache
def _charts(family: Family, constrained: bool) -> tuple[Chart, ...]:
    return family._charts(constrained)


def _in_own_chart(chart: Charts, options: Sequence[Any]) -> Any:
    chosen = options[-1]
    for index, option in enumerate(options[:-1]):
        chosen = choose(chart == index, option, chosen)
    return chosen


def _own_jets(family: Family, constrained: bool, chart: Array, *z: Array) -> Derivatives:
    """The family's parameters, then what the slopes are multiplied by to give betas."""

    def own(*z: Array) -> list[Array]:
        each = (
            [*c.to_params(*z), 0 * z[0] + 1 / c.slope_scale(*z)]
            for c in _charts(family, constrained)
        )
        return _in_own_chart(chart, list(each))

    return differentiate(own, z)


class Frame(NamedTuple):
    """The parameters at a point. Where they are not its coordinates, their derivatives too."""

    params: Vectors
    jacobian: Matrices | None = None
    slopes: Float[Array, "covariates n"] | None = None
    first: Float[Array, "m+1 m n"] | None = None
    second: Float[Array, "m+1 m m n"] | None = None


@dataclass(frozen=True)
class Space:
    """A model with the parameters at `fixed` held at their starting values."""

    model: Model
    fixed: tuple[int, ...] = ()

    @cached_property
    def _key(self) -> tuple[Family, bool]:
        own = self.model.split(range(self.model.size))[1]
        return self.model.family, any(index in own for index in self.fixed)

    @cached_property
    def charts(self) -> tuple[Chart, ...]:
        return _charts(*self._key)

    @cached_property
    def edges(self) -> tuple[tuple[Edge, ...], ...]:
        """For each chart; made up to the same number with edges that nothing can reach."""
        alphas, _, betas = self.model.split(self.model.names)
        units = np.eye(self.model.size)
        common = [
            replace(lower_edge(name, tuple(unit), 0), message=f"{name} is 0")
            for name, unit in zip(alphas, units, strict=False)
        ]
        message = f"{' + '.join(alphas)} runs to 1: the series does not look stationary"
        # Any fall in the data is impossible there.
        common.append(
            Edge(tuple(-units[: len(alphas)].sum(0)), EDGE_GAP - 1, alphas, message, steep=2e-3)
        )
        most, spare = (
            max(len(chart.edges) for chart in self.charts),
            Edge(tuple(0 * units[0]), -1, (), ""),
        )
        return tuple(
            (
                *common,
                *(
                    replace(e, normal=(0,) * len(alphas) + e.normal + (0,) * len(betas))
                    for e in chart.edges
                ),
                *[spare] * (most - len(chart.edges)),
            )
            for chart in self.charts
        )

    @cached_property
    def _tables(self) -> dict[str, np.ndarray]:
        names = ("normal", "bound", "steep", "flat")
        tables = {n: [[getattr(e, n) for e in own] for own in self.edges] for n in names}
        for field in ("parameters", "idle"):
            tables[field] = [
                [[name in getattr(e, field) for name in self.model.names] for e in own]
                for own in self.edges
            ]
        return {name: np.moveaxis(np.array(each, float), 0, -1) for name, each in tables.items()}

    def of_edges(self, name: str, chart: Charts) -> Float[Array, "edges ... n"]:
        """A field of each lane's edges. For `parameters` and `idle`, 1 for those that it names."""
        table, xp = self._tables[name], namespace(chart)
        if xp is np:
            return take(table, chart)
        found = _in_own_chart(chart, np.split(table, table.shape[-1], -1))
        return xp.broadcast_to(found, (*table.shape[:-1], len(chart)))

    def slack(self, chart: Charts, normals: Normals, z: Vectors) -> Float[Array, "edges n"]:
        """The distance to each edge: exactly 0 where only rounding separates them."""
        slack = linalg.apply(normals, z) - self.of_edges("bound", chart)
        return namespace(z).where(slack > 1e-14 * linalg.apply(abs(normals), abs(z)), slack, 0)

    def room(self, chart: Charts, normals: Normals, z: Vectors) -> Float[Array, "edges n"]:
        """How far one step may go toward each edge."""
        slack = self.slack(chart, normals, z)
        return namespace(z).where(slack > self.of_edges("steep", chart), 0.9 * slack, slack)

    @cached_property
    def walled(self) -> int | None:
        """The chart that has walls, if there is one."""
        return next((index for index, chart in enumerate(self.charts) if chart.walls), None)

    def enter(self, params: Vectors, blocked: Array = False) -> tuple[Charts, Vectors]:
        """The first chart that suits each lane, and its coordinates there."""
        xp, (alphas, own, betas) = namespace(params), self.model.split(params)
        chart, options = xp.full(params.shape[1], len(self.charts) - 1, np.int32), []
        for index, each in reversed(list(enumerate(self.charts))):
            chart = xp.where(each.suits(*own) & (blocked if each.walls else True), index, chart)
            z = each.from_params(*own)
            options.append(xp.concatenate([alphas, xp.stack(z), betas * each.slope_scale(*z)]))
        return chart, _in_own_chart(chart, options[::-1])

    def settle(self, chart: Charts, point: Vectors) -> Vectors:
        """Put points that rounding left just off an edge, or beyond it, exactly on it."""
        xp, z = namespace(point), list(point)
        for edge, charts in self._distinct_edges.items():
            first, *others = axes = np.flatnonzero(edge.normal)
            rest = sum(edge.normal[axis] * z[axis] for axis in others)
            level = edge.normal[first] * z[first] + rest
            if not possibly(near := level < edge.bound + _TOUCHING):
                continue
            if len(charts) < len(self.charts):
                near &= add_up(chart[None] == np.array(charts)[:, None]) > 0
            if others and edge.bound < 0:
                for axis in axes:
                    z[axis] = xp.where(near, z[axis] * (edge.bound / level), z[axis])
            else:
                z[first] = xp.where(near, (edge.bound - rest) / edge.normal[first], z[first])
        return xp.stack(z)

    @cached_property
    def _distinct_edges(self) -> dict[Edge, list[int]]:
        found: dict[Edge, list[int]] = {}
        for index, edges in enumerate(self.edges):
            for edge in filter(lambda edge: any(edge.normal), edges):
                found.setdefault(edge, []).append(index)
        return found

    def frame(self, chart: Charts, z: Vectors) -> Frame:
        curved = [index for index, each in enumerate(self.charts) if type(each) is not Chart]
        if not any(possibly(chart == index) for index in curved):
            return Frame(z)
        xp, (alphas, own, slopes) = namespace(z), self.model.split(z)
        values, by, twice = elementwise(_own_jets, self._key, chart, *own)

        def stack(parts: Sequence[Array]) -> Array:
            return xp.stack([xp.broadcast_to(part, chart.shape) for part in parts])

        axes = range(len(own))
        first = xp.stack(list(map(stack, by)), 1)
        second = xp.stack(
            [xp.stack([stack(twice[min(a, b), max(a, b)]) for b in axes], 1) for a in axes], 1
        )
        params = xp.concatenate([alphas, stack(values[:-1]), slopes * values[-1]])
        columns = xp.concatenate(
            [0 * linalg.outer(alphas, own), first[:-1], linalg.outer(slopes, first[-1])]
        )
        unit = xp.broadcast_to(linalg.identity(len(z)), (len(z), *z.shape))
        before, _, after = (part.swapaxes(0, 1) for part in self.model.split(unit))
        jacobian = xp.concatenate([before, columns, after * values[-1]], 1)
        return Frame(params, jacobian, slopes, first, second)

    def pull_back(self, frame: Frame, jet: Jet) -> Jet:
        """A jet in the parameters, rewritten in the coordinates."""
        if frame.jacobian is None:
            return jet
        xp, (alphas, own, betas) = namespace(frame.params), self.model.split(jet.gradient)
        scale = add_up(betas * frame.slopes)
        bend = add_up(xp.concatenate([own, scale[None]])[:, None, None] * frame.second)
        if len(betas):
            across = linalg.outer(betas, frame.first[-1])  # type: ignore[index]
            right = xp.concatenate([across.swapaxes(0, 1), 0 * linalg.outer(betas, betas)])
            bend = xp.concatenate([xp.concatenate([bend, across]), right], 1)
        transposed, size = frame.jacobian.swapaxes(0, 1), len(alphas)
        bend = xp.pad(bend, ((size, 0), (size, 0), (0, 0)))
        hessian = linalg.transform(transposed, jet.hessian) + bend
        return Jet(jet.value, linalg.apply(transposed, jet.gradient), hessian)

    def jacobian(self, frame: Frame) -> Matrices:
        """d params / d z."""
        if frame.jacobian is not None:
            return frame.jacobian
        size, lanes = frame.params.shape
        return namespace(frame.params).broadcast_to(linalg.identity(size), (size, size, lanes))

    def fixed_normals(self, frame: Frame) -> list[Vectors]:
        rows = (self.jacobian(frame)[index] for index in self.fixed)
        return [row / add_up(abs(row)) for row in rows]
