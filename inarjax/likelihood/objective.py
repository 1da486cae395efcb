"""The log-likelihood of a block of series, each by the cheapest kernel that is exact for it."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from inarjax.likelihood.jets import Jet, channel_count, unpack
from inarjax.likelihood.packing import Table, fits_a_table, pack
from inarjax.likelihood.rowwise import subtract_normalizer, transition_channels
from inarjax.likelihood.transitions import Transitions
from inarjax.models.model import Model
from inarjax.runtime.schedule import Rows


class Objective:
    """Evaluates any of a block's series, with exact derivatives in the model's parameters."""

    def __init__(self, model: Model, transitions: Transitions) -> None:
        self.model, self.transitions = model, transitions
        self.steps: Int[np.ndarray, " series"] = transitions.count(transitions.times)
        self._tables: list[Table] = []
        self._one_by_one = transitions
        if len(model.lags) == 1 and not model.linked:
            tabled = fits_a_table(transitions)
            self._tabled, self._one_by_one = transitions.only(tabled), transitions.only(~tabled)
            self._tabled_steps = self.steps - self._one_by_one.count(self._one_by_one.times)
            self._tables = pack(self._tabled)

    def __call__(
        self,
        rows: Rows,
        params: Float[np.ndarray, "k n"],
        to_beat: Float[np.ndarray, " n"] | float = -np.inf,
    ) -> Jet:
        """Values that are certainly below `to_beat` may come back as -inf."""
        channels = np.zeros((channel_count(len(params)), len(rows)))
        subtract_normalizer(channels, self.model.family, params, self.steps[rows])
        if len(chosen := np.flatnonzero(self._one_by_one.sizes[rows])):
            channels[:, chosen] += self._in_logs(self._one_by_one, rows[chosen], params[:, chosen])
        needed = to_beat - channels[0]
        for table in self._tables:
            if len(chosen := np.flatnonzero(table.rows_of[rows])):
                inputs = rows[chosen], params[:, chosen], needed[chosen]
                channels[:, chosen] += self._from_table(table, *inputs)
        return unpack(channels, len(params))

    def _from_table(
        self,
        table: Table,
        rows: Rows,
        params: Float[np.ndarray, "k n"],
        to_beat: Float[np.ndarray, " n"],
    ) -> Float[np.ndarray, "channels n"]:
        """The table's channels, redone in logs where they left the range of a double."""
        output = table(self.model.family, rows, params)
        channels, overflow = output[:-1], ~np.isfinite(output.sum(0))
        lost = (output[-1] < self._tabled_steps[rows] - 0.5) | overflow
        if not lost.any():
            return channels
        hopeless = lost & ~overflow & (channels[0] < to_beat)
        channels[:, hopeless], channels[0, hopeless] = 0, -np.inf
        if (redo := lost & ~hopeless).any():
            channels[:, redo] = self._in_logs(self._tabled, rows[redo], params[:, redo])
        return channels

    def _in_logs(
        self, transitions: Transitions, rows: Rows, params: Float[np.ndarray, "k n"]
    ) -> Float[np.ndarray, "channels n"]:
        local = np.repeat(params, transitions.sizes[rows], axis=1)
        return transitions.total(rows, self._channels(transitions, rows, local))

    def scores(self, rows: Rows, params: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k total"]:
        """The gradient of each of the given series' transitions."""
        return self._normalized_channels(rows, params)[1 : 1 + len(params)]

    def score_products(
        self, rows: Rows, params: Float[np.ndarray, "k n"]
    ) -> Float[np.ndarray, "k k n"]:
        """Each series' sum of outer products of its transitions' scores."""
        scores = self.scores(rows, params)
        return np.stack([self.transitions.total(rows, score * scores) for score in scores])

    def _local_params(self, rows: Rows, params: Float[np.ndarray, "k n"]) -> np.ndarray:
        """The alphas and the family's parameters at each transition."""
        return np.repeat(params, self.transitions.sizes[rows], axis=1)

    def _channels(
        self, transitions: Transitions, rows: Rows, local: Float[np.ndarray, "k total"]
    ) -> Float[np.ndarray, "channels total"]:
        index = transitions.of(rows)
        before, after = transitions.before[index], transitions.after[index]
        return transition_channels(self.model.family, local, before, after)

    def _normalized_channels(self, rows: Rows, params: Float[np.ndarray, "k n"]) -> np.ndarray:
        local = self._local_params(rows, params)
        channels = self._channels(self.transitions, rows, local)
        subtract_normalizer(channels, self.model.family, local, np.ones(local.shape[1], int))
        return channels
