"""The bundled example."""

from __future__ import annotations

from pathlib import Path

from inarjax.inputs.reading import read
from inarjax.panels.panel import Panel

HORSE_KICKS = Path(__file__).parent / "data" / "horse_kicks.csv"


def horse_kicks() -> Panel:
    """Deaths by horse kick in 14 Prussian army corps, 1875 to 1894 (von Bortkiewicz, 1898)."""
    return read(HORSE_KICKS)
