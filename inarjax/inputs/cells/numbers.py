"""Read numbers written as text, whichever marks they use for decimals and thousands."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from inarjax.errors import InputError
from inarjax.inputs.notes import Notes, quoted
from inarjax.inputs.options import Options, spelled

_DASHES = frozenset({"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"})
MISSING = _DASHES | {
    *("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null"),
    *("(null)", "none", "missing", "\\n", ".", "..", "...", "\N{HORIZONTAL ELLIPSIS}", ":", "?"),
    *("not available", "not applicable", "no data", "n.d.", "n/d", "k.a.", "#nv"),
}

_OTHER = {".": ",", ",": "."}
_GROUPED = r"[1-9]\d{0,2}(?:(?:%s\d{3})+|(?:[ '_]\d{3})+)"
_INDIAN = r"[1-9]\d?(?:,\d\d)+,\d{3}"
_NUMBER = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|{_GROUPED % ','}|{_INDIAN})(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"),
    ",": re.compile(rf"[+-]?(?:(?:\d+|{_GROUPED % '[.]'})(?:,\d+)?|,\d+)(?:e[+-]?\d+)?"),
}
_INFINITY = re.compile(r"[+-]?inf(?:inity)?")
_LOOK_ALIKES = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'", "\u200b": "", "\ufeff": ""}
)
# These digits are footnote marks, which normalisation would join to the number.
_NOT_DIGITS = re.compile("[\u00b2\u00b3\u00b9\u2070-\u2089\u2460-\u249b]")
# What publishers put after a figure, or after their mark for none: 7 p, 7*, 7 (e), ": c".
_FLAGGED = re.compile(
    r"([+-]?\d(?:[\d.,' ]*\d)?|:)\s*(?:[a-z]{1,3}|\(\w{1,3}\)|\[\w{1,3}\]|[*†‡#¹²³⁰-⁹]+)"
)
_SIGN = r"[$\u00a2-\u00a5\u20a0-\u20c0%°]"
_AMOUNT = re.compile(
    rf"[+-]?(?:[a-z]{{0,2}}{_SIGN} ?[+-]?\d[\d.,' ]*|\d[\d.,' ]*{_SIGN}[cf]?"
    r"|\d+[.,]\d+ ?[a-z]{1,3}|[a-z]{3} \d+[.,]\d\d)"
)


def without_flag(text: str) -> str:
    found = _FLAGGED.fullmatch(text)
    return found[1] if found else text


def looks_like_number(text: str) -> bool:
    text = plain(text)
    return _value(text, ".") is not None or _value(text, ",") is not None


def category_codes(
    texts: Sequence[str], missing: Sequence[str] = ()
) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """Each text's position among the sorted labels, NaN if it is missing; and those labels.

    None if any is a number, since the others are then likelier to be mistakes than categories; or
    an amount, such as $2 or 1.5 kg.
    """
    blanks = MISSING | set(map(plain, missing))
    tidied = [" ".join(unicodedata.normalize("NFC", text).split()) for text in texts]
    labels = sorted({text for text in tidied if plain(text) not in blanks})
    if any(looks_like_number(label) or _AMOUNT.fullmatch(plain(label)) for label in labels):
        return None
    code = {label: float(index) for index, label in enumerate(labels)}
    return np.array([code.get(text, np.nan) for text in tidied]), tuple(labels)


def parse_numbers(
    texts: Sequence[str],
    options: Options,
    notes: Notes,
    *,
    usual_mark: str = ".",
    counts: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The value of each text, and whether it is neither a number nor missing (both are NaN).

    Args:
        usual_mark: The decimal mark that the kind of file suggests.
        counts: The values should be whole, which helps to tell what 2.419 means.
    """
    values = np.full(len(texts), np.nan)
    faulty = np.zeros(len(texts), dtype=bool)
    own_missing = {plain(text) for text in options.missing}
    own_zeros = {plain(text) for text in options.zero if counts}
    own_numbers = {_value(text, ".") for text in own_missing} - {None}
    undecided: dict[str, dict[int, str]] = {".": {}, ",": {}}
    marks_seen = set()  # Decimal marks of numbers that can be read in one way only.
    flagged = False
    for index, text in enumerate(map(plain, texts)):
        if text in own_missing:
            continue
        if text in own_zeros:
            values[index] = 0
            continue
        if options.drop_flags and text != (bare := without_flag(text)):
            notes.add("Dropped the flags after the counts.")
            text = bare
        if text in MISSING:
            if text in _DASHES and counts:
                zero = spelled("zero", texts[index].strip())
                notes.doubt(f"Read {quoted(text)} as missing. If it means zero, give {zero}.")
            continue
        point, comma = (
            _value(text, mark) for mark in (options.decimal or ".", options.decimal or ",")
        )
        if point is None and comma is None:
            if not flagged and (flagged := without_flag(text) != text):
                notes.doubt(
                    f"{quoted(text)} is not a number. If it is one with a flag, give "
                    f"{spelled('drop_flags', True)}."
                )
            faulty[index] = True
        elif point is None or comma is None:
            values[index] = comma if point is None else point
            marks_seen.add("," if point is None else ".")
        elif point == comma:
            values[index] = point
            marks_seen.add("")
        else:
            undecided["." if "." in text else ","][index] = text
    for mark, cells in undecided.items():
        if cells:
            decimal = _decide(mark, list(cells.values()), marks_seen, usual_mark, counts, notes)
            values[list(cells)] = [_value(text, decimal) for text in cells.values()]
    values[np.isin(values, np.array(list(own_numbers), dtype=float))] = np.nan
    return values, faulty


def _decide(
    mark: str, texts: list[str], seen: set[str], usual: str, counts: bool, notes: Notes
) -> str:
    """The decimal mark, given texts such as 2.419 that hold `mark` before three digits."""
    other = _OTHER[mark]
    bare = "" in seen
    shown = seen - {""}
    # Read wrongly, 2.419 is a fraction and is caught as no count. But 2.000 would pass as 2.
    round_ones = [text for text in texts if text.endswith("000")]
    risky = counts and bare and bool(round_ones)
    if shown == {mark} and (mark == usual or not risky):
        return mark
    whole_either_way = len(round_ones) == len(texts) and not bare
    if shown == {other} or (not shown and mark != usual and counts and not whole_either_way):
        example = f"{quoted(texts[0])} is {texts[0].replace(mark, '')}"
        notes.add(f"Read {mark!r} as a thousands separator: {example}.")
        return other
    settle = f"If {mark!r} is a thousands separator, give {spelled('decimal', other)}"
    if not shown and mark == usual and not risky:
        if counts and len(round_ones) < len(texts):
            notes.doubt(f"Read {quoted(texts[0])} as a fraction. {settle}.")
        return mark
    raise InputError(
        f"The number {quoted((round_ones or texts)[0])} can be read in two ways. {settle}; "
        f"if it is the decimal mark, give {spelled('decimal', mark)}."
    )


def plain(text: str) -> str:
    if not text.isascii() and not _NOT_DIGITS.search(text):
        text = unicodedata.normalize("NFKC", text).translate(_LOOK_ALIKES)
    return text.strip().casefold()


def _value(text: str, decimal: str) -> float | None:
    if text.isdecimal():
        return float(text)
    if _NUMBER[decimal].fullmatch(text):
        return float(re.sub(f"[ '_{_OTHER[decimal]}]", "", text).replace(",", "."))
    if text[:1].isdecimal() and text.endswith("-") and text.count("-") == 1:
        return _value(f"-{text[:-1]}", decimal)  # as accounting systems write returns
    if _INFINITY.fullmatch(text):
        return -math.inf if text[0] == "-" else math.inf
    return None
