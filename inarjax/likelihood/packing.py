"""Which kernel takes which transitions, and how they are packed into its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.likelihood.several_lags import LAG_WIDTHS
from inarjax.likelihood.transitions import LARGE, Transitions
from inarjax.numerics.lanes import Array, namespace, take
from inarjax.numerics.ragged import NOWHERE, count_within, placed, ranges, spread, starts_of

# Rows are grouped by their number of terms, because a tile costs as much as its longest.
_TERM_GROUPS = (1, 2, 4, 16)


class TableShape(NamedTuple):
    size: int  # counts are below this
    pairs: int  # distinct transitions in a row; a series with more takes several rows
    tile: int  # rows computed together
    cost: float  # of a row, in terms of the general kernel


SHAPES = (
    TableShape(24, 64, 32, 75),
    TableShape(40, 80, 16, 130),
    TableShape(LARGE, 96, 8, 280),
)


@dataclass(frozen=True)
class Layout:
    """What a compiled program must know of how its data are packed.

    Attributes:
        tables: The shapes of the table kernel that are in use.
        row: The transitions in a row of the general kernel.
        groups: Rows with up to this many terms, in turn, are computed together.
    """

    tables: tuple[TableShape, ...] = ()
    row: int = 1
    groups: tuple[int, ...] = ()


class Table(NamedTuple):
    codes: Int[Array, "rows pairs"]
    times: Int[Array, "rows 2*size+pairs"]
    first: Int[Array, " series"]
    count: Int[Array, " series"]


class Packed(NamedTuple):
    """Each series' transitions, as rows in groups. A last group repeats what tables hold."""

    transitions: Transitions
    row_starts: Int[Array, " rows"]
    row_sizes: Int[Array, " rows"]
    first: Int[Array, "groups series"]
    count: Int[Array, "groups series"]
    tables: tuple[Table, ...]
    tabled_steps: Int[Array, " series"]


class Survey(NamedTuple):
    """Of each series' transitions between small counts: their number, and what they would cost."""

    small: Int[Array, " series"]
    direct: Int[Array, " series"]  # those from 0 and 1, which come first
    costs: Float[Array, "1+shapes series"]  # in the general kernel, then in each table


def term_counts(transitions: Transitions) -> Int[Array, " total"]:
    before = transitions.before[0] if len(transitions.before) == 1 else transitions.before.sum(0)
    return namespace(before).minimum(before, transitions.after) + 1


def _table_rows(shape: TableShape, small: Array, direct: Array) -> Array:
    return namespace(small).maximum(-((direct - small) // shape.pairs), 1)


def survey(transitions: Transitions, values: Float[Array, "series time"]) -> Survey:
    xp, before, starts = namespace(values), transitions.before[0], transitions.starts
    small = count_within(xp.maximum(before, transitions.after) < LARGE, starts, transitions.sizes)
    direct = count_within(before < 2, starts, small)
    largest = xp.max(values, axis=1, where=values < LARGE, initial=0)
    costs = [count_within(term_counts(transitions), starts, small) + 2.0 * small]
    for shape in SHAPES:
        rows = _table_rows(shape, small, direct)
        costs.append(xp.where(largest < shape.size, rows * shape.cost, np.inf))
    return Survey(small, direct, xp.stack(costs))


def choose_tables(
    costs: Float[np.ndarray, "1+shapes series"], price: float
) -> tuple[TableShape, ...]:
    """The shapes that each save a tenth of an evaluation of all series, and `price` terms."""
    chosen = list(range(len(costs)))
    while len(chosen) > 1:
        total = costs[chosen].min(0).sum()
        without = [costs[[c for c in chosen if c != one]].min(0).sum() for one in chosen[1:]]
        if min(without) - total > max(total / 10, price):
            break
        del chosen[1 + np.argmin(without)]
    return tuple(SHAPES[index - 1] for index in chosen[1:])


def lag_groups(most: int) -> tuple[int, ...]:
    """The widths of the kernel for several lags, up to one that holds `most` terms."""
    return LAG_WIDTHS[: np.searchsorted(LAG_WIDTHS, most) + 1]


def general_layout(lags: int, most: int, grouped: bool) -> Layout:
    if lags > 1:
        return Layout(groups=lag_groups(most))
    return Layout(row=4, groups=(*_TERM_GROUPS, NOWHERE)) if grouped else Layout(groups=(NOWHERE,))


def _table(shape: TableShape, transitions: Transitions, found: Survey, member: Array) -> Table:
    xp, (size, pairs, *_), total = namespace(member), shape, len(transitions.after)
    count = xp.where(member, _table_rows(shape, found.small, found.direct), 0)
    direct, listed = found.direct * member, (found.small - found.direct) * member
    rows = int(count.sum()) if xp is np else len(member) + total // pairs
    first, width = starts_of(count), 2 * size + pairs

    def codes_at(index: Array) -> Array:
        return take(transitions.before[0], index) * size + take(transitions.after, index)

    source = ranges(transitions.starts, direct, total)
    target = spread(first * 2 * size, direct, total) + codes_at(source)
    if xp is not np:
        target = xp.where(source == NOWHERE, NOWHERE, target)
    dense = placed(rows * 2 * size, target, take(transitions.times, source))
    source = ranges(transitions.starts + direct, listed, total)
    target = ranges(first * pairs, listed, total)
    codes = placed(rows * pairs, target, codes_at(source) - 2 * size)
    times = placed(rows * pairs, target, take(transitions.times, source))
    times = xp.concatenate([dense.reshape(rows, width - pairs), times.reshape(rows, pairs)], 1)
    return Table(codes.reshape(rows, pairs), times, first, count)


def _rows(starts: Array, sizes: Array, length: int, most: int) -> tuple[Array, Array, Array]:
    """Ranges cut into rows: each row's start and size, and each range's number of them."""
    xp, count = namespace(sizes), -(-sizes // length)
    within = xp.minimum(ranges(0 * count, count, most), NOWHERE // length) * length
    left = xp.clip(spread(sizes, count, most) - within, 0, length)
    return spread(starts, count, most) + xp.where(left > 0, within, 0), left, count


def pack(layout: Layout, transitions: Transitions, found: Survey | None) -> Packed:
    xp, starts = namespace(transitions.after), transitions.starts
    series, tabled, tables = len(starts), 0 * starts, []
    if found is not None and layout.tables:
        options = np.array([0, *(1 + SHAPES.index(shape) for shape in layout.tables)])
        choice = found.costs[options].argmin(0)
        tabled = xp.where(choice > 0, found.small, 0)
        for index, shape in enumerate(layout.tables, start=1):
            tables.append(_table(shape, transitions, found, choice == index))

    most = len(transitions.after) // layout.row + series
    row_starts, sizes, count = _rows(starts + tabled, transitions.sizes - tabled, layout.row, most)
    counts = [count]
    if len(layout.groups) > 1:
        cells = row_starts + xp.minimum(np.arange(layout.row, dtype=np.int32)[:, None], sizes - 1)
        terms = term_counts(
            transitions._replace(
                **{name: take(getattr(transitions, name), cells) for name in ("before", "after")}
            )
        ).max(0)
        group = sum(((terms > limit) | (sizes == 0)).astype(np.uint8) for limit in layout.groups)
        counts = [
            count_within(group == g, starts_of(count), count) for g in range(len(layout.groups))
        ]
        row_starts, sizes = take((row_starts, sizes), xp.argsort(group, stable=True))
    first = starts_of(xp.concatenate(counts)).reshape(-1, series)
    count = xp.stack(counts)
    if not tables:
        return Packed(transitions, row_starts, sizes, first, count, (), tabled)
    spare_starts, spare_sizes, spare = _rows(starts, tabled, layout.row, most)
    return Packed(
        transitions,
        xp.concatenate([row_starts, spare_starts]),
        xp.concatenate([sizes, spare_sizes]),
        xp.concatenate([first, (len(sizes) + starts_of(spare))[None]]),
        xp.concatenate([count, spare[None]]),
        tuple(tables),
        count_within(transitions.times, starts, tabled),
    )
