"""Keep series of the same name apart."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Sequence

from inarjax.inputs.notes import Notes, listed, quoted


def doubt_lookalikes(names: Sequence[str], notes: Notes, what: str = "Ids") -> None:
    """An id typed in two ways splits its events without leaving a gap that would show it."""
    seen: dict[str, str] = {}
    for name in names:
        other = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().strip(" ."), name)
        if other != name:
            notes.doubt(f"{what} that look alike are kept apart, such as {listed([other, name])}.")
            return


def unique_names(names: Sequence[str], notes: Notes) -> tuple[str, ...]:
    """The names, with " (2)", " (3)" and so on after repeats."""
    taken = set(names)
    if len(taken) == len(names):
        return tuple(names)
    seen: Counter[str] = Counter()
    result, renamed = [], []
    for name in names:
        seen[name] += 1
        new = name
        if seen[name] > 1:
            while (new := f"{name} ({seen[name]})") in taken:
                seen[name] += 1
            taken.add(new)
            renamed.append(new)
        result.append(new)
    repeated = [name for name, count in seen.items() if count > 1]
    notes.doubt(f"Repeated names are kept apart, as in {quoted(renamed[0])}: {listed(repeated)}.")
    return tuple(result)
