"""Read JSON, JSON Lines and Stata files, through pandas."""

from __future__ import annotations

import io
import json
import re
from typing import Any

import pandas as pd

from inarjax.errors import InputError
from inarjax.inputs.notes import Notes, listed, quoted
from inarjax.inputs.sources.frames import frame_table
from inarjax.inputs.sources.table import Table


def read_stata(data: bytes) -> Table:
    """Codes with labels become their labels, unless those repeat."""
    try:
        try:
            frame = pd.read_stata(io.BytesIO(data))
        except ValueError:
            frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    except Exception as error:  # The reader has no exception of its own.
        raise InputError(f"The Stata file is damaged or cut short: {error}") from None
    return frame_table(frame, first_row=1)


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
    if "dimension" in content or "dimension" in content.get("dataset", ()):
        raise InputError("This is JSON-stat. Save the table as CSV, Excel or Parquet.")
    if {"columns", "data"} <= set(content) and not _is_records(content["data"]):
        return pd.DataFrame(content["data"], content.get("index"), content["columns"])
    tables = dict(_records_within(content))
    if tables:
        key = max(tables, key=lambda key: (key == "data", len(tables[key])))
        others = [other for other in tables if other != key and not other.endswith("fields")]
        rest = f", not {listed(others)}" if others else ""
        notes.add(f"Read the records under {quoted(key)}{rest}.", doubtful=bool(others))
        return _frame(tables[key], notes)
    frame = pd.DataFrame(content)
    # The keys of JSON are text, even pandas' row numbers.
    numbered = all(str(key).isdecimal() for key in frame.index)
    return frame.set_axis(frame.index.astype("int64")) if numbered else frame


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
