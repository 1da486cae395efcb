"""Which kernel takes which transitions, and how they are packed into its rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from inarjax.likelihood import fast_paths
from inarjax.likelihood.sample import Sample
from inarjax.likelihood.several_lags import LAG_WIDTHS
from inarjax.likelihood.transitions import (
    LEVELS,
    Transitions,
    code_bound,
    distinct_transitions,
    level_of,
)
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
from inarjax.runtime.padding import padded, padded_size
from inarjax.runtime.programs import where_it_lies
from inarjax.runtime.schedule import BLOCK_CELLS, BLOCK_SERIES, current_device

# These change only speed. Costs are in terms of the general kernel's sum over survivors.
_TERM_GROUPS = (
    1,
    2,
    4,
    16,
)  # of rows by their terms, as a tile costs what its longest does
_ROW = 4  # transitions in a program's row, which share the search for their series
_OVERHEAD = 1  # of a transition in the general kernel
_TABLE_PRICE = 20_000  # what a table must save in each evaluation of a block, for its fixed costs
_TABLE_SHARE = 0.1  # and what share of it, since each table is more to compile
_SERIES_OVERHEAD = 30  # Newton's step
_BAND_TERMS = 64  # with one lag a transition takes no more, whatever its counts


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
    xp = namespace(transitions.after)
    (before,), after, times, starts, *_ = transitions
    # A transition's kind is its series, the level of its counts, and whether a table lists it.
    kinds = 2 * (len(LEVELS) + 1)
    runs = xp.diff(starts, append=xp.asarray([len(before)], starts.dtype))
    kind = spread(xp.arange(len(starts)) * kinds, runs, len(before))
    kind += 2 * level_of(xp.maximum(before, after)) + (before > 1)

    def up_to_each_level(values: Array) -> Float[Array, "2 levels series"]:
        totals = totals_by(len(starts) * kinds, kind, values * (times > 0))
        return totals.reshape(len(starts), -1, 2).T.cumsum(1)

    number = up_to_each_level(1)
    terms = up_to_each_level(xp.minimum(before, after) + 1 + _OVERHEAD).sum(0)
    levels = np.array([LEVELS.index(shape.size) for shape in SHAPES])
    pairs = np.array([[shape.pairs] for shape in SHAPES])
    prices = np.array([[shape.cost] for shape in SHAPES])
    rows = xp.maximum(xp.ceil(number[1, levels] / pairs), 1)
    rest = terms[-1] - terms[levels]
    costs = xp.concatenate([terms[-1:], rows * prices + rest + _OVERHEAD * _ROW * (rest > 0)])
    return Survey(number[:, levels].sum(0).astype(np.int32), rows.astype(np.int32), costs)


def choose_tables(costs: Float[np.ndarray, "1+shapes series"]) -> tuple[TableShape, ...]:
    """By backward elimination: the shape that saves least goes, until each saves enough."""
    chosen = list(range(len(costs)))
    while len(chosen) > 1:
        total = costs[chosen].min(0).sum()
        without = [costs[[c for c in chosen if c != one]].min(0).sum() for one in chosen[1:]]
        if min(without) - total > max(total * _TABLE_SHARE, _TABLE_PRICE):
            break
        del chosen[1 + np.argmin(without)]
    return tuple(SHAPES[index - 1] for index in chosen[1:])


def lag_groups(most: int) -> tuple[int, ...]:
    """The widths of the kernel for several lags, up to one that holds `most` terms."""
    return LAG_WIDTHS[: np.searchsorted(LAG_WIDTHS, most) + 1]


def general_layout(lags: int, most: int, grouped: bool) -> RowLayout:
    if lags > 1:
        return RowLayout(groups=lag_groups(most))
    if grouped:
        return RowLayout(row=_ROW, groups=(*_TERM_GROUPS, NOWHERE))
    return RowLayout(groups=(NOWHERE,))


def _table(shape: TableShape, transitions: Transitions, taken: Array, count: Array) -> TabledRows:
    """Of each series' first `taken` transitions, in `count` rows."""
    xp = namespace(taken)
    size, pairs = shape.size, shape.pairs
    total = len(transitions.after)
    rows = int(count.sum()) if xp is np else len(count) + total // pairs
    width = 2 * size + pairs
    first = starts_of(count)
    source = ranges(transitions.starts, taken, total)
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


def _tables(
    shapes: tuple[TableShape, ...], transitions: Transitions, found: Survey | None
) -> tuple[tuple[TabledRows, ...], Int[Array, " series"]]:
    """Each series goes to the table that is cheapest for it, if any. Also how much of it goes."""
    tabled = 0 * transitions.starts
    if found is None or not shapes:
        return (), tabled
    places = [SHAPES.index(shape) for shape in shapes]
    choice = found.costs[np.r_[0, 1 + np.array(places)]].argmin(0)
    tables = []
    for option, place in enumerate(places, start=1):
        taken = found.taken[place] * (choice == option)
        rows = found.rows[place] * (choice == option)
        tables.append(_table(SHAPES[place], transitions, taken, rows))
        tabled = tabled + taken
    return tuple(tables), tabled


def _rows(starts: Array, sizes: Array, length: int, most: int) -> tuple[Array, Array, Array]:
    """Ranges cut into rows: each row's start and size, and each range's number of them."""
    xp = namespace(sizes)
    count = -(-sizes // length)
    within = xp.minimum(ranges(0 * count, count, most), NOWHERE // length) * length
    left = xp.clip(spread(sizes, count, most) - within, 0, length)
    return spread(starts, count, most) + xp.where(left > 0, within, 0), left, count


def pack(model: Model, layout: RowLayout, transitions: Transitions, found: Survey | None) -> Packed:
    xp = namespace(transitions.after)
    starts = transitions.starts
    tables, tabled = _tables(layout.tables, transitions, found)

    most = len(transitions.after) // layout.row + len(starts)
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
    first = starts_of(xp.concatenate(counts)).reshape(-1, len(starts))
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
        tables,
        count_within(transitions.times, starts, tabled),
    )


def _largest(model: Model, sample: Sample) -> Float[Array, " 2"]:
    xp = namespace(sample.values)
    count = survivors = xp.nanmax(sample.values)
    if len(model.lags) > 1:
        after, *before = sample.lagged(model.lags)
        usable = sample.usable[:, max(model.lags) :]
        survivors = xp.where(usable, model.most_survivors(before, after), 0).max()
    return xp.stack([count, survivors])


def largest(model: Model, sample: Sample) -> list[int]:
    """The largest count, and the most survivors that a transition can have."""
    return np.asarray(where_it_lies(_largest, (model,), sample)).astype(int).tolist()


def _surveyed(model: Model, bound: int, sample: Sample) -> tuple[Transitions, Survey | None, Array]:
    """Also the terms of the average series."""
    lags = model.lags
    usable = sample.usable[:, max(lags) :]
    found = distinct_transitions(sample.lag_counts, usable, lags, bound, sample.skipped)
    terms = term_counts(model, found.before, found.after)
    terms = terms.clip(0, _BAND_TERMS) if len(lags) == 1 else terms.clip(0, LAG_WIDTHS[-1]) ** 2
    each = terms.sum(dtype=float) / len(found.sizes)
    return found, survey(found) if fast_paths.has_tables(model) else None, each


class Packing(NamedTuple):
    layout: RowLayout
    data: Packed
    largest: int  # count
    terms: float  # about how many one evaluation of a series takes


def packed(model: Model, sample: Sample, tables: bool, compiled: bool) -> Packing:
    """It is made where the sample lies."""
    count, survivors = largest(model, sample)
    bound = code_bound(count, len(model.lags))
    transitions, found, terms = where_it_lies(_surveyed, (model, bound), sample)
    layout = general_layout(len(model.lags), survivors + 1, grouped=compiled)
    if tables and found is not None:
        layout = replace(layout, tables=choose_tables(np.asarray(found.costs)))
    data = where_it_lies(pack, (model, layout), transitions, found)
    return Packing(layout, data, count, float(terms) + _SERIES_OVERHEAD)


def on_device(data: Packed) -> Packed:
    """Padded to lengths that hardly any block exceeds, so that they all share one program."""

    def to(length: int, tree: Any, axis: int = -1) -> Any:
        def one(array: np.ndarray) -> np.ndarray:
            needed = array.shape[axis]
            capacity = length if needed <= length else padded_size(needed, per_doubling=1)
            return padded(array, {axis: capacity}, "unset")

        return jax.tree.map(one, tree)

    cells = 2 * BLOCK_CELLS  # a transition can be listed twice: in a table, and for its failure
    series = BLOCK_SERIES + 1
    table_rows = 4 * series  # a block with more to a series has fewer series
    tables = tuple(
        TabledRows(*to(table_rows, table[:2], axis=0), *to(series, table[2:]))
        for table in data.tables
    )
    transitions = Transitions(*to(cells, data.transitions[:3]), *to(series, data.transitions[3:]))
    rows = to(cells, (data.row_starts, data.row_sizes))
    first, count, steps = to(series, (data.first, data.count, data.tabled_steps))
    whole = Packed(transitions, *rows, first, count, tables, steps)  # type: ignore[call-arg]
    return jax.device_put(whole, current_device(), may_alias=True)
