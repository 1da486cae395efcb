"""How many counts the chain needs, chosen from a tolerance on the mass that is lost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from inarjax.errors import InputError, whole_number
from inarjax.families.base import Family
from inarjax.models.innovations import law_of
from inarjax.models.model import Model
from inarjax.models.pure_calls import DEFAULT_MAX_COUNT, concrete, is_traced, validity
from inarjax.runtime.schedule import Rows, in_chunks

DEFAULT_TOL = 1e-11
MAX_STATES = 1 << 15
_DOUBLINGS = (6, 12, 24)

# (family, size, doublings, parameters then any further numbers) -> a flat result, lost mass last
Kernel = Callable[[Family, int, int, Array], Array]


def check_tol(tol: Any) -> float:
    if not (isinstance(tol, Real) and 1e-14 <= float(tol) < 1):
        raise InputError(f"tol must be at least 1e-14 and below 1, not {tol!r}")
    return float(tol)


def given_size(max_count: int | None, limit: int = MAX_STATES) -> int:
    """The number of counts up to `max_count`. A caller may ask for more than is ever chosen."""
    bound = DEFAULT_MAX_COUNT if max_count is None else max_count
    return whole_number(bound, "max_count", 1, 4 * limit) + 1


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def chain_kernel(
    kernel: Kernel, family: Family, size: int, doublings: int, rows: Float[Array, "n m"]
) -> Float[Array, "n outputs"]:
    model = Model(family)

    def one(row: Array) -> Array:
        return kernel(family, size, doublings, row) * validity(model, row[: model.size])

    return lax.map(one, rows, batch_size=_chunk(size))


def _chunk(size: int) -> int:
    return max(2048 // size, 1)


def _first_guess(family: Family, rows: Float[np.ndarray, "n m"]) -> np.ndarray:
    alpha, extra = rows[:, 0], rows[:, 1 + len(family.parameters) :].max(1, initial=0)
    law = law_of(family, rows[:, 1 : 1 + len(family.parameters)].T)
    arrivals, spread = law.cumulants[:2]
    level = np.maximum(arrivals / (1 - alpha), extra)
    deviation = np.sqrt((alpha * (1 - alpha) * level + spread) / (1 - alpha**2))
    reach = level + np.maximum(8 * deviation, 0.6 * (law.high - arrivals)) + 4
    return 2 ** np.ceil(np.log2(np.clip(reach, 32, 2.0**40))).astype(np.int64)


def _doublings(alpha: np.ndarray) -> np.ndarray:
    enough = [alpha ** (2.0**count) < 1e-20 for count in _DOUBLINGS[:-1]]
    return np.select(enough, _DOUBLINGS[:-1], _DOUBLINGS[-1])


def grown(
    kernel: Kernel,
    family: Family,
    rows: Float[np.ndarray, "n m"],
    tol: float,
    limit: int = MAX_STATES,
) -> Iterator[tuple[Rows, int, Float[np.ndarray, "rows outputs"]]]:
    """(rows, size, results) at the first size that loses at most `tol`. Past `limit`, nothing."""
    sizes, doublings = _first_guess(family, rows), _doublings(rows[:, 0])
    while (size := int(sizes.min())) <= limit:
        count = int(doublings[sizes == size].min())
        chosen = np.flatnonzero((sizes == size) & (doublings == count))
        run = partial(chain_kernel, kernel, family, size, count)
        results = in_chunks(run, _chunk(size), rows[chosen])
        enough = results[:, -1] <= tol
        sizes[chosen] = np.where(enough, 1 << 50, 2 * size)
        if enough.any():
            yield chosen[enough], size, results[enough]


def require_all(done: Rows, count: int, limit: int = MAX_STATES) -> None:
    if len(missing := np.setdiff1d(np.arange(count), done)):
        where = f" (parameter vector {missing[0]})" if count > 1 else ""
        raise InputError(f"this process{where} reaches counts above {limit:,}, the limit here")


def evaluate(
    kernel: Kernel,
    family: Family,
    rows: Float[Any, "n m"],
    max_count: int | None,
    tol: float,
    limit: int = MAX_STATES,
) -> tuple[Float[Array, "n outputs"], Float[Array, " n"]]:
    """A kernel's results and lost masses, for traced rows too. Where too much is lost, NaN."""
    tol, known = check_tol(tol), concrete(rows)
    size = given_size(max_count, limit)
    doublings = _DOUBLINGS[1] if known is None else int(_doublings(known[:, 0]).max())
    if known is not None and max_count is None:
        with jax.core.eval_context():
            parts = list(grown(kernel, family, known, tol, limit))
        order = np.concatenate([np.zeros(0, int), *(part[0] for part in parts)])
        require_all(order, len(known), limit)
        if not is_traced(rows):
            results = jnp.asarray(np.concatenate([part[2] for part in parts])[np.argsort(order)])
            return results[:, :-1], jnp.maximum(results[:, -1], 0)
        size = parts[-1][1]
    results = chain_kernel(kernel, family, size, doublings, rows)
    lost = jnp.maximum(results[:, -1], 0)
    return results[:, :-1] * jnp.where(lost <= tol, 1, jnp.nan)[:, None], lost
