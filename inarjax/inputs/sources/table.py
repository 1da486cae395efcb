"""Named columns, as every file and data frame becomes before its layout is understood.

Columns stay in Arrow. Python only ever looks at their distinct values, which is what makes
millions of rows quick.
"""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from inarjax.errors import InputError
from inarjax.inputs.cells import arrow
from inarjax.inputs.cells.arrow import look_up
from inarjax.inputs.cells.kinds import Kind, kind_of
from inarjax.inputs.cells.numbers import parse_numbers
from inarjax.inputs.cells.vocabulary import name_key
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options, spelled

TEXT = pa.large_string()
CODED_TEXT = pa.dictionary(pa.int32(), TEXT)
_CELLS_AT_ONCE = 1 << 20
_SAMPLE_ROWS = 2_000
_MANY_VALUES = 10_000
# Decimals that no thousands separator could have produced.
_PLAIN_DECIMAL = r"^-?([0-9]+\.([0-9]{1,2}|[0-9]{4,})|(0|[0-9]{4,})\.[0-9]+)([eE][+-]?[0-9]+)?$"


@dataclass(frozen=True)
class Table:
    """Columns are addressed by position, since names may repeat.

    Attributes:
        rows: The number of each row in its source, for messages.
        typed: From a frame or a typed file, where text is taken as it is and no row is a footnote.
        usual_mark: The decimal mark that the kind of file suggests.
        labels: The columns that hold the levels of a pandas index, which are never counts.
        thinned: Rows other than the last were dropped, so stored codes are out of order.
        kind_of: What a cell of text looks like.
    """

    names: Sequence[str]
    data: pa.Table
    rows: np.ndarray
    typed: bool = False
    usual_mark: str = "."
    labels: tuple[int, ...] = ()
    thinned: bool = False
    kind_of: Callable[[str], Kind] = field(default_factory=lambda: kind_of)

    @property
    def index(self) -> int | None:
        """The column of a pandas index of unnamed integers, which may only number the rows."""
        if len(self.labels) != 1 or self.names[column := self.labels[0]]:
            return None
        return column if pa.types.is_integer(self.data.column(column).type) else None

    def __len__(self) -> int:
        return len(self.rows)

    def title(self, column: int) -> str:
        """A column's name, or something to call it by."""
        return self.names[column] or ("index" if column in self.labels else f"column {column + 1}")

    def take(self, rows: np.ndarray) -> Table:
        """The rows at these ascending positions."""
        if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
            data = self.data.slice(int(rows[0]), len(rows))
            numbers = self.rows[rows[0] : rows[-1] + 1]
        else:
            data, numbers = self.data.take(arrow.from_numpy(rows)), self.rows[rows]
        thinned = self.thinned or (len(rows) > 0 and bool(rows[-1] >= len(rows)))
        return replace(self, data=data, rows=numbers, thinned=thinned)

    def find(self, names: Sequence[str], option: str) -> list[int]:
        """The positions of the columns that an option names, by title or as "column 3"."""
        titles = [self.title(column) for column in range(len(self.names))] if names else []

        def position(name: str) -> int:
            place = re.fullmatch(r"column (\d{1,9})", name_key(name))
            if place and name not in titles and 0 < int(place[1]) <= len(titles):
                return int(place[1]) - 1
            return find_name(self.names if name in self.names else titles, name, option)

        return list(map(position, names))

    def distinct(self, column: int) -> tuple[pa.Array, np.ndarray]:
        """A column's distinct values in order of appearance, and each row's code among them."""
        levels, codes = self._encode([column])
        return levels, codes[0]

    def with_column(self, column: int, values: pa.Array | pa.ChunkedArray) -> Table:
        return replace(self, data=self.data.set_column(column, str(column), values))

    def cell(self, row: int, column: int) -> str:
        return as_texts(self.data.column(column).slice(int(row), 1))[0].strip()

    def cell_kinds(self) -> np.ndarray:
        """The `Kind` of every cell, one row of the result for each column."""
        kinds = np.empty((len(self.names), len(self)), dtype=np.int8)
        for type_, columns in self._in_groups(range(len(self.names))):
            if type_ in (TEXT, CODED_TEXT):
                levels, codes = self._encode(columns)
                kinds[columns] = np.array(list(map(self.kind_of, as_texts(levels))), np.int8)[codes]
            else:
                kind = Kind.NUMBER if _is_numeric(type_) else Kind.DATE
                valid = pc.is_valid(self._joined(columns)).cast(pa.int8()).combine_chunks()
                kinds[columns] = kind * arrow.to_numpy(valid, np.int8, 0).reshape(len(columns), -1)
        return kinds

    @cached_property
    def sample(self) -> Table:
        """Rows from all over the table, in their order."""
        if len(self) <= _SAMPLE_ROWS:
            return self
        # Not evenly spaced, which could fall in step with the periods.
        drawn = np.random.default_rng(0).integers(len(self), size=_SAMPLE_ROWS)
        return self.take(np.unique(drawn))

    @cached_property
    def census(self) -> np.ndarray:
        """How many cells of each `Kind` each column has, in a sample of the rows."""
        kinds = self.sample.cell_kinds()
        # Footnotes fill one cell of a row, and may outnumber the data.
        footnote = ((kinds != Kind.EMPTY).sum(axis=0) == 1) & (kinds[0] == Kind.TEXT)
        if len(kinds) > 1 and not self.typed and not footnote.all():
            kinds = kinds[:, ~footnote]
        return np.stack([(kinds == kind).sum(axis=1) for kind in Kind], axis=1)

    @cached_property
    def kinds(self) -> list[Kind]:
        """What each column mostly holds."""
        _, numbers, codes, dates, texts = self.census.T
        kinds = np.select(
            [
                numbers + codes + dates + texts == 0,
                (dates > 0) & (dates >= numbers + codes + texts),
                texts + dates > numbers + codes,
                codes > 0,
            ],
            [Kind.EMPTY, Kind.DATE, Kind.TEXT, Kind.CODE],
            Kind.NUMBER,
        )
        return [Kind(kind) for kind in kinds.tolist()]

    def numbers(
        self, columns: Sequence[int], options: Options, notes: Notes, *, counts: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """These columns as the rows of a float matrix, and which cells hold no number."""
        values = np.empty((len(columns), len(self)))
        faulty = np.zeros(values.shape, dtype=bool)
        blanks = False
        place = {column: line for line, column in enumerate(columns)}
        for type_, group in self._in_groups(columns):
            lines = [place[column] for column in group]
            if _is_numeric(type_):
                floats = _as_floats(self._joined(group)).reshape(len(group), -1)
                if counts and any(self.data.column(column).null_count for column in group):
                    blanks = True
                    if "" in options.zero:
                        floats = np.where(np.isnan(floats), 0.0, floats)
                for texts, meaning in ((options.missing, np.nan), (options.zero * counts, 0.0)):
                    if texts:
                        marks, _ = parse_numbers(texts, Options(), Notes())
                        floats = np.where(np.isin(floats, marks), meaning, floats)
                values[lines] = floats
                continue
            levels, codes = self._encode(group)
            parsed, bad = self._parse(levels, options, notes, counts)
            unread = as_texts(levels.filter(arrow.from_numpy(np.isnan(parsed))))
            blanks |= not all(map(str.strip, unread))
            if len(group) == len(columns):
                values = look_up(parsed, codes)
            else:
                values[lines] = look_up(parsed, codes)
            if bad.any():
                faulty[lines] = bad[codes]
        if counts and blanks and "" not in options.missing and not (values == 0).any():
            notes.doubt(
                "The counts have blanks, taken as missing, but no zero at all. If a blank means "
                f"zero, as in a pivot table, give {spelled('zero', '')}."
            )
        return values, faulty

    def _parse(
        self, levels: pa.Array, options: Options, notes: Notes, counts: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        values, faulty = np.empty(len(levels)), np.zeros(len(levels), dtype=bool)
        rest = np.arange(len(levels))
        simple = (
            levels.type == TEXT and options.decimal != "," and not (options.missing or options.zero)
        )
        if simple and len(levels) > _MANY_VALUES:
            matches = pc.match_substring_regex(levels, _PLAIN_DECIMAL).cast(pa.int8())
            plain = arrow.to_numpy(matches, np.int8, 0).astype(bool)
            # One goes the slow way, as evidence of the decimal mark.
            plain[plain.argmax()] = False
            values[plain] = _as_floats(levels.filter(arrow.from_numpy(plain)))
            rest = rest[~plain]
        texts = as_texts(levels.take(arrow.from_numpy(rest)))
        values[rest], faulty[rest] = parse_numbers(
            texts, options, notes, usual_mark=self.usual_mark, counts=counts
        )
        return values, faulty

    def _in_groups(self, columns: Sequence[int]) -> Iterator[tuple[pa.DataType, list[int]]]:
        """Of one type each. Numbers come a few at a time, as Arrow keeps the memory of a cast."""
        for type_, group in self._by_type(columns).items():
            size = max(_CELLS_AT_ONCE // max(len(self), 1), 1) if _is_numeric(type_) else len(group)
            yield from ((type_, group[at : at + size]) for at in range(0, len(group), size))

    def _by_type(self, columns: Sequence[int]) -> dict[pa.DataType, list[int]]:
        types, groups = self.data.schema.types, defaultdict(list)
        for column in columns:
            groups[types[column]].append(column)
        return groups

    def _joined(self, columns: Sequence[int]) -> pa.ChunkedArray:
        """Columns of one type end to end, so that thousands of them cost one call."""
        chunks = [chunk for column in columns for chunk in self.data.column(column).chunks]
        return pa.chunked_array(chunks, self.data.column(columns[0]).type)

    @cached_property
    def _encoded(self) -> dict[int, tuple[pa.Array, np.ndarray]]:
        return {}

    def _encode(self, columns: Sequence[int]) -> tuple[pa.Array, np.ndarray]:
        if len(columns) > 1:
            return self._encode_together(columns)
        if columns[0] not in self._encoded:
            self._encoded[columns[0]] = self._encode_together(columns)
        return self._encoded[columns[0]]

    def _encode_together(self, columns: Sequence[int]) -> tuple[pa.Array, np.ndarray]:
        joined = self._joined(columns)
        coded = joined.type == CODED_TEXT
        if not len(joined):
            return pa.nulls(0, TEXT if coded else joined.type), np.empty(
                (len(columns), 0), np.int32
            )
        whole = joined.combine_chunks() if coded and joined.num_chunks > 1 else joined.chunk(0)
        if coded and len(columns) == 1 and not self.thinned:
            codes = arrow.to_numpy(whole.indices, np.int32, 0)
            return whole.dictionary[: codes.max() + 1], codes[None]
        source = pa.chunked_array([whole.indices]) if coded else joined
        chunks = source.dictionary_encode(null_encoding="encode").chunks
        parts = [arrow.to_numpy(chunk.indices, np.int32, 0) for chunk in chunks]
        codes = parts[0] if len(parts) == 1 else np.concatenate(parts)
        levels = whole.dictionary.take(chunks[-1].dictionary) if coded else chunks[-1].dictionary
        return levels, codes.reshape(len(columns), -1)


def text_columns(rows: Sequence[Sequence[str]], width: int) -> pa.Table:
    """Rows of text, padded or cut to `width`, as columns."""
    padding = [""] * width
    even = (row if len(row) == width else [*row, *padding][:width] for row in rows)
    cells = arrow.from_texts([cell for column in zip(*even, strict=True) for cell in column])
    return numbered([cells.slice(i * len(rows), len(rows)) for i in range(width)])


def numbered(columns: Sequence[pa.Array | pa.ChunkedArray]) -> pa.Table:
    return pa.Table.from_arrays(list(columns), names=list(map(str, range(len(columns)))))


def as_texts(values: pa.Array | pa.ChunkedArray) -> list[str]:
    """Any values as text, with nulls empty."""
    if pa.types.is_floating(values.type):
        # Arrow would write a long id, stored as a float, with an exponent.
        return ["" if x is None else repr(x).removesuffix(".0") for x in values.to_pylist()]
    return [text or "" for text in values.cast(TEXT).to_pylist()]


def distinct_rows(
    columns: Sequence[tuple[pa.Array, np.ndarray]],
) -> tuple[list[pa.Array], np.ndarray]:
    """`Table.distinct` for several columns taken together, from its result for each."""
    if len(columns) == 1:
        return [columns[0][0]], columns[0][1]
    codes, firsts = combine_codes([codes for _, codes in columns])
    return [levels.take(arrow.from_numpy(own[firsts])) for levels, own in columns], codes


def find_name(names: Sequence[str], name: str, option: str, what: str = "column") -> int:
    """The position of `name`, whatever its case and padding unless they tell names apart."""
    found = [i for i, other in enumerate(names) if other == name]
    found = found or [i for i, other in enumerate(names) if name_key(other) == name_key(name)]
    if len(found) == 1:
        return found[0]
    start = f"{spelled(option)} names {quoted(name)}, but"
    if found:
        places = listed([f"column {i + 1}" for i in found])
        remedy = f"Give one of {places}" if what == "column" else "Rename all but one"
        raise InputError(f"{start} {len(found)} {what}s have that name. {remedy}.")
    close = difflib.get_close_matches(name, names[:1000], 1)
    hint = f" Did you mean {quoted(close[0])}?" if close else ""
    raise InputError(f"{start} there is no such {what}.{hint} The {what}s are {listed(names)}.")


def combine_codes(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Codes for the distinct rows of several columns of codes, and the first row of each.

    Like the codes given, they count from 0 in order of appearance.
    """
    codes = columns[0]
    for column in columns[1:]:
        pairs = codes.astype(np.int64) * (int(column.max(initial=0)) + 1) + column
        codes = arrow.to_numpy(arrow.from_numpy(pairs).dictionary_encode().indices, np.int32, 0)
    highest = np.maximum.accumulate(codes)
    return codes, np.searchsorted(highest, np.arange(codes.max(initial=-1) + 1, dtype=codes.dtype))


def _is_numeric(type_: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(type_) for test in tests)


def _as_floats(values: pa.Array | pa.ChunkedArray) -> np.ndarray:
    floats = values.cast(pa.float64(), safe=False)
    whole = floats.combine_chunks() if isinstance(floats, pa.ChunkedArray) else floats
    return arrow.to_numpy(whole, np.float64, np.nan)
