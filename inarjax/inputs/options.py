"""The options of reading, each declared once for the library and the command, and their checks."""

from __future__ import annotations

import datetime
import difflib
import json
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral, Real
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypedDict, get_args, get_type_hints

from inarjax.errors import InputError
from inarjax.runtime.options import Flag

if TYPE_CHECKING:
    from inarjax.panels.timeaxis import TimeAxis

Names = str | int | Sequence[str | int] | None
Spellings = str | Sequence[str] | None

# What a small input may grow to, in GB. A large one may grow to `_GROWTH` times its size.
UNPACKED_GB, PANEL_GB = 0.5, 2.0
_GROWTH = 100
SPARSE_GB = 0.25  # for a very long panel that is nearly empty, whatever the input's size


def _several(metavar: str, text: str) -> Flag:
    return Flag(list[str], metavar, f"{text} Repeatable.")


class Layout(TypedDict, total=False):
    """How to understand a table. Each column option takes a name or a list of names."""

    id_col: Annotated[Names, _several("COLUMN", "A column that names the series, or none.")]
    time_col: Annotated[
        Names,
        _several("COLUMN", "The periods, a part such as the year, or headings as FIRST..LAST."),
    ]
    target_col: Annotated[Names, _several("COLUMN", "A column of counts, or many as QTY_*.")]
    version_col: Annotated[
        str | None, Flag(str, "COLUMN", "The date or number of each row's revision; the last wins.")
    ]
    as_of: Annotated[
        str | int | datetime.date | None, Flag(str, "DATE", "Leave out the revisions after this.")
    ]
    aggregate: Annotated[
        Literal["sum", "count"] | None,
        Flag(str, "HOW", "Add up (sum) or count the rows of each period of --freq."),
    ]
    partial: Annotated[
        Literal["keep", "drop"] | None,
        Flag(str, "WHAT", "keep or drop a first or last period that the rows only partly cover."),
    ]
    absent: Annotated[
        Literal["missing", "zero"] | None,
        Flag(str, "MEANING", "A period with no row is missing, or zero as with --aggregate."),
    ]
    cumulative: Annotated[bool, Flag(bool, None, "Difference running totals.")]
    freq: Annotated[str | int | None, Flag(str, "CODE", "D, B, W, M, Q, Y, 15min or a whole step.")]
    year_starts: Annotated[
        int | None, Flag(int, "MONTH", "The first month of a fiscal year or a season, 1 to 12.")
    ]
    consecutive: Annotated[
        bool, Flag(bool, None, "Each period follows the one before, in whatever calendar.")
    ]
    dayfirst: Annotated[bool | None, Flag(bool, None, "How to read 01/02/2024.")]
    weeks: Annotated[Literal["iso", "epi"] | None, Flag(str, "CALENDAR", "Weeks are iso or epi.")]
    decimal: Annotated[Literal[".", ","] | None, Flag(str, "MARK", "The decimal mark.")]
    missing: Annotated[Spellings, _several("TEXT", "A further spelling of missing.")]
    zero: Annotated[Spellings, _several("TEXT", "A spelling of zero, such as - or ''.")]
    drop_flags: Annotated[bool, Flag(bool, None, "Read counts such as '7 p' or '7*' as 7.")]
    max_gb: Annotated[
        float | None, Flag(float, "GB", "How large the input may grow, unpacked or as a panel.")
    ]


class FileOptions(Layout, total=False):
    """`Layout`, and how to open a file."""

    sheet: Annotated[str | int | None, Flag(str, "NAME", "A sheet or R object, by name or from 1.")]
    encoding: Annotated[str | None, Flag(str, "NAME", "Such as cp1252.")]
    separator: Annotated[str | None, Flag(str, "MARK", "A character, tab or space.")]
    header: Annotated[int | None, Flag(int, "LINE", "The line of column names; 0 for none.")]


@dataclass(frozen=True)
class Options:
    """`FileOptions` and `exog` checked, with defaults filled in and names as tuples of text."""

    id_col: tuple[str, ...] = ()
    time_col: tuple[str, ...] = ()
    target_col: tuple[str, ...] = ()
    exog: tuple[str, ...] = ()
    version_col: tuple[str, ...] = ()
    as_of: Any = None
    aggregate: str | None = None
    partial: str | None = None
    absent: str = "missing"
    cumulative: bool = False
    freq: str | int | None = None
    year_starts: int | None = None
    consecutive: bool = False
    dayfirst: bool | None = None
    weeks: Literal["iso", "epi"] | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    zero: tuple[str, ...] = ()
    drop_flags: bool = False
    max_gb: float | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    header: int | None = None
    # No option of the user's: where a period of other data begins, for events to be cut alike.
    origin: int | None = None

    def refuse_all_but(self, allowed: Iterable[str], what: str) -> None:
        """An option that would be ignored is a mistake."""
        allowed = {*allowed, "origin"}
        for name, default in vars(Options()).items():
            if name not in allowed and getattr(self, name) != default:
                raise InputError(f"{spelled(name)} does not apply to {what}.")

    def beside(self, time: TimeAxis | None) -> Options:
        """For a table whose periods must fall on this axis."""
        return replace(self, origin=time.start if time and time.zone else None)

    def most_bytes(self, size: int, usual_gb: float) -> int:
        """How large an input of this size may grow."""
        if self.max_gb is None:
            return max(int(usual_gb * 1e9), _GROWTH * size)
        return int(min(self.max_gb, 1e9) * 1e9)


TABLE_OPTIONS = (*Layout.__annotations__, "exog")
_SHORT_FLAGS = {"id_col": "id", "time_col": "time", "target_col": "value"}
_RANGES = {"header": (0, 2**31, "a line number or 0"), "year_starts": (1, 12, "a month, 1 to 12")}


@cache
def declared_flags() -> dict[str, tuple[Any, Flag]]:
    """The type of each option, and its form on the command line."""
    hints = get_type_hints(FileOptions, include_extras=True)
    return {name: get_args(hint) for name, hint in hints.items()}


def flag_of(name: str) -> str:
    return "--" + _SHORT_FLAGS.get(name, name.replace("_", "-"))


def spelled(name: str, value: str | int | None = None) -> str:
    """An option as the library and the command spell it."""
    if value is None:
        return f"{name}= / {flag_of(name)}"
    if value is True:
        return f"{name}=True / {flag_of(name)}"
    shown = json.dumps(value, ensure_ascii=not str(value).isprintable())
    typed = shlex.quote(str(value)) if str(value).isprintable() else shown
    return f"{name}={shown} / {flag_of(name)} {typed}"


def beyond_limit(what: str, limit: int, advice: str = "") -> InputError:
    return InputError(
        f"{what} more than the limit of {limit / 1e9:.3g} GB. {advice}"
        f"If it is meant to be so large, raise the limit with {spelled('max_gb')}."
    )


def checked(given: Mapping[str, Any]) -> Options:
    """Check keyword arguments. None stands for an option's default."""
    defaults = {name: value for name, value in vars(Options()).items() if name != "origin"}
    options = {}
    for name, value in given.items():
        if name not in defaults:
            close = difflib.get_close_matches(name, list(defaults), 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Options: {', '.join(defaults)}."
            raise TypeError(f"Unexpected keyword argument {name!r}. {hint}")
        if value is None:
            continue
        if defaults[name] == ():
            several = isinstance(value, Iterable) and not isinstance(value, str)
            value = tuple(dict.fromkeys(map(str, value if several else [value])))
        elif wanted := _wanted(name, value):
            raise InputError(f"{spelled(name)} must be {wanted}, not {value!r}.")
        options[name] = value
    if "aggregate" in options and not options.get("cumulative"):
        options.setdefault("absent", "zero")
    if "as_of" in options:
        options.setdefault("version_col", ("as_of",))
    chosen = Options(**options)
    _refuse_conflicts(chosen)
    return chosen


def _wanted(name: str, value: Any) -> str | None:
    """What the option takes, unless `value` is one of those."""
    kind, flag = declared_flags()[name]
    number = isinstance(value, Real) and not isinstance(value, bool)
    if name in _RANGES:
        low, high, words = _RANGES[name]
        return (
            None if number and isinstance(value, Integral) and low <= int(value) <= high else words
        )
    if flag.kind is float:
        return None if number and value > 0 else "a positive number"
    literals = [each for part in get_args(kind) for each in get_args(part)]
    choices = [True, False] if flag.kind is bool else literals
    return " or ".join(map(repr, choices)) if choices and value not in choices else None


def _refuse_conflicts(options: Options) -> None:
    counting = spelled("aggregate", "count")
    both = sorted(set(options.zero) & set(options.missing))
    conflicts = {
        f"{spelled('version_col')} takes one column": len(options.version_col) > 1,
        f"{spelled('partial')} needs {spelled('aggregate')}": (
            options.partial and not options.aggregate
        ),
        f"{counting} counts rows, so it takes no {spelled('target_col')}": (
            options.aggregate == "count" and options.target_col
        ),
        f"{counting} counts rows, which are no running totals": (
            options.aggregate == "count" and options.cumulative
        ),
        f"Periods that are only consecutive have no {spelled('freq')}": (
            options.consecutive and options.freq is not None
        ),
        f"{both} cannot be both {spelled('zero')} and {spelled('missing')}": both,
    }
    for message, present in conflicts.items():
        if present:
            raise InputError(f"{message}.")
