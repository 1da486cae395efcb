"""What the command shows: notes and progress on standard error, tables on standard output."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from inarjax.cli import PIPE_CLOSED
from inarjax.outputs.writing import printable

_ROWS_SHOWN = 40
_LEAST_NEEDED = (
    "message",
    "method",
    "nobs",
    "bic",
    "var",
    "llf",
    "family",
    "cusum_threshold",
    "cusum",
)


def tell(text: str) -> None:
    with suppress(OSError):  # a log that cannot be written must not cost the results
        print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def until_pipe_closes() -> Iterator[None]:
    """Typer would exit with 1."""
    try:
        yield
    except BrokenPipeError:
        raise SystemExit(PIPE_CLOSED) from None


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e12 else f"{value:.4g}"
    return printable(str(value), sys.stdout.encoding)


def show_table(columns: Mapping[str, np.ndarray]) -> None:
    """The first rows, in as many columns as the terminal has room for."""
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console, count = Console(), len(next(iter(columns.values())))
    cells = {
        name: [_cell(value) for value in values[:_ROWS_SHOWN]] for name, values in columns.items()
    }
    cells = {name: texts for name, texts in cells.items() if any(texts)}
    widths = {
        name: min(max(map(cell_len, [_cell(name), *texts])), 48) + 2
        for name, texts in cells.items()
    }
    dropped = []
    for name in dict.fromkeys([*_LEAST_NEEDED, *reversed(list(cells)[1:])]):
        if name in cells and sum(widths.values()) > console.width:
            dropped.append(name)
            del cells[name], widths[name]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for name in cells:
        numeric = columns[name].dtype.kind in "iuf"
        table.add_column(Text(_cell(name)), justify="right" if numeric else "left", max_width=48)
    for row in zip(*cells.values(), strict=True):
        table.add_row(*map(Text, row))
    console.print(table)
    hidden = [f"{count - _ROWS_SHOWN:,} more rows"] * (count > _ROWS_SHOWN) + dropped
    if hidden:
        console.print(
            Text(_cell(f"Not shown: {', '.join(hidden)}. Write it all with -o FILE."), "dim")
        )
