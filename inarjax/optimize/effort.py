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
from inarjax.likelihood.fast_paths import SEARCH, has_recurrence, has_tables
from inarjax.likelihood.sample import padded_shape, screen_counts
from inarjax.likelihood.several_lags import LAG_WIDTHS
from inarjax.likelihood.transitions import LEVELS, lagged
from inarjax.models.model import Model
from inarjax.optimize.starts import LARGE_MEAN, LONG, simpler_models
from inarjax.panels.panel import Panel
from inarjax.runtime.schedule import Compiled, Devices, names_accelerator, resolve_devices

# One model's programs: the whole search, or the three of a law that varies.
_COMPILING, _COMPILING_PERIODWISE, _FOR_SEVERAL_LAGS = 14.0, 6.0, 3
# Below these, for a job and for a series pooled in NumPy, threads lose their gain to Python's lock.
# In NumPy's other searches they always do.
_WORTH_THREADS, _WORTH_THREADS_EACH = 0.4, 1e-3
# In NumPy: a call, an evaluation, a period of a law that varies, and a term of each kernel.
_CALL, _EVALUATION, _PERIOD = 0.01, 1.5e-5, 1.2e-6
_TERM, _TABLED_TERM, _RECURRENCE_TERM = 2.5e-7, 5e-8, 4e-8
# With more parameters than this, NumPy's matrix products beat XLA's on a processor.
_MOST_PARAMETERS = 32
_WIDE_COUNT = 128  # likewise with several lags and larger counts, where NumPy skips most terms
_EVALUATIONS, _WITH_RESTARTS, _WITH_A_LEVEL, _POOLED = 5, 14, 80, 20
# Short series of small counts meet edges and separation with covariates, and need more steps.
_SHORT_WITH_COVARIATES = 3
_SAMPLED, _PERIODS = 48, 2000
_MANY = 200  # series, from which a constant law's kernels include tables
# Work that has come again is likely to come several times more.
_WEIGHT_OF_THE_PAST = 4

_spent: Counter[Hashable] = Counter()
_lock = threading.Lock()


class Effort(NamedTuple):
    """For `map_blocks`: the models to compile, or True for all; and 1 share for no threads."""

    compiled: Compiled
    shares: int | None


def _related(model: Model) -> set[Model]:
    return {model}.union(*map(_related, simpler_models(model, with_offset=False)))


def _evaluations(model: Model, counts: np.ndarray, nested: bool) -> float:
    short, large = len(counts) < LONG, counts.sum() > LARGE_MEAN * len(counts)
    if model.predictor.levels:
        return _WITH_A_LEVEL
    if nested and ((large and model.family._one_bump) or not short):
        return 1  # few such series need it
    if short and not large and model.predictor.varies:
        return _WITH_RESTARTS * _SHORT_WITH_COVARIATES
    return _WITH_RESTARTS if short else _EVALUATIONS


def _cost_of_series(
    model: Model, values: np.ndarray, nested: bool, pooled: bool
) -> tuple[float, float]:
    """In all, and for Newton's steps alone."""
    steps = np.stack(lagged(values[:_PERIODS], model.lags))
    steps = steps[:, ~np.isnan(steps.sum(0))]
    repeats = max(len(values) / _PERIODS, 1)
    evaluations = _POOLED if pooled else _evaluations(model, steps[0], nested)
    if not model.predictor.varies:
        steps, repeats = np.unique(steps, axis=1), np.sqrt(repeats)
    terms = model.most_survivors(steps[1:], steps[0]) + 3
    price: np.ndarray | float = _TERM
    if len(model.lags) > 1:
        if terms.max(initial=0) - 3 >= LAG_WIDTHS[-1]:
            return 0.0, 0.0  # it will be refused
        terms = 8 + 3 * terms
    else:
        terms = np.minimum(terms, 100)
        if has_tables(model) and steps.shape[1] > 24:
            price = np.where(steps.max(0) < LEVELS[-1], _TABLED_TERM, _TERM)
        elif has_recurrence(model) and model.predictor.varies:
            price = _RECURRENCE_TERM
    each = terms * price + _PERIOD * model.predictor.varies
    return evaluations * (_EVALUATION + repeats * float(np.sum(each))), evaluations * _EVALUATION


def _price(model: Model, on_cpu: bool, counts: np.ndarray, search: bool = False) -> float:
    wide = len(model.lags) > 1 and np.count_nonzero(counts > _WIDE_COUNT) > counts.size / 100
    if on_cpu and (model.size > _MOST_PARAMETERS or wide):
        return np.inf
    price = _COMPILING_PERIODWISE if model.predictor.varies and not search else _COMPILING
    return price * (_FOR_SEVERAL_LAGS if len(model.lags) > 1 else 1)


def _with_the_past(key: Hashable, cost: float) -> float:
    with _lock:
        earlier = _spent[key]
        _spent[key] += cost  # type: ignore[assignment]
    return cost + _WEIGHT_OF_THE_PAST * earlier


def _kind(model: Model, panel: Panel, counts: np.ndarray) -> Hashable:
    """Jobs of one kind mostly share their programs. Those of another would compile new ones."""
    if model.predictor.varies:
        return padded_shape(*panel.shape)
    return len(panel) > _MANY, int(np.fmax.reduce(counts, None, initial=0)).bit_length() // 3


def effort_for(
    models: Sequence[Model],
    fixed: Sequence[str],
    panel: Panel,
    copies: float = 1,
    device: Devices = None,
    pooled: bool = False,
) -> Effort:
    """For fitting the models to `copies` of the panel. Each model is judged alone."""
    choice = one_of(
        os.environ.get("INARJAX_COMPILE", "auto"), "INARJAX_COMPILE", ("auto", "always", "never")
    )
    if choice != "auto" or names_accelerator(device):
        return Effort(choice != "never", None)
    rows = np.unique(np.linspace(0, len(panel) - 1, min(len(panel), _SAMPLED)).astype(int))
    with np.errstate(all="ignore"):
        sample = screen_counts(panel, rows)[0]
    on_cpu, first = resolve_devices(device)[0].platform == "cpu", 0.0
    compiled: set[Hashable] = set()
    for model in set(models) if pooled else set().union(*map(_related, models)):
        costs = [_cost_of_series(model, each, model not in models, pooled) for each in sample]
        each, steps = np.sum([(0, 0), *costs], 0) / max(len(costs), 1)
        first, series = each if model == models[0] else first, len(panel) * copies
        key = model, _kind(model, panel, sample), *fixed
        if _with_the_past(key, _CALL + each * series) >= _price(model, on_cpu, sample):
            compiled.add(model)
            price = _price(model, on_cpu, sample, search=True)
            if not pooled and _with_the_past((SEARCH, *key), steps * series) >= price:
                compiled.add((model, SEARCH))
    worth_threads = first * len(panel) * copies > _WORTH_THREADS
    threads = worth_threads and (bool(compiled) or (pooled and first > _WORTH_THREADS_EACH))
    # An accelerator's block is prepared there, for all its models.
    return Effort(frozenset(compiled) if on_cpu else bool(compiled), None if threads else 1)
