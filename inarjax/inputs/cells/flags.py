"""Cells that say yes or no."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from inarjax.errors import InputError
from inarjax.inputs.notes import listed

_YES = "1 yes y true t x ja j wahr waar sant oui vrai si sí sì sim tak verdadero verdadeiro vero "
_YES += "prawda да истина 是 ✓ ✔"
_NO = (
    "0 no n false f nein falsch onwaar falskt non faux não nao nee nej nie falso fałsz нет ложь 否"
)
# These name a state, so whether they are a yes depends on the question.
_SHUT = "closed shut geschlossen fermé cerrado chiuso gesloten fechado "
_SHUT += "out oos outofstock unavailable soldout censored"
_OPEN = "open offen geöffnet ouvert abierto aperto geopend aberto instock available"


def flag_of(text: str, shut: float = 1.0) -> float | None:
    """1 for the usual spellings of yes, and 0 for those of no. "closed" and the like are `shut`."""
    word = "".join(text.casefold().replace("_", " ").split())
    meanings = ((1.0, _YES), (0.0, _NO), (shut, _SHUT), (1 - shut, _OPEN))
    return next((flag for flag, words in meanings if word in words.split()), None)


def are_flags(values: Float[np.ndarray, "*shape"]) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def as_flags(
    values: Float[np.ndarray, "*shape"], labels: Sequence[str], title: str, shut: float = 1.0
) -> Float[np.ndarray, "*shape"]:
    """1, 0, or NaN for a blank. With `labels`, the values are positions among them."""
    if not labels:
        if not are_flags(values):
            raise InputError(f"{title} must mark each period with true or false, or with 1 or 0")
        return values
    if others := [label for label in labels if flag_of(label) is None]:
        raise InputError(f"{title} must mark each period with yes or no, not {listed(others, 3)}")
    flags = np.array([*(flag_of(label, shut) for label in labels), np.nan])
    return flags[np.nan_to_num(values, nan=-1).astype(int)]


def with_blanks_as_no(
    flags: Float[np.ndarray, "*shape"], no_row: Bool[np.ndarray, "..."] | bool = False
) -> Float[np.ndarray, "*shape"]:
    """Where no cell says no, a blank one does. Beside a no, a blank is unknown."""
    if (flags == 0).any():
        return flags
    blank = np.isnan(flags) & ~np.asarray(no_row)
    return np.where(blank, 0.0, flags) if blank.any() else flags


def negated(
    values: Float[np.ndarray, "*shape"],
    labels: Sequence[str],
    title: str,
    no_row: Bool[np.ndarray, "..."] | bool = False,
) -> Float[np.ndarray, "*shape"]:
    """For cells that say where a series was open or available: 1 where it was not."""
    flags = as_flags(values, labels, title, shut=0.0)
    return 1 - (with_blanks_as_no(flags, no_row) if (flags == 1).any() else flags)
