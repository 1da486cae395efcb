"""Say what one cell of text looks like."""

from __future__ import annotations

import enum
import functools
import re
from collections.abc import Callable

from inarjax.inputs.cells.dates import MONTH_DOT_YEAR, UNDATED_FORMS, parse_time
from inarjax.inputs.cells.numbers import MISSING, looks_like_number, plain, without_flag
from inarjax.inputs.options import Options

_TOTAL = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*|insgesamt"
    r"|(?:gesamt)?ergebnis|razem|totalt|i alt|yhteensä|総計|总计"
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
    if looks_like_number(text) and not MONTH_DOT_YEAR.fullmatch(text):
        return Kind.NUMBER
    time = parse_time(text)
    return Kind.DATE if time and time.form not in UNDATED_FORMS else Kind.TEXT


def kind_reader(options: Options) -> Callable[[str], Kind]:
    """`kind_of`, knowing the user's own spellings of counts."""
    own = {plain(text): Kind.NUMBER for text in options.zero}
    own |= {plain(text): Kind.EMPTY for text in options.missing}
    if not own and not options.drop_flags:
        return kind_of

    def kind(text: str) -> Kind:
        if (found := kind_of(text)) != Kind.TEXT:
            return found
        bare = without_flag(plain(text)) if options.drop_flags else text
        return own.get(plain(text), kind_of(bare))

    return kind


def is_total(text: str) -> bool:
    return bool(_TOTAL.match(text.strip()))
