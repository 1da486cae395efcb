"""The zeros before a series' first positive count, which may only mean that it did not exist."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool

from inarjax.inputs.notes import Notes
from inarjax.panels.panel import Panel

_SAMPLE_SERIES = 500
_SHORTEST, _CHANCE, _SHARE = 20, 1e-9, 0.1


def before_launch(panel: Panel) -> Bool[np.ndarray, "series time"]:
    """A series of only zeros has no launch, and keeps them."""
    values = panel.block(np.arange(len(panel)))
    launched = np.logical_or.accumulate(values > 0, axis=1)
    return (values == 0) & ~launched & launched[:, -1:]


def doubt_launches(panel: Panel, notes: Notes) -> None:
    """Speak up where a tenth of the series start with more zeros than their later ones explain."""
    rows = np.arange(0, len(panel), -(-len(panel) // _SAMPLE_SERIES))
    values = panel.block(rows)
    launched = np.logical_or.accumulate(values > 0, axis=1)
    waits = np.count_nonzero((values == 0) & ~launched, axis=1)
    if not len(late := np.flatnonzero(waits >= _SHORTEST)):
        return
    zeros, after = (values[late] == 0) & launched[late], launched[late].sum(1)
    # Zeros come in runs, so what counts is how often one follows another.
    stays = (np.count_nonzero(zeros[:, 1:] & zeros[:, :-1], axis=1) + 1) / (zeros.sum(1) + 2)
    late = late[(after >= _SHORTEST) & (stays ** waits[late] < _CHANCE)]
    if len(late) >= _SHARE * len(rows):
        notes.doubt(
            f"{len(late) / len(rows):.0%} of the series start with far more zeros in a row than "
            f"they have later, such as {waits[late[0]]:,} in {panel.name(rows[late[0]])!r}. If "
            'they were launched late, give leading_zeros="missing" / --leading-zeros missing; '
            'if not, "keep".'
        )
