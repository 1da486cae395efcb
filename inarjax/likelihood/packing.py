"""Which kernel takes which transitions, and how they are packed into its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inarjax.likelihood.several_lags import LAG_WIDTHS
from inarjax.likelihood.transitions import LEVELS, Transitions, level_of
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array, namespace, take
from inarjax.numerics.ragged import (
    NOWHERE,
    count_within,
    placed,
    ranges,
    spread,
    starts_of,
    totals_by,
)

# Rows are grouped by their number of terms, because a tile costs as much as its longest.
_TERM_GROUPS = (1, 2, 4, 16)
_OVERHEAD = 1  # of a transition in the general kernel, in terms


class TableShape(NamedTuple):
    size: int  # one of the `LEVELS`, which counts are below
    pairs: int  # distinct transitions in a row; a series with more takes several rows
    tile: int  # rows computed together
    cost: float  # of a row, in terms of the general kernel


SHAPES = (
    TableShape(24, 64, 8, 90),
    TableShape(40, 80, 4, 160),
    TableShape(80, 96, 2, 330),
    TableShape(80, 192, 2, 520),
    TableShape(256, 96, 2, 1100),
)


@dataclass(frozen=True)
class RowLayout:
    """What a compiled program must know of how its data are packed.

    Attributes:
        tables: The shapes of the table kernel that are in use.
        row: The transitions in a row of the general kernel.
        groups: Rows with up to this many terms, in turn, are computed together.
    """

    tables: tuple[TableShape, ...] = ()
    row: int = 1
    groups: tuple[int, ...] = ()


class TabledRows(NamedTuple):
    codes: Int[Array, "rows pairs"]
    times: Int[Array, "rows 2*size+pairs"]
    first: Int[Array, " series"]
    count: Int[Array, " series"]


class Packed(NamedTuple):
    """Each series' transitions, as rows in groups. A last group repeats what tables hold.

    `terms` are for NumPy alone: the possible numbers of survivors, added up over each series.
    """

    transitions: Transitions
    row_starts: Int[Array, " rows"]
    row_sizes: Int[Array, " rows"]
    first: Int[Array, "groups series"]
    count: Int[Array, "groups series"]
    tables: tuple[TabledRows, ...]
    tabled_steps: Int[Array, " series"]
    terms: Int[np.ndarray, " series"] | None = None


class Survey(NamedTuple):
    """For each table shape, the transitions that it could take, and what the series would cost."""

    taken: Int[Array, "shapes series"]
    rows: Int[Array, "shapes series"]
    costs: Float[Array, "1+shapes series"]  # the first is without a table


def term_counts(model: Model, before: Array, after: Array) -> Int[Array, "*shape"]:
    return model.most_survivors(before, after).astype(np.int32) + 1


def with_terms(model: Model, data: Packed) -> Packed:
    each = data.transitions
    terms = term_counts(model, each.before, each.after) * each.times
    return data._replace(terms=count_within(terms, each.starts, each.sizes))


def survey(transitions: Transitions) -> Survey:
    xp, before, starts = namespace(transitions.after), transitions.before[0], transitions.starts
    kinds, seen = 2 * (len(LEVELS) + 1), transitions.times > 0
    runs = xp.diff(starts, append=xp.asarray([len(before)], starts.dtype))
    kind = spread(xp.arange(len(starts)) * kinds, runs, len(before))
    kind += 2 * level_of(xp.maximum(before, transitions.after)) + (before > 1)
    number, terms = (
        totals_by(len(starts) * kinds, kind, values).reshape(len(starts), -1, 2).T.cumsum(1)
        for values in (seen, seen * (xp.minimum(before, transitions.after) + 1 + _OVERHEAD))
    )
    levels = np.array([LEVELS.index(shape.size) for shape in SHAPES])
    pairs, prices = (
        np.array([getattr(s, name) for s in SHAPES])[:, None] for name in ("pairs", "cost")
    )
    rows, terms = xp.maximum(xp.ceil(number[1, levels] / pairs), 1), terms.sum(0)
    rest = terms[-1] - terms[levels]
    costs = xp.concatenate([terms[-1:], rows * prices + rest + _OVERHEAD * 4 * (rest > 0)])
    return Survey(number[:, levels].sum(0).astype(np.int32), rows.astype(np.int32), costs)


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


def general_layout(lags: int, most: int, grouped: bool) -> RowLayout:
    if lags > 1:
        return RowLayout(groups=lag_groups(most))
    return (
        RowLayout(row=4, groups=(*_TERM_GROUPS, NOWHERE))
        if grouped
        else RowLayout(groups=(NOWHERE,))
    )


def _table(shape: TableShape, transitions: Transitions, taken: Array, count: Array) -> TabledRows:
    """Of each series' first `taken` transitions, in `count` rows."""
    xp, (size, pairs, *_), total = namespace(taken), shape, len(transitions.after)
    rows, width = int(count.sum()) if xp is np else len(count) + total // pairs, 2 * size + pairs
    first, source = starts_of(count), ranges(transitions.starts, taken, total)
    codes = take(transitions.before[0], source) * size + take(transitions.after, source)
    # Those from 0 and 1 have their own places in the first row. The rest follow, row after row.
    listed = codes >= 2 * size
    running = xp.concatenate([xp.zeros(1, np.int32), listed.cumsum(dtype=np.int32)])
    order = running[:-1] - spread(take(running, starts_of(taken)), taken, total)
    place = xp.where(listed, order + (order // pairs + 1) * (2 * size), codes)
    target = spread(first * width, taken, total) + place
    if xp is not np:
        target = xp.where(source == NOWHERE, NOWHERE, target)
    codes, times = (
        placed(rows * width, target, each).reshape(rows, width)
        for each in (codes - 2 * size, take(transitions.times, source))
    )
    return TabledRows(codes[:, 2 * size :], times, first, count)


def _rows(starts: Array, sizes: Array, length: int, most: int) -> tuple[Array, Array, Array]:
    """Ranges cut into rows: each row's start and size, and each range's number of them."""
    xp, count = namespace(sizes), -(-sizes // length)
    within = xp.minimum(ranges(0 * count, count, most), NOWHERE // length) * length
    left = xp.clip(spread(sizes, count, most) - within, 0, length)
    return spread(starts, count, most) + xp.where(left > 0, within, 0), left, count


def pack(model: Model, layout: RowLayout, transitions: Transitions, found: Survey | None) -> Packed:
    xp, starts = namespace(transitions.after), transitions.starts
    series, tabled, tables = len(starts), 0 * starts, []
    if found is not None and layout.tables:
        options = np.array([0, *(1 + SHAPES.index(shape) for shape in layout.tables)])
        choice = found.costs[options].argmin(0)
        for index, shape in enumerate(layout.tables, start=1):
            taken, rows = (each[SHAPES.index(shape)] * (choice == index) for each in found[:2])
            tables.append(_table(shape, transitions, taken, rows))
            tabled = tabled + taken

    most = len(transitions.after) // layout.row + series
    row_starts, sizes, count = _rows(starts + tabled, transitions.sizes - tabled, layout.row, most)
    counts = [count]
    if len(layout.groups) > 1:
        cells = row_starts + xp.minimum(np.arange(layout.row, dtype=np.int32)[:, None], sizes - 1)
        terms = term_counts(model, *take(transitions[:2], cells)).max(0)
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
