"""The coordinates and linear constraints in which a whole model is searched."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from inarjax.families.charts import EDGE_GAP, Chart, Edge, lower_edge
from inarjax.families.parameter import Values
from inarjax.likelihood.jets import Jet
from inarjax.models.model import Model
from inarjax.numerics.linalg import Matrices, Vectors, identity, transform
from inarjax.runtime.schedule import in_tiles

# A step from afar lands on an edge only to within the rounding of where it came from.
_TOUCHING = 5e-11


@dataclass(frozen=True)
class Space:
    model: Model
    chart: Chart

    @cached_property
    def edges(self) -> tuple[Edge, ...]:
        alphas, _, betas = self.model.split(self.model.names)
        units = np.eye(self.model.size)
        edges = [
            replace(lower_edge(name, tuple(unit), 0), message=f"{name} is 0")
            for name, unit in zip(alphas, units, strict=False)
        ]
        message = f"{' + '.join(alphas)} runs to 1: the series does not look stationary"
        # Any fall in the data is impossible there.
        edges.append(
            Edge(tuple(-units[: len(alphas)].sum(0)), EDGE_GAP - 1, alphas, message, steep=2e-3)
        )
        for edge in self.chart.edges:
            edges.append(replace(edge, normal=(0,) * len(alphas) + edge.normal + (0,) * len(betas)))
        return tuple(edges)

    @cached_property
    def normals(self) -> Float[np.ndarray, "edges k"]:
        return np.array([edge.normal for edge in self.edges], float)

    def slack(self, z: Vectors) -> Float[np.ndarray, "edges n"]:
        """The distance to each edge: exactly 0 where only rounding separates them."""
        bounds = np.array([edge.bound for edge in self.edges])[:, None]
        slack = np.einsum("ek,kn->en", self.normals, z) - bounds
        rounding = 1e-14 * np.einsum("ek,kn->en", np.abs(self.normals), np.abs(z))
        return np.where(slack > rounding, slack, 0)

    def room(self, z: Vectors) -> Float[np.ndarray, "edges n"]:
        """How far one step may go toward each edge."""
        slack = self.slack(z)
        steep = np.array([edge.steep for edge in self.edges])[:, None]
        return np.where(slack > steep, 0.9 * slack, slack)

    def to_params(self, z: Float[Values, "k ..."]) -> Float[Values, "k ..."]:
        alphas, own, slopes = self.model.split(z)
        betas = [slope / self.chart.slope_scale(*own) for slope in slopes]
        return z.__array_namespace__().stack([*alphas, *self.chart.to_params(*own), *betas])

    def from_params(self, params: Vectors) -> Vectors:
        alphas, own, betas = self.model.split(params)
        own = self.chart.from_params(*own)
        return np.stack([*alphas, *own, *(betas * self.chart.slope_scale(*own))])

    def settle(self, z: Vectors) -> Vectors:
        """Put points that rounding left just off an edge exactly on it."""
        for normal, edge in zip(self.normals, self.edges, strict=True):
            axes = np.flatnonzero(normal)
            level = np.einsum("k,kn->n", normal[axes], z[axes])
            if not len(rows := np.flatnonzero(level < edge.bound + _TOUCHING)):
                continue
            if edge.bound < 0:
                z[axes[:, None], rows] *= edge.bound / level[rows]
            else:
                others = np.einsum("k,kn->n", normal[axes[1:]], z[axes[1:, None], rows])
                z[axes[0], rows] = (edge.bound - others) / normal[axes[0]]
        return z

    def jacobian(self, z: Vectors) -> Matrices:
        """d params / d z."""
        if type(self.chart) is Chart:
            return np.broadcast_to(identity(len(z)), (len(z), *z.shape))
        return self._derivatives(z, np.zeros_like(z))[0]

    def pull_back(self, z: Vectors, jet: Jet) -> Jet:
        """A jet in the parameters, rewritten in the coordinates."""
        if type(self.chart) is Chart:
            return jet
        jacobian, curvature = self._derivatives(z, jet.gradient)
        hessian = transform(jacobian.swapaxes(0, 1), jet.hessian) + curvature
        return Jet(jet.value, np.einsum("ijn,in->jn", jacobian, jet.gradient), hessian)

    def _derivatives(self, z: Vectors, gradient: Vectors) -> np.ndarray:
        output = in_tiles(chart_kernel, (self,), 64, z.T, gradient.T)
        return np.ascontiguousarray(np.moveaxis(output, 0, -1))


@partial(jax.jit, static_argnums=0)
def chart_kernel(
    space: Space, z: Float[Array, "rows k"], gradient: Float[Array, "rows k"]
) -> Float[Array, "rows 2 k k"]:
    """The Jacobian of the parameters, and their Hessians weighted by `gradient`."""

    def one(z: Array, gradient: Array) -> Array:
        curvature = jax.jacfwd(jax.jacfwd(lambda z: (gradient * space.to_params(z)).sum()))(z)
        return jnp.stack([jax.jacfwd(space.to_params)(z), curvature])

    return jax.vmap(one)(z, gradient)
