"""The innovations' law for many parameter vectors, as NumPy arrays. The pmf always adds up to 1."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from inarjax.errors import InputError
from inarjax.families.base import Family
from inarjax.runtime.schedule import Rows, in_chunks

MAX_TABLE = 1 << 24
_CELLS_AT_ONCE = 1 << 20


class Law(NamedTuple):
    """Outside [low, high], apart from 0, every probability is below exp(-45) of the largest."""

    low: Float[np.ndarray, " n"]
    high: Float[np.ndarray, " n"]
    log_mass: Float[np.ndarray, " n"]
    cumulants: Float[np.ndarray, "4 n"]


@partial(jax.jit, static_argnums=0)
def law_kernel(family: Family, params: Float[Array, "rows k"]) -> Float[Array, "rows 7"]:
    own = tuple(params.T)
    return jnp.stack([*family._window(*own), family._log_mass(*own), *family._cumulants(*own)], 1)


@partial(jax.jit, static_argnums=0)
def log_weight_kernel(
    family: Family, counts: Float[Array, "rows 16"], params: Float[Array, "rows k"]
) -> Float[Array, "rows 16"]:
    return family.log_weight(counts, *params.T[..., None])


def distinct_laws(params: Float[np.ndarray, "k n"]) -> tuple[Float[np.ndarray, "k m"], Rows]:
    """The parameter vectors without those that repeat the one before, and where each went."""
    new = np.r_[True, (params[:, 1:] != params[:, :-1]).any(0)]
    return params[:, new], np.cumsum(new) - 1


def law_of(family: Family, params: Float[np.ndarray, "k n"]) -> Law:
    low, high, log_mass, *cumulants = in_chunks(partial(law_kernel, family), 128, params.T).T
    return Law(np.maximum(np.floor(low), 1), np.ceil(high), log_mass, np.stack(cumulants))


def log_weights(
    family: Family, counts: Int[np.ndarray, "n m"], params: Float[np.ndarray, "k n"]
) -> Float[np.ndarray, "n m"]:
    """The log-pmf plus `Law.log_mass`, at any number of counts for each parameter vector."""
    rows, width = counts.shape
    tiles = np.pad(counts.astype(float), ((0, 0), (0, -width % 16))).reshape(-1, 16)
    own = np.repeat(params.T, len(tiles) // rows, axis=0)
    return in_chunks(partial(log_weight_kernel, family), 1024, tiles, own).reshape(rows, -1)[
        :, :width
    ]


def pmf_tables(
    family: Family, params: Float[np.ndarray, "k n"]
) -> Iterator[tuple[Rows, Int[np.ndarray, "m width"], Float[np.ndarray, "m width"]]]:
    """(rows, counts, probabilities) in groups of like width. Counts run 0, low, low + 1, ..."""
    law = law_of(family, params)
    needed = law.high - law.low + 2
    if not (needed <= MAX_TABLE).all():
        values = zip(family.parameters, params[:, np.argmin(needed <= MAX_TABLE)], strict=True)
        where = ", ".join(f"{each.name} = {value:.10g}" for each, value in values)
        raise InputError(f"at {where} the innovations spread over more than {MAX_TABLE:,} counts")
    widths = 2 ** np.ceil(np.log2(np.maximum(needed, 16))).astype(int)
    for width in np.unique(widths):
        members = np.flatnonzero(widths == width)
        for rows in np.array_split(
            members, min(-(-len(members) * width // _CELLS_AT_ONCE), len(members))
        ):
            counts = law.low[rows, None].astype(np.int64) + np.arange(-1, width - 1)
            counts[:, 0] = 0
            weights = log_weights(family, counts, params[:, rows])
            yield rows, counts, np.exp(weights - law.log_mass[rows, None])


def draw(
    family: Family, params: Float[np.ndarray, "k n"], uniforms: Float[np.ndarray, "n draws"]
) -> Int[np.ndarray, "n draws"]:
    """Exact draws, by inverting each law's distribution function at `uniforms` in [0, 1)."""
    distinct, law_of_row = distinct_laws(params)
    if distinct.shape[1] == 1 < params.shape[1]:
        return draw(family, distinct, uniforms.reshape(1, -1)).reshape(uniforms.shape)
    result = np.empty(uniforms.shape, np.int64)
    place = np.full(distinct.shape[1], -1)
    for laws, counts, pmf in pmf_tables(family, distinct):
        place[:] = -1
        place[laws] = np.arange(len(laws))
        rows = np.flatnonzero(place[law_of_row] >= 0)
        cdf, width = pmf.cumsum(1), pmf.shape[1]
        index = np.repeat(place[law_of_row[rows], None] * width, uniforms.shape[1], axis=1)
        target, flat = uniforms[rows] * cdf[place[law_of_row[rows]], -1:], cdf.ravel()
        while width := width // 2:  # a binary search in each row's own table
            index += width * (flat[index + width - 1] <= target)
        result[rows] = counts.ravel()[index]
    return result


def _polynomial(
    coefficients: Float[np.ndarray, "n width"], s: Complex[np.ndarray, "n m"]
) -> Complex[np.ndarray, "n m"]:
    """Horner's rule on blocks of coefficients, each a real matrix product with powers of s."""
    rows, width = coefficients.shape
    block = 1 << (width.bit_length() // 2)
    blocks = np.pad(coefficients, ((0, 0), (0, -width % block))).reshape(rows, -1, block)
    powers = np.ones((rows, block + 1, s.shape[1]), complex)
    for power in range(block):
        np.multiply(powers[:, power], s, out=powers[:, power + 1])
    parts = (blocks @ powers[:, :block].view(float)).view(complex)
    total = parts[:, -1]
    for index in range(parts.shape[1] - 2, -1, -1):
        total = total * powers[:, block] + parts[:, index]
    return total


class Pgf:
    """Generating functions, in closed form where the family has one and else from the pmf."""

    def __init__(self, family: Family, params: Float[np.ndarray, "k n"]) -> None:
        self._family, self._params = family, params
        self._table_of, self._place = np.full((2, params.shape[1]), -1)
        self._tables: list[tuple[np.ndarray, np.ndarray]] = []
        if len(summed := np.flatnonzero(~family._has_pgf(*params))):
            for rows, counts, pmf in pmf_tables(family, params[:, summed]):
                self._table_of[summed[rows]] = len(self._tables)
                self._place[summed[rows]] = np.arange(len(rows))
                self._tables.append((counts[:, 1:2], pmf / pmf.sum(1, keepdims=True)))

    def __call__(
        self, rows: Rows, s: Complex[np.ndarray, "rows m"]
    ) -> Complex[np.ndarray, "rows m"]:
        result, table_of = np.empty(s.shape, complex), self._table_of[rows]
        for index in np.unique(table_of):
            some = np.flatnonzero(table_of == index)
            if index < 0:
                result[some] = self._family._pgf(s[some], *self._params[:, rows[some], None])
                continue
            low, pmf = (part[self._place[rows[some]]] for part in self._tables[index])
            step = max(_CELLS_AT_ONCE // int(len(some) * pmf.shape[1] ** 0.5), 1)
            for start in range(0, s.shape[1], step):
                points = s[some, start : start + step]
                rest = points**low * _polynomial(pmf[:, 1:], points)
                result[some, start : start + step] = pmf[:, :1] + rest
        return result
