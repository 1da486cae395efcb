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
from inarjax.likelihood.fast_paths import (
    FEEDBACK,
    HISTORIES,
    PATH_MEANS,
    SEARCH,
    has_recurrence,
    has_tables,
)
from inarjax.likelihood.sample import padded_shape, screen_counts
from inarjax.likelihood.several_lags import LAG_WIDTHS
from inarjax.likelihood.transitions import LEVELS, lagged
from inarjax.models.model import Model
from inarjax.optimize.starts import LARGE_MEAN, LONG, simpler_models
from inarjax.panels.panel import Panel
from inarjax.runtime.schedule import Compiled, Devices, names_accelerator, resolve_devices

# These change only speed.
# Compiling one model's programs.
_COMPILING_A_SEARCH = 14.0
_COMPILING_AN_EVALUATION = 6.0  # for a law that varies
_FOR_SEVERAL_LAGS = 3  # times as much
_COMPILING_A_LOOP = 0.5  # such as a forecast's
# Below these, threads lose their gain to Python's lock. In NumPy's searches of single series they
# always do.
_WORTH_THREADS = 0.4  # for a job
_WORTH_THREADS_EACH = 1e-3  # for a series that is pooled in NumPy
_WORTH_THREADS_IN_A_POOL = 300  # series, side by side in each of its calls
_WORTH_THREADS_IN_A_REVIEW = 1000  # likewise
# In NumPy.
_CALL = 0.01
_EVALUATION = 1.5e-5  # of a series, with its Newton step
_PERIOD = 1.2e-6  # of a law that varies
_TERM = 2.5e-7  # of the sum over survivors
_TABLED_TERM = 5e-8
_RECURRENCE_TERM = 4e-8
_TERMS_BESIDES = 3  # what a transition costs besides its survivors
_BAND_TERMS = 100  # the most that it costs with one lag, finding its band included
_MEAN_ON_A_PATH = 4e-8  # of a step, for its own forecast and for a total or a sum
_PAST_COUNT = 1e-7  # in the passes over a history outside the search
_POINT = 8e-8  # of a generating function, in a period
_POINTS_OF_A_STEP, _POINTS_OF_A_TOTAL = 12, 100
# With more parameters than this, NumPy's matrix products beat XLA's on a processor. A level's
# filters outweigh that.
_MOST_PARAMETERS = 32
_WIDE_COUNT = 128  # likewise with several lags and larger counts, where NumPy skips most terms
# The evaluations that a series takes.
_ONE_SEARCH = 5
_WITH_RESTARTS = 14
_WITH_A_LEVEL = 80
_POOLED = 20
# Short series of small counts meet edges and separation with covariates, and need more steps.
_SHORT_WITH_COVARIATES = 3  # times as many
# The estimate looks at no more than these, so that it takes milliseconds.
_SAMPLED_SERIES = 48
_SAMPLED_PERIODS = 2000
_MANY = 200  # series, from which a constant law's kernels include tables
# Work that has come again is likely to come several times more.
_WEIGHT_OF_THE_PAST = 4

_spent: Counter[Hashable] = Counter()
_lock = threading.Lock()


class Effort(NamedTuple):
    """For `map_blocks`: the models to compile, or True for all; and 1 share for no threads."""

    compiled: Compiled
    shares: int | None


IN_NUMPY = Effort(False, 1)


def _related(model: Model) -> set[Model]:
    return {model}.union(*map(_related, simpler_models(model, with_offset=False)))


def _evaluations(model: Model, counts: np.ndarray, nested: bool) -> float:
    short = len(counts) < LONG
    large = counts.sum() > LARGE_MEAN * len(counts)
    if model.predictor.levels:
        return _WITH_A_LEVEL
    if nested and ((large and model.family._one_bump) or not short):
        return 1  # few such series need it
    if short and not large and model.predictor.varies:
        return _WITH_RESTARTS * _SHORT_WITH_COVARIATES
    return _WITH_RESTARTS if short else _ONE_SEARCH


def _cost_of_terms(model: Model, transitions: np.ndarray) -> np.ndarray:
    """For each transition: a column that has its count, and then those at the lags."""
    terms = model.most_survivors(transitions[1:], transitions[0]) + _TERMS_BESIDES
    if len(model.lags) > 1:
        return (8 + 3 * terms) * _TERM  # a row's filters, and its convolution
    terms = np.minimum(terms, _BAND_TERMS)
    if has_tables(model) and transitions.shape[1] > LEVELS[0]:
        return terms * np.where(transitions.max(0) < LEVELS[-1], _TABLED_TERM, _TERM)
    if has_recurrence(model) and model.predictor.varies:
        return terms * _RECURRENCE_TERM
    return terms * _TERM


def _cost_of_series(
    model: Model, values: np.ndarray, nested: bool, pooled: bool
) -> tuple[float, float]:
    """In all, and for Newton's steps alone."""
    transitions = np.stack(lagged(values[:_SAMPLED_PERIODS], model.lags))
    transitions = transitions[:, ~np.isnan(transitions.sum(0))]
    survivors = model.most_survivors(transitions[1:], transitions[0])
    if len(model.lags) > 1 and survivors.max(initial=0) >= LAG_WIDTHS[-1]:
        return 0.0, 0.0  # it will be refused
    evaluations = _POOLED if pooled else _evaluations(model, transitions[0], nested)
    repeats = max(len(values) / _SAMPLED_PERIODS, 1)
    if model.predictor.varies:
        kernel = repeats * (_cost_of_terms(model, transitions) + _PERIOD).sum()
    else:  # the distinct transitions grow about as the root of the length
        kernel = np.sqrt(repeats) * _cost_of_terms(model, np.unique(transitions, axis=1)).sum()
    return evaluations * (_EVALUATION + kernel), evaluations * _EVALUATION


def _price(model: Model, on_cpu: bool, counts: np.ndarray, search: bool = False) -> float:
    """Of compiling; infinite where the program would be no faster."""
    wide = len(model.lags) > 1 and np.count_nonzero(counts > _WIDE_COUNT) > counts.size / 100
    many_parameters = model.size > _MOST_PARAMETERS and not model.predictor.levels
    if on_cpu and (many_parameters or wide):
        return np.inf
    price = _COMPILING_A_SEARCH
    if model.predictor.varies and not search:
        price = _COMPILING_AN_EVALUATION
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


def _choice() -> str:
    chosen = os.environ.get("INARJAX_COMPILE", "auto")
    return one_of(chosen, "INARJAX_COMPILE", ("auto", "always", "never"))


def forecast_effort(series: int, steps: int, paths: int, device: Devices = None) -> Effort:
    """For series with a level, under so many `paths` of a common factor or none."""
    if (choice := _choice()) != "auto" or names_accelerator(device):
        return IN_NUMPY if choice == "never" else Effort(True, None)
    # Each step goes back through those before it. A total goes back once, but with more points.
    points = series * steps * (steps / 2 * _POINTS_OF_A_STEP + _POINTS_OF_A_TOTAL)
    costs = {
        FEEDBACK: (FEEDBACK, points * _POINT),
        PATH_MEANS: ((PATH_MEANS, steps), series * steps * paths * _MEAN_ON_A_PATH),
    }
    compiled = frozenset(
        name for name, (key, cost) in costs.items() if _with_the_past(key, cost) > _COMPILING_A_LOOP
    )
    return Effort(compiled, None if FEEDBACK in compiled else 1)


def review_effort(counts: int, series: int, device: Devices = None) -> Effort:
    """For passes over the histories of so many series that may leave their panel's model."""
    shares = None if series >= _WORTH_THREADS_IN_A_REVIEW else 1
    if (choice := _choice()) != "auto" or names_accelerator(device):
        return Effort(choice != "never", shares)
    return Effort(frozenset([HISTORIES] * (counts * _PAST_COUNT > _COMPILING_A_LOOP)), shares)


def feedback_has_come_to_repay(points: int) -> bool:
    """With this many more. Some questions take far more of them than `forecast_effort` expects."""
    with _lock:
        _spent[FEEDBACK, "so far"] += points
        spent = _spent[FEEDBACK, "so far"] * _POINT
    return spent > 2 * _COMPILING_A_LOOP and _choice() == "auto"


def effort_for(
    models: Sequence[Model],
    fixed: Sequence[str],
    panel: Panel,
    copies: float = 1,
    device: Devices = None,
    pooled: bool = False,
) -> Effort:
    """For fitting the models to `copies` of the panel. Each model is judged alone."""
    choice = _choice()
    if models[0].general:  # its objective is always compiled
        return Effort(False, None)
    if choice != "auto" or names_accelerator(device):
        return Effort(choice != "never", None)
    spaced = np.linspace(0, len(panel) - 1, min(len(panel), _SAMPLED_SERIES))
    with np.errstate(all="ignore"):
        sample = screen_counts(panel, np.unique(spaced.astype(int)))[0]
    on_cpu = resolve_devices(device)[0].platform == "cpu"
    series = len(panel) * copies

    compiled: set[Hashable] = set()
    cost_of = {}
    for model in set(models) if pooled else set().union(*map(_related, models)):
        costs = [_cost_of_series(model, each, model not in models, pooled) for each in sample]
        cost_of[model], of_steps = np.sum([(0, 0), *costs], 0) / max(len(costs), 1)
        key = model, _kind(model, panel, sample), *fixed
        if _with_the_past(key, _CALL + cost_of[model] * series) < _price(model, on_cpu, sample):
            continue
        compiled.add(model)
        price = _price(model, on_cpu, sample, search=True)
        if not pooled and _with_the_past((SEARCH, *key), of_steps * series) >= price:
            compiled.add((model, SEARCH))

    if compiled and pooled and review_effort(int(series * panel.shape[1]), 0).compiled:
        compiled.add(HISTORIES)
    each = cost_of[models[0]]
    long_calls = each > _WORTH_THREADS_EACH and len(panel) >= _WORTH_THREADS_IN_A_POOL
    releases_lock = bool(compiled) or (pooled and long_calls)
    threads = releases_lock and each * series > _WORTH_THREADS
    # An accelerator's block is prepared there, for all its models.
    return Effort(frozenset(compiled) if on_cpu else bool(compiled), None if threads else 1)
