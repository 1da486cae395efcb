"""Say what one cell of text looks like."""

from __future__ import annotations

import enum
import functools
import re

from inarjax.inputs.cells.dates import UNDATED_FORMS, parse_time
from inarjax.inputs.cells.numbers import MISSING, looks_like_number

_TOTAL = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*|insgesamt"
    r"|合计|合計|итого|всего)\b(?:\W*$|\W+(?:of|for|all|general|général)\b|\s*\()|.+ total$",
    re.IGNORECASE,
)


class Kind(enum.IntEnum):
    EMPTY = 0
    NUMBER = 1
    CODE = 2  # Digits with a leading zero: more likely an id than a count.
    DATE = 3
    TEXT = 4


@functools.lru_cache(1 << 16)
def kind_of(text: str) -> Kind:
    text = text.strip()
    if text.isdecimal():
        return Kind.CODE if len(text) > 1 and text[0] == "0" else Kind.NUMBER
    if text.casefold() in MISSING:
        return Kind.EMPTY
    if looks_like_number(text):
        return Kind.NUMBER
    time = parse_time(text)
    return Kind.DATE if time and time.form not in UNDATED_FORMS else Kind.TEXT


def is_total(text: str) -> bool:
    return bool(_TOTAL.match(text.strip()))
