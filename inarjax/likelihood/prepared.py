"""A sample's log-likelihood, ready to be evaluated from the host: in NumPy, or by a program."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from inarjax.likelihood import by_transition, fast_paths, periodwise
from inarjax.likelihood.derivatives import Derivatives
from inarjax.likelihood.general import General, table_sizes
from inarjax.likelihood.hidden import Hidden, Tables, needs_filter
from inarjax.likelihood.kernels import require_parametric
from inarjax.likelihood.objective import LogLikelihood
from inarjax.likelihood.packing import Packed
from inarjax.likelihood.periodwise import Kernel, Periodwise
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, put, stacked, take, unstacked
from inarjax.numerics.linalg import Vectors
from inarjax.runtime import checks
from inarjax.runtime.padding import padded
from inarjax.runtime.programs import signature
from inarjax.runtime.schedule import Rows, check_for_interrupt

# These change only speed.
_TILES_IN_A_CALL = 16  # enough to hide the call's cost, and few enough that Ctrl-C is heard
_FEW_FAILURES = 8  # series of a block, which NumPy takes in about the time of a call
_CHECKED = 4  # of a program's first results


@dataclass(frozen=True)
class Prepared:
    """An objective with its data, in NumPy."""

    objective: LogLikelihood
    data: Sample | Packed

    @staticmethod
    def of(
        model: Model, sample: Sample, score_products: bool = False, compiled: bool = True
    ) -> Prepared:
        """It is `compiled` only if the job is large enough, too."""
        require_parametric(model)
        if needs_filter(model, sample):
            sample = jax.device_get(sample)
            return Prepared(Hidden(model, score_products, tables=Tables.of(model, sample)), sample)
        if not fast_paths.is_tuned(model):
            sample = jax.device_get(sample)
            return Prepared(
                General(model, score_products, sizes=table_sizes(model, sample)), sample
            )
        path = by_transition if fast_paths.by_transition(model) else periodwise
        if not (compiled and fast_paths.compiles(model)):
            return Prepared(*path.for_numpy(model, jax.device_get(sample), score_products))
        objective, data, terms, sizes = path.for_program(model, sample, score_products)
        return Compiled(objective, data, terms, sizes, sample)

    def for_model(self, model: Model) -> Prepared:
        """For another family on the same transitions."""
        return replace(self, objective=replace(self.objective, model=model))

    def with_score_products(self, wanted: bool) -> Prepared:
        """For one that was prepared with them."""
        return replace(self, objective=replace(self.objective, score_products=wanted))

    def __call__(self, series: Rows, params: Vectors) -> Derivatives:
        with np.errstate(all="ignore"):
            return self.objective(self.data, series, params, np.ones(len(series), bool))


def evaluate_in_tiles(
    objective: LogLikelihood,
    data: Any,
    series: Int[Array, " n"],
    params: Vectors,
    count: Int[Array, ""],
) -> Float[Array, "1+k+k*k n"]:
    """The derivatives of the first `count` lanes."""
    lanes = objective.lanes

    def add_tile(index: Array, results: Array) -> Array:
        first = index * lanes
        rows, own = (lax.dynamic_slice_in_dim(each, first, lanes, -1) for each in (series, params))
        derivatives = objective(data, rows, own, first + np.arange(lanes) < count)
        return lax.dynamic_update_slice_in_dim(results, stacked(derivatives), first, 1)

    results = jnp.zeros((1 + len(params) + len(params) ** 2, len(series)))
    return lax.fori_loop(np.int32(0), -(-count // lanes), add_tile, results)


def spread_over(values: Float[np.ndarray, " n"]) -> Rows:
    """The places of a few values to check, from the least to the largest or a NaN.

    A log-likelihood falls with the size of the counts, so they are likely to cover every kernel.
    """
    ranks = np.linspace(0, len(values) - 1, min(len(values), _CHECKED)).astype(int)
    return values.argsort()[ranks]


@dataclass(frozen=True)
class Compiled(Prepared):
    """With its data on the device. Only each series' sums come back.

    Attributes:
        terms: About how many one evaluation of a series takes.
        sizes: Series of like size go together, as a kernel's loop runs as long as any lane needs.
        sample: What the data were made from, for NumPy.
    """

    terms: float
    sizes: Float[np.ndarray, " series"]
    sample: Sample

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """As when Dask moves it. JAX's own arrays would come back in single precision."""
        data, sample = jax.device_get((self.data, self.sample))
        return Compiled, (self.objective, data, self.terms, self.sizes, sample)

    def in_numpy(self, series: Rows) -> Prepared:
        """For just these series, which are numbered anew."""
        sample = jax.device_get(self.sample).take(series)
        objective = self.objective
        return Prepared.of(objective.model, sample, objective.score_products, compiled=False)

    def by_numpy(self, series: Rows, params: Vectors) -> Derivatives:
        """What a call should give, found with no program."""
        return self.in_numpy(series)(np.arange(len(series)), params)

    def _with(self, **changes: Any) -> Compiled:
        return replace(self, objective=replace(self.objective, **changes))

    @property
    def _has_recurrence(self) -> bool:
        objective = self.objective
        return isinstance(objective, Periodwise) and fast_paths.has_recurrence(objective.model)

    def for_whole_search(self) -> Compiled | None:
        """For a program that takes Newton's steps too; None if those are better taken in NumPy."""
        if not isinstance(self.data, Sample):
            return self
        if not fast_paths.compiles_search(self.objective.model, self.data.values.shape[1]):
            return None
        kernel = Kernel.BOTH if self._has_recurrence else Kernel.GENERAL
        return self._with(kernel=kernel, lanes=periodwise.LANES)

    def __call__(self, series: Rows, params: Vectors) -> Derivatives:
        if not self._has_recurrence:
            return self._checked(series, params)
        recurrence = self._with(kernel=Kernel.RECURRENCE, most=np.inf)  # it has no use for a bound
        found = recurrence._checked(series, params, may_fail=True)
        if len(lanes := np.flatnonzero(np.isnan(found.value))):
            # The general kernel is a second program, which a few series would not repay.
            general = self.by_numpy if len(lanes) <= _FEW_FAILURES else self._checked
            put(found, lanes, general(series[lanes], params[:, lanes]))
        return found

    def _checked(self, series: Rows, params: Vectors, may_fail: bool = False) -> Derivatives:
        """By the program, unless NumPy contradicts it. If it `may_fail`, NaN is no answer."""

        def agrees() -> bool:
            lanes = answered[spread_over(found.value[answered])]
            return bool(
                take(found, lanes).close_to(self.by_numpy(series[lanes], params[:, lanes])).all()
            )

        if checks.trusted():
            found = self._by_program(series, params)
            answered = np.flatnonzero(~(np.isnan(found.value) & may_fail))
            use = self.objective, signature(self.data)
            if not len(answered) or checks.confirmed(use, agrees):
                return found
        return self.by_numpy(series, params)

    def _by_program(self, series: Rows, params: Vectors) -> Derivatives:
        def rehearse() -> None:
            """NumPy's first evaluation traces the model, which is most of what a check costs."""
            self.by_numpy(series[:1], params[:, :1])

        objective = self.objective
        program = objective.program(evaluate_in_tiles)
        size = objective.lanes * max(_TILES_IN_A_CALL // objective.scale, 1)
        order = self.sizes[series].argsort(kind="stable")
        results = np.empty((1 + len(params) + len(params) ** 2, len(series)))
        for first in range(0, len(series), size):
            check_for_interrupt()
            lanes = order[first : first + size]
            filled = padded(lanes, {0: size}, "last")
            given = self.data, series[filled].astype(np.int32), params[:, filled]
            found = program(objective, *given, np.int32(len(lanes)), meanwhile=rehearse)
            results[:, lanes] = np.asarray(found)[:, : len(lanes)]
        return unstacked(results, Derivatives(params[0], params, np.eye(len(params))[..., None]))
