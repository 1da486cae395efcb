"""A pilot fit, to a random sample of a large panel's series.

Whether a series is drawn depends on its counts alone, so neither their order nor their blocks
matter.
"""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import partial

import numpy as np

from inarjax.joint.map_reduce import MapReduce, Part
from inarjax.joint.prior import Prior
from inarjax.joint.starts import rough_params, volumes
from inarjax.likelihood import fast_paths
from inarjax.models.model import Model
from inarjax.numerics.linalg import Vectors

# These change a result.
_ROUGHNESS = 0.3  # about the error of a moment estimate, on the scale of the search
_WIDER = 2**0.5  # two of the steps between `SPREADS`, for the sample's error
_NARROWEST = 2.0**-6  # for a spread that the sample found to be 0, and the whole panel may not
_NEARLY_OUTLYING = 3.0  # standard deviations of the prior, which widens at 4


def _drawn(share: float, part: Part) -> tuple[Part, int]:
    known = (counts[counts >= 0].astype("<u4") for counts in part.sample.values)
    hashes = b"".join(hashlib.sha256(each).digest()[:4] for each in known)
    rows = np.flatnonzero(np.frombuffer(hashes, "<u4") < share * 2**32)
    return Part(part.sample.take(rows), drawn_from=(part.sample, rows)), len(rows)


def pilot_sample(blocks: MapReduce, series: int, counts: int) -> MapReduce | None:
    """None unless the series are long, and several times as many as a sample needs."""
    share = fast_paths.pilot_share(series, counts)
    if not share:
        return None
    sample, drawn = blocks.each(partial(_drawn, share))
    # Copies of one series are drawn together, or not at all.
    return sample if 0.5 < drawn / (share * series) < 2 else None


def start_from(pilot: Prior, model: Model, part: Part) -> Vectors:
    """The pilot's centres. Each law starts from its moments, shrunk toward those."""
    y = pilot.centres(np.log(volumes(part.sample)))
    rough = pilot.roles.from_params(rough_params(model, part.sample))
    law = model.split(np.arange(model.size))[1]
    variances = np.minimum(pilot.spreads, pilot.roles.field("most"))[law, None] ** 2
    y[law] += (rough - y)[law] * variances / (variances + _ROUGHNESS**2)
    return pilot.roles.to_params(y)[0]


def widened(pilot: Prior) -> Prior:
    """A spread that starts too narrow can stay so, by taking its widest series for outliers."""
    spreads = pilot.spreads * _WIDER
    banded = pilot.roles.banded
    spreads[banded] = spreads[banded].clip(_NARROWEST)
    return replace(pilot, spreads=spreads, season=pilot.season.clip(_NARROWEST))


def outlying_constants(prior: Prior, part: Part) -> int:
    assert part.found is not None
    centres = prior.centres(np.log(volumes(part.sample)))
    deviations = prior.roles.from_params(part.found.params) - centres
    own = prior.roles.field("own")
    distances = abs(deviations[own]) / prior.roles.field("most")[own]
    return int(np.count_nonzero(distances > _NEARLY_OUTLYING))
