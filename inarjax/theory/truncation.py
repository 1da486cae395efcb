"""How many counts the chain needs, chosen from a tolerance on the mass that is lost."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from inarjax.errors import InputError, whole_number
from inarjax.models.innovations import law_of
from inarjax.models.model import Model
from inarjax.models.pure_calls import DEFAULT_MAX_COUNT, concrete, is_traced, validity
from inarjax.numerics.lanes import Array
from inarjax.runtime.progress import waiting
from inarjax.runtime.schedule import Rows, own_settings
from inarjax.theory import pairs
from inarjax.theory.chain import needs_matrices

DEFAULT_TOL = 1e-11
MAX_STATES = 1 << 15
MAX_MATRIX = 1 << 11  # states, where the thinning needs whole matrices
_MAX_MATRIX_PAIRS = 1 << 8  # and with two lags
_DOUBLINGS = (6, 12, 24)
_COMPILED_CELLS, _NUMPY_CELLS = 2048, 16384  # in a chunk that stays in the cache

# (model, size, doublings, row) -> a flat result, lost mass last. A row holds the parameters, then
# any further numbers. Several rows come as columns, and their results go back as rows.
Kernel = Callable[[Model, int, int, Float[Array, "m *batch"]], Float[Array, "*batch outputs"]]


@dataclass(frozen=True)
class StateSum:
    """A sum over the states of a model's chain, to be truncated at some size.

    Attributes:
        model: In one period's own parameters, so without a predictor.
        steps: The number of transitions from a known count, which follows the parameters in a
            row; infinite for a stationary process.
        laws: How many laws the innovations have. The row's parameters give the highest.
        limit: The most counts that are ever chosen.
    """

    kernel: Kernel
    model: Model
    steps: float
    laws: int
    limit: int

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        model: Model,
        steps: float = math.inf,
        laws: int = 1,
        limit: int = MAX_STATES,
    ) -> StateSum:
        lags = pairs.reduced(model.lags)
        if needs_matrices(model.thinning):
            limit = min(limit, MAX_MATRIX if len(lags) == 1 else _MAX_MATRIX_PAIRS)
        return cls(kernel, Model(model.law, lags, thinning=model.thinning), steps, laws, limit)

    @property
    def lags(self) -> int:
        return len(self.model.lags)

    def chunk(self, size: int, cells: int) -> int:
        matrix = needs_matrices(self.model.thinning) * size**2 // 4
        return max(cells // (self.laws * size**self.lags + matrix), 1)

    def terms(self, sizes: Int[np.ndarray, " n"], rows: Float[np.ndarray, "n m"]) -> np.ndarray:
        """Each row's cost, in terms of the sum over states and counts."""
        terms = self.laws * (sizes * 1.0) ** (1 + self.lags)
        products = needs_matrices(self.model.thinning) * terms * sizes / 128
        if self.lags == 2:
            return terms * (1 + pairs.periods_needed(self.model.lags, rows.T[:2]) / 80) + products
        carried = 0 if math.isinf(self.steps) else self.steps * (200 + terms / self.laws / 50)
        return terms + products + carried

    def given_size(self, max_count: int | None) -> int:
        """The number of counts up to `max_count`. A caller may ask for more than is ever chosen."""
        if max_count is None:  # with two lags the cost grows with its cube
            return (DEFAULT_MAX_COUNT + 1) // (4 if self.lags == 2 else 1)
        most = (2 if needs_matrices(self.model.thinning) else 4) * self.limit
        return whole_number(max_count, "max_count", 1, most) + 1


def check_tol(tol: Any) -> float:
    if not (isinstance(tol, Real) and 1e-14 <= float(tol) < 1):
        raise InputError(f"tol must be at least 1e-14 and below 1, not {tol!r}")
    return float(tol)


@partial(jax.jit, static_argnums=(0, 1, 2))
def chain_kernel(
    total: StateSum, size: int, doublings: int, rows: Float[Array, "n m"]
) -> Float[Array, "n outputs"]:
    model = total.model

    def one(row: Array) -> Array:
        with own_settings():
            return total.kernel(model, size, doublings, row) * validity(model, row[: model.size])

    each = pairs.by_forward_mode(one) if total.lags == 2 else one
    return lax.map(each, rows, batch_size=total.chunk(size, _COMPILED_CELLS))


def _run(
    total: StateSum, size: int, doublings: int, rows: np.ndarray
) -> Float[np.ndarray, "n outputs"]:
    """In NumPy: the work is matrix products and long sums, which compiling does not shorten."""
    step = total.chunk(size, _NUMPY_CELLS)
    run = partial(total.kernel, total.model, size, doublings)
    with own_settings(), waiting("Working"):
        parts = np.split(rows, range(step, len(rows), step))
        return np.vstack([run(part.T.squeeze()) for part in parts])


def _first_guess(
    total: StateSum, rows: Float[np.ndarray, "n m"], tol: float
) -> Int[np.ndarray, " n"]:
    """A power of two beyond about eight standard deviations, and the innovations' own tail."""
    model, (thinning, own, further) = total.model, total.model.split(rows.T)
    alphas, law = model.alphas(thinning), law_of(model.law, own)
    alpha, start = alphas.sum(0), further[:1].sum(0)
    (arrivals, spread), depth = law.cumulants[:2], math.log(tol, DEFAULT_TOL)
    with np.errstate(all="ignore"):
        mean = np.clip(arrivals / (1 - alpha), start, start + arrivals * total.steps)
        memory = np.minimum(1 / (1 - alpha**2), total.steps)
        variance = model.thinning.variance(mean, alpha, *thinning[total.lags :]) + spread
        deviation = np.sqrt(variance * memory * depth)
        reach = mean + np.maximum(8 * deviation, 0.6 * depth * (law.high - arrivals)) + 4
    if total.lags == 2:
        reach[pairs.periods_needed(model.lags, alphas) > pairs.MOST_PERIODS / 2] = np.inf
    return 2 ** np.ceil(np.log2(np.fmin(np.maximum(reach, 32), 2.0**40))).astype(np.int64)


def _doublings(alpha: np.ndarray) -> np.ndarray:
    enough = [alpha ** (2.0**count) < 1e-20 for count in _DOUBLINGS[:-1]]
    return np.select(enough, _DOUBLINGS[:-1], _DOUBLINGS[-1])


def grown(
    total: StateSum, rows: Float[np.ndarray, "n m"], tol: float, most_terms: float = math.inf
) -> Iterator[tuple[Rows, int, Float[np.ndarray, "rows outputs"]]]:
    """(rows, size, results) at the first size that loses at most `tol`. Past a limit, nothing."""
    sizes, doublings = _first_guess(total, rows, tol), _doublings(rows[:, 0])
    going, memory = np.ones(len(rows), bool), rows[:, : total.lags].sum(1)
    while (
        going := going & (sizes <= total.limit) & (total.terms(sizes, rows) <= most_terms)
    ).any():
        size = int(sizes[going].min())
        count = int(doublings[going & (sizes == size)].min())
        chosen = np.flatnonzero(going & (sizes == size) & (doublings == count))
        chosen = chosen[np.argsort(memory[chosen])]  # a chunk waits for its slowest row
        results = _run(total, size, count, rows[chosen])
        enough = results[:, -1] <= tol
        going[chosen], sizes[chosen] = ~enough, 2 * size
        if enough.any():
            yield chosen[enough], size, results[enough]


def require_all(total: StateSum, done: Rows, count: int) -> None:
    if len(missing := np.setdiff1d(np.arange(count), done)):
        where = f" (parameter vector {missing[0]})" if count > 1 else ""
        other = ", or its alphas add up too near 1" if total.lags == 2 else ""
        raise InputError(
            f"this process{where} reaches counts above {total.limit:,}, the limit here{other}"
        )


def within_reach(
    total: StateSum,
    rows: Float[np.ndarray, "n m"],
    outputs: int,
    most_terms: float = math.inf,
    tol: float = DEFAULT_TOL,
) -> Float[np.ndarray, "n outputs"]:
    """A kernel's results for a fit, where one series must not stop the rest: NaN past a limit."""
    result = np.full((len(rows), outputs), np.nan)
    for chosen, _, found in grown(total, rows, tol, most_terms):
        result[chosen] = found[:, :-1]
    return result


def evaluate(
    total: StateSum, rows: Float[Array, "n m"], max_count: int | None, tol: float
) -> tuple[Float[Array, "n outputs"], Float[Array, " n"]]:
    """A kernel's results and lost masses, in NumPy unless traced. Where too much is lost, NaN."""
    tol, known = check_tol(tol), concrete(rows)
    size, results = total.given_size(max_count), None
    doublings = _DOUBLINGS[1] if known is None else int(_doublings(known[:, 0]).max())
    with jax.core.eval_context():
        if known is not None and max_count is None:
            parts = list(grown(total, known, tol))
            order = np.concatenate([np.zeros(0, int), *(part[0] for part in parts)])
            require_all(total, order, len(known))
            size = parts[-1][1]
            results = np.concatenate([part[2] for part in parts])[np.argsort(order)]
        elif known is not None and not is_traced(rows):
            results = _run(total, size, doublings, known)
    xp: Any = np
    if results is None or is_traced(rows):
        xp, results = jnp, chain_kernel(total, size, doublings, rows)
    lost = xp.maximum(results[:, -1], 0)
    return results[:, :-1] * xp.where(lost <= tol, 1, np.nan)[:, None], lost


def as_result(values: Array) -> jax.Array:
    """A JAX array, as a pure function returns. `jnp.asarray` might compile a copy."""
    with jax.core.eval_context():
        return values if is_traced(values) else jax.device_put(values)
