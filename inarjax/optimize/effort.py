"""Whether a job repays compiling, judged from its data and from earlier jobs, never from a clock.

The costs are seconds on the machine of docs/performance.md. Only their ratios matter.
"""

from __future__ import annotations

import os
import threading
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from inarjax.errors import one_of
from inarjax.likelihood.kernels import has_quick_kernel
from inarjax.likelihood.sample import screen_counts
from inarjax.likelihood.several_lags import LAG_WIDTHS
from inarjax.likelihood.transitions import LEVELS, lagged
from inarjax.models.model import Model
from inarjax.optimize.starts import LONG, simpler_models
from inarjax.panels.panel import Panel
from inarjax.runtime.schedule import Devices, names_accelerator, resolve_devices

_COMPILING, _COMPILING_PERIODWISE = 12.0, 6.0  # one model's programs
# Below these, for a job and in NumPy for a series, threads lose their gain to Python's lock.
_WORTH_THREADS, _WORTH_THREADS_EACH = 0.4, 1e-3
_CALL, _EVALUATION, _TERM, _TABLED_TERM = 0.01, 1.5e-5, 2.5e-7, 5e-8  # in NumPy
_PERIOD, _RECURRENCE_TERM = 1.2e-6, 3e-8  # likewise, where the law varies in time
# With more parameters than this, NumPy's matrix products beat XLA's on a processor.
_MOST_PARAMETERS = 32
_EVALUATIONS, _WITH_RESTARTS, _WITH_A_LEVEL = 5, 14, 80
# Short series with covariates meet edges, discontinuities and separation, and need more steps.
_SHORT_WITH_COVARIATES = 6
_SAMPLED, _PERIODS = 48, 2000
# Work that has come again is likely to come several times more.
_WEIGHT_OF_THE_PAST = 4

_spent: Counter[Hashable] = Counter()
_lock = threading.Lock()


class Effort(NamedTuple):
    """For `map_blocks`: whether to compile or to search in NumPy; 1 for no threads."""

    compiled: bool
    shares: int | None


def _related(model: Model) -> set[Model]:
    return {model}.union(*map(_related, simpler_models(model, with_offset=False)))


def _cost_of_series(model: Model, values: np.ndarray) -> float:
    steps = np.stack(lagged(values[:_PERIODS], model.lags))
    steps = steps[:, ~np.isnan(steps.sum(0))]
    repeats = max(len(values) / _PERIODS, 1)
    evaluations = _WITH_RESTARTS if steps.shape[1] < LONG else _EVALUATIONS
    if model.predictor.levels:
        evaluations = _WITH_A_LEVEL
    if not model.predictor.varies:
        steps, repeats = np.unique(steps, axis=1), np.sqrt(repeats)
    terms, price = np.minimum(steps[0], steps[1:].sum(0)) + 3, _TERM
    if len(model.lags) > 1:
        if terms.max(initial=0) - 3 >= LAG_WIDTHS[-1]:
            return 0.0  # it will be refused
        terms = 8 + 2 * terms + terms**2 / 30
    else:
        terms = np.minimum(terms, 100)
        if model.predictor.varies and has_quick_kernel(model):
            price = _RECURRENCE_TERM
        if not model.predictor.varies and steps.shape[1] > 24:
            price = np.where(steps.max(0) < LEVELS[-1], _TABLED_TERM, _TERM)  # type: ignore[assignment]
    each = terms * price + _PERIOD * model.predictor.varies
    return evaluations * (_EVALUATION + repeats * float(np.sum(each)))


def effort_for(
    models: Sequence[Model],
    fixed: Sequence[str],
    panel: Panel,
    copies: float = 1,
    device: Devices = None,
    nested: bool = True,
) -> Effort:
    """For fitting the models to `copies` of the panel, from the fits of `nested` ones or not."""
    choice = one_of(
        os.environ.get("INARJAX_COMPILE", "auto"), "INARJAX_COMPILE", ("auto", "always", "never")
    )
    if choice != "auto" or names_accelerator(device):
        return Effort(choice != "never", None)
    rows = np.unique(np.linspace(0, len(panel) - 1, min(len(panel), _SAMPLED)).astype(int))
    with np.errstate(all="ignore"):
        sample = screen_counts(panel, rows)[0]
    each = np.mean([_cost_of_series(models[0], values) for values in sample]) if len(rows) else 0
    programs = len(set().union(*map(_related, models))) if nested else len(models)
    # Nested models are cheaper than the one that needs them, but no quicker to compile.
    cost = (_CALL + each * len(panel) * copies) * (len(models) + programs) / 2
    key = (tuple(models), tuple(fixed))
    if nested and models[0].predictor.varies and panel.shape[1] < LONG:
        cost *= _SHORT_WITH_COVARIATES
    with _lock:
        earlier = _spent[key]
        _spent[key] += cost  # type: ignore[assignment]
    price = _COMPILING_PERIODWISE if models[0].predictor.varies else _COMPILING
    compiled = cost + _WEIGHT_OF_THE_PAST * earlier >= price * programs
    if models[0].size > _MOST_PARAMETERS and resolve_devices(device)[0].platform == "cpu":
        compiled = False
    threads = each * len(panel) * copies > _WORTH_THREADS and (
        compiled or each > _WORTH_THREADS_EACH
    )
    return Effort(bool(compiled), None if threads else 1)
