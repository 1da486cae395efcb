"""What the predictor added to the intercept in each past period, by a program for a large job."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from inarjax.likelihood import fast_paths
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array
from inarjax.numerics.linalg import Vectors
from inarjax.predictors.base import MeanPredictor, Periods
from inarjax.runtime.padding import padded, padded_size
from inarjax.runtime.schedule import tile_scale
from inarjax.runtime.tiles import Tiled, in_tiles

Cells = Float[np.ndarray, "n time"]

# These change only speed.
_LANES = 32  # of a tile, whose history then stays in the cache
_CELLS_IN_A_CALL = 1 << 18


@dataclass(frozen=True)
class _Shift:
    predictor: MeanPredictor

    def __call__(self, _: Any, tile: tuple[Array, Vectors, Periods, Periods]) -> Periods:
        return self.predictor.shift(*tile)


def past_shifts(
    model: Model, params: Vectors, counts: Cells, log_factors: Cells | None
) -> Cells | None:
    """The first result of `Model.shift`."""
    if log_factors is None or not (model.predictor.levels and fast_paths.compiles_histories()):
        return model.shift(params, counts, log_factors)[0]
    series, periods = counts.shape
    size = {0: padded_size(periods, 8, multiple_of=8)}
    history = (padded(each.T, size) for each in np.broadcast_arrays(counts, log_factors))
    given = params[model.intercept], model.split(params)[2], *history
    lanes = min(_LANES * tile_scale(), max(_CELLS_IN_A_CALL * tile_scale() // size[0], 1))
    tiles = tuple(in_tiles(each, lanes) for each in given)
    at_once = max(_CELLS_IN_A_CALL // (lanes * size[0]), 1)
    found = Tiled(_Shift(model.predictor), at_once)(None, tiles)
    by_series = [each[:, :periods].swapaxes(1, 2).reshape(-1, periods) for each in found]
    return np.concatenate(by_series)[:series]
