"""Find the column names among the first rows of a text file or a sheet."""

from __future__ import annotations

import functools
import re
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise, takewhile, zip_longest
from typing import NamedTuple

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import parse_time
from inarjax.inputs.cells.formulas import unguard
from inarjax.inputs.cells.kinds import Kind, kind_of, kind_reader
from inarjax.inputs.cells.vocabulary import is_id_name, is_thing_name, name_key, time_part
from inarjax.inputs.notes import Notes, quoted, row_ranges
from inarjax.inputs.options import Options, spelled

HEAD_ROWS = 200
_BODY_ROWS = 20
_YEAR = re.compile(r"\s*(19|20)\d\d\s*")
_CODED_PERIOD = re.compile(r"(19|20)\d\d(\.?[0-5]\d|[01]\d[0-3]\d)")
Row = Sequence[str]
Kinds = Callable[[int], list[Kind]]


class Header(NamedTuple):
    """The names, and how many rows come before the data."""

    names: list[str]
    skip: int


def extent(row: Row) -> int:
    """The number of cells up to the last that is not blank."""
    return next((len(row) - i for i, cell in enumerate(reversed(row)) if cell.strip()), 0)


def find_header(rows: Sequence[Row], options: Options, notes: Notes) -> Header:
    """Pass over titles, export details and rows of units, and say which rows those were."""
    if not any(map(extent, rows)):
        raise InputError("There is no table: every row is empty.")

    read = kind_reader(options)

    @functools.cache
    def kinds(row: int) -> list[Kind]:
        found = map(read, rows[row][: extent(rows[row])])
        return [Kind.NUMBER if kind == Kind.CODE else kind for kind in found]

    if options.header is None and (stacked := _under_their_years(rows)):
        notes.add("Took the periods from two rows, of years and of their parts.")
        return stacked
    names_row: int | None
    if options.header is None:
        top, names_row, skip = _locate(rows, kinds, options)
    elif options.header > len(rows):
        raise InputError(f"{spelled('header')} is {options.header}, beyond the last row.")
    else:
        names_row = options.header - 1 if options.header else None
        top, skip = names_row or 0, options.header

    if above := [i + 1 for i in range(top) if extent(rows[i])]:
        text = quoted(" ".join(rows[above[0] - 1]).strip())
        numeric = any(kinds(i - 1).count(Kind.NUMBER) > 1 for i in above)
        notes.add(f"Set aside {row_ranges(above)}, above the table: {text}.", doubtful=numeric)
    if beside := [i + 1 for i in range(top, skip) if i != names_row and extent(rows[i])]:
        notes.doubt(
            f"Took the names from row {(names_row or 0) + 1} and set aside {row_ranges(beside)}, "
            f"with no counts. {spelled('header')} picks another row."
        )
    width = max(map(extent, rows[skip:]), default=0)
    if names_row is None:
        if options.header is None:
            notes.add(
                f"Row {skip + 1} holds data, so the columns are numbered from 1. If it holds "
                f"names, give {spelled('header', skip + 1)}.",
                doubtful=width > 1,
            )
        return Header([str(i + 1) for i in range(width)], skip)
    names = [unguard(cell.strip()) for cell in rows[names_row]]
    # A name may sit in the upper of two header rows.
    for row in rows[top:names_row]:
        names = [name or (row[i].strip() if i < len(row) else "") for i, name in enumerate(names)]
    widths = {extent(rows[i]) for i in range(skip, min(len(rows), skip + _BODY_ROWS))} - {0}
    if (
        widths == {len(names) + 1}
        and len({row[0] for row in rows[skip:] if row}) == len(rows) - skip
        and _has_row_names(rows[skip:], names)
    ):
        names.insert(0, "")
    return Header(names[: max(extent(names), min(width, len(names)))], skip)


def _under_their_years(rows: Sequence[Row]) -> Header | None:
    """Months or weeks under a row of years, each written once or repeated, as pivot tables have."""
    numeric = (i for i, row in enumerate(rows[:-2]) if Kind.NUMBER in map(kind_of, row))
    top = next(numeric, None)
    if top is None or not any(map(_YEAR.fullmatch, rows[top][1:])):
        return None
    named = time_part(rows[top + 1][0]) if rows[top + 1] else None
    names, year, dated = [], "", 0
    for above, cell in zip_longest(rows[top], rows[top + 1], fillvalue=""):
        year = above.strip() if _YEAR.fullmatch(above) else "" if above.strip() else year
        time = parse_time(cell) if year else None
        unit = time and (time.unit or (named if time.form == "number" else None))
        if time and unit in ("week", "month", "quarter"):
            names.append(f"{year}{unit[0].upper()}{time.value:02}")
            dated += 1
        else:
            names.append(cell.strip() or above.strip())
    if dated < max(3, extent(names) / 2):
        return None
    # pandas puts the names of the ids in a row of their own.
    ids = rows[top + 2][: extent(rows[top + 2])]
    if not named or len(ids) > len(names) - dated:
        return Header(names[: extent(names)], top + 2)
    return Header([*ids, *names[len(ids) : extent(names)]], top + 3)


def _has_row_names(body: Sequence[Row], names: Row) -> bool:
    """R's write.table leaves out the name of its first column, which labels the rows."""
    labels = [row[0].strip() for row in body[:_BODY_ROWS] if row]
    counting = labels == [str(i + 1) for i in range(len(labels))]
    return counting or (not any(map(time_part, names[:1])) and kind_of(labels[0]) == Kind.DATE)


def _locate(rows: Sequence[Row], kinds: Kinds, options: Options) -> tuple[int, int | None, int]:
    """The table's first row, its row of names if any, and its first row of data."""
    read = kind_reader(options)
    filled = [i for i in range(len(rows)) if extent(rows[i])]
    numeric = [i for i in filled if any(read(cell) == Kind.NUMBER for cell in rows[i])]
    width = statistics.median_high(extent(rows[i]) for i in numeric or filled)
    top = _first_row(rows, kinds, filled, numeric, width)

    # A row that holds every name given in the options is the header, whatever it looks like.
    wanted = set(map(name_key, (*options.id_col, *options.time_col, *options.target_col)))
    named = next((i for i in filled if wanted and wanted <= set(map(name_key, rows[i]))), None)
    if named is not None and not _is_periods(rows[top], kinds(top)):
        top = named if named < top or any(top <= i < named for i in numeric) else top

    sample = [i for i in numeric if i > top][:_BODY_ROWS]
    body = _column_kinds([kinds(i) for i in sample])
    if top != named and not _is_names(rows[top], kinds(top), body, [rows[i] for i in sample]):
        return top, None, top
    following = [i for i in filled[:-1] if i > top][:3]

    def is_heading(i: int) -> bool:
        # Dates above more dates are data, as in a table of ranges.
        below = filled[min(filled.index(i) + 2, len(filled) - 1)]
        pairs = list(zip(kinds(i), kinds(below), strict=False))
        return pairs.count((Kind.DATE, Kind.DATE)) < 2 and _is_heading(rows[i], kinds(i), body)

    heads = [top, *takewhile(is_heading, following)]

    def merit(i: int) -> tuple[bool, int, int, int]:
        """Names are distinct, unlike groups and units."""
        cells = {cell.strip() for cell in rows[i]} - {""}
        plain = [cell for cell in cells if cell[0] not in "([" and cell.strip("-:= ")]
        return i == named, len(plain), sum(bool(time_part(c) or is_id_name(c)) for c in plain), i

    return top, max(heads, key=merit) if heads[1:] else top, heads[-1] + 1


def _first_row(
    rows: Sequence[Row], kinds: Kinds, filled: list[int], numeric: list[int], width: int
) -> int:
    """The first row that is no title, comment or export detail, in a table about `width` wide."""

    def is_preamble(i: int) -> bool:
        first = rows[i][0].strip()
        cells = sum(bool(cell.strip()) for cell in rows[i])
        if first.startswith("```") or (first.endswith(":") and len(first) > 1):
            return True
        if first.startswith("#") and (cells != width or width == 1):
            return True
        if kinds(i)[0] in (Kind.NUMBER, Kind.DATE) and (cells > 1 or width == 1):
            return False
        blank_corner = width == 2 and extent(rows[i]) == 2
        return not blank_corner and (extent(rows[i]) < width - 1 or cells < min(2, width))

    top = next((i for i in filled if not is_preamble(i)), filled[0])
    # Details such as "Exported, 2024-01-31" are as wide as a narrow table, but a gap follows.
    for above, i in pairwise([i for i in filled if i >= top][:_BODY_ROWS]):
        if kinds(above)[0] != Kind.TEXT or extent(rows[above]) > 2:
            break
        words_only = set(kinds(i)) - {Kind.EMPTY} == {Kind.TEXT}
        if above < i - 1 and words_only and i < max(numeric, default=0):
            top = i
    return top


def _is_heading(row: Row, kinds: list[Kind], body: list[Kind]) -> bool:
    """Whether a row under the first row of names is a further one, such as units."""
    if len(body) == 1:
        # In a bare column only brackets tell a unit from a spoilt count.
        return row[0].strip().startswith(("(", "["))
    pairs = set(zip(kinds, body, strict=False))
    if (Kind.TEXT, Kind.DATE) in pairs and any(map(time_part, row)):
        return True
    misplaced = bool(pairs & {(Kind.TEXT, Kind.NUMBER), (Kind.TEXT, Kind.DATE)})
    return (misplaced and not {Kind.NUMBER, Kind.DATE} & set(kinds)) or _is_periods(row, kinds)


def _column_kinds(rows: Sequence[Sequence[Kind]]) -> list[Kind]:
    """What each column of these rows mostly holds."""
    columns = range(max(map(len, rows), default=0))
    counts = (Counter(row[i] for row in rows if i < len(row) and row[i]) for i in columns)
    return [max(count, key=count.__getitem__, default=Kind.EMPTY) for count in counts]


def _is_names(row: Row, kinds: list[Kind], body: list[Kind], below: Sequence[Row]) -> bool:
    """Whether the first row of a table differs from the data under it."""
    if Kind.NUMBER not in kinds and Kind.DATE not in kinds:
        return Kind.TEXT in kinds or len(kinds) > 1
    pairs = list(zip(kinds, body, strict=False))
    if (Kind.DATE, Kind.DATE) in pairs:
        return False
    if {(Kind.TEXT, Kind.NUMBER), (Kind.TEXT, Kind.DATE), (Kind.DATE, Kind.NUMBER)} & set(pairs):
        return True
    # A blank corner stands over row labels, such as the index that pandas writes.
    if (
        not row[0].strip()
        and all(other[0].strip() for other in below)
        and (
            body[:1] != [Kind.NUMBER]
            or [other[0].strip() for other in below[:3]] in (["0", "1", "2"], ["1", "2", "3"])
        )
    ):
        return True
    if _is_periods(row, kinds) or (
        kinds[0] == Kind.TEXT and (is_id_name(row[0]) or is_thing_name(row[0]))
    ):
        return True
    labels = [parse_time(other[0]) for other in (row, *below)]
    if kinds[0] == Kind.TEXT and not labels[0] and below and all(labels[1:]):
        return True
    # Part numbers as names: all different, and far longer than any count.
    longest = max((len(cell.strip()) for other in below for cell in other), default=0)
    names = [cell.strip() for cell in row[: len(kinds)]]
    return len(set(names)) == len(names) > 1 and min(map(len, names)) > longest + 2


def _is_periods(row: Row, kinds: list[Kind]) -> bool:
    """Whether a row is mostly dates, also as numbers, or years in a run, or 1, 2, 3 and so on."""
    if kinds.count(Kind.DATE) > max(2, kinds.count(Kind.NUMBER)):
        return True
    coded = [cell for cell in row if _CODED_PERIOD.fullmatch(cell.strip())]
    if len(set(coded)) >= max(3, kinds.count(Kind.NUMBER)):
        return True
    numbers = [int(cell) for cell in row if cell.strip().isdecimal() and len(cell) < 10]
    if len(numbers) < 3 or len(numbers) < kinds.count(Kind.NUMBER):
        return False
    if numbers[0] > numbers[1]:
        numbers.reverse()
    steps = {b - a for a, b in pairwise(numbers)}
    if 20_000 < numbers[0] < 70_000:  # spreadsheet dates
        return steps in ({1}, {7}) or steps <= {28, 29, 30, 31}
    if steps == {1} and 1500 < numbers[0] < 2200:
        return True
    return len(numbers) > 5 and min(numbers) in (0, 1) and steps - {-11, -51, -52} == {1}
