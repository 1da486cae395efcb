"""The options of reading, and the checks on them."""

from __future__ import annotations

import difflib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from inarjax.errors import InputError

Names = str | int | Sequence[str | int] | None


class Layout(TypedDict, total=False):
    """How to understand a table. Each column option takes a name or a list of names.

    Attributes:
        id_col: The columns that tell series apart.
        time_col: The column of periods, or its parts, such as year and week.
        target_col: The columns of counts.
        absent: What a period without a row means. The default is "missing".
        cumulative: The counts are running totals, to be differenced.
        freq: The frequency, such as "D", "B", "W", "M", "Q", "Y", "15min" or a whole step.
        dayfirst: Whether 01/02/2024 is in February. By default the data must show it.
        weeks: The calendar of numbered weeks. By default the years with a week 53 show it.
        decimal: The decimal mark of numbers held as text. The other mark separates thousands.
        missing: Further spellings of a missing count, such as "Suppressed" or "-99".
    """

    id_col: Names
    time_col: Names
    target_col: Names
    absent: Literal["missing", "zero"]
    cumulative: bool
    freq: str | int | None
    dayfirst: bool | None
    weeks: Literal["iso", "epi"] | None
    decimal: Literal[".", ","] | None
    missing: str | Sequence[str] | None


class FileOptions(Layout, total=False):
    """`Layout`, and how to open a file.

    Attributes:
        sheet: The sheet of a workbook or the object of an R file, by name or from 1.
        encoding: The encoding of a text file.
        separator: The character between cells, or "tab" or "space".
        header: The line that holds the column names, from 1, or 0 if there is none.
    """

    sheet: str | int | None
    encoding: str | None
    separator: str | None
    header: int | None


@dataclass(frozen=True)
class Options:
    """`FileOptions` and `exog` checked, with defaults filled in and names as tuples of text."""

    id_col: tuple[str, ...] = ()
    time_col: tuple[str, ...] = ()
    target_col: tuple[str, ...] = ()
    exog: tuple[str, ...] = ()
    absent: str = "missing"
    cumulative: bool = False
    freq: str | int | None = None
    dayfirst: bool | None = None
    weeks: Literal["iso", "epi"] | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    header: int | None = None

    def refuse_all_but(self, allowed: Iterable[str], what: str) -> None:
        """An option that would be ignored is a mistake."""
        allowed = set(allowed)
        for name, default in vars(Options()).items():
            if name not in allowed and getattr(self, name) != default:
                raise InputError(f"{spelled(name)} does not apply to {what}.")


TABLE_OPTIONS = (*Layout.__annotations__, "exog")
_FLAGS = {"id_col": "id", "time_col": "time", "target_col": "value", "exog": "exog"}
_CHOICES: dict[str, tuple[object, ...]] = {
    "absent": ("missing", "zero"),
    "cumulative": (True, False),
    "dayfirst": (True, False),
    "weeks": ("iso", "epi"),
    "decimal": (".", ","),
}


def spelled(name: str, value: str | int | None = None) -> str:
    """An option as the library and the command spell it."""
    flag = _FLAGS.get(name, name)
    if value is None:
        return f"{name}= / --{flag}"
    return f"{name}={json.dumps(value)} / --{flag} {value}"


def checked(given: Mapping[str, Any]) -> Options:
    """Check keyword arguments. None stands for an option's default."""
    known = list(vars(Options()))
    options = {}
    for name, value in given.items():
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Options: {', '.join(known)}."
            raise TypeError(f"Unexpected keyword argument {name!r}. {hint}")
        if value is None:
            continue
        if name in _CHOICES and value not in _CHOICES[name]:
            choices = " or ".join(map(repr, _CHOICES[name]))
            raise InputError(f"{spelled(name)} must be {choices}, not {value!r}.")
        if name == "header" and (type(value) is not int or value < 0):
            raise InputError(f"{spelled(name)} must be a line number or 0, not {value!r}.")
        if name in _FLAGS or name == "missing":
            several = isinstance(value, Iterable) and not isinstance(value, str)
            value = tuple(dict.fromkeys(map(str, value if several else [value])))
        options[name] = value
    return Options(**options)
