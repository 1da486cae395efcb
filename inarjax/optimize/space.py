"""The coordinates and linear constraints in which a whole model is searched."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.families.base import Family
from inarjax.families.charts import EDGE_GAP, Chart, Edge, box_edges
from inarjax.families.parameter import Parameter
from inarjax.likelihood.derivatives import Derivatives, Partials, differentiate
from inarjax.models.model import Model
from inarjax.numerics import linalg
from inarjax.numerics.interpreter import elementwise
from inarjax.numerics.lanes import Array, add_up, choose, namespace, possibly, take
from inarjax.numerics.linalg import Matrices, Vectors

Charts = Int[Array, " n"]  # each lane's chart, as an index into the family's
Normals = Float[Array, "edges k n"]

# A step from afar lands on an edge only to within the rounding of where it came from.
_TOUCHING = 5e-11


def _in_own_chart(chart: Charts, options: Sequence[Any]) -> Any:
    chosen = options[-1]
    for index, option in enumerate(options[:-1]):
        chosen = choose(chart == index, option, chosen)
    return chosen


def _chart_partials(charts: tuple[Chart, ...], chart: Array, *z: Array) -> Partials:
    """The law's parameters, then what the slopes are multiplied by to give betas."""

    def own(*z: Array) -> list[Array]:
        each = ([*c.to_params(*z), 0 * z[0] + 1 / c.slope_scale(*z)] for c in charts)
        return _in_own_chart(chart, list(each))

    return differentiate(own, z)


class Frame(NamedTuple):
    """The parameters at a point. Where they are not its coordinates, their derivatives too."""

    params: Vectors
    jacobian: Matrices | None = None
    slopes: Float[Array, "covariates n"] | None = None
    first: Float[Array, "m+1 m n"] | None = None
    second: Float[Array, "m+1 m m n"] | None = None


def _alpha_edges(names: Sequence[str], idle: tuple[str, ...] = ()) -> tuple[Edge, ...]:
    """Each alpha is 0 or more, and their sum is below 1. `idle` have no effect without them."""
    zero = (
        Edge(tuple(unit), 0, (name,), f"{name} is 0", idle=idle if len(names) == 1 else ())
        for name, unit in zip(names, np.eye(len(names)), strict=True)
    )
    message = f"{' + '.join(names)} runs to 1: the series does not look stationary"
    # With binomial thinning, any fall in the data is impossible there.
    one = Edge((-1.0,) * len(names), EDGE_GAP - 1, tuple(names), message, steep=2e-3)
    return (*zero, one) if names else ()


def _placed(edges: Sequence[Edge], first: int, size: int) -> tuple[Edge, ...]:
    """Edges of the coordinates from `first` on, as edges of all `size`."""
    return tuple(
        replace(e, normal=(0,) * first + e.normal + (0,) * (size - first - len(e.normal)))
        for e in edges
    )


@dataclass(frozen=True)
class Space:
    """Named parameters, of which a run in the middle is searched in one of several charts.

    Attributes:
        charted: Where that run starts and ends. For a model it holds the law's parameters.
        before, after: The edges of the parameters on either side of it.
        fixed: The parameters that are held at their starting values.
        covariates: How many of the last parameters are their coefficients.
        law: The family that says where a search has diverged.
        linked: Other parameters on a link's scale, which may run to infinity as betas can.
    """

    names: tuple[str, ...]
    charted: tuple[int, int]
    charts: tuple[Chart, ...]
    before: tuple[Edge, ...] = ()
    after: tuple[Edge, ...] = ()
    fixed: tuple[int, ...] = ()
    covariates: int = 0
    law: Family | None = None
    linked: tuple[int, ...] = ()

    @staticmethod
    @lru_cache(maxsize=256)
    def of(model: Model, fixed: tuple[int, ...] = ()) -> Space:
        own = model.split(range(model.size))[1]
        others = model.thinning.parameters
        alphas = _alpha_edges(model.alphas(model.names), tuple(each.name for each in others))
        alphas = alphas[:-1] if model.may_grow else alphas
        return Space(
            model.names,
            (own.start, own.stop),
            model.law._charts(constrained=any(index in own for index in fixed)),
            (*alphas, *_placed(box_edges(others), len(model.lags), model.intercept)),
            model.predictor.edges(),
            fixed,
            len(model.covariates),
            model.law,
        )

    @classmethod
    def box(
        cls, alphas: Sequence[str], others: tuple[Parameter, ...], fixed: tuple[int, ...] = ()
    ) -> Space:
        """For alphas and further parameters that have no constraint but their ranges."""
        names = (*alphas, *(each.name for each in others))
        chart = Chart(box_edges(others))
        return cls(names, (len(alphas), len(names)), (chart,), _alpha_edges(alphas), (), fixed)

    @property
    def size(self) -> int:
        return len(self.names)

    def split(self, params: Array) -> tuple[Array, Array, Array]:
        """Before, in and after the charted run."""
        first, last = self.charted
        return params[:first], params[first:last], params[last:]

    def betas(self, params: Array) -> Array:
        return params[self.size - self.covariates :]

    @property
    def unbounded(self) -> Bool[np.ndarray, "k 1"]:
        """The betas, and the `linked` parameters."""
        place = np.arange(self.size)[:, None]
        return (place >= self.size - self.covariates) | np.isin(place, self.linked)

    def diverged(self, params: Vectors) -> Bool[Array, " n"]:
        if self.law is None:
            return np.zeros(params.shape[1], bool)
        return self.law._diverged(*self.split(params)[1])

    @cached_property
    def edges(self) -> tuple[tuple[Edge, ...], ...]:
        """For each chart; made up to the same number with edges that nothing can reach."""
        (first, last), size = self.charted, self.size
        most = max(len(chart.edges) for chart in self.charts)
        most = max(most, not (self.before or self.after))  # the steps need one at least
        spare = Edge((0,) * size, -1, (), "")
        return tuple(
            (
                *_placed(self.before, 0, size),
                *_placed(chart.edges, first, size),
                *_placed(self.after, last, size),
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
                [[name in getattr(e, field) for name in self.names] for e in own]
                for own in self.edges
            ]
        return {name: np.moveaxis(np.array(each, float), 0, -1) for name, each in tables.items()}

    def of_edges(self, name: str, chart: Charts) -> Float[Array, "edges ... n"]:
        """A field of each lane's edges. For `parameters` and `idle`, 1 for those that it names."""
        table = self._tables[name]
        xp = namespace(chart)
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
    def discontinuous(self) -> int | None:
        """The chart that has discontinuities, if there is one."""
        return next(
            (index for index, chart in enumerate(self.charts) if chart.discontinuities), None
        )

    def enter(self, params: Vectors, blocked: Array = False) -> tuple[Charts, Vectors]:
        """The first chart that suits each lane, and its coordinates there."""
        xp = namespace(params)
        alphas, own, betas = self.split(params)
        chart = xp.full(params.shape[1], len(self.charts) - 1, np.int32)
        options = []
        for index, each in reversed(list(enumerate(self.charts))):
            chart = xp.where(
                each.suits(*own) & (blocked if each.discontinuities else True), index, chart
            )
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
        xp = namespace(z)
        alphas, own, slopes = self.split(z)
        values, by, twice = elementwise(_chart_partials, (self.charts,), chart, *own)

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
        before, _, after = (part.swapaxes(0, 1) for part in self.split(unit))
        jacobian = xp.concatenate([before, columns, after * values[-1]], 1)
        return Frame(params, jacobian, slopes, first, second)

    def pull_back(self, frame: Frame, derivatives: Derivatives) -> Derivatives:
        """A derivatives in the parameters, rewritten in the coordinates."""
        if frame.jacobian is None:
            return derivatives
        xp = namespace(frame.params)
        alphas, own, betas = self.split(derivatives.gradient)
        scale = add_up(betas * frame.slopes)
        bend = add_up(xp.concatenate([own, scale[None]])[:, None, None] * frame.second)
        if len(betas):
            across = linalg.outer(betas, frame.first[-1])  # type: ignore[index]
            right = xp.concatenate([across.swapaxes(0, 1), 0 * linalg.outer(betas, betas)])
            bend = xp.concatenate([xp.concatenate([bend, across]), right], 1)
        transposed = frame.jacobian.swapaxes(0, 1)
        size = len(alphas)
        bend = xp.pad(bend, ((size, 0), (size, 0), (0, 0)))
        hessian = linalg.transform(transposed, derivatives.hessian) + bend
        return Derivatives(
            derivatives.value, linalg.apply(transposed, derivatives.gradient), hessian
        )

    def jacobian(self, frame: Frame) -> Matrices:
        """d params / d z."""
        if frame.jacobian is not None:
            return frame.jacobian
        size, lanes = frame.params.shape
        return namespace(frame.params).broadcast_to(linalg.identity(size), (size, size, lanes))

    def fixed_normals(self, frame: Frame) -> list[Vectors]:
        rows = (self.jacobian(frame)[index] for index in self.fixed)
        return [row / add_up(abs(row)) for row in rows]
