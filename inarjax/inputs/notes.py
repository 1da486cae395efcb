"""Collect what the reader understood and what it set aside."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

from inarjax.errors import InputWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
REORDERED = {
    0: "The periods were put in order.",
    -1: "The periods run newest first, so they were reversed.",
}


@dataclass
class Notes:
    """Notes for `Panel.notes`. The doubtful ones are also raised, as one warning."""

    sentences: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    unlisted: str | None = None  # the doubt about absent rows, if they are all whole periods

    def add(self, sentence: str, *, doubtful: bool = False) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)
            if doubtful:
                self.doubts.append(sentence)

    def doubt(self, sentence: str) -> None:
        self.add(sentence, doubtful=True)

    def withdraw(self, doubt: str) -> None:
        self.sentences.remove(doubt)
        self.doubts.remove(doubt)

    def extend(self, other: Notes) -> None:
        for sentence in other.sentences:
            self.add(sentence, doubtful=sentence in other.doubts)

    def warn(self) -> None:
        if not self.doubts:
            return
        # Point at the user's line, however deep in the package the call came from.
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn(" ".join(self.doubts), InputWarning, stacklevel=level)


def quoted(text: str) -> str:
    """A user's text in quotes, shortened, with control characters escaped."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(texts: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def row_ranges(rows: Sequence[int], most: int = 8) -> str:
    """Ascending row numbers as "rows 3, 7-9"."""
    runs: list[list[int]] = []
    for row in rows:
        if runs and row <= runs[-1][1] + 1:
            runs[-1][1] = row
        else:
            runs.append([row, row])
    shown = ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in runs[:most])
    rest = f" and others, {len(rows):,} in all" if len(runs) > most else ""
    return f"row{'' if len(rows) == 1 else 's'} {shown}{rest}"
