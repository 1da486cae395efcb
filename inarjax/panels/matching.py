"""Find the series of one panel in another, whatever type their ids have in each."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Int

    from inarjax.panels.panel import Panel

_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:\.0*)?")


def id_key(name: str) -> str:
    """An id without what its type or encoding adds: 7, 7.0 and "007" are one key."""
    parts = " ".join(unicodedata.normalize("NFC", name).split()).split(" / ")
    return " / ".join(m[1] if (m := _WHOLE_NUMBER.fullmatch(part)) else part for part in parts)


def places_among(names: Sequence[str], others: Sequence[str]) -> Int[np.ndarray, " names"]:
    """The place of each name, or -1. A key counts only if it has one spelling on each side."""
    place = {name: index for index, name in enumerate(others)}
    if lacking := set(names) - set(place):
        spare = {name: id_key(name) for name in set(others) - set(names)}
        keys = {name: id_key(name) for name in lacking}
        wanted, offered = Counter(keys.values()), Counter(spare.values())
        by_key = {key: place[name] for name, key in spare.items() if offered[key] == 1}
        place |= {name: by_key.get(key, -1) for name, key in keys.items() if wanted[key] == 1}
    return np.array([place.get(name, -1) for name in names], np.int64)


def _joined_ids(panel: Panel, columns: Sequence[str]) -> list[str]:
    texts = (map(str, panel.ids[name].tolist()) for name in columns)
    return list(map(" / ".join, zip(*texts, strict=True)))


def rows_in(panel: Panel, other: Panel) -> Int[np.ndarray, " series"]:
    """For each series of `panel` its row in `other`, or -1.

    `other` may have only some of the id columns, as stores have beside their items.
    """
    names, others = ([each.name(row) for row in range(len(each))] for each in (panel, other))
    rows = places_among(names, others)
    if (rows < 0).all() and other.ids and set(other.ids) <= set(panel.ids):
        own, offered = (_joined_ids(each, list(other.ids)) for each in (panel, other))
        if len(set(offered)) == len(offered):
            return places_among(own, offered)
    return rows
