"""What a fit implies about each series, beside what the series shows."""

from __future__ import annotations

import numpy as np

from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.likelihood.sample import screen_counts
from inarjax.likelihood.transitions import complete
from inarjax.models.general import GeneralModel
from inarjax.models.status import STATUS_NAMES
from inarjax.optimize.moments import sample_moments
from inarjax.outputs.columns import Columns, model_columns, with_ids
from inarjax.panels.panel import Panel
from inarjax.runtime.schedule import Rows, map_blocks
from inarjax.theory.process import Process

_NAMES = ("mean", "var", "dispersion_index", "acf1")


def fitted_process(estimates: Estimates) -> Process:
    model = estimates.spec.models[0]
    if isinstance(model, GeneralModel) and (model.vary or not model.ma):
        raise InputError("stationary properties are not supported with vary, predictor or lags=0")
    if estimates.spec.models[0].predictor.varies:
        raise InputError(
            "stationary properties are not supported with covariates, an exposure or a level, "
            "which make the process vary in time"
        )
    grows = np.zeros(len(estimates), bool)
    for model, rows, params in estimates.groups():
        grows[rows] = model.alphas(params).sum(0) >= 1
    if grows.all():
        raise InputError(f"stationary properties are not supported here: {estimates.message[0]}")
    groups = estimates.groups(np.flatnonzero(~grows))
    return Process._of_groups(() if estimates.panel.single else (len(estimates),), groups)


def sample_properties(panel: Panel) -> Columns:
    def measure(rows: Rows) -> np.ndarray:
        counts = screen_counts(panel, rows)[0]
        mean, variance, correlations, _ = sample_moments(counts, (1,))
        acf = np.where(complete(counts, (1,)).any(1), correlations[0], np.nan)
        return np.stack([mean, variance, variance / mean, acf])

    values = np.empty((len(_NAMES), len(panel)))
    for rows, block in map_blocks(measure, panel.lengths):
        values[:, rows] = block
    return dict(zip(_NAMES, values, strict=True))


def property_columns(estimates: Estimates) -> Columns:
    process, observed = fitted_process(estimates), sample_properties(estimates.panel)
    implied = process.mean(), process.var(), process.dispersion_index(), process.acf(1)[..., 1]
    columns = {**model_columns(estimates), "status": STATUS_NAMES[estimates.status]}
    for name, values in zip(_NAMES, implied, strict=True):
        columns |= {name: np.atleast_1d(values), f"sample_{name}": observed[name]}
    return with_ids(columns, estimates.panel)
