"""Exact simulation from a stationary start."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from inarjax.errors import InputError, whole_number
from inarjax.families import FamilyLike, as_family
from inarjax.inputs.regressors import as_column, as_columns
from inarjax.models.assembly import as_vary, check_varied, model_of
from inarjax.models.general import GeneralModel
from inarjax.models.general_paths import Course, drawn_paths
from inarjax.models.innovations import law_of
from inarjax.models.model import Model, as_lags
from inarjax.models.paths import continue_paths, generator, paths_after
from inarjax.models.pure_calls import (
    as_floats,
    as_params,
    refuse_tracers,
    sized_by,
)
from inarjax.panels.panel import EXPOSURE
from inarjax.predictors import Predictor, as_levels, as_predictor
from inarjax.theory.sizes import MAX_LENGTH, MAX_SERIES, RUN_IN, check_cells
from inarjax.thinnings import ThinningLike, as_thinning

_CELLS_AT_ONCE = 1 << 21
_LONGEST_RUN_IN = 1 << 20
_FORGOTTEN = 1e-15  # the chance that a longer run-in would have changed the start


def _stationary_start(model: Model, params: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Run in from zero until no unit from before could still be there."""
    depth, total = max(model.lags), model.alphas(params).sum(0)
    level = law_of(model.law, model.split(params)[1]).cumulants[0] / (1 - total)
    needed = depth * (
        1 + np.log(_FORGOTTEN / (depth + depth * level)) / np.log(np.fmax(total, 1e-9))
    )
    if needed.max() > _LONGEST_RUN_IN:
        alpha = f"alpha = {total[needed.argmax()]:.10g}"
        lag_matters_more = depth > needed.max() / depth
        cause = f"lag {depth:,} is too long" if lag_matters_more else f"{alpha} is too near 1"
        raise InputError(f"{cause} for a stationary start: give the first counts as initial=")
    steps = 2 ** np.ceil(np.log2(needed)).astype(int)
    history = np.zeros((len(total), 1, depth), np.int64)
    for run_in in np.unique(steps):
        rows = np.flatnonzero(steps == run_in)
        stride = max(min(run_in, _CELLS_AT_ONCE // len(rows)), depth)
        for _ in range(-(-run_in // stride)):
            history[rows] = continue_paths(model, params[:, rows], history[rows], stride, rng)[
                ..., -depth:
            ]
    return history


def _long_run_shift(model: Model, params: np.ndarray) -> np.ndarray:
    """What the levels add to the intercept on average."""
    shift = model.predictor.long_run_shift(model.alphas(params).sum(0), model.split(params)[2])
    if np.isnan(shift).any():
        raise InputError(
            "the alphas and the levels' weights add up to 1 or more, so there is no mean to start "
            "from: give the first counts as initial="
        )
    return shift


def _general(
    model: GeneralModel,
    params: np.ndarray,
    columns: Mapping[str, np.ndarray],
    first: Int[np.ndarray, "n depth"] | None,
    length: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "n length"]:
    """Without `first`, the series begin where a run under their first covariates ends."""
    count, depth = params.shape[1], model.depth

    def drawn(start: np.ndarray, periods: np.ndarray) -> np.ndarray:
        shape = count, len(periods)
        own = {name: each[:, periods.clip(max=each.shape[1] - 1)] for name, each in columns.items()}
        with np.errstate(all="ignore"):
            offset = np.log(own.pop(EXPOSURE, np.ones(shape)))
        covariates = np.reshape(list(own.values()), (-1, *shape)).swapaxes(0, 1)
        if not (np.isfinite(offset).all() and np.isfinite(covariates).all()):
            raise InputError("exog must be finite, and exposure positive")
        counts = np.hstack([start, np.full((count, len(periods) - depth), np.nan)])
        course = Course(counts, np.ones(shape, bool), covariates, offset)
        paths = np.hstack([start, drawn_paths(model, params, course, depth, 1, rng)[:, 0]])
        if np.isnan(paths).any():
            remedy = ": if they grow, give the first counts as initial=" * (first is None)
            raise InputError(f"the counts explode, or the predictor leaves a range{remedy}")
        return paths

    start = np.zeros((count, depth)) if first is None else first
    if first is None and model.ma:  # in one run, which keeps the units that wait
        return drawn(start, np.arange(-RUN_IN, length).clip(0))[:, RUN_IN:]
    if first is None and depth:
        start = drawn(start, np.zeros(RUN_IN + depth, int))[:, -depth:]
    return drawn(start, np.arange(length))


def _series_count(params: np.ndarray, n_series: int | None) -> int:
    if params.ndim not in (1, 2):
        raise InputError(f"params must be one vector, or one for each series, not {params.shape}")
    given = len(params) if params.ndim == 2 else None
    if n_series is None:
        return given or 1
    if given not in (None, 1, whole_number(n_series, "n_series", 1, MAX_SERIES)):
        raise InputError(f"n_series is {n_series}, but params has {given} rows")
    return int(n_series)


def _as_initial(initial: Any, count: int, depth: int) -> Int[np.ndarray, "series 1 depth"]:
    first = as_floats(initial, "initial")
    first = first[:, None] if depth == 1 and first.ndim == 1 else first
    whole = (np.isfinite(first) & (first >= 0)).all() and not (first % 1).any()
    if not whole or first.shape not in ((), (depth,), (1, depth), (count, depth)):
        raise InputError(f"initial must be the first {depth} count(s), for all series or for each")
    return np.broadcast_to(first, (count, depth)).astype(np.int64)[:, None]


def simulate(
    family: FamilyLike,
    params: Float[ArrayLike, "*series k"],
    *,
    length: int,
    n_series: int | None = None,
    seed: int | np.random.Generator | None = None,
    lags: int | Sequence[int] = 1,
    thinning: ThinningLike = "binomial",
    exog: Any = None,
    exposure: Any = None,
    level: bool | int = False,
    vary: Mapping[str, Any] | None = None,
    predictor: Predictor | None = None,
    ma: bool = False,
    initial: Any = None,
) -> Int[np.ndarray, "*series length"]:
    """Draw series from the model, starting in its stationary law.

    Args:
        family: A name or a `Family`. The pmf that adds up to 1 is used, whatever the normaliser.
        params: One vector, or one for each series.
        length: The number of periods.
        n_series: How many series to draw from one vector. Without it the result is 1-D.
        seed: For NumPy's generator.
        lags: As in `fit`.
        thinning: As in `fit`.
        exog: As in `fit`. An intercept then replaces mu, and the start is stationary for the
            first period's covariates.
        exposure: As in `fit`.
        level: As in `loglik`. The first counts are drawn at the mean that the process tends to.
        vary: As in `fit`, by the names of the covariates.
        predictor: As in `fit`. With this or `vary`, the first counts end a run of 1,000 periods.
        ma: As in `fit`. Here too the first counts end such a run.
        initial: The first max(lags) counts, in place of a stationary start. With `ma`, the units
            that wait then are Poisson, with their stationary mean.

    >>> simulate("gp", [0.3, 1.0, 0.5], length=200, n_series=1000, seed=0).shape
    (1000, 200)
    """
    refuse_tracers("simulate", "inarjax.sample_path", params, seed, exog, exposure, initial)
    values, length = as_floats(params, "params"), whole_number(length, "length", 1, MAX_LENGTH)
    count, rng, law = _series_count(values, n_series), generator(seed), as_family(family)
    lags = as_lags(lags, or_none=True)
    check_cells("the simulated series", count, max(length, *lags, 0))
    columns = {} if exog is None else as_columns(exog, (count, length))
    names = tuple(columns)
    if exposure is not None:
        columns[EXPOSURE] = as_column(exposure, "exposure", (count, length))
    varied = as_vary(vary, names)
    terms = names, exposure is not None, as_levels(level), varied, as_predictor(predictor)
    model = model_of(law, lags, as_thinning(thinning), *terms, ma=ma, stationary=initial is None)
    check_varied(varied, [model := sized_by(model, values)])
    depth = model.depth
    every = np.broadcast_to(as_params(model, values), (count, model.size)).T
    if law._free_pmf and not model.split(every)[1].any(0).all():
        raise InputError(f"{law.name}: the probabilities are all 0")
    first = None if initial is None else _as_initial(initial, count, depth)

    result = np.empty((count, max(length, depth)), np.int64)
    for rows in np.array_split(np.arange(count), min(count * length // _CELLS_AT_ONCE + 1, count)):
        if isinstance(model, GeneralModel):
            own = {name: each[rows] for name, each in columns.items()}
            given = None if first is None else first[rows, 0]
            result[rows] = _general(model, every[:, rows], own, given, result.shape[1], rng)
            continue
        shift, at_first = model.log_factors(every[:, rows], columns, rows), every[:, rows]
        if first is None:
            at_first[model.intercept] += _long_run_shift(model, at_first)
        if shift is not None:
            if not np.isfinite(shift).all():
                raise InputError("exog must be finite, and exposure positive")
            at_first[model.intercept] += shift[:, 0]
        history = _stationary_start(model, at_first, rng) if first is None else first[rows]
        result[rows, :depth] = history[:, 0]
        if length > depth:
            paths = paths_after(model, every[:, rows], history, length, rng, shift)
            result[rows, depth:] = paths[:, 0]
    return result[0, :length] if values.ndim == 1 and n_series is None else result[:, :length]
