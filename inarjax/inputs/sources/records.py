"""Read JSON, JSON Lines and Stata files, through pandas."""

from __future__ import annotations

import io
import json
import re
from contextlib import suppress
from typing import Any

import pandas as pd

from inarjax.errors import InputError
from inarjax.inputs.cells.dates import UNDATED_FORMS, parse_time
from inarjax.inputs.cells.numbers import MISSING, plain
from inarjax.inputs.cells.vocabulary import is_quantity_name, is_thing_name, name_key
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.options import Options
from inarjax.inputs.sources.frames import frame_table
from inarjax.inputs.sources.table import Table

_NOTHING = re.compile(r"(?:none|nil|zero|nothing|no|keine?|aucune?|ningun[oa]?|0)\b.*")
_UNKNOWN = re.compile(r".*(?:refus|unknown|know|missing|suppress|not |no (?:data|answer|resp)).*")


def read_stata(data: bytes, options: Options, notes: Notes) -> Table:
    """Codes with labels become their labels, unless those repeat or the codes are amounts."""
    try:
        frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        with suppress(ValueError):
            labelled = pd.read_stata(io.BytesIO(data))
            for name in labelled.select_dtypes("category"):
                frame[name] = _labels_or_numbers(frame[name], labelled[name], options, notes)
    except Exception as error:  # The reader has no exception of its own.
        raise InputError(f"The Stata file is damaged or cut short: {error}") from None
    return frame_table(frame, first_row=1)


def _labels_or_numbers(
    codes: pd.Series, labelled: pd.Series, options: Options, notes: Notes
) -> pd.Series:
    """Amounts have labels for a few values at most, such as "none" for 0 or "refused" for 99."""
    name, first = str(codes.name), codes.notna() & ~codes.duplicated()
    pairs = zip(codes[first], labelled[first], strict=True)
    labels = {code: label for code, label in pairs if isinstance(label, str)}
    counted = name_key(name) in ("y", *map(name_key, options.target_col)) or is_quantity_name(name)
    naming = name_key(name) in map(name_key, options.id_col) or is_thing_name(name)
    only_none = list(labels) == [0] and _NOTHING.fullmatch(plain(labels[0]))
    if naming or not (counted or only_none or len(labels) < first.sum()):
        return labelled
    blanks = {*MISSING, *map(plain, options.missing)} - {"none"}
    unknown = [
        c for c, text in labels.items() if plain(text) in blanks or _UNKNOWN.match(plain(text))
    ]
    unknown = [code for code in unknown if code != 0 or plain(labels[0]) in blanks]
    for code, text in labels.items():
        meaning = "missing" if code in unknown else "that number"
        notes.add(
            f"Took {code:g} in {quoted(name)}, labelled {quoted(text)}, as {meaning}.",
            doubtful=code != 0 and code not in unknown,
        )
    return codes.mask(codes.isin(unknown))


def read_json(data: bytes, notes: Notes) -> Table:
    """Records, in a list, under a key or one a line; or columns, as pandas also writes them."""
    content = _parsed(data.decode())
    try:
        frame = _frame(content, notes)
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError):
        frame = None
    if frame is None:
        raise InputError(
            'This JSON is not a table. It needs records, such as [{"ds": "2024-01", "y": 3}].'
        )
    return frame_table(frame, first_row=1)


def _parsed(text: str) -> Any:
    decode, space = json.JSONDecoder().raw_decode, re.compile(r"\s*")
    values, end = [], 0
    try:
        while (end := space.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            value, end = decode(text, end)
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The JSON is damaged or cut short: {error}.") from None
    return values[0] if len(values) == 1 else values


def _frame(content: Any, notes: Notes) -> pd.DataFrame | None:
    if isinstance(content, list):
        if not _is_records(content):
            nested = any(isinstance(item, list | dict) for item in content)
            return None if nested else pd.DataFrame({"1": content})
        nested = any(isinstance(value, dict) for value in content[0].values())
        return pd.json_normalize(content) if nested else pd.DataFrame(content)
    if any(map(_is_json_stat, (content, *content.values()))):
        raise InputError("This is JSON-stat. Save the table as CSV, Excel or Parquet.")
    split = all(isinstance(content.get(key), list) for key in ("columns", "data"))
    if split and all(isinstance(row, list) for row in content["data"]):
        return pd.DataFrame(content["data"], content.get("index"), content["columns"])
    tables = dict(_records_within(content))
    if tables:
        key = max(tables, key=lambda key: (key == "data", len(tables[key])))
        others = [other for other in tables if other != key and not other.endswith("fields")]
        rest = f", not {listed(others)}" if others else ""
        notes.add(f"Read the records under {quoted(key)}{rest}.", doubtful=bool(others))
        return _frame(tables[key], notes)
    frame = pd.DataFrame(content)
    if all(isinstance(value, dict) for value in content.values()):
        outer, inner = _like_periods(list(content)), _like_periods(list(frame.index))
        if outer > inner:
            frame = pd.DataFrame.from_dict(content, orient="index")
        elif outer == inner > 0:
            notes.doubt("Took the outer keys as the columns, though they could be the rows.")
    # The keys of JSON are text, even pandas' row numbers.
    numbered = all(str(key).isdecimal() for key in frame.index)
    return frame.set_axis(frame.index.astype("int64")) if numbered else frame


def _is_json_stat(content: Any) -> bool:
    dimensions = content.get("dimension") if isinstance(content, dict) else None
    if not isinstance(dimensions, dict):
        return False
    described = any(isinstance(each, dict | list) for each in dimensions.values())
    return described or not dimensions


def _like_periods(keys: list[str]) -> int:
    """3 for dates, which pandas writes in milliseconds; 2 for row numbers; 1 for other numbers."""
    times = [parse_time(key) for key in keys[:200]]
    if not all(times):
        return 0
    if all(time and time.form not in UNDATED_FORMS for time in times):
        return 3
    if not all(key.removeprefix("-").isdecimal() for key in keys[:200]):
        return 0
    numbers = [int(key) for key in keys[:200]]
    if max(map(abs, numbers)) > 10**10 and not any(number % 1000 for number in numbers):
        return 3
    return 1 + (numbers == list(range(numbers[0], numbers[0] + len(numbers))))


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _records_within(content: dict[str, Any], path: str = "") -> list[tuple[str, Any]]:
    found = []
    for key, value in content.items():
        if _is_records(value):
            found.append((path + key, value))
        elif isinstance(value, dict) and not path:
            found += _records_within(value, f"{key}.")
    return found
