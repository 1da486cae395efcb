"""The parts of a forecast's messages, and their kinds."""

from __future__ import annotations

from typing import NamedTuple

# What a warning counts.
MISSING, PARTIAL = "with none", "with values missing"
OUT_OF_RANGE, DOUBTFUL_FIT = "far outside their own range", "from a doubtful fit"
DOUBTFUL_END, SHORT_HISTORY = "after doubtful last periods", "from a short history"
MISCALIBRATED = "after miscalibrated forecasts"
COUNTED_TWICE = "with series counted twice"
CAVEATS = OUT_OF_RANGE, DOUBTFUL_FIT, DOUBTFUL_END, SHORT_HISTORY, MISCALIBRATED, COUNTED_TWICE
# These say how a series' counts were taken. They need no warning, and hold for its total too.
OWN_MODEL, WILD_COUNT = "with a model of their own", "with a count left out"
READINGS = OWN_MODEL, WILD_COUNT
INHERITED = "of doubtful series"  # a sum's, which its series have warned of
METHOD = "simulated"  # says how the forecast was made, which is no reason for doubt


class Remark(NamedTuple):
    """One part of a series' message."""

    row: int
    kind: str  # what a warning counts it as; empty if it needs no warning
    text: str
